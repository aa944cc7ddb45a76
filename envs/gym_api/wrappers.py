"""Wrappers for code that knows nothing of holding times."""

import copy
import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper

from sojourn.envs.engine.dynamics import ALWAYS, EVENT_RATE, SLOT, decay_of
from sojourn.envs.engine.process import dynamics_of
from sojourn.envs.engine.stepping import fill_masks
from sojourn.envs.gym_api.env import SemiMarkovEnv, ToyTextTable
from sojourn.envs.gym_api.vector import SemiMarkovVectorEnv
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import OneClockModel, time_unit
from sojourn.envs.models.model import Model, has_table
from sojourn.envs.support.arguments import check_discount, check_positive
from sojourn.envs.support.arrays import Flags, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import explore
from sojourn.envs.tables.size import estimate_size

_SMALL_TABLE_BYTES = 2e8
_STEPS, _ENTRIES = 300, 3_000_000  # of a sample that sets tau
_MARGIN = 0.5

Env = TypeVar("Env", gym.Env[Any, Any], gym.vector.VectorEnv[Any, Any, Any])


class RecordedWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Gymnasium can make it again from its spec."""

    def __init__(self, env: gym.Env[Any, Any], **arguments: Any) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)

    @property
    def action_masks(self) -> Callable[[], Flags]:
        """That of the environment. It is absent if that has none."""
        masks: Callable[[], Flags] = self.env.get_wrapper_attr("action_masks")
        return masks


class OneClock(RecordedWrapper):
    """The equivalent problem in which every step takes the same time.

    It has the same optimal policies, and every policy has the same gain (as reward per step) or
    the same values (at `step_discount` per step). A step leaves the state as it is with some
    probability, the higher the longer the stay. Its reward is an expectation, not a draw.

    `unwrapped`, and so `P` and `table`, are those of the new problem. Wrappers under this one are
    copied, and see its steps. The environment that was passed in is left as it is.

    Args:
        env: A Sojourn environment. Given a vector of them from `gym.make_vec` or `SyncVectorEnv`,
            it returns a vector environment too, with `tau` and `step_discount`.
        discount: The factor per unit of time, or None for the long-run criterion.
        tau: At most the shortest mean stay or, with a discount, the least 1 - E[discount^time].
            By default that least value, which for a large model is judged from a sample of its
            states. A step that finds `tau` too large raises an error.
    """

    def __new__(cls, env: Any = None, discount: Any = None, tau: Any = None) -> Any:
        if isinstance(env, VectorEnv):
            return VectorOneClock(env, discount, tau)
        return super().__new__(cls)

    def __init__(
        self, env: gym.Env[Any, Any], discount: float | None = None, tau: float | None = None
    ) -> None:
        base = semi_markov_under("OneClock", env)
        self._model = _on_one_clock(base.codec, discount, tau)
        clocked = remade(base, self._model, base.codec.observation)
        super().__init__(rewrapped(env, clocked), discount=self._model.discount, tau=self.tau)

    @property
    def tau(self) -> float:
        return self._model.tau

    @property
    def step_discount(self) -> float | None:
        """The discount per step to give a learner: 1 - tau, or None in the long run."""
        return self._model.step_discount

    @property
    def P(self) -> ToyTextTable:
        return semi_markov_under("P", self).P


class VectorOneClock(VectorWrapper):
    """What `OneClock` makes of a vector environment. All copies have the same `tau`."""

    def __init__(
        self, envs: VectorEnv[Any, Any, Any], discount: float | None, tau: float | None
    ) -> None:
        base: Any = envs.unwrapped
        if isinstance(base, SemiMarkovVectorEnv):
            model = _on_one_clock(base.codec, discount, tau)
            clocked: VectorEnv[Any, Any, Any] = SemiMarkovVectorEnv(
                model,
                base.num_envs,
                max_episode_steps=base.max_episode_steps,
                observation=base.codec.observation,
                strict=base.strict,
                autoreset_mode=base.autoreset_mode,
            )
        elif isinstance(base, SyncVectorEnv):
            codecs = [semi_markov_under("OneClock", env).codec for env in base.envs]
            models = [_on_one_clock(codec, discount, tau) for codec in codecs]
            model = min(models, key=lambda each: each.tau)
            clocked = SyncVectorEnv(
                [partial(OneClock, env, discount, model.tau) for env in base.envs],
                copy=base.copy,
                observation_mode=base.observation_mode,
                autoreset_mode=base.autoreset_mode,
            )
        else:
            raise SojournError(
                f"OneClock cannot reach the Sojourn environments inside {type(base).__name__}. "
                "Wrap each one as it is made: gym.make_vec(..., wrappers=[OneClock])."
            )
        super().__init__(rewrapped(envs, clocked))
        self.tau, self.step_discount = model.tau, model.step_discount

    def action_masks(self) -> Flags:
        """(num_envs, choices): the legal choices of each copy's present state."""
        base: Any = self.unwrapped
        is_native = isinstance(base, SemiMarkovVectorEnv)
        return np.array(base.action_masks() if is_native else base.call("action_masks"))


