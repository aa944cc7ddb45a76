"""Draw the manual's picture of each problem: python benchmarks/draw_problems.py"""

from pathlib import Path

from PIL import Image

from sojourn.envs import make_model
from sojourn.envs.catalogue.registry import PROBLEMS
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import check_states
from sojourn.envs.rendering import render_state
from sojourn.envs.support.atomic_files import replacing

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "problems"

# The arguments of each problem, a state, and the heuristic whose action is shown.
VIEWS = {
    "AdmissionControl": ({}, (7, 6, 3), "trunk-reservation"),
    "Bandit": ({"arms": 4}, (2, 0, 5, 3), "myopic"),
    "CrissCross": ({}, (4, 2, 6), "class-1-first"),
    "DualSourcing": ({"lead_time": 3}, (2, 3, 1), "capped-dual-index"),
    "LostSales": ({"lead_time": 3}, (7, 4, 5), "base-stock"),
    "Maintenance": ({"machines": 4}, (1, 3, 5, 2), "run-to-failure"),
    "ManufacturingCell": ({}, (5, 0, 3), "shortest-run-out"),
    "PerishableInventory": ({"shelf_life": 3, "lead_time": 2}, (1, 3, 4, 2), "constant-order"),
    "QueueingNetwork": ({}, (2, 5, 1, 3), "max-pressure"),
    "RandomLeadTimes": ({"demand_rate": 5}, (-3, 11), "base-stock"),
    "ReentrantLine": ({}, (7, 2, 1, 3, 5, 0), "last-buffer-first"),
    "RestlessBandit": ({"arms": 6, "budget": 2}, (1, 5, 0, 3, 6, 2), "whittle"),
    "RevenueManagement": ({}, (14, 20, 9, 17, 22, 19, 12, 6, 120, 2, 4, 1), "bid-prices"),
    "SerialInventory": ({"lead_times": [2, 3]}, (5, 4, 3, 2, 4), "local-safety-stock"),
    "ServiceRate": ({}, (6,), "two-speed"),
    "Taxicab": ({}, (1,), "myopic"),
    "Warehouse": ({"stores": 3}, (8, 9, 11, 4, -2, 7, 2, 5, 3), "echelon-base-stock"),
}


def main() -> None:
    for name, module in PROBLEMS.items():
        arguments, state, heuristic = VIEWS[name]
        model = make_model(name, **arguments)
        action = int(decide(model.heuristics()[heuristic], check_states(model, state))[0])
        path = FOLDER / f"{module.replace('_', '-')}.png"
        with replacing(path) as scratch:
            frame = render_state(model, state, "rgb_array", action=action)
            Image.fromarray(frame).save(scratch, optimize=True)
        print(render_state(model, state, "ansi", action=action))


if __name__ == "__main__":
    main()
