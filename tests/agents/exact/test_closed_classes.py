"""Long-run problems whose gain depends on the start."""

import numpy as np
import pytest
from solvers import PLANNERS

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
from sojourn.envs import SojournWarning, TransitionTable
from sojourn.evaluation import evaluate

WITH_ONE_FUNCTION_PER_STATE = pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ExactAgent, {}),
        (PosteriorFitAgent, {"basis": Indicators()}),
        *[
            (planner, options)
            for planner in (LPAgent, PIAAgent, LSAgent)
            for options in ({}, {"weights": "uniform"})  # a cubic spans three states
        ],
    ],
)


def lottery():
    return TransitionTable.from_arrays([[[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]], [[0], [1], [3]])


@WITH_ONE_FUNCTION_PER_STATE
def test_gain_gap_and_bounds_are_those_from_the_start(kind, options):
    agent = kind(lottery(), **options).learn()
    bounds = agent.bounds(1e-6)
    assert [agent.gain, bounds.lower, bounds.upper] == pytest.approx([2.5] * 3)
    assert evaluate(lottery(), agent).gap == 0


@WITH_ONE_FUNCTION_PER_STATE
def test_no_lump_is_worth_a_lower_gain(kind, options, tmp_path):
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [100, 200, 96], np.eye(2)[[0, 1, 1]])
    kind(table, **options).learn().save(tmp_path / "agent.json")
    agent = load_agent(tmp_path / "agent.json")
    assert (agent.gain, agent.predict(0)[0]) == (pytest.approx(100), 0)


@PLANNERS
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_smaller_basis_says_that_the_unichain_assumption_fails(planner):
    with pytest.warns(SojournWarning, match="unichain assumption fails.* states 1 and 2 lie"):
        agent = planner(lottery(), basis=Polynomial(1), weights="uniform").learn()
    assert agent.gain == pytest.approx(3 if planner is LPAgent else 2.5)


@pytest.mark.parametrize("planner", [PIAAgent, LSAgent])
def test_a_tuned_planner_gives_its_own_gain_with_a_smaller_basis(planner):
    assert planner(lottery(), basis=Polynomial(1), rounds=4).learn().gain == pytest.approx(2.5)


def test_each_class_is_weighed_by_its_chance_and_not_by_its_stays():
    moves = [[[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]]
    table = TransitionTable.from_arrays(moves, [[0], [0], [9]], times=[[1], [1], [9]])
    assert evaluate(table, lambda state: 0).gain == pytest.approx(0.5)
