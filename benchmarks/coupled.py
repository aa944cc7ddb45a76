"""Bounds and policies for 200 unlike parts of 20 states: python benchmarks/coupled.py [SECONDS]

With SECONDS, AutoAgent gets that long on each problem too. Times leave out compiling.
"""

import sys

import numpy as np

from sojourn.agents import AutoAgent, LPAgent, upper_bound
from sojourn.agents.racing.statistics import gap_at_most
from sojourn.envs import Coupled, FiniteHorizon, Model, TransitionTable, make_model
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.evaluation import simulate

PARTS, STATES = 200, 20
CRITERIA = {"long run": (None, None), "discount 0.95": (0.95, None), "50 steps": (1.0, 50)}


def random_chains() -> Model:
    """Three actions and two resources. A state has few likely successors."""
    generator = np.random.default_rng(0)
    moves = generator.dirichlet(np.full(STATES, 0.1), (PARTS, 3, STATES))
    rewards = generator.random((PARTS, STATES, 1)) ** 3 * generator.random((PARTS, STATES, 3))
    parts = map(TransitionTable.from_arrays, moves, rewards)
    return Coupled(parts, [40, 55], lambda _, action: (action > 0, action))


def main() -> None:
    problems = {
        "RestlessBandit": make_model("RestlessBandit", arms=PARTS, states=STATES),
        "Random chains": random_chains(),
    }
    print("| Problem | Criterion | Bound | Seconds | Policy | Value | From optimal, at most |")
    print("|---|---|---|---|---|---|---|")
    for name, bare in problems.items():
        for criterion, (discount, steps) in CRITERIA.items():
            model = bare if steps is None else FiniteHorizon(bare, steps)
            with stopwatch() as watch:
                bound = upper_bound(model, discount)
                seconds = watch.seconds
            policies = {"LPAgent": LPAgent(model, discount=discount).learn(), **model.heuristics()}
            for given in sys.argv[1:]:
                policies["AutoAgent"] = AutoAgent(
                    model, discount=discount, seconds=float(given)
                ).learn()
            for label, policy in policies.items():
                run = simulate(model, policy, discount=discount, steps=30_000)
                gap = gap_at_most(run.mean - run.half_width, bound)
                print(
                    f"| {name} | {criterion} | {bound:.2f} | {seconds:.1f} | {label} | "
                    f"{run.mean:.2f} ± {run.half_width:.2f} | {gap:.2%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
