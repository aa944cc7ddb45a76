"""Policies that the library can run without going through observations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    Dynamics,
    action_of_parts,
    count_choices,
    store_action,
)
from sojourn.envs.engine.jit import address_of, caller, inline, kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import POLICY_SIGNATURE, Compiled, Policy, call_policy
from sojourn.envs.engine.process import (
    Grid,
    action_grid,
    as_rows,
    blank_actions,
    dynamics_of,
    legal_actions,
    state_grid,
    was_mended,
)
from sojourn.envs.engine.stepping import mend, prepare
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.rule_calls import PARTS_SIGNATURE, RULE_SIGNATURE, rule_address
from sojourn.envs.support.arrays import Array, Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError

_call_rule, _call_for_parts = caller(RULE_SIGNATURE), caller(PARTS_SIGNATURE)
_BLOCK = 256  # Ctrl-C waits for a kernel to return


class StatePolicy(Policy):
    """A deterministic policy, with Stable-Baselines3's `predict`."""

    def __init__(self, codec: Codec) -> None:
        self.codec = codec

    @property
    def model(self) -> Model:
        return self.codec.model

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, None]:
        """The legal action for one observation or for each of a batch, and None."""
        states, single = self.codec.to_states(observation)
        convert = self.codec.to_action if single else self.codec.to_actions
        return convert(self._decide(states)), None

    def __call__(self, observation: ArrayLike) -> Array:
        return self.predict(observation)[0]

    def _illegal_share(self, states: Ints) -> float:
        return 0.0


def illegal_share(policy: StatePolicy, visited: Ints) -> float:
    """Of the actions that a policy asked for, before they were mended, in a run through these."""
    return policy._illegal_share(visited) if len(visited) else 0.0  # noqa: SLF001


class KernelPolicy(StatePolicy):
    """A policy that is written once, as the kernel that the rollout loop calls."""

    def _compile(self, dynamics: Dynamics) -> Compiled:
        raise NotImplementedError

    def _decide(self, states: Ints) -> Ints:
        return self._run(self._compile, states)

    def _run(self, compile_on: Callable[[Dynamics], Compiled], states: Ints) -> Ints:
        dynamics, actions = dynamics_of(self.model), blank_actions(self.model, len(states))
        policy, states = compile_on(dynamics), np.require(states, np.int64, ["C", "W"])
        for block in (slice(first, first + _BLOCK) for first in range(0, len(states), _BLOCK)):
            if block.start:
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


class Rule(KernelPolicy):
    """A policy written as a small function, which the library compiles with numba.

    Args:
        model: The problem that it is for.
        function: `function(parameters, state)` returns the index of an action, or a tuple or an
            array of its parts, as the step sees them. Those are rounded and kept in range. An
            illegal action is replaced as `step` would replace it.
        parameters: The numbers that the function receives, as one flat array.
    """

    _is_remembered = _reads_mask = False

    def __init__(
        self, model: Model, function: Callable[[Floats, Any], Any], parameters: ArrayLike = ()
    ) -> None:
        super().__init__(Codec(model))
        self.function = function
        self.parameters = np.array(parameters, np.float64).ravel()

    def _illegal_share(self, states: Ints) -> float:
        if str(self.function.__module__).startswith("sojourn."):  # ours leave limits to the mending
            return 0.0
        asked = self._run(partial(self._compile, mends=False), states)
        return float(was_mended(self.model, asked, legal_actions(self.model, states, asked)).mean())

    def _compile(self, dynamics: Dynamics, mends: bool = True) -> Compiled:
        model = self.model
        found = rule_address(self.function, model)
        scratch = np.zeros(len(model.high)), np.zeros(len(model.choices))
        grids = state_grid(model), action_grid(model)
        packed = pack(_RuleCall(dynamics, *found, self.parameters, *grids, *scratch))
        return Compiled(address_of(_follow_rule if mends else _ask_rule, POLICY_SIGNATURE), packed)


class _RuleCall(NamedTuple):
    dynamics: Dynamics
    address: int
    is_plain: bool  # whether it has RULE_SIGNATURE
    parameters: Floats
    state_grid: Grid
    action_grid: Grid
    state_values: Floats
    action_values: Floats


_GRID, _FLOATS = Grid.whole([0]), np.zeros(1)
_unpack_call = unpacker(_RuleCall(BLANK_DYNAMICS, 0, True, _FLOATS, _GRID, _GRID, _FLOATS, _FLOATS))


@kernel
def _follow_rule(packed: Floats, state: Ints, events: int) -> int:
    return mend(_unpack_call(packed).dynamics, state, _ask_rule(packed, state, events))


@inline
def _ask_rule(packed: Floats, state: Ints, events: int) -> int:
    rule = _unpack_call(packed)
    dynamics, grid, values = rule.dynamics, rule.state_grid, rule.action_values
    if rule.is_plain:
        action: int = _call_rule(rule.address, (rule.parameters, state))
    else:
        for axis in range(len(state)):
            rule.state_values[axis] = (state[axis] + grid.shift[axis]) / grid.scale[axis]
        action = _call_for_parts(rule.address, (rule.parameters, state, rule.state_values, values))
    if rule.is_plain or action != IN_PARTS:
        return min(max(action, 0), dynamics.action_count - 1)
    for part in range(len(values)):
        if np.isnan(values[part]):
            raise SojournError("A Rule's function gave NaN for a part of the action.")
        choice = np.rint(values[part] * rule.action_grid.scale[part] - rule.action_grid.shift[part])
        dynamics.parts[part] = int(min(max(choice, 0.0), count_choices(dynamics, part) - 1.0))
    return action_of_parts(dynamics)
