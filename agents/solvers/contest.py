"""Direct search, lookahead and the fitted value, in one race with the policies that were given.

Each method has a first turn, and its policy then races the leader on fresh common random numbers.
The fitted value goes last, and keeps the time that is left unless it is too slow, or is plainly
behind another method at a checkpoint. That time then goes to the leader. Before the last
checkpoint, direct search has a turn in which it also imitates the fit.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sojourn.agents.auto_weights.tuner import Guidance
from sojourn.agents.bases.basis import Basis
from sojourn.agents.direct_search.evolution import Restart
from sojourn.agents.direct_search.search import DirectSearch
from sojourn.agents.exact.relaxation import has_relaxation
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy, myopic_policy
from sojourn.agents.lookahead_search import LONGEST_DECISION, best_lookahead, decisions_in
from sojourn.agents.racing.arena import Sample
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.played_arena import PlayedArena
from sojourn.agents.racing.race import Race
from sojourn.agents.racing.statistics import UNKNOWN, Estimate, mean_of
from sojourn.agents.solvers.fitted_method import FittedMethod
from sojourn.agents.solvers.planner_agents import LPAgent
from sojourn.agents.solvers.policy_json import heuristic
from sojourn.envs.engine.policy import compile_policy, decide
from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.engine.scenario_count import USUAL, scenario_factor
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.tables.exploring import needs_compiled_basis

START, DIRECT, LOOKAHEAD, FITTED = "start", "direct", "lookahead", "fitted"
# Shares of the budget that is left.
_HEURISTICS, _RELAXING, _RACING, _LAST_RACE, _LOOKING = 0.15, 0.3, 0.025, 0.07, 0.04
_FIRST_TURNS, _IMITATING_TURN, _LATER_TURNS = (0.07, 0.06), 0.12, (0.25, 0.27, 0.4, 0.93)
#: Shares of the fitted value's budget, each with the share of the value that it may then be behind.
_CHECKPOINTS = ((0.15, 0.25), (0.4, 0.005))
#: The standard errors by which a challenger must lead. A start is the floor, and a lookahead is
#: slow, so that its races are short.
_OVER_A_START, _OF_A_LOOKAHEAD = 1.0, 1.5
_PROBING, _FEWEST_PROBES, _MOST_PROBES = 0.005, 3, 16  # a share of the budget, and races
_FIRST_FIT = 0.25  # of the fitted value's budget. With no fit by then, it gives up
_START_BIAS = 0.02  # of a value: how much of it a race may owe to the start of its runs


class Entrant(NamedTuple):
    method: str
    name: str
    policy: Any
    value: Estimate = UNKNOWN  # in its last race


_TOO_SLOW = Entrant(FITTED, "the fitted value, which is too slow to fit or to decide", None)
_TOO_SHORT = Entrant(LOOKAHEAD, "lookahead, which is too slow for the runs that a race needs", None)


class Contest:
    """`entries` has each start and each method's best policy, and `leader` is one of them."""

    def __init__(
        self,
        arena: ModelArena | PlayedArena,
        generator: np.random.Generator,
        starts: Mapping[str, Any],
        basis: Basis | None = None,
    ) -> None:
        self._arena, self._generator, self._basis = arena, generator, basis
        self.entries = {name: Entrant(START, name, policy) for name, policy in starts.items()}
        self._starts = [each for each in self.entries.values() if each.policy is not None]
        self._direct = DirectSearch(arena, generator)
        self.leader = self._starts[0] if self._starts else self._direct_entry()
        self._waiting = list[Entrant]()  # for a race

    @property
    def has_searched(self) -> bool:
        return bool(self._direct.history) and not math.isnan(self.leader.value.mean)

    def run(self, budget: Budget) -> None:
        """After Ctrl-C, or at the time limit, `leader` is the best so far."""
        with suppress(OutOfTimeError):
            if len(self._starts) > 1:
                self._race(self._starts[1:], budget.portion(_RACING))
            start = self.leader.policy if self._starts else None
            if isinstance(arena := self._arena, ModelArena):
                self._search(budget, _FIRST_TURNS, _RACING, start)
                self._look_ahead(arena, budget, _LOOKING, _RACING)
                if self._fit(arena, budget, start):
                    return
                if self.leader.method == LOOKAHEAD:  # it gains little from time, but its base may
                    self._search(budget, _LATER_TURNS[:-1], 2 * _LAST_RACE)
                if self.leader.method == LOOKAHEAD:
                    self._look_ahead(arena, budget, 0.5, 1.0)
                    return
            self._search(budget, _LATER_TURNS, 1.0, None if self._direct.history else start)

    def conclude(self, budget: Budget) -> None:
        """Hold the race that an interruption or the time limit has cut off, if any."""
        if self._waiting:
            with no_deadline():
                self._race(self._waiting, budget)

    def _direct_entry(self) -> Entrant:
        return _entry_of(self._direct.best)._replace(value=self._direct.value)

    def _search(
        self, budget: Budget, turns: Sequence[float], racing: float, teacher: Any = None
    ) -> None:
        try:
            for turn, share in enumerate(turns):
                self._direct.run(budget.portion(share), None if turn else teacher)
        finally:  # its best has already raced its earlier ones
            self.entries[DIRECT] = entry = self._direct_entry()
            self.leader = entry if self.leader.method == DIRECT else self.leader
        if self.leader is not entry:
            self._race([entry], budget.portion(racing))

    def _look_ahead(self, arena: ModelArena, budget: Budget, share: float, racing: float) -> None:
        steps, probing = decisions_in(budget.portion(racing)), budget.portion(_PROBING)
        if self.leader.method != LOOKAHEAD and self._is_too_short(steps, probing):
            self.entries.setdefault(LOOKAHEAD, _TOO_SHORT)
            return
        gain = self.leader.value.mean if math.isfinite(self.leader.value.mean) else 0.0
        base = self.leader if self.leader.method == START else self.entries[DIRECT]
        found = best_lookahead(arena, base.policy, gain, budget.portion(share), self._generator)
        if found is not None:
            name = f"lookahead (depth {found.depth}, {found.scenarios} scenarios)"
            self._race([Entrant(LOOKAHEAD, name, found)], budget.portion(racing))

    def _is_too_short(self, steps: float, budget: Budget) -> bool:
        """Whether races of so many steps miss an episode's end, or the leader's known value."""
        if self._arena.discount is not None:
            episodes = Sample(int(self._generator.integers(2**31)), _FEWEST_PROBES, 1)
            return bool(self._arena.play(self.leader.policy, episodes).steps.mean() > steps)
        known, values = self.leader.value, list[float]()
        while len(values) < (_MOST_PROBES if budget.spent < 1 else _FEWEST_PROBES):
            race = Race(self._arena, [self.leader.policy], Budget(steps=steps), self._generator)
            values.append(race.value(0).mean)
            budget.count(steps)
        if not np.isfinite(values).all():
            return False
        raced = mean_of(np.array(values))
        allowed = math.hypot(known.half_width, raced.half_width) + _START_BIAS * abs(known.mean)
        return abs(raced.mean - known.mean) > allowed

    def _fit(self, arena: ModelArena, budget: Budget, start: Any) -> bool:
        """Return whether it has taken all the time."""
        own, checkpoints = budget.portion(1 - _LAST_RACE), list(_CHECKPOINTS)

        def is_quick(policy: GreedyPolicy) -> bool:
            if needs_compiled_basis(arena.model) and not policy.fitted.features.is_compiled:
                return False
            with scenario_factor(USUAL):
                return not own.seconds or arena.seconds_per_decision(policy) <= LONGEST_DECISION

        def goes_on(fitted: FittedValue) -> bool:
            policy = GreedyPolicy(fitted)
            if FITTED not in self.entries:
                self.entries[FITTED] = Entrant(FITTED, "the fitted value", policy)
                if not is_quick(policy):
                    self.entries[FITTED] = _TOO_SLOW
                    return False
            if not checkpoints or own.spent < checkpoints[0][0]:
                return True
            if len(checkpoints) == 1:
                self._search(own, (_IMITATING_TURN,), _RACING, policy)
            rival = self.entries[DIRECT] if self.leader.method == START else self.leader
            allowed = checkpoints.pop(0)[1] * abs(rival.value.mean)
            race = Race(arena, [rival.policy, policy], own.portion(2 * _RACING), self._generator)
            self.entries[FITTED] = Entrant(FITTED, "the fitted value", policy, race.value(1))
            lead = race.lead(0, 1)
            is_on_plateau = lead.mean >= 0 and self._direct.is_stuck()
            return not (is_on_plateau or lead.is_significantly_above(allowed))

        if not is_quick(myopic_policy(arena.model, arena.discount)):
            self.entries[FITTED] = _TOO_SLOW
            return False
        method = FittedMethod(arena.model, arena.discount, self._generator)
        if start is not None and compile_policy(start, dynamics_of(arena.model)) is None:
            start = self.entries[DIRECT].policy  # which has imitated it, and is far quicker to run
        guidance = Guidance(start, self._basis, goes_on, _FIRST_FIT * own.seconds or None)
        try:
            method.run(own, guidance)
        finally:
            found = [] if guidance.is_stopped else method.found
            self._waiting = [Entrant(FITTED, _name_of_fit(agent), agent) for agent in found]
        if not self._waiting:
            self.entries.setdefault(FITTED, _TOO_SLOW)
            return False
        has_time = own.spent < 0.5
        if not has_time and self.leader.method == DIRECT and (former := self._direct.former):
            self._waiting += [_entry_of(former)]  # its successor has won only short races
        self._race(self._waiting, budget.portion(_RACING if has_time else 1.0))
        return not has_time

    def _race(self, challengers: Sequence[Entrant], budget: Budget) -> None:
        entrants, self._waiting = [self.leader, *challengers], list(challengers)
        race = Race(self._arena, [each.policy for each in entrants], budget, self._generator)
        ranking = race.ranking()
        for number, entry in enumerate(entrants):
            if (value := race.value_beside(number, ranking[0])) is not UNKNOWN:
                entrants[number] = entry._replace(value=value)
        lead, held, best = race.lead(ranking[0], 0), entrants[0].method, entrants[ranking[0]].method
        margin = max(_OVER_A_START * (held == START), _OF_A_LOOKAHEAD * (best == LOOKAHEAD))
        margin *= held != best
        is_unstable = entrants[0].value.mean == -np.inf
        winner = ranking[0] if is_unstable or lead.mean > margin * lead.error else 0
        for number in [*ranking[::-1], winner]:
            entry = entrants[number]
            self.entries[entry.name if entry.method == START else entry.method] = entry
        self.leader = entrants[winner]
        self._waiting = list(challengers) if lead is UNKNOWN else []


