"""Total reward by simulation."""

import gymnasium as gym
import numpy as np
import pytest

from sojourn.envs import SojournWarning, TransitionTable
from sojourn.evaluation import simulate


def first_action(state):
    return 0


def test_an_episode_ends_in_a_state_that_stays_put_and_pays_nothing():
    table = TransitionTable.from_arrays([[[0.75, 0.25], [0, 1]]], [[2], [0]])
    run = simulate(table, first_action, steps=20_000, discount=1)
    assert abs(run.mean - 2 / 0.25) < 1.5 * run.half_width < 0.5


def test_waiting_for_nothing_is_no_end_if_another_action_leaves():
    wait, leave = [[1, 0], [0, 1]], [[0, 1], [0, 1]]
    table = TransitionTable.from_arrays([wait, leave], [[0, 3], [0, 0]])
    generator = np.random.default_rng(0)
    run = simulate(table, lambda state: generator.integers(2), steps=2000, discount=1)
    assert (run.mean, run.half_width) == (3, 0)


def test_a_policy_that_pays_for_ever_gets_no_number():
    with pytest.warns(SojournWarning, match="may never end"):
        run = simulate(gym.make("CliffWalking-v1"), first_action, steps=1000, discount=1)
    assert run.stable is False and np.isnan(run.mean)


def test_a_policy_that_idles_for_ever_gets_what_it_earned_and_a_warning():
    with pytest.warns(SojournWarning, match="may never end"):
        run = simulate(gym.make("FrozenLake-v1"), lambda state: 3, steps=1000, discount=1)
    assert run.mean == 0
