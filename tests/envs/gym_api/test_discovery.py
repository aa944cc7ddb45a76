"""The tables that are found for environments without one, against independent figures."""

import copy
import pickle
import random
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from plain_envs import STYLES, Fleet, Grid, Inventory, Pricing, Queue, Storage, optimum
from taxi import TAXI

from sojourn.agents import ExactAgent, LSAgent, PIAAgent, load_agent
from sojourn.envs import (
    FiniteHorizon,
    SemiMarkovEnv,
    SemiMarkovVectorEnv,
    SojournError,
    TransitionTable,
)
from sojourn.evaluation import evaluate, simulate

find = TransitionTable.from_gymnasium
ENVS = {style: style() for style in STYLES}  # each is searched once


class Hidden(gym.Env):
    def __init__(self, env):
        self.inner = env
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed)

    def step(self, action):
        return self.inner.step(action)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("FrozenLake-v1", {}),
        ("FrozenLake8x8-v1", {}),
        ("CliffWalking-v1", {}),
        ("CliffWalkingSlippery-v1", {}),
        (TAXI, {"is_rainy": True}),
    ],
)
def test_with_p_hidden_a_toy_text_table_is_found_in_full(name, arguments):
    env = gym.make(name, **arguments)
    own, found = find(env), find(Hidden(env if name == "FrozenLake-v1" else env.unwrapped))
    assert found.pair_actions.tolist() == own.pair_actions.tolist()
    assert abs(found.transitions - own.transitions).max() < 1e-12
    assert found.rewards == pytest.approx(own.rewards, abs=1e-12)
    assert found.start_distribution == pytest.approx(own.start_distribution, abs=1e-12)


@pytest.mark.parametrize("style", STYLES)
def test_each_style_gives_the_optimum_of_an_independent_solver(style):
    env, discount = ENVS[style], style.discount
    best = optimum(env)
    exact = ExactAgent(env, discount=discount).learn()
    assert evaluate(env, exact, discount=discount).value == pytest.approx(best, rel=1e-9)
    for planner in (PIAAgent, LSAgent):
        agent = planner(env, discount=discount).learn()
        assert evaluate(env, agent, discount=discount).value == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("style", STYLES)
def test_a_saved_agent_acts_in_the_environments_own_spaces(style, tmp_path):
    agent = ExactAgent(ENVS[style], discount=style.discount).learn()
    agent.save(tmp_path / "agent.json")
    loaded = [load_agent(tmp_path / "agent.json", env=given) for given in (None, ENVS[style])]
    envs = gym.vector.SyncVectorEnv([style] * 2)
    batch = envs.reset(seed=0)[0]
    for _ in range(30):  # past the end of an episode, whose last observation is asked about too
        actions = agent.predict(batch)[0]
        assert actions in envs.action_space
        for each in loaded:
            assert np.array_equal(each.predict(batch)[0], actions)
        first = next(gym.vector.utils.iterate(envs.observation_space, batch))
        assert np.array_equal(agent(first), actions[0])
        batch = envs.step(actions)[0]


@pytest.mark.parametrize("style", [Pricing, Grid, Fleet, Storage])
def test_the_table_plays_in_the_environments_own_spaces(style):
    table, original = find(ENVS[style]), style()
    env, envs = SemiMarkovEnv(table), SemiMarkovVectorEnv(table, 3, autoreset_mode="SameStep")
    assert env.observation_space == original.observation_space
    assert env.action_space == original.action_space
    assert env.reset(seed=0)[0] in original.observation_space
    envs.reset(seed=0)
    for _ in range(15):
        assert env.step(env.action_space.sample())[0] in original.observation_space
        assert envs.step(envs.action_space.sample())[0] in envs.observation_space


def test_a_function_is_shown_the_environments_own_observations():
    def sell_at_the_top(observation):
        (charge,), price = observation
        return -1 if price == 2 and charge > 0.05 else 0

    assert evaluate(ENVS[Storage], sell_at_the_top, discount=0.9).value == 0
    assert find(ENVS[Grid]).coordinate_names == ("agent[0]", "agent[1]", "key")


def test_an_observation_that_never_occurs_is_refused():
    agent = ExactAgent(ENVS[Pricing], discount=1).learn()
    with pytest.raises(SojournError, match=r"never shows the observation \[0.55, 0.5\]"):
        agent.predict([0.55, 0.5])


def test_a_queues_gain_counts_its_durations():
    shares = (1 / 0.6) ** np.arange(13)  # M/M/1/12 at the slowest rate
    gain = evaluate(ENVS[Queue], lambda jobs: 0).gain
    assert gain == pytest.approx(-(shares @ np.arange(13)) / shares.sum(), rel=1e-9)


def test_the_users_object_and_generators_are_left_as_they_were():
    for env in (Inventory(2, 1, 0.1), Storage(), wrappers.RecordEpisodeStatistics(Fleet(1))):
        env.reset(seed=0)
        env.step(np.zeros(env.action_space.shape, int)[()])

        def everything(env=env):
            held = {name: value for name, value in vars(env).items() if not callable(value)}
            return pickle.dumps([held, random.getstate(), np.random.get_state()])  # noqa: NPY002

        before, functions = everything(), (np.random.poisson, np.random.Generator, random.choices)
        find(env)
        assert everything() == before
        assert (np.random.poisson, np.random.Generator, random.choices) == functions


