"""`sojourn solve`."""

import math
from pathlib import Path
from typing import Any

import click
import gymnasium as gym
import numpy as np

from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.support.arguments import check_choice, check_integer, check_number
from sojourn.envs.support.atomic_files import require_writable
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.cli.posing import named_problem, prints_diverted
from sojourn.evaluation.cli.terminal import say
from sojourn.evaluation.cli.wording import simulated
from sojourn.evaluation.comparison.candidates import make_planner, settings_of
from sojourn.evaluation.comparison.compare import GAP_SECONDS
from sojourn.evaluation.comparison.opening import discount_for, is_own_code
from sojourn.evaluation.comparison.problem import Problem, arguments_of
from sojourn.evaluation.comparison.reference import find_optimum, tightened
from sojourn.evaluation.exact import evaluate
from sojourn.evaluation.gap import Loss
from sojourn.evaluation.records.gaps import simulated_gap
from sojourn.evaluation.records.runs import Scoring, json_text
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.tables import Table, wrapped
from sojourn.evaluation.statistics.gaps import gap_at_most, shortfall

_LOSSES = 3
_LISTED_FROM_CODE, _LISTED_FROM_A_TABLE = 60, 1000  # states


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
        posed = Problem(
            named_problem(problem, pairs, horizon), discount_for(discount, horizon), score_seconds
        )
        (solver,) = make_planner(posed, made, [seed], settings)
        found = _fit(posed, solver, save)
        if posed.table is None or not solver.has_model:
            found |= _estimates(posed, solver, scoring, gap_seconds)
        else:
            is_generated = arguments_of(posed.model) or is_own_code(problem)
            most = _LISTED_FROM_CODE if is_generated else _LISTED_FROM_A_TABLE
            found |= _exact_figures(posed, solver, math.inf if as_json else most)
    click.echo(json_text(found) if as_json else _text(found))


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
        "costs": problem.has_model and problem.model.costs,
        "agent": solver.kind,
        "stop_reason": solver.result.stop_reason,
        "converged": solver.result.converged,
        "seconds": spent,
        "stored_numbers": solver.stored_numbers,
        "fitted_gain": solver.gain,
        "summary": getattr(solver, "summary", None),
    }


def _exact_figures(problem: Problem, solver: Agent, most_listed: float) -> Record:
    model, discount = problem.model, problem.discount
    evaluation = evaluate(problem.env, solver, discount=discount)
    plain, tight = solver.bounds(), tightened(solver)
    count = _own_states(problem, len(evaluation.actions))
    ends = {"lower": tight.lower, "upper": tight.upper}
    ends |= {"plain_lower": plain.lower, "plain_upper": plain.upper}
    found = {
        "value": evaluation.value,
        **(
            {"gain": evaluation.gain} if discount is None else {"values": evaluation.values[:count]}
        ),
        **{name: end if discount is None else end[:count] for name, end in ends.items()},
        "proved": True,
        "tolerance_met": tight.tolerance_met,
        "at_start": {name: problem.at_start(end) for name, end in ends.items()},
        "n_states": count,
    }
    optimum = find_optimum(problem)
    best = problem.at_start(tight.upper) if optimum.value is None else optimum.value
    found |= {"optimum": optimum.value, "gap": shortfall(evaluation.value, best)}
    if count <= most_listed:
        found["states"] = [
            model.state_label(at) for at in model.table.state_vectors[:count].tolist()
        ]
        found["policy"] = [model.action_label(act) for act in evaluation.actions[:count].tolist()]
        found["relative_values" if discount is None else "values"] = evaluation.values[:count]
    return found


def _own_states(problem: Problem, count: int) -> int:
    """Gymnasium's states, without the one that we add for the end of an episode."""
    space = getattr(problem.env, "observation_space", None)
    return min(int(space.n), count) if isinstance(space, gym.spaces.Discrete) else count


def _estimates(problem: Problem, solver: Agent, scoring: Scoring, gap_seconds: float) -> Record:
    simulation = problem.simulate(solver, scoring.steps, scoring.simulation_seed)
    bounds = solver.bounds() if problem.has_model and solver.has_model else None
    optimum = find_optimum(problem)
    least = simulation.mean - simulation.half_width if simulation.stable else None
    gap = estimate = None
    if optimum.value and simulation.stable is not False:
        gap = simulated_gap(simulation.batches, optimum.value, optimum.simulated(problem, scoring))
    elif gap_seconds and optimum.needs_estimates(problem) and simulation.stable is not False:
        estimate = problem.estimate_gap(solver, gap_seconds, scoring.simulation_seed)
    return {
        "value": simulation.mean,
        **({"gain": simulation.mean} if problem.discount is None else {"values": None}),
        "half_width": simulation.half_width,
        "stable": simulation.stable,
        "lower": bounds and bounds.lower,
        "upper": bounds and bounds.upper,
        "proved": bool(bounds and bounds.proved),
        "optimum": optimum.value,
        "optimal_rule": optimum.rule,
        "optimum_at_most": optimum.upper if optimum.value is None else optimum.value,
        "gap": gap and gap.mean,
        "gap_half_width": gap and gap.half_width,
        "gap_at_most": gap_at_most(least, optimum.upper),
        "estimated_gap": estimate and estimate.mean,
        "estimated_gap_half_width": estimate and estimate.half_width,
        "estimated_losses": [each._asdict() for each in estimate.losses] if estimate else [],
        "why_no_table": problem.why_untabled if problem.table is None else None,
    }


