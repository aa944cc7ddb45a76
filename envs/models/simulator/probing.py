"""Trying a simulator on a sample of its states, to choose how it is run."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import (
    IN_PARTS,
    MOST_JOINT_ACTIONS,
    PROBABILITY,
    REWARD,
    REWARD_RATE,
    TIME,
)
from sojourn.envs.engine.process import as_parts, is_numbered, is_searched, strides_of
from sojourn.envs.models.simulator import stepper, tape
from sojourn.envs.models.simulator.compiling import NotCompiledError, compiled, step_and_legal
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.envs.models.simulator.parts import Parts, RebindingParts
from sojourn.envs.models.simulator.runner import (
    Interpreter,
    Method,
    RefusedError,
    Runner,
    UnlistedError,
    without_global_draws,
)
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, warn

# A saved agent acts through its scenarios, so the figures that choose them must never change.
MOST_OUTCOMES, _MOST_IN_PYTHON = 250_000, 2_000
_OUTCOMES_PER_DECISION = 512
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 16, 256
# Few states cannot average out one another's errors, and their decisions are remembered.
_OUTCOMES_PER_SWEEP, _MOST_WITH_FEW_STATES = 1 << 21, 4096
_WORTH_OF_EXACTNESS = 4  # a listing may cost this many times as much as the scenarios would
_LARGEST_TABLE, _LARGEST_IN_PYTHON = 3e9, 3e7  # runs of the step; about two minutes of either
_WALKED, _SCATTERED, _LISTED = 128, 64, 32  # pairs met from the start, anywhere, and listed of each
_ROAMED, _REACH = 96, 256  # a loop in Python may run as often as a coordinate is large
_SPARE_ROOM = 64  # times the most outcomes seen, since other states may have more
_TRIES_FOR_AN_ACTION, _PARTS_ALONE = 200, 8
OTHER_RESULTS = "compiled, its step gives other results than Python does"
_RARE, _WEIGHTY = 0.1, 0.25  # of the chance of a scenario, and of all rewards
_Answers = list[Floats | None]  # one for each pair, or None where it has a fault
Listing = tuple[Ints, Floats]  # the next state and the numbers of each way that the draws can fall


class Pair(NamedTuple):
    state: Ints
    parts: Ints  # choices, from 0

    @property
    def action(self) -> int:
        """As the engine hands it to a kernel. It holds for as long as the pair lives."""
        return IN_PARTS + int(self.parts.ctypes.data)


def choose_method(runner: Runner, scenarios: int | None) -> Method:
    """`scenarios` is the user's wish: a number, 0 for none, or None to have it chosen."""
    probe, code, obstacle = Probe(runner), runner.code, None
    states, actions, has_legal = runner.description
    try:
        method = Method(compiled(step_and_legal, code, runner.arguments(states.low, actions.low)))
    except NotCompiledError as error:
        method, obstacle = Method(), str(error)
    walked = probe.walk(method)
    # A while loop may never end in a state that cannot be reached.
    scattered, roamed = ([], []) if code.has_while_loop else (probe.scatter(), probe.roam())
    in_python = without_global_draws(lambda: probe.results(Method(), walked))
    _require_no_memory(runner, in_python, probe.results(Method(), walked))
    _require_plain_meaning(runner, walked + roamed)
    if method.addresses:
        obstacle = probe.what_compiling_changes(method, walked, roamed, walked)
        method = Method() if obstacle else method
    if obstacle and any(each is not None for each in in_python):
        warn_of_python(probe, walked, obstacle)
    if has_legal and is_searched(runner.model):
        method = method._replace(narrows_mask=probe.is_legal_part_by_part(method, walked + roamed))
    if scenarios:
        return probe.with_scenarios(method, walked, scenarios, f"is set to scenarios={scenarios}")
    return _listing_or_scenarios(probe, method, walked, scattered, insists=scenarios == 0)


def warn_of_python(probe: "Probe", pairs: list[Pair], obstacle: str) -> None:
    began = time.perf_counter()
    rate = len(probe.results(Method(), pairs[:_WALKED])) / (time.perf_counter() - began)
    warn(
        f"{probe.runner.model.name} runs in Python, at about {float(f'{rate:.1g}'):,.0f} steps a "
        f"second where compiled code takes millions: {obstacle}. Keep to numbers, NumPy arrays and "
        "loops there."
    )


