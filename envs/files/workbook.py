"""The rows of an Excel workbook. Formulas give the values that were saved with them."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sojourn.envs.files import columns
from sojourn.envs.files.columns import Page, Row
from sojourn.envs.files.labels import FORMULA_STARTS
from sojourn.envs.support.errors import SojournError, TooLargeError

_reading = partial(columns.unreadable, kind="a workbook", remedy="Save it again as .xlsx or CSV.")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")


def open_workbook(name: str, data: bytes) -> list[Page]:
    with _reading(name):
        if _unpacked_size(io.BytesIO(data)) > columns.MAX_BYTES:
            raise columns.too_large(name, "bytes when unpacked", columns.MAX_BYTES)
        sheets = _load(data, values=False).worksheets
        blanks = (None, 0) if _awaits_calculation(data) else (None,)
    if not sheets:
        raise SojournError(f"{name} has no sheet with cells. Save it again as .xlsx or CSV.")

    def page_of(sheet: Any) -> Page:
        place = f"{name}, sheet {columns.quoted(sheet.title)}" if len(sheets) > 1 else name

        def rows_from(line: int) -> Iterator[Row]:
            return itertools.islice(_rows(place, data, sheet, blanks), line - 1, None)

        top: list[Row] = []
        try:
            top.extend(itertools.islice(rows_from(1), columns.HEADER_LINES))
        except TooLargeError:  # among several, this sheet may never be read
            if len(sheets) == 1:
                raise
        return Page(place, sheet.title, top, rows_from)

    return [page_of(sheet) for sheet in sheets]


def write_workbook(path: Path, rows: Iterator[list[Any]]) -> int:
    """Write every string as text, never as a formula. Return the unpacked size."""
    import openpyxl  # slow to import

    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("model")

    def as_text(value: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(page, value)
        cell.data_type = "s"
        if value.startswith(FORMULA_STARTS):
            cell.quotePrefix = True  # keeps it text when someone edits the cell
        return cell

    try:
        for row in rows:
            page.append([as_text(value) if isinstance(value, str) else value for value in row])
        book.save(path)
    except BaseException:
        _discard(page)
        raise
    return _unpacked_size(path)


def _discard(page: Any) -> None:
    """Remove openpyxl's scratch file. Its public way is to save, which keeps Ctrl-C waiting."""
    with suppress(Exception):  # it may be closed already, or cut off in the middle of a row
        page.close()
    with suppress(Exception):  # failing this, openpyxl removes it at exit
        page._writer.cleanup()


def _unpacked_size(file: Path | io.BytesIO) -> int:
    with zipfile.ZipFile(file) as archive:
        return sum(part.file_size for part in archive.infolist())


def _awaits_calculation(data: bytes) -> bool:
    """A program that cannot work formulas out, such as XlsxWriter, saves 0 for each, and says so.

    openpyxl cannot be asked: it takes fullCalcOnLoad for set wherever it is left out.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(_UNCALCULATED.search(archive.read(name)) for name in parts)


def _rows(name: str, data: bytes, page: Any, blanks: tuple[int | None, ...]) -> Iterator[Row]:
    """A formula whose saved value is one of `blanks` has not been worked out."""
    saved: Iterator[Row] | None = None
    with _reading(name):
        for line, cells in _numbered(page):
            if line > columns.EXCEL_ROWS:
                raise columns.too_large(name, "rows", columns.EXCEL_ROWS)
            if len(cells) > columns.MAX_COLUMNS:
                raise columns.too_large(name, "columns", columns.MAX_COLUMNS)
            if any(_may_be_formula(cell) for cell in cells):
                saved = saved or _numbered(_load(data, values=True)[page.title])
                values = next(row for at, row in saved if at == line)
                cells = [
                    columns.UNSAVED if value in blanks and _may_be_formula(cell) else value
                    for cell, value in zip(cells, values, strict=True)
                ]
            yield line, ["" if cell is None else cell for cell in cells]


def _numbered(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some writers state a size that would cut rows off
    return enumerate(page.iter_rows(values_only=True), 1)


def _may_be_formula(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.startswith("=")
    return not (cell is None or isinstance(cell, int | float))


def _load(data: bytes, *, values: bool) -> Any:
    import openpyxl  # slow to import

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that we do not read
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=values, keep_links=False
        )
