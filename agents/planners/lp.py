"""The linear programming approximation: (2.8) and (3.10).

In the basis of a `Fitting`, both minimize a0 subject to no pair having a positive residual.
HiGHS solves the dual, which has only M + 1 rows, over a set of pairs that grows by the most
violated ones until none is left.
"""

import numpy as np

from sojourn.agents import highs
from sojourn.agents.bases.features import GroupColumns
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

_FIRST_PAIRS_PER_FUNCTION, _NEW_PAIRS_PER_FUNCTION = 10, 3
# Before enough pairs are in, only this limit on theta keeps the LP bounded. In scaled units, it is
# the number of steps for which a state's advantage may last.
_BOX = 1e7
_SPOILT = 1e-4  # a constraint broken by this much, relatively, was lost on HiGHS
_OUTLYING = 1e5  # typical rewards. A penalty beyond that has no say in the LP's units.
_LONGEST_EPISODE = 1e4  # decisions, for scaling alone


def approximate_lp(fitting: Fitting, *, tolerance: float, max_iterations: int) -> Fit:
    program = DualProgram(fitting)
    policy, _ = fitting.improve(np.zeros(fitting.size), divide=True)
    spread = np.random.default_rng(0).permutation(fitting.count)
    program.add(policy, np.sort(spread[: 200 + _FIRST_PAIRS_PER_FUNCTION * fitting.size]))
    history: list[Record] = []
    theta, done = generate_constraints(program, tolerance, max_iterations, history)
    if done and fitting.discount is None:
        # (3.10) fixes w only where an optimal policy keeps going. Among its solutions, take the
        # least w above a state that is visited: with one function per state, that is V*.
        program.hold_a0(theta[0], relative_to=program.busiest_state())
        completed, done = generate_constraints(program, tolerance, max_iterations, history)
        theta = theta if program.is_boxed_in() else completed
    violation = float(fitting.improve(theta, divide=True).delta.max())
    reason = StopReason.LP_OPTIMAL if done else StopReason.ITERATION_LIMIT
    if done and violation > max(tolerance, _SPOILT) * max(abs(theta[0]), program.reward_unit):
        reason = StopReason.INACCURATE
    if not fitting.rows.is_total:
        theta[0] += violation  # whatever the solver's accuracy, this makes every constraint hold
    return Fit(theta, Result(reason, history))


def generate_constraints(
    program: "DualProgram",
    tolerance: float,
    max_iterations: int,
    history: list[Record],
    most_new: int | None = None,
) -> tuple[Floats, bool]:
    fitting = program.fitting
    most_new = most_new or 50 + _NEW_PAIRS_PER_FUNCTION * fitting.size
    for _ in range(max_iterations):
        theta = program.solve()
        policy, violations = fitting.improve(theta, divide=True)
        worst = float(violations.max())
        history.append({"a0": float(theta[0]), "pairs": program.pair_count, "violation": worst})
        allowed = tolerance * max(abs(theta[0]), 1e-3 * program.reward_unit)
        violated = np.flatnonzero(violations > allowed)
        violated = violated[program.are_new(policy, violated)]
        if not len(violated):
            return theta, True
        if len(violated) > most_new:
            # The worst states are neighbours and say much the same, so take a spread of others too.
            ranked = violated[np.argsort(-violations[violated])]
            ranks = np.geomspace(1, len(ranked), 2 * most_new).astype(int) - 1
            violated = np.sort(ranked[np.unique(ranks)])
        program.add(policy, violated)
    return theta, False


