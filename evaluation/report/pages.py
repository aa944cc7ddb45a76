"""The report: one HTML file, with no script and nothing to fetch."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from functools import partial
from importlib import resources

import matplotlib

from sojourn.agents.result import Record
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.rows import scored_runs
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report import comparison_tables, policy_tables, study_tables, wording
from sojourn.evaluation.report.figures import overview, policy_maps, scores, style
from sojourn.evaluation.report.publication import any_glyph
from sojourn.evaluation.report.tables import Table, printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LARGE, _SMALL = (5.6, 3.9), (3.5, 3.2)  # inches
_ROLLOUTS = 2
_HELD = 160  # characters, for the coordinates that a map holds fixed
_PARTS = 3  # of an action, drawn for each policy


def comparison_page(comparison: ComparisonRecord) -> str:
    return _page(comparison_tables.heading(comparison)[0], _comparison(comparison))


def study_page(study: StudyRecord) -> str:
    parts = _summary(
        study_tables.heading(study), study_tables.tables(study, False), study_tables.notes(study)
    )
    if study.summaries:
        figures = [
            _figure(
                partial(overview.draw_gaps, study=study),
                "Each agent's gap on each problem",
                overview.gaps_size(study),
            ),
            _figure(
                partial(overview.draw_summary, study=study),
                "The interquartile mean of the gaps, against time",
            ),
            _figure(partial(overview.draw_profiles, study=study), "Performance profiles"),
        ]
        method = (
            "A performance profile shows, for each gap, the share of an agent's runs that came "
            "within it. Bars and bands are 95% intervals, by a bootstrap over each problem's seeds."
        )
        parts += _section("Over all problems", method, figures)
    parts.append(_tag("h2", "Each problem"))
    for name, comparison in study.comparisons.items():
        body = [
            _tag("p", comparison_tables.heading(comparison)[0]),
            *_comparison(comparison),
        ]
        parts.append(_folded(name, body))
    parts.append(_folded("The study file", [_tag("pre", study.text, keep_lines=True)]))
    return _page(study_tables.heading(study)[0], parts)


def _comparison(comparison: ComparisonRecord) -> list[str]:
    reference, bound = comparison.reference, partial(partial, comparison=comparison)
    drawn = {row.name: scored_runs(row)[0].portrait for row in comparison if scored_runs(row)}
    drawn = {name: portrait for name, portrait in drawn.items() if portrait}
    others = [name for name in drawn if comparison[name].family != "exact"]
    bounded = any(row.tight_lower is not None for row in comparison)
    size = (_LARGE[0], scores.intervals_height(comparison))
    parts = _summary(
        comparison_tables.heading(comparison),
        comparison_tables.tables(comparison, False),
        comparison_tables.notes(comparison),
    )
    if scores.has_simulated_gaps(comparison):
        title = "Gaps" if reference.has_gaps else "Estimated gaps"
        figure = _figure(bound(scores.draw_gaps), title, size)
        parts += _section(title, "Each comes from simulation, and has an interval.", [figure])
    parts += _section(
        "Intervals and bounds" if bounded else "Intervals",
        "Proved bounds hold both the policy's value and the optimum. An arrow marks an end that "
        "lies off the scale. One 95% interval in 20 misses the exact value by chance."
        if bounded
        else "Each policy's simulated value, with its 95% interval.",
        [_figure(bound(scores.draw_intervals), "Each policy's interval against its bounds", size)],
    )
    axes = ["seconds"] if any(row.seconds is not None for row in comparison) else []
    axes += ["steps"] if any(run.curve for row in comparison for run in row.runs) else []
    parts += _section(
        "Learning",
        "Lines are learners as they train, and points are the other policies. With several seeds, "
        "a band runs from the best to the worst. Each ends at the table's figure.",
        [_figure(bound(scores.draw_curves, against=x), f"Progress in {x}") for x in axes],
    )
    parts += _policies(comparison, others) + _losses(comparison)
    is_solved = reference.optimal is not None and reference.optimal.values is not None
    fitted = [name for name in others if is_solved and getattr(drawn[name], "values", None)]
    parts += _section(
        "Fitted values",
        "A planner's fitted value function, w, against the optimal one, V*, at states in which a "
        "near-optimal policy was seen. On the line they agree.",
        [
            _figure(bound(policy_maps.draw_values, name=n), f"w against V*: {n}", _SMALL)
            for n in fitted
        ],
        "small",
    )
    firsts: dict[str, str] = {}
    for name in others or drawn:
        firsts.setdefault(comparison[name].family, name)
    parts += _section(
        "A sample rollout",
        "The first decisions from the start. Of an action with several parts, darker is more.",
        [
            _figure(
                bound(policy_maps.draw_rollout, name=name), f"Rollout: {name}", (_LARGE[0], 3.6)
            )
            for name in list(firsts.values())[:_ROLLOUTS]
        ],
    )
    return parts + _record(comparison)


def _policies(comparison: ComparisonRecord, names: list[str]) -> list[str]:
    """The map and the table of each policy that has one action for each state."""
    reference = comparison.reference
    runs = {name: scored_runs(comparison[name])[0] for name in names}
    found = {None: reference.optimal} | {
        name: run.portrait for name, run in runs.items() if run.is_fixed
    }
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
        f"The action in each state{f' with {held}' if held else ''}, from the first training seed."
    )
    text += (
        " A wide range is thinned. A blank cell is no state of the problem, or none that was met."
    )
    if reference.optimal:
        text += (
            " A dot marks an action that is not the optimal policy's. That costs little where the "
            "two are nearly tied, or the state is rarely met."
        )
    if len(variety) > len(varied):
        text += f" Of the {len(variety)} parts of an action, these vary most."
    figures = [
        _figure(
            partial(policy_maps.draw_map, comparison=comparison, name=name, part=part),
            f"Policy: {name or 'optimal'}{f', {part}' if part else ''}",
            _SMALL,
        )
        for name in maps
        for part in shown
    ]
    parts = _section("Policies", text, figures, "small")
    listings = {name: each.listing for name, each in maps.items() if each.listing}
    if listings:
        notes = policy_tables.notes(list(listings.values()), reference.discount)
        parts += [_tag("h2", "What each does"), *(_tag("p", line, "note") for line in notes)]
    for at, (name, listing) in enumerate(listings.items()):
        table = policy_tables.regions(listing) if listing.regions else policy_tables.table(listing)
        parts.append(_folded(name or "Optimal", [_scrolling(table)], not at))
    return parts


def _losses(comparison: ComparisonRecord) -> list[str]:
    """What the estimates of gaps found, for the first seed of each policy."""
    found = {row.name: runs[0].estimate for row in comparison if (runs := scored_runs(row))}
    losses = {name: each.losses for name, each in found.items() if each and each.losses}
    tables = [
        _folded(name, [_scrolling(policy_tables.losses_table(each))], not at)
        for at, (name, each) in enumerate(losses.items())
    ]
    text = "Sampled states in which another action did better in simulation. These are estimates."
    return [_tag("h2", "Where most is lost"), _tag("p", text, "note"), *tables] if tables else []


def _summary(heading: list[str], tables: list[Table], notes: list[str]) -> list[str]:
    return [
        *(_tag("p", line) for line in heading[1:]),
        *(_scrolling(table) for table in tables),
        *(_tag("p", line, "note") for line in notes),
    ]


def _record(comparison: ComparisonRecord) -> list[str]:
    """What it takes to repeat the comparison."""
    rows, scoring = comparison.rows, comparison.scoring
    runs = [run for row in rows for run in row.runs]
    table = {
        "Policy": [row.name for row in rows],
        "Seeds": [", ".join(str(r.seed) for r in row.runs if r.seed is not None) for row in rows],
        "Steps": [f"{row.train_steps:,}" if row.train_steps else "" for row in rows],
        "Settings": [wording.assignments(_unseeded(row.runs[0].settings)) for row in rows],
    }
    lines = [
        f"Simulated with steps={scoring.steps}, seed={scoring.simulation_seed}.",
        *(", ".join(f"{name} {number}" for name, number in run.versions.items()) for run in runs),
        *(f"Warning from {run.name}: {message}" for run in runs for message in run.warnings),
    ]
    notes = [_tag("p", line, "note") for line in dict.fromkeys(lines)]
    return [_tag("h2", "Versions, seeds and settings"), _scrolling(Table(table, 4)), *notes]


def _unseeded(settings: Record) -> Record:
    return {name: value for name, value in settings.items() if name != "seed"}


def _section(title: str, text: str, figures: list[str], size: str = "") -> list[str]:
    grid = f'<div class="figures {size}">{"".join(figures)}</div>'
    return [_tag("h2", title), _tag("p", text, "note"), grid] if figures else []


def _figure(draw: Callable[..., object], alt: str, size: tuple[float, float] = _LARGE) -> str:
    figure, out = style.new_figure(*size), io.BytesIO()
    draw(ax=figure.subplots())
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sojourn"}), any_glyph():
        figure.savefig(out, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(out.getvalue()).decode()}"
    return f'<figure><img alt="{html.escape(printable(alt))}" src="{source}"></figure>'


def _tag(name: str, text: str, kind: str = "", keep_lines: bool = False) -> str:
    lines = text.expandtabs().splitlines() if keep_lines else [text]
    content = html.escape("\n".join(map(printable, lines)))
    return f'<{name} class="{kind}">{content}</{name}>' if kind else f"<{name}>{content}</{name}>"


def _scrolling(table: Table) -> str:
    return f'<div class="scroll" tabindex="0">{table.html()}</div>'


def _folded(title: str, parts: Iterable[str], is_open: bool = False) -> str:
    return "\n".join(
        ["<details open>" if is_open else "<details>", _tag("summary", title), *parts, "</details>"]
    )


def _page(title: str, parts: list[str]) -> str:
    css = resources.files("sojourn.evaluation.report").joinpath("report.css").read_text("utf-8")
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _tag("title", title),
        f"<style>\n{css}</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, _tag("h1", title), *parts, "</body>\n</html>\n"])
