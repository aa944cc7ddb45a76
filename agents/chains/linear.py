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

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from sojourn.agents.chains import krylov
from sojourn.envs.support.arrays import Floats, Ints, Sparse

SMALL_SYSTEM = 250  # states up to which a direct solve is the fastest
_LARGEST_DIRECT = 60_000  # states up to which it is a bearable last resort
_MOST_ROUNDING = 1e-6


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
        transitions.sort_indices()
        lower, upper, moving = krylov.triangles(transitions, 1 / times)
        size, diagonal = len(times), moving + leak
        self.border, border = 0.0, sparse.csr_array((size, size))
        if references is not None:
            self.border = 0.1 * (diagonal.mean() or 1 / times.mean())
            parts = np.full(size, self.border), references, np.arange(size + 1)
            border = sparse.csr_array(parts, shape=(size, size))
        self._matrix = krylov.SplitMatrix(lower, upper, diagonal, border)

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
        self, matrix: krylov.SplitMatrix, transposed: bool
    ) -> Iterator[Callable[[Floats, float], Floats]]:
        """Each maps a residual, and the factor by which to shrink it, to a change in x."""
        size = len(matrix.diagonal)
        for method in krylov.METHODS if size > SMALL_SYSTEM else ():
            yield partial(krylov.iterate, method, matrix, self._inverse_pivots)
        if size <= _LARGEST_DIRECT and (factors := self._factors) is not None:
            yield lambda residual, _: factors.solve(residual, "T" if transposed else "N")

    @cached_property
    def _inverse_pivots(self) -> Floats:
        return krylov.inverse_pivots(self._matrix)

    @cached_property
    def _factors(self) -> "sparse_linalg.SuperLU | None":
        lower, upper, diagonal, border = self._matrix
        try:
            whole = sparse.diags_array(diagonal) + border - lower - upper
            return sparse_linalg.splu(whole.tocsc())
        except RuntimeError:  # singular to working precision
            return None
