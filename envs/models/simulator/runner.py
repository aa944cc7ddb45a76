"""Running one simulator: compiled or in Python, with every outcome listed or with scenarios."""

import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sojourn.envs.engine import callbacks
from sojourn.envs.engine.branching import (
    BranchingGenerator,
    ContinuousDrawError,
    TooManyBranchesError,
    branches,
    expected,
)
from sojourn.envs.engine.dynamics import (
    ACTIONS_SIGNATURE,
    ALLOWS_SIGNATURE,
    OUTCOMES_SIGNATURE,
    REWARD,
    REWARD_RATE,
    TIME,
    TIME_CV,
)
from sojourn.envs.engine.fineness import scenarios_in_place_of
from sojourn.envs.engine.jit import address_of
from sojourn.envs.engine.packing import pack
from sojourn.envs.engine.process import (
    Kernels,
    Outcome,
    Process,
    is_searched,
    limits_of,
)
from sojourn.envs.models.simulator import stepper, tape
from sojourn.envs.models.simulator.compiling import Addresses, Attributes
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.envs.models.simulator.interpreted import list_in_python, python_addresses
from sojourn.envs.models.simulator.parts import Layout, Parts, settle
from sojourn.envs.models.simulator.stepper import FAILED, Stepper
from sojourn.envs.models.simulator.watching import (
    RefusedError,
    call_to_an_end,
    without_global_draws,
)
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, TooLargeError

_TRIES_TO_REPEAT = 2000  # runs in Python, to meet again a fault that compiled code has met


class Description(NamedTuple):
    state: Layout
    action: Layout
    is_bare: bool  # whether the step takes the action's only part in place of the whole
    has_legal: bool


class Method(NamedTuple):
    """How a simulator is run."""

    addresses: Addresses | None = None  # None runs it in Python
    scenarios: int = 0
    lists_in_python: bool = False
    inexact: str = ""  # why it has scenarios
    capacity: int = 1
    net: tuple[int, ...] = ()  # the slots of the draws whose scenarios are Sobol's points
    narrows_mask: bool = False  # see `Kernels`


class UnlistedError(TooLargeError, RefusedError):
    """The outcomes of a step cannot be listed. `cause` is a clause that says why."""

    cause = ""


