"""Where a search starts: a heuristic or a planner."""

import warnings

from sojourn.agents.online.scoring import best_heuristic, has_events
from sojourn.agents.planners.agents import PIAAgent
from sojourn.agents.planners.planner import MOST_TUNED_STATES
from sojourn.envs.models.callbacks import calls_python
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.errors import SojournWarning
from sojourn.envs.tables.size import estimate_size


def default_start(model: Model, discount: float | None, seed: int, deadline: float) -> StatePolicy:
    """The best heuristic of a large model, if one is stable, and otherwise PIA's fit."""
    if estimate_size(model).states > MOST_TUNED_STATES:
        is_slow = calls_python(model._kernels(True))
        steps = 20_000 if is_slow else 10**6 if has_events(model) else 10**5
        if (rule := best_heuristic(model, discount, steps, seed)) is not None:
            return rule
    planner = PIAAgent(model, discount=discount, seed=seed)
    planner._deadline = deadline
    with warnings.catch_warnings(action="ignore", category=SojournWarning):  # it is only a start
        return planner.learn()