def _on_one_clock(codec: Codec, discount: float | None, tau: float | None) -> OneClockModel:
    if isinstance(codec.model, OneClockModel):
        raise SojournError("This environment has one clock already. Wrap it only once.")
    discount = check_discount(discount)
    source = numbered(codec.model, codec)
    if tau is None or has_table(source):
        least = _least_stay(source, discount)
        tau = least if tau is None else check_positive("tau", tau)
        if tau > least * (1 + 1e-9):
            raise SojournError(f"tau must be at most {least!r} here, not {tau!r}.")
    return OneClockModel(source, discount, tau)


def _least_stay(model: Model, discount: float | None) -> float:
    """The least t if a table is cheap, and otherwise a cautious estimate from a sample."""
    if has_table(model) or estimate_size(model).bytes <= _SMALL_TABLE_BYTES:
        return float(model.table.rows(discount).times.min())
    visited, times, entries = [], [], 0
    for rows, _ in itertools.islice(explore(model, discount, np.random.default_rng(0)), _STEPS):
        visited.append(rows.states[: rows.count])
        times += [rows.times.min(), rows.times.max()]
        entries += rows.transitions.nnz
        if entries > _ENTRIES:
            break
    if dynamics_of(model).events_address:
        rate, decay = _greatest_rate(model, np.concatenate(visited)), decay_of(discount)
        return 1 / rate if discount is None else 1 / (1 + rate / decay)
    return float(min(times)) * (1.0 if np.ptp(times) <= 1e-12 * max(times) else _MARGIN)


def _greatest_rate(model: Model, states: Ints) -> float:
    """The total rate of events if each station were at its busiest at once."""
    dynamics = dynamics_of(model)
    masks = np.empty((1, len(dynamics.mask)), np.int8)
    greatest = np.zeros(1 + len(dynamics.mask))  # the events that are always on come first
    for state in states:
        dynamics.rates[:] = 0
        fill_masks(dynamics, state[None], masks)
        on = dynamics.moves[:, SLOT] >= ALWAYS
        slots, rates = dynamics.moves[on, SLOT] - ALWAYS, dynamics.rates[on, EVENT_RATE]
        greatest = np.maximum(greatest, np.bincount(slots, rates, len(greatest)))
    return float(np.maximum.reduceat(greatest, np.r_[0, 1 + dynamics.first_slots[:-1]]).sum())


class ModelTimeLimit(RecordedWrapper):
    """Truncates an episode with the stay in which the model's time reaches `max_time`.

    That stay is not cut short. `info["elapsed_time"]` is the time since `reset`. The step limit of
    `gym.make` still holds, unless it is lifted with `max_episode_steps=-1`.
    """

    def __init__(self, env: gym.Env[Any, Any], max_time: float) -> None:
        semi_markov_under("ModelTimeLimit", env)
        self.max_time = check_positive("max_time", max_time)
        self._elapsed = 0.0
        super().__init__(env, max_time=self.max_time)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._elapsed = 0.0
        return observation, {**info, "elapsed_time": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        unit = time_unit(semi_markov_under("ModelTimeLimit", self.env).model)
        self._elapsed += unit * info.get("duration", 0.0)  # a step that only resets has none
        over = self._elapsed >= self.max_time * (1 - 1e-12)  # ten times 0.1 falls short of 1
        info = {**info, "elapsed_time": self._elapsed}
        return observation, reward, terminated, truncated or over, info


def semi_markov_under(user: str, env: Any) -> SemiMarkovEnv:
    if not (isinstance(env, gym.Env) and isinstance(env.unwrapped, SemiMarkovEnv)):
        raise SojournError(
            f"{user} needs a single Sojourn environment, from gym.make or SemiMarkovEnv(model), "
            f"not {env!r}."
        )
    return env.unwrapped


def numbered(model: Model, codec: Codec) -> Model:
    """The form of `model` to derive another from, so that observations keep their meaning."""
    return model.table if codec.indexed and model.has_vectors else model


def remade(env: SemiMarkovEnv, model: Model, observation: str | None = None) -> SemiMarkovEnv:
    """An environment with the settings of `env`, for a model that a wrapper has derived."""
    made = SemiMarkovEnv(
        model, observation=observation, strict=env.strict, render_mode=env.render_mode
    )
    made.spec = env.spec  # gym.make(spec) makes that, and puts the wrapper on again
    return made


def rewrapped(env: Env, base: Env, without: tuple[type, ...] = ()) -> Env:
    """Copies of the wrappers of `env`, each with records of its own, round another environment."""
    if not isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return base
    inner: Env = rewrapped(env.env, base, without)
    if isinstance(env, without):
        return inner
    twin = copy.copy(env)
    for name, value in vars(env).items():
        with suppress(TypeError):  # an open file is shared
            known = {id(env): twin, id(env.env): inner, id(env.unwrapped): base}
            vars(twin)[name] = None if name == "_cached_spec" else copy.deepcopy(value, known)
    return twin
