"""How the agents of a study did over all its problems."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report.comparison_tables import gap_cell, marks
from sojourn.evaluation.report.figures import style
from sojourn.evaluation.report.study_tables import mark, terms
from sojourn.evaluation.report.wording import percent
from sojourn.evaluation.statistics import performance_profile, stratified_interval

_DARKEST_GAP = 1.0
_THRESHOLDS = 150
_LONGEST_FOOTER = 140


def picture(study: StudyRecord) -> Figure:
    width, height = gaps_size(study)
    figure = style.new_figure(width + 4.2, max(height, 4.2) + 0.5)
    halves = figure.add_gridspec(1, 2, width_ratios=[width, 4.2])
    draw_gaps(figure.add_subfigure(halves[0]).subplots(), study)
    draw_summary(figure.add_subfigure(halves[1]).subplots(), study)
    rows = [row for column in study.columns.values() for row in column.values()]
    footer = "\n".join(style.literal(line, _LONGEST_FOOTER) for line in terms(study) + marks(rows))
    figure.supxlabel(footer, size="small", color="0.3")
    return figure


def gaps_size(study: StudyRecord) -> tuple[float, float]:
    """Inches that leave each cell room for its number."""
    return 2.6 + 0.85 * max(len(study.columns), 3), 1.5 + 0.42 * max(len(study.solved), 3)


def draw_gaps(ax: Axes, study: StudyRecord) -> Axes:
    columns, problems = study.columns, study.solved
    ax.set_title("Gap to the optimum, mean of seeds")
    if not (columns and problems):
        ax.text(0.5, 0.5, "No problem has a known optimum.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    gaps = np.array(
        [[rows[at].gap if at in rows else None for rows in columns.values()] for at in problems],
        float,
    )
    shade = LogNorm(style.SMALLEST_GAP, _DARKEST_GAP)
    shaded = np.ma.masked_invalid(np.clip(gaps, style.SMALLEST_GAP, _DARKEST_GAP))
    ax.pcolormesh(shaded, cmap="OrRd", norm=shade, edgecolors="w", lw=1.5)
    for x, rows in enumerate(columns.values()):
        for problem, row in rows.items():
            text, y = gap_cell(vars(row)).replace(" ±", "\n±"), problems.index(problem)
            if row.worst_gap is not None and percent(row.worst_gap) != percent(row.gap):
                text += f"\nworst {percent(row.worst_gap)}"
            ink = "w" if gaps[y, x] > 0.04 else "k"
            ax.text(x + 0.5, y + 0.5, text, ha="center", va="center", size="x-small", color=ink)
    names = [style.literal(name) for name in columns]
    ax.set_xticks(
        np.arange(len(names)) + 0.5, names, rotation=35, ha="right", rotation_mode="anchor"
    )
    ax.set_yticks(np.arange(len(problems)) + 0.5, [style.literal(name) for name in problems])
    ax.set_ylim(len(problems), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def draw_summary(ax: Axes, study: StudyRecord) -> Axes:
    series, heights = style.Series({each.name: each.gap for each in study.summaries}), []
    for each in study.summaries:
        is_simulated, seconds = bool(mark(study, each.name)), max(each.seconds or 0.0, 1e-3)
        look = series.look(each.name, is_simulated)
        (point,) = ax.plot(seconds, each.gap, **look, ls="", ms=7, alpha=0.9)
        if each.low is not None and each.high is not None and np.isfinite(each.high):
            ax.vlines(seconds, each.low, each.high, color=look["color"], lw=1.5)
        series.add(each.name, point, "simulated" * is_simulated)
        heights += [each.gap, each.low or 0.0, each.high or 0.0]
    style.gap_axis(ax, "y", heights, "Interquartile mean of the gaps")
    style.seconds_axis(ax)
    ax.set_title("Over all problems")
    series.legend(ax)
    return style.tidy(ax)


def draw_profiles(ax: Axes, study: StudyRecord) -> Axes:
    gaps = [max(gap, 0.0) for each in study.summaries for gap in each.gaps.flat]
    x = np.r_[0, np.geomspace(style.SMALLEST_GAP / 10, style.gap_limits(gaps)[1], _THRESHOLDS)]
    profile = partial(performance_profile, thresholds=x)
    series = style.Series({each.name: each.gap for each in study.summaries})
    for each in study.summaries:
        look = series.look(each.name, False)
        look["marker"] = ""
        (line,) = ax.step(x, profile(each.gaps), where="post", **look, lw=1.5, alpha=0.9)
        if len(each.gaps) > 1:
            low, high = stratified_interval(each.gaps, profile, study.seed)
            ax.fill_between(x, low, high, step="post", color=look["color"], alpha=0.15, lw=0)
        series.add(each.name, line, "simulated" * bool(mark(study, each.name)))
    style.gap_axis(ax, "x", gaps)
    ax.set(ylim=(-0.02, 1.02), ylabel="Runs within that gap", title="Performance profiles")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    series.legend(ax)
    return style.tidy(ax)
