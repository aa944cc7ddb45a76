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
    from sojourn.envs.faces.vector import SemiMarkovVectorEnv
    from sojourn.envs.faces.wrappers import ModelTimeLimit, OneClock
    from sojourn.envs.models.compiled import CompiledModel
    from sojourn.envs.models.model import Model, Outcome
    from sojourn.envs.models.policy import Rule
    from sojourn.envs.models.stations import CompiledStationModel, Event, StationModel
    from sojourn.envs.tables.checking import check_model
    from sojourn.envs.tables.table import TransitionTable

__all__ = [
    "CompiledModel",
    "CompiledStationModel",
    "Event",
    "Model",
    "ModelTimeLimit",
    "OneClock",
    "Outcome",
    "Rule",
    "SemiMarkovEnv",
    "SemiMarkovVectorEnv",
    "SojournError",
    "SojournWarning",
    "StationModel",
    "TooLargeError",
    "TransitionTable",
    "check_model",
    "make_model",
    "set_event",
    "set_outcome",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "CompiledModel": "models.compiled",
        "CompiledStationModel": "models.stations",
        "Event": "models.stations",
        "Model": "models.model",
        "ModelTimeLimit": "faces.wrappers",
        "OneClock": "faces.wrappers",
        "Outcome": "models.model",
        "Rule": "models.policy",
        "SemiMarkovEnv": "faces.env",
        "SemiMarkovVectorEnv": "faces.vector",
        "StationModel": "models.stations",
        "TransitionTable": "tables.table",
        "check_model": "tables.checking",
        "set_event": "engine.dynamics",
        "set_outcome": "engine.dynamics",
    },
)

register_problems()
