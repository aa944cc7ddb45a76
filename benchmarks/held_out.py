"""AutoAgent on four large families on which no default was tuned.

    python benchmarks/held_out.py --seconds 120
    python benchmarks/held_out.py --tuned          # the six that serve in choosing the defaults
    python benchmarks/held_out.py --check          # the optima themselves; it runs no planner

A gap is the optimal policy's value less the agent's, on common random numbers that no training
run uses, as a share of the optimum.
"""

import argparse
import math
import resource
import time

import held_out_families
import large_families
from numba.core import event

import sojourn.agents
from sojourn.evaluation import evaluate, simulate

SCORING_SEED = 20_261_001
TARGET, HALF_WIDTH = 0.02, 0.003
FIRST_STEPS, LONGEST_RUN = 30_000, 60  # seconds


def gap_of(model, policy, optimum=None):
    """A short run sets the length of a fresh one, which is repeated only if it proves too short."""
    value, optimal = optimum or model.optimum()
    steps, seed, most = FIRST_STEPS, SCORING_SEED, math.inf
    while True:
        scoring = {"steps": steps, "seed": seed, "discount": model.discount}
        best, began = simulate(model, optimal, **scoring), time.perf_counter()
        run = simulate(model, policy, **scoring)
        loss = best.minus(run)
        gap, half_width = loss.mean / abs(value), loss.half_width / abs(value)
        wanted = max(HALF_WIDTH, gap / 10)
        if not math.isfinite(gap) or steps == most:
            return gap, half_width
        if half_width <= wanted and seed > SCORING_SEED:
            return gap, half_width
        most = int(steps * LONGEST_RUN / (time.perf_counter() - began))
        steps = min(int(steps * max(1.5 * (half_width / wanted) ** 2, 3)), most)
        seed += 1


def check(family):
    small, discount = family(**family.small), family.discount
    value, policy = small.optimum()
    for each in (sojourn.agents.ExactAgent(small, discount=discount).learn(), policy):
        exact = evaluate(small, each, discount=discount).value
        assert math.isclose(exact, value, rel_tol=1e-7), (exact, value)
    model = family()
    value, policy = model.optimum()
    run = simulate(model, policy, steps=300_000, seed=SCORING_SEED, discount=discount)
    assert abs(run.mean - value) <= 2 * run.half_width + 1e-9 * abs(value), (run, value)
    gap, half_width = gap_of(model, model.rule_of_thumb(), (value, policy))
    return (
        f"agrees with ExactAgent on {small.table.n_states:,} states | {model.count_states():.1e} "
        f"states: optimum {value:.3f}, simulated {run.mean:.3f} +- {run.half_width:.3f} | a rule "
        f"of thumb is {gap:.1%} +- {half_width:.1%} off"
    )


def learn(family, seconds):
    model, began = family(), time.perf_counter()
    agent = sojourn.agents.AutoAgent(
        model, discount=model.discount, seconds=seconds, seed=0
    ).learn()
    spent = time.perf_counter() - began
    gap, half_width = gap_of(model, agent)
    verdict = "undecided" if abs(gap - TARGET) <= half_width else "yes" if gap < TARGET else "no"
    return (
        f"{model.count_states():.1e} states, {spent:.0f} s | gap {gap:.2%} +- {half_width:.2%} | "
        f"within {TARGET:.0%}: {verdict}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=120, help="of learning, for each family")
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--tuned", action="store_true", help="the families of large_families.py")
    parser.add_argument("--family", type=int, help="just one, counted from 1")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    arguments = parser.parse_args()
    if arguments.cpu_time:
        time.perf_counter = event.timer = time.process_time
    families = (large_families if arguments.tuned else held_out_families).FAMILIES
    if arguments.family not in (None, *range(1, len(families) + 1)):
        parser.error(f"--family must be from 1 to {len(families)}")
    for number, family in enumerate(families, 1):
        if arguments.family in (None, number):
            line = check(family) if arguments.check else learn(family, arguments.seconds)
            print(f"{number} {family.__name__}: {line}", flush=True)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
