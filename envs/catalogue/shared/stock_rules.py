"""Ordering rules, deliveries and scenes for models of stock and orders."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sojourn.envs.catalogue.shared.tuned_rule import TunedRule, constant_action
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Count, Panel, Stock
from sojourn.envs.support.arrays import Floats, Ints, State


def ordering_rules(
    model: Model, demand: int, level: int, highest_level: int, steps: int
) -> dict[str, Rule]:
    """The tuned rules. Their searches start near the mean `demand` and a guess at the `level`."""
    largest_order = model.n_actions - 1
    tuned = partial(TunedRule, model, steps=steps)
    return {
        "base-stock": tuned(base_stock, starts=[[level]], high=[highest_level]),
        "capped-base-stock": tuned(
            _capped_base_stock,
            # Below the mean demand, a cap makes a plateau that can draw in a search from afar.
            starts=[[level, demand + 1], [level, demand], [highest_level, demand - 1]],
            high=[highest_level, largest_order],
            steps=steps // 2,
        ),
        "constant-order": tuned(constant_action, starts=[[demand - 1]], high=[largest_order]),
    }


def base_stock(level: Floats, state: Ints) -> int:
    return int(level[0] - state.sum())


def _capped_base_stock(level_and_cap: Floats, state: Ints) -> int:
    return int(min(level_and_cap[0] - state.sum(), level_and_cap[1]))


def myopic(parameters: Floats, state: Ints) -> int:
    """With lost sales, the order of least expected cost in the period in which it arrives.

    The parameters are the critical fractile, then P(D = d) and P(D <= d) for d from 0.
    """
    size = len(parameters) // 2
    fractile, exactly, at_most = parameters[0], parameters[1 : 1 + size], parameters[1 + size :]
    chances = np.zeros(state.sum() + 1)  # of each number of units left
    chances[0], top = 1.0, 0
    for delivery in state:
        before = chances[: top + 1].copy()
        chances[: top + 1] = 0.0
        for left in range(top + 1):
            stock = min(left + delivery, size - 1)
            chances[0] += before[left] * (1.0 - at_most[stock] + exactly[stock])
            for demand in range(stock):
                chances[stock - demand] += before[left] * exactly[demand]
        top += delivery
    for order in range(size):
        covered = 0.0
        for left in range(top + 1):
            covered += chances[left] * at_most[min(left + order, size - 1)]
        if covered >= fractile:
            return order
    return size


def stock_scene(model: Model, state: State, action: int | None, shelves: int) -> list[Panel]:
    columns = (model.coordinate_names, state, model.high.tolist())
    piles = [Count(*fields) for fields in zip(*columns, strict=True)]
    return [Stock(piles[:shelves], piles[shelves:], action, model.n_actions - 1)]


def net_stock(label: str, model: Model, state: State, axis: int) -> list[Count]:
    """The piles that show one coordinate: its backlog, if it can have any, and its stock."""
    backlog = Count("backlog", max(-state[axis], 0), -int(model.low[axis]))
    stock = Count(label, max(state[axis], 0), int(model.high[axis]))
    return [backlog, stock] if backlog.limit else [stock]


def pipeline(due: Sequence[int], largest: int) -> list[Count]:
    return [Count(f"due in {wait}", units, largest) for wait, units in enumerate(due, start=1)]


def deliver(due: Ints, order: int) -> int:
    """Move the orders under way on by a period, with a new one last. Return what arrives."""
    for wait in range(len(due) - 1, -1, -1):
        order, due[wait] = due[wait], order
    return order
