"""The copies on which a network trains, and buffers that give each stay its own discount."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from sojourn.agents.baselines.criterion import episodic_discount, weigh_stays
from sojourn.agents.baselines.sb3.networks import Encoding
from sojourn.agents.baselines.sb3.vec_env import OneObjectVecEnv
from sojourn.agents.baselines.scales import gain_of
from sojourn.agents.baselines.task import copies_of
from sojourn.agents.result import Record
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints

_MEMORY = 20_000  # steps over which the gain and the length of episodes are measured


class FeedStep(NamedTuple):
    """What the buffers need to know of the last step, beyond what Stable-Baselines3 hands them."""

    actions: Ints  # the legal actions that were taken
    rewards: Floats  # in the network's unit, with the gain still in them
    spans: Floats
    weights: Floats  # of the next state: 0 at an episode's true end, but not at its time limit
    arrivals: Array  # the next observations, before any restart
    ended: Flags


class Feed(OneObjectVecEnv):
    """Scaled observations, and rewards less the gain times the length of the stay.

    Its infos are empty, so that Stable-Baselines3 does no bootstrapping of its own: the buffers
    do that, with each stay's own discount, from `last`.
    """

    render_mode = None

    def __init__(
        self, encoding: Encoding, settings: Record, generator: np.random.Generator
    ) -> None:
        self._task, self._scales = encoding.task, encoding.scales
        self._encoding, self._generator = encoding, generator
        num_envs, self._horizon = settings["n_envs"], settings["horizon"]
        self._per_unit = settings["reward_scale"] / self._scales.reward_unit
        self.gain = self._scales.gain * self._per_unit
        self._recent = np.zeros((2, num_envs))  # fading sums of rewards and of spans
        self._episodes = _MEMORY / self._scales.mean_episode  # a fading count, over _MEMORY steps
        self._infos: list[dict[str, Any]] = [{} for _ in range(num_envs)]
        choices = list(self._task.choices)
        actions: spaces.Space[Any]
        if self._task.amounts:
            actions = spaces.Box(-1, 1, self._task.amounts.low.shape)
        elif len(choices) == 1:
            actions = spaces.Discrete(choices[0])
        else:
            actions = spaces.MultiDiscrete(choices)
        super().__init__(num_envs, encoding.space(), actions)

    def action_masks(self) -> Flags:
        return self._copies.masks.astype(bool)

    def reset(self) -> Array:
        limit, generator = self._scales.episode_steps, self._generator
        self._copies = copies_of(self._task, self.num_envs, limit, generator)
        # Copies that all restarted together would fill whole batches with the start state.
        first = min(limit, math.ceil(self._scales.mean_episode))
        self._copies.ages[:] = limit - first + generator.integers(first, size=self.num_envs)
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        stays = self._copies.step_parts(self._actions.reshape(self.num_envs, -1))
        discount, ended = self._task.discount, stays.terminated | stays.truncated
        weighed, decay = np.empty((3, self.num_envs)), self._scales.decay
        weigh_stays(stays.lumps, stays.rates, stays.durations, decay, discount is None, weighed)
        rewards, spans, weights = weighed
        rewards *= self._per_unit
        weights[stays.terminated] = 0.0
        fading = max(1 - self.num_envs / _MEMORY, 0.0)
        if discount == 1:
            self._episodes = fading * self._episodes + (1 - fading) * _MEMORY * ended.mean()
            weights *= episodic_discount(self._horizon, float(_MEMORY), self._episodes)
        self._recent *= fading
        self._recent += weighed[:2]
        self.gain = gain_of(self._task, *self._recent)
        observations = self._observe()
        self.last = FeedStep(stays.actions, rewards, spans, weights, observations, ended)
        if ended.any():
            self._copies.restart_from_start(ended, self._generator)
            observations = self._observe()
        return observations, (rewards - self.gain * spans).astype(np.float32), ended, self._infos

    def _observe(self) -> Array:
        return self._encoding.observe(self._copies.states, self._copies.masks)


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

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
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
