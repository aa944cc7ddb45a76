"""Distilling a policy into a small network, by DAgger (Ross, Gordon and Bagnell, 2011).

The network is fitted to the teacher's actions, first in the states that the teacher meets, and then
also in those that it meets itself.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from sojourn.agents.baselines.dense import Dense, standardized
from sojourn.agents.export.teachers import Decide, Lesson, Teacher
from sojourn.agents.racing.budget import Budget
from sojourn.envs.support.arrays import Array, Floats, Ints

_HIDDEN = (96, 96)
_ROUNDS, _COLLECTING = 5, 0.35  # that share of a round goes to asking the teacher
_MOST_ROWS, _MOST_EPOCHS = 60_000, 100  # in a round
_BATCH, _STEP_SIZE = 256, 5e-3
_MOST_SCORES, _FEW = 256, 8  # choices that each get a score: of a sole part, and of any part


def distil(
    teacher: Teacher, load: Callable[[str], Decide], budget: Budget, generator: np.random.Generator
) -> str:
    """The body of the file. `load` runs one."""
    interface, policy, lessons = teacher.interface, teacher.policy, []
    low, steps = interface.actions.low, interface.steps
    counts = np.rint((interface.actions.high - low) / np.where(steps, steps, np.nan)) + 1
    is_scored = counts <= (_MOST_SCORES if len(low) == 1 else _FEW)
    widths = np.where(is_scored, counts, 1).astype(np.int64)
    for number in range(_ROUNDS):
        turn = budget.portion(1 / (_ROUNDS - number))
        lessons.append(collect(teacher.lessons(policy, generator), turn.portion(_COLLECTING)))
        seen, taught, _ = map(np.concatenate, zip(*lessons, strict=True))
        if not number:
            sizes = [seen.shape[1], *_HIDDEN, widths.sum()]
            layers = [_new_layer(*pair, generator) for pair in itertools.pairwise(sizes)]
            network = Dense(seen.mean(axis=0), _spread(seen), layers, "relu")
            # A target is the number of a choice, or an amount in units of its spread.
            origin = np.where(widths > 1, low, taught.mean(axis=0))
            unit = np.where(widths > 1, steps, _spread(taught))
        inputs = standardized(seen, network.centre, network.spread).astype(np.float32)
        _fit(layers, inputs, (taught - origin) / unit, widths, turn.portion(1), generator)
        offset, scale = np.where(widths > 1, [[0], [1]], [origin, unit]).repeat(widths, axis=1)
        body = interface.dense(network.rescaled(offset, scale), widths)
        policy = teacher.student(load(body))
    return body


def collect(lessons: Iterator[Lesson], budget: Budget, most: int = _MOST_ROWS) -> Lesson:
    found: list[Lesson] = []
    while not found or (budget.spent < 1 and budget.taken < most):
        found.append(next(lessons))
        budget.count(len(found[-1].seen))
    return Lesson(*map(np.concatenate, zip(*found, strict=True)))


def _spread(rows: Floats) -> Floats:
    return np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1.0)


def _new_layer(inputs: int, outputs: int, generator: np.random.Generator) -> Array:
    return generator.normal(0, inputs**-0.5, (inputs + 1, outputs)).astype(np.float32)


def _fit(
    layers: list[Array],
    inputs: Array,
    targets: Floats,
    widths: Ints,
    budget: Budget,
    generator: np.random.Generator,
) -> None:
    """Adam, with a step size that falls to 0 as the budget runs out."""
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    for step in itertools.count(1):
        done = max(budget.spent, step * _BATCH / (_MOST_EPOCHS * max(len(inputs), 10 * _BATCH)))
        if done >= 1:
            return
        rows = generator.integers(len(inputs), size=_BATCH)
        size = _STEP_SIZE * (1 - done) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        slopes = _gradient(layers, inputs[rows], targets[rows], widths)
        for layer, mean, square, slope in zip(layers, means, squares, slopes, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            layer -= size * mean / (np.sqrt(square) + 1e-6)
        budget.count(_BATCH / 16)  # which take about as long as it does


def _gradient(layers: list[Array], inputs: Array, targets: Floats, widths: Ints) -> list[Array]:
    """Of the cross-entropy of the scores, and of Huber's loss of the amounts."""
    nodes = [inputs]
    for layer in layers[:-1]:
        nodes.append(np.maximum(nodes[-1] @ layer[:-1] + layer[-1], 0))
    outputs, firsts = nodes[-1] @ layers[-1][:-1] + layers[-1][-1], np.cumsum(widths) - widths
    highest = np.maximum.reduceat(outputs, firsts, 1).repeat(widths, 1)
    odds = np.exp(np.maximum(outputs - highest, -30))
    wanted = targets.repeat(widths, axis=1)
    is_taught = np.rint(wanted) == np.arange(widths.sum()) - firsts.repeat(widths)
    scored = odds / np.add.reduceat(odds, firsts, 1).repeat(widths, 1) - is_taught
    errors = np.where(widths.repeat(widths) > 1, scored, np.clip(4 * (outputs - wanted), -1, 1))
    errors, slopes = errors.astype(np.float32), []
    for layer, below in zip(layers[::-1], nodes[::-1], strict=True):
        slopes.append(np.vstack([below.T @ errors, errors.sum(axis=0)]))
        errors = errors @ layer[:-1].T * (below > 0)
    return slopes[::-1]
