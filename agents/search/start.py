"""Where a search starts: a policy, the states that it visits, and its fitted value."""

import warnings

import numpy as np

from sojourn.agents.bases.basis import Basis
from sojourn.agents.online.greedy_policy import FittedValue
from sojourn.agents.online.rollouts import Rollouts
from sojourn.agents.online.scoring import has_events, rough_score
from sojourn.agents.planners.agents import PIAAgent
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.planner import MOST_TUNED_STATES
from sojourn.agents.planners.projections import least_squares
from sojourn.agents.planners.sampled import rows_of
from sojourn.agents.policies import as_policy
from sojourn.agents.search.basis import quadratic_form
from sojourn.envs.faces.codec import Codec
from sojourn.envs.models.callbacks import calls_python
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.envs.tables.size import estimate_size


def default_start(model: Model, discount: float | None, seed: int, deadline: float) -> StatePolicy:
    """The best heuristic of a large model, if one is stable, and otherwise PIA's fit."""
    if estimate_size(model).states > MOST_TUNED_STATES:
        rules = [as_policy(Codec(model), rule) for rule in model.heuristics().values()]
        steps = (
            20_000 if calls_python(model._kernels(True)) else 10**6 if has_events(model) else 10**5
        )
        scores = [rough_score(model, rule, discount, steps, seed) for rule in rules]
        if max(scores, default=-np.inf) > -np.inf:
            return rules[int(np.argmax(scores))]
    planner = PIAAgent(model, discount=discount, seed=seed)
    planner._deadline = deadline
    with warnings.catch_warnings(action="ignore", category=SojournWarning):  # it is only a start
        return planner.learn()


def visited_by(
    model: Model,
    policy: StatePolicy,
    discount: float | None,
    count: int,
    generator: np.random.Generator,
) -> Ints:
    runs, every = 8, 2 * len(model.high) * (5 if has_events(model) else 1)
    rollouts = Rollouts(model, policy, runs, generator, discount=discount, explore=0.02)
    rollouts.run(every * count // runs, record_every=every)
    return rollouts.visited


def fitted_value(
    model: Model, basis: Basis | None, discount: float | None, states: Ints, actions: Ints
) -> FittedValue:
    """The value of the policy that takes `actions` in the `states` that it visits."""
    features = (
        quadratic_form(model, states) if basis is None else basis._bind(model, states.max(axis=0))
    )
    if not features.is_compiled:
        raise SojournError(
            "PolicySearchAgent needs a basis of polynomials, splines or bends, over coordinates "
            "with at most a few million values each."
        )
    distinct, firsts, counts = np.unique(states, return_index=True, return_counts=True, axis=0)
    rows = rows_of(model, distinct, discount, actions[firsts])
    fitting = Fitting(rows, features, counts.astype(np.float64))
    return fitting.fitted(least_squares(fitting, np.arange(len(distinct))))