def _listing_or_scenarios(
    probe: "Probe", method: Method, walked: list[Pair], scattered: list[Pair], insists: bool
) -> Method:
    model = probe.runner.model
    tried = int((model.choices // strides_of(model)).sum())
    searched = model.n_actions if model.n_actions <= MOST_JOINT_ACTIONS else 2 * tried
    wanted = np.clip(_OUTCOMES_PER_DECISION // searched, _FEWEST_SCENARIOS, _MOST_SCENARIOS)
    scenarios = _power_of_2(wanted)
    pairs = walked[:: len(walked) // _LISTED + 1] + scattered[:_LISTED]
    cause, listings = "has too many outcomes to list", []
    for in_python in (False, True) if method.addresses else (True,):
        listing = method._replace(lists_in_python=in_python)
        try:
            listings = [found[1] for found in probe.listings(listing, pairs) if found]
        except UnlistedError as error:
            cause = error.cause
            if insists and in_python:
                raise
            if "real number" in cause or insists:
                continue
            break
        counts = [len(each) for each in listings] or [1]
        mean = float(np.mean(counts))
        runs = min(model.count_states(), 10**30) * min(model.n_actions, IN_PARTS) * mean
        is_cheap = mean <= _WORTH_OF_EXACTNESS * scenarios and not (in_python and method.addresses)
        if insists or is_cheap or runs <= (_LARGEST_IN_PYTHON if in_python else _LARGEST_TABLE):
            return listing._replace(capacity=min(_SPARE_ROOM * max(*counts, 64), MOST_OUTCOMES))
        cause = f"has about {mean:,.0f} outcomes, too many to list in so many states"
        break
    if method.addresses:
        affordable = _OUTCOMES_PER_SWEEP // (searched * model.count_states())
        scenarios = _power_of_2(np.clip(affordable, scenarios, _MOST_WITH_FEW_STATES))
    _warn_of_rare_rewards(model.name, listings, scenarios)
    return probe.with_scenarios(method, walked, scenarios, cause)


def _warn_of_rare_rewards(name: str, listings: list[Floats], scenarios: int) -> None:
    missed = whole = 0.0
    for numbers in listings:
        rewards = numbers[:, REWARD] + numbers[:, REWARD_RATE] * numbers[:, TIME]
        order = np.argsort(-np.abs(rewards))
        sizes, chances = np.abs(rewards[order]), numbers[order, PROBABILITY]
        is_rare = np.cumsum(chances) < _RARE / scenarios
        missed, whole = missed + sizes[is_rare] @ chances[is_rare], whole + sizes @ chances
    if missed > _WEIGHTY * whole:
        warn(
            f"About {missed / whole:.0%} of the rewards and costs of {name} come from outcomes too "
            f"rare for its {scenarios} scenarios. Planners will miss them, and a simulation may. "
            "Return the expected reward, or pass scenarios=0 to Simulator.__init__."
        )


def _power_of_2(at_most: int) -> int:
    return 1 << int(at_most).bit_length() - 1


def _require_no_memory(runner: Runner, once: _Answers, again: _Answers) -> None:
    changed = runner.code.changed_attributes()
    if changed or not _same(once, again, len(once)):
        fault = f"changes self.{changed[0]}" if changed else "differs on the same random numbers"
        raise SojournError(
            f"The step of {runner.model.name} {fault}. It is run from any state in any order, so "
            "keep all that changes in `state`, and draw only from `rng`."
        )


def _require_plain_meaning(runner: Runner, pairs: list[Pair]) -> None:
    """Refuse two slips that run without an error, and give the numbers of another problem."""
    name, (states, actions, _) = runner.model.name, runner.description

    def run(kind: type[Parts], pair: Pair, seed: int) -> tuple[Any, Floats]:
        state, (words, frames, _) = kind(states, pair.state.copy()), tape.new_tape()
        words[[tape.KEYED, tape.SEED]] = 0, tape.mix(seed + 1)
        answer = runner.call("step", state, actions.low + pair.parts, TapeGenerator(words, frames))
        return answer, np.hstack([answer, *map(np.ravel, state)], dtype=float)

    for seed, pair in enumerate(pairs):
        try:
            (answer, ours), (_, plain) = (run(kind, pair, seed) for kind in (Parts, RebindingParts))
        except Exception:  # the user's own code; reported where a run or a table meets it
            continue
        if isinstance(answer, tuple) and any(np.asarray(x).dtype == bool for x in answer[1:2]):
            raise SojournError(
                f"The step of {name} returns {answer[1]} after the reward, where the time of "
                "the stay belongs. To end an episode, define ends(self, state)."
            )
        if not np.array_equal(ours, plain, equal_nan=True):
            raise SojournError(
                f"The step of {name} reads a list of the state, assigns that list, and then "
                "uses what it read. Assigning overwrites the array, so keep the old values with "
                ".copy(), as in before = state.stock.copy()."
            )


def _same(ones: _Answers, others: _Answers, reachable: int) -> bool:
    """A fault on one side counts only in the first pairs, since the rest may never be met."""
    return all(
        (one is other or at >= reachable)
        if one is None or other is None
        else (np.abs(one - other) <= 1e-12 + 1e-9 * np.abs(other)).all()
        for at, (one, other) in enumerate(zip(ones, others, strict=True))
    )


@contextlib.contextmanager
def _passing_over_faults() -> Iterator[None]:
    try:
        yield
    except RefusedError:
        raise
    except Exception:  # the user's own code may raise anything
        return


class Probe:
    """A fault that it meets is passed over. It is reported where a run or a table meets it."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        # Unlike NumPy's methods, this stream is the same in every version.
        self._numbers = (int(tape.mix(count)) % 2**62 for count in itertools.count(1))

    def walk(self, method: Method) -> list[Pair]:
        """Pairs that random actions meet."""
        start = self.runner.model.start_states[0]
        packed, state, pairs = Interpreter(self.runner, method).packed(), start, list[Pair]()
        for _ in range(_WALKED):
            pairs += (met := self.with_actions([state]))
            drawn = _draw(packed, met[0], next(self._numbers) / 2**62) if met else None
            state = start if drawn is None else drawn[: len(start)].astype(np.int64)
            state = start if tuple(state) == self.runner.model.terminal_state else state
        return pairs

    def scatter(self) -> list[Pair]:
        """Pairs anywhere in the ranges."""
        low, high = self.runner.description.state.low, self.runner.description.state.high
        spread = (self._next(len(low)) % (high - low + 1) for _ in range(_SCATTERED))
        return self.with_actions(low + each for each in spread)

    def roam(self) -> list[Pair]:
        """Pairs that a short walk misses. Half of their coordinates are at an end."""
        layout, start = self.runner.description.state, self.runner.model.start_states[0]
        low, high = np.maximum(layout.low, start - _REACH), np.minimum(layout.high, start + _REACH)
        pairs = []
        for _ in range(_ROAMED):
            numbers = self._next(len(low))
            inside = low + numbers // 4 % (high - low + 1)
            pairs += self.with_actions([np.choose(numbers % 4, [low, high, inside, inside])])
        return pairs

    def what_compiling_changes(
        self, method: Method, met: list[Pair], roamed: list[Pair], asked: list[Pair]
    ) -> str | None:
        """Compare the step on the pairs that are `met`, and `legal` on those `asked`."""
        methods = Method(), method
        ours, theirs = (self.results(each, met + roamed) for each in methods)
        if not _same(ours, theirs, len(met)):
            return OTHER_RESULTS
        if self.runner.description.has_legal:
            ours, theirs = (self._legal(each, asked + roamed) for each in methods)
            if not _same(ours, theirs, len(asked)):
                return "compiled, its legal() gives other answers than Python"
        return None

    def results(self, method: Method, pairs: list[Pair]) -> _Answers:
        """One outcome of each pair, on numbers that are the same compiled and in Python."""
        made = Interpreter(self.runner, method)
        made.at.rng.words[tape.KEYED] = False
        return _draw_each(made.packed(), pairs)

    def _legal(self, method: Method, pairs: list[Pair]) -> _Answers:
        """Whether each pair's action is allowed in its state, and two other actions."""
        packed = Interpreter(self.runner, method).packed()
        count = min(self.runner.model.n_actions, IN_PARTS)
        answers: _Answers = [None] * len(pairs)
        for at, pair in enumerate(pairs):
            state, asked = pair.state, (pair.action, at % count, int(tape.mix(at + 1)) % count)
            with _passing_over_faults():
                answers[at] = np.array([stepper.allows(packed, state, each) for each in asked])
        return answers

    def is_legal_part_by_part(self, method: Method, pairs: list[Pair]) -> bool:
        """Whether each choice of these legal actions is legal too while the others are least.

        It is under a shared budget. Otherwise a mask made in that way would hide legal actions.
        """
        packed = Interpreter(self.runner, method).packed()
        with contextlib.suppress(SojournError):
            for state, parts in pairs:
                least, raised = Pair(state, np.zeros_like(parts)), np.flatnonzero(parts)
                is_narrowed = stepper.allows(packed, state, least.action)
                for part in raised[:: len(raised) // _PARTS_ALONE + 1] if is_narrowed else ():
                    least.parts[part] = parts[part]
                    if not stepper.allows(packed, state, least.action):
                        return False
                    least.parts[part] = 0
            return True
        return False

    def with_scenarios(self, method: Method, pairs: list[Pair], count: int, cause: str) -> Method:
        made = Interpreter(self.runner, method)
        _draw_each(made.packed(), pairs)
        net, inexact = tape.net_of(made.at.rng), f"its step {cause}"
        return method._replace(scenarios=count, inexact=inexact, capacity=count + 1, net=net)

    def listings(self, method: Method, pairs: list[Pair]) -> Iterator[Listing | None]:
        packed, low = Interpreter(self.runner, method).packed(), self.runner.description.action.low
        targets = np.empty((MOST_OUTCOMES, len(self.runner.model.high)), np.int64)
        numbers = np.empty((MOST_OUTCOMES, 5))
        for pair in pairs:
            found = None
            with _passing_over_faults():
                if method.lists_in_python:
                    found = self.runner.list_outcomes(pair.state, low + pair.parts, _MOST_IN_PYTHON)
                else:
                    rows = stepper.write_outcomes(packed, pair.state, pair.action, targets, numbers)
                    found = targets[:rows].copy(), numbers[:rows].copy()
            yield found

    def with_actions(self, states: Iterable[Ints]) -> list[Pair]:
        """A random legal action for each state in which one is found."""
        pairs, low = [], self.runner.description.action.low
        for state in states:
            legal = (x for x in self._actions_to_try() if self.runner.is_legal(state, low + x))
            with _passing_over_faults():
                pairs += [Pair(state, parts) for parts in itertools.islice(legal, 1)]
        return pairs

    def is_legal(self, pair: Pair) -> bool:
        with _passing_over_faults():
            return self.runner.is_legal(pair.state, self.runner.description.action.low + pair.parts)
        return False

    def _actions_to_try(self) -> Iterator[Ints]:
        model, size = self.runner.model, len(self.runner.model.choices)
        if is_numbered(model):
            for _ in range(_TRIES_FOR_AN_ACTION):
                yield as_parts(model, [next(self._numbers) % model.n_actions])[0]
        else:  # so many parts seldom meet a shared limit by chance, so ever fewer are raised
            numbers = self._next(size)
            for halvings in range(size.bit_length() + 1):
                yield np.where((numbers >> 32) % 2**halvings == 0, numbers % model.choices, 0)
        yield np.zeros(size, np.int64)

    def _next(self, count: int) -> Ints:
        return np.fromiter(self._numbers, np.int64, count)


def _draw(packed: Floats, pair: Pair, draw: float) -> Floats | None:
    target, numbers = np.empty((1, len(pair.state)), np.int64), np.empty((1, 5))
    numbers[0, PROBABILITY] = draw
    with _passing_over_faults():
        stepper.draw(packed, pair.state, pair.action, target, numbers)
        return np.concatenate([target[0], numbers[0]])
    return None


def _draw_each(packed: Floats, pairs: list[Pair]) -> _Answers:
    return [_draw(packed, pair, 1 / (2 + at)) for at, pair in enumerate(pairs)]
