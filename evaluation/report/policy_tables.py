"""A policy's table of states, with its notes."""

import math
from collections.abc import Sequence

from sojourn.evaluation.gap import Loss
from sojourn.evaluation.records.runs import StateLine, StateListing
from sojourn.evaluation.report.tables import SEPARATOR, TERMINAL_WIDTH, Table, printable

MOST_OTHERS = 6  # actions beside the one taken, for each state
_OTHERS = "Other actions, and what each would lose"
_INDENT = " " * 4


def table(listing: StateListing, room: float = math.inf) -> Table:
    """A state's other actions run on over further rows, if they take more than `room`."""
    rows = []
    for line in listing.lines:
        first, *more = _others(line, room)
        share = f"{'' if listing.is_exact else '~'}{_share(line.share)}"
        rows += [(line.state, line.action, share, first), *(("", "", "", each) for each in more)]
    titles = ["State", "Action", "Met", *[_OTHERS] * listing.is_exact]
    columns = {title: [row[at] for row in rows] for at, title in enumerate(titles)}
    return Table(columns, 2, ends_in_list=listing.is_exact)


def regions(listing: StateListing) -> Table:
    columns = {
        "Where": [line.state for line in listing.regions],
        "Typical action": [line.action for line in listing.regions],
        "Met": ["~" * (not listing.is_exact) + _share(line.share) for line in listing.regions],
    }
    return Table(columns, 2)


def text(listing: StateListing) -> str:
    """For a terminal. Where labels are long, a state's other actions go under it."""
    beside = table(listing, len(_OTHERS)).text()
    if not listing.is_exact or max(map(len, beside.splitlines())) <= TERMINAL_WIDTH:
        return beside
    *labels, _ = table(listing).columns.items()
    heading, rule, *rows = Table(dict(labels), 2).text().splitlines()
    lines = [heading, _INDENT + _OTHERS, rule]
    for row, line in zip(rows, listing.lines, strict=True):
        others = _others(line, TERMINAL_WIDTH - len(_INDENT))
        lines += [row, *(_INDENT + printable(each) for each in others if each)]
    return "\n".join(lines)


def losses_table(losses: Sequence[Loss]) -> Table:
    columns = {
        "State": [each.state for each in losses],
        "Action": [each.action for each in losses],
        "Better": [each.better for each in losses],
        "Gain each time": [f"{each.advantage:.3g}" for each in losses],
    }
    return Table(columns, 3)


def notes(listings: Sequence[StateListing], discount: float | None) -> list[str]:
    weighed = "" if discount in (None, 1) else ", later ones discounted"
    lines = [f"Met: the state's share of the policy's decisions from the start{weighed}."]
    if len(listings) == 1:
        count, share = len(listings[0].lines), sum(line.share for line in listings[0].lines)
        lines[0] += f" The {count:,} listed here make up {_share(share)}."
    if any(each.regions for each in listings):
        lines.append(
            "Where: single states say little here, so they are split by what the action depends "
            "on most. In brackets is how often it is just that action."
        )
    if not all(each.is_exact for each in listings):
        return [*lines, "Without a table, shares are simulated (~) and losses are not known."]
    lines.append(
        "A loss is what it costs, in all, to take that action once and follow the policy "
        "afterwards. Below 0, that action would be better."
    )
    if any(len(line.others) == MOST_OTHERS for each in listings for line in each.lines):
        lines[-1] += f" The best {MOST_OTHERS} are shown."
    return lines


def _share(share: float) -> str:
    return "<0.01%" if 1e-12 < share < 1e-4 else f"{share:.2%}"


def _others(line: StateLine, room: float) -> list[str]:
    rows = [""]
    for label, loss in zip(line.others, line.losses, strict=True):
        entry = f"{label}: {float(f'{loss:.3g}'):z,g}"
        if rows[-1] and len(rows[-1] + SEPARATOR + entry) > room:
            rows.append("")
        rows[-1] += SEPARATOR + entry if rows[-1] else entry
    return rows
