"""The paired comparison of policies, on common random numbers."""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from sojourn.agents.racing.arena import Arena, Sample, Totals, work_of
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.statistics import UNKNOWN, Estimate, mean_of, ratio_batches
from sojourn.envs.support.deadline import OutOfTimeError

_LONG_RUNS, _BATCHES = 8, 64  # episodes are dealt into batches
_FIRST_STEPS, _FIRST_EPISODES, _MOST_EPISODES = 32 * _LONG_RUNS, 6, 100_000
_GROWTH = 4
_DECISIVE = 3.0  # standard errors
_DRIFT = 0.01  # of a value
_SETTLING = 0.2  # of the budget. Before that, runs are too short to show the long run


class Race:
    """Policies run on ever larger samples, and those that fall clearly behind stop.

    Args:
        eliminates: With False the sample's size does not depend on the results, as a confidence
            interval needs.
    """

    def __init__(
        self,
        arena: Arena,
        policies: Sequence[Any],
        budget: Budget,
        generator: np.random.Generator,
        eliminates: bool = True,
    ) -> None:
        self._rounds: list[list[Totals]] = [[] for _ in policies]
        self._running = list(range(len(policies)))
        self._lengths: list[int] = []  # of the runs of each round; 1 for episodes
        self._is_long_run = is_long_run = arena.discount is None
        size, dealt = _FIRST_STEPS if is_long_run else _FIRST_EPISODES, 0
        with suppress(OutOfTimeError), ExitStack() as limit:
            while size:
                if len(self._rounds[self._running[0]]) == 1:  # some result is worth a wait
                    limit.enter_context(budget.enforced())
                began, seed = budget.spent, int(generator.integers(2**63))
                sample = Sample.of_size(seed, size, arena.discount, _LONG_RUNS)
                found = [arena.play(policies[number], sample) for number in self._running]
                for number, totals in zip(self._running, found, strict=True):
                    self._rounds[number].append(_in_batches(totals, dealt))
                    budget.count(totals.steps.sum() * work_of(policies[number]))
                self._lengths.append(sample.length)
                dealt += 0 if is_long_run else size
                cost = (budget.spent - began) / len(self._running)
                if eliminates and (budget.spent > _SETTLING or not is_long_run):
                    self._eliminate()
                    if len(self._running) == 1 < len(policies):
                        break
                affordable = (1 - budget.spent) / max(cost * len(self._running), 1e-12)
                # The last sample is the one that counts most, so the one before leaves it room.
                growth = min(affordable / (1 + _GROWTH), _GROWTH)
                growth = affordable if affordable < 1.5 * _GROWTH else growth
                size = int(size * growth) if affordable > 0.5 else 0
                size = size if is_long_run else min(size, _MOST_EPISODES)

    @property
    def run_length(self) -> int:
        """In the long run, the steps of the longest runs."""
        return max(self._lengths, default=0)

    def value(self, policy: int) -> Estimate:
        return self._estimate(self._counted(policy), policy)

    def value_beside(self, policy: int, other: int) -> Estimate:
        """For one that stopped before `other`: on all its samples, had it stayed as far behind."""
        value, mean = self.value(policy), self.value(other).mean - self.lead(other, policy).mean
        has_stopped = len(self._rounds[policy]) < len(self._rounds[other])
        return value._replace(mean=mean) if has_stopped and math.isfinite(mean) else value

    def lead(self, one: int, other: int) -> Estimate:
        """The value of one less that of the other, on the samples that both have run."""
        return self._estimate(self._counted(one, other), one, other)

    def has_settled(self, policy: int) -> bool:
        """False if its long-run value still moves as runs grow, or they never grew."""
        if not self._is_long_run:
            return True
        short, longest = self._short_and_longest(policy)
        early, late = self._estimate(short, policy), self._estimate(longest, policy)
        noise = _DECISIVE * math.hypot(early.half_width, late.half_width) / 2
        return abs(late.mean - early.mean) <= noise + _DRIFT * abs(late.mean)

    def settled_lead(self, one: int, other: int) -> float:
        """The low end of the lead's interval, less any fall between all runs and the longest.

        In short runs a policy can lead by using up what the start has given it. So a lead that
        falls shows nothing unless the leader has settled.
        """
        lead = self.lead(one, other)
        last = self._estimate(self._short_and_longest(one, other)[1], one, other)
        if not self._is_long_run or last.mean > lead.mean:
            return lead.mean - lead.half_width
        fall = lead.mean - last.mean if self.has_settled(one) else math.inf
        return lead.mean - lead.half_width - _GROWTH * fall

    def ranking(self) -> list[int]:
        """Best first."""
        return sorted(range(len(self._rounds)), key=self._standing, reverse=True)

    def _standing(self, policy: int) -> tuple[bool, int, float]:
        value = self.value(policy).mean
        is_sound = value > -np.inf
        return is_sound, len(self._rounds[policy]), value if is_sound else 0.0

    def _eliminate(self) -> None:
        leader = max(self._running, key=self._standing)
        leads = {other: self.lead(leader, other) for other in self._running}
        self._running = [
            other
            for other, lead in leads.items()
            if other == leader or not lead.mean > _DECISIVE * lead.half_width / 2
        ]

    def _counted(self, *policies: int) -> list[int]:
        """The rounds that all have run, but for those so short that they would add mostly bias."""
        lengths = self._lengths[: min(len(self._rounds[each]) for each in policies)]
        return [k for k, length in enumerate(lengths) if 2 * _GROWTH * length >= max(lengths)]

    def _short_and_longest(self, *policies: int) -> tuple[list[int], list[int]]:
        rounds = sorted(self._counted(*policies), key=self._lengths.__getitem__)
        return [k for k in rounds if 2 * self._lengths[k] <= self._lengths[rounds[-1]]], rounds[-1:]

    def _estimate(self, rounds: list[int], *policies: int) -> Estimate:
        """Of a value or a difference of two, by the delta method and regression on the controls."""
        played = [[self._rounds[policy][k] for k in rounds] for policy in policies]
        unstable = [any(each.is_unstable for each in self._rounds[policy]) for policy in policies]
        if any(unstable):
            return UNKNOWN if sum(unstable) > 1 else Estimate(-np.inf if unstable[0] else np.inf, 0)
        sides = [np.sum([each[:4] for each in side], axis=0) for side in played]
        if not rounds or not all(side[1].any() for side in sides):
            return UNKNOWN
        sides = [side[:, sides[0][3] > 0] for side in sides]
        first, *second = (ratio_batches(rewards, lengths) for rewards, lengths, *_ in sides)
        controls = (control / lengths.mean() for _, lengths, control, _ in sides)
        return mean_of(first - sum(second), *controls)


def _in_batches(totals: Totals, dealt: int) -> Totals:
    batches = (dealt + np.arange(len(totals.rewards))) % _BATCHES
    columns = (np.bincount(batches, column, _BATCHES) for column in totals[:4])
    return Totals._make([*columns, totals.is_unstable])
