"""Writing a table as a model file that reads back as the same problem."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sojourn.envs.engine.process import (
    MAX_ACTIONS,
    Process,
    action_offset,
    dynamics_of,
    state_offset,
)
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.files import columns, labels
from sojourn.envs.files.columns import quoted
from sojourn.envs.files.workbook import write_workbook
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.atomic_files import PathLike, replacing
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.progress import track
from sojourn.envs.tables.rows import Rows

_MAX_LABEL = 10_000
_UNWRITABLE = {
    ".csv": re.compile("[\0\ud800-\udfff\ufeff]"),
    ".xlsx": re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_x[0-9A-Fa-f]{4}_"),
}


def write_model_file(model: Process, pairs: Rows, starts: Floats, path: PathLike) -> None:
    name, suffix = Path(path).name, Path(path).suffix.lower()
    if suffix not in _UNWRITABLE:
        raise SojournError(f"Cannot tell the format of {name}. End the name in .csv or .xlsx.")
    if model.n_actions > MAX_ACTIONS:
        raise columns.too_large(name, "actions", MAX_ACTIONS)
    limit = columns.MAX_ROWS if suffix == ".csv" else columns.EXCEL_ROWS - 1
    too_long = TooLargeError(
        f"{model.name} has more than {limit:,} outcomes, the most that a {suffix} file holds. "
        "Save the table's arrays instead, or make the problem smaller."
    )
    if pairs.transitions.nnz > limit:
        raise too_long
    rows = _rows(model, pairs, starts.tolist(), suffix)
    with replacing(path) as scratch:
        write = _write_csv if suffix == ".csv" else write_workbook
        size = write(scratch, itertools.islice(rows, limit + 1))
        if next(rows, None) is not None:
            raise too_long
        if size > columns.MAX_BYTES:
            raise columns.too_large(name, "bytes", columns.MAX_BYTES)


def _rows(model: Process, pairs: Rows, starts: list[float], suffix: str) -> Iterator[list[Any]]:
    """The header, then a row per outcome."""
    vectors = [tuple(vector) for vector in pairs.states.tolist()]
    state_labels = _cells("state", [model.state_label(vector) for vector in vectors], suffix)
    used = sorted(set(pairs.actions.tolist()))
    used_labels = _cells("action", [model.action_label(action) for action in used], suffix)
    action_labels = dict(zip(used, used_labels, strict=True))
    label_of = dict(zip(vectors, state_labels, strict=True))
    sign = -1 if model.costs else 1
    amount, episodic = "cost" if model.costs else "reward", model.terminal_state is not None
    constants: dict[str, int] = {}
    if action_offset(model) or used[-1] + 1 < model.n_actions:
        constants = {"first_action": action_offset(model), "action_count": model.n_actions}
    constants[columns.FORMAT] = columns.FORMAT_VERSION
    yield [
        *(*columns.REQUIRED, amount, f"{amount}_rate", "time", "time_cv"),
        *["terminated"] * episodic,
        *("start", "state_number", "action_number"),
        *["state_vector"] * model.has_vectors,
        *constants,
    ]
    dynamics = dynamics_of(model)
    with track(f"Writing {model.name}", len(pairs.rewards)) as advance:
        for state, action in zip(pairs.pair_states.tolist(), pairs.actions.tolist(), strict=True):
            count = outcomes_of(dynamics, pairs.states[state], action)
            tail = [starts[state], state + state_offset(model), action + action_offset(model)]
            tail += [labels.vector_label(vectors[state])] * model.has_vectors
            targets = map(tuple, dynamics.next_states[:count].tolist())
            for target, fields in zip(targets, dynamics.numbers[:count].tolist(), strict=True):
                probability, reward, rate, time, cv = fields
                if probability > 0:
                    yield [
                        *(state_labels[state], action_labels[action], label_of[target]),
                        *(probability, sign * reward + 0.0, sign * rate + 0.0, time, cv),
                        *[int(target == model.terminal_state)] * episodic,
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
