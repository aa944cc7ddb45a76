"""How far a value is from solving its equations, row by row and each on its own scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.agents.chains.kernels import RowArrays, arrays_of, span
from sojourn.agents.chains.linear import SMALL_SYSTEM
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats
from sojourn.envs.tables.rows import Rows

EPSILON = float(np.finfo(float).eps)
_PASSES = 12
_POLISHING = 3  # passes in which a small system goes past what the residual can show
_ONE_PASS = 1e-11  # a solver is asked to shrink a residual by no more than this at a time
_ALL_PASSES = 1e-40  # and all the passes together by no more than this
_ROUGH = 1e-8  # if that is all that is wanted, one pass is enough


class PolicyValue(NamedTuple):
    """V of (2.3) is `a0 + relative`. In (3.3), a0 is the gain from each state."""

    a0: Floats
    relative: Floats

    @classmethod
    def plain(cls, values: Floats) -> "PolicyValue":
        return cls(np.zeros(len(values)), values)

    def figures(self, rows: Rows) -> Floats:
        """What each state is worth under the criterion of `rows`: its gain, or V."""
        return self.a0 if rows.discount is None else self.a0 + self.relative


class Residuals(NamedTuple):
    """q - a0 t + sum_j K(j) V(j) - V(i), for each pair."""

    values: Floats
    rounding: Floats  # the most by which arithmetic can have moved each
    noise: Floats  # that, and what the last digits of V contribute


def residuals(rows: Rows, value: PolicyValue) -> Residuals:
    found = Residuals(*np.empty((3, len(rows.rewards))))
    a0, relative = (np.require(part, np.float64, ["C", "W"]) for part in value)
    _fill(arrays_of(rows), a0, relative, float(rows.discount is not None), found)
    return found


def refine(
    rows: Rows,
    value: PolicyValue,
    units: Floats,
    accuracy: Floats | float,
    corrected: Callable[[PolicyValue, Floats, float], PolicyValue],
) -> PolicyValue:
    """Correct one policy's value until each residual over its unit is within `accuracy`, or noise.

    A solver's error follows its largest numbers. So each pass hands it only the rows that are still
    wrong, and small values come out as accurate as large ones.
    """
    last, least = np.inf, 0.0
    for number in range(_PASSES):
        found = residuals(rows, value)
        is_polishing = rows.count <= SMALL_SYSTEM and number < _POLISHING
        noise = (found.rounding if is_polishing else found.noise) / units
        errors, allowed = found.values / units, accuracy + 2 * noise + least
        worst = float(np.abs(errors).max(where=np.abs(errors) > allowed, initial=0))
        if not 0 < worst < last / 2:
            break
        last, least = np.inf if is_polishing else worst, least or _ALL_PASSES * worst
        errors[np.abs(errors) <= noise] = 0
        needed = float(allowed.min())
        if np.min(accuracy) > _ROUGH * worst:
            return corrected(value, errors, needed)
        value = corrected(value, errors, max(needed / 2, _ONE_PASS * worst))
    return value


@inline
def residual_of(
    rows: RowArrays, state: int, pair: int, a0: float, values: Floats, leak: float
) -> tuple[float, float, float]:
    """One pair's residual, the most that rounding adds to it, and its weight on other states."""
    here, entries = values[state], span(rows.entry_starts, pair)
    drift = spread = moving = 0.0
    for entry in entries:
        column, weight = rows.columns[entry], rows.weights[entry]
        change = weight * (values[column] - here)
        drift += change
        spread += abs(change)
        moving += weight * (column != state)
    reward, time = rows.rewards[pair], rows.times[pair]
    size = abs(reward) + time * (abs(a0) + leak * abs(here))
    rounding = EPSILON * (2 * size + (2 + (entries.stop - entries.start) / 2) * spread)
    return reward + drift - time * (a0 + leak * here), rounding, moving


@kernel
def _fill(rows: RowArrays, a0: Floats, values: Floats, leak: float, out: Residuals) -> None:
    for state in range(len(rows.pair_starts) - 1):
        for pair in span(rows.pair_starts, state):
            residual, rounding, moving = residual_of(rows, state, pair, a0[state], values, leak)
            out.values[pair], out.rounding[pair] = residual, rounding
            out.noise[pair] = rounding + 4 * EPSILON * moving * abs(values[state])
