"""A sample of the policy's own states, with what its run says of its value and its mixing time."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.statistics import UNKNOWN, Estimate, mean_of, ratio_batches
from sojourn.envs.engine.policy import compile_policy
from sojourn.envs.engine.process import calls_python, dynamics_of
from sojourn.envs.engine.rollout_loop import AT_LIMIT, CUT_EARNING, LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints

_STATES, _MOST_STEPS = 4096, 1e7  # more steps would add nothing to a sample of this size
_SHARE = 0.06  # of the budget, after which the runs double no more
_RUNS_IN_PYTHON, _RUNS_COMPILED, _RUNS_BATCHED = 8, 16, 128
_SETTLED = 10  # mixing times
_DRIFT, _CLEARLY = 0.2, 4.0  # a share of the rewards, and standard errors


class Visits(NamedTuple):
    """Discounted episodes end at random, so that states are visited as often as they count."""

    states: Ints  # in random order
    reward: Estimate  # of a step
    value: Estimate  # the gain, or the value from the start
    mixing_time: float  # in steps, of the slowest coordinate
    is_settled: bool  # whether the runs were long beside that, or beside an episode
    instability: str  # why the policy seems to have no finite value, if it does


def count_runs(model: Model, policy: StatePolicy) -> int:
    """Few long runs start with little bias, and many give a policy in Python large batches."""
    if calls_python(model):
        return _RUNS_IN_PYTHON
    return _RUNS_COMPILED if compile_policy(policy, dynamics_of(model)) else _RUNS_BATCHED


def visit(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    budget: Budget,
    generator: np.random.Generator,
) -> Visits:
    """Run the policy in stretches that double. All but the last are the warm-up."""
    count = count_runs(model, policy)
    rollouts = Rollouts(
        model, policy, count, generator, discount=discount, in_expectation=True, least_weight=1
    )
    length, stretches = 4, list[Floats]()
    while len(stretches) < 2 or (budget.spent < _SHARE and budget.taken < _MOST_STEPS):
        length *= 2
        steps = length + generator.integers(length // 4, size=count)  # a cycle in all its phases
        every = length * count // _STATES + 1
        stretches.append(rollouts.run(steps, record_every=every, report=budget.charge))
    states, totals = generator.permutation(rollouts.visited), stretches[-1]
    rollouts.run(min(length // 2, 128), record_every=1, report=budget.count)
    mixing_time = _mixing_time(states, rollouts.visited.reshape(count, -1, len(model.high)))
    rewards, lengths = totals[:, REWARD], totals[:, LENGTH]
    return Visits(
        states,
        reward=mean_of(ratio_batches(rewards, steps.astype(float))),
        value=mean_of(ratio_batches(rewards, lengths)) if lengths.any() else UNKNOWN,
        mixing_time=mixing_time,
        is_settled=length > _SETTLED * mixing_time if discount is None else lengths.mean() >= 1,
        instability=_instability(stretches[-2], totals, discount),
    )


def _mixing_time(states: Ints, paths: Ints) -> float:
    """1 / (1 - a coordinate's correlation over one step), from (runs, steps, R) `paths`."""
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
