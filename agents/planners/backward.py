"""Fitting the total reward of a problem with a clock: one pass backward, with a fit each period."""

import numpy as np
from scipy import linalg

from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.policy import FittedValue
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time

_RIDGE = 1e-4  # so that a period keeps the next one's w in the directions that it does not show


def without_clock(features: Features, clock: int) -> Features:
    terms = [tuple(each for each in term if each.coordinate != clock) for term in features.terms]
    return Features(features.model, terms, (), features.totals, features.ignores_draws)


def backward_values(
    features: Features, clock: int, exogenous: tuple[int, ...], visited: Ints, wanted: Ints
) -> Floats:
    """Estimates of the optimal values of the `wanted` states.

    Each period's w is fitted to one Bellman step on the next one's, over the states `visited` then.
    `features` read neither the `clock` nor the coordinates that are `exogenous`.
    """
    periods = np.unique(visited[:, clock])
    counts_up = periods.mean() > features.model.start[clock]
    nearest = periods[np.minimum(np.searchsorted(periods, wanted[:, clock]), len(periods) - 1)]
    spreads = features.matrix(visited[:: len(visited) // features.block_size + 1]).std(axis=0)
    scales = 1 / np.where(spreads > 0, spreads, np.inf)
    w, values = FittedValue(features, np.zeros(features.size), 1), np.empty(len(wanted))
    for period in periods[::-1] if counts_up else periods:
        check_time()
        states = visited[visited[:, clock] == period]
        delta, matrix = _mean_delta(w, states, exogenous), features.matrix(states)
        centred = (matrix - matrix.mean(axis=0)) * scales
        gram = centred.T @ centred + _RIDGE * len(states) * np.eye(features.size)
        step = scales * linalg.solve(gram, delta @ centred, assume_a="pos")
        step[0] = np.mean(delta - matrix @ step)
        w = w._replace(coefficients=w.coefficients + step)
        values[nearest == period] = w.at(wanted[nearest == period])
    return values


def _mean_delta(w: FittedValue, states: Ints, exogenous: tuple[int, ...]) -> Floats:
    """Every state meets every draw, so that no noise passes for an effect of the state."""
    if not exogenous:
        return w.maximize(states)[1]
    draws, counts = np.unique(states[:, exogenous], axis=0, return_counts=True)
    paired = np.repeat(states, len(draws), axis=0)
    paired[:, exogenous] = np.tile(draws, (len(states), 1))
    return np.asarray(w.maximize(paired)[1].reshape(len(states), -1) @ counts / len(states))
