"""Numbering the states and actions of a model file, whatever the order of its rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sojourn.envs.engine.process import MAX_ACTIONS, MAX_COORDINATE
from sojourn.envs.files import columns, labels
from sojourn.envs.files.arrays import check_vectors
from sojourn.envs.files.cells import Cells, Texts
from sojourn.envs.files.columns import quoted
from sojourn.envs.files.numbers import number_in
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError, warn


def is_exported(cells: Cells) -> bool:
    """Whether `to_file` wrote the file, which then states its own numbering."""
    if columns.FORMAT not in cells.texts:
        return False
    versions, codes = cells.texts[columns.FORMAT]
    known = np.array([not x.strip() or number_in(x) == columns.FORMAT_VERSION for x in versions])
    limit = f"and this Sojourn reads version {columns.FORMAT_VERSION}. Upgrade Sojourn."
    cells.refuse(
        ~known[codes], lambda row: f"{columns.FORMAT} is {quoted(versions[codes[row]])}, {limit}"
    )
    return True


def spelled(cells: Cells, column: str, spell: Callable[[str], str]) -> Texts:
    """A column in which the spellings of one label have become one text."""
    texts, codes = cells.texts[column]
    cells.refuse(
        np.array([not text.strip() for text in texts])[codes],
        f"the {column} is empty. Write it on every row, even where it repeats.",
    )
    known: dict[str, int] = {}
    merged = np.array([known.setdefault(spell(text), len(known)) for text in texts])
    return Texts(list(known), merged[codes])


def respelled(cells: Cells) -> Cells:
    exported = is_exported(cells)
    texts = {name: spelled(cells, name, spelling(name, exported)) for name in columns.LABELS}
    return replace(cells, texts=cells.texts | texts)


def spelling(column: str, exported: bool) -> Callable[[str], str]:
    if exported:
        return labels.unescaped
    return labels.tidy if column == "action" else labels.state_spelling


def number_actions(cells: Cells) -> tuple[list[str], Ints, int]:
    """The labels in order, the number of each row's counted from 0, and the first number."""
    used, codes = np.unique(cells.texts["action"].codes, return_inverse=True)
    names = [cells.texts["action"].distinct[code] for code in used]
    if len(names) > MAX_ACTIONS:
        raise columns.too_large(cells.page.name, "actions", MAX_ACTIONS)
    if "action_number" not in cells.numbers:
        order = sorted(range(len(names)), key=lambda code: labels.sort_key(names[code]))
        return [names[code] for code in order], np.argsort(order)[codes], 0
    numbers = _stated_numbers(cells, "action_number", codes)
    first = _constant(cells, "first_action", 0)
    count = _constant(cells, "action_count", int(numbers.max()) - first + 1)
    cells.refuse(
        (numbers < first) | (numbers >= first + count) | (count > MAX_ACTIONS),
        f"the action_number is out of range. Actions count from {first}.",
    )
    ordered = [str(first + action) for action in range(count)]
    for code, row in zip(*np.unique(codes, return_index=True), strict=True):
        ordered[numbers[row] - first] = names[code]
    return ordered, numbers - first, first


def order_states(cells: Cells, states: Texts, end: int | None) -> tuple[Ints, Ints | None, int]:
    """The codes of the states that have rows in order, their vectors, and the first number."""
    codes, rows = np.unique(states.codes, return_index=True)
    names = [states.distinct[code] for code in codes]
    vectors = None
    if "state_vector" in cells.texts:
        written, which = spelled(cells, "state_vector", labels.state_spelling)
        cells.refuse(
            which != which[rows[np.searchsorted(codes, states.codes)]],
            "this state has another state_vector on an earlier row. Make them agree.",
        )
        vectors = _vectors(cells, [written[code] for code in which[rows]], rows)
    elif not is_exported(cells):
        vectors = _vectors(cells, names, rows)
    if "state_number" in cells.numbers:
        numbers = _stated_numbers(cells, "state_number", states.codes)[rows]
        order, first = np.argsort(numbers), int(numbers.min())
    elif vectors is not None:
        order, first = np.lexsort(vectors.T[::-1]), 0
    else:
        keys = [
            (code == end, labels.sort_key(name)) for code, name in zip(codes, names, strict=True)
        ]
        order, first = np.array(sorted(range(len(keys)), key=keys.__getitem__)), 0
    return codes[order], None if vectors is None else vectors[order], first


def _vectors(cells: Cells, names: list[str], rows: Ints) -> Ints | None:
    vectors = [labels.vector_of(name) for name in names]
    example = next((vector for vector in vectors if vector), None)
    if example is None:
        return None
    for name, vector, row in zip(names, vectors, rows, strict=True):
        if vector is None or len(vector) != len(example):
            warn(
                f"{cells.locate(np.array([row]))}: the state {quoted(name)} is not a vector like "
                f"{labels.vector_label(example)}, so all states are read as plain labels. "
                "Planners fit better on vectors: write every state as one."
            )
            return None
    try:
        return check_vectors(vectors, len(vectors))  # type: ignore[arg-type]
    except SojournError as error:
        raise SojournError(f"{cells.page.name}: {error}") from error


def _stated_numbers(cells: Cells, column: str, codes: Ints) -> Ints:
    numbers = _whole(cells, column)
    for one, other in ((codes, numbers), (numbers, codes)):
        _, firsts, inverse = np.unique(one, return_index=True, return_inverse=True)
        cells.refuse(
            other != other[firsts[inverse]],
            f"the {column} disagrees with an earlier row. Give each label one number of its own, "
            "or remove the column.",
        )
    return numbers


def _constant(cells: Cells, column: str, default: int) -> int:
    if column not in cells.numbers:
        return default
    numbers = _whole(cells, column)
    cells.refuse(numbers != numbers[0], f"the {column} must be the same on every row.")
    return int(numbers[0])


def _whole(cells: Cells, column: str) -> Ints:
    numbers = cells.numbers[column]
    whole = (numbers == np.rint(numbers)) & (np.abs(numbers) <= MAX_COORDINATE)
    cells.refuse(~whole, f"the {column} must be a whole number. Give one, or remove the column.")
    return numbers.astype(np.int64)
