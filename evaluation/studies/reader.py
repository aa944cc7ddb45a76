"""Reading a study file. It names problems and agents, and no name in it makes code run."""

import itertools
import json
import math
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from sojourn.agents.result import Record
from sojourn.envs.support.arguments import check_discount, check_integer, check_positive, unknown
from sojourn.envs.support.atomic_files import PathLike
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.evaluation.comparison.candidates import unused_name
from sojourn.evaluation.comparison.opening import (
    discount_for,
    is_model_file,
    open_problem,
)
from sojourn.evaluation.comparison.own_code import Maker, OwnProblem
from sojourn.evaluation.records.runs import DEFAULT_STEPS, MAX_SEEDS
from sojourn.evaluation.report.wording import assignments
from sojourn.evaluation.studies import STANDARD
from sojourn.evaluation.studies.own_problems import OwnProblems

VERSION = 1
MAX_BYTES = 1_000_000
MAX_PROBLEMS = 1_000
MAX_RUNS = 100_000
_STUDY_KEYS = (
    "version name problems agents seeds seed steps train_steps discount horizon score_seconds"
)
_PROBLEM_KEYS = "problem name arguments grid agents steps score_seconds discount horizon map_over"
_AGENT_KEYS = "agent name seeds train_steps settings"
_NONE = "none"  # TOML has no such value


@dataclass(frozen=True)
class Entry:
    """An agent of a study."""

    name: str
    kind: str
    seeds: range
    train_steps: int | None
    settings: Record


@dataclass(frozen=True)
class Instance:
    """A problem of a study, at one point of its grid."""

    name: str
    source: str
    maker: Maker | None  # of the user's own problem
    arguments: Record
    discount: float | None
    horizon: int | None
    steps: int
    score_seconds: float | None
    map_over: Any
    entries: list[Entry]
    folder: Path  # of a model file

    def open(self) -> OwnProblem:
        """Without its horizon."""
        return open_problem(self.source, self.arguments, self.folder, maker=self.maker)


@dataclass(frozen=True)
class Study:
    name: str
    text: str
    path: Path
    seeds: range
    train_steps: int | None
    instances: list[Instance]


