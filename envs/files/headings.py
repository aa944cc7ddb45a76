"""What the headings of a model file mean: our own names, usual ones, and those the user maps."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from sojourn.envs.files import columns
from sojourn.envs.files.columns import FORMAT, NUMBERING, OPTIONAL, REQUIRED, Page, Row, quoted
from sojourn.envs.files.labels import text_of
from sojourn.envs.support.arguments import unknown
from sojourn.envs.support.errors import SojournError, warn

ColumnsLike: TypeAlias = str | Sequence[str | None] | Mapping[str, str] | None

IGNORED = "-"
_NAMES = {name.replace("_", ""): name for name in (*REQUIRED, *OPTIONAL, *NUMBERING, FORMAT)}
# These count only where our own name for the column is absent, so a column of notes stays one.
_USUAL = {
    "state": "s st from fromstate statefrom source sourcestate src current currentstate origin",
    "action": "a at act decision control",
    "next_state": "to tostate stateto next snext nexts ns sprime statenext newstate st1 successor "
    "target targetstate dest destination destinationstate dst",
    "probability": "p pr prob proba probs probabilities transitionprobability transitionprob "
    "transprob chance",
    "reward": "r rew rewards payoff profit immediatereward expectedreward",
    "cost": "c costs immediatecost expectedcost",
}
_ALIASES = {alias: name for name, aliases in _USUAL.items() for alias in aliases.split()}
_LOOKALIKES = {
    **dict.fromkeys(["duration", "holdingtime", "meantime", "sojourntime", "tau"], "time"),
    **dict.fromkeys(["done", "terminal"], "terminated"),
    "cv": "time_cv",
}


class Headings:
    """The `columns=` of a call: a name for each column in turn, or for some of the headings."""

    def __init__(self, given: ColumnsLike, names: Sequence[str] = (*REQUIRED, *OPTIONAL)) -> None:
        self.in_turn: list[str] = []
        self.renamed: dict[str, str] = {}  # from the file's heading to our name
        if isinstance(given, str):
            entries = [entry.rpartition(":") for entry in given.split(",")]
            is_mapping = any(colon for _, colon, _ in entries)
            given = {old: new for old, _, new in entries} if is_mapping else given.split(",")
        if isinstance(given, Mapping):
            pairs = [(str(old).strip(), str(new).strip()) for old, new in given.items()]
            if all(old in names for old, _ in pairs) and not all(new in names for _, new in pairs):
                pairs = [(old, new) if new == IGNORED else (new, old) for old, new in pairs]
            self.renamed = {old: _checked(new, names) for old, new in pairs}
        elif isinstance(given, Iterable):
            self.in_turn = [_checked(name, names) for name in given]
        elif given is not None:
            raise SojournError(f"columns must be a list of names or a mapping, not {given!r}.")
        self._by_folded = {old.casefold(): new for old, new in self.renamed.items()}

    def candidates(self, cells: Sequence[Any]) -> dict[str, list[int]]:
        """For each of our columns, the positions of the headings with the best claim to it."""
        mapped: dict[str, list[int]] = {}
        own: dict[str, list[int]] = {}
        usual: dict[str, list[int]] = {}
        for position, cell in enumerate(cells[: columns.MAX_COLUMNS]):
            key = key_of(cell)
            if name := self._by_folded.get(text_of(cell).strip().casefold()):
                mapped.setdefault(name, []).append(position)
            elif key in _NAMES:
                own.setdefault(_NAMES[key], []).append(position)
            elif name := _usual_meaning(key):
                usual.setdefault(name, []).append(position)
        if (own | mapped).keys() & set(columns.AMOUNTS):
            usual = {name: places for name, places in usual.items() if name in REQUIRED}
        left_out = {IGNORED} if FORMAT in own else {IGNORED, *NUMBERING}
        return {name: at for name, at in (usual | own | mapped).items() if name not in left_out}

    def score(self, cells: Sequence[Any]) -> int:
        """How many of the required columns these cells name."""
        return len(self.candidates(cells).keys() & set(REQUIRED))

    def positions(self, page: Page, header: Row) -> dict[str, int]:
        """The position of each column that is read."""
        line, cells = header
        if len(cells) > columns.MAX_COLUMNS:
            raise columns.too_large(page.name, "columns", columns.MAX_COLUMNS)
        found = self.candidates(cells)
        for name, (first, *others) in found.items():
            if others:
                raise page.error(
                    line,
                    f"there are two {name} columns, {quoted(cells[first])} and "
                    f"{quoted(cells[others[0]])}. Rename one, or name each column in turn with "
                    f'columns="{in_turn(page, {name: at[0] for name, at in found.items()})}".',
                )
        positions = {name: places[0] for name, places in found.items()}
        self._warn_of_slips(page, header, positions)
        return positions

    def require_found(self, name: str, present: Iterable[Any]) -> None:
        known = {text_of(cell).strip().casefold(): text_of(cell).strip() for cell in present}
        for heading in (each for each in self.renamed if each.casefold() not in known):
            raise unknown(f"heading of {name}", heading, [*filter(None, known.values())][:20])

    def _warn_of_slips(self, page: Page, header: Row, positions: dict[str, int]) -> None:
        absent = {key_of(name): name for name in OPTIONAL if name not in positions}
        for position, cell in enumerate(header[1]):
            key = key_of(cell)
            is_mapped = text_of(cell).strip().casefold() in self._by_folded
            if key in _NAMES or is_mapped or position in positions.values():
                continue
            close = difflib.get_close_matches(key[:50], absent, n=1, cutoff=0.85)
            meant = absent[close[0]] if close else _LOOKALIKES.get(key)
            if meant in absent.values():
                warn(
                    f"{page.place([header[0]])}: the column {quoted(cell)} is ignored. If it is "
                    f'meant as {meant}, pass columns="{cell.strip()}:{meant}".'
                )


def in_turn(page: Page, positions: Mapping[str, int]) -> str:
    """The text for `columns=` that names each column in turn."""
    names = {position: name for name, position in positions.items()}
    return ",".join(names.get(position, IGNORED) for position in range(page.margin, max(names) + 1))


def key_of(cell: Any) -> str:
    """A heading without its case, spacing, or a unit in brackets. A prime is spelled out."""
    if not isinstance(cell, str) or len(cell) > 200:
        return ""
    text = re.sub(r"(?<=.)[(\[].*[)\]]$", "", cell.strip()).strip()
    text = re.sub("^(s|state)['\u2019\u2032]$", "sprime", text, flags=re.IGNORECASE)
    return re.sub(r"[\W_]+", "", text).casefold()


def _usual_meaning(key: str) -> str | None:
    """Such as "from", or the name of a label with "id" before it or after it."""
    bare = re.sub("^id|(id|index|name)$", "", key)
    meaning = _NAMES.get(bare) or _ALIASES.get(bare)
    return _ALIASES.get(key) or (meaning if meaning in columns.LABELS and len(bare) > 1 else None)


def _checked(name: object, names: Sequence[str]) -> str:
    if name is None or str(name).strip() in ("", IGNORED):
        return IGNORED
    key = key_of(name)
    meant = {key_of(each): each for each in names}.get(key) or _ALIASES.get(key)
    if meant is None or meant not in names:
        raise unknown("name in columns", name, names)
    return meant
