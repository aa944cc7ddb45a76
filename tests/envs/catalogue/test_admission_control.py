import math

import numpy as np
import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import make_model
from sojourn.evaluation import evaluate


def erlang_loss(servers, load):
    terms = [load**busy / math.factorial(busy) for busy in range(servers + 1)]
    return terms[-1] / sum(terms)


def reservation_gain(servers, arrival_rates, fees, reserve):
    """Birth and death, for holding times of 1 and a reserve against the second class."""
    rates = np.array(
        [(busy < servers, busy < servers - reserve) for busy in range(servers + 1)]
    ) * np.array(arrival_rates)
    weights = np.cumprod([1, *(rates.sum(axis=1)[:-1] / np.arange(1, servers + 1))])
    return weights @ rates @ fees / weights.sum()


@pytest.mark.parametrize(
    ("arrival_rates", "holding_times", "fees"),
    [([4], [2], [3]), ([6, 6, 4], [1, 1.5, 3], [10, 6, 5])],
)
def test_accepting_all_loses_the_share_that_erlang_gives(arrival_rates, holding_times, fees):
    model = make_model(
        "AdmissionControl",
        servers=9,
        arrival_rates=arrival_rates,
        holding_times=holding_times,
        fees=fees,
    )
    served = 1 - erlang_loss(9, np.dot(arrival_rates, holding_times))
    gain = evaluate(model, model.heuristics()["accept-all"]).gain
    assert gain == pytest.approx(served * np.dot(arrival_rates, fees))


def test_with_equal_holding_times_trunk_reservation_is_optimal_and_tuning_finds_it():
    model = make_model(
        "AdmissionControl", servers=8, arrival_rates=[5, 7], holding_times=1, fees=[10, 3]
    )
    gains = [reservation_gain(8, [5, 7], [10, 3], reserve) for reserve in range(9)]
    assert 0 < np.argmax(gains) < 8
    assert ExactAgent(model).learn().gain == pytest.approx(max(gains))
    assert evaluate(model, model.heuristics()["trunk-reservation"]).gain == pytest.approx(
        max(gains)
    )


def test_a_discounted_fee_is_worth_what_it_would_be_if_paid_on_admission():
    # One server: V0 = a (fee + V1) and V1 = s V0, where a and s discount the two waits.
    decay = -math.log(0.9)
    arrival, service = 2 / (2 + decay), 0.5 / (0.5 + decay)
    model = make_model("AdmissionControl", servers=1, arrival_rates=2, holding_times=2, fees=7)
    value = evaluate(model, model.heuristics()["accept-all"], discount=0.9).value
    assert value == pytest.approx(7 * arrival / (1 - arrival * service))
