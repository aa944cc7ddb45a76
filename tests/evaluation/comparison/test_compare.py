import json
import time
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np
import pytest

from sojourn.agents import ExactAgent, PIAAgent, Polynomial
from sojourn.agents.baselines import QLearningAgent, neural
from sojourn.agents.solvers.searching_agent import numbers_of
from sojourn.envs import SojournError, SojournWarning, TooLargeError, TransitionTable, make_model
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.support.errors import MissingExtraError
from sojourn.evaluation import compare, simulate

TIJMS = -95 / 219
STEPS = 20_000


@pytest.fixture(scope="module")
def maintenance():
    env = gym.make("sojourn/Maintenance-v0")
    agents = ["exact", "lp", "pia", "ls", "heuristics", "q-learning", "random"]
    return compare(env, agents, steps=STEPS, seeds=3, train_steps=2_000)


def test_optimum_of_maintenance_matches_tijms(maintenance):
    assert maintenance.optimum == pytest.approx(TIJMS)
    for name in ("exact", "lp", "pia", "ls", "control-limit"):
        assert (maintenance[name].exact, maintenance[name].gap) == (pytest.approx(TIJMS), 0)


def test_tightened_bounds_run_from_the_policys_value_to_the_optimum(maintenance):
    for row in (row for row in maintenance if row.name != "random"):
        assert row.tight_lower <= row.exact <= TIJMS + 1e-12 <= row.tight_upper + 1e-12
        assert (row.tight_lower, row.tight_upper) == pytest.approx((row.exact, TIJMS), rel=1e-5)
        assert abs(row.simulated - row.exact) < 2 * row.half_width


def test_only_a_policy_with_w_has_plain_bounds(maintenance):
    with_bounds = [row.name for row in maintenance if row.lower is not None]
    assert with_bounds == ["exact", "lp", "pia", "ls"]


def test_random_policy_has_no_exact_value(maintenance):
    row = maintenance["random"]
    assert (row.exact, row.tight_lower) == (None, None)
    assert row.gap == pytest.approx(row.simulated / TIJMS - 1)


def test_only_agents_that_take_a_seed_are_repeated(maintenance):
    assert [run.seed for run in maintenance["q-learning"].runs] == [0, 1, 2]
    assert maintenance["exact"].seeds == maintenance["run-to-failure"].seeds == 1


def test_learner_is_scored_on_its_last_checkpoint(maintenance):
    for run in maintenance["q-learning"].runs:
        steps, seconds, values = np.array(run.curve).T
        assert steps.tolist() == list(range(200, 2001, 200))
        assert (np.diff(seconds) >= 0).all() and seconds[-1] <= run.seconds
        assert values[-1] == pytest.approx(run.exact)


def test_policies_that_act_alike_differ_by_nothing_on_common_random_numbers(maintenance):
    paired = maintenance.difference("pia", "exact")
    assert (paired.mean, paired.half_width) == pytest.approx((0, 0), abs=1e-12)


def test_recorded_seed_repeats_the_simulation_and_is_no_training_seed(maintenance):
    recorded = maintenance.to_json()["simulation"]
    (agent,) = maintenance.policies["exact"]
    assert simulate(agent.model, agent, **recorded).mean == maintenance["exact"].simulated
    assert recorded["seed"] > 1000


def test_json_keeps_every_key_of_version_1(maintenance):
    sample = json.loads((Path(__file__).parent / "samples" / "comparison-1.json").read_text())
    found = maintenance.to_json()
    for part in (
        lambda data: data,
        lambda data: data["problem"],
        lambda data: data["policies"][0],
        lambda data: data["policies"][0]["runs"][0],
    ):
        assert part(found).keys() >= part(sample).keys()


def test_gap_and_spread_of_given_policies_match_closed_forms(machine_file):
    table = TransitionTable.from_file(machine_file)
    repair, run = (table.action_names.index(name) for name in ("repair", "run"))
    found = compare(
        table, {"bad": lambda _: run, "both": [lambda _: run, lambda _: repair]}, steps=STEPS
    )
    assert found.optimum == pytest.approx(-1)
    assert (found["bad"].exact, found["bad"].gap) == pytest.approx((-3, 2))
    assert (found["both"].exact, found["both"].seed_deviation) == pytest.approx((-2, 2**0.5))
    assert found["bad"].seconds is found["bad"].stored_numbers is None


