"""Telling the user's own files from installed ones, and finding their lines in an error."""

import functools
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from sojourn.envs.support.errors import SojournError

# These may be installed from a checkout, where they would pass for the user's.
_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy", "stable_baselines3", "torch")
_OURS = ("sojourn", "sojourn.envs", "sojourn.agents", "sojourn.evaluation")
loaded: dict[str, ModuleType] = {}  # by us, so ours to replace


def is_user_file(name: object) -> bool:
    """Whether a file is Python source that belongs to no installed package."""
    if not (isinstance(name, str) and name.endswith(".py")):
        return False
    if "site-packages" in name or "dist-packages" in name:
        return False
    packages = (sys.modules.get(package) for package in (*_OURS, *_LIBRARIES))
    folders = [folder for package in packages for folder in getattr(package, "__path__", ())]
    folders.append(sysconfig.get_path("stdlib"))
    return not _resolved(name).startswith(tuple(_resolved(each) + os.sep for each in folders))


def user_path(module: object) -> str | None:
    """The file of a module of the user's. A folder with no __init__.py is treated as having one."""
    members = getattr(module, "__dict__", {})
    name = members.get("__file__")
    if name is None and "__spec__" in members:
        folders = getattr(members["__spec__"], "submodule_search_locations", None)
        with suppress(KeyError):  # its parent is not imported
            name = next((f"{folder}/__init__.py" for folder in folders or ()), None)
    return name if is_user_file(name) else None


def user_modules() -> dict[str, ModuleType]:
    """The imported modules that are the user's own, but for the running script."""
    scripts = ("__main__", "__mp_main__")
    imported = list(sys.modules.items())
    return {name: module for name, module in imported if name not in scripts and user_path(module)}


@contextmanager
def importing() -> Iterator[None]:
    """Import modules of the user's so that the next `load` reads them again."""
    before = set(sys.modules)
    # Python's cache of bytecode misses an edit of the same length within the same second.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = writing
        new = {name: sys.modules[name] for name in sys.modules.keys() - before}
        loaded.update({name: module for name, module in new.items() if user_path(module)})


def user_line(error: BaseException) -> str | None:
    """Such as "fleet.py, line 12": the last line of the user's that the error passed through."""
    if isinstance(error, SyntaxError) and error.filename and is_user_file(error.filename):
        return f"{Path(error.filename).name}, line {error.lineno}"
    if error.__cause__ is not None and (place := user_line(error.__cause__)):
        return place
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if is_user_file(frame.f_code.co_filename):
            return f"{Path(frame.f_code.co_filename).name}, line {line}"
    return None


def error_text(error: BaseException) -> str:
    """An error in one sentence, led by the line of the user's code if that had a part in it."""
    cause = error.msg if isinstance(error, SyntaxError) else str(error)
    if not isinstance(error, SojournError):
        cause = f"{type(error).__name__}: {cause}".removesuffix(": ")
    place = user_line(error)
    return cause if place is None or place in cause else f"{place}: {cause}"


@functools.cache
def _resolved(name: str) -> str:
    return os.path.normcase(os.path.realpath(name))
