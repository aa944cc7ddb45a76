"""A sample of the policy's own states, with what its run says of its value and its memory."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.agents.racing.budget import Budget
from sojourn.envs.engine.policy import compile_policy
from sojourn.envs.engine.process import calls_python, draw_starts, dynamics_of
from sojourn.envs.engine.rollout_loop import AT_LIMIT, CUT_EARNING, LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints

_STATES = 4096
_RUNS_IN_PYTHON, _RUNS_COMPILED, _RUNS_BATCHED = 8, 32, 128
_SNAPSHOTS = 48  # at least
_MOST_STEPS = 2e7  # more would add nothing to a sample of this size
_ALIKE = 0.3  # a correlation that is well above the noise, and so gives a time scale
_DRIFT, _CLEARLY = 0.2, 4.0  # a share of the rewards, and standard errors


class Visits(NamedTuple):
    """A discounted or total value is the sum of weighted rewards, so all is per weighted step."""

    states: Ints  # equally likely draws, each in proportion to its weight
    reward: float  # for each unit of weight
    value: float  # the gain, or the value from the start
    error: float  # the standard error of `value`
    memory: float  # the steps over which the slowest coordinate forgets by a factor of e
    is_settled: bool  # whether the runs were long beside the memory, or beside an episode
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
    share: float,
    generator: np.random.Generator,
) -> Visits:
    """Run the policy from the start, for about `share` of the budget."""
    count = count_runs(model, policy)
    rollouts = Rollouts(model, policy, count, generator, discount=discount)
    states, weights, parts = [], [], []

    def go(stride: int) -> Ints:
        # Unequal strides meet a periodic chain in all its phases.
        steps = stride + generator.integers(stride // 4 + 2, size=count)
        parts.append(rollouts.run(steps, finish=False, report=budget.charge))
        is_between = rollouts.weights == 0
        weights.append(np.where(is_between, 1.0, rollouts.weights))
        starts = draw_starts(model, generator, count)
        states.append(np.where(is_between[:, None], starts, rollouts.states))
        return states[-1]

    began, before, stride = budget.spent, budget.taken, 1

    def progress() -> float:
        return max((budget.spent - began) / share, (budget.taken - before) / _MOST_STEPS)

    while progress() < 0.2:  # the warm-up, which also finds a stride that fills the time
        go(stride := max(int((budget.taken - before) / count / 8), 1))
    warm = len(parts)
    stride = max(int(8 * stride * 4 / max(_SNAPSHOTS, _STATES // count)), 1)
    while len(parts) < warm + 6 or progress() < 0.9:
        go(stride)
    totals, seen = np.array(parts[warm:]), np.array(states[warm:])
    chances = np.ravel(weights[warm:])
    drawn = generator.choice(len(chances), _STATES, p=chances / chances.sum())
    steps = len(totals) * (stride + (stride // 4 + 1) / 2)

    spread = seen.var(axis=0).mean(axis=0)
    alike = _correlation(seen, spread)
    while alike < _ALIKE and stride > 1 and progress() < 1.5:
        stride = max(stride // 4, 1)
        alike = _correlation(np.array([go(stride) for _ in range(12)]), spread)
    memory = (stride + (stride // 4 + 1) / 2) / -math.log(min(max(alike, 0.01), 0.999))

    rewards, lengths = totals[:, :, REWARD].sum(axis=0), totals[:, :, LENGTH].sum(axis=0)
    value = rewards.sum() / lengths.sum() if lengths.any() else math.nan
    error = np.std(rewards - value * lengths, ddof=1) / (lengths.mean() or 1) / math.sqrt(count)
    return Visits(
        seen.reshape(-1, seen.shape[2])[drawn],
        reward=float(rewards.mean() / (steps * chances.mean())),
        value=float(value),
        error=float(error),
        memory=memory,
        is_settled=bool(steps > 15 * memory if discount is None else lengths.mean() >= 2),
        instability=_instability(totals, discount),
    )


def _correlation(states: Ints, spread: Floats) -> float:
    """The highest of any coordinate, between successive (snapshots, runs, R) of `states`."""
    jumps = np.square(np.diff(states, axis=0), dtype=np.float64).mean(axis=(0, 1))
    varies = (spread > 0) & (np.count_nonzero(np.diff(states, axis=0), axis=(0, 1)) > 8)
    if not varies.any():
        return 0.0
    return float(1 - (jumps[varies] / (2 * spread[varies])).min())


def _instability(totals: Floats, discount: float | None) -> str:
    """Why (stretches, runs, columns) show no finite value, if they do."""
    if totals[:, :, CUT_EARNING].any():
        return "some of its episodes did not end"
    if discount is not None:
        return ""
    if totals[:, :, AT_LIMIT].any():
        return "a queue reached the limit of its buffer"
    halves = [half.sum(axis=0) for half in np.array_split(totals, 2)]
    early, late = (half[:, REWARD] / (half[:, LENGTH].mean() or 1) for half in halves)
    noise = _CLEARLY * np.std(early - late) / math.sqrt(len(late))
    falls = np.mean(early - late) > max(noise, _DRIFT * abs(late.mean()))
    return "its cost was still growing at the end" if falls else ""
