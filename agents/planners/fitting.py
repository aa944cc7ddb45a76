"""All that a planner sees: rows, their weights c, and a basis.

Every residual in the paper, under either criterion, is

    q - a0 t - (f(i) - sum_j K(j) f(j)) . a

A planner's unknown is theta = (a0, a). It works in a basis that spans the same functions as the
user's but is orthonormal under c, and orthogonal to the constant. That drops dependent functions,
makes scale irrelevant, and turns the objective of (2.8) into a0, like that of (3.10).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sojourn.agents.bases.features import Features
from sojourn.agents.bellman.step import Greedy, greedy
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.result import Result
from sojourn.envs.engine.policy import decide
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.tables.rows import Rows

_DEPENDENT = 1e-10  # a direction this much shorter than the longest is rounding error
_CACHED_NUMBERS = 8_000_000


class Fit(NamedTuple):
    theta: Floats
    result: Result


class Equations(NamedTuple):
    """For a block of states, each with one action: the residual is `rewards - design @ theta`."""

    states: Ints  # positions among the rows
    rewards: Floats
    design: Floats  # its first column is t


class Fitting:
    """The states of `rows` may be a whole table or a sample of one.

    Args:
        weights: c, one per state with rows.
        zero_at: A state at which w must vanish with no help from the constant, as in (3.11).
    """

    #: Further discounting, per unit of t or for total reward per decision. It bounds the value of
    #: an unstable policy. It is 0 in the paper.
    extra_decay = 0.0
    #: The weight, as a span of t, of residual minimization in the Galerkin (LSTD) equations, which
    #: alone are close to singular on a small sample. It is 0 in the paper.
    residual_weight = 0.0
    #: The last theta that a planner looked at, in case its time runs out.
    latest: Floats | None = None

    def __init__(
        self, rows: Rows, features: Features, weights: Floats, zero_at: Ints | None = None
    ) -> None:
        self.rows, self.features, self.weights = rows, features, weights / weights.sum()
        self.discount, self.count = rows.discount, rows.count
        self.states = rows.states[: rows.count]
        is_small = len(rows.states) * features.size <= _CACHED_NUMBERS
        self._cached = features.matrix(rows.states) if is_small else None
        self._transform = self._orthonormalize(zero_at)
        self.size = self._transform.shape[1]
        self._functions: Floats | None = None
        if self.count * features.size <= _CACHED_NUMBERS:
            self._functions = self.functions(np.arange(self.count))

    def bootstrap_from(self, values: Floats) -> None:
        """Let the horizon of `extra_decay` end in these values of the states, and not in 0.

        This is lambda-policy iteration (Bertsekas and Ioffe 1996). Each fit is as well conditioned
        as one over a short horizon, but a series of them is not myopic.
        """
        self._pay(self.extra_decay * (values - self.weights @ values))

    def _pay(self, rates: Floats) -> None:
        """Add a reward per unit of t in each state."""
        rows = self.rows
        self.rows = replace(rows, rewards=rows.rewards + rows.times * rates[rows.pair_states])

    def fitted(self, theta: Floats) -> FittedValue:
        """w in the user's basis. In the long run a0 is the gain, and no part of w."""
        coefficients = self._transform[:, 1:] @ theta[1:]
        if self.discount is not None:
            coefficients[0] += theta[0]
        return FittedValue(self.features, coefficients, self.discount)

    def functions(self, states: Ints) -> Floats:
        """The orthonormal basis, constant first, at some positions among the rows."""
        if self._functions is not None:
            return self._functions[states]
        return self._raw(states) @ self._transform

    def values(self, theta: Floats) -> Floats:
        """w without a0, at every state that the rows mention."""
        coefficients = self._transform[:, 1:] @ theta[1:]
        if self._cached is not None:
            return self._cached @ coefficients
        return self.features.values(self.rows.states, coefficients)

    def improve(self, theta: Floats, *, divide: bool, keep: Ints | None = None) -> Greedy:
        """Each state's greatest residual, divided by t or not, and the choice that has it."""
        self.latest = theta
        check_time()
        return self._improve(theta, divide, keep)

    def _improve(self, theta: Floats, divide: bool, keep: Ints | None) -> Greedy:
        values = self.values(theta)
        return greedy(
            self.rows, values, a0=theta[0], divide=divide, keep=keep, extra_decay=self.extra_decay
        )

    def choices_of(self, policy: StatePolicy) -> Ints:
        """The choices, in the sense of `improve`, that a policy makes."""
        if isinstance(policy, GreedyPolicy):  # the rows spare it from asking the model again
            return greedy(self.rows, policy.fitted.at(self.rows.states)).pairs
        return self.rows.pairs_of(decide(policy, self.states))

    def equations(self, choices: Ints, states: Ints | None = None) -> Iterator[Equations]:
        """The residuals of one choice per state, in blocks, for all states or for some."""
        policy = self.rows.take_pairs(choices)
        fan_out = 1 if self._cached is not None else policy.transitions.nnz // self.count + 1
        for block in self.blocks(states, fan_out):
            if self._cached is not None and policy.states is self.rows.states:
                change = self._cached[block] - policy.transitions[block] @ self._cached
            else:
                near = policy.take_states(block)
                matrix = self.features.matrix(near.states)
                change = matrix[: len(block)] - near.transitions @ matrix
            design = self._design(block, change, policy.times[block])
            yield Equations(block, policy.rewards[block], design)

    def _design(self, block: Ints, change: Floats, times: Floats) -> Floats:
        """From f - K f and t."""
        change[:, 0] = times * (self.discount is not None)
        design = change @ self._transform
        if self.extra_decay:
            spans = 1.0 if self.rows.is_total else times[:, None]
            design += self.extra_decay * spans * self.functions(block)
        design[:, 0] = times + self.extra_decay * self.rows.is_total
        return design

    def project(self, values: Floats) -> Floats:
        """The coordinates of the nearest function to one number per state."""
        weighted = self.weights * values
        return np.asarray(sum(weighted[block] @ self.functions(block) for block in self.blocks()))

    def blocks(self, states: Ints | None = None, fan_out: int = 1) -> Iterator[Ints]:
        states = np.arange(self.count) if states is None else states
        size = max(self.features.block_size // fan_out, 16)
        for first in range(0, len(states), size):
            check_time()
            yield states[first : first + size]

    def _raw(self, states: Ints) -> Floats:
        if self._cached is not None:
            return self._cached[states]
        return self.features.matrix(self.rows.states[states])

    def _orthonormalize(self, zero_at: Ints | None) -> Floats:
        """Columns of coefficients: the constant, then the orthonormal functions."""
        roots = np.sqrt(self.weights)[:, None]
        # The constant comes first, so the rest of the triangle is that of the centred functions.
        triangle = triangle_of(roots[block] * self._raw(block) for block in self.blocks())
        lengths = np.linalg.norm(triangle[:, 1:], axis=0)
        allowed = np.diag(1 / np.where(lengths > 0, lengths, np.inf))
        if zero_at is not None:
            # Eliminating the constraint gives the same minimum as the paper's multiplier.
            allowed = np.diag(1 / np.where(lengths > 0, lengths, 1))
            allowed = allowed @ linalg.null_space(self.features.matrix(zero_at)[:, 1:] @ allowed)
        centred = triangle[1:, 1:] @ allowed
        if centred.size:
            try:
                _, sizes, directions = linalg.svd(centred, full_matrices=False)
            except linalg.LinAlgError:  # divide and conquer can fail on many dependent functions
                _, sizes, directions = linalg.svd(centred, False, lapack_driver="gesvd")
            kept = sizes > _DEPENDENT * max(sizes[0], 1)
            allowed = allowed @ (directions[kept].T / sizes[kept])
        else:
            allowed = allowed[:, :0]
        transform = np.asarray(linalg.block_diag(1.0, allowed))
        transform[0, 1:] = -(triangle[0, 1:] / triangle[0, 0]) @ allowed
        return transform


def triangle_of(blocks: Iterable[Floats]) -> Floats:
    """R of the QR factorization of the blocks stacked, holding only one of them at a time."""
    triangle = None
    for block in blocks:
        stacked = block if triangle is None else np.vstack([triangle, block])
        width = min(*stacked.shape, 32)
        factored = linalg.lapack.dgeqrt(width, stacked)[0]  # much faster than dgeqrf when tall
        triangle = np.triu(factored[: stacked.shape[1]])
    assert triangle is not None
    return np.asarray(triangle)
