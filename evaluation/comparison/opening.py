"""Opening a problem by its name. No name that comes here alone makes the user's code run."""

import re
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym

from sojourn.envs.catalogue.registry import PROBLEMS, make_model
from sojourn.envs.files.reading import Options
from sojourn.envs.gym_api.finite_horizon import FiniteHorizon
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_integer, unknown
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison import own_code
from sojourn.evaluation.comparison.own_code import Maker, OwnProblem

_OUR_MODULE = "sojourn.envs:"

_given: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()


def is_own_code(name: str) -> bool:
    return own_code.names_code(name) and not _is_listed(name)


def is_model_file(name: str, folder: Path = Path()) -> bool:
    if _is_listed(name) or own_code.names_code(name):
        return False
    try:
        return bool(re.search(r"\.[a-zA-Z]+$", name)) or (folder / name).is_file()
    except (OSError, ValueError):  # too long for a path, or with a null in it
        return False


def open_problem(
    name: str,
    arguments: dict[str, Any],
    folder: Path = Path(),
    *,
    maker: Maker | None = None,
    horizon: int | None = None,
) -> OwnProblem:
    """A catalogue name, a Gymnasium id, a file in `folder`, or else what `maker` makes."""
    if maker is not None:
        env = own_code.make(name, maker, arguments)
    elif is_model_file(name, folder):
        env = _open_file(folder, name, arguments)
    elif listed := _catalogue_name(name):
        return with_horizon(make_model(listed, **arguments), horizon, {})
    else:
        env = _make_registered(name.removeprefix(_OUR_MODULE), arguments)
    return with_horizon(env, horizon, arguments)


def with_horizon(env: OwnProblem, horizon: int | None, arguments: dict[str, Any]) -> OwnProblem:
    if horizon is not None:
        env = FiniteHorizon(env, steps=check_integer("horizon", horizon, 1))
        arguments = arguments | {"horizon": horizon}
    if arguments and isinstance(env, Hashable):
        _given[env] = arguments
    return env


def arguments_given(env: object) -> dict[str, Any]:
    """For titles: those with which it was opened here, which only catalogue models keep."""
    return next((arguments for opened, arguments in _given.items() if opened is env), {})


def discount_for(discount: float | None, horizon: int | None) -> float | None:
    """A horizon with no discount asks for the total reward over it."""
    return 1.0 if discount is None and horizon is not None else discount


def _open_file(folder: Path, name: str, arguments: dict[str, Any]) -> TransitionTable:
    for argument in arguments.keys() - set(Options._fields):
        raise unknown("argument of a model file", argument, Options._fields)
    return TransitionTable.from_file(folder / name, **arguments)


def _make_registered(name: str, arguments: dict[str, Any]) -> OwnProblem:
    if name not in gym.registry:
        toy_text = [id for id, spec in gym.registry.items() if "toy_text" in str(spec.entry_point)]
        error = unknown("problem", name, [*PROBLEMS, *toy_text])
        raise SojournError(
            f"{error} Your own is named like fleet.py:Fleet, and is given to a study with "
            "--own-problem or own_problems=."
        )
    return own_code.make(name, partial(gym.make, name), arguments)


def _is_listed(name: str) -> bool:
    return bool(_catalogue_name(name)) or name.removeprefix(_OUR_MODULE) in gym.registry


def _catalogue_name(name: str) -> str | None:
    bare = name.removeprefix(_OUR_MODULE).removeprefix("sojourn/").removesuffix("-v0")
    return bare if bare in PROBLEMS else None
