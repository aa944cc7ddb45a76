"""Many copies of a model that step together: the core of every vector environment."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.process import as_rows, draw_starts
from sojourn.envs.engine.vector_stepping import new_engine, step_many
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Flags, Floats, Ints


class Stays(NamedTuple):
    """One entry per copy."""

    actions: Ints  # the legal actions that were taken
    lumps: Floats
    rates: Floats
    durations: Floats
    terminated: Flags
    truncated: Flags


class Copies:
    """`states`, their `masks` and the `ages` of their episodes, all changed in place."""

    def __init__(
        self, model: Model, states: Ints, episode_steps: int | None, generator: np.random.Generator
    ) -> None:
        self.model, self.states, self.episode_steps = model, states, episode_steps
        self.masks = model.action_masks(states)
        self.ages = np.zeros(len(states), np.int64)
        self.seed(generator)

    def seed(self, generator: np.random.Generator) -> None:
        self._streams, self.seeded_by = new_streams(generator, len(self.states)), generator

    def step(self, actions: Ints, resting: Flags | None = None) -> Stays:
        """Take each copy's action, as the engine has it. A resting copy has a stay of all zeros."""
        count = len(self.states)
        resting = np.zeros(count, bool) if resting is None else resting
        taken, stays = np.array(actions, np.int64, order="C"), np.zeros((3, count))
        step_many(
            self._engine, self.states, as_rows(taken), resting, self._streams, stays, self.masks
        )
        self.ages += 1
        end, limit = self.model.terminal_state, self.episode_steps
        # Between flags, > means "and not".
        terminated = (
            np.zeros(count, bool) if end is None else (self.states == end).all(axis=1) > resting
        )
        truncated = np.zeros(count, bool) if limit is None else (self.ages >= limit) > resting
        return Stays(taken, stays[0], stays[1], stays[2], terminated, truncated)

    def restart(self, which: Flags, states: Ints) -> None:
        self.states[which] = states
        self.masks[which] = self.model.action_masks(states)
        self.ages[which] = 0

    def restart_from_start(self, which: Flags, generator: np.random.Generator) -> None:
        if count := int(np.count_nonzero(which)):
            self.restart(which, draw_starts(self.model, generator, count))

    @cached_property
    def _engine(self) -> Floats:
        return new_engine(self.model)

    def __getstate__(self) -> dict[str, Any]:
        # The addresses of compiled code mean nothing in another process.
        return {key: value for key, value in vars(self).items() if key != "_engine"}
