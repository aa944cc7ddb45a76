"""An episode with a clock and an exogenous coordinate, and its optimum."""

import numpy as np

from sojourn.envs import Simulator


class Offers(Simulator):
    """Sell 4 items in 15 days. Each day brings a new offer of 0 to 9."""

    def __init__(self):
        state = {"offer": range(10), "items": range(5), "day": range(16)}
        super().__init__(state=state, actions=range(2), start={"items": 4})

    def legal(self, state, action):
        return action <= state.items

    def step(self, state, action, rng):
        paid = 1.0 * action * state.offer
        state.items -= action
        state.day += 1
        state.offer = rng.integers(10)
        return paid

    def ends(self, state):
        return state.day == 15


def best_sales():
    worth = np.zeros(5)  # by the items left, before the offer is seen
    for _ in range(14):  # the first offer is 0
        worth[1:] = np.maximum(worth[1:, None], worth[:-1, None] + np.arange(10)).mean(axis=1)
    return worth[4]
