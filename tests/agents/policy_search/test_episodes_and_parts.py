"""Policy search for total reward, for actions of several parts, and against the clock."""

import numpy as np
import pytest
from offers import Offers, best_sales
from random_models import RandomModel

from sojourn.agents import PIAAgent, PolicySearchAgent, Polynomial
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.default_bases.crossings import crossing_strengths
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.envs import SojournError, SojournWarning, make_model
from sojourn.envs.support.deadline import OutOfTimeError, deadline
from sojourn.evaluation import evaluate


def test_under_total_reward_the_slopes_of_the_scores_count_the_end():
    model = Offers()
    table, rows = model.table, model.table.rows(1)
    offer, items = (Factor(axis, "ramp", (0, 0)) for axis in (0, 1))
    features = Features(model, [(items,), (offer, items)])
    rollouts = SoftmaxRollouts(features, 1, np.random.default_rng(0), work=10)
    weights = np.zeros((table.n_states, 2))
    own = np.random.default_rng(1).normal(size=len(rows.times))
    weights[table.pair_states, table.pair_actions] = own
    f = features.matrix(table.state_vectors)[:, 1:]
    changes = rows.transitions @ f - f[table.pair_states]
    expected = np.add.reduceat(own[:, None] * changes, rows.pair_starts[:-1])
    assert rollouts.gradient_rows(table.state_vectors, weights) == pytest.approx(expected, abs=1e-9)


def test_search_improves_an_episodes_total():
    model = Offers()
    with pytest.warns(SojournWarning):  # one iteration gives the value of selling at once
        start = PIAAgent(model, discount=1, weights="uniform", max_iterations=1).learn()
    agent = PolicySearchAgent(model, discount=1, start=start, steps=100_000).learn()
    before, after = (evaluate(model, each, discount=1).value for each in (start, agent))
    assert before < 0.95 * best_sales() < after


def test_search_takes_an_action_of_a_few_parts_and_refuses_many():
    model = make_model("DualSourcing")

    def rule(state):
        return [2 * (state[0] < 1), 0]

    agent = PolicySearchAgent(model, start=rule, basis=Polynomial(2), steps=20_000).learn()
    assert evaluate(model, agent).gain > evaluate(model, rule).gain
    with pytest.raises(SojournError, match="at most 256 combinations"):
        PolicySearchAgent(make_model("SerialInventory", lead_times=(2, 2, 2)))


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
