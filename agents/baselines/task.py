"""What a learner trains on: copies of a model, or of an environment that has none."""

from typing import Protocol

import numpy as np

from sojourn.agents.baselines.amounts import Amounts
from sojourn.envs.engine.dynamics import absorbs
from sojourn.envs.engine.process import action_grid, draw_starts, dynamics_of, from_parts
from sojourn.envs.gym_api.copies import Copies, Stays
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Array, Flags, Ints, Mask
from sojourn.envs.support.errors import SojournError

MAX_INPUTS = MAX_CHOICES = 5_000  # of a network


class Batch(Protocol):
    """Copies that step together. A row of `states` is what a learner sees of one of them."""

    masks: Mask
    ages: Ints

    @property
    def states(self) -> Array: ...

    def step_parts(self, parts: Array) -> Stays:
        """Take (copies, parts) levels of amounts, or choices, which are made legal."""

    def restart_from_start(self, which: Flags, generator: np.random.Generator) -> None: ...


class Task(Protocol):
    name: str
    discount: float | None
    choices: tuple[int, ...]  # of each part of an action, or () if it is `amounts`
    amounts: Amounts | None
    width: int  # of a row of states
    n_labels: int | None  # how many states there are, if each is a bare index
    is_episodic: bool  # whether a stay can end all rewards

    def copies(self, count: int, episode_steps: int, generator: np.random.Generator) -> Batch: ...


class ModelTask:
    def __init__(self, model: Model, discount: float | None) -> None:
        self.model, self.discount, self.name = model, discount, model.name
        self.choices, self.width = model.choices, len(model.high)
        self.amounts: Amounts | None = None
        grid, counts = action_grid(model), np.array(model.choices)
        is_ordered = (grid.is_real.any() or len(counts) > 1) and not grid.is_label.any()
        if is_ordered and counts.sum() > MAX_CHOICES:
            self.choices = ()
            self.amounts = Amounts(0.0 * counts, counts - 1.0, np.zeros(len(counts), bool))
        self.n_labels = None if model.has_vectors else int(model.high[0]) + 1
        self.is_episodic = discount == 1 or model.terminal_state is not None

    def copies(self, count: int, episode_steps: int, generator: np.random.Generator) -> Batch:
        starts = draw_starts(self.model, generator, count)
        kind = _AbsorbedCopies if self.discount == 1 else _ModelCopies
        copies = kind(self.model, starts, episode_steps, generator)
        copies.task = self
        return copies

    def to_actions(self, parts: Array) -> Ints:
        """A learner's output as the engine's actions, which may be illegal."""
        return from_parts(self.model, self.amounts.at(parts) if self.amounts else parts)


class _ModelCopies(Copies):
    task: ModelTask

    def step_parts(self, parts: Array) -> Stays:
        return self.step(self.task.to_actions(parts))


class _AbsorbedCopies(_ModelCopies):
    """An episode also ends in a state that stays put and pays nothing under every action."""

    def _attach(self) -> None:
        super()._attach()
        self._law = dynamics_of(self.model, for_planning=True)

    def step_parts(self, parts: Array) -> Stays:
        before = self.states.copy()
        stays = super().step_parts(parts)
        idle = (stays.lumps == 0) & (stays.rates == 0) & (self.states == before).all(axis=1)
        for copy in np.flatnonzero(idle):
            stays.terminated[copy] |= absorbs(self._law, before[copy])
        return stays


def random_parts(choices: tuple[int, ...], masks: Mask, generator: np.random.Generator) -> Ints:
    """Each part of the action takes any of its legal choices, with equal chances."""
    scores = np.split(generator.random(masks.shape) + masks, np.cumsum(choices[:-1]), axis=1)
    return np.column_stack([each.argmax(axis=1) for each in scores])


def nearest_legal(name: str, choices: tuple[int, ...], masks: Mask, parts: Ints) -> Ints:
    """Move each part to the nearest choice in its mask, the lower of two as near."""
    legal = np.array(parts, np.int64)
    for part, mask in enumerate(np.split(masks, np.cumsum(choices[:-1]), axis=1)):
        if not mask.any(axis=1).all():
            raise SojournError(
                f"The action mask of {name} allows nothing in a state in which the episode goes "
                "on. Leave one action legal there, or end the episode."
            )
        distances = np.abs(np.arange(choices[part]) - legal[:, part, None])
        legal[:, part] = np.where(mask, distances, choices[part]).argmin(axis=1)
    return legal
