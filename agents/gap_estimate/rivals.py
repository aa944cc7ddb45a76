"""The actions to try in place of the policy's."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.process import has_events, legal_actions, strides_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Ints

_MOST_CHOICES = 32  # of one part; past it, the nearest half of these and as many others at random
_SHARES = np.outer([-1, 1], 0.5 ** np.arange(1, 7)).ravel()  # of a real part's range
_TRIES = 4  # at a second change that makes room for the first


class Rivals(NamedTuple):
    """One row for each action that is tried in place of the policy's."""

    places: Ints  # the number of the state, among those sampled
    parts: Ints  # the part of the action that it changes
    actions: Ints

    def take(self, rows: Ints) -> "Rivals":
        return Rivals(*(column[rows] for column in self))


def list_rivals(model: Model, states: Ints, own: Ints, generator: np.random.Generator) -> Rivals:
    """Each legal change of one part. If parts share something, like a crew, one gives way."""
    choices, strides = np.array(model.choices), _strides(model)
    masks = np.split(model.action_masks(states), np.cumsum(choices)[:-1], axis=1)
    columns, is_fine = [], strides_of(model) > 1
    for part, mask in enumerate(masks):
        held = (own // strides[part] % choices[part])[:, None]
        if is_fine[part]:  # its mask offers all, and the nearest points change nothing that shows
            changes = np.tile(choices[part] * _SHARES, (len(held), 1)).astype(np.int64)
            offered = (held + changes >= 0) & (held + changes < choices[part])
        else:
            changes = np.arange(mask.shape[1]) - held
            offered = (mask != 0) & (changes != 0)
        if offered.shape[1] > _MOST_CHOICES + 1:
            keys = np.where(abs(changes) <= _MOST_CHOICES // 4, -1, generator.random(mask.shape))
            ranks = np.where(offered, keys, 2).argsort(axis=1).argsort(axis=1)
            offered &= ranks < _MOST_CHOICES
        places = np.nonzero(offered)[0]
        actions = own[places] + changes[offered] * strides[part]
        columns.append((places, np.full(len(places), part), actions))
    rivals = Rivals(*map(np.concatenate, zip(*columns, strict=True)))
    if (len(choices) == 1 and not is_fine[0]) or has_events(model):
        return rivals
    is_legal = legal_actions(model, states[rivals.places], rivals.actions) == rivals.actions
    # Only a part that is not at its lowest choice can give anything up.
    second = rivals.take(np.repeat(np.flatnonzero(~is_legal), _TRIES))
    held = second.actions[:, None] // strides % choices
    held[np.arange(len(held)), second.parts] = 0
    other = ((held > 0) * generator.random(held.shape)).argmax(axis=1)
    given = np.ceil(held[np.arange(len(held)), other] * generator.random(len(held)) ** 2)
    second = second._replace(actions=second.actions - given.astype(np.int64) * strides[other])
    fits = legal_actions(model, states[second.places], second.actions) == second.actions
    kept = np.hstack([np.array(rivals)[:, is_legal], np.array(second)[:, fits]])
    return Rivals(*np.unique(kept, axis=1))


def join(model: Model, states: Ints, own: Ints, picks: Rivals) -> Ints:
    """Make each state's picks together, in the order given, as far as that is legal."""
    choices, strides = np.array(model.choices), _strides(model)
    joint, waiting = own.copy(), np.arange(len(picks.places))
    while len(waiting):
        places, firsts = np.unique(picks.places[waiting], return_index=True)
        was, now, wanted = (
            actions[:, None] // strides % choices
            for actions in (own[places], joint[places], picks.actions[waiting[firsts]])
        )
        tried = np.where(now != was, now, wanted) @ strides
        is_legal = legal_actions(model, states[places], tried) == tried
        joint[places[is_legal]] = tried[is_legal]
        waiting = np.delete(waiting, firsts)
    return joint


def _strides(model: Model) -> Ints:
    return np.cumprod([1, *model.choices[:0:-1]])[::-1]
