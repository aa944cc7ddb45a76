"""How far the default planners are from the exact optimum.

    python benchmarks/planners.py [published] [heaviest] [discounted] [catalogue] [tuning]
                                  [held-out] [sampled] [scaling] [lp] [pia] [ls]

Gaps are exact, and in percent. Times are CPU seconds of `learn()`, once the table is built. The
last columns are the width of PIA's `bounds(tolerance=1e-3)`, its cost, and whether it is true.
"""

import itertools
import statistics
import sys
import time
import tracemalloc
import warnings

import families
import numpy as np

from sojourn.agents import ExactAgent, LPAgent, LSAgent, PIAAgent
from sojourn.envs import make_model
from sojourn.evaluation import evaluate

PLANNERS = {"lp": LPAgent, "pia": PIAAgent, "ls": LSAgent}
CATALOGUE = (
    "AdmissionControl CrissCross LostSales Maintenance ManufacturingCell PerishableInventory "
    "QueueingNetwork ServiceRate Taxicab"
)


def criss_cross(*regimes):
    for regime in regimes:
        yield f"CrissCross {regime}", make_model("CrissCross", regime=regime)


def lost_sales(cases):
    for demand, penalty, lead_time in cases:
        model = make_model("LostSales", demand=demand, penalty=penalty, lead_time=lead_time)
        yield f"LostSales {demand} {penalty} {lead_time}", model


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def report(instances, discount=None, heuristics=False, **options):
    gaps = {name: [] for name in PLANNERS}
    for label, model in instances:
        table = model.table
        table.rows(discount)
        exact, seconds = timed(ExactAgent(model, discount=discount, tolerance=1e-7).learn)
        best = exact.gain if discount is None else exact.value(model.start)
        line = f"{label:28} {table.n_states:7} states {best:10.4f} ({seconds:5.1f} s)"
        for name, planner in PLANNERS.items():
            agent, seconds = timed(planner(model, discount=discount, **options).learn)
            value = evaluate(model, agent, discount=discount).value
            gaps[name].append(100 * (best - value) / abs(best))
            line += f" | {name} {gaps[name][-1]:6.3f} ({seconds:5.1f} s)"
            if name == "pia" and not options:
                bounds, seconds = timed(lambda agent=agent: agent.bounds(tolerance=1e-3))
                lower, upper = (
                    np.sum(table.start_distribution * e) for e in (bounds.lower, bounds.upper)
                )
                slack = 1e-7 * abs(best)
                true = bounds.tolerance_met and lower - slack <= value and best <= upper + slack
                line += f" [{100 * (upper - lower) / abs(best):5.3f}, {seconds:4.1f} s, {true}]"
        if heuristics and model.heuristics():
            value = max(evaluate(model, rule).value for rule in model.heuristics().values())
            line += f" | heuristic {100 * (best - value) / abs(best):6.3f}"
        print(line, flush=True)
    for name, found in gaps.items():
        print(f"{name}: median {statistics.median(found):.4f}, worst {max(found):.4f}", flush=True)


def scaling():
    """Criss-cross IM at 29,791 and 300,763 states. Memory is NumPy's peak, table included."""
    for name, planner in PLANNERS.items():
        for buffer in (30, 66):
            model = make_model("CrissCross", buffer=buffer)
            tracemalloc.start()
            agent, seconds = timed(planner(model).learn)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rounds, cost = len(agent.result.history), -evaluate(model, agent).gain
            print(
                f"{name:4} {model.table.n_states:7} states {seconds:6.1f} s {peak / 1e6:5.0f} MB "
                f"{rounds} rounds, cost {cost:.5f}",
                flush=True,
            )


ALL_LOST_SALES = itertools.product(["poisson", "geometric"], [4, 9, 19, 39], [1, 2, 3, 4])
SOME_LOST_SALES = [("poisson", 4, 3), ("poisson", 39, 4), ("geometric", 9, 4), ("geometric", 39, 3)]
PARTS = {
    "published": lambda: report(
        itertools.chain(criss_cross("IL", "BL", "IM", "BM", "IH"), lost_sales(ALL_LOST_SALES))
    ),
    "heaviest": lambda: report(criss_cross("BH")),
    "discounted": lambda: report(
        itertools.chain(criss_cross("IL", "BL", "IM", "BM", "IH"), lost_sales(SOME_LOST_SALES)),
        0.99,
    ),
    "catalogue": lambda: report(
        ((name, make_model(name)) for name in CATALOGUE.split()), heuristics=True
    ),
    "tuning": lambda: report(families.instances(families.TUNING, 4)),
    "held-out": lambda: report(families.instances(families.HELD_OUT, 4)),
    "sampled": lambda: report(
        itertools.chain(criss_cross("IM"), lost_sales([("poisson", 9, 4)])), states="sample"
    ),
    "scaling": scaling,
}

if __name__ == "__main__":
    PLANNERS = {name: PLANNERS[name] for name in PLANNERS if name in sys.argv} or PLANNERS
    with warnings.catch_warnings(action="ignore"):  # compile before anything is timed
        for planner in PLANNERS.values():
            planner(make_model("CrissCross", buffer=7), rounds=1).learn().bounds(1e-3)
    for part in [word for word in sys.argv[1:] if word not in PLANNERS] or PARTS:
        print(f"\n{part}")
        PARTS[part]()
