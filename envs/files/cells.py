"""The rows of a sheet that hold data, as typed columns."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.files import columns
from sojourn.envs.files.columns import Page, Row, Sheet, is_filled, shown
from sojourn.envs.files.labels import text_of, vector_of
from sojourn.envs.files.numbers import NumberReader, number_in
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.errors import warn
from sojourn.envs.support.progress import track

TOTAL = re.compile(r"\b((sub|row|grand)?(totals?|sums?)|totale|totaal|summe|somme|gesamt)\b", re.I)
_NO_LABEL = ("", "-", "\u2013", "\u2014")
_KINDS_OF_LABEL = ("unit", "units", "text", "label", "name", "id", "str", "string")
_BLOCK = 256  # rows; larger blocks fall out of the cache and keep the garbage collector busy
_TEXTS = ("state", "next_state", "action", "state_vector", columns.FORMAT)
_MARKS = ("start", "terminated")
_ANSWERS = {
    **dict.fromkeys(["yes", "y", "true", "x"], "1"),
    **dict.fromkeys(["no", "n", "false"], "0"),
}


class Texts(NamedTuple):
    """A column as the distinct texts in it, and the position among them of each row's."""

    distinct: list[str]
    codes: Ints

    def at(self, row: int) -> str:
        return str(self.distinct[self.codes[row]])

    def in_use(self) -> dict[str, int]:
        """The code of each text that some row has."""
        return {self.distinct[code]: code for code in np.unique(self.codes).tolist()}


@dataclass(frozen=True)
class Cells:
    page: Page
    lines: Ints
    texts: dict[str, Texts]  # state and next_state share their `distinct`
    numbers: dict[str, Floats]  # NaN where a cell is empty

    @property
    def is_exported(self) -> bool:
        """Whether `to_file` wrote the file, which then states its own numbering."""
        return columns.FORMAT in self.texts

    def spelled(self, column: str, spell: Callable[[str], str]) -> Texts:
        """A column in which the spellings of one label have become one text."""
        texts, codes = self.texts[column]
        self.refuse(
            np.array([not text.strip() for text in texts])[codes],
            f"the {column} is empty. Write it on every row, even where it repeats.",
        )
        known: dict[str, int] = {}
        merged = np.array([known.setdefault(spell(text), len(known)) for text in texts])
        return Texts(list(known), merged[codes])

    def refuse(self, faulty: Flags, fault: str | Callable[[int], str]) -> None:
        """Raise an error at the first faulty row, if there is one."""
        if faulty.any():
            row = int(faulty.argmax())
            text = fault if isinstance(fault, str) else fault(row)
            raise self.page.error(int(self.lines[row]), text)

    def locate(self, rows: Ints) -> str:
        return self.page.place(self.lines[rows[rows < len(self.lines)]].tolist())

    def take(self, rows: Flags) -> "Cells":
        texts = {name: Texts(each.distinct, each.codes[rows]) for name, each in self.texts.items()}
        numbers = {name: values[rows] for name, values in self.numbers.items()}
        return Cells(self.page, self.lines[rows], texts, numbers)


def read_cells(sheet: Sheet, decimal: str | None) -> Cells:
    page, positions, remaining = sheet.page, sheet.positions, records(sheet)
    numbers = NumberReader(page)
    seen: dict[str, dict[str, int]] = {
        name: defaultdict(itertools.count().__next__) for name in _TEXTS if name in positions
    }
    if seen.keys() >= {"state", "next_state"}:
        seen["next_state"] = seen["state"]
    codes: dict[str, list[Ints]] = {name: [] for name in seen}
    lines: list[Ints] = []
    with track(f"Reading {page.name}") as advance:
        while block := list(itertools.islice(remaining, _BLOCK)):
            if block[-1][0] > columns.MAX_ROWS + columns.HEADER_LINES:
                raise columns.too_large(page.name, "rows", columns.MAX_ROWS)
            at = [line for line, _ in block]
            for name, position in positions.items():
                cells = [row[position] for _, row in block]
                if page.delimiter is None:
                    cells = _from_workbook(page, name, cells, at)
                if name in seen:
                    codes[name].append(np.fromiter(map(seen[name].__getitem__, cells), np.int64))
                elif name in _MARKS:
                    numbers.add(name, [_ANSWERS.get(str(x).strip().lower(), x) for x in cells], at)
                else:
                    numbers.add(name, cells, at)
            lines.append(np.array(at, np.int64))
            advance(len(block))
    if not lines:
        raise page.error(sheet.line, "there are no rows under the header. Add them.")
    texts = {name: Texts(list(seen[name]), np.concatenate(codes[name])) for name in seen}
    return Cells(page, np.concatenate(lines), texts, numbers.finish(decimal))


