"""Your own learner beside auto and PPO: curves, a LaTeX table and a figure for a paper."""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sojourn.evaluation import run_study

STEPS = max(int(sys.argv[1]), 200) if len(sys.argv) > 1 else 200_000
STUDY = f"""
name = "Expected Sarsa on lost sales"
discount = 0.95
seeds = {2 if STEPS < 10_000 else 5}
train_steps = {STEPS}
steps = {min(100 * STEPS, 1_000_000)}
agents = ["auto", "ppo"]
problems = [{{ problem = "LostSales", name = "Lost sales", arguments = {{ lead_time = 1 }} }}]
"""


def expected_sarsa(env, discount, seed, steps, explore=0.1):
    """Yields the steps so far and the greedy policy, ten times."""
    rng = np.random.default_rng(seed)
    values = defaultdict(lambda: np.zeros(env.action_space.n))
    visits = defaultdict(int)

    def chances(observation, info):
        legal = info["action_mask"].astype(bool)
        chance = explore * legal / legal.sum()
        chance[np.where(legal, values[tuple(observation)], -np.inf).argmax()] += 1 - explore
        return chance

    def greedy(observation):
        state = tuple(observation)
        tried = [action for action in range(env.action_space.n) if (state, action) in visits]
        return max(tried, key=lambda action: values[state][action], default=0)

    observation, info = env.reset(seed=seed)
    for step in range(1, steps + 1):
        state = tuple(observation)
        action = rng.choice(env.action_space.n, p=chances(observation, info))
        observation, reward, terminated, truncated, info = env.step(action)
        ahead = 0 if terminated else chances(observation, info) @ values[tuple(observation)]
        visits[state, action] += 1
        error = reward + discount ** info["duration"] * ahead - values[state][action]
        values[state][action] += error / visits[state, action] ** 0.6
        if terminated or truncated:
            observation, info = env.reset()
        if step % (steps // 10) == 0:
            yield step, greedy


folder = Path("results/own-learner")
folder.mkdir(parents=True, exist_ok=True)
(folder / "study.toml").write_text(STUDY)
study = run_study(folder / "study.toml", folder, workers=1, own_agents={"sarsa": expected_sarsa})
result = study.comparisons["Lost sales"]
print(result)
(folder / "table.tex").write_text(result.to_latex())

figure = Figure(figsize=(4.5, 3.4), layout="constrained")
result.plot_curves(figure.subplots(), against="steps")
figure.savefig(folder / "curves.pdf")
