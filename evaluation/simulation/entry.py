"""`simulate`: on a model where there is one, and otherwise through the environment's own `step`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy
from sojourn.agents.policies.foreign import Transplanted
from sojourn.agents.racing.statistics import less_control, ratio_batches, rests_on_few
from sojourn.envs.engine.rollout_loop import COLUMNS, CONTROL, LENGTH, REWARD
from sojourn.envs.engine.stopwatch import Stopwatch, time_limit
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.stepped import name_of, seeded_globals
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of, has_model
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.gym_api.wrapper_checks import layers_of
from sojourn.envs.models.codec import Codec
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import showing_progress, track
from sojourn.evaluation.simulation.measures import Measures, batches_of
from sojourn.evaluation.simulation.modelled import ModelRuns
from sojourn.evaluation.simulation.pace import TooSlowError, paced
from sojourn.evaluation.simulation.plan import Plan, plan_for, warm_ups
from sojourn.evaluation.simulation.played import OwnTimeLimitError, PlayedRuns
from sojourn.evaluation.simulation.result import Simulation, summarize_batches
from sojourn.evaluation.simulation.running import Runs, measure_episodes, measure_long_run

_TOO_RARE = (
    "The result depends on an event that is too rare for a run of this length, so its interval may "
    "miss the true value. Raise steps, or use evaluate() if the problem has a table."
)
# How many times more the time of a replication may vary between them than within them. Chance
# alone gives about 1.
_OWN_PACE = 5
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
        result = _simulate(env, policy, plan, control)
    if result.illegal_share >= _OFTEN_ILLEGAL:
        warn(
            f"About {result.illegal_share:.0%} of the policy's actions were illegal. This is the "
            "figure of the legal ones that replaced them."
        )
    return result


def _simulate(env: EnvLike, policy: PolicyLike, plan: Plan, control: Any) -> Simulation:
    playable, controlled = _playable(env), control is not None and control is not False
    if playable is None or controlled:
        return simulate_model(env, codec_of(env, plan.discount), policy, plan, control)
    if not has_model(env):
        # A table leaves out a time limit that the environment keeps itself. Only if one shows is
        # the table looked for, so that this figure means what that of `evaluate` does.
        with suppress(OwnTimeLimitError):
            return _by_playing(playable, policy, plan, stop_at_own_limit=plan.discount != 1)
    try:
        codec = codec_of(env, plan.discount)
    except NoTableError:
        codec = None
    if codec is None:
        return _by_playing(playable, policy, plan, stop_at_own_limit=False)
    return simulate_model(env, codec, policy, plan)


def _playable(env: EnvLike) -> gym.Env[Any, Any] | None:
    """`env`, or the first of a vector of Python environments with no wrapper round it."""
    layers = layers_of(env)
    first = layers[hasattr(env, "envs") and layers[1:2] == list(env.envs[:1])]
    return first if isinstance(first, gym.Env) else None


def simulate_model(
    env: EnvLike, codec: Codec, policy: PolicyLike, plan: Plan, control: Any = None
) -> Simulation:
    """`simulate`, on the model of `codec_of(env, discount)`."""
    if plan.measures and plan.seconds:
        plan = plan._replace(seconds=plan.seconds / 2)
    result, _ = _in_time(
        lambda plan, generator: ModelRuns(codec, policy, plan, generator, control),
        plan._replace(measures={}),
    )
    if not plan.measures or result.stable is False:
        return result
    # The compiled loop cannot call a measure, so they get a run of their own.
    if not isinstance(acting := as_policy(codec, policy), ForeignPolicy):
        policy = Transplanted(codec, acting)
    playable = _playable(env) or SemiMarkovEnv(codec.model, observation=codec.observation)
    return replace(result, measures=_by_playing(playable, policy, plan, False).measures)


def _by_playing(
    env: gym.Env[Any, Any], policy: PolicyLike, plan: Plan, stop_at_own_limit: bool
) -> Simulation:
    with seeded_globals(plan.seed):
        result, runs = _in_time(
            lambda plan, generator: PlayedRuns(env, policy, plan, generator, stop_at_own_limit),
            plan,
        )
    if plan.discount is None and runs.has_episodes:
        warn_once(
            f"{name_of(env)} has episodes, so this is the reward per unit of time as one follows "
            "another. For the total reward of an episode, pass discount=1."
        )
    return result


def _in_time(make: Callable[[Plan, np.random.Generator], _R], plan: Plan) -> tuple[Simulation, _R]:
    limit = math.inf if plan.seconds is None else plan.seconds + max(plan.seconds, _GRACE_SECONDS)
    while True:
        generator = np.random.default_rng(plan.seed)
        first_steps = warm_ups(plan, generator)
        runs = make(plan, generator)
        with time_limit(limit) as watch:
            try:
                result = _estimate(runs, plan, first_steps, generator, watch)
                asked = plan.asked if plan.steps < plan.asked else None
                return replace(result, steps_asked=asked), runs
            except TooSlowError as error:
                plan = error.plan
            except OutOfTimeError:
                if watch.seconds < limit:  # the limit is someone else's
                    raise
                raise SojournError(
                    f"The simulation was given {plan.seconds:g} seconds, and had not ended after "
                    f"{limit:g}. It needs a whole episode, or warm-up, in each of "
                    f"{plan.replications} replications. Give it longer, or end episodes sooner "
                    "with FiniteHorizon(env, steps)."
                ) from None


def _estimate(
    runs: Runs, plan: Plan, first_steps: Ints, generator: np.random.Generator, watch: Stopwatch
) -> Simulation:
    with track("Simulating", int(first_steps.sum()) + plan.steps) as advance:
        report = paced(advance, plan, watch)
        if plan.discount is None:
            spare = generator.spawn(1)[0]
            totals, warning, stable = measure_long_run(runs, plan, first_steps, spare, report)
        else:
            totals, warning, stable = measure_episodes(runs, plan, report)
    illegal = runs.illegal_share() if isinstance(runs, ModelRuns) else 0.0
    about = plan.steps, plan.seed, plan.discount
    result = Simulation(math.nan, math.nan, *about, stable=False)
    if totals is not None:
        sums = totals.sum(axis=1)
        rewards, lengths = sums[:, REWARD], sums[:, LENGTH]
        own_pace = _keep_their_own_pace(totals[:, :, LENGTH])
        batches = rewards / lengths if own_pace else ratio_batches(rewards, lengths)
        if warning is None and (rests_on_few(batches) or runs.overlooks(batches, lengths.sum())):
            warning = _TOO_RARE
        control = sums[:, CONTROL] / (lengths if own_pace else lengths.mean())
        batches = less_control(batches, control)
        pairs = zip(plan.measures, sums.T[COLUMNS::2], sums.T[COLUMNS + 1 :: 2], strict=True)
        measures = {each[0]: summarize_batches(batches_of(*each), *about, stable) for each in pairs}
        result = replace(summarize_batches(batches, *about, stable), measures=measures)
    if said := " ".join(each for each in (runs.doubt_about_policy(), warning) if each):
        warn(said)
    return replace(result, illegal_share=illegal)


def _keep_their_own_pace(times: Floats) -> bool:
    """Whether steps take longer in some replications all along, as in different closed classes.

    The gain from the start is then the mean of their gains. The ratio of their sums, which
    otherwise has less bias, would count the slow ones too much.
    """
    if times.shape[1] == 1 or not times.sum(axis=1).all():
        return False
    between = times.shape[1] * times.mean(axis=1).var(ddof=1)
    return bool(between > _OWN_PACE * times.var(axis=1, ddof=1).mean())
