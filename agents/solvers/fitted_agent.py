"""An agent that is its coefficients: it keeps no table, value vector or policy vector."""

import math
from typing import Any

import numpy as np

from sojourn.agents.bases.basis import BasisLike, as_basis
from sojourn.agents.bases.basis_json import features_from_json, features_to_json
from sojourn.agents.bases.features import GroupColumns
from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.greedy.work import work_per_decision
from sojourn.agents.result import Record, numbers_in
from sojourn.agents.solvers.agent import Agent, values_at
from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.policy import Compiled
from sojourn.envs.engine.rollout_loop import LENGTH
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import TooLargeError
from sojourn.envs.tables.size import estimate_size

_ESTIMATE_RUNS, _ESTIMATE_STEPS = 4, (100, 25_000)
_ESTIMATE_WORK = 6e7  # outcomes looked at, in each run and then for Delta
_ESTIMATE_SEED = 0  # not the agent's own, so that a loaded agent gives the same


class FittedAgent(Agent):
    fitted: FittedValue

    def __init__(
        self, env: EnvLike, *, discount: float | None, basis: BasisLike | None, seed: int
    ) -> None:
        super().__init__(env, discount=discount)
        self.basis = None if basis is None else as_basis(basis)
        self.seed = check_integer("seed", seed)

    @property
    def coefficients(self) -> Floats:
        """a of (1.1). The first is the coefficient of the constant."""
        self._require_learned()
        return self.fitted.coefficients

    @property
    def stored_numbers(self) -> int:
        size = len(self.coefficients)
        for columns in self.fitted.features.others:
            # An aggregation also stores each state's group, unless each has its own.
            if isinstance(columns, GroupColumns) and columns.size < len(columns.groups):
                size += len(columns.groups)
        return size

    def features(self, observation: Any) -> Floats:
        """f of (1.1) at one observation or a batch, so that `features @ coefficients` is w."""
        self._require_learned()
        states, single = self.codec.to_states(observation)
        matrix = self.fitted.features.matrix(states)
        return np.asarray(matrix[0] if single else matrix)

    def bounds(self, tolerance: float | None = None) -> Bounds:
        """lower <= this agent's gain or value <= the optimum <= upper.

        Without `tolerance`, these are (3.7) and (3.4), or (2.6) and (2.4), at w. With it, each end
        is tightened until it is that near, relatively, to the figure that it bounds.

        If the model has no table, the result has `proved=False`: its ends are estimates, from the
        states that the policy visits, and under discounting they are for the start alone.
        """
        self._require_learned()
        if estimate_size(self.model).fits:
            return super().bounds(tolerance)
        return estimated_bounds(self, self.fitted, tolerance)

    def _decide(self, states: Ints) -> Ints:
        self._require_learned()
        return self.fitted.maximize(states)[0]

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        self._require_learned()
        return self.fitted.as_policy(dynamics)

    def _values(self, states: Ints) -> Floats:
        self._require_learned()
        values, end = self.fitted.at(states), self.model.terminal_state
        if self.discount == 1 and end is not None:  # no fit looks at w there
            values[(states == end).all(axis=1)] = 0
        return values

    def _adopt(self, fitted: FittedValue, gain: float, reference: Ints | None = None) -> None:
        """In the long run, shift w to be 0 at the reference state, as (3.12) does."""
        if self.discount is None:
            self._gain = float(gain)
            reference = np.array([self.model.start]) if reference is None else reference
            fitted = fitted._replace(coefficients=fitted.coefficients.copy())  # it may be another's
            fitted.coefficients[0] -= fitted.at(reference)[0]
        self.fitted = fitted

    def _to_json(self) -> Record:
        return {
            "basis": features_to_json(self.fitted.features),
            "coefficients": self.coefficients.tolist(),
        }

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        self.basis = None if basis is None else as_basis(basis)
        features = features_from_json(policy["basis"], self.model, self.basis)
        coefficients = numbers_in(policy, "coefficients", features.size)
        self.fitted = FittedValue(features, coefficients, self.discount)


def estimated_bounds(
    agent: Agent, fitted: FittedValue, tolerance: float | None, own_work: float | None = None
) -> Bounds:
    """From the least and the greatest Delta of `fitted` in the states that the agent visits.

    `own_work` is that of a decision, if the agent does not act by `fitted`.
    """
    model, discount = agent.model, agent.discount
    if tolerance is not None:
        raise TooLargeError(
            f"Tightening the bounds takes a table, and {model.name} is too large for one. "
            "bounds() gives estimates, and simulate() the policy's performance."
        )
    generator, is_total = np.random.default_rng(_ESTIMATE_SEED), discount == 1
    episodes = discount if is_total else None
    rollouts = Rollouts(model, agent, _ESTIMATE_RUNS, generator, discount=episodes)
    work = work_per_decision(model, model.start_states)
    steps = int(np.clip(_ESTIMATE_WORK / (own_work or work), *_ESTIMATE_STEPS))
    totals, visited = rollouts.run(steps, record_every=5), rollouts.visited
    _, delta = fitted.maximize(visited[:: math.ceil(len(visited) * work / _ESTIMATE_WORK)])
    if is_total:  # Delta is then per decision, and adds up over an episode
        delta *= _ESTIMATE_RUNS * steps / max(totals[:, LENGTH].sum(), 1)
    at_start = model.start_probabilities @ values_at(agent, model.start_states)
    base = 0.0 if discount is None else float(at_start)
    return Bounds(base + float(delta.min()), base + float(delta.max()), proved=False)
