"""Training and scoring several policies on one problem."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.support.progress import track
from sojourn.envs.support.progress_bars import showing_progress
from sojourn.evaluation.comparison.candidates import name_candidates
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.reference import find_optimum, find_reference
from sojourn.evaluation.comparison.result import Comparison
from sojourn.evaluation.comparison.runs import describe, perform
from sojourn.evaluation.comparison.subjects import Subjects
from sojourn.evaluation.comparison.views import check_axes
from sojourn.evaluation.failures import failure_message
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import Scoring
from sojourn.evaluation.simulation.measures import Measures

DEFAULT_STEPS = 1_000_000
GAP_SECONDS = 30
MAX_SEEDS = 1000


def compare(
    env: EnvLike,
    agents: Any = None,
    *,
    discount: float | None = None,
    seeds: int = 1,
    seed: int = 0,
    steps: int = DEFAULT_STEPS,
    train_steps: int | None = None,
    map_over: Sequence[str] | None = None,
    seconds: float | None = None,
    gap_seconds: float = GAP_SECONDS,
    score_seconds: float | None = None,
    progress_bar: bool = False,
    measures: Measures | None = None,
) -> Comparison:
    """Score policies by simulation and, if the problem has a table, exactly.

    Args:
        env: A model, a table, or any Gymnasium environment.
        agents: A list, or a dict from your own names. Each entry is the name of an agent or of a
            heuristic, "heuristics" for all of those, "random", an agent, any object with `predict`,
            a function, or a list of policies from several seeds. An agent that has not learned yet
            learns here. By default: exact, lp, pia, ls and ppo; or with no model, ppo and random.
        discount: The factor per unit of time, 1 for total reward, or None for the long run.
        seeds: How many times to train each agent that is given by name.
        seed: The first training seed. The simulation's own seed is derived from it.
        steps: The length of each policy's simulation.
        train_steps: The budget of each learner that is given by name. By default its own.
        map_over: The names of the two coordinates over which policies are drawn.
        seconds: The budget of time of "auto" and of each planner that is given by name. By default
            its own. Scoring comes on top.
        gap_seconds: Where a model has no table and no known optimum, the time in which each
            policy's gap is estimated. 0 leaves the estimates out.
        score_seconds: The time for each policy's simulation. If `steps` would take longer, fewer
            are taken, with a warning.
        progress_bar: Whether to show progress in the terminal or the notebook.
        measures: Functions of a step by name, as for `simulate`. Each gets a column.
    """
    problem = Problem(env, discount, score_seconds, measures)
    scoring = Scoring(check_integer("steps", steps, 1), check_integer("seed", seed))
    training = range(scoring.seed, scoring.seed + check_integer("seeds", seeds, 1, MAX_SEEDS))
    if train_steps is not None:
        train_steps = check_integer("train_steps", train_steps, 1)
    if seconds is not None:
        seconds = check_positive("seconds", seconds)
    gap_seconds = check_number("gap_seconds", gap_seconds)
    axes = None if map_over is None else check_axes(problem.model, map_over)
    with problem.warned():
        candidates = name_candidates(problem, agents, training, train_steps, seconds)
        optimum = find_optimum(problem)
        reference = find_reference(problem, scoring, axes, optimum)
    gap_seconds *= optimum.needs_estimates(problem)

    runs = []
    queue = [(name, policy) for name, policies in candidates.items() for policy in policies]
    with (
        showing_progress(progress_bar),
        track(f"Comparing on {reference.name}", len(queue)) as advance,
    ):
        for name, policy in queue:
            try:
                run = perform(problem, name, policy, scoring, reference.view, gap_seconds)
            except Exception as error:  # the others' training should not be lost with it
                run = replace(describe(problem, name, policy), error=failure_message(error))
                warnings.warn(f"{name} failed: {run.error}", SojournWarning, stacklevel=2)
            for message in run.warnings:
                warnings.warn(f"{name}: {message}", SojournWarning, stacklevel=2)
            runs.append(run)
            advance(1)
    record = ComparisonRecord(reference, scoring, runs)
    subjects = Subjects(problem, optimum.policy, [policy for _, policy in queue])
    if problem.has_model and optimum.policy is None:
        # Only now is there a policy by which to choose the slice that is drawn.
        try:
            record = subjects.sliced(record, map_over, None)
        except Exception as error:  # the scores stand, and so do the first maps
            message = f"No better slice could be chosen for the maps: {failure_message(error)}"
            warnings.warn(message, SojournWarning, stacklevel=2)
    return Comparison(record, candidates, subjects)
