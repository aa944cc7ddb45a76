"""Agent files."""

import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from drawing import Market
from random_models import RandomModel
from simulators import Fleet

from sojourn.agents import (
    Aggregation,
    AutoAgent,
    Bends,
    ExactAgent,
    LSAgent,
    PIAAgent,
    Polynomial,
    Splines,
    agent_file,
    load_agent,
)
from sojourn.agents.solvers.policy_json import kept_from_json
from sojourn.envs import SojournError, SojournWarning, make_model
from sojourn.envs.engine.process import is_exact
from sojourn.evaluation import evaluate

SAMPLES = Path(__file__).parent / "samples"
#: What release 5e6644a gave for the agent that it saved, at price 5 and charge 40.
Q_VALUES = [254.17550639117374, 250.99270356290944, 247.69833269777936, 244.29239379578016]
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.fixture(scope="module")
def agent():
    return PIAAgent(make_model("CrissCross", buffer=7), rounds=7).learn()


def test_an_agent_acts_the_same_in_a_process_that_builds_no_table(agent, tmp_path):
    agent.save(tmp_path / "agent.json")
    script = """
import itertools, json, sys
from sojourn.agents import load_agent
from sojourn.envs import TransitionTable
TransitionTable.__init__ = None
agent = load_agent(sys.argv[1])
print(json.dumps(agent.predict(list(itertools.product(range(8), repeat=3)))[0].tolist()))
"""
    command = [sys.executable, "-c", script, tmp_path / "agent.json"]
    printed = subprocess.run(command, capture_output=True, check=True).stdout
    assert json.loads(printed) == agent.predict(agent.model.table.state_vectors)[0].tolist()


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("basis", [Splines() + Bends(edges="both"), Aggregation(2) + Polynomial(1)])
def test_everything_about_an_agent_comes_back(tmp_path, basis, discount):
    model = make_model("LostSales")
    saved = LSAgent(model, basis=basis, weights="uniform", discount=discount).learn()
    saved.save(tmp_path / "agent.json")
    loaded, states = load_agent(tmp_path / "agent.json"), model.table.state_vectors
    assert type(loaded) is LSAgent
    assert (loaded.value(states) == saved.value(states)).all()
    for name in ("gain", "discount", "result", "settings"):
        assert getattr(loaded, name) == getattr(saved, name)


def test_a_table_travels_with_its_agent(tmp_path):
    env = gym.make("FrozenLake-v1")
    saved = ExactAgent(env, discount=0.9).learn()
    saved.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    assert (loaded.predict(np.arange(16))[0] == saved.predict(np.arange(16))[0]).all()


def test_the_users_own_code_is_asked_for_and_checked(tmp_path):
    model, path = RandomModel(0), tmp_path / "agent.json"
    saved = PIAAgent(model, basis=np.sin, weights="uniform").learn()
    saved.save(path)
    with pytest.raises(SojournError, match="env="):
        load_agent(path)
    with pytest.raises(SojournError, match="Pass it as basis="):
        load_agent(path, env=model)
    with pytest.raises(SojournError, match="not the function"):
        load_agent(path, env=model, basis=np.cos)
    with pytest.raises(SojournError, match="not the problem"):
        load_agent(path, env=RandomModel(0, (4, 4)), basis=np.sin)
    assert load_agent(path, env=model, basis=np.sin).value((1, 2)) == saved.value((1, 2))


def test_loading_says_which_attributes_of_the_users_model_have_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(Fleet, "depot", "north", raising=False)

    def fleet(slip, fees):
        model = Fleet(2, slip)
        model.fees = fees
        return model

    ExactAgent(fleet(0.1, np.arange(99))).learn().save(path := tmp_path / "agent.json")
    load_agent(path, env=fleet(0.3 - 0.2, list(range(99))).table)
    with pytest.warns(SojournWarning, match="with slip = 0.1, and is now given slip = 0.5"):
        load_agent(path, env=fleet(0.5, np.arange(99)))
    with pytest.warns(SojournWarning, match="with fees = "):
        load_agent(path, env=fleet(0.1, np.r_[np.arange(98), 0]))
    Fleet.depot = "south"
    with pytest.warns(SojournWarning, match="now given depot = 'south'"):
        load_agent(path, env=fleet(0.1, np.arange(99)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: "", "is damaged"),
        (lambda text: "[" * 100_000, "is damaged"),
        (lambda text: "PK\x03\x04", "zip archive.*Stable-Baselines3"),
        (lambda text: "[1]", "not an agent file"),
        (lambda text: text.replace('"coefficients": [', '"coefficients": [1, '), "checksum"),
        (lambda text: text.replace('"version": 3', '"version": 99', 1), "Upgrade Sojourn"),
    ],
)
def test_a_damaged_file_gets_one_clear_error(agent, tmp_path, damage, message):
    path = tmp_path / "agent.json"
    agent.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(SojournError, match=message):
        load_agent(path)


