"""Two suppliers, on the testbed of Veeraraghavan and Scheller-Wolf (2008)."""

from functools import partial
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.stock_rules import deliver, pipeline, stock_panel
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Count, Panel
from sojourn.envs.support.arguments import check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State

_TUNING_STEPS = 50_000


class DualSourcing(Simulator):
    """A fast supplier delivers at once, at a price, and a slow one for free: how much from each?

    Demand is uniform from 0 to `max_demand`, and is backlogged. The limit below, which keeps the
    states finite, is the largest demand of the lead time and one period.

    Actions:
        `MultiDiscrete`: the fast order, up to twice `max_demand`, and the slow order, up to
        `max_demand`. They may not take stock and orders past the limit, and the fast order must
        keep the backlog within it.

    Observations:
        The stock less the backlog, after this period's delivery. Then the slow orders due in 1 to
        `lead_time - 1` periods.

    Start:
        No stock and no orders.

    Rewards:
        A unit from the fast supplier costs `fast_cost`. After the demand, a unit in stock costs
        `holding_cost`, and a unit of backlog `backlog_cost`. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        lead_time: Periods until a slow order can be used, 1 to 20.
        max_demand: 1 to 50.
        fast_cost: What a unit costs more from the fast supplier.
        holding_cost: Of a unit for one period.
        backlog_cost: Likewise.
    """

    def __init__(
        self,
        lead_time: int = 2,
        max_demand: int = 4,
        fast_cost: float = 10.0,
        holding_cost: float = 5.0,
        backlog_cost: float = 95.0,
    ) -> None:
        self.lead_time = check_integer("lead_time", lead_time, 1, 20)
        self.max_demand = check_integer("max_demand", max_demand, 1, 50)
        self.fast_cost = check_number("fast_cost", fast_cost)
        self.holding_cost = check_number("holding_cost", holding_cost)
        self.backlog_cost = check_number("backlog_cost", backlog_cost)
        self.arguments = dict(vars(self))
        self.limit = (self.lead_time + 1) * self.max_demand
        slow = range(self.max_demand + 1)
        super().__init__(
            state={
                "stock": range(-self.limit, self.limit + 1),
                "due": [slow] * (self.lead_time - 1),
            },
            actions={"fast": range(2 * self.max_demand + 1), "slow": slow},
            start={"stock": 0},
            costs=True,
            scenarios=0,
        )

    def legal(self, state: Any, order: Any) -> bool:
        room = max(self.limit - state.stock - state.due.sum(), 0)
        shortage = self.max_demand - state.stock - order.fast
        return bool(order.fast + order.slow <= room and shortage <= self.limit)

    def step(self, state: Any, order: Any, rng: np.random.Generator) -> float:
        left = state.stock + order.fast - rng.integers(self.max_demand + 1)
        state.stock = min(left + deliver(state.due, order.slow), self.limit)
        cost = self.holding_cost * max(left, 0) + self.backlog_cost * max(-left, 0)
        return float(-cost - self.fast_cost * order.fast)

    def heuristics(self) -> dict[str, Any]:
        most, limit = self.max_demand, self.limit
        tuned = partial(TunedRule, self, _dual_index, steps=_TUNING_STEPS)
        due = limit // 2 - most // 2
        starts = [[most, due, most], [most, due + most // 2, most // 2]]
        return {
            "dual-index": tuned(starts=[[most, due]], high=[limit] * 2, fixed=[most, most]),
            "capped-dual-index": tuned(starts=starts, high=[limit, limit, most], fixed=[most]),
        }

    def scene(self, state: State, action: int | None) -> list[Panel]:
        slow = stock_panel(self, state, action, {"stock": 0}, pipeline(range(1, len(state))), 1)
        units = (action or 0) // (self.max_demand + 1)
        fast = Count("fast order", units, 2 * self.max_demand, active=units > 0)
        return [slow._replace(coming=[fast, *slow.coming])]


def _dual_index(parameters: Floats, state: Ints) -> int:
    """The parameters are the fast level, the slow one's excess over it, a cap and `max_demand`."""
    most = int(parameters[3])
    fast = min(max(int(parameters[0]) - state[0], 0), 2 * most)
    slow = min(max(int(parameters[0] + parameters[1]) - state.sum() - fast, 0), int(parameters[2]))
    return int(fast * (most + 1) + slow)
