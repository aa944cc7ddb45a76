"""A policy is scored with its scaling, its memory and its randomness, or else refused."""

import itertools
import sys

import gymnasium as gym
import numpy as np
import pytest

from sojourn.agents.baselines import SB3VecEnv, TrainedPolicy
from sojourn.agents.policies import as_policy, choice_probabilities, why_not_exact
from sojourn.agents.policies.asking import keeps_own_memory
from sojourn.envs import SojournError, SojournWarning, TransitionTable, make_model
from sojourn.envs.gym_api.unwrap import codec_of
from sojourn.evaluation import evaluate, simulate
from sojourn.evaluation.trajectory import trajectory

#: One state. Action 0 pays 0, and action 1 pays 1.
BANDIT = TransitionTable.from_arrays([[[1.0]], [[1.0]]], [[0, 1]])


class Alternating:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        state = np.zeros(len(observations), int) if state is None else state
        return state, 1 - state


class Clock:
    """Knows the step of its episode, from a state laid out as RecurrentPPO's is."""

    def __init__(self, action_at):
        self.action_at = action_at

    def predict(self, observations, state=None, episode_start=None):
        (steps,) = (np.zeros((1, len(observations), 1), int),) if state is None else state
        steps = np.where(episode_start[None, :, None], 0, steps)
        return self.action_at(steps[0, :, 0]), (steps + 1,)


class Mixed:
    def __init__(self, *row):
        self.row = row

    def action_probabilities(self, observations):
        return np.tile(self.row, (len(observations), 1))


def acting(env, policy):
    codec = codec_of(env, None)
    return as_policy(codec, policy), codec.model.table.state_vectors


def test_a_policy_that_alternates_through_its_state_earns_one_half():
    assert simulate(BANDIT, Alternating(), steps=2560).mean == pytest.approx(0.5)
    policy, _ = acting(BANDIT, Alternating())
    assert [step.action for step in trajectory(BANDIT, policy, 4, 0)] == [0, 1, 0, 1]
    with pytest.raises(SojournError, match=r"has a memory.*simulate"):
        evaluate(BANDIT, Alternating())


def test_memory_keeps_step_with_its_own_replication():
    # A ring of three pays 1 for naming the state, which a policy can do by counting alone.
    ring = TransitionTable.from_arrays([np.roll(np.eye(3), 1, axis=1)] * 3, np.eye(3))
    assert simulate(ring, Clock(lambda steps: steps % 3), steps=2000).mean == pytest.approx(1)


@pytest.mark.parametrize(("discount", "value"), [(1, 1), (0.9, 0.9**5), (None, 1 / 6)])
@pytest.mark.filterwarnings("ignore:.*has episodes")
def test_memory_starts_again_with_each_episode(discount, value):
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    path = np.array([1, 1, 2, 1, 2, 2, 0])
    policy = Clock(lambda steps: path[np.minimum(steps, 6)])
    run = simulate(lake, policy, steps=3072, discount=discount)
    assert run.mean == pytest.approx(value)


@pytest.mark.parametrize("chance", [0.5, 0.01])
def test_a_policy_that_flips_a_coin_has_no_exact_value(chance):
    generator = np.random.default_rng(0)
    with pytest.raises(SojournError, match="action_probabilities"):
        evaluate(BANDIT, lambda state: int(generator.random() < chance))


def test_a_function_that_counts_its_calls_has_no_exact_value():
    calls = iter(range(10**6))
    assert "memory of its own" in why_not_exact(*acting(BANDIT, lambda state: next(calls) % 2))
    assert why_not_exact(*acting(BANDIT, lambda state: 1)) is None


