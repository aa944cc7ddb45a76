"""The bounds (2.4), (2.6), (3.4) and (3.7), which hold for any V."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.agents.chains.residuals import EPSILON, PolicyValue, residuals
from sojourn.envs.support.arrays import Floats
from sojourn.envs.tables.rows import Rows


@dataclass(frozen=True)
class Bounds:
    """lower <= the policy's gain or value <= the optimum <= upper.

    In the long run each end is a number, for the gain from the start. Otherwise it is an array
    over the table's states.
    """

    lower: Any
    upper: Any
    #: False if only sampled states were looked at. The ends are then estimates, not bounds.
    proved: bool = True
    #: Whether each end is within the tolerance that was asked for. None if none was.
    tolerance_met: bool | None = None


def upper_bound(rows: Rows, values: Floats) -> Floats:
    """(3.4) or (2.4), for each state. They divide by t, so they say nothing of total reward."""
    if rows.is_total:
        return np.full(rows.count, np.inf)
    found = residuals(rows, PolicyValue.plain(values))
    most = float(((found.values + found.rounding) / rows.times).max())
    base = values * (rows.discount is not None)
    return np.asarray(base + most + 2 * EPSILON * (np.abs(base) + abs(most)))


def lower_bound(own: Rows, values: Floats) -> Floats:
    """(3.7) or (2.6), from the rows of one policy."""
    return -upper_bound(own.paying(-own.rewards), -values)
