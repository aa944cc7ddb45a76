"""The members of a Gymnasium space as rows of numbers, with no one-hot coding."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
from gymnasium import spaces

from sojourn.envs.support.arrays import Array, Floats
from sojourn.envs.support.errors import SojournError

MAX_NUMBERS = 100_000  # in one member, which is far past any that has a table
_LEAVES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)


class ConstantText(spaces.Text):
    """Text that is always the same, and so takes no place in a row."""

    def __init__(self, text: str) -> None:
        super().__init__(len(text), min_length=len(text), charset=text or " ")
        self.text = text


def with_constant_text(space: Any, member: Any = None) -> Any:
    """The space, with each part that is text taken to be as in `member` for good."""

    def part(key: Any) -> Any:
        return with_constant_text(space[key], None if member is None else member[key])

    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, part(key)) for key in space])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(part, range(len(space))))
    is_text = getattr(space, "dtype", None) is not None and space.dtype.kind in "SU"
    return ConstantText(str(member)) if is_text else space


class Layout:
    """A row holds the parts of a `Tuple` or a `Dict` end to end, in the space's own order."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        leaves = list(_leaves(space, ()))
        self.texts = [(keys, x.text) for keys, x in leaves if isinstance(x, ConstantText)]
        self._leaves = [(keys, x) for keys, x in leaves if not isinstance(x, ConstantText)]
        if not self._leaves:
            raise SojournError("Its observations hold only text. Show numbers.")
        ends = [_ends(leaf) for _, leaf in self._leaves]
        self.low, self.high = (
            np.concatenate(each, dtype=float) for each in zip(*ends, strict=True)
        )
        self.size = len(self.low)
        if self.size > MAX_NUMBERS:
            raise SojournError(f"A member of its space holds over {MAX_NUMBERS:,} numbers.")

    @property
    def choices(self) -> tuple[int, ...]:
        """How many values each number of a discrete space can take."""
        return tuple(int(width) + 1 for width in self.high - self.low)

    @property
    def names(self) -> list[str]:
        names = []
        for keys, leaf in self._leaves:
            name, count = ".".join(map(str, keys)), math.prod(leaf.shape or ())
            names += [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]
        return [name if name[:1].isalpha() else f"x{k}" for k, name in enumerate(names)]

    def row(self, member: Any) -> tuple[Any, ...]:
        """One member, quickly and unchecked."""
        numbers: list[Any] = []
        for keys, _ in self._leaves:
            part = reduce(getitem, keys, member)
            numbers += [part] if type(part) is int else np.asarray(part).ravel().tolist()
        return tuple(numbers)

    def rows(self, given: Any) -> tuple[Floats, bool]:
        """(n, size) for one member, a list of them or a batch, and whether it was just one."""
        try:
            is_list = isinstance(given, list) and given and isinstance(given[0], Mapping | tuple)
            if is_list and self._leaves[0][0]:
                return np.concatenate([self.rows(each)[0] for each in given]), False
            if isinstance(given, np.ndarray) and isinstance(self.space, spaces.Tuple):
                given = tuple(given.T)
            blocks, single = [], True
            for keys, leaf in self._leaves:
                part, shape = np.asarray(reduce(getitem, keys, given), float), leaf.shape or ()
                count = math.prod(shape)
                if count > 1 and part.shape[-len(shape) :] != shape and part.shape[-1:] != (count,):
                    raise ValueError(f"shape {part.shape}")
                single &= part.size == count and part.ndim <= len(shape)
                blocks.append(part.reshape(-1, count))
            return np.hstack(blocks), single
        except (TypeError, ValueError, LookupError) as error:
            raise SojournError(
                f"Expected a member of {self.space}, or a batch of them, not {given!r:.200}."
            ) from error

    def build(self, rows: Array) -> Any:
        """A row as a member, or (n, size) as a vector environment's batch."""
        return _build(self.space, rows, [0])


