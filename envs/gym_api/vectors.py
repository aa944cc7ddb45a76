"""The observations and actions of any Gymnasium space as vectors, with no one-hot coding."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import getitem
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from sojourn.envs.gym_api.masks import MASK_KEY
from sojourn.envs.models.layout import Layout, space_from_json, space_to_json
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError

_SEQUENCE_HEAD = 16  # a sequence is shown as its length, and this many of its first entries
_MAX_CHOICES = 1_000_000  # a part with more is an amount, for which nobody lists a mask
_LABELS = (spaces.Discrete, spaces.MultiDiscrete)
_ARRAYS = (*_LABELS, spaces.Box, spaces.MultiBinary)


class ObservationVector:
    """Call it with an observation for its numbers, whatever their type and range.

    The mask is left out, and so is text, unless `keep_text` asks for the characters of a `Text`.
    """

    def __init__(self, space: spaces.Space[Any], keep_text: bool = False) -> None:
        leaves = [(keys, leaf) for keys, leaf in _leaves(space, ()) if keys != (MASK_KEY,)]
        kept = spaces.Text if keep_text else ()
        self._describe([(keys, x) for keys, x in leaves if isinstance(x, kept) or not _is_text(x)])

    def _describe(self, leaves: list[tuple[tuple[Any, ...], Any]]) -> None:
        widths = [_width(leaf) for _, leaf in leaves]
        self.size = sum(widths)
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        #: Which entries come from a `Discrete` or a `MultiDiscrete`, and so may have no order.
        self.is_label: Flags = np.zeros(self.size, bool)
        self.names: list[str] = []
        self._leaves = []
        for (keys, leaf), width in zip(leaves, widths, strict=True):
            place = slice(len(self.names), len(self.names) + width)
            self._leaves.append((keys, leaf, place, isinstance(leaf, _ARRAYS)))
            name = ".".join(map(str, keys)) or "x"
            self.names += [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]
            self.is_label[place] = isinstance(leaf, _LABELS)
            if isinstance(leaf, spaces.Box):  # an image may be past the size of a Layout
                self.low[place], self.high[place] = leaf.low.ravel(), leaf.high.ravel()
            elif isinstance(leaf, _ARRAYS):
                layout = Layout(leaf)
                self.low[place], self.high[place] = layout.low, layout.high

    def __call__(self, observation: Any) -> Floats:
        vector = np.empty(self.size)
        for keys, leaf, place, is_array in self._leaves:
            try:
                part = reduce(getitem, keys, observation)
                numbers = np.asarray(part, float) if is_array else _coded(leaf, part)
                vector[place] = numbers.reshape(place.stop - place.start)
            except (TypeError, ValueError, LookupError) as error:
                where = "".join(f"[{key!r}]" for key in keys)
                raise SojournError(
                    f"The observation{where} is not of its space, {leaf} ({error})."
                ) from error
        return vector

    def rows(self, given: Any) -> tuple[Floats, bool]:
        """(n, size) for one observation, a list of them or a batch, and whether it was just one."""
        if isinstance(given, list) and given and isinstance(given[0], Mapping):
            return np.array([self(each) for each in given]), False
        blocks, single = [], True
        for keys, leaf, place, is_array in self._leaves:
            try:
                part = reduce(getitem, keys, given)
                if is_array:
                    part, width = np.asarray(part, float), place.stop - place.start
                    single &= part.ndim <= len(leaf.shape) and part.size == width
                    blocks.append(part.reshape(-1, width))
                else:
                    single &= leaf.contains(part)
                    blocks.append(np.array([_coded(leaf, x) for x in ([part] if single else part)]))
            except (TypeError, ValueError, LookupError) as error:
                where = "".join(f" at [{key!r}]" for key in keys)
                raise SojournError(
                    f"Expected an observation from {leaf}{where}, or a batch of them ({error})."
                ) from error
        return np.hstack(blocks) if blocks else np.empty((1, 0)), single

    def to_json(self) -> list[Any]:
        return [[list(keys), space_to_json(leaf)] for keys, leaf, _, _ in self._leaves]

    @classmethod
    def from_json(cls, data: list[Any]) -> Self:
        made = cls.__new__(cls)
        made._describe([(tuple(keys), space_from_json(leaf)) for keys, leaf in data])  # noqa: SLF001
        return made


class ActionVector:
    """An entry for each number of an action, with the parts of a `Tuple` or `Dict` end to end.

    Args:
        as_numbers: Whether `build` gives a number for an array of one entry.
        most_on: How many entries `build` leaves above their least. It keeps the largest.
    """

    def __init__(
        self, space: spaces.Space[Any], as_numbers: bool = False, most_on: int | None = None
    ) -> None:
        self.as_numbers, self.most_on = as_numbers, most_on
        self._layout = layout = Layout(space)
        self.space, self.size, self.names = space, layout.size, layout.names
        self.low, self.high = layout.low, layout.high
        leaves = [leaf for _, leaf in _leaves(space, ())]
        widths = [_width(leaf) for leaf in leaves]
        self.is_real: Flags = np.repeat([leaf.dtype.kind == "f" for leaf in leaves], widths)
        self.is_label: Flags = np.repeat([isinstance(leaf, _LABELS) for leaf in leaves], widths)
        self._is_whole = ~self.is_real
        is_listed = not self.is_real.any() and (self.high - self.low < _MAX_CHOICES).all()
        #: How many choices each entry has, or () unless all can be listed. A mask needs them.
        self.choices = layout.choices if is_listed else ()

    def build(self, vector: Array) -> Any:
        """The nearest action to a vector, or for (n, size) a vector environment's batch."""
        within = np.minimum(np.maximum(vector, self.low), self.high)
        if self.most_on is not None:
            ranks = np.argsort(self.low - vector, kind="stable").argsort()
            within = np.where(ranks < self.most_on, within, self.low)
        action = self._layout.build(np.rint(within, out=within, where=self._is_whole))
        return as_numbers(action) if self.as_numbers and within.ndim == 1 else action

    def from_choices(self, parts: Ints) -> Any:
        """As `build`, for choices that count from 0."""
        return self._layout.build(parts + self.low.astype(np.int64))

    def __call__(self, action: Any) -> Floats:
        """The inverse of `build`, unchecked."""
        return np.array(self._layout.row(action), float)

    def to_json(self) -> dict[str, Any]:
        return space_to_json(self.space) | {"as_numbers": self.as_numbers, "most_on": self.most_on}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        most = None if data.get("most_on") is None else check_integer("most_on", data["most_on"], 1)
        return cls(space_from_json(data), bool(data.get("as_numbers")), most)


