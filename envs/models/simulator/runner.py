"""A simulator's code as Python runs it, for the kernels too, and the errors that name a fault."""

import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numba import objmode

from sojourn.envs.engine import branching
from sojourn.envs.engine.dynamics import REWARD, stay_put
from sojourn.envs.engine.jit import address_of, bridge
from sojourn.envs.engine.packing import owner_of, pack
from sojourn.envs.engine.process import Process, is_searched, limits_of
from sojourn.envs.models.simulator import stepper, tape
from sojourn.envs.models.simulator.compiled_parts import views_of
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.envs.models.simulator.parts import PartLayout, Parts, settle
from sojourn.envs.models.simulator.rewriting import MOST_TURNS
from sojourn.envs.models.simulator.source import UserCode
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.support.watch import Watch

T = TypeVar("T")
USER_METHODS = ("step", "legal", "ends")
_TRIES_TO_REPEAT = 2000  # runs in Python, to meet again a fault that compiled code has met
_TRIES_WATCHED = 3  # another thread may happen to draw meanwhile


class Description(NamedTuple):
    state: PartLayout
    action: PartLayout
    has_legal: bool


class Method(NamedTuple):
    """How a simulator is run."""

    addresses: tuple[int, int] | None = None  # of `step` and `legal`; None runs them in Python
    scenarios: int = 0
    lists_in_python: bool = False
    inexact: str = ""  # why it has scenarios
    capacity: int = 1
    net: tuple[int, ...] = ()  # the slots of the draws whose scenarios are Sobol's points
    narrows_mask: bool = False  # see `Kernels`


class RefusedError(SojournError):
    """Unlike other faults, it is not passed over while the step is being tried."""


class UnlistedError(TooLargeError, RefusedError):
    """The outcomes of a step cannot be listed. `cause` is a clause that says why."""

    cause = ""