def _from_workbook(page: Page, name: str, cells: list[Any], lines: list[int]) -> list[Any]:
    if columns.UNSAVED in cells:
        raise page.error(
            lines[cells.index(columns.UNSAVED)],
            f"the {name} is a formula with no saved value. Open the file in a spreadsheet, "
            "recalculate it and save it, or type the value.",
        )
    return [text_of(cell) for cell in cells] if name in _TEXTS else cells


def first_record(page: Page, width: int) -> Row | None:
    """The first row of at least this many cells that is no title or header.

    It has a number or, if that is mistyped, starts with a label that is a vector or comes again.
    """
    rows = [[cell for cell in cells if is_filled(cell)] for _, cells in page.top]
    for at, cells in enumerate(rows):
        numbers = [number_in(cell) for cell in cells]
        if len(cells) < width or (len(cells) > 3 and numbers == list(range(len(cells)))):
            continue  # pandas numbers the columns that have no names
        label = str(cells[0]).strip()
        if set(numbers) != {None} or vector_of(label):
            return page.top[at]
        if label[0].isalnum() and any(cells[0] in later for later in rows[at + 1 :]):
            return page.top[at]
    return None


def header_above(page: Page, first: Row) -> Row | None:
    """A row over the first record that is as wide as it is, if there is one."""
    width = sum(map(is_filled, first[1]))
    above = (row for row in page.top if row[0] < first[0])
    return next((row for row in above if sum(map(is_filled, row[1])) >= width), None)


def records(sheet: Sheet, others: Collection[int] = ()) -> Iterator[Row]:
    """The rows of data, each wide enough for every column that is read, and for `others`."""
    labels = [sheet.positions[name] for name in columns.LABELS if name in sheet.positions]
    read = [*sheet.positions.values(), *others]
    numeric, width = [at for at in read if at not in labels], max(read) + 1
    is_first, first, last, totals = True, labels[0], labels[-1], []
    for line, cells in sheet.rows:
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        lacks_label = (
            str(cells[first]).strip() in _NO_LABEL or str(cells[last]).strip() in _NO_LABEL
        )
        if lacks_label or is_first:
            if not any(is_filled(cells[at]) for at in read):
                continue
            texts = [str(cells[at]).strip() for at in labels]
            if is_first and _are_units(texts, [cells[at] for at in numeric]):
                warn(f"{sheet.page.place([line])}: {shown(cells)} is left out, as a row of units.")
                continue
            is_first = False
            if lacks_label and TOTAL.search(" ".join(map(str, texts if any(texts) else cells))):
                totals.append(line)
                continue
            if len(labels) > 1 and not any(texts[1:]):
                raise sheet.page.error(
                    line,
                    f"{shown(cells)} has no action. If it is a row of totals, of units or of "
                    "notes, remove it.",
                )
        yield line, cells
    if totals:
        warn(f"{sheet.page.place(totals)}: a row of totals is left out.")


def _are_units(labels: list[str], numbers: Sequence[Any]) -> bool:
    is_text = all(isinstance(cell, str) and number_in(cell) is None for cell in numbers)
    stand_ins = (
        each.casefold() in _KINDS_OF_LABEL or not (each[:1].isalnum() or vector_of(each))
        for each in labels
    )
    return is_text and any(map(is_filled, numbers)) and any(stand_ins)
