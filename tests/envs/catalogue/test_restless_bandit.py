import numpy as np
import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import TransitionTable, make_model
from sojourn.envs.catalogue.restless_bandit import whittle_indices


@pytest.mark.parametrize("arm", range(6))
def test_a_state_is_played_at_just_the_charges_below_its_whittle_index(arm):
    model = make_model("RestlessBandit", arms=6, states=5)
    moves, rewards = model.moves[arm], model.rewards[arm]
    indices = whittle_indices(moves, rewards)
    for charge in np.r_[indices - 1e-5, indices + 1e-5]:
        alone = ExactAgent(TransitionTable.from_arrays(moves, rewards - [0, charge])).learn()
        assert np.array_equal(alone.predict(np.arange(5))[0], indices > charge)


def test_whittles_rule_plays_the_arms_with_the_highest_positive_indices():
    model = make_model("RestlessBandit", arms=80, budget=7)
    indices = np.array(list(map(whittle_indices, model.moves, model.rewards)))
    states = np.random.default_rng(0).integers(8, size=(20, 80))
    states[0, 3:] = 0
    now = indices[np.arange(80), states]
    played = (now > 0) & (now >= np.sort(now)[:, [-7]])
    assert np.array_equal(model.heuristics()["whittle"].predict(states)[0], played)
