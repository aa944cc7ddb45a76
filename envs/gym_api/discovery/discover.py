"""The whole search for a table, with its tests, done once for as long as nothing changes."""

import logging
import math
import warnings
import weakref
from collections.abc import Hashable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from sojourn.envs.engine.branching import ContinuousDrawError
from sojourn.envs.engine.process import MAX_ACTIONS
from sojourn.envs.gym_api.discovery import starts, walk
from sojourn.envs.gym_api.discovery.hidden_state import HiddenState, unknown_source
from sojourn.envs.gym_api.discovery.player import Player
from sojourn.envs.gym_api.discovery.sandbox import Sandbox, UntrackedChange, copy_of
from sojourn.envs.gym_api.discovery.search import TRUNCATED, Search
from sojourn.envs.gym_api.discovery.stand_ins import Source
from sojourn.envs.gym_api.discovery.tabulating import model_of
from sojourn.envs.gym_api.discovery.user_code import UserCode
from sojourn.envs.gym_api.no_table import NoTableError, TooManyStatesError
from sojourn.envs.gym_api.objects import Sink, freeze
from sojourn.envs.gym_api.stepped import name_of
from sojourn.envs.gym_api.vectors import ActionVector
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.user_files import error_text

_log = logging.getLogger(__name__)

_SHORT_STEPS, _LONG_STEPS = 1_000, 2_000  # real ones
_LEAST_TESTS, _TEST_SHARE = 20_000, 0.2  # steps for each test of hidden state: of the search's
_SURPRISES = 10  # real rewards or durations that the table does not list, and that are looked into
_SAMPLE_STEPS = 5  # real ones, whose results show a change that no attribute does
_KEPT = 4  # results for one environment, under different wrappers or arguments


@dataclass(frozen=True)
class Discovery:
    model: ListedModel
    #: That of its own `truncated`, which the table leaves out: in steps, or 0 if that is not known.
    time_limit: int | None
    approximates_durations: bool
    #: Warnings that hold under every criterion.
    doubts: list[str]


_found: dict[int, dict[Hashable, Discovery | tuple[type[NoTableError], str]]] = {}


def discover(
    env: gym.Env[Any, Any], state: Sequence[str] | None = None, max_steps: int | None = None
) -> Discovery:
    """The table of `env` with its wrappers, or a `NoTableError`. `env` is left as it was."""
    base = env.unwrapped
    if id(base) not in _found:
        _found[id(base)] = {}
        weakref.finalize(base, _found.pop, id(base))
    kept, source, key = _found[id(base)], Source(), None
    try:
        if not (choices := ActionVector(env.action_space).choices):
            raise SojournError(
                f"A table needs a few discrete actions, but it takes {env.action_space}."
            )
        if math.prod(choices) > MAX_ACTIONS:
            raise TooLargeError(f"It has over {MAX_ACTIONS:,} actions.")
        code = UserCode(copy_of(env, source))
        inputs = freeze([each for each in code.inputs if source.stand_in(each) is None], {})
        with (
            source.everywhere(code.namespaces),
            warnings.catch_warnings(),
            redirect_stdout(Sink()),
        ):
            warnings.simplefilter("ignore")
            key = inputs, _fingerprint(env, source), state and tuple(state), max_steps
            found = kept.get(key) or _discover(env, source, state, max_steps)
    except Exception as error:  # ours, or that of the user's code
        kind = TooManyStatesError if isinstance(error, TooLargeError) else NoTableError
        cause = str(error) if isinstance(error, SojournError) else f"{error_text(error)}."
        message = f"{name_of(env)} has no transition table, and none can be found. {cause}"
        _keep(kept, key, (kind, message))
        raise kind(message) from (error.__cause__ if isinstance(error, SojournError) else error)
    _keep(kept, key, found)
    if isinstance(found, tuple):
        raise found[0](found[1])
    return found


def _keep(kept: dict[Hashable, Any], key: Hashable, found: Any) -> None:
    if key is not None:
        kept.pop(key, None)
        kept[key] = found
        while len(kept) > _KEPT:
            del kept[next(iter(kept))]


def _fingerprint(env: gym.Env[Any, Any], source: Source) -> Hashable:
    """All that a copy holds after a reset and a few steps, which is not where the user left off."""
    twin, results = copy_of(env, source), []
    source.draw_really(seed=0)
    twin.reset()
    with suppress(Exception):  # an action that is not legal
        for _ in range(_SAMPLE_STEPS):
            results.append(freeze(twin.step(twin.action_space.sample())[:2], {}))
    source.draw_really(seed=0)
    twin.reset()
    return freeze(twin, {}), *results


