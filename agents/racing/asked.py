"""A user's policy, asked about one observation at a time in a `PlayedArena`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.agents.policies.asking import Asker, draw_actions
from sojourn.agents.policies.batches import split, stack
from sojourn.agents.policies.scaling import observation_wrappers
from sojourn.agents.racing.played_arena import PlayedPolicy
from sojourn.envs.support.arrays import Flags


class AskedPolicy(PlayedPolicy):
    """`check(space, action)` gives the action to take. By default that is the nearest one."""

    travels = False  # it may hold a network, or anything else

    def __init__(self, policy: Any, maker: Any, check: Callable[..., Any] | None = None) -> None:
        env = maker()
        self._space, self._first = env.observation_space, env.reset(0)
        self._actions, self._memory, self._check = env.actions, None, check
        self.asker = Asker(policy, self._space, env.choices, observation_wrappers(env.env))
        self._draws = np.random.default_rng(0)

    def has_memory(self) -> bool:
        self.act(self._first, None, True)
        return self._memory is not None

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        if not self.asker.takes_batches:
            return self._taken(self.asker.each_action([observation])[0])

        def masks() -> Flags | None:
            size = sum(self._actions.choices)
            return (np.ones(size, bool) if mask is None else mask)[None] if size else None

        batch, starts = stack([observation], self._space), np.array([is_first])
        if self.asker.is_random:
            drawn = draw_actions(self.asker.probabilities(batch, masks, 1), self._draws.random(1))
            return self._actions.from_choices(
                np.ravel(np.unravel_index(drawn, self._actions.choices))
            )
        answer, self._memory = self.asker.actions(batch, masks, starts, self._memory)
        return self._taken(split(answer)[0])

    def _taken(self, action: Any) -> Any:
        if self._check is not None:
            return self._check(self._actions.space, action)
        return self._actions.build(self._actions(action))
