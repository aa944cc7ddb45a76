"""Actions that are amounts. A network gives each as a level from -1 to 1."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.support.arrays import Array, Flags, Floats

_UNBOUNDED = 1e9  # a bound past this stands for none, as the largest float32 does
#: How far an amount can go on a side that has no bound.
REACH = 1000.0


class Amounts(NamedTuple):
    low: Floats
    high: Floats
    is_real: Flags

    @property
    def is_bounded(self) -> bool:
        return bool((np.maximum(-self.low, self.high) < _UNBOUNDED).all())

    def at(self, levels: Array) -> Floats:
        """Linear between two bounds. Without one, it grows exponentially, to find any scale."""
        has_low, has_high = self.low > -_UNBOUNDED, self.high < _UNBOUNDED
        low, high = np.where(has_low, self.low, 0.0), np.where(has_high, self.high, 0.0)
        levels, rate = levels.astype(float), np.arcsinh(REACH)
        share, margin = (levels + 1) / 2, 0.5 * ~self.is_real  # whole numbers get equal shares
        values = np.select(
            [has_low & has_high, has_low, has_high],
            [
                low - margin + share * (high - low + 2 * margin),
                low + np.sinh(rate * share),
                high - np.sinh(rate * (1 - share)),
            ],
            np.sinh(rate * levels),
        )
        return np.asarray(np.where(self.is_real, values, np.rint(values)).clip(self.low, self.high))
