"""Stable-Baselines3's buffers, with a discount for each stay in place of one for all steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from sojourn.agents.baselines.sb3.feed import Feed, FeedStep
from sojourn.envs.support.arrays import Array


class StayRollouts(RolloutBuffer):
    """Generalized advantages of the errors r - g t + d V(next) - V."""

    #: The critic. It is set once the algorithm has made it.
    values_of: Callable[[torch.Tensor], torch.Tensor]

    def __init__(self, *arguments: Any, feed: Feed, **keywords: Any) -> None:
        self._feed = feed
        super().__init__(*arguments, **keywords)

    def reset(self) -> None:
        self._steps: list[FeedStep] = []
        super().reset()

    def add(self, *arguments: Any, **keywords: Any) -> None:
        self._steps.append(self._feed.last)
        super().add(*arguments, **keywords)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        steps = FeedStep(*map(np.array, zip(*self._steps, strict=True)))
        next_values = np.vstack([self.values[1:], last_values.numpy().ravel()])
        if steps.ended.any():  # what came next there was a fresh start
            with torch.no_grad():
                arrived = self.values_of(self.to_torch(steps.arrivals[steps.ended]))
            next_values[steps.ended] = arrived.numpy().ravel()
        rewards = steps.rewards - self._feed.gain * steps.spans
        errors = rewards + steps.weights * next_values - self.values
        carried = self.gae_lambda * steps.weights * ~steps.ended
        advantages = np.zeros(self.n_envs)
        for step in reversed(range(self.buffer_size)):
            advantages = errors[step] + carried[step] * advantages
            self.advantages[step] = advantages
        self.returns = self.advantages + self.values


class MaskableStayRollouts(StayRollouts, MaskableRolloutBuffer):
    pass


class StayReplay(ReplayBuffer):
    """The gain is taken out as stays are replayed, so that old and new ones lose the same."""

    def __init__(self, *arguments: Any, feed: Feed, masked: bool, **keywords: Any) -> None:
        keywords["handle_timeout_termination"] = False  # it would read every copy's info
        super().__init__(*arguments, **keywords)
        self._feed, self._masked = feed, masked
        self._stays = np.zeros((3, *self.rewards.shape))  # rewards, spans and weights

    def add(
        self, obs: Array, next_obs: Array, action: Array, reward: Array, done: Array, infos: Any
    ) -> None:
        step = self._feed.last
        self._stays[:, self.pos] = step.rewards, step.spans, step.weights
        # A masked network has no value for an illegal action that exploration asked for.
        action = step.actions if self._masked else action
        super().add(obs, step.arrivals, action, reward, done, infos)

    def _get_samples(
        self, batch_inds: Array, env: VecNormalize | None = None
    ) -> ReplayBufferSamples:
        # The global generator is the one that Stable-Baselines3 seeds and uses.
        at = batch_inds, np.random.randint(self.n_envs, size=len(batch_inds))  # noqa: NPY002
        rewards, spans, weights = self._stays[:, *at, None]
        return ReplayBufferSamples(
            observations=torch.from_numpy(self.observations[at]),
            actions=torch.from_numpy(self.actions[at]),
            next_observations=torch.from_numpy(self.next_observations[at]),
            dones=torch.zeros(len(batch_inds), 1),  # an episode's end has a weight of 0
            rewards=torch.from_numpy(rewards - self._feed.gain * spans).float(),
            discounts=torch.from_numpy(weights).float(),
        )
