"""What is known of a policy's gap, and what follows from it."""

import math
from typing import NamedTuple

from sojourn.agents.racing.statistics import UNKNOWN, Estimate

TOO_FEW = "there was time for too few runs: raise seconds"
UNSETTLED = "its runs had not settled in the time: raise seconds"
TOO_SHORT = "the runs were too short for the policy to settle"
WORTHLESS = "the policy's value, of which it is a share, may be 0"
_POOR, _NOTABLE = 0.05, 0.02
_UNFOUND = 0.1  # of a lead: the policy that has it is not known to be optimal
_WIDE = 0.05  # a half-width


def rough_gap(mean: float, half_width: float) -> str:
    """The top of an interval that is so wide that its middle would mislead. Otherwise nothing."""
    return f"up to {mean + half_width:,.0%}" if half_width > max(_WIDE, mean) else ""


def gap_in_words(mean: float, half_width: float) -> str:
    return rough_gap(mean, half_width) or f"{mean:.1%} ± {half_width:.1%}"


class Change(NamedTuple):
    state: tuple[int, ...]
    action: int
    better: int
    advantage: float  # in reward, each time
    share: float  # of the policy's value, over all its visits to the state


class Gap(NamedTuple):
    """Figures are shares of the policy's value, and NaN if there is a `failure`."""

    changes_gain: float  # what single changes gain. 0 unless that is clear of the noise
    noise: float  # the half-width of a 95% interval for `mean`, from sampling alone
    unresolved: float  # how much more may be there, to judge by what was not clear
    lead: float = 0.0  # of a better policy, if one was found. The changes are then made to that
    at_least: float = 0.0  # the low end of a 95% interval for the lead
    changes: tuple[Change, ...] = ()  # those that gain most
    doubt: str = ""  # why the figures may mislead, as a clause
    failure: str = ""  # why there are none, as a clause
    is_unstable: bool = False  # whether the failure is that the policy has no finite value
    value: Estimate = UNKNOWN  # the policy's, in reward

    @classmethod
    def unknown(cls, cause: str, is_unstable: bool = False) -> "Gap":
        return cls(math.nan, math.nan, math.nan, failure=cause, is_unstable=is_unstable)

    @property
    def mean(self) -> float:
        return max(self.lead + self.changes_gain, 0.0)

    @property
    def half_width(self) -> float:
        """Changes may overlap or lead to others, so their whole gain is in doubt."""
        return self.noise + self.unresolved + max(self.changes_gain, _UNFOUND * self.lead)

    @property
    def is_poor(self) -> bool:
        """Whether a policy over 5% better was found and confirmed."""
        return self.is_unstable or self.at_least > _POOR

    @property
    def summary(self) -> str:
        if self.failure:
            return f"simulation cannot tell its gap, since {self.failure}"
        if not self.mean:
            return "a short search found no better policy"
        figures = gap_in_words(self.mean, self.half_width)
        doubt = f", though {self.doubt}" if self.doubt else ""
        shown = f", and found one at least {self.at_least:.1%} better" * (self.at_least > _NOTABLE)
        is_rough = rough_gap(self.mean, self.half_width)
        verb = "is so noisy that its gap may be" if is_rough else "puts its gap at"
        return f"simulation {verb} {figures} of its value{shown}{doubt}"
