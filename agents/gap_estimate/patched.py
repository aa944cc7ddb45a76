"""A policy with other actions in a few states."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.policies import ForeignPolicy
from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.indexing import ABSENT, Lookup, StateIndex, number_of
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

_ASKED_TWICE = 256  # states


class Patched(StatePolicy):
    """Takes `actions` in `states`, and elsewhere follows `policy`."""

    def __init__(
        self, policy: StatePolicy, states: Ints, actions: Ints, remembers: bool = False
    ) -> None:
        super().__init__(policy.codec)
        self._policy, self._is_remembered = policy, remembers or is_remembered(policy)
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


def remembering(policy: StatePolicy, states: Ints) -> StatePolicy:
    """A policy in Python is asked only once about a state, if it repeats itself in `states`."""
    if not isinstance(policy, ForeignPolicy) or policy.asker.is_random:
        return policy
    tried = states[:_ASKED_TWICE]
    if not np.array_equal(actions := decide(policy, tried), decide(policy, tried)):
        return policy
    return Patched(policy, tried, actions, remembers=True)


class _Patch(NamedTuple):
    states: Lookup
    actions: Ints
    otherwise: Compiled


_INTS = np.zeros(1, np.int64)
_LOOKUP = Lookup(_INTS[None], _INTS, _INTS.astype(np.int32), _INTS, _INTS, False)
_unpack = unpacker(_Patch(_LOOKUP, _INTS, Compiled(0, np.zeros(1))))


@kernel
def _patched_action(packed: Floats, state: Ints, events: int) -> int:
    states, actions, otherwise = _unpack(packed)
    number = number_of(states, state, False)
    if number != ABSENT:
        return int(actions[number])
    return int(call_policy(otherwise.address, (otherwise.parameters, state, events)))
