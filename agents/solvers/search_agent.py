"""Policy search: better coefficients by simulated performance, for problems of any size."""

import warnings
from bisect import bisect
from functools import partial
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.auto_weights.tuner import USUAL_ROUNDS, Guidance
from sojourn.agents.bases.basis import BasisLike, bind
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy, myopic_policy
from sojourn.agents.greedy.work import work_per_decision
from sojourn.agents.planners.projections import least_squares
from sojourn.agents.policies import PolicyLike, as_policy
from sojourn.agents.policy_search.natural_gradient import NaturalGradient
from sojourn.agents.policy_value import fitted_value, visited_by
from sojourn.agents.racing.budget import Budget, budget_of
from sojourn.agents.racing.heuristics import best_heuristic
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.agents.solvers.planner import MOST_TUNED_STATES
from sojourn.agents.solvers.planner_agents import PIAAgent
from sojourn.envs.engine.dynamics import MOST_JOINT_ACTIONS
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import calls_python, has_events, is_searched
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.derived import JointActionModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError, no_deadline
from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.envs.tables.size import estimate_size

_DEFAULT_SECONDS = 60.0
_HORIZON_PER_COORDINATE = 3
_MOST_FUNCTIONS = 1000
_CHECKPOINTS = (0.3, 0.6, 0.8)  # and the end
_VISITING_WORK = 7e5
# Shares of the budget. Under `steps` the race gets twice its share, on top: its steps are cheap.
_START_SHARE, _RACING, _BRIEF_RACING = 0.45, 0.1, 0.01
_FEWEST_RACED_STEPS = 25_000


class PolicySearchAgent(FittedAgent):
    """Starts from a planner's fit or a policy's fitted value, and still acts by (2.5) or (3.5).

    The coefficients are tuned for how well they act, so w is a rougher estimate of value than a
    planner's. After Ctrl-C, `learn` returns with the best coefficients so far.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        start: A fitted planner, or any policy. By default a model of over 500,000 states
            starts from its best heuristic, if it has one, and any other from `PIAAgent`.
        basis: By default a quadratic in the coordinates and in functions that bend near their
            lower limits, of at most 1,000 functions. A planner's fit keeps its own basis instead,
            but a quadratic fit of a station model gains the bends.
        seconds: The time budget, which includes finding the start and leaves out compiling.
            60 if no budget is given.
        steps: A budget of simulated decisions instead. It makes the result reproducible.
        horizon: The trace length 1 / (1 - lambda), in decisions. By default 3 per coordinate.
        seed: For every simulation.
    """

    kind = "search"

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        start: PolicyLike | None = None,
        basis: BasisLike | None = None,
        seconds: float | None = None,
        steps: int | None = None,
        horizon: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(env, discount=discount, basis=basis, seed=seed)
        if limit := limit_of_search(self.model, self.discount):
            raise SojournError(f"Policy search {limit}. Use AutoAgent or PIAAgent.")
        if seconds is not None and steps is not None:
            raise SojournError("Give one budget: seconds or steps.")
        self.steps = None if steps is None else check_integer("steps", steps, 1)
        self.seconds = check_positive("seconds", _DEFAULT_SECONDS if seconds is None else seconds)
        usual = _HORIZON_PER_COORDINATE * len(self.model.high)
        self.horizon = check_number("horizon", usual if horizon is None else horizon, 1)
        self._start = None if start is None else as_policy(self.codec, start)

    def _settings(self) -> Record:
        budget = {"seconds": self.seconds} if self.steps is None else {"steps": self.steps}
        basis = None if self.basis is None else repr(self.basis)
        return {"basis": basis, **budget, "horizon": self.horizon, "seed": self.seed}

    def _learn(self) -> None:
        self._generator = np.random.default_rng(self.seed)
        #: The start, and the last average before each checkpoint, each with its progress.
        self._candidates: dict[int, tuple[float, FittedValue]] = {}
        with threadpool_limits(1, "blas"), budget_of(self.seconds, self.steps) as budget:
            racing, brief = budget.portion(_RACING), budget.portion(_BRIEF_RACING)
            if self.steps:
                racing = Budget(steps=max(2 * racing.steps, _FEWEST_RACED_STEPS))
            try:
                self._search(budget.portion(1 if self.steps else 1 - _RACING))
                result = self._race(racing, StopReason.BUDGET_SPENT)
            except OutOfTimeError:
                has_climbed = len(self._candidates) > 1
                reason = StopReason.BUDGET_SPENT if has_climbed else StopReason.OUT_OF_TIME
                result = self._cut_short(brief, reason)
            except KeyboardInterrupt:
                if not self._candidates:
                    raise
                result = self._cut_short(brief, StopReason.INTERRUPTED)
        remedy = "It keeps the best coefficients so far. A larger budget or a stable start helps."
        self._finish(result, remedy)

    def _search(self, budget: Budget) -> None:
        model, discount, generator = self.model, self.discount, self._generator
        seed, seconds = int(generator.integers(2**63)), _START_SHARE * budget.seconds or None
        start = self._start or default_start(model, discount, seed, seconds)
        own = getattr(getattr(start, "_policy", start), "fitted", None)  # the w by which it acts
        own = own if own is not None and own.discount == discount else None
        if own:
            self._candidates[0] = 0.0, own
        if isinstance(start, FirstFit) and start.result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        work = work_per_decision(model, visited_by(model, start, discount, 100, generator))
        count = int(np.clip(_VISITING_WORK / work, 2000, 8000))
        states = visited_by(model, start, discount, count, generator)
        actions = decide(start, states)
        if self.basis is None:
            features = quadratic_form(model, states, _MOST_FUNCTIONS)
        else:
            features = bind(self.basis, model, states.max(axis=0))
        fit = partial(fitted_value, features, discount, states, actions)
        goes_on = own is not None and self.basis is None and own.features.is_compiled
        if not (own and goes_on):
            first = fit(least_squares)
        elif has_events(model) and features.is_compiled and _is_quadratic(own.features):
            first = fit(lambda fitting, _: fitting.project(own.at(fitting.states)))  # with bends
        else:
            first = own
        self._candidates[0] = 0.0, own or first
        if discount == 0 or len(first.coefficients) == 1:  # nothing but q matters
            return
        if first.features.ignores_draws:
            work = sum(model.choices) + len(model.high)
        optimizer = NaturalGradient(_on_one_station(first), generator, self.horizon, work)
        optimizer.prepare(states, None if goes_on else self._one_hot(actions))
        self._candidates[0] = 0.0, own or first._replace(coefficients=optimizer.actor.copy())
        for progress, average in optimizer.climb(budget):
            checkpoint = 1 + bisect(_CHECKPOINTS, progress)
            self._candidates[checkpoint] = progress, first._replace(coefficients=average)

    def _cut_short(self, budget: Budget, reason: StopReason) -> Result:
        if len(self._candidates) > 1:
            return self._race(budget, reason)
        nothing = 0.0, myopic_policy(self.model, self.discount).fitted
        self._adopt(self._candidates.get(0, nothing)[1], np.nan)
        return Result(reason, [], {"progress": 0.0})

    def _race(self, budget: Budget, reason: StopReason) -> Result:
        """Keep the latest candidate that is not behind the start, nor plainly behind the best.

        A later one is most often the better, so neither noise nor short runs may rule it out.
        """
        progress, fits = zip(*self._candidates.values(), strict=True)
        arena, policies = ModelArena(self.codec, self.discount), list(map(GreedyPolicy, fits))
        with no_deadline():
            race = Race(arena, policies, budget.again(), self._generator, eliminates=False)
        best, history, sound = race.ranking()[0], list[Record](), []
        for number, share in enumerate(progress):
            score, lag = race.value(number).mean, race.lead(best, number)
            history.append({"progress": share, "score": score if np.isfinite(score) else None})
            if not (lag.is_significantly_above(0) or race.lead(0, number).mean > 0):
                sound.append(number)
        kept = max(sound, default=best)
        if (score := history[kept]["score"]) is None and reason == StopReason.BUDGET_SPENT:
            reason = StopReason.DIVERGED
        self._adopt(fits[kept], np.nan if score is None else score)
        return Result(reason, history, history[kept])

    def _one_hot(self, actions: Ints) -> Floats:
        choices = self.model.choices if has_events(self.model) else (self.model.n_actions,)
        picked = zip(choices, np.unravel_index(actions, choices), strict=True)
        return np.hstack([np.eye(size)[own] for size, own in picked])


