"""Generators whose draws cannot be listed: a change of state shows a draw, which is then undone."""

import importlib
import pickle
import random
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sojourn.envs.support.errors import SojournError

#: What lies behind the functions of `np.random` and of `random`.
GLOBAL_NUMPY, _GLOBAL_PYTHON = np.random.rand.__self__, random.random.__self__  # type: ignore[attr-defined]
_STATEFUL = np.random.Generator, np.random.RandomState, random.Random, np.random.BitGenerator


class Watch:
    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[str, Callable[[], Any], Callable[[Any], Any], Any]] = {}
        self.add(GLOBAL_NUMPY, "np.random, in a way")
        self.add(_GLOBAL_PYTHON, "random, in a way")
        if "torch" in sys.modules:
            self.add(sys.modules["torch"].default_generator, "torch, a source")
        #: False if numba has changed its private interface, which alone shows its generators.
        self.sees_numba = False
        with suppress(ImportError, AttributeError):
            helper = importlib.import_module("numba._helperlib")
            for at in (helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()):
                read, write = partial(helper.rnd_get_state, at), partial(helper.rnd_set_state, at)
                self._kept[at] = "numba, a source", read, write, read()
            self.sees_numba = True

    def add(self, value: Any, name: str | None = None) -> bool:
        """Whether it is a generator, which is then watched."""
        kinds = _STATEFUL, getattr(sys.modules.get("torch"), "Generator", ())
        if not isinstance(value, kinds) or type(value) is random.SystemRandom:
            return False
        name = name or f"a {type(value).__module__}.{type(value).__name__}, in a way"
        read, write = _accessors(getattr(value, "bit_generator", value))
        self._kept.setdefault((id(value),), (name, read, write, read()))
        return True

    def used(self) -> list[str]:
        return [name for name, read, _, state in self._kept.values() if _differ(read(), state)]

    def require_unused(self) -> None:
        """Put back the generators if any has been drawn from, and raise an error that names one."""
        if used := self.used():
            for _, _, write, state in self._kept.values():
                write(state)
            raise SojournError(
                f"It draws from {used[0]} that cannot be followed. Draw from self.np_random, or "
                "from a plain NumPy generator that is an attribute."
            )


def _accessors(generator: Any) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    if isinstance(generator, np.random.BitGenerator):
        return partial(getattr, generator, "state"), partial(setattr, generator, "state")
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate
    if isinstance(generator, np.random.RandomState):
        return partial(generator.get_state, legacy=False), generator.set_state
    return generator.get_state, generator.set_state


def _differ(one: Any, other: Any) -> bool:
    if isinstance(one, dict):  # NumPy's, with arrays inside
        return pickle.dumps(one) != pickle.dumps(other)
    if hasattr(one, "equal"):  # torch's
        return not one.equal(other)
    return bool(one != other)
