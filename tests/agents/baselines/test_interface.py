import copy
import json
import pickle
import random
import subprocess
import sys
import time
from contextlib import nullcontext
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from sojourn.agents.baselines import BASELINES, DQNAgent, PPOAgent, QLearningAgent, SB3Agent
from sojourn.envs import SojournError, TooLargeError, TransitionTable, make_model
from sojourn.envs.gym_api import copies
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.support.progress import listening

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
sb3_contrib = pytest.importorskip("sb3_contrib")

KINDS = ["ppo", "a2c", "dqn", "q-learning"]
MODEL = make_model("LostSales")
STATES = MODEL.list_states()


def brief(name, env=MODEL, **arguments):
    settings = {} if name == "q-learning" else {"n_envs": 8, "net_arch": [8], "learning_rate": 0.03}
    return BASELINES[name](env, steps=601, settings=settings, **arguments)


@pytest.mark.parametrize("name", KINDS)
def test_the_seed_alone_decides_the_policy_whatever_the_checkpoints_do(name):
    calls = []

    def meddle(agent, steps, seconds):
        calls.append(steps)
        agent.predict(STATES)
        np.random.seed(steps)  # noqa: NPY002
        torch.manual_seed(steps)

    plain = brief(name).learn().predict(STATES)[0]
    assert np.array_equal(brief(name).learn(meddle, 4).predict(STATES)[0], plain)
    assert not np.array_equal(brief(name, seed=1).learn().predict(STATES)[0], plain)
    assert calls == pytest.approx([151, 301, 451, 601], abs=8)
    assert calls[-1] == 601


def test_the_time_of_checkpoints_is_not_counted(monkeypatch):
    clock, seconds = [0.0], []
    QLearningAgent(MODEL, steps=300).learn()  # compiling is timed by a clock of numba's
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(agent, steps, so_far):
        seconds.append(so_far)
        clock[0] += 100

    def working(amount):
        clock[0] += amount

    with listening(lambda description, total: nullcontext(working)):
        QLearningAgent(MODEL, steps=300).learn(slow, 3)
    assert seconds == [100, 200, 300]


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_exactly_the_steps_of_the_budget_are_taken_and_reported(name, monkeypatch):
    taken, reported, step = [], [], copies.Copies.step
    monkeypatch.setattr(
        copies.Copies, "step", lambda self, acts: (taken.append(len(acts)), step(self, acts))[1]
    )
    with listening(lambda description, total: nullcontext(reported.append)):
        brief(name).learn()
    assert sum(taken) == sum(reported) == 601


def test_learning_uses_one_thread_and_leaves_global_state_as_it_was():
    def snapshot():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        checks = torch.distributions.Distribution._validate_args
        return random.getstate(), numpy_state, torch.get_rng_state().tolist(), checks

    threads, during, before = torch.get_num_threads(), [], snapshot()
    torch.set_num_threads(2)
    try:
        brief("ppo").learn(lambda *_: during.append(torch.get_num_threads()), 1)
        assert (during, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(threads)
    assert snapshot() == before


@pytest.mark.parametrize("name", KINDS)
def test_a_trained_agent_is_legal_everywhere_and_survives_copying(name):
    agent = brief(name).learn()
    twins = copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))
    states = np.tile(STATES, (30, 1))  # several blocks
    actions = agent.predict(states)[0]
    assert MODEL.action_masks(states)[np.arange(len(states)), actions].all()
    assert all(np.array_equal(twin.predict(states)[0], actions) for twin in twins)
    assert json.loads(json.dumps(agent.settings)) == agent.settings


def test_ppo_takes_the_likeliest_legal_action_rather_than_the_nearest():
    agent = brief("ppo").learn()
    layer = agent._actor.network.action_net
    layer.weight.data[:] = 0
    layer.bias.data[:] = torch.tensor([0, 5, 0, 0, 0, 0, 0, 9])
    assert agent.predict([[0, 0], [MODEL.position_limit - 4, 0]])[0].tolist() == [7, 1]


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_stored_numbers_are_the_acting_network_and_its_scales(name):
    assert brief(name).learn().stored_numbers == (2 + 1) * 8 + (8 + 1) * 8 + 2 * 2


