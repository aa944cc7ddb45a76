"""What planners find in a model's dynamics, and the bases that follow from it."""

import numpy as np
from offers import Offers

from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.bases.totals import Total
from sojourn.agents.default_bases.crossings import crossing_strengths
from sojourn.envs import make_model


def structure_of(model, discount=None):
    return SimulationScorer(model, discount, np.random.default_rng(0)).structure


def test_orders_under_way_give_running_sums():
    found = structure_of(make_model("LostSales", lead_time=4))
    assert [total.coordinates for total in found.sums] == [(0, 1), (0, 1, 2), (0, 1, 2, 3)]
    assert found.clock is None and not found.exogenous


def test_a_clock_and_an_offer_are_found():
    found = structure_of(Offers(), 1)
    assert (found.clock, found.exogenous, found.is_all_exogenous, found.sums) == (2, (0,), True, ())


def test_a_label_is_crossed_with_the_amount_that_it_scales():
    rng = np.random.default_rng(0)
    states = rng.integers([20, 6, 20, 20], size=(3000, 4))
    residuals = np.array([1, -1, 2, 0, -2, 1])[states[:, 1]] * (states[:, 3] - 10) + states[:, 0]
    strengths = crossing_strengths(states, residuals + rng.normal(size=3000))
    assert np.unravel_index(strengths.argmax(), (4, 4)) == (1, 3) and strengths[0, 2] < 3


def test_an_offer_is_found_fresh_under_discounting_too():
    assert structure_of(Offers(), 0.9).independent == (0,)


def test_a_label_is_crossed_with_a_sum_but_no_sum_with_its_own_parts():
    rng = np.random.default_rng(0)
    states = rng.integers([3, 10, 10, 10], size=(3000, 4))
    residuals = np.array([1, -1, 0])[states[:, 0]] * (states[:, 1:].sum(axis=1) - 13.5)
    strengths = crossing_strengths(states, residuals, (Total((1, 2, 3)),))
    assert set(np.unravel_index(strengths.argmax(), (5, 5))) == {0, 4}
    assert not strengths[4, 1:].any()


def test_like_machines_have_a_total_and_counts():
    found = structure_of(make_model("Maintenance", machines=4))
    assert [total.coordinates for total in found.pools] == [(0, 1, 2, 3)]
    assert {total.coordinates for total in found.counts} == {(0, 1, 2, 3)}
