"""Real-valued and nested actions, the old `gym.Env`, and simulations that are given a time."""

import random
import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from old_gym_env import OldNewsvendor

from sojourn.agents import AutoAgent, DirectSearchAgent
from sojourn.envs import SojournError, SojournWarning
from sojourn.evaluation import compare, rollout, run_study, simulate

# With an order uniform on (0, 3), a day earns 4 E[level / 2 - level^2 / 18] - 3/2.
RANDOM = 5 * (4 * (1 - 13 / 54) - 1.5)


class Mixer(gym.Env):
    """An episode is one step. The amount should match what is shown, in mode 3."""

    observation_space = spaces.Dict(want=spaces.Box(0, 10, (1,)), mission=spaces.Text(9))
    action_space = spaces.Dict(
        amount=spaces.Box(0, 10, (1,)), rest=spaces.Tuple([spaces.Discrete(3, start=1)])
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen = {"want": self.np_random.uniform(0, 10, 1), "mission": "mix"}
        return self.seen, {}

    def step(self, action):
        assert self.action_space.contains(action)
        miss = abs(action["amount"][0] - self.seen["want"][0])
        return self.seen, (action["rest"][0] == 3) - miss, True, False, {}


def matching(seen):
    return {"amount": seen["want"], "rest": (3,)}


def test_an_old_gym_env_with_box_actions_earns_what_theory_says():
    found = compare(
        OldNewsvendor(), {"best": lambda seen: 0.75 * seen, "any": "random"}, discount=1, steps=6000
    )
    assert found["best"].simulated == pytest.approx(OldNewsvendor.BEST, rel=0.05)
    assert found["any"].simulated == pytest.approx(RANDOM, rel=0.1)


def test_nested_actions_are_played_and_recorded():
    assert simulate(Mixer(), matching, discount=1, steps=100, seed=1).mean == pytest.approx(1, 1e-5)
    run = rollout(Mixer(), matching, steps=3)
    assert run.actions["amount"] == pytest.approx(run.observations["want"])
    with pytest.raises(SojournError, match="outside the action space"):
        simulate(Mixer(), lambda seen: {"amount": seen["want"]}, discount=1, steps=100)


class Wasteful(gym.Env):
    """Action 1 draws more from the global generators than 0 does, after the one reward is drawn."""

    observation_space, action_space = spaces.Box(0, 1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return np.zeros(1), {}

    def step(self, action):
        draws = [np.random.rand() + random.random() for _ in range(1 + action)]  # noqa: NPY002
        self.age += 1
        return np.zeros(1), draws[0] * (self.age == 1), self.age == 2, False, {}


def test_policies_meet_the_same_draws_of_the_global_generators():
    one, other = (simulate(Wasteful(), lambda _, a=a: a, discount=1, steps=3200) for a in (0, 1))
    assert one.half_width > 0
    assert one.batches.tolist() == other.batches.tolist()


class Slow(Wasteful):
    """Each step takes 10 ms, on a clock that counts only those."""

    action_space = spaces.Box(0, 1)
    clock = np.zeros(1)

    def step(self, action):
        Slow.clock[0] += 0.01
        return np.zeros(1), random.random(), self.ends, False, {}

    def __init__(self, ends):
        self.ends = ends


@pytest.fixture
def clock(monkeypatch):
    Slow.clock[0] = 0.0
    monkeypatch.setattr(time, "perf_counter", lambda: Slow.clock[0])
    return Slow.clock


@pytest.mark.parametrize("discount", [None, 1])
def test_a_simulation_keeps_to_its_time(clock, discount):
    found = simulate(Slow(discount == 1), lambda _: 0, discount=discount, seconds=60)
    assert 20 < clock[0] < 60
    assert 1000 < found.steps < 6000
    assert abs(found.mean - 0.5) < 2 * found.half_width < 0.05


def test_ample_time_changes_nothing_and_a_shortened_run_still_pairs(clock):
    plain, ample, short = (
        simulate(Slow(True), lambda _: 0, discount=1, steps=640, seconds=seconds)
        for seconds in (None, 10, 3)
    )
    assert plain == ample != short
    assert short.minus(plain).steps == short.steps
    with pytest.warns(SojournWarning, match="score_seconds left time"):
        compare(Slow(True), "random", discount=1, score_seconds=3)


def test_an_endless_episode_does_not_outlast_the_time_for_long(clock):
    with pytest.raises(SojournError, match="had not ended after 61"):
        simulate(Slow(False), lambda _: 0, discount=1, seconds=1)


def test_a_long_wait_is_announced_at_its_start(clock, caplog):
    def policy(_):
        if caplog.text:
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        simulate(Slow(True), policy, discount=1, steps=60_000)
    assert "about 10 minutes" in caplog.text
    assert clock[0] < 4


def test_a_study_runs_an_old_gym_env_within_its_time_for_scoring(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'problems = ["OldNewsvendor"]\nagents = ["random"]\n'
        "discount = 1\nsteps = 1_000_000_000\nscore_seconds = 1"
    )
    with pytest.warns(SojournWarning, match="score_seconds left time"):
        found = run_study(study, tmp_path, workers=1, own_problems=[OldNewsvendor])
    assert found.comparisons["OldNewsvendor"]["random"].simulated == pytest.approx(RANDOM, rel=0.3)


def test_the_searches_are_compared_on_an_old_gym_env():
    env = OldNewsvendor()
    agents = [kind(env, discount=1, steps=30_000) for kind in (AutoAgent, DirectSearchAgent)]
    found = compare(env, agents, discount=1, steps=6000)
    for name in ("auto", "direct"):
        assert found[name].simulated == pytest.approx(OldNewsvendor.BEST, rel=0.06)
    with pytest.raises(SojournError, match="auto and direct"):
        compare(env, "pia", discount=1)
