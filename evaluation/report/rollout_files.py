"""The start of a run as a CSV file or a GIF animation."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sojourn.agents.policies import PolicyLike
from sojourn.envs.engine.process import shown_states
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.atomic_files import replacing, require_writable, write_text
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import track
from sojourn.evaluation.report.rollout_arrays import rollout, rollout_csv
from sojourn.evaluation.report.tables import csv_text
from sojourn.evaluation.report.wording import shown
from sojourn.evaluation.trajectory import Decision, trajectory

MOST_STEPS = {".csv": 100_000, ".gif": 200}
_FRAME_MILLISECONDS = 250


def check_rollout_file(path: Path) -> None:
    if path.suffix.lower() not in MOST_STEPS:
        raise SojournError(f"Cannot write a rollout to {path}. End its name in .csv or .gif.")
    require_writable(path.parent)


def write_rollout(path: Path, policy: StatePolicy, steps: int, seed: int) -> int:
    """Write as many of the steps as the format takes, and return how many that is."""
    model, kind = policy.model, path.suffix.lower()
    steps = min(steps, MOST_STEPS[kind])
    with track(f"Writing {path.name}", steps) as advance:

        def decisions() -> Iterator[Decision]:
            for decision in trajectory(model, policy, steps, seed):
                yield decision
                advance(1)

        (_write_csv if kind == ".csv" else _write_gif)(path, model, decisions())
    return steps


def write_played(path: Path, env: EnvLike, policy: PolicyLike, steps: int, seed: int) -> int:
    """As `write_rollout`, through the environment's own step. Only a CSV file can be written."""
    steps = min(steps, MOST_STEPS[".csv"])
    write_text(path, rollout_csv(rollout(env, policy, steps=steps, seed=seed)))
    return steps


def _write_csv(path: Path, model: Model, decisions: Iterable[Decision]) -> None:
    header = ["step", "episode", "time", "state", "action", "duration"]
    header += ["cost" if model.costs else "reward"]
    header += model.coordinate_names if model.has_vectors else []

    def row(step: int, each: Decision) -> list[Any]:
        labels = model.state_label(each.state), model.action_label(each.action)
        cells = [step, each.episode, each.time, *labels, each.duration]
        state = shown_states(model, each.state).tolist()
        return [*cells, shown(each.reward, model.costs), *state][: len(header)]

    write_text(path, csv_text(header, (row(*numbered) for numbered in enumerate(decisions))))


def _write_gif(path: Path, model: Model, decisions: Iterable[Decision]) -> None:
    from PIL import Image

    from sojourn.envs.rendering import render_state

    pixels = (
        render_state(model, each.state, "rgb_array", action=each.action, time=each.time)
        for each in decisions
    )
    first, *rest = (Image.fromarray(frame).quantize(128) for frame in pixels)
    with replacing(path) as scratch:
        first.save(scratch, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)
