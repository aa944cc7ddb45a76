"""The arena of an environment with no model: its own `reset` and `step`, in worker processes."""

import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from itertools import count, pairwise
from pickle import PicklingError
from typing import Any

import numpy as np

from sojourn.agents.racing.arena import MOST_VISITS, WARM_UP, Sample, Totals, with_parameters
from sojourn.envs.gym_api.episode_series import EpisodeSeries
from sojourn.envs.gym_api.stepped import EnvMaker, SteppedEnv, seeded_globals
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector
from sojourn.envs.support import shipping
from sojourn.envs.support.arrays import Flags, Floats
from sojourn.envs.support.deadline import check_time, deadline, seconds_left
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.threads import thread_count

_PIECES = 8  # of a sample, however many cores there are, so that the seed fixes the result
_WORTH_SENDING = 0.01  # seconds of work
_UNBOUNDED = 1e30  # such as the largest float32, which many a space has for infinity
_STEPS_BETWEEN_CHECKS = 64
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class PlayedPolicy:
    """A policy that acts on the environment's own observations, one at a time."""

    #: Whether a worker process can be given a copy.
    travels = True
    #: Whether that needs the user's code, which a worker may be unable to import.
    holds_code = False

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        raise NotImplementedError


class _AtRandom(PlayedPolicy):
    def __init__(self, actions: ActionVector, generator: np.random.Generator) -> None:
        self._actions, self._generator = actions, generator

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        actions = self._actions
        if mask is None:
            return actions.build(self._generator.uniform(*finite_range(actions.low, actions.high)))
        draws = np.split(mask * self._generator.random(len(mask)), np.cumsum(actions.choices)[:-1])
        return actions.build(actions.low + [each.argmax() for each in draws])


