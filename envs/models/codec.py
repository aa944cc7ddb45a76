"""Between the engine's states and action indices, and Gymnasium's observations and actions."""

import copy
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sojourn.envs.engine.faults import check_bare_index
from sojourn.envs.engine.process import (
    Grid,
    action_grid,
    action_offset,
    as_parts,
    check_states,
    from_parts,
    state_grid,
    state_offset,
)
from sojourn.envs.models.layout import Layout
from sojourn.envs.models.model import Model
from sojourn.envs.models.own_spaces import spaces_of
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.arrays import Array, Ints
from sojourn.envs.support.errors import SojournError


class Codec:
    """The spaces of a model, and the conversions to and from them.

    Vectors are floats, because Stable-Baselines3 stores normalized observations in the type of
    the space, and would round them without a word if that were an integer. A model that was
    found from someone's environment keeps that environment's spaces.
    """

    #: The classes of the wrappers that the model includes, if it was found through any.
    wrappers: tuple[type, ...] = ()
    #: Whether the environment has a `step` of its own, which may do anything at an illegal action.
    is_foreign = False

    def __init__(self, model: Model, observation: str | None = None) -> None:
        check_bare_index(model)
        self.model = model
        check_choice("observation", observation, ["vector", "index", None])
        self.indexed = observation == "index" or (observation is None and not model.has_vectors)
        states, choices = state_grid(model), action_grid(model)
        #: The grids of observations and of actions, where those have a real part.
        self.real_states = states if states.is_real.any() else None
        self.real_actions = choices if choices.is_real.any() else None
        self.dtype = _exact_type(states, model.low, model.high)
        own = spaces_of(model)
        is_default = self.indexed != model.has_vectors
        #: The environment's own spaces, if observations are in them.
        self.own = own if own and own.observations and is_default else None
        #: The action space, if it may differ from one whose parts count from 0.
        self.actions = None if own is None else own.actions
        if self.real_actions:
            self.actions = Layout(_box(choices, 0, np.array(model.choices) - 1))
        elif len(model.choices) > 1 and np.any(lows := getattr(model, "action_low", 0)):
            self.actions = Layout(spaces.MultiDiscrete(list(model.choices), start=np.array(lows)))

    def over(self, model: Model) -> Self:
        """The same spaces, for another model with the same states and actions."""
        codec = copy.copy(self)
        codec.model = model
        return codec

    @property
    def observation(self) -> str:
        return "index" if self.indexed else "vector"

    def observation_space(self) -> spaces.Space[Any]:
        model = self.model
        if self.own and self.own.observations:
            return copy.deepcopy(self.own.observations.space)  # a space has a generator of its own
        if self.indexed:
            return spaces.Discrete(self._count(), start=state_offset(model))
        return _box(state_grid(model), model.low, model.high)

    def action_space(self) -> spaces.Space[Any]:
        if self.actions:
            return copy.deepcopy(self.actions.space)
        if len(self.model.choices) == 1:
            return spaces.Discrete(self.model.n_actions, start=action_offset(self.model))
        return spaces.MultiDiscrete(list(self.model.choices))

    def to_observations(self, states: Ints) -> Any:
        """A batch, as a vector environment gives one: an array, or a dict or tuple of arrays."""
        if self.own and self.own.observations:
            return self.own.observations.build(self.own.to_rows(self.model, states))
        if not self.indexed:
            values = self.real_states.to_values(states) if self.real_states else states
            return values.astype(self.dtype)
        numbers = self.model.table.index_of(states) if self.model.has_vectors else states[:, 0]
        return numbers + state_offset(self.model)

    def each_observation(self, states: Ints) -> list[Any]:
        """One observation for each state."""
        if self.own and self.own.observations and not self.indexed:
            return list(map(self.own.observations.build, self.own.to_rows(self.model, states)))
        observations = self.to_observations(states)
        return list(observations.tolist() if self.indexed else observations)

    def to_states(self, observations: Any) -> tuple[Ints, bool]:
        """(n, R) states, and whether a single observation was given rather than a batch."""
        if self.own and self.own.observations and not self.indexed:
            rows, single = self.own.observations.rows(observations)
            return check_states(self.model, self.own.to_states(self.model, rows)), single
        given = np.asarray(observations)
        if not self.indexed:
            return self.from_vectors(given), given.ndim <= 1
        if given.ndim > 1 and given.shape[1:] != (1,):
            raise SojournError(
                f"Observations here are indices of states, but an array of shape {given.shape} "
                "was given."
            )
        numbers = _within("observation", given.reshape(-1), state_offset(self.model), self._count())
        if self.model.has_vectors:
            return self.model.table.state_vectors[numbers], given.ndim == 0
        return numbers[:, None], given.ndim == 0

    def from_vectors(self, vectors: ArrayLike) -> Ints:
        """(n, R) states, from one vector as users see it or from several."""
        model, given, grid = self.model, np.atleast_2d(np.asarray(vectors)), self.real_states
        if grid and given.dtype.kind in "biuf" and given.shape[1:] == model.high.shape:
            numbers = grid.to_numbers(given)
            for row, axis in np.argwhere(~((model.low <= numbers) & (numbers <= model.high))):
                low, high = grid.to_values(np.array([model.low, model.high]))[:, axis]
                raise SojournError(
                    f"{model.coordinate_names[axis]} = {given[row, axis]:g} is in no state of "
                    f"{model.name}: it runs from {low:g} to {high:g}."
                )
            vectors = numbers
        return check_states(model, vectors)

    def to_actions(self, indices: Ints) -> Any:
        if self.actions:
            parts = as_parts(self.model, indices)
            grid = self.real_actions
            return self.actions.build(grid.to_values(parts) if grid else parts + self.actions.low)
        if len(self.model.choices) == 1:
            return indices + action_offset(self.model)
        return as_parts(self.model, indices)

    def to_action(self, indices: Ints) -> Any:
        """The one action of a batch of one."""
        actions = self.to_actions(indices)
        if self.actions and not isinstance(actions, np.ndarray):  # a Dict or a Tuple
            return self.actions.build(self.actions.rows(actions)[0][0])
        return actions[0]

    def to_indices(self, actions: ArrayLike, count: int) -> Ints:
        """`count` actions from the action space as the engine's batch: see `is_numbered`."""
        is_nested = self.actions and isinstance(self.actions.space, spaces.Dict | spaces.Tuple)
        if self.actions and is_nested and not isinstance(actions, np.ndarray):
            actions = self.actions.rows(actions)[0]
        given, choices = np.asarray(actions), self.model.choices
        if given.size != count * len(choices):
            raise SojournError(
                f"Expected {count} action(s) from {self.action_space()}, but an array of shape "
                f"{given.shape} was given."
            )
        given = given.reshape(count, len(choices))
        if self.real_actions:  # as Gymnasium's own environments do, it clips what leaves a Box
            if given.dtype.kind not in "biuf" or np.isnan(given).any():
                raise SojournError(
                    f"An action must be numbers from {self.action_space()}, not {actions!r:.200}."
                )
            nearest = np.rint(self.real_actions.to_numbers(given))
            return from_parts(self.model, nearest.clip(0, np.array(choices) - 1))
        first = self.actions.low.astype(np.int64) if self.actions else action_offset(self.model)
        return from_parts(self.model, _within("action", given, first, np.array(choices)))

    def _count(self) -> int:
        return self.model.table.n_states if self.model.has_vectors else int(self.model.high[0]) + 1


