"""Every planner, the bounds and `compare` work on a user's problem, however it was given."""

import gymnasium as gym
import pytest
from random_models import Dense, RandomModel

from sojourn.envs import SemiMarkovEnv, TransitionTable
from sojourn.evaluation import compare

# Puterman's two-state example, whose first state is worth -60/7 at discount 0.95.
MOVES, REWARDS = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]], [[5, 10], [-1, -1]]
FILE = """state,action,next_state,probability,reward
a,wait,a,1/2,5
a,wait,b,1/2,5
a,cash,b,1,10
b,wait,b,1,-1
"""


def from_file(folder):
    (folder / "model.csv").write_text(FILE)
    return SemiMarkovEnv(TransitionTable.from_file(folder / "model.csv")), -60 / 7


ROUTES = {
    "model": lambda _: (RandomModel(1), Dense(RandomModel(1), 0.95).optimum()[1][0]),
    "arrays": lambda _: (TransitionTable.from_arrays(MOVES, REWARDS), -60 / 7),
    "gymnasium": lambda _: (gym.make("CliffWalking-v1"), -(1 - 0.95**13) / 0.05),
    "file": from_file,
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_planner_reaches_the_optimum_within_its_bounds(route, tmp_path):
    env, optimum = ROUTES[route](tmp_path)
    result = compare(env, ["exact", "lp", "pia", "ls"], discount=0.95, steps=2000)
    for name in ("exact", "lp", "pia", "ls"):
        row = result[name]
        assert (row.tight_lower, row.exact, row.tight_upper) == pytest.approx(
            [optimum] * 3, rel=1e-5
        )
