"""Estimates and the network bound."""

import math

import numpy as np
import pytest
from random_models import RandomModel

from sojourn.agents import (
    PIAAgent,
    Polynomial,
    network_bound,
)
from sojourn.agents.auto_weights.crossings import crossing_strengths
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.envs import SojournError, TooLargeError, make_model
from sojourn.envs.support.deadline import OutOfTimeError, deadline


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
