"""`compare` with "auto" on environments from other people's packages, as they come.

python benchmarks/public_environments.py [NAME ...] [--seconds X] [--score-seconds X] [--agents A,B]

Each runs in a process of its own, and is scored by the return of an episode. Install them with:

pip install --no-deps or-gym gym==0.23.1 gym-notices
pip install or-gym-inventory stokasta minigrid minatar icu-sepsis pyRDDLGym \
    rddlrepository gym-anytrading mobile-env
"""

import argparse
import contextlib
import importlib
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from sojourn.evaluation import compare


def made_by(package: str, *arguments: str) -> Any:
    return importlib.import_module(package).make(*arguments)


def minatar(game: str) -> Any:
    return importlib.import_module("minatar.gym").BaseEnv(game, use_minimal_action_set=True)


ENVIRONMENTS: dict[str, Callable[[], Any]] = {
    "or-gym/Newsvendor-v0": partial(made_by, "or_gym", "Newsvendor-v0"),
    "or-gym/Knapsack-v3": partial(made_by, "or_gym", "Knapsack-v3"),
    "or-gym/BinPacking-v0": partial(made_by, "or_gym", "BinPacking-v0"),
    "or-gym-inventory/InvManagementBacklog-v0": partial(
        gym.make, "or_gym_inventory:or_gym_inventory/InvManagementBacklog-v0"
    ),
    "stokasta/DynamicInventory-v0": partial(gym.make, "stokasta:stokasta/DynamicInventory-v0"),
    "minigrid/Empty-5x5-v0": partial(gym.make, "minigrid:MiniGrid-Empty-5x5-v0"),
    "minigrid/Dynamic-Obstacles-5x5-v0": partial(
        gym.make, "minigrid:MiniGrid-Dynamic-Obstacles-5x5-v0"
    ),
    "minatar/breakout": partial(minatar, "breakout"),
    "icu-sepsis/ICU-Sepsis-v2": partial(gym.make, "icu_sepsis:Sepsis/ICU-Sepsis-v2"),
    "pyRDDLGym/Reservoir_Continuous-1": partial(made_by, "pyRDDLGym", "Reservoir_Continuous", "1"),
    "pyRDDLGym/PowerGen_Continuous-0": partial(made_by, "pyRDDLGym", "PowerGen_Continuous", "0"),
    "pyRDDLGym/SysAdmin_MDP_ippc2011-1": partial(
        made_by, "pyRDDLGym", "SysAdmin_MDP_ippc2011", "1"
    ),
    "gym-anytrading/stocks-v0": partial(gym.make, "gym_anytrading:stocks-v0"),
    "mobile-env/small-central-v0": partial(gym.make, "mobile_env:mobile-small-central-v0"),
    "gymnasium/Pendulum-v1": partial(gym.make, "Pendulum-v1"),
}


def line(name: str, options: argparse.Namespace) -> str:
    began = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        result = compare(
            ENVIRONMENTS[name](),
            [*options.agents.split(","), "random"],
            discount=1,
            steps=options.steps,
            train_steps=options.train_steps,
            seconds=options.seconds,
            score_seconds=options.score_seconds,
            gap_seconds=0,
        )
    cells = []
    for row in result:
        if row.exact is not None:
            cells.append(f"{row.exact:.5g} (exact)")
        elif row.simulated is not None:
            cells.append(f"{row.simulated:.5g} ± {row.half_width:.2g}")
        else:
            cells.append(f"none: {row.runs[0].error or row.runs[0].warnings}")
    return f"| {name} | {' | '.join(cells)} | {time.perf_counter() - began:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="Parts of names. By default all.")
    parser.add_argument("--agents", default="auto")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--score-seconds", type=float, default=10)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--train-steps", type=int)
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        print(line(options.only, options))
        return
    headings = ["Environment", *options.agents.split(","), "random", "Seconds in all"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)
    for name in ENVIRONMENTS:
        if any(part in name for part in options.names or [""]):
            command = [sys.executable, *sys.argv, "--only", name]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            last = (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
            print(
                f"| {name} | failed: {last} |" if done.returncode else done.stdout.strip(),
                flush=True,
            )


if __name__ == "__main__":
    main()
