"""The rollout algorithm (Tesauro and Galperin 1996; Bertsekas and Castanon 1999).

An action's score is the mean reward of a few steps, the rest of them by a base policy, plus a
separable w of the last state. All actions share their scenarios, which follow from the state. At
a depth of 1 this is the greedy step on a few scenarios. Parts are changed one at a time, from the
base policy's action.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.draws import mix
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    Dynamics,
    action_of_parts,
    copy_state,
    count_choices,
    decay_of,
    is_terminal,
    mark_choices,
    set_parts,
)
from sojourn.envs.engine.jit import address_of, inline, kernel
from sojourn.envs.engine.moves import OUTCOME_STREAM, move_by_outcome
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import (
    POLICY_SIGNATURE,
    Compiled,
    call_policy,
    compile_policy,
    reads_mask,
)
from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.engine.stepping import mend, prepare
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.policy import KernelPolicy, StatePolicy
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.errors import SojournError

#: The parameters are the gain, w's constant, and for each coordinate, counted from its least value
#: as d, the coefficients of d, of its square root and of its square.
GAIN, CONSTANT, FIRST_CURVE = range(3)
CURVES = 3
# With more choices than this in all, a part that has more than a few moves by powers of 2.
_MOST_LISTED, _FEW_CHOICES = 256, 16
_MOST_PASSES = 4
_FIRST_HALVING, _FEWEST_KEPT = 4, 3  # scenarios, and moves
_TIE = 1e-12
_NONE = Compiled(0, np.zeros(1))


class Lookahead(KernelPolicy):
    """`base` must have a compiled form. None takes the lowest legal action."""

    def __init__(
        self,
        codec: Codec,
        discount: float | None,
        base: StatePolicy | None = None,
        depth: int = 1,
        scenarios: int = 1,
        parameters: Floats | None = None,
    ) -> None:
        super().__init__(codec)
        self.discount, self.base, self.depth, self.scenarios = discount, base, depth, scenarios
        size = FIRST_CURVE + CURVES * len(self.model.high)
        self.parameters = np.zeros(size) if parameters is None else parameters
        self._is_remembered = depth * scenarios > 1
        choices = np.array(self.model.choices)
        self._most_listed = _MOST_LISTED if choices.sum() <= _MOST_LISTED else _FEW_CHOICES
        moves = np.where(choices > self._most_listed, 2 * np.ceil(np.log2(choices)), choices - 1)
        self._moves = int(moves.sum())
        self.work = (1 + self._moves) * depth * scenarios

    def _compile(self, dynamics: Dynamics) -> Compiled:
        ahead = dynamics_of(self.model)
        base = _NONE if self.base is None else compile_policy(self.base, ahead)
        if base is None:
            raise SojournError("A lookahead needs a base policy that is compiled.")
        call = _Call(
            dynamics,
            ahead,
            base,
            _NONE,
            self.base is not None and reads_mask(self.base),
            self.depth,
            self.scenarios,
            self._most_listed,
            decay_of(self.discount),
            self.parameters,
            state=self.model.low.copy(),
            streams=np.zeros(2, np.uint64),
            moves=np.zeros((self._moves + 1, 2), np.int64),
            gains=np.zeros(self._moves + 1),
            first_value=np.zeros(1),
        )
        return Compiled(address_of(_act, POLICY_SIGNATURE), pack(call))


class _Call(NamedTuple):
    here: Dynamics  # with the mask of the state. Its parts are the best action so far
    ahead: Dynamics
    base: Compiled
    no_control: Compiled
    base_reads_mask: bool
    depth: int
    scenarios: int
    most_listed: int
    decay: float
    parameters: Floats
    state: Ints
    streams: Streams
    moves: Ints  # (room, 2): a part, and a choice for it
    gains: Floats
    first_value: Floats  # w at the state


_INTS, _FLOATS = np.zeros(1, np.int64), np.zeros(1)
_SCRATCH = _INTS, _INTS.astype(np.uint64), _INTS[None], _FLOATS, _FLOATS
_unpack = unpacker(
    _Call(BLANK_DYNAMICS, BLANK_DYNAMICS, _NONE, _NONE, True, 0, 0, 0, 0.0, _FLOATS, *_SCRATCH)
)


@kernel
def _act(packed: Floats, state: Ints, events: int) -> int:
    call, seed = _unpack(packed), 0
    call.first_value[0] = call.parameters[CONSTANT]
    for axis in range(len(state)):
        seed = mix(seed + state[axis] + 1)
        call.first_value[0] += _curve(call, axis, state[axis])
    set_parts(call.ahead, _base_action(call, state)[0])
    copy_state(call.ahead.parts, call.here.parts)
    is_listed = len(call.here.parts) == 1 and count_choices(call.here, 0) <= call.most_listed
    for _ in range(1 if is_listed else _MOST_PASSES):
        count = _list_moves(call)
        if not count or not _make_moves(call, state, seed, _score_moves(call, state, seed, count)):
            break
    return action_of_parts(call.here)


@kernel
def _base_action(call: _Call, state: Ints) -> tuple[int, int]:
    """Also the number of events that were listed."""
    events = prepare(call.ahead, state, call.base_reads_mask)
    if call.base.address != 0:
        return call_policy(call.base.address, (call.base.parameters, state, events)), events
    for part in range(len(call.ahead.parts)):
        call.ahead.parts[part] = 0
    return mend(call.ahead, state, IN_PARTS), events


@inline
def _list_moves(call: _Call) -> int:
    parts, count = call.here.parts, 0
    for part in range(len(parts)):
        held, size = parts[part], count_choices(call.here, part)
        for sign in (-1, 1):
            distance = 1
            while 0 <= held + sign * distance < size:
                parts[part] = held + sign * distance
                if mark_choices(call.here, IN_PARTS):
                    call.moves[count, 0], call.moves[count, 1] = part, parts[part]
                    call.gains[count] = 0.0
                    count += 1
                distance += 1 if size <= call.most_listed else distance
        parts[part] = held
    return count


@kernel
def _score_moves(call: _Call, state: Ints, seed: int, count: int) -> int:
    """Sort them by their gains, dropping the worse half whenever the scenarios have doubled."""
    parts, halving = call.here.parts, _FIRST_HALVING
    for scenario in range(call.scenarios):
        own = _return_of(call, state, seed + scenario)
        for move in range(count):
            part = call.moves[move, 0]
            held, parts[part] = parts[part], call.moves[move, 1]
            gain = _return_of(call, state, seed + scenario) - own
            call.gains[move] += gain if abs(gain) > _TIE * abs(own) else 0.0
            parts[part] = held
        if scenario + 1 in (halving, call.scenarios):
            _sort_moves(call, count)
        if scenario + 1 == halving < call.scenarios:
            count, halving = min(count, max((count + 1) // 2, _FEWEST_KEPT)), 2 * halving
    return count


@inline
def _sort_moves(call: _Call, count: int) -> None:
    moves, gains = call.moves, call.gains
    for last in range(1, count):
        gain, part, choice, at = gains[last], moves[last, 0], moves[last, 1], last
        while at > 0 and gains[at - 1] < gain:
            gains[at], moves[at, 0], moves[at, 1] = (
                gains[at - 1],
                moves[at - 1, 0],
                moves[at - 1, 1],
            )
            at -= 1
        gains[at], moves[at, 0], moves[at, 1] = gain, part, choice


@kernel
def _make_moves(call: _Call, state: Ints, seed: int, count: int) -> bool:
    """The best, and then each other that is still legal and still gains. Return whether any."""
    parts, best = call.here.parts, math.nan
    if not call.gains[0] > 0:
        return False
    parts[call.moves[0, 0]] = call.moves[0, 1]
    for move in range(1, count if len(parts) > 1 else 0):
        part, choice = call.moves[move, 0], call.moves[move, 1]
        held, parts[part] = parts[part], choice
        is_open = call.gains[move] > 0 and mark_choices(call.here, IN_PARTS)
        score = _score(call, state, seed) if is_open else -math.inf
        parts[part] = held
        if is_open and math.isnan(best):
            best = _score(call, state, seed)
        if score > best + _TIE * abs(best):
            parts[part], best = choice, score
    return True


@kernel
def _score(call: _Call, state: Ints, seed: int) -> float:
    total = 0.0
    for scenario in range(call.scenarios):
        total += _return_of(call, state, seed + scenario)
    return total


@kernel
def _return_of(call: _Call, first: Ints, seed: int) -> float:
    """Of the action in `here.parts`, in one scenario."""
    ahead, state, total, weight = call.ahead, call.state, 0.0, 1.0
    copy_state(first, state)
    call.streams[OUTCOME_STREAM] = np.uint64(mix(seed))
    events = prepare(ahead, state, False)
    copy_state(call.here.parts, ahead.parts)
    action = action_of_parts(ahead)
    for step in range(call.depth):
        if step > 0:
            action, events = _base_action(call, state)
        earned, lasted, kept, _ = move_by_outcome(
            ahead, state, action, events, call.decay, call.streams, call.no_control
        )
        total += weight * earned - (call.parameters[GAIN] * lasted if call.decay == 0.0 else 0.0)
        weight *= kept
        if is_terminal(ahead, state):
            return total
    last = call.first_value[0]
    for axis in range(len(state)):
        if state[axis] != first[axis]:
            last += _curve(call, axis, state[axis]) - _curve(call, axis, first[axis])
    return float(total + weight * last)


@inline
def _curve(call: _Call, axis: int, value: int) -> float:
    level, at = float(value - call.ahead.low[axis]), FIRST_CURVE + CURVES * axis
    slope = call.parameters[at] + level * call.parameters[at + 2]
    return float(level * slope + call.parameters[at + 1] * math.sqrt(level))
