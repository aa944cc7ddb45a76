"""What the engine, the tables and the renderers know of a model, and how they get at it.

These are functions rather than methods, so that a user's subclass of `Model` is free to use any
of their names.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.dynamics import (
    ACTIONS_SIGNATURE,
    ALLOWS_SIGNATURE,
    EVENTS_SIGNATURE,
    IN_PARTS,
    MOST_JOINT_ACTIONS,
    OUTCOMES_SIGNATURE,
    Dynamics,
)
from sojourn.envs.engine.jit import address_of
from sojourn.envs.engine.scenario_count import room_for
from sojourn.envs.engine.stepping import MENDING_SIGNATURE, make_legal
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints, State
from sojourn.envs.support.errors import SojournError

MAX_ACTIONS = 1_000_000
MAX_COORDINATE = 2**52
NO_LIMIT = 2**62
_STRIDES = 16  # in which a search first crosses a fine grid
_NARROW = 50  # a coordinate this many times narrower than the widest is a mode, not a buffer

_Function: TypeAlias = Callable[..., Any] | None


class Outcome(NamedTuple):
    """One way in which a stay can end."""

    probability: float
    next_state: Sequence[int]
    reward: float = 0.0  #: paid at the decision
    reward_rate: float = 0.0  #: earned per unit of time during the stay
    time: float = 1.0  #: the mean holding time
    time_cv: float = 0.0  #: its coefficient of variation: 0 is fixed, 1 exponential, others gamma


class Event(NamedTuple):
    """Something that can happen in a state."""

    rate: float
    move: Mapping[int, int]  #: coordinate -> change, for at most two coordinates
    station: int | None = None  #: whose choice switches it on; None if it is always on
    choice: int = 0
    reward_rate: float = 0.0  #: earned for as long as the event is on


class Grid(NamedTuple):
    """What the engine's whole numbers stand for: `(number + shift) / scale`, entry by entry.

    A step sees just that. `offset + unit * number` is only near it, and may miss 0.
    """

    shift: Floats
    scale: Floats
    is_real: Flags
    is_label: Flags  # whether its values are names, with no order

    @classmethod
    def whole(cls, offset: ArrayLike) -> "Grid":
        offset = np.array(offset, np.float64)
        return cls(offset, np.ones(len(offset)), *np.zeros((2, len(offset)), bool))

    @property
    def offset(self) -> Floats:
        return self.shift / self.scale

    @property
    def unit(self) -> Floats:
        return 1 / self.scale

    def to_values(self, numbers: Array) -> Floats:
        return np.asarray((numbers + self.shift) / self.scale)

    def to_numbers(self, values: Array) -> Floats:
        """Real entries go to the nearest point. A fraction in any other stays, to be refused."""
        numbers = values * self.scale - self.shift
        return np.where(self.is_real, np.rint(numbers), numbers)


class Kernels(NamedTuple):
    """A model's functions, of the signatures in `dynamics`, and what they read."""

    parameters: Floats
    actions: _Function = None
    outcomes: _Function = None
    events: _Function = None
    draw: _Function = None  # like `outcomes`, but it draws one: see `list_for_draw`
    allows: _Function = None  # a complete test of an action, which needs no mask
    #: It makes legal the `parts` that `allows` has refused. None if the mask offers no such action.
    mending: _Function = None
    #: For a model that draws: it lists the outcomes in the order of one keyed draw, with its key
    #: after the last state. It may leave out a tail, and returns 0 if it cannot list them.
    list_single_draw: _Function = None
    calls_python: bool = False
    inexact: str = ""  # why the outcomes are a few scenarios and not the model's law, if they are
    contents: object = None  # what packed parameters stand for, since their own bytes are addresses
    #: Whether users' masks offer only the choices that are legal while all other parts are least.
    #: The engine never goes by those.
    narrows_mask: bool = False

    @property
    def identity(self) -> object:
        """Equal for two models that run the same code on the same numbers."""
        return self.actions, self.outcomes, self.events, self.contents or self.parameters.tobytes()


