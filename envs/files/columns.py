"""The columns of a model file, the limits of its size, and its rows whatever their format."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sojourn.envs.support.errors import SojournError, TooLargeError

MAX_BYTES = 500_000_000  # of a file, and of a workbook or an array file when unpacked
MAX_ROWS = 10_000_000
EXCEL_ROWS = 1_048_576
MAX_COLUMNS = 1000
HEADER_LINES = 100  # the header must be within this many lines of the top

ZIP = b"PK\x03\x04"  # how a workbook and a .npz file begin
FORMAT, FORMAT_VERSION = "sojourn_format", 1
LABELS = ("state", "action", "next_state")
REQUIRED = (*LABELS, "probability")
AMOUNTS = ("reward", "cost", "reward_rate", "cost_rate")
OPTIONAL = (*AMOUNTS, "time", "time_cv", "start", "terminated")
#: Read only beside FORMAT. They keep what labels alone would lose of an exported table.
NUMBERING = ("state_number", "action_number", "state_vector", "first_action", "action_count")

#: Stands in a cell whose formula no spreadsheet has worked out yet.
UNSAVED = object()

Row: TypeAlias = tuple[int, Sequence[Any]]  # its line, and its cells


@dataclass(frozen=True)
class Page:
    """A CSV file or a sheet of a workbook, before anything is known of its layout."""

    name: str
    title: str  # of the sheet, or of the file
    top: list[Row]
    rows_from: Callable[[int], Iterator[Row]]
    delimiter: str | None = None  # None in a workbook

    def place(self, lines: Sequence[int]) -> str:
        """Such as "machine.csv, lines 4-5, 9"."""
        ordered = np.unique(lines)
        if not len(ordered):
            return self.name
        runs = np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > 1)[:6])
        spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:6]]
        word = ("line" if self.delimiter else "row") + "s" * (len(ordered) > 1)
        return f"{self.name}, {word} {', '.join(spans)}{', ...' * (len(runs) > 6)}"

    def error(self, line: int, fault: str) -> SojournError:
        return SojournError(f"{self.place([line])}: {fault}")

    @property
    def margin(self) -> int:
        """How many empty columns lie to the left of the table."""
        filled = ([at for at, cell in enumerate(cells) if is_filled(cell)] for _, cells in self.top)
        return min((places[0] for places in filled if len(places) >= len(REQUIRED)), default=0)

    def rows_under(self, line: int) -> Iterator[Row]:
        rows = self.rows_from(line)  # a header says how wide a row may be
        next(rows, None)
        return rows


@dataclass(frozen=True)
class Sheet:
    """The rows of a page that hold data, and the position in them of each column that is read."""

    page: Page
    line: int  # of the header, or else of the first row
    positions: dict[str, int]
    rows: Iterator[Row]


def too_large(name: str, what: str, limit: int) -> TooLargeError:
    return TooLargeError(
        f"{name} has more than {limit:,} {what}, the limit for a model file. For a larger problem "
        "use TransitionTable.from_pairs, or write it as a Model."
    )


@contextmanager
def unreadable(name: str, kind: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (SojournError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails anywhere in zlib or in the library
        cause = f"{type(error).__name__}: {str(error)[:100]}"
        raise SojournError(f"{name} is not {kind} that can be read ({cause}). {remedy}") from error


def quoted(cell: Any) -> str:
    text = "=..." if cell is UNSAVED else str(cell)
    return f'"{text}"' if len(text) <= 60 and text.isprintable() else repr(text[:60])


def shown(cells: Sequence[Any]) -> str:
    """What was found in a row."""
    filled = [cell for cell in cells if is_filled(cell)]
    return ", ".join(map(quoted, filled[:12])) + ", ..." * (len(filled) > 12)


def is_filled(cell: Any) -> bool:
    return bool(str(cell).strip())