@pytest.mark.parametrize("name", ["ppo", "a2c", "q-learning"])
def test_each_station_gets_a_legal_choice_and_no_table_is_built(name):
    model = make_model("ReentrantLine")
    agent = brief(name, model).learn()
    assert agent.predict([0, 4, 0, 0, 0, 2])[0].tolist() == [1, 2]
    assert "_table" not in vars(model)


@pytest.mark.parametrize("name", ["ppo", "q-learning"])
def test_index_observations_give_the_policy_of_vector_ones(name):
    env = gym.make("sojourn/LostSales-v0", observation="index")
    by_index = brief(name, env).learn().predict(np.arange(len(STATES)))[0]
    assert np.array_equal(by_index, brief(name).learn().predict(STATES)[0])


@pytest.mark.parametrize("name", KINDS)
def test_states_and_actions_keep_their_offset(name):
    table = TransitionTable.from_pairs([0, 1], [1, 0], [0, 0], [[0, 1], [1, 0]])
    model = ListedModel(replace(table.source.listing, state_offset=1, action_offset=5))
    assert brief(name, model).learn().predict([1, 2])[0].tolist() == [6, 5]


@pytest.mark.parametrize("name", BASELINES)
def test_the_defaults_shrink_to_fit_the_smallest_budget(name):
    assert BASELINES[name](MODEL, steps=100).learn().stored_numbers > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": {"learning_rat": 1}}, "Did you mean 'learning_rate'"),
        ({"settings": {"gamma": 0.9}}, "Pass discount="),
        ({"settings": {"gae_lambda": 2}}, "gae_lambda must be a number from 0 to 1"),
        ({"settings": {"net_arch": 64}}, "net_arch must list"),
        ({"settings": [1]}, "settings must be a dict"),
        ({"steps": 1000, "settings": {"n_envs": 500}}, "before the first update"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"discount": 1}, "discount=None"),
    ],
)
def test_a_bad_argument_is_named_at_construction(arguments, message):
    with pytest.raises(SojournError, match=message):
        PPOAgent(MODEL, **arguments)


def test_an_untrained_agent_says_so():
    with pytest.raises(SojournError, match="Call learn"):
        PPOAgent(MODEL).predict([0, 0])


def test_divergence_is_an_error_with_a_remedy():
    with pytest.raises(SojournError, match="Lower learning_rate"):
        PPOAgent(MODEL, steps=300, settings={"learning_rate": 1e30}).learn()


def test_problems_that_a_learner_cannot_hold_are_refused_at_once():
    with pytest.raises(SojournError, match="MultiDiscrete"):
        DQNAgent(make_model("ReentrantLine"))
    with pytest.raises(TooLargeError, match="Use PPOAgent"):
        QLearningAgent(make_model("ReentrantLine", stations=7))
    with pytest.raises(TooLargeError, match="state_vectors"):
        PPOAgent(TransitionTable.from_arrays([sparse.eye_array(6000)], np.zeros((6000, 1))))


def test_a_users_subclass_gets_our_defaults_and_its_own_arguments():
    seen = []

    class Mine(sb3.PPO):
        def __init__(self, *arguments, flavour=None, **keywords):
            seen.append((flavour, keywords["target_kl"]))
            super().__init__(*arguments, **keywords)

    settings = {"flavour": np.tanh, "target_kl": 0.1}
    agent = SB3Agent(MODEL, algorithm=Mine, steps=200, settings=settings).learn()
    assert seen == [(np.tanh, 0.1)]
    expected = PPOAgent(MODEL, steps=200).settings | {"flavour": "tanh", "target_kl": 0.1}
    assert agent.settings == expected


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        ("PPO", "must be a Stable-Baselines3 class"),
        (sb3_contrib.RecurrentPPO, "TrainedPolicy"),
        (sb3.SAC, "cannot train"),
    ],
)
def test_a_class_that_cannot_be_trained_rightly_is_refused(algorithm, message):
    with pytest.raises(SojournError, match=message):
        SB3Agent(MODEL, algorithm, steps=5000).learn()


def test_without_the_extra_q_learning_works_and_the_others_say_what_is_missing():
    script = """
import sys
from sojourn.agents.baselines import *
from sojourn.envs import make_model
QLearningAgent(make_model("LostSales"), steps=100).learn()
assert "torch" not in sys.modules
sys.modules["stable_baselines3"] = None
PPOAgent(make_model("LostSales"))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "MissingExtraError: PPOAgent needs the 'rl' extra" in result.stderr