class Process:
    """The members of `Model` that need no table, no spaces and no policy."""

    low: Ints
    high: Ints
    choices: tuple[int, ...]
    start_states: Ints
    start_probabilities: Floats
    coordinate_names: tuple[str, ...]
    max_outcomes: int
    costs: bool
    action_names: tuple[str, ...]
    has_vectors: bool
    unlimited: bool
    terminal_state: State | None
    _state_offset: int = 0
    _action_offset: int = 0

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def n_actions(self) -> int:
        return math.prod(self.choices)

    @property
    def start(self) -> State:
        """The first state, or the likeliest of several."""
        return tuple(self.start_states[self.start_probabilities.argmax()].tolist())

    def actions(self, state: State) -> Iterable[int]:
        """The legal actions of a state. All of them, unless overridden."""
        return range(self.n_actions)

    def outcomes(self, state: State, action: int) -> Iterable[Outcome]:
        """The outcomes of a legal action. Their probabilities sum to 1."""
        raise SojournError(f"{self.name} must define outcomes(self, state, action).")

    def count_states(self) -> int:
        """At least the number of states. Override it if few points of the box are states."""
        return math.prod(int(width) for width in self.high - self.low + 1)

    def list_states(self) -> Ints | None:
        """Every state, one a row, or None for just those that can be reached from the start."""
        return None

    def _limits(self) -> Ints:
        widths = self.high - self.low
        return np.where(self.unlimited & (widths * _NARROW >= widths.max()), self.high, NO_LIMIT)

    def state_label(self, state: Sequence[int]) -> str:
        return f"({', '.join(str(int(value)) for value in state)})"

    def action_label(self, action: int) -> str:
        if self.action_names:
            return self.action_names[action]
        return str(action + self._action_offset)

    def scene(self, state: State, action: int | None) -> str | Array | list[Any] | None:
        """What `render` shows: text, or a picture as (height, width, 3) bytes of a fixed size.

        `action` is the one that is taken in this state, if that is known. None shows a gauge for
        each coordinate, as does a picture where text is asked for.
        """
        return None

    def _lists_states(self) -> bool:
        return type(self).list_states is not Process.list_states

    def _grids(self) -> tuple[Grid, Grid]:
        """Of the coordinates of a state, and of the choices of an action."""
        lows = getattr(self, "action_low", None)
        actions = Grid.whole([self._action_offset] * len(self.choices) if lows is None else lows)
        actions.is_label[:] = bool(self.action_names)
        return Grid.whole(np.zeros(len(self.high))), actions

    def _kernels(self, for_planning: bool) -> Kernels:
        raise NotImplementedError


def kernels_of(model: Process, for_planning: bool) -> Kernels:
    """For planning, a model may merge outcomes that lead to one state after the same time."""
    if "choices" not in vars(model):
        raise SojournError(
            f"{model.name}.__init__ must call super().__init__(...) with its states and actions."
        )
    return model._kernels(for_planning)


def dynamics_of(model: Process, *, for_planning: bool = False) -> Dynamics:
    """The model's kernels, with fresh scratch space."""
    kernels = kernels_of(model, for_planning)
    capacity = room_for(model.max_outcomes) if kernels.inexact else model.max_outcomes
    events = capacity if kernels.events else 0
    return Dynamics(
        address_of(kernels.actions, ACTIONS_SIGNATURE),
        address_of(kernels.outcomes, OUTCOMES_SIGNATURE),
        address_of(kernels.events, EVENTS_SIGNATURE),
        address_of(kernels.draw, OUTCOMES_SIGNATURE),
        address_of(kernels.allows, ALLOWS_SIGNATURE),
        address_of(kernels.mending, MENDING_SIGNATURE),
        min(model.n_actions, IN_PARTS),
        kernels.narrows_mask,
        kernels.parameters,
        model.low,
        model.high,
        np.array(model.terminal_state or (), np.int64),
        current_state=model.low.copy(),
        first_slots=np.cumsum([0, *model.choices]),
        strides=strides_of(model),
        parts=np.zeros(len(model.choices), np.int64),
        wanted=np.zeros(len(model.choices), np.int64),
        next_states=np.zeros((capacity, len(model.high)), np.int64),
        numbers=np.zeros((capacity, 5)),
        moves=np.zeros((events, 5), np.int64),
        rates=np.zeros((events, 2)),
        mask=np.zeros(sum(model.choices), np.int8),
        chosen=np.zeros(sum(model.choices), np.int8),
    )


def has_events(model: Process) -> bool:
    return kernels_of(model, True).events is not None


def calls_python(model: Process) -> bool:
    return kernels_of(model, True).calls_python


def is_exact(model: Process) -> bool:
    """Whether the outcomes that planners see are the model's law, rather than scenarios."""
    return not kernels_of(model, True).inexact


def limits_of(model: Process) -> Ints:
    """`high` where that stands in for no limit at all, and elsewhere NO_LIMIT."""
    return model._limits()


def lists_states(model: Process) -> bool:
    """Whether `list_states` is the model's own, found without listing them."""
    return model._lists_states()


def state_offset(model: Process) -> int:
    """What is added to the index of a state, as in `Discrete(n, start=1)`."""
    return model._state_offset


def action_offset(model: Process) -> int:
    """What is added to the index of an action."""
    return model._action_offset


def state_grid(model: Process) -> Grid:
    return model._grids()[0]


