"""A simulator's step as Python runs it: where it does not compile, and to check where it does."""

import contextlib
import sys
from typing import Any

import numpy as np
from numba import objmode
from numba.core.errors import NumbaError

from sojourn.envs.engine.callbacks import owner_of
from sojourn.envs.engine.jit import address_of, bridge
from sojourn.envs.models.simulator.compiling import Addresses
from sojourn.envs.models.simulator.methods import METHODS
from sojourn.envs.models.simulator.stepper import (
    LEGAL_SIGNATURE,
    STEP_SIGNATURE,
    has_ended,
    set_action,
    stay_put,
    unpack_stepper,
)
from sojourn.envs.models.simulator.tape import Rng
from sojourn.envs.support.arrays import Floats, Ints

_uncompiled: set[object] = set()
_NEVER_DRAWN = np.random.PCG64(0)


class TapeGenerator(np.random.Generator):
    """A `Generator` that takes its numbers from a tape, as the compiled step does.

    A draw's key is its line of the caller's code. What does not compile goes to NumPy. It is a
    subclass, since SciPy accepts nothing else as a `random_state`.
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
            caller = sys._getframe(1)  # noqa: SLF001
            rng = Rng(self._words, self._frames, caller.f_lasti * 0x2545F4914F6CD + len(name))
            if name in METHODS and (name != "shuffle" or _are_arrays(arguments)):
                order = METHODS[name].py_func.__code__.co_varnames[1:]
                given = [_plain(key, each) for key, each in zip(order, arguments, strict=False)]
                named = {key: _plain(key, each) for key, each in keywords.items()}
                form = (name, *named, *(_form(each) for each in (*given, *named.values())))
                if form not in _uncompiled and None not in form and len(given) == len(arguments):
                    try:
                        return METHODS[name](rng, *given, **named)
                    except (NumbaError, TypeError):
                        _uncompiled.add(form)
                    except ValueError:  # NumPy can broadcast, and otherwise names the fault
                        pass
            return getattr(_seeded(rng), name)(*arguments, **keywords)

        return method


def _seeded(rng: Rng) -> np.random.Generator:
    return np.random.default_rng(int(METHODS["random"](rng) * 2**53))


def _are_arrays(arguments: tuple[Any, ...]) -> bool:
    """A kernel would shuffle a list's copy, and leave the list as it was."""
    return bool(arguments) and all(isinstance(each, np.ndarray) for each in arguments)


def _plain(argument: str, value: Any) -> Any:
    if argument == "size" and isinstance(value, tuple):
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


def python_addresses() -> Addresses:
    return Addresses(address_of(_step, STEP_SIGNATURE), address_of(_legal, LEGAL_SIGNATURE))


@bridge
def _step(packed: Floats) -> int:
    at = unpack_stepper(packed)
    return _call_step(at.handle, at.state, at.action, at.answer, at.rng.words, at.rng.frames)


@bridge
def _call_step(
    handle: Floats, state: Ints, action: Ints, answer: Floats, words: Ints, frames: Floats
) -> int:
    with objmode(ended="int64"):
        ended = owner_of(handle).step_on_tape(state, action, answer, words, frames)
    return ended  # type: ignore[no-any-return]


@bridge
def _legal(packed: Floats, count: int) -> int:
    at = unpack_stepper(packed)
    return _call_legal(at.handle, at.state, at.action, at.allowed[:count])


@bridge
def _call_legal(handle: Floats, state: Ints, action: Ints, allowed: Ints) -> int:
    with objmode(legal="int64"):
        legal = owner_of(handle).mark_legal(state, action, allowed)
    return legal  # type: ignore[no-any-return]


@bridge
def list_in_python(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    at = unpack_stepper(packed)
    if has_ended(at, state):
        return stay_put(state, next_states, numbers)
    set_action(at, action)
    return _call_listing(at.handle, state, at.action, next_states, numbers)


@bridge
def _call_listing(
    handle: Floats, state: Ints, action: Ints, next_states: Ints, numbers: Floats
) -> int:
    with objmode(count="int64"):
        count = _write_listing(handle, state, action, next_states, numbers)
    return count


def _write_listing(
    handle: Floats, state: Ints, action: Ints, next_states: Ints, numbers: Floats
) -> int:
    outcomes = owner_of(handle).list_outcomes(state, action, len(numbers) - 1)
    next_states[: len(outcomes)] = [each.next_state for each in outcomes]
    numbers[: len(outcomes)] = [(each.probability, *each[2:]) for each in outcomes]
    return len(outcomes)
