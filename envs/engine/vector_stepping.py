"""One step of many copies of a model. The memo spares most questions to it, and changes nothing."""

import numpy as np

from sojourn.envs.engine.draws import skip
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    compute_mask,
    copy_state,
    load_action,
    store_action,
)
from sojourn.envs.engine.indexing import ABSENT, number_of
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.memo import (
    CREDIT,
    blank_memo,
    new_memo,
    next_draw,
    note_miss,
    place_of,
    recall,
)
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.process import Process, dynamics_of
from sojourn.envs.engine.stepping import draw_stay, show_mask, take_step
from sojourn.envs.support.arrays import Flags, Floats, Ints, Mask, Streams

_unpack = unpacker((BLANK_DYNAMICS, blank_memo(), np.zeros((1, 1), np.int8)))


def new_engine(model: Process) -> Floats:
    """Packed, since numba takes longer to read so many arguments than to step a hundred copies."""
    dynamics, memo = dynamics_of(model), new_memo(model, model.n_actions)
    # A mask for each of the memo's states, with a last entry that says whether it is filled.
    known_masks = np.zeros((len(memo.places), len(dynamics.mask) + 1), np.int8)
    return pack((dynamics, memo, known_masks))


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
        place = place_of(memo, number, asked)
        target, row = recall(memo, place, next_draw(memo, place, streams, copy))
        if target == ABSENT:
            stay = take_step(dynamics, state, asked, compute_mask(dynamics, state), streams, copy)
            store_action(dynamics, stay.action, actions[copy])  # before the mask overwrites `parts`
            show_mask(dynamics, state)
            copy_state(dynamics.mask, masks[copy])
            note_miss(memo, dynamics, number, asked, stay.action, True)
        else:
            skip(streams, copy)
            actions[copy, 0] = taken = memo.actions[number, asked]
            stay = draw_stay(taken, memo.rows[row], streams, copy)
            copy_state(memo.seen.states[np.uint64(target)], state)
            mask = known_masks[np.uint64(target)]
            if not mask[-1]:
                show_mask(dynamics, state)
                copy_state(dynamics.mask, mask)
                mask[-1] = 1
            copy_state(mask[:-1], masks[copy])
            memo.tally[CREDIT] += 1
        stays[0, copy], stays[1, copy], stays[2, copy] = stay.lump, stay.rate, stay.duration
