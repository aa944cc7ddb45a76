"""What is the problem? Models, their tables, and their Gymnasium environments.

Importing this package registers the catalogue under `sojourn/`.
"""

from typing import TYPE_CHECKING

from sojourn.envs.catalogue.registry import make_model, register_problems
from sojourn.envs.support.errors import SojournError, SojournWarning, TooLargeError
from sojourn.envs.support.lazy import lazy_exports, moved_module

if TYPE_CHECKING:
    from sojourn.envs.engine.dynamics import set_event, set_outcome
    from sojourn.envs.engine.process import Event, Outcome
    from sojourn.envs.gym_api.env import SemiMarkovEnv
    from sojourn.envs.gym_api.finite_horizon import FiniteHorizon
    from sojourn.envs.gym_api.vector import SemiMarkovVectorEnv
    from sojourn.envs.gym_api.wrappers import ModelTimeLimit, OneClock
    from sojourn.envs.models.compiled import CompiledModel
    from sojourn.envs.models.coupled import Coupled
    from sojourn.envs.models.model import Model
    from sojourn.envs.models.policy import Rule
    from sojourn.envs.models.simulator.parts import Real
    from sojourn.envs.models.simulator.simulator import Simulator
    from sojourn.envs.models.stations import CompiledStationModel, StationModel
    from sojourn.envs.models.table import TransitionTable
    from sojourn.envs.tables.checking import check_model

__all__ = [
    "CompiledModel",
    "CompiledStationModel",
    "Coupled",
    "Event",
    "FiniteHorizon",
    "Model",
    "ModelTimeLimit",
    "OneClock",
    "Outcome",
    "Real",
    "Rule",
    "SemiMarkovEnv",
    "SemiMarkovVectorEnv",
    "Simulator",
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

__getattr__, __dir__ = lazy_exports(__name__)

register_problems()


# Stored `EnvSpec`s, as in Minari datasets, name these entry points.
moved_module("sojourn.envs.catalogue.env", "sojourn.envs.gym_api.catalogue_envs")
moved_module("sojourn.envs.faces.vector", "sojourn.envs.gym_api.catalogue_envs")
moved_module("sojourn.envs.faces.wrappers", "sojourn.envs.gym_api.wrappers")
