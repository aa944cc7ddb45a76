"""A file of arrays as a listing: which array is which, and in what order its axes are."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sojourn.envs.files import axes
from sojourn.envs.files.array_archives import PICKLED
from sojourn.envs.files.arrays import as_floats, as_integers, list_pairs
from sojourn.envs.files.headings import IGNORED, ColumnsLike, Headings, key_of
from sojourn.envs.files.listing import Listing
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.arrays import Sparse
from sojourn.envs.support.errors import SojournError, warn

# The usual names of each array. Where a file has several of them, it must say which is meant.
_USUAL = {
    "transitions": "p t q tr trans transition transitionmatrix transitionprobabilities "
    "transitionprobs probability probabilities prob probs",
    "rewards": "r rew reward rewardmatrix",
    "costs": "c cost costmatrix",
    "times": "time tau duration durations",
    "start": "s0 p0 mu mu0 d0 rho rho0 isd init initial initialstate startstate startdist "
    "startdistribution initdist initialdist initialdistribution initialstatedistrib "
    "initialstatedistribution startprobs",
    "states": "sindices",
    "actions": "aindices",
}
_SYMBOLS = ("p0", "mu", "mu0", "d0", "rho", "rho0")  # as one number, a rate or a load, not a start
_MOST_LISTED = 20
_PARTS_OF_CSR = ("data", "indices", "indptr")


def list_array_file(
    name: str,
    arrays: dict[str, Any],
    names: ColumnsLike,
    order: str | None,
    start: str | int | None,
    counts_from_one: bool,
) -> Listing:
    if "transitions" not in arrays and arrays.keys() >= set(_PARTS_OF_CSR):
        parts = [_usable(name, key, arrays.pop(key)) for key in _PARTS_OF_CSR]
        arrays["transitions"] = _compressed_rows(name, *parts)
    keys = _keys(name, arrays, Headings(names, list(_USUAL)))
    found = {role: _usable(name, key, arrays[key]) for role, key in keys.items()}
    try:
        listing = _listing(found, order, _start(found.get("start"), start, counts_from_one))
    except SojournError as error:
        raise type(error)(f"{name}: {error}") from error
    return replace(listing, name=name, costs="costs" in found)


def _listing(found: dict[str, Any], order: str | None, start: Any) -> Listing:
    transitions, rewards = found["transitions"], found.get("rewards")
    if rewards is None:
        costs = axes.as_layers("costs", found["costs"])
        rewards = [-each for each in costs] if isinstance(costs, list) else 0.0 - costs
    if getattr(transitions, "ndim", 3) == 2 and found.keys() >= {"states", "actions"}:
        pairs = found["states"], found["actions"]
        return list_pairs(*pairs, rewards, transitions, found.get("times"), None, start)
    if order is None and isinstance(transitions, np.ndarray):
        order = _only_order(as_floats("transitions", transitions))
    return axes.list_arrays(transitions, rewards, found.get("times"), order, start)


def _only_order(transitions: Any) -> str | None:
    fitting = axes.orders_that_fit(transitions.shape)
    if len(fitting) < 2 or transitions.size == 1:
        return None
    fitting = [order for order in fitting if axes.sums_to_one(transitions, order)]
    if len(fitting) > 1:
        choices = (f'order="{order}" for {axes.INDICES[order]}' for order in fitting)
        raise SojournError(
            f"the transitions have shape {transitions.shape}, with as many states as actions, so "
            f"the order of their axes cannot be told. Pass {' or '.join(choices)}."
        )
    return next(iter(fitting), None)


def _keys(name: str, arrays: dict[str, Any], headings: Headings) -> dict[str, str]:
    """The name in the file of each array that is read."""
    given = headings.renamed | dict(zip(arrays, headings.in_turn, strict=False))
    for key in given.keys() - arrays.keys():
        raise unknown(f"array of {name}", key, arrays)
    keys = {role: key for key, role in given.items() if role != IGNORED}
    free = [key for key in arrays if key not in given]
    for role in (role for role in _USUAL if role not in keys):
        claims = [key for key in free if key_of(key) == role]
        claims = claims or [key for key in free if key_of(key) in _USUAL[role].split()]
        if role == "transitions":  # T may be a horizon, and Q a table of values
            claims = [key for key in claims if _axes(arrays[key]) > 2] or claims
        claims = [key for key in claims if _axes(arrays[key]) or key_of(key) not in _SYMBOLS]
        if len(claims) > 1:
            raise SojournError(
                f"{name} holds {_held(arrays)}, and the {role} could be {' or '.join(claims)}. "
                f'Say which, as in columns="{claims[0]}:{role}".'
            )
        if claims:
            keys[role] = claims[0]
    free = [key for key in free if key not in keys.values() and _axes(arrays[key])]
    missing = [role for role in ("transitions", "rewards") if role not in keys]
    missing = [role for role in missing if role != "rewards" or "costs" not in keys]
    if missing:
        raise _unnamed(name, arrays, given, free, missing)
    if keys.keys() >= {"rewards", "costs"}:
        raise SojournError(
            f'{name} holds both rewards and costs. Leave one out: columns="{keys["costs"]}:-".'
        )
    if free:
        warn(
            f"{name}: {', '.join(free[:_MOST_LISTED])} will be ignored. To read one, pass "
            f'columns="{free[0]}:times" or columns="{free[0]}:start".'
        )
    return keys


def _unnamed(
    name: str, arrays: dict[str, Any], given: dict[str, str], free: list[str], missing: list[str]
) -> SojournError:
    fault = f"{name} holds {_held(arrays)}, and none is named {' or '.join(missing)}."
    if len(free) < len(missing):
        return SojournError(f"{fault} Add them, or name the file of rewards with rewards=.")
    likely = sorted(free, key=lambda key: (-_axes(arrays[key]), not _are_shares(arrays[key])))
    argument = ",".join(map(":".join, [*given.items(), *zip(likely, missing, strict=False)]))
    return SojournError(f'{fault} Say which is which: probably columns="{argument}".')


def _start(stored: Any, given: str | int | None, counts_from_one: bool) -> Any:
    if given is not None:
        return as_floats("start", given)
    if counts_from_one and stored is not None and np.ndim(stored) == 0:
        state = int(as_integers("start", stored))
        raise SojournError(
            f"its start is state {state}, and MATLAB counts from 1, Python from 0. Pass "
            f"start={max(state - 1, 0)} if it counts from 1, or else start={state}."
        )
    return stored


def _compressed_rows(name: str, data: Any, indices: Any, bounds: Any) -> Sparse:
    try:
        matrix = sparse.csr_array((as_floats("data", data), indices, bounds))
        matrix.check_format(full_check=True)  # SciPy's routines trust its indices
    except (ValueError, TypeError, IndexError) as error:
        raise SojournError(
            f"{name}: data, indices and indptr are no CSR matrix: {error}."
        ) from error
    return matrix


def _usable(name: str, key: str, value: Any) -> Any:
    if value is PICKLED:
        raise SojournError(
            f"{name}: {key} holds Python objects, and loading a pickle could run code. Save it as "
            "an array of numbers, or load it yourself and call TransitionTable.from_arrays."
        )
    return value


def _axes(value: Any) -> int:
    if value is PICKLED or isinstance(value, list):
        return 3
    return int(value.ndim) if value.dtype.kind in "biuf" else 0


def _are_shares(value: Any) -> bool:
    is_cube = isinstance(value, np.ndarray) and value.ndim == 3 and value.dtype.kind in "biuf"
    return is_cube and any(
        axes.sums_to_one(value, each) for each in axes.orders_that_fit(value.shape)
    )


def _held(arrays: dict[str, Any]) -> str:
    listed = itertools.islice(arrays.items(), _MOST_LISTED)
    return ", ".join(f"{key} {_described(value)}" for key, value in listed) or "nothing"


def _described(value: Any) -> str:
    if value is PICKLED:
        return "(pickled)"
    return f"(a list of {len(value)})" if isinstance(value, list) else str(value.shape)
