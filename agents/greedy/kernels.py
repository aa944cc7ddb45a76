"""w in the two forms that the rollout loop calls by address: a policy, and a control variate."""

from sojourn.agents.bases.compiled import ValueFunction, set_anchor, value_at
from sojourn.agents.greedy.backup import BLANK_BACKUP, Backup, change_of_event
from sojourn.agents.greedy.decide import greedy_action
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    EVENT_RATE,
    PROBABILITY,
    Dynamics,
    expected_stay,
    list_for_draw,
    list_outcomes,
)
from sojourn.envs.engine.jit import address_of, kernel
from sojourn.envs.engine.moves import BY_CLOCKS, CONTROL_SIGNATURE
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import POLICY_SIGNATURE, Compiled
from sojourn.envs.support.arrays import Floats, Ints

# Scenarios are the same at each visit to a state, so their error would not average out.
_INDEPENDENT_DRAWS, _STRIDE = 16, 0.6180339887498949
_unpack = unpacker(BLANK_BACKUP)
_unpack_control = unpacker((BLANK_BACKUP, BLANK_DYNAMICS, 0))


def greedy_kernel(backup: Backup) -> Compiled:
    return Compiled(address_of(_greedy_action, POLICY_SIGNATURE), pack(backup))


def control_kernel(backup: Backup, spare: Dynamics, is_exact: bool) -> Compiled:
    """A model that draws lists nothing in `backup`, so its expectation is found in `spare`."""
    control = backup, spare, 0 if is_exact else _INDEPENDENT_DRAWS
    return Compiled(address_of(_increment, CONTROL_SIGNATURE), pack(control))


@kernel
def _greedy_action(packed: Floats, state: Ints, events: int) -> int:
    return greedy_action(_unpack(packed), state, events)[0]


@kernel
def _increment(
    packed: Floats, state: Ints, action: int, drawn: int, count: int, decay: float, chance: float
) -> float:
    """A martingale's: the reward and the next w that were drawn, less their expectation."""
    backup, spare, draws = _unpack_control(packed)
    dynamics, w, total = backup.dynamics, backup.w, 0.0
    if w.layout.ignores_draws:
        return total
    if action == BY_CLOCKS:
        here = set_anchor(w, state)
        for event in range(count):
            rate = dynamics.rates[event, EVENT_RATE]
            if rate > 0.0:
                change = change_of_event(backup, state, event, here)
                total += change * ((event == drawn) - chance * rate)
        return total
    set_anchor(w, dynamics.next_states[drawn])
    came = _worth(dynamics, w, drawn, decay)
    if dynamics.draws_address == 0:
        return _excess(dynamics, w, count, decay, came)
    if draws == 0:
        return _excess(spare, w, list_outcomes(spare, state, action, 0), decay, came)
    for _ in range(draws):  # a model hashes its draw, so any other number gives an independent one
        chance = (chance + _STRIDE) % 1.0
        total += _excess(spare, w, list_for_draw(spare, state, action, 0, chance), decay, came)
    return total / draws


@kernel
def _excess(dynamics: Dynamics, w: ValueFunction, count: int, decay: float, came: float) -> float:
    total = 0.0
    for row in range(count):
        if dynamics.numbers[row, PROBABILITY] != 0.0:
            total += dynamics.numbers[row, PROBABILITY] * (came - _worth(dynamics, w, row, decay))
    return total


@kernel
def _worth(dynamics: Dynamics, w: ValueFunction, row: int, decay: float) -> float:
    reward, _, weight = expected_stay(dynamics, row, decay)
    return reward + weight * value_at(w, dynamics.next_states[row])
