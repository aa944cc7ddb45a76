"""Scoring policies exactly, by where they spend their time."""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.agents.auto_weights.scorer import ENDLESS, LEAST_SCORE, Scorer, Trial
from sojourn.agents.bases.features import Features
from sojourn.agents.bellman.step import Greedy, greedy
from sojourn.agents.chains.chain import Chain, from_start
from sojourn.agents.chains.components import TRANSIENT, closed_classes
from sojourn.agents.chains.linear import LinearSystem
from sojourn.agents.chains.transient import among, total_until_leaving
from sojourn.agents.default_bases.graded import MOST_FUNCTIONS
from sojourn.agents.default_bases.structure import Structure
from sojourn.agents.exact.optimum import solve
from sojourn.agents.exact.proof import floor, gross
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy, myopic_policy
from sojourn.agents.planners.fitting import Fitting
from sojourn.envs.engine.process import has_events
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

_ACCURACY, _SCATTERED = 1e-8, 0.05
_OPENING_STEPS, _EARLY_STEPS, _EPISODE_STEPS = 30, 50, 1000
_STRAY_STEPS, _STRAY_SHARE = 2, 0.3
_STATES_PER_FUNCTION, _FEWEST_STATES = 20, 2000
_EARLY_SHARE = 0.02  # of the visits, for the way out from the start
_SAME_SCORE = 1e-9  # relatively: the accuracy of an exact score
_CLOSE = 0.005  # a gap
_TOLERANCE, _ITERATIONS = 2e-3, 30  # of the bounds behind it
_NOISE = 1e-5  # of the rewards' size: what that tolerance leaves of a figure that cancels to 0


def greedy_on(rows: Rows, fitted: FittedValue) -> Greedy:
    """The policy of w over a table. For total reward, one that acts on events goes by rates."""
    found = greedy(rows, fitted.at(rows.states))
    if rows.is_total and has_events(fitted.features.model):
        return found._replace(pairs=rows.pairs_of(fitted.maximize(rows.states)[0]))
    return found


def checks_cheaply(rows: Rows) -> bool:
    """Whether tightening the bounds costs little beside the fit. Otherwise it waits to be asked."""
    return rows.count <= 50_000 and rows.transitions.nnz <= 10_000_000


def relative_gap(lower: float, upper: float) -> float:
    if lower >= upper:
        return 0.0
    return 1.0 if math.isinf(upper - lower) else (upper - lower) / max(abs(lower), abs(upper))


