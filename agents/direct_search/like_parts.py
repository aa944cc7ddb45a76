"""Finding the like parts of a problem, such as its stores or machines, from its declared shape."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sojourn.envs.support.arrays import Flags, Floats, Ints

_NUMBER = re.compile(r"\d+")


class Entries(NamedTuple):
    """Those of an observation, or of an action."""

    names: Sequence[str]
    low: Floats
    high: Floats
    is_real: Flags
    is_label: Flags


def families(entries: Entries) -> list[Ints]:
    """The entries of each array, and those of each run of equal ranges within it."""
    groups = [each for array in _arrays(entries) for each in (array, *_runs(entries, array))]
    return [np.array(each) for each in dict.fromkeys(map(tuple, groups)) if len(each) > 1]


def columns_of(entries: Entries, count: int) -> Ints:
    """(count, k): the entries that belong to each of `count` like parts."""
    columns: list[Sequence[int]] = []
    for array in _arrays(entries):
        by_index = [array] if len(array) == count else _along_an_index(entries, array, count)
        columns += by_index
        for run in () if by_index else _runs(entries, array):
            columns += np.reshape(run, (-1, count)).tolist() if len(run) % count == 0 else []
    return np.array(columns, np.int64).reshape(-1, count).T


def _arrays(entries: Entries) -> list[list[int]]:
    """Entries whose names differ only in their numbers."""
    arrays = defaultdict(list)
    for entry, name in enumerate(entries.names):
        arrays[_NUMBER.sub("", name)].append(entry)
    return list(arrays.values())


def _runs(entries: Entries, array: list[int]) -> Iterator[list[int]]:
    for _, run in groupby(array, lambda entry: (entries.low[entry], entries.high[entry])):
        yield list(run)


def _along_an_index(entries: Entries, array: list[int], count: int) -> list[list[int]]:
    indices = [_NUMBER.findall(entries.names[entry]) for entry in array]
    for axis in range(min(map(len, indices))):
        columns = defaultdict(list)
        for entry, index in zip(array, indices, strict=True):
            columns[(*index[:axis], *index[axis + 1 :])].append(entry)
        if all(len(column) == count for column in columns.values()):
            return list(columns.values())
    return []
