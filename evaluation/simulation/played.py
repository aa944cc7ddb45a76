"""Replications on copies of an environment that has no model, through its own `step`."""

import copy
import math
import random
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.random import mtrand

from sojourn.agents.policies.asking import SHARED_MEMORY, keeps_own_memory
from sojourn.agents.policies.batch_policy import BatchPolicy
from sojourn.agents.racing.statistics import is_flat
from sojourn.envs.engine.rollout_loop import COLUMNS, CUT, CUT_EARNING, LENGTH, REWARD
from sojourn.envs.engine.rollouts import LONGEST_EPISODE, in_step
from sojourn.envs.gym_api.episode_series import EpisodeSeries
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.evaluation.simulation.measures import MeasuredSeries
from sojourn.evaluation.simulation.plan import ASKED_AGAIN, Plan

_WATCHED_STEPS = 50
_UNUSED = 624  # the position in the state of a Mersenne Twister that has just been seeded


class OwnTimeLimitError(Exception):
    """The environment itself, and no wrapper, has truncated an episode."""


class _GlobalStreams:
    """Gives each replication its own `np.random` and `random`, so that its draws stay paired."""

    def __init__(self, count: int) -> None:
        self._bits = [np.random.MT19937(0) for _ in range(count)]
        self._states = [random.getstate()] * count
        # Exchanging the state of `random` is slow, so it stops if the first steps leave that alone.
        self._calls_left: float = _WATCHED_STEPS * count

    def call(self, number: int, function: Callable[[Any], Any], argument: Any) -> Any:
        bits, state = mtrand.get_bit_generator(), None
        mtrand.set_bit_generator(self._bits[number])
        if self._calls_left > 0:
            state = random.getstate()
            random.setstate(self._states[number])
        try:
            return function(argument)
        finally:
            mtrand.set_bit_generator(bits)
            if state is not None:
                self._states[number] = random.getstate()
                random.setstate(state)
                has_drawn = self._states[number][1][-1] != _UNUSED
                self._calls_left = math.inf if has_drawn else self._calls_left - 1


class PlayedRuns:
    """With `stop_at_own_limit`, a truncation raises `OwnTimeLimitError` and ends no episode."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        policy: Any,
        stop_at_own_limit: bool,
        plan: Plan,
        generator: np.random.Generator,
    ) -> None:
        self._generator, *seeds = generator.spawn(plan.replications + 1)
        make = EnvMaker(env, plan.discount)
        series = MeasuredSeries if plan.measures else EpisodeSeries
        self._runs = [series(make(), plan.discount, plan.longest_episode) for _ in seeds]
        self._globals = _GlobalStreams(len(seeds))
        for number, seed in enumerate(seeds):
            self._globals.call(number, self._runs[number].start, seed)
        self._plan, self._stops = plan, stop_at_own_limit
        self._policy, self._memory = BatchPolicy(policy, env, self._runs[0].env.actions), None
        self._sample: deque[tuple[Any, Flags | None]] = deque(maxlen=ASKED_AGAIN)
        self.has_episodes = False

    def run(self, steps: Ints, *, report: Callable[[float], None]) -> Floats:
        """Take `steps` more in each replication, and finish its episode if they are what counts."""
        runs, left, episodic = self._runs, steps.copy(), self._plan.discount is not None
        totals = np.zeros((len(runs), COLUMNS + 2 * len(self._plan.measures)))
        for run, row in zip(runs, totals, strict=True):
            run.reward = run.length = 0.0
            if isinstance(run, MeasuredSeries):
                run.measures, run.sums = self._plan.measures, row[COLUMNS:]
        while len(going := np.flatnonzero((left > 0) | (episodic & ~self._starts()))):
            going = self._next_to_step(going, left)
            for number, action in zip(going.tolist(), self._actions(going), strict=True):
                played = self._globals.call(number, runs[number].step, action)
                self.has_episodes |= played.terminated
                if self._stops and played.truncated and not played.terminated:
                    raise OwnTimeLimitError
            report(int(np.count_nonzero(left[going] > 0)))
            left[going] -= 1
            if any(run.cut_earning for run in runs):
                break
        totals[:, [REWARD, LENGTH, CUT, CUT_EARNING]] = [
            (run.reward, run.length, run.cut, run.cut_earning) for run in runs
        ]
        return totals

    def drawing_from(self, generator: np.random.Generator) -> AbstractContextManager[None]:
        """An environment's random numbers are its own until its next reset."""
        return nullcontext()

    def overlooks(self, batches: Floats, length: float) -> bool:
        """Whether the steps are random, and yet chance has never once changed a reward."""
        met = set().union(*(run.rewards_met for run in self._runs))
        return len(met) == 1 and is_flat(batches) and any(run.has_drawn() for run in self._runs)

    def doubt_about_policy(self) -> str | None:
        policy = self._policy

        def ask(order: Ints) -> list[Any]:
            seen, masks = zip(*(self._sample[k] for k in order), strict=True)
            actions, _ = policy.act(seen, masks, np.ones(len(seen), bool), np.zeros(len(seen)))
            return [policy.actions(action).tolist() for action in actions]

        remembers = not policy.asker.is_random and keeps_own_memory(ask, len(self._sample))
        return SHARED_MEMORY if remembers else None

    def _next_to_step(self, going: Ints, left: Ints) -> Ints:
        if self._plan.discount is None:
            return in_step(going, left)
        # One endless episode settles the result, so very long ones are waited for one by one.
        is_overdue = left[going[0]] <= 0 and self._runs[going[0]].age > LONGEST_EPISODE
        return going[:1] if is_overdue and not self._policy.asker.may_remember else going

    def _starts(self) -> Flags:
        return np.array([run.age == 0 for run in self._runs])

    def _actions(self, going: Ints) -> list[Any]:
        asker = self._policy.asker
        # Only the policy knows the layout of its memory, so then the batch is always whole.
        asked = self._runs if asker.may_remember else [self._runs[number] for number in going]
        seen = [run.observation for run in asked]
        masks = [run.env.legal() if asker.takes_masks else None for run in asked]
        self._sample.append((copy.deepcopy(seen[0]), masks[0]))
        draws = self._generator.random(len(self._runs))[going]
        actions, self._memory = self._policy.act(seen, masks, self._starts(), draws, self._memory)
        return [actions[number] for number in going] if asker.may_remember else actions
