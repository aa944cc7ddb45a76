"""The search behind the baselines' defaults: one set for each algorithm, for all problems.

    python benchmarks/tune_baselines.py [ppo] [a2c] [dqn] [q-learning]

Candidates are drawn at random, but for the first, which takes the first value of each setting.
All get a short run on each problem, and the best few a full run with another seed. The score is
the sum of the exact gaps, each divided by PPO's target for its problem. Lowest wins.
"""

import argparse
import json
import time
from typing import Any, NamedTuple

import numpy as np
from baselines import PPO_TARGETS, PROBLEMS, gap_of

SHORT_SEED, FULL_SEED = 1000, 2000  # baselines.py counts its seeds from 0


class Search(NamedTuple):
    candidates: int
    short_steps: int
    finalists: int
    full_steps: int
    space: dict[str, list[Any]]


SEARCHES = {
    "ppo": Search(
        candidates=14,
        short_steps=500_000,
        finalists=3,
        full_steps=2_000_000,
        space={
            "net_arch": [[32, 32], [64, 64]],
            "activation": ["relu", "silu", "tanh"],
            "n_steps": [32, 16],
            "n_epochs": [3, 2, 4],
            "learning_rate": [2e-3, 1e-3, 4e-3],
            "gae_lambda": [0.5, 0.3, 0.7, 0.85],
            "ent_coef": [0.02, 0.005, 0.01],
            "horizon": [100.0, 300.0],
        },
    ),
    "a2c": Search(
        candidates=6,
        short_steps=500_000,
        finalists=2,
        full_steps=2_000_000,
        space={
            "activation": ["relu", "silu"],
            "n_steps": [8, 4],
            "learning_rate": [2e-3, 1e-3, 4e-3],
            "gae_lambda": [0.8, 0.5],
            "ent_coef": [0.01, 0.03],
            "horizon": [100.0, 300.0],
        },
    ),
    "dqn": Search(
        candidates=8,
        short_steps=300_000,
        finalists=2,
        full_steps=1_000_000,
        space={
            "activation": ["relu", "silu"],
            "learning_rate": [2e-3, 1e-3, 4e-3],
            "target_update_interval": [2048, 512],
            "exploration_final_eps": [0.1, 0.3],
            "horizon": [30.0, 100.0],
            "reward_scale": [1.0, 3.0],
        },
    ),
    "q-learning": Search(
        candidates=8,
        short_steps=10_000_000,
        finalists=2,
        full_steps=50_000_000,
        space={
            "step_size_power": [0.7, 0.6, 0.8],
            "gain_step_size": [1e-5, 1e-4],
            "exploration_fraction": [0.5, 1.0],
            "exploration_final_eps": [0.1, 0.3, 0.5],
        },
    ),
}


def draw_candidates(search: Search) -> list[dict[str, Any]]:
    generator = np.random.default_rng(0)
    candidates = [{name: values[0] for name, values in search.space.items()}]
    while len(candidates) < search.candidates:
        drawn = {name: each[generator.integers(len(each))] for name, each in search.space.items()}
        if drawn not in candidates:
            candidates.append(drawn)
    return candidates


def score(baseline: str, settings: dict[str, Any], steps: int, seed: int) -> float:
    gaps = {
        problem: gap_of(baseline, problem, steps=steps, seed=seed, settings=settings)
        for problem in PROBLEMS
    }
    shown = ", ".join(f"{problem} {gap:.2f}%" for problem, gap in gaps.items())
    print(f"{baseline}, {steps:,} steps: {shown} with {json.dumps(settings)}", flush=True)
    return sum(gap / PPO_TARGETS[problem] for problem, gap in gaps.items())


def tune(baseline: str) -> None:
    search, started = SEARCHES[baseline], time.process_time()
    ranked = sorted(
        draw_candidates(search),
        key=lambda settings: score(baseline, settings, search.short_steps, SHORT_SEED),
    )
    best = min(
        ranked[: search.finalists],
        key=lambda settings: score(baseline, settings, search.full_steps, FULL_SEED),
    )
    minutes = (time.process_time() - started) / 60
    print(f"{baseline}: best {json.dumps(best)}, in {minutes:.1f} core-minutes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("baselines", nargs="*", default=list(SEARCHES))
    baselines = parser.parse_args().baselines
    if unknown := set(baselines) - set(SEARCHES):
        parser.error(f"unknown baseline {unknown.pop()!r}; choose from {', '.join(SEARCHES)}")
    for baseline in baselines:
        tune(baseline)


if __name__ == "__main__":
    main()
