"""A part whose values are real numbers, and the grid on which the engine holds them."""

import math
from dataclasses import dataclass
from fractions import Fraction

from sojourn.envs.engine.process import MAX_COORDINATE
from sojourn.envs.support.arguments import check_number, check_positive
from sojourn.envs.support.errors import SojournError


@dataclass(frozen=True)
class Real:
    """A part of a `Simulator` that the step, observations and policies see as a float.

    Args:
        low: Its least value.
        high: Its greatest.
        step: After each step it is rounded to `low` plus a multiple of this. By default that is at
            most a 100,000th of the range for a state, and a 10,000th for an action.
    """

    low: float
    high: float
    step: float | None = None

    def __post_init__(self) -> None:
        low, high = (
            check_number(f"{end} of Real", getattr(self, end), None) for end in ("low", "high")
        )
        if not 0 < high - low < math.inf:
            raise SojournError(f"low must be below high in {self}, and the range finite.")
        if self.step is not None:
            count = (high - low) / check_positive("step of Real", self.step)
            if count > MAX_COORDINATE or abs(count - round(count)) > 1e-9 * count:
                raise SojournError(
                    f"The step of {self} must go into its range a whole number of times."
                )


def grid_of(real: Real, least_intervals: int) -> tuple[int, float, float]:
    """Its intervals, a shift and a scale: point k is (k + shift) / scale.

    The unit is a round decimal if it can be, so that 0 and 0.3 are points, to the last bit.
    """
    low, high = (Fraction(repr(float(end))) for end in (real.low, real.high))
    count = least_intervals
    if real.step is not None:
        count = round((high - low) / Fraction(float(real.step)))
    else:
        power = Fraction(10) ** math.floor(math.log10((high - low) / count))
        counts = ((high - low) / (digit * power) for digit in (5, 2, 1))
        count = next((int(each) for each in counts if each >= count and each % 1 == 0), count)
    return count, float(low * count / (high - low)), float(count / (high - low))
