"""What a discount means for a problem on one clock."""

import math

from sojourn.envs.models.derived import ModelView, OneClockModel
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.errors import SojournError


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
