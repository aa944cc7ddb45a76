"""Inputs that have broken other solvers. Each right result is a closed form."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from random_models import Dense, RandomModel
from scipy import sparse
from solvers import SOLVERS

from sojourn.agents import ExactAgent, LPAgent, LSAgent, PIAAgent, Polynomial
from sojourn.agents.planners import lp
from sojourn.envs import SojournError, SojournWarning, TransitionTable
from sojourn.evaluation import evaluate, simulate


@pytest.fixture(params=SOLVERS)
def solver(request, unrepaired):
    return SOLVERS[request.param]


def cycle(count, rewards):
    return TransitionTable.from_arrays([np.roll(np.eye(count), 1, axis=1)], np.c_[rewards])


@pytest.mark.parametrize("name", ["policy_iteration", "value_iteration", "pia", "ls"])
def test_sparse_input_stays_sparse(name):
    count = 100_000
    table = TransitionTable.from_arrays([sparse.eye_array(count)], np.ones((count, 1)))
    SOLVERS[name](cycle(400, np.arange(400)), discount=0.9).learn()  # compiles
    tracemalloc.start()
    values = SOLVERS[name](table, discount=0.9).learn().value(np.arange(count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(values - 10).max() < 1e-6
    assert peak < 60e6


@pytest.mark.parametrize("reward", [0, 1])
@pytest.mark.parametrize("discount", [None, 0.9])
def test_rewards_with_no_spread(solver, reward, discount):
    agent = solver(cycle(3, [reward] * 3), discount=discount).learn()
    found = agent.gain if discount is None else agent.value([0, 1, 2])
    assert found == pytest.approx(reward if discount is None else [10 * reward] * 3, abs=1e-8)
    assert agent.result.converged and agent.bounds(1e-6).tolerance_met


def test_discount_near_one_is_solved_in_full(solver):
    assert solver(cycle(1, [1]), discount=0.999).learn().value(0) == pytest.approx(1000)


def test_discount_zero_takes_the_lump_alone(solver):
    table = TransitionTable.from_arrays([[[1]], [[1]]], [[1, 3]], times=[[1, 5]])
    agent = solver(table, discount=0).learn()
    assert (agent.value(0), agent.predict(0)[0]) == (pytest.approx(3), 1)


def test_an_iteration_cap_is_never_silent():
    with pytest.warns(SojournWarning, match="iteration limit"):
        agent = ExactAgent(cycle(9, range(9)), method="value_iteration", max_iterations=3).learn()
    assert not agent.result.converged


@pytest.mark.parametrize("discount", [1, 1.5, -0.1, float("nan"), "0.9", True])
def test_bad_discount_points_to_the_long_run(solver, discount):
    with pytest.raises(SojournError, match="discount=None"):
        solver(cycle(1, [1]), discount=discount)


def test_illegal_actions_as_minus_infinity_give_putermans_values(solver):
    transitions = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
    table = TransitionTable.from_arrays(transitions, [[5, 10], [-1, -np.inf]])
    assert solver(table, discount=0.95).learn().value([0, 1]) == pytest.approx([-60 / 7, -20])


@pytest.mark.parametrize("discount", [None, 0.9])
def test_actions_tied_but_for_rounding(solver, discount):
    moves = np.random.default_rng(0).dirichlet(np.ones(6), 6)
    rewards = np.outer(np.arange(6), [0.3, 0.1 + 0.2])
    agent = solver(TransitionTable.from_arrays([moves, moves * 3 / 3], rewards), discount=discount)
    assert agent.learn().result.converged
    assert not agent.predict(np.arange(6))[0].any()


@pytest.mark.parametrize("count", [2, 7])
def test_periodic_chain_has_the_mean_reward_as_gain(solver, count):
    assert solver(cycle(count, range(count))).learn().gain == pytest.approx((count - 1) / 2)


def test_long_periodic_chain_is_evaluated_and_simulated():
    table = cycle(5000, np.arange(5000) % 10)
    assert ExactAgent(table).learn().gain == pytest.approx(4.5)
    assert simulate(table, lambda state: 0, steps=2560).mean == pytest.approx(4.5)


def fork():
    """From 0, action 0 pays 9 and ends in 1 (gain 1); action 1 ends in 1 or 2 (gain 5)."""
    moves = [[0, 1, 0], [0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    return TransitionTable.from_pairs([0, 0, 1, 2], [0, 1, 0, 0], [9, 0, 1, 5], moves)


def test_several_closed_classes_give_the_gain_from_the_start():
    agent = ExactAgent(fork()).learn()
    assert (agent.gain, agent.predict(0)[0]) == (pytest.approx(3), 1)
    assert evaluate(fork(), lambda state: 0).gain == pytest.approx(1)
    bounds = agent.bounds(1e-6)
    assert (bounds.lower, bounds.upper) == pytest.approx((3, 3))


@pytest.mark.parametrize("method", ["value_iteration", "lp"])
def test_unichain_methods_name_two_states_of_different_classes(method):
    with pytest.raises(SojournError, match="States 1 and 2 lie in different closed classes"):
        ExactAgent(fork(), method=method, max_iterations=100).learn()


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")
@pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])
def test_planners_stay_finite_and_bounded_with_several_closed_classes(planner):
    agent = planner(fork()).learn()
    bounds = agent.bounds(1e-6)
    assert np.isfinite([agent.gain, *agent.coefficients]).all()
    assert bounds.lower <= evaluate(fork(), agent).gain <= 3 <= bounds.upper


def test_lp_completes_transient_states(solver):
    """State 1 is never reached. Its better action has the lower reward."""
    moves = [[1, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 0]]
    table = TransitionTable.from_pairs([0, 1, 1, 2], [0, 0, 1, 0], [1, 0, 2, 9], moves)
    agent = solver(table).learn()
    assert agent.value([0, 1, 2]) == pytest.approx([0, 7, 8], abs=1e-6)
    assert agent.predict(1)[0] == 0


def test_cliff_walking_ends_at_the_goal(solver):
    agent = solver(gym.make("CliffWalking-v1"), discount=0.9).learn()
    assert agent.value(36) == pytest.approx(-(1 - 0.9**13) / 0.1)


def test_stays_of_different_length_favour_the_better_rate(solver):
    table = TransitionTable.from_arrays([[[1]], [[1]]], [[1, 3]], times=[[1, 5]])
    long_run, discounted = solver(table).learn(), solver(table, discount=0.9).learn()
    assert (long_run.gain, discounted.value(0)) == pytest.approx((1, 10))
    assert long_run.predict(0)[0] == discounted.predict(0)[0] == 0
    assert evaluate(table, lambda state: 1, discount=0.9).value == pytest.approx(3 / (1 - 0.9**5))


@pytest.mark.parametrize(("rewards", "times"), [(1e9, 1), (1e-9, 1), (1, 1e-6), (1e9, 1e-6)])
def test_units_of_reward_and_time_do_not_change_the_policy(solver, rewards, times):
    dense = Dense(RandomModel(5))
    gain, values = dense.optimum()
    agent = solver(RandomModel(5, reward_unit=rewards, time_unit=times)).learn()
    assert agent.gain == pytest.approx(gain * rewards / times)
    assert (agent.predict(dense.states)[0] == dense.residuals(values, gain).argmax(axis=1)).all()


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])
@pytest.mark.parametrize(("offset", "stretch"), [(10**6, 1), (0, 10**6), (-5, 10**9)])
def test_large_and_constant_coordinates_do_not_change_the_policy(planner, offset, stretch):
    plain = RandomModel(6, (4, 4)).table
    vectors = np.c_[offset + stretch * plain.state_vectors, np.full(16, 7)]
    pairs = (plain.pair_states, plain.pair_actions, plain.rewards, plain.transitions, plain.times)
    options = {"basis": Polynomial(2), "weights": "uniform"}
    expected = planner(plain, **options).learn().predict(plain.state_vectors)[0]
    agent = planner(TransitionTable.from_pairs(*pairs, vectors), **options).learn()
    assert (agent.predict(vectors)[0] == expected).all()


def test_parts_that_almost_never_meet_are_not_solved_in_silence():
    """Two wells, mirror images of each other, so the gain is 1/2. Rounding hides that."""
    up = np.where(np.arange(84) < 42, 0.3, 0.7)
    moves = np.diag(up[:-1], 1) + np.diag(1 - up[1:], -1) + np.diag([0.7, *[0] * 82, 0.7])
    table = TransitionTable.from_arrays([moves], np.c_[up > 0.5])
    with pytest.warns(SojournWarning, match="approximate"):
        evaluate(table, lambda state: 0)
    with pytest.warns(SojournWarning, match="inaccurate"):
        agent = ExactAgent(table).learn()
    with pytest.warns(SojournWarning, match="not within") as caught:
        bounds = agent.bounds(1e-3)
    assert caught[0].filename == __file__
    assert bounds.lower <= 0.5 <= bounds.upper and not bounds.tolerance_met


def test_a_reward_at_the_end_of_a_long_corridor_is_found():
    count = 1100
    onward = sparse.eye_array(count, k=1) + sparse.diags_array(
        1.0 * (np.arange(count) == count - 1)
    )
    rewards = np.tile([0.1, 0.0], (count, 1))
    rewards[-1] = 1
    table = TransitionTable.from_arrays([sparse.eye_array(count), onward], rewards)
    value = ExactAgent(table, discount=0.9999).learn().value(0)
    assert value == pytest.approx(0.9999 ** (count - 1) / 1e-4)


def test_a_failed_lp_on_a_complete_basis_still_ends_at_the_optimum(monkeypatch):
    def fail(self):
        raise lp.LPFailedError("HiGHS could not solve the LP.")

    monkeypatch.setattr(lp.DualProgram, "solve", fail)
    count = 280  # too many for a dense solve, which would ignore the first guess
    onward = np.roll(np.eye(count), 1, axis=1)
    rewards = np.c_[np.arange(count), np.full(count, 100)]
    agent = LPAgent(TransitionTable.from_arrays([onward, onward], rewards)).learn()
    assert agent.result.converged
    assert agent.gain == pytest.approx(rewards.max(axis=1).mean())


def test_an_unknown_gain_does_not_make_legal_actions_look_illegal():
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [1, 2, 3], np.eye(2)[[0, 1, 0]])
    with pytest.warns(SojournWarning, match="out of time"):
        agent = PIAAgent(table, seconds=1e-9).learn()
    assert np.isnan(agent.gain)
    assert np.isneginf(agent.q_values([0, 1])).tolist() == [[False, False], [False, True]]
