"""Making the exact solver or a planner from settings that are plain values."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from sojourn.agents.agent import Agent
from sojourn.agents.bases.basis import Polynomial
from sojourn.envs.support.arguments import unknown
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.comparison.problem import Problem


def make_planner(
    problem: Problem, made: Any, seeds: Sequence[int], settings: Mapping[str, Any]
) -> list[Agent]:
    """One for each seed, or just one if it takes no seed."""
    for name in (name for name in settings if name not in settings_of(made)):
        raise unknown(f"setting of {made.__name__}", name, settings_of(made))
    arguments = dict(settings)
    if "degree" in arguments:
        arguments["basis"] = Polynomial(arguments.pop("degree"))
    if made.kind == "exact":
        estimate_size(problem.model).require_fit(problem.model)
    seeded = [{"seed": seed} for seed in seeds] if "seed" in _parameters(made) else [{}]
    return [made(problem.env, discount=problem.discount, **arguments, **one) for one in seeded]


def settings_of(made: type) -> list[str]:
    """The arguments that settings may hold. `degree` stands for a basis of polynomials."""
    names = (name for name in _parameters(made) if name not in ("env", "discount", "seed"))
    return ["degree" if name == "basis" else name for name in names]


def _parameters(made: type) -> list[str]:
    """The arguments of a class, with those that it hands on to its parents."""
    names: list[str] = []
    for parent in (each for each in made.__mro__ if "__init__" in vars(each)):
        found = inspect.getfullargspec(vars(parent)["__init__"])
        names += [name for name in found.args[1:] + found.kwonlyargs if name not in names]
        if found.varkw is None:
            break
    return names
