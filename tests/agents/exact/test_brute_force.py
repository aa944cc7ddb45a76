"""On tables made to break floating-point solvers, every figure is right or comes with a warning."""

import functools
import warnings

import numpy as np
import pytest
from brute_force import HardTable
from solvers import SOLVERS

from sojourn.agents import ExactAgent
from sojourn.envs import SojournError, SojournWarning
from sojourn.evaluation import evaluate

SEEDS = range(30)
CRITERIA = pytest.mark.parametrize("discount", [None, 0.99, 1])
hard_table = functools.cache(HardTable)


def unless_doubted(work):
    """What `work` returns, or None if it warns or refuses. An infinite optimum is no doubt."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best total reward")
        try:
            return work()
        except SojournWarning:
            return None
        except SojournError as error:
            assert "different closed classes" in str(error)
            return None


def near(expected, hard):
    least = min((abs(pair[2]) for pair in hard.pairs if pair[2]), default=1)
    return pytest.approx(expected, rel=2e-6, abs=1e-17 * least)


def check_solver(solver, hard):
    agent = unless_doubted(solver(hard.table, discount=hard.discount).learn)
    if agent is None:
        return False
    states = np.arange(len(hard.best))
    assert hard.worth[tuple(agent.predict(states)[0])] == near(hard.best, hard)
    if hard.discount is None:
        assert agent.gain == near(hard.best[0], hard)
    elif solver is ExactAgent:
        assert agent.value(states) == near(hard.best, hard)
    return True


def check_evaluation(hard, policy):
    found = unless_doubted(lambda: evaluate(hard.table, np.array(policy), discount=hard.discount))
    if found is None:
        return False
    own, best = hard.worth[policy][0], hard.best[0]
    assert found.value == near(own, hard)
    gap = unless_doubted(lambda: found.gap)
    if gap is not None and np.isfinite(own) and np.isfinite(best) and best:
        assert gap == pytest.approx((best - own) / abs(best), rel=1e-5, abs=1e-5)
    return True


def check_bounds(hard, policy):
    with warnings.catch_warnings(action="ignore", category=SojournWarning):
        agent = ExactAgent(hard.table, discount=hard.discount).learn()
        agent._actions = np.array(policy)
        printed, tight = agent.bounds(), agent.bounds(1e-6)
    shown = 0 if hard.discount is None else slice(None)
    own, best = hard.worth[policy][shown], hard.best[shown]
    for bounds in (printed, tight):
        # The table's own numbers are rounded once more when it is made.
        assert np.all(bounds.lower <= np.maximum(own * (1 - 1e-13), own * (1 + 1e-13)))
        assert np.all(bounds.upper >= np.minimum(best * (1 - 1e-13), best * (1 + 1e-13)))
    if tight.tolerance_met:
        assert (tight.lower, tight.upper) == (near(own, hard), near(best, hard))
    return tight.tolerance_met


def some_policy(hard, seed):
    return list(hard.worth)[seed % len(hard.worth)]


@CRITERIA
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_is_right_or_warns(name, discount):
    seeds = SEEDS if name == "policy_iteration" else SEEDS[:12]
    answered = [check_solver(SOLVERS[name], hard_table(seed, discount)) for seed in seeds]
    refuses_classes = discount is None and name in ("value_iteration", "exact_lp")
    assert np.mean(answered) >= (0.3 if refuses_classes else 0.8)


@CRITERIA
@pytest.mark.parametrize("check", [check_evaluation, check_bounds])
def test_every_value_gap_and_bound_is_right_or_warns(check, discount):
    tables = [hard_table(seed, discount) for seed in SEEDS]
    answered = [check(hard, some_policy(hard, seed)) for seed, hard in enumerate(tables)]
    assert np.mean(answered) >= 0.9
