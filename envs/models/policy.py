"""Policies that the library can run without going through observations."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike

from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    Dynamics,
    action_of_parts,
    count_choices,
    store_action,
)
from sojourn.envs.engine.jit import FLOATS, INTS, address_of, by_types, caller, inline, kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import POLICY_SIGNATURE, Compiled, Policy, call_policy
from sojourn.envs.engine.process import (
    Grid,
    action_grid,
    as_rows,
    blank_actions,
    dynamics_of,
    is_numbered,
    legal_actions,
    state_grid,
    was_mended,
)
from sojourn.envs.engine.stepping import mend, prepare
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Array, Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError

#: (parameters, state) -> an index
RULE_SIGNATURE = types.int64(FLOATS, INTS)
#: (parameters, state, its values, room for the action's values) -> an index, or IN_PARTS
PARTS_SIGNATURE = types.int64(FLOATS, INTS, FLOATS, FLOATS)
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
        grids = state_grid(self.model), action_grid(self.model)
        sees_reals, gives_reals = (bool(grid.is_real.any()) for grid in grids)
        may_index = is_numbered(self.model) and not gives_reals
        found = _rule_address(self.function, sees_reals, may_index)
        scratch = (np.zeros(len(grid.shift)) for grid in grids)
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


@cache
def _rule_address(function: Any, sees_reals: bool, may_index: bool) -> tuple[int, bool]:
    """Where its code is, and whether that has RULE_SIGNATURE rather than PARTS_SIGNATURE."""
    refusal = None
    if may_index and not sees_reals:
        try:
            return address_of(function, RULE_SIGNATURE), True
        except SojournError as error:
            refusal = error
    plain = getattr(function, "py_func", function)
    jitted = numba.njit(plain, boundscheck=True, error_model="numpy")

    def call(parameters: Floats, state: Ints, values: Floats, parts: Floats) -> Any:
        return _deliver(jitted(parameters, values if sees_reals else state), parts, may_index)

    call.__qualname__ = getattr(function, "__qualname__", "A Rule's function")
    try:
        return address_of(numba.njit(call), PARTS_SIGNATURE), False
    except SojournError as error:
        raise refusal or error from None


@by_types
def _deliver(answer: Any, parts: Floats, may_index: bool) -> Any:
    def of_parts(answer: Any, parts: Floats, may_index: bool) -> Any:
        if write_flat(answer, parts, 0) != len(parts):
            raise SojournError("A Rule's function must give one number for each part of an action.")
        return IN_PARTS

    def of_a_number(answer: Any, parts: Floats, may_index: bool) -> Any:
        return min(int(answer), IN_PARTS - 1) if may_index else _deliver((answer,), parts, False)

    return of_a_number if isinstance(answer, types.Number | types.Boolean) else of_parts


@by_types
def write_flat(nest: Any, row: Floats, at: int) -> Any:
    """Put the numbers of any nest end to end, as far as there is room. Return where they end."""

    def of_a_number(nest: Any, row: Floats, at: int) -> int:
        if at < len(row):
            row[at] = nest
        return at + 1

    def of_like_entries(nest: Any, row: Floats, at: int) -> int:
        for entry in nest:
            at = write_flat(entry, row, at)
        return at

    if isinstance(nest, types.IntEnumMember):
        return lambda nest, row, at: write_flat(nest.value, row, at)
    if isinstance(nest, types.Array):
        return lambda nest, row, at: write_flat(nest.flat, row, at)
    if isinstance(nest, types.Tuple | types.NamedTuple) and len(nest):
        return lambda nest, row, at: write_flat(nest[1:], row, write_flat(nest[0], row, at))
    return of_a_number if isinstance(nest, types.Number | types.Boolean) else of_like_entries
