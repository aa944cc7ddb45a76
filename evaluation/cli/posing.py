"""The problem that a command names, with its NAME=VALUE pairs. Nothing is evaluated."""

import json
from collections.abc import Iterable
from typing import Any

from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison import own_code
from sojourn.evaluation.comparison.opening import is_model_file, is_own_code, open_problem

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_TO_JSON = str.maketrans("()'", '[]"')


def named_problem(name: str, pairs: Iterable[str], horizon: int | None) -> EnvLike:
    """The user typed this name, so it may be their code."""
    maker = own_code.load(name) if is_own_code(name) else None
    arguments = named_values(pairs, as_text=maker is None and is_model_file(name))
    return open_problem(name, arguments, maker=maker, horizon=horizon)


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
