"""A policy's table of states, with its notes."""

from collections.abc import Sequence

from sojourn.evaluation.gap import Loss
from sojourn.evaluation.records.runs import StateLine, StateListing
from sojourn.evaluation.report.tables import SEPARATOR, Document, Table

MOST_OTHERS = 6  # actions beside the one taken, for each state
_OTHERS = "Other actions, and what each would lose"


def states(listing: StateListing) -> Table:
    rows = [(line.state, line.action, _met(listing, line), _others(line)) for line in listing.lines]
    if not listing.is_exact:
        return Table(["State", "Action", "Met"], [row[:-1] for row in rows], 2)
    return Table(["State", "Action", "Met", _OTHERS], rows, 2, ends_in_list=True)


def regions(listing: StateListing) -> Table:
    rows = [(line.state, line.action, _met(listing, line)) for line in listing.regions]
    return Table(["Where", "Typical action", "Met"], rows, 2)


def losses_table(losses: Sequence[Loss]) -> Table:
    rows = [(each.state, each.action, each.better, f"{each.advantage:.3g}") for each in losses]
    return Table(["State", "Action", "Better", "Gain each time"], rows, 3)


def document(listing: StateListing, discount: float | None) -> Document:
    tables = [states(listing), regions(listing)] if listing.regions else [states(listing)]
    return Document(tables=tables, notes=notes([listing], discount))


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


def _met(listing: StateListing, line: StateLine) -> str:
    return ("" if listing.is_exact else "~") + _share(line.share)


def _others(line: StateLine) -> str:
    pairs = zip(line.others, line.losses, strict=True)
    return SEPARATOR.join(f"{label}: {float(f'{loss:.3g}'):z,g}" for label, loss in pairs)
