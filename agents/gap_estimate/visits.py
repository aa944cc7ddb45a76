"""A sample of the policy's own states, with what its run says of its value and its mixing time."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from sojourn.agents.gap_estimate.gap import UNSETTLED, WORTHLESS, Gap
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_value import control_at
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.statistics import UNKNOWN, mean_of, ratio_batches
from sojourn.envs.engine.policy import compile_policy, decide
from sojourn.envs.engine.process import calls_python, dynamics_of
from sojourn.envs.engine.rollout_loop import AT_LIMIT, CUT_EARNING, LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import rows_of

PILOT_STATES = 16
_STATES, _MOST_STEPS = 4096, 1e7  # more steps would add nothing to a sample of this size
_RUNNING, _FITTING = 0.06, 0.3  # shares of the budget
_RUNS_IN_PYTHON, _RUNS_COMPILED, _RUNS_BATCHED = 8, 16, 128
_SETTLED = 10  # mixing times
_DRIFT, _CLEARLY = 0.2, 4.0  # a share of the rewards, and standard errors
_FITTED_OUTCOMES, _STEPS_PER_FITTED, _EXPLORE = 1e6, 50, 0.05


class Visits:
    """The policy runs in stretches that double. All but the last are the warm-up.

    Discounted episodes end at random, so that `states` are visited as often as they count. They are
    in random order. `reward` is that of a step, and `value` the gain or the value from the start.
    """

    def __init__(
        self,
        model: Model,
        policy: StatePolicy,
        discount: float | None,
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self.model, self.policy, self.discount = model, policy, discount
        self.budget, self.generator = budget, generator
        # Few long runs start with little bias, and many give a policy in Python large batches.
        count = _RUNS_COMPILED if compile_policy(policy, dynamics_of(model)) else _RUNS_BATCHED
        self._count = count = _RUNS_IN_PYTHON if calls_python(model) else count
        self._new_rollouts = partial(Rollouts, model, policy, count, generator, discount=discount)
        rollouts = self._new_rollouts(in_expectation=True, least_weight=1)
        length, stretches = 4, list[Floats]()
        while len(stretches) < 2 or (budget.spent < _RUNNING and budget.taken < _MOST_STEPS):
            length *= 2
            steps = length + generator.integers(length // 4, size=count)  # a cycle in every phase
            every = length * count // _STATES + 1
            stretches.append(rollouts.run(steps, record_every=every, report=budget.charge))
        self.states = generator.permutation(rollouts.visited)
        rollouts.run(min(length // 2, 128), record_every=1, report=budget.count)
        paths = rollouts.visited.reshape(count, -1, len(model.high))
        self.mixing_time = _mixing_time(self.states, paths)
        rewards, lengths = stretches[-1][:, REWARD], stretches[-1][:, LENGTH]
        self.reward = mean_of(ratio_batches(rewards, steps.astype(float)))
        self.value = mean_of(ratio_batches(rewards, lengths)) if lengths.any() else UNKNOWN
        has_mixed = length > _SETTLED * self.mixing_time
        self.is_settled = has_mixed if discount is None else lengths.mean() >= 1
        self._instability = _instability(stretches[-2], stretches[-1], discount)

    def failure(self) -> Gap | None:
        """Why no gap can be told, if that is so."""
        if self._instability and self.discount is None and not self.model.unlimited:
            return Gap.unknown(UNSETTLED)
        if self._instability:
            return Gap.unknown(f"the policy looks unstable: {self._instability}", True)
        if math.isnan(self.value.mean):
            return Gap.unknown(
                "no run came to its end: raise seconds, unless the policy never ends"
            )
        return Gap.unknown(WORTHLESS) if abs(self.reward.mean) <= 3 * self.reward.error else None

    def fitted_value(self) -> FittedValue | None:
        """On the policy's states, and on those that a few random actions lead to, as changes do."""
        model, policy, budget = self.model, self.policy, self.budget
        if not model.has_vectors:
            return None
        with suppress(SojournError, OutOfTimeError), time_limit(_FITTING * budget.seconds or None):
            probed = np.unique(self.states[:PILOT_STATES], axis=0)
            outcomes = rows_of(model, probed, self.discount, decide(policy, probed)).transitions.nnz
            affordable = min(_FITTED_OUTCOMES * len(probed) / (outcomes + 1), budget.taken)
            count = int(min(len(self.states), affordable / 4)) + 1
            steps = int(min(budget.taken / 4, count * _STEPS_PER_FITTED) / self._count) + 1
            exploring = self._new_rollouts(explore=_EXPLORE)
            every = max(steps * self._count // count, 1)
            exploring.run(steps, record_every=every, report=budget.count)
            states = np.vstack([self.states[:count], exploring.visited])
            return control_at(model, policy, self.discount, states)
        return None


def _mixing_time(states: Ints, paths: Ints) -> float:
    """The longest 1 / (1 - a coordinate's autocorrelation), from (runs, steps, R) `paths`."""
    jumps = np.diff(paths, axis=1).astype(float)
    moves = np.count_nonzero(jumps, axis=(0, 1)) > 8
    times = 2 * states.var(axis=0)[moves] / np.square(jumps).mean(axis=(0, 1))[moves]
    return float(times.max(initial=1))


def _instability(earlier: Floats, totals: Floats, discount: float | None) -> str:
    if totals[:, CUT_EARNING].any():
        return "some of its episodes did not end"
    if discount is not None or not earlier[:, LENGTH].any():
        return ""
    if totals[:, AT_LIMIT].any():
        return "a queue reached the limit of its buffer"
    early, late = (ratio_batches(each[:, REWARD], each[:, LENGTH]) for each in (earlier, totals))
    fall = mean_of(early - late)
    is_falling = fall.mean > max(_CLEARLY * fall.error, _DRIFT * abs(late.mean()))
    return "its cost was still growing at the end" if is_falling else ""
