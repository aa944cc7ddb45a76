"""The figures are from a program that shares nothing with Sojourn."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from sojourn.envs import SemiMarkovEnv, make_model
from sojourn.envs.engine.rollout_loop import LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts

FIGURES = [(5, 29.96, 30.06), (10, 57.95, 57.98), (20, 113.75, 113.82)]


@pytest.mark.parametrize(("stores", "bound", "cost"), FIGURES)
def test_the_bound_and_base_stock_match_a_separate_program(stores, bound, cost):
    model = make_model("Warehouse", stores=stores)
    assert -model.known_bound() == pytest.approx(bound, abs=0.01)
    runs = Rollouts(model, model.heuristics()["echelon-base-stock"], 4, np.random.default_rng(0))
    runs.run(100)
    totals = runs.run(15_000).sum(axis=0)
    assert -totals[REWARD] / totals[LENGTH] == pytest.approx(cost, rel=0.01)


def test_the_bound_is_offered_only_for_the_long_run_with_backlog():
    assert make_model("Warehouse").known_bound(0.9) is None
    assert make_model("Warehouse", lost_sales=True).known_bound() is None


@pytest.mark.parametrize(("lost_sales", "store"), [(True, 0), (False, -10)])
def test_demand_that_is_not_met_is_lost_or_stays_owed(lost_sales, store):
    env = SemiMarkovEnv(make_model("Warehouse", stores=1, lost_sales=lost_sales))
    env.reset(seed=1, options={"state": [4, 5, 6, store, 7]})
    observation, reward, *_ = env.step([2, 3])
    short = (-reward - 0.5) / 9
    assert short > -store
    assert observation.tolist() == [1 + 5, 6, 2, 7 if lost_sales else 7 - short, 3]


@pytest.mark.filterwarnings("error")
def test_twenty_stores_pass_both_checks_and_train_under_ppo():
    env = gym.make("sojourn/Warehouse-v0", stores=20, render_mode="rgb_array")
    check_env(env.unwrapped)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)
    ppo = pytest.importorskip("stable_baselines3").PPO
    agent = ppo("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)
    before = agent.policy.parameters_to_vector()
    assert not np.array_equal(before, agent.learn(64).policy.parameters_to_vector())
