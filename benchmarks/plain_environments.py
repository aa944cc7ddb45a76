"""Six Gymnasium environments with no table, in differing styles, each with a known optimum.

Every optimal policy here comes from theory or from a dynamic program that shares nothing with
Sojourn. All policies are scored on the same fresh random numbers.

    python benchmarks/plain_environments.py [--seconds 60] [--agents auto,ppo] [--cpu-time] [names]
"""

import argparse
import os
import random
import time
import warnings

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numba.core import event
from scipy import linalg, stats

# Under PPO's defaults the two systems that random actions make unstable never come back. These
# settings are the best of four that were tried on Stock.
NEAR_THE_START = {
    "episode_steps": 20,
    "horizon": 8,
    "gae_lambda": 0.9,
    "n_epochs": 6,
    "reward_scale": 10,
}


class Stock(gym.Env):
    """Real-valued stock with backlog, gamma demand and a lead time of 3. Base stock is optimal."""

    discount, steps, ppo_settings = None, 400_000, NEAR_THE_START
    observation_space = spaces.Box(-np.inf, np.inf, (4,))
    action_space = spaces.Box(0, 60, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([10.0, 10.0, 10.0, 10.0])
        return self.x.astype(np.float32), {}

    def step(self, action):
        net = self.x[0] + self.x[1] - self.np_random.gamma(4, 2.5)
        self.x = np.array([max(net, -300), self.x[2], self.x[3], action[0]])
        self.x[0] = min(self.x[0], 600)
        return self.x.astype(np.float32), -max(net, -9 * net), False, False, {}

    def optimal(self):
        level = stats.gamma(16, scale=2.5).ppf(0.9)
        return lambda x: np.clip([level - x.sum()], 0, 60).astype(np.float32)


class Regulator(gym.Env):
    """A linear system with quadratic costs and two controls. The Riccati equation solves it."""

    discount, steps, ppo_settings = None, 400_000, NEAR_THE_START
    observation_space = spaces.Box(-50, 50, (4,), np.float64)
    action_space = spaces.Box(-10, 10, (2,), np.float64)
    A = np.array([[1, 0.2, 0, 0], [0, 0.95, 0.1, 0], [0, 0, 1, 0.2], [0.1, 0, 0, 0.9]])
    B = np.array([[0, 0], [0.3, 0], [0, 0], [0.1, 0.3]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=4)
        return self.x.copy(), {}

    def step(self, action):
        cost = self.x @ self.x + 0.5 * action @ action
        moved = self.A @ self.x + self.B @ action + self.np_random.normal(0, 0.3, 4)
        self.x = moved.clip(-50, 50)
        return self.x.copy(), -cost, False, False, {}

    def optimal(self):
        A, B, R = self.A, self.B, 0.5 * np.eye(2)
        P = linalg.solve_discrete_are(A, B, np.eye(4), R)
        gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return lambda x: (-gain @ x).clip(-10, 10)


class HouseSale(gym.Env):
    """Take one of 30 offers, each of which costs 1. It draws from Python's global generator."""

    discount, steps = 1, 400_000
    observation_space = spaces.Dict(offer=spaces.Box(0, 100, (1,)), left=spaces.Discrete(31))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.left = 30
        return self._offer(), {}

    def _offer(self):
        self.left, self.offer = self.left - 1, 100 * random.random()
        return {"offer": np.array([self.offer], np.float32), "left": self.left}

    def step(self, action):
        if action or not self.left:
            return {"offer": np.zeros(1, np.float32), "left": 0}, self.offer, True, False, {}
        return self._offer(), -1.0, False, False, {}

    def optimal(self):
        waiting = [0.0]
        for _ in range(30):
            waiting.append(50 + max(waiting[-1], 0) ** 2 / 200 - 1)
        return lambda seen: int(seen["offer"][0] >= waiting[seen["left"]])


class Scheduler(gym.Env):
    """One server and six queues, with a mask and unequal stays. The c-mu rule is optimal."""

    discount, steps = None, 1_500_000
    observation_space = spaces.Box(0, np.inf, (6,))
    action_space = spaces.Discrete(6)
    holding = np.array([1.0, 4, 2, 6, 3, 1.5])
    service = np.array([3.0, 1, 2.5, 1.5, 4, 0.8])
    arrival = 0.125 * service

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = np.zeros(6, np.float32)
        self.edges = np.cumsum(self.arrival)
        return self.jobs.copy(), {}

    def action_masks(self):
        return self.jobs > 0 if self.jobs.any() else np.ones(6, bool)

    def step(self, action):
        clock = self.edges[-1] + 4
        duration, draw = self.np_random.exponential(1 / clock), self.np_random.uniform(0, clock)
        cost = float(self.holding @ self.jobs) * duration
        if draw < self.edges[-1]:
            self.jobs[self.edges.searchsorted(draw)] += 1
        elif self.jobs[action] and draw < self.edges[-1] + self.service[action]:
            self.jobs[action] -= 1
        return self.jobs.copy(), -cost, False, False, {"duration": duration}

    def optimal(self):
        return lambda jobs: int(np.argmax(self.holding * self.service * (jobs > 0)))


class Machines(gym.Env):
    """Five machines wear at random, each on its own, and can be replaced. Discounted."""

    discount, steps = 0.95, 600_000
    observation_space = spaces.Box(0, np.inf, (5,))
    action_space = spaces.MultiBinary(5)
    prices = np.array([6.0, 9, 12, 15, 20])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wear = np.zeros(5)
        return self.wear.astype(np.float32), {}

    def step(self, action):
        self.wear = self.wear * (1 - action)
        cost = self.prices @ action + self.wear.sum()
        self.wear = self.wear + self.np_random.exponential(0.5, 5)
        return self.wear.astype(np.float32), -cost, False, False, {}

    def optimal(self):
        grid = np.arange(0, 20, 0.02)
        moves = np.diff(stats.expon(scale=0.5).cdf(np.r_[grid - 0.01, np.inf] - grid[:, None]))
        limits = []
        for price in self.prices:
            value = np.zeros(len(grid))
            for _ in range(400):
                keep = grid + self.discount * moves @ value
                value = np.minimum(keep, price + keep[0])
            limits.append(grid[np.argmax(keep > price + keep[0])])
        return lambda wear: (wear >= limits).astype(np.int8)


class Pricing(gym.Env):
    """Sell 12 seats in 40 periods, at one of nine prices, in a market whose level is seen."""

    discount, steps = 1, 600_000
    observation_space = spaces.Tuple(
        [spaces.Discrete(13), spaces.Discrete(41), spaces.Box(0.7, 1.3, (1,), np.float64)]
    )
    action_space = spaces.Discrete(9)
    prices = np.linspace(40, 200, 9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seats, self.left = 12, 40
        return self._seen(), {}

    def _seen(self):
        self.market = self.np_random.uniform(0.7, 1.3)
        return self.seats, self.left, np.array([self.market])

    def _chance(self, price, market):
        return 1 / (1 + np.exp((price / market - 100) / 25))

    def step(self, action):
        sold = int(self.np_random.random() < self._chance(self.prices[action], self.market))
        self.seats, self.left = self.seats - sold, self.left - 1
        return self._seen(), sold * self.prices[action], not (self.seats and self.left), False, {}

    def optimal(self):
        value = np.zeros((41, 13))
        chances = self._chance(self.prices, np.linspace(0.701, 1.299, 300)[:, None])
        for left in range(1, 41):
            margins = self.prices - np.diff(value[left - 1])[:, None, None]
            value[left, 1:] = value[left - 1, 1:] + (chances * margins).max(axis=2).mean(axis=1)

        def act(seen):
            seats, left, market = seen
            margin = self.prices - value[left - 1, seats] + value[left - 1, seats - 1]
            return int(np.argmax(self._chance(self.prices, market[0]) * margin))

        return act


KINDS = Stock, Regulator, HouseSale, Scheduler, Machines, Pricing
ENVIRONMENTS = {each.__name__: each for each in KINDS}
PILOT_STEPS = 400_000


def ppo_in(seconds, env, seed):
    """With as many steps as fit in the time, going by a pilot run that is not counted."""
    from sojourn.agents.baselines import PPOAgent

    def trained(steps):
        began, settings = time.perf_counter(), getattr(env, "ppo_settings", None)
        agent = PPOAgent(env, discount=env.discount, steps=steps, seed=seed, settings=settings)
        return agent.learn(), time.perf_counter() - began

    trained(1000)  # which loads PyTorch
    agent, spent = trained(int(PILOT_STEPS * seconds / trained(PILOT_STEPS)[1]))
    agent.summary = f"{agent.steps:,} steps in {spent:.0f} s"
    return agent


def main():
    from sojourn.agents import AutoAgent, DirectSearchAgent
    from sojourn.evaluation import simulate

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ENVIRONMENTS))
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--agents", default="auto,ppo")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu-time", action="store_true", help="count one thread's CPU time")
    options = parser.parse_args()
    if options.cpu_time:
        os.environ["OMP_NUM_THREADS"] = "1"
        time.perf_counter = event.timer = time.process_time
    for name in options.names:
        env = ENVIRONMENTS[name]()
        scoring = {"steps": env.steps, "seed": 12345, "discount": env.discount}
        best = simulate(env, env.optimal(), **scoring)
        for kind in options.agents.split(","):
            if kind == "ppo":
                agent = ppo_in(options.seconds, env, options.seed)
            else:
                made = {"auto": AutoAgent, "direct": DirectSearchAgent}[kind]
                agent = made(env, env.discount, options.seconds, options.seed).learn()
            with warnings.catch_warnings(action="ignore"):
                lead = simulate(env, agent, **scoring).minus(best)
            gap, width = -lead.mean / abs(best.mean), lead.half_width / abs(best.mean)
            print(f"{name:10} {kind:6} optimum {best.mean:9.3f}  gap {gap:.2%} ± {width:.2%}")
            print("   ", getattr(agent, "summary", "").replace("\n", "\n    "), flush=True)


if __name__ == "__main__":
    main()
