"""One warehouse and many stores, with the lower bound of Federgruen and Zipkin (1984).

If stock could be moved between stores for free, only their total position x would matter. Its best
split costs C(x), which is convex, and what is left is one newsvendor problem: the least
E C(S - D) over the level S, where D is the demand while an order is under way.
"""

from typing import Any

import numpy as np
import scipy

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.stock_rules import pipeline, stock_panel
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Panel, Readout
from sojourn.envs.support.arguments import check_discount, check_flag, check_integer
from sojourn.envs.support.arrays import Floats, Ints, State

WAREHOUSE_COST, STORE_COST, SHORTAGE_COST = 0.5, 1.0, 9.0
MOST_SHIPPED, MOST_OWED, MOST_HELD = 12, 30, 40  # for each store
_DELAY = 3  # periods whose demand comes before an order or a shipment has had its effect
_DEVIATIONS = 12  # of a Poisson demand, beyond which nothing shows in double precision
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
        means, positions = _DELAY * self.means, np.arange(-MOST_OWED, MOST_HELD + 2 * MOST_SHIPPED)
        parameters = np.r_[_pooled_optimum(means)[0], _marginal_costs(means, positions).ravel()]
        return {"echelon-base-stock": Rule(self, _echelon_base_stock, parameters)}

    def known_bound(self, discount: float | None = None) -> float | None:
        """Federgruen and Zipkin's, for the long run with backlog."""
        if check_discount(discount) is not None or self.lost_sales or recipe_of(self) is None:
            return None
        return -_pooled_optimum(_DELAY * self.means)[1]

    def scene(self, state: State, action: Any) -> list[Panel]:
        panels: list[Panel] = [stock_panel(self, state, action, {"warehouse": 0}, pipeline([1, 2]))]
        for k in range(min(self.stores, _STORES_SHOWN)):
            shelf, coming = {f"store {k}": 3 + k}, pipeline([3 + self.stores + k])
            panels.append(stock_panel(self, state, action, shelf, coming, 1 + k))
        hidden = self.stores - _STORES_SHOWN
        return [*panels, Readout(f"and {hidden} more stores", [])] if hidden > 0 else panels


def _marginal_costs(means: Floats, positions: Ints) -> Floats:
    """(stores, positions): the change in cost from shipping one more unit, given mean demands."""
    spare = scipy.stats.poisson.cdf(positions, means[:, None])
    return np.asarray((STORE_COST + SHORTAGE_COST) * spare - SHORTAGE_COST - WAREHOUSE_COST)


def _pooled_optimum(means: Floats) -> tuple[int, float]:
    """The best echelon level, and its cost per period."""
    total = means.sum()
    most, most_at_store = (int(m + _DEVIATIONS * (m**0.5 + 1)) for m in (total, means.max()))
    changes = np.sort(_marginal_costs(means, np.arange(most_at_store)), axis=None)
    # From x = -most on. A unit stays at the warehouse unless a store gains by it.
    backlogged = np.full(most, -SHORTAGE_COST - WAREHOUSE_COST)
    shipped = np.r_[backlogged, changes[changes < 0], np.zeros(most)]
    costs = SHORTAGE_COST * (total + most) + np.r_[0, np.cumsum(shipped + WAREHOUSE_COST)]
    by_level = np.convolve(costs, scipy.stats.poisson.pmf(np.arange(most + 1), total), "valid")
    return int(by_level.argmin()), float(by_level.min())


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
