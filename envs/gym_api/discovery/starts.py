"""The distribution of the first state."""

import math
import re
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

import gymnasium as gym

from sojourn.envs.engine.branching import ContinuousDrawError, TooManyBranchesError
from sojourn.envs.gym_api.discovery.player import Leaves, Player, Transition
from sojourn.envs.gym_api.discovery.sandbox import Sandbox, copy_of
from sojourn.envs.gym_api.discovery.search import MAX_BRANCHES
from sojourn.envs.gym_api.discovery.walk import RealStep
from sojourn.envs.gym_api.objects import freeze
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError

SAMPLED_STARTS = 20_000
_FIRST_TRY = 3_000  # branches, before a loop that draws again is looked for
_MOST_DRAWS = 12  # of a reset that rejects nothing
_MOST_SECONDS = 5.0  # of CPU, for all the ways of a reset, and again for a sample of them
_FIRST_RESETS, _LATER_RESETS = 4, 20


def list_starts(player: Player) -> Leaves | None:
    """None if there are too many ways to list."""
    began, runs = time.thread_time(), player.runs
    try:
        return player.starts(_FIRST_TRY)
    except TooManyBranchesError:
        each = (time.thread_time() - began) / max(player.runs - runs, _FIRST_TRY)
        limit = int(_MOST_SECONDS / max(each, _MOST_SECONDS / MAX_BRANCHES))
    except ContinuousDrawError:
        if player.samples:
            return None
        raise
    # "Draw again until the cell is free" has endless branches, but forgets what it has rejected,
    # so that the law given a few draws at most is the same however many that is.
    with suppress(TooManyBranchesError):
        fewer: Leaves = []
        for most_draws in range(1, _MOST_DRAWS):
            more = player.starts(limit, most_draws)
            if not player.sandbox.source.rng.path.dropped:
                return more
            if len(more) > len(fewer) > 0 and _is_same_law(fewer, more):
                return fewer
            fewer = more
        return player.starts(limit)
    return None


def sample_starts(player: Player) -> Leaves:
    sandbox, results, end = player.sandbox, list[Transition](), time.thread_time() + _MOST_SECONDS
    sandbox.source.draw_really(seed=2)
    while len(results) < SAMPLED_STARTS and time.thread_time() < end:
        check_time()
        sandbox.restore(sandbox.pristine)
        results.append(player.reset())
    return [(1 / len(results), result) for result in results]


def require_fresh_starts(player: Player, steps: list[RealStep]) -> None:
    """Each episode must start afresh, whatever came before it."""
    sandbox = player.sandbox
    for seed, step in enumerate(steps[:: 1 + len(steps) // _LATER_RESETS]):
        keys = []
        for snapshot in (sandbox.pristine, sandbox.pristine, step.result.point.snapshot):
            sandbox.source.draw_really(seed)
            sandbox.restore(snapshot)
            keys.append(player.reset().point.key)
        if keys[0] == keys[1] != keys[2]:
            raise SojournError(
                "Where its reset() starts depends on earlier episodes. Have reset() set every "
                f"attribute that changes: {', '.join(sandbox.names)}."
            )


def drawn_once(env: gym.Env[Any, Any], sandbox: Sandbox) -> list[str]:
    """The attributes that the first reset draws and later ones keep, as they may a random map."""
    changing, found = {re.split(r"[.\[]", name)[0] for name in sandbox.names}, []
    for first in range(_FIRST_RESETS):
        twin = copy_of(env, sandbox.source)
        for seed in (first, _FIRST_RESETS):
            sandbox.source.draw_really(seed)
            twin.reset()
        held = vars(twin.unwrapped)
        found.append({name: freeze(held[name]) for name in held.keys() - changing})
    return sorted(name for name in found[0] if len({each.get(name) for each in found}) > 1)


def _is_same_law(one: Leaves, other: Leaves) -> bool:
    laws = [defaultdict[object, float](float) for _ in range(2)]
    for law, starts in zip(laws, (one, other), strict=True):
        for chance, result in starts:
            law[result.point.key] += chance
    agree = all(math.isclose(laws[0][key], laws[1][key], rel_tol=1e-10) for key in laws[1])
    return agree and len(laws[0]) > 1
