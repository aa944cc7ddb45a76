"""Tuning without a table, where the basis matters most.

Each shape of basis that the model's structure offers gets a lane: a few fits, each from the last
one's policy, over a growing horizon. Moves then vary the recipe of the best fit, one thing at a
time. With a time limit, each turn of them takes larger samples and longer runs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import TypeAlias

import numpy as np

from sojourn.agents.auto_weights.backward import backward_values, without_clock
from sojourn.agents.auto_weights.crossings import crossing_strengths
from sojourn.agents.auto_weights.scorer import Trial
from sojourn.agents.auto_weights.shaped_bases import (
    COORDINATES,
    CROSSED_CURVES,
    LINES,
    SUMS,
    offers,
    shaped,
    totals_of,
)
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.auto_weights.tuner import Kept, Recipe, Tuner
from sojourn.agents.auto_weights.visited_states import MOST_NUMBERS
from sojourn.agents.bases.basis import Basis, joined
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.totals import Total
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.engine.process import has_events
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import seconds_left
from sojourn.envs.support.progress import track

_FIRST_HORIZON, _LONGEST_HORIZON, _RUN_UP = 10, 200, (90, 270, None)  # in decisions
_LONGEST_LANE, _PATIENCE = 7, 2  # in fits
_MOST_FALLS = 3  # since a peak may have been luck
_FEWEST_ROUNDS = 12  # enough to try most shapes
_LANES_SHARE = 0.5  # of a time limit
_IDLE_MOVES = 5  # with no time limit, so many in a row end the tuning
_STEPS = (1.0, 0.4, 0.15)  # from the best w towards a new one
# Relative gains and losses.
_NO_WORSE = 0.002  # part of such a step would do no better
_WORTH_A_FIT = 0.005  # a lane or a move that gains this much goes on
_UNSUITED, _TURNS_OUT = 0.1, 4  # a move that loses this much sits out so many turns
_ALIKE = 0.02  # a fit that scores this near the best agrees with it
_NEAR = 0.1  # a lane that is no further behind than this looks farther ahead
_HOPELESS = 0.6  # a lane that is this far behind ends
# The shares of the newest visits in running means: a lane's own, and those of a step too far.
_LANE_RATE, _RUN_UP_RATE, _ASTRAY_RATE = 0.4, 0.7, 0.15
_SIGNIFICANT = 3.0  # the z-score of a crossing
_MOST_LP_STATES = 2500  # the time of an LP grows much faster than its sample
_FEWEST_STATES_PER_FUNCTION = 6

Move: TypeAlias = Callable[[Recipe], Recipe]


@dataclass
class Guidance:
    """From the race that a planner runs in."""

    start: StatePolicy | None = None  # in place of the model's best heuristic
    basis: Basis | None = None  # it joins each candidate basis
    goes_on: Callable[[FittedValue], bool] = lambda best: True  # asked after each fit
    is_stopped: bool = False


def next_horizon(horizon: float | None) -> float | None:
    return None if horizon is None or horizon > _LONGEST_HORIZON else 3 * horizon


class SampleTuner(Tuner):
    most_functions = 1000
    guidance = Guidance()
    _scorer: SimulationScorer
    _lane_visits: Floats
    _agreeing = 0  # fits, since the last that was plainly better
    _recipe: Recipe | None = None  # of the fit that is kept
    _peak: tuple[float, Recipe] | None = None  # the highest score of any that was kept
    _falls = 0

    def explore(self, lanes: Sequence[Recipe], moves: Sequence[Move], rounds: int) -> Kept:
        seconds, done = seconds_left(), 0.0
        self._strengths = dict[tuple[Total, ...], Floats]()
        if seconds == np.inf:
            rounds = max(round(rounds * self._scorer.share_of_rounds), min(rounds, _FEWEST_ROUNDS))
        if rounds < _FEWEST_ROUNDS:  # the most general shape must not be left out
            lanes = lanes[-1:]
        with track("Fitting", 1.0) as advance:
            for number, _ in enumerate(islice(self._rounds(lanes, moves), rounds), 1):
                by_clock = 1 - seconds_left() / seconds if 0 < seconds < np.inf else 0.0
                before, done = done, max(number / rounds, by_clock)
                advance(done - before)
                if self._kept and not self.guidance.goes_on(self._kept[0]):
                    self.guidance.is_stopped = True
                    break
        is_spent = len(self._history) >= rounds
        return self.kept(StopReason.BUDGET_SPENT if is_spent else StopReason.NO_IMPROVEMENT)

    def kept(self, reason: StopReason) -> Kept:
        best = self._best
        if best.laps is not None:
            self._score = best.laps.score()  # its runs have grown since it took the lead
        return super().kept(reason)

    def _rounds(self, lanes: Sequence[Recipe], moves: Sequence[Move]) -> Iterator[None]:
        scorer = self._scorer
        offered, lanes = lanes, self._suited(lanes)
        is_tame = not isinstance(self._best.policy, GreedyPolicy) and not has_events(scorer.model)
        if is_tame and lanes[-1].price is None:  # a heuristic's value needs no horizon. An LP does.
            self._play(lanes[-1]._replace(iterations=lanes[-1].iterations + 2))
            yield
        seconds = _LANES_SHARE * seconds_left() / len(lanes)
        for lane in lanes:
            yield from self._lane(lane, seconds)
        sums = scorer.structure.sums
        scorer.review_structure(scorer.padded(self._focus))
        lanes = self._suited(offered)
        # The first lane began from the myopic policy, and may have failed for that alone.
        has_lost = seconds < np.inf and (self._recipe is None or self._recipe.view != SUMS)
        for lane in lanes:
            if lane.view == SUMS and (has_lost or scorer.structure.sums != sums):
                yield from self._lane(lane, seconds)
        back_at, idle = dict[int, int](), 0
        for turn in count():
            left = seconds_left()
            for number, move in enumerate(moves):
                gain = np.inf if turn >= back_at.get(number, 0) else 0.0
                while gain > _WORTH_A_FIT:
                    gain = self._play(move(self._recipe or lanes[-1]))
                    idle = 0 if gain > scorer.resolution else idle + 1
                    back_at[number] = turn + _TURNS_OUT * (gain < -_UNSUITED)
                    yield
                    yield from self._lane_after_a_fall(seconds)
                if left == np.inf and (idle >= _IDLE_MOVES or turn >= _TURNS_OUT):
                    return
                if scorer.states.size > MOST_NUMBERS:
                    self._forget()
            if left < np.inf:
                if seconds_left() > 2 * (left - seconds_left()):
                    scorer.intensify()
                self._best = scorer.afresh(self._best)
                yield from self._lane_after_a_fall(seconds)
                # From a better policy, and on a larger sample, another shape may now be the best.
                yield from self._lane(lanes[-1 - turn % len(lanes)], 2 * seconds)

    def _lane_after_a_fall(self, seconds: float) -> Iterator[None]:
        """Go back to the shape that has scored highest, if the best now scores far less.

        A good fit can meet a trap in a later run. Any fit then beats it, and the moves would go on
        to vary a poor recipe. The scores of queues fall anyway, as their runs grow.
        """
        if self._peak is None or self._falls >= _MOST_FALLS or has_events(self._scorer.model):
            return
        score, recipe = self._peak
        if self._best.score < score - _NEAR * abs(score):
            self._falls += 1
            yield from self._lane(recipe, 2 * seconds)

    def _suited(self, lanes: Sequence[Recipe]) -> Sequence[Recipe]:
        structure = self._scorer.structure
        lanes = [lane for lane in lanes if offers(structure, lane.view)]
        if self._basis is not None:
            return lanes[-2:]
        # Near the end a value is far from linear, and a crossing cannot change with the clock.
        unsuited = () if self._clock is None else (LINES, CROSSED_CURVES)
        return [lane for lane in lanes if lane.family not in unsuited]

    def _lane(self, recipe: Recipe, seconds: float) -> Iterator[None]:
        if is_slow := self._scorer.is_slow(self._best):
            self._best = self._scorer.afresh(self._best)
        own, left = self._best, seconds_left()
        horizon = _FIRST_HORIZON if own.score == -np.inf else self._recipe and self._recipe.horizon
        self._lane_visits = self._blend(self._focus, self._seen, _LANE_RATE * (not is_slow))
        self._explorer, highest, idle = own, -np.inf, 0
        # In a slow system any horizon misleads, and scores are too noisy to guide each step.
        for horizon in _RUN_UP if is_slow else ():
            self._play(recipe._replace(horizon=horizon, exploratory=True, is_scored=False))
            self._lane_visits = self._blend(self._lane_visits, self._explorer.visits, _RUN_UP_RATE)
        for number in range(_LONGEST_LANE):
            self._play(recipe._replace(horizon=horizon, exploratory=True))
            last, best = self._explorer, self._best
            self._lane_visits = self._blend(self._lane_visits, last.visits, _LANE_RATE)
            yield
            # A lane goes on while it closes on the best policy, or is that.
            behind = 0.0 if last is best else -last.lead
            if last is best:
                has_gained = last.lead > _WORTH_A_FIT * abs(last.score)
            else:
                needed = max(behind / 2, _NO_WORSE * abs(best.score))
                has_gained = highest > -np.inf and last.score - highest > needed
            idle = 0 if has_gained else idle + 1
            if best.score > -np.inf and (idle >= _PATIENCE or behind > _HOPELESS * abs(best.score)):
                break
            # The later shapes must get their turn.
            allowed = seconds * (2 if last is best and has_gained else 1)
            if (number or is_slow) and left - seconds_left() > allowed:
                break
            highest = max(highest, last.score)
            horizon = next_horizon(horizon) if behind < _NEAR * abs(best.score) else horizon
            if not is_slow and self._scorer.is_slow(best):  # as the very first fit may show
                yield from self._lane(recipe, 2 * seconds)
                break

    def _play(self, recipe: Recipe) -> float:
        kept = self._kept
        if self._clock is not None:  # the problem has a horizon of its own
            recipe = recipe._replace(horizon=None)
        gained = super()._play(recipe)
        if self._kept is not kept:
            self._recipe = recipe._replace(exploratory=False)
            if self._peak is None or self._score > self._peak[0]:
                self._peak = self._score, self._recipe
        return gained

    @property
    def _clock(self) -> int | None:
        return self._scorer.structure.clock if self._scorer.discount == 1 else None

    def _fit(self, fitting: Fitting, first: Trial, recipe: Recipe) -> tuple[Fit, str]:
        """With a clock there is no steady state to keep Galerkin's equations sound."""
        scorer, clock = self._scorer, self._clock
        if clock is None or recipe.method != "galerkin" or self._method:
            return super()._fit(fitting, first, recipe)
        if self._basis is None:
            features = without_clock(fitting.features, clock)
            visited = scorer.episodes(first.policy, clock, features.size)
            if visited is not None:
                fresh = scorer.structure.independent
                values = backward_values(features, clock, fresh, visited, fitting.states)
                return Fit(fitting.project(values), Result(StopReason.BUDGET_SPENT)), "backward"
        return self._refit(fitting, first, recipe._replace(method="least_squares")), "least_squares"

    def _try(self, fitting: Fitting, theta: Floats, record: Record) -> float:
        """A fit holds only where its sample lies. If its policy does worse, go part of the way."""
        scorer, best = self._scorer, self._best
        old = getattr(best.policy, "fitted", None)
        from_old = (
            None if old is None or best.laps is None else fitting.project(old.at(fitting.states))
        )
        tried = []
        for step in _STEPS[: 1 if scorer.goes_on else None]:
            mixed = theta if from_old is None else from_old + step * (theta - from_old)
            fitted = fitting.fitted(mixed)
            tried.append((scorer.race(GreedyPolicy(fitted), best), fitted, step))
            if from_old is None or tried[-1][0].lead > -_NO_WORSE * abs(best.score):
                break
        trial, fitted, step = max(tried, key=lambda each: each[0].lead)
        astray = scorer.traps(trial, best)
        if astray is not None:
            trial, record = trial._replace(lead=0.0), {**record, "trapped": True}
        elif trial is not tried[0][0]:
            astray = scorer.with_visits(tried[0][0], best).visits
        if astray is not None:  # where a policy goes wrong belongs in later fits
            self._seen = self._blend(self._seen, astray, _ASTRAY_RATE)
            self._lane_visits = self._blend(self._lane_visits, astray, _ASTRAY_RATE)
        alike = _ALIKE * abs(best.score)
        agrees = best.laps is not None and abs(tried[0][0].lead) <= alike
        agrees = agrees and not scorer.is_slow(best)  # there the noise is as large as that
        self._agreeing = 0 if trial.lead > alike else self._agreeing + int(agrees)
        record = {**record, "step": step, "agreeing_fits": self._agreeing}
        return self.offer(fitted, record, scorer.with_visits(trial, best))

    def _forget(self) -> None:
        best, padded = self._best, self._scorer.padded
        visits, early = padded(best.visits), padded(best.early_visits)
        kept = visits + early > 0
        self._scorer.keep_only(kept)
        self._best = self._explorer = best._replace(visits=visits[kept], early_visits=early[kept])
        self._focus = self._seen = self._lane_visits = visits[kept]
        self._early = early[kept]

    def _weights(self, recipe: Recipe) -> Floats:
        if not recipe.exploratory:
            return super()._weights(recipe)
        return np.asarray(self._scorer.padded(self._lane_visits) ** recipe.power)

    def _sample_size(self, features: Features, recipe: Recipe) -> int:
        if recipe.price is None:
            return self._scorer.sample_size
        return min(self._scorer.sample_size, _MOST_LP_STATES)

    def _features(self, recipe: Recipe) -> tuple[Features, str]:
        if self._basis is not None:
            return super()._features(recipe)
        scorer, structure = self._scorer, self._scorer.structure
        if recipe.family == CROSSED_CURVES:
            structure = structure._replace(crossings=self._crossings(recipe))
        size = min(
            recipe.size, self.most_functions, scorer.sample_size // _FEWEST_STATES_PER_FUNCTION
        )
        visits = self._weights(recipe._replace(power=1.0, uniform_share=0.0))
        features = shaped(
            scorer.model,
            structure,
            recipe.view,
            recipe.family,
            size,
            scorer.states,
            visits,
            scorer.reach(),
        )
        name = f"{recipe.family} of {recipe.view if features.totals else COORDINATES}"
        return joined(features, name, self.guidance.basis, scorer.reach())

    def _crossings(self, recipe: Recipe) -> tuple[tuple[int, int], ...]:
        """Strongest first. Those in the basis no longer show, and so they are remembered."""
        fitted = getattr((self._last if recipe.exploratory else self._best).policy, "fitted", None)
        if self._kept is None or fitted is None:
            return ()
        scorer = self._scorer
        visits = scorer.padded(self._focus)
        states = scorer.states[scorer.generator.choice(len(visits), scorer.sample_size, p=visits)]
        totals = totals_of(scorer.structure, recipe.view)
        found = crossing_strengths(states, fitted.maximize(states)[1], totals)
        self._strengths[totals] = found = np.maximum(found, self._strengths.get(totals, 0))
        ranked = np.argsort(-found, axis=None)[: np.count_nonzero(found > _SIGNIFICANT)]
        return tuple(divmod(place, len(found)) for place in ranked.tolist())
