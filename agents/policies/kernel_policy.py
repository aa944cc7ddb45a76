"""A policy that is written once, as the kernel that the rollout loop calls."""

import numpy as np

from sojourn.envs.engine.dynamics import Dynamics, store_action
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.policy import Compiled, call_policy
from sojourn.envs.engine.process import as_rows, blank_actions, dynamics_of
from sojourn.envs.engine.stepping import prepare
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.deadline import check_time

_BLOCK = 256  # Ctrl-C waits for a kernel to return


class KernelPolicy(StatePolicy):
    def _compile(self, dynamics: Dynamics) -> Compiled:
        raise NotImplementedError

    def _decide(self, states: Ints) -> Ints:
        dynamics, actions = dynamics_of(self.model), blank_actions(self.model, len(states))
        policy, states = self._compile(dynamics), np.require(states, np.int64, ["C", "W"])
        for block in (slice(first, first + _BLOCK) for first in range(0, len(states), _BLOCK)):
            check_time()
            _decide_all(dynamics, policy, self._reads_mask, states[block], as_rows(actions)[block])
        return actions


@kernel
def _decide_all(
    dynamics: Dynamics, policy: Compiled, reads_mask: bool, states: Ints, actions: Ints
) -> None:
    for row in range(len(states)):
        events = prepare(dynamics, states[row], reads_mask)
        action = call_policy(policy.address, (policy.parameters, states[row], events))
        store_action(dynamics, action, actions[row])
