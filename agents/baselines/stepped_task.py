"""Training on an environment that has no model, through copies that run its own `step`."""

from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.agents.baselines.amounts import Amounts
from sojourn.agents.baselines.task import MAX_INPUTS, Batch, nearest_legal
from sojourn.envs.gym_api.copies import Stays
from sojourn.envs.gym_api.masks import mask_in
from sojourn.envs.gym_api.stepped import EnvMaker, SteppedEnv
from sojourn.envs.gym_api.vectors import ObservationVector
from sojourn.envs.support.arrays import Array, Flags, Floats, Mask
from sojourn.envs.support.errors import SojournError, warn


class SteppedTask:
    """As in `simulate`, a `TimeLimit` wrapper ends an episode only under total reward."""

    def __init__(self, env: gym.Env[Any, Any], discount: float | None) -> None:
        self.env, self.discount, self.is_episodic = env, discount, discount is not None
        probe = SteppedEnv(env)
        self.name, self.choices, self.actions = probe.name, probe.choices, probe.actions
        self.amounts = None
        if not self.choices:
            self.amounts = Amounts(self.actions.low, self.actions.high, self.actions.is_real)
        self.space = space = probe.observation_space
        self.observations = ObservationVector(space, keep_text=True)
        self.width = self.observations.size
        self.n_labels, self.first_label = None, 0
        if isinstance(space, gym.spaces.Discrete) and space.n <= MAX_INPUTS:
            self.n_labels, self.first_label = int(space.n), int(space.start)
        #: Whether training has met a state in which some choice is illegal.
        self.has_masks = False

    def copies(self, count: int, episode_steps: int, generator: np.random.Generator) -> Batch:
        return _SteppedCopies(self, count, episode_steps, generator)

    def read(self, observation: Any, action_masks: Any) -> tuple[Floats, Mask, bool]:
        """The arguments of `predict` as states and masks, and whether they are for one state."""
        states, single = self.observations.rows(observation)
        shape = len(states), sum(self.choices)
        if action_masks is None:
            action_masks = mask_in(observation, {}, shape[0] * shape[1])
        if action_masks is None or self.amounts:
            if self.has_masks:
                warn(
                    f"{self.name} has illegal actions, and without a table only it knows which. "
                    "Call predict(observation, action_masks=env.action_masks())."
                )
            action_masks = np.ones(shape)
        if np.size(action_masks) != shape[0] * shape[1]:
            raise SojournError(
                f"action_masks must have shape {shape}, not {np.shape(action_masks)}."
            )
        return self.checked(states), np.array(action_masks, np.int8).reshape(shape), single

    def to_actions(self, parts: Array, masks: Mask) -> tuple[Array, Array]:
        """A learner's output as legal parts, and as the vectors of `actions`."""
        if self.amounts:
            return parts, self.amounts.at(parts)
        legal = nearest_legal(self.name, self.choices, masks, parts)
        return legal, legal + self.actions.low

    def checked(self, rows: Floats) -> Floats:
        """Observations as a learner takes them."""
        states = rows - self.first_label
        valid = (states >= 0) & (states < self.n_labels) if self.n_labels else np.isfinite(states)
        if not valid.all():
            raise SojournError(
                f"An observation of {self.name} holds {rows[~valid][0]:g}. Learners need finite "
                f"numbers, from its space {self.space}."
            )
        return states


class _SteppedCopies:
    def __init__(
        self, task: SteppedTask, count: int, episode_steps: int, generator: np.random.Generator
    ) -> None:
        self._task, self._episode_steps = task, episode_steps
        make = EnvMaker(task.env, task.discount)
        self._envs = [make() for _ in range(count)]
        self._rows = np.empty((count, task.width))
        self.masks = np.ones((count, sum(task.choices)), np.int8)
        self.ages = np.zeros(count, np.int64)
        for copy, seed in enumerate(generator.integers(2**31, size=count).tolist()):
            self._see(copy, self._envs[copy].reset(seed))

    @property
    def states(self) -> Floats:
        return self._task.checked(self._rows)

    def step_parts(self, parts: Array) -> Stays:
        task, count = self._task, len(self._envs)
        task.has_masks |= not self.masks.all()
        parts, vectors = task.to_actions(parts, self.masks)
        stays, terminated = np.empty((3, count)), np.zeros(count, bool)
        for copy, env in enumerate(self._envs):
            played = env.step(task.actions.build(vectors[copy]))
            stays[:, copy] = played.lump, played.rate, played.duration
            if not (played.terminated or played.truncated):
                self._see(copy, played.observation)
            elif task.is_episodic:
                terminated[copy] = True  # its last observation is worth 0, and may be anything
            else:
                self._see(copy, env.reset())
        self.ages += 1
        lumps, rates, durations = stays
        return Stays(parts, lumps, rates, durations, terminated, self.ages >= self._episode_steps)

    def restart_from_start(self, which: Flags, generator: np.random.Generator) -> None:
        for copy in np.flatnonzero(which).tolist():
            self._see(copy, self._envs[copy].reset())
        self.ages[which] = 0

    def _see(self, copy: int, observation: Any) -> None:
        self._rows[copy] = self._task.observations(observation)
        mask = self._envs[copy].mask()
        self.masks[copy] = 1 if mask is None else mask
