"""Models whose dynamics run as machine code."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.process import (
    MAX_ACTIONS,
    Kernels,
    Outcome,
    check_states,
    dynamics_of,
    from_parts,
    is_numbered,
    kernels_of,
    legal_actions,
)
from sojourn.envs.engine.stepping import fill_masks, outcomes_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints, Mask, State
from sojourn.envs.support.errors import SojournError, TooLargeError


class EngineModel(Model):
    """A model whose `actions` and `outcomes` are read back from the engine."""

    def actions(self, state: State) -> list[int]:
        dynamics = dynamics_of(self)._replace(narrows_mask=False)
        fill_masks(dynamics, check_states(self, state)[:1], dynamics.mask[None])
        stations = np.split(dynamics.mask, np.cumsum(self.choices)[:-1])
        count = math.prod(int(mask.sum()) for mask in stations)
        if count > 10 * MAX_ACTIONS or not is_numbered(self):
            raise TooLargeError(f"{self.name} has too many actions to list. Use action_masks().")
        legal = itertools.product(*(np.flatnonzero(mask) for mask in stations))
        offered: list[int] = from_parts(self, np.reshape(list(legal), (-1, len(stations)))).tolist()
        if not dynamics.mending_address:
            return offered
        taken = legal_actions(self, np.tile(state, (len(offered), 1)), np.array(offered))
        return [action for action, same in zip(offered, taken, strict=True) if action == same]

    def outcomes(self, state: State, action: int) -> list[Outcome]:
        if cause := kernels_of(self, False).inexact:
            raise TooLargeError(f"{self.name} has no list of outcomes: {cause}.")
        if not is_numbered(self):
            raise TooLargeError(f"{self.name} has too many actions to number. Use step().")
        vector = check_states(self, state)
        is_known = 0 <= action < self.n_actions
        if not is_known or legal_actions(self, vector, np.array([action])) != action:
            raise SojournError(
                f"Action {action} is not legal in state {self.state_label(state)}. "
                "actions(state) lists those that are."
            )
        dynamics = dynamics_of(self)
        count = outcomes_of(dynamics, vector[0], int(action))
        targets, numbers = dynamics.next_states[:count].tolist(), dynamics.numbers[:count].tolist()
        return [Outcome(x[0], tuple(to), *x[1:]) for to, x in zip(targets, numbers, strict=True)]


class CompiledModel(EngineModel):
    """A `Model` written as two static methods, which the library compiles with numba.

    Args:
        parameters: The numbers that both methods receive, as one flat array.
        **description: The arguments of `Model`.
    """

    def __init__(self, *, parameters: ArrayLike = (), **description: Any) -> None:
        super().__init__(**description)
        self.parameters = np.array(parameters, np.float64).ravel()

    @staticmethod
    def write_actions(parameters: Floats, state: Ints, mask: Mask) -> None:
        """Set `mask[action] = 1` for each legal action. All are legal unless overridden."""
        mask[:] = 1

    @staticmethod
    def write_outcomes(
        parameters: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
    ) -> int:
        """Fill a row of `next_states` and call `set_outcome` per outcome. Return how many."""
        raise SojournError("A CompiledModel must define the static method write_outcomes.")

    def _kernels(self, for_planning: bool) -> Kernels:
        return Kernels(self.parameters, type(self).write_actions, type(self).write_outcomes)
