"""Telling the rows that hold data from empty ones, and from rows of totals or of units."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from sojourn.envs.files import columns
from sojourn.envs.files.columns import Page, Row, Sheet, is_filled, shown
from sojourn.envs.files.labels import vector_of
from sojourn.envs.files.numbers import number_in
from sojourn.envs.support.errors import warn

TOTAL = re.compile(r"\b((sub|row|grand)?(totals?|sums?)|totale|totaal|summe|somme|gesamt)\b", re.I)
_NO_LABEL = ("", "-", "\u2013", "\u2014")
_KINDS_OF_LABEL = ("unit", "units", "text", "label", "name", "id", "str", "string")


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
