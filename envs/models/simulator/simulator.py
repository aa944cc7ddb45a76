"""A problem written as one step function."""

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.envs.engine.process import MAX_ACTIONS, NO_LIMIT, Grid, Kernels, as_parts, is_searched
from sojourn.envs.engine.scenario_count import scenarios_in_place_of
from sojourn.envs.engine.stepping import towards
from sojourn.envs.files.listing import END_LABEL
from sojourn.envs.models.compiled import EngineModel
from sojourn.envs.models.simulator import stepper
from sojourn.envs.models.simulator.confirming import confirmed
from sojourn.envs.models.simulator.parts import Part, PartLayout, Parts
from sojourn.envs.models.simulator.probing import Probe, choose_method
from sojourn.envs.models.simulator.runner import (
    USER_METHODS,
    Description,
    Interpreter,
    Runner,
    list_in_python,
)
from sojourn.envs.models.simulator.tape import BY_SOURCE
from sojourn.envs.support.arguments import check_flag, check_integer
from sojourn.envs.support.arrays import Ints, State
from sojourn.envs.support.errors import SojournError, TooLargeError

_MOST_SCENARIOS = 1 << 16
_TRIES_FOR_AN_END = 1000
# What `Model` keeps under names that a user might also choose.
_RESERVED = frozenset(
    [
        "low",
        "high",
        "choices",
        "n_actions",
        "actions",
        "outcomes",
        "start",
        "start_states",
        "start_probabilities",
        "table",
        "name",
        "max_outcomes",
        "terminal_state",
        "coordinate_names",
        "action_names",
        "action_low",
        "heuristics",
        "_description",
        "_scenarios",
        "_table",
    ]
)


