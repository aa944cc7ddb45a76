"""Linear programs by HiGHS. SciPy's `linprog` has the same solver, but Ctrl-C cannot stop it."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import check_time

Status = highspy.HighsModelStatus
Limits = tuple[Floats | float, Floats | float]
_FREE = (-np.inf, np.inf)


class Answer(NamedTuple):
    is_optimal: bool
    message: str
    x: Floats
    duals: Floats
    iterations: int


def new_solver(tolerance: float, **options: str | float) -> Any:
    solver = highspy.Highs()
    options |= {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
    for option, value in {"output_flag": False, "threads": 1, **options}.items():
        solver.setOptionValue(option, value)
    return solver


def run(solver: Any) -> Any:
    """Solve, and return the status.

    HiGHS takes an exception in a callback for a failure of its own, and so would swallow Ctrl-C.
    It therefore gets a thread, while this one listens.
    """
    stop = threading.Event()
    hooks = (solver.cbSimplexInterrupt, solver.cbIpmInterrupt)

    def obey(event: Any) -> None:
        event.interrupt(stop.is_set())

    for hook in hooks:
        hook.subscribe(obey)
    with ThreadPoolExecutor(1) as pool:
        try:
            job = pool.submit(solver.run)
            while wait([job], timeout=0.2).not_done:  # on Windows an endless wait is deaf
                check_time()
        finally:
            stop.set()
    job.result()
    for hook in hooks:
        hook.unsubscribe(obey)
    return solver.getModelStatus()


def add_columns(solver: Any, costs: Floats, limits: Limits = _FREE, columns: Any = None) -> None:
    """Each row of `columns` holds the entries of one. By default they are empty."""
    count, *rest = _sparse_lines((len(costs), 0) if columns is None else columns, limits)
    solver.addCols(count, costs, *rest)


def add_rows(solver: Any, matrix: Any, limits: Limits) -> None:
    solver.addRows(*_sparse_lines(matrix, limits))


def _sparse_lines(matrix: Any, limits: Limits) -> tuple[Any, ...]:
    rows = sparse.csr_array(matrix)
    places = (part.astype(np.int32) for part in (rows.indptr[:-1], rows.indices))
    ends = (np.full(rows.shape[0], each, float) for each in limits)
    return rows.shape[0], *ends, rows.nnz, *places, rows.data


def minimize(
    costs: Floats, matrix: Any, row_limits: Limits, limits: Limits = _FREE, tolerance: float = 1e-7
) -> Answer:
    """The least `costs @ x`, with `matrix @ x` within `row_limits` and x within `limits`."""
    solver = new_solver(tolerance)
    add_columns(solver, costs, limits)
    add_rows(solver, matrix, row_limits)
    status, solution = run(solver), solver.getSolution()
    return Answer(
        status == Status.kOptimal,
        solver.modelStatusToString(status),
        np.array(solution.col_value),
        np.array(solution.row_dual),
        int(solver.getInfo().simplex_iteration_count),
    )