def _discover(
    env: gym.Env[Any, Any], source: Source, state: Sequence[str] | None, max_steps: int | None
) -> Discovery:
    changing: list[str] = []
    while True:
        player = Player(Sandbox(env, source, changing), state)
        try:
            return _tested_table(env, player, max_steps)
        except UntrackedChange as change:
            changing = [*changing, *change.names]
        except ContinuousDrawError:
            if source.keeps_all_draws:
                raise
            source.keeps_all_draws = True


def _tested_table(env: gym.Env[Any, Any], player: Player, max_steps: int | None) -> Discovery:
    name, source, doubts = name_of(env), player.sandbox.source, []
    steps = walk.walk(player, _SHORT_STEPS, _LONG_STEPS)
    player.sandbox.require_constants(thorough=True)
    player.note_unit([step.result.reward for step in steps])
    hidden = HiddenState(player)
    hidden.test_quickly(steps)
    starts.require_fresh_starts(player, steps)
    first = starts.list_starts(player)
    if first is None:
        first = starts.sample_starts(player, steps)
        doubts.append(
            f"The reset() of {name} can go too many ways to list, so its start is estimated from "
            f"{starts.SAMPLED_STARTS:,} resets. Values at the start are estimates too."
        )
    if source.is_seeded:
        doubts.append(
            f"{name} seeds a generator with a fixed number as it runs, so its episodes repeat one "
            "another. The table treats those draws as random. Seed only with reset's own seed."
        )
    while True:
        before = player.runs
        search = Search(player, max_steps, hidden.time_limit, hidden.note)
        search.run(first)
        budget = max(_LEAST_TESTS, int(_TEST_SHARE * (player.runs - before)))
        hidden.test_rivals(search, budget)
        _test_against_steps(search, hidden, steps)
        if player.observer.named is None:
            hidden.test_extremes(search, steps, budget)
        if not _stopped_at_time_limit(search, hidden.time_limit):
            break
    player.sandbox.require_constants(thorough=True)
    if drawn := starts.drawn_once(env, player.sandbox):
        doubts.append(
            f"{name} draws self.{drawn[0]} at its first reset and keeps it, so the table is for "
            "just one such draw. Reset it yourself first, and the table is for yours."
        )
    model = model_of(search, name)
    _log.info("Found %d states of %s in %d steps.", len(search.rows), name, player.runs)
    limit = int(hidden.time_limit) if 1 < hidden.time_limit < math.inf else 0
    time_limit = limit if hidden.has_time_limit else None
    return Discovery(model, time_limit, player.approximates_durations, doubts)


def _stopped_at_time_limit(search: Search, time_limit: float) -> bool:
    """Whether the search took for the end of an episode what has turned out to be a time limit."""
    return any(
        time_limit <= search.points[key].steps + 1 < search.time_limit
        and any(row.numbers[:, TRUNCATED].any() for row in rows.values())
        for key, rows in search.rows.items()
    )


def _test_against_steps(search: Search, hidden: HiddenState, steps: list[walk.Step]) -> None:
    player, rows, tested = search.player, [], []
    surprises, is_cut = 0, False
    for step in steps:
        point, action, result = step
        if point.key not in search.rows:
            if point.steps == 0:
                raise unknown_source(player, point, None)
            continue  # past a time limit that the search has yet to learn of
        row = search.rows[point.key].get(action)
        if row is None or result.point.key not in row.keys:
            hidden.test_point(search, point)
            raise unknown_source(player, point, action)
        if result.truncated and not is_cut and not row.numbers[:, TRUNCATED].any():
            is_cut = True
            hidden.test_point(search, point)
        elif surprises < _SURPRISES and not walk.is_listed(row, result, player.rounding):
            surprises += 1
            hidden.test_point(search, point)
            if not player.is_noisy:
                raise unknown_source(player, point, action)
        rows.append(row)
        tested.append(result)
    if wrong := walk.misfit(tested, rows):
        raise SojournError(
            f"The {wrong} of {len(tested):,} real steps do not fit the listing of its draws. Use a "
            "continuous draw only to compare, to round, or as noise that is added to the reward."
        )
