"""Default agents on problems that no table can hold, with no heuristics supplied.

    python benchmarks/beyond_tables.py known --agents auto pia ls lp
    python benchmarks/beyond_tables.py revenue
    python benchmarks/beyond_tables.py lines --seconds 600

`--only` keeps the instances whose names contain one of some words. Scores come from seeds that no
training run uses.
"""

import argparse
import csv
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from numba.core import event
from scipy import stats

from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.envs import Simulator, make_model
from sojourn.envs.catalogue.maintenance import FAILED, NEW, counted_optimum
from sojourn.envs.engine.rollout_loop import LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.evaluation import simulate

HERE = Path(__file__).parent
SCORING_SEED = 20_261_224
HALF_WIDTH, LONGEST_SCORING = 0.002, 10  # seconds
# The better of the two learners of Che, Dong and Namkoong (2024), at 6, 9, ..., 30 classes.
PUBLISHED_LINES = {
    2: (13.6, 22.0, 29.7, 36.2, 45.7, 52.8, 60.2, 67.7, 77.8),
    1: (13.7, 21.6, 29.8, 36.2, 45.6, 51.4, 59.8, 68.4, 75.5),
}


class ShuffledInventory(Simulator):
    """`SerialInventory` with its stocks and orders as one list, in a random order.

    The other problems need no shuffling: their arms, classes and machines are alike or random.
    """

    def __init__(self, source):
        self.stages, self.first_due = (
            len(source.lead_times),
            source.first_due + len(source.lead_times),
        )
        self.demand, self.holding_costs = source.demand, np.array(source.holding_costs)
        self.limit, self.backlog_cost = source.limit, source.backlog_cost
        self.write_off = source.write_off
        orders = range(len(source.demand))
        ranges = [range(-self.limit, self.limit + 1)]
        ranges += [range(2 * self.limit + 1)] * (self.stages - 1) + [orders] * source.first_due[-1]
        self.place = np.random.default_rng(1).permutation(len(ranges))
        state = {"x": [ranges[each] for each in np.argsort(self.place)]}
        actions = {"order": [orders] * self.stages}
        super().__init__(state=state, actions=actions, start={"x": 0}, costs=True, scenarios=0)

    def legal(self, state, action):
        for stage in range(1, self.stages):
            if action.order[stage - 1] > state.x[self.place[stage]]:
                return False
        return action.order[-1] <= max(self.limit - state.x.sum(), 0)

    def step(self, state, action, rng):
        demand, cost = rng.choice(len(self.demand), p=self.demand), 0.0
        for stage in range(self.stages):
            left = state.x[self.place[stage]] - (action.order[stage - 1] if stage else demand)
            cost += self.holding_costs[stage] * max(left, 0) + self.backlog_cost * max(-left, 0)
            cost += self.write_off * max(-self.limit - left, 0)
            moving = action.order[stage]
            for wait in range(self.first_due[stage + 1] - 1, self.first_due[stage] - 1, -1):
                moving, state.x[self.place[wait]] = state.x[self.place[wait]], moving
            stock = max(left, -self.limit) + moving
            state.x[self.place[stage]] = min(stock, 2 * self.limit if stage else self.limit)
        return -cost


KNOWN = {
    "Inventory, lead time 8": ("SerialInventory", {"lead_times": 8}, None),
    "Inventory, two stages": ("SerialInventory", {"lead_times": (4, 4)}, None),
    "Bandit, 12 arms": ("Bandit", {"arms": 12}, 0.95),
    "Bandit, 20 arms": ("Bandit", {"arms": 20, "states": 10}, 0.95),
    "One station, 12 classes": ("QueueingNetwork", {"preset": "one-station", "classes": 12}, None),
    "Feedback, 30 classes": (
        "QueueingNetwork",
        {"preset": "one-station-feedback", "classes": 30},
        None,
    ),
    "Maintenance, 14 machines": ("Maintenance", {"machines": 14}, None),
    "Maintenance, 30 machines": ("Maintenance", {"machines": 30}, None),
}


def learn(kind, model, discount, seconds):
    """The agent, its seconds without compiling, and whether it warned."""
    type(model).heuristics = lambda self: {}
    budget = {"seconds": seconds} if kind == "auto" else {}
    with warnings.catch_warnings(record=True) as said, stopwatch() as watch:
        warnings.simplefilter("always")
        agent = AGENT_KINDS[kind](model, discount=discount, **budget).learn()
    print(getattr(agent, "summary", ""), *(each.message for each in said), file=sys.stderr)
    is_doubt = all("could not rule out" in str(each.message) for each in said)
    return agent, watch.seconds, "no" if not said else "unsure" if is_doubt else "yes"


