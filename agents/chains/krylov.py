"""SciPy's Krylov methods, on a system that an incomplete LU preconditions from both sides."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains.kernels import Triangle, solve_upper
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Floats, Ints

#: BiCGSTAB is the quicker, and GCROT does not break down.
METHODS = (
    partial(sparse_linalg.bicgstab, maxiter=1500),
    partial(sparse_linalg.gcrotmk, maxiter=50, m=30, k=10),
)


class Preconditioned(NamedTuple):
    lower: Triangle
    upper: Triangle
    diagonal: Floats
    inverse_pivots: Floats
    column: Floats  # of the border, after `solve_lower`
    references: Ints  # of each state, or just one if they all share it
    transposed: bool
    solved: Floats  # scratch
    sums: Floats  # scratch, if there are several references


@kernel
def product(system: Preconditioned, x: Floats, out: Floats) -> None:
    """One pass over each triangle is enough (Eisenstat 1981)."""
    lower, solved, references = system.lower, system.solved, system.references
    solve_upper(system.upper, system.inverse_pivots, x, solved)
    total = 0.0
    for row in range(len(x)):
        scale = system.inverse_pivots[row]
        entry = x[row] + (system.diagonal[row] * scale - 2.0) * solved[row]
        for place in range(np.uint64(lower.starts[row]), np.uint64(lower.starts[row + 1])):
            entry += lower.entries[place] * scale * out[lower.columns[place]]
        out[row] = entry
        total += solved[row]
    if len(references) == 1:
        gathered = total if system.transposed else solved[references[0]]
        for row in range(len(x)):
            out[row] += solved[row] + system.column[row] * gathered
        return
    if system.transposed:
        for row in range(len(x)):
            system.sums[row] = 0.0
        for row in range(len(x)):
            system.sums[references[row]] += solved[row]
    sources = system.sums if system.transposed else solved
    for row in range(len(x)):
        out[row] += solved[row] + system.column[row] * sources[references[row]]


def iterate(
    method: Callable[..., Any], system: Preconditioned, rhs: Floats, reduction: float
) -> Floats:
    """From 0, until the residual has shrunk by the factor `reduction`."""

    def times(x: Floats) -> Floats:
        out = np.empty(len(rhs))
        product(system, np.ascontiguousarray(x), out)
        return out

    operator = sparse_linalg.LinearOperator((len(rhs),) * 2, times, dtype=np.float64)
    return np.asarray(method(operator, rhs, rtol=reduction)[0])
