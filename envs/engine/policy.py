"""A policy as the engine sees it: compiled code at an address, as a model is, or else Python."""

from typing import NamedTuple

from numba import types

from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.jit import FLOATS, INTS, caller
from sojourn.envs.support.arrays import Floats, Ints

#: (parameters, state, number of listed events) -> a legal action. A policy may fill
#: `dynamics.parts` and return `action_of_parts(dynamics)`.
POLICY_SIGNATURE = types.int64(FLOATS, INTS, types.int64)
call_policy = caller(POLICY_SIGNATURE)


class Compiled(NamedTuple):
    """A function's address, and what it reads. Address 0 stands for no function."""

    address: int
    parameters: Floats


class Policy:
    #: Whether a decision is dear enough, and sure enough to repeat, to be kept for a state.
    _is_remembered = True
    #: If not, its kernel finds the mask unfilled wherever the model can answer `allows`.
    _reads_mask = True

    def _decide(self, states: Ints) -> Ints:
        raise NotImplementedError

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        return None


def decide(policy: Policy, states: Ints) -> Ints:
    """A legal action for each of (n, R) valid states, as a batch: see `is_numbered`."""
    return policy._decide(states)


def compile_policy(policy: Policy, dynamics: Dynamics) -> Compiled | None:
    """The policy as a kernel that reads the mask in `dynamics`, if it has that form."""
    return policy._compile(dynamics)


def is_remembered(policy: Policy) -> bool:
    return policy._is_remembered


def reads_mask(policy: Policy) -> bool:
    return policy._reads_mask
