"""`sojourn rollout` and `sojourn export`, which start from a saved agent."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import click

from sojourn.agents.agent_file import load_agent, read_agent_file
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent
from sojourn.envs.gym_api.stepped import name_of
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.finite_horizon import FiniteHorizonModel, Stationary
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.cli.posing import named_problem, prints_diverted
from sojourn.evaluation.cli.terminal import say
from sojourn.evaluation.cli.wording import simulated
from sojourn.evaluation.comparison.opening import arguments_given, discount_for
from sojourn.evaluation.comparison.problem import arguments_of
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.rollout_files import check_rollout_file, write_played, write_rollout
from sojourn.evaluation.report.tables import wrapped
from sojourn.evaluation.simulation import simulate


def run(
    agent_file: Path,
    problem: str | None,
    pairs: tuple[str, ...],
    discount: float | None,
    horizon: int | None,
    steps: int,
    seed: int,
    score_seconds: float | None,
    control: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    if out is not None:
        check_rollout_file(out)
    with prints_diverted():
        agent, env = _load(agent_file, problem, pairs, horizon)
        policy: StatePolicy = agent
        if discount is None:
            discount = discount_for(agent.discount, horizon)
        if discount is not None and isinstance(env, RestartingModel):
            env = env.source
        if not agent.has_model and out is not None and out.suffix.lower() != ".csv":
            raise SojournError("This agent has no model to draw. Write its run to a .csv file.")
        arguments = (arguments_of(agent.model) if agent.has_model else {}) | arguments_given(env)
        if horizon is not None and agent.has_model:
            policy = _over_horizon(agent, horizon)
            env = env if policy is agent else policy.model
        found = simulate(
            env,
            policy,
            steps=steps,
            seed=seed,
            discount=discount,
            control=control,
            seconds=score_seconds,
        )
    name, costs = (
        (policy.model.name, policy.model.costs)
        if agent.has_model
        else (name_of(cast(Any, env)), False)
    )
    arguments |= {} if horizon is None else {"horizon": horizon}
    if as_json:
        about = {"problem": name, "arguments": arguments, "costs": costs}
        names = ("discount", "steps", "seed", "stable", "mean", "half_width")
        figures = {name: getattr(found, name) for name in names}
        click.echo(json_text({**about, "agent": agent.kind, **figures}))
    else:
        outcome = simulated(found.mean, found.half_width, found.stable, costs, discount)
        title = wording.title(name, arguments, costs, discount)
        click.echo(
            wrapped([*title, f"{agent.kind}: {outcome}, in {found.steps:,} steps from seed {seed}"])
        )
    if out is not None:
        with prints_diverted():
            if agent.has_model:
                written = write_rollout(out, policy, found.steps, seed)
            else:
                written = write_played(out, env, agent, found.steps, seed)
        say(f"Wrote a run of {written:,} steps to {out}.")


def export(out: Path, seconds: float, agent_file: Path, **problem: Any) -> None:
    with prints_diverted():
        found = _load(agent_file, **problem)[0].export(out, seconds=seconds)
    click.echo(wrapped([f"Wrote {out}. {found}"]))


def _load(
    path: Path, problem: str | None, pairs: tuple[str, ...], horizon: int | None
) -> tuple[Agent, EnvLike]:
    """The agent, and the problem that the user names or else that the file holds."""
    content = read_agent_file(path)
    layers = list(_layers(content.get("model")))
    if problem is not None:
        if layers:  # a model holds its horizon, and another is put on it later
            horizon = next((layer["steps"] for layer in layers if "steps" in layer), None)
        env = named_problem(problem, pairs, horizon)
        return load_agent(path, env=env), env
    if pairs:
        raise SojournError("--set gives the arguments of a PROBLEM. Name one after the agent file.")
    if "model" not in content:
        raise SojournError(
            f"{path} holds a policy, but not the environment on which it learned. Name that again, "
            f"with its --set and --horizon: sojourn rollout {path} PROBLEM"
        )
    if layers and layers[-1].get("kind") == "own":
        name = layers[-1].get("name")
        raise SojournError(
            f"{path} learned on your own model, {name}, and a file holds no code. Name it again, "
            f"with its --set: sojourn rollout {path} FILE.py:{name}"
        )
    agent: Agent = load_agent(path)
    return agent, agent.model


def _layers(stored: object) -> Iterator[Record]:
    """A stored model, and those that it is derived from."""
    while isinstance(stored, dict):
        yield stored
        stored = stored.get("source")


def _over_horizon(agent: Agent, horizon: int) -> StatePolicy:
    model = agent.model.source if isinstance(agent.model, RestartingModel) else agent.model
    model = model.source if isinstance(model, TransitionTable) else model
    if not isinstance(model, FiniteHorizonModel):
        return Stationary(FiniteHorizonModel(model, horizon), agent)
    if model.steps != horizon:
        raise SojournError(
            f"The agent learned for a horizon of {model.steps:,}. Leave --horizon out, or solve "
            "the problem again."
        )
    return agent
