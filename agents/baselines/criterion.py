"""What one sampled stay is worth under each criterion.

With b = -ln(discount), a stay of length t lasts the discounted time (1 - exp(-b t)) / b, its
"span", and leaves the weight exp(-b t) for what follows. The long run and total reward have b = 0.
"""

import math

from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats

_EPISODE_HORIZONS = 4.0  # under 2% of the discounted time lies beyond them
_SHORTEST_EPISODE = 20.0


@inline
def weigh_stay(lump: float, rate: float, time: float, decay: float) -> tuple[float, float, float]:
    """The stay's reward, its span, and the weight left for the next state."""
    if decay <= 0.0 or time == 0.0:  # TOTAL is negative
        return lump + rate * time, time, 1.0
    lost = -math.expm1(-decay * time)
    return lump + rate * lost / decay, lost / decay, 1.0 - lost


@kernel
def weigh_stays(
    lumps: Floats, rates: Floats, times: Floats, decay: float, spread: bool, weighed: Floats
) -> None:
    """Fill the three rows of `weighed` by `weigh_stay`.

    A discount that stands in for the long run would favour a long stay that pays at once, so
    `spread` pays each lump evenly over its stay.
    """
    for stay in range(len(times)):
        lump, rate, time = lumps[stay], rates[stay], times[stay]
        if spread and time > 0.0:
            lump, rate = 0.0, rate + lump / time
        weighed[0, stay], weighed[1, stay], weighed[2, stay] = weigh_stay(lump, rate, time, decay)


@inline
def episode_length(limit: int, decay: float, mean_duration: float) -> int:
    """A discounted value is earned near the start, so a learner must go back there often."""
    if decay <= 0.0 or mean_duration == 0.0:
        return limit
    return int(min(limit, max(_EPISODE_HORIZONS / (decay * mean_duration), _SHORTEST_EPISODE)))


@inline
def episodic_discount(horizon: float, steps: float, episodes: float) -> float:
    """The weight of the next state under total reward, which looks `horizon` mean episodes ahead.

    With a weight of 1, going round a cycle that pays nothing would be as good as the best action,
    and a greedy policy might do so for ever.
    """
    return 1.0 - max(episodes, 1.0) / (horizon * max(steps, episodes, 1.0))
