"""The arrays in a .npy, .npz or .mat file: which is which, and in what order its axes are.

Sizes are checked before any array is built, and no pickle is loaded.
"""

import io
import itertools
import math
import struct
import zipfile
import zlib
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from scipy import sparse

from sojourn.envs.files import arrays, columns
from sojourn.envs.files.arrays import as_floats, as_integers
from sojourn.envs.files.headings import IGNORED, ColumnsLike, Headings, key_of
from sojourn.envs.files.listing import Listing
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.errors import SojournError, warn

_NPY, MAT = b"\x93NUMPY", b"MATLAB 5.0"
_MAT_HEADER, _MAT_COMPRESSED = 128, 15  # its length, and the type of a compressed element
_FLOAT_BYTES = 8  # what each number takes once read, however it was stored
_PICKLED = object()  # stands for an array of Python objects, which only unpickling could read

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


def holds_arrays(data: bytes) -> bool:
    if data.startswith(columns.ZIP):
        with suppress(Exception), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    return data.startswith((_NPY, MAT))


def read_arrays(name: str, data: bytes) -> dict[str, Any]:
    """By name: arrays, sparse matrices, lists of either, and `_PICKLED`."""
    with columns.unreadable(name, "an array file", "Save it again."):
        if data.startswith(MAT):
            return _read_mat(name, data)
        if data.startswith(_NPY):
            _require_small(name, _npy_size(io.BytesIO(data)))
            return {"transitions": _read_npy(io.BytesIO(data))}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".npy")]
            _require_small(name, sum(part.file_size for part in parts))
            _require_small(name, sum(_npy_size(archive.open(part)) for part in parts))
            return {part.filename[:-4]: _read_npy(archive.open(part)) for part in parts}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, kind = read(file)
    return shape, kind


def _npy_size(file: IO[bytes]) -> int:
    """By its header, since NumPy sets that much memory aside whatever follows."""
    shape, kind = _npy_header(file)
    return abs(math.prod(shape)) * max(kind.itemsize, _FLOAT_BYTES)