def own_starts(arena: ModelArena | PlayedArena, budget: Budget) -> dict[str, Any]:
    """A model's heuristics, as far as it can tune them in the time, and its relaxation's policy."""
    if not isinstance(arena, ModelArena):
        return {}
    model, starts = arena.model, dict[str, Any]()
    with time_limit(budget.portion(_HEURISTICS).seconds or None):
        for name, rule in model.heuristics().items():
            try:
                decide(policy := heuristic(arena.codec, name, rule), model.start_states[:1])
                starts[f"the heuristic {name}"] = policy
            except OutOfTimeError:
                starts[f"the heuristic {name}, which could not be tuned in the time"] = None
    if has_relaxation(model):
        seconds = budget.portion(_RELAXING).seconds or None
        with warnings.catch_warnings(action="ignore", category=SojournWarning):  # the race judges
            agent = LPAgent(model, discount=arena.discount, seconds=seconds)
            starts["the Lagrangian relaxation"] = agent.learn()
    return starts


def _entry_of(restart: Restart) -> Entrant:
    return Entrant(DIRECT, f"direct search ({restart.form.name})", restart.policy)


def _name_of_fit(agent: Any) -> str:
    if agent.kind == "search":
        return "the fitted value (PIA, then the natural gradient)"
    return f"the fitted value (PIA on {agent.result.kept['basis']})"
