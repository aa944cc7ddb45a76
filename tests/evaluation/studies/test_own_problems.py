"""The user's own models and environments in studies."""

import json
import os
import subprocess
import sys

import pytest
from own_files import MACHINE, edit

from sojourn.envs import Model, Outcome, SojournError
from sojourn.evaluation import run_study

TOP = 'steps = 2000\nagents = ["exact"]\n'
GRID = TOP + 'problems = [{ problem = "Machine", grid = { slip = [0.25, 0.125] } }]'


def optima(result):
    return [each.optimum for each in result.comparisons.values()]


def stored(folder):
    return {path.name: path.read_bytes() for path in (folder / "out/runs").iterdir()}


@pytest.fixture
def run(tmp_path):
    def run_text(text, own=()):
        (tmp_path / "study.toml").write_text(text)
        return run_study(tmp_path / "study.toml", tmp_path / "out", workers=1, own_problems=own)

    return run_text


def notebook(price=5):
    """The names of cells that were run, with no file behind them."""
    names = {"__name__": "__main__"}
    cells = MACHINE.replace("import prices", f"PRICE = {price}").replace("prices.price()", "PRICE")
    exec(cells.replace("from late import rates", "").replace("rates.WORN", "3"), names)
    return names


def test_a_grid_runs_on_the_users_class_and_a_second_call_reuses_it(run, project, tmp_path):
    assert optima(run(GRID, [f"{project}/machine.py:Machine"])) == pytest.approx([-1, -5 / 9])
    before = stored(tmp_path)
    edit(project / "machine.py", "import prices", "import prices\n\n# A comment changes nothing.")
    run(GRID.replace('"Machine"', '"machine.py:Machine"'), f"{project}/machine.py:Machine")
    assert stored(tmp_path) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "cost"),
    [
        ("machine.py", "-prices.price()", "-2 * prices.price()", 2),
        ("machine.py", "slip=0.25", "slip=0.50", 5 / 3),
        ("prices.py", "PRICE = 5", "PRICE = 4", 0.8),
        ("late/rates.py", "3.0", "0.5", 0.5),
        ("price.txt", "5", "3", 0.6),
    ],
)
def test_a_change_in_anything_that_it_uses_makes_runs_stale(run, project, file, old, new, cost):
    (project / "price.txt").write_text("5")
    if file == "price.txt":
        edit(project / "prices.py", "= 5", f"= __import__('numpy').loadtxt(r'{project / file}')")
    text, own = TOP + 'problems = ["Machine"]', [f"{project}/machine.py:Machine"]
    assert optima(run(text, own)) == pytest.approx([-1])
    edit(project / file, old, new)
    assert optima(run(text, own)) == pytest.approx([-cost])


def test_a_notebooks_class_follows_its_globals_and_is_left_as_it_was(run):
    names = notebook()
    outcomes = names["Machine"].outcomes
    assert optima(run(GRID, [names["Machine"]])) == pytest.approx([-1, -5 / 9])
    names["PRICE"] = 4
    assert optima(run(GRID, [names["Machine"]])) == pytest.approx([-0.8, -4 / 9])
    assert names["Machine"].outcomes is outcomes


def test_an_instance_or_a_function_may_have_any_name_even_one_of_the_catalogue(run):
    names = notebook()
    text = TOP + 'problems = ["Taxicab", { problem = "firm", arguments = { by = 2 } }]'
    own = {"Taxicab": names["Machine"](), "firm": names["sturdy"]}
    assert optima(run(text, own)) == pytest.approx([-1, -5 / 9])


def test_workers_get_the_code_and_another_process_finds_the_same_runs(project, tmp_path):
    edit(project / "prices.py", "return PRICE", 'return PRICE * ("a" in {"a", "b", "c", "d"})')
    (tmp_path / "study.toml").write_text(GRID)
    command = "-m sojourn.evaluation.cli compare study.toml --out out --workers 2 --json"
    command += " --own-problem project/machine.py:Machine"

    def study(hash_seed):
        settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONHASHSEED": hash_seed}}
        return subprocess.check_output([sys.executable, *command.split()], **settings)

    problems = json.loads(study("1"))["problems"].values()
    assert [each["problem"]["optimum"] for each in problems] == pytest.approx([-1, -5 / 9])
    before = stored(tmp_path)
    study("2")
    assert stored(tmp_path) == before


def test_plain_environments_run_with_a_horizon_or_with_no_table(run, project, tmp_path):
    text = """steps = 2000
discount = 1
agents = ["exact", "random"]
problems = [
    "Gamble",
    { problem = "Gamble", horizon = 2 },
    { problem = "CartPole-v1", agents = ["random"] },
]"""
    result = run(text, [f"{project}/gamble.py:Gamble"])
    assert optima(result) == [pytest.approx(3.5), pytest.approx(3), None]
    assert 15 < result.comparisons["CartPole-v1"]["random"].simulated < 30
    before = stored(tmp_path)
    run(text, [f"{project}/gamble.py:Gamble"])
    assert stored(tmp_path) == before


@pytest.mark.parametrize(
    "name",
    ["trap.py:Trap", "trap:Trap", "trap:Trap-v0", "trap.py", "sojourn.envs:trap:Trap", "Trap"],
)
def test_a_study_file_alone_runs_no_code(run, tmp_path, monkeypatch, name):
    (tmp_path / "trap.py").write_text("open('ran', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(SojournError, match="--own-problem"):
        run(TOP + f'problems = ["{name}"]')
    assert not (tmp_path / "ran").exists()


def test_mistakes_in_the_call_are_named_before_any_run(run, project):
    made = notebook()["Machine"]
    locked = made()
    locked.rows = (row for row in ())
    for text, own, message in [
        (TOP + 'problems = ["Taxicab"]', [made], "does not name your problem Machine"),
        (
            TOP + 'problems = ["other.py:Machine"]',
            [f"{project}/machine.py:Machine"],
            "would import",
        ),
        (GRID, [made, made], "Two of your problems"),
        (GRID, [{"Machine": made}, made], "Two of your problems"),
        (GRID, [made()], "made already"),
        (GRID, ["Machine"], "names no code"),
        (TOP + 'problems = ["Machine"]', [locked], "cannot be sent to a worker"),
    ]:
        with pytest.raises(SojournError, match=message):
            run(text, own)


def test_a_run_in_the_calling_process_has_one_thread_and_gives_the_others_back(run, monkeypatch):
    class Counted(Model):
        def outcomes(self, state, action):
            return [Outcome(1.0, state, float(os.environ["OMP_NUM_THREADS"]))]

    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    own = [Counted(high=[1], n_actions=1)]
    assert optima(run(TOP + 'problems = ["Counted"]', own)) == pytest.approx([1])
    assert os.environ["OMP_NUM_THREADS"] == "4"
