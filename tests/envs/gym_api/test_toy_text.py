import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from taxi import TAXI

from sojourn.agents import ExactAgent
from sojourn.envs import SemiMarkovEnv, SojournError, SojournWarning, TransitionTable
from sojourn.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*has episodes")

IDS = [
    "FrozenLake-v1",
    "FrozenLake8x8-v1",
    "CliffWalking-v1",
    "CliffWalkingSlippery-v1",
    TAXI,
]


class Offset(gym.Env):
    """Action -1 stays. Action 0 moves to the other state, and pays 3 if that is state 1."""

    def __init__(self, starts=(2,)):
        self.observation_space = gym.spaces.Discrete(2, start=1)
        self.action_space = gym.spaces.Discrete(2, start=-1)
        self.starts = starts
        self.P = {
            1: {-1: [(1.0, 1, 2.0, False)], 0: [(1.0, 2, 0.0, False)]},
            2: {-1: [(1.0, 2, 0.0, False)], 0: [(1.0, 1, 3.0, False)]},
        }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.choice(self.starts), {}


@pytest.mark.parametrize("name", IDS)
def test_values_agree_with_quantecon(name):
    env = gym.make(name)
    count, actions = env.observation_space.n, env.action_space.n
    rewards, moves = np.zeros((count + 1, actions)), np.zeros((count + 1, actions, count + 1))
    moves[count, :, count] = 1
    for state, offered in env.unwrapped.P.items():
        for action, outcomes in offered.items():
            for probability, target, reward, terminated in outcomes:
                rewards[state, action] += probability * reward
                moves[state, action, count if terminated else target] += probability
    expected = DiscreteDP(rewards, moves, 0.99).solve("policy_iteration").v[:count]
    agent = ExactAgent(env, discount=0.99).learn()
    assert agent.value(np.arange(count)) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "discount"),
    [
        ("FrozenLake-v1", 0.95),
        ("FrozenLake-v1", None),
        ("CliffWalkingSlippery-v1", 0.95),
        (TAXI, 0.95),
        (TAXI, None),
    ],
)
def test_rollouts_in_gymnasiums_own_environment_agree_with_the_value(name, discount):
    env = gym.make(name, max_episode_steps=-1)
    agent = ExactAgent(env, discount=discount).learn()
    value = evaluate(env, agent, discount=discount).value
    policy = agent.predict(np.arange(env.observation_space.n))[0].tolist()
    env.reset(seed=0)
    errors = []
    for _ in range(400):
        observation, rewards, terminated = env.reset()[0], [], False
        while not terminated:
            assert len(rewards) < 10_000
            observation, reward, terminated, _, _ = env.step(policy[observation])
            rewards.append(reward)
        if discount is None:
            errors.append(sum(rewards) - value * len(rewards))
        else:
            errors.append(rewards @ discount ** np.arange(len(rewards)) - value)
    assert abs(np.mean(errors)) < 4 * np.std(errors) / np.sqrt(len(errors))


def test_cliff_walking_ends_where_gymnasium_says():
    agent = ExactAgent(gym.make("CliffWalking-v1"), discount=0.9).learn()
    assert agent.value(36) == pytest.approx(-7.4581, abs=1e-4)


def test_in_the_long_run_cliff_walking_gains_nothing_by_ending():
    assert ExactAgent(gym.make("CliffWalking-v1")).learn().gain == pytest.approx(-1)


def test_in_the_long_run_an_episode_restarts_at_no_delay():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    table = TransitionTable.from_gymnasium(env)
    for form in (env, table, SemiMarkovEnv(table)):
        assert ExactAgent(form).learn().gain == pytest.approx(1 / 6)  # the goal is 6 steps away


@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_policy_is_shown_only_gymnasiums_own_observations(discount):
    actions = np.array([1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0])
    env = gym.make("FrozenLake-v1", is_slippery=False)
    result = evaluate(env, lambda observation: actions[observation], discount=discount)
    assert result.value == pytest.approx(1 / 6 if discount is None else 0.9**5)


def test_a_next_state_listed_twice_adds_up():
    table = TransitionTable.from_gymnasium(gym.make("FrozenLake-v1"))
    assert table.transitions[[0]].toarray()[0, [0, 4]] == pytest.approx([2 / 3, 1 / 3])


def test_the_table_plays_episodes_from_the_start_distribution():
    taxi = gym.make(TAXI)
    table = TransitionTable.from_gymnasium(taxi)
    assert table.start_distribution == pytest.approx([*taxi.unwrapped.initial_state_distrib, 0])
    env = SemiMarkovEnv(table)
    env.reset(options={"state": taxi.unwrapped.encode(0, 0, 4, 0)})
    assert env.step(5)[:3] == (500, 20, True)
    assert table.state_label([500]) == "end"


def test_offsets_of_discrete_spaces_are_kept():
    env = SemiMarkovEnv(TransitionTable.from_gymnasium(Offset()))
    assert env.observation_space == Offset().observation_space
    assert env.action_space == Offset().action_space
    assert env.reset(seed=0)[0] == 2
    assert dict(env.P) == Offset().P
    agent = ExactAgent(Offset(), discount=0.5).learn()
    assert agent.predict([1, 2])[0].tolist() == [-1, 0]
    assert agent.value([1, 2]) == pytest.approx([4, 5])


