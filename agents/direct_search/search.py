"""Choosing the form and the step size: restarts of CMA-ES, thinned by successive halving.

Each turn starts several runs: fresh ones, imitations of a given policy, and from the best policy so
far in larger forms, and in its own while that gains. They share the budget, race, and the better
half goes on with twice as much each. If the best policy does nothing, the next turn explores.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, cycle, groupby, islice, zip_longest
from typing import Any

import numpy as np

from sojourn.agents.direct_search.evolution import SHORTEST_RUN, Restart, evolve, visits_of
from sojourn.agents.direct_search.exploration import explore, is_idle
from sojourn.agents.direct_search.like_parts import Entries, families
from sojourn.agents.direct_search.modelled import NetworkPolicy
from sojourn.agents.direct_search.network_forms import NetworkForm, linear_forms
from sojourn.agents.direct_search.other_forms import GreedyForm, RuleForm
from sojourn.agents.direct_search.played import PlayedNetwork
from sojourn.agents.greedy.lookahead import Lookahead
from sojourn.agents.racing.arena import Sample, work_of
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.played_arena import PlayedArena
from sojourn.agents.racing.race import Race
from sojourn.agents.racing.statistics import UNKNOWN
from sojourn.agents.result import Record
from sojourn.envs.engine.process import action_grid, state_grid
from sojourn.envs.models.derived import source_of
from sojourn.envs.models.simulator.simulator import Simulator, description_of
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline, seconds_left
from sojourn.envs.support.errors import TooLargeError

logger = logging.getLogger(__name__)

#: Of each round of fresh restarts: the step size, and where in its range each amount begins.
_FRESH = ((0.15, 0.5), (0.05, 0.0), (0.5, 0.5), (1.5, 0.5))
_REFINING_STEP, _SMALLEST_STEP = 0.1, 0.02
_MOST_RESTARTS, _MOST_LATER, _FEWEST_RESTARTS = 16, 6, 3
_IMITATED, _MOST_IMITATED, _IMITATING = 2, 8, 0.03  # forms kept and tried, and their race's share
_FAR, _CLOSING = 0.5, 4  # the lag that a refinement may have, and by what each round divides it
_LEAST_EFFORT = 700  # the runs that a restart needs in order to show its worth
_PILOT_STEPS, _RANDOM_RUNS = 50, (16, 8)
_EXPLORERS, _EXPLORING = 4, 0.1  # and the share of a turn that each takes
_RACING = 0.15  # of each round


class DirectSearch:
    """`best` is the best restart so far, and `history` has a record of every run of CMA-ES.

    Args:
        rule: A policy with `parameters`, which is then the only form.
    """

    def __init__(
        self, arena: ModelArena | PlayedArena, generator: np.random.Generator, rule: Any = None
    ) -> None:
        self._arena, self._generator, self._rule = arena, generator, rule
        with no_deadline():
            # What a few random actions do to an entry sets its unit, however still a policy is.
            sample = Sample(int(generator.integers(2**31)), *_RANDOM_RUNS)
            self._wandered = np.zeros(0) if rule else arena.visit(None, sample)[0]
        self._forms = [] if rule else _linear_forms(arena, self._wandered.std(axis=0))
        if not (rule or self._forms or isinstance(arena, ModelArena)):
            raise TooLargeError(
                "Even a linear policy of these observations and actions has too many numbers for "
                "direct search. Shrink the observation with a wrapper, or pass a rule."
            )
        self._tried = Counter[str]()  # from the best policy, for each form
        with no_deadline():
            self._from_nothing = list(self._fresh_restarts())
        self.best, self._explorers = self._from_nothing[0], cycle(self._from_nothing)
        self._fresh, self._is_gaining = cycle(self._from_nothing), True
        self.former: Restart | None = None  # the best before the last change of form
        self.value, self.history = UNKNOWN, list[Record]()

    def run(self, budget: Budget, teacher: Any = None) -> None:
        """One turn. If the time limit cuts it short, `best` is the leader so far."""
        with suppress(OutOfTimeError):
            form, tolerance = self.best.form, math.inf
            restarts = self._imitations(teacher, budget) if teacher else []
            if not self.history:
                count = self._room(self.best, budget, _MOST_RESTARTS)
                restarts += islice(self._fresh, count - len(restarts))
            elif self.is_stuck():
                for explorer in islice(self._explorers, _EXPLORERS):
                    own = budget.portion(_EXPLORING)
                    restarts += [explore(self._arena, explorer, own, self._generator)]
            else:
                restarts, tolerance = self._refinements(restarts, budget), _FAR
            rounds = math.ceil(math.log2(len(restarts))) + 1
            for left in range(rounds, 0, -1):
                this_round, evolved = budget.portion(1 / left), []
                for number, restart in enumerate(restarts):
                    share = (1 - _RACING) / (len(restarts) - number * (1 - _RACING))
                    own = this_round.portion(share)
                    evolved += [evolve(self._arena, restart, own, self._generator)]
                restarts = self._survivors(evolved, this_round.portion(1), tolerance)
                tolerance /= _CLOSING
                self._is_gaining |= self.best.form is not form
                if seconds_left() <= 0:
                    break

    def is_stuck(self) -> bool:
        return is_idle(self._arena, self.best.policy, self.value, self._generator)

    def _survivors(
        self, restarts: list[Restart], budget: Budget, tolerance: float
    ) -> list[Restart]:
        """The better half, but none that is behind by more than `tolerance` of the best value.

        The first, which led the round before, ranks second at worst, since one short run can spoil
        it. The best so far races too, and stays unless it is beaten.
        """
        entrants = [*restarts, self.best]
        race = Race(self._arena, [each.policy for each in entrants], budget, self._generator)
        ranking, values = race.ranking(), [race.value(k) for k in range(len(entrants))]
        lead, is_open = race.lead(ranking[0], len(entrants) - 1), not self.history
        # A turn's survivor has earned the benefit of the doubt, unless it is of another form.
        is_same_form = entrants[ranking[0]].form is self.best.form
        is_trusted = is_open or (len(restarts) == 1 and is_same_form)
        winner = ranking[0] if is_trusted or lead.mean > lead.error else -1
        if not (is_open or entrants[winner].form is self.best.form):
            self.former = self.best
        self.best, self.value = entrants[winner], values[winner]
        self._is_gaining = is_open or lead.is_significantly_above(0)
        for restart, value in zip(restarts, values, strict=False):
            score = value.mean if math.isfinite(value.mean) else None
            step = float(np.median(restart.step))
            self.history.append({"form": restart.form.name, "step": step, "score": score})
            logger.info("%s", self.history[-1])
        ranked = [number for number in ranking if number < len(restarts)]
        half = list(dict.fromkeys([ranked[0], 0, *ranked]))[: (len(restarts) + 1) // 2]
        far = tolerance * abs(self.value.mean)
        near = [entrants[number] for number in half if not race.lead(winner, number).mean > far]
        return near or [self._resumed()]

    def _resumed(self) -> Restart:
        return self.best._replace(step=np.maximum(self.best.step, _SMALLEST_STEP))

    def _refinements(self, imitations: list[Restart], budget: Budget) -> list[Restart]:
        def tries(restart: Restart) -> int:
            return self._tried[restart.form.name]

        best = self._resumed()
        count = self._room(best, budget, _MOST_LATER)
        visited = visits_of(self._arena, best.policy, self._generator)
        extensions = best.form.extensions(best.policy, visited[0], self._generator)
        larger = [Restart(*each, _REFINING_STEP) for each in extensions]
        # Large weights only switch between the ends of a range, and no small step undoes that.
        forms = sorted(self._forms, key=lambda form: self._tried[form.name])[:_IMITATED]
        anew = [Restart(form, form.imitating(*visited), _REFINING_STEP) for form in forms]
        others = sorted(larger + anew, key=tries)
        # A larger form is behind at first, so beside a stalled best it would never get the time.
        first = best if self._is_gaining or not larger else min(larger, key=tries)
        others = [first, *imitations, *(each for each in others if each is not first)][: count - 1]
        self._tried.update(each.form.name for each in others if each is not best)
        return [*others, *islice(self._fresh, count - len(others))]

    def _room(self, like: Restart, budget: Budget, most: int) -> int:
        """For how many restarts the budget suffices."""
        arena, twice, cost = self._arena, np.array([like.policy.parameters] * 2), math.inf
        sample = Sample.of_size(0, SHORTEST_RUN if arena.discount is None else 1, arena.discount)
        for _ in range(2):  # the first may load code
            began, played = budget.spent, arena.play_each(like.policy, twice, sample)
            budget.count(sum(each.steps.sum() for each in played) * work_of(like.policy))
            cost = min(cost, (budget.spent - began) / 2)
        count = 1 / max(cost * _LEAST_EFFORT, 1e-12)
        return int(np.clip(count / math.log2(2 + count), _FEWEST_RESTARTS, most))

    def _imitations(self, teacher: Any, budget: Budget) -> list[Restart]:
        """In the forms that serve it best."""
        visited = visits_of(self._arena, teacher, self._generator)
        forms = [form.with_own_biases() for form in self._forms[:_MOST_IMITATED]]
        policies = [form.imitating(*visited) for form in forms]
        if not policies:
            return []
        race = Race(self._arena, policies, budget.portion(_IMITATING), self._generator)
        best = race.ranking()[:_IMITATED]
        return [Restart(forms[number], policies[number], _REFINING_STEP) for number in best]

    def _fresh_restarts(self) -> Iterator[Restart]:
        if self._rule:
            form = RuleForm(np.ones(len(self._rule.parameters)))
            yield from (Restart(form, self._rule, step) for step in (0.3, 0.1, 1.0, 3.0))
            return
        greedy = self._greedy_forms()
        found = []
        for variant, (step, share) in enumerate(_FRESH):
            kinds: list[list[Any]] = [
                [(form, form.policy(share)) for form in alike]
                for _, alike in groupby(self._forms, lambda form: (form.widest, form.is_constant))
            ]
            kinds.insert(1, greedy if share else [])
            # One form of each kind comes first, since a short search tries only a few.
            for number, (form, policy) in enumerate(filter(None, chain(*zip_longest(*kinds)))):
                # Of all guesses, where amounts begin most often decides what a search finds.
                is_early = variant == 1 and number == 0 and not getattr(form, "has_scores", True)
                place = 0.5 if is_early else number + 2 * variant
                found += [(place, Restart(form, policy, step, is_fresh=True))]
        yield from (restart for _, restart in sorted(found, key=lambda each: each[0]))

    def _greedy_forms(self) -> list[tuple[GreedyForm, Lookahead]]:
        arena = self._arena
        if not isinstance(arena, ModelArena):
            return []
        policy, entries = Lookahead(arena.codec, arena.discount), _entries_of(arena)[0]
        seed = int(self._generator.integers(2**31))
        # Long runs meet rewards that single steps do not, but there gains and losses cancel.
        pilots = ModelArena(arena.codec, None), arena
        samples = Sample(seed, _PILOT_STEPS, 1), Sample(seed, 2, _PILOT_STEPS)
        totals = [each.play(None, sample) for each, sample in zip(pilots, samples, strict=True)]
        reward = max(float(np.abs(each.rewards).sum() / each.steps.sum()) for each in totals) or 1.0
        groups, left = [], np.arange(len(entries.low))
        for family in sorted(families(entries), key=len):  # a run comes before its whole array
            groups += [family] if np.isin(family, left).all() else []
            left = np.setdiff1d(left, family) if groups and groups[-1] is family else left
        shared = GreedyForm((*groups, *left[:, None]), reward, self._wandered)
        return [(shared, policy), *shared.extensions(policy, np.zeros(0), self._generator)]


def _linear_forms(arena: ModelArena | PlayedArena, spread: Floats) -> list[NetworkForm]:
    make: Any = partial(NetworkPolicy, arena.codec) if isinstance(arena, ModelArena) else None
    if isinstance(arena, PlayedArena):
        make = partial(PlayedNetwork, arena.observations, arena.env.actions)
    return list(linear_forms(make, *_entries_of(arena), spread))


def _entries_of(arena: ModelArena | PlayedArena) -> tuple[Entries, Entries]:
    """Of observations and of actions. A model's are the whole numbers of its engine."""
    if isinstance(arena, PlayedArena):
        seen, acts = arena.observations, arena.env.actions
        return (
            Entries(seen.names, seen.low, seen.high, ~seen.is_label, seen.is_label),
            Entries(acts.names, acts.low * 1.0, acts.high * 1.0, acts.is_real, acts.is_label),
        )
    model, choices = arena.model, np.array(arena.model.choices, float)
    is_label = state_grid(model).is_label | (not model.has_vectors)
    low, high = model.low.astype(np.float64), model.high.astype(np.float64)
    source = source_of(model)
    names: Sequence[str] = [""] * len(choices)
    if isinstance(source, Simulator) and source.choices == model.choices:
        names = description_of(source).action.names
    return (
        Entries(model.coordinate_names, low, high, is_label & False, is_label),
        Entries(names, 0 * choices, choices - 1, choices < 0, action_grid(model).is_label),
    )
