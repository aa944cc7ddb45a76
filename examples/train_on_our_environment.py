"""A Sojourn environment in an ordinary Stable-Baselines3 script. Needs the `rl` extra."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from sojourn.agents import ExactAgent
from sojourn.evaluation import evaluate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000

# Every period here is equally long. Where stays differ, wrap it in sojourn.envs.OneClock.
env = gym.make("sojourn.envs:sojourn/LostSales-v0", lead_time=2)
learner = PPO("MlpPolicy", env, seed=0, device="cpu").learn(steps)

cost, optimum = -evaluate(env, learner).gain, -ExactAgent(env).learn().gain
print(f"PPO costs {cost:.3f} per period, {cost / optimum - 1:.1%} above the optimum {optimum:.3f}")
