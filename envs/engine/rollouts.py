"""Independent runs of one policy, on random numbers that depend on the seed alone."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Protocol, TypeAlias

import numpy as np

from sojourn.envs.engine import rollout_loop
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import IN_PARTS, Dynamics, decay_of
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.memo import blank_memo, new_memo
from sojourn.envs.engine.moves import FIRST_CLOCK_STREAM
from sojourn.envs.engine.policy import (
    Compiled,
    Policy,
    compile_policy,
    decide,
    is_remembered,
    reads_mask,
)
from sojourn.envs.engine.process import (
    Process,
    calls_python,
    draw_starts,
    dynamics_of,
    is_exact,
    is_numbered,
    limits_of,
)
from sojourn.envs.engine.rollout_loop import COLUMNS, Lanes, Replications, RunSettings, Worker
from sojourn.envs.support.arrays import Flags, Floats, Ints, Streams
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.threads import team, thread_count

_REMEMBERED_STATES = 1 << 17
_MOST_STATES_TO_REMEMBER = 1e9  # beyond this, a state seldom comes round twice
_STEPS_FOR_A_MEMO = 20_000  # in each thread; fewer would not pay for making one
_SECONDS_PER_CALL = 0.1  # Ctrl-C waits for a kernel to return
_NONE = Compiled(0, np.zeros(1))
LONGEST_EPISODE = 10_000  # steps; few problems need more, and an endless policy wastes little

#: (each replication's state, which are to act, which are at an episode's start) -> their actions
Actor: TypeAlias = Callable[[Ints, Ints, Flags], Ints]


class Control(Protocol):
    def as_control(self, dynamics: Dynamics) -> Compiled:
        """A kernel of `CONTROL_SIGNATURE` that reads the outcomes listed in `dynamics`."""


class Rollouts:
    """Replications that go on from where they stopped.

    Args:
        discount: If given, each replication is a series of episodes from the start.
        longest_episode: For total reward, the steps after which an episode is cut. It then counts
            with what it has earned so far, and in the column CUT.
        least_weight: Below this, a discounted episode plays Russian roulette. With 1, states are
            visited as often as they count.
        actor: Asked in place of a `policy` that has no compiled form. From its first step to its
            last, a replication takes part in every call, so the actor may keep a memory of each.
        starts: In the long run, a state for each replication in place of the model's start.
        explore: The chance of a random legal action at each step.
        control: A w whose martingale increments are added up, as a control variate.
        in_expectation: Add up expected rewards and times, and uniformize a station model.
        threads: The most to use. By default there is one for each core.
    """

    def __init__(
        self,
        model: Process,
        policy: Policy | None,
        count: int,
        generator: np.random.Generator,
        *,
        discount: float | None = None,
        explore: float = 0.0,
        control: Control | None = None,
        in_expectation: bool = False,
        longest_episode: int = LONGEST_EPISODE,
        least_weight: float = rollout_loop.LEAST_WEIGHT,
        actor: Actor | None = None,
        starts: Ints | None = None,
        threads: int | None = None,
    ) -> None:
        self._model, self._policy, self._discount, self._actor = model, policy, discount, actor
        explore = 1.0 if policy is None else explore
        new_worker = partial(_new_worker, model, policy, control, count, in_expectation)
        first = new_worker()
        self._asks_python = policy is not None and first.policy.address == 0
        threads = 1 if self._asks_python else min(threads or thread_count(), count)
        self._workers = [first, *(new_worker() for _ in range(1, threads))]
        self._spans = list(pairwise(np.linspace(0, count, threads + 1).astype(int).tolist()))
        self._settings = RunSettings(
            decay=decay_of(discount),
            start_states=model.start_states,
            start_thresholds=np.cumsum(model.start_probabilities),
            finishes=False,
            restarts=True,
            longest_episode=longest_episode,
            least_weight=float(least_weight),
            explore=float(explore),
            record_every=0,
            limits=limits_of(model) if model.unlimited else np.zeros(0, np.int64),
            in_expectation=in_expectation,
            reads_mask=bool(explore or (not self._asks_python and policy and reads_mask(policy))),
        )
        clocks = len(first.dynamics.moves)
        self.states = draw_starts(model, generator, count)
        self.streams = new_streams(generator, (count, FIRST_CLOCK_STREAM + clocks))
        #: The weight of each replication's present step, or 0 between episodes.
        self.weights = np.full(count, float(discount is None))
        #: The steps of its present episode, or of the one that has just ended.
        self.ages = np.zeros(count, np.int64)
        self._runs = Replications(
            self.states,
            self.streams,
            generator.exponential(size=(count, clocks)),
            self.weights,
            self.ages,
            last_paid=np.zeros(count, np.int64),
            previous=np.zeros((count, len(model.high)), np.int64),
            answers=np.full(count, rollout_loop.UNKNOWN),
            answered_parts=np.zeros((count, len(model.choices)), np.int64),
            steps_left=np.zeros(count, np.int64),
            totals=np.zeros((count, COLUMNS)),
            visited=np.zeros((count, 0, len(model.high)), np.int64),
            records=np.zeros(count, np.int64),
        )
        if starts is not None:
            self.states[:] = starts
        self._most_steps = 16
        # A memo serves the plain long run of a compiled policy. Events have clocks of their own.
        is_special = explore or control or in_expectation or clocks or self._asks_python
        is_plain = discount is None and not is_special
        self._steps_before_memo = _STEPS_FOR_A_MEMO * threads if is_plain else np.inf

    @property
    def visited(self) -> Ints:
        """The states that the last `run` recorded."""
        visited, records = self._runs.visited, self._runs.records
        return visited[np.arange(visited.shape[1]) < records[:, None]]

    def run(
        self,
        steps: int | Ints,
        *,
        record_every: int = 0,
        finish: bool | None = None,
        report: Callable[[float], None] = lambda steps: None,
    ) -> Floats:
        """Take `steps` more in each replication. Return its totals, in the loop's columns.

        A run of episodes will `finish` its last one too, or short ones would count too much. By
        default it does not if it records states.
        """
        finish = self._discount is not None and (not record_every if finish is None else finish)
        count, dimension = self.states.shape
        room = int(np.max(steps)) // record_every + 1 if record_every else 0
        runs = self._runs = self._runs._replace(
            steps_left=np.full(count, steps),
            totals=np.zeros((count, COLUMNS)),
            visited=np.empty((count, room, dimension), np.int64),
            records=np.zeros(count, np.int64),
        )
        settings = self._settings._replace(record_every=record_every, finishes=finish)

        def work(thread: int) -> None:
            worker, span = self._workers[thread], self._spans[thread]
            rollout_loop.advance(worker, settings, runs, span, self._most_steps)

        left = int(runs.steps_left.sum())
        self._steps_before_memo -= left
        if self._steps_before_memo < 0:
            self._workers = [each._replace(memo=new_memo(self._model, 1)) for each in self._workers]
            self._steps_before_memo = np.inf
        with team(len(self._workers)) as run_all:
            while len(unfinished := self._unfinished(finish)):
                check_time()
                if self._asks_python:
                    is_due = (runs.weights > 0) & (runs.answers == rollout_loop.UNKNOWN)
                    self._ask(unfinished[is_due[unfinished]])
                began = time.perf_counter()
                run_all(work)
                slow = time.perf_counter() - began > _SECONDS_PER_CALL
                # With two, a replication whose episode ends begins the next in the same call.
                self._most_steps = min(max(int(self._most_steps * (0.5 if slow else 2)), 2), 2**18)
                now_left = int(np.maximum(runs.steps_left, 0).sum())
                report(left - now_left)
                left = now_left
        return runs.totals

    def new_start(self, generator: np.random.Generator) -> tuple[Ints, Streams, Floats]:
        """For `replay`: first states, and the random numbers that follow."""
        runs = self._runs
        states = draw_starts(self._model, generator, len(runs.states))
        streams = new_streams(generator, runs.streams.shape)
        return states, streams, generator.exponential(size=runs.clocks.shape)

    def replay(self, start: tuple[Ints, Streams, Floats]) -> None:
        """Begin again, for a policy that is not remembered and whose parameters have changed."""
        runs = self._runs
        runs.states[:], runs.streams[:], runs.clocks[:] = start
        runs.weights[:] = self._discount is None
        self._steps_before_memo = np.inf  # a memo would hold the old policy's actions

    def branch(self, numbers: Ints, states: Ints, actions: Ints, streams: Streams) -> None:
        """Have these replications begin one last episode: in `states`, and with `actions`."""
        runs, self._settings = self._runs, self._settings._replace(restarts=False)
        runs.states[numbers], runs.answers[numbers] = states, actions
        runs.streams[numbers, :FIRST_CLOCK_STREAM] = streams
        runs.weights[numbers], runs.ages[numbers], runs.last_paid[numbers] = 1.0, 0, 0

    @contextmanager
    def drawing_from(self, generator: np.random.Generator) -> Iterator[None]:
        """Run on other random numbers for a while, then go on with those that were next."""
        streams, clocks = self._runs.streams, self._runs.clocks
        saved = streams.copy(), clocks.copy()
        streams[:] = new_streams(generator, streams.shape)
        clocks[:] = generator.exponential(size=clocks.shape)
        yield
        streams[:], clocks[:] = saved

    def _ask(self, asking: Ints) -> None:
        runs = self._runs
        if not len(asking) or self._policy is None:
            return
        if self._actor is None:
            actions = decide(self._policy, runs.states[asking])
        else:
            asking = in_step(asking, runs.steps_left) if self._discount is None else asking
            actions = self._actor(runs.states, asking, runs.ages == 0)
        if actions.ndim == 2:
            runs.answered_parts[asking] = actions
        runs.answers[asking] = IN_PARTS if actions.ndim == 2 else actions

    def _unfinished(self, finish: bool) -> Ints:
        in_episode = (self._runs.weights > 0) & finish
        return np.flatnonzero((self._runs.steps_left > 0) | in_episode)


def _new_worker(
    model: Process, policy: Policy | None, control: Control | None, count: int, for_planning: bool
) -> Worker:
    dynamics = dynamics_of(model, for_planning=for_planning)
    is_slow = calls_python(model) or not is_exact(model)  # so that any hit pays
    remembers = policy is not None and is_remembered(policy) and is_numbered(model)
    remembers &= model.count_states() <= _MOST_STATES_TO_REMEMBER or is_slow
    room = min(model.count_states(), _REMEMBERED_STATES) if remembers else 0
    return Worker(
        dynamics=dynamics,
        policy=(policy and compile_policy(policy, dynamics)) or _NONE,
        control=control.as_control(dynamics) if control else _NONE,
        seen=StateIndex(model.low, model.high, model.start_states[:0], room).lookup,
        seen_actions=np.full(room, rollout_loop.UNKNOWN),
        memo=blank_memo(),
        lanes=Lanes.with_room(count),
    )


def in_step(unfinished: Ints, steps_left: Ints) -> Ints:
    """Those with the most steps left. Shorter runs start later, so that all stop together."""
    left = steps_left[unfinished]
    return np.asarray(unfinished[left == left.max()])
