"""The three planners. `Planner` describes the arguments that they share."""

from contextlib import suppress
from typing import Any

import numpy as np

from sojourn.agents.auto_weights import recipes
from sojourn.agents.auto_weights.default_bases import graded
from sojourn.agents.auto_weights.recipes import Plan
from sojourn.agents.auto_weights.scorer import Scorer, Trial
from sojourn.agents.auto_weights.smoothed_lp import smoothed_lp
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.auto_weights.tuner import Kept, Recipe, Tuner
from sojourn.agents.bases.basis import BasisLike, bind
from sojourn.agents.greedy.policy import myopic_policy
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.planners.lp import LPFailedError, approximate_lp
from sojourn.agents.planners.ls import global_least_squares, successive_substitution
from sojourn.agents.planners.pia import approximate_policy_iteration
from sojourn.agents.planners.projections import PROJECTIONS
from sojourn.agents.planners.sampled import UnlistedFitting
from sojourn.agents.policies import PolicyLike, as_policy
from sojourn.agents.result import Record
from sojourn.agents.solvers.planner import Planner
from sojourn.agents.solvers.relaxing_planner import RelaxingPlanner
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_choice, check_flag
from sojourn.envs.support.errors import SojournError

_BOUNDING_FUNCTIONS = 40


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

    def _refit(self, fitting: Fitting, best: Trial, recipe: Recipe) -> Fit:
        if not recipe.iterations or recipe.price is None:
            return self._solve(fitting)
        policy = fitting.choices_of(best.policy)
        return smoothed_lp(fitting, policy, price=recipe.price, max_iterations=recipe.iterations)

    def _plan(self) -> Plan:
        return recipes.LP_PLAN

    def _tune(self, scorer: Scorer, tuner: Tuner) -> tuple[Kept, float]:
        if not isinstance(scorer, TableScorer):
            return super()._tune(scorer, tuner)
        model, bound = self.model, np.inf
        if self.basis is not None:
            features = bind(self.basis, model, scorer.reach())
        else:
            features = graded(
                model,
                recipes.PLAIN,
                _BOUNDING_FUNCTIONS,
                scorer.states,
                np.ones(scorer.rows.count),
                model.high,
            )
        with suppress(LPFailedError):
            fitting = Fitting(scorer.rows, features, np.ones(scorer.rows.count), self._zero_at())
            theta, result = self._solve(fitting)
            bound = float(theta[0])
            record = {"basis": repr(self.basis) if self.basis else recipes.PLAIN}
            record |= {"method": "as printed", "stop_reason": str(result.stop_reason)}
            tuner.offer(fitting.fitted(theta), {**record, "functions": features.size, "a0": bound})
        kept, gap = super()._tune(scorer, tuner)
        # Any w is feasible in (3.10) with g at its greatest Delta, and the kept one may do better.
        return kept._replace(a0=min(bound, scorer.greatest_delta(kept.fitted))), gap

    def _cut_short(self, scorer: Scorer, kept: Kept) -> tuple[Kept, float]:
        if isinstance(scorer, TableScorer):
            kept = kept._replace(a0=scorer.greatest_delta(kept.fitted))
        return super()._cut_short(scorer, kept)


class _ProjectingPlanner(Planner):
    def __init__(self, env: EnvLike, projection: str | None, **shared: Any) -> None:
        super().__init__(env, **shared)
        self.projection = check_choice("projection", projection, [*PROJECTIONS, None])

    def _plan(self) -> Plan:
        return recipes.PROJECTION_PLAN._replace(method=self.projection)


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

    def _refit(self, fitting: Fitting, best: Trial, recipe: Recipe) -> Fit:
        return approximate_policy_iteration(
            fitting,
            fitting.choices_of(best.policy),
            project=PROJECTIONS[recipe.method],
            divide=True,
            tolerance=self.tolerance,
            max_iterations=recipe.iterations or self.max_iterations,
        )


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
        return self._descend(
            fitting, first, self.projection or "least_squares", self.max_iterations
        )

    def _refit(self, fitting: Fitting, best: Trial, recipe: Recipe) -> Fit:
        iterations = recipe.iterations or self.max_iterations
        return self._descend(fitting, best.policy, recipe.method, iterations)

    def _descend(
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
