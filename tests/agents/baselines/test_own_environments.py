"""The learners on environments that have no table."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from old_gym_env import OldNewsvendor
from own_environments import Jobs, Sign

from sojourn.agents.baselines import BASELINES, DQNAgent, PPOAgent, QLearningAgent
from sojourn.agents.baselines.task import Amounts, SteppedTask
from sojourn.envs import SojournError, SojournWarning

pytest.importorskip("sb3_contrib")

SMALL = {"net_arch": [16], "learning_rate": 0.02, "n_envs": 16}


@pytest.mark.parametrize("name", ["ppo", "q-learning"])
def test_a_learner_takes_and_returns_the_environments_own_forms(name):
    env = Sign()
    env.reset(seed=3)
    before = pickle.dumps(env)
    settings = SMALL if name == "ppo" else {}
    agent = BASELINES[name](env, discount=1, steps=3000, settings=settings).learn()
    assert pickle.dumps(env) == before
    action, _ = agent.predict({"draw": np.array([0.8])})
    assert action == 0 and env.action_space.contains(action)
    twin = pickle.loads(pickle.dumps(agent))
    assert twin.predict({"draw": np.array([[-0.8], [0.8]])})[0].tolist() == [-1, 0]


class Switches(Sign):
    """The reward counts the switches that are on. It draws from NumPy's global generator."""

    action_space = spaces.Dict({"a": spaces.MultiBinary(2), "b": spaces.Discrete(2, start=7)})

    def step(self, action):
        assert self.action_space.contains(action)
        observation, _, *ends = super().step(0)
        noise = np.random.normal(0, 0.1) + random.gauss(0, 0.1)  # noqa: NPY002
        return observation, action["a"].sum() + action["b"] + noise, *ends


def test_global_draws_follow_the_seed_and_are_put_back():
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    one, other = (QLearningAgent(Switches(), discount=1, steps=4000).learn() for _ in range(2))
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002
    assert np.array_equal(one._table.values, other._table.values)
    assert Switches.action_space.contains(one.predict({"draw": [0.5]})[0])


def test_predict_without_the_masks_that_it_needs_warns():
    agent = QLearningAgent(Jobs(), steps=200).learn()
    with pytest.warns(SojournWarning, match="action_masks="):
        agent.predict((np.zeros(2), 0))
    assert agent.predict((np.zeros(2), 0), action_masks=[0, 0, 1])[0] == 2


def test_each_part_goes_to_its_nearest_legal_choice_and_the_lower_of_two():
    class Dials(Sign):
        action_space = spaces.MultiDiscrete([3, 5], start=[1, 0])

    task, masks = SteppedTask(Dials(), 1), np.array([[1, 0, 1, 1, 0, 0, 0, 1]] * 2)
    parts, actions = task.to_actions(np.array([[1, 3], [2, 2]]), masks)
    assert (parts.tolist(), actions.tolist()) == ([[0, 4], [2, 0]], [[1, 4], [3, 0]])


class Blocked(gym.Env):
    action_space = spaces.Discrete(2)
    observation_space = spaces.Dict(draw=spaces.Box(-1, 1), action_mask=spaces.MultiBinary(2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mask = np.eye(2, dtype=np.int8)[self.np_random.integers(2)]
        return {"draw": self.np_random.uniform(-1, 1, 1), "action_mask": self.mask}, {}

    def step(self, action):
        assert self.mask[action]
        return self.reset()[0], 1.0, True, False, {}


def test_a_mask_in_the_observation_binds_training_and_acting():
    agent = QLearningAgent(Blocked(), discount=1, steps=200).learn()
    seen = {"draw": np.zeros((2, 1)), "action_mask": np.array([[0, 1], [1, 0]])}
    assert agent.predict(seen)[0].tolist() == [1, 0]


class Broken(Sign):
    def __init__(self, **answer):
        self.answer = answer

    def step(self, action):
        observation, reward, *ends, info = super().step(action)
        given = {"observation": observation, "reward": reward, "info": info} | self.answer
        return given["observation"], given["reward"], *ends, given["info"]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"reward": -np.inf}, "action_masks"),
        ({"observation": {"draw": [np.nan]}}, "need finite numbers"),
        ({"observation": {"draw": [1.5, 2.5]}}, "not of its space"),
        ({"info": {"action_mask": [0, 0]}}, "allows nothing"),
        ({"info": {"action_mask": [1]}}, "has 1 entries"),
    ],
)
def test_a_fault_of_the_environment_is_named(answer, message):
    with pytest.raises(SojournError, match=message):
        QLearningAgent(Broken(**answer), discount=1, steps=200).learn()


@pytest.mark.parametrize("kind", [DQNAgent, QLearningAgent])
def test_a_learner_of_action_values_refuses_a_box_with_a_remedy(kind):
    with pytest.raises(SojournError, match="real numbers.*PPOAgent"):
        kind(OldNewsvendor(), discount=1)


def test_ppo_learns_the_newsvendors_order_in_an_old_gym_env():
    agent = PPOAgent(OldNewsvendor(), discount=1, steps=30_000).learn()
    orders = agent.predict(np.array([[1.2], [2.8]]))[0]
    assert orders.ravel() == pytest.approx([0.9, 2.1], abs=0.35)


def test_levels_reach_each_whole_number_alike_and_far_where_there_is_no_bound():
    inf = np.inf
    amounts = Amounts(np.array([0, 2, -inf, -inf]), np.array([2, inf, 0, inf]), np.arange(4) > 0)
    values = amounts.at(np.linspace(-1, 1, 300)[:, None] * np.ones(4))
    assert np.bincount(values[:, 0].astype(int)).tolist() == [100, 100, 100]
    assert values[[0, -1], 1:] == pytest.approx(np.array([[2, -1000, -1000], [1002, 0, 1000]]))
