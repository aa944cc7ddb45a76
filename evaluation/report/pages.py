"""The report: one HTML file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterable
from functools import partial
from importlib import resources
from typing import TYPE_CHECKING

import matplotlib

from sojourn.agents.result import Record
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.figures import overview, portraits, scores, style
from sojourn.evaluation.report.publication import Publication, any_glyph
from sojourn.evaluation.report.tables import Table, printable

if TYPE_CHECKING:
    from sojourn.evaluation.comparison.result import Comparison
    from sojourn.evaluation.studies.result import StudyResult

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LARGE, _SMALL = (5.6, 3.9), (3.5, 3.2)  # inches
_ROLLOUTS = 2


def comparison_page(comparison: Comparison) -> str:
    return _page(comparison._heading()[0], _comparison(comparison))


def study_page(study: StudyResult) -> str:
    parts = _summary(study)
    if study.summaries:
        figures = [
            _figure(study.plot_gaps, "Each agent's gap on each problem", overview.gaps_size(study)),
            _figure(study.plot_summary, "The interquartile mean of the gaps, against time"),
            _figure(study.plot_profiles, "Performance profiles"),
        ]
        method = "Bars and bands are 95% intervals from a bootstrap over each problem's seeds."
        parts += _section("Over all problems", method, figures)
    parts.append(_tag("h2", "Each problem"))
    for name, comparison in study.comparisons.items():
        body = [_tag("p", comparison._heading()[0]), *_comparison(comparison)]
        parts.append(_folded(name, body))
    parts.append(_folded("The study file", [_tag("pre", study._study.text, keep_lines=True)]))
    return _page(study._heading()[0], parts)


def _comparison(comparison: Comparison) -> list[str]:
    reference = comparison._reference
    drawn = {row.name: row._scored[0].portrait for row in comparison if row._scored}
    others = [name for name in drawn if comparison[name].family != "exact"]
    size = (_LARGE[0], scores.intervals_height(comparison))
    parts = _summary(comparison) + _section(
        "Intervals and bounds",
        "Proved bounds hold both the policy's value and the optimum. An arrow marks an end that "
        "lies off the scale.",
        [_figure(comparison.plot_intervals, "Each policy's interval against its bounds", size)],
    )
    axes = ["seconds"] if any(row.seconds is not None for row in comparison) else []
    axes += ["steps"] if any(run.curve for row in comparison for run in row.runs) else []
    parts += _section(
        "Learning",
        "Lines are learners as they train, and points are the other policies. With several seeds, "
        "a band runs from the best to the worst.",
        [_figure(partial(comparison.plot_curves, against=x), f"Progress in {x}") for x in axes],
    )
    held = portraits.fixed_coordinates(reference)
    parts += _section(
        "Policies",
        f"The action in each state{f' with {held}' if held else ''}, from the first training seed.",
        [
            _figure(partial(comparison.plot_policy, name), f"Policy: {name or 'optimal'}", _SMALL)
            for name in ([None] if reference.optimal else []) + list(others)
        ],
        "small",
    )
    fitted = [name for name in others if reference.optimal and getattr(drawn[name], "values", None)]
    parts += _section(
        "Fitted values",
        "w against V*, at states in which a near-optimal policy was seen. On the line they agree.",
        [_figure(partial(comparison.plot_values, n), f"w against V*: {n}", _SMALL) for n in fitted],
        "small",
    )
    firsts: dict[str, str] = {}
    for name in others or drawn:
        firsts.setdefault(comparison[name].family, name)
    parts += _section(
        "A sample rollout",
        "The first decisions from the start.",
        [
            _figure(partial(comparison.plot_rollout, name), f"Rollout: {name}", (_LARGE[0], 3.0))
            for name in list(firsts.values())[:_ROLLOUTS]
        ],
    )
    return parts + _record(comparison)


def _summary(results: Publication) -> list[str]:
    return [
        *(_tag("p", line) for line in results._heading()[1:]),
        *(_scrolling(table) for table in results._tables(narrow=False)),
        *(_tag("p", line, "note") for line in results._notes()),
    ]


def _record(comparison: Comparison) -> list[str]:
    """What it takes to repeat the comparison."""
    rows, scoring = comparison._rows, comparison._scoring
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


def _folded(title: str, parts: Iterable[str]) -> str:
    return "\n".join(["<details>", _tag("summary", title), *parts, "</details>"])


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
