"""Finding the best rival in each sampled state, by successive elimination.

Each round triples the runs of the rivals that are still open. A rival closes once it is plainly no
better than the policy or than another, and a part of an action once its best rival is plain. So
that each round costs the same, states leave the sample by Russian roulette. Large advantages are
thus measured on many states, and small ones on few.
"""

import numpy as np

from sojourn.agents.gap_estimate.advantages import COLUMNS, RUNS, STEPS, Sampler, moments
from sojourn.agents.gap_estimate.rivals import Rivals
from sojourn.envs.support.arrays import Floats, Ints

FIRST_RUNS, FEWEST_STATES = 6, 24
ROUND, _END = 0.075, 0.7  # shares of the budget
_GROWTH = 2  # new runs for each earlier one
_SURE = 2.5  # standard errors
_NEAR = 0.75  # a rival that surely gains this share of what any other might is good enough
_PRIOR_RUNS = 4  # a few runs can miss a rare, large difference, so variances lean on their mean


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
        sure, might = (_largest(each, groups)[groups] for each in (means - _SURE * errors, upper))
        is_open &= (upper > sure) & (_NEAR * might > sure + negligible)
        if (left := _END - budget.spent) < ROUND / 4 or not is_open.any():
            break
        stakes = _largest(upper * is_open, places, len(states)) * shares / chances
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


def _largest(values: Floats, groups: Ints, count: int = 0) -> Floats:
    """In each group, or 0 if that is more."""
    largest = np.zeros(count or groups.max() + 1)
    np.maximum.at(largest, groups, values)
    return largest
