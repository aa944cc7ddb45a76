import gymnasium as gym
import numpy as np
import pytest

from sojourn.envs.gym_api.stepped import SteppedEnv


class Alternating(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return self.enter(0), {}

    def step(self, action):
        return self.enter(1 - self.side), 0.0, False, False, {}

    def enter(self, side):
        self.side = side
        return side


class WithProperty(Alternating):
    side = 0

    @property
    def action_masks(self):
        return np.arange(2) == self.side


class WithAttribute(Alternating):
    def enter(self, side):
        self.action_masks = np.arange(2) == side
        return super().enter(side)


@pytest.mark.parametrize("kind", [WithProperty, WithAttribute])
def test_a_mask_that_is_no_method_follows_the_state(kind):
    env = SteppedEnv(kind())
    env.reset(0)
    assert env.mask().tolist() == [True, False]
    env.step(0)
    assert env.mask().tolist() == [False, True]
