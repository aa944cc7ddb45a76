"""Single draws, each from one uniform number by inversion, so that strata and pairing carry over.

Most counts share one recursion, p(k) = p(k - 1) (a + b / k) (Panjer 1981).
"""

import math
from typing import Any

import numpy as np

from sojourn.envs.engine.branching import TAIL
from sojourn.envs.engine.branching.distributions import COUNTS, REALS
from sojourn.envs.engine.draws import gamma_try
from sojourn.envs.engine.jit import bridge, inline, kernel
from sojourn.envs.models.simulator.tape import (
    FIRST,
    LATER,
    LIST,
    MASS,
    MODE,
    RATIO,
    REPLAY,
    VALUE,
    Rng,
    enter,
    take,
    uniform,
)

INTEGERS = -1
POISSON, BINOMIAL, NEGATIVE_BINOMIAL, GEOMETRIC, LOGSERIES, HYPERGEOMETRIC = range(len(COUNTS))
# Those before the gamma have a `quantile` and a `cdf`.
UNIFORM, EXPONENTIAL, NORMAL, LOGNORMAL, WEIBULL, TRIANGULAR, GAMMA, BETA = range(
    len(COUNTS), len(COUNTS | REALS)
)
_DEVIATIONS = 8.5  # below the mean by this many, less than 1e-16 of a count's chance is left
_WIDE = 1e6  # a count with more variance is not drawn by adding up its chances


@inline
def count(rng: Rng, law: int, one: float, other: float, third: float) -> int:
    """A whole number. The arguments are NumPy's, in its order."""
    if law == INTEGERS:
        return _integer(rng, int(one), int(other))
    if law == POISSON:
        if not 0.0 <= one < 1e18:
            raise ValueError("poisson needs a mean of at least 0.")
        return _by_recursion(rng, 0.0, one, math.inf)
    if law == HYPERGEOMETRIC:
        return _from_an_urn(rng, int(one), int(other), int(third))
    if law == LOGSERIES:
        if not 0.0 <= one < 1.0:
            raise ValueError("logseries needs p from 0 to below 1.")
        return _by_recursion(rng, one, -one, math.inf) if one else 1
    if law == GEOMETRIC:
        one, other = 1.0, one
    if not (0.0 <= other <= 1.0 and one >= 0.0 and (law == BINOMIAL or one * other > 0.0)):
        raise ValueError("A count needs n of at least 0, and p from 0 to 1.")
    if law == BINOMIAL:
        trials = int(one)
        if other == 1.0:
            return trials
        odds = other / (1.0 - other)
        return _by_recursion(rng, -odds, (trials + 1) * odds, float(trials))
    if law == GEOMETRIC and rng.words[MODE] != LIST and other < 1.0:
        return 1 + int(math.log1p(-uniform(rng)) / math.log1p(-other))
    failures = _by_recursion(rng, 1.0 - other, (one - 1.0) * (1.0 - other), math.inf)
    return failures + (law == GEOMETRIC)


@inline
def _integer(rng: Rng, low: int, high: int) -> int:
    if high <= low:
        raise ValueError("integers needs low < high.")
    if rng.words[MODE] != LIST:
        return low + min(int(uniform(rng) * (high - low)), high - low - 1)
    depth, phase = enter(rng)
    if phase != REPLAY:
        value = float(low) if phase == FIRST else rng.frames[depth, VALUE] + 1.0
        take(rng, depth, value, 1.0 / (high - low), high - 1 - value)
    return int(rng.frames[depth, VALUE])


@inline
def _by_recursion(rng: Rng, a: float, b: float, largest: float) -> int:
    if rng.words[MODE] != LIST:
        if a + b > _WIDE * (1.0 - a) ** 2:
            return _wide_count(rng, a, b)
        return _by_inversion(uniform(rng), a, b, largest)
    depth, phase = enter(rng)
    frames = rng.frames
    if phase != REPLAY:
        value, mass, left = frames[depth, VALUE] + 1.0, frames[depth, MASS], frames[depth, LATER]
        if phase == FIRST:
            (value, mass), left = _first_count(a, b), 1.0
        else:
            mass *= frames[depth, RATIO]
        # The terms fall at least geometrically, which bounds the tail. Its mass joins the last.
        frames[depth, RATIO] = a + b / (value + 1.0)
        ratio = max(frames[depth, RATIO], a)
        is_cut = largest > 64 and mass * ratio <= TAIL * (1.0 - ratio)
        if value >= largest or mass * ratio == 0.0 or is_cut:
            take(rng, depth, value, max(mass, min(left, mass + TAIL * is_cut)), 0.0)
        else:
            take(rng, depth, value, mass, max(left - mass, 1e-300))
    return int(frames[depth, VALUE])


