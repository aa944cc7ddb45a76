"""Finding the model behind whatever a user passes as `env`."""

import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias

import gymnasium as gym

from sojourn.envs.engine.process import kernels_of
from sojourn.envs.gym_api.criteria import check_criterion, check_time_limits, clock_to_undo
from sojourn.envs.gym_api.discovery.discover import Discovery, discover
from sojourn.envs.gym_api.finite_horizon import CountDown
from sojourn.envs.gym_api.no_table import NoTableError as NoTableError
from sojourn.envs.gym_api.read_toy_text import (
    BareTable,
    has_toy_text,
    is_bare_table,
    toy_text_codec,
)
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.gym_api.wrapper_checks import (
    changes_problem,
    check_wrappers,
    is_normalizing,
    layers_of,
    leaves_problem,
)
from sojourn.envs.gym_api.wrappers import numbered
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_discount, check_flag, check_integer
from sojourn.envs.support.errors import SojournError


class VecEnv(Protocol):
    """A vector environment of Stable-Baselines3, which must not be imported to be named."""

    num_envs: int

    def step_wait(self) -> Any: ...


#: What every public call takes as `env`.
EnvLike: TypeAlias = gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] | VecEnv | Model


def codec_of(env: EnvLike, discount: float | None, *, estimate: bool = False) -> Codec:
    """The model and spaces of an environment, a model or a table, to be solved at `discount`.

    In the long run an episodic problem restarts whenever it ends. `OneClock` stands for the
    problem that it was made from, or for its own steps if `discount` is its `step_discount`.
    With `estimate`, a table whose draws cannot be listed is sampled: see `is_estimated`.
    """
    discount = check_discount(discount)
    codec, found = _resolve(env, None, None, estimate)
    if found is not None:
        check_criterion(env, found, discount)
    elif discount == 1 and kind_of(env) == "model":
        check_time_limits(env, codec.model)
    clocked = clock_to_undo(codec.model, discount)
    model = codec.model if clocked is None else clocked.source
    if discount is None and model.terminal_state is not None:
        warn_once(
            f"{model.name} has episodes, so its long run is the reward per unit of time as one "
            "follows another. For the total reward of an episode, pass discount=1."
        )
        model = _restarting(numbered(model, codec))
    return codec if model is codec.model else codec.over(model)


def plain_codec_of(
    env: EnvLike | Mapping[int, Any],
    *,
    state: Sequence[str] | None = None,
    max_steps: int | None = None,
    estimate: bool = False,
) -> Codec:
    """The model and spaces of the problem just as `env` plays it.

    The arguments are those of `TransitionTable.from_gymnasium`.
    """
    if state is not None:
        state = [state] if isinstance(state, str) else state
        if not (isinstance(state, Sequence) and state and all(isinstance(x, str) for x in state)):
            raise SojournError(f"state must list the names of attributes, not {state!r}.")
    max_steps = None if max_steps is None else check_integer("max_steps", max_steps, 1)
    return _resolve(env, state, max_steps, check_flag("estimate", estimate))[0]


def kind_of(env: EnvLike) -> Literal["model", "table", "plain"]:
    """What lies under the wrappers: a model of ours, a table `P`, or just `step` and `reset`."""
    layers = layers_of(env)
    if isinstance(layers[-1], Model) or isinstance(getattr(layers[-1], "codec", None), Codec):
        return "model"
    return "table" if any(map(has_toy_text, layers)) else "plain"


def has_model(env: EnvLike) -> bool:
    """False if only `step` can tell what `env` does. It runs nothing, and never warns."""
    layers = layers_of(env)
    if not isinstance(layers[-1], gym.Env):
        return True
    first = _first_that_counts(layers)
    if isinstance(first, CountDown):
        return has_model(first.env)
    return has_toy_text(first) or (first is layers[-1] and kind_of(first) == "model")


def _resolve(
    env: Any, state: Sequence[str] | None, max_steps: int | None, estimate: bool
) -> tuple[Codec, Discovery | None]:
    if state is not None and (is_bare_table(env) or kind_of(env) == "model"):
        raise SojournError("state= is for an environment that has no model. Leave it out.")
    if isinstance(env, Model):
        kernels_of(env, False)  # says so if its constructor left the description out
        return Codec(env), None
    if is_bare_table(env):
        return toy_text_codec(BareTable(env)), None
    layers = layers_of(env)
    if kind_of(env) == "model":
        check_wrappers(layers)
        return layers[-1].codec, None
    if not isinstance(layers[-1], gym.Env):
        hint = f" Pass gym.make({env!r})." if isinstance(env, str) else ""
        if isinstance(env, type):
            hint = " Pass an instance, not the class."
        raise SojournError(
            "Expected a Gymnasium environment, a Model or a TransitionTable, not "
            f"{reprlib.repr(env)}.{hint}"
        )
    single = next(layer for layer in layers if isinstance(layer, gym.Env))
    check_wrappers(layers[: layers.index(single) + 1])
    for layer in filter(is_normalizing, layers):
        check_wrappers(layers_of(layer)[:2])
    first = _first_that_counts(layers_of(single))
    if state is None and has_toy_text(first):
        return toy_text_codec(first), None
    if state is None and isinstance(first, CountDown):
        with suppress(NoTableError):  # the steps left may be just what its observation lacked
            codec, found = _resolve(first.env, None, max_steps, estimate)
            if found is None or found.time_limit is None or found.time_limit >= first.steps:
                return first.codec_from(codec), found and replace(found, time_limit=None)
    try:
        found = discover(single, state, max_steps, estimate)
    except NoTableError:
        if state is None and has_toy_text(layers[-1]) and not changes_problem(layers):
            check_wrappers(layers)  # which warns of what the table leaves out
            return toy_text_codec(layers[-1]), None
        raise
    for doubt in found.doubts:
        warn_once(doubt)
    codec = Codec(found.model.table)
    codec.wrappers = tuple(type(layer) for layer in layers_of(single)[:-1])
    codec.is_foreign = True
    return codec, found


def _first_that_counts(layers: list[Any]) -> Any:
    """The outermost layer that does more than record or limit what lies under it."""
    return next(each for each in layers if has_toy_text(each) or not leaves_problem(each))


def _restarting(model: Model) -> Model:
    if "_restarting" not in vars(model):
        vars(model)["_restarting"] = RestartingModel(model)
    restarting: Model = vars(model)["_restarting"]
    return restarting
