"""What is the problem? Models, their tables, and their Gymnasium environments.

Importing this package registers the catalogue under `sojourn/`.
"""

from typing import TYPE_CHECKING

from sojourn.envs.catalogue.registry import make_model, register_problems
from sojourn.envs.support.errors import SojournError, SojournWarning, TooLargeError
from sojourn.envs.support.lazy import lazy_exports

if TYPE_CHECKING:
    from sojourn.envs.engine.dynamics import set_event, set_outcome
    from sojourn.envs.faces.env import SemiMarkovEnv
    from sojourn.envs.models.compiled import CompiledModel
    from sojourn.envs.models.model import Model, Outcome
    from sojourn.envs.models.policy import Rule
    from sojourn.envs.models.stations import CompiledStationModel, Event, StationModel
    from sojourn.envs.tables.table import TransitionTable

__all__ = [
    "CompiledModel",
    "CompiledStationModel",
    "Event",
    "Model",
    "Outcome",
    "Rule",
    "SemiMarkovEnv",
    "SojournError",
    "SojournWarning",
    "StationModel",
    "TooLargeError",
    "TransitionTable",
    "make_model",
    "set_event",
    "set_outcome",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "CompiledModel": "models.compiled",
        "CompiledStationModel": "models.stations",
        "Event": "models.stations",
        "Model": "models.model",
        "Outcome": "models.model",
        "Rule": "models.policy",
        "SemiMarkovEnv": "faces.env",
        "StationModel": "models.stations",
        "TransitionTable": "tables.table",
        "set_event": "engine.dynamics",
        "set_outcome": "engine.dynamics",
    },
)

register_problems()
