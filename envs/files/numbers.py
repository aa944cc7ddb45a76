"""Numbers as people write them: 0,25 and 1/3, 25%, $1,200.50.

A lone point or comma is a decimal mark, except in the likes of 1,234, which may be thousands.
Those are settled by the other numbers of the file, or by the caller, or refused.
"""

import datetime
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.files.columns import Page, quoted
from sojourn.envs.support.arrays import Floats

_PLAIN = re.compile(r"-?[0-9]+(?:([.,])(?![0-9]{3}$)[0-9]+)?")  # most numbers, and none in doubt
_DOUBTFUL = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL = re.compile(r"(?:[0-9]+([.,])?[0-9]*|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([., '])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_FRACTION = re.compile(r"([0-9]+) */ *([0-9]+)")
_TYPESET = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019\u2044", "--   '/", "$€£¥")
_TYPESET |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_OTHER = {".": ",", ",": "."}
_MAX_LENGTH = 100


class _Reading(NamedTuple):
    value: float
    mark: str = ""  # the decimal mark that it shows
    doubtful: bool = False  # whether that mark may separate thousands instead


class NumberReader:
    """Reads the numeric columns of one file, a block of rows at a time. An empty cell gives NaN."""

    def __init__(self, page: Page) -> None:
        self._page = page
        self._marks: set[str] = set()
        self._values: dict[str, array[float]] = defaultdict(lambda: array("d"))
        # The rows in doubt, by column and mark, and the line and text of the first with each mark.
        self._doubts: dict[tuple[str, str], array[int]] = defaultdict(lambda: array("q"))
        self._first_doubts: dict[str, tuple[int, str]] = {}

    def add(self, column: str, cells: Sequence[Any], lines: Sequence[int]) -> None:
        values = self._values[column]
        for cell, line in zip(cells, lines, strict=True):
            reading = _read_cell(cell)
            if reading is None or math.isinf(reading.value):
                raise self._page.error(line, _not_a_number(column, cell))
            if not reading.doubtful:
                self._marks.add(reading.mark)
            elif column != "probability":  # which is never in the thousands
                self._doubts[column, reading.mark].append(len(values))
                self._first_doubts.setdefault(reading.mark, (line, cell))
            values.append(reading.value)

    def finish(self, decimal: str | None) -> dict[str, Floats]:
        marks = self._marks - {""}
        # Commas between cells go with decimal points, but do not settle a quoted "1,234".
        if not marks and self._page.delimiter == "," and "," not in self._first_doubts:
            marks = {"."}
        decimal = decimal or (min(marks) if len(marks) == 1 else None)
        for mark, (line, text) in self._first_doubts.items():
            if decimal is None:
                raise self._page.error(
                    line,
                    f'{quoted(text)} is ambiguous: "{mark}" may mark decimals or thousands. Write '
                    'it with another number of digits, or pass decimal="." or decimal=",".',
                )
        numbers = {column: np.asarray(values) for column, values in self._values.items()}
        for (column, mark), rows in self._doubts.items():
            if mark != decimal:
                numbers[column][rows] = np.round(numbers[column][rows] * 1000, 9)
        return numbers


def number_in(cell: Any) -> float | None:
    """Enough to tell a layout by: a doubtful mark is taken for a decimal one."""
    reading = _read_cell(cell)
    return None if reading is None or not math.isfinite(reading.value) else reading.value


@lru_cache(typed=True)
def _read_cell(cell: Any) -> _Reading | None:
    if not isinstance(cell, str):
        return _Reading(float(cell)) if type(cell) in (int, float) and abs(cell) < 1e308 else None
    if match := _PLAIN.fullmatch(cell):
        return _Reading(float(cell.replace(",", ".")), match[1] or "")
    if not cell.strip():
        return _Reading(math.nan)
    if len(cell) > _MAX_LENGTH:
        return None
    text, divisor = cell.translate(_TYPESET).strip(), 1
    if text.startswith("(") and text.endswith(")"):  # how accountants write a loss
        text, divisor = text[1:-1].strip(), -1
    elif text.startswith(("-", "+")):
        text, divisor = text[1:].strip(), -1 if text[0] == "-" else 1
    elif text.endswith("-"):  # as accounting systems export one
        text, divisor = text[:-1].strip(), -1
    if text.endswith("%"):
        text, divisor = text[:-1].strip(), 100 * divisor
    if match := _FRACTION.fullmatch(text):
        return _Reading(int(match[1]) / int(match[2]) / divisor) if int(match[2]) else None
    if match := _DECIMAL.fullmatch(text):
        value = float(text.replace(",", ".")) / divisor
        return _Reading(value, match[1] or match[2] or "", bool(_DOUBTFUL.fullmatch(text)))
    if match := _GROUPED.fullmatch(text):
        value = float(text.replace(match[1], "").replace(",", ".")) / divisor
        return _Reading(value, match[2] or _OTHER.get(match[1], ""))
    return None


def _not_a_number(column: str, cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return (
            f"the {column} is a date. Spreadsheets turn the likes of 1/3 into one: type =1/3, or "
            "format the column as text."
        )
    return f"the {column} {quoted(cell)} is not a finite number. Write it like 0.25, 1/4 or 25%."