def test_interval_that_misses_the_bounds_is_reported():
    # The second state pays for ever, and is reached after a million steps on average.
    table = TransitionTable.from_arrays([[[1 - 1e-6, 1e-6], [0, 1]]], [[0.5], [1]])
    with pytest.warns(SojournWarning, match="too rare"):
        assert compare(table, ["exact"], steps=1000)["exact"].meets_bounds is False


def test_a_list_of_actions_is_one_policy_and_not_one_for_each_seed():
    table = TransitionTable.from_arrays([[[0, 1], [1, 0]]] * 2, [[1, 2.0], [8, 4.0]])
    row = compare(table, [[1, 1]], steps=500)["array"]
    assert (row.seeds, row.exact, row.gap) == pytest.approx((1, 3, 0.4))


def test_seconds_reach_auto_and_the_planners_or_else_get_a_warning():
    model = make_model("Maintenance")
    found = compare(model, ["auto", "pia", "exact"], steps=STEPS, seconds=50, seeds=2)
    assert [row.runs[0].settings.get("seconds") for row in found] == [50, 50, None]
    assert found["auto"].exact == pytest.approx(TIJMS) and str(found).count("auto: Solved") == 1
    with pytest.warns(SojournWarning, match="seconds has no effect"):
        compare(model, ["exact"], steps=STEPS, seconds=50)


def test_optimum_of_zero_gives_no_gap_but_to_the_optimal_policy():
    table = TransitionTable.from_arrays([[[1.0]], [[1.0]]], [[0, -1.0]])
    assert [row.gap for row in compare(table, ["exact", lambda _: 1], steps=500)] == [0, None]


def test_discounted_figures_are_those_of_the_start():
    found = compare(gym.make("CliffWalking-v1"), ["exact"], discount=0.9, steps=2000)
    row, expected = found["exact"], -(1 - 0.9**13) / 0.1  # thirteen steps along the edge
    assert [row.exact, row.lower, row.upper, row.tight_lower] == pytest.approx([expected] * 4)


def test_agents_learn_only_if_they_have_not():
    model = make_model("CrissCross", buffer=3)
    learned = ExactAgent(model).learn()
    result, fresh = learned.result, PIAAgent(model, basis=Polynomial(2), weights="uniform")
    found = compare(
        model, [learned, fresh, ExactAgent, QLearningAgent(model, steps=500)], steps=STEPS
    )
    assert [row.name for row in found] == ["exact", "pia", "exact (2)", "q-learning"]
    assert learned.result is result and found["exact"].seconds is None
    assert found["pia"].seconds > 0 and found["pia"].stored_numbers == 10
    assert found["pia"].lower == fresh.bounds().lower


def test_a_rule_has_the_numbers_that_an_agent_which_keeps_it_reports():
    model = make_model("CrissCross", buffer=1)
    row = compare(model, ["class-1-first"], steps=STEPS)["class-1-first"]
    assert row.stored_numbers == numbers_of(model.heuristics()["class-1-first"])


def test_function_that_draws_its_actions_gets_no_exact_value():
    generator = np.random.default_rng(0)
    found = compare(make_model("Maintenance"), [lambda _: generator.integers(2)], steps=2000)
    assert found["lambda"].exact is None and found["lambda"].simulated < 0


def test_agent_of_another_criterion_is_scored_with_a_warning_and_without_its_bounds():
    model = make_model("Maintenance")
    with pytest.warns(SojournWarning, match="exact: It learned with discount=0.9"):
        found = compare(model, [ExactAgent(model, discount=0.9)], steps=STEPS)
    assert found["exact"].lower is None


def test_problem_without_a_table_has_estimates_and_no_gaps(tmp_path):
    model = make_model("LostSales", lead_time=10, penalty=39)
    planner = PIAAgent(model, basis=Polynomial(1), weights="uniform")
    found = compare(model, [planner, "random"], steps=5_000, gap_seconds=0)
    row = found["pia"]
    assert found.optimum is row.exact is row.gap is row.tight_lower is row.meets_bounds is None
    assert row.proved is False
    found.save(tmp_path)
    for text in (str(found), (tmp_path / "report.html").read_text()):
        assert "(3.7)" not in text  # its sampled range is far wider than its value