def test_the_table_of_an_unhashable_environment_is_read():
    class Compared(Offset):
        __hash__ = None  # as a dataclass has it

    assert TransitionTable.from_gymnasium(Compared()).n_states == 2


def test_a_random_start_that_is_not_stated_is_estimated_with_a_warning():
    with pytest.warns(SojournWarning, match="no initial_state_distrib"):
        table = TransitionTable.from_gymnasium(Offset(starts=(1, 2)))
    assert table.start_distribution == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Blackjack-v1", {}, "Blackjack-v1 has no transition table.*depend on self.dealer, which"),
        ("CartPole-v1", {}, r"no transition table.*x0 is real-valued"),
        (TAXI, {"fickle_passenger": True}, "depend on self.fickle_step, which"),
    ],
)
def test_an_environment_without_a_true_table_is_refused(name, arguments, message):
    with pytest.raises(SojournError, match=message):
        TransitionTable.from_gymnasium(gym.make(name, **arguments))


@pytest.mark.parametrize(
    ("offered", "message"),
    [
        ({0: [(0.5, 1, 0, False)]}, "state 2, action 0 sum to 0.5"),
        ({0: [(1, 0, 0, False)]}, r"P\[2\]\[0\] leads to 0"),
        ({0: [(1, 1, 0)]}, r"cannot read P\[2\]\[0\]"),
        ({1: [(1, 1, 0, False)]}, r"cannot read P\[2\]"),
        ({}, "state 2 has no legal action"),
    ],
)
def test_a_faulty_table_is_refused_by_place(offered, message):
    env = Offset()
    env.P[2] = offered
    with pytest.raises(SojournError, match=message):
        TransitionTable.from_gymnasium(env)


def test_a_bare_table_is_read_as_a_dict_or_as_lists():
    lake = gym.make("FrozenLake-v1").unwrapped
    as_lists = [[lake.P[state][action] for action in range(4)] for state in range(16)]
    for bare in (lake.P, as_lists):
        assert TransitionTable.from_gymnasium(bare).n_states == 17
        assert ExactAgent(bare, discount=1).learn().value(0) == pytest.approx(14 / 17)
    with pytest.raises(SojournError, match="must be whole numbers"):
        TransitionTable.from_gymnasium({"new": {"run": [(1.0, "new", 0, False)]}})
    with pytest.raises(SojournError, match="Expected a Gymnasium") as refusal:
        TransitionTable.from_gymnasium(dict.fromkeys(range(5000)))
    assert len(str(refusal.value)) < 200


def test_a_wrapper_that_holds_a_table_is_read():
    class Halves(gym.ObservationWrapper):
        def __init__(self):
            super().__init__(gym.make("MountainCar-v0"))
            self.observation_space = gym.spaces.Discrete(2)
            self.P = {
                half: {push: [(1.0, 1, half + push, False)] for push in range(3)} for half in (0, 1)
            }

        def observation(self, observation):
            return int(observation[0] > 0)

    agent = ExactAgent(gym.wrappers.RecordEpisodeStatistics(Halves()), discount=0.5).learn()
    assert agent.value([0, 1]) == pytest.approx([5, 6])


class Coin(gym.Env):
    """P says that it goes to state 1 three times in ten, and pays 1 on leaving that."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    def __init__(self, **changes):
        self.P = [[[(0.7, 0, state, False), (0.3, 1, state, False)]] for state in (0, 1)]
        self.initial_state_distrib = [1, 0]
        vars(self).update({"first": 0, "chance": 0.3, "fee": 0, "noise": 0, "stay": 1, "last": 2})
        vars(self).update(changes)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.first
        return self.state, {}

    def step(self, action):
        reward = self.state - self.fee + self.noise * self.np_random.normal()
        self.state = int(self.np_random.random() < self.chance)
        return self.state, reward, self.state == self.last, False, {"duration": self.stay}


@pytest.mark.parametrize(
    ("change", "what"),
    [
        ({"first": 1}, "first states"),
        ({"chance": 0.5}, "next states"),
        ({"last": 1}, "next states"),
        ({"fee": 0.01}, "rewards"),
        ({"stay": 2}, "durations"),
    ],
)
def test_a_table_that_step_does_not_play_gets_a_warning(change, what):
    with pytest.warns(SojournWarning, match=f"{what} that Coin really gives do not fit"):
        TransitionTable.from_gymnasium(Coin(**change))


def test_a_table_may_hold_the_mean_of_a_noisy_reward():
    assert ExactAgent(Coin(noise=3)).learn().gain == pytest.approx(0.3)


def test_a_start_or_a_step_that_replaces_gymnasiums_counts():
    lake = gym.make("FrozenLake-v1", is_slippery=False).unwrapped

    class NearTheGoal(type(lake)):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.s = 14
            return self.s, {}

    assert TransitionTable.from_gymnasium(NearTheGoal()).start_distribution[14] == 1
    step = lake.step
    lake.step = lambda action: (lambda seen, paid, *rest: (seen, paid - 1, *rest))(*step(action))
    assert TransitionTable.from_gymnasium(lake).rewards[0] == -1