class Runner:
    """Calls a model's methods. `code` is what they read when the runner was made."""

    def __init__(self, model: Process, description: Description, scheme: int) -> None:
        self.model, self.description = model, description
        self.code = code = UserCode(model, USER_METHODS, scheme)
        self.method = Method()  # until one has been chosen
        files = {function.__code__.co_filename for function in code.functions}
        self._looping_files = files if code.has_while_loop else set()

    def arguments(self, state: Ints, action: Ints) -> tuple[Any, ...]:
        """What compiled code takes: `self`, and views of these two vectors."""
        states, actions, _ = self.description
        return self.code.record, views_of(states, state), views_of(actions, action)

    def call(self, method: str, state: Parts, action: Ints | None = None, *rng: Any) -> Any:
        """One of the user's methods, with the action as that takes it."""
        given: list[Any] = [state]
        if action is not None:
            parts = Parts(self.description.action, action.copy())
            given.append(parts[0] if self.description.action.is_bare else parts)
        return _call_to_an_end(self._looping_files, getattr(self.model, method), *given, *rng)

    def step(self, state: Ints, action: Ints, rng: Any) -> tuple[list[Any], bool]:
        """Move `state`. Return the reward, its rate, the time and its cv, and whether it ends."""
        parts = Parts(self.description.state, state)
        answer = self.call("step", parts, action, rng)
        given = list(answer) if isinstance(answer, tuple) else [answer]
        if answer is None or len(given) > 4 or any(np.ndim(each) for each in given):
            raise SojournError(
                f"step() returns {answer!r}. Return the reward, or (reward, time), or "
                "(reward, time, reward_rate), and change the state in place."
            )
        settle(parts)
        reward, duration, rate, cv = given + [0.0, 1.0, 0.0, 0.0][len(given) :]
        return [reward, rate, duration, cv], bool(self.call("ends", parts))

    def is_legal(self, state: Ints, action: Ints) -> bool:
        """Compiled code asks about one action after another, so the state must stay as it is."""
        parts = Parts(self.description.state, after := state.copy())
        answer = bool(self.call("legal", parts, action))
        settle(parts)
        if after.tobytes() != state.tobytes():
            raise RefusedError(
                f"legal() of {self.model.name} changes the state. A list of the state is no copy, "
                "so work on one, as in left = state.stock.copy()."
            )
        return answer

    def list_outcomes(self, state: Ints, action: Ints, limit: int) -> tuple[Ints, Floats]:
        """Next states and their numbers. Python can list more kinds of draw than a kernel can."""
        limits, end = limits_of(self.model), self.model.terminal_state

        def run(rng: np.random.Generator) -> tuple[Any, list[float]]:
            (reward, *others), ended = self.step(reached := state.copy(), action, rng)
            numbers = [float(each) for each in others]
            target = end if ended else tuple(np.minimum(reached, limits).tolist())
            return target, [branching.expected(reward), *numbers]

        try:
            leaves = without_global_draws(lambda: branching.branches(run, limit))
        except branching.ContinuousDrawError:
            self.raise_fault(state, action, state, tape.CONTINUOUS)
        except branching.TooManyBranchesError:
            self.raise_fault(state, action, state, tape.TOO_MANY)
        except Exception as error:
            self.raise_fault(state, action, state, stepper.STEP_RAISED, error)
        targets = [target for _, (target, _) in leaves]
        for reached in (np.array(each) for each in targets if each != end):
            if self.description.state.fault(reached):
                self.raise_fault(state, action, reached, stepper.OUT_OF_RANGE)
        return np.array(targets), np.array([[chance, *fields] for chance, (_, fields) in leaves])

    def raise_fault(
        self,
        state: Ints,
        action: Ints,
        reached: Ints,
        fault: int,
        error: BaseException | None = None,
    ) -> NoReturn:
        """`error` is what the user's code raised, if Python ran it."""
        states, actions, _ = self.description
        place = f"{self.model.name}: state ({states.label(state)}), action {actions.label(action)}"
        if fault in (tape.CONTINUOUS, tape.TOO_MANY):
            cause = "has too many outcomes to list"
            if fault == tape.CONTINUOUS:
                cause = "uses a draw as a real number, so its outcomes cannot be listed"
            unlisted = UnlistedError(
                f"{place}: the step {cause}. Pass scenarios=64 to Simulator.__init__, and planners "
                "will average over that many."
            )
            unlisted.cause = cause
            raise unlisted
        if fault == stepper.OUT_OF_RANGE:
            raise SojournError(
                f"{place}: the step leads to {states.fault(reached)}. Correct the step, or widen "
                "the range."
            )
        if fault == stepper.UNSOUND:
            raise SojournError(
                f"{place}: the step returns a number that is not finite, or a negative time. "
                "To forbid an action, use legal()."
            )
        method = "legal" if fault == stepper.LEGAL_RAISED else "step"
        _raise_from(f"{place}: {method}()", error or self._repeat(state, action, method))

    def _repeat(self, state: Ints, action: Ints, method: str) -> Exception | None:
        """Compiled code says neither what failed nor where, so have Python fail in the same way."""
        rng = np.random.default_rng(0)
        try:
            with np.errstate(divide="raise"):
                self.is_legal(state, action)
                for _ in range(_TRIES_TO_REPEAT if method == "step" else 0):
                    self.step(state.copy(), action, rng)
        except Exception as error:
            return error
        return None


def _raise_from(place: str, error: BaseException | None) -> NoReturn:
    if error is None:
        raise SojournError(
            f"{place} fails after some rare draw. Look for an index out of range, a division by 0, "
            "or a bad argument of a draw."
        )
    if not isinstance(error, Exception):
        raise error
    ours = str(Path(__file__).parents[2])
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if "site-packages" not in f.filename and ours not in f.filename]
    line = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
    kind = "" if isinstance(error, SojournError) else f"{type(error).__name__}: "
    raised = RefusedError if isinstance(error, RefusedError) else SojournError
    raise raised(f"{place} fails{line}. {kind}{error}") from error


