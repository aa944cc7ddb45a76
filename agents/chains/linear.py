"""The sparse linear system behind a policy's value, (2.3) and (3.3), and behind its visits.

With each row divided by its t, A = (I - K) / t sends the constant vector to 0 in the long run and
to 1 under discounting, so it is singular or nearly so. Adding a constant s to the column of one
reference state r moves that one eigenvalue by s and leaves the others alone. The solution of

    A x + s x(r) = q / t

is then the relative value, and s x(r) is a0: the gain, or the constant left out of V.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains.kernels import Csr, span, unsigned
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Floats, Ints, Sparse

SMALL_SYSTEM = 250  # states up to which a direct solve is the fastest
_LARGEST_DIRECT = 60_000  # states up to which it is a bearable last resort
_MOST_ROUNDING = 1e-6
_KRYLOV_METHODS = (  # BiCGSTAB is the quicker, and GCROT does not break down
    partial(sparse_linalg.bicgstab, maxiter=1500),
    partial(sparse_linalg.gcrotmk, maxiter=50, m=30, k=10),
)
_PIVOT_SHIFT = 1e-5  # keeps the pivots of a singular matrix away from 0
_ONE = np.uint64(1)


class _Matrix(NamedTuple):
    """diagonal - moves + border."""

    diagonal: Floats
    moves: Sparse  # with sorted columns, and nothing on its diagonal
    border: Sparse

    def transposed(self) -> "_Matrix":
        return _Matrix(self.diagonal, self.moves.T.tocsr(), self.border.T)

    def times(self, x: Floats) -> Floats:
        return np.asarray(self.diagonal * x - self.moves @ x + self.border @ x)


class LinearSystem:
    """Solves with A + border, or with its transpose, to a stated residual.

    Args:
        transitions: K, square.
        times: t.
        leak: The row sums of A: 1 under discounting, and the rate of leaving for transient states.
        references: The reference state of each state's closed class. None for no border.
    """

    def __init__(
        self, transitions: Sparse, times: Floats, leak: Floats | float, references: Ints | None
    ) -> None:
        moves = transitions - sparse.diags_array(transitions.diagonal(), format="csr")
        moves.sort_indices()
        moves.data /= np.repeat(times, np.diff(moves.indptr))
        size, diagonal = len(times), moves @ np.ones(len(times)) + leak
        self.border, border = 0.0, sparse.csr_array((size, size))
        if references is not None:
            self.border = 0.1 * (diagonal.mean() or 1 / times.mean())
            parts = np.full(size, self.border), references, np.arange(size + 1)
            border = sparse.csr_array(parts, shape=(size, size))
        self._matrix = _Matrix(diagonal, moves, border)

    def solve(
        self,
        rhs: Floats,
        accuracy: float,
        guess: Floats | None = None,
        *,
        transposed: bool = False,
        persist: bool = True,
    ) -> tuple[Floats, bool]:
        """x, and whether its residual is within `accuracy` or as small as rounding allows.

        The residual is measured by its largest entry, or by its sum for the transposed system.
        Without `persist`, only the quickest method is tried.
        """
        matrix = self._matrix.transposed() if transposed else self._matrix
        norm = partial(np.linalg.norm, ord=1 if transposed else np.inf)
        fastest, rhs_size = matrix.diagonal.max(), norm(rhs)

        def rounding() -> float:
            return float(4e-15 * (2 * fastest * norm(x) + rhs_size))

        def is_met() -> bool:
            return bool(error <= accuracy or error <= rounding())

        x = np.zeros(len(rhs)) if guess is None else guess
        residual = rhs if guess is None else rhs - matrix.times(x)
        error = norm(residual)
        methods = islice(self._methods(matrix, transposed), None if persist else 1)
        while not is_met() and (correct := next(methods, None)):
            progress = 0.0
            while progress < 0.7 and not is_met():
                with np.errstate(all="ignore"):  # a breakdown shows as no progress
                    reduction = float(np.clip(0.3 * accuracy / error, 1e-10, 0.1))
                    trial = x + error * correct(residual / error, reduction)
                    left = rhs - matrix.times(trial)
                    progress = float(norm(left) / error)
                if progress < 1:
                    x, residual, error = trial, left, norm(left)
        # Where parts of a chain almost never meet, x is so vast that its residual says nothing.
        return x, is_met() and bool(rounding() <= max(accuracy, _MOST_ROUNDING * rhs_size))

    def _methods(
        self, matrix: _Matrix, transposed: bool
    ) -> Iterator[Callable[[Floats, float], Floats]]:
        """Each maps a residual, and the factor by which to shrink it, to a change in x."""
        size = len(matrix.diagonal)
        for method in _KRYLOV_METHODS if size > SMALL_SYSTEM else ():
            yield partial(_iterate, method, matrix, self._inverse_pivots)
        if size <= _LARGEST_DIRECT and (factors := self._factors) is not None:
            yield lambda residual, _: factors.solve(residual, "T" if transposed else "N")

    @cached_property
    def _inverse_pivots(self) -> Floats:
        diagonal, moves, border = self._matrix
        pivots = diagonal * (1 + _PIVOT_SHIFT) + border.diagonal()
        _factorize(unsigned(moves), pivots)
        return np.asarray(1 / np.maximum(pivots, 1e-300))

    @cached_property
    def _factors(self) -> "sparse_linalg.SuperLU | None":
        diagonal, moves, border = self._matrix
        try:
            return sparse_linalg.splu((sparse.diags_array(diagonal) + border - moves).tocsc())
        except RuntimeError:  # singular to working precision
            return None


def _iterate(
    method: Callable[..., Any], matrix: _Matrix, scales: Floats, rhs: Floats, reduction: float
) -> Floats:
    """Solve from 0, until the preconditioned residual has shrunk by the factor `reduction`.

    For A = D - L - U the preconditioner is the incomplete LU (P - L) P^-1 (P - U), of which only
    the pivots P are new. `scales` is 1 / P. Applied from both sides, it lets a product take one
    pass over each triangle (Eisenstat 1981).
    """
    moves, y = unsigned(matrix.moves), np.zeros(len(rhs))
    forward = partial(_forward, moves, matrix.diagonal, scales)

    def product(x: Floats) -> Floats:
        _backward(moves, scales, np.ascontiguousarray(x), y)
        forward(np.ascontiguousarray(x), y, out := matrix.border @ y)
        return np.asarray(np.add(out, y, out=out))

    forward(y, y, rhs := rhs.copy())  # y is still 0, so this only preconditions
    operator = sparse_linalg.LinearOperator(matrix.moves.shape, product, dtype=np.float64)
    length = np.linalg.norm(rhs)
    _backward(moves, scales, method(operator, rhs / length, rtol=reduction)[0], y)
    return np.asarray(length * y)


@kernel
def _factorize(moves: Csr, pivots: Floats) -> None:
    starts, columns, entries = moves
    for row in range(len(pivots)):
        for place in span(starts, row):
            other = columns[place]
            if other > row:
                break
            first, last = np.uint64(starts[other]), np.uint64(starts[other + 1])
            while last - first > 1:  # a search for the entry that mirrors this one
                middle = (first + last) >> _ONE
                first, last = (middle, last) if columns[middle] <= row else (first, middle)
            if first < last and columns[first] == row:
                pivots[row] -= entries[place] * entries[first] / pivots[other]


@kernel
def _forward(
    moves: Csr, diagonal: Floats, scales: Floats, x: Floats, y: Floats, out: Floats
) -> None:
    """Replace `out` by (P - L)^-1 (out + P x + (D - 2 P) y)."""
    starts, columns, entries = moves
    for row, scale in enumerate(scales):
        total = out[row] * scale + x[row] + (diagonal[row] * scale - 2.0) * y[row]
        for place in span(starts, row):
            if columns[place] > row:
                break
            total += entries[place] * scale * out[columns[place]]
        out[row] = total


@kernel
def _backward(moves: Csr, scales: Floats, x: Floats, y: Floats) -> None:
    """y = (P - U)^-1 P x. Each row waits for the one just solved, so that entry is added last."""
    starts, columns, entries = moves
    for back in range(len(x)):
        row = np.uint64(len(x) - 1 - back)
        total, scale, place = x[row], scales[row], np.uint64(starts[row + _ONE])
        while place > starts[row] and columns[place - _ONE] > row:
            place -= _ONE
            total += entries[place] * scale * y[columns[place]]
        y[row] = total