class Simulator(EngineModel):
    """A problem written as a step function, which the library compiles. Subclass it.

    Write `step`, and if need be `legal` and `ends`. The numbers and arrays that an optional
    `features(self, state)` returns join the bases that planners choose. A part of the state or of
    the action is a `range`, an `IntEnum`, a `Real`, or a list of those or of such lists, which the
    step sees as an array. An observation is the parts end to end.

    Args:
        state: The parts of the state, by name.
        actions: One part, or a dict of named parts for a `MultiDiscrete` action. With a `Real`
            among them it is a `Box`.
        start: The first values of some parts. The others start at their lowest.
        costs: Whether rewards are negated costs, which reports then show as positive.
        scenarios: Over how many shared scenarios planners average the step: a power of 2, or 0 to
            list every outcome. By default outcomes are listed if they are few enough.
    """

    _description: Description
    _scenarios: int | None
    _scenario_scheme = BY_SOURCE

    def __init__(
        self,
        *,
        state: Mapping[str, Part],
        actions: Part | Mapping[str, Part],
        start: Mapping[str, Any] | None = None,
        costs: bool = False,
        scenarios: int | None = None,
    ) -> None:
        for name in sorted({"costs", *_RESERVED} - {"name"}):
            value = inspect.getattr_static(type(self), name, None)
            if value is not None and not hasattr(value, "__get__"):  # a method may override ours
                _require_free(self, name, value)
        is_bare = not isinstance(actions, Mapping)
        parts = actions if isinstance(actions, Mapping) else {"action": actions}
        states, acts = PartLayout("state", state), PartLayout("action", parts, is_bare)
        choices = tuple((acts.high - acts.low + 1).tolist())
        if max(choices) > MAX_ACTIONS:
            raise TooLargeError(
                f"A part of an action has at most {MAX_ACTIONS:,} values. Split it into parts."
            )
        self._action_offset = int(acts.low[0]) if len(choices) == 1 else 0
        is_named = len(choices) == 1 and isinstance(acts.values[0], type)
        named = range(acts.low[0], acts.high[0] + 1) if is_named else ()
        has_legal = type(self).legal is not Simulator.legal
        vars(self).update(
            _description=Description(states, acts, has_legal),
            _scenarios=checked_scenarios(scenarios),
            high=states.high,
            choices=choices,
            action_low=acts.low,
            start_states=states.vector(start or {})[None],
            start_probabilities=np.ones(1),
            coordinate_names=tuple(states.names),
            action_names=tuple(acts.value_label(0, value) for value in named),
        )
        self.costs = check_flag("costs", costs) or getattr(self, "costs", False) is True

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> Any:
        """Change `state` in place, with draws from `rng`.

        Return the reward, or `(reward, time)` if the stay does not take 1, or
        `(reward, time, reward_rate)` if it also earns by the unit of time. A fourth number makes
        the stay gamma, with `time` as its mean and that number as its coefficient of variation.
        """
        raise SojournError(f"{self.name} must define step(self, state, action, rng).")

    def legal(self, state: Any, action: Any) -> bool:
        """Whether an action may be taken. All may, unless overridden."""
        return True

    def ends(self, state: Any) -> bool:
        """Whether the episode is over on reaching this state. Never, unless overridden."""
        return False

    def state_label(self, state: Sequence[int]) -> str:
        if tuple(state) == self.terminal_state:
            return END_LABEL
        return f"({self._description.state.label(state)})"

    def action_label(self, action: int | Sequence[int]) -> str:
        layout = self._description.action
        return layout.label(layout.low + as_parts(self, np.array([action]))[0])

    def _grids(self) -> tuple[Grid, Grid]:
        states, actions = self._description[:2]
        return states.grid, actions.grid._replace(shift=actions.grid.shift + actions.low)

    @cached_property
    def terminal_state(self) -> State | None:  # type: ignore[override]
        """One state stands for all those that end: one of them, or else one below the range."""
        if type(self).ends is Simulator.ends:
            return None
        layout = self._description.state
        low, high, each = layout.low, layout.high, np.eye(len(layout.low), dtype=bool)
        spread = np.sqrt(np.arange(len(low)) + np.pi) * np.arange(_TRIES_FOR_AN_END)[:, None] % 1
        inside = low + (spread * (high - low + 1)).astype(np.int64)
        for vector in (low, *np.where(each, high, low), high, *np.where(each, low, high), *inside):
            with contextlib.suppress(Exception):  # it may be no state that can be reached
                if self.ends(Parts(layout, vector.copy())) and tuple(vector) != self.start:
                    return tuple(vector.tolist())
        return tuple((low - each[0]).tolist())

    @cached_property
    def low(self) -> Ints:  # type: ignore[override]
        low: Ints = self._description.state.low
        return np.minimum(low, self.terminal_state or low)

    @property
    def max_outcomes(self) -> int:  # type: ignore[override]
        return self._prepare().method.capacity

    def _kernels(self, for_planning: bool) -> Kernels:
        runner = self._prepare()
        method = runner.method._replace(scenarios=scenarios_in_place_of(runner.method.scenarios))
        is_compiled = method.addresses is not None
        is_one_mask = len(self.choices) == 1 and not is_searched(self)
        # Python may read what the digests know nothing of.
        reads = tuple(runner.code.digests.items()), is_compiled or id(self)
        return Kernels(
            Interpreter(runner, method, merges=for_planning).packed(),
            stepper.write_actions,
            list_in_python if method.lists_in_python else stepper.write_outcomes,
            draw=stepper.draw,
            allows=stepper.allows,
            mending=towards if self._description.has_legal and not is_one_mask else None,
            list_single_draw=stepper.list_single_draw if is_compiled else None,
            calls_python=not is_compiled or method.lists_in_python,
            inexact=method.inexact,
            contents=(type(self), method[:2], runner.code.scheme, reads, self.terminal_state),
            narrows_mask=method.narrows_mask,
        )

    def _confirms(self, states: Ints) -> bool:
        runner = self._prepare()
        # The catalogue's own steps are compared with other models by the tests.
        if runner.method.addresses is None or type(self).__module__.startswith("sojourn."):
            return True
        going = states[np.not_equal(states, self.terminal_state or NO_LIMIT).any(axis=1)]
        runner.method = confirmed(Probe(runner), runner.method, going)
        return runner.method.addresses is not None

    def _prepare(self) -> Runner:
        runner: Runner | None = vars(self).get("_prepared")
        if runner is not None:
            is_stale = runner.code.has_changed()
            if is_stale or (runner.method.addresses is None and runner.code.reads_unseen):
                self._forget_derived()
            if not is_stale:
                return runner
        if type(self).step is Simulator.step:
            self.step(None, None, np.random.default_rng(0))
        runner = Runner(self, self._description, self._scenario_scheme)
        runner.method = choose_method(runner, self._scenarios)
        self._prepared = runner
        runner.code.start_watching()
        return runner

    def __setattr__(self, name: str, value: Any) -> None:
        _require_free(self, name, value)
        if name in USER_METHODS:
            raise SojournError(
                f"Sojourn reads {name}() from the class, so self.{name} cannot be assigned. Define "
                f"it as a method of {type(self).__name__}, or give your attribute another name."
            )
        if not name.startswith("_"):
            self._forget_derived()
        super().__setattr__(name, value)

    def _forget_derived(self) -> None:
        """What was worked out from the old value of an attribute no longer holds."""
        for derived in ("_table", "_restarting", "_tuned_settings", "terminal_state", "low"):
            vars(self).pop(derived, None)

    def __getstate__(self) -> dict[str, Any]:
        # The addresses of compiled code mean nothing in another process.
        state = super().__getstate__()
        return {key: value for key, value in state.items() if key != "_prepared"}


def description_of(model: Simulator) -> Description:
    """The named parts of its states and actions."""
    return model._description  # noqa: SLF001


def checked_scenarios(scenarios: int | None) -> int | None:
    if scenarios is not None:
        scenarios = check_integer("scenarios", scenarios, 0, _MOST_SCENARIOS)
        if scenarios & (scenarios - 1):
            raise SojournError(f"scenarios must be a power of 2, such as 64, not {scenarios}.")
    return scenarios


def _require_free(model: Simulator, name: str, value: object) -> None:
    if name in _RESERVED or (name == "costs" and not isinstance(value, bool)):
        raise SojournError(
            f"Sojourn uses the name self.{name} itself. Give your attribute of "
            f"{type(model).__name__} another name."
        )
