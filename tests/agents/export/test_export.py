"""Exported files, run as their users would: by `act`, against the agent's own `predict`."""

import ast
import csv
import json
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from gymnasium import spaces
from own_environments import Jobs, Seats, Shop, Sign

from sojourn.agents import DirectSearchAgent, ExactAgent, PIAAgent, Polynomial, load_agent
from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.agents.baselines import (
    BASELINES,
    A2CAgent,
    DQNAgent,
    PPOAgent,
    QLearningAgent,
    SB3Agent,
)
from sojourn.agents.direct_search.network import Network
from sojourn.agents.result import Result, StopReason
from sojourn.agents.solvers.agent import restore
from sojourn.agents.solvers.searching_agent import vectors_of
from sojourn.envs import Real, SemiMarkovEnv, Simulator, SojournError, TransitionTable, make_model
from sojourn.envs.support.arguments import argument_names
from sojourn.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(did not converge|the same in every run|may be poor)"
)
TINY = {"steps": 400, "settings": {"n_envs": 2, "n_steps": 32}}
WITH_NUMPY_ALONE = """
import importlib, importlib.util, json, sys, time
sys.path.append(".")
import numpy
assert not any(map(importlib.util.find_spec, ["sojourn", "scipy", "gymnasium", "numba", "torch"]))
found = {}
for name, observations in json.load(sys.stdin).items():
    began = time.process_time()
    act = importlib.import_module(name).act
    found[name] = time.process_time() - began, [act(each) for each in observations]
json.dump(found, sys.stdout)
"""


def exported(agent, folder, **budget):
    found = agent.export(folder / "policy.py", **budget or {"steps": 5000})
    tree = ast.parse((folder / "policy.py").read_text("utf-8"))
    imports = [each for each in ast.walk(tree) if isinstance(each, ast.Import | ast.ImportFrom)]
    assert {name.name for each in imports for name in each.names} <= {"numpy", "functools"}
    assert found.summary in " ".join(ast.get_docstring(tree).split())
    return found, runpy.run_path(str(folder / "policy.py"))["act"]


def check_same(env, agent, act):
    """Along a run of random legal actions."""
    observation, _ = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(150):
        mask = env.unwrapped.action_masks() if isinstance(env, Jobs) else None
        ours, theirs = act(observation, mask), agent.predict(observation, action_masks=mask)[0]
        assert env.action_space.contains(ours) and np.allclose(ours, theirs, atol=1e-3)
        action = theirs if isinstance(env, Jobs) else env.action_space.sample()
        observation, _, *ended, _ = env.step(action)
        observation = env.reset()[0] if any(ended) else observation


@pytest.mark.parametrize(
    ("make", "kind", "discount"),
    [
        (lambda: SemiMarkovEnv(Shop()), ExactAgent, None),
        (lambda: SemiMarkovEnv(make_model("Maintenance"), observation="index"), PIAAgent, 0.9),
        (Seats, ExactAgent, 1),
        (lambda: gym.make("FrozenLake-v1"), ExactAgent, 0.9),
    ],
)
def test_a_policy_with_a_table_is_written_as_one(make, kind, discount, tmp_path):
    agent = kind(make(), discount=discount).learn()
    found, act = exported(agent, tmp_path)
    assert (found.form, found.loss) == ("a table", 0)
    check_same(make(), agent, act)


@pytest.mark.parametrize(
    ("make", "kind", "options", "form"),
    [
        (Sign, DirectSearchAgent, {"discount": 1, "steps": 3000}, "formulas"),
        (Jobs, DirectSearchAgent, {"steps": 3000}, "formulas"),
        (
            lambda: gym.make("Pendulum-v1"),
            DirectSearchAgent,
            {"discount": 1, "steps": 9000},
            "formulas",
        ),
        (Sign, QLearningAgent, {"discount": 1, "steps": 3000}, "a table"),
        (Jobs, PPOAgent, TINY, "a network"),
        (Sign, DQNAgent, {"discount": 1, "steps": 1000}, "a network"),
        (lambda: gym.make("Pendulum-v1"), A2CAgent, {"discount": 1, **TINY}, "a network"),
    ],
)
def test_a_policy_that_needs_no_model_is_written_as_it_is(make, kind, options, form, tmp_path):
    agent = kind(make(), **options).learn()
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json", env=make())
    assert type(loaded) is kind and loaded.settings == agent.settings
    assert loaded.stored_numbers == agent.stored_numbers
    found, act = exported(loaded, tmp_path)
    assert (found.form, found.loss) == (form, 0)
    for each in (agent, loaded):
        check_same(make(), each, act)


