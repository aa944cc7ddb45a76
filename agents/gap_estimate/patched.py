"""A policy with other actions in a few states."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.indexing import ABSENT, BLANK_LOOKUP, Lookup, StateIndex, number_of
from sojourn.envs.engine.jit import address_of, kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import (
    POLICY_SIGNATURE,
    Compiled,
    call_policy,
    compile_policy,
    decide,
    is_remembered,
)
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints


class Patched(StatePolicy):
    """Takes `actions` in `states`, and elsewhere follows `policy`."""

    def __init__(self, policy: StatePolicy, states: Ints, actions: Ints) -> None:
        super().__init__(policy.codec)
        self._policy, self._is_remembered = policy, is_remembered(policy)
        self._index = StateIndex(self.model.low, self.model.high, states)
        self._actions = np.zeros(len(self._index), np.int64)
        self._actions[self._index.find(states)] = actions

    def _decide(self, states: Ints) -> Ints:
        numbers = self._index.find(states)
        return np.where(numbers == ABSENT, decide(self._policy, states), self._actions[numbers])

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        if (compiled := compile_policy(self._policy, dynamics)) is None:
            return None
        patch = _Patch(self._index.lookup, self._actions, compiled)
        return Compiled(address_of(_patched_action, POLICY_SIGNATURE), pack(patch))


class _Patch(NamedTuple):
    states: Lookup
    actions: Ints
    otherwise: Compiled


_unpack = unpacker(_Patch(BLANK_LOOKUP, np.zeros(1, np.int64), Compiled(0, np.zeros(1))))


@kernel
def _patched_action(packed: Floats, state: Ints, events: int) -> int:
    states, actions, otherwise = _unpack(packed)
    number = number_of(states, state, False)
    if number != ABSENT:
        return int(actions[number])
    return int(call_policy(otherwise.address, (otherwise.parameters, state, events)))
