"""Problems in which a Poisson process runs on during a stay of gamma length.

Let the length have shape a and scale s, and the process rate r. The count n is then negative
binomial, and given n the length is gamma with shape a + n and scale s / (1 + r s).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError, TooLargeError

NEGLIGIBLE = 1e-7
MAX_OUTCOMES = 200_000
_NEARLY_FIXED = 1e-4  # below this cv the negative binomial loses its digits
_SCENARIOS = 32  # saved agents act through them, so this must never change


class GammaStays(FullBox, Simulator):
    """Its outcomes are listed while they are few, and are otherwise scenarios.

    Args:
        stays: For each kind of stay, rows like those of `counts_during`.
        outcomes: The most that one stay has.
        scenarios: The user's number of them, which joins `arguments`.
    """

    arguments: dict[str, Any]
    state_label, action_label = Model.state_label, Model.action_label  # type: ignore[assignment]

    def __init__(
        self, stays: Sequence[Floats], outcomes: int, scenarios: int | None, **description: Any
    ) -> None:
        if hasattr(self, "write_outcomes") or hasattr(self, "write_actions"):
            raise SojournError(f"{self.name} is a Simulator. Override its step() or its legal().")
        if scenarios is not None:
            self.arguments["scenarios"] = scenarios = check_integer("scenarios", scenarios, 1)
        elif outcomes > MAX_OUTCOMES:
            scenarios = _SCENARIOS
        #: Where the rows of each kind of stay begin.
        self.firsts = np.cumsum([0, *map(len, stays)])
        self.chances, self.times, self.cvs = np.vstack(stays).T
        names = {key: tuple(description.pop(key)) for key in ("coordinate_names", "action_names")}
        super().__init__(costs=True, scenarios=scenarios or 0, **description)
        vars(self).update(names)


def counts_during(mean: float, cv: float, rate: float) -> Floats:
    """For each count from 0: its probability, and the mean and cv of the length given it.

    The last row stands for all later counts too, which together are less likely than NEGLIGIBLE.
    """
    stats = scipy.stats  # it loads on first use, which is slow
    fixed, scale = cv < _NEARLY_FIXED, mean * cv**2
    law = stats.poisson(rate * mean) if fixed else stats.nbinom(cv**-2, 1 / (1 + rate * scale))
    largest = int(law.isf(NEGLIGIBLE))
    require_few_outcomes(largest + 1, "Shorten the stays, or lower their cv.")
    counts = np.arange(largest + 1)
    probabilities = np.r_[law.pmf(counts[:-1]), law.sf(largest - 1)]
    if fixed:
        return np.column_stack(np.broadcast_arrays(probabilities, mean, cv))
    shapes = cv**-2 + counts
    return np.column_stack([probabilities, shapes * scale / (1 + rate * scale), shapes**-0.5])


def require_few_outcomes(count: int, remedy: str) -> None:
    if count > MAX_OUTCOMES:
        raise TooLargeError(
            f"One stay would have about 1e{math.log10(count):.0f} outcomes, and the limit is "
            f"{MAX_OUTCOMES:,}. {remedy}"
        )
