"""Figures against their tables, on records that are built by hand."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sojourn.evaluation import Comparison, StudyResult
from sojourn.evaluation.gap import GapEstimate
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Reference, Run, Scoring, View
from sojourn.evaluation.records.study import StudyRecord

LUCK = np.random.default_rng(0).normal(-0.1, 0.3, 32)  # which every policy shares
TABLED = Reference("Shop", {}, True, None, [], 50, -10.0, None, View([], [], []), None, None)
THEORY = replace(TABLED, states=None, optimal_rule="rule", optimal_batches=list(LUCK - 10))
UNKNOWN = replace(TABLED, states=None, optimum=None)


def run(reference, name, cost, family="planner", **more):
    exact = -cost if reference.states else None
    scores = {"simulated": (LUCK - cost).mean(), "batches": list(LUCK - cost), "exact": exact}
    return Run(name, family, seconds=2.0, **scores, **more)


def record(reference):
    """The last checkpoint had a short simulation, which disagrees with the score."""
    trained = {"curve": [[50, 1.0, -30.0], [100, 2.0, -20.0]], "train_steps": 100}
    runs = [run(reference, "auto", 10), run(reference, "rule", 10.5, "heuristic")]
    runs += [run(reference, "ppo", cost, "learner", **trained) for cost in (10.9, 11, 51.6)]
    return ComparisonRecord(reference, Scoring(1000, 0), runs)


def column(result, title):
    """That of the first printed table that has it, by the name of each row."""
    rows = [line[2:-2].split(" | ") for line in result.to_markdown().splitlines() if " | " in line]
    top = next(at for at, row in enumerate(rows) if title in row)
    cells = [(row[0], row[rows[top].index(title)]) for row in rows if len(row) == len(rows[top])]
    return {name: cell.replace("\\", "") for name, cell in cells}


def first_number(cell):
    """To the digits that are printed."""
    digits, percent = re.search(r"(-?[\d.]+)(%?)", cell).groups()
    unit = 0.01 if percent else 1
    return pytest.approx(
        unit * float(digits), abs=unit * 0.51 * 0.1 ** len(digits.partition(".")[2])
    )


def axes():
    return Figure(figsize=(5.6, 3.9), layout="constrained").subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("reference", [TABLED, THEORY, UNKNOWN], ids=["table", "theory", "unknown"])
def test_figures_of_a_comparison_show_the_numbers_of_its_table(reference):
    result, names = Comparison(record(reference)), ["auto", "rule", "ppo"]
    cells = column(result, "Gap" if reference.optimum else "Simulated")
    for against in ("steps", "seconds"):
        ax = result.plot_curves(axes(), against=against)
        assert [line.get_ydata()[-1] for line in ax.lines] == [
            first_number(cells[n]) for n in names
        ]
        assert ["simulated" in text for text in legend(ax)] == ["~" in cells[n] for n in names]
    dots = [bar.lines[0].get_xdata()[0] for bar in result.plot_intervals(axes()).containers]
    assert dots == [first_number(column(result, "Simulated")[name]) for name in names]
    if reference.optimum:
        ax = result.plot_gaps(axes())
        assert [text.get_text().split(", in")[0] for text in ax.texts] == [cells[n] for n in names]
        assert [bar.get_width() for bar in ax.patches[:2]] == pytest.approx([0, 0.05], abs=1e-9)
        assert cells["auto"].startswith("0.0" if reference.states else "~0.0")


@pytest.mark.parametrize("reference", [TABLED, THEORY], ids=["table", "theory"])
def test_figures_of_a_study_show_the_numbers_of_its_tables(reference):
    result = StudyResult(StudyRecord("study", "", 0, {"Shop": record(reference)}, {}))
    names, summary = ["auto", "best heuristic", "ppo"], column(result, "IQM")
    cells = [column(result, name)["Shop"].partition(" (") for name in names]
    drawn = [text.get_text().replace("\n", " ") for text in result.plot_gaps(axes()).texts]
    assert drawn == [cells[0][0], cells[1][0], f"{cells[2][0]} worst 416%"]
    assert cells[2][0].lstrip("~").startswith("145") and cells[2][2].endswith("9.00% to 416%)")
    points = [line.get_ydata()[0] for line in result.plot_summary(axes()).lines]
    assert points == [first_number(summary[name]) for name in names]
    profiles = result.plot_profiles(axes())
    x, shares = profiles.lines[-1].get_data()
    assert x[shares < 1][-1] < 4.16 <= x[shares == 1][0]
    assert ["simulated" in text for text in legend(profiles)] == ["~" in summary[n] for n in names]


def test_an_estimate_that_the_table_gives_as_a_limit_is_drawn_as_one():
    runs = [run(UNKNOWN, "pia", 12, estimate=GapEstimate(0.15, 0.25))]
    result = Comparison(ComparisonRecord(UNKNOWN, Scoring(1000, 0), runs))
    ax = result.plot_gaps(axes())
    assert column(result, "Estimated gap")["pia"] == "up to 40%"
    assert ax.texts[0].get_text().startswith("up to 40%") and ax.patches[0].get_width() == 0
    assert ax.lines[0].get_xdata() == pytest.approx([0, 0.4])


@pytest.mark.parametrize(("bounds", "is_shown"), [([-299, 106], False), ([-13, -11], True)])
def test_a_sampled_range_is_printed_only_if_it_says_something(bounds, is_shown):
    runs = [run(UNKNOWN, "pia", 12, bounds=bounds, proved=False)]
    result = Comparison(ComparisonRecord(UNKNOWN, Scoring(1000, 0), runs))
    assert ("(3.7)" in str(result)) == is_shown
    assert [result["pia"].lower, result["pia"].upper] == bounds


def test_the_legend_of_25_policies_names_the_best_and_stays_in_its_figure():
    runs = [run(TABLED, f"base stock with a cap of {k}", 35 - k) for k in range(25)]
    ax = Comparison(ComparisonRecord(TABLED, Scoring(1000, 0), runs)).plot_curves(axes())
    FigureCanvasAgg(ax.figure).draw()
    assert len(ax.lines) == 25 and legend(ax)[-2:] == ["base stock with a cap of 24", "16 others"]
    assert all(ax.figure.bbox.contains(*at) for at in ax.get_legend().get_window_extent().corners())
    assert ax.bbox.height > ax.figure.bbox.height / 2


def test_each_line_of_an_agents_summary_is_a_note_of_its_own():
    runs = [run(UNKNOWN, "auto", 12, summary="No table fits.\nIt kept the lookahead.")]
    printed = str(Comparison(ComparisonRecord(UNKNOWN, Scoring(1000, 0), runs)))
    assert printed.splitlines()[-2:] == ["auto: No table fits.", "auto: It kept the lookahead."]
