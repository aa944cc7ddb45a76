import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from matplotlib.figure import Figure
from own_files import edit

from sojourn.agents import ExactAgent
from sojourn.agents.baselines import settings
from sojourn.envs import Rule, SojournError, SojournWarning
from sojourn.evaluation import run_study
from sojourn.evaluation.records.runs import Reference, Run, from_json
from sojourn.evaluation.studies.store import Store

SAMPLES = Path(__file__).parent / "samples"
SMALL = """steps = 20_000
seeds = 2
agents = ["exact", "heuristics", { agent = "q-learning", train_steps = 1000 }]
problems = ["Maintenance", "Taxicab"]
"""
# Its runs are long enough for a test to break in between them.
SLOW = """steps = 20_000
agents = ["pia", { agent = "q-learning", train_steps = 1_500_000, seeds = 4 }]
problems = ["machine.csv", { problem = "CrissCross", arguments = { buffer = 3 } }]
"""
SLOW_FILES = 2 * (1 + 1 + 4)
SCRIPT = """import multiprocessing
from sojourn.envs import make_model
from sojourn.evaluation import compare, run_study

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    with multiprocessing.Pool(1) as pool:
        found = pool.apply(compare, (make_model("Maintenance"), ["pia"]), {"steps": 20_000})
    study = run_study("study.toml", "out", workers=2)
    print(found["pia"].exact, study.comparisons["Maintenance"]["exact"].exact)
"""


def stored(folder):
    return {path.name: path.read_bytes() for path in (folder / "runs").glob("[!.]*.json")}


def timeless(value):
    """Results without the seconds, which alone may differ between two runs."""
    if isinstance(value, list):
        return [timeless(each) for each in value]
    if not isinstance(value, dict):
        return value
    kept = {key: timeless(each) for key, each in value.items() if "seconds" not in key}
    return kept | ({"curve": [point[::2] for point in kept["curve"]]} if "curve" in kept else {})


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def run(tmp_path):
    def run_text(text, **options):
        (tmp_path / "study.toml").write_text(text)
        return run_study(tmp_path / "study.toml", tmp_path / "out", workers=1, **options)

    return run_text


@pytest.fixture
def unbroken(tmp_path, machine_file, cache={}):  # noqa: B006
    """The results of slow.toml, which this writes, from one run in this process."""
    (tmp_path / "slow.toml").write_text(SLOW)
    if not cache:
        cache |= timeless(
            run_study(tmp_path / "slow.toml", tmp_path / "whole", workers=1).to_json()
        )
    return cache


def test_study_gives_published_optima_and_summarizes_each_agent(run):
    result = run(SMALL)
    optima = [each.optimum for each in result.comparisons.values()]
    assert optima == pytest.approx([-95 / 219, 1588 / 119])
    exact, heuristic, learner = result.summaries
    assert (exact.name, exact.gap, exact.low) == ("exact", 0, None)
    assert heuristic.name == "best heuristic"
    assert heuristic.gaps.tolist() == [[0, pytest.approx(1 - 9.2 / (1588 / 119))]]  # Howard's first
    assert learner.gaps.shape == (2, 2) and learner.low <= learner.gap <= learner.high
    assert max(map(len, str(result).splitlines())) <= 80


def test_finished_runs_are_reused_even_under_a_new_name(run, tmp_path):
    first = run(SMALL)
    before = stored(tmp_path / "out")
    assert run(SMALL).to_json() == first.to_json()
    renamed = run(SMALL.replace("train_steps", 'name = "q", train_steps'))
    assert renamed.summaries[-1].name == "q" and stored(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("old", "new", "repeated"),
    [
        ("train_steps = 1000", "train_steps = 2000", 4),
        ("train_steps", "settings = { episode_steps = 50 }, train_steps", 4),
        ("seeds = 2", "seeds = 3", 2),
        ('"Taxicab"', '{ problem = "Taxicab", discount = 0.5 }', 5),
        ('"Taxicab"', '{ problem = "Taxicab", steps = 30_000 }', 5),
        ('"Maintenance"', '{ problem = "Maintenance", arguments = { repair_cv = 1 } }', 6),
    ],
)
def test_changed_setting_repeats_just_the_runs_that_it_shapes(run, tmp_path, old, new, repeated):
    run(SMALL)
    before = stored(tmp_path / "out")
    run(SMALL.replace(old, new))
    assert len(stored(tmp_path / "out")) == len(before) + repeated


