"""Other fields' problems, each with its field's rule and a figure to beat.

python benchmarks/outside_problems.py [names]    # simulate each rule, beside that figure
python benchmarks/outside_problems.py --tune     # find CAN_ORDER and MAX_WEIGHT again
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import competition
import numpy as np
from outside_models import (
    MATCHINGS,
    Backlog,
    BinPacking,
    JointReplenishment,
    Retailer,
    Switch,
    UnaidedWarehouse,
)
from scipy.stats import poisson

from sojourn.envs import Model, Rule
from sojourn.envs.catalogue.warehouse import Warehouse
from sojourn.evaluation import simulate

# What --tune prints: the parameters, and their reward on fresh random numbers.
CAN_ORDER = [[-2, -1, -1, 0, 0], [2, 4, 5, 7, 8], [5, 7, 8, 10, 12]], -44.75
MAX_WEIGHT = (0.25, 0.5), -24.73


class Problem(NamedTuple):
    model: Model
    discount: float | None
    reference: float  # the figure to beat, as a reward
    reference_name: str
    steps: int  # a good length for scoring
    rule: Rule | None = None
    weaker: Rule | None = None  # whose gap is estimated in place of that rule's


def installation_base_stock(parameters, state):
    """Order up to a level at the warehouse and at the stores. Scarce stock goes to the lowest."""
    warehouse_level, store_level, first_store = parameters.astype(np.int64)
    position, ship = np.zeros(10, np.int64), np.zeros(10, np.int64)
    for at in range(first_store, len(state)):
        position[(at - first_store) % 10] += state[at]
    for _ in range(state[0]):
        lowest = position.argmin()
        if position[lowest] >= store_level:
            break
        position[lowest] += 1
        ship[lowest] += 1
    return warehouse_level - state[:first_store].sum() + ship.sum(), ship


def can_order(levels, stock):
    """Once any item is down to s, every item that is down to c is ordered up to S."""
    must, can, up_to = levels.reshape(3, -1)
    return (up_to - stock) * (stock <= can) * (stock <= must).any()


def max_weight(parameters, queue):
    """The parameters are the power of a queue's length, and then each queue's weight."""
    weights = parameters[1:] * queue ** parameters[0]
    best, most = 0, 0.0
    for matching in range(len(MATCHINGS)):
        total = 0.0
        for k in MATCHINGS[matching]:
            total += weights[k]
        if total > most:
            best, most = matching, total
    return best


def best_fit(parameters, state):
    for level in range(100 - state[99], 0, -1):
        if state[level - 1] > 0:
            return level
    return 0


def sum_of_squares(parameters, state):
    """Keep the sum over levels of the squared number of open bins least (Csirik and others)."""
    item, best, least = state[99], 0, np.inf
    for level in range(100 - item, -1, -1):
        if level == 0 or state[level - 1] > 0:
            change = 2 * state[level + item - 1] + 1 if level + item < 100 else 0
            change += 1 - 2 * state[level - 1] if level > 0 else 0
            if change < least:
                best, least = level, change
    return best


def base_stock(parameters, state):
    return int(parameters[0]) - state.sum()


def warehouse(stores):
    aided, model = Warehouse(stores), UnaidedWarehouse(stores)
    known = aided.heuristics()["echelon-base-stock"]
    rule = Rule(model, known.function, known.parameters)
    return Problem(model, None, aided.known_bound(), "Federgruen and Zipkin's bound", 300_000, rule)


def van_roy(delays, demand, levels, fitted_cost):
    model = Retailer(*delays, *demand)
    rule = Rule(model, installation_base_stock, [*levels, delays[1]])
    return Problem(model, None, -fitted_cost, "their fitted value", 300_000, rule)


def joint_replenishment():
    model, (levels, reward) = JointReplenishment(), CAN_ORDER
    rule = Rule(model, can_order, levels)
    return Problem(model, None, reward, "tuned can-order levels", 1_000_000, rule)


def max_weight_rule(model, queue_power, cost_power):
    return Rule(model, max_weight, [queue_power, *model.holding**cost_power])


def switch():
    model, (powers, reward) = Switch(), MAX_WEIGHT
    rule = max_weight_rule(model, *powers)
    return Problem(model, None, reward, "tuned MaxWeight", 2_000_000, rule)


def bin_packing():
    model = BinPacking()
    rules = Rule(model, sum_of_squares), Rule(model, best_fit)
    return Problem(model, 1, -0.68, "FunSearch", 500_000, *rules)


def backlog():
    """A newsvendor faces the demand of the lead time and one period more.

    This leaves out the limit of 16 on an order, which binds once in 50,000 periods.
    """
    model = Backlog()
    demand = poisson(model.mean * (model.lead_time + 1))
    level = demand.ppf(9 / (9 + 1))
    held = demand.expect(lambda units: level - units, ub=level)
    cost = held + 9 * (held + demand.mean() - level)
    rule = Rule(model, base_stock, [level])
    return Problem(model, None, -cost, "the optimum", 1_000_000, rule)


def competition_instance(name):
    """The best of three noisy figures is biased upward, so outside.py also shows each planner's."""
    figures = competition.published(name)
    best = max(competition.PLANNERS, key=figures.get)
    model, steps = competition.episodic(name), 2000 * competition.HORIZON
    idle = Rule(model, competition.do_nothing)
    return Problem(model, 1, figures[best], competition.PLANNERS[best], steps, weaker=idle)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    **{f"warehouse-{stores}": partial(warehouse, stores) for stores in (5, 10, 20)},
    # The paper's table has 2 days to the warehouse in case 1, but its base-stock cost needs 3.
    "van-roy-1": partial(van_roy, (2, 3), (5.0, 14.0), (330, 23), 1179.0),
    "van-roy-2": partial(van_roy, (3, 5), (0.0, 20.0), (460, 22), 1318.0),
    "joint-replenishment": joint_replenishment,
    "switch": switch,
    "bin-packing": bin_packing,
    "backlog": backlog,
    **{name: partial(competition_instance, name) for name in competition.NAMES},
}


