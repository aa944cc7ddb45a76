"""`sojourn solve`."""

import math
from pathlib import Path
from typing import NamedTuple

import click
import gymnasium as gym
import numpy as np

from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.agents.racing.statistics import gap_at_most, shortfall
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.support.arguments import check_choice, check_integer, check_number
from sojourn.envs.support.atomic_files import require_writable
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.cli.posing import named_problem
from sojourn.evaluation.cli.terminal import prints_diverted, say
from sojourn.evaluation.comparison.candidates import make_planner, settings_of
from sojourn.evaluation.comparison.opening import discount_for, is_own_code
from sojourn.evaluation.comparison.problem import Problem, arguments_of, tightened
from sojourn.evaluation.exact import evaluate
from sojourn.evaluation.records.runs import GAP_SECONDS, Scoring, json_text
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.tables import Table, wrapped
from sojourn.evaluation.report.wording import bounds_name, number, shown, span
from sojourn.evaluation.statistics import simulated_gap

_OPTIMUM, _GAP = "The optimum", "Gap to the optimum"
_LOSSES = 3
_LISTED_FROM_CODE, _LISTED_FROM_A_TABLE = 60, 1000  # states


class _Score(NamedTuple):
    figures: Record  # for the JSON
    facts: dict[str, str]  # the same in words, by their headings
    details: str


def run(
    problem: str,
    pairs: tuple[str, ...],
    agent: str,
    degree: int | None,
    discount: float | None,
    horizon: int | None,
    seed: int,
    seconds: float | None,
    steps: int,
    score_seconds: float | None,
    gap_seconds: float | None,
    save: Path | None,
    as_json: bool,
) -> None:
    made = AGENT_KINDS[check_choice("agent for solve", agent, AGENT_KINDS)]
    options = {"degree": degree, "seconds": seconds}
    settings = {name: value for name, value in options.items() if value is not None}
    for name in settings.keys() - set(settings_of(made)):
        raise SojournError(f"--{name} does not apply to the {agent} agent. Leave it out.")
    gap_seconds = check_number("--gap-seconds", GAP_SECONDS if gap_seconds is None else gap_seconds)
    scoring = Scoring(check_integer("--steps", steps, 1), check_integer("seed", seed))
    if save is not None:
        require_writable(save.parent)
    with prints_diverted():
        env = named_problem(problem, pairs, horizon)
        posed = Problem(env, discount_for(discount, horizon), scoring, score_seconds)
        (solver,) = make_planner(posed, made, [seed], settings)
        fit = _fit(posed, solver, save)
        if posed.table is None or not solver.has_model:
            score = _simulated(posed, solver, gap_seconds)
        else:
            is_generated = arguments_of(posed.model) or is_own_code(problem)
            most = _LISTED_FROM_CODE if is_generated else _LISTED_FROM_A_TABLE
            score = _exact(posed, solver, math.inf if as_json else most)
    click.echo(json_text(fit | score.figures) if as_json else _text(fit, score))


def _fit(problem: Problem, solver: Agent, save: Path | None) -> Record:
    with stopwatch() as watch:
        solver.learn()
        spent = watch.seconds
    if save is not None:
        solver.save(save)
        say(f"Saved the agent to {save}.")
    return {
        "problem": problem.name,
        "arguments": problem.arguments,
        "discount": problem.discount,
        "costs": problem.costs,
        "agent": solver.kind,
        "stop_reason": solver.result.stop_reason,
        "converged": solver.result.converged,
        "seconds": spent,
        "stored_numbers": solver.stored_numbers,
        "fitted_gain": solver.gain,
        "summary": getattr(solver, "summary", None),
    }


