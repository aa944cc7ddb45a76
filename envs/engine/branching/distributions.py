"""The distributions that may be drawn from, by the names of NumPy's methods.

Each is a function of NumPy's parameters that gives `loc + scale * X`, where X has a law of
`scipy.stats`. Listed, compiled and interpreted draws all read their arguments by this table.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

Form = tuple[Any, Any, str, *tuple[Any, ...]]  # loc, scale, SciPy's family, and its shape

COUNTS: dict[str, Callable[..., Form]] = {
    "poisson": lambda lam=1.0: (0, lam != 0, "poisson", lam),
    "binomial": lambda n, p: (0, 1, "binom", int(n), p),
    "negative_binomial": lambda n, p: (0, p != 1, "nbinom", n, p),
    "geometric": lambda p: (1, p != 1, "nbinom", 1, p),
    "logseries": lambda p: (int(p == 0), p != 0, "logser", p),
    "hypergeometric": lambda ngood, nbad, nsample: (
        (0, nsample != 0, "hypergeom", ngood + nbad, ngood, nsample)
    ),
}
REALS: dict[str, Callable[..., Form]] = {
    "uniform": lambda low=0.0, high=1.0: (low, high - low, "uniform"),
    "exponential": lambda scale=1.0: (0, scale, "expon"),
    "normal": lambda loc=0.0, scale=1.0: (loc, scale, "norm"),
    "lognormal": lambda mean=0.0, sigma=1.0: (
        (0, math.exp(mean), "lognorm", sigma) if sigma else (math.exp(mean), 0, "lognorm")
    ),
    "weibull": lambda a: (0, a != 0, "weibull_min", a),
    "triangular": lambda left, mode, right: (
        (left, right - left, "triang", (mode - left) / (right - left))
    ),
    "gamma": lambda shape, scale=1.0: (0, scale * (shape != 0), "gamma", shape),
    "beta": lambda a, b: (0, 1, "beta", a, b),
}
#: Methods that take only the first so many parameters of another.
_STANDARD = {
    "random": ("uniform", 0),
    "standard_exponential": ("exponential", 0),
    "standard_normal": ("normal", 0),
    "standard_gamma": ("gamma", 1),
}


class Distribution(NamedTuple):
    number: int  # by which kernels know it
    is_count: bool
    form: Callable[..., Form]
    arguments: tuple[str, ...]  # of NumPy's method, up to the size
    defaults: dict[str, Any]  # of every parameter, and of the size

    def bind(self, given: Sequence[Any], named: Mapping[str, Any]) -> list[Any]:
        """The parameters of a call of NumPy's method, and then its size."""
        values = {**self.defaults, **dict(zip(self.arguments, given, strict=False)), **named}
        is_missing = any(each is inspect.Parameter.empty for each in values.values())
        if is_missing or len(given) > len(self.arguments) or len(values) > len(self.defaults):
            raise TypeError(f"This draw takes the arguments {', '.join(self.arguments)}.")
        return list(values.values())


def _distribution(name: str, taken: int | None = None) -> Distribution:
    forms = COUNTS | REALS
    defaults = {key: at.default for key, at in inspect.signature(forms[name]).parameters.items()}
    arguments, number = (*list(defaults)[:taken], "size"), list(forms).index(name)
    return Distribution(number, name in COUNTS, forms[name], arguments, defaults | {"size": None})


DISTRIBUTIONS = {name: _distribution(name) for name in COUNTS | REALS}
DISTRIBUTIONS |= {name: _distribution(*source) for name, source in _STANDARD.items()}