def test_unstable_policy_gets_no_number(tmp_path):
    model = make_model("QueueingNetwork", arrival_rates=[2.0], service_rates=[1.0], buffer=None)
    with (
        pytest.warns(SojournWarning, match="c-mu: The policy looks unstable"),
        pytest.warns(SojournWarning, match="spends 50.00% of its time at a limit"),
    ):
        found = compare(model, ["c-mu"], steps=STEPS)
    assert (found["c-mu"].stable, found["c-mu"].simulated) == (False, None)
    assert "unstable" in str(found)
    found.save(tmp_path)


def test_policy_that_fails_does_not_lose_the_others(tmp_path):
    def wrong_later(state):
        return 0 if state[0] < 3 else 7

    with pytest.warns(SojournWarning, match="wrong_later failed"):
        found = compare(make_model("Maintenance"), [wrong_later, "exact"], steps=STEPS)
    assert found["exact"].gap == 0 and found["wrong_later"].failed == 1
    assert "outside the action space" in found.failures[0]
    found.save(tmp_path)


def test_error_in_a_users_own_code_does_not_lose_the_others():
    agents = {"mine": lambda state: [0, 0, 0][int(state[0])], "all": "heuristics"}
    with pytest.warns(SojournWarning, match="mine failed: test_compare.py, line .*: IndexError"):
        found = compare(make_model("Maintenance"), agents, steps=STEPS)
    assert found["mine"].failed == 1 and found["control-limit"].gap == 0
    assert not found["mine"].stable and found["control-limit"].stable


@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        ("pai", {}, "Did you mean 'pia'"),
        ("control-limt", {}, "Did you mean 'control-limit'"),
        (3, {}, "A policy is an object with predict"),
        (lambda _: 9, {}, "outside the action space"),
        ({"none": []}, {}, "must not be empty"),
        ("lp", {"seeds": 0}, "seeds must be"),
        ("lp", {"discount": 1}, "never ends"),
        ("lp", {"map_over": ["a", "b"]}, "Unknown coordinate"),
    ],
)
def test_bad_input_is_refused_before_anything_learns(entry, options, message):
    model = make_model("Maintenance")
    first = ExactAgent(model)
    with pytest.raises(SojournError, match=message):
        compare(model, [first, entry], **options)
    assert "not learned" in repr(first)


def test_exact_agent_is_refused_at_once_without_a_table():
    with pytest.raises(TooLargeError, match="too many for a table"):
        compare(make_model("ReentrantLine"), ["exact"])


def test_without_the_extra_ppo_is_an_error_if_named_and_a_warning_by_default(monkeypatch):
    def missing(module, feature):
        raise MissingExtraError.needed_for(feature, "rl")

    monkeypatch.setattr(neural, "_needing_extra", missing)
    model = make_model("Maintenance")
    with pytest.raises(SojournError, match="'rl' extra"):
        compare(model, ["exact", "ppo"])
    with pytest.warns(SojournWarning, match="ppo is left out"):
        assert [row.name for row in compare(model, steps=STEPS)] == ["exact", "lp", "pia", "ls"]


def test_ppo_has_a_learning_curve():
    row = compare(make_model("Maintenance"), ["ppo"], steps=STEPS, train_steps=300)["ppo"]
    assert (row.family, row.train_steps, len(row.runs[0].curve)) == ("learner", 300, 10)
    assert row.exact <= TIJMS + 1e-9


def test_stopwatch_leaves_out_compiling_and_pauses(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(numba.core.event, "timer", lambda: now[0])

    @numba.extending.overload(never_called := lambda: None)
    def slow_to_compile():
        now[0] += 100
        return lambda: None

    with stopwatch() as watch:
        now[0] += 1
        numba.njit(lambda: never_called())()
        with watch.paused():
            now[0] += 10
        assert now[0] > 100 and watch.seconds == 1
