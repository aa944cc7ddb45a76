"""Writing a table as a model file that reads back as the same problem."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.models.model import MAX_ACTIONS
from sojourn.envs.readers import columns, labels
from sojourn.envs.readers.columns import quoted
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.files import PathLike, replacing
from sojourn.envs.support.progress import track

if TYPE_CHECKING:
    from sojourn.envs.tables.table import TransitionTable

_MAX_LABEL = 10_000
_UNWRITABLE = {
    ".csv": re.compile("[\0\ud800-\udfff\ufeff]"),
    ".xlsx": re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_x[0-9A-Fa-f]{4}_"),
}


def write_model_file(table: TransitionTable, path: PathLike) -> None:
    name, suffix = Path(path).name, Path(path).suffix.lower()
    if suffix not in _UNWRITABLE:
        raise SojournError(f"Cannot tell the format of {name}. End the name in .csv or .xlsx.")
    if table.n_actions > MAX_ACTIONS:
        raise columns.too_large(name, "actions", MAX_ACTIONS)
    limit = columns.MAX_ROWS if suffix == ".csv" else columns.EXCEL_ROWS - 1
    too_long = TooLargeError(
        f"{table.name} has more than {limit:,} outcomes, the most that a {suffix} file holds. "
        "Save the table's arrays instead, or make the problem smaller."
    )
    if table.transitions.nnz > limit:
        raise too_long
    rows = _rows(table, suffix)
    with replacing(path) as scratch:
        write = _write_csv if suffix == ".csv" else _write_workbook
        size = write(scratch, itertools.islice(rows, limit + 1))
        if next(rows, None) is not None:
            raise too_long
        if size > columns.MAX_BYTES:
            raise columns.too_large(name, "bytes", columns.MAX_BYTES)


def _rows(table: TransitionTable, suffix: str) -> Iterator[list[Any]]:
    """The header, then a row per outcome."""
    vectors = [tuple(vector) for vector in table.state_vectors.tolist()]
    state_labels = _cells("state", [table.state_label(vector) for vector in vectors], suffix)
    used = sorted(set(table.pair_actions.tolist()))
    used_labels = _cells("action", [table.action_label(action) for action in used], suffix)
    action_labels = dict(zip(used, used_labels, strict=True))
    label_of = dict(zip(vectors, state_labels, strict=True))
    starts, sign = table.start_distribution.tolist(), -1 if table.costs else 1
    amount, episodic = "cost" if table.costs else "reward", table.terminal_state is not None
    constants: dict[str, int] = {}
    if table._action_offset or used[-1] + 1 < table.n_actions:
        constants = {"first_action": table._action_offset, "action_count": table.n_actions}
    constants[columns.FORMAT] = columns.FORMAT_VERSION
    yield [
        *(*columns.REQUIRED, amount, f"{amount}_rate", "time", "time_cv"),
        *["terminated"] * episodic,
        *("start", "state_number", "action_number"),
        *["state_vector"] * table.has_vectors,
        *constants,
    ]
    dynamics = table._dynamics()
    with track(f"Writing {table.name}", len(table.rewards)) as advance:
        for state, action in zip(
            table.pair_states.tolist(), table.pair_actions.tolist(), strict=True
        ):
            count = outcomes_of(dynamics, table.state_vectors[state], action)
            tail = [starts[state], state + table._state_offset, action + table._action_offset]
            tail += [labels.vector_label(vectors[state])] * table.has_vectors
            targets = map(tuple, dynamics.next_states[:count].tolist())
            for target, fields in zip(targets, dynamics.numbers[:count].tolist(), strict=True):
                probability, reward, rate, time, cv = fields
                if probability > 0:
                    yield [
                        *(state_labels[state], action_labels[action], label_of[target]),
                        *(probability, sign * reward + 0.0, sign * rate + 0.0, time, cv),
                        *[int(target == table.terminal_state)] * episodic,
                        *tail,
                        *constants.values(),
                    ]
            advance(1)


def _cells(kind: str, names: list[str], suffix: str) -> list[str]:
    for name, count in Counter(names).items():
        if count > 1:
            raise SojournError(
                f"{count} {kind}s have the label {quoted(name)}, so a file could not tell them "
                "apart. Give each its own."
            )
        if len(name) > _MAX_LABEL or _UNWRITABLE[suffix].search(name):
            raise SojournError(
                f"A {suffix} file cannot hold the {kind} label {quoted(name)}. Keep labels to "
                f"{_MAX_LABEL:,} printable characters."
            )
    return [labels.escaped(name, formulas=suffix == ".csv") for name in names]


def _write_csv(path: Path, rows: Iterator[list[Any]]) -> int:
    # Without the byte-order mark, Excel takes the file for a legacy code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows(rows)
    return path.stat().st_size


def _write_workbook(path: Path, rows: Iterator[list[Any]]) -> int:
    from sojourn.envs.readers.workbook import write_workbook  # openpyxl is slow to import

    return write_workbook(path, rows)