def read_study(source: PathLike, own: OwnProblems | None = None) -> Study:
    """The study in a file, or the standard one of that name."""
    path = Path(source)
    with located(path.name):
        text = _text_of(source)
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise SojournError(f"This is not valid TOML: {error}.") from error
        return _study(data, text, path, own or OwnProblems())


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of the message of any error of ours."""
    try:
        yield
    except SojournError as error:
        raise type(error)(f"{place}: {error}") from error


def _text_of(source: PathLike) -> str:
    if source in STANDARD:
        shipped = resources.files("sojourn.evaluation.studies").joinpath(f"{source}.toml")
        return shipped.read_text("utf-8")
    try:
        with Path(source).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SojournError(
            f"Cannot read it: {getattr(error, 'strerror', None) or error}. Give the path of a "
            f"TOML file, or one of {', '.join(STANDARD)}."
        ) from error
    if len(data) > MAX_BYTES:
        raise TooLargeError(f"A study file has at most {MAX_BYTES:,} bytes. Use a grid.")
    try:
        text = data.decode(json.detect_encoding(data))  # any form of Unicode, marked or not
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SojournError(f"Line {line} is not Unicode text. Save the file as UTF-8.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _study(data: Record, text: str, path: Path, own: OwnProblems) -> Study:
    if data.get("version", VERSION) != VERSION:
        raise SojournError(
            f"It has version {data['version']!r}, and this Sojourn reads version {VERSION}."
        )
    top: Record = {"seed": 0, "seeds": 1, "steps": DEFAULT_STEPS} | _checked(data, _STUDY_KEYS)
    name = top.pop("name", path.stem)
    entries: dict[str, Entry] = {}
    for number, table in enumerate(_tables(top, "agents", "agent"), 1):
        with located(f"agent {number}"):
            entry = _entry(top | _checked(table, _AGENT_KEYS))
            if entries.setdefault(entry.name, entry) is not entry:
                raise SojournError(f"Two agents are called {entry.name!r}. Give one a name.")
    instances: dict[str, Instance] = {}
    for number, table in enumerate(_tables(top, "problems", "problem"), 1):
        with located(f"problem {number}"):
            _add_instances(instances, table, top, entries, path.parent, own)
    for unused in sorted(own.unused):
        raise SojournError(
            f'It does not name your problem {unused}. Add a table with problem = "{unused}".'
        )
    runs = sum(len(entry.seeds) for each in instances.values() for entry in each.entries)
    if runs > MAX_RUNS:
        raise TooLargeError(f"It has {runs:,} runs, and the limit is {MAX_RUNS:,}. Split it.")
    return Study(name, text, path, _seeds(top), top.get("train_steps"), [*instances.values()])


def _entry(given: Record) -> Entry:
    kind, settings = _text("agent", given.get("agent")), given.get("settings", {})
    return Entry(given.get("name", kind), kind, _seeds(given), given.get("train_steps"), settings)


def _add_instances(
    instances: dict[str, Instance],
    table: Record,
    top: Record,
    entries: dict[str, Entry],
    folder: Path,
    own: OwnProblems,
) -> None:
    given = top | _checked(table, _PROBLEM_KEYS)
    source = _text("problem", given.get("problem"))
    maker = own.find(source)
    is_file = maker is None and is_model_file(source, folder)
    fixed, grid = given.get("arguments", {}), given.get("grid", {})
    for key, values in grid.items():
        if not (isinstance(values, list) and values) or key in fixed:
            raise SojournError(f"grid.{key} must be a list of values, and not also in arguments.")
    if len(instances) + math.prod(map(len, grid.values())) > MAX_PROBLEMS:
        raise TooLargeError(f"A study has at most {MAX_PROBLEMS:,} problems. Use a coarser grid.")
    chosen = table.get("agents", list(entries))
    if not (isinstance(chosen, list) and chosen):
        raise SojournError(f"agents must list some of the study's agents, not {chosen!r}.")
    for name in (name for name in chosen if name not in list(entries)):
        raise unknown("agent of this study", name, entries)
    criterion = {key: table[key] for key in ("discount", "horizon") if key in table}
    for values in itertools.product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        telling = assignments(point if "name" in table else fixed | point | criterion)
        name = unused_name(f"{given.get('name', source)} {telling}".strip(), instances)
        arguments = {
            key: None if value == _NONE and not is_file else value
            for key, value in (fixed | point).items()
        }
        instances[name] = Instance(
            name,
            source,
            maker,
            arguments,
            discount_for(given.get("discount"), given.get("horizon")),
            given.get("horizon"),
            given["steps"],
            given.get("score_seconds"),
            given.get("map_over"),
            [entry for entry in entries.values() if entry.name in chosen],
            folder,
        )


def _checked(table: Record, keys: str) -> Record:
    found = dict(table)
    for key, value in table.items():
        if key not in keys.split() and key in _STUDY_KEYS.split():
            raise SojournError(f"{key} belongs at the top of the file, above the first [[table]].")
        if key not in keys.split():
            raise unknown("key", key, keys.split())
        if value == _NONE and key in ("discount", "horizon", "score_seconds"):
            found[key] = None
        elif key in _CHECKS:
            found[key] = _CHECKS[key](key, value)
    return found


def _seeds(given: Record) -> range:
    return range(given["seed"], given["seed"] + given["seeds"])


def _tables(data: Record, key: str, main: str) -> list[Record]:
    """A list of tables, in which a bare name stands for a table of just that."""
    listed = data.get(key)
    if not (isinstance(listed, list) and listed and all(type(e) in (str, dict) for e in listed)):
        raise SojournError(
            f'{key} must be a list: write {key} = ["...", "..."] at the top of the file, or a '
            f"[[{key}]] table for each."
        )
    return [{main: each} if isinstance(each, str) else each for each in listed]


def _text(key: str, value: Any) -> str:
    if not (isinstance(value, str) and value.strip()):
        raise SojournError(f'{key} must be given as text: {key} = "...".')
    return value.strip()


def _values(key: str, values: Any) -> Record:
    if not isinstance(values, dict):
        raise SojournError(f"{key} must be a table: {key} = {{ name = value }}.")
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise SojournError(f"{key} may hold only finite numbers, text, flags and lists.") from error
    return values


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "name": _text,
    "seed": check_integer,
    "seeds": partial(check_integer, minimum=1, maximum=MAX_SEEDS),
    "discount": lambda _, value: check_discount(value),
    "score_seconds": check_positive,
    **dict.fromkeys(["steps", "train_steps", "horizon"], partial(check_integer, minimum=1)),
    **dict.fromkeys(["arguments", "grid", "settings"], _values),
}
