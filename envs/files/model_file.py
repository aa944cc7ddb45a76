"""The cells of a file with a row per outcome, as a listing.

The numbering of its states and actions does not depend on the order of its rows.
"""

import difflib
from dataclasses import replace

import numpy as np

from sojourn.envs.engine.dynamics import PROBABILITY, REWARD, REWARD_RATE
from sojourn.envs.engine.faults import PROBABILITY_TOLERANCE
from sojourn.envs.engine.process import MAX_ACTIONS, MAX_COORDINATE
from sojourn.envs.files import columns, labels
from sojourn.envs.files.arrays import check_vectors
from sojourn.envs.files.cells import Cells
from sojourn.envs.files.columns import quoted
from sojourn.envs.files.listing import END_LABEL, Listing, checked_listing, with_end_state
from sojourn.envs.files.mending import MAX_ROUNDING, pairs_of
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError, warn

_NO_ROWS = -1


def list_cells(cells: Cells, start: str | int | None) -> Listing:
    states, targets = cells.texts["state"], cells.texts["next_state"].codes
    action_labels, actions, first_action = _number_actions(cells)
    pairs = pairs_of(states.codes, actions)
    numbers = _outcome_numbers(cells, pairs)
    marks = np.nan_to_num(cells.numbers.get("terminated", np.zeros(len(pairs))))
    cells.refuse((marks != 0) & (marks != 1), "terminated must be yes, no, 1, 0 or empty.")
    ends = marks == 1
    end = _own_end_state(states.codes, targets, numbers, ends)

    order, vectors, first = _order_states(cells, end)
    names = [states.distinct[code] for code in order]
    number_of = np.full(len(states.distinct), _NO_ROWS)
    number_of[order] = np.arange(len(order))
    target = cells.texts["next_state"].at
    cells.refuse(
        (number_of[targets] == _NO_ROWS) & ~ends,
        lambda row: (
            f"the next_state {quoted(target(row))} has no rows of its own, so no legal action."
            f"{_hint(target(row), names)} Give it a row, or mark this one as terminated."
        ),
    )
    listing = Listing(
        states=number_of[states.codes],
        actions=actions,
        next_states=number_of[targets],
        numbers=numbers,
        start_probabilities=_starts(cells, number_of[states.codes], names, start),
        n_actions=len(action_labels),
        state_vectors=vectors,
        state_labels=names,
        action_labels=action_labels,
        state_offset=first,
        action_offset=first_action,
        costs=not cells.numbers.keys() & {"reward", "reward_rate"},
        name=cells.page.name,
    )
    if end is not None:
        listing = replace(listing, terminal=int(number_of[end]))
    elif ends.any():
        ended_in = [states.distinct[code] for code in np.unique(targets[ends])]
        listing = with_end_state(listing, ends, _end_label(ended_in, set(names)))
    rounding = _rescale(cells, listing.numbers, pairs)
    listing = checked_listing(listing, cells.locate)
    if rounding:
        warn(rounding)
    return listing


def _outcome_numbers(cells: Cells, pairs: Ints) -> Floats:
    def column(name: str, default: float | None) -> Floats:
        values = cells.numbers.get(name)
        if values is None:
            return np.full(len(pairs), default or 0.0)
        empty = np.isnan(values)
        if default is None:
            cells.refuse(empty, f"the {name} is empty. Write it on every row, even if it is 0.")
        cells.refuse(
            empty & (np.bincount(pairs, ~empty) > 0)[pairs],
            f"the {name} is empty, though other rows of this state and action have one. Write it "
            "on all of them.",
        )
        return np.where(empty, default or 0.0, values)

    probabilities = column("probability", None)
    cells.refuse(
        probabilities > 1 + MAX_ROUNDING,
        lambda row: f"the probability {probabilities[row]:g} is above 1. For a percentage, add %.",
    )
    cells.refuse(probabilities < 0, "the probability is negative.")
    lumps = column("reward", None) - column("cost", None)
    rates = column("reward_rate", 0.0) - column("cost_rate", 0.0)
    return np.column_stack(
        [probabilities, lumps, rates, column("time", 1.0), column("time_cv", 0.0)]
    )


