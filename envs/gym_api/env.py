"""A model as a Gymnasium environment."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import IN_PARTS
from sojourn.envs.engine.packing import pack
from sojourn.envs.engine.process import (
    action_offset,
    draw_starts,
    dynamics_of,
    legal_actions,
    limits_of,
    shown_states,
    state_offset,
    was_mended,
)
from sojourn.envs.engine.stepping import NO_STEP, step_one
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import time_unit
from sojourn.envs.models.model import Model
from sojourn.envs.models.table import TransitionTable, warn_if_times_differ
from sojourn.envs.rendering import MODES, render_state
from sojourn.envs.support.arguments import check_choice, check_flag
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.errors import SojournError, warn

Transitions: TypeAlias = list[tuple[float, int, float, bool]]


class ToyTextTable(Mapping[int, dict[int, Transitions]]):
    """`P`, made one state at a time. An illegal action has the outcomes of its replacement."""

    def __init__(self, model: Model) -> None:
        self._table = model.table
        listed = self._table.state_vectors[:, 0]
        if not model.has_vectors and not np.array_equal(listed, np.arange(model.high[0] + 1)):
            raise SojournError(
                f"P needs a row for each observation of {model.name}. Have list_states() give "
                f"the states 0 to {model.high[0]}, in order."
            )
        self._made: dict[int, dict[int, Transitions]] = {}
        self._keys = range(state_offset(model), state_offset(model) + self._table.n_states)
        warn_if_times_differ(self._table, "P")

    def __len__(self) -> int:
        return len(self._keys)

    def __iter__(self) -> Iterator[int]:
        return iter(self._keys)

    def __getitem__(self, key: int) -> dict[int, Transitions]:
        if key not in self._made:
            if not isinstance(key, int | np.integer) or int(key) not in self._keys:
                raise KeyError(key)
            self._made[key] = self._make(int(key) - self._keys.start)
        return self._made[key]

    def _make(self, number: int) -> dict[int, Transitions]:
        table = self._table
        state, actions = table.state_vectors[number], np.arange(table.n_actions)
        taken = legal_actions(table, np.tile(state, (len(actions), 1)), actions).tolist()
        listed = {action: self._list(tuple(state.tolist()), action) for action in set(taken)}
        return {action_offset(table) + action: listed[each] for action, each in enumerate(taken)}

    def _list(self, state: tuple[int, ...], action: int) -> Transitions:
        table = self._table
        outcomes = [each for each in table.outcomes(state, action) if each.probability > 0]
        targets = table.index_of([each.next_state for each in outcomes]).tolist()
        return [
            (
                float(each.probability),
                target + state_offset(table),
                float(each.reward + each.reward_rate * each.time),
                tuple(each.next_state) == table.terminal_state,
            )
            for each, target in zip(outcomes, targets, strict=True)
        ]


class SemiMarkovEnv(gym.Env[Any, Any]):
    """The environment of a `Model` or a `TransitionTable`.

    `step` returns the reward of the whole stay. Its `info` holds `duration`, `lump_reward`,
    `reward_rate`, `illegal_action` and the next state's `action_mask`. An illegal action is
    replaced by the nearest legal one, the lower of two that are as near.

    Args:
        model: The problem.
        observation: "vector" for state vectors in a `Box`, or "index" for the `Discrete` numbers
            that `P` uses. By default vectors, if the model has them.
        strict: Raise an error on an illegal action instead of replacing it.
        render_mode: "ansi" for text or "rgb_array" for a picture of the state.
    """

    metadata: dict[str, Any] = {"render_modes": list(MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        model: Model,
        *,
        observation: str | None = None,
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.model = check_is_model("SemiMarkovEnv", model)
        self._dynamics = dynamics_of(model)
        self._packed = pack(self._dynamics)  # which numba reads far sooner
        self.codec = Codec(model, observation)
        self.observation_space = self.codec.observation_space()
        self.action_space = self.codec.action_space()
        self.strict = check_flag("strict", strict)
        modes = [*self.metadata["render_modes"], None]
        self.render_mode = check_choice("render_mode", render_mode, modes)
        self._state = np.array(model.start, np.int64)
        self._streams = np.zeros(1, np.uint64)
        self._seeded_by: np.random.Generator | None = None
        is_plain = len(model.choices) == 1 and not self.codec.real_actions
        self._plain_actions = range(model.n_actions if is_plain else 0)
        self._action_offset = action_offset(model)
        self._least_limit = int(limits_of(model).min())
        self._time = 0.0
        self._last_action: int | Ints | None = None
        self._started = False
        if type(self) is SemiMarkovEnv:  # Gymnasium's tools make more copies from the spec
            settings = {"observation": observation, "strict": strict, "render_mode": render_mode}
            self.spec = EnvSpec("sojourn/SemiMarkovEnv", _Maker(model), kwargs=settings)

    @property
    def table(self) -> TransitionTable:
        return self.model.table

    @property
    def state(self) -> tuple[Any, ...]:
        """The state vector, whatever the observations are."""
        shown = shown_states(self.model, self._state) if self.codec.real_states else self._state
        return tuple(shown.tolist())

    @property
    def P(self) -> ToyTextTable:
        """`P[s][a]` lists (probability, next state, reward, terminated), as in FrozenLake."""
        if "_toy_text" not in vars(self):
            self._toy_text = ToyTextTable(self.model)
        return self._toy_text

    @property
    def initial_state_distrib(self) -> Floats:
        return self.table.start_distribution

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start again. `options={"state": ...}` names the state, as a vector or an observation."""
        super().reset(seed=seed)
        self._state = starting_states(self.codec, self.np_random, options, 1)[0]
        self._seed_streams()
        step_one(self._packed, self._state, NO_STEP, self._streams)
        self._time, self._last_action, self._started = 0.0, None, True
        return self._observe(), {"action_mask": self._dynamics.mask.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        model, dynamics = self.model, self._dynamics
        index = self._index_of(action)
        if self.strict:
            require_legal(model, self._state[None], np.array([index]))
        if self._np_random is not self._seeded_by:  # as a copy gets one in tree search
            self._seed_streams()
        if isinstance(index, int):
            taken, lump, rate, duration = step_one(self._packed, self._state, index, self._streams)
            self._last_action, is_illegal = taken, taken != index
        else:
            dynamics.parts[:] = index
            _, lump, rate, duration = step_one(self._packed, self._state, IN_PARTS, self._streams)
            self._last_action = dynamics.wanted.copy()
            is_illegal = not np.array_equal(dynamics.wanted, index)
        if is_illegal and self.codec.real_actions:
            is_illegal = was_mended(model, np.array([index]), np.array([self._last_action])).item()
        self._time += duration
        info = {
            "duration": duration,
            "lump_reward": lump,
            "reward_rate": rate,
            "illegal_action": is_illegal,
            "action_mask": dynamics.mask.copy(),
        }
        if model.unlimited and max(self._state.tolist()) >= self._least_limit:
            warn_at_limit(model, self._state)
        end = model.terminal_state
        terminated = end is not None and tuple(self._state.tolist()) == end
        return self._observe(), lump + rate * duration, terminated, False, info

    def render(self) -> Any:
        """The present state, with the time since `reset` and the action that led to it."""
        if self.render_mode is None:
            gym.logger.warn('There is nothing to render. Pass render_mode="ansi" or "rgb_array".')
            return None
        return render_state(
            self.model,
            self._state,
            self.render_mode,
            time=self._time * time_unit(self.model),
            last_action=self._last_action,
        )

    def action_masks(self) -> Flags:
        """The legal choices of the present state, as MaskablePPO asks for them."""
        if not self._started:
            return self.model.action_masks(self._state)[0].astype(bool)  # type: ignore[no-any-return]
        return self._dynamics.mask.astype(bool)

    def _seed_streams(self) -> None:
        self._streams, self._seeded_by = new_streams(self.np_random, 1), self.np_random

    def _index_of(self, action: Any) -> int | Ints:
        """The usual forms of action skip the codec, whose checks cost several steps."""
        if isinstance(action, _WHOLE):
            index = int(action) - self._action_offset
            if index in self._plain_actions:
                return index
        elif isinstance(action, np.ndarray) and action.dtype.kind == "i" and not self.codec.actions:
            sizes = self.model.choices
            if action.ndim == 0:
                return self._index_of(action.item())
            if action.shape == (len(sizes),) and self._dynamics.action_count < IN_PARTS:
                index = 0
                for given, size in zip(action.tolist(), sizes, strict=True):
                    choice = given - self._action_offset
                    if not 0 <= choice < size:
                        break
                    index = index * size + choice
                else:
                    return index
        found = self.codec.to_indices(action, 1)[0]
        return found if found.ndim else int(found)

    def _observe(self) -> Any:
        if self.codec.indexed or self.codec.own or self.codec.real_states:
            return self.codec.each_observation(self._state[None])[0]
        return self._state.astype(self.codec.dtype)

    def __getstate__(self) -> dict[str, Any]:
        # The addresses of compiled code mean nothing in another process.
        return {key: value for key, value in vars(self).items() if key not in _REBUILT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._dynamics = dynamics_of(self.model)
        self._packed = pack(self._dynamics)
        step_one(self._packed, self._state, NO_STEP, self._streams)


_WHOLE = (int, np.integer)
_REBUILT = ("_dynamics", "_packed", "_toy_text")


class _Maker:
    """An entry point for one model. Wrappers deep-copy a spec, which must not copy a table."""

    metadata = SemiMarkovEnv.metadata

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, **settings: Any) -> SemiMarkovEnv:
        return SemiMarkovEnv(self._model, **settings)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Maker":
        return self


def check_is_model(user: str, model: object) -> Model:
    if not isinstance(model, Model):
        raise SojournError(f"{user} needs an instance of Model or TransitionTable, not {model!r}.")
    return model


def starting_states(
    codec: Codec, generator: np.random.Generator, options: dict[str, Any] | None, count: int
) -> Ints:
    """(count, R) states in which to start, given the options of `reset`."""
    state = (options or {}).get("state")
    if state is None:
        return draw_starts(codec.model, generator, count)
    is_observation = np.ndim(state) == 0 if codec.indexed else codec.own is not None
    states = codec.to_states(state)[0] if is_observation else codec.from_vectors(state)
    if len(states) not in (1, count):
        raise SojournError(f"options['state'] must be one state or {count}, not {len(states)}.")
    return np.array(np.broadcast_to(states, (count, states.shape[1])), order="C")


def require_legal(model: Model, states: Ints, actions: Ints) -> None:
    illegal = was_mended(model, actions, legal_actions(model, states, actions))
    if illegal.any():
        first = illegal.argmax()
        raise SojournError(
            f"Action {model.action_label(actions[first].tolist())} is not legal in state "
            f"{model.state_label(states[first])}. Use info['action_mask'], or pass strict=False."
        )


def warn_at_limit(model: Model, states: Ints) -> None:
    limits = limits_of(model)
    if states.max() >= limits.min() and (states == limits).any():
        warn(
            f"{model.name} has reached {model.high.max():,}, the limit that stands in for an "
            "unlimited buffer, and now loses jobs. The policy is unstable, or the limit too low."
        )
