"""The whole search for a table, with its tests, done once for as long as nothing changes."""

import gc
import inspect
import logging
import math
import threading
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numba.extending import is_jitted

from sojourn.envs.engine.branching import ContinuousDrawError, TooManyBranchesError
from sojourn.envs.engine.process import MAX_ACTIONS
from sojourn.envs.gym_api.discovery import starts, walk
from sojourn.envs.gym_api.discovery.hidden_state import HiddenState
from sojourn.envs.gym_api.discovery.player import Player, Transition
from sojourn.envs.gym_api.discovery.sandbox import Sandbox, UntrackedChange, copy_of
from sojourn.envs.gym_api.discovery.search import (
    LEAST_SAMPLES,
    Search,
    TooManyDrawsError,
    require_bounded,
)
from sojourn.envs.gym_api.discovery.stand_ins import RandomSource
from sojourn.envs.gym_api.discovery.tabulating import model_of
from sojourn.envs.gym_api.no_table import WITHOUT_TABLE, NoTableError, TooManyStatesError
from sojourn.envs.gym_api.objects import Sink, freeze, kept_for
from sojourn.envs.gym_api.protocol import StepError
from sojourn.envs.gym_api.vectors import ActionVector
from sojourn.envs.gym_api.wrapper_checks import name_of, step_limits
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.own_spaces import is_estimated
from sojourn.envs.support.deadline import OutOfTimeError, seconds_left
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.user_files import error_text
from sojourn.envs.support.walker import Walk

_log = logging.getLogger(__name__)

_SHORT_STEPS, _LONG_STEPS = 1_000, 2_000  # real ones
_REPEATED_STEPS = 15_000  # enough for a count to pass the most values that a search allows it
_LEAST_TESTS, _TEST_SHARE = 20_000, 0.2  # steps for each test of hidden state: of the search's
_SAMPLE_STEPS = 5  # real ones, whose results show a change that no attribute does
_MOST_SAMPLES, _SAMPLE_SHARE = 10_000, 0.7  # of a state and action; of the budget, for all of them
_MANY_FRACTIONS = 300  # of one coordinate, in the real steps
_UNLISTED = (TooManyDrawsError, TooManyBranchesError, ContinuousDrawError)
_UNWATCHED = {"ctypes", "cupy", "jax", "tensorflow"}  # they may draw, and nothing shows it
_BIT_GENERATORS = frozenset(np.random.BitGenerator.__subclasses__())
_KEPT = 4  # results for one environment, under different wrappers or arguments

Namespaces = list[dict[str, Any]]


@dataclass(frozen=True)
class Discovery:
    model: ListedModel
    #: That of its own `truncated`, which the table leaves out: in steps, or 0 if that is not known.
    time_limit: int | None
    approximates_durations: bool
    #: Warnings that hold under every criterion.
    doubts: list[str]


def discover(
    env: gym.Env[Any, Any], state: Sequence[str] | None, max_steps: int | None, estimate: bool
) -> Discovery:
    """The table of `env` with its wrappers, or a `NoTableError`. `env` is left as it was."""
    kept, source, key = kept_for(env.unwrapped), RandomSource(), None
    failure = estimate, *step_limits(env)  # on which the message of a refusal depends too
    try:
        if not (choices := ActionVector(env.action_space).choices):
            raise SojournError(f"A table needs discrete actions, but it takes {env.action_space}.")
        if math.prod(choices) > MAX_ACTIONS:
            raise TooLargeError(f"It has over {MAX_ACTIONS:,} actions.")
        namespaces, reached = _code_of(env, source)
        if (fingerprint := _fingerprint(env, source, namespaces)) is not None:
            key = fingerprint, state and tuple(state), max_steps
        tags = (False, failure, True) if estimate else (False, failure)
        found: Discovery | tuple[type[NoTableError], str] | None
        found = next((kept[key, tag] for tag in tags if (key, tag) in kept), None)
        if found is None:
            # Those that the walk cannot reach too, unless another thread may be drawing from them.
            for each in gc.get_objects() if threading.active_count() == 1 else ():
                if type(each) in _BIT_GENERATORS:
                    source.watch.add(each)
            with _standing_in(source, namespaces):
                found = _discover(env, source, state, max_steps, estimate)
            found.doubts.extend(_unwatched(name_of(env), reached, source))
    except OutOfTimeError:
        raise
    except Exception as error:  # ours, or that of the user's code
        kind = TooManyStatesError if isinstance(error, TooLargeError) else NoTableError
        message = f"{name_of(env)} has no transition table, and none can be found. "
        message += _cause_and_remedy(error, estimate)
        if math.isinf(seconds_left()):  # or else more time might find it
            _keep(kept, key and (key, failure), (kind, message))
        raise kind(message) from (error.__cause__ if isinstance(error, SojournError) else error)
    if isinstance(found, tuple):
        raise found[0](found[1])
    _keep(kept, key and (key, is_estimated(found.model)), found)
    return found


