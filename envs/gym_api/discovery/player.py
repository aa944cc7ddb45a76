"""Resets and steps of a sandbox: really drawn, or with every branch taken in turn."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine import branching
from sojourn.envs.engine.branching import ContinuousDrawError, TooManyBranchesError
from sojourn.envs.engine.branching.path import PROBES, Path, Pin, used_as_real
from sojourn.envs.gym_api.discovery.observer import END, Key, Observer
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

    key: Key
    snapshot: Snapshot
    steps: int
    info_mask: Any

    def having(self, values: dict[int, Any]) -> "Point":
        """With other values in some slots of the snapshot."""
        return self._replace(snapshot=[values.get(k, own) for k, own in enumerate(self.snapshot)])


class Transition(NamedTuple):
    point: Point
    reward: float = 0.0
    duration: float = 1.0
    truncated: bool = False
    duration_cv: float = 0.0
    pins: Sequence[Pin] = ()


Leaves = list[tuple[float, Transition]]


class Player:
    def __init__(self, sandbox: Sandbox, named: Sequence[str] | None, samples: int) -> None:
        self.sandbox = sandbox
        self.observer = Observer(sandbox.env, sandbox.first_observation, named)
        self.actions = Layout(sandbox.env.action_space)
        self.choices = self.actions.choices
        self.runs = 0
        #: Called every few runs, and may raise an error to end them.
        self.check: Callable[[], None] = check_time
        #: If above 0, `outcomes` are so many real steps, on the same draws for a state's actions.
        self.samples = samples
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
        self._seeds: dict[Key, int] = {}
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
        return f"state {self.observer.label(point.key)}, action {self.action(action)}"

    def offered(self, point: Point) -> tuple[list[int], list[int]]:
        """The legal actions of the sandbox, which is at `point`, and those that a step masks."""
        if self.observer.named is None:
            self.observer.require_member(point.key)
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
        return Transition(Point(key, self.sandbox.take(), 0, mask))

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
        key = END if terminated else self.observer.key(observation)
        if terminated:
            self.observer.note_ending(observation)
        duration = float(info.get("duration", 1.0))
        self.approximates_durations |= "reward_rate" in info
        self.is_noisy |= isinstance(reward, branching.Undecided)
        mask = mask_in(observation, info, self._mask_size)
        after = Point(key, self.sandbox.take(), point.steps + 1, mask)
        return Transition(after, branching.expected(reward), duration, truncated and not terminated)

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
            leaves = [(1 / len(runs), each._replace(reward=mean)) for each in runs]
        else:
            place = partial(self.place, point, action)
            leaves = self._list(partial(self._path.walk, run, limit), place)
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

        @cache
        def probed(*levels: tuple[int, float]) -> list[Transition]:
            """The results with some of the pins, by their numbers, at these quantiles."""
            self._path.probe = dict(levels)
            found = walk() if levels else leaves
            if [_outline(*each) for each in found] != [_outline(*each) for each in leaves]:
                raise used_as_real(names[levels[-1][0]])
            return [result for _, result in found]

        def slopes(k: int, others: list[tuple[int, float]]) -> list[tuple[int, Pin, float, float]]:
            ends = (probed(*others, (k, level)) for level in PROBES)
            lines = enumerate(zip(probed(*others), *ends, strict=True))
            return [(leaf, *_slopes(k, *line)) for leaf, line in lines if len(line[0].pins) > k]

        names = {k: pin.name for _, result in leaves[::-1] for k, pin in enumerate(result.pins)}
        variances = [0.0] * len(leaves)
        for k in sorted(names):
            for leaf, pin, paid, slope in slopes(k, []):
                self.is_noisy |= bool(paid or slope)
                variances[leaf] += (slope * pin.deviation) ** 2
                duration = leaves[leaf][1].duration
                is_all = pin.is_gamma and math.isclose(slope * pin.mean, duration, rel_tol=1e-4)
                self.approximates_durations |= bool(slope) and not is_all
            for level in PROBES:  # several draws may pass a threshold that none can alone
                slopes(k, [(earlier, level) for earlier in range(k)])
        return [
            (chance, result._replace(duration_cv=_cv(variance, result.duration)))
            for (chance, result), variance in zip(leaves, variances, strict=True)
        ]

    def _allowed(self, point: Point, given: Any) -> list[int]:
        mask = np.ones(self._mask_size, bool) if given is None else read_mask(given)
        if mask.tobytes() not in self._legal:
            require_size(mask, self._mask_size, self.actions.space)
            parts = [np.flatnonzero(each) for each in np.split(mask, np.cumsum(self.choices)[:-1])]
            if not all(map(len, parts)):
                raise SojournError(
                    f"Its mask allows no action in state {self.observer.label(point.key)}. "
                    "Allow one, or end the episode there."
                )
            combinations = np.array(list(itertools.product(*parts))).T
            self._legal[mask.tobytes()] = np.ravel_multi_index(combinations, self.choices).tolist()
        return self._legal[mask.tobytes()]


def _outline(chance: float, result: Transition) -> tuple[Any, ...]:
    return chance, result.point.key, len(result.pins)


def _slopes(k: int, mid: Transition, low: Transition, high: Transition) -> tuple[Pin, float, float]:
    """The k-th pin, and the slopes in it of reward and duration, which must each lie on a line."""
    pin, least, most = mid.pins[k], low.pins[k].value, high.pins[k].value

    def slope(at_pin: float, at_least: float, at_most: float) -> float:
        rise = (at_most - at_least) / (most - least) if most > least else 0.0
        error = abs(at_least + rise * (pin.value - least) - at_pin)
        if not error <= _STRAIGHT * max(abs(at_least), abs(at_most)):
            raise used_as_real(pin.name)
        return rise

    paid = slope(mid.reward, low.reward, high.reward)
    return pin, paid, slope(mid.duration, low.duration, high.duration)


def _cv(variance: float, mean: float) -> float:
    cv = math.sqrt(variance) / mean if variance else 0.0
    return 1.0 if abs(cv - 1) < _STRAIGHT else cv
