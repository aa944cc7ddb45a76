"""Section 1's claim: on queueing networks, degree 2 or 3 fits V* within a few percent.

    python benchmarks/posterior_fit.py

The error is the root mean square of w - V*, over that of V* - V*(empty), with uniform weights.
The gap is that of the greedy policy. It also draws docs/pictures/posterior-fit.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sojourn.agents import ExactAgent, Polynomial, PosteriorFitAgent
from sojourn.envs import make_model
from sojourn.evaluation import evaluate

NETWORKS = {
    "criss-cross IL, buffer 6": ("CrissCross", {"regime": "IL", "buffer": 6}),
    "criss-cross IM, buffer 6": ("CrissCross", {"regime": "IM", "buffer": 6}),
    "criss-cross BH, buffer 6": ("CrissCross", {"regime": "BH", "buffer": 6}),
    "criss-cross IM, buffer 20": ("CrissCross", {"regime": "IM"}),
    "re-entrant line, buffer 3": ("ReentrantLine", {"buffer": 3}),
}
DRAWN = "criss-cross IM, buffer 20"

figure = Figure(figsize=(9, 3.6), layout="constrained")
whole, near = figure.subplots(1, 2)
for label, (name, arguments) in NETWORKS.items():
    model = make_model(name, **arguments)
    states, exact = model.table.state_vectors, ExactAgent(model).learn()
    optimal = exact.value(states)
    line = f"{label:28} {len(states):5} states"
    for degree in (2, 3):
        agent = PosteriorFitAgent(model, basis=Polynomial(degree)).learn()
        w = agent.value(states)
        w += np.mean(optimal - w)  # the agent sets w to 0 at the start; the fit itself does not
        error = np.linalg.norm(w - optimal) / np.linalg.norm(optimal)
        gap = evaluate(model, agent).gain / exact.gain - 1
        line += f" | degree {degree}: error {error:6.2%}, gap {gap:6.2%}"
        if label == DRAWN:
            for axes, shown in ((whole, slice(None, None, 3)), (near, states.sum(axis=1) <= 6)):
                axes.plot(-optimal[shown], -w[shown], ".", ms=3, label=f"degree {degree}")
    print(line)
for axes, title in ((whole, "All states"), (near, "Up to 6 jobs, where the policy mostly is")):
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="exact")
    axes.set(title=title, xlabel="optimal relative cost", ylabel="fitted")
whole.legend(markerscale=3)
figure.suptitle("The posterior fit on criss-cross IM")
path = Path(__file__).parents[1] / "docs/pictures/posterior-fit.png"
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
