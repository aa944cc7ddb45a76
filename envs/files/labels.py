"""The labels of states and actions: their spelling, their order, and those that are vectors."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_ENTRY = r"[+-]?[0-9]{1,15}"
_VECTOR = re.compile(rf"[(\[]\s*({_ENTRY}(?:(?:\s*[,;]\s*|\s+){_ENTRY})*)\s*(?:,\s*)?[)\]]")
_NUMBER = re.compile(r"[+-]?[0-9]+(?:\.[0-9]+)?")
_DIGITS = re.compile(r"([0-9]+)")
FORMULA_STARTS = ("=", "+", "-", "@")


def text_of(cell: Any) -> str:
    """A cell as a spreadsheet shows it."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).upper() if isinstance(cell, bool) else str(cell)


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def folded(label: str) -> str:
    """Alike for labels that differ only in case, spacing, a last full stop, or as 1 and 1.0 do."""
    text = "".join(unicodedata.normalize("NFKC", label).casefold().split())
    return re.sub(r"\.0*$", "", text)


def matcher(known: Iterable[str]) -> Callable[[str], str | None]:
    """Find a label among these as it is, or else the only one that is like it."""
    exact = set(known)
    alike: dict[str, str | None] = {}
    for label in exact:
        alike[folded(label)] = None if folded(label) in alike else label
    return lambda label: label if label in exact else alike.get(folded(label))


def vector_of(label: str) -> tuple[int, ...] | None:
    match = _VECTOR.fullmatch(label)
    return tuple(map(int, re.findall(_ENTRY, match[1]))) if match else None


def vector_label(vector: Sequence[int]) -> str:
    return f"({', '.join(map(str, vector))})"


def state_spelling(text: str) -> str:
    label = tidy(text)
    vector = vector_of(label)
    return label if vector is None else vector_label(vector)


def sort_key(label: str) -> tuple[Any, ...]:
    """Numbers by value, then texts alphabetically, with "bay 9" before "bay 10"."""
    if _NUMBER.fullmatch(label):
        return 0, float(label), label
    return 1, _DIGITS.sub(lambda digits: digits[0].zfill(20), label.casefold()), label


def escaped(label: str, *, formulas: bool) -> str:
    """Guard a label with an apostrophe, if it would be trimmed or, with `formulas`, be run."""
    runs = formulas and label.startswith(FORMULA_STARTS) and not _NUMBER.fullmatch(label)
    return f"'{label}" if runs or label[:1] in ("", "'") or label != tidy(label) else label


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") else tidy(text)


def spelling(column: str, exported: bool = False) -> Callable[[str], str]:
    """From the text of a cell in this column to its label."""
    return unescaped if exported else tidy if column == "action" else state_spelling