def _read_npy(file: IO[bytes]) -> Any:
    if _npy_header(file)[1].hasobject:
        return _PICKLED
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _read_mat(name: str, data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # slow to import

    _require_small(name, _unpacked_size(data))
    listed = whosmat(io.BytesIO(data))
    counts = (math.prod(shape) for _, shape, kind in listed if kind != "sparse")
    _require_small(name, _FLOAT_BYTES * sum(counts))
    found: dict[str, Any] = {}
    for key, value in loadmat(io.BytesIO(data)).items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields and value.size == 1:  # a struct, such as mdp.P and mdp.R
            found |= {field: _from_matlab(value[field].item()) for field in fields}
        elif not key.startswith("__"):
            found[key] = _from_matlab(value)
    return found


def _unpacked_size(data: bytes) -> int:
    """Of a .mat file, as far as the limit."""
    tag, at, size = struct.Struct("<II" if data[126:128] == b"IM" else ">II"), _MAT_HEADER, 0
    while at + tag.size <= len(data) and size <= columns.MAX_BYTES:
        kind, length = tag.unpack_from(data, at)
        element = data[at + tag.size : at + tag.size + length]
        if kind == _MAT_COMPRESSED:
            element = zlib.decompressobj().decompress(element, columns.MAX_BYTES + 1 - size)
        at, size = at + tag.size + length, size + len(element)
    return size


def _from_matlab(value: Any) -> Any:
    """MATLAB has no vectors or lists: it saves them as matrices and cell arrays."""
    if sparse.issparse(value):
        if value.format == "csc":
            value.check_format(full_check=True)  # SciPy's routines trust its indices
        return value
    if value.dtype == object:
        return [_from_matlab(entry) for entry in value.ravel()]
    return value.squeeze() if value.ndim == 2 and 1 in value.shape else value


def _require_small(name: str, size: int) -> None:
    if size > columns.MAX_BYTES:
        raise columns.too_large(name, "bytes when unpacked", columns.MAX_BYTES)


def list_array_file(
    name: str,
    stored: dict[str, Any],
    names: ColumnsLike,
    order: str | None,
    start: str | int | None,
    counts_from_one: bool,
) -> Listing:
    if "transitions" not in stored and stored.keys() >= set(_PARTS_OF_CSR):
        data, *places = (_usable(name, key, stored.pop(key)) for key in _PARTS_OF_CSR)
        try:
            stored["transitions"] = sparse.csr_array((as_floats("data", data), *places))
            stored["transitions"].check_format(full_check=True)  # SciPy trusts its indices
        except (ValueError, TypeError, IndexError) as error:
            raise SojournError(
                f"{name}: data, indices and indptr are no CSR matrix: {error}."
            ) from error
    keys = _keys(name, stored, Headings(names, list(_USUAL)))
    found = {role: _usable(name, key, stored[key]) for role, key in keys.items()}
    try:
        listing = _listing(found, order, _start(found.get("start"), start, counts_from_one))
    except SojournError as error:
        raise type(error)(f"{name}: {error}") from error
    return replace(listing, name=name, costs="costs" in found)


def _listing(found: dict[str, Any], order: str | None, start: Any) -> Listing:
    transitions, rewards, times = map(found.get, ("transitions", "rewards", "times"))
    if rewards is None:
        costs = arrays.as_layers("costs", found["costs"])
        rewards = [-each for each in costs] if isinstance(costs, list) else 0.0 - costs
    if getattr(transitions, "ndim", 3) == 2 and found.keys() >= {"states", "actions"}:
        pairs = found["states"], found["actions"]
        return arrays.list_pairs(*pairs, rewards, transitions, times, None, start)
    if order is None and isinstance(transitions, np.ndarray) and transitions.size > 1:
        orders = arrays.stochastic_orders(as_floats("transitions", transitions))
        order = next(iter(orders), None)
        if len(orders) > 1:
            choices = (f'order="{each}" for {arrays.INDICES[each]}' for each in orders)
            raise SojournError(
                f"the transitions have shape {transitions.shape}, with as many states as actions, "
                f"so the order of their axes cannot be told. Pass {' or '.join(choices)}."
            )
    return arrays.list_arrays(transitions, rewards, times, order, start)


def _keys(name: str, stored: dict[str, Any], headings: Headings) -> dict[str, str]:
    """The name in the file of each array that is read."""
    given = headings.renamed | dict(zip(stored, headings.in_turn, strict=False))
    for key in given.keys() - stored.keys():
        raise unknown(f"array of {name}", key, stored)
    keys = {role: key for key, role in given.items() if role != IGNORED}
    free = [key for key in stored if key not in given]
    for role in (role for role in _USUAL if role not in keys):
        claims = [key for key in free if key_of(key) == role]
        claims = claims or [key for key in free if key_of(key) in _USUAL[role].split()]
        if role == "transitions":  # T may be a horizon, and Q a table of values
            claims = [key for key in claims if _axes(stored[key]) > 2] or claims
        claims = [key for key in claims if _axes(stored[key]) or key_of(key) not in _SYMBOLS]
        if len(claims) > 1:
            raise SojournError(
                f"{name} holds {_held(stored)}, and the {role} could be {' or '.join(claims)}. "
                f'Say which, as in columns="{claims[0]}:{role}".'
            )
        if claims:
            keys[role] = claims[0]
    free = [key for key in free if key not in keys.values() and _axes(stored[key])]
    missing = [role for role in ("transitions", "rewards") if role not in keys]
    missing = [role for role in missing if role != "rewards" or "costs" not in keys]
    if missing:
        raise _unnamed(name, stored, given, free, missing)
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
    name: str, stored: dict[str, Any], given: dict[str, str], free: list[str], missing: list[str]
) -> SojournError:
    fault = f"{name} holds {_held(stored)}, and none is named {' or '.join(missing)}."
    if len(free) < len(missing):
        return SojournError(f"{fault} Add them, or name the file of rewards with rewards=.")
    likely = sorted(free, key=lambda key: (-_axes(stored[key]), not _is_stochastic(stored[key])))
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


def _usable(name: str, key: str, value: Any) -> Any:
    if value is _PICKLED:
        raise SojournError(
            f"{name}: {key} holds Python objects, and loading a pickle could run code. Save it as "
            "an array of numbers, or load it yourself and call TransitionTable.from_arrays."
        )
    return value


def _axes(value: Any) -> int:
    if value is _PICKLED or isinstance(value, list):
        return 3
    return int(value.ndim) if value.dtype.kind in "biuf" else 0


def _is_stochastic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and bool(arrays.stochastic_orders(value))


def _held(stored: dict[str, Any]) -> str:
    listed = itertools.islice(stored.items(), _MOST_LISTED)
    return ", ".join(f"{key} {_described(value)}" for key, value in listed) or "nothing"


def _described(value: Any) -> str:
    if value is _PICKLED:
        return "(pickled)"
    return f"(a list of {len(value)})" if isinstance(value, list) else str(value.shape)