class Tank(gym.Env):
    """Its level goes up by one while the pump runs, and otherwise down. It pays the level."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = int(self.np_random.integers(6))
        return self.level, {}

    def step(self, pumps):
        self.level = min(max(self.level + 2 * pumps - 1, 0), 5)
        return self.level, self.level, False, False, {}


class FloatSwitch:
    """On when empty and off when full, so the level goes 0, 1, ..., 5, 4, ..., 1."""

    is_on = False

    def __call__(self, level):
        self.is_on = level == 0 or (self.is_on and level < 5)
        return int(self.is_on)


class CarriedSwitch:
    def predict(self, levels, state, episode_start):
        is_on = (levels == 0) | (state is not None and state & (levels < 5))
        return is_on.astype(int), is_on


@pytest.mark.parametrize("played", [False, True])
def test_a_memory_that_the_policy_keeps_to_itself_is_noticed_and_the_remedy_works(played):
    env = Tank() if played else TransitionTable.from_gymnasium(Tank())
    turns = itertools.cycle([1, 1, 0])
    for policy in (FloatSwitch(), lambda level: next(turns)):
        with pytest.warns(SojournWarning, match="memory of its own.*episode_start"):
            simulate(env, policy, steps=1280)
        with pytest.raises(SojournError, match="memory of its own.*episode_start"):
            evaluate(env, policy)
    assert simulate(env, CarriedSwitch(), steps=2560).mean == pytest.approx(2.5)


def test_an_action_that_a_users_mask_forbids_is_not_replaced_in_silence():
    class Guarded(Tank):
        def reset(self, *, seed=None, options=None):
            self.level = 0
            return 0, {}

        def action_masks(self):
            return [True, self.level < 5]

    env = Guarded()
    for policy in (lambda level: 1, np.ones(6, int), Mixed(0.5, 0.5)):
        with pytest.warns(SojournWarning, match="In state 5 .* mask of Guarded forbids"):
            evaluate(env, policy)
    with pytest.warns(SojournWarning, match="mask of Guarded forbids"):
        simulate(env, lambda level: 1, steps=1280, control=True)
    assert evaluate(env, lambda level: level != 3).gain == pytest.approx(2.5)  # it never gets to 5


@pytest.mark.parametrize("chance", [0.5, 0.01, 0.002])
def test_chance_is_not_taken_for_memory(chance):
    generator = np.random.default_rng(0)

    def ask(order):
        return (generator.random(len(order)) < chance).tolist()

    assert not any(keeps_own_memory(ask, 128) for _ in range(300))


@pytest.mark.parametrize("policy", [Mixed(0.3, 0.7), np.array([[0.3, 0.7]])])
def test_a_random_policy_is_drawn_from_its_probabilities_by_the_seed(policy):
    run = simulate(BANDIT, policy, steps=10_000)
    assert abs(run.mean - 0.7) < 1.5 * run.half_width < 0.02
    assert simulate(BANDIT, policy, steps=10_000) == run


def test_the_chance_of_an_illegal_action_goes_where_step_sends_it():
    table = TransitionTable.from_arrays([[[1.0]]] * 3, [[0, 1, -np.inf]])
    chances = choice_probabilities(*acting(table, Mixed(0.2, 0.3, 0.5)))
    assert chances == pytest.approx(np.array([[0.2, 0.8, 0]]))


def test_each_part_of_an_action_may_have_its_own_probabilities():
    network = make_model("QueueingNetwork", preset="rybko-stolyar", buffer=1)
    policy, _ = acting(network, Mixed(0.1, 0.9, 0.4, 0.6))
    chances = choice_probabilities(policy, np.ones((1, 4), np.int64))
    assert chances[0] == pytest.approx([0.04, 0.06, 0.36, 0.54])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Mixed(2.0, -1.0), "sum to 1"),
        (Mixed(1.0), r"shape \(\d+, 2\)"),
        (np.array([[3.0, 4.0]]), "argmax"),
        (np.array([0, 1]), "lists 2 states"),
        (np.array([5]), "outside the action space"),
    ],
)
def test_what_is_no_policy_is_refused(policy, message):
    with pytest.raises(SojournError, match=message):
        simulate(BANDIT, policy, steps=100)


@pytest.mark.filterwarnings("ignore:.*has episodes")
def test_an_array_of_actions_is_a_policy():
    model = make_model("LostSales")
    by_rule = evaluate(model, lambda stock: min(max(16 - stock.sum(), 0), 7))
    assert evaluate(model, by_rule.actions).gain == by_rule.gain
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    one_per_square = [1, 0, 0, 0, 1, 0, 0, 0, 2, 1, 0, 0, 0, 2, 2, 0]
    assert evaluate(lake, one_per_square, discount=0.9).value == pytest.approx(0.9**5)
    assert evaluate(lake, one_per_square).gain == pytest.approx(1 / 6)


def test_a_function_that_indexes_by_a_float_is_told_why_it_fails():
    orders = np.zeros((100, 100), int)
    with pytest.raises(SojournError, match=r"IndexError.*astype\(int\)"):
        evaluate(make_model("LostSales"), lambda stock: orders[stock[0], stock[1]])
    with pytest.raises(SojournError, match=r"KeyError.*astype\(int\)"):
        evaluate(make_model("LostSales"), lambda stock: {"0": 3}[str(stock[0])])
    with pytest.raises(IndexError):
        evaluate(make_model("LostSales"), lambda stock: stock[5])


def trained(env):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)


def actions_by_hand(model, statistics, clip=np.inf):
    problem = make_model("LostSales")
    states = problem.table.state_vectors
    scaled = np.clip((states - statistics.mean) / np.sqrt(statistics.var + 1e-8), -clip, clip)
    scaled, raw = (
        evaluate(problem, model.predict(seen, deterministic=True)[0]).actions
        for seen in (scaled, states)
    )
    assert not np.array_equal(scaled, raw)
    return scaled


def test_a_model_trained_under_vec_normalize_keeps_its_scaling(tmp_path):
    from stable_baselines3.common.vec_env import VecNormalize

    problem = make_model("LostSales")
    env = VecNormalize(SB3VecEnv(gym.make_vec("sojourn/LostSales-v0", 2)))
    model = trained(env)
    expected = actions_by_hand(model, env.obs_rms, 10)
    model.save(tmp_path / "model")
    env.save(tmp_path / "scaling")
    loaded = type(model).load(tmp_path / "model")
    scaling = VecNormalize.load(tmp_path / "scaling", env.venv)
    for policy in (model, TrainedPolicy(model), TrainedPolicy(loaded, scaling)):
        assert np.array_equal(evaluate(problem, policy).actions, expected)
    with pytest.raises(SojournError, match=r"TrainedPolicy\(model, scaling\)"):
        evaluate(problem, loaded)


def test_a_model_trained_under_normalize_observation_keeps_its_scaling(tmp_path):
    env = gym.wrappers.NormalizeObservation(gym.make("sojourn/LostSales-v0"))
    env = gym.wrappers.TransformObservation(env, lambda x: np.clip(x, -2, 2), env.observation_space)
    model = trained(env)
    statistics = env.get_wrapper_attr("obs_rms")
    expected, count = actions_by_hand(model, statistics, 2), statistics.count
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    for policy in (model, TrainedPolicy(loaded, env)):
        assert np.array_equal(evaluate(env.unwrapped, policy).actions, expected)
    with pytest.raises(SojournError, match=r"env.unwrapped.*TrainedPolicy\(model, env\)"):
        evaluate(env, model)
    played = simulate(env, loaded, steps=3000, discount=0.5)
    exact = evaluate(env.unwrapped, model, discount=0.5).value
    assert abs(played.mean - exact) < 1.5 * played.half_width
    with pytest.raises(SojournError, match="scales observations itself"):
        simulate(env, TrainedPolicy(loaded, env), steps=100)
    with pytest.raises(SojournError, match="lacks the statistics"):
        simulate(gym.wrappers.NormalizeObservation(env.unwrapped), model, steps=100)
    assert statistics.count == count
    with pytest.raises(SojournError, match=r"TrainedPolicy\(model, scaling\)"):
        evaluate(env.unwrapped, loaded)


@pytest.mark.parametrize("name", ["PPO", "MaskablePPO", "DQN"])
def test_a_models_own_probabilities_are_those_with_which_it_acts(name):
    import sb3_contrib
    import stable_baselines3

    kind = getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
    model = kind("MlpPolicy", gym.make("sojourn/LostSales-v0"), seed=0)
    if name == "DQN":
        model.exploration_rate = 0.4
    else:
        model.policy.action_net.bias.data += model.policy.action_net.bias.new(range(8)) / 3
    policy = TrainedPolicy(model, deterministic=False)
    seen, masks = np.ones((2, 2), np.float32), np.tile(np.arange(8) != 6, (2, 1))
    drawn = [policy.predict(seen, action_masks=masks)[0] for _ in range(500)]
    shares = np.bincount(np.ravel(drawn), minlength=8) / 1000
    assert policy.action_probabilities(seen, masks)[0] == pytest.approx(shares, abs=0.05)
    assert not hasattr(TrainedPolicy(model), "action_probabilities")


@pytest.mark.skipif(sys.platform != "linux", reason="a fresh process takes seconds to start")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_scaling_in_other_processes_is_not_lost_in_silence():
    from stable_baselines3.common.vec_env import SubprocVecEnv

    def scaled():
        one = np.float32(1)
        return gym.wrappers.RescaleObservation(gym.make("MountainCar-v0"), -one, one)

    class Model:
        def get_env(self):
            return workers

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return 2 * (observation[..., 1] > 0), None

    workers = SubprocVecEnv([scaled], "fork")
    for _ in ("open", "closed"):
        with pytest.raises(SojournError, match=r"other processes.*TrainedPolicy"):
            simulate(gym.make("MountainCar-v0"), Model(), discount=1, steps=400)
        workers.close()
    assert simulate(scaled(), Model(), discount=1, steps=3000).mean > -200  # it reaches the flag
