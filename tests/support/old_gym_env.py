"""An environment as the `gym` package had them, which need not be installed."""

from types import SimpleNamespace

import numpy as np


def _old(name, module):
    return type(name, (SimpleNamespace,), {"__module__": module})


Box = _old("Box", "gym.spaces.box")
Env = type("Env", (), {"__module__": "gym.core", "unwrapped": property(lambda self: self)})


class OldNewsvendor(Env):
    """For 5 days, order at 1 and sell at 4. Demand is uniform from 0 to the level that is shown.

    Ordering 3/4 of the level is best, and earns 9/8 of it. The level is uniform on (1, 3).
    """

    observation_space = Box(low=np.ones(1), high=np.full(1, 3.0), shape=(1,), dtype=np.float64)
    action_space = Box(low=np.zeros(1), high=np.full(1, 3.0), shape=(1,), dtype=np.float64)
    BEST = 5 * 2 * 9 / 8

    def seed(self, seed):
        np.random.seed(seed)  # noqa: NPY002

    def reset(self):
        self.day = 0
        return self.observe()

    def observe(self):
        self.level = np.random.uniform(1, 3)  # noqa: NPY002
        return np.array([self.level])

    def step(self, action):
        reward = 4 * min(action[0], np.random.uniform(0, self.level)) - action[0]  # noqa: NPY002
        self.day += 1
        return self.observe(), reward, self.day == 5, {}
