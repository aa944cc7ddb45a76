"""A simulator's own `features`, as a function of many states."""

import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from sojourn.envs.engine.dynamics import copy_state
from sojourn.envs.engine.jit import FLOAT_ROWS, FLOATS, INT_ROWS
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.process import state_grid
from sojourn.envs.models.derived import ModelView
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import write_flat
from sojourn.envs.models.simulator.compiled_parts import fill_reals, views_of
from sojourn.envs.models.simulator.compiling import Methods, NotCompiledError, compiled
from sojourn.envs.models.simulator.parts import Parts
from sojourn.envs.models.simulator.simulator import Simulator, description_of
from sojourn.envs.models.simulator.source import UserCode
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, warn


def features_of(model: Model) -> Callable[[Floats], Floats] | None:
    """From (states, R) vectors to (states, M) numbers. None if the model offers none."""
    if isinstance(model, ModelView):
        return features_of(model.source)
    own = getattr(type(model), "features", None)  # the name is the user's for any other purpose
    if isinstance(model, Simulator) and inspect.isfunction(own) and own.__code__.co_argcount == 2:
        return _Features(model)
    return None


class _Features:
    __name__ = "features"

    def __init__(self, model: Simulator) -> None:
        self._model: Any = model
        self._layout = description_of(model).state
        self._size = len(self._in_python(model.start_states[0]))
        self._code, self._fill = UserCode(model, ("features",)), None
        try:
            self._fill = compiled(_filler, self._code, self._arguments())
        except NotCompiledError as error:
            warn(f"features() of {model.name} runs in Python: {error}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Features, (self._model,)

    def __call__(self, vectors: Floats) -> Floats:
        layout = self._layout
        own = state_grid(self._model).to_numbers(vectors[:, : len(layout.low)])  # less any horizon
        # The state in which episodes end may lie below the range.
        states = np.ascontiguousarray(np.maximum(own, layout.low), np.int64)
        matrix = np.empty((len(states), self._size))
        if self._fill is not None and len(states):
            try:
                self._fill(pack(self._arguments()), states, matrix)
                if np.allclose(matrix[-1], self._in_python(states[-1])):
                    return matrix
            except (ArithmeticError, LookupError, NameError, ValueError):
                pass  # Python says where and why
        return np.array([self._in_python(state) for state in states]).reshape(matrix.shape)

    def _arguments(self) -> tuple[Any, ...]:
        return self._code.record, *views_of(self._layout, self._layout.low.copy())

    def _in_python(self, state: Ints) -> Floats:
        try:
            found = self._model.features(Parts(self._layout, state.copy()))
            parts = found if isinstance(found, tuple) else (found,)
            return np.concatenate([np.ravel(each) for each in parts], dtype=np.float64)
        except Exception as error:
            label = self._layout.label(state)
            raise SojournError(
                f"{self._model.name}: features() fails in state ({label}), or returns other things "
                f"than numbers and arrays. {type(error).__name__}: {error}"
            ) from error


def _filler(methods: Methods, arguments: Any) -> Any:
    features, unpack = methods("features"), unpacker(arguments)

    def fill(packed: Floats, states: Ints, matrix: Floats) -> None:
        model, state, reals = unpack(packed)
        for row in range(len(states)):
            copy_state(states[row], reals.vector)
            fill_reals(reals)
            if write_flat(features(model, state), matrix[row], 0) != matrix.shape[1]:
                raise ValueError("The number of features has changed.")

    return numba.njit((FLOATS, INT_ROWS, FLOAT_ROWS), nogil=True)(fill)
