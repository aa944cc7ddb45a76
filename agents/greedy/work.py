"""What one greedy decision costs."""

import numpy as np

from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import (
    calls_python,
    dynamics_of,
    has_events,
    is_exact,
    is_searched,
    legal_actions,
    strides_of,
)
from sojourn.envs.engine.scenario_count import scenarios_in_place_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Ints
from sojourn.envs.tables.expanding import expand

_PROBED_STATES = 100
PYTHON_SLOWNESS = 30
_COPYING, _DRAWING = 1 / 8, 1 / 3  # the work of each coordinate of a listed outcome, or a scenario


def work_per_decision(model: Model, states: Ints) -> float:
    """About how many outcomes or events one maximization looks at, at compiled speed."""
    slowness: float = PYTHON_SLOWNESS if calls_python(model) else 1
    if has_events(model):
        return 2.0 * slowness * (sum(model.choices) + len(model.high))
    spread = states[:: max(len(states) // _PROBED_STATES, 1)]
    index = StateIndex(model.low, model.high, spread)
    one_each, searched = None, 1
    if is_searched(model):
        one_each = legal_actions(model, index.states, np.zeros(len(index), np.int64))
        searched = 2 * int((model.choices // strides_of(model)).sum())
    rows = expand(model, index, None, limit=len(index), policy=one_each)
    # Scenarios that lead to one state make one entry, but each of them is run.
    scenarios = scenarios_in_place_of(model.max_outcomes)
    runs = rows.transitions.nnz if is_exact(model) else len(rows.actions) * scenarios
    if dynamics_of(model).draws_address:  # each outcome is a run of the whole step
        slowness *= 1 + len(model.high) * (_COPYING if is_exact(model) else _DRAWING)
    return slowness * (searched * float(runs / rows.count) + 10)
