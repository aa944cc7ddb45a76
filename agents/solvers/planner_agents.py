"""The three planners. `Planner` describes the arguments that they share."""

from contextlib import suppress
from typing import Any

import numpy as np

from sojourn.agents.auto_weights.fitter import FitMethod
from sojourn.agents.auto_weights.recipes import LP_VARIATIONS, VARIATIONS, Style
from sojourn.agents.auto_weights.scorer import Scorer
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.auto_weights.tuner import Tuner
from sojourn.agents.bases.basis import BasisLike, bind
from sojourn.agents.default_bases.graded import POLYNOMIALS, graded
from sojourn.agents.greedy.policy import myopic_policy
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import LPFailedError, approximate_lp
from sojourn.agents.planners.ls import global_least_squares, successive_substitution
from sojourn.agents.planners.pia import approximate_policy_iteration
from sojourn.agents.planners.projections import PROJECTIONS
from sojourn.agents.planners.sampled import UnlistedFitting
from sojourn.agents.planners.smoothed_lp import smoothed_lp
from sojourn.agents.policies import PolicyLike, as_policy
from sojourn.agents.result import Record, StopReason
from sojourn.agents.solvers.planner import PRINTED, Planner
from sojourn.agents.solvers.relaxing_planner import RelaxingPlanner
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_choice, check_flag
from sojourn.envs.support.errors import SojournError

_BOUNDING_FUNCTIONS = 40
_ITERATIONS, _LP_ITERATIONS = 3, 8  # in each round of the tuner
_MOST_LP_FUNCTIONS, _MOST_LP_STATES = 200, 2000  # the time of an LP grows much faster than these


class LPAgent(RelaxingPlanner):
    """The linear programming approximation, (2.8) and (3.10).

    On a table, `gain` is g of (3.10), a proved upper bound on the optimal gain. With
    `weights="auto"` the coefficients then come from further LPs whose constraints may be violated
    at a price, since (3.10) has no weights and its own w is often a poor guide.

    On a `Coupled`, with the default `basis`, `weights` and `states`, it solves the Lagrangian
    relaxation. Then `gain` and `bounds()` are proved at any size, w is a sum of one table for each
    part, and the policy fills the budget in order of gain.
    """

    kind = "lp"
    _gain_is_a_bound = True

    def _solve(self, fitting: Fitting) -> Fit:
        return approximate_lp(fitting, tolerance=self.tolerance, max_iterations=self.max_iterations)

    def _refit(self, fitting: Fitting, first: StatePolicy, style: Style, to_the_end: bool) -> Fit:
        if to_the_end:
            return self._solve(fitting)
        policy = fitting.choices_of(first)
        return smoothed_lp(fitting, policy, price=style.price, max_iterations=_LP_ITERATIONS)

    def _method(self) -> FitMethod:
        return FitMethod(
            self._refit, "smoothed", LP_VARIATIONS, _MOST_LP_FUNCTIONS, _MOST_LP_STATES
        )

    def _open(self, scorer: Scorer, tuner: Tuner) -> None:
        """The LP as printed, for its bound."""
        if not isinstance(scorer, TableScorer):
            return
        model, uniform = self.model, np.ones(scorer.rows.count)
        if self.basis is not None:
            features = bind(self.basis, model, model.high)
        else:
            features = graded(model, POLYNOMIALS, _BOUNDING_FUNCTIONS, scorer.states, uniform)
        with suppress(LPFailedError):
            fitting = Fitting(scorer.rows, features, uniform, self._zero_at())
            theta, result = self._solve(fitting)
            record: Record = {"basis": repr(self.basis) if self.basis else POLYNOMIALS}
            record |= {"method": PRINTED, "stop_reason": str(result.stop_reason)}
            record |= {"functions": features.size, "a0": float(theta[0])}
            tuner.offer([fitting.fitted(theta)], record)


class _ProjectingPlanner(Planner):
    def __init__(self, env: EnvLike, projection: str | None, **shared: Any) -> None:
        super().__init__(env, **shared)
        self.projection = check_choice("projection", projection, [*PROJECTIONS, None])

    def _method(self) -> FitMethod:
        return FitMethod(self._refit, self.projection, VARIATIONS)

    def _refit(self, fitting: Fitting, first: StatePolicy, style: Style, to_the_end: bool) -> Fit:
        iterations = self.max_iterations if to_the_end else _ITERATIONS
        return self._iterate(fitting, first, style.projection, iterations)

    def _iterate(
        self, fitting: Fitting, first: StatePolicy, projection: str, iterations: int
    ) -> Fit:
        raise NotImplementedError


