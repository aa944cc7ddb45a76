"""Users' arrays, over states and actions or with a row for each pair, as a listing of outcomes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sojourn.envs.engine.process import MAX_ACTIONS, MAX_COORDINATE
from sojourn.envs.files.listing import Listing, checked_listing
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.arrays import Flags, Floats, Ints, Sparse
from sojourn.envs.support.errors import SojournError

#: The axis of the actions in each order. The first is the default where shapes do not tell.
ORDERS = {"action-first": 0, "state-first": 1, "action-last": 2}
INDICES = {"action-first": "[a, s, s']", "state-first": "[s, a, s']", "action-last": "[s, s', a]"}


def list_arrays(
    transitions: Any,
    rewards: Any,
    times: Any = None,
    order: str | None = None,
    start: ArrayLike | None = None,
) -> Listing:
    check_choice("order", order, [*ORDERS, None])
    layers = as_layers("transitions", transitions)
    shape = _shape(layers)
    fitting = [each for each in _orders_that_fit(shape) if order in (None, each)]
    if not fitting:
        wanted = INDICES[order] if order else " or ".join(INDICES.values())
        raise SojournError(
            f"transitions has shape {shape}, but must be indexed {wanted}. For one row per "
            "state and action, use from_pairs."
        )
    order = fitting[0]
    matrix, n_actions = _stacked(layers, order), shape[ORDERS[order]]
    actions, states = np.divmod(np.arange(matrix.shape[0]), matrix.shape[1])
    lumps = _by_pair("rewards", rewards, order, shape)
    stays = _by_pair("times", 1.0 if times is None else times, order, shape)
    try:
        return list_pairs(states, actions, lumps, matrix, stays, None, start)
    except SojournError as error:
        if not str(error).endswith("not 1."):
            raise
        likely = [each for each in stochastic_orders(layers) if each != order]
        hint = f' As {INDICES[likely[0]]} they all do: pass order="{likely[0]}".' if likely else ""
        if not hint and n_actions > 1 and "sum to 0," in str(error):
            hint = " If the action is not legal there, give it a reward of minus infinity."
        raise SojournError(f"{error}{hint}") from None


def _orders_that_fit(shape: tuple[int, ...]) -> list[str]:
    if len(shape) != 3 or 0 in shape:
        return []
    return [name for name, axis in ORDERS.items() if len(set(np.delete(shape, axis))) == 1]


def stochastic_orders(layers: Floats | list[Sparse]) -> list[str]:
    """Those in which every row of probabilities sums to 1, or to 0 as an illegal action's may."""
    sums = {each: _stacked(layers, each).sum(axis=1) for each in _orders_that_fit(_shape(layers))}
    return [each for each, x in sums.items() if (np.isclose(x, 1, atol=1e-3) | (x == 0)).all()]


def as_layers(name: str, values: Any) -> Floats | list[Sparse]:
    """An array, or a list of matrices of one shape if any is sparse."""
    if sparse.issparse(values) and values.ndim == 3:
        return [as_matrix(name, values[layer]) for layer in range(values.shape[0])]
    is_regular = isinstance(values, np.ndarray) and values.dtype != object
    if sparse.issparse(values) or is_regular or not np.iterable(values):
        return as_floats(name, values)
    entries = list(values)
    if not any(sparse.issparse(entry) for entry in entries):
        return as_floats(name, values if hasattr(values, "columns") else entries)
    matrices = [as_matrix(f"Each of {name}", entry) for entry in entries]
    if len(shapes := {each.shape for each in matrices}) > 1:
        raise SojournError(f"The matrices of {name} must have one shape, not {sorted(shapes)}.")
    return matrices


def _shape(layers: Floats | list[Sparse]) -> tuple[int, ...]:
    return (len(layers), *layers[0].shape) if isinstance(layers, list) else layers.shape


def _stacked(layers: Floats | list[Sparse], order: str) -> Sparse:
    """A row for each pair, action after action, and a column for each next state."""
    shape = _shape(layers)
    if isinstance(layers, list):
        entries = sparse.vstack(layers, format="coo")
        indices = [*np.divmod(entries.row.astype(np.int64), shape[1]), entries.col]
        values = entries.data
    else:
        indices = list(np.nonzero(layers))
        values = layers[tuple(indices)]
    actions = indices.pop(ORDERS[order]).astype(np.int64)
    n_actions, n_states = shape[ORDERS[order]], shape[ORDERS[order] - 1]
    places = actions * n_states + indices[0], indices[1]
    return sparse.csr_array((values, places), shape=(n_actions * n_states, n_states))


