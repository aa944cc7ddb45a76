"""Tabular Q-learning: which row each state has, and the course of training."""

import itertools
import math
from contextlib import nullcontext

import numpy as np
from numpy.random import Generator

from sojourn.agents.baselines import q_updates
from sojourn.agents.baselines.baseline import Baseline, Report
from sojourn.agents.baselines.q_updates import ENDED, ILLEGAL, Episode, QSettings, QTable
from sojourn.agents.baselines.scales import measure_scales, measuring_steps
from sojourn.agents.baselines.settings import Q_LEARNING, merged
from sojourn.agents.baselines.task import copies_of
from sojourn.agents.result import Record, numbers_in
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.engine.process import check_states, dynamics_of
from sojourn.envs.engine.stepping import Stay
from sojourn.envs.gym_api.stepped import seeded_globals
from sojourn.envs.support.arrays import Array, Flags, Ints, Mask
from sojourn.envs.support.errors import TooLargeError

MAX_NUMBERS = 100_000_000
_CHUNK = 2_000  # steps between checks for Ctrl-C, few enough for a model in plain Python
_STEPS_IN_PYTHON = 2_000_000  # the default budget without a model, about a minute's worth
_COPIES = 32  # of an environment without a model, which share the cost of each call of NumPy
_BINS = 4  # on each side of a continuous coordinate's mean, each a standard deviation wide


