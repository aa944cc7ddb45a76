"""One step of many copies of a model. The memo spares most questions to it, and changes nothing."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.draws import holding_time, peek, skip
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    REWARD,
    REWARD_RATE,
    TIME,
    TIME_CV,
    Dynamics,
    compute_mask,
    copy_state,
    load_action,
    store_action,
)
from sojourn.envs.engine.indexing import ABSENT, number_of
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.memo import (
    CREDIT,
    Memo,
    blank_memo,
    key_at,
    link_of,
    new_memo,
    note_miss,
    row_of,
    under_key,
)
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.process import Process, dynamics_of
from sojourn.envs.engine.stepping import show_mask, take_step
from sojourn.envs.support.arrays import Flags, Floats, Ints, Mask, Streams


class _Engine(NamedTuple):
    dynamics: Dynamics
    memo: Memo
    masks: Mask  # of the memo's states, each with a last entry that says whether it is filled


_unpack = unpacker(_Engine(BLANK_DYNAMICS, blank_memo(), np.zeros((1, 1), np.int8)))


def new_engine(model: Process) -> Floats:
    """Packed, since numba takes longer to read so many arguments than to step a hundred copies."""
    dynamics, memo = dynamics_of(model), new_memo(model, model.n_actions)
    masks = np.zeros((len(memo.places), len(dynamics.mask) + 1), np.int8)
    return pack(_Engine(dynamics, memo, masks))


@kernel
def step_many(
    packed: Floats,
    states: Ints,
    actions: Ints,
    resting: Flags,
    streams: Streams,
    stays: Floats,
    masks: Mask,
) -> None:
    """Move each copy that is not resting, and replace its action by the one that was taken.

    The rows of `stays` receive the lumps, the reward rates and the durations.
    """
    dynamics, memo, known_masks = _unpack(packed)
    remembers = memo.tally[CREDIT] >= 0
    for copy in range(np.uint64(len(states))):
        if resting[copy]:
            continue
        state, asked = states[copy], load_action(dynamics, actions[copy])
        number = number_of(memo.seen, state, True) if remembers else ABSENT
        place, target = 0 if number == ABSENT else memo.places[number, asked], ABSENT
        if place > 0:
            row = row_of(memo, place, under_key(memo, peek(streams, copy), key_at(memo, place)))
            target = memo.links[np.uint64(link_of(memo, place, row))]
        if target == ABSENT:
            stay = take_step(dynamics, state, asked, compute_mask(dynamics, state), streams, copy)
            taken, stays[0, copy], stays[1, copy], stays[2, copy] = stay
            store_action(dynamics, taken, actions[copy])
            show_mask(dynamics, state)
            copy_state(dynamics.mask, masks[copy])
            note_miss(memo, dynamics, number, asked, taken, True)
            continue
        skip(streams, copy)
        law, mask = memo.rows[row], known_masks[np.uint64(target)]
        copy_state(memo.seen.states[np.uint64(target)], state)
        actions[copy, 0] = memo.actions[number, asked]
        stays[0, copy], stays[1, copy] = law[REWARD], law[REWARD_RATE]
        stays[2, copy] = holding_time(law[TIME], law[TIME_CV], streams, copy)
        if not mask[-1]:
            show_mask(dynamics, state)
            copy_state(dynamics.mask, mask)
            mask[-1] = 1
        copy_state(mask[:-1], masks[copy])
        memo.tally[CREDIT] += 1
