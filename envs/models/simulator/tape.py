"""Where a step's random numbers come from, in each of three modes.

DRAW: a draw's number is a hash of the step's seed and of the draw's key, which stands for its place
in the code and the turn of each loop round it. So a draw that is skipped shifts no other.
SCENARIO: likewise, but each draw takes a different stratum in each of a few scenarios (a Latin
hypercube, McKay, Beckman and Conover 1979). If a step has few draws, their strata are Sobol's
points with a random digital shift. Those are even in pairs too, as a race of two clocks needs.
LIST: the step is run once for each way in which its draws can fall, depth first.

Compiled code is compared with Python on a tape without keys, since their keys differ. There a
quarter of the numbers lie at an end, so that rare branches are compared too.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from sojourn.envs.engine.branching import TAIL
from sojourn.envs.engine.draws import fraction
from sojourn.envs.engine.draws import mix as mix
from sojourn.envs.engine.jit import inline, inline_allocating
from sojourn.envs.support.arrays import Floats, Ints

DRAW, SCENARIO, LIST = range(3)
#: How keys are made. The first scheme reads bytecode, which differs between versions of Python. It
#: compiles and lists less than the second does, and is kept for the agents that were saved with it.
BY_BYTECODE, BY_SOURCE = 1, 2
#: The draws that the first scheme leaves to NumPy.
LEFT_TO_NUMPY = ("logseries", "hypergeometric", "triangular", "standard_gamma")
# Entries of `words`. Then come, for each slot of keys, a count of its draws; for each, where its
# strata start, or 0; and those strata.
MODE, SEED, STRATUM, STRATA, KEYED, EPOCH, DEPTH, TURNING, OPEN, FAULT, LAST_KEY = range(11)
SCHEME, _COUNTS = 11, 12
# Columns of `frames`, one row per draw of a listed step: its value, the chance of that, the chance
# of the later values, that of the whole path, and that of the next value over this one's. The last
# two hold the interval of an open draw.
VALUE, MASS, LATER, PATH, RATIO, LOWER, UPPER = range(7)
FIRST, NEXT, REPLAY = range(3)
NO_FAULT, CONTINUOUS, TOO_MANY, NEGLIGIBLE = range(4)
_SLOTS = 1024  # keys that share a slot stay independent, and only pair up less well
_MOST_IN_A_NET = 8  # past so many draws, few of Sobol's points are even in every pair
_DEEPEST = 1024
_SHALLOW = 16  # a path of so few draws is listed however rare it is
_DRAWS_PER_STEP = 1 << 24
_RARELY = 1e-9


class Rng(NamedTuple):
    """What a compiled step gets as its `rng`."""

    words: Ints
    frames: Floats
    key: int


def new_tape(net: tuple[int, ...] = (), scenarios: int = 0, scheme: int = BY_SOURCE) -> Rng:
    """The draws in the slots of `net` take Sobol's points."""
    words = np.zeros(_COUNTS + 2 * _SLOTS, np.int64)
    words[KEYED], words[SCHEME] = 1, scheme
    if net:
        words[np.add(net, _COUNTS + _SLOTS)] = len(words) + scenarios * np.arange(len(net))
        words = np.r_[words, _sobol_strata(len(net), scenarios)]
    return Rng(words, np.zeros((_DEEPEST, 7)), 0)


def net_of(rng: Rng) -> tuple[int, ...]:
    """The slots that have been drawn from, if they are several but few."""
    used = np.flatnonzero(rng.words[_COUNTS : _COUNTS + _SLOTS])
    return tuple(used.tolist()) if 1 < len(used) <= _MOST_IN_A_NET else ()


@functools.cache
def _sobol_strata(draws: int, scenarios: int) -> Ints:
    points: Floats = scipy.stats.qmc.Sobol(draws, scramble=False).random(scenarios)
    return (points.T * scenarios).astype(np.int64).ravel()


@inline_allocating  # its caller counts the references to what it returns
def keyed(rng: Rng, part: int) -> Rng:
    return Rng(rng.words, rng.frames, (rng.key + part + 1) * 0x2545F4914F6CDD1D)


