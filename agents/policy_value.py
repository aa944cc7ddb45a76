"""The value of a given policy, fitted on the states that it visits."""

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.projections import Projection, galerkin
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import has_events
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.exploring import rows_of

_RUNS = 8
_PILOT_STATES = 6000
_BLEND = 20  # `Fitting.residual_weight`, in decisions. On re-entrant lines it halves an interval


def visited_by(
    model: Model,
    policy: StatePolicy | None,
    discount: float | None,
    count: int,
    generator: np.random.Generator,
    explore: float = 0.02,
) -> Ints:
    every = _spacing(model)
    rollouts = Rollouts(model, policy, _RUNS, generator, discount=discount, explore=explore)
    rollouts.run(every * count // _RUNS, record_every=every)
    return rollouts.visited


def _spacing(model: Model) -> int:
    return 2 * len(model.high) * (5 if has_events(model) else 1)


def fitted_value(
    features: Features, discount: float | None, states: Ints, actions: Ints, projection: Projection
) -> FittedValue:
    """The value of the policy that takes `actions` in the `states` that it visits."""
    if not features.is_compiled:
        raise SojournError(
            "Fitting a policy's value needs a basis of polynomials, splines or bends, over "
            "coordinates with at most a few million values each."
        )
    distinct, firsts, counts = np.unique(states, return_index=True, return_counts=True, axis=0)
    rows = rows_of(features.model, distinct, discount, actions[firsts])
    fitting = Fitting(rows, features, counts.astype(np.float64))
    return fitting.fitted(projection(fitting, np.arange(len(distinct))))


def control_for(
    model: Model, policy: StatePolicy, discount: float | None, generator: np.random.Generator
) -> FittedValue:
    """A w to serve as a control variate for `policy`, fitted on a pilot run."""
    states = visited_by(model, policy, discount, _PILOT_STATES, generator, explore=0.0)
    return control_at(model, policy, discount, states)


def value_of(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    count: int,
    generator: np.random.Generator,
) -> FittedValue:
    """The same on about `count` states, with a true level and not only true changes."""
    rollouts, states = Rollouts(model, policy, _RUNS, generator, discount=discount), []
    every = _spacing(model)
    pieces = min(every, count // _RUNS)
    for _ in range(pieces):  # the odd step shifts each, lest a clock be seen only at some times
        rollouts.run(every * (count // _RUNS // pieces) + 1, record_every=every)
        states.append(rollouts.visited)
    if discount not in (None, 1) and model.terminal_state is not None:  # no run acts there
        states.append(np.tile(model.terminal_state, (count // 10, 1)))
    return control_at(model, policy, discount, np.vstack(states))


def control_at(
    model: Model, policy: StatePolicy, discount: float | None, states: Ints
) -> FittedValue:
    """The same, fitted on `states` that the policy has visited."""

    def blended(fitting: Fitting, pairs: Ints) -> Floats:
        stay = np.average(fitting.rows.times[pairs], weights=fitting.weights)
        fitting.residual_weight = _BLEND * float(stay)
        return galerkin(fitting, pairs)

    features = quadratic_form(model, states)
    return fitted_value(features, discount, states, decide(policy, states), blended)