def finite_range(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """An end that is missing is put 2 from the other."""
    low, high = (np.where(abs(end) < _UNBOUNDED, end, np.nan) for end in (low, high))
    low = np.where(np.isnan(low), np.nan_to_num(high, nan=1) - 2, low)
    return low, np.where(np.isnan(high), low + 2, high)


#: A policy, the seed of its sample, the numbers of its runs, their warm-up and their length.
_Job = tuple[PlayedPolicy, int, range, int, int]


class PlayedArena:
    def __init__(self, maker: EnvMaker, discount: float | None) -> None:
        self._maker, self.discount, self.env = maker, discount, maker()
        self.observations = ObservationVector(self.env.observation_space)
        self._series = EpisodeSeries(self.env, discount)
        self._pool: Any = None
        self._started: list[Future[Any]] = []
        self._seconds_per_step = 0.0

    @contextmanager
    def on_every_core(self) -> Iterator[None]:
        """The work stays in this process until the workers are ready. Results are the same."""
        if self._pool is not None or thread_count() == 1:
            yield
            return
        from loky import ProcessPoolExecutor  # it needs no `if __name__ == "__main__"`

        self._pool = pool = ProcessPoolExecutor(thread_count(), env=_ONE_THREAD)
        try:
            self._start_workers()
            yield
        finally:
            self._pool, self._started = None, []
            pool.shutdown(kill_workers=True)

    def play(self, policy: PlayedPolicy | None, sample: Sample) -> Totals:
        warm_up, pieces = int(WARM_UP * sample.length), min(_PIECES, sample.runs)
        edges = np.linspace(0, sample.runs, pieces + 1).astype(int).tolist()
        if policy is None:  # each piece may go to a worker, so it needs its own generator
            generators = np.random.default_rng(sample.seed).spawn(pieces)
            policies: list[PlayedPolicy] = [_AtRandom(self.env.actions, own) for own in generators]
        else:
            policies = [policy] * pieces
        pairs = zip(policies, map(range, edges, edges[1:]), strict=True)
        jobs = [(each, sample.seed, runs, warm_up, sample.length) for each, runs in pairs]
        return _totals(np.vstack(self._do(jobs)))

    def play_each(self, policy: PlayedPolicy, parameters: Floats, sample: Sample) -> list[Totals]:
        about = sample.seed, range(sample.runs), 0, sample.length
        jobs = [(with_parameters(policy, row), *about) for row in parameters]
        return [_totals(rows) for rows in self._do(jobs)]

    def visit(self, policy: PlayedPolicy | None, sample: Sample) -> tuple[Floats, Floats]:
        seen: list[tuple[Floats, Floats]] = []

        def note(observation: Any, action: Any) -> None:
            seen.append((self.observations(observation), self.env.actions(action)))

        generator = np.random.default_rng(sample.seed)
        policy = policy or _AtRandom(self.env.actions, generator)
        with seeded_globals(sample.seed):
            for own in generator.spawn(sample.runs):
                self._series.start(own)
                _advance(self._series, policy, sample.length, note)
        rows = generator.permutation(len(seen))[:MOST_VISITS]
        return np.array([seen[row][0] for row in rows]), np.array([seen[row][1] for row in rows])

    def seconds_per_decision(self, policy: PlayedPolicy) -> float:
        with seeded_globals(0):
            self._series.start(np.random.default_rng(0))
            asked = self._series.observation, self.env.mask(), True
            return min(timeit.repeat(lambda: policy.act(*asked), number=1, repeat=5))

    def _start_workers(self) -> None:
        try:
            parcel = shipping.pack(self._maker)
        except (SojournError, PicklingError, TypeError) as error:
            self._stay_here(error)
            return
        self._parcel = parcel, self.discount
        self._started = [
            self._pool.submit(_work, *self._parcel, [], np.inf) for _ in range(thread_count())
        ]

    def _stay_here(self, error: BaseException) -> None:
        self._started = []
        warn(f"{self.env.name} runs on one core, since a worker process cannot run it: {error}")

    def _do(self, jobs: list[_Job]) -> list[Floats]:
        if self._started and all(each.done() for each in self._started):
            if error := next(filter(None, (each.exception() for each in self._started)), None):
                self._stay_here(error)
            elif jobs[0][0].travels and self._expected_seconds(jobs) > _WORTH_SENDING:
                try:
                    return self._send(jobs)
                except (BrokenExecutor, PicklingError, SojournError) as failure:
                    self._stay_here(failure)
        began, found = time.perf_counter(), _play(self._series, self.discount, jobs)
        self._seconds_per_step = (time.perf_counter() - began) / _size(jobs)
        return found

    def _expected_seconds(self, jobs: list[_Job]) -> float:
        return self._seconds_per_step * _size(jobs)

    def _send(self, jobs: list[_Job]) -> list[Floats]:
        edges = np.linspace(0, len(jobs), min(thread_count(), len(jobs)) + 1).astype(int).tolist()
        packed = shipping.pack if jobs[0][0].holds_code else list
        sent = [
            self._pool.submit(_work, *self._parcel, packed(jobs[first:last]), seconds_left())
            for first, last in pairwise(edges)
        ]
        return [rows for each in sent for rows in each.result()]


def _size(jobs: Sequence[_Job]) -> int:
    return sum(len(runs) * length for _, _, runs, _, length in jobs)


def _totals(rows: Floats) -> Totals:
    return Totals(rows[:, 0], rows[:, 1], np.zeros(len(rows)), rows[:, 2])


def _play(series: EpisodeSeries, discount: float | None, jobs: Sequence[_Job]) -> list[Floats]:
    """For each job, a row for each run: its reward, its length and its steps."""

    def run(policy: PlayedPolicy, seeds: list[int], warm_up: int, length: int) -> list[float]:
        if discount is None or seeds[1] == seeds[2]:  # otherwise the next episode has begun
            series.start(np.random.default_rng(seeds))
        _advance(series, policy, warm_up)
        series.reward = series.length = 0.0
        steps = _advance(series, policy, length if discount is None else None)
        return [series.reward, series.length, steps]

    with seeded_globals(0):
        return [
            np.array([run(policy, [seed, number, runs[0]], warm_up, length) for number in runs])
            for policy, seed, runs, warm_up, length in jobs
        ]


def _advance(
    series: EpisodeSeries,
    policy: PlayedPolicy,
    steps: int | None,
    note: Callable[[Any, Any], None] | None = None,
) -> int:
    """Take so many steps, or with None an episode. Return how many."""
    env: SteppedEnv = series.env
    for step in count():
        if step == steps or (steps is None and series.length):
            break
        if step % _STEPS_BETWEEN_CHECKS == 0:
            check_time()
        action = policy.act(series.observation, env.mask(), series.age == 0)
        if note is not None:
            note(series.observation, action)
        series.step(action)
    return step


_in_worker: dict[str, EpisodeSeries] = {}


def _work(
    parcel: str, discount: float | None, jobs: list[_Job] | str, seconds: float
) -> list[Floats]:
    if parcel not in _in_worker:
        _in_worker[parcel] = EpisodeSeries(shipping.unpack(parcel).content(), discount)
    end = time.perf_counter() + seconds
    own = shipping.unpack(jobs).content if isinstance(jobs, str) else jobs
    with deadline(lambda: end - time.perf_counter()):
        return _play(_in_worker[parcel], discount, own)
