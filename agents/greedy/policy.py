"""The policy of a coefficient vector."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.compiled import value_function
from sojourn.agents.bases.features import Features
from sojourn.agents.bellman.step import greedy
from sojourn.agents.greedy.backup import Backup, new_backup
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.agents.greedy.decide import maximize_all
from sojourn.agents.greedy.kernels import control_kernel, greedy_kernel
from sojourn.envs.engine.dynamics import Dynamics, decay_of
from sojourn.envs.engine.policy import Compiled
from sojourn.envs.engine.process import as_rows, blank_actions, dynamics_of, is_exact, kernels_of
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.exploring import rows_of

_LISTED_STATES = 2048  # at a time, for a basis that NumPy computes


class FittedValue(NamedTuple):
    """w of (1.1), with the criterion that it was fitted for."""

    features: Features
    coefficients: Floats
    discount: float | None

    def at(self, states: Ints) -> Floats:
        return self.features.values(states, self.coefficients)

    def maximize(self, states: Ints) -> tuple[Ints, Floats]:
        """The greedy action of each state, and its Delta."""
        model, states = self.features.model, np.require(states, np.int64, ["C", "W"])
        actions, delta = blank_actions(model, len(states)), np.empty(len(states))
        if self.features.is_compiled:
            in_blocks(model, maximize_all, self.backup, states, as_rows(actions), delta)
            return actions, delta
        for first in range(0, len(states), _LISTED_STATES):
            block = slice(first, first + _LISTED_STATES)
            distinct, numbers = np.unique(states[block], axis=0, return_inverse=True)
            rows, numbers = rows_of(model, distinct, self.discount, None), numbers.ravel()
            best = greedy(rows, self.at(rows.states))
            actions[block], delta[block] = rows.actions[best.pairs[numbers]], best.delta[numbers]
        return actions, delta

    def backup(self, dynamics: Dynamics | None = None) -> Backup:
        assert self.features.layout is not None
        w = value_function(self.features.layout, self.coefficients)
        dynamics = dynamics or dynamics_of(self.features.model, for_planning=True)
        return new_backup(dynamics, w, decay_of(self.discount))

    def as_policy(self, dynamics: Dynamics) -> Compiled | None:
        if not self.features.is_compiled:
            return None
        # The two share their mask and events, and differ only in how finely outcomes are listed.
        planning = dynamics._replace(parameters=kernels_of(self.features.model, True).parameters)
        return greedy_kernel(self.backup(planning))

    def as_control(self, dynamics: Dynamics) -> Compiled:
        model = self.features.model
        spare = dynamics_of(model, for_planning=True) if dynamics.draws_address else dynamics
        backup = self.backup(dynamics)._replace(decay=0.0)  # clocks run only in the long run
        return control_kernel(backup, spare._replace(parts=dynamics.parts), is_exact(model))


class GreedyPolicy(StatePolicy):
    """Acts by (2.5) or (3.5)."""

    def __init__(self, fitted: FittedValue) -> None:
        super().__init__(Codec(fitted.features.model))
        self.fitted = fitted

    def _decide(self, states: Ints) -> Ints:
        return self.fitted.maximize(states)[0]

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        return self.fitted.as_policy(dynamics)


def myopic_policy(
    model: Model, discount: float | None, ignores_draws: bool = False
) -> GreedyPolicy:
    """The policy of w = 0, which takes the greatest q / t."""
    features = Features(model, ignores_draws=ignores_draws)
    return GreedyPolicy(FittedValue(features, np.zeros(1), discount))


def compiled_value_of(policy: object) -> FittedValue | None:
    """The w by which a policy acts, or a truer one that it has, if kernels can read it."""
    fitted = getattr(policy, "_critic" if hasattr(policy, "_critic") else "fitted", None)
    return fitted if isinstance(fitted, FittedValue) and fitted.features.is_compiled else None
