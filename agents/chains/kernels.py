"""Rows as kernels read them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sojourn.envs.engine.jit import inline
from sojourn.envs.support.arrays import Array, Floats, Ints, Sparse
from sojourn.envs.tables.rows import Rows


class Csr(NamedTuple):
    starts: NDArray[np.uint32]  # unsigned, which spares a test for negative indices
    columns: NDArray[np.uint32]
    entries: Floats


class RowArrays(NamedTuple):
    pair_starts: Ints
    rewards: Floats
    times: Floats
    entry_starts: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    weights: Floats


def unsigned(matrix: Sparse) -> Csr:
    """Always of the same types, so that each kernel is compiled once."""
    parts = (matrix.indptr, matrix.indices)
    starts, columns = (np.asarray(part, np.int32).view(np.uint32) for part in parts)
    return Csr(starts, columns, matrix.data)


def arrays_of(rows: Rows) -> RowArrays:
    return RowArrays(rows.pair_starts, rows.rewards, rows.times, *unsigned(rows.transitions))


@inline
def span(starts: Array, row: Any) -> Any:
    """The range from `starts[row]` to the next start, in unsigned numbers."""
    return range(np.uint64(starts[row]), np.uint64(starts[np.uint64(row) + np.uint64(1)]))
