"""Environments whose table cannot be listed: the refusal is quick and true, or it is estimated."""

import sys

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from sojourn.agents import AutoAgent, ExactAgent, load_agent
from sojourn.envs import FiniteHorizon, SojournWarning, TransitionTable
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.unwrap import codec_of
from sojourn.envs.models.own_spaces import is_estimated
from sojourn.envs.support.deadline import OutOfTimeError, deadline
from sojourn.evaluation import evaluate

find = TransitionTable.from_gymnasium
CALLS = [0]


@pytest.fixture(autouse=True)
def counted(monkeypatch):
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.discover._SHORT_STEPS", 200)
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.discover._LONG_STEPS", 400)
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.search.MAX_BRANCHES", 15_000)
    CALLS[0] = 0


def clock(seconds):
    """A time limit by which each step takes a millisecond."""
    return deadline(lambda: seconds - CALLS[0] / 1000)


class Stall(gym.Env):
    """Stock up to 8 for 1 each, and sell at 3 to the customers of six streams. Leftovers keep."""

    observation_space, action_space = gym.spaces.Box(0, 99, (1,)), gym.spaces.Discrete(9)

    def __init__(self, has_seasons=False):
        self.has_seasons = has_seasons

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.season = 0, self.has_seasons * self.np_random.integers(2)
        return np.zeros(1), {}

    def step(self, action):
        CALLS[0] += 1
        bought = max(action - self.stock, 0)
        sold = min(self.stock + bought, self.np_random.poisson(0.5 + self.season, 6).sum())
        self.stock += bought - sold
        return np.array([self.stock]), 3 * sold - bought - self.stock / 2, False, False, {}


def stall_gain(level):
    sold = stats.poisson(3).expect(lambda demand: np.minimum(demand, level))
    return 2 * sold - (level - sold) / 2


class Drift(gym.Env):
    observation_space, action_space = gym.spaces.Box(-1e6, 1e6, (6,)), gym.spaces.Discrete(2)

    def __init__(self, is_real):
        self.is_real = is_real

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(6)
        return self.place, {}

    def step(self, action):
        CALLS[0] += 1
        rng = self.np_random
        self.place = self.place + (rng.normal(size=6) if self.is_real else rng.integers(2, size=6))
        return self.place, 0.0, False, False, {}


@pytest.mark.parametrize("estimate", [False, True])
@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (Drift(is_real=True), "observation x0 is real-valued"),
        (Drift(is_real=False), "too many states"),
        (gym.make("Pendulum-v1"), "needs discrete actions"),
    ],
)
def test_a_refusal_takes_few_steps_and_names_the_cause_and_the_remedy(env, cause, estimate):
    with pytest.raises(NoTableError, match=f"{cause}.*AutoAgent and DirectSearchAgent"):
        find(env, estimate=estimate)
    assert CALLS[0] < 120_000  # of the 3,000,000 that it may take


class Queues(gym.Env):
    """One server for several queues, each with room for `room` jobs. Their space has no bound."""

    def __init__(self, count, room):
        self.observation_space, self.room = gym.spaces.Box(0, np.inf, (count,)), room
        self.action_space = gym.spaces.Discrete(count)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = np.zeros(self.action_space.n)
        return self.jobs, {}

    def step(self, action):
        CALLS[0] += 1
        if self.np_random.random() < 0.4:
            self.jobs[self.np_random.integers(len(self.jobs))] += 1
        else:
            self.jobs[action] -= 1
        self.jobs = self.jobs.clip(0, self.room)
        return self.jobs, -self.jobs.sum(), False, False, {}


def test_unbounded_queues_are_refused_before_the_search_and_a_long_bounded_one_is_not():
    with pytest.raises(NoTableError, match=r"too many states: observation x\d takes"):
        find(Queues(6, np.inf), estimate=True)
    assert CALLS[0] < 20_000
    assert find(Queues(1, 2000)).n_states == 2001


def test_nothing_that_is_called_exact_gets_an_estimated_table():
    env = Stall()
    with clock(15), pytest.warns(SojournWarning, match="estimated from"):
        assert is_estimated(codec_of(env, None, estimate=True).model)
    for exact in (ExactAgent, lambda env: evaluate(env, lambda seen: 0)):
        with pytest.raises(NoTableError, match=r"draws can fall in over.*estimate=True"):
            exact(env)


def test_an_estimated_table_gives_a_good_policy_that_acts_in_any_state(tmp_path):
    with pytest.warns(SojournWarning, match=r"estimated from \d+ steps.*No value or bound"):
        table = find(Stall(), max_steps=40_000, estimate=True)
    agent = ExactAgent(table).learn()
    best = max(range(9), key=stall_gain)
    assert stall_gain(agent.predict([0])[0]) > 0.99 * stall_gain(best)
    assert agent.gain == pytest.approx(stall_gain(best), rel=0.1)
    assert not agent.bounds().proved
    assert "only an estimate" in AutoAgent(table).learn().summary
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    assert loaded.model.name == "Stall (estimated)"
    assert loaded.predict([50])[0] == agent.predict([8])[0]
    within = ExactAgent(FiniteHorizon(table, 3), discount=1).learn()
    assert within.value([1, 3]) == within.value([0, 3])  # which alone has three steps left


def test_hidden_state_is_found_among_samples_too():
    with pytest.raises(NoTableError, match=r"depend on self\.season"):
        find(Stall(has_seasons=True), estimate=True)


def test_a_search_gives_up_early_if_its_time_is_too_short_and_is_not_remembered():
    env = Stall()
    with clock(0.3), pytest.raises(OutOfTimeError):
        find(env, estimate=True)
    CALLS[0] = 0
    with clock(500), pytest.raises(NoTableError, match="within the time"):
        find(env)
    assert CALLS[0] < 10_000
    CALLS[0] = 0
    with clock(15), pytest.warns(SojournWarning, match="estimated"):
        assert find(env, estimate=True).n_states == 9


def test_a_draw_from_a_generator_that_no_code_shows_is_refused(monkeypatch):
    class Risky(Drift):
        def step(self, action):
            loss = 20_000 * (sys.modules["elsewhere"].random() < 1e-4)
            return self.place, -loss, False, False, {}

    monkeypatch.setitem(sys.modules, "elsewhere", np.random.default_rng(0))
    monkeypatch.setattr("threading.active_count", lambda: 1)
    with pytest.raises(NoTableError, match="draws from a numpy"):
        find(Risky(is_real=False))
