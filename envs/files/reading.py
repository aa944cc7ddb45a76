"""Any model file as a listing: rows or arrays, in one file or with its rewards in a second.

The content decides the format, since people rename files.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sojourn.envs.files import columns, layout, mending, reward_file
from sojourn.envs.files.array_file import MAT, holds_arrays, list_array_file, read_arrays
from sojourn.envs.files.cells import Cells, read_cells
from sojourn.envs.files.columns import AMOUNTS, Page, shown
from sojourn.envs.files.delimited import open_delimited
from sojourn.envs.files.headings import ColumnsLike, Headings
from sojourn.envs.files.listing import Listing
from sojourn.envs.files.model_file import list_cells
from sojourn.envs.files.workbook import open_workbook
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.atomic_files import PathLike
from sojourn.envs.support.errors import SojournError

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old (.xls) or locked workbook. Save it as .xlsx or CSV.",
    **{
        bytes([0x80, protocol]): "is a pickle, which could run code. Save it with numpy.savez."
        for protocol in range(2, 6)
    },
    **dict.fromkeys(
        [b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave"],
        "is in a format that is not read. Save it again with save -v7, or with numpy.savez.",
    ),
}


class Options(NamedTuple):
    """The arguments of `TransitionTable.from_file`."""

    start: str | int | None
    sheet: str | None
    decimal: str | None
    encoding: str | None
    columns: ColumnsLike
    rewards: PathLike | None
    costs: PathLike | None
    order: str | None

    @property
    def second(self) -> tuple[PathLike, str] | None:
        """The second file or sheet, and what it holds."""
        if self.rewards is not None and self.costs is not None:
            raise SojournError("Give rewards= or costs=, not both.")
        for place, amount in ((self.rewards, "reward"), (self.costs, "cost")):
            if place is not None:
                if not isinstance(place, str | os.PathLike):
                    raise SojournError(f"{amount}s must name a file or a sheet, not {place!r}.")
                return place, amount
        return None

    def refuse(self, name: str, kind: str, *arguments: str) -> None:
        for argument in (each for each in arguments if getattr(self, each) is not None):
            raise SojournError(f"{name} holds {kind}, so {argument}= does not apply. Leave it out.")


def read_model_file(path: PathLike, options: Options) -> Listing:
    check_choice("decimal", options.decimal, [".", ",", None])
    name, data = _read_bytes(path)
    if holds_arrays(data):
        options.refuse(name, "arrays", "sheet", "decimal", "encoding")
        return _list_arrays(path, name, data, options)
    options.refuse(name, "rows", "order")
    return list_cells(_read_rows(path, name, data, options), options.start)


def _list_arrays(path: PathLike, name: str, data: bytes, options: Options) -> Listing:
    arrays = read_arrays(name, data)
    if options.second is not None:
        place, amount = options.second
        other, content = _read_bytes(_beside(path, place))
        found = read_arrays(other, content)
        if len(found) != 1:
            raise SojournError(f"{other} must hold just the {amount}s, not {shown(list(found))}.")
        arrays[f"{amount}s"] = found.popitem()[1]
    is_matlab = data.startswith(MAT)
    return list_array_file(name, arrays, options.columns, options.order, options.start, is_matlab)


def _read_rows(path: PathLike, name: str, data: bytes, options: Options) -> Cells:
    headings = Headings(options.columns)
    pages = _open_pages(name, data, options.encoding, headings)
    page = layout.outcome_page(name, pages, options.sheet, headings)
    second = _second_page(path, pages, options, headings)
    searched = [*pages, second[0]] if second else pages
    headings.require_found(name, (cell for each in searched for _, row in each.top for cell in row))
    sheet = layout.outcome_sheet(page, headings)
    cells = mending.with_labels(read_cells(sheet, options.decimal))
    if second is None and not cells.numbers.keys() & set(AMOUNTS):
        second = reward_file.only_reward_page(cells, pages)
        if second is None:
            raise layout.no_rewards(sheet, pages)
    if second is not None:
        cells = reward_file.with_rewards(cells, *second, headings, options.decimal)
    for reward, cost in (("reward", "cost"), ("reward_rate", "cost_rate")):
        if cells.numbers.keys() >= {reward, cost}:
            raise page.error(sheet.line, f"there is both a {reward} and a {cost} column. Keep one.")
    return mending.with_exits(cells, pays_by_state=second is not None)


def _second_page(
    path: PathLike, pages: Sequence[Page], options: Options, headings: Headings
) -> tuple[Page, str] | None:
    if options.second is None:
        return None
    place, amount = options.second
    for page in (each for each in pages if each.delimiter is None and each.title == place):
        return page, amount
    name, data = _read_bytes(_beside(path, place))
    others = [each for each in _open_pages(name, data, options.encoding, headings) if each.top]
    if len(others) != 1:
        raise SojournError(f"{name} must have just one sheet, of {amount}s, not {len(others)}.")
    return others[0], amount


def _read_bytes(path: PathLike) -> tuple[str, bytes]:
    """The name of a file, and what it holds."""
    try:
        name, size = Path(path).name, Path(path).stat().st_size
        with Path(path).open("rb") as file:  # a pipe has no size to ask for
            data = b"" if size > columns.MAX_BYTES else file.read(columns.MAX_BYTES + 1)
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SojournError(f"Cannot read {path}: {cause}. Give the path of a file.") from error
    if max(size, len(data)) > columns.MAX_BYTES:
        raise columns.too_large(name, "bytes", columns.MAX_BYTES)
    for fault in (fault for mark, fault in _REFUSED.items() if data.startswith(mark)):
        raise SojournError(f"{name} {fault}")
    return name, data


def _beside(path: PathLike, other: PathLike) -> Path:
    """A second file, looked for in the folder of the first and then in the working one."""
    near = Path(path).parent / other
    return Path(other) if not os.path.exists(near) and os.path.exists(other) else near  # noqa: PTH110


def _open_pages(name: str, data: bytes, encoding: str | None, headings: Headings) -> list[Page]:
    if data.startswith(columns.ZIP):
        return open_workbook(name, data)
    return [open_delimited(name, data, encoding, headings)]
