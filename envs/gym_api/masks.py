"""Reading which actions are legal, wherever an environment says so."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.envs.support.arrays import Flags
from sojourn.envs.support.errors import SojournError

MASK_KEY = "action_mask"


def own_masks(env: gym.Env[Any, Any]) -> Any:
    """Its `action_masks`, which may be a method, a property or an attribute, or else None."""
    with suppress(AttributeError):
        return env.get_wrapper_attr("action_masks")
    return None


def mask_in(observation: Any, info: Mapping[str, Any], size: int) -> Flags | None:
    """The mask of a step's results. One in the observation counts only if it has `size` entries."""
    if (given := info.get(MASK_KEY)) is not None:
        return read_mask(given)
    if isinstance(observation, Mapping) and (given := observation.get(MASK_KEY)) is not None:
        mask = read_mask(given)
        return mask if len(mask) == size else None
    return None


def require_size(mask: Flags, size: int, space: gym.Space[Any]) -> None:
    if len(mask) != size:
        raise SojournError(
            f"The environment's action mask has {len(mask)} entries, but {space} needs {size}: "
            "one for each choice, part after part."
        )


def read_mask(given: Any) -> Flags:
    """A mask as one new row, whether it is flat or has an array for each part."""
    if isinstance(given, tuple | list) and len(given) and np.ndim(given[0]):
        given = np.concatenate(given)
    return np.array(given, bool).ravel()
