"""The loop behind `weights="auto"`: fit, see where the greedy policy goes, and move the weights.

No single choice of basis and weights is safe, so the loop goes round a portfolio of recipes. It
stays with a recipe while that gains ground, always goes on from the best policy so far, and stops
when a whole turn of the portfolio has gained nothing.
"""

import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.basis import Basis, Indicators
from sojourn.agents.bases.features import Features
from sojourn.agents.online.greedy_policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import LPFailedError
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.tuning.bases import MOST_FUNCTIONS, graded, grouped
from sojourn.agents.tuning.ground import Ground, Trial
from sojourn.agents.tuning.table_ground import TableGround
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import track

logger = logging.getLogger(__name__)

_STATES_PER_FUNCTION = 20
_AGGREGATION = "aggregation"


class Recipe(NamedTuple):
    family: str
    size: int
    power: float  # the weights are the visit frequencies to this power
    method: str  # a variant of the planner
    horizon: float | None = None  # in decisions; a finite one tames the value of a bad policy
    iterations: int = 3  # 0 runs the planner as printed, to its end
    roams: bool = False  # goes on from the last roaming fit, however that one scored
    aside: float = 0.02  # the share of the visits taken from worse policies, and from the start
    everywhere: float = 1e-4  # the share of the weight that is spread over all known states
    price: float | None = None  # of violating a constraint, in a smoothed LP


class Kept(NamedTuple):
    fitted: FittedValue
    a0: float
    result: Result


class Tuner:
    """Runs one planner many times.

    Args:
        refit: Runs the planner, from a trial's policy, as a recipe says.
        basis: The user's basis, which replaces those of the recipes.
    """

    def __init__(
        self,
        ground: Ground,
        refit: Callable[[Fitting, Trial, Recipe], Fit],
        basis: Basis | None,
        zero_at: Ints | None,
        deadline: float,
    ) -> None:
        self._deadline = deadline
        self._ground, self._refit, self._basis, self._zero_at = ground, refit, basis, zero_at
        self._best = self._last = self._roamer = ground.opening()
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
                    idle = 0 if gained > self._ground.resolution else idle + 1
                    turn += gained <= 20 * self._ground.resolution
                advance(1)
                if self._best.misfit <= 1e-8 * abs(self._best.score) < np.inf:
                    reason = StopReason.BOUNDS_CLOSE
                    break
                if time.perf_counter() > self._deadline:
                    break
                # With groups, a distant reward can take many rounds to show in the score.
                if idle >= len(portfolio) and self._ground.model.has_vectors:
                    reason = StopReason.NO_IMPROVEMENT
                    break
        if self._kept is None:
            raise SojournError("Every fit failed. Try another planner, or a smaller basis.")
        fitted, record = self._kept
        reason = reason if np.isfinite(self._best.score) else StopReason.DIVERGED
        a0 = record["a0"]
        if record.get("horizon") and np.isfinite(self._best.score):
            # A fit over a short horizon says how to act, but not what that is worth.
            a0, model = self._best.score, self._ground.model
            fitted.coefficients[0] += a0 - model.start_probabilities @ fitted.at(model.start_states)
        return Kept(fitted, a0, Result(reason, self._history, record))

    def offer(self, fitted: FittedValue, record: Record) -> float:
        """Score a fit, and keep it if it is the best yet. Return how much it gains, relatively."""
        ground, best = self._ground, self._best
        trial = self._last = ground.assess(GreedyPolicy(fitted), best)
        record = {"round": len(self._history), **record}
        record["score"] = trial.score if np.isfinite(trial.score) else None
        self._history.append(record)
        logger.info("%s", record)
        gained = 1.0 if np.isfinite(trial.score) else -1.0
        if np.isfinite(best.score):
            gained = (trial.score - best.score) / (abs(best.score) or 1)
        if abs(gained) <= 1e-9:  # the same from the start, so prefer the better w elsewhere
            gained = 1.0 if trial.misfit < 0.5 * best.misfit else -0.0
        self._seen = 0.7 * ground.padded(self._seen) + 0.3 * trial.visits
        if gained > 0:
            self._best = trial
        if gained > 0 or self._kept is None:
            self._kept = fitted, record
        self._focus = 0.2 * ground.padded(self._focus) + 0.8 * ground.padded(self._best.visits)
        return gained

    def _play(self, recipe: Recipe) -> float:
        ground = self._ground
        features, name = self._features(recipe)
        is_complete = isinstance(ground, TableGround) and features.size >= len(ground.states)
        if is_complete and not self._history:
            recipe = recipe._replace(power=0.0)
        if is_complete or name == _AGGREGATION:
            recipe = recipe._replace(horizon=None, iterations=0)
        size = max(_STATES_PER_FUNCTION * features.size, ground.sample_size // 2)
        size = size if features.others else min(size, ground.sample_size * 3 // 2)
        fitting = ground.fitting(features, self._weights(recipe), size, self._zero_at)
        if recipe.horizon is not None:
            rows = fitting.rows
            stay = fitting.weights @ rows.times[rows.pair_starts[:-1]]
            fitting.fade = 1 / (recipe.horizon * stay)
        record: Record = {
            "basis": name,
            "functions": features.size,
            "states": fitting.count,
            "weight_power": recipe.power,
            "method": recipe.method if recipe.price is None else f"{recipe.method} {recipe.price}",
            "horizon": recipe.horizon,
        }
        try:
            first = self._roamer if recipe.roams else self._best
            theta, result = self._refit(fitting, first, recipe)
        except LPFailedError as error:
            self._history.append({"round": len(self._history), **record, "error": str(error)})
            return -1.0
        record |= {"stop_reason": str(result.stop_reason), "a0": float(theta[0])}
        gained = self.offer(fitting.fitted(theta), record)
        self._roamer = self._last if recipe.roams else self._roamer
        return gained

    def _weights(self, recipe: Recipe) -> Floats:
        padded = self._ground.padded
        if recipe.roams:
            self._early = 0.3 * padded(self._early) + 0.7 * padded(self._roamer.early_visits)
            visits = 0.7 * self._early + 0.3 * self._seen
        else:
            aside = recipe.aside
            early = padded(self._best.early_visits) + padded(self._early)
            visits = (1 - 2 * aside) * self._focus + aside * (self._seen + early / 2)
        weights = visits**recipe.power
        return np.asarray(weights / weights.sum() + recipe.everywhere / len(weights))

    def _features(self, recipe: Recipe) -> tuple[Features, str]:
        ground, model = self._ground, self._ground.model
        basis = self._basis
        if basis is None and isinstance(ground, TableGround):
            if len(ground.states) < MOST_FUNCTIONS:
                basis = Indicators()
            elif not model.has_vectors and len(self._history) % 3 != 1:
                # The other rounds try polynomials, in case the states are numbered in order.
                last = self._last.policy
                assert isinstance(last, GreedyPolicy)
                return grouped(model, ground.rows, last._fitted.at(ground.states)), _AGGREGATION
        if basis is not None:
            return basis._bind(model, ground.reach()), repr(basis)
        family, size = recipe.family, recipe.size
        return graded(model, family, size, ground.states, self._focus, ground.reach()), family
