"""Krylov methods for a system that an incomplete LU preconditions from both sides.

BiCGSTAB (van der Vorst 1992) is compiled here, since SciPy's spends a third of its time on
temporary vectors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains.kernels import Triangle, solve_upper
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints

_ENTRIES_PER_CALL = 20_000_000  # Ctrl-C waits for a kernel to return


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


def bicgstab(system: Preconditioned, rhs: Floats, reduction: float, iterations: int) -> Floats:
    """Iterate from 0 until the residual is `reduction` long. `rhs` has length 1."""
    vectors = np.zeros((5, len(rhs)))
    vectors[1] = rhs
    scalars = np.ones(3)
    entries = int(system.lower.starts[-1]) + int(system.upper.starts[-1]) + len(rhs)
    at_once = min(_ENTRIES_PER_CALL // entries + 1, iterations)
    for _ in range(0, iterations, at_once):
        if _iterate(system, rhs, vectors, scalars, reduction**2, at_once):
            break
    return np.asarray(vectors[0])


def gcrot(system: Preconditioned, rhs: Floats, reduction: float, iterations: int) -> Floats:
    """The same by SciPy's GCROT, which is slower but does not break down."""

    def times(x: Floats) -> Floats:
        out = np.empty(len(rhs))
        product(system, np.ascontiguousarray(x), out)
        return out

    operator = sparse_linalg.LinearOperator((len(rhs),) * 2, times, dtype=np.float64)
    options = {"maxiter": iterations // 30, "m": 30, "k": 10}
    return np.asarray(sparse_linalg.gcrotmk(operator, rhs, rtol=reduction, **options)[0])


@kernel
def _iterate(
    system: Preconditioned, rhs: Floats, vectors: Floats, scalars: Floats, target: float, count: int
) -> bool:
    """Return whether it is over, by convergence or by breakdown."""
    x, residual, direction, image, other = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
    )
    rho, alpha, omega = scalars[0], scalars[1], scalars[2]
    for _ in range(count):
        last_rho, rho = rho, _dot(rhs, residual)
        beta = rho / last_rho * alpha / omega
        for row in range(len(x)):
            direction[row] = residual[row] + beta * (direction[row] - omega * image[row])
        product(system, direction, image)
        alpha = rho / _dot(rhs, image)
        if _advance(x, residual, alpha, direction, image, target):
            return True
        product(system, residual, other)
        omega = _dot(other, residual) / _dot(other, other)
        if _advance(x, residual, omega, residual, other, target):
            return True
    scalars[0], scalars[1], scalars[2] = rho, alpha, omega
    return False


@inline
def _advance(
    x: Floats, residual: Floats, step: float, direction: Floats, image: Floats, target: float
) -> bool:
    if step == 0.0 or not math.isfinite(step):
        return True
    for row in range(len(x)):
        x[row] += step * direction[row]
    for row in range(len(x)):
        residual[row] -= step * image[row]
    return _dot(residual, residual) <= target


@inline
def _dot(one: Floats, other: Floats) -> float:
    """Four running sums, since a single one would wait for each addition."""
    first = second = third = fourth = 0.0
    whole = len(one) // 4
    for block in range(whole):
        first += one[4 * block] * other[4 * block]
        second += one[4 * block + 1] * other[4 * block + 1]
        third += one[4 * block + 2] * other[4 * block + 2]
        fourth += one[4 * block + 3] * other[4 * block + 3]
    for place in range(4 * whole, len(one)):
        first += one[place] * other[place]
    return first + second + third + fourth
