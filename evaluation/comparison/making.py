"""Making the exact solver or a planner from settings that are plain values."""

from collections.abc import Mapping, Sequence
from typing import Any

from sojourn.agents.agent import Agent
from sojourn.agents.bases.basis import Polynomial
from sojourn.envs.support.arguments import argument_names, unknown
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
    seeded = [{"seed": seed} for seed in seeds] if "seed" in argument_names(made) else [{}]
    return [made(problem.env, discount=problem.discount, **arguments, **one) for one in seeded]


def settings_of(made: type) -> list[str]:
    """The arguments that settings may hold. `degree` stands for a basis of polynomials."""
    names = (name for name in argument_names(made) if name not in ("env", "discount", "seed"))
    return ["degree" if name == "basis" else name for name in names]
