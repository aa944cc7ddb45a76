"""What a learner trains on: copies of a model, or of an environment that has none."""

from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from sojourn.envs.engine.dynamics import absorbs
from sojourn.envs.engine.process import action_grid, draw_starts, dynamics_of, from_parts
from sojourn.envs.gym_api.copies import Copies, Stays
from sojourn.envs.gym_api.masks import mask_in
from sojourn.envs.gym_api.stepped import EnvMaker, SteppedEnv
from sojourn.envs.gym_api.vectors import ObservationVector
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Array, Flags, Floats, Ints, Mask
from sojourn.envs.support.errors import SojournError, warn

MAX_INPUTS = MAX_CHOICES = 5_000  # of a network
_UNBOUNDED = 1e9  # a bound past this stands for none, as the largest float32 does
#: How far an amount can go on a side that has no bound.
REACH = 1000.0


class Amounts(NamedTuple):
    """Continuous actions. A network gives each as a level from -1 to 1."""

    low: Floats
    high: Floats
    is_real: Flags

    @property
    def is_bounded(self) -> bool:
        return bool((np.maximum(-self.low, self.high) < _UNBOUNDED).all())

    def at(self, levels: Array) -> Floats:
        """Linear between two bounds. Without one, it grows exponentially, to find any scale."""
        has_low, has_high = self.low > -_UNBOUNDED, self.high < _UNBOUNDED
        low, high = np.where(has_low, self.low, 0.0), np.where(has_high, self.high, 0.0)
        levels, rate = levels.astype(float), np.arcsinh(REACH)
        share, margin = (levels + 1) / 2, 0.5 * ~self.is_real  # whole numbers get equal shares
        values = np.select(
            [has_low & has_high, has_low, has_high],
            [
                low - margin + share * (high - low + 2 * margin),
                low + np.sinh(rate * share),
                high - np.sinh(rate * (1 - share)),
            ],
            np.sinh(rate * levels),
        )
        return np.asarray(np.where(self.is_real, values, np.rint(values)).clip(self.low, self.high))


class ModelTask:
    def __init__(self, model: Model, discount: float | None) -> None:
        self.model, self.discount, self.name = model, discount, model.name
        #: Of each part of an action, or () if it is `amounts`.
        self.choices, self.width = model.choices, len(model.high)
        self.amounts: Amounts | None = None
        grid, counts = action_grid(model), np.array(model.choices)
        is_ordered = (grid.is_real.any() or len(counts) > 1) and not grid.is_label.any()
        if is_ordered and counts.sum() > MAX_CHOICES:
            self.choices = ()
            self.amounts = Amounts(0.0 * counts, counts - 1.0, np.zeros(len(counts), bool))
        #: How many states there are, if each is a bare index.
        self.n_labels = None if model.has_vectors else int(model.high[0]) + 1
        self.is_episodic = discount == 1 or model.terminal_state is not None

    def to_actions(self, parts: Array) -> Ints:
        """A learner's output as the engine's actions, which may be illegal."""
        return from_parts(self.model, self.amounts.at(parts) if self.amounts else parts)


class _ModelCopies(Copies):
    """Under total reward, an absorbing state that pays nothing also ends an episode."""

    def __init__(
        self, task: ModelTask, count: int, episode_steps: int, generator: np.random.Generator
    ) -> None:
        starts = draw_starts(task.model, generator, count)
        super().__init__(task.model, starts, episode_steps, generator)
        self._task = task
        self._law = dynamics_of(task.model, for_planning=True) if task.discount == 1 else None

    def step_parts(self, parts: Array) -> Stays:
        """Take (copies, parts) levels of amounts, or choices, which are made legal."""
        before = self.states.copy()
        stays = self.step(self._task.to_actions(parts))
        if self._law is not None:
            idle = (stays.lumps == 0) & (stays.rates == 0) & (self.states == before).all(axis=1)
            for copy in np.flatnonzero(idle):
                stays.terminated[copy] |= absorbs(self._law, before[copy])
        return stays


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

    def read(self, observation: Any, masks: Any) -> tuple[Floats, Mask, bool]:
        """The arguments of `predict` as states and masks, and whether they are for one state."""
        states, single = self.observations.rows(observation)
        shape = len(states), sum(self.choices)
        if masks is None:
            masks = mask_in(observation, {}, shape[0] * shape[1])
        if masks is None or self.amounts:
            if self.has_masks:
                warn(
                    f"{self.name} has illegal actions, and without a table only it knows which. "
                    "Call predict(observation, action_masks=env.action_masks())."
                )
            masks = np.ones(shape)
        if np.size(masks) != shape[0] * shape[1]:
            raise SojournError(f"action_masks must have shape {shape}, not {np.shape(masks)}.")
        return self.checked(states), np.array(masks, np.int8).reshape(shape), single

    def to_actions(self, parts: Array, masks: Mask) -> tuple[Array, Array]:
        """A learner's output as the nearest legal parts, and as the vectors of `actions`."""
        if self.amounts:
            return parts, self.amounts.at(parts)
        firsts = np.cumsum([0, *self.choices[:-1]])
        if not np.logical_or.reduceat(masks, firsts, axis=1).all():
            raise SojournError(
                f"The action mask of {self.name} allows nothing in a state in which the episode "
                "goes on. Leave one action legal there, or end the episode."
            )
        distances = np.abs(np.arange(masks.shape[1]) - (firsts + parts).repeat(self.choices, 1))
        legal = best_parts(self.choices, np.where(masks, -distances, -np.inf))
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


Task: TypeAlias = ModelTask | SteppedTask


def copies_of(
    task: Task, count: int, episode_steps: int, generator: np.random.Generator
) -> _ModelCopies | _SteppedCopies:
    """Copies that step together. A row of `states` is what a learner sees of one of them."""
    if isinstance(task, ModelTask):
        return _ModelCopies(task, count, episode_steps, generator)
    return _SteppedCopies(task, count, episode_steps, generator)


def random_parts(choices: tuple[int, ...], masks: Mask, generator: np.random.Generator) -> Ints:
    """Each part of the action takes any of its legal choices, with equal chances."""
    return best_parts(choices, generator.random(masks.shape) + masks)


def best_parts(choices: tuple[int, ...], scores: Array) -> Ints:
    """For each part, the first of its choices that has the highest score."""
    parts = np.split(scores, np.cumsum(choices)[:-1], axis=1)
    return np.column_stack([each.argmax(axis=1) for each in parts])