def test_changed_default_makes_runs_stale(run, monkeypatch):
    run(SMALL)
    monkeypatch.setitem(settings.Q_LEARNING, "episode_steps", 7)
    assert run(SMALL).comparisons["Taxicab"]["q-learning"].runs[0].settings["episode_steps"] == 7


def test_changed_model_file_makes_runs_stale(run, machine_file):
    text = 'steps = 20_000\nagents = ["exact"]\nproblems = ["machine.csv"]'
    assert run(text).comparisons["machine.csv"]["exact"].exact == pytest.approx(-1)
    machine_file.write_text(machine_file.read_text().replace(",6,", ",12,"))
    assert run(text).comparisons["machine.csv"]["exact"].exact == pytest.approx(-2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:100],
        lambda text: "[]",
        lambda text: text.replace('"exact": -', '"exact": '),
        lambda text: text.replace('"version": 3', '"version": 4'),
    ],
)
def test_damaged_run_is_repeated_with_a_warning(run, tmp_path, damage):
    expected = timeless(run(SMALL).to_json())
    path = next(
        each for each in (tmp_path / "out/runs").iterdir() if '"exact": -' in each.read_text()
    )
    path.write_text(damage(path.read_text()))
    with pytest.warns(SojournWarning, match="so that run is repeated"):
        assert timeless(run(SMALL).to_json()) == expected


@pytest.mark.parametrize(
    "samples", [SAMPLES, *sorted(SAMPLES.glob("version-*"))], ids=["1", "2", "3"]
)
def test_stored_runs_of_each_version_load(samples):
    records = [Store(samples).load(Path(name).stem)["record"] for name in stored(samples)]
    (reference,) = (from_json(Reference, each) for each in records if "optimum" in each)
    (exact,) = (from_json(Run, each) for each in records if "optimum" not in each)
    assert reference.optimum == exact.exact == pytest.approx(-95 / 219)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_results_of_each_version_open_and_their_file_still_runs(run, version):
    sample = json.loads((SAMPLES / f"study-{version}.json").read_text())
    problem = sample["problems"]["Maintenance"]
    reference = from_json(Reference, problem["problem"] | problem["figures"])
    exact = from_json(Run, problem["policies"][0]["runs"][0])
    assert sample["version"] == version
    assert reference.optimum == exact.exact == pytest.approx(-95 / 219)
    found = run(sample["file"]).to_json()
    assert found.keys() >= sample.keys()
    assert found["summaries"][1].keys() >= sample["summaries"][1].keys()


