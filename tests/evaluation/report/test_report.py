import csv
import errno
import functools
import io
import json
import os

import pytest
from browser import visit
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from rich.console import Console

from sojourn.envs import SojournError, TransitionTable, make_model
from sojourn.evaluation import compare, run_study

# For each picture, the share of its pixels that have ink.
INSPECTION = """(async () => {
    document.querySelectorAll("details").forEach(each => each.open = true);
    const ink = [];
    for (const image of document.images) {
        await image.decode();
        const canvas = new OffscreenCanvas(200, 150).getContext("2d");
        canvas.drawImage(image, 0, 0, 200, 150);
        const pixels = new Uint32Array(canvas.getImageData(0, 0, 200, 150).data.buffer);
        ink.push(pixels.filter(each => each != 0 && each != 0xffffffff).length / pixels.length);
    }
    return {
        ink,
        titles: [...document.images].map(image => image.alt),
        cells: [...document.querySelectorAll("td")].map(cell => cell.textContent),
        in_view: [...document.querySelectorAll("th")]
            .filter(each => each.getBoundingClientRect().right < window.innerWidth)
            .map(each => each.textContent),
        scripts: document.scripts.length,
        overflow: document.documentElement.scrollWidth - window.innerWidth,
    };
})()"""


@pytest.fixture(scope="module")
def network():
    agents = ["exact", "pia", "class-1-first", "q-learning"]
    model = make_model("CrissCross", buffer=3)
    return compare(
        model, agents, steps=20_000, seeds=2, train_steps=2000, map_over=model.coordinate_names[:2]
    )


@pytest.fixture
def awkward(tmp_path, awkward_names):
    """The same names serve for states, actions and policies."""
    names = awkward_names[:-1]
    rows = [[name, name, names[at - 1], 1, at] for at, name in enumerate(names)]
    with (path := tmp_path / "<b>&.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [["state", "action", "next_state", "probability", "cost"], *rows]
        )
    agents = {names[0]: "pia", **dict.fromkeys(awkward_names[1:], lambda _: 0)}
    return compare(TransitionTable.from_file(path), agents, steps=600)


def test_json_and_frame_are_in_rewards_and_the_csv_in_costs(network):
    reward = network["class-1-first"]
    text = {row["name"]: row for row in csv.DictReader(io.StringIO(network.to_csv()))}[reward.name]
    assert reward.exact < 0 and text["measure"] == "cost"
    assert [float(text[key]) for key in ("exact", "tight_lower", "tight_upper")] == [
        -reward.exact,
        -reward.tight_upper,
        -reward.tight_lower,
    ]
    assert float(text["difference"]) == -network.difference(reward.name, "exact").mean
    assert network.to_json()["policies"][2]["exact"] == reward.exact
    assert network.to_frame().set_index("name").loc[reward.name, "exact"] == reward.exact


def test_printed_table_fits_80_columns_and_shows_costs(network):
    text = str(network)
    assert max(map(len, text.splitlines())) <= 80
    assert f"{-network.optimum:.4f} to {-network['class-1-first'].exact:.4f}" in text
    assert "Planners are given the model" in text


def test_a_ready_made_policy_is_a_level_line_among_the_curves():
    result = compare(make_model("CrissCross", buffer=3), ["exact", {"own": lambda _: 0}], steps=999)
    line = result.plot_curves(Figure().subplots()).lines[-1]
    assert list(line.get_ydata()) == pytest.approx([result["own"].gap] * 2)


def test_figures_draw_the_measured_numbers_on_the_callers_axes(network):
    intervals, curves, policy, values, rollout = Figure().subplots(5)
    assert network.plot_intervals(intervals) is intervals
    assert intervals.lines[-1].get_xdata()[0] == -network.optimum

    _, _, rule, learner = network.plot_curves(curves, against="steps").lines
    assert rule.get_xydata().tolist() == [[0, pytest.approx(network["class-1-first"].gap)]]
    assert learner.get_xydata()[-1] == pytest.approx([2000, network["q-learning"].gap])

    grid = network.plot_policy("class-1-first", policy).images[0].get_array()
    assert grid.shape == (4, 4) and not grid[:, 1:].any()  # class 1 is served whenever it waits

    best, fitted = network.plot_values("exact", values).lines[1].get_data()
    assert fitted == pytest.approx(best) and best.max() > 0
    assert len(network.plot_rollout("pia", rollout).lines) == 3
    with pytest.raises(SojournError, match="no value function"):
        network.plot_values("q-learning", values)


