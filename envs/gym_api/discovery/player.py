"""Resets and steps of a sandbox: really drawn, or with every branch taken in turn."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.branching import (
    ContinuousDrawError,
    TooManyBranchesError,
    Undecided,
    expected,
)
from sojourn.envs.engine.branching.path import PROBES, Path, Pin, used_as_real
from sojourn.envs.gym_api.discovery.observer import Key, Observer
from sojourn.envs.gym_api.discovery.sandbox import Sandbox, Snapshot
from sojourn.envs.gym_api.masks import mask_in, own_masks, read_mask, require_size
from sojourn.envs.gym_api.protocol import StepError, checked_reset, checked_step
from sojourn.envs.models.layout import Layout
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.user_files import error_text

_STRAIGHT = 1e-5  # how near a line the three results must lie, allowing for float32
_ROUNDING = 1e-9
_RUNS_PER_CHECK = 32


class Point(NamedTuple):
    """A moment of an episode."""

    key: Key | None  # None once it has terminated
    snapshot: Snapshot
    steps: int
    info_mask: Any

    def having(self, values: dict[int, Any]) -> "Point":
        """With other values in some slots of the snapshot."""
        return self._replace(snapshot=[values.get(k, own) for k, own in enumerate(self.snapshot)])


class Transition(NamedTuple):
    point: Point
    reward: float
    duration: float
    truncated: bool
    duration_cv: float = 0.0
    pins: Sequence[Pin] = ()


Leaves = list[tuple[float, Transition]]


class Player:
    def __init__(self, sandbox: Sandbox, named: Sequence[str] | None) -> None:
        self.sandbox = sandbox
        self.observer = Observer(sandbox.env, sandbox.first_observation, named)
        self.actions = Layout(sandbox.env.action_space)
        self.choices = self.actions.choices
        self.runs = 0
        #: Called every few runs, and may raise an error to end them.
        self.check: Callable[[], None] = check_time
        #: If above 0, `outcomes` are so many real steps, on the same draws for a state's actions.
        self.samples = 0
        #: Whether a random duration is not a gamma variable, or reward comes at a rate during it.
        self.approximates_durations = False
        #: Whether a listed reward or duration is the mean of a continuous draw.
        self.is_noisy = False
        #: A difference of rewards below this is rounding, as when a reward is a total's change.
        self.rounding = _ROUNDING
        self._path: Path = sandbox.source.rng.path
        self._path.may_pin = True
        self._members: dict[int, Any] = {}
        self._legal: dict[bytes, list[int]] = {}
        self._seeds: dict[Key | None, int] = {}
        self._has_masks, self._mask_size = own_masks(sandbox.env) is not None, sum(self.choices)

    def note_unit(self, rewards: list[float]) -> None:
        """Rewards in a small unit must not pass for rounding."""
        sizes = np.abs(rewards)
        if sizes.any():
            self.rounding = _ROUNDING * min(1.0, float(np.quantile(sizes[sizes > 0], 0.9)))

    def action(self, index: int) -> Any:
        if index not in self._members:
            parts = np.array(np.unravel_index(index, self.choices))
            self._members[index] = self.actions.build(parts + self.actions.low)
        member = self._members[index]
        return member if isinstance(member, np.generic) else copy.deepcopy(member)

    def place(self, point: Point, action: int) -> str:
        return f"state {self.observer.label(point.key or ())}, action {self.action(action)}"

    def offered(self, point: Point) -> tuple[list[int], list[int]]:
        """The legal actions of the sandbox, which is at `point`, and those that a step masks."""
        if self.observer.named is None:
            self.observer.require_member(point.key or ())
        if self._has_masks:
            masks = own_masks(self.sandbox.env)
            return self._allowed(point, masks() if callable(masks) else masks), []
        legal = self._allowed(point, point.info_mask)
        if point.info_mask is None or len(self.choices) > 1:
            return legal, []
        return legal, sorted({*range(self.choices[0])} - {*legal})

    def reset(self) -> Transition:
        observation, info = checked_reset(self.sandbox.env.reset())
        key, mask = self.observer.key(observation), mask_in(observation, info, self._mask_size)
        return Transition(Point(key, self.sandbox.take(), 0, mask), 0.0, 1.0, False)

    def step(self, point: Point, action: int) -> Transition:
        """From where the sandbox is. The snapshot in the result is uncopied."""
        try:
            answer = self.sandbox.env.step(self.action(action))
        except Exception as error:  # the user's own code
            self._path.blame_draw(error)
            raise StepError(
                f"Its step() fails in {self.place(point, action)} ({error_text(error)}). If that "
                "action is not allowed there, say so in an action_masks() method."
            ) from error
        observation, reward, terminated, truncated, info = checked_step(answer)
        key = None if terminated else self.observer.key(observation)
        if terminated:
            self.observer.note_ending(observation)
        duration = float(info.get("duration", 1.0))
        self.approximates_durations |= "reward_rate" in info
        self.is_noisy |= isinstance(reward, Undecided)
        mask = mask_in(observation, info, self._mask_size)
        after = Point(key, self.sandbox.take(), point.steps + 1, mask)
        return Transition(after, expected(reward), duration, truncated and not terminated)

    def starts(self, limit: int, most_draws: float = math.inf) -> Leaves:
        run = partial(self._run, self.sandbox.pristine, self.reset)
        return self._list(partial(self._path.walk, run, limit, most_draws), lambda: "reset()")

    def outcomes(self, point: Point, action: int, limit: int) -> Leaves:
        source, reads = self.sandbox.source, self.sandbox.source.entropy_reads
        run = partial(self._run, point.snapshot, partial(self.step, point, action))
        if self.samples:
            seed = self._seeds.setdefault(point.key, len(self._seeds))
            runs = [run() for _ in source.scenarios(seed, self.samples)]
            self.sandbox.require_constants()
            mean = math.fsum(result.reward for result in runs) / len(runs)  # for a shorter row
            leaves = [(1 / len(runs), Transition(each.point, mean, *each[2:])) for each in runs]
        else:
            place = partial(self.place, point, action)
            leaves = self._list(partial(self._path.walk, run, limit, math.inf), place)
        source.reads_entropy |= source.entropy_reads > reads  # a reset may seed from them
        return leaves

    def _run(self, snapshot: Snapshot, play: Callable[[], Transition]) -> Transition:
        self.runs += 1
        if not self.runs % _RUNS_PER_CHECK:
            self.check()
        self.sandbox.restore(snapshot)
        result = play()
        return result._replace(pins=self._path.pins) if self._path.pins else result

    def _list(self, walk: Callable[[], Leaves], place: Callable[[], str]) -> Leaves:
        self.sandbox.source.take_branches()
        try:
            leaves = walk()
            if any(result.pins for _, result in leaves):
                leaves = self._unpinned(leaves, walk)
        except ContinuousDrawError as error:
            raise ContinuousDrawError(
                f"In {place()}, {error}, so its outcomes cannot be listed. A continuous draw may "
                "be compared, rounded, added to the reward or given as the duration."
            ) from None
        except TooManyBranchesError as error:
            raise TooManyBranchesError(
                f"In {place()}, {error}. Draw totals in place of single events, as with "
                "binomial(n, p)."
            ) from None
        finally:
            self._path.probe = {}
            self.sandbox.require_constants()
        return leaves

    def _unpinned(self, leaves: Leaves, walk: Callable[[], Leaves]) -> Leaves:
        """Check that draws held at their means act only on reward and duration, and linearly."""
        count, variances = max(len(result.pins) for _, result in leaves), [0.0] * len(leaves)
        for k in range(count):
            for leaf, pin, paid, slope in self._slopes(leaves, walk, k, {})[0]:
                self.is_noisy |= bool(paid or slope)
                variances[leaf] += (slope * pin.deviation) ** 2
                duration = leaves[leaf][1].duration
                is_all = pin.is_gamma and math.isclose(slope * pin.mean, duration, rel_tol=1e-4)
                self.approximates_durations |= bool(slope) and not is_all
        # Several draws may pass a threshold that none can alone, so they also go out one by one.
        for level in PROBES if count > 1 else ():
            middle = leaves
            for k in range(count):
                middle = self._slopes(middle, walk, k, dict.fromkeys(range(k), level))[1][level]
        return [
            (chance, result._replace(duration_cv=_cv(variance, result.duration)))
            for (chance, result), variance in zip(leaves, variances, strict=True)
        ]

    def _slopes(
        self, leaves: Leaves, walk: Callable[[], Leaves], k: int, others: dict[int, float]
    ) -> tuple[list[tuple[int, Pin, float, float]], dict[float, Leaves]]:
        """Those of each leaf's reward and duration in its k-th pin, and the leaves at its ends."""
        name = next(result.pins[k].name for _, result in leaves if len(result.pins) > k)
        probed, slopes = {}, []
        for level in PROBES:
            self._path.probe = others | {k: level}
            probed[level] = walk()
            if [_outline(*each) for each in probed[level]] != [_outline(*each) for each in leaves]:
                raise used_as_real(name)
        triples = zip(leaves, *probed.values(), strict=True)
        for leaf, ((_, mid), (_, low), (_, high)) in enumerate(triples):
            if len(mid.pins) > k:
                pin, ends = mid.pins[k], (low.pins[k].value, high.pins[k].value)
                paid = _slope(pin, ends, mid.reward, low.reward, high.reward)
                slope = _slope(pin, ends, mid.duration, low.duration, high.duration)
                if paid is None or slope is None:
                    raise used_as_real(name)
                slopes.append((leaf, pin, paid, slope))
        return slopes, probed

    def _allowed(self, point: Point, given: Any) -> list[int]:
        mask = np.ones(self._mask_size, bool) if given is None else read_mask(given)
        if mask.tobytes() not in self._legal:
            require_size(mask, self._mask_size, self.actions.space)
            parts = [np.flatnonzero(each) for each in np.split(mask, np.cumsum(self.choices)[:-1])]
            if not all(map(len, parts)):
                raise SojournError(
                    f"Its mask allows no action in state {self.observer.label(point.key or ())}. "
                    "Allow one, or end the episode there."
                )
            combinations = np.array(list(itertools.product(*parts))).T
            self._legal[mask.tobytes()] = np.ravel_multi_index(combinations, self.choices).tolist()
        return self._legal[mask.tobytes()]


def _outline(chance: float, result: Transition) -> tuple[Any, ...]:
    return chance, result.point.key, len(result.pins)


def _slope(
    pin: Pin, ends: tuple[float, float], mid: float, low: float, high: float
) -> float | None:
    """That of the line through three results, or None if they are not on one."""
    slope = (high - low) / (ends[1] - ends[0]) if ends[1] > ends[0] else 0.0
    error = abs(low + slope * (pin.value - ends[0]) - mid)
    return slope if error <= _STRAIGHT * max(abs(low), abs(high)) else None


def _cv(variance: float, mean: float) -> float:
    cv = math.sqrt(variance) / mean if variance else 0.0
    return 1.0 if abs(cv - 1) < _STRAIGHT else cv
