"""Stock whose orders overtake one another, as in Temizöz and others (2025)."""

import math
from typing import Any

import numpy as np
import scipy

from sojourn.envs.catalogue.shared.stock_rules import base_stock, stock_panel
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Panel
from sojourn.envs.support.arguments import check_number, check_positive
from sojourn.envs.support.arrays import State

LEAD_TIME, LARGEST_ORDER = 2.0, 6
_DEVIATIONS = 6  # so many above the highest position, the units on order are cut off


class RandomLeadTimes(Simulator):
    """Each unit ordered has its own exponential lead time, of mean 2: how many to order?

    Demands of one unit come by a Poisson process, and are backlogged. There is a decision just
    after each demand, and none at a delivery.

    Actions:
        The order, 0 to 6 units. It must bring the position, which is the stock and orders less the
        backlog, to within `spread` times the root of S from S, the best base-stock level.

    Observations:
        The stock less the backlog, and the units on order.

    Start:
        A stock of S, and no orders.

    Rewards:
        A unit in stock costs `holding_cost` per unit of time, and one of backlog `backlog_cost`.
        Given its number of deliveries, a stay is gamma with its true mean and variance, and is
        charged at one even rate. In the long run that changes nothing.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        demand_rate: 0.1 to 50.
        holding_cost: Of a unit, per unit of time.
        backlog_cost: Likewise.
        spread: How far the position may stray, 0 to 20. At 0 only base stock is left.
    """

    def __init__(
        self,
        demand_rate: float = 10.0,
        holding_cost: float = 1.0,
        backlog_cost: float = 1.0,
        spread: float = 2.0,
    ) -> None:
        self.demand_rate = check_number("demand_rate", demand_rate, 0.1, 50)
        self.holding_cost = check_positive("holding_cost", holding_cost)
        self.backlog_cost = check_positive("backlog_cost", backlog_cost)
        self.spread = check_number("spread", spread, 0, 20)
        self.arguments = dict(vars(self))
        # Under base stock the units on order are Poisson, so the best level is a newsvendor's.
        mean = self.demand_rate * LEAD_TIME
        excess = self.holding_cost / (self.holding_cost + self.backlog_cost)
        self.level = int(scipy.stats.poisson(mean).isf(np.clip(excess, 1e-12, 1 - 1e-12)))
        reach = math.ceil(self.spread * math.sqrt(self.level))
        self.lowest, self.highest = self.level - reach, self.level + reach
        self.most_on_order = int(mean + 2 * reach + _DEVIATIONS * math.sqrt(mean)) + LARGEST_ORDER
        self.floor = self.lowest - self.most_on_order - 1
        super().__init__(
            state={
                "stock": range(self.floor, self.highest + 1),
                "on_order": range(self.most_on_order + 1),
            },
            actions=range(LARGEST_ORDER + 1),
            start={"stock": self.level},
            costs=True,
            scenarios=0,
        )

    def legal(self, state: Any, order: int) -> bool:
        position = state.stock + state.on_order
        most = max(min(self.highest - position, self.most_on_order - state.on_order), 0)
        return bool(min(self.lowest - position, most, LARGEST_ORDER) <= order <= most)

    def step(self, state: Any, order: int, rng: np.random.Generator) -> Any:
        state.on_order += order
        time = variance = cost = 0.0
        while True:  # deliveries come until the next demand does
            wait = 1 / (self.demand_rate + state.on_order / LEAD_TIME)
            time, variance = time + wait, variance + wait**2
            cost += wait * max(self.holding_cost * state.stock, -self.backlog_cost * state.stock)
            if state.on_order == 0 or rng.random() < self.demand_rate * wait:
                break
            state.stock, state.on_order = state.stock + 1, state.on_order - 1
        state.stock = min(max(state.stock - 1, self.floor), self.highest)
        return 0.0, time, -cost / time, math.sqrt(variance) / time

    def heuristics(self) -> dict[str, Any]:
        return {"base-stock": Rule(self, base_stock, [self.level])}

    def scene(self, state: State, action: int | None) -> list[Panel]:
        return [stock_panel(self, state, action, {"stock": 0}, {"on order": 1})]
