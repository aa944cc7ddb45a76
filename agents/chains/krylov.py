"""SciPy's Krylov methods, preconditioned from both sides by an incomplete LU.

For A = D - L - U that is (P - L) P^-1 (P - U), where only the pivots P are new. A preconditioned
product then takes one pass over each triangle (Eisenstat 1981). `scales` is 1 / P.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains.kernels import Csr, unsigned
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Floats, Sparse

#: BiCGSTAB is the quicker, and GCROT does not break down.
METHODS = (
    partial(sparse_linalg.bicgstab, maxiter=1500),
    partial(sparse_linalg.gcrotmk, maxiter=50, m=30, k=10),
)
_PIVOT_SHIFT = 1e-5  # keeps the pivots of a singular matrix away from 0
_ONE = np.uint64(1)


class SplitMatrix(NamedTuple):
    """diagonal - lower - upper + border."""

    lower: Sparse
    upper: Sparse
    diagonal: Floats
    border: Sparse

    def transposed(self) -> "SplitMatrix":
        return SplitMatrix(self.upper.T.tocsr(), self.lower.T.tocsr(), self.diagonal, self.border.T)

    def times(self, x: Floats) -> Floats:
        return np.asarray(self.diagonal * x - self.lower @ x - self.upper @ x + self.border @ x)


def triangles(matrix: Sparse, row_scales: Floats) -> tuple[Sparse, Sparse, Floats]:
    """The scaled entries below the diagonal and those above it, and each row's sum of both."""
    whole, sums = unsigned(matrix), np.empty(len(row_scales))
    sides = [Csr(0 * whole.starts, *map(np.empty_like, whole[1:])) for _ in range(2)]
    _split(whole, row_scales, sides[0], sides[1], sums)
    lower, upper = (
        sparse.csr_array((entries, columns.view(np.int32), starts.view(np.int32)), matrix.shape)
        for starts, columns, entries in sides
    )
    return lower, upper, sums


def inverse_pivots(matrix: SplitMatrix) -> Floats:
    pivots = matrix.diagonal * (1 + _PIVOT_SHIFT) + matrix.border.diagonal()
    _factorize(unsigned(matrix.lower), unsigned(matrix.upper), pivots)
    return np.asarray(1 / np.maximum(pivots, 1e-300))


def iterate(
    method: Callable[..., Any], matrix: SplitMatrix, scales: Floats, rhs: Floats, reduction: float
) -> Floats:
    """Solve from 0, until the preconditioned residual has shrunk by the factor `reduction`."""
    forward = partial(_forward, unsigned(matrix.lower), matrix.diagonal, scales)
    backward, y = partial(_backward, unsigned(matrix.upper), scales), np.zeros(len(rhs))

    def product(x: Floats) -> Floats:
        backward(np.ascontiguousarray(x), y)
        forward(np.ascontiguousarray(x), y, out := matrix.border @ y)
        return np.asarray(np.add(out, y, out=out))

    forward(y, y, rhs := rhs.copy())  # y is still 0, so this only preconditions
    operator = sparse_linalg.LinearOperator(matrix.lower.shape, product, dtype=np.float64)
    length = np.linalg.norm(rhs)
    backward(method(operator, rhs / length, rtol=reduction)[0], y)
    return np.asarray(length * y)


@kernel
def _split(matrix: Csr, row_scales: Floats, lower: Csr, upper: Csr, sums: Floats) -> None:
    starts, columns, entries = matrix
    for row, scale in enumerate(row_scales):
        below, above, total = np.uint64(lower.starts[row]), np.uint64(upper.starts[row]), 0.0
        for place in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column, entry = columns[place], entries[place] * scale
            if column < row:
                lower.columns[below], lower.entries[below], below = column, entry, below + _ONE
            elif column > row:
                upper.columns[above], upper.entries[above], above = column, entry, above + _ONE
            total += entry if column != row else 0.0
        lower.starts[row + 1], upper.starts[row + 1], sums[row] = below, above, total


@kernel
def _factorize(lower: Csr, upper: Csr, pivots: Floats) -> None:
    for row in range(len(pivots)):
        for place in range(np.uint64(lower.starts[row]), np.uint64(lower.starts[row + 1])):
            other = lower.columns[place]
            first, last = np.uint64(upper.starts[other]), np.uint64(upper.starts[other + 1])
            while last - first > 1:  # a search for the entry that mirrors this one
                middle = (first + last) >> _ONE
                first, last = (middle, last) if upper.columns[middle] <= row else (first, middle)
            if first < last and upper.columns[first] == row:
                pivots[row] -= lower.entries[place] * upper.entries[first] / pivots[other]


@kernel
def _forward(
    lower: Csr, diagonal: Floats, scales: Floats, x: Floats, y: Floats, out: Floats
) -> None:
    """Replace `out` by (P - L)^-1 (out + P x + (D - 2 P) y)."""
    starts, columns, entries = lower
    for row, scale in enumerate(scales):
        total = out[row] * scale + x[row] + (diagonal[row] * scale - 2.0) * y[row]
        for place in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += entries[place] * scale * out[columns[place]]
        out[row] = total


@kernel
def _backward(upper: Csr, scales: Floats, x: Floats, y: Floats) -> None:
    """y = (P - U)^-1 P x. Each row waits for the one just solved, so that entry is added last."""
    starts, columns, entries = upper
    for back in range(len(x)):
        row = np.uint64(len(x) - 1 - back)
        total, scale, place = x[row], scales[row], np.uint64(starts[row + _ONE])
        while place > starts[row]:
            place -= _ONE
            total += entries[place] * scale * y[columns[place]]
        y[row] = total
