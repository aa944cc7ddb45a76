"""A NumPy `Generator` whose draws follow a path through the tree of all their outcomes."""

import math
import operator
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NoReturn, TypeVar

import numpy as np

from sojourn.envs.engine.branching import laws
from sojourn.envs.engine.branching.distributions import DISTRIBUTIONS
from sojourn.envs.engine.branching.laws import UNIFORM, Law
from sojourn.envs.engine.branching.path import ContinuousDrawError, Path
from sojourn.envs.engine.branching.undecided import Draw, Undecided

T = TypeVar("T")

_SCALARS = (int, float, np.number, Undecided)
_WHOLE = (int, np.integer)
_SUM_TOLERANCE = 1e-6  # NumPy's own is 1e-8, or 3e-4 for float32


class BranchingGenerator(np.random.Generator):
    """It is a `Generator`, since SciPy and Gymnasium's spaces accept nothing else.

    Its methods take NumPy's arguments. The distributions are added from their table, below.
    """

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(0))
        self.path = Path()

    @cached_property  # so that an instance can be given a real one
    def bit_generator(self) -> NoReturn:
        """numba draws from this, and so would take one outcome for all."""
        self.path.refuse(ContinuousDrawError("it hands its generator to compiled code"))

    def __deepcopy__(self, memo: dict[int, Any]) -> "BranchingGenerator":
        return self

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)
        high = np.add(high, 1) if endpoint else high
        drawn = _each(lambda a, b: int(a) + self.below(int(b) - int(a)), size, dtype, low, high)
        return drawn if isinstance(drawn, np.ndarray) else np.dtype(dtype).type(drawn)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        items = np.asarray(a)
        count = operator.index(a) if items.ndim == 0 else items.shape[axis]
        weights = np.ones(count) if p is None and not replace else p
        if weights is not None:
            weights = np.array(weights, float)
            if weights.shape != (count,):
                raise ValueError("p must hold a probability for each entry of a")
            if p is not None and not abs(_support(weights.tobytes())[2] - 1) <= _SUM_TOLERANCE:
                raise ValueError("Probabilities do not sum to 1")

        def one() -> int:
            if weights is None:
                return self.below(count)
            index = self.weighted(weights)
            if not replace:
                weights[index] = 0.0
            return index

        drawn = one() if size is None else _each(one, size, int)
        return drawn if items.ndim == 0 else items.take(drawn, axis)

    def permutation(self, x: Any, axis: int = 0) -> Any:
        count = x if np.ndim(x) == 0 else np.shape(x)[axis]
        self.path.require_room(math.factorial(min(count, 20)))
        return self.choice(x, count, replace=False, axis=axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, np.ndarray):
            x[...] = self.permutation(x, axis)
        else:
            for place, item in enumerate([x[k] for k in self.permutation(len(x))]):
                x[place] = item

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        chances = np.asarray(pvals, float)
        shape = np.broadcast_shapes(np.shape(n), chances.shape[:-1], () if size is None else size)
        counts = np.zeros((*shape, chances.shape[-1]), int)
        for place in np.ndindex(shape):
            left, row = np.broadcast_to(n, shape)[place], np.broadcast_to(chances, counts.shape)
            rest = 1.0
            for k, chance in enumerate(row[place][:-1].tolist()):
                share = 1.0 if chance >= rest - 1e-15 else chance / rest
                counts[place][k] = self.binomial(left, share)
                left, rest = left - counts[place][k], rest - chance
            counts[place][-1] = left
        return counts

    def multivariate_hypergeometric(
        self, colors: Any, nsample: int, size: Any = None, method: str = "marginals"
    ) -> Any:
        counts = np.zeros((*np.broadcast_shapes(() if size is None else size), len(colors)), int)
        for row in counts.reshape(-1, len(colors)):
            for k, good in enumerate(colors):
                row[k] = self.hypergeometric(good, sum(colors[k + 1 :]), nsample - row.sum())
        return counts

    def random(self, size: Any = None, dtype: Any = float) -> Any:  # type: ignore[override]
        if size is None:
            return Undecided(0.0, {Draw(self.path, "random", UNIFORM): 1.0})
        return _each(self.random, size, object)

    # What they are made of.

    def below(self, count: int) -> int:
        if count <= 0:
            raise ValueError("There is nothing to draw from: low >= high")
        self.path.require_room(count)
        return self.path.pick(_equal_chances(count))

    def weighted(self, weights: Any) -> int:
        possible, chances, _ = _support(np.asarray(weights, float).tobytes())
        if not possible:
            raise ValueError("There are fewer entries to choose from than are asked for")
        return possible[self.path.pick(chances)]

    def count(self, law: Law) -> int:
        low, high = laws.likely_range(law)
        self.path.require_room(high - low)
        values, chances = laws.masses(law)
        return values[self.path.pick(chances)]


