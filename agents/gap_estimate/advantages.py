"""Samples of the advantage of a rival action over the policy's own.

Two paths leave one state on common random numbers, one by each action. Both then follow the policy
until they meet, and the difference of their returns has the advantage as its mean. A station model
is uniformized, so that its paths keep in step.
"""

import numpy as np

from sojourn.agents.gap_estimate.visits import Visits
from sojourn.agents.racing.statistics import less_control
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.policy import Policy
from sojourn.envs.engine.rollout_loop import CONTROL, LENGTH, REWARD
from sojourn.envs.engine.rollouts import LONGEST_EPISODE, Control, Rollouts
from sojourn.envs.support.arrays import Floats, Ints

# Columns of the sums. TIME is the rival's t less the policy's. APART counts pairs that never met.
COLUMNS = 6
RUNS, SUM, SQUARES, TIME, STEPS, APART = range(COLUMNS)
_LEAST_HORIZON, _MIXING_TIMES = 50, 12
_FADED = 0.01  # a discounted weight
_BATCH = 256, 1024  # pairs, at least and at most
_MOST_RUNS = 1 << 22


class Sampler:
    def __init__(self, visits: Visits, policy: Policy, control: Control | None) -> None:
        self.budget, self.generator = visits.budget, visits.generator
        self._discount, self._value = visits.discount, visits.value.mean
        dimension = len(visits.model.high)
        horizon = max(_LEAST_HORIZON, 4 * dimension, int(_MIXING_TIMES * visits.mixing_time))
        self._horizon = 2 * LONGEST_EPISODE if self._discount == 1 else horizon
        self._batch = int(np.clip(self.budget.taken / (50 + dimension), *_BATCH))
        self._rollouts = Rollouts(
            visits.model,
            policy,
            2 * self._batch,
            self.generator,
            discount=self._discount,
            control=control,
            in_expectation=True,
            least_weight=0,
        )
        #: The share of the budget that a step took in the last sample.
        self.price = self._price_of_run = 1.0

    def affordable(self, share: float) -> int:
        """How many runs a share of the budget buys."""
        return min(int(share / self._price_of_run), _MOST_RUNS)

    def sample(self, states: Ints, own: Ints, rivals: Ints, runs: Ints) -> Floats:
        """For each state, the sums over so many `runs` of its rival against its `own` action."""
        sums, began = np.zeros((len(runs), COLUMNS)), self.budget.spent
        rows, actions = np.repeat(np.arange(len(runs)), runs), np.column_stack([own, rivals])
        if len(rows):
            for batch in np.array_split(rows, -(-len(rows) // self._batch)):
                firsts = np.flatnonzero(np.diff(batch, prepend=-1))
                terms = self._run(states[batch], actions[batch])
                sums[batch[firsts]] += np.add.reduceat(terms, firsts)
            cost = max(self.budget.spent - began, 1e-9)
            self.price, self._price_of_run = cost / sums[:, STEPS].sum(), cost / len(rows)
        return sums

    def _run(self, states: Ints, actions: Ints) -> Floats:
        """What each pair of paths adds to the sums."""
        rollouts, count, sides = self._rollouts, len(states), np.arange(2)
        paths = 2 * (self._batch // count) * np.arange(count)[:, None] + sides  # over all threads
        rollouts.branch(paths, states[:, None], actions, new_streams(self.generator, (count, 1, 2)))
        # Unequal horizons average out the phase of a cycle.
        left = self.generator.integers(self._horizon // 2, self._horizon, count)
        differences, (taken, is_apart) = np.zeros((count, 3)), np.zeros((2, count))
        going, stride = np.arange(count), 1.0
        while len(going):
            ours, steps = paths[going], np.zeros(2 * self._batch, np.int64)
            steps[ours] = np.minimum(int(stride), left[going])[:, None]
            totals = rollouts.run(steps, finish=False, report=self.budget.charge)
            differences[going] += np.diff(totals[ours], axis=1)[:, 0, [REWARD, LENGTH, CONTROL]]
            taken[going] += 2 * steps[ours[:, 0]]
            left[going] -= int(stride)
            first, second = rollouts.weights[ours].T
            is_live = np.maximum(first, second) > _FADED
            differ = (rollouts.states[ours[:, 0]] != rollouts.states[ours[:, 1]]).any(axis=1)
            is_apart[going] = differ & is_live
            going = going[(differ | ~np.isclose(first, second)) & is_live & (left[going] > 0)]
            stride *= 1.6
        returns, times, increments = differences.T
        if self._discount is not None:  # what is left of a path is worth about the start's value
            times = -np.diff(rollouts.weights[paths])[:, 0]
        returns = returns - self._value * times
        returns = less_control(returns, increments) if count > 8 else returns
        return np.column_stack([np.ones(count), returns, returns**2, times, taken, is_apart])


def moments(sums: Floats) -> tuple[Floats, Floats]:
    """Each rival's mean advantage, and the sum of the squares about it."""
    means = sums[:, SUM] / np.maximum(sums[:, RUNS], 1)
    return means, np.maximum(sums[:, SQUARES] - means * sums[:, SUM], 0)
