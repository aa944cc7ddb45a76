import numpy as np
import pytest

from sojourn.agents.policies import as_policy
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.envs import Model, Outcome
from sojourn.envs.models.codec import Codec


class Tank(Model):
    """Action 1 sells one unit of a stock that never comes back, and action 0 earns 1 for ever."""

    def __init__(self, stock):
        super().__init__(high=[stock], n_actions=2, start=[stock])

    def outcomes(self, state, action):
        sells = action and state[0] > 0
        return [Outcome(1.0, (state[0] - sells,), 3.0 * sells if action else 1.0)]


def raced(model, discount, steps, eliminates=False):
    codec = Codec(model)
    policies = [as_policy(codec, lambda state, action=action: action) for action in range(2)]
    arena, generator = ModelArena(codec, discount), np.random.default_rng(0)
    return Race(arena, policies, Budget(steps=steps), generator, eliminates)


def test_a_lead_that_comes_from_using_up_the_start_is_not_settled():
    race = raced(Tank(stock=100), None, steps=4000)
    assert race.lead(1, 0).mean > 0 and race.settled_lead(1, 0) < 0
    assert race.has_settled(0) and not race.has_settled(1)


def test_a_total_is_of_whole_episodes_however_small_the_budget():
    race = raced(Tank(stock=2), 0.5, steps=1)
    assert race.value(1).mean == pytest.approx(3 + 0.5 * 3)
    assert race.value(0).mean == pytest.approx(1 / (1 - 0.5), abs=0.03)
    assert race.ranking() == [1, 0]


class Ramp(Model):
    """The reward falls by 1 at each step, for 1,000 steps, and action 0 costs 5 more."""

    def __init__(self):
        super().__init__(high=[1000], n_actions=2)

    def outcomes(self, state, action):
        return [Outcome(1.0, (min(state[0] + 1, 1000),), 5.0 * (action - 1) - state[0])]


def test_a_policy_that_is_dropped_early_is_not_flattered_by_its_shorter_runs():
    race = raced(Ramp(), None, steps=14_000, eliminates=True)
    assert race.ranking() == [1, 0]
    assert race.value_beside(0, 1).mean == pytest.approx(race.value(1).mean - 5)
