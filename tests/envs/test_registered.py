"""What holds for every registered environment."""

import copy
import inspect
import json
import math
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from sojourn.envs import Rule, SemiMarkovEnv, Simulator, SojournError, TransitionTable, make_model
from sojourn.envs.catalogue.registry import problem_class, recipe_of
from sojourn.envs.catalogue.shared import tuned_rule
from sojourn.envs.engine.process import kernels_of, legal_actions
from sojourn.envs.models.priority import Priority

NAMES = sorted(spec.name for spec in gym.registry.values() if spec.namespace == "sojourn")
# Each problem at a size that a run covers well, and variants with other kinds of stay.
SMALL = [
    ("AdmissionControl", {"servers": 4}),
    ("Bandit", {"arms": 3, "states": 3}),
    ("CrissCross", {"regime": "BH", "buffer": 3, "loss_cost": 2.0}),
    ("DualSourcing", {"max_demand": 2}),
    ("LostSales", {}),
    ("LostSales", {"lead_time": 1, "demand": "geometric"}),
    ("Maintenance", {}),
    ("Maintenance", {"machines": 3, "repair_cv": 0.7}),
    ("ManufacturingCell", {"buffer": 2, "processing_cv": [0.0, 0.5, 1.0]}),
    ("PerishableInventory", {"lead_time": 2, "max_order": 5}),
    ("QueueingNetwork", {"buffer": 2, "idling": True}),
    ("RandomLeadTimes", {"demand_rate": 1}),
    ("ReentrantLine", {"buffer": 1}),
    ("ReentrantLine", {"buffer": 1, "routes": 1}),
    ("RestlessBandit", {"arms": 3, "states": 3, "budget": 2}),
    ("RevenueManagement", {"periods": 3, "seats": 1}),
    ("SerialInventory", {"lead_times": [2, 1], "mean_demand": 0.15}),
    ("ServiceRate", {"buffer": 5, "loss_cost": 3.0}),
    ("Taxicab", {}),
]
DISCOUNT = 0.7

EPISODIC = {"RevenueManagement"}

every_problem = pytest.mark.parametrize("name", NAMES)
# One of each class of model. What other processes and learners see depends on no more.
every_kind = pytest.mark.parametrize(
    "name", ["CrissCross", "Taxicab", "RestlessBandit", "RevenueManagement"]
)
every_small_problem = pytest.mark.parametrize(("name", "arguments"), SMALL)
every_small_endless_problem = pytest.mark.parametrize(
    ("name", "arguments"), [case for case in SMALL if case[0] not in EPISODIC]
)
no_warnings = pytest.mark.filterwarnings("error")


def make(name, **arguments):
    return gym.make(f"sojourn.envs:sojourn/{name}-v0", **arguments)


def arguments_of(name):
    return inspect.signature(problem_class(name)).parameters


def seeded_actions(env, count):
    env.action_space.seed(0)
    return [env.action_space.sample() for _ in range(count)]


def play(env, actions):
    return [env.step(action) for action in actions]


def flat(model, actions):
    return np.ravel_multi_index(np.reshape(actions, (-1, len(model.choices))).T, model.choices)


def random_legal(model, states, masks, generator):
    scores = np.atleast_2d(masks) * (1 + generator.random(np.shape(masks)))
    stations = np.split(scores, np.cumsum(model.choices)[:-1], axis=1)
    choices = np.column_stack([station.argmax(axis=1) for station in stations])
    if len(stations) == 1:
        return choices[:, 0]
    taken = legal_actions(model, np.reshape(states, (len(choices), -1)), flat(model, choices))
    return np.column_stack(np.unravel_index(taken, model.choices))


def bare_table():
    moves = [[[0.5, 0.5], [0.0, 1.0]], [[0.0, 1.0], [0.3, 0.7]]]
    return TransitionTable.from_arrays(moves, [[5, 10], [-np.inf, -1]], [[1, 2], [1, 3]])


def test_the_small_problems_cover_the_catalogue():
    assert {name for name, _ in SMALL} == set(NAMES) - {"Warehouse"}  # which has no small table


@no_warnings
@every_problem
def test_gymnasium_finds_no_fault(name):
    check_env(make(name).unwrapped)


@no_warnings
@every_problem
def test_stable_baselines_finds_no_fault(name):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(make(name, render_mode="rgb_array"), skip_render_check=False)


