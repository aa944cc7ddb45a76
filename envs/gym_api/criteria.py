"""What a discount means on one clock, and what a table leaves out that a discount would count."""

import math

from sojourn.envs.catalogue.registry import EPISODE_STEPS
from sojourn.envs.gym_api.discovery.discover import Discovery
from sojourn.envs.gym_api.no_table import WITHOUT_TABLE, NoTableError
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.gym_api.wrapper_checks import model_time_limits, step_limits
from sojourn.envs.models.derived import ModelView, OneClockModel
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.errors import SojournError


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
    if not found.model.table.rows(1).times.any():  # the chances of ending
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


def _always_ends_within(found: Discovery, steps: float) -> bool:
    """Whether no path from the start is longer, so that the limit changes nothing."""
    table = found.model.table
    rows, going = table.rows(1), table.start_distribution > 0
    for _ in range(int(min(steps, table.n_states))):
        going, before = going[rows.pair_states] @ rows.transitions > 0, going
        if not going.any() or (going >= before).all():
            break
    return not going.any()


def clock_to_undo(model: object, discount: float | None) -> OneClockModel | None:
    """`model`, if it is on one clock and `discount` is that of the problem it was made from.

    At its `step_discount` it stands for its own steps, and any other discount is refused.
    """
    model = model.source if isinstance(model, TransitionTable) else model
    if isinstance(model, FiniteHorizonModel):
        _require_discount_of_steps(model, discount)
    if not isinstance(model, OneClockModel):
        return None
    if discount == model.discount:
        return model
    if _is_for_steps(model, discount):
        return None
    raise SojournError(
        f"This OneClock was made for discount={model.discount}, and is not equivalent to the "
        f"problem at discount={discount}. Use OneClock(env, discount={discount}), or the "
        "environment without it."
    )


def _require_discount_of_steps(model: object, discount: float | None) -> None:
    while isinstance(model, ModelView) and not isinstance(model, OneClockModel):
        model = model.source
    if isinstance(model, OneClockModel) and model.discount and not _is_for_steps(model, discount):
        raise SojournError(
            "A horizon over OneClock counts the steps of that clock, so pass its step_discount, "
            f"discount={model.step_discount!r}. Or leave OneClock out."
        )


def _is_for_steps(model: OneClockModel, discount: float | None) -> bool:
    return bool(discount and model.step_discount and math.isclose(discount, model.step_discount))
