"""The user's weights, as c of the paper."""

from typing import Any

import numpy as np

from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError


def weights_at(weights: Any, states: Ints) -> Floats:
    """`weights` is "uniform", an array over `states`, or a function of them."""
    if isinstance(weights, str):
        return np.ones(len(states))
    given = weights(states.astype(np.float64)) if callable(weights) else weights
    numbers = np.asarray(given, np.float64)
    if numbers.shape != (len(states),):
        raise SojournError(
            f"weights must give one number for each of the {len(states):,} states, but has shape "
            f"{numbers.shape}. A function gets all the state vectors at once."
        )
    if not (np.isfinite(numbers).all() and numbers.min() >= 0 and numbers.max() > 0):
        raise SojournError("weights must be finite and not negative, and not all 0.")
    return np.asarray(numbers / numbers.max())