@no_warnings
def test_an_environment_made_without_an_id_passes_both_checks():
    check_env(SemiMarkovEnv(bare_table()))
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(
        SemiMarkovEnv(bare_table())
    )


def test_an_environment_made_without_an_id_is_remade_from_its_spec_with_the_same_table():
    table = bare_table()
    wrapped = gym.wrappers.TimeLimit(SemiMarkovEnv(table, strict=True), 5)
    remade = gym.make(wrapped.spec).unwrapped
    assert remade.model is table
    assert remade.strict
    assert pickle.loads(pickle.dumps(wrapped)).spec.make().unwrapped.table.n_states == 2


@every_problem
def test_the_seed_decides_the_run(name):
    env = make(name)
    actions, runs = seeded_actions(env, 200), []
    for seed in (1, 1, 2):
        env.reset(seed=seed)
        runs.append(tuple(play(env, actions)))
    assert data_equivalence(runs[0], runs[1], exact=True)
    assert not data_equivalence(runs[0], runs[2])


@every_problem
def test_a_copy_goes_on_as_the_original_does(name):
    env = make(name, render_mode="ansi")
    actions = seeded_actions(env, 50)
    env.reset(seed=0)
    play(env, actions)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(env)))
    assert (twin.unwrapped.action_masks() == env.unwrapped.action_masks()).all()
    assert twin.render() == env.render()
    assert data_equivalence(tuple(play(twin, actions)), tuple(play(env, actions)), exact=True)


def test_pickled_environments_go_on_in_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for name in NAMES:
            env = make(name)
            if isinstance(env.unwrapped.model, Simulator) and name != "RevenueManagement":
                continue  # each would compile again, and all are pickled in one way
            env.reset(seed=0)
            for action in seeded_actions(env, 2):
                elsewhere = pool.submit(copy.deepcopy(env).step, action).result()
                assert data_equivalence(elsewhere, env.step(action), exact=True), name


@every_kind
def test_async_copies_run_as_a_single_environment_does(name):
    env = make(name)
    env.reset(seed=4)
    copies = gym.make_vec(env.spec.id, 2, vectorization_mode="async")
    try:
        copies.reset(seed=3)
        for action in seeded_actions(env, 10):
            observations, rewards, *_ = copies.step(np.array([action, action]))
            observation, reward, *_ = env.step(action)
            assert np.array_equal(observations[1], observation)
            assert rewards[1] == reward
    finally:
        copies.close()


@every_kind
def test_subprocess_copies_run_as_a_single_environment_does(name):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    env = make(name)
    env.reset(seed=4)
    # A forked worker need not import torch again.
    method = "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
    copies = vec_env.SubprocVecEnv([partial(make, name)] * 2, start_method=method)
    try:
        copies.seed(3)
        copies.reset()
        for action in seeded_actions(env, 10):
            observations, rewards, *_ = copies.step(np.array([action, action]))
            observation, reward, *_ = env.step(action)
            assert np.array_equal(observations[1], observation)
            assert rewards[1] == pytest.approx(reward)
        assert (copies.env_method("action_masks")[1] == env.unwrapped.action_masks()).all()
    finally:
        copies.close()


@pytest.mark.parametrize("name", sorted(set(NAMES) - EPISODIC))
def test_a_run_is_truncated_after_1000_steps_and_never_terminates(name):
    env = make(name)
    env.reset(seed=0)
    steps = play(env, seeded_actions(env, 1000))
    assert [step[3] for step in steps] == [False] * 999 + [True]
    assert not any(step[2] for step in steps)
    assert all(step[0] in env.observation_space for step in steps)


@every_small_problem
def test_masks_flags_and_strictness_agree_with_the_pairs_of_the_table(name, arguments):
    env, strict = (make(name, strict=flag, **arguments).unwrapped for flag in (False, True))
    model, table = env.model, env.table
    sampled = np.random.default_rng(0).permutation(table.n_states)[:20]
    for number in {0, table.n_states - 1, *sampled}:
        options = {"state": table.state_vectors[number]}
        if tuple(options["state"]) == model.terminal_state:
            continue
        legal = table.pair_actions[table.pair_states == number]
        # A step function may forbid together two choices that are each legal with some other.
        offers = np.unravel_index(legal, model.choices)
        for index in range(model.n_actions):
            choices = np.array(np.unravel_index(index, model.choices))
            action = choices if len(choices) > 1 else index
            mask = env.reset(seed=0, options=options)[1]["action_mask"]
            assert (mask == env.action_masks()).all()
            offered = [choice in offer for choice, offer in zip(choices, offers, strict=True)]
            assert mask[np.cumsum([0, *model.choices[:-1]]) + choices].tolist() == offered
            info = env.step(action)[4]
            assert info["illegal_action"] == (index not in legal)
            assert (info["action_mask"] == model.action_masks(env.state)[0]).all()
            strict.reset(seed=0, options=options)
            if index in legal:
                strict.step(action)
                assert strict.state == env.state
            else:
                with pytest.raises(SojournError, match="is not legal in state"):
                    strict.step(action)
                assert strict.state == tuple(options["state"])


