"""Scoring policies by simulation on common random numbers, for models with no table."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sojourn.agents.auto_weights.recovery import RECOVERIES, stuck_states
from sojourn.agents.auto_weights.scorer import Trial
from sojourn.agents.auto_weights.structure import Structure, find_structure
from sojourn.agents.auto_weights.visited_states import RUNS, VisitedStates
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.policy import GreedyPolicy, myopic_policy
from sojourn.agents.greedy.scoring import Laps, best_heuristic, work_per_decision
from sojourn.agents.planners.averaged import AveragedFitting
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.sampled import ScenarioFitting, fit_sample, scale_rows
from sojourn.envs.engine.fineness import COARSE, USUAL
from sojourn.envs.engine.process import has_events, is_exact
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, seconds_left

_WORK_PER_SCORE = 1.5e7  # outcomes looked at
_WORK_PER_FITTING = 1e6
_LAPS = 6  # in a whole score. After the warm-up, each is as long as all before it.
# In a slow system, a better policy may first pay to empty it. Short laps would see only that.
_SLOW_WARM_UP, _SLOW_LAPS = 0.5, 4
_DECISIVE = 3.5  # standard errors
_FAR_BETTER = 0.1  # relatively. A smaller lead may not last once the runs have left the start.
_QUEUES_PER_EFFORT = 10  # an event moves one job, so many queues need longer runs
_MUCH_LARGER = 1.5  # such a basis must lead by a standard error
_HEURISTICS_SHARE = 0.2  # of a time limit; a model may tune its own at length
_SCORES_IN_TIME = 150
_AMPLE = 3  # with time for over so many times the usual work, the work grows
_USUAL_SAMPLE, _LARGEST_SAMPLE, _LONGEST_SCORE = 6000, 24_000, 4e6
_PROBED_STATES = 600
_RECOVERY_STEPS = 30, 1000
_PERSISTENT = 0.4  # a correlation; above it, a system remembers for over 50 decisions
_MANY_STATES = 1e7  # with fewer, most decisions are remembered


def usual_fineness(model: Model) -> float:
    """Of the scenarios on which candidates act."""
    return USUAL if is_exact(model) or model.count_states() <= _MANY_STATES else COARSE


class SimulationScorer(VisitedStates):
    start: StatePolicy | None = None
    resolution = 5e-4  # about the noise between two policies on common random numbers

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        super().__init__(model, discount, generator)
        self._scoring_seed = int(generator.integers(2**63))
        affordable = np.inf  # decisions, in each score
        if seconds_left() < np.inf:
            affordable = seconds_left() / _SCORES_IN_TIME / self._seconds_per_decision()
        self._near_start = self._random_visits(4 * affordable)
        self._probes = int(np.clip(affordable, 100, _PROBED_STATES))
        work = work_per_decision(model, self.states)
        if self.structure.is_all_fresh:
            work = sum(model.choices) + len(model.high)
        effort = max(has_events(model) * len(model.high) / _QUEUES_PER_EFFORT, 1)
        self._steps = int(effort * np.clip(_WORK_PER_SCORE / work, 8e3, 1e6))
        self.sample_size = int(np.clip(_WORK_PER_FITTING / work, 1200, _USUAL_SAMPLE))
        self._most_laps = _LAPS
        #: Below 1 if even the shortest useful score is more than the usual work.
        self.share_of_rounds = min(effort * _WORK_PER_SCORE / work / self._steps, 1.0)
        if affordable < np.inf:
            steps = np.clip(self._steps, affordable / _AMPLE, affordable)
            size = np.clip(self.sample_size, affordable / 4 / _AMPLE, affordable / 4)
            self._steps = int(np.clip(steps, 200, _LONGEST_SCORE))
            self.sample_size = int(np.clip(size, 120, _USUAL_SAMPLE))

    def _seconds_per_decision(self) -> float:
        """The quickest of several runs, since one may also load code or be kept waiting."""
        policy, paces = myopic_policy(self.model, self.discount), list[float]()
        runs = Rollouts(self.model, policy, RUNS, self.generator, explore=0.5)
        spent, steps = 0.0, 1
        while spent < min(seconds_left() / 300, 0.05) or len(paces) < 3:
            left = seconds_left()
            runs.run(steps)
            spent = left - seconds_left()
            paces.append(spent / (RUNS * steps))
            steps *= 2
        return min(paces[-2:])

    def intensify(self) -> None:
        """From now on, score on runs twice as long, and fit on a larger sample."""
        self._most_laps += 1
        self.sample_size = min(2 * self.sample_size, _LARGEST_SAMPLE)

    def is_slow(self, best: Trial) -> bool:
        """Whether the system takes many decisions to fill or to empty, under the best policy.

        Short runs then never see it full, and favour a policy that lets it fill. Queues with no
        limit may never settle at all, and a station model affords long runs.
        """
        if self.discount is not None or self.model.unlimited or has_events(self.model):
            return False
        return best.laps is not None and best.persistence > _PERSISTENT

    def afresh(self, best: Trial) -> Trial:
        """Score on new random numbers from now on, since the best owes something to the old."""
        self._scoring_seed = int(self.generator.integers(2**63))
        self._starts = None
        if best.laps is not None and self.is_slow(best):
            # Later runs go on from these. One begins at the start, where a policy may be stuck.
            self._starts = np.vstack([self.model.start, best.laps.states[1:]])
        laps = self._laps(best.policy)
        self._lengthened(laps, self._most_laps - 1)
        return best._replace(score=laps.score(), laps=laps)

    @cached_property
    def structure(self) -> Structure:
        some = self.generator.permutation(self.states)[: self._probes]
        return find_structure(self.model, self.discount, some, self.generator)

    def review_structure(self, visits: Floats) -> None:
        """Random actions may never reach the states in which a coordinate flows."""
        met = int(np.count_nonzero(visits))
        some = self.generator.choice(len(visits), min(self._probes, met), False, visits)
        found = find_structure(self.model, self.discount, self.states[some], self.generator)
        if len(found.sums) > len(self.structure.sums):
            self.structure = self.structure._replace(sums=found.sums)

    def opening(self) -> Trial:
        """`start`, or else the best of the model's heuristics, if it has a stable one."""
        rule, steps = None, self._steps // 16
        with suppress(OutOfTimeError), time_limit(_HEURISTICS_SHARE * seconds_left()):
            rule = self.start or best_heuristic(
                self.model, self.discount, steps, self._scoring_seed
            )
        myopic = myopic_policy(self.model, self.discount, self.structure.is_all_fresh)
        unscored = Trial(myopic, -np.inf, self._near_start, self._near_start)
        # Only a fit can be kept or stepped from, so a heuristic does not compete.
        tried = unscored if rule is None else self.assess(rule, unscored)
        return tried._replace(score=-np.inf, laps=None)

    def assess(self, policy: StatePolicy, best: Trial) -> Trial:
        return self.with_visits(self.race(policy, best), best)

    def follow(self, policy: StatePolicy, last: Trial) -> Trial:
        return self.with_visits(last._replace(policy=policy, laps=None, lead=0.0), last)

    def race(self, policy: StatePolicy, best: Trial) -> Trial:
        """Lap by lap beside the best, until it is clear which is better. It notes no visits."""
        own = self._laps(policy)
        lead = doubt = 0.0
        for laps in range(_SLOW_LAPS if self.goes_on else 2, self._most_laps + 1):
            mine = self._lengthened(own, laps)
            if best.laps is None or own.has_run_away:
                lead = -np.inf if own.has_run_away else np.inf
                break
            theirs = self._lengthened(best.laps, laps)
            lead = float(np.mean(mine - theirs))
            doubt = 0.0 if np.isinf(lead) else _DECISIVE * np.std(mine - theirs) / (RUNS - 1) ** 0.5
            is_clear = abs(lead) >= doubt
            if is_clear and not 0 < lead < _FAR_BETTER * abs(theirs.mean()):
                break
        if lead > 0 and _functions(policy) > _MUCH_LARGER * _functions(best.policy):
            lead -= min(doubt / _DECISIVE, lead)  # it has more ways to go wrong unseen
        return best._replace(policy=policy, score=own.score(), laps=own, lead=lead)

    def traps(self, trial: Trial, best: Trial) -> Floats | None:
        """For a narrow winner in the long run: its visits where it fails to recover, if it does."""
        if self.discount is not None or not 0 < trial.lead < _FAR_BETTER * abs(best.score):
            return None
        usual = self.states[self.generator.choice(len(best.visits), RECOVERIES, p=best.visits)]
        steps = int(np.clip(self._steps / 4 / RECOVERIES, *_RECOVERY_STEPS))
        stuck = stuck_states(self.model, trial.policy, best.policy, usual, steps, self.generator)
        return self._shares(stuck) if len(stuck) else None

    def with_visits(self, trial: Trial, best: Trial) -> Trial:
        is_sound = trial.lead > -_FAR_BETTER * abs(best.score)
        steps = self._steps / (1 if self.goes_on else 4)
        visits, early, persistence = self._visits_of(trial.policy, steps, is_sound)
        return trial._replace(visits=visits, early_visits=early, persistence=persistence)

    def _laps(self, policy: StatePolicy) -> Laps:
        model, seed = self.model, self._scoring_seed
        return Laps(model, policy, self.discount, seed, RUNS, starts=self._starts)

    def _lengthened(self, runs: Laps, laps: int) -> Floats:
        while len(runs) < laps and not runs.has_run_away:
            share = 2.0 ** (max(len(runs), 2) - _LAPS)
            runs.add(int(self._steps * (_SLOW_WARM_UP if self.goes_on and not runs else share)))
        return runs.by_run(laps)

    def _fitting(
        self, features: Features, chosen: Ints, weights: Floats, zero_at: Ints | None
    ) -> Fitting:
        states, fresh = self.states[chosen], self.structure.fresh
        if fresh and zero_at is None and not features.reads(fresh):
            return AveragedFitting(features, self.discount, states, weights, fresh, self.generator)
        if usual_fineness(self.model) == COARSE:
            rows = scale_rows(self.model, self.discount, states)
            return ScenarioFitting(rows, features, weights, zero_at)
        return fit_sample(features, self.discount, states, weights, zero_at)


def _functions(policy: StatePolicy) -> int:
    return policy.fitted.features.size if isinstance(policy, GreedyPolicy) else 0
