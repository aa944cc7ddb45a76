"""Finding the model behind whatever a user passes as `env`."""

from typing import Any

import gymnasium as gym

from sojourn.envs.faces.codec import Codec
from sojourn.envs.faces.env import SemiMarkovEnv
from sojourn.envs.models.model import Model
from sojourn.envs.support.errors import SojournError


def codec_of(env: Any, discount: float | None) -> Codec:
    """The model and spaces of an environment, a model or a table, to be solved at `discount`."""
    if isinstance(env, Model):
        return Codec(env)
    if isinstance(env, gym.Env) and isinstance(env.unwrapped, SemiMarkovEnv):
        return env.unwrapped._codec
    raise SojournError(
        f"Expected a Sojourn environment, a Model or a TransitionTable, not {env!r}."
    )
