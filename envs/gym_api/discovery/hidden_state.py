"""Testing that the outcomes depend on nothing but the state: not on a flag, a total or a count."""

import math
import random
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from sojourn.envs.engine.branching import TooManyBranchesError, Undecided
from sojourn.envs.gym_api.discovery.observer import END, Key
from sojourn.envs.gym_api.discovery.player import Player, Point
from sojourn.envs.gym_api.discovery.search import (
    CHANCE,
    DURATION_CV,
    MAX_BRANCHES,
    TRUNCATED,
    ActionOutcomes,
    Search,
    merged,
)
from sojourn.envs.gym_api.discovery.walk import RealStep, is_listed, misfit
from sojourn.envs.support.errors import SojournError

#: An attribute with no more values than this is tried with each, and any other with a few.
_FEW_VALUES, _TRIES = 32, 3
# The limits of the test before the search.
_QUICK_STATES, _QUICK_ACTIONS, _QUICK_BRANCHES, _QUICK_SECONDS = 40, 3, 300, 2.0
_MISMATCHES = 10  # real rewards or durations that the table lacks, and that are looked into
_FAR = 1_000_000  # how far a total or a count is moved, to pass any threshold
_TOLERANCE = 1e-6  # relative; a total in float32 rounds its increments by about this much
_NO_CHANCE = 1e-9  # the cut tail of a draw, and what a loop of draws drops

_Random = random.Random  # the name itself is patched during a search


