"""Stages of stock in series, whose optimum is echelon base stock (Clark and Scarf 1960).

A stage's echelon is that stage and all below it. With y the echelon's stock and orders, less the
backlog, e_j what a unit costs more at stage j than at the one above, and D(n) the demand of n
periods,

    C_1(y) = E[e_1 (y - D(L_1 + 1)) + (b + h_1) max(D(L_1 + 1) - y, 0)],
    C_j(y) = E[e_j (y - D(L_j + 1)) + C_{j-1}(min(S_{j-1}, y - D(L_j)))],

and the level S_j minimizes C_j. The last minimum is the cost, with units under way charged at the
rate of the stage that sent them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.list_arguments import check_each, check_list
from sojourn.envs.catalogue.shared.stock_rules import deliver, pipeline, stock_panel
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Panel
from sojourn.envs.support.arguments import (
    check_discount,
    check_integer,
    check_number,
    check_positive,
)
from sojourn.envs.support.arrays import Floats, Ints, State
from sojourn.envs.support.errors import SojournError

_MOST_STAGES = 4
_DEMAND_QUANTILE = 0.999
_SAFETY_FACTOR = 2  # standard deviations, a usual rule of thumb


class SerialInventory(Simulator):
    """Stage 0 meets the demand, each stage orders from the next, and the last from a supplier.

    Demand is Poisson, cut off at its 0.999 quantile, and is backlogged. The limits below keep the
    states finite, and none of them changes the long-run optimum.

    Actions:
        `MultiDiscrete`: each stage's order, up to the largest demand. It is at most the stock of
        the next stage. All stock and orders, less the backlog, are at most the largest demand of
        all lead times and one period.

    Observations:
        Each stage's stock after this period's deliveries, which at stage 0 is less the backlog.
        Then, stage after stage, the orders due in 1 to `lead_time - 1` periods.

    Start:
        No stock and no orders.

    Rewards:
        After the period's orders and demand, each unit in stock costs its stage's holding cost,
        and each unit of backlog `backlog_cost`. Units under way are free. Backlog past the limit
        on all stock is written off, at the cost of waiting for all lead times. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        lead_times: Periods from an order to its delivery, 1 to 20, for each of 1 to 4 stages.
        holding_costs: One value, or one per stage, and none above the one before. By default they
            fall evenly from 1.
        backlog_cost: The cost of a unit of backlog for one period.
        mean_demand: Before it is cut off, 0.1 to 20.
    """

    def __init__(
        self,
        lead_times: int | Sequence[int] = (4, 4),
        holding_costs: float | Sequence[float] | None = None,
        backlog_cost: float = 9.0,
        mean_demand: float = 3.0,
    ) -> None:
        self.lead_times = check_list("lead_times", lead_times, check_integer, 1, 20)
        stages = len(self.lead_times)
        if stages > _MOST_STAGES:
            raise SojournError(f"lead_times must hold 1 to {_MOST_STAGES} entries, not {stages}.")
        given = 1 - np.arange(stages) / stages if holding_costs is None else holding_costs
        self.holding_costs = check_each("holding_costs", given, stages, "stage", check_number)
        if (np.diff(self.holding_costs) > 0).any():
            raise SojournError(
                f"holding_costs must not rise from one stage to the next, as {given} does. The "
                "first stage is the one that meets the demand."
            )
        self.backlog_cost = check_positive("backlog_cost", backlog_cost)
        self.mean_demand = check_number("mean_demand", mean_demand, 0.1, 20)
        self.arguments = dict(vars(self))
        law = scipy.stats.poisson(self.mean_demand)
        largest = int(law.ppf(_DEMAND_QUANTILE))
        self.demand = np.r_[law.pmf(range(largest)), law.sf(largest - 1)]
        self.limit = (sum(self.lead_times) + 1) * largest
        self.write_off = self.backlog_cost * sum(self.lead_times)
        self.first_due = np.cumsum([0, *(lead_time - 1 for lead_time in self.lead_times)])
        orders = range(largest + 1)
        stocks = [range(-self.limit, self.limit + 1)] + [range(2 * self.limit + 1)] * (stages - 1)
        super().__init__(
            state={"stock": stocks, "due": [orders] * self.first_due[-1]},
            actions={"order": [orders] * stages},
            start={"stock": 0},
            costs=True,
            scenarios=0,
        )

    def legal(self, state: Any, action: Any) -> bool:
        for stage in range(1, len(state.stock)):
            if action.order[stage - 1] > state.stock[stage]:
                return False
        room = self.limit - state.stock.sum() - state.due.sum()
        return bool(action.order[-1] <= max(room, 0))

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> float:
        demand, cost = rng.choice(len(self.demand), p=self.demand), 0.0
        for stage in range(len(state.stock)):
            left = state.stock[stage] - (action.order[stage - 1] if stage else demand)
            cost += self.holding_costs[stage] * max(left, 0) + self.backlog_cost * max(-left, 0)
            cost += self.write_off * max(-self.limit - left, 0)
            due = state.due[self.first_due[stage] : self.first_due[stage + 1]]
            stock = max(left, -self.limit) + deliver(due, action.order[stage])
            state.stock[stage] = min(stock, 2 * self.limit if stage else self.limit)
        return -cost

    def heuristics(self) -> dict[str, Any]:
        units = np.arange(len(self.demand))
        mean = self.demand @ units
        periods = np.array(self.lead_times) + (np.arange(len(self.lead_times)) == 0)
        safety = _SAFETY_FACTOR * np.sqrt(periods * (self.demand @ (units - mean) ** 2))
        return {
            "no-safety-stock": self._base_stock(np.cumsum(mean * periods)),
            "local-safety-stock": self._base_stock(np.cumsum(mean * periods + safety)),
        }

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        if check_discount(discount) is not None or recipe_of(self) is None:
            return None
        lead_times, holding, demand = self.lead_times, self.holding_costs, self.demand
        mean, positions = demand @ np.arange(len(demand)), np.arange(-self.limit, self.limit + 1)

        def after_demand(costs: Floats, periods: int) -> Floats:
            """Each period spoils the lowest entries, but all together none from position 0 up."""
            for _ in range(periods):
                costs = np.convolve(costs, demand)[: len(positions)]
            return costs

        costs = after_demand((self.backlog_cost + holding[0]) * np.maximum(-positions, 0.0), 1)
        levels, above = [], np.r_[holding[1:], 0.0]
        for lead_time, extra in zip(lead_times, holding - above, strict=True):
            costs = after_demand(costs, lead_time) + extra * (positions - (lead_time + 1) * mean)
            levels.append(int(costs[self.limit :].argmin()))
            costs[self.limit + levels[-1] :] = costs[self.limit + levels[-1]]
        cost = float(costs[-1] - mean * (above @ lead_times))  # here units under way are free
        return KnownOptimum(-cost, "echelon-base-stock", self._base_stock(np.array(levels)))

    def _base_stock(self, levels: Floats) -> Rule:
        return Rule(self, _order_up_to, np.r_[len(self.demand), np.rint(levels), self.first_due])

    def scene(self, state: State, action: int | None) -> list[Panel]:
        due = np.split(np.arange(len(self.lead_times), len(state)), self.first_due[1:-1])
        return [
            stock_panel(self, state, action, {f"stage {stage}": stage}, pipeline(axes), stage)
            for stage, axes in enumerate(due)
        ]


def _order_up_to(parameters: Floats, state: Ints) -> int:
    """The parameters are the choices of a stage, the echelons' levels, then `first_due`."""
    choices, stages = int(parameters[0]), len(parameters) // 2 - 1
    action, position = 0, 0
    for stage in range(stages):
        position += state[stage]
        for due in range(int(parameters[1 + stages + stage]), int(parameters[2 + stages + stage])):
            position += state[stages + due]
        order = min(max(int(parameters[1 + stage]) - position, 0), choices - 1)
        action = action * choices + (min(order, state[stage + 1]) if stage + 1 < stages else order)
    return action
