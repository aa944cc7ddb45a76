"""discount=1: the total reward until an episode ends, if it ever does."""

import gymnasium as gym
import numpy as np
import pytest
from episodic_models import Grid, Inventory, Pricing
from quantecon.markov import DiscreteDP, backward_induction
from solvers import EVERY_SOLVER, PLANNERS

from sojourn.agents import (
    ExactAgent,
    Indicators,
    LPAgent,
    LSAgent,
    PIAAgent,
    Polynomial,
    PosteriorFitAgent,
    load_agent,
)
from sojourn.envs import SojournError, SojournWarning, TransitionTable, make_model
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.evaluation import evaluate


def moving(*pairs):
    """A table from (state, reward, next state or chances). Its last state is the end."""
    count = 2 + max(state for state, _, _ in pairs)
    pairs = [*pairs, (count - 1, 0, count - 1)]
    states = [state for state, _, _ in pairs]
    actions = [states[:place].count(state) for place, state in enumerate(states)]
    moves = [np.eye(count)[to] if isinstance(to, int) else to for _, _, to in pairs]
    return TransitionTable.from_pairs(states, actions, [each[1] for each in pairs], moves)


def total(problem, policy):
    return evaluate(problem, policy, discount=1).value


@EVERY_SOLVER
def test_frozen_lake_is_won_14_times_in_17(solver):
    env = gym.make("FrozenLake-v1")
    agent = solver(env, discount=1).learn()
    bounds = agent.bounds(1e-8)
    found = [agent.value(0), total(env, agent), bounds.lower[0], bounds.upper[0]]
    assert found == pytest.approx([14 / 17] * 4, rel=1e-7)
    assert agent.gain is None


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("discount", [1, 0.9])
def test_a_finite_horizon_takes_one_pass_and_agrees_with_quantecon(discount):
    source, steps = make_model("LostSales", lead_time=2), 7
    peer = backward_induction(DiscreteDP(beta=discount, **source.table.to_quantecon()), steps)[0]
    agent = ExactAgent(FiniteHorizonModel(source, steps), discount=discount).learn()
    states = agent.model.table.state_vectors
    states = states[states[:, -1] > 0]
    expected = peer[steps - states[:, -1], source.table.index_of(states[:, :-1])]
    assert agent.value(states) == pytest.approx(expected, rel=1e-12)
    assert agent.result.history == [{"backward_passes": 1}]


@EVERY_SOLVER
@pytest.mark.parametrize(
    ("pairs", "best"),
    [
        pytest.param(
            [(0, 0, 0), (0, 0, 1), (1, 0, 0), (1, 5, 2)], 5, id="free cycle, then a prize"
        ),
        pytest.param(
            [(0, 0, 0), (0, 5, 1)], 5, id="waiting is free, and the prize is one step off"
        ),
        pytest.param([(0, -1, 2), (0, 0, 1), (1, 0, 0)], 0, id="circling beats paying to end"),
        pytest.param([(0, -1e-9, 0), (0, -1e3, 1)], -1e3, id="a small cost for ever is ruin"),
        pytest.param([(0, 1, 1), (1, -1, 0), (1, 2, 2)], 3, id="rewards that cancel, then a prize"),
        pytest.param([(0, 4, 1), (1, -4, 0), (1, -9, 2)], 2, id="a swing counts at its mean"),
        pytest.param([(0, 9, [0, 1e-12, 1]), (0, 1, 2), (1, -1, 1)], 1, id="a rare trap"),
        pytest.param([(0, 1, [1 - 1e-12, 1e-12]), (0, 7, 1)], 1e12, id="a rare end"),
    ],
)
def test_cycles_have_their_true_worth(solver, pairs, best):
    table = moving(*pairs)
    agent = solver(table, discount=1).learn()
    assert total(table, agent) == pytest.approx(best, abs=1e-8)
    assert agent.value(0) == pytest.approx(best, rel=1e-10, abs=1e-8)  # w also prices each step


@PLANNERS
@pytest.mark.usefixtures("unrepaired")
def test_a_gambler_who_may_stake_nothing_plays_boldly(planner):
    # Sutton and Barto's example 4.3, with a goal of 4. Bold play from 1 wins with chance p^2.
    pairs = []
    for capital in (1, 2, 3):
        for stake in range(min(capital, 4 - capital) + 1):
            chances = np.zeros(4)
            np.add.at(chances, [capital + stake - 1, (capital - stake - 1) % 4], [0.4, 0.6])
            pairs.append((capital - 1, 0.4 * (capital + stake == 4), chances))
    table = moving(*pairs)
    assert total(table, planner(table, discount=1).learn()) == pytest.approx(0.4**2)


