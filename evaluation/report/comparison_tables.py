"""The table of one comparison, with its heading and its notes."""

import math
from collections.abc import Callable, Iterator
from itertools import compress

from sojourn.agents.gap_estimate.gap import rough_gap
from sojourn.agents.result import Record
from sojourn.evaluation.records.comparison import ComparisonRecord, Row
from sojourn.evaluation.records.runs import Reference
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.tables import Document, Table
from sojourn.evaluation.report.wording import duration, interval, number, percent, span

FAIRNESS = "Planners are given the model. Learners are not: they see only sampled steps."
SIMULATED_GAP = (
    "A gap with ~ is simulated: there is no table, the policy is random or has a memory, or its "
    "exact value could not be verified."
)
TABULAR = "*: it had a function for each state, and so was the exact solver."
TOO_SHORT = (
    "Too short: the simulation could not tell whether the policy is stable. If it is not, its "
    "figure means nothing. Raise steps."
)
_TOO_LARGE = "The problem is too large for a table, so no value or gap is exact."
_ESTIMATED, _RANGE = "Estimated gap", "Over seeds"
_AGREES, _BY_CHANCE = "Simulation agrees", "within chance"
_MEASURES = 3  # that fit beside one another in a terminal
_NOTABLE = 0.005  # an estimate that is too low by less is not worth a note
_CHANCE = 1.8  # half-widths; a sound 95% interval misses by more about once in 1,000 times


def document(comparison: ComparisonRecord, narrow: bool) -> Document:
    """With one table, or for a terminal or a printed page, one for each group of columns."""
    records = for_people(comparison)
    groups = [
        {title: cells for title, write in group.items() if any(cells := [*map(write, records)])}
        for group in _columns(comparison.reference, records)
    ]
    columns = {title: cells for group in groups for title, cells in group.items()}
    shown = filter(None, groups if narrow else [columns])
    tables = [Table.of_columns("Policy", comparison.scored, group) for group in shown]
    tables += _measure_tables(comparison, _MEASURES if narrow else 3 * _MEASURES)
    return Document(_heading(comparison.reference), tables, _notes(comparison, columns))


def _heading(reference: Reference) -> list[str]:
    lines = wording.title(reference.name, reference.arguments, reference.costs, reference.discount)
    if reference.optimum is not None:
        optimum = number(wording.shown(reference.optimum, reference.costs))
        if reference.optimal_rule is not None:
            theory = f"Theory gives the optimum, {optimum}: that of {reference.optimal_rule}."
            return [*lines, f"It has {size(reference)}.", theory]
        states = f"{reference.states:,} state{'s' * (reference.states != 1)}"
        return [*lines, f"The optimum is {optimum}, over {states}."]
    if reference.possible_states is not None:
        lines.append(f"It has up to {_count(reference.possible_states)} states.")
    lines.append(reference.why_no_optimum or _TOO_LARGE)
    if reference.upper is not None and math.isfinite(reference.upper):
        lines.append(f"The optimum is proved to be {span(None, reference.upper, reference.costs)}.")
    return lines


def size(reference: Reference) -> str:
    """Of a model that has no table."""
    count = reference.possible_states
    if count is None:
        return "unlimited states, and no table"
    return f"up to {_count(count)} states, and no table"


def _count(count: float) -> str:
    return f"{count:,.0f}" if count < 1e6 else f"{count:.0e}".replace("e+0", "e").replace("+", "")


def for_people(comparison: ComparisonRecord) -> list[Record]:
    """The comparison's records, in costs if the problem has costs."""
    costs, records = comparison.reference.costs, comparison.records()
    for record in records:
        record["measure"] = "cost" if costs else "reward"
        for key in ("simulated", "exact", "difference", "best_value", "worst_value"):
            record[key] = wording.shown(record[key], costs)
        for low, high in (("lower", "upper"), ("tight_lower", "tight_upper")):
            record[low], record[high] = wording.shown_ends(record[low], record[high], costs)
    return records