class HiddenState:
    """It collects points that look the same but differ within, and compares their outcomes.

    Args:
        steps: Real ones.
        wrapper_limit: That of a `TimeLimit`, which the sandbox leaves out.
    """

    def __init__(self, player: Player, steps: list[RealStep], wrapper_limit: float) -> None:
        self._player, self._sandbox = player, player.sandbox
        self._steps, self._wrapper_limit = steps, wrapper_limit
        #: The first step at which a `truncated` that the state does not explain was seen.
        self.time_limit = math.inf
        self.has_time_limit = False
        self._values: list[set[Hashable]] = [set() for _ in self._sandbox.names]
        self._seen: dict[Key, list[set[Hashable]]] = {}
        self._rivals: defaultdict[tuple[bool, int], list[Point]] = defaultdict(list)
        self._shuffler = _Random(0)

    def note(self, point: Point) -> None:
        """Keep a point for testing if an attribute has a value that is new in its state."""
        freeze, rank = self._sandbox.freeze, None
        if (seen := self._seen.get(point.key)) is None:
            self._seen[point.key] = [{freeze(value)} for value in point.snapshot]
            return
        for here, anywhere, value in zip(seen, self._values, point.snapshot, strict=True):
            is_many = len(anywhere) > _FEW_VALUES
            if (not is_many or len(here) < _TRIES) and (frozen := freeze(value)) not in here:
                here.add(frozen)
                if not is_many:
                    anywhere.add(frozen)
                rank = min(rank or (True, _FAR), (len(anywhere) > 2, len(here)))
        if rank is not None:
            self._rivals[rank].append(point)

    def test_quickly(self) -> None:
        """Before the search, which may be long: the first and last real visit to a few states."""
        visits, end = defaultdict(list), time.thread_time() + _QUICK_SECONDS
        for step in self._steps:
            visits[step.point.key].append(step.point)
        pairs = [(points[0], points[-1]) for points in visits.values() if len(points) > 1]
        for one, other in [pair for pair in pairs if self._differing(*pair)][:_QUICK_STATES]:
            self._sandbox.restore(one.snapshot)
            legal = self._player.offered(one)[0]
            self._sandbox.restore(other.snapshot)
            if legal != self._player.offered(other)[0]:
                self._refuse(one, other, None)
            for action in self._shuffler.sample(legal, min(len(legal), _QUICK_ACTIONS)):
                with suppress(TooManyBranchesError):
                    rows = [self._row(each, action, _QUICK_BRANCHES) for each in (one, other)]
                    self._compare(one, other, action, *rows)
                if time.thread_time() > end:
                    return

    def test_rivals(self, search: Search, budget: int) -> None:
        """Flags first, and every state once before any twice. The points reached join them."""
        last = self._player.runs + budget
        while self._rivals and self._player.runs < last:
            points = self._rivals.pop(min(self._rivals))
            self._shuffler.shuffle(points)
            for point in points:
                if self._player.runs < last:
                    self._test_point(search, point)

    def test_real_steps(self, search: Search) -> None:
        """Each must be in the table, and together they must fit its means."""
        player, tested = self._player, []
        mismatches, is_cut = 0, False
        for point, action, result in self._steps:
            if point.key not in search.rows:
                if point.steps == 0:
                    raise self._unknown_source(point, None)
                continue  # past a time limit that the search has yet to learn of
            row = search.rows[point.key].get(action)
            if row is None or not (player.samples or result.point.key in row.keys):
                self._test_point(search, point)
                raise self._unknown_source(point, action)
            if result.truncated and not is_cut and not _truncation(row):
                is_cut = True
                self._test_point(search, point)
            elif player.samples:  # a sample need not hold each outcome
                continue
            elif mismatches < _MISMATCHES and not is_listed(row, result, player.rounding):
                mismatches += 1
                self._test_point(search, point)
                if not player.is_noisy:
                    raise self._unknown_source(point, action)
            tested.append((row, result.point.key, result.reward, result.duration))
        if not player.samples and (wrong := misfit(tested)):
            raise SojournError(
                f"The {wrong} of {len(tested):,} real steps do not fit the listing of its draws. "
                "Use a continuous draw only to compare, to round, or as noise in the reward."
            )

    def test_extremes(self, search: Search, budget: int) -> None:
        """Move each hidden number far in the directions in which it has been seen to move."""
        points = list(search.points.values())
        self._shuffler.shuffle(points)
        moves = [move for move in self._drifts() if self._is_free(search, points, move[0])]
        for slot, direction in moves:
            last = self._player.runs + budget // len(moves)
            for point in points:
                far = _moved(point, slot, direction * _FAR)._replace(steps=_FAR)
                for action, row in search.rows[point.key].items():
                    if self._player.runs < last and (found := self._try(far, action)):
                        self._compare(point, far, action, row, found)

    def _test_point(self, search: Search, point: Point) -> None:
        first, rows = search.points[point.key], search.rows[point.key]
        found = search.expand(point, lambda to: self.note(to) if to.key in search.rows else None)
        if found.keys() != rows.keys():
            self._refuse(first, point, None)
        for action, row in found.items():
            self._compare(first, point, action, rows[action], row)

    def _refuse(self, one: Point, other: Point, action: int | None) -> NoReturn:
        """Name the attributes that make the difference between two points."""
        player, slots = self._player, self._differing(one, other)
        if action is not None and (row := self._try(one, action)):
            mended = {k: self._try(other.having({k: one.snapshot[k]}), action) for k in slots}
            slots = [slot for slot, now in mended.items() if now and self._agree(row, now)] or slots
        if not slots:
            raise self._unknown_source(other, action)
        names = " and ".join(f"self.{self._sandbox.names[slot]}" for slot in slots)
        what = "legal actions" if action is None else f"outcomes of action {player.action(action)}"
        lacking = "state= leaves out" if player.observer.named else "its observation does not show"
        remedy = "Add"
        if other.steps == _FAR or any(_is_count(one, other, slot) for slot in slots):
            limit = self._seen_limit(min(one, other, key=lambda point: point.steps), slots)
            horizon = f"FiniteHorizon(env, steps={limit if limit < math.inf else '...'})"
            remedy = f"If that counts the steps of an episode, pass {horizon}. Otherwise add"
        elif any(isinstance(other.snapshot[slot], np.ndarray) for slot in slots):
            remedy = "If reset() draws that in advance, draw it in step(). Otherwise add"
        raise SojournError(
            f"In state {player.observer.label(one.key)} the {what} depend on {names}, which "
            f"{lacking}. {remedy} it to the observation. Or, for the optimum of an agent that "
            "could see it, name all the attributes of the state in "
            "TransitionTable.from_gymnasium(env, state=[...])."
        )

    def _unknown_source(self, point: Point, action: int | None) -> SojournError:
        place = "reset()" if action is None else self._player.place(point, action)
        return SojournError(
            f"In {place}, a real run gave an outcome that the listing of its draws does not hold. "
            "So it draws from a source that cannot be followed, such as the clock or a C library, "
            "or keeps state outside its attributes. Draw from self.np_random, compare a continuous "
            "draw before converting it, and keep state in self."
        )

    def _seen_limit(self, early: Point, slots: list[int]) -> float:
        """The furthest real step, if every action ends the episode there because of the `slots`."""

        def stops(point: Point) -> bool:
            self._sandbox.restore(point.snapshot)
            rows = (self._try(point, k) for k in self._player.offered(point)[0][:_FEW_VALUES])
            return all(row and _stops(row) for row in rows)

        last = max((step.point for step in self._steps), key=lambda point: point.steps)
        is_limit = stops(last) and not stops(last.having({k: early.snapshot[k] for k in slots}))
        return min(last.steps + 1 if is_limit else math.inf, self._wrapper_limit)

    def _compare(
        self, one: Point, other: Point, action: int, row: ActionOutcomes, rival: ActionOutcomes
    ) -> None:
        if not self._agree(row, rival):
            self._refuse(one, other, action)
        cuts = _truncation(row), _truncation(rival)
        if not math.isclose(*cuts, rel_tol=_TOLERANCE):
            point, cut = (one, row) if cuts[0] > cuts[1] else (other, rival)
            self.has_time_limit = True
            if point.steps < _FAR:  # a limit on a random clock can come at any step
                step = 1 if cut.numbers[:, DURATION_CV].any() else point.steps + 1
                self.time_limit = min(self.time_limit, step)

    def _agree(self, row: ActionOutcomes, rival: ActionOutcomes) -> bool:
        """Whether the next states, their durations and the mean reward are the same."""
        if row.keys == rival.keys and row.numbers.tobytes() == rival.numbers.tobytes():
            return True
        differences: defaultdict[Any, float] = defaultdict(float)
        sizes: defaultdict[Any, float] = defaultdict(float)
        for sign, (keys, numbers) in ((1, row), (-1, rival)):
            for key, (chance, reward, duration, *_) in zip(keys, numbers.tolist(), strict=True):
                for figure, value in (((0, key), 1.0), ((1, key), duration), (2, reward)):
                    differences[figure] += sign * chance * value
                    sizes[figure] += chance * abs(value)
        floors = {2: self._player.rounding}
        return all(
            abs(differences[each]) <= _TOLERANCE * size + floors.get(each, _NO_CHANCE)
            for each, size in sizes.items()
        )

    def _row(self, point: Point, action: int, limit: int) -> ActionOutcomes:
        return merged(self._player.outcomes(point, action, limit))

    def _try(self, point: Point, action: int) -> ActionOutcomes | None:
        """From a point that was put together here, and that the environment may well reject."""
        try:
            return self._row(point, action, MAX_BRANCHES // 10)
        except SojournError:
            return None

    def _differing(self, one: Point, other: Point) -> list[int]:
        frozen = [map(self._sandbox.freeze, each.snapshot) for each in (one, other)]
        return [slot for slot, (a, b) in enumerate(zip(*frozen, strict=True)) if a != b]

    def _drifts(self) -> list[tuple[int, int]]:
        hidden = [slot for slot, values in enumerate(self._values) if values]
        return sorted(
            {
                (slot, 1 if after > before else -1)
                for step in self._steps
                for slot in hidden
                for before, after in zip(
                    _numbers(step.point.snapshot[slot]),
                    _numbers(step.result.point.snapshot[slot]),
                    strict=False,
                )
                if after != before
            }
        )

    def _is_free(self, search: Search, points: list[Point], slot: int) -> bool:
        """False for one of several attributes that make up the observation between them."""
        for point in points[:_QUICK_STATES]:
            for action, row in list(search.rows[point.key].items())[-_QUICK_ACTIONS:]:
                found = self._try(_moved(point, slot, 1), action)
                if found and not self._agree(row, found):
                    return False
        return True


def _truncation(row: ActionOutcomes) -> float:
    return float(row.numbers[:, CHANCE] @ row.numbers[:, TRUNCATED])


def _stops(row: ActionOutcomes) -> bool:
    cuts = row.numbers[:, TRUNCATED]
    return all(key == END or cut for key, cut in zip(row.keys, cuts, strict=True))


def _is_count(one: Point, other: Point, slot: int) -> bool:
    values = one.snapshot[slot], other.snapshot[slot]
    a, b = (len(value) if isinstance(value, list) else value for value in values)
    return _is_number(a) and _is_number(b) and abs(a - b) == abs(one.steps - other.steps) > 0


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _numbers(value: Any) -> Iterator[Any]:
    return filter(_is_number, value.values() if isinstance(value, dict) else [value])


def _moved(point: Point, slot: int, distance: int) -> Point:
    def move(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: move(each) for key, each in value.items()}
        plain = value.item() if isinstance(value, np.generic) else value  # which cannot overflow
        return plain + distance if _is_number(plain) or isinstance(plain, Undecided) else value

    return point.having({slot: move(point.snapshot[slot])})
