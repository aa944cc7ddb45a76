"""Python's side of a simulator's kernels: they call it to run the step, or to explain a fault."""

from typing import NamedTuple, NoReturn

import numpy as np
from numba import objmode

from sojourn.envs.engine.dynamics import REWARD, stay_put
from sojourn.envs.engine.jit import address_of, bridge
from sojourn.envs.engine.packing import owner_of, pack
from sojourn.envs.engine.process import is_searched, limits_of
from sojourn.envs.models.simulator import stepper, tape
from sojourn.envs.models.simulator.compiling import Addresses
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.envs.models.simulator.runner import Runner
from sojourn.envs.models.simulator.stepper import FAILED, has_ended, set_action, unpack_stepper
from sojourn.envs.support.arrays import Floats, Ints


class Method(NamedTuple):
    """How a simulator is run."""

    addresses: Addresses | None = None  # None runs it in Python
    scenarios: int = 0
    lists_in_python: bool = False
    inexact: str = ""  # why it has scenarios
    capacity: int = 1
    net: tuple[int, ...] = ()  # the slots of the draws whose scenarios are Sobol's points
    narrows_mask: bool = False  # see `Kernels`


class Interpreter:
    """It owns one `Stepper`, and works on the same arrays as the kernels that read it."""

    def __init__(self, runner: Runner, method: Method, merges: bool = False) -> None:
        model, (state, action, _, has_legal) = runner.model, runner.description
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
            low=state.low,
            high=state.high,
            ceiling=limits_of(model),
            terminal_state=np.array(model.terminal_state or (), np.int64),
            state_edges=state.edges,
            action_edges=action.edges,
            action_low=action.low,
            choices=np.array(model.choices),
            state=state.low.copy(),
            action=action.low.copy(),
            allowed=np.zeros(model.choices[-1], np.int64),
            state_reals=state.reals.copy(),
            action_reals=action.reals.copy(),
            attributes=runner.code.packed,
            answer=np.zeros(5),
            rng=tape.new_tape(method.net, method.scenarios, runner.scheme),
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
            return FAILED
        return int(ended)

    def mark_legal(self, count: int) -> int:
        at = self.at
        try:
            for offset in range(count):
                at.allowed[offset] = self._runner.is_legal(at.state, at.action)
                at.action[-1] += 1
        except BaseException as error:
            self._error = error
            return FAILED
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
    if has_ended(unpack_stepper(packed), state):
        return stay_put(state, next_states, numbers)
    set_action(unpack_stepper(packed), action)
    with objmode(count="int64"):
        count = owner_of(packed).write_outcomes(state, next_states, numbers)
    return count  # type: ignore[no-any-return]