def _exact(problem: Problem, solver: Agent, most_listed: float) -> _Score:
    model, discount, costs = problem.model, problem.discount, problem.costs
    evaluation = evaluate(problem.env, solver, discount=discount)
    plain, tight, optimum = solver.bounds(), tightened(solver), problem.find_optimum().value
    values, space = evaluation.values, getattr(problem.env, "observation_space", None)
    if isinstance(space, gym.spaces.Discrete):  # without the state that we add for an episode's end
        values = values[: space.n]
    count, ends = len(values), {"lower": tight.lower, "upper": tight.upper}
    ends |= {"plain_lower": plain.lower, "plain_upper": plain.upper}
    start = {name: problem.at_start(end) for name, end in ends.items()}
    gap = shortfall(evaluation.value, start["upper"] if optimum is None else optimum)
    figures = {
        "value": evaluation.value,
        **({"gain": evaluation.gain} if discount is None else {"values": values}),
        **{name: end if discount is None else end[:count] for name, end in ends.items()},
        "proved": True,
        "tolerance_met": tight.tolerance_met,
        "at_start": start,
        "n_states": count,
        "optimum": optimum,
        "gap": gap,
    }
    facts = {"Its policy": f"{number(shown(evaluation.value, costs))}, exactly"}
    if discount != 1:  # a total has only tightened bounds
        facts[bounds_name(discount, True)] = span(start["plain_lower"], start["plain_upper"], costs)
    facts["Tightened"] = span(start["lower"], start["upper"], costs)
    facts[_OPTIMUM] = number(shown(optimum, costs))
    facts[_GAP] = "at most " * (optimum is None and gap is not None) + wording.percent(gap)
    if count > most_listed:
        return _Score(figures, facts, f"--json lists the action in each of the {count:,} states.")
    states = [model.state_label(at) for at in model.table.state_vectors[:count].tolist()]
    actions = [model.action_label(action) for action in evaluation.actions[:count].tolist()]
    figures |= {"states": states, "policy": actions}
    figures["relative_values" if discount is None else "values"] = values
    title = ("relative " if discount is None else "") + ("cost" if costs else "value")
    largest = float(abs(values[np.isfinite(values)]).max(initial=0))
    cells = [number(value, largest) for value in shown(values, costs).tolist()]
    rows = list(zip(states, actions, cells, strict=True))
    return _Score(figures, facts, Table(["State", "Action", title.capitalize()], rows, 2).text())


def _simulated(problem: Problem, solver: Agent, gap_seconds: float) -> _Score:
    found = problem.simulate(solver)
    bounds = solver.bounds() if problem.has_model and solver.has_model else None
    optimum, costs = problem.find_optimum(), problem.costs
    at_most = gap_at_most(found.mean - found.half_width if found.stable else None, optimum.upper)
    facts = {"Its policy": wording.simulated(found, costs)}
    if bounds and not bounds.proved and wording.is_telling(bounds.lower, bounds.upper, found.mean):
        sampled = span(bounds.lower, bounds.upper, costs)
        facts[bounds_name(problem.discount, False)] = f"{sampled}, from sampled states"
    facts[_OPTIMUM] = number(shown(optimum.value, costs)) or span(None, optimum.upper, costs)
    facts[_OPTIMUM] += f", from theory ({optimum.rule})" if optimum.rule else ""
    if at_most is not None:
        facts[_GAP] = f"{wording.at_most(at_most)} of it (from that bound, and the simulation)"
    gap = estimate = None
    if optimum.value and found.stable is not False:
        gap = simulated_gap(found.batches, optimum.value, optimum.batches)
        facts[_GAP] = f"{wording.share_interval(*gap)} (simulated, 95%)"
    elif gap_seconds and problem.needs_estimates(optimum) and found.stable is not False:
        estimate = problem.estimate_gap(solver, gap_seconds)
        text = wording.estimated_gap(estimate.mean, estimate.half_width)
        told = f"{text}{' of its value' * ('%' in text)} (an estimate, not a bound)"
        facts["Estimated gap"] = told if text else "could not be told: see the warning"
    losses = estimate.losses if estimate else ()
    why_no_table = problem.why_untabled if problem.table is None else None
    figures = {
        "value": found.mean,
        **({"gain": found.mean} if problem.discount is None else {"values": None}),
        "half_width": found.half_width,
        "stable": found.stable,
        "lower": bounds and bounds.lower,
        "upper": bounds and bounds.upper,
        "proved": bool(bounds and bounds.proved),
        "optimum": optimum.value,
        "optimal_rule": optimum.rule,
        "optimum_at_most": optimum.upper if optimum.value is None else optimum.value,
        "gap": gap and gap.mean,
        "gap_half_width": gap and gap.half_width,
        "gap_at_most": at_most,
        "estimated_gap": estimate and estimate.mean,
        "estimated_gap_half_width": estimate and estimate.half_width,
        "estimated_losses": [each._asdict() for each in losses],
        "why_no_table": why_no_table,
    }
    details = [why_no_table or "", *["", "Where it seems to lose most:"] * bool(losses)]
    for at in losses[:_LOSSES]:
        details += [f"In {at.state}, {at.better} gains {at.advantage:.3g} over {at.action}."]
    return _Score(figures, facts, wrapped(details))


def _text(fit: Record, score: _Score) -> str:
    size = f"{fit['stored_numbers']:,} numbers, {wording.duration(fit['seconds'])}"
    facts = {"Agent": f"{fit['agent']} ({fit['stop_reason']}), {size}"} | score.facts
    meanings = wording.meanings_of_bounds(fit["discount"])
    parts = [
        wrapped(wording.title(fit["problem"], fit["arguments"], fit["costs"], fit["discount"])),
        "\n".join(f"{key:<22}{fact}" for key, fact in facts.items() if fact),
        wrapped(f"{key}: {meanings[key]}" for key in facts if key in meanings),
        wrapped((fit["summary"] or "").splitlines()),
    ]
    return "\n\n".join(filter(None, [*parts, score.details]))
