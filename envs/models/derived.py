"""Models that rewrite the outcomes of another model, whatever its kind, in compiled code."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    PROBABILITY,
    Dynamics,
    allows,
    compute_mask,
    copy_state,
    decay_of,
    expected_stay,
    is_terminal,
    list_for_draw,
    mark_choices,
    set_outcome,
)
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.process import (
    NO_LIMIT,
    Grid,
    Kernels,
    Process,
    action_grid,
    dynamics_of,
    is_exact,
    is_numbered,
    kernels_of,
    limits_of,
    lists_states,
    state_grid,
)
from sojourn.envs.engine.stepping import nearest_legal
from sojourn.envs.models.compiled import EngineModel
from sojourn.envs.models.model import Model
from sojourn.envs.rendering.panels import Drawing
from sojourn.envs.support.arguments import check_discount, check_positive
from sojourn.envs.support.arrays import Floats, Ints, Mask, State
from sojourn.envs.support.errors import SojournError, TooLargeError

_ROUNDING = 1e-9


class ModelView(Model):
    """A model with the states, actions and labels of its `source`."""

    def __init__(self, source: Model) -> None:
        kernels_of(source, False)  # says so if the source's constructor left the description out
        self.source = source
        for attribute in inspect.get_annotations(Process):
            setattr(self, attribute, getattr(source, attribute))
        self.action_low = getattr(source, "action_low", None)

    @property
    def name(self) -> str:
        return self.source.name

    def heuristics(self) -> dict[str, Any]:
        return self.source.heuristics()

    def _limits(self) -> Ints:
        return limits_of(self.source)

    def _grids(self) -> tuple[Grid, Grid]:
        return state_grid(self.source), action_grid(self.source)

    def state_label(self, state: Sequence[int]) -> str:
        return self.source.state_label(state)

    def action_label(self, action: int) -> str:
        return self.source.action_label(action)

    def scene(self, state: State, action: int | None) -> Drawing | None:
        return self.source.scene(state, action)


def source_of(model: Model) -> Model:
    """The model that the user wrote, under all its views."""
    return source_of(model.source) if isinstance(model, ModelView) else model


class DerivedModel(ModelView, EngineModel):
    """A view whose outcomes are those of its source, passed through one kernel."""

    #: Whether the kernel treats each outcome on its own, and so may be given just a drawn one.
    _rewrites_draws = True

    def __init__(self, source: Model, rewrite: Callable[..., int], settings: Floats) -> None:
        super().__init__(source)
        self._rewrite, self._offer, self._settings = rewrite, same_actions, settings

    def count_states(self) -> int:
        return self.source.count_states()

    def list_states(self) -> Ints | None:
        return self.source.list_states()

    def _lists_states(self) -> bool:
        return lists_states(self.source)

    def _confirms(self, states: Ints) -> bool:
        going = states[np.not_equal(states, self.terminal_state or NO_LIMIT).any(axis=1)]
        return self.source._confirms(going[:, : len(self.source.high)])  # noqa: SLF001

    def _kernels(self, for_planning: bool) -> Kernels:
        inner = kernels_of(self.source, for_planning)
        source = dynamics_of(self.source, for_planning=for_planning)
        is_joint = self._offer is _joint_actions  # its mask is then complete
        return Kernels(
            pack(_Inner(source, self._settings)),
            self._offer,
            self._rewrite,
            draw=self._rewrite if inner.draw and self._rewrites_draws else None,
            allows=inner.allows and _same_allows,
            mending=None if is_joint else inner.mending and _same_mending,
            calls_python=inner.calls_python,
            inexact=inner.inexact,
            narrows_mask=inner.narrows_mask and not is_joint,
            contents=(inner.identity, self._settings.tobytes()),
        )


class RestartingModel(DerivedModel):
    """An episodic model made continuing: what ends an episode starts the next, at no delay.

    Its gain is the expected reward of an episode over the expected length of one. The terminal
    state keeps its number, but is never entered.
    """

    def __init__(self, source: Model) -> None:
        if source.terminal_state is None:
            raise SojournError(f"{source.name} has no episodes to restart.")
        starts = np.column_stack([source.start_probabilities, source.start_states])
        super().__init__(source, _restart, starts.ravel())
        self.terminal_state = None
        self.max_outcomes = source.max_outcomes * len(starts)


class JointActionModel(DerivedModel):
    """The same problem with one station, whose choices are the source's actions."""

    def __init__(self, source: Model) -> None:
        if not is_numbered(source):
            raise TooLargeError(f"{source.name} has too many actions to make them one Discrete.")
        super().__init__(source, same_outcomes, np.zeros(1))
        self._offer, self.choices = _joint_actions, (source.n_actions,)

    def _grids(self) -> tuple[Grid, Grid]:
        return state_grid(self.source), Grid.whole([self._action_offset])