def test_failed_run_is_recorded_left_out_of_the_summary_and_tried_again(run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(SojournWarning, match="4 of the runs failed"):
        patch.setattr("sojourn.agents.baselines.QLearningAgent._train", lambda *_: 1 / 0)
        result = run(SMALL)
    cause = r"test_runs\.py, line \d+: ZeroDivisionError: division by zero"
    assert re.fullmatch(f"Maintenance: q-learning, seed 0: {cause}", result.failures[0])
    assert [each.name for each in result.summaries] == ["exact", "best heuristic"]
    assert sum(b"ZeroDivisionError" in text for text in stored(tmp_path / "out").values()) == 4
    assert run(SMALL).failures == []


def test_study_with_no_solved_problem_can_still_be_saved(run, tmp_path, monkeypatch):
    monkeypatch.setattr(ExactAgent, "learn", lambda _: 1 / 0)
    with pytest.warns(SojournWarning, match=r"Maintenance: test_runs\.py, line \d+: ZeroDivision"):
        run(SMALL).save(tmp_path / "out")
    assert "Failed: Taxicab" in (tmp_path / "out/report.html").read_text()


def test_own_agent_joins_the_summary(run):
    def first_action(env, discount, seed):
        assert env.action_space.contains(0)
        return lambda _: 0

    result = run(SMALL, own_agents={"mine": first_action})
    assert result.comparisons["Taxicab"]["mine"].exact == pytest.approx(
        9.2
    )  # Howard's first policy
    assert result.summaries[-1].gaps.shape == (2, 2)
    with pytest.raises(SojournError, match="not yet in use"):
        run(SMALL, own_agents={"exact": first_action})


def test_own_learner_has_steps_a_curve_and_a_family(run):
    def learner(env, discount, seed, steps):
        generator = np.random.default_rng(seed)
        yield steps // 2, lambda _: 0
        if seed:  # seeds may differ in their checkpoints
            yield steps - 1, lambda _: generator.integers(2)
        yield steps, lambda _: 1

    text = 'steps = 2000\nseeds = 2\ntrain_steps = 500\nagents = ["pia"]\nproblems = ["Taxicab"]'
    result = run(text, own_agents={"mine": learner})
    taxicab = result.comparisons["Taxicab"]
    mine = taxicab["mine"]
    assert (mine.family, mine.train_steps) == ("own learner", 500)
    # Howard's first policy, and his best.
    curve = [point[::2] for point in mine.runs[0].curve]
    assert np.array(curve) == pytest.approx(np.array([[250, 9.2], [500, 13.3445]]), abs=1e-4)
    drawn = taxicab.plot_curves(Figure().subplots(), against="steps").lines[-1].get_xydata()
    assert drawn == pytest.approx(np.array([[250, 1 - 9.2 / 13.3445], [500, 0]]), abs=1e-4)
    assert taxicab["pia"].is_tabular and not mine.is_tabular
    assert "0.000%*" in str(result) and "mine 500" in str(result)


@pytest.mark.parametrize(
    ("points", "message"),
    [([], "yielded no"), ([len], "must yield"), ([(2, [0] * 3), (1, [0] * 3)], "steps so far")],
)
def test_own_learner_that_yields_wrongly_is_told_so(run, points, message):
    def learner(env, discount, seed):
        yield from points

    with pytest.warns(SojournWarning, match=message):
        run('steps = 2000\nagents = ["exact"]\nproblems = ["Taxicab"]', own_agents={"a": learner})


def test_own_rule_is_summarized_apart_from_the_heuristics(run):
    def first_action(parameters, state):
        return 0

    result = run(SMALL, own_agents={"mine": lambda env, **_: Rule(env.model, first_action)})
    shapes = {each.name: each.gaps.shape for each in result.summaries}
    assert (shapes["best heuristic"], shapes["mine"]) == ((1, 2), (2, 2))


def test_ctrl_c_that_arrives_inside_another_error_stops_the_study(run, monkeypatch):
    def interrupted(*_):
        raise SystemError("as compiled code reports it") from KeyboardInterrupt()

    monkeypatch.setattr("sojourn.agents.baselines.QLearningAgent._train", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(SMALL)


def test_script_can_compare_and_run_a_study_under_spawn(start, tmp_path):
    (tmp_path / "study.toml").write_text(
        'steps = 20_000\nagents = ["exact"]\nproblems = ["Maintenance"]'
    )
    (tmp_path / "script.py").write_text(SCRIPT)
    process = start(module="script")
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    assert [float(each) for each in output.split()] == pytest.approx([-95 / 219] * 2)


def test_killed_study_resumes_to_the_results_of_an_unbroken_one(unbroken, start, tmp_path):
    process = start("compare", "slow.toml", "--out", "out", "--workers", 2)
    wait_until(lambda: len(stored(tmp_path / "out")) >= 5 or process.poll() is not None)
    process.kill()
    process.communicate(timeout=60)  # the workers hold its pipes, so they have ended too
    before = stored(tmp_path / "out")
    assert 5 <= len(before) < SLOW_FILES
    resumed = run_study(tmp_path / "slow.toml", tmp_path / "out", workers=1)
    assert timeless(resumed.to_json()) == unbroken
    assert stored(tmp_path / "out").items() > before.items()


@pytest.fixture
def endless(start, tmp_path):
    """A study in two local processes, with one run done and one that would go on for hours."""
    (tmp_path / "endless.toml").write_text(
        'steps = 20_000\nproblems = ["Maintenance"]\n'
        'agents = [{ agent = "q-learning", train_steps = 1e11 }, "exact"]'
    )
    process = start("compare", "endless.toml", "--out", "out", "--workers", 2)
    wait_until(lambda: len(stored(tmp_path / "out")) == 2 or process.poll() is not None)
    return process


def test_worker_that_dies_fails_only_its_own_run(endless, tmp_path):
    for child in psutil.Process(endless.pid).children():
        if "spawn_main" in " ".join(child.cmdline()):
            child.kill()
    endless.communicate(timeout=300)
    (failure,) = json.loads((tmp_path / "out/study.json").read_text())["failures"]
    assert endless.returncode == 1 and "q-learning, seed 0: Its process ended" in failure


def test_ctrl_c_stops_a_study_and_its_workers_without_a_traceback(endless):
    os.killpg(endless.pid, signal.SIGINT)
    _, errors = endless.communicate(timeout=60)
    assert endless.returncode == 130
    assert errors.endswith("Interrupted.\n") and "Traceback" not in errors


def test_two_processes_can_share_a_folder(unbroken, start, tmp_path):
    both = [start("compare", "slow.toml", "--out", "out", "--workers", 1) for _ in range(2)]
    assert [process.communicate(timeout=600) and process.returncode for process in both] == [0, 0]
    assert timeless(json.loads((tmp_path / "out/study.json").read_text())) == unbroken
    before = stored(tmp_path / "out")
    run_study(tmp_path / "slow.toml", tmp_path / "out", workers=1)
    assert (
        stored(tmp_path / "out") == before
        and len(list((tmp_path / "out/runs").iterdir())) == SLOW_FILES
    )


def test_dask_cluster_that_loses_a_worker_gives_the_local_results(
    unbroken, start, project, tmp_path
):
    distributed = pytest.importorskip("distributed")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    apart = {"module": "dask", "cwd": elsewhere, "output": subprocess.DEVNULL}
    contact = elsewhere / "scheduler.json"
    start("scheduler", *local, "--port", 0, "--scheduler-file", contact, **apart)
    wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    options = ("--nthreads", 1, "--no-nanny", "--local-directory", elsewhere)
    workers = [start("worker", address, *local, *options, **apart) for _ in range(2)]
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
        # The paths are relative, so the workers could find neither the model file nor the folder.
        study = start("compare", "slow.toml", "--out", "out", "--scheduler", address, "--json")
        wait_until(lambda: len(stored(tmp_path / "out")) >= 3 or study.poll() is not None)
        assert all(client.processing().values()), "Both workers should be in mid-run."
        workers[0].kill()
        output, errors = study.communicate(timeout=600)
        assert len(client.nthreads()) == 1
        (tmp_path / "own.toml").write_text(
            'steps = 1000\nagents = ["exact"]\nproblems = ["Machine"]'
        )
        for price in (5, 4):  # the second meets a worker that has run the first
            edit(project / "prices.py", "PRICE = 5", f"PRICE = {price}")
            own = {"scheduler": address, "own_problems": [f"{project}/machine.py:Machine"]}
            result = run_study(tmp_path / "own.toml", tmp_path / "out", **own)
            assert result.comparisons["Machine"].optimum == pytest.approx(-price / 5)
    assert study.returncode == 0, errors
    assert timeless(json.loads(output)) == unbroken
    assert not (elsewhere / "out").exists()
