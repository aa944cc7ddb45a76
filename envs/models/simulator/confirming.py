"""Comparing a compiled step with Python on the states of a table that it has made."""

import contextlib
import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from sojourn.envs.engine.dynamics import PROBABILITY
from sojourn.envs.engine.process import as_parts
from sojourn.envs.models.simulator.probing import (
    OTHER_RESULTS,
    Listing,
    Pair,
    Probe,
    warn_of_python,
)
from sojourn.envs.models.simulator.runner import Method, UnlistedError
from sojourn.envs.support.arrays import Ints

#: The most pairs of which one outcome is compared, and the most outcomes of pairs compared in full.
RUNS = 20_000


def confirmed(probe: Probe, method: Method, states: Ints) -> Method:
    """`method`, or else one that runs in Python, with a warning."""
    model, in_python = probe.runner.model, method._replace(addresses=None, lists_in_python=True)
    states = _varied_first(states)
    if len(states) * model.n_actions <= RUNS:
        actions = as_parts(model, np.arange(model.n_actions))
        asked = [Pair(state, parts) for state in states for parts in actions]
        pairs = [pair for pair in asked if probe.is_legal(pair)]
    else:
        asked = pairs = probe.with_actions(itertools.islice(itertools.cycle(states), RUNS))
    obstacle, listed, runs = None, 0, 0
    both = zip(probe.listings(method, pairs), probe.listings(in_python, pairs), strict=True)
    with contextlib.suppress(UnlistedError):  # Python lists fewer outcomes than compiled code does
        while not obstacle and runs < RUNS and listed < len(pairs):
            ours, theirs = next(both)
            obstacle = None if _have_one_law(ours, theirs) else OTHER_RESULTS
            listed, runs = listed + 1, runs + (len(theirs[0]) if theirs else 1)
    obstacle = obstacle or probe.what_compiling_changes(method, pairs[listed:], [], asked)
    if obstacle:
        warn_of_python(probe, pairs, obstacle)
    return in_python if obstacle else method


def _varied_first(states: Ints) -> Ints:
    """In a random order, but starting with a state for each value of each coordinate."""
    order = np.random.default_rng(0).permutation(len(states))
    is_first = np.zeros(len(states), bool)
    for column in states.T:
        is_first[np.unique(column[order], return_index=True)[1]] = True
    chosen: Ints = states[np.r_[order[is_first], order[~is_first]][:RUNS]]
    distinct = np.unique(chosen, axis=0, return_index=True)[1]  # a horizon repeats them
    return chosen[np.sort(distinct)]


def _have_one_law(one: Listing | None, other: Listing | None) -> bool:
    """Whether next states have the same chances, and the same expected rewards and times."""
    if one is None or other is None:
        return one is other
    differences: dict[bytes, Any] = defaultdict(float)
    sizes: Any = 0.0
    for sign, (targets, numbers) in ((1, one), (-1, other)):
        weighted = numbers * numbers[:, [PROBABILITY]]
        weighted[:, PROBABILITY] = numbers[:, PROBABILITY]
        # The two cut the tails of draws at slightly different places.
        sizes += 1e-8 * np.abs(weighted).sum(axis=0) + 1e-11 * np.abs(numbers).max(axis=0)
        for target, row in zip(targets, sign * weighted, strict=True):
            differences[target.tobytes()] += row
    return bool((np.abs(list(differences.values())) <= sizes).all())