def _measure_tables(comparison: ComparisonRecord, width: int) -> Iterator[Table]:
    """Apart from the other columns, since their names are the user's."""
    for first in range(0, len(comparison.measures), width):
        names = comparison.measures[first : first + width]
        columns = {
            name + " (measure)" * (name == "Policy"): [
                _measure_cell(row, name) for row in comparison.rows
            ]
            for name in names
        }
        yield Table.of_columns("Policy", comparison.scored, columns)


def _measure_cell(row: Row, name: str) -> str:
    found = row.measures.get(name)
    return "" if found is None or math.isnan(found.mean) else interval(found.mean, found.half_width)


def _notes(comparison: ComparisonRecord, columns: dict[str, list[str]]) -> list[str]:
    rows, scoring = comparison.rows, comparison.scoring
    runs = [run for run in comparison.runs if run.error is None]
    families = {run.family for run in runs}
    lines = [
        f"Each policy was simulated for {scoring.steps:,} steps, on common random numbers.",
        "± marks a 95% interval.",
        *_explanations(comparison, columns),
        *marks(rows),
        *_underestimates(comparison),
        *(f"{r.label}: {r.estimate.warning}" for r in runs if r.estimate and r.estimate.warning),
    ]
    if any(row.exact is not None and math.isinf(row.exact) for row in rows):
        lines.append("inf: with some chance the episode never ends, and the total has no limit.")
    if "learner" in families and families & {"exact", "planner"}:
        lines.append(FAIRNESS)
    for name, run in comparison.firsts.items():
        lines += [f"{name}: {line}" for line in (run.summary or "").splitlines()]
    lines += [f"Warning: {message}" for message in comparison.reference.warnings]
    return lines + [f"Failed: {failure}" for failure in comparison.failures]


def marks(rows: list[Row]) -> list[str]:
    """What the marks in these rows' cells mean."""
    used = {
        SIMULATED_GAP: any(map(has_simulated_gap, rows)),
        TABULAR: any(row.is_tabular for row in rows),
        TOO_SHORT: any(row.stable is None for row in rows),
    }
    return [*compress(used, used.values())]


def _explanations(comparison: ComparisonRecord, columns: dict[str, list[str]]) -> list[str]:
    """A line for each column that is shown, and whose heading does not say it all."""
    discount, agreements = comparison.reference.discount, columns.get(_AGREES, [])
    built = max((run.table_seconds for run in comparison.runs), default=0.0)
    first = next((title for title in columns if title.endswith(", paired")), "")
    meanings = {
        "Exact": "computed from the transition table, with no noise.",
        "Gap": "how far the policy falls short of the optimum, as a share of it."
        + " The optimal policy's run serves as a control variate."
        * bool(comparison.reference.optimal_batches)
        + " It is from the proved bound, and the worse end of the simulation's interval."
        * (comparison.reference.optimum is None),
        _ESTIMATED: "how much better the best policy seems to be, as a share of this one's value. "
        "It is an estimate, and no bound.",
        "Time": "to learn. It leaves out compiling."
        + f" A planner's includes {duration(built)} to build the table." * (built >= 0.005),
        "Numbers": "how many the policy stores in order to act.",
        **wording.meanings_of_bounds(discount),
        _AGREES: "whether its interval reaches that range."
        + f' A 95% interval misses once in 20 times, and "{_BY_CHANCE}" is such a miss.'
        * (_BY_CHANCE in agreements)
        + ' "no" means that it was too short for rare or slow events. The range still holds.'
        * ("no" in agreements),
        first: "the simulated difference. Common random numbers narrow its interval.",
        "Seeds": "how many times it was trained. The other figures are means over those.",
        _RANGE: "the best seed and the worst.",
        "Seed s.d.": "the standard deviation of its value from one training to another.",
        "± seeds": "the 95% interval of that mean. No other interval covers the choice of seed.",
    }
    return [f"{title}: {meanings[title]}" for title in columns if title in meanings]


