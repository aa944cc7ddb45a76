"""Simulated estimates against exact ones."""

import gymnasium as gym
import numpy as np
import pytest
from random_models import Dense, RandomModel

from sojourn.agents import ExactAgent, PIAAgent, Polynomial
from sojourn.envs import SojournError, SojournWarning, TransitionTable, make_model
from sojourn.evaluation import evaluate, simulate


@pytest.fixture(scope="module")
def planner():
    model = make_model("CrissCross", buffer=10)
    return PIAAgent(model, basis=Polynomial(3), rounds=5).learn()


@pytest.mark.filterwarnings("ignore:.*drifts slowly")  # every interval counts, doubted or not
@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("control", [None, True])
def test_the_interval_covers_the_exact_value_95_times_in_100(planner, discount, control):
    exact = evaluate(planner.model, planner, discount=discount).value
    steps = 8000 if discount else 20_000 if control else 40_000
    options = {"steps": steps, "discount": discount, "control": control}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        runs = [simulate(planner.model, planner, seed=seed, **options) for seed in range(200)]
    assert 0.90 <= np.mean([abs(run.mean - exact) <= run.half_width for run in runs]) <= 0.99


@pytest.mark.parametrize("discount", [None, 0.7])
def test_a_plain_model_and_a_plain_function_agree_with_a_dense_solver(discount):
    model = RandomModel(3)
    dense = Dense(model, discount)
    gain, values = dense.value(np.isfinite(dense.q).argmax(axis=1))
    run = simulate(model, lambda state: 0, steps=20_000, discount=discount)
    assert (
        abs(run.mean - (values[0] if gain is None else gain))
        < 1.5 * run.half_width
        < 0.1 * abs(run.mean)
    )


def test_every_kind_of_policy_meets_the_same_random_numbers(planner):
    class Batched:
        def predict(self, observations, action_masks=None):
            assert action_masks.shape == (len(observations), 2)
            return planner.predict(observations)

    env, rule = planner.model, planner.model.heuristics()["class-3-first"]
    compiled, batched = (simulate(env, each, steps=4000, seed=5) for each in (planner, Batched()))
    assert compiled.mean == pytest.approx(batched.mean)
    as_rule, as_function = (
        simulate(env, each, steps=4000, seed=5) for each in (rule, lambda x: x[2] > 0)
    )
    assert as_rule.mean == pytest.approx(as_function.mean)


def test_the_result_does_not_depend_on_the_number_of_threads(planner, monkeypatch):
    means = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        means.append(simulate(planner.model, planner, steps=50_000).mean)
    assert means[0] == pytest.approx(means[1], rel=1e-12)


def test_pairing_and_the_control_variate_narrow_the_interval(planner):
    env, rule = planner.model, planner.model.heuristics()["class-3-first"]
    ours, theirs = (simulate(env, each, steps=400_000) for each in (planner, rule))
    difference = ours.minus(theirs)
    exact = evaluate(env, planner).gain - evaluate(env, rule).gain
    assert abs(difference.mean - exact) < 1.5 * difference.half_width
    assert difference.half_width < 0.5 * ours.half_width
    assert simulate(env, planner, steps=400_000, control=True).half_width < 0.5 * ours.half_width
    with pytest.raises(SojournError, match="same steps, seed and discount"):
        ours.minus(simulate(env, rule, steps=400_000, seed=1))


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("name", ["CrissCross", "LostSales", "Taxicab"])
def test_a_policy_with_no_w_gets_a_control_variate_from_a_pilot_run(name, discount):
    model = make_model(name)
    rule = next(iter(model.heuristics().values()))
    exact = evaluate(model, rule, discount=discount).value
    plain, narrow = (
        simulate(model, rule, steps=200_000, discount=discount, control=each)
        for each in (None, True)
    )
    assert abs(narrow.mean - exact) < 2 * narrow.half_width + 1e-9
    assert narrow.half_width < 0.5 * plain.half_width


def test_last_buffer_first_costs_what_independent_simulations_found():
    line = make_model("ReentrantLine")
    run = simulate(line, line.heuristics()["last-buffer-first"], steps=10**7)
    assert abs(-run.mean - 14.31) < 1.5 * run.half_width < 0.5


def test_a_run_that_is_too_short_says_so():
    line = make_model("ReentrantLine")
    with pytest.warns(SojournWarning, match="Raise steps|raise steps"):
        simulate(line, line.heuristics()["last-buffer-first"], steps=20_000)


@pytest.mark.parametrize("steps", [100_000, 4_000_000])
def test_an_unstable_policy_gets_no_number(steps):
    arguments = {"arrival_rates": [1.5], "service_rates": [1], "stations": [0], "routing": [[0]]}
    queue = make_model("QueueingNetwork", buffer=None, **arguments)
    with pytest.warns(SojournWarning, match="unstable"):
        run = simulate(queue, queue.priority_rule([0]), steps=steps)
    assert not run.stable and np.isnan(run.mean) and str(run).startswith("No estimate")


def test_stable_baselines_evaluate_policy_accepts_our_agents():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env = Monitor(gym.make("sojourn/LostSales-v0"))
    env.reset(seed=0)
    for kind in (ExactAgent, PIAAgent):
        total, _ = evaluate_policy(kind(env).learn(), env, n_eval_episodes=3)
        assert -total / 1000 == pytest.approx(4.40, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*drifts slowly")
@pytest.mark.parametrize(
    ("moves", "rewards"),
    [
        ([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], [0, 0, 1]),
        (np.roll(np.eye(100), 1, axis=1), np.arange(100) < 50),
    ],
    ids=["two closed classes", "a long cycle"],
)
def test_the_interval_covers_a_gain_of_one_half(moves, rewards):
    agent = ExactAgent(TransitionTable.from_arrays([moves], np.c_[rewards])).learn()
    runs = [simulate(agent.model, agent, steps=4000, seed=seed) for seed in range(60)]
    assert np.mean([abs(run.mean - 0.5) <= run.half_width for run in runs]) > 0.85
