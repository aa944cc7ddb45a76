"""Stock that expires, as in De Moor, Gijsbrechts and Boute (2022) and the mdpax library."""

from typing import Any

import numpy as np
from scipy import stats

from sojourn.envs.catalogue.shared.gamma_stays import require_few_outcomes
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.catalogue.shared.stock_rules import ordering_rules, pipeline, stock_panel
from sojourn.envs.engine.dynamics import set_outcome
from sojourn.envs.models.compiled import CompiledModel
from sojourn.envs.rendering.panels import Panel
from sojourn.envs.support.arguments import check_choice, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State

_NEGLIGIBLE = 1e-10  # the largest listed demand stands for this tail too

# The header of the parameters. P(D = d) follows, for each demand d from 0 on.
_LIFE, _OLDEST_FIRST, _ORDER, _SHORTAGE, _WASTE, _HOLDING, _DEMANDS = range(7)


class PerishableInventory(FullBox, CompiledModel):
    """One product that keeps for a few periods: how much should be ordered?

    In each period an order is placed, demand is met from stock or lost, the oldest stock expires,
    and a delivery comes in. The published policies are for `discount=0.99`.

    Actions:
        The order, 0 to `max_order`.

    Observations:
        The stock that expires in 1 to `shelf_life` periods, then the orders due in 1 to
        `lead_time - 1` periods.

    Start:
        No stock and no orders.

    Rewards:
        The four costs below, each per unit. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        shelf_life: Periods in which a unit can be sold, 1 to 20.
        lead_time: Periods from an order to its delivery, 1 to 20.
        issuing: "lifo" sells the freshest stock first, and "fifo" the oldest.
        max_order: 1 to 1,000.
        demand_mean: The mean of a gamma variable that is rounded to give the demand.
        demand_cv: Its coefficient of variation, 0.01 to 3.
        order_cost: For a unit ordered.
        shortage_cost: For a unit of unmet demand.
        waste_cost: For a unit that expires.
        holding_cost: For a unit kept for the next period.
    """

    def __init__(
        self,
        shelf_life: int = 2,
        lead_time: int = 1,
        issuing: str = "lifo",
        max_order: int = 10,
        demand_mean: float = 4.0,
        demand_cv: float = 0.5,
        order_cost: float = 3.0,
        shortage_cost: float = 5.0,
        waste_cost: float = 7.0,
        holding_cost: float = 1.0,
    ) -> None:
        self.shelf_life = check_integer("shelf_life", shelf_life, 1, 20)
        self.lead_time = check_integer("lead_time", lead_time, 1, 20)
        self.issuing = check_choice("issuing", issuing, ["lifo", "fifo"])
        self.max_order = check_integer("max_order", max_order, 1, 1000)
        self.demand_mean = check_number("demand_mean", demand_mean, 0.01, 1000)
        self.demand_cv = check_number("demand_cv", demand_cv, 0.01, 3)
        self.order_cost = check_number("order_cost", order_cost)
        self.shortage_cost = check_number("shortage_cost", shortage_cost)
        self.waste_cost = check_number("waste_cost", waste_cost)
        self.holding_cost = check_number("holding_cost", holding_cost)
        self.arguments = dict(vars(self))
        costs = self.order_cost, self.shortage_cost, self.waste_cost, self.holding_cost
        demand = stats.gamma(self.demand_cv**-2, scale=self.demand_mean * self.demand_cv**2)
        largest = round(demand.isf(_NEGLIGIBLE))
        require_few_outcomes(largest + 1, "Lower demand_mean or demand_cv.")
        chances = -np.diff(np.r_[demand.sf(np.arange(largest + 1) - 0.5), 0.0])
        names = [f"expires in {left + 1}" for left in range(self.shelf_life)]
        names += [f"due in {wait}" for wait in range(1, self.lead_time)]
        super().__init__(
            parameters=[self.shelf_life, self.issuing == "fifo", *costs, *chances],
            high=[self.max_order] * len(names),
            n_actions=self.max_order + 1,
            costs=True,
            coordinate_names=names,
            max_outcomes=largest + 1,
        )

    @staticmethod
    def write_outcomes(
        parameters: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
    ) -> int:
        life, last = int(parameters[_LIFE]), len(state) - 1
        for demand in range(len(parameters) - _DEMANDS):
            unmet, cost = demand, parameters[_ORDER] * action
            for turn in range(life):
                batch = turn if parameters[_OLDEST_FIRST] else life - 1 - turn
                sold = min(state[batch], unmet)
                unmet -= sold
                cost += parameters[_HOLDING if batch else _WASTE] * (state[batch] - sold)
                if batch:
                    next_states[demand, batch - 1] = state[batch] - sold
            for due in range(life, last + 1):
                next_states[demand, due - 1] = state[due]
            next_states[demand, last] = action
            cost += parameters[_SHORTAGE] * unmet
            set_outcome(numbers, demand, parameters[_DEMANDS + demand], -cost)
        return len(parameters) - _DEMANDS

    def heuristics(self) -> dict[str, Any]:
        mean = round(self.demand_mean)
        highest = int(self.high.sum()) + self.max_order
        return ordering_rules(self, mean, mean * (self.lead_time + 1), highest, 40_000)

    def scene(self, state: State, action: int | None) -> list[Panel]:
        shelf = {self.coordinate_names[axis]: axis for axis in range(self.shelf_life)}
        return [stock_panel(self, state, action, shelf, pipeline(range(len(shelf), len(state))))]
