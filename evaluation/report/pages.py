"""The report: one HTML file, with no script and nothing to fetch."""

import base64
import io
import itertools
from collections.abc import Callable
from dataclasses import replace
from importlib import resources
from typing import Any

from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Run
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report import comparison_tables, policy_tables, study_tables, wording
from sojourn.evaluation.report.figures import overview, policy_maps, scores, style
from sojourn.evaluation.report.tables import Document, Table, html_text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LARGE, _SMALL = (5.6, 3.9), (3.5, 3.2)  # inches
_ROLLOUTS = 2
_HELD = 160  # characters, for the coordinates that a map holds fixed
_PARTS = 3  # of an action, drawn for each policy


def comparison_page(comparison: ComparisonRecord) -> str:
    return _page(comparison_tables.document(comparison, narrow=False), _details(comparison))


def study_page(study: StudyRecord) -> str:
    parts = []
    if study.summaries:
        size = overview.gaps_size(study)
        parts += _section(
            "Over all problems",
            "A performance profile shows, for each gap, the share of an agent's runs that came "
            "within it. Bars and bands are 95% bootstrap intervals, over each problem's seeds.",
            _figure("Each agent's gap on each problem", overview.draw_gaps, study, size=size),
            _figure("The gaps' interquartile mean, against time", overview.draw_summary, study),
            _figure("Performance profiles", overview.draw_profiles, study),
        )
    parts.append(_tag("h2", "Each problem"))
    for name, comparison in study.comparisons.items():
        summary = comparison_tables.document(comparison, narrow=False).html()
        parts.append(_folded(name, [summary, *_details(comparison)]))
    parts.append(_folded("The study file", [_tag("pre", *study.text.expandtabs().splitlines())]))
    return _page(study_tables.document(study, narrow=False), parts)


def _details(comparison: ComparisonRecord) -> list[str]:
    drawn = [run for run in comparison.firsts.values() if run.portrait]
    others = [run for run in drawn if run.family != "exact"]
    return [
        *_scores(comparison),
        *_policies(comparison, others),
        *_losses(comparison),
        *_values(comparison, others),
        *_rollouts(comparison, others or drawn),
        *_record(comparison),
    ]


def _scores(comparison: ComparisonRecord) -> list[str]:
    parts, size = [], (_LARGE[0], scores.intervals_height(comparison))
    if scores.has_simulated_gaps(comparison):
        title = "Gaps" if comparison.reference.has_gaps else "Estimated gaps"
        figure = _figure(title, scores.draw_gaps, comparison, size=size)
        parts += _section(title, "Each comes from simulation, and has an interval.", figure)
    title, text = "Intervals", "Each policy's simulated value, with its 95% interval."
    if any(row.tight_lower is not None for row in comparison.rows):
        title = "Intervals and bounds"
        text = (
            "Proved bounds hold both the policy's value and the optimum. An arrow marks an end "
            "that lies off the scale. One 95% interval in 20 misses the exact value by chance."
        )
    alt = "Each policy's interval against its bounds"
    parts += _section(title, text, _figure(alt, scores.draw_intervals, comparison, size=size))
    axes = ["seconds"] if any(row.seconds is not None for row in comparison.rows) else []
    axes += ["steps"] if any(run.curve for run in comparison.runs) else []
    return parts + _section(
        "Learning",
        "Lines are learners as they train, and points are the other policies. With several seeds, "
        "a band runs from the best to the worst. Each ends at the table's figure.",
        *(_figure(f"Progress in {x}", scores.draw_curves, comparison, x) for x in axes),
    )


def _policies(comparison: ComparisonRecord, runs: list[Run]) -> list[str]:
    """The map and the table of each policy that has one action for each state."""
    reference = comparison.reference
    found = {None: reference.optimal} | {run.name: run.portrait for run in runs if run.is_fixed}
    maps = {name: each for name, each in found.items() if each}
    if not maps:
        return []
    held = policy_maps.fixed_coordinates(reference)
    if len(held) > _HELD:
        held = f"{held[:_HELD].rpartition(', ')[0]} and so on, as the JSON lists them"
    variety = {
        part: max(len(set(policy_maps.choices_of(reference, each, part))) for each in maps.values())
        for part in reference.action_parts
    }
    varied = sorted(variety, key=lambda part: -variety[part])[:_PARTS]
    varied = [part for part in varied if variety[part] > 1] or varied[:1]
    shown: list[str | None] = [part for part in variety if part in varied] or [None]
    text = (
        f"The action in each state{f' with {held}' if held else ''}, from the first training seed. "
        "A wide range is thinned. A blank cell is no state of the problem, or none that was met."
    )
    if reference.optimal:
        text += (
            " A dot marks an action that is not the optimal policy's. That costs little where the "
            "two are nearly tied, or the state is rarely met."
        )
    if len(variety) > len(varied):
        text += f" Of the {len(variety)} parts of an action, these vary most."
    figures = []
    for name, part in itertools.product(maps, shown):
        alt = f"Policy: {name or 'optimal'}{f', {part}' if part else ''}"
        figures.append(_figure(alt, policy_maps.draw_map, comparison, name, part, size=_SMALL))
    listings = {name or "Optimal": each.listing for name, each in maps.items() if each.listing}
    notes = policy_tables.notes(list(listings.values()), reference.discount)
    tables = {
        name: policy_tables.regions(listing) if listing.regions else policy_tables.states(listing)
        for name, listing in listings.items()
    }
    parts = _section("Policies", text, *figures, kind="small")
    return parts + _folded_tables("What each does", notes, tables)


