"""Choosing the form of the file, and measuring what the file's own code loses."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sojourn.agents.export.distilling import collect, distil
from sojourn.agents.export.forms import forms
from sojourn.agents.export.source import docstring
from sojourn.agents.export.teachers import Decide, ModelTeacher, PlayedTeacher, Teacher
from sojourn.agents.racing.budget import Budget, budget_of
from sojourn.agents.racing.race import Race
from sojourn.agents.result import Record
from sojourn.envs.gym_api.stepped import EnvMaker, seeded_globals
from sojourn.envs.support.arguments import check_integer, check_positive
from sojourn.envs.support.atomic_files import PathLike, require_writable, write_text
from sojourn.envs.support.deadline import no_deadline
from sojourn.envs.support.errors import SojournError, warn

logger = logging.getLogger(__name__)
_TOLERATED = 0.01
_CHECKED = 20_000  # decisions
_NEARLY_ALL = 1 - 1e-3  # rounding may turn a near tie
# Shares of the budget that is left.
_CHECKING, _SCREENING, _DISTILLING, _CHOOSING = 0.1, 0.15, 0.65, 0.3


@dataclass(frozen=True)
class Export:
    """What `agent.export` wrote."""

    #: "a table", "formulas", "a network" or "a distilled network".
    form: str
    #: What the file's policy earns less than the agent's, as a share of that, and its 95% interval.
    #: Both are 0 if it acts the same, and NaN if they could not be measured.
    loss: float
    half_width: float
    #: The same in words, as in the file.
    summary: str

    def __str__(self) -> str:
        return self.summary


def export_agent(
    agent: Any,
    to_json: Callable[[], Record],
    maker: EnvMaker | None,
    path: PathLike,
    seconds: float,
    steps: int | None,
    seed: int,
) -> Export:
    """`to_json` gives what the agent's file holds. There is a `maker` if there is no model."""
    seconds, seed = check_positive("seconds", seconds), check_integer("seed", seed)
    steps = None if steps is None else check_integer("steps", steps, 1)
    require_writable(Path(path).parent)
    teacher = ModelTeacher(agent) if maker is None else PlayedTeacher(agent, maker)
    policy: Record = {}
    with suppress(SojournError):  # the user's own code, say, which is distilled
        policy = to_json()
    generator = np.random.default_rng([seed, 1985])  # apart from those on which it learned
    with budget_of(seconds, steps) as budget, no_deadline(), seeded_globals(seed):
        body, found = _choose(teacher, policy, budget, generator)
    masks = "Pass action_mask too." if teacher.gives_masks else ""
    if isinstance(teacher, ModelTeacher) and found.form != "a table":
        masks = "Its action may be illegal or break a joint constraint: enforce those yourself."
    usage = f"Call act(observation). It needs only NumPy. {masks}"
    head = docstring([f"A policy from Sojourn's {type(agent).__name__}.", usage, found.summary])
    write_text(path, head + teacher.interface.source(body))
    logger.info("%s", found)
    if not found.loss + found.half_width < _TOLERATED:
        warn(f"{path} may be over {_TOLERATED:.0%} worse than the agent. {found} Raise seconds.")
    return found


def _choose(
    teacher: Teacher, policy: Record, budget: Budget, generator: np.random.Generator
) -> tuple[str, Export]:
    def load(body: str) -> Decide:
        names: Record = {}
        exec(compile(teacher.interface.source(body), "<exported policy>", "exec"), names)
        deciding: Decide = names["decide"]
        return deciding

    def race(bodies: list[str], portion: Budget) -> Race:
        policies = [teacher.policy, *(teacher.student(load(body)) for body in bodies)]
        return Race(teacher.arena, policies, portion, generator, eliminates=False)

    def loss_of(body: str, portion: Budget) -> tuple[float, float]:
        ran = race([body], portion)
        lead, value = ran.lead(0, 1), abs(ran.value(0).mean)
        if lead.mean and not 0 < value < math.inf:
            return math.nan, math.nan
        # By the rule of three, so large a share of each one's decisions may go wrong unseen.
        unseen = 3 / max(portion.taken / 2, 1)
        return lead.mean / (value or 1), max(lead.half_width / (value or 1), unseen)

    inexact = {}
    for form, body, is_sure in forms(teacher, policy):
        if is_sure:
            said = "It is a table of the agent's action in every state."
            return body, Export(form, 0.0, 0.0, said)
        lessons = teacher.lessons(teacher.student(load(body)), generator)
        _, taught, taken = collect(lessons, budget.portion(_CHECKING), _CHECKED)
        tolerance = 1e-4 * np.abs(taught).max(axis=0) * teacher.interface.actions.is_real
        is_same = np.isclose(taught, taken, 0, tolerance).all(axis=1)
        if is_same.mean() >= _NEARLY_ALL:
            said = f"It took the agent's action in {is_same.sum():,} of {len(taught):,} decisions."
            return body, Export(form, 0.0, 0.0, f"It is the agent's own policy, as {form}. {said}")
        inexact[form] = body
    first = next(iter(inexact.values()), None)
    if first is None or not loss_of(first, budget.portion(_SCREENING))[0] < _TOLERATED / 2:
        distilled = distil(teacher, load, budget.portion(_DISTILLING), generator)
        inexact["a distilled network"] = distilled
    form = next(iter(inexact))
    if len(inexact) > 1:
        ranking = race([*inexact.values()], budget.portion(_CHOOSING)).ranking()
        form = [*inexact][next(each for each in ranking if each) - 1]
    loss, half_width = loss_of(inexact[form], budget.portion(1))
    said = f"it lost {loss:z.2%} ± {half_width:.2%} of the agent's value (95% interval)"
    if not math.isfinite(loss):
        said = "it was unstable" if loss > 0 else "its loss could not be measured"
    about = f"It is {form}, and does not always act as the agent does."
    summary = f"{about} On fresh common random numbers, {said}."
    return inexact[form], Export(form, loss, half_width, summary)
