"""Policies that the library can run without going through observations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sojourn.envs.engine.jit import FLOATS, INTS, address_of, caller, kernel
from sojourn.envs.faces.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Array, Floats, Ints

RULE_SIGNATURE = types.int64(FLOATS, INTS)
_call_rule = caller(RULE_SIGNATURE)


class StatePolicy:
    """A deterministic policy, with Stable-Baselines3's `predict`."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec

    @property
    def model(self) -> Model:
        return self._codec.model

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, None]:
        """The legal action for one observation or for each of a batch, and None."""
        states, single = self._codec.to_states(observation)
        actions = self._codec.to_actions(self._decide(states))
        return (actions[0] if single else actions), None

    def __call__(self, observation: ArrayLike) -> Array:
        return self.predict(observation)[0]

    def _decide(self, states: Ints) -> Ints:
        """The index of a legal action for each of (n, R) valid states."""
        raise NotImplementedError


class Rule(StatePolicy):
    """A policy written as a small function, which the library compiles with numba.

    Args:
        model: The problem that it is for.
        function: `function(parameters, state)` returns the index of an action. An illegal one is
            replaced as `step` would replace it.
        parameters: The numbers that the function receives, as one flat array.
    """

    def __init__(
        self, model: Model, function: Callable[[Floats, Ints], int], parameters: ArrayLike = ()
    ) -> None:
        super().__init__(Codec(model))
        self.function = function
        self.parameters = np.array(parameters, np.float64).ravel()

    def _address(self) -> int:
        return address_of(self.function, RULE_SIGNATURE)

    def _decide(self, states: Ints) -> Ints:
        actions = np.empty(len(states), np.int64)
        _apply_to_all(self._address(), self.parameters, states, self.model.n_actions, actions)
        return self.model._legal_actions(states, actions)


@kernel
def apply_rule(address: int, parameters: Floats, state: Ints, action_count: int) -> int:
    action: int = _call_rule(address, (parameters, state))
    return min(max(action, 0), action_count - 1)


@kernel
def _apply_to_all(
    address: int, parameters: Floats, states: Ints, action_count: int, actions: Ints
) -> None:
    for row in range(len(states)):
        actions[row] = apply_rule(address, parameters, states[row], action_count)
