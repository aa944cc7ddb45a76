"""Checking a user's model: every state if there are few enough, and otherwise a sample."""

import itertools
from dataclasses import dataclass

import numpy as np

from sojourn.envs.engine.faults import check_bare_index, check_terminal_state
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import (
    MAX_ACTIONS,
    Process,
    check_states,
    has_events,
    is_exact,
    kernels_of,
    lists_states,
)
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import track
from sojourn.envs.tables.expanding import expand
from sojourn.envs.tables.exploring import explore, has_many_actions, rows_of
from sojourn.envs.tables.rows import Rows

_DISCOUNT = 0.9  # discounted rows depend on every field of an outcome
_OUTCOMES_PER_STATE = 100  # what one of max_states may cost on average
_STATES_PER_STEP = 16


@dataclass(frozen=True)
class Coverage:
    """How much of a model was checked."""

    states: int
    pairs: int
    complete: bool  #: whether these are all that are listed or can be reached

    def __str__(self) -> str:
        counts = f"{self.states:,} states and {self.pairs:,} state-action pairs"
        if self.complete:
            return f"No fault in any of the {counts}."
        return f"No fault in a sample of {counts}. The rest were not checked."


def check_model(model: Process, *, max_states: int = 50_000, seed: int = 0) -> Coverage:
    """Raise a `SojournError` that names a model's first fault, or say how much was checked.

    It finds probabilities that do not sum to 1, states outside `low` and `high`, states with no
    action, stays that take no time, numbers that are not finite, and outcomes that differ from
    one call to the next.

    Args:
        max_states: How many states to check outward from the start. If there are more, walks
            towards the edges of the range check up to as many again.
        seed: For those walks.
    """
    if not isinstance(model, Process):
        raise SojournError(
            f"check_model needs an instance of Model, such as env.unwrapped.model, not {model!r}."
        )
    check_integer("max_states", max_states, 1)
    generator = np.random.default_rng(check_integer("seed", seed))
    kernels_of(model, False)  # says so if its constructor left the description out
    check_bare_index(model)
    check_terminal_state(model)
    checker = _Checker(model)
    with track(f"Checking {model.name}"):
        is_cheap = has_events(model) or model.n_actions <= MAX_ACTIONS // 100
        can_list = is_cheap or not has_many_actions(model)
        complete = can_list and checker.search(max_states, generator) and is_exact(model)
        if not complete:
            checker.walk(max_states, generator)
    return Coverage(len(checker.checked), checker.pairs, complete)


class _Checker:
    def __init__(self, model: Process) -> None:
        self.model = model
        self.checked = StateIndex(model.low, model.high, model.start_states[:0])
        self.pairs = self.outcomes = 0

    def search(self, max_states: int, generator: np.random.Generator) -> bool:
        """Check states breadth first, and return whether none is left."""
        model = self.model
        queue = StateIndex(model.low, model.high, model.start_states)
        all_listed = not lists_states(model) or model.count_states() <= 100 * max_states
        if all_listed and (listed := model.list_states()) is not None:
            queue.add(generator.permutation(check_states(model, listed)))
        budget = _OUTCOMES_PER_STATE * max_states
        rows = expand(
            model, queue, _DISCOUNT, limit=max_states, watch=lambda _, __, entries: entries > budget
        )
        self._confirm(rows, None)
        return all_listed and rows.count == len(queue)

    def walk(self, max_states: int, generator: np.random.Generator) -> None:
        budget = self.outcomes + _OUTCOMES_PER_STATE * max_states
        steps = explore(self.model, _DISCOUNT, generator)
        for rows, actions in itertools.islice(steps, 1 + max_states // _STATES_PER_STEP):
            self._confirm(rows, actions)
            if self.outcomes > budget:
                break

    def _confirm(self, rows: Rows, actions: Ints | None) -> None:
        """Making rows has checked them. Make them again, to see that they are the same."""
        states = rows.states[: rows.count]
        again = rows_of(self.model, states, _DISCOUNT, actions)
        same = np.isclose(_digest(rows), _digest(again), rtol=1e-11, atol=0).all(axis=1)
        if not same.all():
            raise SojournError(
                f"{self.model.name}: state {self.model.state_label(states[same.argmin()])} gives "
                "other actions or outcomes when it is asked again. List every outcome with its "
                "probability, and leave the drawing of random numbers to Sojourn."
            )
        before = len(self.checked)
        is_new = self.checked.add(states) >= before
        self.pairs += int(np.diff(rows.pair_starts)[is_new].sum())
        self.outcomes += rows.transitions.nnz


def _digest(rows: Rows) -> Floats:
    """A few sums for each state, which do not depend on how the next states were numbered."""
    mixture = np.sqrt(np.arange(rows.states.shape[1]) + np.pi)
    reached = rows.transitions @ (2 + np.sin(rows.states @ mixture))
    per_pair = np.column_stack([np.ones(len(reached)), rows.rewards, rows.times, reached])
    weights = 2 + np.sin(rows.actions)
    return np.add.reduceat(per_pair * weights[:, None], rows.pair_starts[:-1])