class PIAAgent(_ProjectingPlanner):
    """The policy iteration approximation, sections 2.4 and 3.4.

    Args:
        projection: How a policy's value is fitted: "least_squares" (2.9), (3.13) or "galerkin"
            (2.13). By default "auto" tries both, and any other weights use the first.
        divisor: "1" or "T", in the improvement step. Under discounting "T" means 1 - H(sum). By
            default "1" as printed; "auto" always uses "T", as the final policy does.
        initial_policy: The first policy of a run as printed. By default it takes the greatest q/t.
    """

    kind = "pia"

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        basis: BasisLike | None = None,
        weights: Any = "auto",
        projection: str | None = None,
        divisor: str | int = "1",
        initial_policy: PolicyLike | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(env, projection, discount=discount, basis=basis, weights=weights, **shared)
        self.divisor = check_choice("divisor", str(divisor), ["1", "T"])
        if initial_policy is None:
            self._first: StatePolicy = myopic_policy(self.model, self.discount)
        elif self._is_tuned:
            raise SojournError("initial_policy is for a run as printed. Pass weights too.")
        else:
            self._first = as_policy(self.codec, initial_policy)

    def _settings(self) -> Record:
        return {**super()._settings(), "projection": self.projection, "divisor": self.divisor}

    def _solve(self, fitting: Fitting) -> Fit:
        return approximate_policy_iteration(
            fitting,
            fitting.choices_of(self._first),
            project=PROJECTIONS[self.projection or "least_squares"],
            divide=self.divisor == "T",
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
        )

    def _iterate(
        self, fitting: Fitting, first: StatePolicy, projection: str, iterations: int
    ) -> Fit:
        theta, result = approximate_policy_iteration(
            fitting,
            fitting.choices_of(first),
            project=PROJECTIONS[projection],
            divide=True,
            tolerance=self.tolerance,
            max_iterations=max(iterations - 1, 1),
        )
        if result.stop_reason == StopReason.ITERATION_LIMIT:  # the last fit needs no improvement
            theta = PROJECTIONS[projection](fitting, fitting.improve(theta, divide=True)[0])
        return Fit(theta, result)


class LSAgent(_ProjectingPlanner):
    """The global least squares fit, sections 2.5 and 3.5.

    Args:
        projection: "least_squares" minimizes u of (2.15). "galerkin" solves the nonlinear Galerkin
            equations, by policy iteration with shortened steps where full ones do not help. By
            default "auto" tries both, and any other weights use the first.
        line_search: "try_one" takes the first of 1, 1/2, 1/4, ... that lowers u. "exact" finds the
            minimum of (2.16), and is for least squares. "auto" uses it in the fits that list every
            action and outcome.
        substitution: Solve the Galerkin equations by successive substitution instead. It is for a
            discounted run as printed.
    """

    kind = "ls"

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        basis: BasisLike | None = None,
        weights: Any = "auto",
        projection: str | None = None,
        line_search: str = "try_one",
        substitution: bool = False,
        **shared: Any,
    ) -> None:
        self.substitution = check_flag("substitution", substitution)
        if self.substitution:  # each iteration gains only one factor of the discount
            shared.setdefault("max_iterations", 100_000)
        super().__init__(env, projection, discount=discount, basis=basis, weights=weights, **shared)
        self.line_search = check_choice("line_search", line_search, ["try_one", "exact"])
        if line_search == "exact" and projection == "galerkin":
            raise SojournError("line_search='exact' is for projection='least_squares'.")
        if substitution and (projection != "galerkin" or self.discount is None or self._is_tuned):
            raise SojournError(
                "substitution=True needs projection='galerkin', a discount, and weights other "
                "than 'auto'."
            )

    def _settings(self) -> Record:
        own = {name: getattr(self, name) for name in ("projection", "line_search", "substitution")}
        return {**super()._settings(), **own}

    def _solve(self, fitting: Fitting) -> Fit:
        if self.substitution:
            return successive_substitution(
                fitting,
                np.zeros(fitting.size),
                tolerance=self.tolerance,
                max_iterations=self.max_iterations,
            )
        first = myopic_policy(self.model, self.discount)
        return self._iterate(
            fitting, first, self.projection or "least_squares", self.max_iterations
        )

    def _iterate(
        self, fitting: Fitting, first: StatePolicy, projection: str, iterations: int
    ) -> Fit:
        """The initial guess is the fitted value of the first policy."""
        exact = self.line_search == "exact" and projection == "least_squares"
        if exact and isinstance(fitting, UnlistedFitting):
            if not self._is_tuned:
                raise SojournError(
                    "line_search='exact' lists every action and outcome. Use 'try_one'."
                )
            exact = False  # the tuner chose this fitting, and may hold good fits already
        project = PROJECTIONS[projection]
        return global_least_squares(
            fitting,
            project(fitting, fitting.choices_of(first)),
            project=project,
            exact_search=exact,
            tolerance=self.tolerance,
            max_iterations=iterations,
        )