class QLearningAgent(Baseline):
    """Semi-Markov Q-learning, with one row of values for each state that it has met.

    It needs no torch. With several stations it learns a value for each joint action. A problem is
    refused if its table could pass 100 million numbers within `steps`. In a state never met, the
    policy takes the first legal action. A continuous observation is cut into bins.
    """

    default_steps = 50_000_000
    kind, _label = "q-learning", "Q-learning"
    #: How continuous coordinates are cut into bins, if there are any.
    _bins: Record | None = None

    def _budget(self) -> int:
        return self.default_steps if self.has_model else _STEPS_IN_PYTHON

    def _configure(self, given: Record) -> None:
        self._settings = merged(self._label, Q_LEARNING, given, self.discount)
        self._require_choices()
        # Without a model, the number of states shows only as they are met.
        self._require_room(min(self.model.count_states(), self.steps) if self.has_model else 1000)

    def _require_room(self, rows: int) -> None:
        width = 2 * math.prod(self._task.choices) + self._task.width
        if rows * width > MAX_NUMBERS:
            raise TooLargeError(
                f"{self._task.name} has too many states and actions for Q-learning: in "
                f"{self.steps:,} steps its table could pass {MAX_NUMBERS:,} numbers. Use PPOAgent, "
                f"a smaller problem, or at most {MAX_NUMBERS // width:,} steps."
            )

    def _train(self, report: Report) -> None:
        chosen, generator = self._settings, np.random.default_rng(self.seed)
        recipe = QSettings(
            decay_of(self.discount),
            self._task.is_episodic,
            chosen.get("horizon", math.inf),
            chosen["step_size_power"],
            chosen["gain_step_size"],
            chosen["exploration_initial_eps"],
            chosen["exploration_final_eps"],
            chosen["exploration_fraction"] * self.steps,
            chosen["episode_steps"],
        )
        no_rows = np.zeros((0, math.prod(self._task.choices)))
        self._table = QTable(no_rows, no_rows, np.zeros(4))
        if self.has_model:
            self._train_on_model(recipe, generator, report)
        else:
            with seeded_globals(self.seed):
                self._train_on_copies(recipe, generator, report)
        self._table = self._table.resized(self._count_numbers())

    def _train_on_model(self, recipe: QSettings, generator: Generator, report: Report) -> None:
        model = self.model
        engines = dynamics_of(model), dynamics_of(model, for_planning=True)
        self._index = StateIndex(model.low, model.high, model.start_states[:0])
        starts = np.ascontiguousarray(model.start_states), np.cumsum(model.start_probabilities)
        run = Episode(
            *starts, np.array(model.start), np.zeros(1, np.int64), new_streams(generator, 2)
        )
        self._has_policy = True
        done, due = 0, report(0, nullcontext)
        while done < self.steps:
            until = min(done + _CHUNK, due)
            self._index.reserve(2 * (until - done))  # a step may meet a new start and a successor
            lookup = self._index.lookup
            if len(lookup.states) > len(self._table.values):
                self._table = self._table.resized(len(lookup.states))
            q_updates.learn_on_model(*engines, lookup, self._table, recipe, run, done, until)
            done, due = until, report(until, nullcontext)

    def _train_on_copies(self, recipe: QSettings, generator: Generator, report: Report) -> None:
        task, streams = self._task, new_streams(generator, 2)
        steps = (self.steps - measuring_steps(self.steps)) // _COPIES * _COPIES
        scales = measure_scales(task, self.steps - steps, 1, recipe.episode_steps, generator)
        cuts = {name: getattr(scales, name) for name in ("centre", "spread", "is_continuous")}
        self._bins = {**cuts, "count": _BINS} if scales.is_continuous.any() else None
        self._rows: dict[bytes, int] = {}
        copies = copies_of(task, _COPIES, scales.episode_steps, generator)
        actions = np.empty(_COPIES, np.int64)
        rows = self._meet(copies.states, np.zeros(_COPIES))
        self._has_policy = True
        for step in range(0, steps, _COPIES):
            visits = np.where(self._legal(copies.masks), self._table.visits[rows], ILLEGAL)
            epsilon = q_updates.epsilon_at(recipe, step)
            for copy, values in enumerate(self._table.values[rows]):
                actions[copy] = q_updates.choose(values, visits[copy], epsilon, streams)
            stays = copies.step_parts(self._parts_of(actions))
            # A new state starts at the value of the pair that led to it.
            reached = self._meet(copies.states, self._table.values[rows, actions])
            reached[stays.terminated] = ENDED
            taken = map(Stay, actions.tolist(), stays.lumps, stays.rates, stays.durations)
            for copy, stay in enumerate(taken):
                q_updates.update(self._table, recipe, step + copy, rows[copy], reached[copy], stay)
            rows, ended = reached, stays.terminated | stays.truncated
            if ended.any():
                copies.restart_from_start(ended, generator)
                rows[ended] = self._meet(copies.states[ended], np.zeros(ended.sum()))
            report(self.steps - steps + step + _COPIES, lambda: seeded_globals(self.seed))

    def _meet(self, states: Array, initial: Array) -> Ints:
        """The row of each state. A new one is filled with its `initial` value."""
        known = len(self._rows)
        rows = np.array([self._rows.setdefault(key, len(self._rows)) for key in self._keys(states)])
        if len(self._rows) > len(self._table.values):
            self._require_room(len(self._rows))
            self._table = self._table.resized(len(self._rows) * 3 // 2)
        self._table.values[rows[rows >= known]] = initial[rows >= known, None]
        return rows

    def _keys(self, states: Array) -> list[bytes]:
        if bins := self._bins:
            cut = np.floor((states - bins["centre"]) / bins["spread"])
            cut = np.clip(cut, -bins["count"], bins["count"] - 1)
            states = np.where(bins["is_continuous"], cut, states)
        # Single precision, so that an observation is found whichever type it comes in; and no -0.
        return [state.tobytes() for state in states.astype(np.float32) + 0.0]

    def _parts_of(self, actions: Ints) -> Ints:
        return np.column_stack(np.unravel_index(actions, self._task.choices))

    def _legal(self, masks: Mask) -> Flags:
        """(n, joint actions), from the masks of the parts."""
        legal = np.ones((len(masks), 1), bool)
        for first, last in itertools.pairwise(itertools.accumulate([0, *self._task.choices])):
            legal = (legal[:, :, None] & (masks[:, None, first:last] != 0)).reshape(len(masks), -1)
        return legal

    def _choose(self, states: Array, masks: Mask) -> Ints:
        if self.has_model:
            rows = self._index.find(states)
        else:
            rows = np.array([self._rows.get(key, ABSENT) for key in self._keys(states)])
        met, actions = rows != ABSENT, np.zeros(len(states), np.int64)
        if met.any():
            tried = (self._table.visits[rows[met]] > 0) & self._legal(masks[met])
            actions[met] = np.where(tried, self._table.values[rows[met]], -np.inf).argmax(axis=1)
        return self._parts_of(actions)

    def _count_numbers(self) -> int:
        """The best action of each state that it has met."""
        return len(self._index if self.has_model else self._rows)

    def _to_json(self) -> Record:
        """An action that was never tried has no value."""
        count, bins = self._count_numbers(), self._bins
        if self.has_model:
            states: Array = self._index.states
        else:
            states = np.frombuffer(b"".join(self._rows), np.float32).reshape(count, -1)
        values = self._table.values[:count].astype(object)
        values[self._table.visits[:count] <= 0] = None
        bins = bins and {name: np.asarray(each).tolist() for name, each in bins.items()}
        table = {"states": states.tolist(), "q_values": values.tolist(), "bins": bins}
        return {"kind": "q-table", **table}

    def _restore(self, policy: Record) -> None:
        task, bins = self._task, policy["bins"]
        states = np.array(policy["states"], float).reshape(-1, task.width)
        values = np.array(policy["q_values"], float).reshape(len(states), math.prod(task.choices))
        self._table = QTable(np.nan_to_num(values), 1.0 * ~np.isnan(values), np.zeros(4))
        if self.has_model:
            model = self.model
            self._index = StateIndex(model.low, model.high, check_states(model, states))
            return
        self._rows = {state.tobytes(): row for row, state in enumerate(states.astype(np.float32))}
        if bins is not None:
            cuts = {key: numbers_in(bins, key, task.width) for key in bins.keys() - {"count"}}
            self._bins = {**cuts, "count": int(bins["count"])}