def test_names_stay_text_in_every_table(awkward, awkward_names):
    names = [*awkward_names[:-1], r"\x1b[2J"]
    cells = [row[0] for row in csv.reader(io.StringIO(awkward.to_csv()))][1:]
    assert cells == ["'=1+1" if name == "=1+1" else name for name in names]

    tokens = MarkdownIt("commonmark").enable("table").parse(awkward.to_markdown())
    inline = [child for token in tokens for child in token.children or []]
    assert {child.type for child in inline} == {"text"}
    assert {child.content for child in inline} >= set(names)

    latex = awkward.to_latex()
    for cell in (r"\textless{}script", r"a\&b\_c &", r"\$\textbackslash{}bad\{\$", "{[}b{]}x"):
        assert f"\n{cell}" in latex

    console = Console(file=io.StringIO())
    console.print(awkward)
    assert all(name in console.file.getvalue() for name in names)
    assert "<script>" not in awkward._repr_html_()


def test_saved_files_have_fixed_names_and_strict_json(awkward, tmp_path):
    awkward.save(tmp_path / "out" / "here")
    tables = [f"comparison.{kind}" for kind in ("csv", "json", "md", "png", "tex")]
    saved = sorted(path.name for path in (tmp_path / "out").rglob("*"))
    assert saved == [*tables, "here", "report.html"]
    json.loads((tmp_path / "out/here/comparison.json").read_text(), parse_constant=pytest.fail)


@functools.cache
def page_of(results):
    return results.to_html()


def opened(results, folder, width):
    (page := folder / "report.html").write_text(page_of(results), encoding="utf-8")
    seen = visit(page, folder / "profile", width, INSPECTION)
    assert (seen.errors, seen.requests) == ([], [])
    assert seen.answer["scripts"] == 0 and seen.answer["overflow"] <= 0
    assert min(seen.answer["ink"]) > 0.02
    return seen.answer


def test_report_opens_in_chromium_with_every_figure(network, tmp_path):
    assert opened(network, tmp_path, 1280)["titles"] == [
        "Each policy's interval against its bounds",
        "Progress in seconds",
        "Progress in steps",
        *(f"Policy: {name}" for name in ("optimal", "pia", "class-1-first", "q-learning")),
        "w against V*: pia",
        "Rollout: pia",
        "Rollout: class-1-first",
    ]


def test_a_phone_shows_the_gap_and_the_other_actions_without_scrolling(network, tmp_path):
    in_view = opened(network, tmp_path, 390)["in_view"]
    assert {"Gap", "Other actions, and what each would lose"} <= set(in_view)
    assert "Tightened" not in in_view


def test_names_stay_text_in_a_narrow_browser(awkward, awkward_names, tmp_path):
    assert set(opened(awkward, tmp_path, 360)["cells"]) >= set(awkward_names[:-1])


def test_study_report_opens_in_chromium(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'name = "</title><script>"\nsteps = 20000\nseeds = 2\ntrain_steps = 500\n'
        'agents = [{agent = "q-learning", name = "<img src=x>"}]\n'
        'problems = [{problem = "Maintenance", name = "../</summary>"}]\n'
    )
    seen = opened(run_study(study, tmp_path / "out", workers=1), tmp_path, 360)
    assert "Performance profiles" in seen["titles"] and "../</summary>" in seen["cells"]


def test_browser_check_sees_errors_and_requests(tmp_path):
    (page := tmp_path / "faulty.html").write_text('<img src="absent.png"><script>absent()</script>')
    seen = visit(page, tmp_path / "profile", 800, "0")
    assert seen.requests == [(tmp_path / "absent.png").as_uri()]
    assert any("exceptionDetails" in error for error in seen.errors)


def test_a_disk_that_fills_leaves_all_the_old_files(tmp_path, monkeypatch):
    result = compare(make_model("Taxicab"), ["exact"], steps=1000)
    names = [f"comparison.{suffix}" for suffix in ("json", "csv", "md", "tex", "png")]
    old = dict.fromkeys([*names, "report.html"], b"old")
    for name in old:
        (tmp_path / name).write_bytes(b"old")
    room = [*names]  # for all but one

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    monkeypatch.setattr(result, "to_html", lambda: "new")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(SojournError, match="No space left"):
        result.save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == old
