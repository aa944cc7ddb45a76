"""`simulate`: on a model where there is one, and otherwise through the environment's own `step`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy
from sojourn.agents.policies.foreign import Transplanted
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.stepped import name_of, seeded_globals
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of, has_model
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.gym_api.wrapper_checks import layers_of
from sojourn.envs.models.codec import Codec
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import showing_progress, track
from sojourn.evaluation.simulation.measures import Measures
from sojourn.evaluation.simulation.modelled import ModelRuns
from sojourn.evaluation.simulation.plan import Plan, TooSlowError, paced, plan_for
from sojourn.evaluation.simulation.played import OwnTimeLimitError, PlayedRuns
from sojourn.evaluation.simulation.result import Simulation
from sojourn.evaluation.simulation.running import Runs, estimate

_OFTEN_ILLEGAL = 0.5  # many rules leave a limit to the mending now and then
_GRACE_SECONDS = 60.0  # past a time limit, in which to finish episodes
_R = TypeVar("_R", bound=Runs)


def simulate(
    env: EnvLike,
    policy: PolicyLike,
    *,
    steps: int = 1_000_000,
    seed: int = 0,
    discount: float | None = None,
    warm_up: int | None = None,
    control: Any = None,
    seconds: float | None = None,
    progress_bar: bool = False,
    measures: Measures | None = None,
) -> Simulation:
    """Estimate a policy's reward per unit of time, discounted value or return, from the start.

    Args:
        env: A model, a table, or any Gymnasium environment. One with no model and no `P` is
            played through its own `step`, on copies.
        policy: An object with `predict` or `action_probabilities`, which get batches, a function of
            one observation, or an array with an action for each state.
        steps: The decisions to average over, in all.
        seed: With the same seed and steps, all policies meet the same random numbers.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long run.
        warm_up: Further decisions that each replication takes first, on average, in the long run.
            By default a fifth of its length, and as much again as its length if it mixes slowly.
        control: A fitted planner whose w serves as a control variate. True takes a planner's own
            w, and for any other policy fits one on a pilot run. It narrows the interval if w is
            good, and does no harm if not. It needs a model or a table.
        seconds: If `steps` would take longer than this, fewer are taken, and the result's `steps`
            says how many. Each replication still finishes its episode.
        progress_bar: Whether to show progress in the terminal or the notebook.
        measures: Functions of a step, by name. Each gives a number to average over the steps, or a
            pair (part, whole) for a ratio of sums. A model gets a second run for them, in Python.
    """
    plan = plan_for(steps, seed, discount, warm_up, seconds, measures)
    with showing_progress(progress_bar):
        result = simulate_plan(env, policy, plan, control=None if control is False else control)
    if result.illegal_share >= _OFTEN_ILLEGAL:
        warn(
            f"About {result.illegal_share:.0%} of the policy's actions were illegal. This is the "
            "figure of the legal ones that replaced them."
        )
    return result


def simulate_plan(
    env: EnvLike, policy: PolicyLike, plan: Plan, codec: Codec | None = None, control: Any = None
) -> Simulation:
    """`simulate`. Given the `codec` of `env`, it runs on that model, even a discovered one."""
    playable = _playable(env)
    if codec is None and playable is not None and control is None:
        if not has_model(env):
            # A table leaves out a time limit that the environment keeps itself. Only if one shows
            # is the table looked for, so that this figure means what that of `evaluate` does.
            with suppress(OwnTimeLimitError):
                return _by_playing(playable, policy, plan, stop_at_own_limit=plan.discount != 1)
        with suppress(NoTableError):
            codec = codec_of(env, plan.discount)
        if codec is None:
            return _by_playing(playable, policy, plan, stop_at_own_limit=False)
    codec = codec or codec_of(env, plan.discount)
    if plan.measures and plan.seconds:
        plan = plan._replace(seconds=plan.seconds / 2)
    result, _ = _in_time(partial(ModelRuns, codec, policy, control), plan._replace(measures={}))
    if not plan.measures or result.stable is False:
        return result
    # The compiled loop cannot call a measure, so they get a run of their own.
    if not isinstance(acting := as_policy(codec, policy), ForeignPolicy):
        policy = Transplanted(codec, acting)
    playable = playable or SemiMarkovEnv(codec.model, observation=codec.observation)
    return replace(result, measures=_by_playing(playable, policy, plan, False).measures)


def _playable(env: EnvLike) -> gym.Env[Any, Any] | None:
    """`env`, or the first of a vector of Python environments with no wrapper round it."""
    layers = layers_of(env)
    first = layers[hasattr(env, "envs") and layers[1:2] == list(env.envs[:1])]
    return first if isinstance(first, gym.Env) else None


def _by_playing(
    env: gym.Env[Any, Any], policy: PolicyLike, plan: Plan, stop_at_own_limit: bool
) -> Simulation:
    with seeded_globals(plan.seed):
        result, runs = _in_time(partial(PlayedRuns, env, policy, stop_at_own_limit), plan)
    if plan.discount is None and runs.has_episodes:
        warn_once(
            f"{name_of(env)} has episodes, so this is the reward per unit of time as one follows "
            "another. For the total reward of an episode, pass discount=1."
        )
    return result


def _in_time(make: Callable[[Plan, np.random.Generator], _R], plan: Plan) -> tuple[Simulation, _R]:
    limit = math.inf if plan.seconds is None else plan.seconds + max(plan.seconds, _GRACE_SECONDS)
    generator = np.random.default_rng(plan.seed)
    # Unequal warm-ups start the runs of a periodic chain in different phases.
    warm_ups = generator.integers(plan.warm_up // 2, 3 * plan.warm_up // 2 + 1, plan.replications)
    runs, total = make(plan, generator), int(warm_ups.sum()) + plan.steps
    try:
        with time_limit(limit) as watch, track("Simulating", total) as advance:
            return estimate(runs, plan, warm_ups, generator, paced(advance, plan, watch)), runs
    except TooSlowError as error:
        (shorter,) = error.args
    except OutOfTimeError:
        if watch.seconds < limit:  # the limit is someone else's
            raise
        raise SojournError(
            f"The simulation was given {plan.seconds:g} seconds, and had not ended after "
            f"{limit:g}. It needs a whole episode, or warm-up, in each of {plan.replications} "
            "replications. Give it longer, or end episodes sooner with FiniteHorizon(env, steps)."
        ) from None
    result, runs = _in_time(make, shorter)
    return replace(result, steps_asked=plan.steps), runs
