"""The records of a comparison: that of its problem, and of each policy as it learns and scores."""

import functools
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sojourn.agents.baselines import Baseline, PPOAgent
from sojourn.agents.baselines.baseline import MIN_STEPS, has_policy
from sojourn.agents.baselines.neural import NeuralBaseline
from sojourn.agents.exact.tightening import proved_lower
from sojourn.agents.policies import as_policy, choice_probabilities, why_not_exact
from sojourn.agents.result import Record, StopReason
from sojourn.agents.solvers.agent import Agent, is_learned
from sojourn.agents.solvers.complete_basis import is_complete
from sojourn.agents.solvers.planner import Planner
from sojourn.agents.solvers.searching_agent import numbers_of
from sojourn.envs.catalogue.registry import make_model
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.models.policy import Rule
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.errors import SojournError, warn
from sojourn.evaluation.comparison.candidates import RandomPolicy
from sojourn.evaluation.comparison.problem import TOLERANCE, Optimum, Problem
from sojourn.evaluation.comparison.views import choose_view, map_policy, naming
from sojourn.evaluation.failures import own_warnings
from sojourn.evaluation.records.runs import Reference, Run, View, plain

_CHECKPOINTS = 10


def find_reference(problem: Problem, axes: list[int] | None, optimum: Optimum) -> Reference:
    view = choose_view(problem, optimum.policy, axes, {}) if problem.has_model else View([], [], [])
    return Reference(
        name=problem.name,
        arguments=plain(problem.arguments),
        costs=problem.costs,
        discount=problem.discount,
        states=None if problem.table is None else problem.table.n_states,
        optimum=optimum.value,
        upper=optimum.upper,
        warnings=problem.warnings,
        why_no_optimum=optimum.why_unknown,
        optimal=None if optimum.policy is None else map_policy(problem, optimum.policy, view),
        possible_states=problem.possible_states,
        optimal_rule=optimum.rule,
        optimal_batches=list(optimum.batches),
        **naming(problem, view),
    )


def describe(problem: Problem, name: str, policy: Any) -> Run:
    """What is known of a run before it starts."""
    if isinstance(policy, Baseline):
        return Run(name, "learner", policy.seed, policy.settings, train_steps=policy.steps)
    if isinstance(policy, Agent):
        family = "exact" if policy.kind == "exact" else "planner" if policy.has_model else "learner"
        return Run(name, family, getattr(policy, "seed", None), plain(policy.settings))
    is_heuristic = isinstance(policy, Rule) or name in problem.heuristics()
    return Run(name, "heuristic" if is_heuristic else "other")


def perform(problem: Problem, name: str, policy: Any, view: View, gap_seconds: float = 0) -> Run:
    """Our own warnings go into the record. Any others pass through.

    With `gap_seconds`, the gap of a stable policy is estimated for so long.
    """
    with own_warnings() as messages, problem.warned():
        if isinstance(policy, Generator):
            policy, learned = _follow(problem, policy)
        else:
            learned = _learn(problem, policy)
        run = replace(describe(problem, name, policy), **learned, **_score(problem, policy, view))
        if gap_seconds and run.simulated is not None and not isinstance(policy, RandomPolicy):
            run = replace(run, estimate=problem.estimate_gap(policy, gap_seconds))
    summary = getattr(policy, "summary", None) if isinstance(policy, Agent) else None
    return replace(run, warnings=messages, summary=summary, is_tabular=_is_tabular(problem, policy))


def _is_tabular(problem: Problem, policy: Any) -> bool:
    if not isinstance(policy, Planner) or problem.table is None or not policy.result.converged:
        return False
    is_sampled = policy.settings["states"] not in ("auto", "table")
    rows = problem.table.rows(policy.discount)
    return not is_sampled and is_complete(policy.fitted.features, rows)


def _follow(problem: Problem, training: Generator[Any, None, Any]) -> tuple[Any, Record]:
    """Run the user's learner, which yields its steps so far and its policy at each checkpoint."""
    curve: list[list[Any]] = []
    with stopwatch() as watch:
        for point in training:
            if not (isinstance(point, tuple) and len(point) == 2):
                raise SojournError(f"A learner must yield (steps, policy), not {point!r:.80}.")
            steps = check_integer("The steps so far", point[0], curve[-1][0] if curve else 0)
            policy, seconds = point[1], watch.seconds
            with watch.paused():
                curve.append([steps, seconds, _value_so_far(problem, policy)])
    if not curve:
        raise SojournError("The learner yielded no (steps, policy), so there is none to score.")
    learned = {"family": "own learner", "seconds": seconds, "train_steps": steps, "curve": curve}
    return policy, learned