def _box(grid: Grid, low: Ints | int, high: Ints) -> spaces.Box:
    high, dtype = np.maximum(high, low + 1), _exact_type(grid, low, high)  # or Gymnasium warns
    least, most = (grid.to_values(np.asarray(end)).astype(dtype) for end in (low, high))
    return spaces.Box(least, most, dtype=dtype)


def _exact_type(grid: Grid, low: Ints | int, high: Ints) -> Any:
    """The smaller float from which every point of the grid can be told."""
    largest = np.maximum(*(np.abs(grid.shift + end) for end in (low, high)))
    return np.float32 if (largest <= np.where(grid.is_real, 2**22, 2**24)).all() else np.float64


def _within(kind: str, given: Array, first: int | Ints, count: int | Ints) -> Ints:
    """Whole numbers from `first` on, counted from 0."""
    valid = np.zeros(given.shape, bool)
    if given.dtype.kind in "biuf":
        valid = (given >= first) & (given < first + count)
    if given.dtype.kind == "f":
        valid &= given == np.rint(given)
    if not valid.all():
        last = np.squeeze(first + count - 1).tolist()
        raise SojournError(
            f"The {kind} {given[~valid].tolist()[0]!r} is outside the {kind} space, which holds "
            f"whole numbers from {np.squeeze(first).tolist()} to {last}."
        )
    return given.astype(np.int64) - first
