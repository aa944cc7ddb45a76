"""How the policies of one comparison did: their intervals, and their learning curves."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sojourn.agents.result import Record
from sojourn.evaluation.records.comparison import ComparisonRecord, Row
from sojourn.evaluation.records.runs import Reference
from sojourn.evaluation.report import comparison_tables, wording
from sojourn.evaluation.report.figures import style

_LEAST_SECONDS = 1e-3  # where a logarithmic axis puts a rule that needs no tuning
_NOTABLE_GAP = 0.01
_OUTLYING = 20  # times the median gap
_FAMILIES = {
    "exact": ("exact solver", style.COLOURS[2]),
    "planner": ("planner, given the model", style.COLOURS[0]),
    "learner": ("learner, given only steps", style.COLOURS[1]),
    "own learner": ("own learner", style.COLOURS[3]),
    "heuristic": ("heuristic", style.COLOURS[9]),
    "other": ("other policy", style.COLOURS[4]),
}


def picture(comparison: ComparisonRecord) -> Figure:
    reference, title = comparison.reference, style.literal(comparison.reference.name)
    panels: list[Callable[[Axes, ComparisonRecord], Axes]] = [draw_intervals]
    if has_simulated_gaps(comparison):
        panels.insert(0, draw_gaps)
        size = re.sub(
            r"(\d)e(\d+)", r"$\\mathbf{\1 \\times 10^{\2}}$", comparison_tables.size(reference)
        )
        title += f": {size}"
    elif any(row.seconds is not None for row in comparison.rows):
        panels.append(partial(draw_curves, against="seconds"))
    figure = style.new_figure(5.6 * len(panels), intervals_height(comparison) + 0.4)
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax, comparison)
    figure.suptitle(title, fontweight="bold")
    return figure


def has_simulated_gaps(comparison: ComparisonRecord) -> bool:
    is_untabled = comparison.reference.states is None
    return is_untabled and any(map(_bar_of, comparison.records()))


def draw_gaps(ax: Axes, comparison: ComparisonRecord) -> Axes:
    """A bar for each policy's gap, beside the table's own text. It is hatched if an estimate."""
    reference, records = comparison.reference, comparison_tables.for_people(comparison)
    bars = [_bar_of(row) for row in records]
    reach = _room_for([bar.high for bar in bars if bar])
    keys: dict[str, Artist] = {}
    for place, (row, bar) in enumerate(zip(records, bars, strict=True)):
        if bar is None:
            text = "no gap" if reference.has_gaps else "no estimate"
            if row["simulated"] is None:
                text = comparison_tables.simulated_cell(row, reference.discount)
            ax.text(0, place, f" {text}", va="center", style="italic")
            continue
        name, colour = _FAMILIES[row["family"]]
        look: dict[str, Any] = {"color": colour, "ec": "w", "lw": 0}
        look["hatch"] = "" if reference.has_gaps else "///"
        keys[name] = ax.barh(place, min(bar.length, reach), 0.62, **look).patches[0]
        end = min(bar.high, reach)
        if bar.length > reach:
            ax.plot(reach, place, ">", color=colour, ms=11, mew=0)
        elif bar.low < bar.high:
            ax.plot([bar.low, end], [place, place], "k", lw=1.2)
        label = bar.text
        if row["seconds"] is not None and row["family"] != "heuristic":
            label += f", in {wording.duration(row['seconds'])}"
        ax.annotate(label, (max(end, 0), place), (9, 0), textcoords="offset points", va="center")
    least = min([0.0, *(bar.low for bar in bars if bar)])
    least = max(least, -reach / 2) if reference.has_gaps else 0.0  # noise can beat only an optimum
    ax.set_xlim(least, 1.7 * reach)
    simulated = " (~: simulated)" * any(map(comparison_tables.has_simulated_gap, comparison.rows))
    known = f"Gap to the optimum{simulated}"
    ax.set_xlabel(known if reference.has_gaps else "Estimated gap (not a bound)")
    ax.xaxis.set_major_formatter(style.as_percent)
    return _with_a_row_each(ax, records, keys)


def _with_a_row_each(ax: Axes, records: list[Record], keys: dict[str, Artist]) -> Axes:
    ax.set_yticks(range(len(records)), [style.literal(row["name"]) for row in records])
    ax.set_ylim(len(records) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    style.legend_below(ax, list(keys.items()))
    return style.tidy(ax, "x")


class _Bar(NamedTuple):
    text: str
    length: float
    low: float
    high: float


def _bar_of(row: Record) -> _Bar | None:
    """Where the table gives only the top of an interval, there is a line up to it and no bar."""
    key, text = "gap", comparison_tables.gap_cell(row)
    if row["gap"] is None:
        key, text = "estimated_gap", comparison_tables.estimate_cell(row)
    mean, half_width = row[key], row[f"{key}_half_width"]
    if mean is None or not math.isfinite(mean):
        return None
    half_width = half_width if half_width and math.isfinite(half_width) else 0.0
    if text.startswith("up to"):
        return _Bar(text, 0.0, 0.0, mean + half_width)
    return _Bar(text, mean, mean - half_width, mean + half_width)


def _room_for(ends: list[float]) -> float:
    """The largest gap that is drawn whole. One far larger would squeeze the rest to nothing."""
    usual = max(float(np.median(ends)) if ends else 0.0, _NOTABLE_GAP)
    return max([_NOTABLE_GAP, *(min(end, _OUTLYING * usual) for end in ends)])


def intervals_height(comparison: ComparisonRecord) -> float:
    return max(3.9, 1.6 + 0.3 * len(comparison.rows))


def draw_intervals(ax: Axes, comparison: ComparisonRecord) -> Axes:
    reference, records = comparison.reference, comparison_tables.for_people(comparison)
    best = reference.upper if reference.optimum is None else reference.optimum
    best = wording.shown(best, reference.costs) if _is_finite(best) else None
    ax.set(xlim=_limits(records, best), xlabel=_measure(reference))
    keys: dict[str, Artist] = {}
    for place, row in enumerate(records):
        if row["proved"]:
            name = wording.bounds_name(reference.discount, True)
            keys[name] = _band(ax, place, row["lower"], row["upper"], "#dbe7f2", 0.7)
        if row["tight_lower"] is not None and row["tight_upper"] is not None:
            ends = row["tight_lower"], row["tight_upper"]
            keys["tightened"] = _band(ax, place, *ends, "#8fb8da", 0.36)
        if row["simulated"] is None:
            cell = comparison_tables.simulated_cell(row, reference.discount)
            ax.text(sum(ax.get_xlim()) / 2, place, cell, ha="center", va="center", style="italic")
            continue
        bar = ax.errorbar(
            row["simulated"], place, xerr=row["half_width"], fmt="ko", ms=4, capsize=3, lw=1.2
        )
        keys["simulated, 95%"] = bar.lines[0]
        if _is_finite(row["exact"]):
            (keys["exact"],) = ax.plot(row["exact"], place, "|", color="#d55e00", ms=15, mew=2)
    if best is not None:
        label = "bound on the optimum" if reference.optimum is None else "optimum"
        label += f", from theory ({reference.optimal_rule})" * bool(reference.optimal_rule)
        keys[label] = ax.axvline(best, color="#009e73", linestyle="--", lw=1.2, zorder=1.5)
    return _with_a_row_each(ax, records, keys)


def draw_curves(ax: Axes, comparison: ComparisonRecord, against: str) -> Axes:
    reference, shown = comparison.reference, []
    points = {row.name: _points(comparison, row, against) for row in comparison.rows}
    drawn = {name: each for name, each in points.items() if each}
    series = style.Series({name: _rank(comparison[name]) for name in drawn})
    for name, (x, middle, seeds) in drawn.items():
        is_simulated = comparison[name].exact is None and reference.has_gaps
        look, remarks = series.look(name, is_simulated), ["simulated"] * is_simulated
        low, high = seeds.min(axis=0), seeds.max(axis=0)
        shown += [*low, *high]
        if x is None:
            look["marker"] = ""
            line = ax.axhline(middle[0], **look, ls="--", lw=1.2)
            remarks.append("ready-made")
        elif len(x) > 1:
            (line,) = ax.plot(x, middle, **look, ms=3.5, markevery=-(-len(x) // 12), alpha=0.9)
            ax.fill_between(x, low, high, color=look["color"], alpha=0.15, lw=0)
        else:
            (line,) = ax.plot(x, middle, **look, ms=7, ls="", alpha=0.9)
            ax.vlines(x, low, high, color=look["color"], lw=1)
        series.add(name, line, ", ".join(remarks))
    if reference.has_gaps:
        style.gap_axis(ax, "y", shown)
    else:
        ax.set_ylabel(_measure(reference))
    if against == "seconds":
        style.seconds_axis(ax)
    else:
        ax.set_xlabel("Steps to learn (at 0: given the model)")
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    series.legend(ax)
    return style.tidy(ax)


def _rank(row: Row) -> tuple[bool, float]:
    """Curves are named first, and then the best."""
    return not any(run.curve for run in row.runs), -(row.simulated or -math.inf)


def _points(comparison: ComparisonRecord, row: Row, against: str) -> tuple[Any, ...] | None:
    """The places along the x axis, or None if unknown; the heights there; and each seed's.

    The last point is the row's own figure, and not that of a checkpoint's shorter simulation.
    """
    reference, runs = comparison.reference, comparison.scored[row.name]
    count = min((len(run.curve) for run in runs), default=0)
    if not count and row.simulated is None:
        return None
    x, earlier = None, np.empty((len(runs), 0))
    if count:  # seeds of the user's own learner may differ in their number of checkpoints
        picks = [np.linspace(len(run.curve) - 1, 0, count).round().astype(int) for run in runs]
        each = zip(runs, picks, strict=True)
        curves = np.array([np.array(run.curve, float)[at[::-1]] for run, at in each])
        x, earlier = curves[:, :, int(against == "seconds")].mean(axis=0), curves[:, :-1, 2]
    elif row.seconds is not None and against == "seconds":
        x = np.array([max(row.seconds, _LEAST_SECONDS)])
    elif row.seconds is not None and (row.train_steps or row.family not in ("other", "learner")):
        # Those two may have used any number of steps.
        x = np.array([row.train_steps or 0])
    values, gaps = comparison.by_seed(row.name)
    value = row.simulated if row.exact is None else row.exact
    if reference.has_gaps:
        with np.errstate(invalid="ignore"):
            earlier = np.vectorize(reference.gap, [float])(earlier)
    seeds = np.column_stack([earlier, np.array(gaps if reference.has_gaps else values, float)])
    middle = np.array([*earlier.mean(axis=0), row.gap if reference.has_gaps else value], float)
    costs = reference.costs and not reference.has_gaps
    middle, seeds = (np.where(np.isfinite(each), each, np.nan) for each in (middle, seeds))
    return x, wording.shown(middle, costs), wording.shown(seeds, costs)


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _measure(reference: Reference) -> str:
    return wording.measure(reference.costs, reference.discount).capitalize()


def _limits(records: list[Record], best: float | None) -> tuple[float, float]:
    """Room for the values. Loose bounds run off the sides, so as not to squeeze those."""
    shown = [] if best is None else [best]
    for row in (row for row in records if row["simulated"] is not None):
        shown += [row["simulated"] - row["half_width"], row["simulated"] + row["half_width"]]
        shown += [row["exact"]] if _is_finite(row["exact"]) else []
    low, high = min(shown, default=0.0), max(shown, default=0.0)
    margin = 0.15 * max(high - low, 1e-3 * abs(high)) or 1.0
    return low - margin, high + margin


def _band(ax: Axes, place: int, low: float, high: float, colour: str, height: float) -> Artist:
    """An arrow marks an end that lies off the scale."""
    left, right = np.clip([low, high], *ax.get_xlim())
    for is_cut, edge, arrow in ((low < left, 0.015, "<"), (high > right, 0.985, ">")):
        if is_cut:
            ax.plot(edge, place, arrow, color="#5b7f9e", ms=4, transform=ax.get_yaxis_transform())
    return ax.barh(place, right - left, height, left, color=colour).patches[0]
