"""Rewards or costs that are kept in a second file or sheet, joined to the outcomes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.envs.files import labels, layout
from sojourn.envs.files.cells import TOTAL, Cells, first_record, header_above, read_cells
from sojourn.envs.files.columns import AMOUNTS, LABELS, Page, Row, Sheet, is_filled, quoted, shown
from sojourn.envs.files.headings import Headings, key_of
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError

_UNSIGNED = ("value", "values", "amount")  # headings that do not tell a reward from a cost


def only_reward_page(outcomes: Cells, pages: Sequence[Page]) -> tuple[Page, str] | None:
    """The one other sheet of a workbook whose title or headings speak of rewards or of costs."""
    found = []
    for page in (page for page in pages if page is not outcomes.page):
        words = [page.title, *(cell for _, cells in page.top[:5] for cell in cells)]
        names = Headings(None).candidates(words).keys()
        has_values = "state" in names and any(key_of(word) in _UNSIGNED for word in words)
        if (names & {"reward", "cost"} or has_values) and "probability" not in names:
            found.append((page, "cost" if "cost" in page.title.casefold() else "reward"))
    return found[0] if len(found) == 1 else None


def with_rewards(
    outcomes: Cells, page: Page, amount: str, headings: Headings, decimal: str | None
) -> Cells:
    """The outcomes, with the numbers that the page gives to their state, action or next state."""
    given = read_cells(_sheet(outcomes, page, amount, headings), decimal)
    for name in given.numbers.keys() & outcomes.numbers.keys():
        raise SojournError(f"Both {outcomes.page.name} and {page.name} have a {name}. Keep one.")
    keys = [name for name in LABELS if name in given.texts]
    wanted = np.column_stack([outcomes.texts[name].codes for name in keys])
    offered = np.column_stack([_codes(outcomes, given, name) for name in keys])
    rows = np.flatnonzero((offered >= 0).all(axis=1))
    _, groups = np.unique(np.vstack([offered[rows], wanted]), axis=0, return_inverse=True)
    sources = np.full(groups.max() + 1, -1)
    sources[groups[: len(rows)]] = rows
    for name, values in given.numbers.items():
        differs = np.zeros(len(values), bool)
        ours, others = values[rows], values[sources[groups[: len(rows)]]]
        differs[rows] = (ours != others) & ~(np.isnan(ours) & np.isnan(others))
        given.refuse(differs, f"a later row gives the same {keys[-1]} another {name}. Keep one.")
        if name in ("reward", "cost"):
            given.refuse(np.isnan(values), f"the {name} is empty. Write it, even if it is 0.")
    sources = sources[groups[len(rows) :]]
    never_arrives = (outcomes.numbers["probability"] == 0) & ("next_state" in keys)

    def unmatched(row: int) -> str:
        parts = (f"{name} {quoted(outcomes.texts[name].at(row))}" for name in keys)
        return f"{page.name} has no row for {', '.join(parts)}. Add one, even if its {amount} is 0."

    outcomes.refuse((sources < 0) & ~never_arrives, unmatched)
    joined = {name: values[sources] for name, values in given.numbers.items()}
    for name in joined.keys() & set(AMOUNTS):
        joined[name][never_arrives] = 0.0
    return replace(outcomes, numbers=outcomes.numbers | joined)


def _codes(outcomes: Cells, given: Cells, column: str) -> Ints:
    """The outcomes' code for each label of the page, or -1 where it does not matter."""
    known, (texts, codes) = outcomes.texts[column].in_use(), given.texts[column]
    find, spell = labels.matcher(known), labels.spelling(column)
    found = np.array([known.get(find(spell(text)) or "", -1) for text in texts])[codes]
    amounts = [values for name, values in given.numbers.items() if name in AMOUNTS]
    is_total = np.array([bool(TOTAL.search(text)) for text in texts])[codes]
    given.refuse(
        (found < 0) & np.nan_to_num(amounts).any(axis=0) & ~is_total,
        lambda row: (
            f"{outcomes.page.name} has no row with the {column} {quoted(texts[codes[row]])}, so "
            "this would never be paid. Correct the label, or add its outcomes."
        ),
    )
    return found


def _sheet(outcomes: Cells, page: Page, amount: str, headings: Headings) -> Sheet:
    first = first_record(page, 2)
    actions = outcomes.texts["action"].in_use()
    for line, cells in (row for row in page.top if first is None or row[0] <= first[0]):
        header = line, [amount if key_of(cell) in _UNSIGNED else cell for cell in cells]
        found = headings.candidates(header[1])
        if found.keys() & set(LABELS) and found.keys() & set(AMOUNTS):
            if amount == "cost" and "reward" in found:
                raise page.error(line, "it holds rewards. Pass it as rewards=, not costs=.")
            if header[1] != list(cells):
                _require_sign(page, amount)
            positions = headings.positions(page, header)
            positions.pop("probability", None)
            return Sheet(page, line, positions, page.rows_under(line))
        spread = layout.labelled_columns(cells, actions, labels.tidy)
        spread = {at: label for at, label in spread.items() if at not in found.get("state", ())}
        if "state" in found and spread:
            _require_sign(page, amount)
            return layout.unpivoted(page, (line, cells), headings, spread, "action", amount)
    if first is None:
        raise SojournError(f"{page.name} has no row with a label and a number. Add the {amount}s.")
    if above := header_above(page, first):
        last = [cell for cell in above[1] if is_filled(cell)][-1]
        raise page.error(
            above[0],
            f"the header has {shown(above[1])}, and needs state and {amount}, with action or "
            f'next_state if it depends on them. Map it, as in columns="{last}:{amount}".',
        )
    _require_sign(page, amount)
    return Sheet(
        page, first[0], _by_content(outcomes, page, first, amount), page.rows_from(first[0])
    )


def _by_content(outcomes: Cells, page: Page, first: Row, amount: str) -> dict[str, int]:
    """With no header: the labels in their usual order, and then the number."""
    filled = [at for at, cell in enumerate(first[1]) if is_filled(cell)]
    readings = {2: [["state"]], 3: [["state", "action"], ["state", "next_state"]], 4: [[*LABELS]]}
    options = readings.get(len(filled), [])
    if len(options) > 1:
        rows = (cells for _, cells in page.rows_from(first[0]) if len(cells) > filled[1])
        texts = {labels.text_of(cells[filled[1]]) for cells in rows if is_filled(cells[filled[1]])}
        options = [
            [state, other]
            for state, other in options
            if set(map(labels.spelling(other), texts)) == outcomes.texts[other].in_use().keys()
        ]
    if len(options) != 1:
        raise page.error(
            first[0],
            f"found no header above {shown(first[1])}. Add one, such as state,action,{amount}.",
        )
    return dict(zip([*options[0], amount], filled, strict=True))


def _require_sign(page: Page, amount: str) -> None:
    if amount == "reward" and "cost" in page.title.casefold():
        raise SojournError(
            f"{page.name} is given as rewards, but is named for costs. Pass it as costs=, or head "
            "its column reward."
        )
