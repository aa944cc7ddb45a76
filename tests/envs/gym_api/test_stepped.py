import pickle
import random

import gymnasium as gym
import numpy as np
import pytest

from sojourn.envs import SojournError
from sojourn.envs.gym_api.stepped import EnvMaker, SteppedEnv, seeded_globals
from sojourn.envs.gym_api.vectors import ActionVector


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


class InObservation(Alternating):
    observation_space = gym.spaces.Dict(action_mask=gym.spaces.Box(0, 1, (2,)))

    def enter(self, side):
        return {"action_mask": np.eye(2)[super().enter(side)]}


class WithProcess(Alternating):
    def reset(self, *, seed=None, options=None):
        self.process = (np.random.rand() + random.random() for _ in range(9))  # noqa: NPY002
        return super().reset()

    def step(self, action):
        return 0, next(self.process), False, False, None


def test_copies_of_a_running_process_draw_alike_from_the_global_generators():
    env, rewards = WithProcess(), []
    env.reset()
    maker = EnvMaker(env, 1)
    before = random.getstate(), repr(np.random.get_state())  # noqa: NPY002
    for copy, seed in (maker(), 1), (pickle.loads(pickle.dumps(maker))(), 1), (maker(), 2):
        with seeded_globals(seed):
            copy.reset(seed)
            rewards.append(copy.step(0).lump)
    assert rewards[0] == rewards[1] != rewards[2]
    assert before == (random.getstate(), repr(np.random.get_state()))  # noqa: NPY002
    assert len(list(env.process)) == 9
    with pytest.raises(SojournError, match="generator, which cannot be copied"):
        maker().step(0)


@pytest.mark.parametrize("kind", [WithProperty, WithAttribute, InObservation])
def test_a_mask_that_is_no_method_follows_the_state(kind):
    env = SteppedEnv(kind())
    env.reset(0)
    assert env.mask().tolist() == [True, False]
    env.step(0)
    assert env.mask().tolist() == [False, True]


class Ledger(Alternating, gym.utils.EzPickle):
    """Its step takes a number, though its space says an array."""

    action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.pages = np.ones(1 << 20)

    def step(self, action):
        assert isinstance(action, float)
        self.pages[7] += action
        return 0, self.pages[7], False, False, {}


def test_copies_share_no_change_to_a_large_array_and_keep_what_was_set():
    env = Ledger()
    env.pages[7] = 2
    maker = EnvMaker(env, None)
    for copy in maker(), maker(), pickle.loads(pickle.dumps(maker))():
        copy.reset(0)
        assert copy.step(np.array([0.5])).lump == 2.5
        assert not copy.env.unwrapped.pages.flags.owndata
    assert env.pages[7] == 2


class Crew(Alternating):
    action_space = gym.spaces.MultiBinary(7)

    def __init__(self, refuses):
        self.refuses = refuses

    def step(self, action):
        assert not self.refuses(action)
        return super().step(action)


def test_a_limit_on_switches_is_found_and_no_other_refusal_passes_for_one():
    actions = SteppedEnv(Crew(lambda on: on.sum() > 2)).actions
    actions = ActionVector.from_json(actions.to_json())
    assert actions.build(np.array([1, 0, 3, 1, 0, 2, 0])).tolist() == [0, 0, 1, 0, 0, 1, 0]
    assert SteppedEnv(Crew(lambda on: on[2])).actions.most_on is None