class FirstFit(PIAAgent):
    _is_only_a_start = True

    def guided_by(self, guidance: Guidance | None) -> Self:
        self._guidance = guidance
        return self


def limit_of_search(model: Model, discount: float | None) -> str:
    """What policy search cannot do that this problem needs, if anything."""
    if has_events(model):
        return "cannot take the total reward of a station model" if discount == 1 else ""
    if is_searched(model):
        return f"takes at most {MOST_JOINT_ACTIONS} combinations of an action's parts"
    return ""


def _is_quadratic(features: Features) -> bool:
    factors = [factor for term in features.terms for factor in term]
    if features.totals or any(factor.kind != "polynomial" for factor in factors):
        return False
    return max(sum(factor.shape[0] for factor in term) for term in features.terms) == 2


def _on_one_station(fitted: FittedValue) -> FittedValue:
    """Without events, the score of an action is no sum over its parts."""
    own, model = fitted.features, fitted.features.model
    if has_events(model) or len(model.choices) == 1:
        return fitted
    joint = Features(JointActionModel(model), own.terms, (), own.totals, own.ignores_draws)
    return fitted._replace(features=joint)


def default_start(
    model: Model, discount: float | None, seed: int, seconds: float | None
) -> StatePolicy:
    """The best heuristic of a large model, if one is stable, and otherwise PIA's fit."""
    if estimate_size(model).states > MOST_TUNED_STATES:
        is_slow = calls_python(model)
        steps = 20_000 if is_slow else 10**6 if has_events(model) else 10**5
        if (rule := best_heuristic(model, discount, steps, seed)) is not None:
            return rule
    planner = FirstFit(model, discount=discount, seconds=seconds, rounds=USUAL_ROUNDS, seed=seed)
    with warnings.catch_warnings(action="ignore", category=SojournWarning):  # it is only a start
        return planner.learn()
