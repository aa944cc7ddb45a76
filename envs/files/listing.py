"""A listing of outcomes: what users' arrays, files and environments become."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from sojourn.envs.engine.dynamics import PROBABILITY, REWARD, REWARD_RATE, TIME, TIME_CV
from sojourn.envs.engine.faults import PROBABILITY_TOLERANCE
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError

END_LABEL = "end"
MAX_MAGNITUDE = 1e100  # far from overflow, even when squared


@dataclass(frozen=True)
class Listing:
    """Outcomes sorted by state and then by action. `ListedModel` trusts that they are sound."""

    states: Ints  # one entry per outcome, as are the next two
    actions: Ints
    next_states: Ints
    numbers: Floats  # (outcomes, 5): probability, reward, reward rate, time, time cv
    start_probabilities: Floats  # one entry per state
    n_actions: int
    state_vectors: Ints | None = None
    state_labels: Sequence[str] | None = None
    action_labels: Sequence[str] | None = None
    terminal: int | None = None  # the absorbing state in which an episode ends
    state_offset: int = 0
    action_offset: int = 0
    costs: bool = False
    name: str = "The table"

    def to_json(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in values.items()
        }


def checked_listing(listing: Listing, locate: Callable[[Ints], str] | None = None) -> Listing:
    """Sort outcomes given in any order, or raise an error that names the first faulty pair.

    Args:
        locate: Says where the outcomes with these positions came from, to open a message.
    """
    starts = listing.start_probabilities
    n_states = len(starts)
    in_range = starts.ndim == 1 and ((starts >= 0) & (starts <= 2)).all()
    if not (in_range and abs(starts.sum() - 1) <= PROBABILITY_TOLERANCE):
        raise SojournError(
            f"{listing.name}: the probabilities of starting in each state must sum to 1, and "
            "none may be negative."
        )
    for name, column, limit in (
        ("state", listing.states, n_states),
        ("next state", listing.next_states, n_states),
        ("action", listing.actions, listing.n_actions),
    ):
        outside = (column < 0) | (column >= limit)
        if outside.any():
            raise SojournError(f"The {name} {column[outside][0]} is not within 0 to {limit - 1}.")

    def state_name(state: int) -> str:
        labels = listing.state_labels
        return f'"{labels[state]}"' if labels else str(state + listing.state_offset)

    idle = np.bincount(listing.states, minlength=n_states) == 0
    if idle.any():
        arrivals = np.flatnonzero(listing.next_states == idle.argmax())[:1]
        raise SojournError(
            f"{locate(arrivals) + ': s' if locate else 'S'}tate {state_name(int(idle.argmax()))} "
            "has no legal action. Give it one, if only to stay there."
        )

    order = _canonical_order(listing)
    states, actions, numbers = listing.states[order], listing.actions[order], listing.numbers[order]
    pair_of = np.cumsum(np.r_[False, (np.diff(states) != 0) | (np.diff(actions) != 0)])

    def refuse(faulty: Flags, fault: str) -> None:
        if faulty.any():
            first = faulty.argmax()
            action, labels = int(actions[first]), listing.action_labels
            name = f'"{labels[action]}"' if labels else str(action + listing.action_offset)
            pair = f"state {state_name(int(states[first]))}, action {name}"
            text = fault.format(pair=pair, total=totals[pair_of[first]])
            place = locate(order[faulty & (pair_of == pair_of[first])]) if locate else ""
            raise SojournError(f"{place}: {text}" if place else text[0].upper() + text[1:])

    totals = np.bincount(pair_of, numbers[:, PROBABILITY])
    refuse(~np.isfinite(np.abs(numbers).max(axis=1)), "{pair} has a number that is not finite.")
    refuse(numbers[:, PROBABILITY] < 0, "{pair} has a negative probability.")
    refuse(numbers[:, [TIME, TIME_CV]].min(axis=1) < 0, "{pair} has a negative time or time_cv.")
    unbalanced = np.abs(totals - 1) > PROBABILITY_TOLERANCE
    refuse(unbalanced[pair_of], "the probabilities of {pair} sum to {total:.9g}, not 1.")
    with np.errstate(over="ignore"):
        sizes = np.abs(numbers[:, REWARD]) + np.abs(numbers[:, REWARD_RATE]) * numbers[:, TIME]
    vast = np.maximum(sizes, numbers[:, [TIME, TIME_CV]].max(axis=1)) > MAX_MAGNITUDE
    refuse(vast, f"{{pair}} has a reward or a time above {MAX_MAGNITUDE:g}. Use larger units.")
    mean_times = np.bincount(pair_of, numbers[:, PROBABILITY] * numbers[:, TIME])
    refuse(mean_times[pair_of] <= 0, "{pair} takes no time. Give it a time above 0.")
    next_states = listing.next_states[order]
    if listing.terminal is not None:
        goes_on = (next_states != listing.terminal) | (sizes != 0)
        refuse(goes_on & (states == listing.terminal), "{pair} must stay put and pay nothing.")
    # Sums that are 1 but for the last bits stay, so that a stored listing loads unchanged.
    numbers[:, PROBABILITY] /= np.where(np.abs(totals - 1) > 1e-14, totals, 1.0)[pair_of]
    return replace(
        listing,
        states=states,
        actions=actions,
        next_states=next_states,
        numbers=numbers,
        start_probabilities=starts / starts.sum(),
    )


def _canonical_order(listing: Listing) -> Ints:
    """One order for the same outcomes however they were listed, so that seeded runs agree."""
    keys = np.array([listing.next_states, listing.states * listing.n_actions + listing.actions])
    order = np.lexsort(keys)
    repeats = (np.diff(keys[:, order]) == 0).all(axis=0)
    places = np.flatnonzero(np.r_[repeats, False] | np.r_[False, repeats])
    tied = order[places]
    order[places] = tied[np.lexsort((*listing.numbers[tied].T, *keys[:, tied]))]
    return order


def with_end_state(listing: Listing, ends: Flags, label: str = END_LABEL) -> Listing:
    """Lead the outcomes that end an episode to a new last state, which absorbs."""
    end, actions = len(listing.start_probabilities), np.arange(listing.n_actions)
    stays = np.full(len(actions), end)
    vectors, labels = listing.state_vectors, listing.state_labels
    if vectors is not None:
        vectors = np.vstack([vectors, vectors.min(axis=0) - np.eye(1, vectors.shape[1], dtype=int)])
    return replace(
        listing,
        states=np.r_[listing.states, stays],
        actions=np.r_[listing.actions, actions],
        next_states=np.r_[np.where(ends, end, listing.next_states), stays],
        numbers=np.vstack([listing.numbers, np.tile([1.0, 0.0, 0.0, 1.0, 0.0], (len(actions), 1))]),
        start_probabilities=np.r_[listing.start_probabilities, 0.0],
        state_vectors=vectors,
        state_labels=None if labels is None else [*labels, label],
        terminal=end,
    )
