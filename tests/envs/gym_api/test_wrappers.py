import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plain_models import (
    CompiledTwoQueues,
    CompiledWalk,
    TwoQueues,
    Walk,
    Workshop,
    best_by_enumeration,
    textbook_value_iteration,
    unequal_stays,
)

from sojourn.agents import ExactAgent, Indicators, PIAAgent
from sojourn.envs import ModelTimeLimit, OneClock, SemiMarkovEnv, SojournError, TransitionTable
from sojourn.evaluation import evaluate

MODELS = [Workshop(), CompiledWalk(), TwoQueues(1), CompiledTwoQueues(1), unequal_stays()]
WRAPPERS = [
    OneClock,
    lambda env: OneClock(env, discount=0.9),
    lambda env: ModelTimeLimit(env, 50.0),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_textbook_loop_on_one_clock_finds_the_discounted_optimum(model):
    env = OneClock(SemiMarkovEnv(model, observation="index"), discount=0.5)
    assert env.P is env.unwrapped.P
    values, _ = textbook_value_iteration(
        env.P, env.observation_space.n, model.n_actions, env.step_discount
    )
    assert values == pytest.approx(best_by_enumeration(model, 0.5), rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_the_best_reward_per_step_on_one_clock_is_the_optimal_gain(model):
    table = OneClock(SemiMarkovEnv(model)).unwrapped.table
    per_step = TransitionTable.from_pairs(
        table.pair_states, table.pair_actions, table.rewards, table.transitions
    )
    assert ExactAgent(per_step).learn().gain == pytest.approx(best_by_enumeration(model, None))


def test_a_textbook_loop_prefers_the_short_stay_on_the_long_run_clock():
    env = OneClock(SemiMarkovEnv(unequal_stays()))
    assert textbook_value_iteration(env.P, 1, 2, 0.9)[1].tolist() == [0]


def test_steps_on_one_clock_average_to_the_gain():
    env = OneClock(SemiMarkovEnv(Workshop()))
    observation, total = env.reset(seed=0)[0], 0.0
    for _ in range(40_000):
        observation, reward, *_ = env.step(int(observation[0]))
        total += reward
    gain = evaluate(Workshop(), lambda observation: int(observation[0])).gain
    assert total / 40_000 == pytest.approx(gain, rel=0.03)


def test_agents_take_the_wrapper_with_either_discount():
    env, best = OneClock(SemiMarkovEnv(Workshop()), 0.9), best_by_enumeration(Workshop(), 0.9)
    for discount in (0.9, env.step_discount):
        agent = ExactAgent(env, discount=discount).learn()
        assert agent.value([[0], [1], [2]]) == pytest.approx(best, rel=1e-6)
    gain = ExactAgent(OneClock(SemiMarkovEnv(Workshop()))).learn().gain
    assert gain == pytest.approx(best_by_enumeration(Workshop(), None))


def test_a_planner_works_on_the_steps_of_a_clocked_station_model():
    env = OneClock(SemiMarkovEnv(CompiledTwoQueues(1)), 0.9)
    agent = PIAAgent(env, discount=env.step_discount, basis=Indicators(), weights="uniform").learn()
    values = evaluate(env, agent, discount=0.9).values
    assert values == pytest.approx(best_by_enumeration(TwoQueues(1), 0.9), rel=1e-6)


def test_one_clock_draws_the_problem_that_it_was_made_from():
    env = gym.make("sojourn/CrissCross-v0", buffer=2, render_mode="ansi")
    clocked = OneClock(env)
    for each in (env, clocked):
        each.reset(options={"state": [2, 0, 1]})
    assert clocked.render() == env.render()


@pytest.mark.parametrize(("discount", "tau"), [(None, 0.25), (0.5, 1 - 0.5**0.25)])
def test_a_frame_on_one_clock_shows_the_time_of_the_problem(discount, tau):
    env = OneClock(SemiMarkovEnv(unequal_stays(), render_mode="ansi"), discount, tau)
    for each in (env, SemiMarkovEnv(env.unwrapped.table, render_mode="ansi")):
        each.reset(seed=0)
        for _ in range(3):
            each.step(0)
        assert "time 0.75 " in each.render()


@pytest.mark.parametrize(("made_for", "asked"), [(None, 0.9), (0.9, None), (0.9, 0.5)])
def test_a_clock_made_for_another_criterion_is_refused(made_for, asked):
    with pytest.raises(SojournError, match="OneClock was made for"):
        ExactAgent(OneClock(SemiMarkovEnv(Workshop()), made_for), discount=asked)


def test_a_network_with_no_table_gets_the_pace_of_its_busiest_state():
    env = gym.make("sojourn/ReentrantLine-v0", stations=2)
    rate = 2 * 9 / 140 + 1 / 2 + 1
    assert OneClock(env).tau == pytest.approx(1 / rate)
    assert OneClock(env, np.exp(-0.1)).tau == pytest.approx(0.1 / (0.1 + rate))


def test_a_sampled_least_stay_is_halved_for_safety():
    assert OneClock(SemiMarkovEnv(CompiledWalk(10**12))).tau == pytest.approx(0.35)


def test_too_large_a_tau_is_refused_at_once_or_at_the_step_that_shows_it():
    with pytest.raises(SojournError, match=r"tau must be at most 1\.0"):
        OneClock(SemiMarkovEnv(unequal_stays()), tau=2)
    env = OneClock(SemiMarkovEnv(Walk(10**12)), tau=1)
    env.reset(seed=0)
    with pytest.raises(SojournError, match="smaller tau"):
        env.step(0)


def test_the_wrapped_environment_is_untouched_and_its_step_limit_holds():
    inner = gym.make("sojourn/CrissCross-v0", buffer=2, max_episode_steps=2)
    env = OneClock(inner)
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(2)] == [False, True]
    inner.reset(seed=0)
    assert inner.step(0)[4]["duration"] != 1


def test_one_clock_keeps_the_ends_of_episodes():
    table = TransitionTable.from_gymnasium(gym.make("CliffWalking-v1"))
    env = OneClock(SemiMarkovEnv(table), 0.9)
    env.reset(options={"state": 35})
    assert env.step_discount == pytest.approx(0.9)
    assert env.step(2)[1:3] == (pytest.approx(-1), True)


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_masks_pass_through(wrap):
    env = wrap(SemiMarkovEnv(Workshop()))
    assert env.reset(options={"state": [2]})[1]["action_mask"].tolist() == [0, 0, 1]
    assert env.action_masks().tolist() == [False, False, True]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_pass_gymnasiums_checker(wrap):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        check_env(wrap(gym.make("sojourn/CrissCross-v0", buffer=2)))


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_pickle_in_mid_run(wrap):
    env = wrap(SemiMarkovEnv(Workshop()))
    env.reset(seed=0)
    env.step(0)
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env), env]
    runs = [[each.step(0)[1:4] for _ in range(60)] for each in twins]
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_refuse_an_environment_without_durations(wrap):
    with pytest.raises(SojournError, match="Sojourn environment"):
        wrap(gym.make("FrozenLake-v1"))


