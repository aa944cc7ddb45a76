"""What theory says of the optimum, against the exact solver at sizes that fit."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sojourn.agents
from sojourn.agents import ExactAgent
from sojourn.envs import FiniteHorizon, SojournError, make_model
from sojourn.envs.catalogue.bandit import Bandit
from sojourn.evaluation import evaluate, simulate

FEEDBACK = {
    "arrival_rates": [0.1, 0.05, 0.05],
    "service_rates": [2.0, 1.0, 1.5],
    "stations": 0,
    "routing": [[0, 0.8, 0], [0.1, 0, 0], [0, 0.2, 0.1]],
    "holding_costs": [2.0, 2.5, 1.5],
}
CASES = [
    ("SerialInventory", {"lead_times": 3, "mean_demand": 1}, None),
    ("SerialInventory", {"lead_times": [2, 1], "mean_demand": 0.6}, None),
    ("SerialInventory", {"lead_times": [1, 2], "mean_demand": 0.6, "holding_costs": 1}, None),
    ("SerialInventory", {"lead_times": [1, 1], "mean_demand": 1, "backlog_cost": 0.01}, None),
    ("SerialInventory", {"lead_times": [1, 1, 1], "mean_demand": 0.15, "backlog_cost": 40}, None),
    *(("Bandit", {"arms": 4, "states": 4}, discount) for discount in (None, 0, 0.9, 0.9999)),
    ("Bandit", {"arms": 3, "states": 7, "instance": 5}, 0.95),
    *(("Maintenance", {"machines": 3, "repair_cv": 0.7}, discount) for discount in (None, 0, 0.9)),
    ("Maintenance", {"repair_cv": 2}, 0.8),
    ("Maintenance", {"machines": 5, "downtime_cost": 20}, None),
]


@pytest.mark.parametrize(("name", "arguments", "discount"), CASES)
def test_the_known_value_and_policy_are_those_of_the_exact_solver(name, arguments, discount):
    model = make_model(name, **arguments)
    known = model.known_optimum(discount)
    for policy in (ExactAgent(model, discount=discount).learn(), known.policy):
        value = evaluate(model, policy, discount=discount).value
        assert value == pytest.approx(known.value, rel=1e-7)
    assert known.name not in model.heuristics()


def test_one_stage_is_a_newsvendor_over_the_lead_time_and_one_period():
    units = np.arange(100)
    chances = stats.poisson(9 * 3).pmf(units)
    costs = [chances @ np.maximum(level - units, 9 * (units - level)) for level in units]
    known = make_model("SerialInventory", lead_times=8).known_optimum()
    assert -known.value == pytest.approx(min(costs), rel=3e-3)  # our demand is cut off
    assert known.policy([np.argmin(costs) - 2] + [0] * 7) == 2


def test_holding_costs_that_rise_away_from_the_customer_are_refused():
    with pytest.raises(SojournError, match="holding_costs must not rise"):
        make_model("SerialInventory", holding_costs=[1, 2])


@pytest.mark.parametrize("idling", [False, True])
def test_klimovs_rule_is_optimal_with_feedback_where_c_mu_is_not(idling):
    known = make_model("QueueingNetwork", **FEEDBACK, idling=idling, buffer=None).known_optimum()
    model = make_model("QueueingNetwork", **FEEDBACK, idling=idling, buffer=12, loss_cost=100)
    assert ExactAgent(model).learn().gain == pytest.approx(known.value, rel=1e-5)
    assert evaluate(model, known.policy.predict).gain == pytest.approx(known.value, rel=1e-5)
    assert evaluate(model, model.heuristics()["c-mu"]).gain < 1.01 * known.value


def test_thirty_classes_have_the_queues_of_the_preemptive_priority_formula():
    speeds = np.linspace(3, 0.5, 30)
    arrivals = 0.8 / 30 * speeds
    loads = np.arange(31) * 0.8 / 30
    stays = (1 / speeds + np.cumsum(arrivals / speeds**2) / (1 - loads[1:])) / (1 - loads[:-1])
    known = make_model(
        "QueueingNetwork", arrival_rates=arrivals, service_rates=speeds, stations=0, buffer=None
    ).known_optimum()
    assert (known.name, known.value) == ("c-mu", pytest.approx(-arrivals @ stays))


@pytest.mark.parametrize(
    ("name", "arguments", "discount"),
    [
        ("SerialInventory", {"lead_times": [3, 2, 4, 2]}, None),
        ("Bandit", {"arms": 20, "states": 10}, 0.95),
        ("Maintenance", {"machines": 14}, None),
        ("QueueingNetwork", {"preset": "one-station-feedback"}, None),
    ],
)
def test_a_large_problem_earns_its_known_value_in_simulation(name, arguments, discount):
    model = make_model(name, **arguments)
    known = model.known_optimum(discount)
    run = simulate(
        model,
        known.policy,
        discount=discount,
        steps=3_000_000 if model.unlimited else 400_000,
        seed=0,
    )
    assert abs(run.mean - known.value) < 2 * run.half_width < 0.05 * abs(known.value)


def test_a_table_passes_the_optimum_on_and_a_changed_problem_does_not():
    class Taxed(Bandit):
        def step(self, state, action, rng):
            return super().step(state, action, rng) - action

    model = make_model("Bandit", arms=2)
    assert model.table.known_optimum(0.9).value == model.known_optimum(0.9).value
    assert FiniteHorizon(model, steps=3).known_optimum(0.9) is None
    assert Taxed().known_optimum(0.9) is None


@pytest.mark.parametrize(
    ("name", "arguments", "discount"),
    [
        ("SerialInventory", {}, 0.9),
        ("Bandit", {}, 1),
        ("Maintenance", {}, 1),
        ("QueueingNetwork", FEEDBACK, None),
        ("QueueingNetwork", {**FEEDBACK, "buffer": None}, 0.9),
        ("QueueingNetwork", {**FEEDBACK, "buffer": None, "stations": [0, 0, 1]}, None),
        ("QueueingNetwork", {**FEEDBACK, "buffer": None, "arrival_rates": 1}, None),
    ],
)
def test_no_optimum_is_claimed_where_the_theory_does_not_hold(name, arguments, discount):
    assert make_model(name, **arguments).known_optimum(discount) is None


def test_no_agent_reads_a_known_optimum():
    files = list(Path(sojourn.agents.__file__).parent.rglob("*.py"))
    assert files
    words = "known_optimum", "known_bound", "shared.indices", "counted_optimum", "exact.upper_bound"
    readers = {file.name for file in files if any(w in file.read_text("utf-8") for w in words)}
    assert readers == {"upper_bound.py", "__init__.py"}  # which scores, and which exports that
