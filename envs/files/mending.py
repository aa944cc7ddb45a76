"""Rows that are not outcomes as they stand, but can mean only one thing."""

from dataclasses import replace

import numpy as np

from sojourn.envs.files.cells import Cells, Texts
from sojourn.envs.files.columns import FORMAT, FORMAT_VERSION, LABELS, quoted
from sojourn.envs.files.labels import folded, matcher, spelling
from sojourn.envs.files.numbers import number_in
from sojourn.envs.support.arrays import Flags, Ints
from sojourn.envs.support.errors import warn

MAX_ROUNDING = 0.02  # the furthest from 1 that a sum is put down to rounding


def pairs_of(states: Ints, actions: Ints) -> Ints:
    """A number for each row's state and action."""
    return np.unique(states * (actions.max() + 1) + actions, return_inverse=True)[1]


def with_labels(cells: Cells) -> Cells:
    """The spellings of each label become one. An exported file has none to mend."""
    if cells.is_exported:
        versions = cells.texts[FORMAT]
        is_new = [bool(x.strip()) and number_in(x) != FORMAT_VERSION for x in versions.distinct]
        limit = f"and this Sojourn reads version {FORMAT_VERSION}. Upgrade Sojourn."
        unknown = np.array(is_new)[versions.codes]
        cells.refuse(unknown, lambda row: f"{FORMAT} is {quoted(versions.at(row))}, {limit}")
    texts = {name: cells.spelled(name, spelling(name, cells.is_exported)) for name in LABELS}
    cells = replace(cells, texts=cells.texts | texts)
    return cells if cells.is_exported else _with_twins_joined(_with_whole_next_states(cells))


def _with_twins_joined(cells: Cells) -> Cells:
    """Labels that differ only in case or spacing are one, if only then do their rows sum to 1."""
    for column, other in (("action", "state"), ("state", "action")):
        texts, codes = cells.texts[column]
        meant = _commonest_twins(texts, codes)
        slips = meant[codes] != codes
        if not slips.any():
            continue
        others = cells.texts[other].codes
        mended = ~_sums_to_one(cells, codes, others) & _sums_to_one(cells, meant[codes], others)
        joined = np.isin(np.arange(len(texts)), codes[slips & mended])
        row = int((slips & mended if joined.any() else slips).argmax())
        place = cells.locate(np.flatnonzero(codes == codes[row]))
        both = f"{place}: {quoted(texts[codes[row]])} and {quoted(texts[meant[codes[row]]])}"
        if not joined.any():
            warn(f"{both} are read as two {column}s. If they are one, spell them alike.")
            continue
        warn(f"{both} are read as one {column}, since only then do its probabilities sum to 1.")
        meant = np.where(joined, meant, np.arange(len(texts)))
        respelled = [column, "next_state"] if column == "state" else [column]
        changed = {name: Texts(texts, meant[cells.texts[name].codes]) for name in respelled}
        cells = replace(cells, texts=cells.texts | changed)
    return cells


def with_exits(cells: Cells, pays_by_state: bool) -> Cells:
    """A state with nothing but probabilities of 0 is an exit: it pays once, and the episode ends.

    Elsewhere, an action with nothing but probabilities of 0 is not legal.
    """
    shares, states = cells.numbers["probability"], cells.texts["state"].codes
    if shares.all():
        return cells
    pairs = pairs_of(states, cells.texts["action"].codes)
    is_void = (np.bincount(pairs, shares != 0) == 0)[pairs]
    is_exit = (np.bincount(states, shares != 0) == 0)[states]
    cells.refuse(np.full(len(shares), is_exit.all()), "every probability in the file is 0.")
    if (barred := is_void & ~is_exit).any():
        warn(
            f"{cells.locate(np.flatnonzero(barred))}: an action whose probabilities are all 0 is "
            "read as not legal in that state."
        )
    firsts = np.unique(pairs, return_index=True)[1]
    for name in cells.numbers.keys() & {"reward", "cost"}:
        amounts = np.nan_to_num(cells.numbers[name])
        cells.refuse(
            is_exit & (amounts != amounts[firsts[pairs]]),
            f"this state is an exit, since its probabilities are all 0, but its {name}s differ. "
            f"Write the {name} for leaving it on each of its rows.",
        )
        if (paid := is_exit & (amounts != 0)).any() and not pays_by_state:
            warn(
                f"{cells.locate(np.flatnonzero(paid))}: a state whose probabilities are all 0 is "
                f"read as an exit, where the {name} is paid once and the episode ends."
            )
    ends = np.where(is_exit, 1.0, cells.numbers.get("terminated", 0.0))
    mended = {"probability": np.where(is_exit, 1.0, shares), "terminated": ends}
    kept = ~is_void | (is_exit & (firsts[pairs] == np.arange(len(pairs))))
    return replace(cells, numbers=cells.numbers | mended).take(kept)


def _with_whole_next_states(cells: Cells) -> Cells:
    """A data frame may hold the states as 1 and the next states as 1.0."""
    texts, targets = cells.texts["next_state"]
    code_of = cells.texts["state"].in_use()
    if len(code_of) == len(texts):
        return cells
    find = matcher(label for label in code_of if number_in(label) is not None)
    meant = np.array([code_of.get(find(text) or text, code) for code, text in enumerate(texts)])
    return replace(cells, texts=cells.texts | {"next_state": Texts(texts, meant[targets])})


def _commonest_twins(texts: list[str], codes: Ints) -> Ints:
    """For each label, the commonest of those that differ from it only in case or spacing."""
    commonest: dict[str, int] = {}
    meant = np.arange(len(texts))
    for code in np.argsort(-np.bincount(codes, minlength=len(texts)), kind="stable").tolist():
        meant[code] = commonest.setdefault(folded(texts[code]), code)
    return meant


def _sums_to_one(cells: Cells, one: Ints, other: Ints) -> Flags:
    pairs = pairs_of(one, other)
    totals = np.bincount(pairs, cells.numbers["probability"])
    return np.asarray(abs(totals - 1) <= MAX_ROUNDING)[pairs]
