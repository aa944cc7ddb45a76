"""`sojourn rollout` and `sojourn export`, which start from a saved agent."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import click
import numpy as np

from sojourn.agents.agent_file import load_agent, read_agent_file
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent
from sojourn.envs.engine.process import shown_states
from sojourn.envs.gym_api.stepped import name_of
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.finite_horizon import FiniteHorizonModel, Stationary
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.atomic_files import replacing, require_writable, write_text
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import track
from sojourn.evaluation.cli.posing import named_problem
from sojourn.evaluation.cli.terminal import prints_diverted, say
from sojourn.evaluation.comparison.opening import arguments_given, discount_for
from sojourn.evaluation.comparison.problem import arguments_of
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.report import wording
from sojourn.evaluation.report.rollout_arrays import rollout, step_columns
from sojourn.evaluation.report.tables import csv_text, wrapped
from sojourn.evaluation.simulation import simulate
from sojourn.evaluation.trajectory import Decision, trajectory

MOST_STEPS = {".csv": 100_000, ".gif": 200}
_FRAME_MILLISECONDS = 250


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
        if out.suffix.lower() not in MOST_STEPS:
            raise SojournError(f"Cannot write a rollout to {out}. End its name in .csv or .gif.")
        require_writable(out.parent)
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
        options: Record = {"steps": steps, "seed": seed, "seconds": score_seconds}
        found = simulate(env, policy, discount=discount, control=control, **options)
    name = policy.model.name if agent.has_model else name_of(cast(Any, env))
    costs = agent.has_model and policy.model.costs
    arguments |= {} if horizon is None else {"horizon": horizon}
    if as_json:
        about = {"problem": name, "arguments": arguments, "costs": costs}
        names = ("discount", "steps", "seed", "stable", "mean", "half_width")
        figures = {name: getattr(found, name) for name in names}
        click.echo(json_text({**about, "agent": agent.kind, **figures}))
    else:
        outcome = f"{wording.simulated(found, costs)}, in {found.steps:,} steps from seed {seed}"
        title = wording.title(name, arguments, costs, discount)
        click.echo(wrapped([*title, f"{agent.kind}: {outcome}"]))
    if out is not None:
        steps = min(found.steps, MOST_STEPS[out.suffix.lower()])
        with prints_diverted(), track(f"Writing {out.name}"):
            if not agent.has_model:
                _write_played(out, env, agent, steps, seed)
            else:
                write = _write_csv if out.suffix.lower() == ".csv" else _write_gif
                write(out, policy.model, trajectory(policy.model, policy, steps, seed))
        say(f"Wrote a run of {steps:,} steps to {out}.")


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


def _write_played(path: Path, env: EnvLike, agent: Agent, steps: int, seed: int) -> None:
    columns = {"step": range(steps)} | step_columns(rollout(env, agent, steps=steps, seed=seed))
    rows = zip(*(np.asarray(each).tolist() for each in columns.values()), strict=True)
    write_text(path, csv_text(list(columns), rows))


def _write_csv(path: Path, model: Model, decisions: list[Decision]) -> None:
    header = ["step", "episode", "time", "state", "action", "duration"]
    header += ["cost" if model.costs else "reward"]
    header += model.coordinate_names if model.has_vectors else []

    def row(step: int, each: Decision) -> list[Any]:
        labels = model.state_label(each.state), model.action_label(each.action)
        cells = [step, each.episode, each.time, *labels, each.duration]
        state = shown_states(model, each.state).tolist()
        return [*cells, wording.shown(each.reward, model.costs), *state][: len(header)]

    write_text(path, csv_text(header, (row(*numbered) for numbered in enumerate(decisions))))


def _write_gif(path: Path, model: Model, decisions: list[Decision]) -> None:
    from PIL import Image

    from sojourn.envs.rendering import render_state

    pixels = (
        render_state(model, each.state, "rgb_array", action=each.action, time=each.time)
        for each in decisions
    )
    first, *rest = (Image.fromarray(frame).quantize(128) for frame in pixels)
    with replacing(path) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)
