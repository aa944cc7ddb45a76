"""Finding the outcomes in a file: on which page, under which headings, long or wide."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.files import columns
from sojourn.envs.files.cells import TOTAL, first_record, header_above, records
from sojourn.envs.files.columns import REQUIRED, Page, Row, Sheet, is_filled, quoted, shown
from sojourn.envs.files.headings import IGNORED, Headings, in_turn
from sojourn.envs.files.labels import matcher, state_spelling, text_of
from sojourn.envs.files.mending import MAX_ROUNDING
from sojourn.envs.files.numbers import number_in
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.errors import SojournError

_SAMPLE = 5000  # rows
_WIDEST = 8  # every choice of four among the columns is tried
_LEAST_SHARE = 0.3  # of sums and of next states that must be right; a sample cuts some off
_PREFIX = re.compile(r"(?:(?:probability|prob|pr|p|to|next|state|action|s'?|a|->)[ _:=.(]*)+", re.I)
_LONGEST_PREFIX = 24


def outcome_page(name: str, pages: Sequence[Page], wanted: str | None, headings: Headings) -> Page:
    if wanted is not None:
        if pages[0].delimiter is not None:
            raise SojournError(f"{name} is not a workbook, so it has no sheets. Leave sheet= out.")
        by_title = {page.title: page for page in pages}
        return by_title[check_choice("sheet", wanted, by_title)]
    if len(pages) == 1:
        return pages[0]
    ranks = [_rank(page, headings) for page in pages]
    best = [page for page, rank in zip(pages, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1 and any(max(ranks)[:3]):
        raise SojournError(
            f"{name} has a model on each of the sheets {shown([page.title for page in best])}. "
            f"Choose one, as with sheet={quoted(best[0].title)}."
        )
    return best[0]


def outcome_sheet(page: Page, headings: Headings) -> Sheet:
    header = _best_header(page, headings)
    if headings.in_turn:
        return _named_in_turn(page, headings.in_turn)
    if headings.score(header[1]) == len(REQUIRED):
        return Sheet(page, header[0], headings.positions(page, header), page.rows_under(header[0]))
    if targets := _next_state_columns(page, header, headings):
        return unpivoted(page, header, headings, targets, "next_state", "probability")
    first = first_record(page, len(REQUIRED))
    above = None if first is None else header_above(page, first)
    if first is not None and above is None:
        return _without_header(page, first)
    if above is None and headings.score(header[1]) < 2:
        found = next((shown(cells) for _, cells in page.top if shown(cells)), "")
        raise SojournError(
            f"{page.name}: found no header in the first {columns.HEADER_LINES} lines"
            f"{f', which begin with {found}' if found else ''}. A model file has a row per "
            f"outcome, under the columns {', '.join(REQUIRED)} and reward (or cost)."
        )
    raise _lacking(page, above or header, first, headings)


def _best_header(page: Page, headings: Headings) -> Row:
    return max(page.top, key=lambda row: headings.score(row[1]), default=(1, []))


def _rank(page: Page, headings: Headings) -> tuple[bool, bool, bool, int]:
    header = _best_header(page, headings)
    score, has_records = headings.score(header[1]), first_record(page, len(REQUIRED)) is not None
    if score == len(REQUIRED):
        return True, True, True, score
    return False, bool(_next_state_columns(page, header, headings)), has_records, score


def _named_in_turn(page: Page, names: list[str]) -> Sheet:
    positions = {name: at for at, name in enumerate(names, page.margin) if name != IGNORED}
    for name in (*REQUIRED, *positions):
        if names.count(name) != 1:
            raise SojournError(f"columns must name {name} once, not {names.count(name)} times.")
    first = first_record(page, len(REQUIRED) - 1)
    if first is None:
        raise SojournError(f"{page.name} has no row with a number in it. Add the outcomes.")
    return Sheet(page, first[0], positions, page.rows_from(first[0]))


def _without_header(page: Page, first: Row) -> Sheet:
    guess = _guess_columns(page, first)
    if guess.is_certain:
        return Sheet(page, first[0], guess.positions, page.rows_from(first[0]))
    amount = {"reward": guess.spare[0]} if guess.spare else {}
    raise page.error(
        first[0],
        f"found no header above {shown(first[1])}. Name the columns in turn, with {IGNORED} for "
        f'one to ignore: probably columns="{in_turn(page, guess.positions | amount)}"'
        f"{', or with cost for reward' if amount else ''}.",
    )


def _lacking(page: Page, header: Row, first: Row | None, headings: Headings) -> SojournError:
    line, cells = header
    known = {name: places[0] for name, places in headings.candidates(cells).items()}
    missing = [name for name in REQUIRED if name not in known]
    fault = f"the header lacks {', '.join(missing)}. It has {shown(cells)}."
    guess = None if first is None else _guess_columns(page, first)
    guessed = {name: guess.positions[name] for name in missing} if guess and guess.fits else {}
    spare = [] if guess is None else [at for at in guess.spare if at not in known.values()]
    if guessed and spare and not known.keys() & set(columns.AMOUNTS):
        guessed["reward"] = spare[-1]
    if not guessed or any(at in known.values() or at >= len(cells) for at in guessed.values()):
        return page.error(
            line, f'{fault} Add it, or map yours as in columns="Heading:{missing[0]}".'
        )
    renamed = headings.renamed | {text_of(cells[at]).strip(): name for name, at in guessed.items()}
    argument = ",".join(f"{old}:{new}" for old, new in renamed.items())
    if not all(old and old.isprintable() and "," not in old for old in renamed):
        argument = in_turn(page, known | guessed)
    sign = ", or with cost for reward" if "reward" in guessed else ""
    return page.error(line, f'{fault} Say which is which: probably columns="{argument}"{sign}.')


def no_rewards(sheet: Sheet, pages: Sequence[Page]) -> SojournError:
    page = sheet.page
    cells = next(cells for line, cells in page.top if line == sheet.line)
    others = [each.title for each in pages if each is not page]
    second = quoted(others[0] if others else "rewards.csv")
    remedy = f"If they are in another file or sheet, name it, as in rewards={second} or costs=."
    is_header = first_record(page, 1) != (sheet.line, cells)
    unread = [cell for at, cell in enumerate(cells) if at not in sheet.positions.values()]
    for heading in [cell for cell in unread if is_header and is_filled(cell)][-1:]:
        remedy += f' If they are here, pass the likes of columns="{heading}:reward".'
    return page.error(sheet.line, f"it lacks reward (or cost). It has {shown(cells)}. {remedy}")


class _Guess(NamedTuple):
    positions: dict[str, int]  # of the required columns
    spare: list[int]  # those of the other columns of numbers
    fits: bool  # if not, the positions are just the usual ones
    is_certain: bool  # no other reading fits as well, and no column is left over


def _guess_columns(page: Page, first: Row) -> _Guess:
    """The reading under which most probabilities sum to 1, and most next states are states."""
    filled = [at for at, cell in enumerate(first[1]) if is_filled(cell)]
    used, sample = filled[:_WIDEST], list(itertools.islice(page.rows_from(first[0]), _SAMPLE))
    grid = [
        [state_spelling(text_of(cells[at])) for at in used]
        for _, cells in sample
        if len(cells) > used[-1] and all(is_filled(cells[at]) for at in used[:4])
    ]
    texts = dict(zip(used, zip(*grid, strict=True), strict=True))
    codes = {at: np.unique(column, return_inverse=True)[1] for at, column in texts.items()}
    numbers = {at: np.array(list(map(number_in, column)), float) for at, column in texts.items()}
    distinct = {at: set(column) for at, column in texts.items()}
    scores: dict[tuple[int, ...], float] = {}
    for state, action, target, share in itertools.permutations(used, 4):
        if ((numbers[share] >= 0) & (numbers[share] <= 1)).all():
            pairs = np.unique(codes[state] * len(grid) + codes[action], return_inverse=True)[1]
            totals = np.bincount(pairs, numbers[share])
            known = len(distinct[target] & distinct[state]) / len(distinct[target])
            whole = (abs(totals - 1) <= MAX_ROUNDING).sum() / max(np.count_nonzero(totals), 1)
            if min(whole, known) >= _LEAST_SHARE:
                scores[state, action, target, share] = whole + known
    usual = tuple(used[:4])
    best = [order for order, score in scores.items() if score == max(scores.values())] or [usual]
    is_tested = bool(scores) and (len(sample) < _SAMPLE or best == [usual])
    return _Guess(
        dict(zip(REQUIRED, best[0], strict=True)),
        [at for at in used if at not in best[0] and not np.isnan(numbers[at]).any()],
        bool(scores),
        is_tested and len(best) == 1 and len(filled) == 4,
    )


def _next_state_columns(page: Page, header: Row, headings: Headings) -> dict[int, str]:
    """The label of each column that is headed by a state, if the sheet is wide."""
    found = headings.candidates(header[1])
    if not found.keys() >= {"state", "action"} or found.keys() >= set(REQUIRED):
        return {}
    state, rows = found["state"][0], page.rows_under(header[0])
    texts = {text_of(cells[state]) for _, cells in rows if len(cells) > state}
    states = {state_spelling(text) for text in texts if text.strip()}
    matched = labelled_columns(header[1], states, state_spelling)
    return {at: label for at, label in matched.items() if at not in (state, found["action"][0])}


def labelled_columns(
    cells: Sequence[Any], known: Collection[str], spell: Callable[[str], str]
) -> dict[int, str]:
    """The headings that are labels, bare or as in "to worn" and "P(worn)"."""
    forms = []
    for cell in cells:
        text = text_of(cell).strip()
        cuts = range(1, min(len(text), _LONGEST_PREFIX))
        rests = [text[cut:] for cut in cuts if _PREFIX.fullmatch(text, 0, cut)]
        forms.append([*map(spell, [text, *rests, *(rest.removesuffix(")") for rest in rests)])])
    found = {at: form for at, each in enumerate(forms) for form in each[::-1] if form in known}
    # Only a label that has no column yet may be in another case: beside R, r is the reward.
    find = matcher(set(known) - set(found.values()))
    alike = {at: label for at, each in enumerate(forms) for form in each if (label := find(form))}
    return alike | found


def unpivoted(
    page: Page, header: Row, headings: Headings, spread: dict[int, str], label: str, number: str
) -> Sheet:
    """A wide sheet as a long one: the `spread` columns become two, a label and a number."""
    top, names = header
    rest = ["" if at in spread else name for at, name in enumerate(names)]
    wide = Sheet(page, top, headings.positions(page, (top, rest)), page.rows_under(top))
    strays = {
        at: text_of(name)
        for at, name in enumerate(rest)
        if is_filled(name) and not TOTAL.search(str(name)) and at not in wide.positions.values()
    }

    def outcomes(cells: Sequence[Any], shares: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
        if sum(number_in(share) or 0 for _, share in shares) < 1 - MAX_ROUNDING:
            # The rest may be under a misspelt state, which the error will then name.
            others = ((state, cells[at]) for at, state in strays.items() if at < len(cells))
            shares += [each for each in others if 0 < (number_in(each[1]) or 0) <= 1]
        nowhere = cells[wide.positions["state"]], 0.0 if shares else ""
        return [each for each in shares if number_in(each[1]) != 0] or [nowhere]

    def rows() -> Iterator[Row]:
        for line, cells in records(wide, spread):
            kept = [cells[at] for at in wide.positions.values()]
            given = [(key, cells[at]) for at, key in spread.items()]
            given = [each for each in given if str(each[1]).strip() not in ("", "-")]
            for entry in outcomes(cells, given) if number == "probability" else given:
                yield line, [*kept, *entry]

    positions = {name: at for at, name in enumerate([*wide.positions, label, number])}
    return Sheet(page, top, positions, rows())
