"""What LP, PIA and LS share: choosing states and weights, and running as printed or tuned."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.auto_weights.fitter import FitMethod, Fitter
from sojourn.agents.auto_weights.scorer import Scorer
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer, usual_scenario_factor
from sojourn.agents.auto_weights.table_scorer import (
    TableScorer,
    checks_cheaply,
    greedy_on,
    relative_gap,
)
from sojourn.agents.auto_weights.tuner import USUAL_ROUNDS, Guidance, Kept, Tuner
from sojourn.agents.bases.basis import Basis, BasisLike, Indicators, Polynomial, bind
from sojourn.agents.bases.features import Features
from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.chains.chain import from_start, unequal_gains
from sojourn.agents.default_bases.graded import MOST_FUNCTIONS
from sojourn.agents.exact.proof import LEAST_DOUBTED
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import LPFailedError
from sojourn.agents.planners.sampled import fit_sample
from sojourn.agents.planners.weights import weights_at
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.complete_basis import completed, is_complete
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.agents.solvers.gap_check import warn_if_estimated_poor, warn_if_poor
from sojourn.envs.engine.process import check_states
from sojourn.envs.engine.scenario_count import USUAL, scenario_factor
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_choice, check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline, seconds_left
from sojourn.envs.support.errors import SojournError, TooLargeError, warn
from sojourn.envs.tables.rows import Rows
from sojourn.envs.tables.size import estimate_size

# Past these, simulation scores a policy sooner than its table does.
MOST_TUNED_STATES, _MOST_TUNED_ENTRIES = 500_000, 80_000_000
PRINTED = "as printed"
_TIMED_ROUNDS = 1000
_CHECKING_SHARE = 0.12  # of a time budget, for estimating the gap
_TABLE_SHARE = 0.25  # of a time budget. If the table takes longer, a sample replaces it.


class Planner(FittedAgent):
    """The arguments of every planner.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        basis: A basis, or a function from (states, R) to (states, M). By default "auto" chooses
            one of at most 300 functions, or 1,000 on a sample. Other weights use `Polynomial(3)`.
        weights: c of the paper. "auto" chooses them, in rounds, by where the policy goes. With
            "uniform", an array over the states or a function of the (states, R) state vectors,
            the planner runs once, as printed.
        states: "table" for all of them, "sample" for some that are simulated, or an array of
            state vectors. "auto" takes a sample if the table would be too large.
        anchor: In the long run, how w is made 0 at `reference`: "shift" adds a constant as in
            (3.12), and "multiplier" constrains the other coefficients as in (3.11).
        reference: The state r. The start by default.
        gain_from: In the long run, "a0" or the "midpoint" (3.6).
        tolerance: How near, relatively, counts as converged.
        max_iterations: LMAX, for one run as printed.
        rounds: About the most fits that "auto" makes. By default 30, or as `seconds` allows.
        seconds: A time budget, which leaves out compiling. On a sample, "auto" uses all of it, on
            ever larger samples. The result then depends on the machine's speed.
        seed: For sampling states.
    """

    _gain_is_a_bound = False
    _is_only_a_start = False  # for another agent, which sees to Ctrl-C and to warnings
    _guidance: Guidance | None = None

    def __init_subclass__(cls) -> None:
        cls.__doc__ = f"{cls.__doc__ or ''}\n    {Planner.__doc__}"  # so that help() shows them all

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        basis: BasisLike | None = None,
        weights: Any = "auto",
        states: Any = "auto",
        anchor: str = "shift",
        reference: Sequence[int] | None = None,
        gain_from: str = "a0",
        tolerance: float = 1e-8,
        max_iterations: int = 200,
        rounds: int | None = None,
        seconds: float | None = None,
        seed: int = 0,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise SojournError(
                f"{type(self).__name__} has no argument {next(iter(unknown))!r}. "
                f"help({type(self).__name__}) lists those that it has."
            )
        super().__init__(env, discount=discount, basis=basis, seed=seed)
        if isinstance(weights, str) or weights is None:
            check_choice("weights", weights, ["auto", "uniform"])
        self.weights = weights
        self._is_tuned = isinstance(weights, str) and weights == "auto"
        if isinstance(states, str):
            self.states: Any = check_choice("states", states, ["auto", "table", "sample"])
        elif self._is_tuned:
            raise SojournError("With an array of states, pass weights too, such as 'uniform'.")
        else:
            self.states = check_states(self.model, states)
        self.anchor = check_choice("anchor", anchor, ["shift", "multiplier"])
        self.gain_from = check_choice("gain_from", gain_from, ["a0", "midpoint"])
        is_default = anchor == "shift" and reference is None and gain_from == "a0"
        if self.discount is not None and not is_default:
            raise SojournError(
                "anchor, reference and gain_from belong to the long-run criterion. Leave them out, "
                "or pass discount=None."
            )
        self.reference = check_states(
            self.model, self.model.start if reference is None else reference
        )[:1]
        self.tolerance = check_number("tolerance", tolerance)
        self.max_iterations = check_integer("max_iterations", max_iterations, 1)
        self.seconds = None if seconds is None else check_positive("seconds", seconds)
        usual = USUAL_ROUNDS if seconds is None else _TIMED_ROUNDS
        self.rounds = check_integer("rounds", usual if rounds is None else rounds, 1)

    def _settings(self) -> Record:
        names = ("anchor", "gain_from", "tolerance", "max_iterations", "rounds", "seed")
        return {
            "basis": None if self.basis is None else repr(self.basis),
            "weights": self.weights if isinstance(self.weights, str) else "given",
            "states": self.states if isinstance(self.states, str) else "given",
            "reference": self.reference[0].tolist(),
            **{name: getattr(self, name) for name in names},
            **({} if self.seconds is None else {"seconds": self.seconds}),
        }

    def _learn(self) -> None:
        # The matrices are small: threads would only contend, and tie results to the machine.
        with threadpool_limits(1, "blas"):
            scorer, complete, states = None, None, None
            try:
                factor = usual_scenario_factor(self.model) if self._is_tuned else USUAL
                with time_limit(self.seconds), scenario_factor(factor):
                    scorer = self._scorer()
                    complete = self._complete_features(scorer)
                    if self._is_tuned:
                        kept = self._run_tuned(scorer, complete is not None)
                    else:
                        kept, states = self._run_as_printed(scorer)
            except OutOfTimeError:
                kept = self._nothing(Features(self.model), StopReason.OUT_OF_TIME)
            except LPFailedError:
                if complete is None:
                    raise
                kept = self._nothing(complete, StopReason.INACCURATE)
            with no_deadline():
                self._conclude(kept, scorer, complete is not None, states)
            if self._checks_itself(scorer) and self.result.converged:
                seconds = self.seconds and _CHECKING_SHARE * self.seconds
                warn_if_estimated_poor(self, self.discount, self.seed, seconds)

    def _checks_itself(self, scorer: Scorer | None) -> bool:
        return self._is_tuned and isinstance(scorer, SimulationScorer) and not self._is_only_a_start

    def _nothing(self, features: Features, reason: StopReason) -> Kept:
        fitted = FittedValue(features, np.zeros(features.size), self.discount)
        return Kept(fitted, math.nan if self.discount is None else 0.0, Result(reason))

    def _run_as_printed(self, scorer: Scorer) -> tuple[Kept, Ints]:
        fitting = self._printed_fitting(scorer)
        try:
            theta, result = self._solve(fitting)
        except OutOfTimeError:
            if fitting.latest is None:
                raise
            theta, result = fitting.latest, Result(StopReason.OUT_OF_TIME)
        a0 = float(theta[0])
        if result.stop_reason == StopReason.OUT_OF_TIME and self._gain_is_a_bound:
            a0 = math.nan  # some constraints are not in yet, so a0 bounds nothing
        return Kept(fitting.fitted(theta), a0, result), fitting.states

    def _run_tuned(self, scorer: Scorer, is_complete: bool) -> Kept:
        basis, guidance = self._basis_for(scorer), self._guidance or Guidance()
        tuner = Tuner(
            Fitter(scorer, self._method(), basis, guidance.basis, self._zero_at()), guidance
        )
        try:
            if is_complete:
                return tuner.run(1)
            with time_limit((1 - _CHECKING_SHARE * self._checks_itself(scorer)) * seconds_left()):
                self._open(scorer, tuner)
                kept = tuner.run(self.rounds)
        except OutOfTimeError:
            if not tuner.has_fit:
                raise
            kept = tuner.kept(StopReason.BUDGET_SPENT)
        except KeyboardInterrupt:
            if not (self._is_only_a_start and tuner.has_fit):
                raise
            return tuner.kept(StopReason.INTERRUPTED)
        if not isinstance(scorer, TableScorer):
            return kept
        with no_deadline():
            warn_if_poor(self, scorer.shortfall(kept.fitted) if checks_cheaply(scorer.rows) else 0)
            if not self._gain_is_a_bound:
                return kept
            # Any w is feasible in (3.10) with g at its greatest Delta.
            printed = [each["a0"] for each in kept.result.history if each.get("method") == PRINTED]
            return kept._replace(a0=min([*printed, scorer.greatest_delta(kept.fitted)]))

    def _conclude(
        self, kept: Kept, scorer: Scorer | None, is_complete: bool, states: Ints | None
    ) -> None:
        is_complete &= kept.result.stop_reason != StopReason.OUT_OF_TIME
        if is_complete and kept.result.stop_reason != StopReason.ITERATION_LIMIT:
            rows = self.model.table.rows(self.discount)
            kept = completed(kept, rows, self.reference, self.tolerance)
        fitted, a0, result = kept
        if self.gain_from == "midpoint" and scorer is not None:
            delta = fitted.maximize(scorer.states if states is None else states)[1]
            a0 = float(delta.min() + delta.max()) / 2  # (3.6)
        self._adopt(fitted, a0, self.reference)
        if self.discount is None and isinstance(scorer, TableScorer):
            self._check_one_gain(scorer.rows, is_exact=is_complete)
        if is_complete and self.discount == 1:
            self._warn_if_endless(a0)
        self._finish(result, self._remedy(result))

    def _complete_features(self, scorer: Scorer) -> Features | None:
        """The basis, if it has a function for each state."""
        basis = self._basis_for(scorer)
        if basis is None or not isinstance(scorer, TableScorer):
            return None
        features = bind(basis, self.model, scorer.reach())
        return features if is_complete(features, scorer.rows) else None

    def _basis_for(self, scorer: Scorer) -> Basis | None:
        """None leaves the choice to each round."""
        if self.basis is not None or not self._is_tuned:
            return self.basis or Polynomial(3)
        is_small = isinstance(scorer, TableScorer) and len(scorer.states) < MOST_FUNCTIONS
        return Indicators() if is_small else None

    def _check_one_gain(self, rows: Rows, is_exact: bool) -> None:
        """The paper's a0 means nothing if the policy's gain depends on the start."""
        found = unequal_gains(rows, greedy_on(rows, self.fitted).pairs, LEAST_DOUBTED)
        if found is None:
            return
        gains, states = found
        if is_exact or not self._gain_is_a_bound:
            self._gain = from_start(self.model.table.start_distribution, gains)
        if not is_exact and (self._gain_is_a_bound or not self._is_tuned):
            one, other = (self.model.state_label(rows.states[state]) for state in states)
            meaning = "bounds the best class" if self._gain_is_a_bound else "is the policy's own"
            warn(
                f"The paper's unichain assumption fails: under this policy, states {one} and "
                f"{other} lie in closed classes of different gain. So the policy may be poor, and "
                f"`gain` {meaning}. Use ExactAgent, or basis=Indicators()."
            )

    def bounds(self, tolerance: float | None = None) -> Bounds:
        bounds = super().bounds(tolerance)
        rows = self.model.table.rows(self.discount) if bounds.tolerance_met else None
        if self._is_tuned and rows is not None and not checks_cheaply(rows):
            start = self.model.table.start_distribution
            lower, upper = (from_start(start, end) for end in (bounds.lower, bounds.upper))
            warn_if_poor(self, relative_gap(lower, upper) - 2 * (tolerance or 0))
        return bounds

    bounds.__doc__ = FittedAgent.bounds.__doc__

    def _solve(self, fitting: Fitting) -> Fit:
        """The algorithm as printed."""
        raise NotImplementedError

    def _method(self) -> FitMethod:
        raise NotImplementedError

    def _open(self, scorer: Scorer, tuner: Tuner) -> None:
        """Offer the tuner a fit before its own."""

    def _remedy(self, result: Result) -> str:
        if result.stop_reason == StopReason.OUT_OF_TIME:
            return "Its policy may be very poor. Give it more seconds."
        if result.stop_reason == StopReason.INACCURATE:
            return "Some chances or rewards are too small beside others for it. Try ExactAgent."
        if self._is_tuned and self.discount == 1:
            return "No fit gave a policy that is sure to end. Try ExactAgent, or another basis."
        if self._is_tuned:
            return "No fit gave a policy that could be scored. Try PolicySearchAgent."
        return "It keeps its last fit. Use weights='auto', or change the basis or max_iterations."

    def _zero_at(self) -> Ints | None:
        return self.reference if self.anchor == "multiplier" else None

    def _scorer(self) -> Scorer:
        kind = self.states if isinstance(self.states, str) else "sample"
        if kind == "auto":
            size = estimate_size(self.model)
            is_light = size.states <= MOST_TUNED_STATES and size.entries <= _MOST_TUNED_ENTRIES
            wants_table = is_light or not self._is_tuned or not self.model.has_vectors
            kind = "table" if size.fits and wants_table else "sample"
            if kind == "table" and self.model.has_vectors:
                seconds = self.seconds and _TABLE_SHARE * self.seconds
                kind = "table" if builds_in(self.model, seconds) else "sample"
        scorer = TableScorer if kind == "table" else SimulationScorer
        return scorer(self.model, self.discount, np.random.default_rng(self.seed))

    def _printed_fitting(self, scorer: Scorer) -> Fitting:
        basis = self.basis or Polynomial(3)
        if isinstance(scorer, TableScorer):
            features = bind(basis, self.model, scorer.reach())
            return Fitting(
                scorer.rows, features, weights_at(self.weights, scorer.states), self._zero_at()
            )
        if isinstance(self.states, str):
            visits = scorer.opening().visits
            size = min(scorer.sample_size, int((visits > 0).sum()))
            states = scorer.states[scorer.generator.choice(len(visits), size, False, visits)]
        else:
            states = self.states
        distinct, numbers = np.unique(states, axis=0, return_inverse=True)
        weights = np.bincount(numbers.ravel(), weights_at(self.weights, states)).astype(np.float64)
        features = bind(basis, self.model, states.max(axis=0))
        return fit_sample(features, self.discount, distinct, weights, self._zero_at())


def builds_in(model: Model, seconds: float | None) -> bool:
    """Whether the model has its table after at most so many seconds. It may prove too large."""
    try:
        with time_limit(seconds):
            return model.table is not None
    except (OutOfTimeError, TooLargeError):
        return False