def _learn(problem: Problem, policy: Any) -> Record:
    _ = problem.table  # built before any clock starts
    is_ours, timed = isinstance(policy, Agent | Baseline), {}
    if isinstance(policy, Baseline) and not has_policy(policy):
        timed = _train(problem, policy)
    with stopwatch() as watch:
        if isinstance(policy, Rule):
            numbers = numbers_of(policy)  # a tuned rule is tuned on first use
            tuned = {"tuned": plain(policy.settings)} if isinstance(policy, TunedRule) else {}
            return {"seconds": watch.seconds, "stored_numbers": numbers, "settings": tuned}
        if isinstance(policy, Agent) and not is_learned(policy):
            if policy.learn().result.stop_reason == StopReason.INTERRUPTED:
                raise KeyboardInterrupt  # the agent kept its best, but the user wants to stop
            built = problem.table_seconds
            timed = {"seconds": watch.seconds + built, "table_seconds": built}
    return (timed | {"stored_numbers": policy.stored_numbers}) if is_ours else {}


def _train(problem: Problem, learner: Baseline) -> Record:
    if isinstance(learner, NeuralBaseline):
        _warm_up_torch()
    curve = []

    def checkpoint(agent: Baseline, steps: int, seconds: float) -> None:
        curve.append([steps, seconds, _value_so_far(problem, agent)])

    learner.learn(checkpoint, _CHECKPOINTS)
    return {"seconds": curve[-1][1], "curve": curve}


@functools.cache
def _warm_up_torch() -> None:
    """torch imports much of itself at its first update, which is no part of learning."""
    PPOAgent(make_model("Maintenance"), steps=MIN_STEPS).learn()


def _value_so_far(problem: Problem, agent: Any) -> float | None:
    """A point of the learning curve. It is only ever drawn: the last policy is the one scored."""
    with own_warnings():  # a half-trained policy may be unstable
        with suppress(SojournError):  # a policy that explores can only be simulated
            if evaluation := problem.evaluate(agent):
                return evaluation.value
        simulation = problem.simulate(agent, _CHECKPOINTS)
    return None if simulation.stable is False else simulation.mean


def _score(problem: Problem, policy: Any, view: View) -> Record:
    discount = problem.discount
    if isinstance(policy, Agent | Baseline) and policy.discount != discount:
        warn(f"It learned with discount={policy.discount}, and is scored with discount={discount}.")
    simulation = problem.simulate(policy, measured=True)
    scores = {
        "simulated": None if simulation.stable is False else simulation.mean,
        "too_short": simulation.stable is None,
        "batches": simulation.batches.tolist(),
        "measures": {name: each.batches.tolist() for name, each in simulation.measures.items()},
    }
    return scores | _score_on_model(problem, policy, view) if problem.has_model else scores


def _score_on_model(problem: Problem, policy: Any, view: View) -> Record:
    discount, table = problem.discount, problem.table
    acting = as_policy(problem.codec, policy)
    valued = isinstance(acting, Agent) and acting.discount == discount
    asked = np.array(view.sample) if table is None else table.state_vectors
    is_scorable = not (isinstance(policy, RandomPolicy) or why_not_exact(acting, asked))
    is_fixed = is_scorable and choice_probabilities(acting, asked[:1]) is None
    scores: Record = {"is_fixed": is_fixed}
    if valued and (table is None or discount != 1):  # a total has only tightened bounds
        bounds = policy.bounds()
        scores["bounds"] = [problem.at_start(bounds.lower), problem.at_start(bounds.upper)]
        scores["proved"] = bounds.proved
    evaluation = problem.evaluate(acting) if is_scorable else None
    if table is not None and evaluation is not None:
        scores["exact"] = evaluation.value
        if is_fixed:
            rows = table.rows(discount)
            lower = proved_lower(rows, rows.pairs_of(evaluation.actions), TOLERANCE)
            scores["tight_lower"] = problem.at_start(lower)
    return scores | {"portrait": map_policy(problem, acting, view, evaluation, listed=is_fixed)}
