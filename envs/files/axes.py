"""Arrays over states and actions, whatever the order of their axes, as a listing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sojourn.envs.files.arrays import as_floats, as_matrix, list_pairs
from sojourn.envs.files.listing import Listing
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.arrays import Floats, Sparse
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
    fitting = [each for each in orders_that_fit(shape) if order in (None, each)]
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
        others = [each for each in orders_that_fit(shape) if each != order]
        likely = [each for each in others if sums_to_one(layers, each)]
        hint = f' As {INDICES[likely[0]]} they all do: pass order="{likely[0]}".' if likely else ""
        if not hint and n_actions > 1 and "sum to 0," in str(error):
            hint = " If the action is not legal there, give it a reward of minus infinity."
        raise SojournError(f"{error}{hint}") from None


def orders_that_fit(shape: Sequence[int]) -> list[str]:
    if len(shape) != 3 or 0 in shape:
        return []
    return [name for name, axis in ORDERS.items() if len(set(np.delete(shape, axis))) == 1]


def sums_to_one(layers: Floats | list[Sparse], order: str) -> bool:
    """Whether every row of probabilities sums to 1, or to 0 as an illegal action's may."""
    totals = _stacked(layers, order).sum(axis=1)
    return bool((np.isclose(totals, 1, atol=1e-3) | (totals == 0)).all())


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
        fits = each in orders_that_fit(shape) and shape[ORDERS[each]] == n_actions
        if fits and shape[ORDERS[each] - 1] == n_states:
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