def _code_of(env: gym.Env[Any, Any], source: RandomSource) -> tuple[Namespaces, list[Any]]:
    """Its modules' globals, and the modules and functions that it reaches."""
    code, ours = Walk(copy_of(env, source)), {id(source.rng), id(source.legacy), id(source.python)}
    reached = [each for _, each in code.objects.values() if id(each) not in ours]
    for each in reached:
        source.watch.add(each)
    called = [x for x in reached if callable(x) and not inspect.ismethod(x)]
    return code.namespaces, [*filter(inspect.ismodule, reached), *called]


@contextmanager
def _standing_in(source: RandomSource, namespaces: Namespaces) -> Iterator[None]:
    quiet = warnings.catch_warnings(action="ignore")
    with source.everywhere(namespaces), quiet, redirect_stdout(Sink()):
        try:
            yield
        finally:  # such a draw is the true cause of whatever else went wrong
            source.watch.require_unused()


def _cause_and_remedy(error: Exception, estimate: bool) -> str:
    cause = str(error) if isinstance(error, SojournError) else f"{error_text(error)}."
    if isinstance(error, _UNLISTED) and not estimate:
        cause += " TransitionTable.from_gymnasium(env, estimate=True) samples its outcomes instead."
    return cause if isinstance(error, StepError) else f"{cause} {WITHOUT_TABLE}"


def _unwatched(name: str, inputs: list[Any], source: RandomSource) -> list[str]:
    homes = (x.__name__ if inspect.ismodule(x) else getattr(x, "__module__", "") for x in inputs)
    used = {str(home).partition(".")[0] for home in homes} & _UNWATCHED
    used |= {"numba"} if not source.watch.sees_numba and any(map(is_jitted, inputs)) else set()
    used |= {"os.urandom"} if source.reads_entropy else set()
    return [
        f"{name} uses {each}, whose random numbers cannot be followed or watched. If an outcome "
        "depends on one, the table may lack it, and is not exact. Draw from self.np_random."
        for each in sorted(used)
    ]


def _keep(kept: dict[Hashable, Any], key: Hashable, found: Any) -> None:
    if key is not None:
        kept.pop(key, None)
        kept[key] = found
        while len(kept) > _KEPT:
            del kept[next(iter(kept))]


def _fingerprint(env: gym.Env[Any, Any], source: RandomSource, namespaces: Namespaces) -> Hashable:
    """A few steps, and a copy after a reset. None if a change of it might not show."""
    with _standing_in(source, namespaces):
        twin, results = copy_of(env, source), []
        source.draw_really(seed=0)
        twin.reset()
        with suppress(Exception):  # an action that is not legal
            for _ in range(_SAMPLE_STEPS):
                results.append(freeze(twin.step(twin.action_space.sample())[:2]))
        source.draw_really(seed=0)
        twin.reset()
    start = Walk(twin)
    return (start.digest, *results) if start.is_complete else None


def _discover(
    env: gym.Env[Any, Any],
    source: RandomSource,
    state: Sequence[str] | None,
    max_steps: int | None,
    estimate: bool,
) -> Discovery:
    """It begins again whenever it has learned something that changes how it must look."""
    changing: list[str] = []
    samples = 0
    while True:
        player = Player(Sandbox(env, source, changing), state, samples)
        try:
            steps = walk.walk(player, _SHORT_STEPS, _LONG_STEPS)
            player.sandbox.require_constants(thorough=True)
            return _tested_table(env, player, steps, max_steps)
        except UntrackedChange as change:
            changing = [*changing, *change.args]
        except (TooLargeError, ContinuousDrawError) as error:
            if isinstance(error, ContinuousDrawError) and not source.keeps_all_draws:
                source.keeps_all_draws = True
                continue
            _refuse_real_values(player, steps)
            if samples or not (estimate and isinstance(error, _UNLISTED)):
                raise
            samples = LEAST_SAMPLES


