"""Loading the code that the user names, as in fleet.py:Fleet or package.module:Fleet.

Only what the user typed in a call or a command may come here: never a name that a file holds.
"""

import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import gymnasium as gym

from sojourn.envs.gym_api.old_gym import as_gymnasium, is_old_gym
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import argument_names, unknown
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.user_files import (
    error_text,
    importing,
    loaded,
    user_line,
    user_modules,
    user_path,
)
from sojourn.evaluation.failures import is_interrupt

OwnProblem: TypeAlias = Model | gym.Env[Any, Any]
#: A problem, or a class or a function that makes one.
Maker: TypeAlias = OwnProblem | Callable[..., OwnProblem]

_MODULE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*")


def names_code(name: str) -> bool:
    """Whether a problem's name has the form of file.py:Class, or of package.module:Class."""
    place, _, member = name.rpartition(":")
    is_module = _MODULE.fullmatch(place) and not member.startswith(("/", "\\"))  # not C:\a.csv
    return name.endswith(".py") or place.endswith(".py") or bool(is_module)


def load(name: str) -> Maker:
    """Run the module afresh, with the local modules that it imports, and return what is named."""
    place, _, member = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    with _blamed(name):
        module = _run_file(Path(place)) if place.endswith(".py") else _run_module(place, Path.cwd())
    if member in gym.registry or not _MODULE.fullmatch(member or "_"):
        return partial(gym.make, member)  # an id that the module has registered
    makers = [key for key, value in vars(module).items() if _is_maker_of(module, value)]
    if not member:
        raise SojournError(
            f"Name the class or the function in {place} too, as in {place}:{[*makers, 'MyEnv'][0]}."
        )
    try:
        found: Maker = reduce(getattr, member.split("."), module)  # type: ignore[assignment]
    except AttributeError:
        if any(spec.name == member for spec in gym.registry.values()):  # an id, less its version
            return partial(gym.make, member)
        raise unknown(f"name in {place}", member, makers) from None
    return found


def make(name: str, maker: Maker, arguments: Mapping[str, Any]) -> OwnProblem:
    """The problem at these arguments."""
    maker = as_gymnasium(maker)
    if isinstance(maker, Model | gym.Env):
        if arguments:
            raise SojournError(
                f"{name} is made already, so it takes no {next(iter(arguments))}. Name its class."
            )
        return maker
    if not callable(maker):
        raise _no_problem(f"{name} is", maker)
    _check_arguments(name, maker, arguments)
    with _blamed(name):
        made = as_gymnasium(maker(**arguments))
    if not isinstance(made, Model | gym.Env):
        raise _no_problem(f"{name} gives", made)
    return made


def _check_arguments(name: str, maker: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(maker)
    except ValueError:  # built-ins may have none
        return
    try:
        signature.bind(**arguments)
    except TypeError as error:
        offered = argument_names(maker) if isinstance(maker, type) else list(signature.parameters)
        for argument in (each for each in arguments if each not in offered):
            raise unknown(f"argument of {name}", argument, offered) from None
        raise SojournError(
            f"{name} is {error}. Give it with --set NAME=VALUE, or in a study's arguments."
        ) from None


def _no_problem(subject: str, found: object) -> SojournError:
    kind = type(found)
    return SojournError(
        f"{subject} an object of type {kind.__module__}.{kind.__qualname__}. A problem is a "
        "Simulator, a Model or a gymnasium.Env, or a function that returns one."
    )


def _is_maker_of(module: ModuleType, value: object) -> bool:
    is_class = isinstance(value, type) and (issubclass(value, Model | gym.Env) or is_old_gym(value))
    return (is_class or inspect.isfunction(value)) and value.__module__ == module.__name__


def _run_file(given: Path) -> ModuleType:
    if not given.is_file():
        raise SojournError(f"There is no file {given}. Give its path from {Path.cwd()}.")
    path = given.resolve()
    root, parts = path.parent, [path.stem]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root, parts = root.parent, [root.name, *parts]
    with _fresh_imports(root, path.parent):
        name = ".".join(parts)
        if not _leads_to(name, path):  # as with queue.py, or my-env.py
            name = f"_own_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _leads_to(name: str, path: Path) -> bool:
    """Whether importing this name would give this file, and hide no module of Python's own."""
    if not _MODULE.fullmatch(name) or name.partition(".")[0] in sys.stdlib_module_names:
        return False
    try:
        spec = importlib.util.find_spec(name)
    except (ModuleNotFoundError, ValueError):
        return False
    return spec is not None and Path(spec.origin or "") == path


def _run_module(name: str, root: Path) -> ModuleType:
    with _fresh_imports(root):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if user_line(error):
                raise
            raise SojournError(
                f"There is no module {error.name} in {root}, or installed. For a file, give its "
                "path, as in folder/fleet.py:Fleet."
            ) from None


@contextmanager
def _fresh_imports(*roots: Path) -> Iterator[None]:
    """Import from these folders, as if none of the user's modules there had been imported yet."""
    folders = [str(root) for root in dict.fromkeys(roots)]
    before = user_modules()
    theirs = {name: each for name, each in before.items() if loaded.get(name) is not each}
    paths = {name: Path(str(user_path(module))).resolve() for name, module in before.items()}
    for name, path in paths.items():
        if name not in theirs or path.is_relative_to(roots[0]):
            del sys.modules[name]
    sys.path[:0] = folders
    importlib.invalidate_caches()
    try:
        with importing():
            yield
    finally:
        # Methods may import from the folders later, but a queue.py there must not hide Python's.
        for folder in (each for each in folders if each in sys.path):
            sys.path.remove(folder)
        sys.path += [folder for folder in folders if folder not in sys.path]
        sys.modules.update(theirs)


@contextmanager
def _blamed(name: str) -> Iterator[None]:
    """Whatever the user's code raises is bad input, with its line."""
    try:
        yield
    except SystemExit as error:
        raise SojournError(
            f"{user_line(error) or name}: it exits when it is loaded. Put what it does as a script "
            'under if __name__ == "__main__":.'
        ) from None
    except Exception as error:
        if is_interrupt(error) or isinstance(error, MemoryError):
            raise
        kind = type(error) if isinstance(error, SojournError) else SojournError
        text = error_text(error).split(" was raised from ")[0]  # Gymnasium lists every argument
        placed = user_line(error) or isinstance(error, SojournError)
        raise kind(text if placed else f"Cannot make {name} ({text}).") from error
