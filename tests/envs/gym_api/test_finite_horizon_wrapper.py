import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plain_envs import Fleet, Grid
from quantecon.markov import DiscreteDP, backward_induction

from sojourn.agents import ExactAgent, load_agent
from sojourn.envs import (
    FiniteHorizon,
    Model,
    SojournError,
    SojournWarning,
    TransitionTable,
    make_model,
)
from sojourn.envs.gym_api.unwrap import codec_of
from sojourn.evaluation import compare, evaluate

MAKERS = {
    "ours": lambda: gym.make("sojourn/LostSales-v0", lead_time=1),
    "toy text": lambda: gym.make("FrozenLake-v1"),
    "no table": lambda: gym.make("CartPole-v1"),
    "dict": Grid,
}


def backward(table, steps):
    problem = DiscreteDP(beta=0.5, **table.to_quantecon())
    problem.beta = 1
    return table.start_distribution @ backward_induction(problem, steps)[0][0]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", MAKERS)
def test_it_is_a_sound_environment_that_terminates_on_time(kind):
    env = FiniteHorizon(MAKERS[kind](), steps=3)
    check_env(env, skip_render_check=True)
    for twin in (env, pickle.loads(pickle.dumps(env)), *([env.spec.make()] if env.spec else [])):
        assert twin.reset(seed=0)[0][-1] == 3
        steps = [twin.step(np.int64(0)) for _ in range(3)]
        assert [(step[0][-1], *step[2:4]) for step in steps] == [(2, 0, 0), (1, 0, 0), (0, 1, 0)]


def test_frozen_lake_within_100_steps_agrees_with_gymnasiums_own_rollouts(tmp_path):
    env = gym.make("FrozenLake-v1")
    ExactAgent(FiniteHorizon(env, steps=100), discount=1).learn().save(tmp_path / "agent.json")
    agent = load_agent(tmp_path / "agent.json")
    value = agent.value([0, 100])
    assert value == pytest.approx(backward(TransitionTable.from_gymnasium(env), 100), abs=1e-10)
    states = agent.model.table.state_vectors
    policy = dict(zip(map(tuple, states.tolist()), agent.predict(states)[0], strict=True))
    wins, episodes = 0, 1500
    for seed in range(episodes):
        (cell, _), left, over = env.reset(seed=None if seed else 0), 100, False
        while not over:
            cell, reward, terminated, truncated, _ = env.step(policy[cell, left])
            left, over, wins = left - 1, terminated or truncated, wins + reward
    error = np.sqrt(value * (1 - value) / episodes)
    assert abs(wins / episodes - value) < 3 * error < 14 / 17 - value


def test_it_takes_the_place_of_a_time_limit():
    env = FiniteHorizon(gym.make("CliffWalking-v1", max_episode_steps=2), steps=4)
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(4)] == [(False, False)] * 3 + [(True, False)]
    assert evaluate(env, lambda observation: 0, discount=1).value == -4


def test_every_form_of_a_problem_has_the_same_optimum():
    model = make_model("LostSales", lead_time=1)
    assert isinstance(FiniteHorizon(model, 4), Model)
    fleet = Fleet(2)
    for form, table in [
        (model, model.table),
        (MAKERS["ours"](), model.table),
        (fleet, TransitionTable.from_gymnasium(fleet)),
    ]:
        env = FiniteHorizon(form, steps=4)
        agent = ExactAgent(env, discount=1).learn()
        assert evaluate(env, agent, discount=1).value == pytest.approx(backward(table, 4))
    assert agent.codec.observation_space() == env.observation_space
    assert agent(env.reset()[0]) in env.action_space


def test_an_agent_is_not_loaded_for_another_horizon(tmp_path):
    model = make_model("LostSales", lead_time=1)
    ExactAgent(FiniteHorizon(model, 2), discount=1).learn().save(tmp_path / "agent.json")
    with pytest.raises(SojournError, match="not the problem that was saved"):
        load_agent(tmp_path / "agent.json", env=FiniteHorizon(model, 3))


def test_stable_baselines_trains_on_it():
    sb3 = pytest.importorskip("stable_baselines3")
    env = FiniteHorizon(gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False), steps=2)
    model = sb3.PPO("MlpPolicy", env, n_steps=128, learning_rate=0.01, seed=0).learn(384)
    assert evaluate(env, model, discount=1).value == 1


def test_masks_are_offered_only_if_the_environment_has_them():
    assert not hasattr(FiniteHorizon(Grid(), 2), "action_masks")
    assert FiniteHorizon(Fleet(1), 2).action_masks().tolist() == [True, False]


def test_the_long_run_of_episodes_warns_once_at_the_users_line():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SojournWarning)
        compare(env, ["exact", lambda cell: 0], steps=2000)
        codec_of(env, 1)
    (warning,) = [each for each in caught if "has episodes" in str(each.message)]
    assert "discount=1" in str(warning.message)
    assert warning.filename == __file__
