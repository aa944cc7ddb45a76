"""Policy search, estimates and the network bound."""

import math

import numpy as np
import pytest
from random_models import RandomModel

from sojourn.agents import (
    PIAAgent,
    PolicySearchAgent,
    Polynomial,
    StopReason,
    load_agent,
    network_bound,
)
from sojourn.agents.auto_weights.crossings import crossing_strengths
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.natural_gradient import NaturalGradient
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.envs import SojournError, SojournWarning, TooLargeError, make_model
from sojourn.envs.support.deadline import OutOfTimeError, deadline
from sojourn.evaluation import evaluate


def network(**arguments):
    return make_model("QueueingNetwork", buffer=None, **arguments)


def test_network_bound_is_exact_for_one_queue_and_for_the_c_mu_rule():
    one = network(arrival_rates=[0.7], service_rates=[1], stations=[0], routing=[[0]])
    assert -network_bound(one) == pytest.approx(0.7 / 0.3)
    two = network(
        arrival_rates=[0.3, 0.5],
        service_rates=[1, 1],
        stations=[0, 0],
        routing=[[0, 0], [0, 0]],
        holding_costs=[3, 1],
    )
    first, both = 0.3 / 0.7, 0.8 / 0.2
    assert -network_bound(two) == pytest.approx(3 * first + both - first)


@pytest.mark.parametrize(
    ("second_rate", "arrival", "optimum"),
    [
        (1.5, 0.3, 0.671),
        (1, 0.3, 0.843),
        (1.5, 0.6, 2.084),
        (1, 0.6, 2.829),
        (1.5, 0.9, 9.97),
        (1, 0.9, 15.228),
    ],
)
def test_network_bound_lies_between_a_closed_form_and_the_published_optimum(
    second_rate, arrival, optimum
):
    model = network(
        arrival_rates=[arrival, 0, arrival],
        service_rates=[2, second_rate, 2],
        stations=[0, 1, 0],
        routing=[[0, 1, 0], [0, 0, 0], [0, 0, 0]],
    )
    # Station 1 alone is an M/M/1 queue, and station 2 holds at least its load.
    plain = arrival / (1 - arrival) + arrival / second_rate
    assert plain - 1e-9 <= -network_bound(model) <= optimum


def test_network_bound_refuses_small_buffers_and_knows_an_overload():
    with pytest.raises(SojournError, match="losing jobs can beat it"):
        network_bound(make_model("CrissCross"))
    with pytest.raises(SojournError, match="is not one"):
        network_bound(make_model("LostSales"))
    overloaded = network(arrival_rates=[2], service_rates=[1], stations=[0], routing=[[0]])
    assert network_bound(overloaded) == -math.inf


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_without_a_table_the_ends_are_called_estimates():
    model = make_model("ReentrantLine")
    agent = PIAAgent(model, basis=Polynomial(2), weights="uniform", max_iterations=1).learn()
    bounds = agent.bounds()
    assert not bounds.proved and bounds.lower < bounds.upper
    with pytest.raises(TooLargeError, match="gives estimates"):
        agent.bounds(tolerance=1e-3)


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize(
    ("name", "arguments"), [("CrissCross", {"buffer": 3}), ("LostSales", {"lead_time": 2})]
)
def test_simulated_gradient_points_along_finite_differences(name, arguments, discount):
    model = make_model(name, **arguments)
    table, rows = model.table, model.table.rows(discount)
    features = Polynomial(2)._bind(model, model.high)
    actor = np.random.default_rng(0).normal(0, 0.3, features.size)
    f, temperature = features.matrix(table.state_vectors), 4.0 if discount is None else 20.0

    def worth(coefficients):
        """Of the soft policy, exactly. A station model mixes rates, and any other outcomes."""
        w = f @ coefficients
        scores = (rows.rewards + rows.transitions @ w - w[table.pair_states]) / rows.times
        chances = np.exp(scores / temperature) / (rows.times if name == "CrissCross" else 1)
        mix = (table.pair_states == np.arange(table.n_states)[:, None]) * chances
        mix /= mix.sum(axis=1, keepdims=True)
        leaving = np.eye(table.n_states) - mix @ rows.transitions.toarray()
        if discount is None:
            leaving[:, 0] = mix @ rows.times
        return np.linalg.solve(leaving, mix @ rows.rewards)[0]

    steps = 1e-4 * np.eye(features.size)[1:]
    expected = np.array([worth(actor + step) - worth(actor - step) for step in steps])
    rollouts = SoftmaxRollouts(features, discount, np.random.default_rng(1), work=10)
    a0 = worth(actor) if discount is None else 0.0
    options = {"temperature": temperature, "horizon": 60, "a0": a0, "kept": 10}
    found = rollouts.run(actor, 0 * actor, steps=1_500_000, **options).gradient
    assert found @ expected / np.linalg.norm(found) / np.linalg.norm(expected) > 0.9


