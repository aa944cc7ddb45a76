"""Checks that a user's environment keeps to Gymnasium's interface."""

from typing import Any

import numpy as np

from sojourn.envs.support.errors import SojournError


class StepError(SojournError):
    """The user's own code fails, or breaks Gymnasium's interface."""


def checked_reset(answer: Any) -> tuple[Any, dict[str, Any]]:
    if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], dict | None)):
        raise StepError("The environment's reset() must return (observation, info).")
    return answer[0], answer[1] or {}


def checked_step(answer: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    if len(answer) != 5:
        raise StepError(
            "The environment's step() must return (observation, reward, terminated, truncated, "
            f"info), not {len(answer)} values."
        )
    observation, reward, terminated, truncated, info = answer
    if hasattr(reward, "__len__"):
        if (rewards := np.asarray(reward)).size != 1:
            raise StepError(
                f"The environment's reward is a vector of {rewards.size} numbers. Weigh them into "
                "one, as with gymnasium.wrappers.TransformReward."
            )
        reward = rewards.item()
    return observation, reward, bool(terminated), bool(truncated), info or {}
