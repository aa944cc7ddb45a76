"""Independent runs of one policy, on random numbers that depend on the seed alone."""

import time
from collections.abc import Callable

import numpy as np

from sojourn.agents.online import loop
from sojourn.agents.online.greedy_policy import FittedValue
from sojourn.agents.online.loop import Course, Decider, Replications
from sojourn.agents.online.moves import FIRST_CLOCK_STREAM
from sojourn.agents.online.value import ValueFunction, lay_out, value_function
from sojourn.agents.policies import ForeignPolicy
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import Dynamics, decay_of
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule, StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.threads import team, thread_count

_REMEMBERED_STATES = 1 << 17
_MOST_STATES_TO_REMEMBER = 1e9  # beyond this, a state seldom comes round twice
_SECONDS_PER_CALL = 0.1  # Ctrl-C waits for a kernel to return


class Rollouts:
    """Replications that go on from where they stopped.

    Args:
        discount: If given, each replication is a series of discounted episodes from the start.
        explore: The chance of a random legal action at each step.
        control: A w whose surprises are added up beside the rewards.
    """

    def __init__(
        self,
        model: Model,
        policy: StatePolicy | None,
        count: int,
        generator: np.random.Generator,
        *,
        discount: float | None = None,
        explore: float = 0.0,
        control: FittedValue | None = None,
    ) -> None:
        self._model, self._policy, self._discount = model, policy, discount
        self._explore = 1.0 if policy is None else explore
        fitted = compiled_value_of(policy)
        self._asks_python = not (policy is None or fitted or isinstance(policy, Rule))
        workers = 1 if self._asks_python else min(thread_count(), count)
        self._edges = np.linspace(0, count, workers + 1).astype(int).tolist()
        self._dynamics = [model._dynamics() for _ in range(workers)]
        self._deciders = [self._decider(dynamics, fitted) for dynamics in self._dynamics]
        self._controls = [_value_function(control) for _ in range(workers)]
        self._controlled = control is not None
        clocks = len(self._dynamics[0].moves)
        self._runs = Replications(
            states=model._draw_starts(generator, count),
            streams=new_streams(generator, (count, FIRST_CLOCK_STREAM + clocks)),
            clocks=generator.exponential(size=(count, clocks)),
            weights=np.full(count, float(discount is None)),
            answers=np.full(count, loop.UNKNOWN),
            steps_left=np.zeros(count, np.int64),
            totals=np.zeros((count, 4)),
            visited=np.zeros((count, 0, len(model.high)), np.int64),
            records=np.zeros(count, np.int64),
        )
        self._most_steps = 16

    @property
    def states(self) -> Ints:
        return self._runs.states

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
        report: Callable[[float], None] = lambda steps: None,
    ) -> Floats:
        """Take `steps` more in each replication. Return its totals, in the columns of `loop`.

        A discounted run finishes its last episode too, unless it is only recording states.
        """
        count, dimension = self.states.shape
        room = int(np.max(steps)) // record_every + 1 if record_every else 0
        runs = self._runs = self._runs._replace(
            steps_left=np.full(count, steps),
            totals=np.zeros((count, 4)),
            visited=np.empty((count, room, dimension), np.int64),
            records=np.zeros(count, np.int64),
        )
        courses = [self._course(control, record_every) for control in self._controls]

        def work(worker: int) -> None:
            first, last = self._edges[worker : worker + 2]
            dynamics, decider = self._dynamics[worker], self._deciders[worker]
            loop.advance(dynamics, decider, courses[worker], runs, first, last, self._most_steps)

        left = int(runs.steps_left.sum())
        with team(len(courses)) as run_all:
            while len(unfinished := self._unfinished(record_every)):
                if self._asks_python and self._policy is not None:
                    asking = unfinished[runs.weights[unfinished] > 0]
                    if len(asking):
                        runs.answers[asking] = self._policy._decide(runs.states[asking])
                began = time.perf_counter()
                run_all(work)
                slow = time.perf_counter() - began > _SECONDS_PER_CALL
                self._most_steps = int(np.clip(self._most_steps * (0.5 if slow else 2), 1, 2**18))
                now_left = int(np.maximum(runs.steps_left, 0).sum())
                report(left - now_left)
                left = now_left
        return runs.totals

    def _unfinished(self, record_every: int) -> Ints:
        in_episode = (self._runs.weights > 0) & (self._discount is not None and not record_every)
        return np.flatnonzero((self._runs.steps_left > 0) | in_episode)

    def _course(self, control: ValueFunction, record_every: int) -> Course:
        model = self._model
        return Course(
            decay=decay_of(self._discount),
            start_states=model.start_states,
            start_thresholds=np.cumsum(model.start_probabilities),
            terminal_state=np.array(model.terminal_state or (), np.int64),
            explore=float(self._explore),
            record_every=record_every,
            watches_limit=bool(model.unlimited),
            controlled=self._controlled,
            control=control,
        )

    def _decider(self, dynamics: Dynamics, fitted: FittedValue | None) -> Decider:
        model, policy = self._model, self._policy
        rule = policy if isinstance(policy, Rule) else None
        # A foreign policy may be random, so it is asked at every step.
        remembers = not (policy is None or rule or isinstance(policy, ForeignPolicy))
        remembers = remembers and model.count_states() <= _MOST_STATES_TO_REMEMBER
        seen = StateIndex(model.low, model.high, model.start_states[:0])
        seen.reserve(min(model.count_states(), _REMEMBERED_STATES) if remembers else 0)
        return Decider(
            method=loop.APPLY_RULE if rule else loop.MAXIMIZE if fitted else loop.ASK_PYTHON,
            rule_address=rule._address() if rule else 0,
            rule_parameters=rule.parameters if rule else np.empty(0),
            action_count=model.n_actions,
            w=_value_function(fitted),
            decay=decay_of(fitted.discount if fitted else None),
            scores=np.zeros(len(dynamics.mask)),
            planning=dynamics._replace(parameters=model._kernels(True).parameters),
            remembers=remembers,
            seen=seen.lookup,
            seen_actions=np.full(len(seen.lookup.states), loop.UNKNOWN),
        )


def compiled_value_of(policy: object) -> FittedValue | None:
    """The w by which a policy acts, if it has one that kernels can read."""
    fitted = getattr(policy, "_fitted", None)
    return fitted if isinstance(fitted, FittedValue) and fitted.features.is_compiled else None


def _value_function(fitted: FittedValue | None) -> ValueFunction:
    """Kernels take no None, so a w that is not used is the constant 0 on a single point."""
    origin = np.zeros(1, np.int64)
    layout = lay_out([()], origin, origin) if fitted is None else fitted.features.layout
    assert layout is not None
    return value_function(layout, np.zeros(1) if fitted is None else fitted.coefficients)
