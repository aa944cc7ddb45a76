"""The `rng` of a step that runs in Python."""

import contextlib
import sys
import zlib
from types import FrameType
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from sojourn.envs.models.simulator import laws
from sojourn.envs.models.simulator.methods import draw_reals, resolve
from sojourn.envs.models.simulator.tape import BY_BYTECODE, SCHEME, Rng
from sojourn.envs.support.arrays import Floats, Ints

_uncompiled: set[object] = set()
_NEVER_DRAWN = np.random.PCG64(0)


class TapeGenerator(np.random.Generator):
    """A `Generator` that takes its numbers from a tape, as the compiled step does.

    What does not compile goes to NumPy. It is a subclass, since SciPy accepts nothing else as a
    `random_state`.
    """

    def __init__(self, words: Ints, frames: Floats) -> None:
        super().__init__(_NEVER_DRAWN)
        self._words, self._frames = words, frames

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return super().__getattribute__(name)
        getattr(np.random.Generator, name)
        if name == "bit_generator":  # numba draws from it, and does not keep it alive
            self._lent = _seeded(Rng(self._words, self._frames, 0)).bit_generator
            return self._lent

        def method(*arguments: Any, **keywords: Any) -> Any:
            scheme = self._words[SCHEME]
            rng = Rng(self._words, self._frames, _key(sys._getframe(1), name, scheme))  # noqa: SLF001
            # NumPy can broadcast, and otherwise names the fault.
            with contextlib.suppress(TypeError, ValueError):
                kernel, named = resolve(name, arguments, keywords, scheme)
                given = [_plain(each, key == "size") for key, each in named.items()]
                form = (kernel, *map(_form, given))
                # A kernel would shuffle a list's copy, and leave the list as it was.
                is_lost = name == "shuffle" and not isinstance(arguments[0], np.ndarray)
                if form not in _uncompiled and None not in form and not is_lost:
                    try:
                        return kernel(rng, *given)
                    except NumbaError:
                        _uncompiled.add(form)
            return getattr(_seeded(rng), name)(*arguments, **keywords)

        return method


def _key(caller: FrameType, name: str, scheme: int) -> int:
    """Of the method, and of the line that calls it, counted within the user's function."""
    if scheme == BY_BYTECODE:
        return caller.f_lasti * 0x2545F4914F6CD + len(name)
    while caller.f_globals.get("__name__", "").startswith("scipy.") and caller.f_back:
        caller = caller.f_back
    line = caller.f_lineno
    while caller.f_code.co_name.endswith("comp>") and caller.f_back:  # it has a frame on 3.11 only
        caller = caller.f_back
    place = f"{name} {line - caller.f_code.co_firstlineno}"
    return zlib.crc32(place.encode()) << 30


def _seeded(rng: Rng) -> np.random.Generator:
    return np.random.default_rng(int(draw_reals(rng, laws.UNIFORM, 0.0, 1.0, 0.0, None) * 2**53))


def _plain(value: Any, is_size: bool) -> Any:
    if is_size and isinstance(value, tuple):
        return tuple(map(int, value))
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, list | tuple | range):
        with contextlib.suppress(ValueError):
            return np.array(value)
    return value


def _form(value: Any) -> object:
    """None for what no kernel takes."""
    if isinstance(value, np.ndarray):
        return (value.dtype, value.ndim) if value.dtype.kind in "biuf" else None
    if isinstance(value, tuple):
        return len(value) if {*map(type, value)} == {int} else None
    return type(value) if value is None or isinstance(value, int | float | np.number) else None