def test_a_policy_that_never_ends_has_its_true_total():
    table = moving((0, -1, 0), (0, 2, 0), (0, 0, 0), (0, 3, 1))
    assert [total(table, lambda state, a=a: a) for a in range(4)] == [-np.inf, np.inf, 0, 3]
    assert evaluate(gym.make("CliffWalking-v1"), lambda state: 0, discount=1).gap == np.inf


@pytest.mark.parametrize("kind", [ExactAgent, PIAAgent])
@pytest.mark.parametrize(
    ("pairs", "best"),
    [([(0, 3, 1), (0, 1, 0)], np.inf), ([(0, 0, [0, 0.5, 0.5]), (1, -1, 1)], -np.inf)],
)
def test_an_infinite_optimum_is_reported_and_saved(kind, pairs, best, tmp_path):
    table = moving(*pairs)
    with pytest.warns(SojournWarning, match=f"best total reward of .* is {best}"):
        kind(table, discount=1).learn().save(tmp_path / "agent.json")
    agent = load_agent(tmp_path / "agent.json")
    assert total(table, agent) == agent.bounds().lower[0] == agent.bounds().upper[0] == best
    assert kind is PIAAgent or agent.value(0) == best
    assert "Infinity" not in (tmp_path / "agent.json").read_text()


@pytest.mark.filterwarnings("ignore:The linear solver stopped short")
def test_an_end_that_takes_1e190_steps_is_evaluated_to_its_digits():
    """A walk that drifts away from the end. Its kth place takes 2 (3^k - 1) steps to reach."""
    count = 400
    moves = np.diag(np.full(count, 0.25), 1) + np.diag(np.r_[np.full(count - 1, 0.75), 0], -1)
    moves[0, 0], moves[count, count] = 0.75, 1
    table = TransitionTable.from_arrays([moves], np.c_[np.r_[-np.ones(count), 0]])
    steps = sum(2 * (3 ** (place + 1) - 1) for place in range(count))
    assert total(table, lambda state: 0) == pytest.approx(-steps, rel=1e-10)


@pytest.mark.parametrize(
    "model", [make_model("Taxicab"), make_model("ReentrantLine")], ids=lambda model: model.name
)
def test_a_problem_that_never_ends_is_refused_with_or_without_a_table(model):
    for call in (PIAAgent, lambda model, discount: evaluate(model, min, discount=discount)):
        with pytest.raises(SojournError, match="discount=None.*FiniteHorizon"):
            call(model, discount=1)


WALLS = [(6, y) for y in range(14)] + [(12, y) for y in range(5, 19)]


@pytest.mark.parametrize("planner", [PIAAgent, LSAgent])
@pytest.mark.parametrize(
    "model", [Pricing(20, 18), Inventory(16, 20), Grid(19, 0, WALLS)], ids=lambda each: each.name
)
def test_default_planners_come_within_one_percent(planner, model):
    agent = planner(model, discount=1).learn()
    assert len(agent.coefficients) <= 300 < model.table.n_states
    assert evaluate(model, agent, discount=1).gap < 0.01


def test_a_planner_needs_no_table():
    model = Pricing(8, 7)
    agent = PIAAgent(model, discount=1, states="sample", rounds=3).learn()
    assert "table" not in vars(model)
    assert evaluate(model, agent, discount=1).gap < 0.01


@PLANNERS
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_bounds_enclose_a_rough_fit_and_the_optimum(planner):
    model = Pricing(6, 5)
    agent = planner(model, discount=1, basis=Polynomial(1), weights="uniform").learn()
    best = ExactAgent(model, discount=1).learn().value(model.table.state_vectors)
    own, bounds = evaluate(model, agent, discount=1).values, agent.bounds(1e-6)
    assert (bounds.lower <= own).all() and (best <= bounds.upper).all() and (own < best).any()
    assert (bounds.lower, bounds.upper) == (pytest.approx(own), pytest.approx(best))
    assert planner is not LPAgent or agent.value(model.start) >= best[-1]


def test_the_posterior_fit_of_a_plane_is_exact():
    """With no slips, V is minus the distance to the corner."""
    model = Grid(6, 0)
    for basis in (Polynomial(1), Indicators()):
        agent = PosteriorFitAgent(model, discount=1, basis=basis).learn()
        assert [agent.value((0, 0)), total(model, agent)] == pytest.approx([-10, -10])


@pytest.mark.filterwarnings("ignore:.*discount=1")
def test_a_long_run_policy_can_be_evaluated_by_the_episode():
    model = Grid(3, 0)
    agent = ExactAgent(model).learn()
    paid = evaluate(model, agent, discount=0.999).value
    assert paid == pytest.approx(-(1 - 0.999 ** -total(model, agent)) / 0.001)
