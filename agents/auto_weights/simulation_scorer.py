"""Without a table: policies race on common random numbers, and their visits make the sample."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sojourn.agents.auto_weights.scorer import Scorer, Trial
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.policy import GreedyPolicy, myopic_policy
from sojourn.agents.greedy.work import work_per_decision
from sojourn.agents.planners.averaged import AveragedFitting
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.sampled import ScenarioFitting, UnlistedFitting, fit_sample, scale_rows
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.heuristics import best_heuristic
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import calls_python, has_events, is_exact
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.scenario_count import COARSE, USUAL
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, seconds_left

MOST_NUMBERS = 10**7  # in the states that are held
_RUNS, _OPENING_STEPS = 8, 100
_WORK_PER_RACE, _WORK_PER_FIT = 2e7, 1e6  # outcomes looked at, with no time limit
_RACES_IN_TIME = 120
_USUAL_SAMPLE, _LARGEST_SAMPLE = 6000, 24_000
_HEURISTICS_SHARE = 0.2  # of a time limit; a model may tune its own at length
# Chances of a random action, which shows the states with which the greedy rule compares.
_EXPLORE, _WIDE_EXPLORE = 0.03, 0.3
_WIDE_SHARE, _DETOUR_STEPS = 0.3, 5
_LEAST_WEIGHT = 0.3  # of a discounted episode. Its later states matter less, and are seen less.
_COLLAPSE = 0.1  # of a score
_SLOW_IN_RUNS, _SLOW_IN_DECISIONS = 0.2, 100  # an autocorrelation time
_DUEL, _LONE = 2, 1 / 8  # the steps of a race of two policies, and of one, beside the usual
_MANY_STATES = 1e7  # with fewer, most decisions are remembered


def usual_scenario_factor(model: Model) -> float:
    """Of the scenarios on which candidates act."""
    return USUAL if is_exact(model) or model.count_states() <= _MANY_STATES else COARSE


class SimulationScorer(Scorer):
    """Visits are shares of the states known so far, in the order in which those were met."""

    resolution = 5e-4  # about the noise between two policies on common random numbers
    steps = (1.0, 0.4, 0.15)  # since a fit holds only where its sample lies
    most_functions = 1000

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        super().__init__(model, discount, generator)
        self._arena = ModelArena(Codec(model), discount)
        self._index = StateIndex(model.low, model.high, model.start_states)
        self._scores = list[float]()  # of the best policy, in each of its races
        self._autocorrelation_times = list[float]()  # in runs, under each near policy
        affordable = np.inf  # decisions, in each race
        if seconds_left() < np.inf:
            pace = self._arena.seconds_per_decision(myopic_policy(model, discount))
            affordable = seconds_left() / _RACES_IN_TIME / pace
        self.probes = int(np.clip(affordable, 100, self.probes))
        self._near_start = self._shares(self._visited(None, self.probes // 10, _OPENING_STEPS))
        self.structure = self._probe((self._near_start > 0) / np.count_nonzero(self._near_start))
        work = self._outcomes = work_per_decision(model, self.states)
        if self.structure.is_all_exogenous:
            work = sum(model.choices) + len(model.high)
        steps = np.clip(_WORK_PER_RACE / work, 1e4, 2e6)
        size = np.clip(_WORK_PER_FIT / work, 1200, _USUAL_SAMPLE)
        if affordable < np.inf:  # a decision of a fitted w is slower than a myopic one
            steps = np.clip(steps, affordable / 3, affordable)
            size = np.clip(size, affordable / 12, affordable / 4)
        self._race_steps = max(float(steps), 200)
        self.sample_size = int(np.clip(size, 120, _USUAL_SAMPLE))

    @property
    def states(self) -> Ints:
        return self._index.states

    def reach(self) -> Ints:
        return np.asarray(np.minimum(self.states.max(axis=0) + 1, self.model.high))

    def keep_only(self, wanted: Flags) -> None:
        self._index = StateIndex(self.model.low, self.model.high, self.states[wanted])

    def intensify(self) -> None:
        self._race_steps *= 2
        self.sample_size = min(2 * self.sample_size, _LARGEST_SAMPLE)

    def review(self, visits: Floats) -> None:
        sums = max(self.structure.sums, self._probe(visits).sums, key=len)
        self.structure = self.structure._replace(sums=sums)

    def opening(self, start: StatePolicy | None = None) -> Trial:
        """`start`, or else the best of the model's heuristics, if it has a stable one."""
        steps, seed = int(self._race_steps / 16) + 1, int(self.generator.integers(2**63))
        with suppress(OutOfTimeError), time_limit(_HEURISTICS_SHARE * seconds_left()):
            start = start or best_heuristic(self.model, self.discount, steps, seed)
        if start is not None:  # only a fit can be kept or stepped from, so it does not compete
            return Trial(start, -np.inf, self.visits_of(start))
        myopic = myopic_policy(self.model, self.discount, self.structure.is_all_exogenous)
        return Trial(myopic, -np.inf, self._near_start)

    def challenge(self, policies: Sequence[GreedyPolicy], best: Trial) -> Trial:
        entrants = [*policies, best.policy] if best.score > -np.inf else policies
        if self.discount is None and not self.model.unlimited and best.score > -np.inf:
            # Short runs from the start would never see a slow system full, nor a trap.
            usual = self.generator.choice(self.states, _RUNS - 1, p=self.padded(best.visits))
            self._arena.starts = np.vstack([self.model.start, usual])
        steps = self._race_steps * {1: _LONE, 2: _DUEL}.get(len(entrants), 1)
        race = Race(self._arena, entrants, Budget(steps=steps), self.generator)
        winner = next(number for number in race.ranking() if number < len(policies))
        policy, value = policies[winner], race.value(winner)
        lead = np.inf if value.mean > -np.inf else -np.inf
        if best.score > -np.inf and lead > 0:
            # A rare bad run of the best policy must not let in one that is far worse as a rule.
            self._scores.append(race.value(len(policies)).mean)
            score = float(np.median(self._scores[-3:]))
            most = value.mean + value.half_width - score + _COLLAPSE * abs(best.score)
            lead = min(race.lead(winner, len(policies)).mean, most) / (abs(best.score) or 1)
        self._scores = [value.mean] if lead > 0 else self._scores
        visited = self._usual_states(policy)
        if self._arena.starts is not None and lead > -_COLLAPSE:
            self._note_mixing(policy.fitted.at(visited).reshape(_RUNS, -1))
        return Trial(policy, value.mean, self._with_detours(policy, visited), lead)

    def _note_mixing(self, values: Floats) -> None:
        """From w along each run. Runs that have mixed agree on its mean (Gelman and Rubin 1992)."""
        self._autocorrelation_times.append(values.mean(axis=1).var() / (values.var() or np.inf))
        run = max(self._visiting_steps, self._records) / _RUNS
        is_slow = np.mean(self._autocorrelation_times) > max(
            _SLOW_IN_RUNS, _SLOW_IN_DECISIONS / run
        )
        self.mixes_slowly = bool(is_slow) and self.structure.clock is None

    def score_of(self, best: Trial) -> float:
        """From its later races, since the one that it won flatters it."""
        later = [each for each in self._scores[1:] if np.isfinite(each)]
        return float(np.mean(later[-4:])) if later else best.score

    def visits_of(self, policy: StatePolicy) -> Floats:
        return self._with_detours(policy, self._usual_states(policy))

    @property
    def _visiting_steps(self) -> float:
        return self._race_steps / 6

    @property
    def _records(self) -> int:
        return int(np.clip(self._visiting_steps, self.sample_size, 3 * self.sample_size))

    def _usual_states(self, policy: StatePolicy) -> Ints:
        """Those of one run after those of another."""
        every = int(np.clip(self._visiting_steps / self._records, 1, 20))
        steps = every * self._records // _RUNS
        return self._visited(policy, _RUNS, steps, every, starts=self._arena.starts)

    def _with_detours(self, policy: StatePolicy, visited: Ints) -> Floats:
        """Add the states on the way back from a random action, where a decision also reads w."""
        records = self._records
        if has_events(self.model) and self.discount != 1:  # there an action moves no state
            return self._shares(visited)
        if self.discount == 1:  # a small change of policy moves the whole course of an episode
            wide = self._visited(policy, _RUNS, records // _RUNS, 2, _WIDE_EXPLORE)
        else:
            wide = self.generator.choice(visited, records // (2 * _DETOUR_STEPS) + 1)
            upset = Rollouts(self.model, None, len(wide), self.generator, starts=wide)
            upset.run(1)
            wide = self._visited(policy, len(wide), _DETOUR_STEPS, 1, 0.15, upset.states)
        return self.blend(self._shares(visited), self._shares(wide), _WIDE_SHARE)

    def episodes(self, policy: StatePolicy, clock: int, functions: int) -> Ints | None:
        """The states of enough episodes to fit each period alone, if so many can be afforded."""
        least = functions * int(self.model.high[clock] - self.model.low[clock])
        room = min(16 * self.sample_size, MOST_NUMBERS // len(self.model.high))
        if room < 2 * least:
            return None
        steps, chances = min(room, 6 * least) // (2 * _RUNS), (_EXPLORE, _WIDE_EXPLORE)
        return np.vstack([self._visited(policy, _RUNS, steps, 1, each) for each in chances])

    def _visited(
        self,
        policy: StatePolicy | None,
        runs: int,
        steps: int,
        every: int = 1,
        explore: float = _EXPLORE,
        starts: Ints | None = None,
    ) -> Ints:
        rollouts = Rollouts(
            self.model,
            policy,
            runs,
            self.generator,
            discount=self.discount if starts is None else None,
            explore=explore,
            least_weight=_LEAST_WEIGHT,
            starts=starts,
        )
        rollouts.run(steps, record_every=every)
        return rollouts.visited

    def _shares(self, visited: Ints) -> Floats:
        counts = np.bincount(self._index.add(visited))
        return self.padded(counts / counts.sum())

    def _fitting(
        self, features: Features, chosen: Ints, weights: Floats, zero_at: Ints | None
    ) -> Fitting:
        states, exogenous = self.states[chosen], self.structure.exogenous
        if exogenous and zero_at is None and not features.reads(exogenous):
            return AveragedFitting(
                features, self.discount, states, weights, exogenous, self.generator
            )
        is_coarse = usual_scenario_factor(self.model) == COARSE
        numbers = self._outcomes * len(states) * features.size
        if is_coarse or (
            numbers > MOST_NUMBERS and features.is_compiled and not calls_python(self.model)
        ):
            made = ScenarioFitting if is_coarse else UnlistedFitting
            return made(scale_rows(self.model, self.discount, states), features, weights, zero_at)
        return fit_sample(features, self.discount, states, weights, zero_at)