def _rescale(cells: Cells, numbers: Floats, pairs: Ints) -> str | None:
    """Rescale, in place, the probabilities whose last digits explain their sum. Say which."""
    probabilities = numbers[: len(pairs), PROBABILITY]
    totals = np.bincount(pairs, probabilities)
    errors = np.abs(totals - 1)
    if errors.max() <= PROBABILITY_TOLERANCE:
        return None
    last_digit = np.full(len(totals), 1e-6)
    for digits in range(5, 0, -1):
        longer = np.abs(np.round(probabilities, digits) - probabilities) > 1e-12
        last_digit[np.bincount(pairs, longer) == 0] = 10.0**-digits
    explained = errors < np.bincount(pairs, probabilities > 0) * last_digit - 1e-12
    rounded = (errors > PROBABILITY_TOLERANCE) & explained & (errors <= MAX_ROUNDING + 1e-12)
    if not rounded.any():
        return None
    probabilities /= np.where(rounded, totals, 1.0)[pairs]
    worst = (errors * rounded).argmax()
    others = f", as were those of {rounded.sum() - 1:,} more pairs" if rounded.sum() > 1 else ""
    return (
        f"{cells.locate(np.flatnonzero(pairs == worst))}: the probabilities sum to "
        f"{totals[worst]:.9g} and were rescaled to 1{others}. Fractions such as 1/3 are exact."
    )


def _own_end_state(states: Ints, targets: Ints, numbers: Floats, ends: Flags) -> int | None:
    """The state that is entered just when an episode ends, if its rows make it absorb."""
    if not ends.any():
        return None
    end = int(targets[ends.argmax()])
    rows = states == end
    absorbs = rows.any() and ends[rows].all() and not numbers[rows][:, [REWARD, REWARD_RATE]].any()
    return end if absorbs and np.array_equal(targets == end, ends) else None


def _end_label(ended_in: list[str], taken: set[str]) -> str:
    label = ended_in[0] if len(ended_in) == 1 and ended_in[0] not in taken else END_LABEL
    while label in taken:
        label += "*"
    return label


def _starts(cells: Cells, states: Ints, names: list[str], start: str | int | None) -> Floats:
    shares = np.zeros(len(names))
    if start is not None:
        label = labels.spelling("state", cells.is_exported)(str(start))
        if label not in names:
            raise SojournError(
                f"{cells.page.name} has no state {quoted(label)} to start in.{_hint(label, names)}"
            )
        shares[names.index(label)] = 1
    elif "start" in cells.numbers:
        marks = np.nan_to_num(cells.numbers["start"])
        cells.refuse((marks < 0) | (marks > 1), "start must be yes, no, or a probability.")
        np.maximum.at(shares, states, marks)
        cells.refuse(
            (marks != 0) & (marks != shares[states]),
            "this state has another start on another row. Make them agree, or keep one.",
        )
        if abs(shares.sum() - 1) > PROBABILITY_TOLERANCE:
            raise SojournError(
                f"{cells.locate(np.flatnonzero(marks))}: start sums to {shares.sum():.9g} over the "
                "states, not 1. Mark one state, or give each its probability."
            )
    else:
        shares[0] = 1
    return shares


def _hint(label: str, names: list[str]) -> str:
    by_case = {name[:100].casefold(): name for name in names[:5000]}
    close = difflib.get_close_matches(label[:100].casefold(), by_case, n=1, cutoff=0.75)
    return f" Did you mean {quoted(by_case[close[0]])}?" if close else ""


