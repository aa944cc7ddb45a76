"""Linear programs by HiGHS. SciPy's `linprog` has the same solver, but Ctrl-C cannot stop it."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from sojourn.envs.support.arrays import Floats

Status = highspy.HighsModelStatus
Limits = tuple[Floats | float, Floats | float]


class Answer(NamedTuple):
    status: Status
    message: str
    x: Floats
    duals: Floats
    iterations: int

    @property
    def is_optimal(self) -> bool:
        return bool(self.status == Status.kOptimal)


def new_solver(tolerance: float, **options: str | float) -> Any:
    solver = highspy.Highs()
    options |= {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
    for option, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(option, value)
    # Calling back into Python is what lets Ctrl-C through.
    solver.cbSimplexInterrupt.subscribe(lambda event: None)
    solver.cbIpmInterrupt.subscribe(lambda event: None)
    return solver


def minimize(
    costs: Floats,
    matrix: Any,
    row_limits: Limits,
    limits: Limits = (-np.inf, np.inf),
    *,
    tolerance: float = 1e-7,
) -> Answer:
    """The least `costs @ x`, with `matrix @ x` within `row_limits` and x within `limits`."""
    rows, solver = sparse.csr_array(matrix), new_solver(tolerance)
    height, width = rows.shape
    solver.addVars(width, *(np.full(width, each, float) for each in limits))
    solver.changeColsCost(width, np.arange(width, dtype=np.int32), costs)
    solver.addRows(
        height,
        *(np.full(height, each, float) for each in row_limits),
        rows.nnz,
        rows.indptr[:-1].astype(np.int32),
        rows.indices.astype(np.int32),
        rows.data,
    )
    solver.run()
    status, solution = solver.getModelStatus(), solver.getSolution()
    return Answer(
        status,
        solver.modelStatusToString(status),
        np.array(solution.col_value),
        np.array(solution.row_dual),
        int(solver.getInfo().simplex_iteration_count),
    )
