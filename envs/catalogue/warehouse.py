"""One warehouse and many stores (Federgruen and Zipkin 1984)."""

from typing import Any

import numpy as np

from sojourn.envs.catalogue.optima.federgruen_zipkin import marginal_costs, pooled_optimum
from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.stock_rules import net_stock, pipeline
from sojourn.envs.engine.process import as_parts
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Count, Lines, Panel, Stock
from sojourn.envs.support.arguments import check_discount, check_flag, check_integer
from sojourn.envs.support.arrays import Floats, Ints, State

WAREHOUSE_COST, STORE_COST, SHORTAGE_COST = 0.5, 1.0, 9.0
MOST_SHIPPED, MOST_OWED, MOST_HELD = 12, 30, 40  # for each store
_DELAY = 3  # periods whose demand comes before an order or a shipment has had its effect
_STORES_SHOWN = 6


class Warehouse(Simulator):
    """How much should a warehouse order, and how should it share its stock among its stores?

    The stores' demands are Poisson, with means evenly spaced from 2 to 4. A shipment arrives at
    the end of the next period, and an order one period later than that.

    Actions:
        `MultiDiscrete`: the order, up to 6 for each store, and then each store's shipment, up to
        12. Shipments may not add up to more than the warehouse's stock.

    Observations:
        The warehouse's stock, up to 20 for each store, and the orders due in 1 and 2 periods. Then
        each store's stock less its backlog, from -30 to 40, and the shipment on its way to each.

    Start:
        3 at the warehouse for each store, 6 at each store, and nothing under way.

    Rewards:
        After the demand, a unit at the warehouse costs 0.5, one at a store 1, and one that is
        short 9. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        stores: 1 to 500.
        lost_sales: Whether demand that is not met is lost, rather than backlogged.
    """

    def __init__(self, stores: int = 5, lost_sales: bool = False) -> None:
        self.stores = check_integer("stores", stores, 1, 500)
        self.lost_sales = check_flag("lost_sales", lost_sales)
        self.arguments = dict(vars(self))
        self.means = np.linspace(2, 4, stores)
        self.least = 0 if lost_sales else -MOST_OWED
        orders, shipments = range(6 * stores + 1), [range(MOST_SHIPPED + 1)] * stores
        super().__init__(
            state={
                "stock": range(20 * stores + 1),
                "due": [orders] * 2,
                "store": [range(self.least, MOST_HELD + 1)] * stores,
                "shipped": shipments,
            },
            actions={"order": orders, "ship": shipments},
            start={"stock": 3 * stores, "store": 6},
            costs=True,
        )

    def legal(self, state: Any, action: Any) -> bool:
        return bool(action.ship.sum() <= state.stock)

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> float:
        kept = state.stock - action.ship.sum()
        cost = WAREHOUSE_COST * kept
        for k in range(self.stores):
            left = state.store[k] - rng.poisson(self.means[k])
            cost += STORE_COST * max(left, 0) + SHORTAGE_COST * max(-left, 0)
            state.store[k] = min(max(left, self.least) + state.shipped[k], MOST_HELD)
            state.shipped[k] = action.ship[k]
        state.stock = min(kept + state.due[0], 20 * self.stores)
        state.due[0], state.due[1] = state.due[1], action.order
        return float(-cost)

    def heuristics(self) -> dict[str, Any]:
        marginal, level, _ = self._pooled()
        return {
            "echelon-base-stock": Rule(self, _echelon_base_stock, np.r_[level, marginal.ravel()])
        }

    def known_bound(self, discount: float | None = None) -> float | None:
        """Federgruen and Zipkin's, for the long run with backlog."""
        if check_discount(discount) is not None or self.lost_sales or recipe_of(self) is None:
            return None
        return -self._pooled()[2]

    def _pooled(self) -> tuple[Floats, int, float]:
        positions = np.arange(-MOST_OWED, MOST_HELD + 2 * MOST_SHIPPED)
        costs = WAREHOUSE_COST, STORE_COST, SHORTAGE_COST
        means = _DELAY * self.means
        return marginal_costs(means, positions, *costs), *pooled_optimum(means, *costs)

    def scene(self, state: State, action: Any) -> list[Panel]:
        n, largest = self.stores, self.choices[0] - 1
        parts = [None] * (n + 1) if action is None else as_parts(self, [action])[0].tolist()
        shelf = [Count("warehouse", state[0], 20 * n)]
        panels: list[Panel] = [Stock(shelf, pipeline(state[1:3], largest), parts[0], largest)]
        for k in range(min(n, _STORES_SHOWN)):
            shelf, due = net_stock(f"store {k}", self, state, 3 + k), [state[3 + n + k]]
            panels.append(Stock(shelf, pipeline(due, MOST_SHIPPED), parts[1 + k], MOST_SHIPPED))
        return panels + [Lines([f"and {n - _STORES_SHOWN} more stores"])] * (n > _STORES_SHOWN)


def _echelon_base_stock(parameters: Floats, state: Ints) -> tuple[int, Ints]:
    """The parameters are the level, then each store's marginal cost at each position."""
    n = (len(state) - 3) // 2
    width = (len(parameters) - 1) // n
    ship = np.zeros(n, np.int64)
    for _ in range(state[0]):
        neediest, least = -1, 0.0
        for k in range(n):
            position = state[3 + k] + state[3 + n + k] + ship[k]
            if ship[k] < MOST_SHIPPED and parameters[1 + k * width + MOST_OWED + position] < least:
                neediest, least = k, parameters[1 + k * width + MOST_OWED + position]
        if neediest < 0:
            break
        ship[neediest] += 1
    return int(parameters[0]) - state.sum(), ship
