"""Standard problems of other fields, as plain step functions that give no agent a hint."""

import itertools

import numpy as np

from sojourn.envs import Simulator
from sojourn.envs.catalogue.warehouse import Warehouse


class UnaidedWarehouse(Warehouse):
    """The catalogue's, with its heuristic and its bound hidden."""

    def heuristics(self):
        return {}

    def known_bound(self, discount=None):
        return None


class Retailer(Simulator):
    """A warehouse and ten stores (Van Roy, Bertsekas, Lee and Tsitsiklis 1997).

    The paper does not say when holding is charged. Here it is after the day's arrivals.
    """

    def __init__(self, store_delay, warehouse_delay, mean, deviation, stores=10):
        amount = range(101)
        super().__init__(
            state={
                "stock": range(1001),
                "due": [amount] * (warehouse_delay - 1),
                "store": [amount] * stores,
                "shipped": [amount] * (stores * (store_delay - 1)),  # those due soonest first
            },
            actions={"order": amount, "ship": [amount] * stores},
            costs=True,
        )
        self.stores, self.mean, self.deviation = stores, mean, deviation

    def legal(self, state, action):
        kept = state.stock - action.ship.sum()
        if kept < 0 or kept + state.due.sum() + action.order > 1000:
            return False
        for k in range(self.stores):
            if state.store[k] + state.shipped[k :: self.stores].sum() + action.ship[k] > 100:
                return False
        return True

    def step(self, state, action, rng):
        state.stock -= action.ship.sum()
        lost = 0
        for k in range(self.stores):
            demand = max(round(rng.normal(self.mean, self.deviation)), 0)
            sold = min(demand, state.store[k])
            delivered = min(rng.binomial(demand - sold, 0.8), state.stock)
            state.stock -= delivered
            lost += demand - sold - delivered
            state.store[k] += move_up(state.shipped[k :: self.stores], action.ship[k]) - sold
        state.stock += move_up(state.due, action.order)
        return -60.0 * lost - 3.0 * (state.stock + state.store.sum())


def move_up(pipeline, newest):
    """Shift all that is under way by one period, and return what arrives."""
    arriving = pipeline[0]
    for k in range(len(pipeline) - 1):
        pipeline[k] = pipeline[k + 1]
    pipeline[-1] = newest
    return arriving


class JointReplenishment(Simulator):
    """Five items share a delivery, which comes at once. It costs 40, and 5 for each item in it.

    Demands are Poisson, and are backlogged. A unit held costs 1 a period, and one owed 9.
    """

    def __init__(self, means=(1.0, 1.5, 2.0, 2.5, 3.0)):
        super().__init__(
            state={"stock": [range(-20, 41)] * len(means)},
            actions={"order": [range(21)] * len(means)},
            start={"stock": 5},
            costs=True,
        )
        self.means = np.array(means)

    def step(self, state, action, rng):
        cost = 40.0 if action.order.sum() > 0 else 0.0
        for k in range(len(self.means)):
            left = min(state.stock[k] + action.order[k], 40) - rng.poisson(self.means[k])
            cost += 5 * (action.order[k] > 0) + max(left, 0) + 9 * max(-left, 0)
            state.stock[k] = max(left, -20)
        return -cost


# Queue 4 i + j holds the packets from input i to output j. A matching serves four queues.
MATCHINGS = np.array(list(itertools.permutations(range(4)))) + 4 * np.arange(4)


class Switch(Simulator):
    """An input-queued switch of 4 by 4, with Bernoulli arrivals and a load of 0.9 at each port."""

    unlimited = True

    def __init__(self, load=0.9):
        super().__init__(
            state={"queue": [range(201)] * 16}, actions=range(len(MATCHINGS)), costs=True
        )
        self.arrivals = load * np.ravel([np.roll([0.4, 0.3, 0.2, 0.1], i) for i in range(4)])
        self.holding = np.array([4.0, 1, 2, 1, 1, 3, 1, 5, 2, 1, 1, 3, 1, 4, 2, 1])

    def step(self, state, action, rng):
        for k in MATCHINGS[action]:
            state.queue[k] = max(state.queue[k] - 1, 0)
        cost = 0.0
        for k in range(16):
            cost += self.holding[k] * state.queue[k]
            if rng.random() < self.arrivals[k]:
                state.queue[k] = min(state.queue[k] + 1, 200)
        return -cost


class BinPacking(Simulator):
    """Online packing of Weibull items into bins of 100 (Romera-Paredes and others 2024).

    The action is the level of the bin that takes the item, and 0 opens a new one. An episode costs
    the bins used beyond the items' total size over 100, in percent of that total's mean. The first
    item has size 40.
    """

    def __init__(self, items=5000):
        super().__init__(
            state={
                "bins": [range(items + 1)] * 99,  # how many are filled to 1, 2, ..., 99
                "item": range(1, 101),
                "left": range(items + 1),
            },
            actions=range(100),
            start={"item": 40, "left": items},
            costs=True,
        )
        self.items, self.percent = items, 100 / (0.397 * items)

    def legal(self, state, action):
        return action == 0 or (state.bins[action - 1] > 0 and action + state.item <= 100)

    def step(self, state, action, rng):
        excess = (action == 0) - state.item / 100
        if action > 0:
            state.bins[action - 1] -= 1
        if action + state.item < 100:
            filled = action + state.item - 1
            state.bins[filled] = min(state.bins[filled] + 1, self.items)
        state.item = min(max(int(45 * rng.weibull(3.0)), 1), 100)
        state.left -= 1
        return -self.percent * excess

    def ends(self, state):
        return state.left == 0


class Backlog(Simulator):
    """One item with Poisson demand and a lead time. A unit held costs 1, and one owed 9."""

    def __init__(self, lead_time=8, mean=5.0):
        super().__init__(
            state={"stock": range(-200, 201), "due": [range(17)] * (lead_time - 1)},
            actions=range(17),
            start={"stock": 0},
            costs=True,
        )
        self.lead_time, self.mean = lead_time, mean

    def step(self, state, action, rng):
        left = state.stock - rng.poisson(self.mean)
        state.stock = min(max(left + move_up(state.due, action), -200), 200)
        return -1.0 * max(left, 0) - 9.0 * max(-left, 0)