@pytest.mark.parametrize(("kind", "options"), [(PPOAgent, TINY), (QLearningAgent, {"steps": 500})])
@pytest.mark.parametrize("name", ["Taxicab", "CrissCross"])
def test_a_baseline_of_a_model_loads_from_its_file_alone(name, kind, options, tmp_path):
    model = make_model(name, **{"buffer": 3} if name == "CrissCross" else {})
    agent = kind(model, **options).learn()
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    assert (evaluate(model, loaded).actions == evaluate(model, agent).actions).all()
    assert evaluate(model, exported(loaded, tmp_path)[1]).value == evaluate(model, agent).value
    with pytest.raises(SojournError, match="cannot be loaded"):
        load_agent(tmp_path / "agent.json", env=make_model("Maintenance"))


@pytest.fixture(scope="module")
def planner():
    return PIAAgent(make_model("LostSales", lead_time=3), basis=Polynomial(2), rounds=3).learn()


@pytest.mark.parametrize("steps", [600, 200_000])
def test_the_loss_of_distilling_is_reported_truly(planner, steps, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr("sojourn.agents.export.forms._MOST_STATES", 0)
    found, act = exported(planner, tmp_path, steps=steps)
    before, after = (evaluate(planner.model, policy).value for policy in (planner, act))
    loss = (before - after) / abs(before)
    assert found.form == "a distilled network"
    assert found.loss == pytest.approx(loss, abs=2 * found.half_width + 1e-3)
    is_warned = any("worse than the agent" in str(each.message) for each in recwarn)
    assert is_warned == (steps == 600) == (loss > 0.01)


@pytest.mark.filterwarnings("ignore:.*may be over 1% worse")  # the budget is tiny
def test_a_users_rule_is_distilled_through_the_environment(tmp_path):
    def sign(parameters, seen):
        return -int(seen["draw"][0] < parameters[0])

    agent = DirectSearchAgent(Sign(), 1, rule=sign, parameters=[0.0], steps=2000).learn()
    found, act = exported(agent, tmp_path, steps=6000)
    assert found.form == "a distilled network" and abs(found.loss) < 0.05
    assert [act({"draw": np.array([draw])}) for draw in (-1, 1)] == [-1, 0]


def test_labels_stay_text(tmp_path):
    names = ['"""\nraise SystemExit(3)#', "{0}\\", "'; import os #", "größe"]
    rows = [[name, name, names[at - 1], 1, at] for at, name in enumerate(names)]
    with (path := tmp_path / "it's {a}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [["state", "action", "next_state", "probability", "cost"], *rows]
        )
    table = TransitionTable.from_file(path)
    _, act = exported(ExactAgent(table).learn(), tmp_path)
    assert [act(name) for name in names] == names
    with pytest.raises(ValueError, match="is no state"):
        act(9)


def run_with_numpy_alone(folder, observations):
    """For each module of the folder, the seconds to import it, and its actions."""
    for each in Path(np.__file__).parents[1].glob("numpy*"):
        (folder / each.name).symlink_to(each)
    command = [sys.executable, "-I", "-S", "-c", WITH_NUMPY_ALONE]
    said = subprocess.check_output(command, cwd=folder, input=json.dumps(observations), text=True)
    return json.loads(said)


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")  # the budgets are tiny
def test_every_kind_of_agent_acts_the_same_with_numpy_alone(tmp_path):
    model = make_model("CrissCross", buffer=3)
    trpo = {"n_envs": 2, "n_steps": 32, "batch_size": 64}
    agents = {"sb3": SB3Agent(model, sb3_contrib.TRPO, steps=400, settings=trpo)}
    for name, kind in AGENT_KINDS.items():
        small = {"steps": 20_000, "basis": Polynomial(2), "weights": "uniform"}
        agents[name] = kind(model, **{k: v for k, v in small.items() if k in argument_names(kind)})
    agents |= {kind.kind: kind(model, steps=400) for kind in BASELINES.values()}
    forms = {
        agent.learn().export(tmp_path / f"{name}.py", steps=5000).form
        for name, agent in agents.items()
    }
    assert forms == {"a table", "formulas", "a network"}

    states = model.table.state_vectors.tolist()
    found = run_with_numpy_alone(tmp_path, dict.fromkeys(agents, states))
    for name, (seconds, actions) in found.items():
        assert (evaluate(model, actions).actions == agents[name].predict(states)[0]).all(), name
        assert seconds < 1


@pytest.mark.filterwarnings("ignore:.*may be over 1% worse")  # the budget is tiny
def test_a_users_algorithm_is_distilled_if_need_be_and_is_not_saved(tmp_path):
    settings = {"n_envs": 16, "learning_rate": 0.02, "train_freq": 1, "net_arch": [16]}
    algorithm = sb3_contrib.QRDQN
    agent = SB3Agent(Sign(), algorithm, discount=1, steps=1000, settings=settings).learn()
    with pytest.raises(SojournError, match=r"cannot name your own class.*export\(\)"):
        agent.save(tmp_path / "agent.json")
    assert exported(agent, tmp_path, steps=2000)[0].form == "a distilled network"
    seen = [{"draw": [-1.0]}, {"draw": [1.0]}]
    _, actions = run_with_numpy_alone(tmp_path, {"policy": seen})["policy"]
    assert actions == [agent.predict(each)[0] for each in seen] == [-1, 0]


def test_an_agent_that_has_not_learned_writes_nothing(tmp_path):
    for agent in (ExactAgent(Shop()), QLearningAgent(Shop())):
        with pytest.raises(SojournError, match="learn()"):
            agent.export(tmp_path / "policy.py")
    assert not list(tmp_path.iterdir())


def test_files_of_version_3_act_as_they_did():
    samples = Path(__file__).parents[1] / "samples"
    direct = load_agent(samples / "direct_v3.json")
    assert [direct.predict({"draw": np.array([draw])})[0] for draw in (-1.0, 1.0)] == [-1, 0]
    for name in ("q_learning", "ppo"):
        learner = load_agent(samples / f"{name}_v3.json")
        assert evaluate(learner.model, learner).gain == pytest.approx(
            1588 / 119
        )  # Howard's optimum


def test_formulas_are_in_the_models_own_names_and_units(tmp_path):
    class Tank(Simulator):
        def __init__(self):
            state = {"level": Real(5, 25), "price": Real(-1, 1)}
            super().__init__(state=state, actions={"flow": Real(-2, 2)})

        def step(self, state, action, rng):
            state.level = min(max(state.level + action.flow, 5.0), 25.0)
            state.price = rng.uniform(-1, 1)
            return -((state.level - 12) ** 2) - state.price * action.flow

    env = SemiMarkovEnv(Tank())
    network = {
        "inputs": 2, "indicators": [], "is_rectified": [True], "sources": [1, 3, 0, 2, 0],
        "targets": [3, -1, -1, -2, -2], "first_outputs": [0, 2], "low": [0],
        "high": [env.model.choices[0] - 1], "is_real": [False],
    }  # fmt: skip
    agent, middle = DirectSearchAgent(env), float(env.model.high[1]) / 2
    policy = {
        "kind": "network",
        "network": network,
        "parameters": [0.7, -1, 9000, 1, -middle - 0.5],
    }
    restore(agent, policy, None, {}, Result(StopReason.BUDGET_SPENT), None)
    found, act = exported(agent, tmp_path)
    assert (found.form, found.loss) == ("formulas", 0)
    assert "'gate of flow': {1: " in (tmp_path / "policy.py").read_text()
    check_same(env, agent, act)


def asking_for(env, amounts):
    """An agent whose network gives each part a constant amount."""
    agent, parts = DirectSearchAgent(env), np.arange(len(amounts))
    if agent.has_model:
        inputs, low, high = len(env.high), 0 * parts, np.array(env.choices) - 1
        is_real = parts < 0
    else:
        seen, actions = vectors_of(agent)
        inputs, low, high, is_real = seen.size, actions.low, actions.high, actions.is_real
    none = np.zeros((0, 2), int)
    edges = 0 * parts, -1 - parts, np.r_[0, parts + 1]
    network = Network(inputs, none, none.ravel(), *edges, low, high, is_real).to_json()
    policy = {"kind": "network", "network": network, "parameters": amounts}
    restore(agent, policy, None, {}, Result(StopReason.BUDGET_SPENT), None)
    return agent


class Choosy(gym.Env):
    """The observation's "action_mask" is no mask of the choices of any of these actions."""

    observation_space = spaces.Dict(action_mask=spaces.MultiBinary(3), x=spaces.Discrete(2))

    def __init__(self, action_space, takes):
        self.action_space, self.takes = action_space, takes

    def reset(self, *, seed=None, options=None):
        return {"action_mask": np.array([1, 0, 0], np.int8), "x": 0}, {}

    def step(self, action):
        assert self.takes(action)
        return self.reset()[0], 1.0, False, False, {}


@pytest.mark.parametrize(
    ("space", "takes", "amounts", "action"),
    [
        (spaces.MultiBinary(4), lambda on: on.sum() <= 2, [0, 1, 1, 1], [0, 1, 1, 0]),
        (spaces.MultiBinary(3), lambda on: True, [0, 1, 1], [0, 1, 1]),
        (spaces.Box(0, 3, (1,)), lambda amount: type(amount) is float, [1.5], 1.5),
        (spaces.Box(0, 2 / 3, (2,), np.float64), lambda amounts: True, [-1, 1], [0, 2 / 3]),
    ],
)
def test_the_file_gives_an_action_that_step_takes(space, takes, amounts, action, tmp_path):
    env = Choosy(space, takes)
    found, act = exported(asking_for(env, amounts), tmp_path, steps=500)
    given = act(env.reset()[0])
    assert found.form == "formulas" and takes(given) and np.array_equal(given, action)


def test_a_real_part_keeps_to_its_grid(tmp_path):
    class Valve(Simulator):
        def __init__(self):
            super().__init__(state={"level": range(2)}, actions=Real(0.5, 10.5, step=2.5))

        def step(self, state, flow, rng):
            return flow

    _, act = exported(asking_for(Valve(), [1.3]), tmp_path, steps=500)
    assert act([0]).tolist() == [3.0]
