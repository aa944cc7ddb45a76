"""The baselines' defaults, and the checks of users' own settings.

The defaults come from benchmarks/tune_baselines.py. Names are Stable-Baselines3's where it has one.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sojourn.agents.result import Record
from sojourn.envs.support.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_number,
    check_positive,
    unknown,
)
from sojourn.envs.support.errors import SojournError

# What any network sees.
FEED: Record = {"n_envs": 16, "horizon": 100.0, "episode_steps": 1000, "reward_scale": 1.0}
_NETWORK: Record = {"net_arch": [64, 64], "activation": "silu", "anneal": True}
# The names that are not arguments of a Stable-Baselines3 class.
OURS = {*FEED, *_NETWORK}

PPO: Record = {
    **FEED,
    **_NETWORK,
    "n_envs": 256,
    "n_steps": 16,
    "batch_size": 1024,
    "n_epochs": 3,
    "learning_rate": 2e-3,
    "gae_lambda": 0.5,
    "clip_range": 0.2,
    "ent_coef": 0.02,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
}

A2C: Record = {
    **FEED,
    **_NETWORK,
    "n_envs": 128,
    "n_steps": 4,
    "learning_rate": 2e-3,
    "gae_lambda": 0.5,
    "normalize_advantage": True,
    "ent_coef": 0.03,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
}

DQN: Record = {
    **FEED,
    **_NETWORK,
    "n_envs": 128,
    "activation": "relu",
    "batch_size": 512,
    "buffer_size": 500_000,
    "learning_starts": 5_000,
    "learning_rate": 2e-3,
    "train_freq": 1,
    "gradient_steps": 1,
    "target_update_interval": 2_048,
    "exploration_fraction": 0.3,
    "exploration_initial_eps": 1.0,
    "exploration_final_eps": 0.3,
    "max_grad_norm": 10.0,
    "reward_scale": 3.0,
}

Q_LEARNING: Record = {
    "episode_steps": 1000,
    "step_size_power": 0.7,
    "gain_step_size": 1e-5,
    "exploration_fraction": 0.5,
    "exploration_initial_eps": 1.0,
    "exploration_final_eps": 0.1,
}

# What changes under total reward, wherever a learner has the setting. Only an episode that seems
# never to end is cut. A whole episode's reward dwarfs what one action changes, so the critic gets
# larger targets and is trusted less, and the actor explores for longer.
_TOTAL_REWARD: Record = {
    "episode_steps": 10_000,
    "reward_scale": 5.0,
    "gae_lambda": 0.95,
    "ent_coef": 0.05,
}


def _check_layers(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple):
        raise SojournError(f"{name} must list the layers' widths, like [64, 64], not {value!r}.")
    return [check_integer(f"Each width in {name}", width, 1, 10_000) for width in value]


def _check_rate(name: str, value: Any) -> Any:
    return value if callable(value) else check_positive(name, value)  # a schedule, or a number


def _check_network(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping) or any("features_extractor" in key for key in value):
        raise SojournError(
            f"{name} must be a dict that leaves the features extractor alone, not {value!r}."
        )
    return dict(value)


_count = partial(check_integer, minimum=1)
_share = partial(check_number, maximum=1.0)
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "activation": partial(check_choice, choices=["tanh", "relu", "silu"]),
    "anneal": check_flag,
    "batch_size": partial(check_integer, minimum=2),
    "buffer_size": partial(check_integer, minimum=1, maximum=10**8),
    "clip_range": _check_rate,
    "ent_coef": check_number,
    "episode_steps": _count,
    "exploration_final_eps": _share,
    "exploration_fraction": partial(check_number, minimum=1e-9, maximum=1.0),
    "exploration_initial_eps": _share,
    "gae_lambda": _share,
    "gain_step_size": _share,
    "gradient_steps": _count,
    "horizon": partial(check_number, minimum=1.0),
    "learning_rate": _check_rate,
    "learning_starts": check_integer,
    "max_grad_norm": check_positive,
    "n_envs": partial(check_integer, minimum=1, maximum=100_000),
    "n_epochs": _count,
    "n_steps": _count,
    "net_arch": _check_layers,
    "normalize_advantage": check_flag,
    "policy_kwargs": _check_network,
    "reward_scale": check_positive,
    "step_size_power": _share,
    "target_update_interval": _count,
    "train_freq": _count,
    "vf_coef": check_number,
}


def merged(
    label: str, defaults: Record, given: Record, discount: float | None, others: Iterable[str] = ()
) -> Record:
    """The defaults, with the user's checked values in their place. `others` have no default."""
    settings = copy.deepcopy(defaults)
    if discount == 1:
        changed = {name: value for name, value in _TOTAL_REWARD.items() if name in defaults}
        settings = {"horizon": FEED["horizon"]} | settings | changed
    accepted = sorted({*settings, *others})
    for name, value in given.items():
        if name == "gamma":
            raise SojournError(
                "gamma is not a setting: it would discount per step, whatever a step's length. "
                "Pass discount=, the factor per unit of time, or leave that out for the long run."
            )
        if name not in accepted:
            raise unknown(f"setting of {label}", name, accepted)
        settings[name] = _CHECKS[name](name, value) if name in _CHECKS else value
    return settings


def as_json(value: Any) -> Any:
    """A setting as a JSON value. A class or a function is given by its name."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__qualname__", None) or getattr(value, "__name__", None) or repr(value)
