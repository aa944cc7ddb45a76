"""The lost-sales inventory system, as in Zipkin (2008)."""

import math
from typing import Any

import numpy as np
from scipy import stats

from sojourn.envs.catalogue.shared.states import simplex
from sojourn.envs.catalogue.shared.stock_rules import myopic, ordering_rules, pipeline, stock_panel
from sojourn.envs.engine.dynamics import set_outcome
from sojourn.envs.engine.process import Kernels
from sojourn.envs.models.compiled import CompiledModel
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Panel
from sojourn.envs.support.arguments import check_choice, check_flag, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, Mask, State

MEAN_DEMAND = 5.0
_NEGLIGIBLE = 1e-9  # `step` merges the demands past this tail into one outcome

# The header of the parameters. Three numbers follow for each demand d from 0 on:
# P(D = d), P(D >= d) and E[D - d | D >= d].
_PENALTY, _POSITION_LIMIT, _LARGEST_LISTED, _DEMANDS = range(4)


class LostSales(CompiledModel):
    """One product, a lead time, and demand that is lost when it finds no stock.

    Actions:
        The order. With f = penalty / (penalty + 1), it is at most the f-quantile of one period's
        demand, and stock plus orders at most the f-quantile of `lead_time + 1` periods' demand.
        Neither limit cuts off the optimum.

    Observations:
        The stock after this period's delivery, then the orders due in 1 to `lead_time - 1` periods.

    Start:
        No stock and no orders.

    Rewards:
        After the period's demand, each unit left costs 1 and each unit short costs `penalty`.
        Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        lead_time: Periods from an order to its delivery, 1 to 20.
        penalty: The cost of a unit of lost demand.
        demand: "poisson", or "geometric" starting at 0. Both have mean 5.
        limit_orders: False lifts the limit on a single order, as the published base-stock costs
            assume.
    """

    def __init__(
        self,
        lead_time: int = 2,
        penalty: float = 4,
        demand: str = "poisson",
        limit_orders: bool = True,
    ) -> None:
        self.lead_time = check_integer("lead_time", lead_time, 1, 20)
        self.penalty = check_number("penalty", penalty, 0.1, 1e6)
        self.demand = check_choice("demand", demand, ["poisson", "geometric"])
        self.limit_orders = check_flag("limit_orders", limit_orders)
        self.arguments = dict(vars(self))
        fractile = self.penalty / (self.penalty + 1)
        one_period = self.total_demand(1)
        self.position_limit = int(self.total_demand(self.lead_time + 1).ppf(fractile))
        self.order_limit = int(one_period.ppf(fractile)) if limit_orders else self.position_limit
        largest = max(self.position_limit, int(one_period.isf(_NEGLIGIBLE)))
        demands = np.arange(largest + 400)  # far enough for the tail's mean to be exact
        exactly, at_least = one_period.pmf(demands), one_period.sf(demands - 1)
        shortage = np.cumsum(at_least[::-1])[::-1] - at_least
        columns = [exactly, at_least, shortage / np.maximum(at_least, 1e-300)]
        super().__init__(
            parameters=np.r_[
                self.penalty,
                self.position_limit,
                one_period.isf(_NEGLIGIBLE),
                np.column_stack(columns)[: largest + 1].ravel(),
            ],
            high=[self.position_limit] + [self.order_limit] * (self.lead_time - 1),
            n_actions=self.order_limit + 1,
            costs=True,
            coordinate_names=["stock", *(f"due in {wait}" for wait in range(1, self.lead_time))],
            max_outcomes=largest + 1,
        )

    def total_demand(self, periods: int) -> stats.rv_discrete:
        """The distribution of the demand of several periods together."""
        if self.demand == "poisson":
            return stats.poisson(periods * MEAN_DEMAND)
        return stats.nbinom(periods, 1 / (1 + MEAN_DEMAND))

    @staticmethod
    def write_actions(parameters: Floats, state: Ints, mask: Mask) -> None:
        room = int(parameters[_POSITION_LIMIT]) - state.sum()
        for order in range(len(mask)):
            mask[order] = order <= room or order == 0

    @staticmethod
    def write_outcomes(
        parameters: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
    ) -> int:
        stock, last = state[0], len(state) - 1
        largest = max(stock, int(parameters[_LARGEST_LISTED]))
        for row in range(largest + 1):
            demand = largest - row
            at = _DEMANDS + 3 * demand
            # The first row stands for its demand and all larger ones.
            probability = parameters[at + 1] if row == 0 else parameters[at]
            short = max(demand - stock, 0) + (parameters[at + 2] if row == 0 else 0.0)
            left = max(stock - demand, 0)
            for due in range(last):
                next_states[row, due] = state[due + 1]
            next_states[row, last] = action
            next_states[row, 0] = min(next_states[row, 0] + left, int(parameters[_POSITION_LIMIT]))
            set_outcome(numbers, row, probability, -left - parameters[_PENALTY] * short)
        return int(largest + 1)

    def count_states(self) -> int:
        # Inclusion and exclusion over the orders that would pass their limit.
        orders, slack = self.lead_time - 1, self.position_limit + self.lead_time
        return sum(
            int((-1) ** over)
            * math.comb(orders, over)
            * math.comb(max(slack - over * (self.order_limit + 1), 0), self.lead_time)
            for over in range(orders + 1)
        )

    def list_states(self) -> Ints:
        return simplex(self.lead_time, self.position_limit, self.order_limit)

    def heuristics(self) -> dict[str, Any]:
        highest, mean = self.position_limit, int(MEAN_DEMAND)
        demand, units = self.total_demand(1), np.arange(highest + 1)
        fractile = self.penalty / (self.penalty + 1)
        return {
            **ordering_rules(self, mean, (highest + mean * self.lead_time) // 2, highest, 200_000),
            "myopic": Rule(self, myopic, np.r_[fractile, demand.pmf(units), demand.cdf(units)]),
        }

    def _kernels(self, for_planning: bool) -> Kernels:
        parameters = self.parameters.copy()
        if for_planning:  # every demand that empties the stock leads to the same state
            parameters[_LARGEST_LISTED] = 0
        return super()._kernels(for_planning)._replace(parameters=parameters)

    def scene(self, state: State, action: int | None) -> list[Panel]:
        return [stock_panel(self, state, action, {"stock": 0}, pipeline(range(1, len(state))))]
