import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.envs import SojournError, make_model
from sojourn.envs.catalogue.registry import PROBLEMS
from sojourn.evaluation import run_study
from sojourn.evaluation.studies import STANDARD
from sojourn.evaluation.studies.jobs import Workload
from sojourn.evaluation.studies.reader import read_study

AGENTS, PROBLEMS_LINE = 'agents = ["exact"]\n', 'problems = ["Maintenance"]\n'
GRID = """name = "Étude"
seed = 4
seeds = 2
discount = 0.9
agents = ["pia", { agent = "q-learning", name = "q", seeds = 3, train_steps = 1e4 }]

[[problems]]
problem = "CrissCross"
arguments = { buffer = "none" }
grid = { regime = ["IL", "BL"], loss_cost = [0, 5] }

[[problems]]
problem = "Maintenance"
discount = "none"
agents = ["q"]
"""


def test_grid_gives_every_combination_and_tables_override_the_top(tmp_path):
    (path := tmp_path / "grid.toml").write_text(GRID, encoding="utf-8")
    *networks, machine = read_study(path).instances
    assert [each.arguments for each in networks] == [
        {"buffer": None, "regime": regime, "loss_cost": cost}
        for regime in ("IL", "BL")
        for cost in (0, 5)
    ]
    assert (networks[0].discount, machine.discount) == (0.9, None)
    assert [list(entry.seeds) for entry in networks[0].entries] == [[4, 5], [4, 5, 6]]
    assert [(entry.name, entry.train_steps) for entry in machine.entries] == [("q", 10_000)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_file_saved_by_windows_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "grid.toml").write_text(GRID, encoding="utf-8")
    expected = read_study(path)
    path.write_text(GRID, encoding=encoding, newline="\r\n")
    assert read_study(path) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sseeds = 2\n" + AGENTS + PROBLEMS_LINE, "Unknown key 'sseeds'. Did you mean 'seeds'"),
        (AGENTS + '[[problems]]\nproblem = "Taxicab"\ngird = {}', "problem 1: .* mean 'grid'"),
        (AGENTS + '[[problems]]\nproblem = "Taxicab"\nseed = 1', "seed belongs at the top"),
        (AGENTS + 'problems = ["Maintenence"]', "Did you mean 'Maintenance'"),
        (AGENTS + 'problems = [{problem="CrissCross", grid={bufer=[1]}}]', "mean 'buffer'"),
        (AGENTS + 'problems = [{problem="CrissCross", grid={buffer=3}}]', "must be a list"),
        (AGENTS + 'problems = [{problem="Taxicab", agents=["exakt"]}]', "mean 'exact'"),
        (AGENTS + 'problems = [{problem="Taxicab", arguments={a=2020-01-01}}]', "only finite"),
        (AGENTS + 'problems = ["this:Env-v0"]', "would import a module"),
        (AGENTS + 'problems = ["ReentrantLine"]', "too many for a table"),
        (AGENTS + 'problems = ["absent.csv"]', "Cannot read"),
        (AGENTS, "problems must be a list"),
        (PROBLEMS_LINE + 'agents = ["pai"]', "Did you mean 'pia'"),
        (PROBLEMS_LINE + 'agents = ["pia", "pia"]', "Two agents are called 'pia'"),
        (PROBLEMS_LINE + 'agents = ["heuristics", {agent="pia", name="control-limit"}]', "Rename"),
        (PROBLEMS_LINE + 'agents = [{agent="pia", settings={degre=2}}]', "mean 'degree'"),
        (PROBLEMS_LINE + 'agents = [{agent="q-learning", settings={step_size_powr=1}}]', "mean"),
        ("version = 2\n" + AGENTS + PROBLEMS_LINE, "version 2"),
        ("discount = 1\n" + AGENTS + PROBLEMS_LINE, "never end"),
        ("horizon = 0\n" + AGENTS + PROBLEMS_LINE, "horizon must be"),
        ("seeds = [1, 2]\n" + AGENTS + PROBLEMS_LINE, "seeds must be a whole number"),
        ("agents = [exact]", "not valid TOML.*line 1"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="nested"),
        pytest.param("#" * 1_000_001, "at most 1,000,000 bytes", id="long"),
        pytest.param(
            AGENTS + f'problems = [{{problem="Taxicab", grid={{a={[1] * 40}, b={[1] * 40}}}}}]',
            "at most 1,000 problems",
            id="vast grid",
        ),
    ],
)
def test_mistake_is_named_before_any_run(tmp_path, text, message):
    (path := tmp_path / "study.toml").write_text(text)
    with pytest.raises(SojournError, match=f"^study.toml: .*{message}"):
        run_study(path, tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.integers(0, GRID.count("=") - 1),
    st.sampled_from(
        ["0", "-1", "1e99", "nan", "true", '""', '"x"', "[]", "[[]]", "{}", "[{}]", "12:00:00"]
    ),
)
def test_any_value_in_any_place_gives_a_study_or_our_own_error(tmp_path_factory, place, value):
    parts = GRID.split("=")
    line_end = parts[place + 1].partition("\n")[2] if "\n" in parts[place + 1] else ""
    parts[place + 1] = f" {value}\n{line_end}" if line_end else f" {value}, other "
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text("=".join(parts), encoding="utf-8")
    with contextlib.suppress(SojournError):
        assert read_study(path).instances


def test_standard_studies_can_be_planned_and_the_full_one_covers_the_catalogue():
    quick, full, large = map(read_study, STANDARD)
    assert {each.source for each in full.instances} == set(PROBLEMS)
    for study in (quick, full, large):
        for instance in {each.source: each for each in study.instances}.values():
            families = {run.family for run, _ in Workload(study, instance).runs.values()}
            assert families >= {"planner", "learner", "heuristic"}


def test_the_large_study_opens_with_known_optima_past_a_billion_states():
    instances = read_study("standard-large").instances
    models = [make_model(each.source, **each.arguments) for each in instances[:10]]
    assert all(model.count_states() > 1e9 for model in models)
    # The second of each pair differs only in size, and the largest take seconds to solve.
    for model, instance in zip(models[::2], instances[::2], strict=False):
        assert model.known_optimum(instance.discount).value