def _text(found: Record) -> str:
    costs, discount = found["costs"], found["discount"]
    value = wording.shown(found["value"], costs)
    bounds = wording.bounds_name(discount, found["proved"])

    def between(lower: Any, upper: Any) -> str:
        return wording.span(*wording.shown_ends(lower, upper, costs))

    facts = {
        "Agent": f"{found['agent']} ({found['stop_reason']}), {found['stored_numbers']:,} numbers, "
        f"{wording.duration(found['seconds'])}"
    }
    if "at_start" in found:
        ends = found["at_start"]
        facts["Its policy"] = f"{wording.number(value)}, exactly"
        if discount != 1:  # a total has only tightened bounds
            facts[bounds] = between(ends["plain_lower"], ends["plain_upper"])
        facts["Tightened"] = between(ends["lower"], ends["upper"])
        facts["The optimum"] = wording.number(wording.shown(found["optimum"], costs))
        gap = wording.percent(found["gap"])
        facts["Gap to the optimum"] = f"at most {gap}" if gap and found["optimum"] is None else gap
    else:
        figures = found["value"], found["half_width"], found["stable"]
        facts["Its policy"] = simulated(*figures, costs, discount)
        if (
            found["lower"] is not None
            and not found["proved"]
            and wording.is_telling(found["lower"], found["upper"], found["value"])
        ):
            facts[bounds] = f"{between(found['lower'], found['upper'])}, from sampled states"
        facts["The optimum"] = between(None, found["optimum_at_most"])
        if found["optimum"] is not None:
            best = wording.number(wording.shown(found["optimum"], costs))
            facts["The optimum"] = best + (
                f", from theory ({rule})" if (rule := found["optimal_rule"]) else ""
            )
        gap = wording.share_interval(found["gap"], found["gap_half_width"])
        facts["Gap to the optimum"] = gap and f"{gap} (simulated, 95%)"
        if not gap and (gap := wording.at_most(found["gap_at_most"])):
            facts["Gap to the optimum"] = f"{gap} of it (from that bound, and the simulation)"
        gap = wording.estimated_gap(found["estimated_gap"], found["estimated_gap_half_width"])
        unit = " of its value" * ("%" in gap)
        facts["Estimated gap"] = gap and f"{gap}{unit} (an estimate, not a bound)"
        if found["estimated_gap"] is not None and not gap:
            facts["Estimated gap"] = "could not be told: see the warning"
    title = wording.title(found["problem"], found["arguments"], costs, discount)
    parts = [wrapped(title), "\n".join(f"{key:<22}{fact}" for key, fact in facts.items() if fact)]
    meanings = wording.meanings_of_bounds(discount)
    parts.append(wrapped(f"{key}: {meanings[key]}" for key in facts if key in meanings))
    if found["summary"]:
        parts.append(wrapped(found["summary"].splitlines()))
    if "policy" in found:
        parts.append(_policy(found).text())
    elif "n_states" in found:
        parts.append(f"--json lists the action in each of the {found['n_states']:,} states.")
    else:
        parts += [wrapped([why])] if (why := found["why_no_table"]) else []
        if losses := [Loss(**each) for each in found["estimated_losses"][:_LOSSES]]:
            parts.append(wrapped(["Where it seems to lose most:", *map(_loss_line, losses)]))
    return "\n\n".join(filter(None, parts))


def _loss_line(loss: Loss) -> str:
    return f"In {loss.state}, {loss.better} gains {loss.advantage:.3g} over {loss.action}."


def _policy(found: Record) -> Table:
    relative = "relative_values" in found
    values = wording.shown(found["relative_values" if relative else "values"], found["costs"])
    title = ("relative " if relative else "") + ("cost" if found["costs"] else "value")
    largest = float(abs(values[np.isfinite(values)]).max(initial=0))
    cells = [wording.number(value, largest) for value in values.tolist()]
    return Table(
        {"State": found["states"], "Action": found["policy"], title.capitalize(): cells}, 2
    )
