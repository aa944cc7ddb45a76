import math

import numpy as np
import pytest

from sojourn.agents import ExactAgent, PIAAgent, Polynomial, load_agent
from sojourn.envs import SojournError, TooLargeError, make_model
from sojourn.envs.catalogue.maintenance import Maintenance
from sojourn.evaluation import evaluate

WEAR = np.array(
    [
        [0.9, 0.1, 0, 0, 0],
        [0, 0.8, 0.1, 0.05, 0.05],
        [0, 0, 0.7, 0.1, 0.2],
        [0, 0, 0, 0.5, 0.5],
        [0, 0, 0, 0, 1],
    ]
)


def pair_of(table, state, action):
    chosen = (table.pair_states == table.index_of(state)) & (table.pair_actions == action)
    return np.flatnonzero(chosen).item()


@pytest.mark.parametrize("repair_cv", [0, 0.5, 2])
def test_one_machine_has_the_optimum_of_tijms_whatever_the_spread_of_repairs(repair_cv):
    agent = ExactAgent(make_model("Maintenance", repair_cv=repair_cv)).learn()
    assert agent.gain == pytest.approx(-95 / 219)
    assert agent.predict([[1], [2], [3], [4], [5]])[0].tolist() == [0, 0, 0, 1, 1]


def test_the_tuned_control_limit_is_the_optimal_policy():
    model = make_model("Maintenance")
    assert evaluate(model, model.heuristics()["control-limit"]).gain == pytest.approx(-95 / 219)


def test_running_to_failure_costs_one_forced_repair_a_cycle():
    days_to_failure = np.linalg.solve(np.eye(4) - WEAR[:4, :4], np.ones(4))[0]
    model = make_model("Maintenance")
    gain = evaluate(model, model.heuristics()["run-to-failure"]).gain
    assert gain == pytest.approx(-10 / (days_to_failure + 2))


def test_other_machines_wear_for_two_days_or_wait_during_a_forced_repair():
    table = make_model("Maintenance", machines=3, downtime_cost=4).table
    pair = pair_of(table, (5, 2, 5), 1)
    expected = np.kron(np.kron(np.eye(5)[0], (WEAR @ WEAR)[1]), np.eye(5)[4])
    assert table.transitions[[pair]].toarray()[0] == pytest.approx(expected)
    assert (table.rewards[pair], table.times[pair]) == pytest.approx((-10 - 2 * 4, 2))


def test_the_crew_cannot_wait_beside_a_failed_machine_or_repair_a_new_one():
    assert make_model("Maintenance", machines=3).actions((1, 5, 2)) == [2, 3]


@pytest.mark.parametrize("discount", [None, 0.8])
def test_wear_during_a_gamma_repair_matches_the_matrix_laplace_transform(discount):
    # With generator G, E[discount^time exp(G time)] = (I + scale (b I - G))^-shape.
    shape, scale, decay = 4, 2 / 4, -math.log(discount or 1)
    generator = np.kron(WEAR, WEAR) - np.eye(25)
    transform = np.linalg.matrix_power(np.eye(25) * (1 + scale * decay) - scale * generator, -shape)
    table = make_model("Maintenance", machines=3, repair_cv=0.5).table
    row = table.rows(discount).transitions[[pair_of(table, (5, 1, 3), 1)]].toarray()[0]
    assert row[:25] == pytest.approx(transform[2], abs=2e-7)


def test_a_stay_with_too_many_outcomes_is_drawn_and_has_no_list_or_table():
    model = make_model("Maintenance", machines=8, repair_cv=1)
    with pytest.raises(TooLargeError, match="Maintenance has no list of outcomes"):
        model.outcomes(model.start, 0)
    with pytest.raises(TooLargeError, match="Maintenance has no table"):
        _ = model.table


def test_a_subclass_with_its_own_outcomes_does_not_run_on_its_parents_draws():
    class Other(Maintenance):
        @staticmethod
        def write_outcomes(parameters, state, action, next_states, numbers):
            return 0

    with pytest.raises(SojournError, match="Other is a Simulator"):
        Other()


@pytest.mark.filterwarnings("ignore:.*policies cycle")  # any fit will do to be saved
def test_an_agent_on_scenarios_acts_the_same_when_loaded(tmp_path):
    model = make_model("Maintenance", machines=4, scenarios=4)
    states = model.list_states()
    agent = PIAAgent(model, basis=Polynomial(2), weights="uniform", states=states).learn()
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    assert loaded.model.arguments["scenarios"] == 4
    assert np.array_equal(loaded.predict(states)[0], agent.predict(states)[0])