def _by_pair(name: str, values: Any, order: str, wanted: tuple[int, ...]) -> Floats | Sparse:
    """A number for each row of the stacked transitions, or a matrix like them."""
    layers = as_layers(name, values)
    shape, n_actions, n_states = _shape(layers), wanted[ORDERS[order]], wanted[ORDERS[order] - 1]
    for each in (order, *ORDERS):
        if shape == tuple(np.insert([n_states, n_states], ORDERS[each], n_actions)):
            return _stacked(layers, each)
    if shape in ((), (n_states,)):
        return np.broadcast_to(layers, (n_actions, n_states)).ravel()
    if shape in ((n_states, n_actions), (n_actions, n_states)):
        return np.ravel(layers, "F" if shape == (n_states, n_actions) else "C")
    raise SojournError(
        f"transitions has {n_states} states and {n_actions} actions, so {name} must have shape "
        f"{(n_states, n_actions)} for [s, a], {(n_states,)} for [s], or {wanted} for each "
        f"outcome, not {shape}."
    )


def list_pairs(
    states: ArrayLike,
    actions: ArrayLike,
    rewards: Any,
    transitions: Any,
    times: Any,
    state_vectors: ArrayLike | None,
    start: ArrayLike | None = None,
) -> Listing:
    """`rewards` and `times` have an entry per pair or, like `transitions`, per outcome."""
    matrix = as_matrix("transitions", transitions)
    pairs, n_states = matrix.shape
    pair_states, pair_actions = as_integers("states", states), as_integers("actions", actions)
    for name, column in (("states", pair_states), ("actions", pair_actions)):
        if column.shape != (pairs,):
            raise _not_one_per_pair(name, column.shape, pairs)
    entries = matrix.tocoo()
    lumps, barred = _by_outcome("rewards", rewards, entries)
    stays, _ = _by_outcome("times", 1.0 if times is None else times, entries)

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
    _, firsts = np.unique(pair_states * MAX_ACTIONS + pair_actions, return_index=True)
    refuse(np.bincount(firsts, minlength=pairs) == 0, "is listed twice. Give each pair one row.")
    refuse(~barred & (np.diff(matrix.indptr) == 0), "has probabilities that sum to 0, not 1.")

    kept = ~barred[entries.row]
    owners = entries.row[kept]
    zeros = np.zeros(len(owners))
    listing = Listing(
        states=pair_states[owners],
        actions=pair_actions[owners],
        next_states=entries.col[kept].astype(np.int64),
        numbers=np.column_stack([entries.data[kept], lumps[kept], zeros, stays[kept], zeros]),
        start_probabilities=_start_probabilities(0 if start is None else start, n_states),
        n_actions=int(pair_actions.max()) + 1,
        state_vectors=None if state_vectors is None else check_vectors(state_vectors, n_states),
    )
    return checked_listing(listing)


def _by_outcome(name: str, values: Any, entries: Sparse) -> tuple[Floats, Flags]:
    """The number of each entry of the transitions, and the pairs that minus infinity bars."""
    pairs = entries.shape[0]
    numbers = values if sparse.issparse(values) else as_floats(name, values)
    if numbers.shape in ((), (pairs,)):
        numbers = np.broadcast_to(as_floats(name, numbers), pairs)
        return numbers[entries.row], numbers == -np.inf
    if numbers.shape != entries.shape:
        raise _not_one_per_pair(name, numbers.shape, pairs)
    numbers = as_matrix(name, numbers)
    found = np.asarray(numbers[entries.row, entries.col]) if entries.nnz else np.zeros(0)
    found[entries.data == 0] = 0.0
    is_empty = np.bincount(entries.row, minlength=pairs) == 0
    barred = np.bincount(entries.row, found == -np.inf, pairs) > 0
    return found, barred | (is_empty & ((numbers == -np.inf).sum(axis=1) > 0))


def _not_one_per_pair(name: str, shape: tuple[int, ...], pairs: int) -> SojournError:
    return SojournError(
        f"transitions has {pairs} rows, so {name} must have shape ({pairs},), one entry per pair, "
        f"not {shape}."
    )


def _start_probabilities(start: ArrayLike, n_states: int) -> Floats:
    given = as_floats("start", start)
    if given.shape == (n_states,):
        return given
    if given.ndim or not (0 <= given < n_states and given == int(given)):
        raise SojournError(
            f"start must be a state from 0 to {n_states - 1}, or a probability for each state, "
            f"not {f'an array of shape {given.shape}' if given.ndim else f'{given:g}'}."
        )
    return np.array(np.arange(n_states) == given, np.float64)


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


def as_matrix(name: str, values: Any) -> Sparse:
    values = values if sparse.issparse(values) else as_floats(name, values)
    if values.ndim != 2 or 0 in values.shape:
        raise SojournError(f"{name} must be a matrix, but has shape {values.shape}.")
    return sparse.csr_array(values, dtype=np.float64)
