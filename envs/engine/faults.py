"""Reading one state of a model, and saying exactly what is wrong with it if anything is."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, NoReturn

from sojourn.envs.engine.dynamics import REWARD, REWARD_RATE
from sojourn.envs.engine.process import Event, Process, check_states, is_exact, kernels_of
from sojourn.envs.support.arrays import State
from sojourn.envs.support.errors import SojournError

PROBABILITY_TOLERANCE = 1e-6


def raise_fault(model: Process, state: State) -> NoReturn:
    """Name the first fault of a state that a kernel has refused."""
    for action in checked_actions(model, state) if is_exact(model) else ():
        checked_outcomes(model, state, action)
    raise SojournError(
        f"{_place(model, state)} has no legal action, or one that is faulty or takes no time."
    )


def check_bare_index(model: Process) -> None:
    """Without vectors, a state is observed as its first coordinate, in a space that starts at 0."""
    if not model.has_vectors and model.low.tolist() != [0]:
        raise SojournError(
            f"{model.name} has has_vectors = False, so its state must be one coordinate that "
            f"starts at 0, but low is {model.low.tolist()}. Number the states, or leave "
            "has_vectors True."
        )


def check_terminal_state(model: Process) -> None:
    """Planners go on from the terminal state, so it must add nothing to any value."""
    if model.terminal_state is None or kernels_of(model, False).draw:  # we make its own
        return
    state = tuple(check_states(model, model.terminal_state)[0].tolist())
    if model.terminal_state != state:
        raise SojournError(f"{model.name}: write terminal_state as a tuple, {state}.")
    for action in checked_actions(model, state):
        for target, fields in zip(*checked_outcomes(model, state, action), strict=True):
            if tuple(target) != state or fields[REWARD] or fields[REWARD_RATE]:
                raise SojournError(
                    f"{_place(model, state, action)} must stay put and pay nothing, as this is "
                    "the terminal state."
                )


def checked_actions(model: Process, state: State) -> list[int]:
    actions = _listed(model, state, "actions", model.actions(state))
    if not actions:
        raise SojournError(
            f"{_place(model, state)} has no legal action. Give it one, if only to stay there."
        )
    count = model.n_actions
    for action in actions:
        is_whole = isinstance(action, (int, Integral)) and not isinstance(action, bool)
        if not (is_whole and 0 <= action < count):
            raise SojournError(
                f"{_place(model, state)} offers action {action!r}. "
                f"Actions are whole numbers from 0 to {count - 1}."
            )
    return [int(action) for action in actions]


def checked_outcomes(
    model: Process, state: State, action: int
) -> tuple[list[Any], list[tuple[float, ...]]]:
    """The next state and the five numbers of each outcome that can happen."""
    low, high = model.low.tolist(), model.high.tolist()
    targets: list[Any] = []
    fields: list[tuple[float, ...]] = []
    total = mean_time = 0.0
    for outcome in _listed(model, state, "outcomes", model.outcomes(state, action)):
        try:
            probability, target, reward, rate, time, cv = outcome
            sound = probability >= 0 and time >= 0 and cv >= 0
            sound = sound and math.isfinite(reward + rate + time + cv)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise SojournError(
                f"{_place(model, state, action)} gives {outcome!r}. Give an Outcome whose numbers "
                "are finite, and whose probability, time and time_cv are not negative."
            )
        if probability == 0:
            continue
        if not _is_state(target, low, high):
            raise SojournError(
                f"{_place(model, state, action)} leads to {target!r}, which is not a vector of "
                f"whole numbers from {low} to {high}. Correct the outcome, or widen low and high."
            )
        targets.append(target)
        fields.append((probability, reward, rate, time, cv))
        total += probability
        mean_time += probability * time
    if not targets:
        raise SojournError(
            f"{_place(model, state, action)} has no outcome: its probabilities, or the rates of "
            "its events, sum to 0. Give it one, if only to stay there."
        )
    if not abs(total - 1) <= PROBABILITY_TOLERANCE:
        raise SojournError(
            f"{_place(model, state, action)}: the probabilities sum to {total:.9g}, not 1."
        )
    if mean_time <= 0:
        raise SojournError(f"{_place(model, state, action)} takes no time. Give it a time above 0.")
    _check_count(model, state, len(targets), "outcomes")
    return targets, fields


def checked_events(model: Process, state: State, returned: Iterable[Event]) -> list[Event]:
    events = _listed(model, state, "events", returned)
    for event in events:
        if not _is_event(event):
            fault = "Give an Event whose move is a dict of whole numbers, such as {0: +1}."
        elif not (event.rate >= 0 and math.isfinite(event.rate + event.reward_rate)):
            fault = "Rates must be finite, and the rate of an event not negative."
        elif len(event.move) > 2 or not all(0 <= axis < len(state) for axis in event.move):
            fault = f"A move changes at most two of the coordinates 0 to {len(state) - 1}."
        elif event.station is not None and not (
            0 <= event.station < len(model.choices)
            and 0 <= event.choice < model.choices[event.station]
        ):
            fault = f"Stations and choices count from 0, and the model has choices={model.choices}."
        else:
            continue
        raise SojournError(f"{_place(model, state)} gives {event!r}. {fault}")
    _check_count(model, state, len(events), "events")
    return events


def _listed(model: Process, state: State, method: str, returned: Any) -> list[Any]:
    if not isinstance(returned, Iterable) or hasattr(returned, "_fields"):
        raise SojournError(
            f"{_place(model, state)}: {method}() returns {returned!r}. Return a list, or yield "
            "each one."
        )
    return list(returned)


def _is_event(event: Any) -> bool:
    try:
        wholes = [*event.move, *event.move.values(), event.station or 0, event.choice]
        return all(number == int(number) for number in wholes) and (
            isinstance(event.rate + event.reward_rate, Real)
        )
    except (AttributeError, TypeError, ValueError, OverflowError):
        return False


def _check_count(model: Process, state: State, count: int, kind: str) -> None:
    if count > model.max_outcomes:
        raise SojournError(
            f"{_place(model, state)} has {count:,} {kind}, more than {model.max_outcomes:,}. "
            f"Pass a larger max_{kind} to the model's constructor."
        )


def _is_state(target: Any, low: list[int], high: list[int]) -> bool:
    try:
        for value, least, most in zip(target, low, high, strict=True):
            if not (least <= value <= most and value == int(value)):
                return False
    except (TypeError, ValueError):
        return False
    return True


def _place(model: Process, state: State, action: int | None = None) -> str:
    place = f"{model.name}: state {model.state_label(state)}"
    return place if action is None else f"{place}, action {model.action_label(action)}"