def _number_actions(cells: Cells) -> tuple[list[str], Ints, int]:
    """The labels in order, the number of each row's counted from 0, and the first number."""
    used, codes = np.unique(cells.texts["action"].codes, return_inverse=True)
    names = [cells.texts["action"].distinct[code] for code in used]
    if len(names) > MAX_ACTIONS:
        raise columns.too_large(cells.page.name, "actions", MAX_ACTIONS)
    if "action_number" not in cells.numbers:
        order = sorted(range(len(names)), key=lambda code: labels.sort_key(names[code]))
        return [names[code] for code in order], np.argsort(order)[codes], 0
    numbers = _stated_numbers(cells, "action_number", codes)
    first = _constant(cells, "first_action", 0)
    count = _constant(cells, "action_count", int(numbers.max()) - first + 1)
    cells.refuse(
        (numbers < first) | (numbers >= first + count) | (count > MAX_ACTIONS),
        f"the action_number is out of range. Actions count from {first}.",
    )
    ordered = [str(first + action) for action in range(count)]
    for code, row in zip(*np.unique(codes, return_index=True), strict=True):
        ordered[numbers[row] - first] = names[code]
    return ordered, numbers - first, first


def _order_states(cells: Cells, end: int | None) -> tuple[Ints, Ints | None, int]:
    """The codes of the states that have rows in order, their vectors, and the first number."""
    states = cells.texts["state"]
    codes, rows = np.unique(states.codes, return_index=True)
    names = [states.distinct[code] for code in codes]
    vectors = None
    if "state_vector" in cells.texts:
        written, which = cells.spelled("state_vector", labels.state_spelling)
        cells.refuse(
            which != which[rows[np.searchsorted(codes, states.codes)]],
            "this state has another state_vector on an earlier row. Make them agree.",
        )
        vectors = _vectors(cells, [written[code] for code in which[rows]], rows)
    elif not cells.is_exported:
        vectors = _vectors(cells, names, rows)
    if "state_number" in cells.numbers:
        numbers = _stated_numbers(cells, "state_number", states.codes)[rows]
        order, first = np.argsort(numbers), int(numbers.min())
    elif vectors is not None:
        order, first = np.lexsort(vectors.T[::-1]), 0
    else:
        keys = [
            (code == end, labels.sort_key(name)) for code, name in zip(codes, names, strict=True)
        ]
        order, first = np.array(sorted(range(len(keys)), key=keys.__getitem__)), 0
    return codes[order], None if vectors is None else vectors[order], first


def _vectors(cells: Cells, names: list[str], rows: Ints) -> Ints | None:
    vectors = [labels.vector_of(name) for name in names]
    example = next((vector for vector in vectors if vector), None)
    if example is None:
        return None
    for name, vector, row in zip(names, vectors, rows, strict=True):
        if vector is None or len(vector) != len(example):
            warn(
                f"{cells.locate(np.array([row]))}: the state {quoted(name)} is not a vector like "
                f"{labels.vector_label(example)}, so all states are read as plain labels. "
                "Planners fit better on vectors: write every state as one."
            )
            return None
    try:
        return check_vectors(vectors, len(vectors))  # type: ignore[arg-type]
    except SojournError as error:
        raise SojournError(f"{cells.page.name}: {error}") from error


def _stated_numbers(cells: Cells, column: str, codes: Ints) -> Ints:
    numbers = _whole(cells, column)
    for one, other in ((codes, numbers), (numbers, codes)):
        _, firsts, inverse = np.unique(one, return_index=True, return_inverse=True)
        cells.refuse(
            other != other[firsts[inverse]],
            f"the {column} disagrees with an earlier row. Give each label one number of its own, "
            "or remove the column.",
        )
    return numbers


def _constant(cells: Cells, column: str, default: int) -> int:
    if column not in cells.numbers:
        return default
    numbers = _whole(cells, column)
    cells.refuse(numbers != numbers[0], f"the {column} must be the same on every row.")
    return int(numbers[0])


def _whole(cells: Cells, column: str) -> Ints:
    numbers = cells.numbers[column]
    whole = (numbers == np.rint(numbers)) & (np.abs(numbers) <= MAX_COORDINATE)
    cells.refuse(~whole, f"the {column} must be a whole number. Give one, or remove the column.")
    return numbers.astype(np.int64)
