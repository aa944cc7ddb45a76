"""The distributions behind the draws, by their names in `scipy.stats`."""

import importlib
import math
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.branching.path import TAIL

_CACHED = 1 << 14  # a call to SciPy costs as much as twenty runs of a step
_SLIVER = 1e-14  # what rounding leaves between 1 and a sum of probabilities
_NODES = np.linspace(-5.0, 5.0, 1281)
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_NODES)))
_WEIGHTS = np.cosh(_NODES) * _SHARES * _SHARES[::-1]


class Law(NamedTuple):
    family: str
    shape: tuple[float, ...] = ()

    def call(self, method: str, *first: Any) -> Any:
        stats = importlib.import_module("scipy.stats")  # slow, and often not needed
        return getattr(getattr(stats, self.family), method)(*first, *self.shape)


UNIFORM, EXPONENTIAL = Law("uniform"), Law("expon")


@lru_cache(_CACHED)
def support(law: Law) -> tuple[float, float]:
    low, high = (0, 1) if law == UNIFORM else law.call("support")
    if math.isnan(low):
        raise ValueError(f"{law.shape} are not parameters of a {law.family} distribution")
    return float(low), float(high)


@lru_cache(_CACHED)
def likely_range(law: Law) -> tuple[float, float]:
    """The support, but for a chance of TAIL at each end that is unbounded."""
    low, high = support(law)
    return (
        float(law.call("ppf", TAIL)) if math.isinf(low) else low,
        float(law.call("isf", TAIL)) if math.isinf(high) else high,
    )


@lru_cache(_CACHED)
def masses(law: Law) -> tuple[list[int], list[float]]:
    """The values of a discrete law, and their chances."""
    low, high = likely_range(law)
    values = np.arange(int(low), int(high) + 1)
    chances = law.call("pmf", values)
    chances[-1] += law.call("sf", high)
    return values[chances > 0].tolist(), (chances[chances > 0] / chances.sum()).tolist()


@lru_cache(_CACHED)
def pieces(
    law: Law, low: float, high: float, cuts: tuple[float, ...]
) -> tuple[list[tuple[int, float, float]], list[float]]:
    """Split an interval at rising `cuts`: each piece as (cuts below it, ends), and its chance."""
    edges = [low, *(min(max(cut, low), high) for cut in cuts), high]
    if law == UNIFORM:
        widths = [b - a if b - a > _SLIVER * b else 0.0 for a, b in pairwise(edges)]
    else:
        below, above = law.call("cdf", edges), law.call("sf", edges)
        widths = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)).tolist()
        if sorted(widths)[-2:-1] < [_SLIVER * max(widths)]:  # so far out that it tells nothing
            return [(int(np.argmax(widths)), low, high)], [1.0]
    kept = [k for k, width in enumerate(widths) if width > 0]
    if not kept:
        return [(sum(cut <= low for cut in cuts), low, high)], [1.0]
    total = sum(widths[k] for k in kept)
    return [(k, edges[k], edges[k + 1]) for k in kept], [widths[k] / total for k in kept]


@lru_cache(_CACHED)
def moments(law: Law, low: float, high: float) -> tuple[float, float]:
    """The mean and the standard deviation within an interval."""
    if law == UNIFORM:
        return (low + high) / 2, (high - low) / math.sqrt(12)
    if (low, high) == support(law):
        return float(law.call("mean")), float(law.call("std"))
    # The tanh-sinh rule over quantiles (Takahasi and Mori 1974), which follows a heavy tail out.
    below, above = law.call("cdf", [low, high]), law.call("sf", [low, high])
    width = below[1] - below[0] if below[1] < 0.5 else above[0] - above[1]
    left, right = below[0] + width * _SHARES, above[1] + width * _SHARES[::-1]
    values = np.r_[law.call("ppf", left[left < 0.5]), law.call("isf", right[left >= 0.5])]
    kept = np.isfinite(values)
    values, weights = np.clip(values[kept], low, high), _WEIGHTS[kept] / _WEIGHTS[kept].sum()
    mean = float(weights @ values)
    return mean, math.hypot(*(np.sqrt(weights) * (values - mean)))


@lru_cache(_CACHED)
def quantile(law: Law, low: float, high: float, level: float) -> float:
    """The quantile within an interval."""
    first, last = law.call("cdf", [low, high])
    return min(max(float(law.call("ppf", first + level * (last - first))), low), high)
