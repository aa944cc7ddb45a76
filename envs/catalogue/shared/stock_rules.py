"""Ordering rules, deliveries and scenes for models of stock and orders."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.tuned_rule import TunedRule, constant_action
from sojourn.envs.engine.process import as_parts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Count, Stock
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


def stock_panel(
    model: Model,
    state: State,
    action: Any,
    shelf: dict[str, int],
    coming: dict[str, int],
    part: int = 0,
) -> Stock:
    """The coordinates that `shelf` and `coming` label, and the order in one part of the action."""

    def piles(axes: dict[str, int]) -> Iterator[Count]:
        for label, axis in axes.items():
            if model.low[axis] < 0:
                yield Count("backlog", max(-state[axis], 0), -int(model.low[axis]))
            yield Count(label, max(state[axis], 0), int(model.high[axis]))

    units = 0 if action is None else int(as_parts(model, [action])[0, part])
    order = Count("order", units, model.choices[part] - 1, active=action is not None)
    return Stock(list(piles(shelf)), list(piles(coming)), order)


def pipeline(axes: Iterable[int]) -> dict[str, int]:
    return {f"due in {wait}": axis for wait, axis in enumerate(axes, start=1)}


def deliver(due: Ints, order: int) -> int:
    """Move the orders under way on by a period, with a new one last. Return what arrives."""
    for wait in range(len(due) - 1, -1, -1):
        order, due[wait] = due[wait], order
    return order