def _call_to_an_end(files: set[str], function: Callable[..., T], *arguments: Any) -> T:
    """Stop a call that runs too many lines of these files."""
    if not files:
        return function(*arguments)
    left, before = MOST_TURNS, sys.gettrace()

    def count(frame: FrameType, event: str, value: Any) -> Any:
        nonlocal left
        left -= 1
        if left < 0:
            raise RefusedError(f"It has run {MOST_TURNS:,} lines, so a loop seems to be endless.")
        return count

    sys.settrace(lambda frame, *_: count if frame.f_code.co_filename in files else None)
    try:
        return function(*arguments)
    finally:
        sys.settrace(before)


def without_global_draws(run: Callable[[], T]) -> T:
    for _ in range(_TRIES_WATCHED):
        watch, result = Watch(), run()
        if not (used := watch.used()):
            return result
    raise RefusedError(
        f"The step draws from {used[0]} that no seed of Sojourn's reaches. Draw from the rng that "
        "step() is given, and pass it to SciPy as random_state=rng."
    )


class Interpreter:
    """It owns one `Stepper`, whose kernels call it to run the step or to explain a fault."""

    def __init__(self, runner: Runner, method: Method, merges: bool = False) -> None:
        model, (states, actions, has_legal) = runner.model, runner.description
        state, action = states.low.copy(), actions.low.copy()
        step, legal = method.addresses or (
            address_of(_step, stepper.STEP_SIGNATURE),
            address_of(_legal, stepper.LEGAL_SIGNATURE),
        )
        self._runner = runner
        #: An exception cannot pass through the kernels' call, so it waits here.
        self._error: BaseException | None = None
        self.at = stepper.Stepper(
            step_address=step,
            legal_address=legal * has_legal,
            scenarios=method.scenarios,
            offers_all=not has_legal or is_searched(model),
            merges=merges,
            low=states.low,
            high=states.high,
            ceiling=limits_of(model),
            terminal_state=np.array(model.terminal_state or (), np.int64),
            action_low=actions.low,
            choices=np.array(model.choices),
            state=state,
            action=action,
            allowed=np.zeros(model.choices[-1], np.int64),
            arguments=pack(runner.arguments(state, action)),
            answer=np.zeros(5),
            rng=tape.new_tape(method.net, method.scenarios, runner.code.scheme),
        )

    def packed(self) -> Floats:
        return pack(self.at, self)

    def step(self) -> int:
        at = self.at
        try:
            rng = TapeGenerator(at.rng.words, at.rng.frames)
            numbers, ended = self._runner.step(at.state, at.action, rng)
            at.answer[REWARD:] = [float(each) for each in numbers]
        except BaseException as error:
            self._error = error
            return stepper.FAILED
        return int(ended)

    def mark_legal(self, count: int) -> int:
        at = self.at
        try:
            for offset in range(count):
                at.allowed[offset] = self._runner.is_legal(at.state, at.action)
                at.action[-1] += 1
        except BaseException as error:
            self._error = error
            return stepper.FAILED
        return 0

    def write_outcomes(self, state: Ints, next_states: Ints, numbers: Floats) -> int:
        targets, fields = self._runner.list_outcomes(state, self.at.action, len(numbers) - 1)
        next_states[: len(targets)], numbers[: len(targets)] = targets, fields
        return len(targets)

    def raise_fault(self, state: Ints, fault: int) -> NoReturn:
        error, self._error = self._error, None
        self._runner.raise_fault(state, self.at.action, self.at.state, fault, error)


@bridge
def _step(packed: Floats) -> int:
    with objmode(ended="int64"):
        ended = owner_of(packed).step()
    return ended  # type: ignore[no-any-return]


@bridge
def _legal(packed: Floats, count: int) -> int:
    with objmode(status="int64"):
        status = owner_of(packed).mark_legal(count)
    return status  # type: ignore[no-any-return]


@bridge
def list_in_python(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    if stepper.has_ended(stepper.unpack_stepper(packed), state):
        return stay_put(state, next_states, numbers)
    stepper.set_action(stepper.unpack_stepper(packed), action)
    with objmode(count="int64"):
        count = owner_of(packed).write_outcomes(state, next_states, numbers)
    return count  # type: ignore[no-any-return]
