"""`simulate` on environments that have only `reset` and `step`."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from plain_envs import STYLES, optimum

from sojourn.agents import ExactAgent
from sojourn.envs import FiniteHorizon, SojournError, SojournWarning, make_model
from sojourn.evaluation import evaluate, simulate


class Job(gym.Env):
    """Action a pays a + 1. It finishes the job with chance 1/4, and then takes 5 and not 1."""

    action_space = spaces.Discrete(3)
    observation_space = spaces.Dict(noise=spaces.Box(0, 1, (2,)), left=spaces.Discrete(2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(False), {}

    def step(self, action):
        done = self.draw() < 0.25
        return self.observe(done), action + 1, done, False, {"duration": 1 + 4 * done}

    def draw(self):
        return self.np_random.random()

    def observe(self, done):
        return {"noise": self.np_random.random(2, np.float32), "left": int(not done)}

    def action_masks(self):
        return np.array([True, True, False])


class LastLegal:
    def predict(self, observations, action_masks):
        assert observations["noise"].shape == (len(action_masks), 2)
        return action_masks.sum(axis=1) - 1, None


def balance(observation):
    return int(observation[2] + 0.5 * observation[3] + 0.05 * observation[1] > 0)


def covers(run, value):
    return abs(run.mean - value) <= 1.5 * run.half_width + 1e-12 < 0.1 * abs(value)


@pytest.mark.parametrize(("discount", "value"), [(1, 8), (0.9, 2 / (1 - 0.75 * 0.9)), (None, 1)])
@pytest.mark.filterwarnings("ignore:.*has episodes")
def test_each_criterion_matches_its_closed_form_with_masks_and_durations(discount, value):
    assert covers(simulate(Job(), LastLegal(), steps=8000, discount=discount, warm_up=8), value)


def test_a_discount_that_outlasts_the_episodes_weight_has_no_bias():
    class Endless(Job):
        def step(self, action):
            return {}, 1, False, False, {}

    run = simulate(gym.wrappers.TimeLimit(Endless(), 2), lambda seen: 0, steps=5000, discount=0.5)
    assert run.mean == pytest.approx(2, abs=0.003)


def test_the_return_of_cart_pole_counts_its_time_limit():
    run = simulate(gym.make("CartPole-v1", max_episode_steps=150), balance, steps=100, discount=1)
    assert (run.mean, run.half_width) == (150, 0)


def test_the_return_agrees_with_a_plain_loop_through_the_wrappers():
    env = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: 3 * reward)
    run = simulate(env, lambda seen: int(seen[2] > 0), steps=8000, discount=1)
    returns = np.zeros(200)
    for seed in range(200):
        seen, ended = env.reset(seed=seed)[0], False
        while not ended:
            seen, reward, ended, _, _ = env.step(int(seen[2] > 0))
            returns[seed] += reward
    assert abs(run.mean - returns.mean()) < 2 * run.half_width < 10


def test_the_long_run_of_episodes_points_to_their_return():
    with pytest.warns(SojournWarning, match="discount=1"):
        assert simulate(gym.make("CartPole-v1"), lambda seen: 0, steps=256, warm_up=8).mean == 1


@pytest.mark.parametrize("style", STYLES)
def test_an_agent_fitted_on_a_discovered_table_earns_its_optimum_in_the_environment(style):
    env = style()
    agent = ExactAgent(env, discount=env.discount).learn()
    run = simulate(env, agent, steps=5000, discount=env.discount, warm_up=40)
    assert abs(run.mean - optimum(env)) < 2 * run.half_width


def test_a_finite_horizon_is_played_to_its_end():
    env = FiniteHorizon(gym.wrappers.TimeLimit(Job(), 1), steps=2)
    assert covers(simulate(env, lambda seen: 0, steps=3000, discount=1), 1.75)


def test_an_environment_with_no_model_is_never_searched_for_a_table(monkeypatch):
    monkeypatch.setattr("sojourn.envs.gym_api.unwrap.discover", None)
    assert covers(simulate(Job(), lambda seen: 0, steps=6000, discount=1), 4)


def test_the_users_environment_is_left_as_it_was():
    env = gym.wrappers.RecordEpisodeStatistics(Job())
    env.reset(seed=1)
    before = pickle.dumps(env)
    simulate(env, LastLegal(), steps=500, discount=1)
    assert pickle.dumps(env) == before


def test_copies_share_nothing_through_a_closure_or_their_class():
    class Steps(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(1)
        taken = np.zeros(1)

        def __init__(self):
            self.fee, self.pay = 0, lambda: -self.fee

        def reset(self, *, seed=None, options=None):
            self.taken[0] = self.fee = 0
            return 0, {}

        def step(self, action):
            self.taken[0] += 1
            self.fee += 1
            return 0, self.pay(), self.taken[0] >= 3, False, {}

    assert simulate(Steps(), lambda seen: 0, steps=100, discount=1).mean == -(1 + 2 + 3)
    assert Steps.taken[0] == 0


def test_policies_meet_the_same_episodes():
    slow, quick = (simulate(Job(), lambda seen, a=a: a, steps=2000, discount=1) for a in (1, 0))
    assert slow.batches == pytest.approx(2 * quick.batches)
    assert slow.minus(quick).half_width == pytest.approx(quick.half_width)
    assert simulate(Job(), lambda seen: 0, steps=2000, discount=1, seed=1).mean != quick.mean


@pytest.mark.parametrize("source", ["private", "global"])
def test_draws_from_another_generator_are_independent_and_follow_the_seed(source):
    class Stray(Job):
        def __init__(self):
            self.generator = np.random.default_rng(0)

        def draw(self):
            return self.generator.random() if source == "private" else random.random()

    run = simulate(Stray(), lambda seen: 0, steps=6000, discount=1)
    assert covers(run, 4) and run == simulate(Stray(), lambda seen: 0, steps=6000, discount=1)


def test_a_policy_with_memory_learns_of_each_new_episode():
    class FirstStepOnly:
        def predict(self, observations, state=None, episode_start=None):
            assert state is None or len(state) == len(episode_start)
            return episode_start.astype(int), np.zeros(len(episode_start))

    assert covers(simulate(Job(), FirstStepOnly(), steps=6000, discount=1), 5)


def test_probabilities_are_drawn_from():
    class Even:
        def action_probabilities(self, observations, action_masks):
            return action_masks / 2

    assert covers(simulate(Job(), Even(), steps=6000, discount=1), 6)


def test_an_episode_that_never_ends_gets_no_number():
    class Endless(gym.Wrapper):
        def step(self, action):
            return 0, -1.0, False, False, {}

    with pytest.warns(SojournWarning, match="may never end"):
        run = simulate(Endless(Job()), lambda seen: 0, steps=100, discount=1)
    assert run.stable is False and np.isnan(run.mean)


def test_random_steps_that_never_changed_the_reward_give_a_warning():
    class Reliable(Job):
        def step(self, action):
            return self.observe(False), 1.0 if self.draw() > 1e-9 else -1e9, False, False, {}

    with pytest.warns(SojournWarning, match="too rare"):
        simulate(Reliable(), lambda seen: 0, steps=256, warm_up=0)


def test_our_own_environment_is_played_under_a_wrapper_that_changes_it():
    model = make_model("LostSales")
    env = gym.wrappers.TransformReward(gym.make("sojourn/LostSales-v0"), lambda r: 2 * r)
    run = simulate(env, lambda seen: 4, steps=10_000, warm_up=50)
    assert abs(run.mean - 2 * evaluate(model, lambda seen: 4).gain) <= 1.5 * run.half_width


@pytest.mark.parametrize(
    ("env", "policy", "message"),
    [
        (Job(), lambda seen: 3, "outside the action space"),
        (Job(), lambda seen: 0.5, "outside the action space"),
        (Job(), type("One", (), {"predict": lambda self, seen: (0, None)})(), "one at a time"),
        (Job(), np.zeros(4), "Pass a function"),
        (gym.make("Pendulum-v1"), lambda seen: 2.5, "outside the action space"),
    ],
)
def test_what_cannot_be_played_is_refused(env, policy, message):
    with pytest.raises(SojournError, match=message):
        simulate(env, policy, steps=100, discount=1)
