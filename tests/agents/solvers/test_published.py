"""The exact solver and the default planners on published problems."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse
from taxi import TAXI

from sojourn.agents import ExactAgent, LPAgent, LSAgent, PIAAgent, Polynomial
from sojourn.envs import SojournWarning, TransitionTable, make_model
from sojourn.envs.models.model import has_table
from sojourn.evaluation import evaluate

# Zipkin (2008), lead times 1, 2 and 3.
LOST_SALES = {
    ("poisson", 4): (4.04, 4.40, 4.60),
    ("poisson", 9): (5.44, 6.09, 6.53),
    ("poisson", 19): (6.68, 7.66, 8.36),
    ("poisson", 39): (7.84, 9.11, 10.04),
    ("geometric", 4): (9.82, 10.24, 10.47),
    ("geometric", 9): (14.51, 15.50, 16.14),
    ("geometric", 19): (19.22, 20.89, 22.06),
    ("geometric", 39): (23.87, 26.21, 27.96),
}
PLANNERS = pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])


@pytest.mark.parametrize(
    ("regime", "cost"), {"IL": 0.671, "BL": 0.843, "IM": 2.084, "BM": 2.829}.items()
)
def test_criss_cross_optimum_matches_dai_and_gluzman(regime, cost):
    agent = ExactAgent(gym.make("sojourn/CrissCross-v0", regime=regime)).learn()
    assert -agent.gain == pytest.approx(cost, abs=5e-4)


@pytest.mark.parametrize(("demand", "penalty"), LOST_SALES)
def test_lost_sales_optima_match_zipkin(demand, penalty):
    for lead_time, cost in enumerate(LOST_SALES[demand, penalty], 1):
        model = make_model("LostSales", lead_time=lead_time, penalty=penalty, demand=demand)
        assert -ExactAgent(model).learn().gain == pytest.approx(cost, abs=5.1e-3)


@pytest.mark.parametrize("method", ["policy_iteration", "value_iteration", "lp"])
@pytest.mark.parametrize(("name", "gain"), [("Maintenance", -95 / 219), ("Taxicab", 1588 / 119)])
def test_textbook_gains_match_tijms_and_howard(method, name, gain):
    assert ExactAgent(make_model(name), method=method).learn().gain == pytest.approx(gain)


@pytest.mark.parametrize("discount", [0.9, 0.999])
def test_discounted_lost_sales_agrees_with_quantecon(discount):
    table = make_model("LostSales", lead_time=3, penalty=9).table
    matrix = sparse.csr_matrix(table.transitions)
    peer = DiscreteDP(table.rewards, matrix, discount, table.pair_states, table.pair_actions)
    values = ExactAgent(table, discount=discount).learn().value(table.state_vectors)
    assert values == pytest.approx(peer.solve("policy_iteration").v, rel=1e-8)


@PLANNERS
@pytest.mark.parametrize(
    ("name", "arguments", "cost"),
    [("CrissCross", {}, 2.0835), ("LostSales", {"lead_time": 3, "penalty": 9}, 6.53)],
)
def test_default_planners_are_near_the_published_optimum(planner, name, arguments, cost):
    model = make_model(name, **arguments)
    agent = planner(model).learn()
    gain = evaluate(model, agent).gain
    assert -gain == pytest.approx(cost, rel=2e-3)
    assert len(agent.coefficients) <= 300
    scores = [record["score"] for record in agent.result.history if record.get("score")]
    assert agent.result.kept["score"] == pytest.approx(max(scores)) == pytest.approx(gain, rel=1e-4)
    assert planner is not LPAgent or agent.gain >= -cost


@pytest.mark.parametrize("planner", [PIAAgent, LSAgent])
def test_planners_are_near_the_optimum_without_building_the_table(planner):
    model = make_model("LostSales", lead_time=3, penalty=9)
    agent = planner(model, states="sample", rounds=5).learn()
    assert not has_table(model)
    assert -evaluate(model, agent).gain == pytest.approx(6.53, rel=0.01)


@PLANNERS
def test_a_table_with_no_state_vectors_gets_a_default_basis(planner):
    env = gym.make(TAXI)
    agent = planner(env, discount=0.95).learn()
    best = evaluate(env, ExactAgent(env, discount=0.95).learn(), discount=0.95)
    assert len(agent.coefficients) <= 300
    assert evaluate(env, agent, discount=0.95).values == pytest.approx(best.values)


@PLANNERS
@pytest.mark.filterwarnings("ignore:.* has episodes")
def test_default_planners_solve_taxi_in_the_long_run(planner):
    env = gym.make(TAXI)
    assert evaluate(env, planner(env).learn()).gain == pytest.approx(ExactAgent(env).learn().gain)


def test_shuffled_states_with_no_vectors_are_still_solved_well():
    table = make_model("CrissCross", buffer=8).table
    order = np.random.default_rng(0).permutation(table.n_states)
    pairs = (np.argsort(order)[table.pair_states], table.pair_actions, table.rewards)
    shuffled = TransitionTable.from_pairs(*pairs, table.transitions[:, order], table.times)
    gain = evaluate(shuffled, PIAAgent(shuffled).learn()).gain
    assert gain == pytest.approx(ExactAgent(table).learn().gain, rel=0.01)


def test_a_poor_policy_is_reported_with_a_remedy():
    with pytest.warns(SojournWarning, match=r"about \d+% from the optimum.*ExactAgent"):
        PIAAgent(make_model("LostSales"), basis=Polynomial(0)).learn()


def test_the_same_seed_gives_the_same_coefficients():
    model = make_model("CrissCross", buffer=14)
    with warnings.catch_warnings(action="ignore"):
        one, same, other = (
            PIAAgent(model, rounds=2, seed=s).learn().coefficients for s in (1, 1, 2)
        )
    assert (one == same).all() and (one != other).any()
