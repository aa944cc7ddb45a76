"""A wide sheet, with a column for each next state or each action, as rows with one number each."""

import re
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from typing import Any

from sojourn.envs.files import columns, labels
from sojourn.envs.files.columns import Page, Row, Sheet, is_filled
from sojourn.envs.files.headings import Headings
from sojourn.envs.files.mending import MAX_ROUNDING
from sojourn.envs.files.numbers import number_in
from sojourn.envs.files.records import TOTAL, records

_PREFIX = re.compile(r"(?:(?:probability|prob|pr|p|to|next|state|action|s'?|a|->)[ _:=.(]*)+", re.I)
_LONGEST_PREFIX = 24


def next_state_columns(page: Page, header: Row, headings: Headings) -> dict[int, str]:
    """The label of each column that is headed by a state, if the sheet is wide."""
    found = headings.candidates(header[1])
    if not found.keys() >= {"state", "action"} or found.keys() >= set(columns.REQUIRED):
        return {}
    state, rows = found["state"][0], page.rows_under(header[0])
    texts = {labels.text_of(cells[state]) for _, cells in rows if len(cells) > state}
    states = {labels.state_spelling(text) for text in texts if text.strip()}
    matched = labelled_columns(header[1], states, labels.state_spelling)
    return {at: label for at, label in matched.items() if at not in (state, found["action"][0])}


def labelled_columns(
    cells: Sequence[Any], known: Collection[str], spell: Callable[[str], str]
) -> dict[int, str]:
    """The headings that are labels, bare or as in "to worn" and "P(worn)"."""
    forms = []
    for cell in cells:
        text = labels.text_of(cell).strip()
        cuts = range(1, min(len(text), _LONGEST_PREFIX))
        rests = [text[cut:] for cut in cuts if _PREFIX.fullmatch(text, 0, cut)]
        forms.append([*map(spell, [text, *rests, *(rest.removesuffix(")") for rest in rests)])])
    found = {at: form for at, each in enumerate(forms) for form in each[::-1] if form in known}
    # Only a label that has no column yet may be in another case: beside R, r is the reward.
    find = labels.matcher(set(known) - set(found.values()))
    alike = {at: label for at, each in enumerate(forms) for form in each if (label := find(form))}
    return alike | found


def outcome_sheet(page: Page, header: Row, headings: Headings, targets: dict[int, str]) -> Sheet:
    wide = _without(page, header, headings, targets)
    strays = {
        at: labels.text_of(cell)
        for at, cell in enumerate(header[1])
        if is_filled(cell) and not TOTAL.search(str(cell))
        if at not in targets and at not in wide.positions.values()
    }

    def rows() -> Iterator[Row]:
        for line, cells in records(wide, targets):
            shares = [(label, cells[at]) for at, label in targets.items() if _is_given(cells[at])]
            if sum(number_in(share) or 0 for _, share in shares) < 1 - MAX_ROUNDING:
                # The rest may be under a misspelt state, which the error will then name.
                others = ((label, cells[at]) for at, label in strays.items() if at < len(cells))
                shares += [each for each in others if 0 < (number_in(each[1]) or 0) <= 1]
            kept = [cells[at] for at in wide.positions.values()]
            nowhere = cells[wide.positions["state"]], 0.0 if shares else ""
            for outcome in [each for each in shares if number_in(each[1]) != 0] or [nowhere]:
                yield line, [*kept, *outcome]

    return _long(wide, "next_state", "probability", rows())


def amount_sheet(
    page: Page, header: Row, headings: Headings, actions: dict[int, str], amount: str
) -> Sheet:
    wide = _without(page, header, headings, actions)
    rows = (
        (line, [*(cells[at] for at in wide.positions.values()), label, cells[at]])
        for line, cells in records(wide, actions)
        for at, label in actions.items()
        if _is_given(cells[at])
    )
    return _long(wide, "action", amount, rows)


def _without(page: Page, header: Row, headings: Headings, spread: Container[int]) -> Sheet:
    line, cells = header
    rest = ["" if at in spread else cell for at, cell in enumerate(cells)]
    return Sheet(page, line, headings.positions(page, (line, rest)), page.rows_under(line))


def _long(wide: Sheet, label: str, number: str, rows: Iterator[Row]) -> Sheet:
    names = [*wide.positions, label, number]
    return Sheet(wide.page, wide.line, {name: at for at, name in enumerate(names)}, rows)


def _is_given(cell: Any) -> bool:
    return str(cell).strip() not in ("", "-")
