"""Gittins's index, and the value of following it in a bandit and in a queue."""

from collections.abc import Sequence

import numpy as np

from sojourn.envs.support.arrays import Flags, Floats


def gittins_indices(moves: Floats, rewards: Floats, times: Floats | float = 1.0) -> Floats:
    """Of each state of an arm, the most reward per unit of time that a stopping rule earns.

    This is the largest-remaining-index algorithm. The rows of `moves` sum to at most 1: the rest is
    lost to the discount, or is the chance that a job leaves.
    """
    indices, ranked = np.zeros(len(rewards)), np.zeros(len(rewards), bool)
    for _ in rewards:
        plays = _plays(moves, ranked)
        rates = np.where(ranked, -np.inf, plays @ rewards / (plays * times).sum(axis=1))
        indices[rates.argmax()], ranked[rates.argmax()] = rates.max(), True
    return indices


def _plays(moves: Floats, going_on: Flags) -> Floats:
    """[i, j]: the expected plays in j of an arm played once in i, then while it is `going_on`."""
    return np.asarray(np.linalg.inv(np.eye(len(moves)) - moves * going_on), float)


def whittle_value(moves: Floats, indices: Floats, discount: float) -> float:
    """The optimum of a bandit whose arms each start in state 0.

    Let T_a(g) be the number of plays of arm a until its index is at most g. With rewards from 0 to
    G, Whittle's (1980) retirement integral gives the optimum under a discount d:

        (1 - d) V = integral from 0 to G of 1 - product over a of E[d ** T_a(g)], dg.
    """
    levels = np.unique(np.r_[0.0, indices.ravel()])
    logs = np.zeros(len(levels) - 1)  # of the product, which is constant between two levels
    for arm, own in zip(moves, indices, strict=True):
        for index in own[own <= own[0]]:
            plays = _plays(discount * arm, own >= index)[0].sum()
            below = own[own < index].max(initial=0.0)
            with np.errstate(divide="ignore"):  # an arm that is played for ever gives log 0
                share = np.log1p(-min((1 - discount) * plays, 1.0))
            logs[(below <= levels[:-1]) & (levels[:-1] < index)] += share
    return float(-np.expm1(logs) @ np.diff(levels) / (1 - discount))


def mean_queues(
    order: Sequence[int], arrival_rates: Floats, service_rates: Floats, routing: Floats
) -> Floats:
    """Of each class, under these priorities at one exponential, preemptive server.

    For the set S of the first few classes, let v_i be the service that a job of class i needs until
    it leaves S, and 0 outside S. While the work W = v . x is positive, it falls at the rate
    1 - load of S. The mean of W ** 2 does not change in the long run, so

        2 (1 - load of S) E[W] = sum over all events of rate * (the jump of W) ** 2.

    One such equation for each S gives the mean queues. They are infinite at a load of 1 or more.
    """
    identity = np.eye(len(order))
    throughputs = np.linalg.solve(identity - routing.T, arrival_rates)
    if throughputs @ (1 / service_rates) >= 1:
        return np.full(len(order), np.inf)
    needs, works = [], []
    for count in range(1, len(order) + 1):
        inside = np.isin(np.arange(len(order)), order[:count])
        need = np.linalg.solve(identity - routing * inside[:, None], inside / service_rates)
        served = routing @ need**2 - 2 * need * (routing @ need) + need**2
        squares = arrival_rates @ need**2 + throughputs @ served
        needs.append(need)
        works.append(squares / (2 * (1 - arrival_rates @ need)))
    return np.linalg.solve(np.array(needs), np.array(works))
