"""The natural gradient, against exact gradients and exact values."""

import numpy as np
import pytest
from random_models import RandomModel

from sojourn.agents import (
    PIAAgent,
    PolicySearchAgent,
    Polynomial,
    StopReason,
    load_agent,
)
from sojourn.agents.bases.basis import bind
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.policy_search.natural_gradient import NaturalGradient
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.envs import SojournWarning, make_model
from sojourn.evaluation import evaluate


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize(
    ("name", "arguments"), [("CrissCross", {"buffer": 3}), ("LostSales", {"lead_time": 2})]
)
def test_simulated_gradient_points_along_finite_differences(name, arguments, discount):
    model = make_model(name, **arguments)
    table, rows = model.table, model.table.rows(discount)
    features = bind(Polynomial(2), model, model.high)
    actor = np.random.default_rng(0).normal(0, 0.3, features.size)
    f, temperature = features.matrix(table.state_vectors), 4.0 if discount is None else 20.0

    def worth(coefficients):
        """V of the soft policy, or its gain and then V. A station model mixes rates."""
        w = f @ coefficients
        scores = (rows.rewards + rows.transitions @ w - w[table.pair_states]) / rows.times
        chances = np.exp(scores / temperature) / (rows.times if name == "CrissCross" else 1)
        mix = (table.pair_states == np.arange(table.n_states)[:, None]) * chances
        mix /= mix.sum(axis=1, keepdims=True)
        leaving = np.eye(table.n_states) - mix @ rows.transitions.toarray()
        if discount is None:
            leaving[:, 0] = mix @ rows.times
        return np.linalg.solve(leaving, mix @ rows.rewards)

    steps = 1e-4 * np.eye(features.size)[1:]
    expected = np.array([worth(actor + step)[0] - worth(actor - step)[0] for step in steps])
    rollouts = SoftmaxRollouts(features, discount, np.random.default_rng(1), work=10)
    values, a0 = worth(actor), 0.0
    if discount is None:
        a0, values[0] = values[0], 0.0
    critic = np.linalg.lstsq(f, values)[0] / 2  # wrong, so that the traces have work to do
    options = {"temperature": temperature, "horizon": 60, "a0": a0, "kept": 10}
    found = rollouts.run(actor, critic, steps=200_000, **options).gradient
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
    agent = PolicySearchAgent(model, start=rule, steps=600_000, discount=discount).learn()
    before, after = (evaluate(model, each, discount=discount).value for each in (rule, agent))
    assert after > before + 0.02 * abs(before)
    agent.save(tmp_path / "agent.json")
    assert (load_agent(tmp_path / "agent.json").coefficients == agent.coefficients).all()


def test_a_quadratic_fit_of_a_network_gains_bends_and_comes_near_the_optimum():
    model = make_model("CrissCross", regime="BM", buffer=12)
    start = PIAAgent(model, basis=Polynomial(2)).learn()
    agent = PolicySearchAgent(model, start=start, steps=600_000).learn()
    assert agent.stored_numbers > start.stored_numbers
    assert evaluate(model, agent).gap < min(evaluate(model, start).gap, 0.005)


def test_search_improves_on_a_planners_poor_fit():
    model = make_model("LostSales", penalty=9)
    with pytest.warns(SojournWarning):
        start = PIAAgent(
            model, basis=Polynomial(2), weights=lambda x: x[:, 0] ** 4, max_iterations=1
        ).learn()
    agent = PolicySearchAgent(model, start=start, steps=200_000).learn()
    assert len(agent.coefficients) == len(start.coefficients)
    assert evaluate(model, agent).gain > evaluate(model, start).gain


def test_search_works_on_a_plain_python_model():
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
    rule = model.heuristics()["class-1-first"]
    with pytest.warns(SojournWarning, match="interrupted"):
        agent = PolicySearchAgent(model, start=rule, steps=200_000).learn()
    assert agent.result.kept["score"] == max(each["score"] for each in agent.result.history)
    assert agent.predict([1, 0, 0])[0] == 0
