"""The actions to try in place of the policy's, and the best of them by successive elimination.

Each round triples the runs of the rivals that are still open. A rival closes once it is plainly no
better than the policy or than another, and a part of an action once its best rival is plain. So
that each round costs the same, states leave the sample by Russian roulette. Large advantages are
thus measured on many states, and small ones on few.
"""

from typing import NamedTuple

import numpy as np

from sojourn.agents.exact.graph import by_label
from sojourn.agents.gap_estimate.advantages import COLUMNS, RUNS, STEPS, Sampler, moments
from sojourn.envs.engine.process import as_parts, from_parts, has_events, legal_actions, strides_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints

FIRST_RUNS, FEWEST_STATES = 6, 24
ROUND, _END = 0.075, 0.7  # shares of the budget
_GROWTH = 2  # new runs for each earlier one
_SURE = 2.5  # standard errors
_NEAR = 0.75  # a rival that surely gains this share of what any other might is good enough
_PRIOR_RUNS = 4  # a few runs can miss a rare, large difference, so variances lean on their mean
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
    choices, strides = model.choices, from_parts(model, np.eye(len(model.choices)))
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
    held = as_parts(model, second.actions)
    held[np.arange(len(held)), second.parts] = 0
    other = ((held > 0) * generator.random(held.shape)).argmax(axis=1)
    given = np.ceil(held[np.arange(len(held)), other] * generator.random(len(held)) ** 2)
    second = second._replace(actions=second.actions - given.astype(np.int64) * strides[other])
    fits = legal_actions(model, states[second.places], second.actions) == second.actions
    kept = np.hstack([np.array(rivals)[:, is_legal], np.array(second)[:, fits]])
    return Rivals(*np.unique(kept, axis=1))


def join(model: Model, states: Ints, own: Ints, picks: Rivals) -> Ints:
    """Make each state's picks together, in the order given, as far as that is legal."""
    joint, waiting = own.copy(), np.arange(len(picks.places))
    while len(waiting):
        places, firsts = np.unique(picks.places[waiting], return_index=True)
        was, now = as_parts(model, own[places]), as_parts(model, joint[places])
        wanted = as_parts(model, picks.actions[waiting[firsts]])
        tried = from_parts(model, np.where(now != was, now, wanted))
        is_legal = legal_actions(model, states[places], tried) == tried
        joint[places[is_legal]] = tried[is_legal]
        waiting = np.delete(waiting, firsts)
    return joint


def eliminate(
    sampler: Sampler, states: Ints, own: Ints, shares: Floats, rivals: Rivals, negligible: float
) -> tuple[Rivals, Floats, Floats]:
    """Stop at the end of the budget's share, or once all that is open is `negligible`.

    Returns:
        The best rival of each part of each surviving state, if it seems to gain, best first; their
        mean advantages; and the chance with which each state survived.
    """
    places, budget = rivals.places, sampler.budget
    groups = places * (rivals.parts.max(initial=0) + 1) + rivals.parts
    sums, runs = np.zeros((len(places), COLUMNS)), np.full(len(places), FIRST_RUNS)
    means, errors = np.zeros((2, len(places)))
    chances, survives = np.ones(len(states)), np.ones(len(states), bool)
    while (is_open := runs > 0).any():
        sums += sampler.sample(states[places], own[places], rivals.actions, runs)
        (means[is_open], squares), count = moments(sums[is_open]), sums[is_open, RUNS]
        variances = (squares + _PRIOR_RUNS * np.mean(squares / count)) / (count + _PRIOR_RUNS)
        errors[is_open] = np.sqrt(variances / count)
        upper = (means + _SURE * errors) * is_open
        sure = by_label(groups, means - _SURE * errors).clip(0)[groups]
        might = by_label(groups, upper).clip(0)[groups]
        is_open &= (upper > sure) & (_NEAR * might > sure + negligible)
        if (left := _END - budget.spent) < ROUND / 4 or not is_open.any():
            break
        stakes = by_label(places, upper * is_open, len(states)).clip(0) * shares / chances
        steps = np.bincount(places, is_open * sums[:, STEPS], len(states))
        costs = np.asarray(_GROWTH * sampler.price * steps)
        chance = _chances(stakes, costs, min(ROUND, left))
        # Systematic sampling, whose count does not vary.
        stays = np.diff(np.floor(np.r_[0, np.cumsum(chance)] + sampler.generator.random())) > 0
        chances, survives = chances * chance, survives & stays
        growth = _GROWTH * left / max(costs @ stays, left)
        runs = (sums[:, RUNS] * growth * is_open * stays[places]).astype(np.int64)
    promise = (means - errors / 2) * survives[places]
    order = np.argsort(-promise, kind="stable")
    best = order[np.sort(np.unique(groups[order], return_index=True)[1])]
    best = best[promise[best] > 0]
    return rivals.take(best), means[best], chances


def _chances(stakes: Floats, costs: Floats, total: float) -> Floats:
    """In proportion to the stakes, at most 1, and as high as an expected cost of `total` allows."""
    scales = FEWEST_STATES / stakes.sum() * np.geomspace(1, 1e6, 60)
    offered = np.where(stakes > 0, np.minimum(np.outer(scales, stakes), 1), 1)
    affordable = int(np.count_nonzero(offered @ costs <= total))
    return np.asarray(offered[max(affordable - 1, 0)])
