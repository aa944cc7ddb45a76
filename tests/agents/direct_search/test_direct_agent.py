import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from sojourn.agents import AutoAgent, DirectSearchAgent, ExactAgent, StopReason, load_agent
from sojourn.agents.agent_file import _digest, read_agent_file
from sojourn.agents.direct_search.search import DirectSearch
from sojourn.agents.solvers.contest import Contest
from sojourn.envs import SojournError, SojournWarning, make_model
from sojourn.evaluation import evaluate, simulate

SAMPLES = Path(__file__).parents[1] / "samples"
LEVEL = stats.norm(50, 10).ppf(0.9)


class Newsvendor(gym.Env):
    """Stock is raised at once, and carries over. The best level is the 90% quantile of demand."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(0, 150, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0.0
        return np.array([self.stock]), {}

    def step(self, action):
        self.stock += action[0] - self.np_random.normal(50, 10)
        return np.array([self.stock]), -max(self.stock, -9 * self.stock), False, False, {}


class Doors(gym.Env):
    """One step. The open door with the highest prize is the best, and a shut one is an error."""

    observation_space = spaces.Dict(
        prizes=spaces.Box(0, 1, (4,), np.float64), action_mask=spaces.MultiBinary(4)
    )
    action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        is_open = (np.arange(4) != self.np_random.integers(4)).astype(np.int8)
        self.seen = {"prizes": self.np_random.random(4), "action_mask": is_open}
        return self.seen, {}

    def step(self, action):
        assert self.seen["action_mask"][action]
        return self.seen, self.seen["prizes"][action], True, False, {}


def order_up_to(parameters, observation):
    return [parameters[0] - observation[0]]


@pytest.fixture(scope="module", autouse=True)
def one_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="module")
def newsvendor():
    return DirectSearchAgent(Newsvendor(), steps=500_000).learn()


def test_a_real_amount_reaches_the_newsvendor_cost(newsvendor):
    least = 10 * 10 * stats.norm.pdf(stats.norm.ppf(0.9))
    assert -simulate(Newsvendor(), newsvendor, steps=30_000).mean == pytest.approx(least, rel=0.04)
    assert newsvendor.gain == pytest.approx(-least, rel=0.06)
    assert "linear amounts" in newsvendor.summary or "hidden units" in newsvendor.summary


def test_an_agent_with_no_model_is_saved_and_acts_without_its_environment(newsvendor, tmp_path):
    newsvendor.save(tmp_path / "agent.json")
    stocks = np.linspace(-30, 80, 12)[:, None]
    for env in (None, Newsvendor()):
        loaded = load_agent(tmp_path / "agent.json", env=env)
        np.testing.assert_array_equal(loaded.predict(stocks)[0], newsvendor.predict(stocks)[0])
    assert loaded.summary == newsvendor.summary
    assert Newsvendor.action_space.contains(loaded(stocks[0]))
    with pytest.raises(SojournError, match="other spaces"):
        load_agent(tmp_path / "agent.json", env=Doors())
    with pytest.raises(SojournError, match="no values or bounds"):
        loaded.value(stocks[0])


def test_a_network_whose_edges_leave_its_nodes_is_refused(newsvendor, tmp_path):
    newsvendor.save(path := tmp_path / "agent.json")
    content = read_agent_file(path)
    content["policy"]["network"]["sources"][0] = 10**9
    header = {"format": "sojourn-agent", "version": 3, "sha256": _digest(content)}
    path.write_text(json.dumps(header | content))
    with pytest.raises(SojournError, match="do not fit its nodes"):
        load_agent(path)


@pytest.mark.parametrize("first", [30, 30.0])
def test_a_rule_is_tuned_to_the_critical_fractile(first, tmp_path):
    agent = DirectSearchAgent(Newsvendor(), rule=order_up_to, parameters=[first], steps=150_000)
    assert agent.learn().parameters[0] == pytest.approx(LEVEL, abs=1.5)
    assert agent.parameters.dtype == np.array(first).dtype
    agent.save(tmp_path / "rule.json")
    with pytest.raises(SojournError, match=r"rule=\.\.\."):
        load_agent(tmp_path / "rule.json")
    loaded = load_agent(tmp_path / "rule.json", rule=order_up_to)
    assert loaded(np.array([5.0])) == agent.parameters[0] - 5


def test_labels_keep_to_a_mask_in_the_observation_and_the_seed_fixes_the_result():
    one, other = (DirectSearchAgent(Doors(), discount=1, steps=15_000).learn() for _ in range(2))
    np.testing.assert_array_equal(one.parameters, other.parameters)
    best_of_three = 0.75
    assert simulate(Doors(), one, discount=1, steps=4000).mean > best_of_three - 0.025


def test_worker_processes_give_the_scores_of_this_one(monkeypatch):
    from sojourn.agents.direct_search.played import PlayedRule
    from sojourn.agents.racing import played_arena
    from sojourn.agents.racing.arena import Sample
    from sojourn.envs.gym_api.stepped import EnvMaker

    monkeypatch.setattr(played_arena, "thread_count", lambda: 2)
    arena = played_arena.PlayedArena(EnvMaker(Newsvendor(), None), None)
    rule = PlayedRule(arena.env.actions, order_up_to, np.zeros(1), np.zeros(1, bool))
    levels, sample = np.array([[40.0], [60.0], [90.0]]), Sample(3, 2, 2000)
    here = [each.value for each in arena.play_each(rule, levels, sample)]
    with arena.on_every_core():
        for started in arena._started:
            started.result()
        monkeypatch.setattr(played_arena, "_play", None)  # so that only a worker can answer
        assert [each.value for each in arena.play_each(rule, levels, sample)] == here


def test_a_compiled_model_comes_near_its_optimum_and_has_values(tmp_path):
    model = make_model("LostSales", lead_time=2)
    agent = DirectSearchAgent(model, steps=6_000_000).learn()
    best, own = ExactAgent(model).learn().gain, evaluate(model, agent).value
    assert own == pytest.approx(best, rel=0.02)
    bounds = agent.bounds()
    assert bounds.lower <= own <= best <= bounds.upper
    agent.save(tmp_path / "agent.json")
    states = model.table.state_vectors
    np.testing.assert_array_equal(load_agent(tmp_path / "agent.json")(states), agent(states))


def test_ctrl_c_leaves_the_best_policy_so_far():
    class Interrupted(Newsvendor):
        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps == 30_000:
                raise KeyboardInterrupt
            return super().step(action)

    with pytest.warns(SojournWarning, match="interrupted"):
        agent = DirectSearchAgent(Interrupted(), steps=10**6).learn()
    assert agent.result.stop_reason == StopReason.INTERRUPTED
    assert Newsvendor.action_space.contains(agent(np.zeros(1)))


class Trail(gym.Env):
    """Each step forward costs 1 and stopping ends it. The prize, if any, is 12 steps on."""

    observation_space, action_space = spaces.Box(0, 100, (1,)), spaces.Discrete(3)

    def __init__(self, prize):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        goes_on = action == (1 if self.place < 6 else 2)
        self.place += goes_on
        reward = self.prize * (self.place == 12) - 1.0 * goes_on
        return np.float32([self.place]), reward, not goes_on or self.place == 12, False, {}


def test_a_prize_behind_costly_steps_is_found_and_its_absence_is_warned_of():
    assert DirectSearchAgent(Trail(50), discount=1, steps=100_000).learn().result.kept[
        "score"
    ] == pytest.approx(50 - 12)
    with pytest.warns(SojournWarning, match="saw none"):
        DirectSearchAgent(Trail(0), discount=1, steps=3000).learn()


class Pennies(gym.Env):
    """It pays for a change of action, which no policy of a constant observation makes."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.last = None
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward, self.last = float(action != self.last), action
        ends = self.np_random.random() < 0.1
        return np.zeros(1, np.float32), reward + self.np_random.random(), ends, False, {}


