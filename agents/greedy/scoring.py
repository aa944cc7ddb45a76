"""Quick simulated scores by which a planner chooses among its own candidates.

They carry no interval and are reused across candidates, so the best of them is
flattered. `simulate` gives the figure to report.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sojourn.agents.greedy.policy import FittedValue, compiled_value_of
from sojourn.agents.policies import as_policy
from sojourn.envs.engine.fineness import scenarios_in_place_of
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import (
    calls_python,
    dynamics_of,
    has_events,
    is_exact,
    is_searched,
    legal_actions,
    strides_of,
)
from sojourn.envs.engine.rollout_loop import AT_LIMIT, LENGTH, REWARD, SURPRISE
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, seconds_left
from sojourn.envs.tables.expanding import expand

_RUNS, _SEGMENTS = 4, 8
_PROBED_STATES = 100
PYTHON_SLOWNESS = 30
_COPYING, _DRAWING = 1 / 8, 1 / 3  # the work of each coordinate of a listed outcome, or a scenario
_IMPLAUSIBLE = 4.0  # standard errors
_FIRST_LAP, _LAP_GROWTH = 1000, 10


def rough_scores(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    steps: int,
    seed: int,
    control: FittedValue | None = None,
) -> Floats:
    """The gain or the value from the start, in a few runs. Minus infinity if a queue runs away.

    `control` is the control variate. By default it is the policy's own w, if it has one.
    """
    laps = Laps(model, policy, discount, seed, _RUNS, control)
    for _ in range(_SEGMENTS + 1):
        laps.add(steps // _SEGMENTS)
    return laps.by_run(len(laps))


class Laps:
    """Runs of one policy, which can be lengthened. Those with one seed share random numbers."""

    def __init__(
        self,
        model: Model,
        policy: StatePolicy,
        discount: float | None,
        seed: int,
        runs: int,
        control: FittedValue | None = None,
        starts: Ints | None = None,
    ) -> None:
        # A station model's clocks tie runs more closely than a fitted slope would leave them.
        has_clocks = has_events(model) and discount is None
        control = None if has_clocks else control or compiled_value_of(policy)
        generator = np.random.default_rng(seed)
        self._rollouts = Rollouts(
            model, policy, runs, generator, discount=discount, control=control, starts=starts
        )
        self._runs, self._totals = runs, list[Floats]()
        self.has_run_away = False

    def __len__(self) -> int:
        return len(self._totals)

    @property
    def states(self) -> Ints:
        return self._rollouts.states

    def add(self, steps: int) -> None:
        """One more lap, of so many steps in all. The first is the warm-up."""
        if not self.has_run_away:
            self._totals.append(self._rollouts.run(steps // self._runs + 1))
            self.has_run_away = bool(self._totals[-1][:, AT_LIMIT].any())

    def score(self) -> float:
        return float(self.by_run(len(self)).mean())

    def by_run(self, laps: int) -> Floats:
        """A figure for each run over the first laps. Their mean is the score."""
        if self.has_run_away:
            return np.full(self._runs, -np.inf)
        totals = np.array(self._totals[1:laps])
        rewards, lengths, surprises = (totals[..., each] for each in (REWARD, LENGTH, SURPRISE))
        errors = rewards - lengths * rewards.sum() / lengths.sum()
        centred = surprises - surprises.mean()
        slope = np.clip(np.vdot(errors, centred) / (np.vdot(centred, centred) or 1), 0, 1)
        # Surprises have mean 0. If these plainly do not, w is wild where the runs never went.
        slope *= abs(surprises.mean()) * surprises.size**0.5 <= _IMPLAUSIBLE * surprises.std()
        excess = (errors - slope * surprises).sum(axis=0) * self._runs
        return np.asarray((rewards.sum() + excess) / lengths.sum())


def race(
    model: Model,
    policies: Sequence[StatePolicy],
    discount: float | None,
    seed: int,
    control: FittedValue | None,
) -> Floats:
    """Scores on common random numbers, over as many steps as the time limit allows. NaN if none."""
    generator, steps, taken = np.random.default_rng(seed), _FIRST_LAP, 0
    totals = np.zeros(len(policies))
    with suppress(OutOfTimeError):
        while steps >= _FIRST_LAP and totals.max() > -np.inf:
            left, lap = seconds_left(), int(generator.integers(2**63))
            scores = [
                rough_scores(model, policy, discount, steps, lap, control).mean()
                for policy in policies
            ]
            totals, taken = totals + steps * np.array(scores), taken + steps
            steps = int(
                steps * min(0.8 * seconds_left() / (left - seconds_left() or 1), _LAP_GROWTH)
            )
    return totals / taken if taken else np.full(len(policies), np.nan)


def best_heuristic(
    model: Model, discount: float | None, steps: int, seed: int
) -> StatePolicy | None:
    """None if the model has no stable one."""
    rules = [as_policy(Codec(model), rule) for rule in model.heuristics().values()]
    scores = [rough_scores(model, rule, discount, steps, seed).mean() for rule in rules]
    return rules[int(np.argmax(scores))] if max(scores, default=-np.inf) > -np.inf else None


def work_per_decision(model: Model, states: Ints) -> float:
    """About how many outcomes or events one maximization looks at, at compiled speed."""
    slowness: float = PYTHON_SLOWNESS if calls_python(model) else 1
    if has_events(model):
        return 2.0 * slowness * (sum(model.choices) + len(model.high))
    spread = states[:: max(len(states) // _PROBED_STATES, 1)]
    index = StateIndex(model.low, model.high, spread)
    one_each, searched = None, 1
    if is_searched(model):
        one_each = legal_actions(model, index.states, np.zeros(len(index), np.int64))
        searched = 2 * int((model.choices // strides_of(model)).sum())
    rows = expand(model, index, None, limit=len(index), policy=one_each)
    # Scenarios that lead to one state make one entry, but each of them is run.
    scenarios = scenarios_in_place_of(model.max_outcomes)
    runs = rows.transitions.nnz if is_exact(model) else len(rows.actions) * scenarios
    if dynamics_of(model).draws_address:  # each outcome is a run of the whole step
        slowness *= 1 + len(model.high) * (_COPYING if is_exact(model) else _DRAWING)
    return slowness * (searched * float(runs / rows.count) + 10)
