"""Users' arrays, checked and turned into a listing of outcomes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sojourn.envs.engine.dynamics import PROBABILITY, REWARD, REWARD_RATE, TIME, TIME_CV
from sojourn.envs.engine.expansion import PROBABILITY_TOLERANCE
from sojourn.envs.models.listed import END_LABEL, Listing
from sojourn.envs.models.model import MAX_ACTIONS, MAX_COORDINATE
from sojourn.envs.support.arrays import Flags, Floats, Ints, Sparse
from sojourn.envs.support.errors import SojournError

MAX_MAGNITUDE = 1e100  # far from overflow, even when squared


def list_arrays(transitions: Any, rewards: ArrayLike, times: ArrayLike | None) -> Listing:
    reward_grid = as_floats("rewards", rewards)
    if reward_grid.ndim != 2 or reward_grid.size == 0:
        raise SojournError(f"rewards must have shape (states, actions), not {reward_grid.shape}.")
    n_states, n_actions = reward_grid.shape
    expected = f"{n_actions} matrices of shape {(n_states, n_states)}, one for each action"
    if sparse.issparse(transitions) or not np.iterable(transitions):
        raise SojournError(f"transitions must be a sequence of {expected}.")
    matrices = [_matrix("Each of transitions", matrix) for matrix in transitions]
    if len(matrices) != n_actions or any(each.shape != (n_states,) * 2 for each in matrices):
        found = f"{len(matrices)} of shape {matrices[0].shape}" if matrices else "none"
        raise SojournError(
            f"rewards has shape {reward_grid.shape}, so transitions must hold {expected}; "
            f"it holds {found}."
        )
    time_grid = _spread("times", times, reward_grid.shape)
    actions, states = np.divmod(np.arange(reward_grid.size), n_states)
    stacked = sparse.vstack(matrices, format="csr")
    return list_pairs(states, actions, reward_grid.T.ravel(), stacked, time_grid.T.ravel(), None)


def list_pairs(
    states: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    transitions: Any,
    times: ArrayLike | None,
    state_vectors: ArrayLike | None,
) -> Listing:
    matrix = _matrix("transitions", transitions)
    pairs, n_states = matrix.shape
    pair_states, pair_actions = as_integers("states", states), as_integers("actions", actions)
    lumps = as_floats("rewards", rewards)
    for name, column in (("states", pair_states), ("actions", pair_actions), ("rewards", lumps)):
        if column.shape != (pairs,):
            raise SojournError(
                f"transitions has {pairs} rows, so {name} must have shape ({pairs},), one entry "
                f"per pair, not {column.shape}."
            )
    stays = _spread("times", times, (pairs,))

    def refuse(faulty: Flags, fault: str) -> None:
        if faulty.any():
            pair = faulty.argmax()
            raise SojournError(
                f"Pair {pair} (state {pair_states[pair]}, action {pair_actions[pair]}) {fault}"
            )

    refuse(
        (pair_states < 0) | (pair_states >= n_states),
        f"is out of range: transitions has columns for states 0 to {n_states - 1}.",
    )
    refuse(
        (pair_actions < 0) | (pair_actions >= MAX_ACTIONS),
        f"is out of range: actions are numbered from 0 to at most {MAX_ACTIONS - 1:,}.",
    )
    first_of_its_kind = np.zeros(pairs, bool)
    _, firsts = np.unique(pair_states * MAX_ACTIONS + pair_actions, return_index=True)
    first_of_its_kind[firsts] = True
    refuse(~first_of_its_kind, "is listed twice. Give each pair one row.")
    legal = lumps != -np.inf
    refuse(legal & (np.diff(matrix.indptr) == 0), "has probabilities that sum to 0, not 1.")

    entries = matrix.tocoo()
    kept = legal[entries.row]
    owners = entries.row[kept]
    zeros = np.zeros(len(owners))
    listing = Listing(
        states=pair_states[owners],
        actions=pair_actions[owners],
        next_states=entries.col[kept].astype(np.int64),
        numbers=np.column_stack([entries.data[kept], lumps[owners], zeros, stays[owners], zeros]),
        start_probabilities=np.eye(1, n_states)[0],
        n_actions=int(pair_actions.max()) + 1,
        state_vectors=None if state_vectors is None else check_vectors(state_vectors, n_states),
    )
    return checked_listing(listing)


def checked_listing(listing: Listing, locate: Callable[[Ints], str] | None = None) -> Listing:
    """Sort outcomes given in any order, or raise an error that names the first faulty pair.

    Args:
        locate: Says where the outcomes with these positions came from, to open a message.
    """
    starts = listing.start_probabilities
    n_states = len(starts)
    in_range = starts.ndim == 1 and ((starts >= 0) & (starts <= 2)).all()
    if not (in_range and abs(starts.sum() - 1) <= PROBABILITY_TOLERANCE):
        raise SojournError(
            f"{listing.name}: the probabilities of starting in each state must sum to 1, and "
            "none may be negative."
        )
    for name, column, limit in (
        ("state", listing.states, n_states),
        ("next state", listing.next_states, n_states),
        ("action", listing.actions, listing.n_actions),
    ):
        outside = (column < 0) | (column >= limit)
        if outside.any():
            raise SojournError(f"The {name} {column[outside][0]} is not within 0 to {limit - 1}.")

    def state_name(state: int) -> str:
        labels = listing.state_labels
        return f'"{labels[state]}"' if labels else str(state + listing.state_offset)

    idle = np.bincount(listing.states, minlength=n_states) == 0
    if idle.any():
        arrivals = np.flatnonzero(listing.next_states == idle.argmax())[:1]
        raise SojournError(
            f"{locate(arrivals) + ': s' if locate else 'S'}tate {state_name(int(idle.argmax()))} "
            "has no legal action. Give it one, if only to stay there."
        )

    order = _canonical_order(listing)
    states, actions, numbers = listing.states[order], listing.actions[order], listing.numbers[order]
    pair_of = np.cumsum(np.r_[False, (np.diff(states) != 0) | (np.diff(actions) != 0)])

    def refuse(faulty: Flags, fault: str) -> None:
        if faulty.any():
            first = faulty.argmax()
            action, labels = int(actions[first]), listing.action_labels
            name = f'"{labels[action]}"' if labels else str(action + listing.action_offset)
            pair = f"state {state_name(int(states[first]))}, action {name}"
            text = fault.format(pair=pair, total=totals[pair_of[first]])
            place = locate(order[faulty & (pair_of == pair_of[first])]) if locate else ""
            raise SojournError(f"{place}: {text}" if place else text[0].upper() + text[1:])

    totals = np.bincount(pair_of, numbers[:, PROBABILITY])
    refuse(~np.isfinite(np.abs(numbers).max(axis=1)), "{pair} has a number that is not finite.")
    refuse(numbers[:, PROBABILITY] < 0, "{pair} has a negative probability.")
    refuse(numbers[:, [TIME, TIME_CV]].min(axis=1) < 0, "{pair} has a negative time or time_cv.")
    unbalanced = np.abs(totals - 1) > PROBABILITY_TOLERANCE
    refuse(unbalanced[pair_of], "the probabilities of {pair} sum to {total:.9g}, not 1.")
    with np.errstate(over="ignore"):
        sizes = np.abs(numbers[:, REWARD]) + np.abs(numbers[:, REWARD_RATE]) * numbers[:, TIME]
    vast = np.maximum(sizes, numbers[:, [TIME, TIME_CV]].max(axis=1)) > MAX_MAGNITUDE
    refuse(vast, f"{{pair}} has a reward or a time above {MAX_MAGNITUDE:g}. Use larger units.")
    mean_times = np.bincount(pair_of, numbers[:, PROBABILITY] * numbers[:, TIME])
    refuse(mean_times[pair_of] <= 0, "{pair} takes no time. Give it a time above 0.")
    next_states = listing.next_states[order]
    if listing.terminal is not None:
        goes_on = (next_states != listing.terminal) | (sizes != 0)
        refuse(goes_on & (states == listing.terminal), "{pair} must stay put and pay nothing.")
    # Sums that are 1 but for the last bits stay, so that a stored listing loads unchanged.
    numbers[:, PROBABILITY] /= np.where(np.abs(totals - 1) > 1e-14, totals, 1.0)[pair_of]
    return replace(
        listing,
        states=states,
        actions=actions,
        next_states=next_states,
        numbers=numbers,
        start_probabilities=starts / starts.sum(),
    )


def _canonical_order(listing: Listing) -> Ints:
    """One order for the same outcomes however they were listed, so that seeded runs agree."""
    keys = np.array([listing.next_states, listing.states * listing.n_actions + listing.actions])
    order = np.lexsort(keys)
    repeats = (np.diff(keys[:, order]) == 0).all(axis=0)
    places = np.flatnonzero(np.r_[repeats, False] | np.r_[False, repeats])
    tied = order[places]
    order[places] = tied[np.lexsort((*listing.numbers[tied].T, *keys[:, tied]))]
    return order


def with_end_state(listing: Listing, ends: Flags, label: str = END_LABEL) -> Listing:
    """Lead the outcomes that end an episode to a new last state, which absorbs."""
    end, actions = len(listing.start_probabilities), np.arange(listing.n_actions)
    stays = np.full(len(actions), end)
    vectors, labels = listing.state_vectors, listing.state_labels
    if vectors is not None:
        vectors = np.vstack([vectors, vectors.min(axis=0) - np.eye(1, vectors.shape[1], dtype=int)])
    return replace(
        listing,
        states=np.r_[listing.states, stays],
        actions=np.r_[listing.actions, actions],
        next_states=np.r_[np.where(ends, end, listing.next_states), stays],
        numbers=np.vstack([listing.numbers, np.tile([1.0, 0.0, 0.0, 1.0, 0.0], (len(actions), 1))]),
        start_probabilities=np.r_[listing.start_probabilities, 0.0],
        state_vectors=vectors,
        state_labels=None if labels is None else [*labels, label],
        terminal=end,
    )


def check_vectors(state_vectors: ArrayLike, n_states: int) -> Ints:
    vectors = as_integers("state_vectors", state_vectors)
    vectors = vectors[:, None] if vectors.ndim == 1 else vectors
    if vectors.ndim != 2 or len(vectors) != n_states or vectors.shape[1] == 0:
        raise SojournError(f"state_vectors must have shape ({n_states}, R), not {vectors.shape}.")
    order = np.lexsort(vectors.T)
    repeats = np.flatnonzero((np.diff(vectors[order], axis=0) == 0).all(axis=1))
    if len(repeats):
        one, other = order[repeats[0] : repeats[0] + 2]
        raise SojournError(
            f"States {one} and {other} have the same vector, {vectors[one].tolist()}. "
            "Add a coordinate that tells them apart."
        )
    return np.ascontiguousarray(vectors)


def as_floats(name: str, values: Any) -> Floats:
    try:
        return np.asarray(values.toarray() if sparse.issparse(values) else values, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise SojournError(f"{name} must be a regular array of numbers: {error}") from error


def as_integers(name: str, values: ArrayLike) -> Ints:
    numbers = as_floats(name, values)
    whole = (numbers == np.rint(numbers)) & (np.abs(numbers) <= MAX_COORDINATE)
    if not whole.all():
        raise SojournError(f"{name} must hold whole numbers, but holds {numbers[~whole][0]}.")
    return numbers.astype(np.int64)


def _spread(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    numbers = as_floats(name, 1.0 if values is None else values)
    if numbers.shape not in ((), shape):
        raise SojournError(f"{name} must be one number or have shape {shape}, not {numbers.shape}.")
    return np.broadcast_to(numbers, shape)


def _matrix(name: str, values: Any) -> Sparse:
    values = values if sparse.issparse(values) else as_floats(name, values)
    if values.ndim != 2 or 0 in values.shape:
        raise SojournError(f"{name} must be a matrix, but has shape {values.shape}.")
    return sparse.csr_array(values, dtype=np.float64)
