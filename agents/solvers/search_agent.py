"""Policy search: better coefficients by simulated performance, for problems of any size."""

import logging
import warnings
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.auto_weights.sample_tuner import Guidance
from sojourn.agents.auto_weights.table_tuning import USUAL_ROUNDS
from sojourn.agents.bases.basis import BasisLike, bind
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy, compiled_value_of, myopic_policy
from sojourn.agents.greedy.scoring import best_heuristic, rough_scores, work_per_decision
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.projections import least_squares
from sojourn.agents.planners.sampled import scale_rows
from sojourn.agents.policies import PolicyLike, as_policy
from sojourn.agents.policy_search.natural_gradient import NaturalGradient
from sojourn.agents.policy_value import fitted_value, visited_by
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.fitted_agent import FittedAgent
from sojourn.agents.solvers.planner import MOST_TUNED_STATES
from sojourn.agents.solvers.planner_agents import PIAAgent
from sojourn.envs.engine.dynamics import MOST_JOINT_ACTIONS
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import calls_python, has_events, is_searched
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.derived import JointActionModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.envs.support.progress import track
from sojourn.envs.tables.size import estimate_size

logger = logging.getLogger(__name__)

_DEFAULT_SECONDS = 60.0
_ROUNDS, _FEWEST_ROUNDS = 120, 30
_EVENTS_PER_FUNCTION = 150  # in a round; with fewer the critic of a large network goes wild
_HORIZON_PER_COORDINATE = 3
_MOST_FUNCTIONS = 1000
_CHECKPOINTS = (0.3, 0.6, 0.8, 1.0)
_SCORING_SHARE = 0.04  # of all steps, at each checkpoint
_VISITING_WORK = 7e5
_START_SHARE = 0.4  # of a time budget
_OVERRUN = 1.1
_TICK = 1e-4  # seconds
_PLAINLY = 2.0  # standard errors
_SETBACK = 0.3  # a round this much worse than those before it is taken back
_BACK_OFF = 0.8  # and the step size then shrinks by this factor
_AVERAGING = 0.1  # the newest round's share in the candidate; averaging removes much of the noise