def test_an_illegal_action_acts_as_the_nearest_legal_one():
    env = make("LostSales").unwrapped
    nearly_full = {"state": (env.model.position_limit - 2, 0)}
    env.reset(seed=0, options=nearly_full)
    assert env.step(env.model.order_limit)[0][-1] == 2


@every_problem
def test_an_action_outside_the_space_is_an_error(name):
    env = make(name).unwrapped
    env.reset(seed=0)
    with pytest.raises(SojournError, match="outside the action space"):
        env.step(np.squeeze(env.model.choices))


@every_small_problem
def test_reset_starts_in_any_state_and_refuses_others(name, arguments):
    env = make(name, **arguments)
    model = env.unwrapped.model
    state = model.table.state_vectors[-2]
    observation, _ = env.reset(options={"state": state})
    assert np.array_equal(np.ravel(observation), state)
    env.reset()
    assert list(env.unwrapped.state) in model.start_states.tolist()
    with pytest.raises(SojournError, match="is not a state of"):
        env.reset(options={"state": model.high + 1})


@every_small_problem
def test_the_listed_states_are_counted_rightly_and_lead_to_no_others(name, arguments):
    model = make_model(name, **arguments)
    if model.list_states() is None:
        assert model.count_states() >= model.table.n_states
    else:
        assert model.count_states() == len(model.list_states()) == model.table.n_states


def assert_run_agrees_with_table(table, states, actions, next_states, stays):
    """Each figure of a step, less its expectation in the table, must add up to mere noise."""
    starts, ends = table.index_of(states), table.index_of(next_states)
    keys = table.pair_states * table.n_actions + table.pair_actions
    pairs = np.searchsorted(keys, starts * table.n_actions + actions)
    assert (table.transitions[pairs, ends] > 0).all()
    reward, lump, rate, duration = stays
    assert np.allclose(reward, lump + rate * duration)
    kept, rows = DISCOUNT**duration, table.rows(DISCOUNT)
    generator = np.random.default_rng(0)
    probes = np.column_stack([table.state_vectors, generator.normal(size=table.n_states)])
    figures = {
        "q": (reward, table.rewards),
        "T": (duration, table.times),
        "P": (probes[ends], table.transitions @ probes),
        "discounted q": (lump + rate * (1 - kept) / -math.log(DISCOUNT), rows.rewards),
        "1 - H(sum)": (1 - kept, rows.times),
        "H": (kept[:, None] * probes[ends], rows.transitions @ probes),
    }
    # Errors of opposite sign could cancel, so sum over each action and with random signs too.
    signs = generator.choice([-1.0, 1.0], (len(keys), 4))[pairs]
    weights = np.column_stack([np.ones(len(pairs)), np.eye(table.n_actions)[actions], signs]).T
    for figure, (seen, expected) in figures.items():
        residuals = seen - expected[pairs]
        noise = np.sqrt(weights**2 @ residuals**2)
        assert (np.abs(weights @ residuals) <= 4.5 * noise + 1e-6).all(), figure


def stay_of(reward, info):
    return [reward, info["lump_reward"], info["reward_rate"], info["duration"]]


@every_small_endless_problem
def test_a_long_run_of_step_agrees_with_the_table(name, arguments):
    env = make(name, **arguments).unwrapped
    model, generator = env.model, np.random.default_rng(1)
    states = model.table.state_vectors
    # Drawn ahead of the run, which is much faster than one draw a step.
    masks = model.action_masks(states)
    policies = [
        dict(
            zip(
                map(tuple, states.tolist()),
                random_legal(model, states, masks, generator),
                strict=True,
            )
        )
        for _ in range(50)
    ]
    env.reset(seed=1)
    path, actions, stays = [env.state], [], []
    for drawn in generator.integers(len(policies), size=20_000):
        actions.append(policies[drawn][path[-1]])
        _, reward, _, _, info = env.step(actions[-1])
        path.append(env.state)
        stays.append(stay_of(reward, info))
    assert_run_agrees_with_table(
        model.table, path[:-1], flat(model, actions), path[1:], np.transpose(stays)
    )


