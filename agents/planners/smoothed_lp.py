"""The LP that `weights="auto"` solves in place of (2.8) and (3.10)."""

import numpy as np

from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import DualProgram, generate_constraints
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Ints


def smoothed_lp(fitting: Fitting, policy: Ints, *, price: float, max_iterations: int) -> Fit:
    """Let each constraint be violated, at `price` times its state's weight.

    This is the smoothed LP of Desai, Farias and Moallemi (2012), with a slack per pair. States that
    are seldom visited no longer dictate the fit, and a0 is no longer a bound.
    """
    program = DualProgram(fitting, price)
    program.add(policy, np.arange(fitting.count))
    history: list[Record] = []
    theta, done = generate_constraints(
        program, 1e-7, max_iterations, history, most_new=fitting.count
    )
    return Fit(
        theta, Result(StopReason.LP_OPTIMAL if done else StopReason.ITERATION_LIMIT, history)
    )
