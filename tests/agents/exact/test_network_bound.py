"""The bound for queueing networks."""

import math

import pytest

from sojourn.agents import (
    network_bound,
)
from sojourn.envs import SojournError, make_model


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
