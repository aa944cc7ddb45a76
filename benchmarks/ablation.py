"""What each part of the tuner is worth: a default planner's gaps, with that part left out.

    python benchmarks/ablation.py [--without PART ...] [--agent pia] [--seconds 15] [names]

Gaps are in percent, and exact where there is a table. `--seconds` is CPU time on one thread, for
the problems with no table. The tuner's settings were chosen on all of these problems.
"""

import argparse
import logging
import os
import sys
import time
import warnings
from contextlib import ExitStack
from functools import cache, partial
from unittest.mock import patch

import beyond_tables
import families
import large_families
import outside_problems
from numba.core import event

from sojourn.agents import ExactAgent
from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.envs import make_model
from sojourn.evaluation import evaluate, simulate

TUNER = "sojourn.agents.auto_weights"
PARTS = {
    "nothing": {},
    "structure": {
        "auto_weights.tuner.suits": lambda structure, view, family: view == "coordinates"
    },
    "variations": {"solvers.planner_agents.VARIATIONS": (lambda recipe: recipe,)},
    "horizon": {"auto_weights.recipes.FIRST_HORIZON": None},
    "steps": {"auto_weights.simulation_scorer.SimulationScorer.steps": (1.0,)},
    "detours": {"auto_weights.simulation_scorer._WIDE_SHARE": 0.0},
}


def with_a_table(make, discount=None):
    model = make()
    best = evaluate(model, ExactAgent(model, discount=discount).learn(), discount=discount).value

    def gap(agent):
        return 100 * (best - evaluate(model, agent, discount=discount).value) / abs(best)

    return model, discount, gap


def against(model, discount, value, rule=None, steps=100_000):
    """A figure, or on common random numbers a rule that earns it."""

    def gap(agent):
        scoring = {"steps": steps, "seed": beyond_tables.SCORING_SEED, "discount": discount}
        run = simulate(model, agent, control=rule is None, **scoring)
        loss = (
            value - run.mean if rule is None else simulate(model, rule, **scoring).minus(run).mean
        )
        return 100 * loss / abs(value)

    return model, discount, gap


def known(name):
    family, settings, discount = beyond_tables.KNOWN[name]
    model = make_model(family, **settings)
    if family == "Maintenance":
        return model, None, lambda agent: beyond_tables.maintenance_gap(model, agent)[0]
    best = model.known_optimum(discount)
    return against(model, discount, best.value, best.policy if discount is None else None)


def large(family):
    return against(model := family(), family.discount, *model.optimum())


def backlog():
    problem = outside_problems.backlog()
    return against(problem.model, None, problem.reference, problem.rule)


def catalogue(name, discount=None, **arguments):
    return partial(with_a_table, partial(make_model, name, **arguments), discount)


TABLES = {
    "criss-cross-IM": catalogue("CrissCross"),
    "criss-cross-BM": catalogue("CrissCross", 0.99, regime="BM"),
    "lost-sales-3": catalogue("LostSales", lead_time=3, penalty=39, demand="geometric"),
    "cell": catalogue("ManufacturingCell"),
    "perishable": catalogue("PerishableInventory"),
    "network": catalogue("QueueingNetwork"),
    **{
        kind.__name__.lower(): partial(
            with_a_table, lambda kind=kind: next(families.instances([kind], 1))[1]
        )
        for kind in families.TUNING
    },
}
SAMPLES = {
    "backlog": backlog,
    "two-stages": partial(known, "Inventory, two stages"),
    "bandit": partial(known, "Bandit, 12 arms"),
    "one-station": partial(known, "One station, 12 classes"),
    "maintenance": partial(known, "Maintenance, 14 machines"),
    # Deep controlled learning (Temizöz and others), and Topaloglu's Lagrangian policy.
    "lost-sales-10": lambda: against(
        make_model("LostSales", lead_time=10, penalty=9), None, -7.676
    ),
    "revenue": lambda: against(make_model("RevenueManagement"), 1, 20049, steps=500_000),
    "reservoirs": partial(large, large_families.Reservoirs),
    "importer": partial(large, large_families.Importer),
    "servers": partial(large, large_families.Servers),
}


@cache
def problem(name):
    return (TABLES | SAMPLES)[name]()


def measure(name, arguments):
    model, discount, gap = problem(name)
    budget = {"seconds": arguments.seconds} if name in SAMPLES else {}
    made = AGENT_KINDS[arguments.agent](model, discount=discount, seed=arguments.seed, **budget)
    began = time.process_time()
    with patch.object(type(model), "heuristics", lambda self: {}):
        result = made.learn().result
    spent = time.process_time() - began
    return f"{gap(made):.3f} ({len(result.history)} rounds, {spent:.0f} s, {result.kept['basis']})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help='"tables", "samples" or single problems')
    parser.add_argument("--without", nargs="+", choices=PARTS, default=["nothing"])
    parser.add_argument("--agent", default="pia")
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print every round")
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    time.perf_counter = event.timer = time.process_time
    logging.basicConfig(format="%(relativeCreated)6d ms %(message)s", stream=sys.stdout)
    logging.getLogger(TUNER).setLevel(logging.INFO if given.verbose else logging.WARNING)
    warnings.simplefilter("ignore")
    groups = {"tables": TABLES, "samples": SAMPLES}
    for name in (each for word in given.names or groups for each in groups.get(word, [word])):
        for part in given.without:
            with ExitStack() as patches:
                for place, replacement in PARTS[part].items():
                    patches.enter_context(patch(f"sojourn.agents.{place}", replacement))
                print(f"{name} | without {part} | {measure(name, given)}", flush=True)
