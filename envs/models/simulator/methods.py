"""The methods of NumPy's `Generator` that compile, as functions of the `rng`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from sojourn.envs.engine.jit import NOT_FOR_PYTHON, bridge, inline_allocating, inner
from sojourn.envs.models.simulator import laws
from sojourn.envs.models.simulator.laws import count, is_below, real
from sojourn.envs.models.simulator.tape import (
    FIRST,
    LIST,
    MODE,
    REPLAY,
    VALUE,
    Rng,
    enter,
    keyed,
    open_interval,
    take,
)
from sojourn.envs.models.simulator.tape import uniform as next_uniform
from sojourn.envs.support.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])
METHODS: dict[str, Any] = {}
_SCALAR = (types.Number, types.Boolean)
_NONE = (types.NoneType, types.Omitted, type(None))


def _method(function: F) -> F:
    METHODS[function.__name__] = inline_allocating(function)
    return function


def by_types(choose: F) -> F:
    """For compiled code: `choose` gets the types of the arguments, and returns what to run."""
    overload(
        choose,
        strict=False,
        jit_options={"forceinline": True, "boundscheck": True, "_nrt": True, **NOT_FOR_PYTHON},
    )(choose)
    return choose


def _sampler(single: Any, dtype: type) -> Callable[..., Any]:
    """One draw, or an array of them if there is a size or an argument is an array."""

    def sample(rng: Rng, law: int, one: Any, other: Any, size: Any) -> Any:
        def many(rng: Rng, law: int, one: Any, other: Any, size: Any) -> Any:
            drawn: Any = np.empty(_shape(one, other, size), dtype)
            if not (_fills(one, drawn) and _fills(other, drawn)):
                raise ValueError("The arguments of a draw differ in shape.")
            for at in range(drawn.size):
                first, second = entry(one, at, drawn.size), entry(other, at, drawn.size)
                drawn.flat[at] = single(keyed(rng, at), law, float(first), float(second))
            return drawn

        if isinstance(one, _SCALAR) and isinstance(other, _SCALAR) and isinstance(size, _NONE):
            return lambda rng, law, one, other, size: single(rng, law, float(one), float(other))
        return many

    return by_types(sample)


@by_types
def _shape(one: Any, other: Any, size: Any) -> Any:
    if not isinstance(size, _NONE):
        return lambda one, other, size: size
    if isinstance(one, _SCALAR):
        return lambda one, other, size: np.shape(other)
    return lambda one, other, size: np.shape(one)


@by_types
def _fills(values: Any, drawn: Any) -> Any:
    if isinstance(values, _SCALAR):
        return lambda values, drawn: True
    if getattr(values, "ndim", 1) != drawn.ndim:
        return lambda values, drawn: False
    if drawn.ndim == 1:
        return lambda values, drawn: len(values) == len(drawn)
    return lambda values, drawn: values.shape == drawn.shape


@by_types
def entry(values: Any, at: Any, count: int) -> Any:
    """One of `count` entries, or the number that stands for all. Broadcasting compiles slowly."""

    def of_array(values: Any, at: Any, count: int) -> Any:
        if values.size != count:
            raise ValueError("An array has the wrong length.")
        return values.flat[at]

    def of_list(values: Any, at: Any, count: int) -> Any:
        if len(values) != count:
            raise ValueError("A list has the wrong length.")
        return values[at]

    if isinstance(values, _SCALAR):
        return lambda values, at, count: values
    return of_array if isinstance(values, types.Array) else of_list


_counts, _reals = _sampler(count, np.int64), _sampler(real, np.float64)


@by_types
def _either(value: Any, otherwise: Any) -> Any:
    if isinstance(value, _NONE):
        return lambda value, otherwise: otherwise
    return lambda value, otherwise: value


@_method
def integers(rng: Rng, low: Any, high: Any = None, size: Any = None, endpoint: bool = False) -> Any:
    if high is None:
        return _counts(rng, laws.INTEGERS, 0, _either(high, low) + endpoint, size)
    return _counts(rng, laws.INTEGERS, low, _either(high, low) + endpoint, size)


@_method
def poisson(rng: Rng, lam: Any = 1.0, size: Any = None) -> Any:
    return _counts(rng, laws.POISSON, lam, 0.0, size)


@_method
def binomial(rng: Rng, n: Any, p: Any, size: Any = None) -> Any:
    return _counts(rng, laws.BINOMIAL, n, p, size)


@_method
def negative_binomial(rng: Rng, n: Any, p: Any, size: Any = None) -> Any:
    return _counts(rng, laws.NEGATIVE_BINOMIAL, n, p, size)


@_method
def geometric(rng: Rng, p: Any, size: Any = None) -> Any:
    return _counts(rng, laws.GEOMETRIC, p, 0.0, size)


@_method
def random(rng: Rng, size: Any = None) -> Any:
    return _reals(rng, laws.UNIFORM, 0.0, 1.0, size)


@_method
def uniform(rng: Rng, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    return _reals(rng, laws.UNIFORM, low, high, size)


@_method
def exponential(rng: Rng, scale: Any = 1.0, size: Any = None) -> Any:
    return _reals(rng, laws.EXPONENTIAL, scale, 0.0, size)


@_method
def standard_exponential(rng: Rng, size: Any = None) -> Any:
    return _reals(rng, laws.EXPONENTIAL, 1.0, 0.0, size)


@_method
def normal(rng: Rng, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _reals(rng, laws.NORMAL, loc, scale, size)


@_method
def standard_normal(rng: Rng, size: Any = None) -> Any:
    return _reals(rng, laws.NORMAL, 0.0, 1.0, size)


@_method
def lognormal(rng: Rng, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
    return _reals(rng, laws.LOGNORMAL, mean, sigma, size)


@_method
def gamma(rng: Rng, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _reals(rng, laws.GAMMA, shape, scale, size)


@_method
def beta(rng: Rng, a: Any, b: Any, size: Any = None) -> Any:
    return _reals(rng, laws.BETA, a, b, size)


@_method
def weibull(rng: Rng, a: Any, size: Any = None) -> Any:
    return _reals(rng, laws.WEIBULL, a, 0.0, size)


@_method
def multinomial(rng: Rng, n: int, pvals: Any) -> Any:
    drawn, left, share = np.zeros(len(pvals), np.int64), n, 1.0
    for at in range(len(pvals) - 1):
        if not 0 <= pvals[at] <= share + 1e-8:
            raise ValueError("multinomial needs probabilities that sum to 1.")
        chance = 1.0 if pvals[at] >= share * (1 - 1e-14) else pvals[at] / share
        drawn[at] = count(keyed(rng, at), laws.BINOMIAL, float(left), chance)
        left, share = left - drawn[at], share - pvals[at]
    drawn[len(pvals) - 1] = left
    return drawn


@_method
def choice(rng: Rng, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
    return _choose(rng, a, size, replace, p)


@_method
def permutation(rng: Rng, x: Any) -> Any:
    return _choose(rng, x, _length(x), False, None)


@_method
def shuffle(rng: Rng, x: Any) -> None:
    for at, value in enumerate(_choose(rng, x, len(x), False, None)):
        x[at] = value


@by_types
def _length(a: Any) -> Any:
    return (lambda a: int(a)) if isinstance(a, _SCALAR) else (lambda a: len(a))


@by_types
def _entries(a: Any, at: Any) -> Any:
    if isinstance(a, _SCALAR):
        return lambda a, at: at
    return (lambda a, at: a[at]) if isinstance(at, _SCALAR) else (lambda a, at: np.asarray(a)[at])


@by_types
def _choose(rng: Rng, a: Any, size: Any, replace: bool, p: Any) -> Any:
    def many(rng: Rng, a: Any, size: Any, replace: bool, p: Any) -> Any:
        weights, drawn = np.zeros(_length(a)), np.empty(size, np.int64)
        for at in range(len(weights)):
            weights[at] = entry(_either(p, 1.0 / len(weights)), at, len(weights))
        for at in range(size):
            drawn[at] = _weighted(keyed(rng, at), weights, len(weights))
            if not replace and at < size - 1:
                weights[drawn[at]] = 0.0
                left = weights.sum()
                for other in range(len(weights)):
                    weights[other] /= left
        return _entries(a, drawn)

    if not isinstance(size, _NONE):
        return many
    if isinstance(p, _NONE):
        return lambda rng, a, size, replace, p: _entries(
            a, count(rng, laws.INTEGERS, 0.0, float(_length(a)))
        )
    return lambda rng, a, size, replace, p: _entries(a, _weighted(rng, p, _length(a)))


@bridge
def _weighted(rng: Rng, chances: Any, length: int) -> int:
    depth, phase = enter(rng) if rng.words[MODE] == LIST else (-1, FIRST)
    if phase == REPLAY:
        return int(rng.frames[depth, VALUE])
    total, last = 0.0, 0
    for at in range(len(chances)):
        total += chances[at] if chances[at] >= 0 else np.nan
        last = at if chances[at] > 0 else last
    if len(chances) != length or not abs(total - 1.0) <= 1e-7:
        raise ValueError("choice needs a probability for each entry, and they must sum to 1.")
    left = next_uniform(rng) * total if depth < 0 else 0.0
    at = 0 if phase == FIRST else int(rng.frames[depth, VALUE]) + 1
    while at < last and left >= chances[at]:
        left, at = left - chances[at], at + 1
    if depth >= 0:
        take(rng, depth, float(at), chances[at] / total, float(last - at))
    return at


class _Open(NamedTuple):
    """A uniform draw that is only ever compared, and so can be listed."""

    rng: Rng
    low: float
    width: float
    value: float  # NaN while it is listed
    intervals: Floats  # in which it lies, or with a size one for each entry


@by_types
def _open(rng: Rng, low: Any, high: Any, size: Any) -> Any:
    def single(rng: Rng, low: Any, high: Any, size: Any) -> Any:
        if rng.words[MODE] == LIST:
            return _Open(rng, float(low), float(high - low), np.nan, open_interval(rng))
        return _Open(rng, float(low), float(high - low), next_uniform(rng), rng.frames[0, :2])

    def many(rng: Rng, low: Any, high: Any, size: Any) -> Any:
        intervals = np.empty((size, 2))
        for at in range(size):
            listed = rng.words[MODE] == LIST
            intervals[at, 0] = 0.0 if listed else next_uniform(keyed(rng, at))
            intervals[at, 1] = 1.0 if listed else intervals[at, 0]
        return _Open(rng, float(low), float(high - low), np.nan, intervals)

    return single if isinstance(size, _NONE) else many


@inner
def _single_is_below(draw: _Open, level: float) -> bool:
    share = (level - draw.low) / draw.width
    if draw.value == draw.value:
        return draw.value < share
    return is_below(draw.rng, draw.intervals, share)


@by_types
def compare(draw: Any, level: Any, below: bool) -> Any:
    """`draw < level` if `below`, and otherwise the opposite. A tie has no chance."""

    def many(draw: Any, level: Any, below: bool) -> Any:
        answers = np.empty(len(draw.intervals), np.bool_)
        for at in range(len(answers)):
            share = (entry(level, at, len(answers)) - draw.low) / draw.width
            answers[at] = is_below(draw.rng, draw.intervals[at], share) == below
        return answers

    if draw.types[-1].ndim == 2:
        return many
    return lambda draw, level, below: _single_is_below(draw, float(level)) == below


def _open_random(rng: Rng, size: Any = None) -> Any:
    return _open(rng, 0.0, 1.0, size)


def _open_uniform(rng: Rng, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    return _open(rng, low, high, size)


#: What takes the place of a method whose result is only ever compared.
OPEN_METHODS = {
    "random": inline_allocating(_open_random),
    "uniform": inline_allocating(_open_uniform),
}
