"""The posterior fit of section 1: solve exactly, and then fit V*."""

from typing import Any

import numpy as np

from sojourn.agents.auto_weights.tuner import Kept
from sojourn.agents.bases.basis import BasisLike, Polynomial, bind
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.weights import weights_at
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import values_at
from sojourn.agents.solvers.complete_basis import completed, is_complete
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.envs.engine.process import check_states
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.errors import SojournError


class PosteriorFitAgent(FittedAgent):
    """The weighted least squares fit of the optimal value function.

    It needs the exact solution, so it is no planner. It shows how well a basis could do, and it
    compresses an optimal policy into a few numbers.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        basis: `Polynomial(3)` by default.
        weights: "uniform", an array over the states, or a function of the state vectors.
    """

    kind = "posterior"

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        basis: BasisLike | None = None,
        weights: Any = "uniform",
    ) -> None:
        super().__init__(env, discount=discount, basis=basis, seed=0)
        if isinstance(weights, str):
            check_choice("weights", weights, ["uniform"])
        self.weights = weights

    def _settings(self) -> Record:
        weights = self.weights if isinstance(self.weights, str) else "given"
        return {"basis": None if self.basis is None else repr(self.basis), "weights": weights}

    def _learn(self) -> None:
        model = self.model
        rows = model.table.rows(self.discount)
        features = bind(self.basis or Polynomial(3), model, model.high)
        weights = weights_at(self.weights, rows.states)
        exact = ExactAgent(model, discount=self.discount).learn()
        values = values_at(exact, rows.states)
        finite = np.isfinite(values)
        if not (weights * finite).any():
            raise SojournError("Every state that has weight is worth infinity. Use a discount.")
        fitting = Fitting(rows, features, weights * finite)
        theta = fitting.project(np.where(finite, values, 0))
        kept = Kept(fitting.fitted(theta), exact.gain or 0.0, exact.result)
        if is_complete(features, rows):
            kept = completed(kept, rows, check_states(model, model.start), exact.tolerance)
        self._adopt(kept.fitted, kept.a0)
        if exact.result.converged:
            self._finish(kept.result, "Its values span too wide a range. Use ExactAgent.")
        self._result = kept.result
