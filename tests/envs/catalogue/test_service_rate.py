import itertools

import numpy as np
import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import SojournError, make_model
from sojourn.evaluation import evaluate

SPEEDS, RUNNING_COSTS = np.array([0.6, 1.2, 1.8, 2.4]), np.array([1, 4, 9, 16])


def birth_death_cost(gears, loss_cost=0.0):
    """For the default rates and costs. `gears` holds the action with 1, 2, ... jobs."""
    gears = np.array(gears)
    weights = np.cumprod([1, *(1 / SPEEDS[gears])])
    costs = 0.5 * np.arange(len(weights)) + np.r_[0, RUNNING_COSTS[gears]]
    return (weights @ costs + weights[-1] * loss_cost) / weights.sum()


def test_any_policy_has_the_cost_of_its_birth_death_chain():
    gears = [2, 0, 3, 1, 1]
    model = make_model("ServiceRate", buffer=5, loss_cost=20)
    gain = evaluate(model, lambda jobs: [0, *gears][int(jobs[0])]).gain
    assert -gain == pytest.approx(birth_death_cost(gears, 20))


def test_the_optimum_is_the_best_of_all_birth_death_chains():
    best = min(birth_death_cost(gears, 20) for gears in itertools.product(range(4), repeat=5))
    agent = ExactAgent(make_model("ServiceRate", buffer=5, loss_cost=20)).learn()
    assert -agent.gain == pytest.approx(best)


def test_tuning_comes_within_a_thousandth_of_the_best_one_or_two_speeds():
    model = make_model("ServiceRate")
    costs = {name: -evaluate(model, rule).gain for name, rule in model.heuristics().items()}
    constant = min(birth_death_cost([gear] * 50) for gear in range(4))
    switching = min(
        birth_death_cost([slow] * jobs + [fast] * (50 - jobs))
        for slow, fast, jobs in itertools.product(range(4), range(4), range(50))
    )
    assert costs == pytest.approx({"constant-speed": constant, "two-speed": switching}, rel=1e-3)


def test_speeds_must_rise_and_each_have_a_cost():
    with pytest.raises(SojournError, match="rising order"):
        make_model("ServiceRate", speeds=[2, 1], running_costs=[1, 1])
    with pytest.raises(SojournError, match="running_costs must be one value or 2, one per speed"):
        make_model("ServiceRate", speeds=[1, 2])