def action_grid(model: Process) -> Grid:
    """Its numbers are choices, which count from 0."""
    return model._grids()[1]


def strides_of(model: Process) -> Ints:
    """1 for each part of an action, but for a real one with too many choices to try them all."""
    choices = np.array(model.choices)
    is_fine = action_grid(model).is_real & (choices > MOST_JOINT_ACTIONS)
    return np.where(is_fine, (choices - 1) // _STRIDES, 1)


def is_searched(model: Process) -> bool:
    """Whether actions are too many to try each, and have parts or a grid that a search can use."""
    if len(model.choices) == 1:
        return bool(strides_of(model)[0] > 1)
    return model.n_actions > MOST_JOINT_ACTIONS


def is_numbered(model: Process) -> bool:
    """Whether a batch of actions is (n,) indices. Otherwise it is (n, parts) choices."""
    return model.n_actions < IN_PARTS


def as_parts(model: Process, actions: ArrayLike) -> Ints:
    """(n, parts) choices, from (n,) indices or from such choices."""
    left = np.asarray(actions, np.int64)
    if left.ndim == 2:
        return left
    parts = np.empty((len(left), len(model.choices)), np.int64)
    for part in range(len(model.choices) - 1, 0, -1):
        left, parts[:, part] = np.divmod(left, model.choices[part])
    parts[:, 0] = left
    return parts


def from_parts(model: Process, parts: ArrayLike) -> Ints:
    """The batch of actions with (n, parts) choices: their indices, if they are numbered."""
    parts = np.asarray(parts, np.int64)
    if not is_numbered(model):
        return parts
    return np.asarray(parts @ np.cumprod([1, *model.choices[:0:-1]])[::-1])


def as_rows(actions: Ints) -> Ints:
    """A view of either kind of batch with a row for each action, as kernels take it."""
    return actions if actions.ndim == 2 else actions[:, None]


def blank_actions(model: Process, count: int) -> Ints:
    """A batch in which every choice is 0."""
    return np.zeros(count if is_numbered(model) else (count, len(model.choices)), np.int64)


def random_actions(model: Process, generator: np.random.Generator, count: int) -> Ints:
    """Uniform, and so perhaps illegal."""
    if is_numbered(model):
        return generator.integers(model.n_actions, size=count)
    return generator.integers(model.choices, size=(count, len(model.choices)))


def actions_differ(one: Ints, other: Ints) -> Flags:
    different = one != other
    return np.asarray(different if different.ndim == 1 else different.any(axis=1))


def was_mended(model: Process, asked: Ints, taken: Ints) -> Flags:
    """Which actions were illegal. On a fine grid, rounding alone may take a part one too far."""
    different = actions_differ(asked, taken)
    if not different.any() or not action_grid(model).is_real.any():
        return different
    distances = np.abs(as_parts(model, asked) - as_parts(model, taken))
    return np.asarray((distances > (strides_of(model) > 1)).any(axis=1))


def shown_states(model: Process, states: ArrayLike) -> Array:
    """As users see them: floats if a coordinate is real, and otherwise as they are."""
    grid, states = state_grid(model), np.asarray(states)
    return grid.to_values(states) if grid.is_real.any() else states


def check_states(model: Process, states: ArrayLike) -> Ints:
    """One state or several as a fresh (n, R) array, if they lie between `low` and `high`."""
    given = np.atleast_2d(np.asarray(states))
    if given.dtype.kind not in "biuf" or given.ndim != 2 or given.shape[1] != len(model.high):
        raise SojournError(
            f"A state of {model.name} is a vector of {len(model.high)} whole numbers, but an "
            f"array of shape {np.shape(states)} and type {given.dtype} was given."
        )
    valid = (given >= model.low) & (given <= model.high)
    if given.dtype.kind == "f":
        valid &= given == np.rint(given)
    if not valid.all():
        raise SojournError(
            f"{given[valid.all(axis=1).argmin()].tolist()} is not a state of {model.name}: it "
            f"must hold whole numbers from {model.low.tolist()} to {model.high.tolist()}."
        )
    return np.array(given, np.int64, order="C")


def draw_starts(model: Process, generator: np.random.Generator, count: int) -> Ints:
    drawn = generator.choice(len(model.start_states), count, p=model.start_probabilities)
    return model.start_states[drawn]


def legal_actions(model: Process, states: Ints, actions: Ints) -> Ints:
    """The actions that `step` would take when asked for these."""
    asked = actions if is_numbered(model) else as_parts(model, actions)
    actions = np.array(asked, np.int64, order="C")
    make_legal(dynamics_of(model), np.require(states, np.int64, ["C", "W"]), as_rows(actions))
    return actions
