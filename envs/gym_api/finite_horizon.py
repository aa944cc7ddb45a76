"""A fixed number of decisions, for any environment or model."""

from typing import Any

import gymnasium as gym

from sojourn.envs.gym_api.count_down import CountDown
from sojourn.envs.gym_api.old_gym import as_gymnasium
from sojourn.envs.gym_api.unwrap import has_model, kind_of
from sojourn.envs.gym_api.wrapper_checks import step_limits
from sojourn.envs.gym_api.wrappers import RecordedWrapper, remade, rewrapped, semi_markov_under
from sojourn.envs.models.finite_horizon import MAX_STEPS, FiniteHorizonModel
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.errors import SojournError


class FiniteHorizon(RecordedWrapper):
    """The problem that terminates after a fixed number of decisions, or earlier if it ends itself.

    An observation is the numbers of the original one, or a Sojourn environment's state vector,
    followed by the steps left, which are 0 once the episode has ended. With `discount=1`, agents
    maximize the total reward of those steps.

    Args:
        env: Any Gymnasium environment. This limit takes the place of a `TimeLimit` wrapper's.
            Given a `Model` or a `TransitionTable`, it returns a model too.
        steps: The number of decisions.
    """

    def __new__(cls, env: Any = None, steps: int = 0) -> Any:
        return FiniteHorizonModel(env, steps) if isinstance(env, Model) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any] | Model, steps: int) -> None:
        env = as_gymnasium(env)
        if not isinstance(env, gym.Env):
            raise SojournError(
                "FiniteHorizon needs a single Gymnasium environment, a Model or a TransitionTable, "
                f"not {type(env).__name__}."
            )
        self.steps = check_integer("steps", steps, 1, MAX_STEPS)
        limits = (gym.wrappers.TimeLimit,)
        if kind_of(env) == "model" and has_model(env):
            ours = semi_markov_under("FiniteHorizon", env)
            inner = rewrapped(env, remade(ours, FiniteHorizonModel(ours.model, self.steps)), limits)
        else:
            unlimited = rewrapped(env, env.unwrapped, limits) if step_limits(env) else env
            inner = CountDown(unlimited, self.steps)
        super().__init__(inner, steps=self.steps)