@inline
def rewind(rng: Rng) -> None:
    """Make ready for one run of the step."""
    rng.words[EPOCH] += _DRAWS_PER_STEP
    rng.words[DEPTH] = rng.words[OPEN] = rng.words[FAULT] = 0


@inline
def uniform(rng: Rng) -> float:
    """A number strictly between 0 and 1. A listed step cannot have one."""
    words = rng.words
    if words[MODE] == LIST:
        give_up(rng, CONTINUOUS)
    key = rng.key * words[KEYED]
    slot = _slot_of(key)
    count = max(words[slot], words[EPOCH])
    words[slot] = count + 1
    bits = mix((words[SEED] ^ key) + (count - words[EPOCH]) * 0x61C8864680B583EB)
    if words[MODE] == DRAW:
        if words[KEYED] or bits & 6:
            return fraction(bits)
        return _RARELY if bits & 1 else 1 - _RARELY
    last, strata = words[STRATA] - 1, words[slot + np.uint64(_SLOTS)]
    if strata and count == words[EPOCH]:
        stratum = (words[strata + words[STRATUM]] ^ bits) & last
    else:  # each step permutes the strata, whose number is a power of 2, and the last shifts them
        stratum = (words[STRATUM] * (bits | 1) + (bits >> 12)) & last
        stratum = ((stratum ^ (stratum >> 2)) * ((bits >> 24) | 1) + (bits >> 40)) & last
    within = fraction(mix(bits + words[STRATUM]))
    return float(min((stratum + within) / words[STRATA], 1 - 2.0**-53))


@inline
def _slot_of(key: int) -> np.uint64:
    return np.uint64(_COUNTS + ((key >> 40) & (_SLOTS - 1)))


@inline
def was_drawn_once(rng: Rng, key: int) -> bool:
    """Whether the last run of the step took just one number under a key."""
    return bool(rng.words[_slot_of(key)] == rng.words[EPOCH] + 1)


@inline
def give_up(rng: Rng, fault: int) -> None:
    rng.words[FAULT] = fault
    raise OverflowError


@inline
def enter(rng: Rng) -> tuple[int, int]:
    """The row of the next listed draw, and whether it takes its first, next or same value."""
    depth, turning = max(rng.words[DEPTH], 0), rng.words[TURNING]  # spares each index a test
    rng.words[DEPTH], rng.words[LAST_KEY] = depth + 1, rng.key * rng.words[KEYED]
    if depth < turning:
        return depth, REPLAY
    if depth == turning:
        return depth, NEXT
    if depth >= _SHALLOW and rng.frames[depth - 1, PATH] < TAIL:
        give_up(rng, NEGLIGIBLE)  # as in a loop that goes on until a draw succeeds
    if depth == _DEEPEST - 1:
        give_up(rng, TOO_MANY)
    return depth, FIRST


@inline
def take(rng: Rng, depth: int, value: float, mass: float, later: float) -> None:
    """Record a listed draw. `later` must be 0 just if this is its last value."""
    frames = rng.frames
    frames[depth, VALUE], frames[depth, MASS], frames[depth, LATER] = value, mass, later
    frames[depth, PATH] = mass * frames[depth - 1, PATH] if depth else mass


@inline
def chance_of_path(rng: Rng) -> float:
    depth = rng.words[DEPTH] - (rng.words[FAULT] == NEGLIGIBLE)
    return float(rng.frames[depth - 1, PATH]) if depth else 1.0


@inline
def turn(rng: Rng) -> bool:
    """Choose the next path, and return whether there is one."""
    depth = rng.words[DEPTH] - 1 - (rng.words[FAULT] == NEGLIGIBLE)
    while depth >= 0 and rng.frames[depth, LATER] == 0.0:
        depth -= 1
    rng.words[TURNING] = depth
    return bool(depth >= 0)


@inline
def open_intervals(rng: Rng, count: int) -> int:
    """The first of so many rows for the quantiles of listed draws that are not decided yet."""
    first = rng.words[OPEN]
    if first + count > _DEEPEST:
        give_up(rng, TOO_MANY)
    rng.words[OPEN] = first + count
    for row in range(first, first + count):
        rng.frames[row, LOWER], rng.frames[row, UPPER] = 0.0, 1.0
    return int(first)
