"""The tables of a study, with their heading and their notes."""

from sojourn.agents.result import Record
from sojourn.evaluation.records.comparison import Row
from sojourn.evaluation.records.study import BEST_HEURISTIC, StudyRecord
from sojourn.evaluation.report import comparison_tables
from sojourn.evaluation.report.tables import TERMINAL_WIDTH, Document, Table
from sojourn.evaluation.report.wording import duration, measure, percent


def document(study: StudyRecord, narrow: bool) -> Document:
    problems, runs = len(study.comparisons | study.errors), sum(len(row.runs) for row in study.rows)
    heading = f"{study.name}: gaps to the optimum", f"Problems: {problems:,}. Runs: {runs:,}."
    tables = _gaps(study, narrow) if study.solved else []
    tables += [_summaries(study)] if study.summaries else []
    tables += [_values(study, name) for name in study.comparisons if name not in study.solved]
    return Document(heading, tables, _notes(study))


def for_people(study: StudyRecord) -> list[Record]:
    return [
        {"problem": name} | record
        for name, each in study.comparisons.items()
        for record in comparison_tables.for_people(each)
    ]


def _notes(study: StudyRecord) -> list[str]:
    rows = study.rows
    lines = ["Each problem's figures are means over training seeds. Time leaves out compiling."]
    if study.summaries:
        lines.append(
            "IQM is the interquartile mean of the gaps of all runs. Its interval comes from a "
            "bootstrap over each problem's seeds, and is too narrow when there are few runs."
        )
    summarized = {each.name for each in study.summaries}
    if study.solved and (missing := [name for name in study.columns if name not in summarized]):
        lines.append(
            f"No IQM, for want of a gap in every run on every problem: {', '.join(missing)}."
        )
    if any(row.seeds > 1 for row in rows):
        lines.append("In brackets: the best seed and the worst.")
    lines += comparison_tables.marks(rows)
    if BEST_HEURISTIC in study.columns:
        lines.append("The best heuristic is chosen for each problem, by its gap.")
    return lines + terms(study) + [f"Failed: {failure}" for failure in study.failures]


def terms(study: StudyRecord) -> list[str]:
    """What the learners were given, without which their gaps say little."""
    budgets = (f"{row.name} {row.train_steps:,}" for row in study.rows if row.train_steps)
    listed = "; ".join(dict.fromkeys(budgets))
    return [comparison_tables.FAIRNESS, f"Steps of training: {listed}."] if listed else []


def _gaps(study: StudyRecord, narrow: bool) -> list[Table]:
    """A row for each problem. Columns that pass the edge of a terminal start another table."""
    parts: list[dict[str, list[str]]] = [{}]
    for name, rows in study.columns.items():
        column = {name: [_gap_cell(rows.get(problem)) for problem in study.solved]}
        rule = Table.of_columns("Problem", study.solved, parts[-1] | column).text().splitlines()[1]
        if narrow and len(rule) > TERMINAL_WIDTH and parts[-1]:
            parts.append({})
        parts[-1] |= column
    return [Table.of_columns("Problem", study.solved, part) for part in parts]


def _gap_cell(row: Row | None) -> str:
    if row is None:
        return ""
    if not row.seeds:
        return "failed"
    cell = comparison_tables.gap_cell(vars(row)) or ("unstable" if row.stable is False else "")
    return _with_seeds(cell, vars(row))


def _with_seeds(cell: str, record: Record) -> str:
    """Unless they all read the same."""
    seeds = comparison_tables.seeds_cell(record)
    return cell if len(set(seeds.lstrip("~").split(" to "))) == 1 else f"{cell} ({seeds})"


def mark(study: StudyRecord, name: str) -> str:
    """That of a summary which rests on any simulated gap."""
    return "~" * any(map(comparison_tables.has_simulated_gap, study.columns[name].values()))


def _summaries(study: StudyRecord) -> Table:
    found = study.summaries
    columns = {
        "Seeds": [str(len(each.gaps)) for each in found],
        "IQM": [mark(study, each.name) + percent(each.gap) for each in found],
        "95% interval": [
            "" if each.low is None else f"{percent(each.low)} to {percent(each.high)}"
            for each in found
        ],
        "Worst": [mark(study, each.name) + percent(each.gaps.max()) for each in found],
        "Mean time": [duration(each.seconds) for each in found],
    }
    filled = {title: cells for title, cells in columns.items() if any(cells)}
    return Table.of_columns("Agent", (each.name for each in found), filled)


def _values(study: StudyRecord, problem: str) -> Table:
    """For a problem that has no gaps."""
    comparison = study.comparisons[problem]
    reference, records = comparison.reference, comparison_tables.for_people(comparison)
    cells = [comparison_tables.simulated_cell(each, reference.discount) for each in records]
    title = measure(reference.costs, reference.discount).capitalize()
    column = {title: [*map(_with_seeds, cells, records)]}
    return Table.of_columns(problem, comparison.scored, column)