class TableScorer(Scorer):
    resolution = 2e-5  # smaller gains are not worth another pass
    steps, sample_size, most_functions = (1.0,), 6000, MOST_FUNCTIONS

    def __init__(
        self, model: Model, discount: float | None, generator: np.random.Generator
    ) -> None:
        super().__init__(model, discount, generator)
        self.rows = model.table.rows(discount)
        self._start = model.table.start_distribution
        self._best_shares = self._start

    @property
    def states(self) -> Ints:
        return self.rows.states

    def reach(self) -> Ints:
        return self.model.high

    def opening(self, start: StatePolicy | None = None) -> Trial:
        visits = self._stray(self._start, _OPENING_STEPS, 1.0)
        return Trial(myopic_policy(self.model, self.discount), -np.inf, visits)

    def challenge(self, policies: Sequence[GreedyPolicy], best: Trial) -> Trial:
        (policy,) = policies
        pairs, delta = greedy_on(self.rows, policy.fitted)
        own, width = self.rows.take_pairs(pairs), float(np.ptp(delta))
        if own.is_total:
            score, model = self._total(own, best.score), self.model
            at_start = model.start_probabilities @ policy.fitted.at(model.start_states)
            width = max(float(np.abs(delta).max()), abs(score - float(at_start)))
            visits = self._fading(own, _EPISODE_STEPS)
        else:
            score, visits = self._gain(own, best.score)
        lead = 1.0 if np.isfinite(score) else -1.0
        lead = (score - best.score) / (abs(best.score) or 1) if np.isfinite(best.score) else lead
        if abs(lead) <= _SAME_SCORE:  # the same from the start, so prefer the better w elsewhere
            lead = 1.0 if width < best.bound_width / 2 else 0.0
        visits = self.blend(visits, self._fading(own, _EARLY_STEPS), _EARLY_SHARE)
        return Trial(policy, score, visits, lead, width)

    def states_for(self, features: Features) -> int:
        size = max(_STATES_PER_FUNCTION * features.size, _FEWEST_STATES)
        return size if features.others else min(size, self.sample_size)

    def is_close(self, best: Trial) -> bool:
        if not (checks_cheaply(self.rows) and isinstance(best.policy, GreedyPolicy)):
            return self.model.has_vectors
        return self.shortfall(best.policy.fitted) <= _CLOSE

    def shortfall(self, fitted: FittedValue) -> float:
        """The relative distance, from the start, between the limits of the tightened bounds."""
        rows, pairs = self.rows, greedy_on(self.rows, fitted).pairs
        own = rows.take_pairs(pairs)
        mine = solve(own, _TOLERANCE).value
        best = solve(rows, _TOLERANCE, max_iterations=_ITERATIONS, first=(pairs, mine)).value
        lower, upper = (from_start(self._start, value.figures(rows)) for value in (mine, best))
        gap = relative_gap(lower, upper)
        is_noise = gap > _CLOSE and upper - lower <= _NOISE * from_start(self._start, gross(own))
        return 0.0 if is_noise else gap

    def review(self, visits: Floats) -> None:
        """Only sums of coordinates, since rows keep every coordinate and need no clock."""
        found = self._probe(visits) if self.model.has_vectors else Structure()
        self.structure = Structure(found.sums, found.counts, pools=found.pools)

    def _gain(self, own: Rows, best: float) -> tuple[float, Floats]:
        """With the visits. Under discounting it is the value from the start."""
        # A trap that is hard to reach leaves almost no residual, so the solver would overlook it.
        # Some mass put everywhere at first stays in any trap, and shows in the score.
        guess = (1 - _SCATTERED) * self._best_shares + _SCATTERED / own.count
        shares, accurate = Chain(own).time_shares(self._start, _ACCURACY, guess)
        score = float(shares @ (own.rewards / own.times)) if accurate else -np.inf
        if score > best:
            self._best_shares = shares
        return score, self._stray(shares / own.times, _STRAY_STEPS, _STRAY_SHARE)

    def _total(self, own: Rows, best: float) -> float:
        value = solve(own, _ACCURACY).value
        score = from_start(self._start, value.relative)
        if score > -np.inf:
            if score > best:  # on very long episodes a solver can be wrong even in the sign
                score = from_start(self._start, floor(own, value, _ACCURACY))
            return float(np.clip(score, LEAST_SCORE / 2, -LEAST_SCORE))
        closed = closed_classes(own) != TRANSIENT
        chances, passing = 1.0 * (closed & np.isneginf(value.relative)), np.flatnonzero(~closed)
        trapping = among(own.paying(own.transitions @ chances), passing)
        chances[passing] = total_until_leaving(trapping)
        return min(ENDLESS * from_start(self._start, chances), LEAST_SCORE)

    def _fading(self, own: Rows, steps: int) -> Floats:
        """The visits over about so many steps from the start."""
        leak = 1 / steps + own.times * own.is_total
        system = LinearSystem(own.transitions, np.ones(own.count), leak, None)
        visits = np.maximum(system.solve(self._start, 1e-5, transposed=True)[0], 0)
        return self._stray(visits, _STRAY_STEPS, _STRAY_SHARE)

    def greatest_delta(self, fitted: FittedValue) -> float:
        return float(greedy(self.rows, fitted.at(self.states)).delta.max())

    def _stray(self, visits: Floats, steps: int, share: float) -> Floats:
        """Add where random actions lead, since the greedy rule compares w at those states too."""
        rows = self.rows if self.rows.is_total else self.model.table.rows()
        choices, total = np.diff(rows.pair_starts), visits.copy()
        for _ in range(steps):
            visits = share * (visits / choices)[rows.pair_states] @ rows.transitions
            total += visits
        return np.asarray(total / total.sum())

    def _fitting(
        self, features: Features, chosen: Ints, weights: Floats, zero_at: Ints | None
    ) -> Fitting:
        return Fitting(self.rows.take_states(chosen), features, weights, zero_at)
