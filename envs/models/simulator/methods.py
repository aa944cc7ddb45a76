"""The methods of NumPy's `Generator` that compile, as functions of the `rng`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numba import types

from sojourn.envs.engine.branching.distributions import DISTRIBUTIONS
from sojourn.envs.engine.jit import by_types, inline_allocating
from sojourn.envs.models.simulator import laws
from sojourn.envs.models.simulator.laws import count, real, weighted
from sojourn.envs.models.simulator.tape import BY_BYTECODE, LEFT_TO_NUMPY, Rng, keyed

F = TypeVar("F", bound=Callable[..., Any])
_METHODS: dict[str, tuple[Any, inspect.Signature]] = {}  # those that are not in the table
_SCALAR = (types.Number, types.Boolean)
_NONE = (types.NoneType, types.Omitted, type(None))


def _method(function: F) -> F:
    _METHODS[function.__name__] = inline_allocating(function), inspect.signature(function)
    return function


def _sampler(single: Any, dtype: type) -> Callable[..., Any]:
    """One draw, or an array of them if there is a size or an argument is an array."""

    def sample(rng: Rng, law: int, a: Any, b: Any, c: Any, size: Any) -> Any:
        def one(rng: Rng, law: int, a: Any, b: Any, c: Any, size: Any) -> Any:
            return single(rng, law, float(a), float(b), float(c))

        def many(rng: Rng, law: int, a: Any, b: Any, c: Any, size: Any) -> Any:
            drawn: Any = np.empty(_shape(size, a, b, c), dtype)
            if not (_fills(a, drawn) and _fills(b, drawn) and _fills(c, drawn)):
                raise ValueError("The arguments of a draw differ in shape.")
            n = drawn.size
            for at in range(n):
                x, y, z = float(entry(a, at, n)), float(entry(b, at, n)), float(entry(c, at, n))
                drawn.flat[at] = single(keyed(rng, at), law, x, y, z)
            return drawn

        is_single = all(isinstance(each, _SCALAR) for each in (a, b, c))
        return one if is_single and isinstance(size, _NONE) else many

    return by_types(sample)


@by_types
def _shape(size: Any, a: Any, b: Any, c: Any) -> Any:
    if not isinstance(size, _NONE):
        return lambda size, a, b, c: size
    first = [isinstance(each, _SCALAR) for each in (a, b, c)].index(False)
    return lambda size, a, b, c: np.shape((a, b, c)[first])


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


@inline_allocating  # unlike what it calls, it is cached, and Python can call it
def draw_counts(rng: Rng, law: int, a: Any, b: Any, c: Any, size: Any) -> Any:
    return _counts(rng, law, a, b, c, size)


@inline_allocating
def draw_reals(rng: Rng, law: int, a: Any, b: Any, c: Any, size: Any) -> Any:
    return _reals(rng, law, a, b, c, size)


@by_types
def _either(value: Any, otherwise: Any) -> Any:
    if isinstance(value, _NONE):
        return lambda value, otherwise: otherwise
    return lambda value, otherwise: value


@_method
def integers(rng: Rng, low: Any, high: Any = None, size: Any = None, endpoint: bool = False) -> Any:
    if high is None:
        return _counts(rng, laws.INTEGERS, 0, _either(high, low) + endpoint, 0.0, size)
    return _counts(rng, laws.INTEGERS, low, _either(high, low) + endpoint, 0.0, size)


@_method
def multinomial(rng: Rng, n: int, pvals: Any) -> Any:
    drawn, left, share = np.zeros(len(pvals), np.int64), n, 1.0
    for at in range(len(pvals) - 1):
        if not 0 <= pvals[at] <= share + 1e-8:
            raise ValueError("multinomial needs probabilities that sum to 1.")
        chance = 1.0 if pvals[at] >= share * (1 - 1e-14) else pvals[at] / share
        drawn[at] = count(keyed(rng, at), laws.BINOMIAL, float(left), chance, 0.0)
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
            drawn[at] = weighted(keyed(rng, at), weights, len(weights))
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
            a, count(rng, laws.INTEGERS, 0.0, float(_length(a)), 0.0)
        )
    return lambda rng, a, size, replace, p: _entries(a, weighted(rng, p, _length(a)))


def resolve(
    name: str, given: Sequence[Any], named: dict[str, Any], scheme: int
) -> tuple[Any, dict[str, Any]]:
    """The kernel for a call of a method, and all its arguments after the `rng`, in order."""
    if name in _METHODS:
        kernel, signature = _METHODS[name]
        bound = signature.bind(None, *given, **named)
        bound.apply_defaults()
        return kernel, dict(list(bound.arguments.items())[1:])
    if name not in DISTRIBUTIONS or (scheme == BY_BYTECODE and name in LEFT_TO_NUMPY):
        raise TypeError("It has no kernel.")
    found = DISTRIBUTIONS[name]
    *parameters, size = found.bind(given, named)
    arguments = dict(zip("abc", [*parameters, 0.0, 0.0], strict=False), size=size)
    return draw_counts if found.is_count else draw_reals, {"law": found.number, **arguments}
