"""A model that ends after a fixed number of decisions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sojourn.envs.engine.dynamics import copy_state, is_terminal, stay_put
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import NO_LIMIT, Grid, blank_actions, limits_of
from sojourn.envs.files.listing import END_LABEL
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import DerivedModel, same_actions, same_outcomes, unpack_source
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.rendering.panels import Drawing
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints, Mask, State
from sojourn.envs.support.errors import warn

MAX_STEPS = 10_000_000


class FiniteHorizonModel(DerivedModel):
    """The steps left are a last coordinate. Every episode ends in one state, in which it is 0."""

    def __init__(self, source: Model, steps: int) -> None:
        self.steps = check_integer("steps", steps, 1, MAX_STEPS)
        super().__init__(source, _count_down, np.array([float(self.steps)]))
        self._offer, self._state_offset = _actions_until_the_end, 0
        self.low, self.high = np.r_[source.low, 0], np.r_[source.high, self.steps]
        self.start_states = np.insert(source.start_states, len(source.low), self.steps, axis=1)
        self.coordinate_names = (*source.coordinate_names, "steps left")
        self.terminal_state = tuple(self.low.tolist())
        self.has_vectors = True

    def count_states(self) -> int:
        return self.source.count_states() * self.steps + 1

    def list_states(self) -> None:
        return None

    def _lists_states(self) -> bool:
        return False

    def _limits(self) -> Ints:
        return np.append(limits_of(self.source), NO_LIMIT)

    def _grids(self) -> tuple[Grid, Grid]:
        states, actions = super()._grids()
        return Grid._make(map(np.append, states, Grid.whole([0]))), actions

    def heuristics(self) -> dict[str, Any]:
        """The source's, which take no notice of the steps left."""
        rules: dict[str, Any] = {}
        for name, rule in self.source.heuristics().items():
            if isinstance(rule, StatePolicy):
                rules[name] = Stationary(self, rule)
            elif callable(rule):
                rules[name] = partial(_without_steps_left, Codec(self.source), rule)
            else:
                warn(f"Under a horizon the heuristic {name} is left out. Write it as a function.")
        return rules

    def state_label(self, state: Sequence[int]) -> str:
        if state[-1] == 0:
            return END_LABEL
        return f"{self.source.state_label(state[:-1])}, {state[-1]} left"

    def scene(self, state: State, action: int | None) -> Drawing | None:
        return self.source.scene(state[:-1], action if state[-1] else None)


class Stationary(StatePolicy):
    def __init__(self, model: FiniteHorizonModel, policy: StatePolicy) -> None:
        super().__init__(Codec(model))
        self._policy = policy

    def _decide(self, states: Ints) -> Ints:
        actions, going = blank_actions(self.model, len(states)), states[:, -1] > 0
        if going.any():
            actions[going] = decide(self._policy, np.ascontiguousarray(states[going, :-1]))
        return actions


def _without_steps_left(codec: Codec, rule: Callable[[Any], Any], observation: Floats) -> Any:
    state = codec.from_vectors(observation[:-1])[0]
    state = state if observation[-1] else codec.model.start_states[0]  # any action will do
    return rule(codec.each_observation(np.array([state], np.int64))[0])


@kernel
def _actions_until_the_end(packed: Floats, state: Ints, mask: Mask) -> None:
    if state[len(state) - 1] > 0:
        same_actions(packed, state[: len(state) - 1], mask)
    else:
        mask[:] = 1


@kernel
def _count_down(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    source, last = unpack_source(packed).dynamics, len(state) - 1
    if state[last] == 0:
        return stay_put(state, next_states, numbers)
    count = same_outcomes(packed, state[:last], action, next_states, numbers)
    for row in range(count):
        next_states[row, last] = state[last] - 1
        if state[last] == 1 or is_terminal(source, next_states[row]):
            copy_state(source.low, next_states[row])
            next_states[row, last] = 0
    return count
