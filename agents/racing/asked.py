"""A user's policy, asked about one observation at a time in a `PlayedArena`."""

from typing import Any

import numpy as np

from sojourn.agents.policies.batch_policy import BatchPolicy
from sojourn.agents.racing.played_arena import PlayedPolicy
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.support.arrays import Flags


class AskedPolicy(PlayedPolicy):
    travels = False  # it may hold a network, or anything else

    def __init__(self, policy: Any, maker: EnvMaker, clips: bool = False) -> None:
        env = maker()
        self._first, self._any = env.reset(0), np.ones(sum(env.choices), bool)
        self._policy, self._memory = BatchPolicy(policy, env.env, env.actions, clips), None
        self.asker, self._draws = self._policy.asker, np.random.default_rng(0)

    def has_memory(self) -> bool:
        self.act(self._first, None, True)
        return self._memory is not None

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        question = [observation], [self._any if mask is None else mask], np.array([is_first])
        actions, self._memory = self._policy.act(*question, self._draws.random(1), self._memory)
        return actions[0]
