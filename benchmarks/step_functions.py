"""Simulators against the catalogue, published figures and exact values.

    python benchmarks/step_functions.py [speed] [values] [planners] [scenarios] [fleet]

Every part by default.
"""

import argparse
import itertools
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from gymnasium.utils.env_checker import check_env

from sojourn.agents import ExactAgent, LSAgent, PIAAgent
from sojourn.envs import Rule, SemiMarkovEnv, make_model
from sojourn.evaluation import evaluate, simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from simulators import Fleet, ListedServer, LostSales, Server

# The least costs on Veeraraghavan and Scheller-Wolf's testbed, from a separately written solver.
# By lead time, largest demand and backlog cost, at each of the fast costs.
FAST_COSTS = (5, 10, 20)
DUAL_SOURCING = {
    (2, 4, 95): (16.770, 19.733, 22.824),
    (2, 4, 495): (16.770, 19.733, 23.071),
    (2, 8, 95): (32.272, 37.235, 41.635),
    (2, 8, 495): (32.272, 37.832, 43.763),
    (3, 4, 95): (16.877, 20.341, 24.295),
    (3, 4, 495): (16.877, 20.341, 24.336),
    (3, 8, 95): (32.604, 38.607, 44.442),
    (3, 8, 495): (32.604, 38.890, 46.199),
    (4, 4, 95): (16.893, 20.612, 25.022),
    (4, 4, 495): (16.893, 20.612, 25.040),
    (4, 8, 95): (32.710, 39.248, 46.016),
    (4, 8, 495): (32.710, 39.345, 47.524),
}
# The simulated costs of the best base stock and of DCL, from the logs of Temizöz and others (2025).
# By demand rate, holding cost and backlog cost.
RANDOM_LEAD_TIMES = {
    (10, 1, 1): (3.554, 2.4633),
    (5, 1, 1): (2.498, 1.8691),
    (1, 1, 1): (1.084, 0.9477),
    (10, 3, 1): (5.518, 3.9374),
    (10, 6, 1): (6.752, 4.9149),
    (10, 9, 1): (7.451, 5.4733),
    (10, 1, 3): (5.791, 3.9212),
    (10, 1, 6): (7.323, 4.8910),
    (10, 1, 9): (8.170, 5.4191),
    (10, 1, 19): (9.774, 6.4248),
    (10, 1, 39): (11.148, 7.3790),
    (10, 1, 69): (12.243, 8.1334),
    (10, 1, 99): (12.875, 8.4542),
}


def seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def base_stock(level, state):
    return int(level[0] - state.sum())


def lost_sales(lead_time, penalty, **options):
    listed = make_model("LostSales", lead_time=lead_time, penalty=penalty)
    limits = listed.position_limit, listed.order_limit
    return listed, LostSales(lead_time, penalty, *limits, **options)


def dual_sourcing():
    for (lead_time, max_demand, backlog_cost), costs in DUAL_SOURCING.items():
        shared = {"lead_time": lead_time, "max_demand": max_demand, "backlog_cost": backlog_cost}
        for fast_cost, cost in zip(FAST_COSTS, costs, strict=True):
            yield make_model("DualSourcing", **shared, fast_cost=fast_cost), cost


def random_lead_times():
    for numbers, costs in RANDOM_LEAD_TIMES.items():
        names = "demand_rate", "holding_cost", "backlog_cost"
        yield make_model("RandomLeadTimes", **dict(zip(names, numbers, strict=True))), costs


def title(model):
    return " ".join([model.name, *(f"{key}={value:g}" for key, value in model.arguments.items())])


def planned(listed, model, discount=None):
    """The exact gaps on `listed` of the policies that are planned on `model`."""
    cells = []
    for planner in (PIAAgent, LSAgent):
        began = time.process_time()
        agent = planner(model, discount=discount).learn()
        spent = time.process_time() - began
        gap = evaluate(listed, agent, discount=discount).gap
        cells.append(f"{agent.kind} {gap:.3%} in {spent:.0f} s of CPU")
    return ", ".join(cells)


def speed():
    first = seconds(lambda: lost_sales(5, 9)[1].action_masks([0] * 5))
    print(f"First use of lost sales as a Simulator, at lead time 5: {first:.1f} s of CPU")
    rules = [Rule(model, base_stock, [33]) for model in lost_sales(5, 9)]
    works = {"The table": lambda side: lost_sales(5, 9)[side].table}
    for steps in (10**5, 10**6, 10**7, 10**8):
        works[f"Base stock, {steps:.0e} steps"] = lambda side, steps=steps: simulate(
            rules[side].model, rules[side], steps=steps
        )
    for name, work in works.items():
        # They take turns, since the machine's speed drifts. The first turn may compile.
        turns = [[seconds(partial(work, side)) for side in (0, 1)] for _ in range(8)][1:]
        listed, written = np.median(turns, axis=0)
        ratio = np.median([own / other for other, own in turns])
        print(f"{name}: catalogue {listed:.3f} s, Simulator {written:.3f} s, {ratio:.2f} times")


def values():
    for model, cost in dual_sourcing():
        best, rules = -ExactAgent(model).learn().gain, model.heuristics()
        gaps = (f"{name} {evaluate(model, rule).gap:.2%} off" for name, rule in rules.items())
        print(f"{title(model)}: optimum {best:.3f} (elsewhere {cost:.3f}), {', '.join(gaps)}")
    for model, (base, learned) in random_lead_times():
        best = -ExactAgent(model).learn().gain
        ours = -evaluate(model, model.heuristics()["base-stock"]).gain
        print(
            f"{title(model)}: optimum {best:.4f} (DCL {learned:.4f}), "
            f"base stock {ours:.3f} (published {base:.3f})"
        )


def planners():
    for model, _ in itertools.chain(dual_sourcing(), random_lead_times()):
        print(f"{title(model)}: {planned(model, model)}")


def scenarios():
    problems = {
        "Server with continuous stays": (ListedServer(), Server()),
        "Lost sales, lead time 3": (lost_sales(3, 9)[1], lost_sales(3, 9, scenarios=32)[1]),
        "Fleet of 6": (Fleet(6, scenarios=0), Fleet(6, scenarios=16)),
    }
    for (name, models), discount in itertools.product(problems.items(), (None, 0.95)):
        print(f"{name}, discount {discount}: {planned(*models, discount)}")


def worst_first(parameters, state):
    return int(state[:-1].argmax() + 1)


def fleet():
    from stable_baselines3.common import env_checker

    from sojourn.agents.baselines import PPOAgent

    for machines in (16, 30):
        model = Fleet(machines)
        check_env(SemiMarkovEnv(model))
        env_checker.check_env(SemiMarkovEnv(model))
        rule = simulate(model, Rule(model, worst_first, []), steps=10**5, seed=1)
        print(f"Fleet of {machines} passes both checks. Repairing the worst costs {-rule.mean:.3f}")
        for agent in (PIAAgent(model), PPOAgent(model, steps=200_000)):
            began = time.perf_counter()
            agent.learn()
            spent = time.perf_counter() - began
            change = rule.minus(simulate(model, agent, steps=10**5, seed=1))
            extra = f"{change.mean:+.3f} +- {change.half_width:.3f}"
            print(f"  {type(agent).__name__} in {spent:.0f} s costs {extra} more")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, values, planners, scenarios, fleet)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in names:
        parts[name]()