def test_an_episode_is_truncated_by_the_stay_that_reaches_the_time():
    env = ModelTimeLimit(SemiMarkovEnv(unequal_stays()), 7)
    for _ in range(2):
        env.reset(seed=0)
        steps = [env.step(action) for action in (0, 1, 1)]
        assert [step[4]["elapsed_time"] for step in steps] == [1, 6, 11]
        assert [step[2:4] for step in steps] == [(False, False), (False, False), (False, True)]


def test_a_step_on_one_clock_counts_for_tau_of_model_time_in_either_order():
    base = SemiMarkovEnv(unequal_stays())
    for env in (
        ModelTimeLimit(OneClock(base, tau=0.1), 1),
        OneClock(ModelTimeLimit(base, 1), tau=0.1),
    ):
        env.reset(seed=0)
        assert [env.step(1)[3] for _ in range(10)] == [False] * 9 + [True]


def test_one_clock_leaves_the_records_of_the_original_alone():
    limited = gym.make("sojourn/CrissCross-v0", buffer=2, max_episode_steps=3)
    original = gym.wrappers.RecordEpisodeStatistics(limited)
    env = OneClock(original)
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    assert list(env.get_wrapper_attr("length_queue")) == [3]
    assert not original.length_queue and not original.return_queue


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_steps_of_a_vector_on_one_clock_average_to_the_gain(mode):
    made = gym.make_vec("sojourn/Maintenance-v0", 8, mode, max_episode_steps=-1)
    recorded = gym.wrappers.vector.RecordEpisodeStatistics(made)
    envs, single = OneClock(recorded), OneClock(gym.make("sojourn/Maintenance-v0"))
    agent, rewards = ExactAgent(envs).learn(), []
    observations, info = envs.reset(seed=0)
    for _ in range(2000):
        observations, reward, _, _, info = envs.step(agent.predict(observations)[0])
        rewards.append(reward)
    assert np.mean(rewards) == pytest.approx(-95 / 219, rel=0.1)  # Tijms
    assert (info["duration"] == 1).all() and (envs.action_masks() == info["action_mask"]).all()
    assert envs.tau == single.tau and envs.env.episode_lengths.min() == 2000
    assert not recorded.episode_lengths.any()


def test_a_vector_on_one_clock_keeps_its_settings_and_gives_the_discount_of_a_step():
    made = gym.make_vec("sojourn/CrissCross-v0", 2, buffer=2, autoreset_mode="SameStep")
    envs = OneClock(made, discount=0.9, tau=0.01)
    assert envs.step_discount == pytest.approx(0.99) and envs.unwrapped.max_episode_steps == 1000
    assert envs.metadata["autoreset_mode"] is gym.vector.AutoresetMode.SAME_STEP
    with pytest.raises(SojournError, match="only once"):
        OneClock(envs)
    with pytest.raises(SojournError, match=r"wrappers=\[OneClock\]"):
        OneClock(gym.make_vec("CartPole-v1", 2))


def test_one_clock_says_that_total_reward_needs_none():
    with pytest.raises(SojournError, match="Leave OneClock out"):
        OneClock(SemiMarkovEnv(Workshop()), discount=1)
