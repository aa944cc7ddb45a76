"""Each basis spans what it says, and compiled maximization agrees with the table's."""

import itertools
import math

import numpy as np
import pytest
from random_models import Dense, RandomModel

from sojourn.agents import (
    Aggregation,
    Bends,
    ExactAgent,
    FunctionBasis,
    LPAgent,
    LSAgent,
    PIAAgent,
    Polynomial,
    PosteriorFitAgent,
    Splines,
)
from sojourn.envs import SojournError, TooLargeError, make_model

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
MODEL = RandomModel(0, (9, 7), 2)
STATES = np.array(MODEL.grid, float)
X, Y = STATES.T


def matrix_of(basis, model=MODEL):
    agent = PIAAgent(model, basis=basis, weights="uniform", max_iterations=1).learn()
    return agent.features(model.table.state_vectors)


def same_span(matrix, columns):
    other = np.column_stack([np.ones(len(matrix)), *columns])
    rank = np.linalg.matrix_rank
    return rank(matrix) == rank(other) == rank(np.hstack([matrix, other]))


SPANS = {
    Polynomial(3): [X**i * Y**j for i in range(4) for j in range(4 - i)],
    Splines(2, 1, 1): [X, Y, np.abs(X - 4), np.abs(Y - 3)],
    Bends([2], "high", 1): [X, Y, np.exp((X - 8) / 2), np.exp((Y - 6) / 2)],
    Aggregation(5): [X < 5, Y < 5, (X < 5) & (Y < 5)],
    Aggregation(lambda states: states.sum(axis=1) % 3): [(X + Y) % 3 == 0, (X + Y) % 3 == 1],
    Polynomial(1) + np.sin: [X, Y, np.sin(X), np.sin(Y)],
    FunctionBasis(lambda state: [state[0] * state[1]], batched=False): [X * Y],
}


@pytest.mark.parametrize("basis", SPANS, ids=repr)
def test_a_basis_spans_its_textbook_functions(basis):
    assert same_span(matrix_of(basis), SPANS[basis])


def test_polynomials_of_high_degree_stay_well_conditioned():
    matrix = matrix_of(Polynomial(9), make_model("CrissCross", buffer=15))
    assert matrix.shape[1] == math.comb(12, 3)
    assert np.linalg.cond(matrix) < 1e4


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [("ReentrantLine", {"buffer": 2, "loss_cost": 3}), ("LostSales", {"lead_time": 4})],
)
def test_maximizing_on_the_fly_agrees_with_the_table(name, arguments, discount):
    model = make_model(name, **arguments)
    options = {"basis": Polynomial(4), "weights": "uniform", "max_iterations": 2}
    agent = LSAgent(model, discount=discount, **options).learn()
    table, rows = model.table, model.table.rows(discount)
    w = agent.features(table.state_vectors) @ agent.coefficients
    scores = (rows.rewards + rows.transitions @ w - w[table.pair_states]) / rows.times
    actions = agent.predict(table.state_vectors)[0].reshape(table.n_states, -1)
    taken = np.ravel_multi_index(tuple(actions.T), model.choices)[table.pair_states]
    best = np.maximum.reduceat(scores, rows.pair_starts[:-1])
    assert scores[table.pair_actions == taken] == pytest.approx(best)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("planner", [PIAAgent, LPAgent])
def test_choosing_station_by_station_fits_as_listing_joint_actions_does(planner, discount):
    model = make_model("ReentrantLine", stations=3, buffer=1, loss_cost=5)
    options = {"basis": Polynomial(2), "weights": "uniform", "discount": discount}
    states = model.table.state_vectors
    sampled = planner(model, states=states, **options).learn()
    if planner is LPAgent:
        listed = planner(model, **options).learn()
        assert sampled.gain == pytest.approx(listed.gain)
        assert discount is None or sampled.value(states).sum() == pytest.approx(
            listed.value(states).sum()
        )
        return
    # One evaluation of one policy: rows divided by t are rows weighted by 1 / t^2.
    rule = model.heuristics()["last-buffer-first"]
    taken = np.ravel_multi_index(tuple(rule.predict(states)[0].T), model.choices)
    rows = model.table.rows(discount)
    options |= {"initial_policy": rule, "max_iterations": 1}
    sampled = planner(model, states=states, **options).learn()
    listed = planner(model, **options | {"weights": rows.times[rows.pairs_of(taken)] ** -2}).learn()
    assert sampled.value(states) == pytest.approx(listed.value(states))


@pytest.mark.parametrize("discount", [None, 0.9])
def test_posterior_fit_is_the_least_squares_fit_of_the_optimal_values(discount):
    agent = PosteriorFitAgent(MODEL, basis=Polynomial(2), weights=1 + X, discount=discount).learn()
    powers = np.column_stack(
        [X**i * Y**j for i, j in itertools.product(range(3), repeat=2) if i + j < 3]
    )
    roots, values = np.sqrt(1 + X), Dense(MODEL, discount).optimum()[1]
    w = powers @ np.linalg.lstsq(roots[:, None] * powers, roots * values)[0]
    assert agent.value(STATES) == pytest.approx(w - (discount is None) * w[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "cubic"}, "such as Polynomial"),
        ({"basis": lambda state: [state[0], 1 + state[1]]}, "batched=False"),
        ({"basis": lambda states: np.where(states > 3, np.nan, 0)}, "not finite at state"),
        ({"weights": "uniformly"}, "Did you mean 'uniform'"),
        ({"weights": np.ones(5)}, "each of the 63 states"),
        ({"weights": -X}, "not negative"),
        ({"degree": 3}, "no argument 'degree'"),
        ({"projection": "qr"}, "Choose from"),
        ({"discount": 0.9, "gain_from": "midpoint"}, "long-run criterion"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    with pytest.raises(SojournError, match=message):
        PIAAgent(MODEL, **options).learn()


def test_what_is_too_large_is_refused_at_once():
    line = make_model("ReentrantLine", stations=7)
    with pytest.raises(TooLargeError, match="too many for a table"):
        ExactAgent(line).learn()
    with pytest.raises(TooLargeError, match="at most 5,000"):
        PIAAgent(line, basis=Polynomial(9), weights="uniform", states=[line.start]).learn()


def test_an_agent_that_has_not_learned_says_so():
    with pytest.raises(SojournError, match=r"Call learn\(\)"):
        LSAgent(MODEL).predict((0, 0))