def tune_can_order():
    """Local search on common random numbers, by one level, one item's, or one kind of level."""
    model = JointReplenishment()
    items = np.eye(len(model.means), dtype=int)
    kinds = [kind for kind in itertools.product((0, 1), repeat=3) if any(kind)]
    moves = [np.outer(kind, which) for which in (items.sum(0), *items) for kind in kinds]
    levels = np.rint(np.outer([0.3, 2, 4], model.means)).astype(int)
    for steps in (30_000, 300_000):

        def reward(levels, steps=steps):
            return simulate(model, Rule(model, can_order, levels), steps=steps, seed=steps).mean

        best, before = reward(levels), -np.inf
        while best > before:
            before = best
            for move, sign in itertools.product(moves, (1, -1)):
                if (tried := reward(levels + sign * move)) > best:
                    best, levels = tried, levels + sign * move
    return levels.tolist(), simulate(model, Rule(model, can_order, levels), steps=10_000_000)


def tune_max_weight():
    """A grid over the powers of a queue's length and of its cost."""
    model = Switch()
    grid = list(itertools.product((0.1, 0.25, 0.5, 0.75, 1.0), (0.25, 0.5, 0.75, 1.0, 1.5)))
    runs = [simulate(model, max_weight_rule(model, *each), steps=300_000, seed=1) for each in grid]
    powers = grid[np.nanargmax([run.mean for run in runs])]  # an unstable rule gets NaN
    return powers, simulate(model, max_weight_rule(model, *powers), steps=10_000_000)


def check(name):
    model, discount, reference, reference_name, steps, *rules = PROBLEMS[name]()
    for each in filter(None, rules):
        run = simulate(model, each, steps=steps, discount=discount)
        print(
            f"{name}: {each.function.__name__.strip('_')} {run.mean:.3f} ± {run.half_width:.3f} | "
            f"{reference_name} {reference:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PROBLEMS)}")
    parser.add_argument("--tune", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"no problem is named {', '.join(sorted(unknown))}")
    if arguments.tune:
        print("CAN_ORDER", *tune_can_order(), flush=True)
        print("MAX_WEIGHT", *tune_max_weight())
    else:
        for name in arguments.names or [each for each in PROBLEMS if each not in competition.NAMES]:
            check(name)
