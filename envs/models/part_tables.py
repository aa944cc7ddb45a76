"""The tables of a `Coupled` model's parts, end to end, as kernels and the relaxation read them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import PROBABILITY, TIME, TIME_CV, copy_state
from sojourn.envs.engine.indexing import ABSENT, BLANK_LOOKUP, Lookup, StateIndex, number_of
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.process import as_parts, dynamics_of, state_offset
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.files.listing import Listing
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, TooLargeError

MAX_PAIRS = 2_000_000
_ROUNDING = 1e-12  # of a budget, so that three uses of 0.1 fit in 0.3


class PartTables(NamedTuple):
    """States, pairs and outcomes are numbered through all the parts, one part after another."""

    lookup: Lookup  # a state's row is its part's number, its coordinates, and then zeros
    state_starts: Ints  # (parts + 1,)
    coordinate_starts: Ints  # (parts + 1,)
    station_starts: Ints  # (parts + 1,)
    sizes: Ints  # of the stations
    start: Floats  # each state's chance of being its part's first
    pair_starts: Ints  # (states + 1,)
    choices: Ints  # (pairs, the most stations of a part)
    use: Floats  # (pairs, resources)
    idle: Ints  # (states,): the pair that uses least of every resource
    budget: Floats
    outcome_starts: Ints  # (pairs + 1,)
    targets: Ints
    numbers: Floats  # (outcomes, 5), as in `Dynamics`


def tabulate_parts(
    parts: Sequence[Model], budget: Floats, use: Callable[[Any, Any], Any] | None
) -> PartTables:
    tables, pairs = [], 0
    for number, part in enumerate(parts):
        try:
            tables.append(part.table)
        except TooLargeError as error:
            raise TooLargeError(f"Part {number} of a Coupled needs a table. {error}") from error
        if (pairs := pairs + len(part.table.rewards)) > MAX_PAIRS:
            raise TooLargeError(
                f"The parts of a Coupled have at most {MAX_PAIRS:,} state-action pairs in all. "
                "Use fewer parts, or smaller ones."
            )
    state_starts = _starts([table.n_states for table in tables])
    keys = _keys(tables, [table.state_vectors for table in tables])
    corners = _keys(tables, [[table.low, table.high] for table in tables])
    pair_starts = _starts(np.concatenate([np.bincount(table.pair_states) for table in tables]))
    used = np.vstack([_use_of(at, part, use, len(budget)) for at, part in enumerate(parts)])
    counts, targets, numbers = zip(*map(_outcomes_of, range(len(parts)), tables), strict=True)
    budget = budget + _ROUNDING * np.abs(budget)
    return PartTables(
        StateIndex(corners.min(axis=0), corners.max(axis=0), keys).lookup,
        state_starts,
        _starts([len(part.high) for part in parts]),
        _starts([len(part.choices) for part in parts]),
        np.concatenate([part.choices for part in parts]),
        np.concatenate([table.start_distribution for table in tables]),
        pair_starts,
        _stacked([as_parts(table, table.pair_actions) for table in tables]),
        used,
        _idle_pairs(used, pair_starts, state_starts, budget),
        budget,
        _starts(np.concatenate(counts)),
        np.concatenate([own + first for own, first in zip(targets, state_starts, strict=False)]),
        np.vstack(numbers),
    )


def own_vectors(part: Model, states: Any) -> Ints:
    """The part's states as it shows them: a bare index may count from another number than 0."""
    return np.asarray(np.asarray(states) + (0 if part.has_vectors else state_offset(part)))


def disjoint_union(tables: PartTables) -> TransitionTable:
    """One table in which each part is a closed set of states. Its numbering is that of `tables`."""
    sizes = np.diff(tables.pair_starts)
    pairs = np.repeat(np.arange(len(tables.use)), np.diff(tables.outcome_starts))
    states = np.repeat(np.arange(len(sizes)), sizes)[pairs]
    actions, start = pairs - tables.pair_starts[states], tables.start / tables.start.sum()
    listing = Listing(states, actions, tables.targets, tables.numbers, start, int(sizes.max()))
    return ListedModel(listing).table


def _starts(sizes: Any) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)])


def _keys(parts: Sequence[Model], states: Sequence[Any]) -> Ints:
    vectors = map(own_vectors, parts, states)
    return _stacked([np.insert(own, 0, number, axis=1) for number, own in enumerate(vectors)])


def _stacked(blocks: Sequence[Ints]) -> Ints:
    width = max(block.shape[1] for block in blocks)
    return np.vstack([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks])


def _use_of(
    number: int, part: Model, use: Callable[[Any, Any], Any] | None, resources: int
) -> Floats:
    """(pairs, resources)"""
    indices, of_pair = np.unique(part.table.pair_actions, return_inverse=True)
    if use is None:
        return np.asarray(indices[of_pair, None], np.float64)
    amounts = np.empty((len(indices), resources))
    for row, action in enumerate(Codec(part).to_actions(indices)):
        given = use(part, action if action.ndim else action.item())
        amount = np.atleast_1d(given)
        is_sound = amount.dtype.kind in "biuf" and amount.shape == (resources,)
        if not (is_sound and np.isfinite(amount).all()):
            raise SojournError(
                f"use(part, action) must return {resources} finite number(s), one for each entry "
                f"of budget, but for part {number} and action {action} it returned {given!r}."
            )
        amounts[row] = amount
    return amounts[of_pair]