@every_small_endless_problem
def test_a_long_run_of_the_vector_environment_agrees_with_the_table(name, arguments):
    copies = gym.make_vec(f"sojourn/{name}-v0", 500, **arguments)
    model, generator = copies.unwrapped.model, np.random.default_rng(2)
    observations, info = copies.reset(seed=2)
    path, actions, stays = [observations], [], []
    for _ in range(200):
        actions.append(random_legal(model, observations, info["action_mask"], generator))
        observations, rewards, _, _, info = copies.step(actions[-1])
        path.append(observations)
        stays.append(stay_of(rewards, info))
    states, next_states = (
        np.reshape(part, (-1, len(model.high))) for part in (path[:-1], path[1:])
    )
    assert_run_agrees_with_table(
        model.table, states, flat(model, actions), next_states, np.hstack(stays)
    )


def test_the_comparison_with_a_table_notices_a_wrong_spread_of_times():
    def run_of(model):
        env, draws = SemiMarkovEnv(model), []
        env.reset(seed=0)
        for _ in range(3000):
            env.reset(options={"state": [5]})
            _, reward, _, _, info = env.step(1)
            draws.append(stay_of(reward, info))
        return np.full((3000, 1), 5), np.ones(3000, int), np.ones((3000, 1)), np.transpose(draws)

    run = run_of(make_model("Maintenance", repair_cv=0.5))
    with pytest.raises(AssertionError, match="1 - H"):
        assert_run_agrees_with_table(make_model("Maintenance", repair_cv=0.8).table, *run)


@every_kind
def test_plain_ppo_trains(name):
    stable_baselines = pytest.importorskip("stable_baselines3")
    agent = stable_baselines.PPO("MlpPolicy", make(name), n_steps=64, n_epochs=1, seed=0)
    before = agent.policy.parameters_to_vector()
    after = agent.learn(64).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


@every_small_problem
def test_the_recipe_is_json_names_every_argument_and_rebuilds_the_model(name, arguments):
    model = make_model(name, **arguments)
    stored_name, stored = json.loads(json.dumps(recipe_of(model)))
    left_out = inspect.signature(problem_class(name)).parameters.keys() ^ stored.keys()
    assert left_out <= {"scenarios", "routes", "classes"} - arguments.keys()  # they came later
    rebuilt = make_model(stored_name, **stored)
    assert rebuilt.arguments == model.arguments == stored
    assert kernels_of(rebuilt, True).identity == kernels_of(model, True).identity


@every_problem
def test_the_docstring_has_every_heading_and_argument(name):
    text = inspect.getdoc(problem_class(name))
    headings = ["Actions", "Observations", "Start", "Rewards", "End", "Info", "Arguments"]
    assert re.findall(r"^(\w+):$", text, re.MULTILINE) == headings
    assert all(f"    {argument}:" in text for argument in arguments_of(name))


@every_problem
def test_a_bad_value_of_any_argument_is_an_error_that_names_it(name):
    for argument in arguments_of(name):
        for value in (-1, math.nan, math.inf, "many", [], {"a": 1}, [[-1.0]]):
            with pytest.raises(SojournError, match=argument):
                make(name, **{argument: value})
    with pytest.raises(SojournError, match=f"Unknown argument of {name} 'colour'"):
        make(name, colour="red")


@every_small_problem
def test_heuristics_are_rules_that_act_legally_and_survive_pickling(name, arguments, monkeypatch):
    # Each problem's own tests check its tuning.
    monkeypatch.setattr(tuned_rule, "pattern_search", lambda score, start, high: start)
    model = make_model(name, **arguments)
    states = make_model(name, **arguments).table.state_vectors[::7]
    observations = states if model.has_vectors else states[:, 0]
    assert model.heuristics()
    for label, rule in model.heuristics().items():
        assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", label)
        assert isinstance(rule, Rule | Priority)
        actions = rule.predict(observations)[0]
        for state, action in zip(states, flat(model, actions), strict=True):
            assert action in model.actions(tuple(state))
        assert np.array_equal(pickle.loads(pickle.dumps(rule)).predict(observations)[0], actions)
    assert "_table" not in vars(model)