def gap_of(model, agent, discount, value, optimal=None):
    """In percent. Short runs set the length of the one that counts."""
    steps, settings = 4000, {"discount": discount, "control": optimal is None}
    for seed in range(SCORING_SEED, SCORING_SEED + 9):
        with warnings.catch_warnings(action="ignore"), stopwatch() as watch:
            run = simulate(model, agent, steps=steps, seed=seed, **settings)
            loss, half_width = value - run.mean, run.half_width
            if optimal is not None:
                paired = simulate(*optimal, steps=steps, seed=seed, **settings).minus(run)
                loss, half_width = paired.mean, paired.half_width
        affordable = LONGEST_SCORING / watch.seconds
        is_enough = half_width <= HALF_WIDTH * abs(value) and steps > 4000
        if is_enough or affordable < 2 or not np.isfinite(loss):
            break
        steps = int(
            steps * min(affordable, max(2 * (half_width / HALF_WIDTH / value) ** 2, 3), 100)
        )
    return 100 * loss / abs(value), 100 * half_width / abs(value)


def maintenance_gap(model, agent):
    """The mean loss of the agent's choices, by the optimal values. That has little noise."""
    best = counted_optimum(model.machines, model.repair_cv, model.downtime_cost, None)
    runs = Rollouts(model, agent, 16, np.random.default_rng(SCORING_SEED))
    runs.run(300)
    runs.run(800, record_every=4)
    states = runs.visited
    codes = np.where(states > NEW, (model.machines + 1) ** (FAILED - states), 0).sum(axis=1)
    conditions = np.column_stack([np.zeros(len(states), int), states - NEW])
    choices = conditions[np.arange(len(states)), agent.predict(states)[0]]
    losses, times = best.losses[choices, np.searchsorted(best.codes, codes)], best.times[choices]
    each = np.average(losses.reshape(16, -1), axis=1, weights=times.reshape(16, -1))
    return 100 * each.mean() / -best.value, 213 * stats.sem(each) / -best.value


def known(wanted, arguments):
    for name in filter(wanted, KNOWN):
        family, settings, discount = KNOWN[name]
        model = make_model(family, **settings)
        optimum = model.known_optimum(discount)
        is_stock = family == "SerialInventory"
        # The long run is slow to settle, but two policies on the same draws differ by little.
        optimal = (model, optimum.policy) if discount is None else None
        model = ShuffledInventory(model) if is_stock else model
        for kind in arguments.agents:
            agent, seconds, warned = learn(kind, model, discount, arguments.seconds)
            if family == "Maintenance":
                gap, half_width = maintenance_gap(model, agent)
            else:
                gap, half_width = gap_of(model, agent, discount, optimum.value, optimal)
            print(
                f"{name}, {kind}: {model.count_states():.0e} states | gap {gap:.2f}% +- "
                f"{half_width:.2f}% | {seconds:.0f} s | warned: {warned}",
                flush=True,
            )


def revenue(wanted, arguments):
    shares = []
    for row in csv.DictReader((HERE / "revenue_published.csv").read_text().splitlines()):
        spokes, load, ratio = int(row["spokes"]), float(row["load"]), int(row["fare_ratio"])
        if wanted(name := f"{spokes}-{load}-{ratio}"):
            model = make_model("RevenueManagement", spokes=spokes, load=load, fare_ratio=ratio)
            agent, seconds, warned = learn("auto", model, 1, arguments.seconds)
            run = simulate(model, agent, steps=2_000_000, seed=SCORING_SEED, discount=1)
            shares.append(100 * run.mean / float(row["lagrangian_policy"]))
            print(
                f"{name}: {run.mean:.0f} +- {run.half_width:.0f} | {shares[-1]:.2f}% of the "
                f"Lagrangian policy's | {seconds:.0f} s | warned: {warned}",
                flush=True,
            )
    print(f"mean of {len(shares)}: {np.mean(shares):.2f}%")


def lines(wanted, arguments):
    """Their protocol: the time average of 100 runs of 200,000 events that start empty."""
    ratios = []
    for routes, costs in PUBLISHED_LINES.items():
        for stations, published in enumerate(costs, start=2):
            if wanted(name := f"{routes}-routes-{3 * stations}-classes"):
                model = make_model("ReentrantLine", stations=stations, routes=routes)
                agent, seconds, warned = learn("auto", model, None, arguments.seconds)
                runs = Rollouts(model, agent, 100, np.random.default_rng(SCORING_SEED)).run(200_000)
                each = -runs[:, REWARD] / runs[:, LENGTH]
                ratios.append(each.mean() / published)
                print(
                    f"{name}: {each.mean():.2f} +- {1.98 * stats.sem(each):.2f} | ratio "
                    f"{ratios[-1]:.3f} | {seconds:.0f} s | warned: {warned}",
                    flush=True,
                )
    print(f"mean ratio of {len(ratios)}: {np.mean(ratios):.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (known, revenue, lines)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--agents", nargs="+", default=["auto", "pia", "ls", "lp"])
    parser.add_argument("--seconds", type=float, default=120, help="for AutoAgent")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    given = parser.parse_args()
    if given.cpu_time:
        time.perf_counter = event.timer = time.process_time
    parts[given.part](lambda name: any(word in name for word in given.only), given)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