def as_numbers(action: Any) -> Any:
    if isinstance(action, dict):
        return {key: as_numbers(part) for key, part in action.items()}
    return action.item() if isinstance(action, np.ndarray) and action.size == 1 else action


def _leaves(space: Any, keys: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _leaves(inner, (*keys, key))
    else:
        yield keys, space


def _is_text(leaf: spaces.Space[Any]) -> bool:
    return leaf.dtype is not None and leaf.dtype.kind in "SU"


def _width(leaf: Any) -> int:
    if isinstance(leaf, _ARRAYS):
        return math.prod(leaf.shape or ())
    if isinstance(leaf, spaces.Sequence):
        return 1 + _SEQUENCE_HEAD * ObservationVector(leaf.feature_space, True).size
    if isinstance(leaf, spaces.Text | spaces.OneOf):
        return spaces.flatdim(leaf)
    raise SojournError(
        f"A {type(leaf).__name__} observation cannot be turned into numbers. Leave it out with "
        "gymnasium.wrappers.FilterObservation, or describe it by a vector with "
        "TransformObservation."
    )


def _coded(leaf: Any, member: Any) -> Floats:
    """A member of no fixed shape."""
    if not isinstance(leaf, spaces.Sequence):
        return np.array(spaces.flatten(leaf, member), float)
    inner = ObservationVector(leaf.feature_space, True)
    rows = inner.rows(member)[0] if leaf.stack else [inner(each) for each in member]
    head = np.ravel(rows[:_SEQUENCE_HEAD])
    return np.concatenate([[len(rows)], head, np.zeros(_SEQUENCE_HEAD * inner.size - len(head))])
