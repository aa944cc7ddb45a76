"""The loop behind `weights="auto"`: approximate policy iteration with a search over bases.

A round fits one recipe on the states that policies have visited, and keeps the result if its greedy
policy beats the best so far.

1. Screen each candidate basis: a few rounds, each from the last policy, over a growing horizon.
2. Vary the best recipe, one thing at a time, and repeat a variation while it gains.
3. Stop if a pass gains nothing and the bounds are close. Otherwise screen one more candidate, on
   more data if time allows, and go back to 2.

If the system mixes slowly, short races would favour myopic fits. A round is then several steps of
lambda-policy iteration, and one long race.
"""

import logging
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from sojourn.agents.auto_weights import recipes
from sojourn.agents.auto_weights.fitter import Fitter
from sojourn.agents.auto_weights.recipes import AGGREGATION, Recipe, Variation
from sojourn.agents.auto_weights.scorer import LEAST_SCORE, Trial
from sojourn.agents.auto_weights.simulation_scorer import MOST_NUMBERS, SimulationScorer
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.bases.basis import Basis
from sojourn.agents.default_bases.shaped import suits
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.lp import LPFailedError
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.deadline import seconds_left
from sojourn.envs.support.progress import track

logger = logging.getLogger(__name__)

USUAL_ROUNDS = 30
_PATIENCE, _LONGEST_SCREENING, _UNRACED = 2, 7, 6  # rounds
_SCREENING_SHARE = 0.5  # of a time limit
_CLEAR_GAIN = 10  # resolutions. A recipe that gains more than this gets another round.
_NEAR, _FAR = 0.1, 0.5  # behind the best. A near candidate looks farther ahead, and a far one ends
_FORGETTING = 0.4  # the newest policy's share in the mean of all policies' visits
_SOLVED = 1e-8  # bounds this close, relatively, leave nothing to gain
_FEWEST_FOR_ALL = 12  # rounds. With fewer, only the most general candidate is screened


@dataclass
class Guidance:
    """From the race that a planner runs in."""

    start: StatePolicy | None = None  # in place of the model's best heuristic
    basis: Basis | None = None  # it joins each candidate basis
    goes_on: Callable[[FittedValue], bool] = lambda best: True  # asked after each fit
    first_seconds: float | None = None  # the most for the first fit and its race
    is_stopped: bool = False


class Kept(NamedTuple):
    fitted: FittedValue
    a0: float
    result: Result


