"""The rows of a CSV file, in whatever encoding and with whatever delimiter it was saved."""

import codecs
import csv
import io
import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from sojourn.envs.files import columns
from sojourn.envs.files.columns import Page, Row
from sojourn.envs.files.headings import Headings
from sojourn.envs.support.errors import SojournError

logger = logging.getLogger(__name__)

_DELIMITERS = "\t;|,"  # the first wins a tie, and a comma may be a decimal mark
_MAX_LINE = 100_000
_NOT_WINDOWS_1252 = re.compile(b"[\x81\x8d\x8f\x90\x9d]")  # the bytes that it leaves undefined
_MARKS = (  # UTF-32 comes first, as its mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def open_delimited(name: str, data: bytes, encoding: str | None, headings: Headings) -> Page:
    if data.count(b"\n") > columns.MAX_ROWS + columns.HEADER_LINES:
        raise columns.too_large(name, "rows", columns.MAX_ROWS)
    encoding = _encoding(name, data, encoding)
    lines = list(itertools.islice(_lines(name, data, encoding), columns.HEADER_LINES))
    tops = {delimiter: _top(lines, delimiter) for delimiter in _DELIMITERS}

    def merit(delimiter: str) -> tuple[int, int]:
        """A header settles it. Failing that, the most rows that split into equally many cells."""
        score = max((headings.score(cells) for _, cells in tops[delimiter]), default=0)
        widths = Counter(len(cells) for _, cells in tops[delimiter] if len(cells) > 1)
        return score if score > 1 else 0, max(widths.values(), default=0)

    delimiter = max(_DELIMITERS, key=merit)

    def rows_from(line: int) -> Iterator[Row]:
        rest = itertools.islice(_lines(name, data, encoding), line - 1, None)
        return _rows(name, rest, line - 1, delimiter)

    return Page(name, name, tops[delimiter], rows_from, delimiter)


def _top(lines: list[str], delimiter: str) -> list[Row]:
    """Each line read on its own, so that a stray quote in a title does no harm."""
    rows: list[Row] = []
    for at in range(len(lines)):
        # Three lines leave room for headings that wrap.
        reader = csv.reader(lines[at : at + 3], delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            rows.append((at + 1, _rejoined(next(reader), delimiter)))
    return rows


def _encoding(name: str, data: bytes, given: str | None) -> str:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if not marked and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    encoding = (marked or "utf-8") if given is None else given
    try:
        io.TextIOWrapper(io.BytesIO(data), encoding).read()
    except UnicodeError as error:
        if not (given or marked) and not _NOT_WINDOWS_1252.search(data):
            logger.info("%s is not UTF-8, and is read as Windows-1252.", name)
            return "cp1252"
        line = 1 + data.count(b"\n", 0, getattr(error, "start", 0))
        raise SojournError(
            f"{name}, line {line}: this is not {encoding} text. Save the file as CSV in UTF-8, or "
            "name its encoding with encoding=."
        ) from error
    except (LookupError, TypeError, ValueError) as error:
        raise SojournError(f"Unknown encoding {given!r}. Try 'utf-8' or 'cp1250'.") from error
    return encoding


def _lines(name: str, data: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    for number in itertools.count(1):
        line = stream.readline(_MAX_LINE + 1)
        if len(line) > _MAX_LINE:
            raise columns.too_large(f"{name}, line {number}", "characters", _MAX_LINE)
        if "\0" in line:
            raise SojournError(f"{name}, line {number}: this is not text. Save it as CSV or .xlsx.")
        if line in ("", "\x1a"):  # DOS ended its files with Ctrl-Z
            return
        yield line.lstrip("\ufeff")


def _rows(name: str, lines: Iterator[str], skipped: int, delimiter: str) -> Iterator[Row]:
    # Without `strict`, a quote that is never closed would swallow the rows below it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, width = skipped + 1, 0
    try:
        for cells in reader:
            width = width or len(_rejoined(cells, delimiter))
            if len(cells) > width:
                cells = _rejoined(cells, delimiter)
                if any(cell.strip() for cell in cells[width:]):
                    raise SojournError(
                        f"{name}, line {line}: there are {len(cells)} cells, and the top row has "
                        f"{width}. Put double quotes round any value that holds {delimiter!r}."
                    )
            is_fence = len(cells) == 1 and cells[0].startswith("```")  # copied from Markdown
            yield line, [] if is_fence else cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise SojournError(
            f"{name}, line {line}: the quotes are wrong ({error}). A value that opens with a "
            "double quote must end with one, and any inside it are written twice."
        ) from error


def _rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Put together again a vector that was typed without quotes, such as (2, 0, 1)."""
    joined: list[str] = []
    for cell in cells:
        if joined and _is_open(joined[-1]):
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return cells if joined and _is_open(joined[-1]) else joined


def _is_open(cell: str) -> bool:
    return cell.startswith(("(", "[")) and ")" not in cell and "]" not in cell
