"""AutoAgent on two environments with few states and many ways for their draws to fall.

Each policy is scored on a table that is written out here, with nothing of Sojourn's. ICU-Sepsis
needs `pip install icu-sepsis`, and is left out without it.

    python benchmarks/many_draws.py [SECONDS]
"""

import importlib
import sys
import time

import gymnasium as gym
import numpy as np
from scipy import stats

from sojourn.agents import AutoAgent

ROOM, MOST_MOVED, RENT, MOVING = 20, 5, 10, 2
REQUESTS, RETURNS = (3, 4), (3, 2)


class CarRental(gym.Env):
    """Example 4.2 of Sutton and Barto (2018). Cars that are not there cannot be moved."""

    observation_space = gym.spaces.MultiDiscrete([ROOM + 1] * 2)
    action_space = gym.spaces.Discrete(2 * MOST_MOVED + 1, start=-MOST_MOVED)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cars = [10, 10]
        return np.array(self.cars), {}

    def step(self, action):
        cars, reward = overnight(self.cars, int(action))
        for place in range(2):
            rented = min(cars[place], self.np_random.poisson(REQUESTS[place]))
            cars[place] = min(cars[place] - rented + self.np_random.poisson(RETURNS[place]), ROOM)
            reward += RENT * rented
        self.cars = cars
        return np.array(cars), float(reward), False, False, {}


def overnight(cars, asked):
    moved = max(min(asked, cars[0]), -cars[1])
    return [min(cars[0] - moved, ROOM), min(cars[1] + moved, ROOM)], -MOVING * abs(moved)


def one_place(requests, returns):
    """For each number of cars in the morning, their law in the evening and the mean rent."""
    law, rent, counts = np.zeros((ROOM + 1, ROOM + 1)), np.zeros(ROOM + 1), np.arange(60)
    chances = np.outer(stats.poisson.pmf(counts, requests), stats.poisson.pmf(counts, returns))
    for cars in range(ROOM + 1):
        rented = np.minimum(counts, cars)[:, None]
        np.add.at(law[cars], np.minimum(cars - rented + counts, ROOM), chances)
        rent[cars] = RENT * (chances * rented).sum()
    return law, rent


def car_rental():
    (first, first_rent), (second, second_rent) = map(one_place, REQUESTS, RETURNS)
    states, actions = np.array(list(np.ndindex(ROOM + 1, ROOM + 1))), range(2 * MOST_MOVED + 1)
    nights = [[overnight(cars, action - MOST_MOVED) for action in actions] for cars in states]
    moves = [[np.outer(first[a], second[b]).ravel() for (a, b), _ in row] for row in nights]
    rewards = [[paid + first_rent[a] + second_rent[b] for (a, b), paid in row] for row in nights]
    return CarRental(), 0.9, states, np.array(moves), np.array(rewards), (states == 10).all(axis=1)


def icu_sepsis():
    importlib.import_module("icu_sepsis")
    env = gym.make("Sepsis/ICU-Sepsis-v2")
    given = env.unwrapped.dynamics
    rewards = (given["tx_mat"] * given["r_mat"]).sum(axis=2)
    going = slice(713)  # the last three states end an episode
    moves = given["tx_mat"][going, :, going]
    return env, 1, np.arange(713), moves, rewards[going], given["d_0"][going]


def values_of(policy, moves, rewards, discount):
    own = np.arange(len(policy)), policy
    return np.linalg.solve(np.eye(len(policy)) - discount * moves[own], rewards[own])


def optimal_values(moves, rewards, discount):
    values = values_of(rewards.argmax(axis=1), moves, rewards, discount)
    while True:
        policy = (rewards + discount * moves @ values).argmax(axis=1)
        values, before = values_of(policy, moves, rewards, discount), values
        if (values - before).max() < 1e-10:
            return values


def main(seconds):
    for problem in (car_rental, icu_sepsis):
        try:
            env, discount, states, moves, rewards, start = problem()
        except ImportError as error:
            print(f"{problem.__name__}: left out ({error})")
            continue
        began = time.perf_counter()
        agent = AutoAgent(env, discount=discount, seconds=seconds).learn()
        spent = time.perf_counter() - began
        policy = agent.predict(states)[0] - env.action_space.start
        value = start @ values_of(policy, moves, rewards, discount)
        best = start @ optimal_values(moves, rewards, discount)
        print(
            f"{problem.__name__}: {value:.6f} of {best:.6f}, {1 - value / best:.2%} off, ", end=""
        )
        print(f"in {spent:.0f} s. {agent.summary}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 120)
