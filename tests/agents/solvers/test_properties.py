"""What must hold on any small model, with unequal and random holding times."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import Dense, RandomModel

from sojourn.agents import (
    Aggregation,
    Bends,
    ExactAgent,
    Indicators,
    LPAgent,
    LSAgent,
    PIAAgent,
    Polynomial,
    Splines,
)
from sojourn.evaluation import evaluate

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
models = st.builds(
    RandomModel,
    st.integers(0, 10**6),
    st.sampled_from([(1,), (5,), (2, 3), (4, 3), (2, 2, 2)]),
    st.integers(1, 4),
)
discounts = st.sampled_from([None, None, 0.3, 0.9, 0.999])
bases = st.sampled_from(
    [Polynomial(0), Polynomial(1), Polynomial(2), Splines(2, 1), Bends(), Aggregation(2), np.sin]
)
PLANNERS = pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])


def assert_optimal(agent, model, discount):
    dense = Dense(model, discount)
    gain, values = dense.optimum()
    own_gain, own_values = dense.value(agent.predict(dense.states)[0])
    assert agent.gain == pytest.approx(gain) and own_gain == pytest.approx(gain)
    assert agent.value(dense.states) == pytest.approx(values, rel=1e-6, abs=1e-6)
    assert own_values == pytest.approx(values, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", ["policy_iteration", "value_iteration", "lp"])
@quick
@given(models, discounts)
def test_exact_agent_agrees_with_a_dense_solver(method, model, discount):
    assert_optimal(ExactAgent(model, discount=discount, method=method).learn(), model, discount)


@PLANNERS
@pytest.mark.usefixtures("unrepaired")
@quick
@given(models, discounts, st.sampled_from(["uniform", "auto"]))
def test_one_function_per_state_gives_the_optimum(planner, model, discount, weights):
    agent = planner(model, discount=discount, basis=Indicators(), weights=weights).learn()
    assert_optimal(agent, model, discount)


@PLANNERS
@pytest.mark.filterwarnings("ignore:.*did not converge")
@quick
@given(models, discounts, bases, st.sampled_from([None, 1e-2, 1e-6]))
def test_bounds_enclose_the_policy_and_the_optimum(planner, model, discount, basis, tolerance):
    agent = planner(model, discount=discount, basis=basis, weights="uniform").learn()
    dense, which = Dense(model, discount), int(discount is not None)
    own, best = dense.value(agent.predict(dense.states)[0])[which], dense.optimum()[which]
    bounds = agent.bounds(tolerance)
    slack = 1e-10 * np.abs(best).max()
    assert np.all(bounds.lower <= own + slack)
    assert np.all(own <= best + slack)
    assert np.all(best <= bounds.upper + slack)
    if tolerance is not None:
        assert bounds.tolerance_met
        assert np.abs(own - bounds.lower).max() <= tolerance * np.abs(own).max()
        assert np.abs(bounds.upper - best).max() <= tolerance * np.abs(best).max()


@quick
@given(st.integers(0, 10**6), st.sampled_from([(3, 3), (20, 15)]), discounts)
def test_evaluate_agrees_with_a_dense_solver(seed, shape, discount):
    model = RandomModel(seed, shape, 2)
    dense = Dense(model, discount)
    gain, values = dense.value(np.isfinite(dense.q).argmax(axis=1))
    found = evaluate(model, lambda state: 0, discount=discount)
    assert found.gain == pytest.approx(gain)
    assert found.values == pytest.approx(values, rel=1e-7, abs=1e-7)
