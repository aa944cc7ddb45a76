"""The policy of a coefficient vector."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.online.decide import maximize
from sojourn.envs.faces.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints


class FittedValue(NamedTuple):
    """w of (1.1), with the criterion that it was fitted for."""

    features: Features
    coefficients: Floats
    discount: float | None

    def at(self, states: Ints) -> Floats:
        return self.features.values(states, self.coefficients)

    def maximize(self, states: Ints) -> tuple[Ints, Floats]:
        return maximize(self.features, self.coefficients, self.discount, states)


class GreedyPolicy(StatePolicy):
    """Acts by (2.5) or (3.5)."""

    def __init__(self, fitted: FittedValue) -> None:
        super().__init__(Codec(fitted.features.model))
        self._fitted = fitted

    def _decide(self, states: Ints) -> Ints:
        return self._fitted.maximize(states)[0]


def myopic_policy(model: Model, discount: float | None) -> GreedyPolicy:
    """The policy of w = 0, which takes the greatest q / t."""
    return GreedyPolicy(FittedValue(Features(model), np.zeros(1), discount))
