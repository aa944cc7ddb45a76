"""Whether a problem's episodes can end, without which `discount=1` has no meaning."""

from itertools import islice

import numpy as np

from sojourn.envs.models.model import Model
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import explore
from sojourn.envs.tables.size import estimate_size

_EXPLORED_STEPS = 1000


def require_ending(model: Model, discount: float | None) -> None:
    """Refuse `discount=1` for a problem that can never end.

    A model that declares a terminal state is taken at its word. Otherwise some state must stay put
    and pay nothing: the table shows if one does, and without a table explorers look for one.
    """
    if discount != 1 or model.terminal_state is not None or vars(model).get("_can_end"):
        return
    has_table = estimate_size(model).fits
    if model.table.rows(1.0).times.any() if has_table else _finds_an_end(model):
        vars(model)["_can_end"] = True
        return
    found = "never ends" if has_table else "has no terminal_state, and no end of it was found"
    raise SojournError(
        f"discount=1 is the total reward of an episode, but {model.name} {found}. For the long-run "
        "reward per unit of time, leave it out (discount=None). For the total over some steps, use "
        "FiniteHorizon(env, steps=...). If it does end, declare its terminal_state, or in a "
        "Simulator define ends()."
    )


def _finds_an_end(model: Model) -> bool:
    explorers = explore(model, 1.0, np.random.default_rng(0))
    return any(rows.times.any() for rows, _ in islice(explorers, _EXPLORED_STEPS))