class PolicySearchAgent(FittedAgent):
    """Starts from a planner's fit or a policy's fitted value, and still acts by (2.5) or (3.5).

    The coefficients are tuned for how well they act, so w is a rougher estimate of value than a
    planner's. After Ctrl-C, `learn` returns with the best coefficients scored so far.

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
        self._scoring_seed = int(self._generator.integers(2**63))
        self._history: list[Record] = []
        self._best_runs = np.zeros(0)
        self._best: tuple[float, FittedValue, Record] | None = None
        reason = StopReason.BUDGET_SPENT
        # The search paces itself. The limit is for a step that takes far longer than foreseen.
        limit = _OVERRUN * self.seconds if self.steps is None else None
        try:
            with threadpool_limits(1, "blas"), time_limit(limit) as self._watch:
                self._search()
        except OutOfTimeError:
            nothing = myopic_policy(self.model, self.discount).fitted
            self._best = self._best or (-np.inf, nothing, {"progress": 0.0})
            reason = reason if self._history else StopReason.OUT_OF_TIME
        except KeyboardInterrupt:
            if self._best is None:
                raise
            reason = StopReason.INTERRUPTED
        assert self._best is not None
        score, fitted, record = self._best
        if score == -np.inf and reason == StopReason.BUDGET_SPENT:
            reason = StopReason.DIVERGED
        self._adopt(fitted, score if np.isfinite(score) else np.nan)
        remedy = "It keeps the best coefficients so far. A larger budget or a stable start helps."
        self._finish(Result(reason, self._history, record), remedy)

    def _search(self) -> None:
        model, discount = self.model, self.discount
        seconds = _START_SHARE * self.seconds if self.steps is None else None
        start = self._start or default_start(model, discount, self._scoring_seed, seconds)
        own = getattr(getattr(start, "_policy", start), "fitted", None)  # the w by which it acts
        own = own if own is not None and own.discount == self.discount else None
        if own:
            self._best = (-np.inf, own, {"progress": 0.0})
        if isinstance(start, FirstFit) and start.result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        work = work_per_decision(model, visited_by(model, start, discount, 100, self._generator))
        count = int(np.clip(_VISITING_WORK / work, 2000, 8000))
        states = visited_by(model, start, discount, count, self._generator)
        goes_on = own is not None and self.basis is None and compiled_value_of(start) is not None
        actions = decide(start, states)
        if self.basis is None:
            features = quadratic_form(model, states, _MOST_FUNCTIONS)
        else:
            features = bind(self.basis, model, states.max(axis=0))
        if not (own and goes_on):
            first = fitted_value(features, discount, states, actions, least_squares)
        elif has_events(model) and features.is_compiled and _is_quadratic(own.features):
            first = _restated(own, features, states)
        else:
            first = own
        if first.features.ignores_draws:
            work = sum(model.choices) + len(model.high)
        self._best = (-np.inf, own or first, {"progress": 0.0})
        if self.discount == 0 or len(first.coefficients) == 1:  # nothing but q matters
            self._score(own or first, 0.0, 10_000)
            return
        optimizer = NaturalGradient(_on_one_station(first), self._generator, self.horizon, work)
        optimizer.prepare(states, None if goes_on else self._one_hot(actions))
        self._climb(optimizer, first, own or first._replace(coefficients=optimizer.actor.copy()))

    def _climb(self, optimizer: NaturalGradient, like: FittedValue, first: FittedValue) -> None:
        def critic() -> FittedValue:
            return like._replace(coefficients=optimizer.critic)

        batch = optimizer.rollouts.steps_per_batch
        batch = int(batch * min(self.seconds / _DEFAULT_SECONDS, 1))
        optimizer.improve(batch, 0.0)  # which also compiles
        began = self._watch.seconds
        sample = optimizer.improve(batch, 0.0)
        # With a time budget, the speed so far says how many steps it will buy.
        spent, speed = 0, sample.steps / max(self._watch.seconds - began, _TICK)
        total = self.steps or max(speed * (self.seconds - began), 1)
        scoring_steps = max(int(_SCORING_SHARE * total), 5000)
        scoring_began = self._watch.seconds
        self._score(first, 0.0, scoring_steps, critic())
        began = self._watch.seconds
        span = max(self.seconds - began - 1.5 * (began - scoring_began), 1e-9)
        each = total / _ROUNDS
        if has_events(self.model):
            each = np.clip(_EVENTS_PER_FUNCTION * like.features.size, each, total / _FEWEST_ROUNDS)
        average, gains, progress = optimizer.actor.copy(), [], 0.0
        safe, pending = (average.copy(), optimizer.rollouts.states.copy()), list(_CHECKPOINTS)
        with track("Searching", 1.0) as advance:
            while pending:
                sample = optimizer.improve(int(each), progress)
                spent += sample.steps
                gains.append(sample.a0)
                if self.discount is None and _is_setback(gains):
                    optimizer.actor[:], optimizer.rollouts.states[:] = safe
                    optimizer.step_size *= _BACK_OFF
                else:
                    safe = average.copy(), optimizer.rollouts.states.copy()
                    average += _AVERAGING * (optimizer.actor - average)
                logger.debug(
                    "%.2f: %.4f, temperature %.3g", progress, sample.a0, optimizer.temperature
                )
                done = spent / total if self.steps else (self._watch.seconds - began) / span
                advance(min(done, 1.0) - progress)
                progress = min(done, 1.0)
                if progress >= pending[0]:
                    pending = [mark for mark in pending if mark > progress]
                    candidate = like._replace(coefficients=average)
                    self._score(candidate, progress, scoring_steps, critic())

    def _score(
        self, fitted: FittedValue, progress: float, steps: int, control: FittedValue | None = None
    ) -> None:
        policy = GreedyPolicy(fitted)
        runs = rough_scores(self.model, policy, self.discount, steps, self._scoring_seed, control)
        score = float(runs.mean())
        record = {"progress": progress, "score": score if np.isfinite(score) else None}
        self._history.append(record)
        logger.info("%s", record)
        if progress == 0:
            self._first_score, is_kept = score, True
        else:
            is_kept = score >= self._first_score and not _is_plainly_worse(runs, self._best_runs)
        if is_kept:
            self._best = score, fitted._replace(coefficients=fitted.coefficients.copy()), record
            self._best_runs = runs

    def _one_hot(self, actions: Ints) -> Floats:
        choices = self.model.choices if has_events(self.model) else (self.model.n_actions,)
        picked = zip(choices, np.unravel_index(actions, choices), strict=True)
        return np.hstack([np.eye(size)[own] for size, own in picked])


def _is_plainly_worse(later: Floats, earlier: Floats) -> bool:
    """A later checkpoint is most often the better, so noise alone must not rule it out."""
    if np.isinf(later).any() or np.isinf(earlier).any():
        return bool(later.mean() < earlier.mean())
    loss = earlier - later
    return bool(loss.mean() > _PLAINLY * loss.std(ddof=1) / len(loss) ** 0.5)


def _is_setback(gains: list[float]) -> bool:
    """Whether the last round is far worse than those before it, and by more than their noise."""
    if len(gains) < 10:
        return False
    usual = np.median(gains[-20:])
    noise = np.median(np.abs(np.subtract(gains[-20:], usual)))
    return bool(gains[-1] < usual - max(_SETBACK * abs(usual), 6 * noise))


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


def _restated(fitted: FittedValue, features: Features, states: Ints) -> FittedValue:
    """The w in another basis that is nearest at `states`."""
    distinct, counts = np.unique(states, return_counts=True, axis=0)
    rows = scale_rows(features.model, fitted.discount, distinct)
    fitting = Fitting(rows, features, counts.astype(np.float64))
    return fitting.fitted(fitting.project(fitted.at(distinct)))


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
