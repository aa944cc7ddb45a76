"""The sparse linear system behind a policy's value, (2.3) and (3.3), and behind its visits.

With each row divided by its t, A = (I - K) / t sends the constant vector to 0 in the long run and
to 1 under discounting, so it is singular or nearly so. Adding a constant s to the column of one
reference state r moves that one eigenvalue by s and leaves the others alone. The solution of

    A x + s x(r) = q / t

is then the relative value, and s x(r) is a0: the gain, or the constant left out of V.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains import kernels, krylov
from sojourn.agents.chains.kernels import Triangle
from sojourn.envs.support.arrays import Floats, Ints, Sparse

LARGEST_DENSE = 250  # states up to which a dense solve is the fastest
_LARGEST_DIRECT = 60_000  # states up to which a sparse LU is a bearable last resort
_MOST_ROUNDING = 1e-6
_PIVOT_SHIFT = 1e-5  # keeps the pivots of a singular matrix away from 0

#: From a residual, and the factor by which to shrink it, to a change in x.
Correction: TypeAlias = Callable[[Floats, float], Floats]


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
        size = len(times)
        transitions.sort_indices()
        self._lower, self._upper = (Triangle.with_room(size, transitions.nnz) for _ in range(2))
        self._diagonal = np.empty(size)
        parts = (transitions.indptr, transitions.indices, transitions.data)
        kernels.split(*parts, self._lower, self._upper, 1 / times, self._diagonal)
        self._diagonal += leak
        references_or_any = np.zeros(1, np.int64) if references is None else references
        # A single reference stands for all, which spares a lookup per state.
        self._references = references_or_any[: None if np.ptp(references_or_any) else 1]
        typical_rate = self._diagonal.mean() or 1 / times.mean()
        self.border = 0.0 if references is None else 0.1 * typical_rate
        pivots = self._diagonal * (1 + _PIVOT_SHIFT)
        pivots[self._references] += self.border
        kernels.factorize(self._lower, self._upper, pivots)
        self._inverse_pivots = 1 / np.maximum(pivots, 1e-300)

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
        lower, upper = self._triangles(transposed)
        norm = np.sum if transposed else np.max
        x = np.zeros(len(rhs)) if guess is None else guess.copy()
        fastest, rhs_size = self._diagonal.max(), norm(np.abs(rhs))

        def residual_of(x: Floats) -> tuple[Floats, float]:
            product = np.empty_like(x)
            kernels.multiply(lower, upper, self._diagonal, x, product)
            residual = rhs - product - self._border_times(x, transposed)
            return residual, float(norm(np.abs(residual)))

        def rounding() -> float:
            return float(4e-15 * (2 * fastest * norm(np.abs(x)) + rhs_size))

        def is_met() -> bool:
            return error <= accuracy or error <= rounding()

        residual, error = (rhs.copy(), float(rhs_size)) if guess is None else residual_of(x)
        for make_method in self._methods(len(rhs))[: None if persist else 1]:
            if is_met():
                break
            correct = make_method(lower, upper, transposed)
            while not is_met():
                with np.errstate(all="ignore"):  # a breakdown shows as no progress
                    reduction = float(np.clip(0.3 * accuracy / error, 1e-10, 0.1))
                    trial = x + error * correct(residual / error, reduction)
                    trial_residual, trial_error = residual_of(trial)
                progress = trial_error / error
                if progress < 1:
                    x, residual, error = trial, trial_residual, trial_error
                if not progress < 0.7:
                    break
        # Where parts of a chain almost never meet, x is so vast that its residual says nothing.
        return x, is_met() and rounding() <= max(accuracy, _MOST_ROUNDING * rhs_size)

    def _methods(self, size: int) -> list[Callable[[Triangle, Triangle, bool], Correction]]:
        if size <= LARGEST_DENSE:
            return [self._dense]
        iterative = (partial(self._krylov, method) for method in krylov.METHODS)
        return [*iterative, *([self._direct] if size <= _LARGEST_DIRECT else [])]

    def _triangles(self, transposed: bool) -> tuple[Triangle, Triangle]:
        if not transposed:
            return self._lower, self._upper
        return Triangle.of(self._upper.matrix().T), Triangle.of(self._lower.matrix().T)

    def _border_column(self, transposed: bool) -> Floats:
        if not transposed:
            return np.full(len(self._diagonal), self.border)
        column = np.zeros(len(self._diagonal))
        column[self._references] = self.border
        return column

    def _border_times(self, x: Floats, transposed: bool) -> Floats:
        if not transposed:
            return self.border * x[self._references]
        sums = x.sum() if len(self._references) == 1 else np.bincount(self._references, x, len(x))
        return np.asarray(self._border_column(transposed) * sums)

    def _krylov(
        self, method: Callable[..., Any], lower: Triangle, upper: Triangle, transposed: bool
    ) -> Correction:
        scales, column = self._inverse_pivots, self._border_column(transposed)
        kernels.solve_lower(lower, scales, column)
        solved, sums = np.empty_like(column), np.empty(len(self._references))
        system = krylov.Preconditioned(
            lower, upper, self._diagonal, scales, column, self._references, transposed, solved, sums
        )

        def correct(residual: Floats, reduction: float) -> Floats:
            kernels.solve_lower(lower, scales, residual)
            length = float(np.sqrt(np.square(residual).sum()))
            found = krylov.iterate(method, system, residual / length, reduction)
            kernels.solve_upper(upper, scales, found, solved)
            return length * solved

        return correct

    def _matrix(self) -> Sparse:
        size = len(self._diagonal)
        border = (
            np.full(size, self.border),
            np.resize(self._references, size),
            np.arange(size + 1),
        )
        matrix = sparse.diags_array(self._diagonal) + sparse.csr_array(border, shape=(size, size))
        return matrix - self._lower.matrix() - self._upper.matrix()

    def _dense(self, lower: Triangle, upper: Triangle, transposed: bool) -> Correction:
        factors = self._dense_factors
        return lambda residual, _: linalg.lu_solve(factors, residual, +transposed, False, False)

    def _direct(self, lower: Triangle, upper: Triangle, transposed: bool) -> Correction:
        factors = self._sparse_factors
        if factors is None:
            return lambda residual, _: 0 * residual
        return lambda residual, _: factors.solve(residual, "T" if transposed else "N")

    @cached_property
    def _dense_factors(self) -> tuple[Floats, Ints]:
        factors, order, _ = linalg.lapack.dgetrf(self._matrix().toarray())
        return factors, order

    @cached_property
    def _sparse_factors(self) -> "sparse_linalg.SuperLU | None":
        try:
            return sparse_linalg.splu(self._matrix().tocsc())
        except RuntimeError:  # singular to working precision
            return None