def _outcomes_of(number: int, table: TransitionTable) -> tuple[list[int], Ints, Floats]:
    """How many each pair has, where they lead, and their numbers. Rewards stay random."""
    dynamics, targets, numbers = dynamics_of(table), [], []
    for state, action in zip(table.pair_states, table.pair_actions, strict=True):
        count = outcomes_of(dynamics, table.state_vectors[state], action)
        possible = np.flatnonzero(dynamics.numbers[:count, PROBABILITY])
        targets.append(dynamics.next_states[possible])
        numbers.append(dynamics.numbers[possible])
        numbers[-1][:, PROBABILITY] /= numbers[-1][:, PROBABILITY].sum()
    joined = np.vstack(numbers)
    if (joined[:, TIME] != 1).any() or joined[:, TIME_CV].any():
        raise SojournError(
            f"The parts of a Coupled move in step, so every stay must take exactly 1, and one of "
            f"part {number} ({table.name}) does not. Write the part in steps of one period."
        )
    return [len(each) for each in numbers], table.index_of(np.vstack(targets)), joined


def _idle_pairs(use: Floats, pair_starts: Ints, state_starts: Ints, budget: Floats) -> Ints:
    """With these pairs within the budget, every state of the whole has a legal action."""
    least = np.minimum.reduceat(use, pair_starts[:-1])
    is_least = (use == np.repeat(least, np.diff(pair_starts), axis=0)).all(axis=1)
    has_one = np.logical_or.reduceat(is_least, pair_starts[:-1])
    if not has_one.all():
        part = np.searchsorted(state_starts, has_one.argmin(), side="right") - 1
        raise SojournError(
            f"In some state of part {part}, no one action uses least of every resource. Give the "
            "part an action that does, such as waiting, at a penalty if need be."
        )
    needed = np.maximum.reduceat(least, state_starts[:-1]).sum(axis=0)
    if (needed > budget).any():
        raise SojournError(
            f"In some states the parts cannot use less than {needed.tolist()}, which is over the "
            "budget. Raise budget, or let a part wait in every state, at a penalty if need be."
        )
    candidates = np.flatnonzero(is_least)
    return candidates[np.searchsorted(candidates, pair_starts[:-1])]


class Work(NamedTuple):
    """The tables, with scratch space. Each thread needs its own."""

    tables: PartTables
    key: Ints
    states: Ints  # the number of each part's state
    pairs: Ints  # and of its pair
    left: Floats  # of the budget
    action: Ints  # a choice for each station

    @classmethod
    def on(cls, tables: PartTables) -> "Work":
        states, pairs = np.zeros((2, len(tables.state_starts) - 1), np.int64)
        key, left, action = tables.lookup.low.copy(), tables.budget.copy(), tables.sizes.copy()
        return cls(tables, key, states, pairs, left, action)


_INTS, _FLOATS = np.zeros(2, np.int64), np.zeros(1)
_PAIRS = _INTS, _INTS[None], _FLOATS[None], _INTS, _FLOATS, _INTS, _INTS, _FLOATS[None]
#: It has the type of every `Work`, for `unpacker`.
BLANK_WORK = Work.on(PartTables(BLANK_LOOKUP, _INTS, _INTS, _INTS, _INTS, _FLOATS, *_PAIRS))


def number_parts(tables: PartTables, states: Ints) -> Ints:
    """(n, parts): the number of each part's state, in each of these states of the whole."""
    numbers = np.empty((len(states), len(tables.state_starts) - 1), np.int64)
    _number_all(Work.on(tables), np.array(states, np.int64), numbers)
    return numbers


@kernel
def _number_all(work: Work, states: Ints, numbers: Ints) -> None:
    for row in range(len(states)):
        locate(work, states[row])
        copy_state(work.states, numbers[row])


@kernel
def locate(work: Work, state: Ints) -> None:
    """Number each part's state, set it idle, and note what that leaves of the budget."""
    tables, key = work.tables, work.key
    copy_state(tables.budget, work.left)
    for part in range(len(work.states)):
        first, last = tables.coordinate_starts[part], tables.coordinate_starts[part + 1]
        key[0] = part
        for axis in range(1, len(key)):
            key[axis] = state[first + axis - 1] if first + axis <= last else 0
        number = number_of(tables.lookup, key, False)
        if number == ABSENT:
            raise SojournError("A part of this state is not among the states of that part's table.")
        work.states[part], work.pairs[part] = number, tables.idle[number]
        for resource in range(len(work.left)):
            work.left[resource] -= tables.use[work.pairs[part], resource]


@inline
def affords(work: Work, part: int, pair: int) -> bool:
    """Whether the budget lets a part change to this pair."""
    use, fits = work.tables.use, True
    for resource in range(len(work.left)):
        fits &= use[pair, resource] - use[work.pairs[part], resource] <= work.left[resource]
    return fits


@inline
def switch(work: Work, part: int, pair: int) -> None:
    use = work.tables.use
    for resource in range(len(work.left)):
        work.left[resource] -= use[pair, resource] - use[work.pairs[part], resource]
    work.pairs[part] = pair


@inline
def write_choices(work: Work, action: Ints) -> None:
    """Those of the parts' present pairs."""
    starts = work.tables.station_starts
    for part, pair in enumerate(work.pairs):
        for station in range(starts[part], starts[part + 1]):
            action[station] = work.tables.choices[pair, station - starts[part]]