def _leaves(space: Any, keys: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(space, (*_LEAVES, ConstantText)):
        yield keys, space
    elif isinstance(space, spaces.Dict | spaces.Tuple) and len(space):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _leaves(inner, (*keys, key))
    else:
        raise SojournError(
            f"Its spaces must be Discrete, MultiDiscrete, MultiBinary, Box, Tuple or Dict, not "
            f"{space}."
        )


def _ends(leaf: Any) -> tuple[Array, Array]:
    if isinstance(leaf, spaces.Box):
        return leaf.low.ravel(), leaf.high.ravel()
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(leaf.shape).ravel(), np.ones(leaf.shape).ravel()
    counts = leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec
    return np.ravel(leaf.start), np.ravel(leaf.start + counts - 1)


def _build(space: Any, rows: Array, used: list[int]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _build(inner, rows, used) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_build(inner, rows, used) for inner in space)
    if isinstance(space, ConstantText):
        return space.text if rows.ndim == 1 else [space.text] * len(rows)
    first, used[0] = used[0], used[0] + math.prod(space.shape)
    return rows[..., first : used[0]].astype(space.dtype).reshape(rows.shape[:-1] + space.shape)[()]


def space_to_json(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "parts": [[key, space_to_json(space[key])] for key in space]}
    if isinstance(space, spaces.Tuple | spaces.OneOf):
        kind = "Tuple" if isinstance(space, spaces.Tuple) else "OneOf"
        return {"kind": kind, "parts": [space_to_json(inner) for inner in space.spaces]}
    if isinstance(space, spaces.Sequence):
        part = space_to_json(space.feature_space)
        return {"kind": "Sequence", "part": part, "stack": space.stack}
    if isinstance(space, ConstantText):
        return {"kind": "Text", "text": space.text}
    if not isinstance(space, _LEAVES):
        raise SojournError(f"A file cannot hold {space}. Describe it by numbers, with a wrapper.")
    low, high = ([None if math.isinf(x) else x for x in end.tolist()] for end in _ends(space))
    kind = next(each.__name__ for each in _LEAVES if isinstance(space, each))
    shape = [int(length) for length in space.shape or ()]
    return {"kind": kind, "shape": shape, "dtype": space.dtype.name, "low": low, "high": high}


def space_from_json(data: dict[str, Any]) -> spaces.Space[Any]:
    if data["kind"] == "Dict":
        return spaces.Dict([(key, space_from_json(part)) for key, part in data["parts"]])
    if data["kind"] in ("Tuple", "OneOf"):
        parts = [space_from_json(part) for part in data["parts"]]
        return spaces.Tuple(parts) if data["kind"] == "Tuple" else spaces.OneOf(parts)
    if data["kind"] == "Sequence":
        return spaces.Sequence(space_from_json(data["part"]), stack=bool(data["stack"]))
    if data["kind"] == "Text":
        return ConstantText(str(data["text"]))
    dtype: Any = np.dtype(str(data["dtype"]))
    if dtype.kind not in "biuf":
        raise ValueError(f"{dtype} is not the type of a space.")
    low, high = (
        np.array([none if x is None else x for x in data[end]], dtype).reshape(data["shape"])
        for end, none in (("low", -np.inf), ("high", np.inf))
    )
    if data["kind"] == "Box":
        return spaces.Box(low, high, dtype=dtype)
    if data["kind"] == "MultiBinary":
        return spaces.MultiBinary(len(low) if low.ndim == 1 else low.shape)
    if (high < low).any():
        raise ValueError("a space is empty.")
    if data["kind"] == "Discrete":
        typed = {} if dtype == np.int64 else {"dtype": dtype}  # an argument since Gymnasium 1.2.1
        return spaces.Discrete(int(high) - int(low) + 1, start=int(low), **typed)
    return spaces.MultiDiscrete(high - low + 1, dtype, start=low)
