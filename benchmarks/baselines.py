"""The baselines' exact gaps to the optimum, with default settings, on seeds that no search used.

    python benchmarks/baselines.py [BASELINE ...] [--steps N] [--seeds N]

With no arguments it checks PPO, given two million steps, against its targets, and exits with 1 if
one is missed.
"""

import argparse
import functools
import statistics
import time
from typing import Any

from sojourn.agents import ExactAgent
from sojourn.agents.baselines import BASELINES
from sojourn.envs import Model, make_model
from sojourn.evaluation import evaluate

PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "criss-cross": ("CrissCross", {"regime": "IM"}),
    "lost sales": ("LostSales", {"lead_time": 4, "penalty": 9}),
}
PPO_STEPS = 2_000_000
PPO_TARGETS = {"criss-cross": 1.0, "lost sales": 3.0}  # percent


@functools.cache
def solved(problem: str) -> tuple[Model, float]:
    name, arguments = PROBLEMS[problem]
    model = make_model(name, **arguments)
    return model, ExactAgent(model).learn().gain


def gap_of(baseline: str, problem: str, **arguments: Any) -> float:
    """Train once. The policy's exact cost above the optimum, in percent."""
    model, optimum = solved(problem)
    agent = BASELINES[baseline](model, **arguments).learn()
    return 100 * (optimum - evaluate(model, agent).gain) / abs(optimum)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("baselines", nargs="*", default=["ppo"], help=", ".join(BASELINES))
    parser.add_argument("--steps", type=int, help="2,000,000 for PPO, else the agent's default")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.baselines) - set(BASELINES):
        parser.error(f"unknown baseline {unknown.pop()!r}; choose from {', '.join(BASELINES)}")
    missed = False
    for baseline in options.baselines:
        is_ppo = baseline == "ppo"
        steps = options.steps or (PPO_STEPS if is_ppo else BASELINES[baseline].default_steps)
        for problem in PROBLEMS:
            solved(problem)
            started = time.process_time()
            gaps = [
                gap_of(baseline, problem, steps=steps, seed=seed) for seed in range(options.seeds)
            ]
            seconds, median = (time.process_time() - started) / len(gaps), statistics.median(gaps)
            line = f"{baseline}, {problem}, {steps:,} steps: median {median:.2f}% of "
            line += f"[{', '.join(f'{gap:.2f}' for gap in gaps)}], {seconds:.0f} core-seconds a run"
            if is_ppo and steps == PPO_STEPS:
                met = median <= PPO_TARGETS[problem]
                missed |= not met
                line += f"; target {PPO_TARGETS[problem]:g}%: {'met' if met else 'MISSED'}"
            print(line, flush=True)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