def _refuse_real_values(player: Player, steps: list[walk.RealStep]) -> None:
    columns = zip(*[step.point.key for step in steps], strict=True)
    for name, column in zip(player.observer.names, columns, strict=False):
        if (count := len({x for x in column if isinstance(x, float) and x % 1})) > _MANY_FRACTIONS:
            raise TooLargeError(
                f"It has too many states, since {name} is real-valued: it took {count:,} values in "
                f"{len(steps):,} steps."
            )


def _tested_table(
    env: gym.Env[Any, Any], player: Player, steps: list[walk.RealStep], max_steps: int | None
) -> Discovery:
    name, source, doubts = name_of(env), player.sandbox.source, []
    player.note_unit([step.result.reward for step in steps])
    hidden = HiddenState(player, steps, min(step_limits(env), default=math.inf))
    hidden.test_quickly()
    starts.require_fresh_starts(player, steps)
    if max_steps is None and player.observer.named is None:
        require_bounded(player.observer, walk.longest_repetition(player, _REPEATED_STEPS))
    first = starts.list_starts(player)
    if first is None:
        first = starts.sample_starts(player)
        doubts.append(
            f"The reset() of {name} can go too many ways to list, so its start is estimated from "
            f"{len(first):,} resets. Values at the start are estimates too."
        )
        real = (step.point for step in steps if step.point.steps == 0)  # they are tested later
        first = [(0.0, Transition(point)) for point in real] + first
    if source.is_seeded:
        doubts.append(
            f"{name} seeds a generator with a fixed number as it runs, so its episodes repeat one "
            "another. The table treats those draws as random. Seed only with reset's own seed."
        )

    def searched() -> tuple[Search, float]:
        """With the share of its budget that it took."""
        before, walked = player.runs, {step.point.key for step in steps}
        search = Search(player, max_steps, walked, hidden.time_limit)
        search.run(first, hidden.note)
        spent, tests = search.spent, max(_LEAST_TESTS, int(_TEST_SHARE * (player.runs - before)))
        if player.samples <= LEAST_SAMPLES:  # more samples would only repeat the tests
            hidden.test_rivals(search, tests)
            hidden.test_real_steps(search)
            if player.observer.named is None:
                hidden.test_extremes(search, tests)
        return searched() if search.has_stopped_at(hidden.time_limit) else (search, spent)

    left, (search, spent) = seconds_left(), searched()
    if player.samples:
        share = _SAMPLE_SHARE * (seconds_left() / left if math.isfinite(left) else 1.0)
        player.samples = min(int(LEAST_SAMPLES * share / spent), _MOST_SAMPLES)
        try:
            search = searched()[0] if player.samples > LEAST_SAMPLES else search
        except TooLargeError:  # more samples have come to more states
            player.samples = 0
        player.samples = max(player.samples, LEAST_SAMPLES)
        doubts.append(
            f"The draws of {name} cannot be listed, so its table is estimated from "
            f"{player.samples:,} steps for each state and action, and may lack rare outcomes. No "
            "value or bound from it is exact. Score a policy by simulate() on the environment."
        )
    player.sandbox.require_constants(thorough=True)
    if drawn := starts.drawn_once(env, player.sandbox):
        doubts.append(
            f"{name} draws self.{drawn[0]} at its first reset and keeps it, so the table is for "
            "just one such draw. Reset it yourself first, and the table is for yours."
        )
    model = model_of(search, f"{name} (estimated)" if player.samples else name)
    _log.info("Found %d states of %s in %d steps.", len(search.rows), name, player.runs)
    limit = int(hidden.time_limit) if 1 < hidden.time_limit < math.inf else 0
    time_limit = limit if hidden.has_time_limit else None
    return Discovery(model, time_limit, player.approximates_durations, doubts)