class OneClockModel(DerivedModel):
    """The equivalent problem whose steps all take 1 (the data transformation of Schweitzer 1971).

    In the long run a step pays q / T and moves by tau P / T. Under discounting it pays tau q / t,
    is discounted by 1 - tau, and moves by tau H / (t (1 - tau)). Otherwise it stays put.
    """

    _rewrites_draws = False

    def __init__(self, source: Model, discount: float | None, tau: float) -> None:
        self.discount = check_discount(discount)
        if self.discount == 1:
            raise SojournError("Total reward takes no account of time. Leave OneClock out.")
        self.tau = check_positive("tau", tau)
        if not is_exact(source):
            raise SojournError(
                f"One clock needs the mean of each stay, and {source.name} has too many outcomes "
                'to list. Use the baselines, which count info["duration"] themselves.'
            )
        if self.discount is not None and self.tau >= 1:
            raise SojournError(
                "One clock needs a discount above 0 and a tau below 1: otherwise nothing after "
                "the first step counts."
            )
        super().__init__(source, _tick, np.array([decay_of(self.discount), self.tau]))
        self.max_outcomes = source.max_outcomes + 1

    @property
    def step_discount(self) -> float | None:
        return None if self.discount is None else 1 - self.tau


def time_unit(model: Model) -> float:
    """The original problem's time that a duration of 1 stands for. It is 1 but on one clock."""
    if not isinstance(model, OneClockModel):
        return time_unit(model.source) if isinstance(model, ModelView) else 1.0
    if model.discount is None:
        return model.tau
    return -math.log1p(-model.tau) / decay_of(model.discount)


class _Inner(NamedTuple):
    dynamics: Dynamics
    settings: Floats


unpack_source = unpacker(_Inner(BLANK_DYNAMICS, np.zeros(1)))


@kernel
def same_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    source = unpack_source(packed).dynamics
    compute_mask(source, state)
    copy_state(source.mask, mask)


@kernel
def _same_allows(packed: Floats, state: Ints, action: int) -> int:
    source = unpack_source(packed).dynamics
    if len(state) > len(source.low) and state[len(state) - 1] == 0:  # a finite horizon is over
        return 1
    copy_state(state[: len(source.low)], source.current_state)
    return 1 if allows(source, action) else 0


@kernel
def _same_mending(dynamics: Dynamics) -> None:
    source = unpack_source(dynamics.parameters).dynamics
    compute_mask(source, dynamics.current_state[: len(source.low)])
    copy_state(dynamics.parts, source.parts)
    nearest_legal(source, IN_PARTS)
    copy_state(source.parts, dynamics.parts)


@kernel
def _joint_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    source = unpack_source(packed).dynamics
    compute_mask(source, state)
    for action in range(len(mask)):
        mask[action] = mark_choices(source, action)


@kernel
def same_outcomes(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    """Each rewriting kernel starts from these."""
    source = unpack_source(packed).dynamics
    events = compute_mask(source, state) if source.events_address else 0
    count = list_for_draw(source, state, action, events, numbers[0, PROBABILITY])
    for row in range(count):
        copy_state(source.next_states[row], next_states[row])
        copy_state(source.numbers[row], numbers[row])
    return count


@kernel
def _restart(packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats) -> int:
    source, starts = unpack_source(packed)  # each start is its chance, and then its coordinates
    listed = count = same_outcomes(packed, state, action, next_states, numbers)
    for row in range(listed):
        if is_terminal(source, next_states[row]):
            for at in range(0, len(starts), len(state) + 1):
                written = count if at else row
                count += at != 0
                copy_state(source.numbers[row], numbers[written])
                numbers[written, PROBABILITY] *= starts[at]
                copy_state(starts[at + 1 : at + 1 + len(state)], next_states[written])
    return count


@kernel
def _tick(packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats) -> int:
    source, settings = unpack_source(packed)
    decay, tau = settings[0], settings[1]
    count = same_outcomes(packed, state, action, next_states, numbers)
    reward = time = 0.0
    for row in range(count):
        probability = numbers[row, PROBABILITY]
        if probability != 0.0:
            earned, lasted, kept = expected_stay(source, row, decay)
            reward += probability * earned
            time += probability * lasted
            numbers[row, PROBABILITY] = probability * kept
    if not tau <= time * (1 + _ROUNDING):
        raise SojournError("A stay is shorter than OneClock's tau allows. Pass a smaller tau.")
    share = 1.0 if tau >= time * (1 - _ROUNDING) else tau / time
    paid, left = (reward / time, 1.0) if decay == 0.0 else (share * reward, 1.0 - share * time)
    for row in range(count):
        set_outcome(numbers, row, numbers[row, PROBABILITY] * share / left, paid)
    set_outcome(numbers, count, (1.0 - share) / left, paid)
    copy_state(state, next_states[count])
    return count + 1
