"""The loop behind `weights="auto"`: fit, see where the greedy policy goes, and move the weights.

No single choice of basis and weights is safe, so the loop goes round a portfolio of recipes. It
stays with a recipe while that gains, always goes on from the best policy so far, and stops
when a whole turn of the portfolio has gained nothing.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.agents.auto_weights.default_bases import graded, grouped
from sojourn.agents.auto_weights.scorer import LEAST_SCORE, Scorer, Trial
from sojourn.agents.auto_weights.shaped_bases import COORDINATES
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.bases.basis import Basis, bind, joined, offered_by
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import LPFailedError
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.progress import track

logger = logging.getLogger(__name__)

_STATES_PER_FUNCTION = 20  # with fewer, a fit follows the accidents of its sample
_CLEAR_GAIN = 20  # resolutions. A recipe that gains more than this gets another round at once.
_SAME_SCORE = 1e-9  # relatively: the accuracy of an exact score
_SOLVED = 1e-8  # bounds this close, relatively, leave nothing to gain
# The share of the newest visits in each running mean. `_seen` forgets slowly, so that a trap stays
# in the fit for some rounds after the policy has left it. The other two follow their policy.
_SEEN_RATE, _FOCUS_RATE, _EARLY_RATE = 0.3, 0.8, 0.7
_LONG_HORIZON = 1e4
_EXPLORING_EARLY = 0.7  # exploratory fits weigh mostly the way out from the start
AGGREGATION = "aggregation"


class Recipe(NamedTuple):
    family: str
    size: int
    power: float  # the weights are the visit frequencies to this power
    method: str  # a variant of the planner
    horizon: float | None = None  # in decisions; a finite one tames the value of a bad policy
    iterations: int = 3  # 0 runs the planner as printed, to its end
    exploratory: bool = False  # goes on from the last exploratory fit, however that one scored
    off_policy: float = 0.02  # the share of the visits from worse policies, and from the start
    uniform_share: float = 1e-4  # the share of the weight that is spread over all known states
    price: float | None = None  # of violating a constraint, in a smoothed LP
    steadying: float = 0.0  # in decisions; see `Fitting`
    view: str = COORDINATES  # what the basis is a function of
    is_scored: bool = True  # if not, it is only a step to the next exploratory fit


class Kept(NamedTuple):
    fitted: FittedValue
    a0: float
    result: Result


class Tuner:
    """Runs one planner many times.

    Args:
        refit: Runs the planner, from a trial's policy, as a recipe says.
        basis: A basis that replaces those of the recipes.
        method: Likewise.
    """

    def __init__(
        self,
        scorer: Scorer,
        refit: Callable[[Fitting, Trial, Recipe], Fit],
        basis: Basis | None,
        zero_at: Ints | None,
        method: str | None,
    ) -> None:
        self._method = method
        self._scorer, self._refit, self._basis, self._zero_at = scorer, refit, basis, zero_at
        self._offered = offered_by(scorer.model) if basis is None else None
        self._best = self._last = self._explorer = scorer.opening()
        self._score = -np.inf  # of the fit that is kept
        self._kept: tuple[FittedValue, Record] | None = None
        self._history: list[Record] = []
        # Where good policies go, and where any has gone. Fitting the second shows the policy why
        # not to go there.
        self._focus = self._seen = self._best.visits
        self._early = self._best.early_visits

    def run(self, opening: Sequence[Recipe], portfolio: Sequence[Recipe], rounds: int) -> Kept:
        turn = idle = 0
        reason = StopReason.BUDGET_SPENT
        with track("Fitting", rounds) as advance:
            for number in range(rounds):
                if number < len(opening):
                    self._play(opening[number])
                else:
                    gained = self._play(portfolio[turn % len(portfolio)])
                    idle = 0 if gained > self._scorer.resolution else idle + 1
                    turn += gained <= _CLEAR_GAIN * self._scorer.resolution
                advance(1)
                if self._best.bound_width <= _SOLVED * abs(self._best.score) < np.inf:
                    reason = StopReason.BOUNDS_CLOSE
                    break
                # With groups, a distant reward can take many rounds to show in the score.
                if idle >= len(portfolio) and self._scorer.model.has_vectors:
                    reason = StopReason.NO_IMPROVEMENT
                    break
        return self.kept(reason)

    @property
    def has_fit(self) -> bool:
        return self._kept is not None

    def kept(self, reason: StopReason) -> Kept:
        """The best fit so far."""
        if self._kept is None:
            raise LPFailedError("Every fit failed. Try another planner, or a smaller basis.")
        fitted, record = self._kept
        reason = reason if self._best.score > LEAST_SCORE else StopReason.DIVERGED
        a0, is_bent = record["a0"], record.get("horizon") or "step" in record
        if is_bent and np.isfinite(self._score) and fitted.discount != 1:
            # A fit over a short horizon or on a sample says how to act, but not what that is worth.
            # For total reward the constant is part of how to act: it says what ending gives up.
            a0, model = self._score, self._scorer.model
            fitted.coefficients[0] += a0 - model.start_probabilities @ fitted.at(model.start_states)
        return Kept(fitted, a0, Result(reason, self._history, record))

    def offer(self, fitted: FittedValue, record: Record, trial: Trial | None = None) -> float:
        """Score a fit, and keep it if it is the best yet. Return how much it gains, relatively."""
        scorer, best = self._scorer, self._best
        trial = self._last = trial or scorer.assess(GreedyPolicy(fitted), best)
        record = {"round": len(self._history), **record}
        record["score"] = trial.score if trial.score > LEAST_SCORE else None
        self._history.append(record)
        logger.info("%s", record)
        gained = 1.0 if np.isfinite(trial.score) else -1.0
        if np.isfinite(best.score):
            lead = trial.score - best.score if trial.laps is None else trial.lead
            gained = lead / (abs(best.score) or 1)
        if abs(gained) <= _SAME_SCORE:  # the same from the start, so prefer the better w elsewhere
            gained = 1.0 if trial.bound_width < best.bound_width / 2 else -0.0
        self._seen = self._blend(self._seen, trial.visits, _SEEN_RATE)
        if gained > 0:
            self._best = trial
        if gained > 0 or self._kept is None:
            self._kept, self._score = (fitted, record), trial.score
        self._focus = self._blend(self._focus, self._best.visits, _FOCUS_RATE)
        return gained

    def _play(self, recipe: Recipe) -> float:
        scorer, recipe = self._scorer, recipe._replace(method=self._method or recipe.method)
        features, name = self._features(recipe)
        if name != AGGREGATION:
            features, name = joined(features, name, self._offered, scorer.reach())
        is_complete = isinstance(scorer, TableScorer) and features.size >= len(scorer.states)
        if is_complete and not self._history:
            recipe = recipe._replace(power=0.0)
        if is_complete or name == AGGREGATION:
            # Without any horizon, the equations of a policy that never ends have no solution.
            is_endless = scorer.discount == 1 and self._last.score <= LEAST_SCORE
            recipe = recipe._replace(horizon=_LONG_HORIZON if is_endless else None, iterations=0)
        size = self._sample_size(features, recipe)
        fitting = scorer.fitting(features, self._weights(recipe), size, self._zero_at)
        stay = fitting.weights @ fitting.rows.spans[fitting.rows.pair_starts[:-1]]
        fitting.steadying = recipe.steadying * stay
        if recipe.horizon is not None:
            fitting.extra_decay = 1 / (recipe.horizon * stay)
        record: Record = {
            "basis": name,
            "functions": features.size,
            "states": fitting.count,
            "weight_power": recipe.power,
            "method": recipe.method if recipe.price is None else f"{recipe.method} {recipe.price}",
            "horizon": recipe.horizon,
        }
        try:
            first = self._explorer if recipe.exploratory else self._best
            (theta, result), method = self._fit(fitting, first, recipe)
        except LPFailedError as error:
            self._history.append({"round": len(self._history), **record, "error": str(error)})
            return -1.0
        if not recipe.is_scored:
            self._explorer = self._last = scorer.follow(GreedyPolicy(fitting.fitted(theta)), first)
            return 0.0
        record["method"] = method or record["method"]
        record |= {"stop_reason": str(result.stop_reason), "a0": float(theta[0])}
        gained = self._try(fitting, theta, record)
        self._explorer = self._last if recipe.exploratory else self._explorer
        return gained

    def _fit(self, fitting: Fitting, first: Trial, recipe: Recipe) -> tuple[Fit, str]:
        """Also the method, if it is not the recipe's."""
        return self._refit(fitting, first, recipe), ""

    def _try(self, fitting: Fitting, theta: Floats, record: Record) -> float:
        return self.offer(fitting.fitted(theta), record)

    def _sample_size(self, features: Features, recipe: Recipe) -> int:
        size = max(_STATES_PER_FUNCTION * features.size, self._scorer.sample_size // 2)
        return size if features.others else min(size, self._scorer.sample_size * 3 // 2)

    def _blend(self, old: Floats, new: Floats, share: float) -> Floats:
        return (1 - share) * self._scorer.padded(old) + share * self._scorer.padded(new)

    def _weights(self, recipe: Recipe) -> Floats:
        padded = self._scorer.padded
        if recipe.exploratory:
            self._early = self._blend(self._early, self._explorer.early_visits, _EARLY_RATE)
            visits = self._blend(self._seen, self._early, _EXPLORING_EARLY)
        else:
            off_policy = recipe.off_policy
            early = padded(self._best.early_visits) + padded(self._early)
            visits = (1 - 2 * off_policy) * self._focus + off_policy * (self._seen + early / 2)
        weights = visits**recipe.power
        return np.asarray(weights / weights.sum() + recipe.uniform_share / len(weights))

    def _features(self, recipe: Recipe) -> tuple[Features, str]:
        scorer, model = self._scorer, self._scorer.model
        if self._basis is not None:
            return bind(self._basis, model, scorer.reach()), repr(self._basis)
        # Every third round tries polynomials all the same, in case the states are in order.
        wants_groups = not model.has_vectors and len(self._history) % 3 != 1
        if isinstance(scorer, TableScorer) and (wants_groups or recipe.family == AGGREGATION):
            last = self._last.policy
            assert isinstance(last, GreedyPolicy)
            return grouped(model, scorer.rows, last.fitted.at(scorer.states)), AGGREGATION
        family, size = recipe.family, recipe.size
        return graded(model, family, size, scorer.states, self._focus, scorer.reach()), family
