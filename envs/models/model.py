"""What every problem is: integer state vectors, legal actions, and their outcomes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.stepping import fill_masks, make_legal
from sojourn.envs.models import callbacks
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints, Mask, State
from sojourn.envs.support.errors import SojournError

if TYPE_CHECKING:
    from sojourn.envs.tables.table import TransitionTable

MAX_ACTIONS = 1_000_000
MAX_COORDINATE = 2**52


class Outcome(NamedTuple):
    """One way in which a stay can end."""

    probability: float
    next_state: Sequence[int]
    reward: float = 0.0  #: paid at the decision
    reward_rate: float = 0.0  #: earned per unit of time during the stay
    time: float = 1.0  #: the mean holding time
    time_cv: float = 0.0  #: its coefficient of variation: 0 is fixed, 1 exponential, others gamma


class Kernels(NamedTuple):
    """Where a model's compiled code is, and what it reads."""

    parameters: Floats
    actions_address: int = 0
    outcomes_address: int = 0
    events_address: int = 0


class Model:
    """A semi-Markov decision problem. Subclass it, and write `actions` and `outcomes`.

    Args:
        high: The largest value of each coordinate of the state.
        n_actions: Actions are 0 to `n_actions - 1`.
        low: The smallest value of each coordinate. Zeros by default.
        start: The first state. `low` by default.
        costs: Whether rewards are negated costs, which reports then show as positive.
        coordinate_names: Names for reports and pictures.
        action_names: Likewise.
        max_outcomes: The most outcomes that one action has.
    """

    #: Whether observations are state vectors. If not, the state is a bare index.
    has_vectors = True
    #: Whether `high` stands in for no limit at all, so that reaching it shows an unstable policy.
    unlimited = False
    #: The absorbing state in which an episode ends, if the problem has episodes.
    terminal_state: State | None = None
    # What is added to the index of a state and of an action, as in `Discrete(n, start=1)`.
    _state_offset = _action_offset = 0

    def __init__(
        self,
        *,
        high: ArrayLike,
        n_actions: int,
        low: ArrayLike | None = None,
        start: ArrayLike | None = None,
        costs: bool = False,
        coordinate_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
        max_outcomes: int = 10_000,
    ) -> None:
        self.high = _vector("high", high)
        self.low = np.zeros_like(self.high) if low is None else _vector("low", low)
        if self.low.shape != self.high.shape or (self.low > self.high).any():
            raise SojournError(
                f"low {self.low.tolist()} and high {self.high.tolist()} must have the same "
                "length, and low must not exceed high."
            )
        #: The number of choices at each station. An ordinary model has one station.
        self.choices: tuple[int, ...] = (check_integer("n_actions", n_actions, 1, MAX_ACTIONS),)
        self.start_states = self._check_states(
            self.low if start is None else _vector("start", start)
        )
        self.start_probabilities: Floats = np.ones(1)
        self.costs = costs
        default_names = [f"x{axis}" for axis in range(len(self.high))]
        self.coordinate_names = _names("coordinate_names", coordinate_names, len(self.high))
        self.coordinate_names = self.coordinate_names or tuple(default_names)
        self.action_names = _names("action_names", action_names, n_actions)
        self.max_outcomes = check_integer("max_outcomes", max_outcomes, 1, 10**8)

    # What a subclass writes.

    def actions(self, state: State) -> Iterable[int]:
        """The legal actions of a state. All of them, unless overridden."""
        return range(self.n_actions)

    def outcomes(self, state: State, action: int) -> Iterable[Outcome]:
        """The outcomes of a legal action. Their probabilities sum to 1."""
        raise SojournError(f"{self.name} must define outcomes(self, state, action).")

    def heuristics(self) -> dict[str, Any]:
        """The problem's classical policies, by name."""
        return {}

    def count_states(self) -> int:
        """At least the number of states. Override it if few points of the box are states."""
        return math.prod(int(width) for width in self.high - self.low + 1)

    def list_states(self) -> Ints | None:
        """Every state, one a row, or None for just those that can be reached from the start."""
        return None

    def state_label(self, state: Sequence[int]) -> str:
        return f"({', '.join(str(int(value)) for value in state)})"

    def action_label(self, action: int) -> str:
        if self.action_names:
            return self.action_names[action]
        return str(action + self._action_offset)

    # What follows from it.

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

    @property
    def table(self) -> TransitionTable:
        """The transition table. It is built on first use, or refused if it cannot fit."""
        from sojourn.envs.tables.table import TransitionTable  # a table is itself a model

        if "_table" not in vars(self):
            self._table = TransitionTable(self)
        return self._table

    def action_masks(self, states: ArrayLike) -> Mask:
        """For each state, a 1 for each legal choice, station after station."""
        states = self._check_states(states)
        masks = np.empty((len(states), sum(self.choices)), np.int8)
        fill_masks(self._dynamics(), states, masks)
        return masks

    # What the rest of the library calls.

    def _check_states(self, states: ArrayLike) -> Ints:
        """One state or several as a fresh (n, R) array, if they lie between `low` and `high`."""
        given = np.atleast_2d(np.asarray(states))
        if given.dtype.kind not in "biuf" or given.ndim != 2 or given.shape[1] != len(self.high):
            raise SojournError(
                f"A state of {self.name} is a vector of {len(self.high)} whole numbers, but an "
                f"array of shape {np.shape(states)} and type {given.dtype} was given."
            )
        valid = (given >= self.low) & (given <= self.high)
        if given.dtype.kind == "f":
            valid &= given == np.rint(given)
        if not valid.all():
            raise SojournError(
                f"{given[valid.all(axis=1).argmin()].tolist()} is not a state of {self.name}: it "
                f"must hold whole numbers from {self.low.tolist()} to {self.high.tolist()}."
            )
        return np.array(given, np.int64, order="C")

    def _draw_starts(self, generator: np.random.Generator, count: int) -> Ints:
        drawn = generator.choice(len(self.start_states), count, p=self.start_probabilities)
        return self.start_states[drawn]

    def _has_table(self) -> bool:
        """Whether the table is built already."""
        return "_table" in vars(self)

    def _lists_states(self) -> bool:
        """Whether `list_states` is the model's own, found without listing them."""
        return type(self).list_states is not Model.list_states

    def _legal_actions(self, states: Ints, actions: Ints) -> Ints:
        """The actions that `step` would take when asked for these."""
        actions = np.array(actions, np.int64)
        make_legal(self._dynamics(), np.require(states, np.int64, ["C", "W"]), actions)
        return actions

    def _dynamics(self, *, for_planning: bool = False) -> Dynamics:
        """Fresh scratch space for the engine.

        For planning, a model may merge outcomes that lead to one state after the same time.
        """
        if "choices" not in vars(self):
            raise SojournError(
                f"{self.name}.__init__ must call super().__init__(high=..., n_actions=...)."
            )
        kernels = self._kernels(for_planning)
        events = self.max_outcomes if kernels.events_address else 0
        return Dynamics(
            kernels.actions_address,
            kernels.outcomes_address,
            kernels.events_address,
            kernels.parameters,
            self.low,
            self.high,
            first_slots=np.cumsum([0, *self.choices]),
            next_states=np.zeros((self.max_outcomes, len(self.high)), np.int64),
            numbers=np.zeros((self.max_outcomes, 5)),
            moves=np.zeros((events, 5), np.int64),
            rates=np.zeros((events, 2)),
            mask=np.zeros(sum(self.choices), np.int8),
            chosen=np.zeros(sum(self.choices), np.int8),
        )

    def _kernels(self, for_planning: bool) -> Kernels:
        return Kernels(callbacks.handle_of(self), *callbacks.outcome_addresses())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}


def _vector(name: str, values: ArrayLike) -> Ints:
    entries = np.atleast_1d(np.asarray(values, dtype=object))
    if entries.ndim != 1 or len(entries) == 0:
        raise SojournError(f"{name} must hold one whole number per coordinate, not {values!r}.")
    limits = (-MAX_COORDINATE, MAX_COORDINATE)
    return np.array([check_integer(f"Each entry of {name}", entry, *limits) for entry in entries])


def _names(name: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is not None and len(names) != count:
        raise SojournError(f"{name} must hold {count} names, not {len(names)}.")
    return () if names is None else tuple(str(each) for each in names)
