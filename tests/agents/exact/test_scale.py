"""Penalties, rare moves and units. An action that is never chosen must change nothing."""

import numpy as np
import pytest
from solvers import EVERY_SOLVER, PLANNERS

from sojourn.agents import ExactAgent, Polynomial, network_bound
from sojourn.agents.exact import optimum as checked
from sojourn.envs import SojournWarning, TransitionTable, make_model
from sojourn.evaluation import evaluate


def penalized(penalty):
    rewards = [[-penalty, 0.1, 0.8], [-penalty, 0.3, 1]]
    return TransitionTable.from_arrays(np.full((3, 2, 2), 0.5), rewards)


def random_arrays(count, penalty):
    """Four actions, of which one in each state has the penalty."""
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.full(count, 3 / count), (4, count)), rng.random((count, 4))
    rewards[np.arange(count), rng.integers(4, size=count)] = -penalty
    return moves, rewards


def best_by_sweeps(moves, rewards, discount):
    """From state 0, by dense value iteration."""
    values = np.zeros(len(rewards))
    for _ in range(400):
        last, values = values, (rewards.T + (discount or 1) * moves @ values).max(axis=0)
    return values[0] - last[0] * (discount is None)


@EVERY_SOLVER
@pytest.mark.parametrize("penalty", [1e12, 1e15, 1e30])
@pytest.mark.usefixtures("unrepaired")
def test_a_penalty_does_not_hide_the_best_action(solver, penalty):
    agent = solver(penalized(penalty)).learn()
    assert agent.gain == pytest.approx(0.9)
    assert agent.predict([0, 1])[0].tolist() == [2, 2]
    assert evaluate(penalized(penalty), lambda state: 1).gap == pytest.approx(0.7 / 0.9)


@EVERY_SOLVER
@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("penalty", [1e9, 1e15])
@pytest.mark.usefixtures("unrepaired")
def test_a_vast_penalty_is_as_good_as_minus_infinity(solver, penalty, discount):
    best = best_by_sweeps(*random_arrays(30, np.inf), discount)
    table = TransitionTable.from_arrays(*random_arrays(30, penalty))
    agent = solver(table, discount=discount).learn()
    bounds = agent.bounds(1e-6)
    assert evaluate(table, agent, discount=discount).value == pytest.approx(best, rel=1e-9)
    assert np.ravel([bounds.lower, bounds.upper])[:: 30 if discount else 1] == pytest.approx(
        [best, best], rel=1e-6
    )


@PLANNERS
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_penalty_does_not_move_a_fit_as_printed(planner):
    options = {"basis": Polynomial(2), "weights": "uniform"}
    illegal, costly = (
        planner(TransitionTable.from_arrays(*random_arrays(30, penalty)), **options).learn()
        for penalty in (np.inf, 1e15)
    )
    assert costly.gain == pytest.approx(illegal.gain)
    assert (costly.predict(np.arange(30))[0] == illegal.predict(np.arange(30))[0]).all()


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("count", [30, 300])
def test_a_ruinous_state_that_is_never_entered_changes_nothing(count, discount):
    moves, rewards = random_arrays(count, np.inf)
    best = best_by_sweeps(moves, rewards, discount)
    ruin = np.eye(count + 1)[count]
    wider = np.pad(moves, [(0, 0), (0, 1), (0, 1)])
    wider[:, :count][np.isinf(rewards).T], wider[:, count] = ruin, ruin
    rewards = np.r_[np.nan_to_num(rewards, neginf=5), np.full((1, 4), -1e15)]
    agent = ExactAgent(TransitionTable.from_arrays(wider, rewards), discount=discount).learn()
    assert (agent.value(0) if discount else agent.gain) == pytest.approx(best, rel=1e-8)
    assert np.ravel(agent.bounds(1e-6).upper)[0] == pytest.approx(best, rel=1e-6)


@EVERY_SOLVER
@pytest.mark.parametrize(("chance", "tolerance"), [(1e-10, 1e-9), (1e-5, 1e-3)])
def test_a_rare_way_to_a_better_state_is_taken(solver, chance, tolerance):
    moves = [[1, 0], [1 - chance, chance], [0, 1]]
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [1, 0.5, 2], moves)
    agent = solver(table, tolerance=tolerance).learn()
    assert (agent.gain, agent.predict(0)[0]) == (pytest.approx(2, rel=tolerance), 1)


@EVERY_SOLVER
def test_a_rare_and_costly_failure_is_avoided(solver):
    moves = [[1 - 1e-9, 1e-9], [1, 0], [1e-4, 1 - 1e-4]]
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [-1, -2, -1e6], moves)
    agent = solver(table).learn()
    assert (agent.gain, agent.predict(0)[0]) == (pytest.approx(-2), 1)
    assert evaluate(table, lambda state: 0).gain == pytest.approx(-(1 + 10) / (1 + 1e-5))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_the_network_bound_is_the_cost_of_the_c_mu_rule_in_any_unit(unit):
    """With one station the bound is tight. The k dearest classes together are an M/M/1 queue."""
    model = make_model(
        "QueueingNetwork",
        stations=[0, 0, 0],
        arrival_rates=[0.3] * 3,
        service_rates=[1] * 3,
        routing=np.zeros((3, 3)),
        holding_costs=[3 * unit, unit, 2 * unit],
        buffer=None,
    )
    cost = sum(load / (1 - load) for load in (0.3, 0.6, 0.9))
    assert -network_bound(model) / unit == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("discount", [None, 0.9, 1])
def test_a_solver_that_is_wrong_is_not_believed(discount, monkeypatch):
    """It is handed the second-best action alone, and reports success."""
    table = TransitionTable.from_pairs(
        [0, 0, 1],
        [0, 1, 0],
        [1, 1.001, 0],
        [[0.5, 0.5]] * 2 + [[0, 1]] if discount else [[0.5, 0.5]] * 3,
    )
    honest = checked.solve

    def misled(rows, *arguments):
        kept = np.array([0, 2])
        return honest(rows.take_pairs(kept), *arguments)._replace(pairs=kept)

    monkeypatch.setattr(checked, "solve", misled)
    with pytest.warns(SojournWarning, match="could not be proved"):
        assert not ExactAgent(table, discount=discount).learn().result.converged
