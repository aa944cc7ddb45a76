"""Small random `Coupled` models, and dense solvers for them that share no code with the library."""

import functools
import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from sojourn.envs import Coupled, TransitionTable


class RandomParts:
    """Unlike parts with illegal pairs, that use one or two resources. Action 0 uses nothing."""

    def __init__(self, seed, unit=1.0, share=0.4, count=3, mixing=0.05):
        rng = np.random.default_rng(seed)
        resources, self.moves, self.rewards, self.uses = 1 + seed % 2, [], [], []
        for _ in range(count):
            states, actions = rng.integers(2, 4, size=2)
            moves = rng.random((actions, states, states)) * (
                rng.random((actions, states, states)) < 0.5
            )
            moves += mixing + np.eye(states) * (moves.sum(axis=2, keepdims=True) == 0)
            rewards = unit * (rng.normal(size=(states, actions)) + np.arange(actions))
            rewards[:, 1:][rng.random((states, actions - 1)) < 0.15] = -np.inf
            self.moves.append(moves / moves.sum(axis=2, keepdims=True))
            self.rewards.append(rewards)
            self.uses.append(
                rng.uniform(0.5, 2, (actions, resources)) * np.arange(actions)[:, None]
            )
        self.budget = share * sum(use.max(axis=0) for use in self.uses)
        parts = [
            TransitionTable.from_arrays(moves, rewards, order="action-first")
            for moves, rewards in zip(self.moves, self.rewards, strict=True)
        ]
        self.model = Coupled(parts, self.budget, lambda part, k: self.uses[parts.index(part)][k])

    def product(self):
        """The table of the whole, by Kronecker products."""
        moves, rewards = [], []
        for action in itertools.product(*(range(len(use)) for use in self.uses)):
            own = list(zip(self.moves, self.rewards, self.uses, action, strict=True))
            fits = (sum(use[k] for _, _, use, k in own) <= self.budget * (1 + 1e-12)).all()
            moves.append(functools.reduce(np.kron, [P[k] for P, _, _, k in own]))
            paid = functools.reduce(np.add.outer, [q[:, k] for _, q, _, k in own]).ravel()
            rewards.append(paid if fits else paid - np.inf)
        return TransitionTable.from_arrays(moves, np.transpose(rewards), order="action-first")

    def fluid_optimum(self, steps=None):
        """The LP over the parts' frequencies, in the long run or over a horizon."""
        legal = np.isfinite(rewards := np.concatenate([q.ravel() for q in self.rewards]))
        use = np.vstack(
            [np.tile(u, (len(q), 1)) for u, q in zip(self.uses, self.rewards, strict=True)]
        )
        leaving, entering, whole = (
            block_diag(*blocks)[:, legal]
            for blocks in (
                [np.kron(np.eye(len(q)), np.ones(q.shape[1])) for q in self.rewards],
                [P.swapaxes(0, 1).reshape(-1, P.shape[1]).T for P in self.moves],
                [np.ones(q.size) for q in self.rewards],
            )
        )
        if steps is None:
            flow = np.vstack([leaving - entering, whole])
            sides, steps = np.r_[np.zeros(len(leaving)), np.ones(len(whole))], 1
        else:
            flow = np.kron(np.eye(steps), leaving) - np.kron(np.eye(steps, k=-1), entering)
            start = np.concatenate([np.eye(len(q))[0] for q in self.rewards])
            sides = np.r_[start, np.zeros(len(flow) - len(start))]
        costs, limits = -np.tile(rewards[legal], steps), np.tile(self.budget, steps)
        return -linprog(costs, np.kron(np.eye(steps), use[legal].T), limits, flow, sides).fun
