"""A simulator's code as Python runs it, and the errors that name a fault in it."""

import traceback
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sojourn.envs.engine import branching
from sojourn.envs.engine.process import Process, limits_of
from sojourn.envs.models.simulator import stepper, tape
from sojourn.envs.models.simulator.parts import PartLayout, Parts, settle
from sojourn.envs.models.simulator.source import UserCode
from sojourn.envs.models.simulator.watching import (
    RefusedError,
    call_to_an_end,
    without_global_draws,
)
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, TooLargeError

USER_METHODS = ("step", "legal", "ends")
_TRIES_TO_REPEAT = 2000  # runs in Python, to meet again a fault that compiled code has met


class Description(NamedTuple):
    state: PartLayout
    action: PartLayout
    is_bare: bool  # whether the step takes the action's only part in place of the whole
    has_legal: bool

    def action_label(self, vector: Ints) -> str:
        label = self.action.label(vector.tolist())
        return label.partition("=")[2] if self.is_bare else label


class UnlistedError(TooLargeError, RefusedError):
    """The outcomes of a step cannot be listed. `cause` is a clause that says why."""

    cause = ""


class Runner:
    """Calls a model's methods. `code` is what they read when the runner was made."""

    def __init__(self, model: Process, description: Description, scheme: int) -> None:
        self.model, self.description, self.scheme = model, description, scheme
        self.code = code = UserCode(model, USER_METHODS)
        files = {function.__code__.co_filename for function in code.functions}
        self._looping_files = files if code.has_while_loop else set()

    def call(self, method: str, state: Parts, action: Ints | None = None, *rng: Any) -> Any:
        """One of the user's methods, with the action as that takes it."""
        given: list[Any] = [state]
        if action is not None:
            parts = Parts(self.description.action, action.copy())
            given.append(parts[0] if self.description.is_bare else parts)
        return call_to_an_end(self._looping_files, getattr(self.model, method), *given, *rng)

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
        return bool(self.call("legal", Parts(self.description.state, state.copy()), action))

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
        label = self.description.state.label(state.tolist())
        place = (
            f"{self.model.name}: state ({label}), action {self.description.action_label(action)}"
        )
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
                f"{place}: the step leads to {self.description.state.fault(reached)}. Correct "
                "the step, or widen the range."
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