class DualProgram:
    """The dual: a flow for each pair, in balance as far as the basis can tell."""

    def __init__(self, fitting: Fitting, price: float = np.inf) -> None:
        self.fitting, self._price = fitting, price
        # HiGHS has absolute tolerances, so it gets rewards and times of about 1.
        rows, size = fitting.rows, fitting.size
        self._ending = 0.0
        if rows.is_total:  # most t are 0, so their mean stands for each
            ending = fitting.weights @ rows.most(rows.times) + fitting.extra_decay
            self._ending = max(float(ending), 1 / _LONGEST_EPISODE)
        rates = np.abs(rows.rewards / rows.spans)
        rates[rates > _OUTLYING * rows.reward_scale] = rows.reward_scale
        rates /= self._ending or 1
        self.reward_unit = float(fitting.weights[rows.pair_states] @ rates or rates.max() or 1)
        time_unit = 1.0 if rows.is_total else float(np.median(rows.times))
        self._to_theta = self.reward_unit * _variables(fitting, time_unit)
        self._states: list[int] = []
        self._lengths: list[float] = []
        self._included: set[tuple[int, ...]] = set()
        self._highs = highs.new_solver(
            1e-9 if price == np.inf else 1e-7,
            presolve="off",
            small_matrix_value=1e-12,
            simplex_iteration_limit=2000 + 60 * size,
            ipm_iteration_limit=200,
        )
        highs.add_rows(self._highs, np.empty((size, 0)), (0.0, 0.0))
        self._minimize(np.eye(1, size)[0])
        self._add_constraints(np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, -_BOX))

    @property
    def pair_count(self) -> int:
        return len(self._included)

    def are_new(self, policy: Ints, states: Ints) -> Ints:
        return np.flatnonzero([pair not in self._included for pair in _pairs(policy, states)])

    def add(self, policy: Ints, states: Ints) -> None:
        for block, rewards, design in self.fitting.equations(policy, states):
            scale = 1 / (np.full(len(block), self._ending or design[:, 0]) * self.reward_unit)
            matrix = design @ self._to_theta * scale[:, None]
            lengths = np.sqrt(np.abs(matrix).max(axis=1))
            lengths[lengths < 1e-6] = 1  # for total reward, a pair that only stays put
            limits = lengths * self._price * np.maximum(self.fitting.weights[block], 1e-300)
            self._add_constraints(matrix / lengths[:, None], rewards * scale / lengths, limits)
            self._states += block.tolist()
            self._lengths += lengths.tolist()
            self._included.update(_pairs(policy, block))

    def solve(self) -> Floats:
        for solver in ("simplex", "ipm") if self._price == np.inf else ("simplex",):
            self._highs.setOptionValue("solver", solver)
            status = highs.run(self._highs)
            if status == highs.Status.kOptimal:
                return np.asarray(self._to_theta @ -np.array(self._highs.getSolution().row_dual))
            self._highs.clearSolver()
        if self.fitting.rows.is_total and self._price == np.inf:
            raise LPFailedError(
                "No w in this basis lies above every policy's total reward, or HiGHS found none. "
                "Use weights='auto', or add a function that falls as the end draws near."
            )
        raise LPFailedError(
            f"HiGHS could not solve the LP ({self._highs.modelStatusToString(status)}). "
            "Try a smaller basis, or more even weights."
        )

    def busiest_state(self) -> int:
        flows = self._flows()[2 * self.fitting.size :] / self._lengths
        return int(np.bincount(self._states, flows).argmax())

    def hold_a0(self, a0: float, relative_to: int) -> None:
        """From now on, keep a0 and minimize the weighted mean of w less w at one state."""
        limit = a0 / self.reward_unit
        self._add_constraints(-np.eye(1, self.fitting.size), np.array([-limit - 1e-10]))
        objective = -self.fitting.functions(np.array([relative_to]))[0]
        objective[0] = 0
        self._minimize(objective)

    def is_boxed_in(self) -> bool:
        return bool(self._flows()[: 2 * self.fitting.size].max() > 1e-9)

    def _flows(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def _minimize(self, objective: Floats) -> None:
        costs = objective @ self._to_theta
        for row, value in enumerate((costs / (np.abs(costs).max() or 1)).tolist()):
            self._highs.changeRowBounds(row, value, value)

    def _add_constraints(
        self, matrix: Floats, floors: Floats, prices: Floats | float = np.inf
    ) -> None:
        """`matrix @ theta >= floors`, each a column of the dual."""
        highs.add_columns(self._highs, -floors, (0.0, prices), matrix * (np.abs(matrix) > 1e-12))


def _variables(fitting: Fitting, time_unit: float) -> Floats:
    """Theta in terms of the LP's variables. Those of an aggregation keep the LP sparse."""
    features, change = fitting.features, np.eye(fitting.size)
    groups = features.others[0] if len(features.terms) == len(features.others) == 1 else None
    if isinstance(groups, GroupColumns) and groups.size == fitting.size:
        change[:] = 0
        for block in fitting.blocks():
            indicators = groups.matrix(fitting.states[block])
            change += (fitting.weights[block] * fitting.functions(block).T) @ indicators
        if fitting.discount is not None:
            return change
        change[0], change[:, 0] = 0, np.eye(fitting.size)[0]  # the gain takes one group's place
    return np.asarray(change * np.r_[1.0, np.full(fitting.size - 1, time_unit)])


class LPFailedError(SojournError):
    pass


def _pairs(policy: Ints, states: Ints) -> list[tuple[int, ...]]:
    """Each state with its choice, which may have many parts."""
    return list(map(tuple, np.column_stack([states, policy[states]]).tolist()))
