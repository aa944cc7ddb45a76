"""Rows as kernels read them, and the loops of `LinearSystem`.

A triangle holds the off-diagonal entries of -A.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Array, Floats, Ints, Sparse
from sojourn.envs.tables.rows import Rows

_ONE = np.uint64(1)


class RowArrays(NamedTuple):
    pair_starts: Ints
    rewards: Floats
    times: Floats
    entry_starts: NDArray[np.uint32]  # unsigned, which spares a test for negative indices
    columns: NDArray[np.uint32]
    weights: Floats


def arrays_of(rows: Rows) -> RowArrays:
    """Always of the same types, so that each kernel is compiled once."""
    matrix = rows.transitions
    parts = (matrix.indptr, matrix.indices)
    starts, columns = (np.asarray(part, np.int32).view(np.uint32) for part in parts)
    return RowArrays(rows.pair_starts, rows.rewards, rows.times, starts, columns, matrix.data)


@inline
def pairs_of(rows: RowArrays, state: Any) -> Any:
    """As a range of unsigned numbers, like `entries_of`."""
    first, last = rows.pair_starts[state], rows.pair_starts[np.uint64(state) + _ONE]
    return range(np.uint64(first), np.uint64(last))


@inline
def entries_of(rows: RowArrays, pair: Any) -> Any:
    first, last = rows.entry_starts[pair], rows.entry_starts[np.uint64(pair) + _ONE]
    return range(np.uint64(first), np.uint64(last))


class Triangle(NamedTuple):
    starts: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    entries: Floats

    @classmethod
    def with_room(cls, rows: int, entries: int) -> "Triangle":
        return cls(np.zeros(rows + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries))

    @classmethod
    def of(cls, matrix: Any) -> "Triangle":
        rows = matrix.tocsr()
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)

    def matrix(self) -> Sparse:
        used, size = self.starts[-1], len(self.starts) - 1
        parts = self.entries[:used], self.columns[:used].view(np.int32), self.starts.view(np.int32)
        return sparse.csr_array(parts, shape=(size, size))


@kernel
def split(
    starts: Array,
    columns: Array,
    entries: Floats,
    lower: Triangle,
    upper: Triangle,
    row_scales: Floats,
    row_sums: Floats,
) -> None:
    """Scale the rows of a matrix and part it into triangles, leaving out the diagonal."""
    below = above = np.uint64(0)
    for row in range(len(row_sums)):
        total = 0.0
        for place in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column, entry = columns[place], entries[place] * row_scales[row]
            if column < row:
                lower.columns[below], lower.entries[below] = column, entry
                below += _ONE
                total += entry
            elif column > row:
                upper.columns[above], upper.entries[above] = column, entry
                above += _ONE
                total += entry
        lower.starts[row + 1], upper.starts[row + 1] = below, above
        row_sums[row] = total


@kernel
def factorize(lower: Triangle, upper: Triangle, pivots: Floats) -> None:
    """Turn the diagonal into the pivots of an incomplete LU that changes nothing else."""
    for row in range(len(pivots)):
        pivot = pivots[row]
        for place in range(np.uint64(lower.starts[row]), np.uint64(lower.starts[row + 1])):
            other = lower.columns[place]
            first, last = np.int64(upper.starts[other]), np.int64(upper.starts[other + 1])
            while last - first > 1:
                middle = (first + last) // 2
                if upper.columns[middle] <= row:
                    first = middle
                else:
                    last = middle
            if first < last and upper.columns[first] == row:
                pivot -= lower.entries[place] * upper.entries[first] / pivots[other]
        pivots[row] = pivot


@inline
def _row_times(triangle: Triangle, row: int, vector: Floats) -> float:
    total = 0.0
    for place in range(np.uint64(triangle.starts[row]), np.uint64(triangle.starts[row + 1])):
        total += triangle.entries[place] * vector[triangle.columns[place]]
    return total


@kernel
def multiply(lower: Triangle, upper: Triangle, diagonal: Floats, x: Floats, out: Floats) -> None:
    for row in range(len(x)):
        out[row] = diagonal[row] * x[row] - _row_times(lower, row, x) - _row_times(upper, row, x)


@kernel
def solve_lower(lower: Triangle, inverse_pivots: Floats, x: Floats) -> None:
    for row in range(len(x)):
        x[row] = (x[row] + _row_times(lower, row, x)) * inverse_pivots[row]


@kernel
def solve_upper(upper: Triangle, inverse_pivots: Floats, x: Floats, out: Floats) -> None:
    # Each row waits for the one just solved, so that one's entry is added last.
    for back in range(len(x)):
        row = np.uint64(len(x) - 1 - back)
        entry, scale = x[row], inverse_pivots[row]
        first, place = np.uint64(upper.starts[row]), np.uint64(upper.starts[len(x) - back])
        while place > first:
            place -= np.uint64(1)
            entry += upper.entries[place] * scale * out[upper.columns[place]]
        out[row] = entry
