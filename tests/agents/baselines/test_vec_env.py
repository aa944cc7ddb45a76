"""Users' own Stable-Baselines3 code, on our VecEnv and through TrainedPolicy."""

import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("sb3_contrib")

from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from sojourn.agents.baselines import SB3VecEnv, TrainedPolicy
from sojourn.envs import SojournError, make_model
from sojourn.evaluation import evaluate

STATES = make_model("LostSales").list_states()


def vec_env(num_envs=4, **arguments):
    return SB3VecEnv(gym.make_vec("sojourn/LostSales-v0", num_envs, **arguments))


def test_one_copy_repeats_the_single_environment_and_resets_in_the_same_step():
    single = gym.make("sojourn/LostSales-v0", max_episode_steps=3)
    env = vec_env(1, max_episode_steps=3)
    env.seed(7)
    env.set_options({"state": [4, 2]})
    assert np.array_equal(env.reset()[0], single.reset(seed=7, options={"state": [4, 2]})[0])
    for _ in range(3):
        observation, reward, _, truncated, info = single.step(7)
        observations, rewards, dones, infos = env.step(np.array([7]))
        assert (rewards[0], dones[0]) == (pytest.approx(reward), truncated)
        assert infos[0]["TimeLimit.truncated"] == truncated
        assert all(np.array_equal(infos[0][key], value) for key, value in info.items())
    assert np.array_equal(infos[0]["terminal_observation"], observation)
    assert observations.tolist() == [[0, 0]]


def test_each_copy_can_start_at_its_own_index():
    env = vec_env(2, observation="index")
    env.set_options([{"state": 3}, {"state": 9}])
    assert env.reset().tolist() == [3, 9]


def test_a_trained_model_is_run_with_its_scaling_and_its_masks():
    # A strict environment would raise if training ever lacked the masks.
    env = VecNormalize(VecMonitor(vec_env(strict=True, max_episode_steps=20)))
    model = MaskablePPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(128)
    policy, count = TrainedPolicy(model, env), env.obs_rms.count
    masks = make_model("LostSales").action_masks(STATES)
    actions = policy.predict(STATES, action_masks=masks)[0]
    scaled = np.clip((STATES - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8), -10, 10)
    assert np.array_equal(actions, model.predict(scaled, deterministic=True, action_masks=masks)[0])
    assert masks[np.arange(len(STATES)), actions].all()
    assert not np.array_equal(actions, policy.predict(STATES)[0])
    assert not np.array_equal(
        actions, TrainedPolicy(model).predict(STATES, None, None, True, masks)[0]
    )
    assert np.array_equal(evaluate(make_model("LostSales"), policy).actions, actions)
    assert env.obs_rms.count == count


def test_a_model_that_knows_no_masks_is_not_given_them():
    env = VecMonitor(vec_env(max_episode_steps=5))
    policy = TrainedPolicy(PPO("MlpPolicy", env, seed=0))
    masked = policy.predict(STATES, action_masks=np.ones((len(STATES), 8)))[0]
    assert np.array_equal(masked, policy.predict(STATES)[0])
    assert evaluate_policy(policy, env, 4, return_episode_rewards=True)[1] == [5] * 4


def test_files_are_never_opened():
    with pytest.raises(SojournError, match="load it yourself"):
        TrainedPolicy("model.zip")
    with pytest.raises(SojournError, match="VecNormalize.load"):
        TrainedPolicy(PPO("MlpPolicy", vec_env()), "statistics.pkl")


def test_what_cannot_be_done_to_one_copy_is_refused():
    with pytest.raises(SojournError, match="make_vec"):
        SB3VecEnv(gym.make("sojourn/LostSales-v0"))
    with pytest.raises(SojournError, match="share"):
        vec_env().set_attr("strict", True, indices=0)
    with pytest.raises(SojournError, match="make_vec_env"):
        vec_env().env_method("reset")
