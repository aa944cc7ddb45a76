"""What a training loop asks for: q-values, gaps, and the exact value of a random policy."""

import pickle

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from random_models import Dense, RandomModel

from sojourn.agents import ExactAgent, PIAAgent, Polynomial
from sojourn.envs import SojournError, make_model
from sojourn.evaluation import evaluate, exact, rollout, simulate

BOTH = pytest.mark.parametrize("discount", [None, 0.9])


def test_q_values_agree_with_quantecon():
    table = make_model("LostSales", lead_time=1).table
    peer = DiscreteDP(beta=0.95, **table.to_quantecon())
    expected = np.full((table.n_states, table.n_actions), -np.inf)
    expected[peer.s_indices, peer.a_indices] = peer.R + 0.95 * peer.Q @ peer.solve().v
    agent = ExactAgent(table, discount=0.95).learn()
    assert agent.q_values(table.state_vectors[::-1]) == pytest.approx(expected[::-1])
    assert agent.q_values(table.state_vectors[3]) == pytest.approx(expected[3])


@BOTH
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_planners_q_values_are_one_step_ahead_of_its_w(discount):
    dense, options = Dense(model := RandomModel(1), discount), {"basis": Polynomial(1)}
    agent = PIAAgent(model, discount=discount, weights="uniform", **options).learn()
    w = agent.value(dense.states)
    assert agent.q_values(dense.states) == pytest.approx(
        dense.residuals(w, agent.gain) + w[:, None]
    )


@BOTH
def test_a_random_policy_agrees_with_dense_linear_algebra(discount):
    dense = Dense(model := RandomModel(2), discount)
    chances = np.random.default_rng(0).random(dense.q.shape) * np.isfinite(dense.q)
    chances /= chances.sum(axis=1, keepdims=True)

    class Random:
        def action_probabilities(self, observations):
            return chances[[model.grid.index(tuple(each)) for each in observations]]

    found = evaluate(model, Random(), discount=discount)
    dense.q = np.nan_to_num(dense.q, neginf=0)
    for name in ("q", "t", "K"):
        setattr(dense, name, np.einsum("sa,sa...->s...", chances, getattr(dense, name))[:, None])
    gain, values = dense.value(np.zeros(dense.count, int))
    assert (found.gain, found.values) == (pytest.approx(gain), pytest.approx(values))


@BOTH
def test_the_gap_is_from_an_optimum_that_is_found_once_and_only_when_asked_for(discount):
    dense = Dense(model := RandomModel(3), discount)
    actions = np.isfinite(dense.q).argmax(axis=1)
    own, best = (v[0] if discount else g for g, v in (dense.value(actions), dense.optimum()))
    found = evaluate(model, actions, discount=discount)
    assert model.table not in exact._optima
    assert found.gap == pytest.approx((best - own) / abs(best))
    assert list(exact._optima[model.table]) == [discount]
    assert pickle.loads(pickle.dumps(found)).gap == found.gap


def test_a_coin_has_no_exact_value_without_its_probabilities():
    coin = np.random.default_rng(0)
    with pytest.raises(SojournError, match="action_probabilities"):
        evaluate(make_model("Taxicab"), lambda state: coin.integers(2))


@pytest.mark.parametrize("score", [evaluate, simulate, rollout])
@pytest.mark.parametrize("orders", [[0] * 99, np.zeros(99, int)])
def test_a_function_that_indexes_with_a_float_observation_is_told_why(score, orders):
    with pytest.raises(SojournError, match=r"Observations are floats.*astype\(int\)"):
        score(make_model("LostSales", lead_time=1), lambda stock: orders[stock[0]])


def test_an_error_that_whole_numbers_would_not_mend_is_left_as_it_is():
    with pytest.raises(IndexError):
        evaluate(make_model("LostSales", lead_time=1), lambda stock: stock[5])
