"""What can be told from which moves are possible, whatever their chances."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sojourn.agents.chains.components import components, leaves
from sojourn.envs.engine.jit import kernel
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.tables.rows import Rows

NO_PAIR = -1


class EndComponents(NamedTuple):
    """The largest sets of states in which a policy can stay for ever and visit them all."""

    labels: Ints  # of each state, from 0; a state in none has a label to itself
    inside: Flags  # the pairs that stay in their component


class _Arrivals(NamedTuple):
    """The pairs that can lead to each state."""

    starts: Ints
    pairs: Ints
    owners: Ints  # the state of each pair


def end_components(rows: Rows, allowed: Flags) -> EndComponents:
    """Those that use only `allowed` pairs."""
    inside, arrivals = allowed.copy(), None
    if not allowed.any():
        return EndComponents(np.arange(rows.count), inside)
    while True:
        labels = components(rows, inside).labels
        leaving = inside & leaves(rows, labels)
        inside &= ~leaving
        moves = inside & leaves(rows, np.arange(rows.count))
        if not (leaving.any() and moves.any()):
            return EndComponents(labels if moves.any() else np.arange(rows.count), inside)
        arrivals = arrivals or _arrivals(rows)
        _prune(rows, arrivals, inside, moves)


def sure_to_end(rows: Rows, allowed: Flags) -> Flags:
    """The `allowed` pairs after which some policy of such pairs ends the episode for certain."""
    arrivals = _arrivals(rows)
    allowed = allowed & (leaves(rows, np.arange(rows.count)) | (rows.times > 0))
    while True:
        _prune(rows, arrivals, allowed, allowed.copy())
        steps, _ = _steps_to(rows, arrivals, allowed, allowed & (rows.times > 0))
        stranded = allowed & (steps[rows.pair_states] == rows.count)
        if not stranded.any():
            return allowed
        allowed &= ~stranded


def toward(rows: Rows, allowed: Flags, goals: Flags) -> Ints:
    """For each state, a pair on the way to one of the pairs `goals`, or else NO_PAIR.

    Of the allowed pairs that can get nearer, it is the one that gets nearest on average.
    """
    steps, nearer = _steps_to(rows, _arrivals(rows), allowed, goals)
    pairs = rows.best(np.where(nearer, -(rows.transitions @ (steps + 1.0)), -np.inf))
    return np.where(steps < rows.count, pairs, NO_PAIR)


def toward_the_end(rows: Rows) -> Ints:
    return toward(rows, np.ones(len(rows.times), bool), rows.times > 0)


def restricted(rows: Rows, kept: Flags) -> tuple[Rows, Ints]:
    """The rows of the `kept` pairs, which lead to no state without one, and their states."""
    if kept.all():
        return rows, np.arange(rows.count)
    states, sizes = np.unique(rows.pair_states[kept], return_counts=True)
    matrix = rows.transitions[np.flatnonzero(kept)][:, states]
    parts = (rows.actions[kept], rows.rewards[kept], rows.times[kept], matrix)
    return Rows(rows.states[states], np.r_[0, np.cumsum(sizes)], *parts, rows.discount), states


def collapsed(rows: Rows, parts: EndComponents, staying: Floats) -> tuple[Rows, Ints]:
    """Total reward, with each end component as one state, and the origin of each new pair.

    The pairs inside a component give way to one that ends the episode, has the origin NO_PAIR and
    pays `staying`, which is given by label.
    """
    labels, count = parts.labels, int(parts.labels.max()) + 1
    others = np.flatnonzero(~parts.inside)
    stays = np.unique(labels[rows.pair_states[parts.inside]])
    owners = np.r_[labels[rows.pair_states[others]], stays]
    order = np.argsort(owners, kind="stable")
    moves = rows.transitions[others]
    starts = np.r_[moves.indptr, np.full(len(stays), moves.nnz)]
    matrix = sparse.csr_array((moves.data, labels[moves.indices], starts), (len(owners), count))
    matrix = matrix[order]
    matrix.sum_duplicates()
    origins = np.r_[others, np.full(len(stays), NO_PAIR)][order]
    merged = Rows(
        np.arange(count)[:, None],
        np.searchsorted(owners[order], np.arange(count + 1)),
        origins,
        np.r_[rows.rewards[others], staying[stays]][order],
        np.r_[rows.times[others], np.ones(len(stays))][order],
        matrix,
        1.0,
    )
    return merged, origins


def by_label(labels: Ints, numbers: Floats, count: int | None = None) -> Floats:
    """The greatest of the numbers that have each label."""
    most = np.full(count or int(labels.max()) + 1, -np.inf)
    np.maximum.at(most, labels, numbers)
    return most


def _arrivals(rows: Rows) -> _Arrivals:
    columns = rows.transitions.tocsc()
    columns.eliminate_zeros()
    starts, pairs = (part.astype(np.int64) for part in (columns.indptr, columns.indices))
    return _Arrivals(starts, pairs, rows.pair_states)


def _prune(rows: Rows, arrivals: _Arrivals, allowed: Flags, exits: Flags) -> None:
    """Forbid the pairs that can lead to another state that has none of the `exits` left."""
    left = np.bincount(rows.pair_states[exits], minlength=rows.count)
    allowed &= _attractor(arrivals, allowed, left)[1] > rows.count


def _steps_to(rows: Rows, arrivals: _Arrivals, allowed: Flags, goals: Flags) -> tuple[Ints, Flags]:
    """The fewest moves to a state with a goal, or `rows.count`, and the pairs that can save one."""
    is_away = np.bincount(rows.pair_states[goals], minlength=rows.count) == 0
    steps, by_pair = _attractor(arrivals, allowed, is_away.astype(np.int64))
    return steps, goals | (by_pair <= steps[rows.pair_states])


def _attractor(arrivals: _Arrivals, allowed: Flags, needed: Ints) -> tuple[Ints, Ints]:
    """The step at which a backward search takes each state and each pair, if it does.

    It takes an allowed pair once that can lead to another state that is taken, and a state once it
    has taken `needed` of its pairs. Otherwise the step is the number of states, or for a pair more.
    """
    count = len(needed)
    steps, by_pair = np.where(needed == 0, 0, count), np.full(len(allowed), count + 1)
    queue = np.argsort(needed > 0, kind="stable")
    _search_back(arrivals, allowed, needed, queue, int((needed == 0).sum()), (steps, by_pair))
    return steps, by_pair


@kernel
def _search_back(
    arrivals: _Arrivals, allowed: Flags, left: Ints, queue: Ints, size: int, out: tuple[Ints, Ints]
) -> None:
    (steps, by_pair), done = out, 0
    while done < size:
        state, done = queue[done], done + 1
        for pair in arrivals.pairs[arrivals.starts[state] : arrivals.starts[state + 1]]:
            owner = arrivals.owners[pair]
            if allowed[pair] and owner != state and by_pair[pair] > len(steps):
                by_pair[pair] = steps[state] + 1
                left[owner] -= 1
                if left[owner] == 0:
                    steps[owner], queue[size], size = by_pair[pair], owner, size + 1
