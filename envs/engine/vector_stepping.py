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
    load_action,
    store_action,
    survey,
)
from sojourn.envs.engine.indexing import ABSENT, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.memo import (
    BLANK_MEMO,
    CREDIT,
    Memo,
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


_unpack = unpacker(_Engine(BLANK_DYNAMICS, BLANK_MEMO, np.zeros((1, 1), np.int8)))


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
    remembers, slots = memo.tally[CREDIT] >= 0, np.uint64(masks.shape[1])
    for copy in range(np.uint64(len(states))):
        if resting[copy]:
            continue
        state, asked = states[copy], load_action(dynamics, actions[copy])
        number = number_of(memo.seen, state, True) if remembers else ABSENT
        if number != ABSENT and memo.places[number, asked] > 0:
            place = memo.places[number, asked]
            draw = under_key(memo, peek(streams, copy), key_at(memo, place))
            row = row_of(memo, place, draw)
            target = memo.links[np.uint64(link_of(memo, place, row))]
            if target != ABSENT:
                skip(streams, copy)
                law, mask = memo.rows[row], known_masks[np.uint64(target)]
                _copy(memo.seen.states[np.uint64(target)], state, len(state))
                actions[copy, 0] = memo.actions[number, asked]
                stays[0, copy], stays[1, copy] = law[REWARD], law[REWARD_RATE]
                stays[2, copy] = holding_time(law[TIME], law[TIME_CV], streams, copy)
                if not mask[slots]:
                    _fill_mask(dynamics, state, mask)
                    mask[slots] = 1
                _copy(mask, masks[copy], masks.shape[1])
                memo.tally[CREDIT] += 1
                continue
        stay = take_step(dynamics, state, asked, survey(dynamics, state), streams, copy)
        taken, stays[0, copy], stays[1, copy], stays[2, copy] = stay
        store_action(dynamics, taken, actions[copy])
        _fill_mask(dynamics, state, masks[copy])
        note_miss(memo, dynamics, number, asked, taken, True)


@inline
def _fill_mask(dynamics: Dynamics, state: Ints, mask: Mask) -> None:
    show_mask(dynamics, state)
    _copy(dynamics.mask, mask, len(dynamics.mask))


@inline
def _copy(source: Ints | Mask, target: Ints | Mask, count: int) -> None:
    for place in range(np.uint64(count)):
        target[place] = source[place]
