"""Small random models, and a dense solver for them that shares no code with the library."""

import functools
import itertools
import math

import numpy as np
from scipy.special import roots_genlaguerre

from sojourn.envs import Model, Outcome


class RandomModel(Model):
    """A grid of states with unequal, random holding times. Every policy is unichain."""

    def __init__(self, seed, shape=(3, 3), n_actions=3, reward_unit=1.0, time_unit=1.0):
        super().__init__(high=np.subtract(shape, 1), n_actions=n_actions)
        rng = np.random.default_rng(seed)
        self.grid = list(itertools.product(*map(range, shape)))
        self.listed = {}
        for number, state in enumerate(self.grid):
            legal = rng.permutation(n_actions)[: rng.integers(1, n_actions + 1)]
            for action in sorted(legal.tolist()):
                onward = (number + 1) % len(self.grid)
                targets = [0, onward, *rng.integers(len(self.grid), size=2)]
                self.listed[state, action] = [
                    Outcome(
                        probability,
                        self.grid[target],
                        reward=reward_unit * rng.normal(2, 2),
                        reward_rate=reward_unit * rng.normal() / time_unit,
                        time=time_unit * rng.uniform(0.2, 3),
                        time_cv=rng.choice([0, 0.5, 1, 1.5]),
                    )
                    for probability, target in zip(rng.dirichlet([2] * 4), targets, strict=True)
                ]

    def actions(self, state):
        return [action for action in range(self.n_actions) if (state, action) in self.listed]

    def outcomes(self, state, action):
        return self.listed[state, action]


class Dense:
    """q, t and K as (state, action) arrays, with q = -inf where an action is illegal."""

    def __init__(self, model, discount=None):
        self.discount = discount
        self.states = np.array(model.grid, float)
        count = self.count = len(model.grid)
        self.q = np.full((count, model.n_actions), -np.inf)
        self.t = np.ones_like(self.q)
        self.K = np.zeros((count, model.n_actions, count))
        for (state, action), outcomes in model.listed.items():
            i = model.grid.index(state)
            self.q[i, action] = self.t[i, action] = 0
            for p, target, lump, rate, mean, cv in outcomes:
                kept = 1 if discount is None else expected_discount(discount, mean, cv)
                span = mean if discount is None else (kept - 1) / math.log(discount)
                self.q[i, action] += p * (lump + rate * span)
                self.t[i, action] += p * (mean if discount is None else 1 - kept)
                self.K[i, action, model.grid.index(target)] += p * kept

    def of(self, policy):
        rows = np.arange(self.count), policy
        return self.q[rows], self.t[rows], self.K[rows]

    def value(self, policy):
        """(gain, relative values) by (3.3), or (None, V) by (2.3)."""
        q, t, K = self.of(policy)
        if self.discount is not None:
            return None, np.linalg.solve(np.eye(self.count) - K, q)
        solution = np.linalg.solve(np.column_stack([t, (np.eye(self.count) - K)[:, 1:]]), q)
        return solution[0], np.r_[0, solution[1:]]

    def residuals(self, values, gain=0.0):
        return self.q - (gain or 0) * self.t + self.K @ values - values[:, None]

    def delta(self, values):
        return (self.residuals(values) / self.t).max(axis=1)

    def optimum(self):
        policy = self.q.argmax(axis=1)
        while True:
            gain, values = self.value(policy)
            residuals = self.residuals(values, gain)
            if residuals.max() < 1e-11 * max(np.abs(values).max(), abs(gain or 0)):
                return gain, values
            policy = residuals.argmax(axis=1)


@functools.cache
def quadrature(cv):
    return roots_genlaguerre(150, 1 / cv**2 - 1)


def expected_discount(discount, mean, cv):
    """E[discount^time], by Gauss-Laguerre quadrature of the gamma density."""
    if cv == 0:
        return discount**mean
    nodes, weights = quadrature(cv)
    return weights @ discount ** (nodes * mean * cv**2) / weights.sum()