@inline
def _by_inversion(left: float, a: float, b: float, largest: float) -> int:
    value, mass = _first_count(a, b)
    while left > mass >= 1e-300 and value < largest:  # by rounding, the chances may sum to less
        left, value = left - mass, value + 1.0
        mass *= a + b / value
    return int(value)


@kernel
def _wide_count(rng: Rng, a: float, b: float) -> int:
    """By Cornish and Fisher's expansion, whose error in any chance is about 1 / variance."""
    if a > 0.0:  # a negative binomial is a Poisson count with a gamma mean
        variate, log_boost = _gamma(rng, 1.0 + b / a)
        a, b = 0.0, variate * math.exp(log_boost) * a / (1.0 - a)
        if b <= _WIDE:
            return _by_inversion(uniform(rng), a, b, math.inf)
    mean, normal = (a + b) / (1.0 - a), _normal_quantile(uniform(rng))
    skew = (1.0 + a) / (1.0 - a) * (normal * normal - 1.0) / 6.0
    return int(mean + math.sqrt(mean / (1.0 - a)) * normal + skew + 0.5)


@kernel
def _first_count(a: float, b: float) -> tuple[float, float]:
    """The least count that matters, and its chance."""
    if a > 0.0 and a + b == 0.0:  # the logarithmic series
        return 1.0, -a / math.log1p(-a)
    mean = (a + b) / (1.0 - a)
    log_none = -b if a == 0.0 else (1.0 + b / a) * math.log1p(-a)
    if log_none > -200.0:
        return 0.0, math.exp(log_none)
    # A binomial that nearly always succeeds has a long lower tail for its small deviation.
    first = max(math.floor(mean - _DEVIATIONS * math.sqrt(mean / (1.0 - a)) - 12.0 * (a < 0)), 0.0)
    if a == 0.0:
        ways = first * math.log(b)
    elif a < 0.0:
        ways = first * math.log(-a) + math.lgamma(-b / a) - math.lgamma(-b / a - first)
    else:
        ways = first * math.log(a) + math.lgamma(b / a + 1 + first) - math.lgamma(b / a + 1)
    mass = math.exp(log_none + ways - math.lgamma(first + 1.0))
    return first, max(mass, 1e-300)


@bridge
def _from_an_urn(rng: Rng, good: int, bad: int, taken: int) -> int:
    if not (min(good, bad, taken) >= 0 and taken <= good + bad):
        raise ValueError("hypergeometric needs counts, and a sample no larger than the urn.")
    least = max(taken - bad, 0)
    chances = np.zeros(min(good, taken) - least + 1)  # at first their logarithms
    for at in range(1, len(chances)):
        k = float(least + at)
        ratio = (good - k + 1) * (taken - k + 1) / (k * (bad - taken + k))
        chances[at] = chances[at - 1] + math.log(ratio)
    chances = np.exp(chances - chances.max())
    return least + weighted(rng, chances / chances.sum(), len(chances))


@bridge
def weighted(rng: Rng, chances: Any, length: int) -> int:
    depth, phase = enter(rng) if rng.words[MODE] == LIST else (-1, FIRST)
    if phase == REPLAY:
        return int(rng.frames[depth, VALUE])
    total, last = 0.0, 0
    for at in range(len(chances)):
        total += chances[at] if chances[at] >= 0 else np.nan
        last = at if chances[at] > 0 else last
    if len(chances) != length or not abs(total - 1.0) <= 1e-7:
        raise ValueError("choice needs a probability for each entry, and they must sum to 1.")
    left = uniform(rng) * total if depth < 0 else 0.0
    at = 0 if phase == FIRST else int(rng.frames[depth, VALUE]) + 1
    while at < last and left >= chances[at]:
        left, at = left - chances[at], at + 1
    if depth >= 0:
        take(rng, depth, float(at), chances[at] / total, float(last - at))
    return at