class Runner:
    """The Python side of a simulator's kernels. They call it to run the step or explain a fault."""

    def __init__(self, model: Process, description: Description, scheme: int) -> None:
        self.model, self.description, self.scheme = model, description, scheme
        self.looping_files: set[str] = set()  # of its code, if that has a while loop
        self._code: Any = model
        self._thread = threading.local()

    def stepper(self, method: Method, attributes: Attributes, merges: bool) -> Stepper:
        model, (state, action, _, has_legal) = self.model, self.description
        addresses = method.addresses or python_addresses()
        return Stepper(
            addresses.step,
            addresses.legal * has_legal,
            pack(attributes.fields),
            callbacks.handle_of(self),
            state.low,
            state.high,
            ceiling=limits_of(model),
            terminal_state=np.array(model.terminal_state or (), np.int64),
            state_edges=state.edges,
            action_edges=action.edges,
            action_low=action.low,
            choices=np.array(model.choices),
            offers_all=not has_legal or is_searched(model),
            scenarios=method.scenarios,
            merges=merges,
            state=state.low.copy(),
            action=action.low.copy(),
            allowed=np.zeros(model.choices[-1], np.int64),
            state_reals=state.reals.copy(),
            action_reals=action.reals.copy(),
            answer=np.zeros(5),
            rng=tape.new_tape(method.net, method.scenarios, self.scheme),
        )

    def kernels(self, method: Method, attributes: Attributes, for_planning: bool) -> Kernels:
        method = method._replace(scenarios=scenarios_in_place_of(method.scenarios))
        packed = pack(self.stepper(method, attributes, for_planning))
        is_one_mask = len(self.model.choices) == 1 and not is_searched(self.model)
        listing = list_in_python if method.lists_in_python else stepper.write_outcomes
        return Kernels(
            packed,
            address_of(stepper.write_actions, ACTIONS_SIGNATURE),
            address_of(listing, OUTCOMES_SIGNATURE),
            draws_address=address_of(stepper.draw, OUTCOMES_SIGNATURE),
            allows_address=address_of(stepper.allows, ALLOWS_SIGNATURE),
            mask_suffices=is_one_mask or not self.description.has_legal,
            narrows_mask=method.narrows_mask,
            calls_python=method.addresses is None or method.lists_in_python,
            inexact=method.inexact,
            list_single_draw=stepper.list_single_draw if method.addresses else None,
            contents=(
                type(self.model),
                method[:2],
                self.scheme,
                attributes.digest,
                self.model.terminal_state,
            ),
        )

    def step(self, state: Ints, action: Ints, rng: Any) -> tuple[list[Any], bool]:
        """Move `state` in Python. Return the reward, its rate, the time and its cv, and the end."""
        parts = Parts(self.description.state, state)
        answer = call_to_an_end(
            self.looping_files, self._code.step, parts, self._action(action), rng
        )
        given = list(answer) if isinstance(answer, tuple) else [answer]
        if answer is None or len(given) > 4 or any(np.ndim(each) for each in given):
            raise SojournError(
                f"step() returns {answer!r}. Return the reward, or (reward, time), or "
                "(reward, time, reward_rate), and change the state in place."
            )
        settle(parts)
        reward, duration, rate, cv = given + [0.0, 1.0, 0.0, 0.0][len(given) :]
        return [reward, rate, duration, cv], bool(
            call_to_an_end(self.looping_files, self._code.ends, parts)
        )

    def is_legal(self, state: Ints, action: Ints) -> bool:
        parts = Parts(self.description.state, state.copy())
        return bool(
            call_to_an_end(self.looping_files, self._code.legal, parts, self._action(action))
        )

    def list_outcomes(self, state: Ints, vector: Ints, limit: int) -> list[Outcome]:
        """In Python, which can list more kinds of draw than compiled code can."""

        def run(rng: BranchingGenerator) -> tuple[Any, ...]:
            (reward, *others), ended = self.step(reached := state.copy(), vector, rng)
            reached = np.minimum(reached, limits_of(self.model))
            target = self.model.terminal_state if ended else tuple(reached.tolist())
            numbers = [float(each) for each in others]
            return target, float(expected(reward)), *numbers

        try:
            leaves = without_global_draws(lambda: branches(run, limit))
            found = [Outcome(chance, *fields) for chance, fields in leaves]
        except ContinuousDrawError:
            self.raise_fault(state, vector, state, tape.CONTINUOUS)
        except TooManyBranchesError:
            self.raise_fault(state, vector, state, tape.TOO_MANY)
        except Exception as error:
            self._raise_from(state, vector, "step", error)
        for outcome in (each for each in found if each.next_state != self.model.terminal_state):
            if self.description.state.fault(reached := np.array(outcome.next_state)):
                self.raise_fault(state, vector, reached, stepper.OUT_OF_RANGE)
        return found

    def step_on_tape(
        self, state: Ints, action: Ints, answer: Floats, words: Ints, frames: Floats
    ) -> int:
        def run() -> bool:
            numbers, ended = self.step(state, action, TapeGenerator(words, frames))
            answer[REWARD], answer[REWARD_RATE], answer[TIME], answer[TIME_CV] = numbers
            return ended

        return self._attempt(run)

    def mark_legal(self, state: Ints, action: Ints, allowed: Ints) -> int:
        def run() -> bool:
            for offset in range(len(allowed)):
                allowed[offset] = self.is_legal(state, action)
                action[-1] += 1
            return False

        return self._attempt(run)

    def raise_fault(self, state: Ints, action: Ints, reached: Ints, fault: int) -> NoReturn:
        place = self._place(state, action)
        if fault in (tape.CONTINUOUS, tape.TOO_MANY):
            cause = "has too many outcomes to list"
            if fault == tape.CONTINUOUS:
                cause = "uses a draw as a real number, so its outcomes cannot be listed"
            error = UnlistedError(
                f"{place}: the step {cause}. Pass scenarios=64 to Simulator.__init__, and planners "
                "will average over that many."
            )
            error.cause = cause
            raise error
        if fault == stepper.OUT_OF_RANGE:
            raise SojournError(
                f"{place}: the step leads to {self.description.state.fault(reached)}. Correct "
                "the step, or widen the range."
            )
        if fault == stepper.UNSOUND:
            raise SojournError(
                f"{place}: the step returns a number that is not finite, or a negative time. "
                "To forbid an action, use legal()."
            )
        method = "legal" if fault == stepper.LEGAL_RAISED else "step"
        raised = vars(self._thread).pop("error", None) or self._repeat(state, action, method)
        self._raise_from(state, action, method, raised)

    def _attempt(self, run: Callable[[], bool]) -> int:
        """An exception cannot pass through the kernels' call, so it waits for `raise_fault`."""
        try:
            return int(run())
        except BaseException as error:
            self._thread.error = error
            return FAILED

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

    def _raise_from(
        self, state: Ints, action: Ints, method: str, error: BaseException | None
    ) -> NoReturn:
        place = self._place(state, action)
        if error is None:
            raise SojournError(
                f"{place}: {method}() fails after some rare draw. Look for an index out of range, "
                "a division by 0, or a bad argument of a draw."
            )
        if not isinstance(error, Exception):
            raise error
        ours = str(Path(__file__).parents[2])
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if "site-packages" not in f.filename and ours not in f.filename]
        line = f" at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        kind = "" if isinstance(error, SojournError) else f"{type(error).__name__}: "
        raised = RefusedError if isinstance(error, RefusedError) else SojournError
        raise raised(f"{place}: {method}() fails{line}. {kind}{error}") from error

    def _action(self, vector: Ints) -> Any:
        parts = Parts(self.description.action, vector.copy())
        return parts[0] if self.description.is_bare else parts

    def _place(self, state: Ints, action: Ints) -> str:
        label = self.description.state.label(state.tolist())
        return (
            f"{self.model.name}: state ({label}), action {label_action(self.description, action)}"
        )


def label_action(description: Description, vector: Ints) -> str:
    label = description.action.label(vector.tolist())
    return label.partition("=")[2] if description.is_bare else label
