"""Bases with totals, and the quadratic form, against the rows of a table."""

import numpy as np
import pytest

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.bases.totals import Total
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.greedy.policy import FittedValue
from sojourn.envs import make_model


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    ("name", "arguments"), [("CrissCross", {"buffer": 4}), ("LostSales", {"lead_time": 3})]
)
def test_a_basis_of_totals_decides_as_its_formula_does(name, arguments, discount):
    model = make_model(name, **arguments)
    rows, x = model.table.rows(discount), model.table.state_vectors
    line, count, curve = (Factor(axis, "ramp", (0, 0)) for axis in (0, 4, 3))
    terms = [(Factor(3, "kink", (2,)),), (line, count), (line, curve, count), (count,)]
    features = Features(model, terms, totals=[Total((0, 2)), Total((0, 1, 2), level=2)])
    total, busy = x[:, 0] + x[:, 2], (x >= 2).sum(axis=1)
    columns = [0 * busy + 1, np.maximum(total - 2, 0) ** 2, x[:, 0] * busy]
    f = np.column_stack([*columns, x[:, 0] * total * busy, busy])
    assert features.matrix(x) == pytest.approx(f)
    coefficients = np.random.default_rng(0).normal(size=5)
    w = f @ coefficients
    deltas = (rows.rewards + rows.transitions @ w - w[rows.pair_states]) / rows.times
    actions, found = FittedValue(features, coefficients, discount).maximize(x)
    assert found == pytest.approx(np.maximum.reduceat(deltas, rows.pair_starts[:-1]))
    ahead = look_ahead(features, discount, x, actions)[2]
    assert ahead == pytest.approx(rows.transitions[rows.pairs_of(actions)] @ f)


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