class Tuner:
    def __init__(self, fitter: Fitter, guidance: Guidance) -> None:
        scorer = self._scorer = fitter.scorer
        self._fitter, self._guidance = fitter, guidance
        self._best = self._last = scorer.opening(guidance.start)
        self._seen = self._best.visits  # by any policy. Fitting there shows why not to go there
        self._recipe = recipes.FIRST_ON_A_TABLE._replace(horizon=recipes.FIRST_HORIZON)
        self._kept: tuple[FittedValue, Record] | None = None
        self._history: list[Record] = []

    @property
    def has_fit(self) -> bool:
        return self._kept is not None

    def run(self, rounds: int) -> Kept:
        seconds, done = seconds_left(), 0.0
        with track("Fitting", 1.0) as advance:
            for _ in self._rounds(rounds):
                by_clock = 1 - seconds_left() / seconds if 0 < seconds < np.inf else 0.0
                before, done = done, max(min(self._fitter.fits / rounds, 1), by_clock)
                advance(done - before)
                if self._best.bound_width <= _SOLVED * abs(self._best.score) < np.inf:
                    return self.kept(StopReason.BOUNDS_CLOSE)
                if self._kept and not self._guidance.goes_on(self._kept[0]):
                    self._guidance.is_stopped = True
                    break
                if self._fitter.fits >= rounds:
                    return self.kept(StopReason.BUDGET_SPENT)
        return self.kept(StopReason.NO_IMPROVEMENT)

    def kept(self, reason: StopReason) -> Kept:
        """The best fit so far."""
        if self._kept is None:
            raise LPFailedError("Every fit failed. Try another planner, or a smaller basis.")
        (fitted, record), score = self._kept, self._scorer.score_of(self._best)
        reason = reason if score > LEAST_SCORE else StopReason.DIVERGED
        a0, is_bent = record["a0"], record.get("horizon") or "step" in record
        if is_bent and np.isfinite(score) and fitted.discount != 1:
            # A fit over a short horizon or on a sample says how to act, but not what that is worth.
            # For total reward the constant is part of how to act: it says what ending gives up.
            a0, model = score, self._scorer.model
            fitted.coefficients[0] += a0 - model.start_probabilities @ fitted.at(model.start_states)
        return Kept(fitted, a0, Result(reason, self._history, record))

    def offer(self, fits: list[FittedValue], record: Record) -> float:
        """Keep the best of the steps towards a fit if it beats the best so far. Return its lead."""
        scorer, policies = self._scorer, [GreedyPolicy(each) for each in fits]
        trial = self._last = scorer.challenge(policies, self._best)
        number = next(at for at, each in enumerate(policies) if each is trial.policy)
        record = {"round": len(self._history), **record}
        record |= {"step": scorer.steps[number]} if len(scorer.steps) > 1 else {}
        record["score"] = trial.score if trial.score > LEAST_SCORE else None
        self._history.append(record)
        logger.info("%s", record)
        self._seen = scorer.blend(self._seen, trial.visits, _FORGETTING)
        if trial.lead > 0:
            self._best = trial
        if trial.lead > 0 or self._kept is None:
            self._kept = fits[number], record
        return trial.lead

    def _rounds(self, rounds: int) -> Iterator[None]:
        scorer, variations, idle = self._scorer, self._fitter.method.variations, 0
        first = [recipes.FIRST_ON_A_TABLE]
        if not (has_table := isinstance(scorer, TableScorer)):
            first = self._candidates()[0 if rounds >= _FEWEST_FOR_ALL else -1 :]
        seconds = _SCREENING_SHARE * seconds_left() / len(first)
        for recipe in first:
            yield from self._screen(recipe, seconds)
        for turn in count():
            left = seconds_left()
            if not has_table or (turn and not scorer.is_close(self._best)):
                scorer.review(self._best.visits)
                candidates = self._candidates()
                recipe = candidates[-turn % len(candidates)]._replace(horizon=self._recipe.horizon)
                if recipe != self._recipe or recipe.family == AGGREGATION:
                    yield from self._screen(recipe, 2 * seconds)
            for variation in variations:
                idle = 0 if (yield from self._vary(variation)) else idle + 1
                if idle >= len(variations) and scorer.is_close(self._best):
                    return
            if 2 * (left - seconds_left()) < seconds_left() < np.inf:
                scorer.intensify()

    def _candidates(self) -> list[Recipe]:
        scorer = self._scorer
        if isinstance(scorer, TableScorer) and scorer.discount == 1 and self._fitter.basis is None:
            return [recipes.GROUPS]
        found = [
            each for each in recipes.CANDIDATES if suits(scorer.structure, each.view, each.family)
        ]
        return found if self._fitter.basis is None else found[-2:]

    def _screen(self, recipe: Recipe, seconds: float) -> Iterator[None]:
        scorer, ends_at = self._scorer, seconds_left() - seconds
        recipe = recipe._replace(horizon=self._recipe.horizon)
        self._seen = scorer.blend(self._best.visits, self._seen, _FORGETTING)
        first, highest, idle = self._best, -np.inf, 0
        for _ in range(_LONGEST_SCREENING):
            is_long = scorer.mixes_slowly
            lead, first = self._play(recipe, first, 1.0), self._last
            yield
            if is_long:
                break
            # It goes on while it gains, or has time and halves its distance to the best.
            has_gained, is_closing = lead > _CLEAR_GAIN * scorer.resolution, highest < 2 * lead < 0
            idle = 0 if has_gained or (is_closing and highest > -np.inf) else idle + 1
            # With groups, a distant reward can take many rounds to show in the score.
            can_wait = recipe.family == AGGREGATION or self._best.score == -np.inf
            if (idle >= _PATIENCE or lead < -_FAR) and not can_wait:
                break
            if seconds_left() < ends_at and not has_gained:
                break
            highest = max(highest, min(lead, 0.0))
            recipe = recipes.farther(recipe) if lead > -_NEAR else recipe

    def _vary(self, variation: Variation) -> Generator[None, None, bool]:
        """Return whether it gained."""
        leads = list[float]()
        while not leads or leads[-1] > _CLEAR_GAIN * self._scorer.resolution:
            recipe = variation(self._recipe)
            leads.append(self._play(recipe, self._best, recipe.style.off_policy))
            yield
        return leads[0] > self._scorer.resolution

    def _play(self, recipe: Recipe, first: Trial, off_policy: float) -> float:
        """One round, from the policy of `first`. Return the lead of its fit."""
        scorer, best = self._scorer, self._best
        visits = scorer.blend(best.visits, self._seen, off_policy)
        try:
            used = recipe
            if isinstance(scorer, SimulationScorer) and scorer.mixes_slowly:
                used = recipes.bootstrapping(recipe)
                first, visits = self._iterate(scorer, used, first, visits)
            with time_limit(None if self._kept else self._guidance.first_seconds):
                lead = self.offer(*self._fitter.fit(used, first, best, visits))
        except LPFailedError as error:
            self._history.append({"round": len(self._history), "error": str(error)})
            return -np.inf
        self._recipe = recipe if lead > 0 else self._recipe
        if isinstance(scorer, SimulationScorer) and scorer.states.size > MOST_NUMBERS:
            self._forget(scorer)
        return lead

    def _iterate(
        self, scorer: SimulationScorer, recipe: Recipe, first: Trial, visits: Floats
    ) -> tuple[Trial, Floats]:
        for _ in range(_UNRACED):
            policy = GreedyPolicy(self._fitter.fit(recipe, first, first, visits)[0][0])
            first = Trial(policy, 0.0, scorer.visits_of(policy))
            visits = scorer.blend(visits, first.visits, _FORGETTING)
        return first, visits

    def _forget(self, scorer: SimulationScorer) -> None:
        visits = scorer.padded(self._best.visits)
        scorer.keep_only(visits > 0)
        self._seen = visits[visits > 0]
        self._best = self._best._replace(visits=self._seen)