def _losses(comparison: ComparisonRecord) -> list[str]:
    text = "Sampled states in which another action did better in simulation. These are estimates."
    tables = {
        name: policy_tables.losses_table(run.estimate.losses)
        for name, run in comparison.firsts.items()
        if run.estimate and run.estimate.losses
    }
    return _folded_tables("Where most is lost", [text], tables)


def _values(comparison: ComparisonRecord, runs: list[Run]) -> list[str]:
    optimal = comparison.reference.optimal
    fitted = [run.name for run in runs if run.portrait and run.portrait.values]
    figures = [
        _figure(f"w against V*: {name}", policy_maps.draw_values, comparison, name, size=_SMALL)
        for name in (fitted if optimal and optimal.values else [])
    ]
    text = (
        "A planner's fitted value function, w, against the optimal one, V*, at states in which a "
        "near-optimal policy was seen. On the line they agree."
    )
    return _section("Fitted values", text, *figures, kind="small")


def _rollouts(comparison: ComparisonRecord, runs: list[Run]) -> list[str]:
    by_family: dict[str, str] = {}
    for run in runs:
        by_family.setdefault(run.family, run.name)
    names = list(by_family.values())[:_ROLLOUTS]
    return _section(
        "A sample rollout",
        "The first decisions from the start. Of an action with several parts, darker is more.",
        *(_figure(f"Rollout: {n}", policy_maps.draw_rollout, comparison, n) for n in names),
    )


def _record(comparison: ComparisonRecord) -> list[str]:
    """What it takes to repeat the comparison."""
    rows, runs, scoring = [], comparison.runs, comparison.scoring
    for row in comparison.rows:
        seeds = ", ".join(str(run.seed) for run in row.runs if run.seed is not None)
        settings = {key: value for key, value in row.runs[0].settings.items() if key != "seed"}
        rows += [(row.name, seeds, wording.whole(row.train_steps), wording.assignments(settings))]
    table = Table(["Policy", "Seeds", "Steps", "Settings"], rows, 4)
    lines = [
        f"Simulated with steps={scoring.steps}, seed={scoring.simulation_seed}.",
        *(", ".join(f"{name} {number}" for name, number in run.versions.items()) for run in runs),
        *(f"Warning from {run.name}: {message}" for run in runs for message in run.warnings),
    ]
    record = Document(tables=[table], notes=list(dict.fromkeys(lines)))
    return [_tag("h2", "Versions, seeds and settings"), record.html()]


def _section(title: str, text: str, *figures: str, kind: str = "") -> list[str]:
    grid = f'<div class="figures {kind}">{"".join(figures)}</div>'
    return [_tag("h2", title), Document(notes=[text]).html(), grid] if figures else []


def _folded_tables(title: str, notes: list[str], tables: dict[str, Table]) -> list[str]:
    folds = [_folded(name, [tables[name].html()], not at) for at, name in enumerate(tables)]
    return [_tag("h2", title), Document(notes=notes).html(), *folds] if tables else []


def _figure(alt: str, draw: Callable[..., object], *drawn: Any, size: Any = _LARGE) -> str:
    figure, out = style.new_figure(*size), io.BytesIO()
    draw(figure.subplots(), *drawn)
    style.save_figure(figure, out, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(out.getvalue()).decode()}"
    return f'<figure><img alt="{html_text(alt)}" src="{source}"></figure>'


def _tag(name: str, *lines: str) -> str:
    content = "\n".join(map(html_text, lines))
    return f"<{name}>{content}</{name}>"


def _folded(title: str, parts: list[str], is_open: bool = False) -> str:
    opening = "<details open>" if is_open else "<details>"
    return "\n".join([opening, _tag("summary", title), *parts, "</details>"])


def _page(summary: Document, parts: list[str]) -> str:
    title, rest = summary.heading[0], replace(summary, heading=summary.heading[1:]).html()
    css = resources.files("sojourn.evaluation.report").joinpath("report.css").read_text("utf-8")
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _tag("title", title),
        f"<style>\n{css}</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, _tag("h1", title), rest, *parts, "</body>\n</html>\n"])