@pytest.mark.parametrize("discount", [None, 0.8])
def test_the_slopes_of_the_scores_are_those_of_the_tables_rows(discount):
    model = make_model("LostSales", lead_time=3)
    table, rows = model.table, model.table.rows(discount)
    features = quadratic_form(model, table.state_vectors)
    rollouts = SoftmaxRollouts(features, discount, np.random.default_rng(0), work=10)
    weights = np.zeros((table.n_states, model.n_actions))
    own = np.random.default_rng(1).normal(size=len(rows.times))
    weights[table.pair_states, table.pair_actions] = own
    f = features.matrix(table.state_vectors)[:, rollouts.terms]
    kept = rows.transitions.sum(axis=1)
    changes = (rows.transitions @ f - kept[:, None] * f[table.pair_states]) / rows.times[:, None]
    expected = np.add.reduceat(own[:, None] * changes, rows.pair_starts[:-1])
    assert rollouts.gradient_rows(table.state_vectors, weights) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("discount", [None, 0.95])
def test_search_improves_on_a_poor_priority_rule(discount, tmp_path):
    model = make_model("CrissCross", regime="BM", buffer=12)
    rule = model.heuristics()["class-1-first"]
    agent = PolicySearchAgent(model, start=rule, steps=1_500_000, discount=discount).learn()
    before, after = (evaluate(model, each, discount=discount).value for each in (rule, agent))
    assert after > before + 0.02 * abs(before)
    agent.save(tmp_path / "agent.json")
    assert (load_agent(tmp_path / "agent.json").coefficients == agent.coefficients).all()


@pytest.mark.parametrize("discount", [None, 0.8])
def test_outcomes_that_lie_along_a_line_score_as_in_the_tables_rows(discount):
    model = make_model("LostSales", lead_time=3)
    states, rows = model.table.state_vectors, model.table.rows(discount)
    features = quadratic_form(model, states)
    fitted = FittedValue(features, np.random.default_rng(0).normal(size=features.size), discount)
    w = fitted.at(states)
    residuals = rows.rewards + rows.transitions @ w - w[model.table.pair_states]
    expected = np.maximum.reduceat(residuals / rows.times, rows.pair_starts[:-1])
    assert fitted.maximize(states)[1] == pytest.approx(expected, abs=1e-9)


def test_queues_that_one_station_moves_bend_together_however_far_apart_they_are_listed():
    model = make_model("ReentrantLine", stations=10)
    features = quadratic_form(model, np.ones((1, 30), int), 1000)
    bent = {
        (term[0].coordinate, term[1].coordinate)
        for term in features.terms
        if [factor.kind for factor in term] == ["bend", "bend"]
    }
    assert {(0, 5), (1, 27), (1, 29)} <= bent  # the last station sends class 28 on as class 2
    assert not {(0, 6), (0, 27)} & bent


def test_a_quadratic_fit_of_a_network_gains_bends_and_comes_near_the_optimum():
    model = make_model("CrissCross", regime="BM", buffer=12)
    start = PIAAgent(model, basis=Polynomial(2)).learn()
    agent = PolicySearchAgent(model, start=start, steps=1_500_000).learn()
    assert agent.stored_numbers > start.stored_numbers
    assert evaluate(model, agent).gap < min(evaluate(model, start).gap, 0.005)


def test_search_improves_on_a_planners_poor_fit():
    model = make_model("LostSales", penalty=9)
    with pytest.warns(SojournWarning):
        start = PIAAgent(
            model, basis=Polynomial(2), weights=lambda x: x[:, 0] ** 4, max_iterations=1
        ).learn()
    agent = PolicySearchAgent(model, start=start, steps=1_500_000).learn()
    assert len(agent.coefficients) == len(start.coefficients)
    assert evaluate(model, agent).gain > evaluate(model, start).gain


def test_search_works_on_a_plain_python_model(monkeypatch):
    monkeypatch.setattr("sojourn.agents.policy_search.softmax_rollouts._TRAJECTORY_NUMBERS", 0)
    agent = PolicySearchAgent(RandomModel(0), steps=2000).learn()
    assert agent.result.stop_reason == StopReason.BUDGET_SPENT
    assert evaluate(agent.model, agent).gain > evaluate(agent.model, lambda state: 0).gain


def test_an_interrupted_search_returns_its_best(monkeypatch):
    improve, calls = NaturalGradient.improve, []

    def interrupt(*arguments):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return improve(*arguments)

    monkeypatch.setattr(NaturalGradient, "improve", interrupt)
    model = make_model("CrissCross", buffer=8)
    with pytest.warns(SojournWarning, match="interrupted"):
        agent = PolicySearchAgent(model, start=lambda state: 0, steps=600_000).learn()
    assert agent.result.kept["score"] == max(each["score"] for each in agent.result.history)
    assert agent.predict([1, 0, 0])[0] == 0


def test_each_long_stage_of_a_search_or_of_a_fit_looks_at_the_time():
    model, generator = RandomModel(0), np.random.default_rng(0)
    states = generator.integers(3, size=(100, 2))
    features = quadratic_form(model, states)
    rollouts, w = SoftmaxRollouts(features, None, generator, 1e6), np.zeros(features.size)
    for stage in (
        lambda: rollouts.chances(w, states, 1.0),
        lambda: rollouts.gradient_rows(states, np.zeros((100, 3))),
        lambda: rollouts.run(w, w, temperature=1.0, horizon=2, a0=0, steps=100, kept=10),
        lambda: crossing_strengths(states, generator.random(100)),
    ):
        with deadline(lambda: 0.0), pytest.raises(OutOfTimeError):
            stage()