def _underestimates(comparison: ComparisonRecord) -> Iterator[str]:
    """A policy's gap is at least what another of the comparison gains over it."""
    scored = [row for row in comparison.rows if row.simulated is not None]
    best = max(scored, key=lambda row: row.simulated or 0.0, default=None)
    for row in scored:
        if best and row is not best and row.simulated and row.estimated_gap is not None:
            lead, value = comparison.difference(best.name, row.name), abs(row.simulated)
            shown, half_width = row.estimated_gap, row.estimated_gap_half_width or 0.0
            shown += half_width if rough_gap(shown, half_width) else 0.0
            if (lead.mean - lead.half_width) / value > shown + _NOTABLE:
                seen = wording.share_interval(lead.mean / value, lead.half_width / value)
                yield f"The estimate for {row.name} is too low: {best.name} is {seen} better."


def has_simulated_gap(row: Row) -> bool:
    return row.exact is None and row.gap is not None


def gap_cell(record: Record) -> str:
    if record["gap_at_most"] is not None:
        return wording.at_most(record["gap_at_most"])
    simulated = record["exact"] is None and record["gap"] is not None
    gap = wording.share_interval(record["gap"], record["gap_half_width"] or None)
    return ("~" if simulated else "") + gap + ("*" if record["is_tabular"] else "")


def estimate_cell(record: Record) -> str:
    return wording.estimated_gap(record["estimated_gap"], record["estimated_gap_half_width"])


def seeds_cell(record: Record) -> str:
    """From the best seed to the worst: their gaps or, where there are none, their values."""
    kind, write = ("value", number) if record["best_gap"] is None else ("gap", percent)
    best, worst = write(record[f"best_{kind}"]), write(record[f"worst_{kind}"])
    return best and f"{'~' * (record['exact'] is None)}{best} to {worst}"


def _bounds_cell(record: Record) -> str:
    ends = record["lower"], record["upper"]
    is_idle = record["proved"] is False and not wording.is_telling(*ends, record["simulated"])
    return "" if is_idle else span(*ends)


def simulated_cell(record: Record, discount: float | None) -> str:
    if not record["seeds"]:
        return "failed"
    if record["stable"] is False:
        return wording.no_value(discount)
    cell = interval(record["simulated"], record["half_width"])
    return cell if record["stable"] else f"{cell} (too short)"


def _agreement(record: Record) -> str:
    if record["meets_bounds"] is not False:
        return "yes" if record["meets_bounds"] else ""
    ends = (record[end] for end in ("tight_lower", "tight_upper"))
    miss = min(abs(end - record["simulated"]) for end in ends if end is not None)
    return _BY_CHANCE if miss <= _CHANCE * record["half_width"] else "no"


def _columns(
    reference: Reference, records: list[Record]
) -> list[dict[str, Callable[[Record], str]]]:
    first = next((each["difference_from"] for each in records if each["difference_from"]), "")
    proved = not any(each["proved"] is False and _bounds_cell(each) for each in records)
    several = any(each["seeds"] > 1 for each in records)

    def beside(key: str) -> Callable[[Record], str]:
        return lambda row: number(row[key], row["simulated"], 2)

    def difference(row: Record) -> str:
        mean, half_width = beside("difference")(row), beside("difference_half_width")(row)
        return mean and f"{mean} ± {half_width}"

    return [
        {
            "Simulated": lambda row: simulated_cell(row, reference.discount),
            "Exact": lambda row: number(row["exact"]),
            "Gap": gap_cell,
            _ESTIMATED: estimate_cell,
            "Time": lambda row: duration(row["seconds"]),
            "Numbers": lambda row: wording.whole(row["stored_numbers"]),
        },
        {
            wording.bounds_name(reference.discount, proved): _bounds_cell,
            "Tightened": lambda row: span(row["tight_lower"], row["tight_upper"]),
            _AGREES: _agreement,
        },
        {
            f"Minus {first}, paired": difference,
            "Seeds": lambda row: str(row["seeds"]) if several else "",
            _RANGE: seeds_cell,
            "Seed s.d.": beside("seed_deviation"),
            "± seeds": beside("seed_half_width"),
        },
    ]
