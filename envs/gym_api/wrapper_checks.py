"""Looking under wrappers, and objecting to those that change the problem."""

from typing import Any

import gymnasium as gym

from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.old_gym import OldGymEnv, as_gymnasium
from sojourn.envs.gym_api.warning import warn_once

# By name, since Stable-Baselines3 must not be imported to be recognized.
_LIBRARIES = {"gymnasium", "stable_baselines3", "sb3_contrib", "sojourn"}
_RECORDING = {"Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"}
_INCIDENTAL = {*_RECORDING, "Autoreset", "HumanRendering", "OrderEnforcing", "PassiveEnvChecker"}
_OF_VECTORS = {"DictInfoToList", "VecCheckNan", "VecMonitor", "VecVideoRecorder"}
_HARMLESS = {*_INCIDENTAL, *_OF_VECTORS, "ActionMasker", "ModelTimeLimit", "OneClock", "TimeLimit"}
_VECTORS = {"SyncVectorEnv", "DummyVecEnv"}
_CHANGING = {
    "actions": {"ActionWrapper", "VectorActionWrapper"},
    "observations": {"ObservationWrapper", "VectorObservationWrapper"},
    "rewards": {"RewardWrapper", "VectorRewardWrapper", "NormalizeReward"},
    "observations or rewards": {"VecNormalize"},
}


def layers_of(env: Any) -> list[Any]:
    """`env` and all that lies under it. Under a vector of Python environments lies the first."""
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [env, *layers_of(env.env)]
    if "VecEnvWrapper" in _ancestry(env):
        return [env, *layers_of(env.venv)]
    if _ancestry(env) & _VECTORS:
        return [env, *layers_of(env.envs[0])]
    adapted = as_gymnasium(env)
    return [env] if adapted is env else layers_of(adapted)


def name_of(env: gym.Env[Any, Any]) -> str:
    inner = as_gymnasium(env).unwrapped
    if isinstance(inner, OldGymEnv):
        return inner.name
    return str(inner.spec.id) if inner.spec else type(inner).__name__


def is_incidental(layer: Any) -> bool:
    """Whether it is a library's wrapper that only records, checks or restarts."""
    return type(layer).__name__ in _INCIDENTAL and _is_known(type(layer))


def leaves_problem(layer: Any) -> bool:
    """Whether it is a wrapper that only records, checks, limits or batches."""
    return len(layers_of(layer)) > 1 and not _changed_by(layer) and not _has_own_step(layer)


def changes_problem(layers: list[Any]) -> bool:
    """Whether a wrapper among them is known to change observations, actions or rewards."""
    return any(map(_changed_by, layers[:-1]))


def is_normalizing(layer: Any) -> bool:
    """Whether it scales by running statistics, which no table can follow."""
    return bool(_ancestry(layer) & {"NormalizeObservation", "NormalizeReward"})


def step_limits(env: Any) -> list[float]:
    layers = (each for each in layers_of(env) if isinstance(each, gym.wrappers.TimeLimit))
    return [getattr(each, "_max_episode_steps") for each in layers]  # noqa: B009


def model_time_limits(env: Any) -> list[Any]:
    return [layer for layer in layers_of(env) if "ModelTimeLimit" in _ancestry(layer)]


def check_wrappers(layers: list[Any]) -> None:
    """Object to each layer but the last that changes the problem, or that may."""
    for wrapper in layers[:-1]:
        name = type(wrapper).__name__
        if "CountDown" in _ancestry(wrapper):  # the user did not write it, so blame its cause
            check_wrappers(layers_of(wrapper.env))
        if changed := _changed_by(wrapper):
            remedy = (
                "To score a network that was trained under it, pass TrainedPolicy(model, env) as "
                "the policy, which keeps the scaling."
            )
            raise NoTableError(
                f"The wrapper {name} changes {changed}, and the model under it knows nothing of "
                "that. Pass env.unwrapped to work on the problem without it. "
                + (remedy if "observations" in changed else "Or make the change in the model.")
            )
        if _has_own_step(wrapper):
            warn_once(
                f"The wrapper {name} has a step() of its own, or a reset(), and results here are "
                "for the problem without it. If that is what you want, pass env.unwrapped."
            )


def _changed_by(wrapper: Any) -> str | None:
    ancestry, inner = _ancestry(wrapper), layers_of(wrapper)[1]
    if ancestry & _VECTORS:
        return None
    if wrapper.observation_space != inner.observation_space:
        return "observations"
    if wrapper.action_space != inner.action_space:
        return "actions"
    if "FlattenObservation" in ancestry:  # it had nothing to flatten
        return None
    return next((what for what, names in _CHANGING.items() if ancestry & names), None)


def _has_own_step(wrapper: Any) -> bool:
    if _ancestry(wrapper) & {*_VECTORS, "FlattenObservation"}:
        return False
    stepper = next(
        kind for kind in type(wrapper).__mro__ if vars(kind).keys() & {"step", "step_wait", "reset"}
    )
    return not (_is_known(stepper) and stepper.__name__ in {*_HARMLESS, "Wrapper", "VectorWrapper"})


def _ancestry(env: Any) -> set[str]:
    return {kind.__name__ for kind in type(env).__mro__ if _is_known(kind)}


def _is_known(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in _LIBRARIES
