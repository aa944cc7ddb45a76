"""What exporting loses on the catalogue's large problems, checked by a simulation of its own."""

import argparse
import runpy
import tempfile
import time
import warnings
from pathlib import Path

from sojourn.agents import AutoAgent, load_agent
from sojourn.envs import make_model
from sojourn.evaluation import simulate

SAVED = [
    "lost-sales-poisson-19-8",
    "lost-sales-geometric-39-10",
    "reentrant-line-6",
    "reentrant-line-15",
]
LEARNED = {
    "SerialInventory": {"lead_times": 8},
    "Maintenance": {"machines": 20},
    "RestlessBandit": {},
    "Warehouse": {"stores": 20},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*SAVED, *LEARNED])
    parser.add_argument("--seconds", type=float, default=60, help="to learn, and again to export")
    parser.add_argument("--steps", type=int, default=200_000, help="of the check")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Problem | Form | Reported loss | Checked | CPU to export | To import |")
    print("|---" * 6 + "|")
    for name in options.problems:
        if name in LEARNED:
            agent = AutoAgent(make_model(name, **LEARNED[name]), seconds=options.seconds).learn()
        else:
            agent = load_agent(Path(__file__).parent / "agents" / f"{name}.json")
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            found = agent.export(path := Path(folder) / "policy.py", seconds=options.seconds)
            written = time.process_time()
            act = runpy.run_path(str(path))["act"]
            imported = time.process_time()
        own, file = (simulate(agent.model, each, steps=options.steps) for each in (agent, act))
        lost, value = own.minus(file), abs(own.mean)
        print(
            f"| {name} | {found.form} | {found.loss:z.2%} ± {found.half_width:.2%} | "
            f"{lost.mean / value:z.2%} ± {lost.half_width / value:.2%} | "
            f"{written - began:.0f} s | {imported - written:.2f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