def _method(name: str) -> Callable[..., Any]:
    """A distribution of the table. Any other method is refused, or it would draw a real number."""

    def method(self: Any, *given: Any, dtype: Any = None, method: str = "", **named: Any) -> Any:
        if name not in DISTRIBUTIONS:
            self.path.refuse(ContinuousDrawError(f"the outcomes of {name}() cannot be listed"))
        distribution = DISTRIBUTIONS[name]

        def one(*parameters: Any) -> Any:
            loc, scale, family, *shape = distribution.form(*parameters)
            law = Law(family, tuple([int(x) if isinstance(x, _WHOLE) else float(x) for x in shape]))
            if distribution.is_count:
                return loc + self.count(law) if scale else loc
            if not scale:
                return loc + 0.0
            return loc + Undecided(0.0, {Draw(self.path, name, law): float(scale)})

        *parameters, size = distribution.bind(given[: len(distribution.arguments)], named)
        return _each(one, size, int if distribution.is_count else object, *parameters)

    return method


for _name in dir(np.random.Generator):
    if _name[0] != "_" and _name not in vars(BranchingGenerator):
        setattr(BranchingGenerator, _name, _method(_name))


def branches(run: Callable[[Any], T], limit: int) -> list[tuple[float, T]]:
    """(probability, `run(rng)`) for each way in which the draws can fall. Equal results stay apart.

    `run` is called once for each, and must start from the same state every time. A continuous
    draw may be shifted, scaled, compared and rounded. The messages of the errors are clauses
    ("it uses a draw of normal() as a real number"), for the caller to add the place and the remedy.

    Args:
        limit: The most runs.

    Raises:
        ContinuousDrawError: If a draw is used as a real number.
        TooManyBranchesError: If there are more than `limit` ways.
    """
    generator = BranchingGenerator()
    return generator.path.walk(lambda: run(generator), limit)


def _each(one: Callable[..., Any], size: Any, dtype: Any, *parameters: Any) -> Any:
    """One draw, or an array of them if there is a size or a parameter is an array."""
    if all(isinstance(each, _SCALARS) for each in parameters):
        if size is None:
            return one(*parameters)
        count = math.prod(size) if isinstance(size, tuple | list) else size
        return np.array([one(*parameters) for _ in range(count)], dtype).reshape(size)
    shape = np.broadcast_shapes(*map(np.shape, parameters), () if size is None else size)
    columns = [np.broadcast_to(each, shape).ravel().tolist() for each in parameters]
    drawn = [one(*[column[k] for column in columns]) for k in range(math.prod(shape))]
    return drawn[0] if size is None and not shape else np.array(drawn, dtype).reshape(shape)


@lru_cache(256)
def _equal_chances(count: int) -> list[float]:
    return [1 / count] * count


@lru_cache(64)  # a draw is made again, with the same weights, for each of its outcomes
def _support(packed: bytes) -> tuple[list[int], list[float], float]:
    """The entries whose weight is above 0, their chances, and the sum of the weights."""
    weights = np.frombuffer(packed)
    if (weights < 0).any():
        raise ValueError("Probabilities are not non-negative")
    possible, total = np.flatnonzero(weights > 0), sum(weights.tolist())
    return possible.tolist(), (weights[possible] / total).tolist(), total
