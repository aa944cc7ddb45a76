"""Fitting the value of one policy: the M + 1 linear equations of sections 2.4 and 3.4."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg

from sojourn.agents.planners.fitting import Fitting, triangle_of
from sojourn.envs.support.arrays import Floats, Ints

Projection: TypeAlias = Callable[[Fitting, Ints], Floats]


def least_squares(fitting: Fitting, policy: Ints) -> Floats:
    """Minimize (2.9) or (3.13). QR stands in for G of (2.11), which squares the conditioning."""
    roots = np.sqrt(fitting.weights)[:, None]
    triangle = triangle_of(
        roots[states] * np.column_stack([design, rewards])
        for states, rewards, design in fitting.equations(policy)
    )
    return _solve(triangle[:, :-1], triangle[:, -1])


def galerkin(fitting: Fitting, policy: Ints) -> Floats:
    """Make the residual of (2.13) orthogonal, under the weights, to every basis function."""
    matrix, rhs = np.zeros((fitting.size, fitting.size)), np.zeros(fitting.size)
    for states, rewards, design in fitting.equations(policy):
        tests = fitting.weights[states, None] * fitting.functions(states)
        if fitting.residual_weight:
            tests[:, 1:] += fitting.residual_weight * fitting.weights[states, None] * design[:, 1:]
        matrix += tests.T @ design
        rhs += rewards @ tests
    return _solve(matrix, rhs)


PROJECTIONS: dict[str, Projection] = {"least_squares": least_squares, "galerkin": galerkin}


def _solve(matrix: Floats, rhs: Floats) -> Floats:
    """The shortest solution, since several closed classes make the matrix singular."""
    lengths = np.linalg.norm(matrix, axis=0)
    # Only t has a scale of its own. A short column among the others is short by rounding.
    longest = max(lengths[1:].max(initial=0), 1e-3)
    scales = np.r_[lengths[0] or longest, np.full(len(lengths) - 1, longest)]
    solution = linalg.lstsq(matrix / scales, rhs, cond=1e-13, lapack_driver="gelsy")[0]
    return np.asarray(solution / scales)