def test_a_policy_that_random_actions_beat_is_warned_of():
    with pytest.warns(SojournWarning, match="worse than random actions"):
        DirectSearchAgent(Pennies(), discount=1, steps=20_000).learn()


def test_auto_keeps_a_start_that_it_cannot_beat(tmp_path):
    starts = [lambda stock: [0.0], lambda stock: order_up_to([LEVEL], stock)]
    agent = AutoAgent(Newsvendor(), start=starts, steps=40_000).learn()
    assert "It kept your policy 2" in agent.summary
    assert "Your policy 1: reward" in agent.summary
    assert agent(np.array([3.0])) == pytest.approx(LEVEL - 3)
    with pytest.raises(SojournError, match="a file holds no code"):
        agent.save(tmp_path / "agent.json")


@pytest.mark.parametrize(
    "arguments",
    [{"rule": order_up_to}, {"parameters": [1]}, {"rule": order_up_to, "parameters": ["high"]}],
)
def test_a_rule_needs_numbers_to_start_from(arguments):
    with pytest.raises(SojournError, match="parameters"):
        DirectSearchAgent(Newsvendor(), **arguments)


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(DirectSearch, "run", lambda search, budget: None)
    monkeypatch.setattr(Contest, "run", lambda contest, budget: None)


@pytest.mark.usefixtures("no_search")
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_an_agent_that_auto_keeps_as_its_start_is_saved(tmp_path):
    given = {"rule": order_up_to, "parameters": [LEVEL], "steps": 1}
    start = DirectSearchAgent(Newsvendor(), **given).learn()
    agent = AutoAgent(Newsvendor(), start=start, steps=1).learn()
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json", rule=order_up_to)
    assert loaded(np.array([3.0])) == pytest.approx(LEVEL - 3)


class Pairs(gym.Env):
    """It has a mask, and refuses more than two switches all the same."""

    action_space = spaces.MultiBinary(5)

    def __init__(self, observation_space):
        self.observation_space = observation_space

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(0)
        self.seen = self.observation_space.sample()
        return self.seen, {}

    def action_masks(self):
        return np.ones(10, bool)

    def step(self, action):
        assert action.sum() <= 2
        return self.seen, action[4], True, False, {}


@pytest.mark.usefixtures("no_search")
@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize(
    "space",
    [
        spaces.Sequence(spaces.Discrete(3)),
        spaces.Sequence(spaces.Box(0, 1, (1,)), stack=True),
        spaces.OneOf([spaces.Discrete(3), spaces.Box(0, 1, (2,))]),
    ],
)
def test_observations_of_no_fixed_shape_are_saved_and_a_limit_on_switches_is_kept(space, tmp_path):
    env = Pairs(space)
    agent = DirectSearchAgent(env, discount=1, steps=1).learn()
    agent.save(tmp_path / "agent.json")
    seen, loaded = env.reset()[0], load_agent(tmp_path / "agent.json")
    assert loaded(seen).tolist() == agent(seen).tolist() == [1, 1, 0, 0, 0]
