"""What `gym.make` and `gym.make_vec` build for an id of the catalogue."""

import inspect
from typing import Any

from sojourn.envs.catalogue.registry import make_model
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.vector import SemiMarkovVectorEnv


class CatalogueEnv(SemiMarkovEnv):
    def __init__(self, problem: str, **arguments: Any) -> None:
        settings = _take_settings(SemiMarkovEnv, arguments)
        super().__init__(make_model(problem, **arguments), **settings)


def make_catalogue_vector_env(problem: str, num_envs: int = 1, **arguments: Any) -> Any:
    settings = _take_settings(SemiMarkovVectorEnv, arguments)
    return SemiMarkovVectorEnv(make_model(problem, **arguments), num_envs, **settings)


def _take_settings(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of the environment. The arguments that are left are the problem's."""
    names = inspect.getfullargspec(kind).kwonlyargs
    return {name: arguments.pop(name) for name in names if name in arguments}
