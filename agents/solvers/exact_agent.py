"""The optimum, for problems that have a table."""

import math

import numpy as np

from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.chains.chain import Chain, from_start, unequal_gains
from sojourn.agents.exact.optimum import METHODS, optimum, warn_if_held_back
from sojourn.agents.result import Record, StopReason, numbers_in
from sojourn.agents.solvers.agent import Agent
from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.engine.process import check_states, legal_actions
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.own_spaces import is_estimated, nearest
from sojourn.envs.support.arguments import check_choice, check_integer, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.rows import Rows

_DUAL_ACCURACY = 1e-10
_TOO_FINE = (
    "Its answer could not be proved: some chances or rewards are too small beside others for "
    "floating-point numbers. bounds(tolerance=...) shows what can be proved."
)


class ExactAgent(Agent):
    """An optimal policy and its value in every state.

    In the long run, `gain` is that from the start, and `value` is relative to the start.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        method: "policy_iteration", "value_iteration" or "lp". The first is the fastest, and the
            only one for models in which the optimal gain depends on the start.
        tolerance: The relative error allowed in the gain, or in every value.
        max_iterations: The most evaluations or sweeps.
    """

    kind = "exact"

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        method: str = "policy_iteration",
        tolerance: float = 1e-9,
        max_iterations: int | None = None,
    ) -> None:
        super().__init__(env, discount=discount)
        self.method = check_choice("method", method, METHODS)
        self.tolerance = check_positive("tolerance", tolerance)
        self.max_iterations = max_iterations
        if max_iterations is not None:
            self.max_iterations = check_integer("max_iterations", max_iterations, 1)
        #: After `method="lp"`, the duals: how often each pair of the table is used, summing to 1.
        #: Under discounting they are discounted visits from a uniform start. None for total reward.
        self.visit_frequencies: Floats | None = None

    def _settings(self) -> Record:
        return {name: getattr(self, name) for name in ("method", "tolerance", "max_iterations")}

    @property
    def stored_numbers(self) -> int:
        self._require_learned()
        return len(self._actions)

    def _learn(self) -> None:
        table = self.model.table
        rows, start = table.rows(self.discount), table.start_distribution
        pairs, value, result = optimum(rows, self.tolerance, self.method, self.max_iterations)
        if self.method == "lp" and not rows.is_total:  # HiGHS's own duals lose small chances
            own, uniform = rows.take_pairs(pairs), np.full(rows.count, 1 / rows.count)
            visits = Chain(own).time_shares(uniform, _DUAL_ACCURACY)[0] / own.times
            self.visit_frequencies = np.zeros(len(rows.times))
            self.visit_frequencies[pairs] = visits / visits.sum()
        self._index, self._actions = table.state_index, rows.actions[pairs]
        if self.discount is None:
            if self.method != "policy_iteration":
                self._refuse_unequal_gains(rows, pairs)
            self._gain = from_start(start, value.a0)
            self._state_values = value.relative - value.relative[table.index_of(table.start)]
        else:
            self._state_values = value.figures(rows)
            self._warn_if_endless(from_start(start, self._state_values))
        warn_if_held_back(table, rows, pairs, "The optimal policy")
        is_capped = result.stop_reason == StopReason.ITERATION_LIMIT
        self._finish(result, "Raise max_iterations or tolerance." if is_capped else _TOO_FINE)

    def _refuse_unequal_gains(self, rows: Rows, pairs: Ints) -> None:
        if (found := unequal_gains(rows, pairs, self.tolerance)) is not None:
            one, other = (self.model.state_label(rows.states[state]) for state in found[1])
            raise SojournError(
                f"States {one} and {other} lie in different closed classes, which method="
                f"{self.method!r} cannot handle in the long run. Use method='policy_iteration'."
            )

    def _numbers_of(self, states: Ints) -> Ints:
        self._require_learned()
        states = nearest(self._index, states) if is_estimated(self.model) else states
        numbers = self._index.find(states)
        if (numbers == ABSENT).any():
            raise SojournError(
                f"{states[numbers.argmin()].tolist()} is not a state of the table that was solved."
            )
        return numbers

    def _decide(self, states: Ints) -> Ints:
        model, actions = self.model, np.zeros(len(states), np.int64)
        ended = np.zeros(len(states), bool)
        if isinstance(model, RestartingModel):  # its table may lack the state that it never enters
            self._require_learned()
            ended = (states == model.source.terminal_state).all(axis=1)
            ended &= self._index.find(states) == ABSENT
            actions[ended] = legal_actions(model, states[ended], actions[ended])
        numbers = self._numbers_of(states[~ended])
        actions[~ended] = self._actions[numbers]
        return actions

    def _values(self, states: Ints) -> Floats:
        numbers = self._numbers_of(states)
        return np.asarray(self._state_values[numbers])

    def _to_json(self) -> Record:
        values = self._state_values.tolist()  # JSON has no infinity, so that goes as text
        return {
            "states": self._index.states.tolist(),
            "actions": self._actions.tolist(),
            "values": [value if math.isfinite(value) else str(value) for value in values],
        }

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        model = self.model
        states = check_states(model, policy["states"])
        self._index = StateIndex(model.low, model.high, states)
        self._state_values = numbers_in(policy, "values", len(self._index), self.discount == 1)
        self._actions = numbers_in(policy, "actions", len(states)).astype(np.int64)
        inside = np.clip(self._actions, 0, model.n_actions - 1)
        if (legal_actions(model, states, inside) != self._actions).any():
            raise SojournError("Some of its actions are illegal in this problem.")
