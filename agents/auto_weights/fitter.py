"""One round of the tuner: from a recipe to a basis, its weights, and the planner's fit."""

from collections.abc import Callable
from typing import NamedTuple

from sojourn.agents.auto_weights.recipes import AGGREGATION, Recipe, Style, Variation
from sojourn.agents.auto_weights.scorer import LEAST_SCORE, Scorer, Trial
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.auto_weights.table_scorer import TableScorer
from sojourn.agents.bases.basis import Basis, bind, joined, offered_by
from sojourn.agents.bases.features import Features
from sojourn.agents.default_bases.crossings import Interactions
from sojourn.agents.default_bases.graded import POLYNOMIALS, grouped
from sojourn.agents.default_bases.shaped import COORDINATES, CROSSED_CURVES, shaped, totals_of
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.backward import backward_values, without_clock
from sojourn.agents.planners.fitting import Fit, Fitting
from sojourn.agents.result import Record, Result, StopReason
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import warn
from sojourn.envs.tables.exploring import needs_compiled_basis

_UNIFORM_SHARE = 1e-4  # of the weight, spread over all known states
_STATES_PER_FUNCTION = 6  # with fewer, a fit follows the accidents of its sample
_LONG_HORIZON = 1e4


class FitMethod(NamedTuple):
    """A planner, as the tuner runs it."""

    #: A few iterations from a policy, or with the flag, the algorithm as printed to its end.
    refit: Callable[[Fitting, StatePolicy, Style, bool], Fit]
    projection: str | None  # replaces that of every recipe
    variations: tuple[Variation, ...]
    most_functions: int = 1000
    most_states: int = 10**6


class Fitter:
    """`basis` replaces those of the recipes, and `added` joins them."""

    def __init__(
        self,
        scorer: Scorer,
        method: FitMethod,
        basis: Basis | None,
        added: Basis | None,
        zero_at: Ints | None,
    ) -> None:
        self.scorer, self.method, self.basis = scorer, method, basis
        self._added, self._zero_at = added, zero_at
        self._interactions, self.fits = Interactions(), 0
        self._grouped: FittedValue | None = None  # the last fit on groups, which makes the next

    def fit(
        self, recipe: Recipe, first: Trial, best: Trial, visits: Floats
    ) -> tuple[list[FittedValue], Record]:
        """From the policy of `first`. Return a w for each step from the best one to the fit."""
        scorer, style, horizon = self.scorer, recipe.style, recipe.horizon
        style = style._replace(projection=self.method.projection or style.projection)
        features, name = self._features(recipe, first, visits)
        is_complete = isinstance(scorer, TableScorer) and features.size >= len(scorer.states)
        is_tabular, size = is_complete or name == AGGREGATION, scorer.states_for(features)
        if is_tabular or scorer.structure.clock is not None:
            # Without any horizon, the equations of a policy that never ends have no solution.
            is_endless = is_tabular and scorer.discount == 1 and first.score <= LEAST_SCORE
            horizon = _LONG_HORIZON if is_endless else None
        weights = visits ** (0.0 if is_complete else style.power)
        weights = weights / weights.sum() + _UNIFORM_SHARE / len(weights)
        size = size if is_tabular else min(size, self.method.most_states)
        fitting = scorer.fitting(features, weights, size, self._zero_at)
        stay = fitting.weights @ fitting.rows.spans[fitting.rows.pair_starts[:-1]]
        fitting.residual_weight = style.damping * stay
        fitting.extra_decay = 0.0 if horizon is None else 1 / (horizon * stay)
        if recipe.bootstraps and first.fitted is not None:
            fitting.bootstrap_from(first.fitted.at(fitting.states))
        (theta, result), method = self._solve(fitting, first.policy, style, is_tabular)
        record: Record = {"basis": name, "functions": features.size, "states": fitting.count}
        record |= {"weight_power": style.power, "method": method, "horizon": horizon}
        record |= {"stop_reason": str(result.stop_reason), "a0": float(theta[0])}
        fits = [fitting.fitted(theta)]
        self._grouped = fits[0] if name == AGGREGATION else self._grouped
        if best.fitted is not None and scorer.steps[1:] and not recipe.bootstraps:
            old = fitting.project(best.fitted.at(fitting.states))
            fits += [fitting.fitted(old + step * (theta - old)) for step in scorer.steps[1:]]
        return fits, record

    def _solve(
        self, fitting: Fitting, first: StatePolicy, style: Style, is_tabular: bool
    ) -> tuple[Fit, str]:
        """Also the method. With a clock there is no steady state to keep LSTD sound."""
        scorer, clock = self.scorer, self.scorer.structure.clock
        if clock is not None and style.projection == "galerkin" and not self.method.projection:
            style = style._replace(projection="least_squares")
            if self.basis is None and isinstance(scorer, SimulationScorer):
                features = without_clock(fitting.features, clock)
                if (visited := scorer.episodes(first, clock, features.size)) is not None:
                    exogenous = scorer.structure.independent
                    values = backward_values(features, clock, exogenous, visited, fitting.states)
                    return Fit(fitting.project(values), Result(StopReason.BUDGET_SPENT)), "backward"
        return self.method.refit(fitting, first, style, is_tabular), style.projection

    def _features(self, recipe: Recipe, first: Trial, visits: Floats) -> tuple[Features, str]:
        scorer, model, structure = self.scorer, self.scorer.model, self.scorer.structure
        states, reach, self.fits = scorer.states, scorer.reach(), self.fits + 1
        if self.basis is not None:
            return bind(self.basis, model, reach), repr(self.basis)
        # With no coordinates, every third round tries them anyway, in case the states are in order.
        wants_groups = not model.has_vectors and self.fits % 3 != 2
        if isinstance(scorer, TableScorer) and (wants_groups or recipe.family == AGGREGATION):
            assert isinstance(first.policy, GreedyPolicy)
            values = (self._grouped or first.policy.fitted).at(states)
            return grouped(model, scorer.rows, values), AGGREGATION
        if recipe.family == CROSSED_CURVES and first.fitted is not None:
            some = scorer.generator.choice(states, scorer.sample_size, p=visits)
            totals = totals_of(structure, recipe.view)
            found = self._interactions.update(some, first.fitted.maximize(some)[1], totals)
            structure = structure._replace(crossings=found)
        most = min(scorer.most_functions, self.method.most_functions)
        size = min(recipe.size, most, scorer.sample_size // _STATES_PER_FUNCTION)
        must_compile = isinstance(scorer, SimulationScorer) and needs_compiled_basis(model)
        view, family = recipe.view, recipe.family
        features = shaped(model, structure, view, family, size, states, visits, reach)
        while must_compile and not features.is_compiled and (size := size // 2):
            view, family = (view, family) if size > len(model.high) else (COORDINATES, POLYNOMIALS)
            features = shaped(model, structure, view, family, size, states, visits, reach)
        name = f"{family} of {view}" if features.totals else family
        larger, longer = joined(features, name, self._added, reach)
        if self._added is None or larger.is_compiled or not must_compile:
            return joined(larger, longer, None if must_compile else offered_by(model), reach)
        warn(
            f"The fitted value leaves out {self._added!r}: {model.name} has too many actions to "
            "list, as a basis that NumPy computes needs. Use polynomials, splines or bends."
        )
        self._added = None
        return features, name