def test_a_table_is_found_once_and_again_after_a_change(monkeypatch):
    env = Fleet(1)
    table = find(env)
    env.reset(seed=3)
    env.step(np.array([0]))
    assert find(env) is find(wrappers.TimeLimit(env, 5)) is table
    storage = copy.copy(ENVS[Queue])
    assert find(storage).n_states == 13
    storage.room, storage.observation_space = 3, gym.spaces.Discrete(4)
    assert find(storage).times.min() == pytest.approx(1 / 3)
    monkeypatch.setattr(Queue, "RATES", (0.6, 1.2, 4.0))
    assert find(storage).times.min() == pytest.approx(1 / 5)


def test_wrappers_that_change_the_problem_are_part_of_its_table():
    lake = gym.make("FrozenLake-v1")
    env = wrappers.TransformReward(wrappers.FlattenObservation(lake), lambda reward: 17 * reward)
    agent = ExactAgent(lake, discount=0.9).learn()
    found = ExactAgent(env, discount=0.9).learn()
    assert found.value(env.reset()[0]) == pytest.approx(17 * agent.value(0))
    with pytest.raises(SojournError, match="NormalizeReward changes rewards"):
        find(wrappers.NormalizeReward(lake))


def test_a_subclass_that_overrides_step_is_not_read_from_p():
    class Costly(type(gym.make("FrozenLake-v1").unwrapped)):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    assert find(Costly()).rewards[0] == -1


class Corridor(gym.Env):
    """Walk 12 cells for a prize that fades with a hidden count, as in MiniGrid, or stop for 0.2."""

    observation_space, action_space = gym.spaces.Discrete(13), gym.spaces.Discrete(3)

    def __init__(self, limit=100):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        self.cell = self.count = 0
        return 0, {}

    def step(self, action):
        self.count += 1
        self.cell = max(self.cell + (-1, 1, 0)[action], 0)
        prize = 0.2 if action == 2 else (self.cell == 12) * (1 - 0.9 * self.count / 100)
        return self.cell, prize, action == 2 or self.cell == 12, self.count >= self.limit, {}


def test_only_a_limit_that_was_seen_is_advised():
    unlimited = Corridor(np.inf)
    for env, steps in [
        (Corridor(), 100),
        (wrappers.TimeLimit(unlimited, 90), 90),
        (unlimited, "..."),
    ]:
        with pytest.raises(SojournError, match=re.escape(f"FiniteHorizon(env, steps={steps})")):
            find(env)
    agent = ExactAgent(FiniteHorizon(Corridor(), 100), discount=1).learn()
    assert agent.value([0, 100]) == pytest.approx(1 - 0.9 * 12 / 100)


class Lever(gym.Env):
    """Two levers pay 1 and 2. Pulling the second jams it for a step, as the observation says."""

    observation_space = gym.spaces.Dict(
        {"action_mask": gym.spaces.MultiBinary(4), "mission": gym.spaces.Text(9)}
    )
    action_space = gym.spaces.Dict({"a": gym.spaces.Discrete(2), "b": gym.spaces.Discrete(2)})

    def reset(self, *, seed=None, options=None):
        return {"action_mask": np.ones(4, np.int8), "mission": "pull"}, {}

    def step(self, action):
        seen = {"action_mask": np.array([1, 1, 1, 1 - action["b"]], np.int8), "mission": "pull"}
        return seen, action["a"] + 2 * action["b"], False, False, None


def test_constant_text_dict_actions_and_an_observed_mask_are_no_obstacle(tmp_path):
    env = Lever()
    agent = ExactAgent(env).learn()
    assert agent.gain == pytest.approx(1 + 2 / 2)
    agent.save(tmp_path / "agent.json")
    jammed = env.step({"a": 0, "b": 1})[0]
    for each in (agent, load_agent(tmp_path / "agent.json")):
        assert each.predict(jammed)[0] == {"a": 1, "b": 0}
        assert each.predict(env.reset()[0])[0] == {"a": 1, "b": 1}
    assert evaluate(env, lambda seen: {"a": int(seen["mission"] == "pull"), "b": 0}).gain == 1
    assert evaluate(env, agent).gain == pytest.approx(2)
    assert simulate(env, agent, steps=2000).mean == pytest.approx(2, abs=0.02)
    played = SemiMarkovEnv(find(env))
    assert played.reset()[0]["mission"] == "pull"
    assert played.step({"a": 1, "b": 1})[1] == 3


def test_text_that_varies_is_refused():
    class Chatty(Lever):
        def reset(self, *, seed=None, options=None):
            return super().reset()[0] | {"mission": "begin"}, {}

    with pytest.raises(SojournError, match="text 'mission' that it shows varies"):
        find(Chatty())


def test_a_state_is_labelled_by_its_number_too():
    assert find(gym.make("FrozenLake-v1")).state_label(16) == "end"
    table = find(ENVS[Grid])
    assert table.state_label(3) == table.state_label(table.state_vectors[3].tolist())
    with pytest.raises(SojournError, match="state"):
        table.state_label(table.n_states)