def test_any_changed_value_is_refused_or_gives_an_agent_that_acts(tmp_path):
    """The checksum is made right each time, so that the checks behind it are reached."""
    rng, path, refused = np.random.default_rng(0), tmp_path / "agent.json", 0
    for _ in range(150):
        document = json.loads((SAMPLES / "planner_v1.json").read_text())
        head = {key: document.pop(key) for key in ("format", "version", "sha256")}
        holder, key = document, rng.choice(["policy", "policy", "policy", "kind", "gain", "result"])
        while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.9:
            holder = holder[key]
            key = (
                rng.choice(list(holder)) if isinstance(holder, dict) else rng.integers(len(holder))
            )
        holder[key] = [None, -1, 10**12, 0, "os.system", [], {}, [[0]]][rng.integers(8)]
        path.write_text(json.dumps({**head, **document, "sha256": agent_file._digest(document)}))
        try:
            loaded = load_agent(path)
        except SojournError:
            refused += 1
        else:
            assert loaded.predict([1, 1, 1])[0] in (0, 1)
    assert refused > 50


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reformatted_file_still_loads(agent, tmp_path, encoding):
    path = tmp_path / "agent.json"
    agent.save(path)
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert (load_agent(path).coefficients == agent.coefficients).all()


def test_a_failed_save_leaves_nothing_behind(agent, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(SojournError, match="Cannot write"):
        agent.save(tmp_path / "taken")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


@pytest.mark.parametrize(
    ("name", "gain"),
    [("planner_v1", -0.67062), ("exact_v1", -95 / 219), ("indicators_v1", 1588 / 119)],
)
def test_files_of_version_1_load_and_reach_the_published_optimum(name, gain):
    agent = load_agent(SAMPLES / f"{name}.json")
    assert evaluate(agent.model, agent).gain == pytest.approx(gain, rel=1e-3)


def test_a_stored_heuristic_of_a_network_still_means_that_heuristic():
    model = make_model("CrissCross", buffer=3)
    stored = [2, 2, 0, 0, 2, 0, 2, 1, -2, 2, 0, 1, 2, 2]
    record = {"kind": "heuristic", "name": "max-pressure", "parameters": stored}
    loaded, rule = kept_from_json(AutoAgent(model), record), model.heuristics()["max-pressure"]
    assert rule.parameters.tolist() == stored
    assert evaluate(model, loaded).gain == evaluate(model, rule).gain


@pytest.mark.parametrize("problem", ["CrissCross", "LostSales"])
def test_a_stored_heuristic_with_too_few_parameters_is_refused(problem):
    model = make_model(problem)
    record = {"kind": "heuristic", "name": next(iter(model.heuristics())), "parameters": []}
    with pytest.raises(SojournError, match='"parameters" should hold'):
        kept_from_json(AutoAgent(model), record)


@pytest.mark.parametrize("version", [2, 3])
def test_an_agent_keeps_its_scenarios_though_the_model_is_now_listed(version, tmp_path):
    model = Market()
    agent = load_agent(SAMPLES / f"scenarios_v{version}.json", env=model)
    assert agent.q_values(np.array([5.0, 40.0]))[:4] == pytest.approx(Q_VALUES, rel=1e-12)
    assert is_exact(model)
    agent.save(tmp_path / "again.json")
    stored = json.loads((tmp_path / "again.json").read_text())
    assert stored["scenarios"] == {"scheme": 1, "count": 64}
