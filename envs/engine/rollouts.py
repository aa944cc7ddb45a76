"""Independent runs of one policy, on random numbers that depend on the seed alone."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from sojourn.envs.engine import rollout_loop
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import IN_PARTS, Dynamics, decay_of
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.memo import BLANK_MEMO, new_memo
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
from sojourn.envs.engine.rollout_loop import COLUMNS, Decider, Lanes, Replications, Settings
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
        least_weight: Below this, a discounted episode goes on at random instead of fading. With 1,
            states are visited as often as they count.
        actor: Asked in place of a `policy` that has no compiled form. From its first step to its
            last, a replication takes part in every call, so the actor may keep a memory of each.
        starts: In the long run, a state for each replication in place of the model's start.
        explore: The chance of a random legal action at each step.
        control: A w whose surprises are added up beside the rewards.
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
        self._model, self._policy, self._discount = model, policy, discount
        self._explore = 1.0 if policy is None else explore
        self._in_expectation, self._longest_episode = in_expectation, longest_episode
        self._least_weight, self._actor = least_weight, actor
        new_dynamics = partial(dynamics_of, model, for_planning=in_expectation)
        self._dynamics = [new_dynamics()]
        self._deciders = [self._decider(self._dynamics[0])]
        self._asks_python = policy is not None and self._deciders[0].policy.address == 0
        workers = 1 if self._asks_python else min(threads or thread_count(), count)
        self._edges = np.linspace(0, count, workers + 1).astype(int).tolist()
        self._dynamics += [new_dynamics() for _ in range(1, workers)]
        self._deciders += [self._decider(dynamics) for dynamics in self._dynamics[1:]]
        self._controls = [control.as_control(each) if control else _NONE for each in self._dynamics]
        clocks = len(self._dynamics[0].moves)
        self._runs = Replications(
            states=draw_starts(model, generator, count),
            streams=new_streams(generator, (count, FIRST_CLOCK_STREAM + clocks)),
            clocks=generator.exponential(size=(count, clocks)),
            weights=np.full(count, float(discount is None)),
            ages=np.zeros(count, np.int64),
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
        self._most_steps, self._restarts = 16, True
        self._memos, self._lanes = (
            [BLANK_MEMO] * workers,
            [Lanes.with_room(count) for _ in range(workers)],
        )
        # A memo serves the plain long run of a compiled policy. Events have clocks of their own.
        is_plain = discount is None and not (self._explore or control or in_expectation or clocks)
        self._steps_before_memo = (
            _STEPS_FOR_A_MEMO * workers if is_plain and not self._asks_python else np.inf
        )

    @property
    def states(self) -> Ints:
        return self._runs.states

    @property
    def weights(self) -> Floats:
        """Of each replication's present step, or 0 between episodes."""
        return self._runs.weights

    @property
    def ages(self) -> Ints:
        """The steps of each replication's present episode, or of the one that has just ended."""
        return self._runs.ages

    @property
    def streams(self) -> Streams:
        return self._runs.streams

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
        settings = [self._settings(control, record_every, finish) for control in self._controls]

        def work(worker: int) -> None:
            first, last = self._edges[worker : worker + 2]
            dynamics, decider = self._dynamics[worker], self._deciders[worker]
            memo, lanes = self._memos[worker], self._lanes[worker]
            rollout_loop.advance(
                dynamics,
                decider,
                settings[worker],
                runs,
                memo,
                lanes,
                first,
                last,
                self._most_steps,
            )

        left = int(runs.steps_left.sum())
        self._steps_before_memo -= left
        if self._steps_before_memo < 0:
            self._memos = [new_memo(self._model, 1) for _ in self._memos]
            self._steps_before_memo = np.inf
        with team(len(settings)) as run_all:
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
        runs, self._restarts = self._runs, False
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

    def _settings(self, control: Compiled, record_every: int, finish: bool) -> Settings:
        model, policy = self._model, self._policy
        return Settings(
            decay=decay_of(self._discount),
            start_states=model.start_states,
            start_thresholds=np.cumsum(model.start_probabilities),
            finishes=finish,
            restarts=self._restarts,
            longest_episode=self._longest_episode,
            least_weight=float(self._least_weight),
            explore=float(self._explore),
            record_every=record_every,
            limits=limits_of(model) if model.unlimited else np.zeros(0, np.int64),
            in_expectation=self._in_expectation,
            control=control,
            reads_mask=bool(
                self._explore or (not self._asks_python and policy and reads_mask(policy))
            ),
        )

    def _decider(self, dynamics: Dynamics) -> Decider:
        model, policy = self._model, self._policy
        is_slow = calls_python(model) or not is_exact(model)  # so that any hit pays
        remembers = policy is not None and is_remembered(policy) and is_numbered(model)
        remembers &= model.count_states() <= _MOST_STATES_TO_REMEMBER or is_slow
        seen = StateIndex(model.low, model.high, model.start_states[:0])
        seen.reserve(min(model.count_states(), _REMEMBERED_STATES) if remembers else 0)
        return Decider(
            policy=(policy and compile_policy(policy, dynamics)) or _NONE,
            remembers=remembers,
            seen=seen.lookup,
            seen_actions=np.full(len(seen.lookup.states), rollout_loop.UNKNOWN),
        )


def in_step(unfinished: Ints, steps_left: Ints) -> Ints:
    """Those with the most steps left. Shorter runs start later, so that all stop together."""
    left = steps_left[unfinished]
    return np.asarray(unfinished[left == left.max()])
