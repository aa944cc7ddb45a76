"""What a network's training did to observations, to be done again when it is scored.

Wrappers are known by their members, since Stable-Baselines3 must not be imported.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from sojourn.agents.policies.batches import is_batch, is_whole, split, stack
from sojourn.envs.gym_api.wrapper_checks import layers_of
from sojourn.envs.support.errors import SojournError, warn


class Scaled:
    """A `model` with the wrappers that it was trained under, or None if they were not given."""

    def __init__(self, model: Any, wrappers: Sequence[Any] | None) -> None:
        self._model, self._wrappers = model, wrappers

    @staticmethod
    def parts_of(policy: Any) -> tuple[Any, Sequence[Any] | None]:
        return (policy._model, policy._wrappers) if isinstance(policy, Scaled) else (policy, None)  # noqa: SLF001


def observation_wrappers(env: Any, may_hide: bool = False) -> list[Any]:
    """Those of `env` that change each observation on its own, innermost first.

    Args:
        may_hide: Whether to pass over those in the workers of a `SubprocVecEnv`.
    """
    found, inner = [], layers_of(env)[-1]
    is_remote = hasattr(inner, "remotes") and not may_hide
    if is_remote and (inner.closed or any(inner.env_is_wrapped(gym.ObservationWrapper))):
        raise SojournError(
            "The model was trained in other processes, whose observation wrappers cannot be read. "
            "Pass TrainedPolicy(model, env), with one environment that is wrapped as those were."
        )
    for layer in reversed(layers_of(env)):
        changes = isinstance(layer, gym.ObservationWrapper | gym.vector.VectorObservationWrapper)
        if changes or (hasattr(type(layer), "normalize_obs") and layer.norm_obs):
            found.append(layer)
    return found


def scale(wrappers: Sequence[Any], batch: Any) -> Any:
    """A batch or one observation after `wrappers`. Running statistics are read, never updated."""
    for wrapper in wrappers:
        if hasattr(type(wrapper), "normalize_obs"):
            batch = wrapper.normalize_obs(batch if isinstance(batch, dict) else np.asarray(batch))
        elif _is_normalizer(wrapper):
            deviation = np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
            batch = ((batch - wrapper.obs_rms.mean) / deviation).astype(np.float32)
        elif not isinstance(wrapper, gym.ObservationWrapper):
            batch = wrapper.observations(batch)
        elif type(wrapper).step is gym.ObservationWrapper.step:
            if is_batch(batch, wrapper.env.observation_space):
                changed = [wrapper.observation(one) for one in split(batch)]
                batch = stack(changed, wrapper.observation_space)
            else:
                batch = wrapper.observation(batch)
        else:
            raise SojournError(
                f"The policy was trained under {type(wrapper).__name__}, which keeps track of the "
                "episode. Give simulate() the environment with that wrapper, and the bare model."
            )
    return batch


def missing_wrappers(policy: Any, space: gym.Space[Any], present: Sequence[Any]) -> list[Any]:
    """What must be done for `policy` to observations that have been through `present`.

    Those are wrappers, or for a table that was found through some, their classes.
    """
    model, given = Scaled.parts_of(policy)
    if given is not None:
        if _kinds(given) & _kinds(present):
            raise SojournError(
                "This TrainedPolicy scales observations itself, and the environment would do so "
                "too. Pass env.unwrapped, or an environment without those wrappers."
            )
        return []
    training = model.get_env() if callable(getattr(model, "get_env", None)) else None
    if training is None:
        if not any(map(_is_normalizer, present)):
            _check_nothing_is_lost(model, space)
        return []
    inner = layers_of(training)[-1]
    is_changed = any(issubclass(kind, gym.ObservationWrapper) for kind in _kinds(present))
    seems_plain = getattr(inner, "closed", False) and inner.observation_space == space
    trained_under = observation_wrappers(training, may_hide=is_changed or seems_plain)
    for ours, theirs in zip(
        filter(_is_normalizer, present), filter(_is_normalizer, trained_under), strict=False
    ):
        if type(ours) is type(theirs) and 2 * ours.obs_rms.count < theirs.obs_rms.count:
            raise SojournError(
                f"The {type(ours).__name__} of this environment lacks the statistics that the "
                "model was trained with. Pass the environment of its training, or one without that "
                "wrapper, and the model's own scaling is used."
            )
    return [each for each in trained_under if type(each) not in _kinds(present)]


def _check_nothing_is_lost(model: Any, space: gym.Space[Any]) -> None:
    """A model that is loaded from a file has no wrappers, but its last observation shows them."""
    last, unscaled = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if last is None or is_whole(last):
        return
    # An on-policy model keeps an unscaled observation only under VecNormalize.
    on_policy = unscaled is not None and not hasattr(model, "replay_buffer")
    was_whole = unscaled is not None and is_whole(unscaled)
    own = model.observation_space
    unbounded = isinstance(own, gym.spaces.Box) and np.isinf(own.high).all() and own != space
    if not (on_policy or was_whole or unbounded):
        return
    message = (
        f"This {type(model).__name__} seems to have been trained on scaled observations, and its "
        "file does not hold the scaling. Pass TrainedPolicy(model, scaling), with the loaded "
        "VecNormalize, or the environment with the NormalizeObservation, of its training."
    )
    if (on_policy and was_whole) or not all(map(space.contains, split(last))):
        raise SojournError(message)
    warn(message)


def _is_normalizer(wrapper: Any) -> bool:
    return "obs_rms" in vars(wrapper)


def _kinds(wrappers: Sequence[Any]) -> set[type]:
    return {each if isinstance(each, type) else type(each) for each in wrappers}
