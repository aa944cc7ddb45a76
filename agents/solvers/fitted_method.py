"""The fitted value as a method of the race: PIA on a sample, and then the natural gradient."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from sojourn.agents.auto_weights.tuner import Guidance
from sojourn.agents.bases.basis import Polynomial
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import compiled_value_of
from sojourn.agents.greedy.work import work_per_decision
from sojourn.agents.policy_value import visited_by
from sojourn.agents.racing.budget import Budget
from sojourn.agents.result import StopReason
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.agents.solvers.search_agent import FirstFit, PolicySearchAgent, limit_of_search
from sojourn.envs.engine.process import has_events
from sojourn.envs.models.model import Model
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.support.threads import thread_count

# Shares of the budget. Fits are noisy where queues are long, so there the gradient does most.
_PLANNING, _PLANNING_ON_NETWORKS, _PLANNING_EPISODES, _QUADRATIC = 0.6, 0.2, 0.85, 0.15
_QUADRATIC_ROUNDS = 4
_MANY_QUEUES = range(5, 41)  # the planner's bases serve fewer well, and more have too many pairs
_SECONDS_PER_WORK, _FEWEST_GRADIENT_STEPS = 1.5e-7, 1e6
_STEPS_PER_FIT, _MOST_FITS = 1e6, 30  # under a budget of steps


class FittedMethod:
    """`found` gathers its policies, so that they outlast an interruption."""

    def __init__(self, model: Model, discount: float | None, generator: np.random.Generator):
        self._model, self._discount, self._generator = model, discount, generator
        self.found: list[FittedAgent] = []
        # A single station is as stable in one order of service as in another, so fits serve it.
        self._is_network = has_events(model) and len(model.choices) > 1

    def run(self, budget: Budget, guidance: Guidance) -> None:
        with suppress(OutOfTimeError), warnings.catch_warnings():  # the race judges each stage
            warnings.filterwarnings("ignore", ".* did not converge", SojournWarning)
            share = _PLANNING_ON_NETWORKS if self._is_network else _PLANNING
            share = _PLANNING_EPISODES if self._discount == 1 else share
            has_gradient = self._affords_gradient(budget)
            states = "sample" if self._model.has_vectors else "auto"
            planning = budget.portion(share if has_gradient else 1)
            planner = self._plan(planning, guidance, states=states)
            if has_gradient and planner.result.converged and not guidance.is_stopped:
                self._follow_gradient(planner, budget)

    def _plan(self, budget: Budget, guidance: Guidance | None, **settings: Any) -> FirstFit:
        if not budget.seconds:
            settings.setdefault(
                "rounds", int(np.clip(budget.steps / _STEPS_PER_FIT, 2, _MOST_FITS))
            )
        seconds, seed = budget.seconds or None, self._seed()
        planner = FirstFit(
            self._model, discount=self._discount, seconds=seconds, seed=seed, **settings
        )
        self._add(planner.guided_by(guidance).learn().guided_by(None))  # pickle takes no closure
        budget.count(min(len(planner.result.history) * _STEPS_PER_FIT, budget.steps))
        return planner

    def _follow_gradient(self, planner: FirstFit, budget: Budget) -> None:
        start = planner
        # A soft policy keeps many queues stable only if w grows as their cost does. The planner's
        # runs are too short to see that, and often prefer a flatter w.
        if self._is_network and len(self._model.high) in _MANY_QUEUES:
            quadratic = self._plan(
                budget.portion(_QUADRATIC),
                None,
                basis=Polynomial(2),
                states="sample",
                projection="least_squares",
                rounds=_QUADRATIC_ROUNDS,
            )
            start = quadratic if quadratic.result.converged else planner
        left = budget.portion(0.95)
        limit = {"seconds": left.seconds} if left.seconds else {"steps": int(left.steps) + 1}
        search = PolicySearchAgent(
            self._model, discount=self._discount, start=start, seed=self._seed(), **limit
        )
        vars(search)["_critic"] = compiled_value_of(planner)  # the better control variate
        self._add(search.learn())
        left.count(left.steps)

    def _add(self, agent: FittedAgent) -> None:
        self.found += [agent] if agent.result.history else []
        if agent.result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt

    def _affords_gradient(self, budget: Budget) -> bool:
        model = self._model
        if limit_of_search(model, self._discount):
            return False
        states = visited_by(model, None, self._discount, 16, self._generator)
        seconds = _FEWEST_GRADIENT_STEPS * _SECONDS_PER_WORK * work_per_decision(model, states)
        is_quick = seconds <= (1 - _PLANNING) * budget.seconds * thread_count()
        is_ample = (1 - _PLANNING) * budget.steps >= _FEWEST_GRADIENT_STEPS
        return (is_quick or is_ample) and quadratic_form(model, states).is_compiled

    def _seed(self) -> int:
        return int(self._generator.integers(2**31))
