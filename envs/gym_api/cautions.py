"""Warnings that a table's problem may not be the one that the user has in mind."""

import math

from sojourn.envs.catalogue.registry import EPISODE_STEPS
from sojourn.envs.gym_api.discovery.discover import Discovery
from sojourn.envs.gym_api.no_table import WITHOUT_TABLE, NoTableError
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.gym_api.wrapper_checks import model_time_limits, step_limits
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.model import Model


def check_criterion(env: object, found: Discovery, discount: float | None) -> None:
    """Say what a table that was found leaves out, where that matters under `discount`."""
    name = found.model.name
    if found.approximates_durations and discount is not None and 0 < discount < 1:
        warn_once(
            f"The table of {name} takes its random durations for gamma variables with their mean "
            "and variance, and pays each reward at the start of its step. So its discounted values "
            "are approximate. The long run is exact."
        )
    limits = step_limits(env)
    limits += [] if found.time_limit is None else [found.time_limit or math.inf]
    if discount != 1 or not limits or _always_ends_within(found, min(limits)):
        return
    if not _can_end(found):
        raise NoTableError(
            f"An episode of {name} ends only at its time limit, which its observation does not "
            f"show and so its table leaves out. {_remedy(min(limits))} {WITHOUT_TABLE}"
        )
    _warn_of_limit(name, min(limits))


def check_time_limits(env: object, model: Model) -> None:
    """For the total reward of a Sojourn environment. Nobody chose the limit of `gym.make`."""
    longest = model.steps if isinstance(model, FiniteHorizonModel) else math.inf
    limits = [steps for steps in step_limits(env) if steps != EPISODE_STEPS and steps < longest]
    if model.terminal_state is not None and (limits or model_time_limits(env)):
        _warn_of_limit(model.name, min(limits, default=math.inf))


def _warn_of_limit(name: str, steps: float) -> None:
    warn_once(
        f"The table of {name} leaves out its time limit, so discount=1 gives the total reward "
        f"until an episode terminates, however long that takes. {_remedy(steps)}"
    )


def _remedy(steps: float) -> str:
    given = "..." if math.isinf(steps) else steps
    return f"For the total reward within that limit, pass FiniteHorizon(env, steps={given})."


def _can_end(found: Discovery) -> bool:
    return bool(found.model.table.rows(1).times.any())


def _always_ends_within(found: Discovery, steps: float) -> bool:
    """Whether no path from the start is longer, so that the limit changes nothing."""
    table = found.model.table
    rows, going = table.rows(1), table.start_distribution > 0
    for _ in range(int(min(steps, table.n_states))):
        going, before = going[rows.pair_states] @ rows.transitions > 0, going
        if not going.any() or (going >= before).all():
            break
    return not going.any()
