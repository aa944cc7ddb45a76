"""What every problem is: integer state vectors, legal actions, and their outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.callbacks import outcome_callbacks
from sojourn.envs.engine.policy import Policy
from sojourn.envs.engine.process import (
    MAX_ACTIONS,
    MAX_COORDINATE,
    Kernels,
    Process,
    check_states,
    dynamics_of,
)
from sojourn.envs.engine.stepping import fill_masks
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints, Mask, State
from sojourn.envs.support.errors import SojournError

if TYPE_CHECKING:
    from sojourn.envs.models.table import TransitionTable


class KnownOptimum(NamedTuple):
    """The best that any policy can do, where theory gives it with no table."""

    value: float  #: in rewards, from the start, as `evaluate(...).value` is
    name: str  #: of the policy
    policy: Policy


class Model(Process):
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
        start = self.low if start is None else _vector("start", start)
        self.start_states = check_states(self, start)
        self.start_probabilities: Floats = np.ones(1)
        self.costs = costs
        names = _names("coordinate_names", coordinate_names, len(self.high))
        self.coordinate_names = names or tuple(f"x{axis}" for axis in range(len(self.high)))
        self.action_names = _names("action_names", action_names, n_actions)
        self.max_outcomes = check_integer("max_outcomes", max_outcomes, 1, 10**8)

    def heuristics(self) -> dict[str, Any]:
        """The problem's classical policies, by name."""
        return {}

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        """The optimum under a criterion, if theory gives it. It is for scoring: no agent asks."""
        return None

    def known_bound(self, discount: float | None = None) -> float | None:
        """A value that no policy exceeds, in the rewards of `known_optimum`. No agent asks."""
        return None

    @property
    def table(self) -> TransitionTable:
        """The transition table. It is built on first use, or refused if it cannot fit."""
        from sojourn.envs.models.table import TransitionTable  # a table is itself a model

        if "_table" not in vars(self):
            vars(self)["_table"] = TransitionTable(self)  # a `Simulator` refuses to assign it
        table: TransitionTable = vars(self)["_table"]
        return table

    def action_masks(self, states: ArrayLike) -> Mask:
        """For each state, a 1 for each legal choice, station after station."""
        states = check_states(self, states)
        masks = np.empty((len(states), sum(self.choices)), np.int8)
        fill_masks(dynamics_of(self), states, masks)
        return masks

    def _kernels(self, for_planning: bool) -> Kernels:
        return outcome_callbacks(self)

    def _confirms(self, states: Ints) -> bool:
        """Whether the table just made on these states is right. If not, a new one will be."""
        return True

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


def has_table(model: Model) -> bool:
    """Whether the table is built already."""
    return "_table" in vars(model) or type(model).table is not Model.table
