"""Reading numbers and NAME=VALUE pairs from the command line. Nothing is evaluated."""

import json
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from typing import Any

import click

from sojourn.envs.support.errors import SojournError

_MAX_COUNT = 10**12
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TO_JSON = str.maketrans("()'", '[]"')


def count(text: Any) -> int:
    """A number of steps, written like 1000000, 1_000_000 or 1e6."""
    try:
        number = Decimal(text)
        if 1 <= number <= _MAX_COUNT and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise click.BadParameter(f"{text!r} is not a whole number from 1 to 1e12.")


def named_values(pairs: Iterable[str], as_text: bool) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise SojournError(f"--set takes NAME=VALUE, as in --set buffer=20, not {pair!r}.")
        name = name.replace("-", "_")
        if name in found:
            raise SojournError(f"--set {name} is given twice. Keep one.")
        found[name] = text if as_text else _value(text)
    return found


def _value(text: str) -> Any:
    """A flag, None, a number, a list with or without its brackets, or else the text itself."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in (int, float, json.loads, _listed):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text


def _listed(text: str) -> Any:
    entries = json.loads(f"[{text.translate(_TO_JSON)}]")
    return entries[0] if len(entries) == 1 else entries