@inline
def real(rng: Rng, law: int, one: float, other: float, third: float) -> float:
    """A real number. The arguments are NumPy's, in its order."""
    shift, scale, shape = standard_form(law, one, other, third)
    if law < GAMMA:
        return shift + scale * quantile(law, shape, uniform(rng))
    first, log_boost = _gamma(rng, shape)
    if law == GAMMA:
        return scale * first * math.exp(log_boost)
    second, other_boost = _gamma(rng, other)
    return first / (first + second * math.exp(other_boost - log_boost))


@inline
def standard_form(law: int, one: float, other: float, third: float) -> tuple[float, float, float]:
    """The loc, the scale and the shape."""
    if law == UNIFORM:
        return one, other - one, 0.0
    if law == TRIANGULAR:
        if not (one <= other <= third and one < third):
            raise ValueError("triangular needs left <= mode <= right.")
        return one, third - one, (other - one) / (third - one)
    if not (other >= 0.0 and (one >= 0.0 or NORMAL <= law <= LOGNORMAL)):
        raise ValueError("A scale or a shape must not be negative.")
    if law == NORMAL:
        return one, other, 0.0
    if law == LOGNORMAL:
        return (0.0, math.exp(one), other) if other else (math.exp(one), 0.0, 1.0)
    if law == EXPONENTIAL:
        return 0.0, one, 1.0
    return (0.0, other if law == GAMMA else 1.0, one) if one else (0.0, 0.0, 1.0)


@inline
def quantile(law: int, shape: float, share: float) -> float:
    if law == UNIFORM:
        return share
    if law == TRIANGULAR:
        if share < shape:
            return math.sqrt(shape * share)
        return 1.0 - math.sqrt((1.0 - shape) * (1.0 - share))
    if NORMAL <= law <= LOGNORMAL:
        normal = _normal_quantile(share)
        return normal if law == NORMAL else math.exp(shape * normal)
    time = -math.log1p(-share)
    return time if law == EXPONENTIAL else float(time ** (1.0 / shape))


@inline
def cdf(law: int, shape: float, x: float) -> float:
    if law != NORMAL and x <= 0.0:
        return 0.0
    if NORMAL <= law <= LOGNORMAL:
        return 0.5 * math.erfc(-(x if law == NORMAL else math.log(x) / shape) / math.sqrt(2.0))
    if law in (EXPONENTIAL, WEIBULL):
        return -math.expm1(-(x**shape))
    if law == UNIFORM or x >= 1.0:
        return min(x, 1.0)
    return x * x / shape if x < shape else 1.0 - (1.0 - x) ** 2 / (1.0 - shape)


@kernel
def _normal_quantile(share: float) -> float:
    """Halley's method, from a start that is right in the tails."""
    tail = min(share, 1.0 - share)
    square = -2.0 * math.log(2.0 * tail)
    x = -math.sqrt(
        max(square - math.log1p(math.pi / 2 * square), 0.0) + 0.1 * min(square, 1.0) ** 2
    )
    for _ in range(4):
        error = 0.5 * math.erfc(-x / math.sqrt(2.0)) - tail
        step = error * math.sqrt(2.0 * math.pi) * math.exp(0.5 * x * x)
        x -= step / (1.0 + 0.5 * x * step)
    return x if share < 0.5 else -x


@kernel
def _gamma(rng: Rng, shape: float) -> tuple[float, float]:
    """A factor of the variate, and the logarithm of the other, which a tiny shape makes vanish."""
    log_boost = 0.0
    if shape < 1.0:
        log_boost, shape = math.log(uniform(rng)) / shape, shape + 1.0
    variate = 0.0
    while variate == 0.0:  # nearly every first try is kept, so the strata carry over
        variate = gamma_try(shape, _normal_quantile(uniform(rng)), uniform(rng))
    return variate, log_boost
