"""A problem under one criterion: its optimum, and the ways to score a policy on it."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import gymnasium as gym

from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.upper_bound import bound_without_table
from sojourn.agents.policies import PolicyLike, as_policy
from sojourn.agents.solvers.agent import Agent
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.engine.process import kernels_of
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.old_gym import as_gymnasium
from sojourn.envs.gym_api.stepped import SteppedEnv
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import ModelView
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.model import Model, has_table
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_discount, check_positive
from sojourn.envs.support.errors import SojournError, SojournWarning, TooLargeError, warn
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.comparison.opening import arguments_given
from sojourn.evaluation.exact import Evaluation, evaluate
from sojourn.evaluation.failures import own_warnings
from sojourn.evaluation.gap import GapEstimate, estimate_gap
from sojourn.evaluation.records.runs import DEFAULT_STEPS, Scoring
from sojourn.evaluation.simulation import Simulation
from sojourn.evaluation.simulation.entry import simulate_plan
from sojourn.evaluation.simulation.measures import Measures, check_measures
from sojourn.evaluation.simulation.plan import plan_for

_UNVERIFIED = "this evaluation is approximate"
_NO_OPTIMUM = "The exact solver could not verify its answer, so there is no optimum or gap to show."
#: How near each end of the tightened bounds comes to the figure that it bounds, relatively.
TOLERANCE = 1e-6
_USUAL = Scoring(DEFAULT_STEPS, 0)


class Optimum(NamedTuple):
    """The figures are from the start. Only an optimum that was verified has a value."""

    policy: StatePolicy | None = None
    value: float | None = None
    upper: float | None = None  # proved
    why_unknown: str | None = None
    rule: str | None = None  # the name of the policy, if theory gave it and not a table
    batches: Sequence[float] = ()  # of that rule's simulation, a control variate for others


class Problem:
    """What the policies of a comparison share.

    A model may be too large for a table. An environment whose table is not found has no model
    either, and is only ever stepped.
    """

    def __init__(
        self,
        env: EnvLike,
        discount: float | None,
        scoring: Scoring = _USUAL,
        score_seconds: float | None = None,
        measures: Measures | None = None,
    ) -> None:
        env = as_gymnasium(env)
        self.env, self.discount, self.scoring = env, check_discount(discount), scoring
        if score_seconds is not None:
            score_seconds = check_positive("score_seconds", score_seconds)
        self._score_seconds, self._measures = score_seconds, check_measures(measures)
        self._codec: Codec | None = None
        #: Why there is no model, if there is none.
        self.why_no_table: str | None = None
        #: How long the table took to build here. 0 if it was there already.
        self.table_seconds = 0.0
        with own_warnings() as messages:
            try:
                self._codec = codec_of(env, self.discount)
                self.name = self.model.name
                require_ending(self.model, self.discount)
            except NoTableError as error:
                if not isinstance(env, gym.Env):
                    remedy = "To simulate without a table, pass one environment, not a vector."
                    raise NoTableError(f"{error} {remedy}") from None
                self.why_no_table, self.name = str(error), self.stepped().name
        self.costs = self.has_model and bool(self.model.costs)
        #: About the problem itself, such as a time limit that its table leaves out.
        self.warnings = messages
        for message in messages:
            warn(message)

    @contextmanager
    def warned(self) -> Iterator[None]:
        """Every agent and every score would repeat the problem's own warnings."""
        with warnings.catch_warnings():
            for message in self.warnings:
                warnings.filterwarnings("ignore", re.escape(message), SojournWarning)
            yield

    @property
    def has_model(self) -> bool:
        return self.why_no_table is None

    @property
    def codec(self) -> Codec:
        if self._codec is None:
            raise NoTableError(self.why_no_table)
        return self._codec

    @property
    def model(self) -> Model:
        return self.codec.model

    def stepped(self) -> SteppedEnv:
        return SteppedEnv.scored_at(cast(gym.Env[Any, Any], self.env), self.discount)

    @property
    def may_have_table(self) -> bool:
        return self.has_model and (has_table(self.model) or estimate_size(self.model).fits)

    @cached_property
    def table(self) -> TransitionTable | None:
        """None if it cannot be had."""
        if not self.may_have_table:
            return None
        built = has_table(self.model)
        with stopwatch() as watch:
            try:
                self.model.table.rows(self.discount)
            except TooLargeError:  # the estimate was too low
                return None
            self.table_seconds = 0.0 if built else watch.seconds
        return self.model.table

    @property
    def possible_states(self) -> float | None:
        """How many states there may be, if a model with limits has too many for a table."""
        if not self.has_model or self.table is not None or self.model.unlimited:
            return None
        return float(min(self.model.count_states(), 10**300))

    @property
    def why_untabled(self) -> str:
        """For people, what a lack of `table` means and where it comes from."""
        if not self.has_model:
            return (
                "There is no optimum to show, since no table was found. Every figure is simulated "
                f"through the environment's own step. The cause: {self.why_no_table}"
            )
        if not (inexact := kernels_of(self.model, True).inexact):
            return "The problem is too large for a table, so no value or gap is exact."
        return (
            f"There is no table, and so no exact value or gap: {inexact}. Planners average over a "
            "few scenarios, and simulations take real steps."
        )

    @property
    def arguments(self) -> dict[str, Any]:
        return (arguments_of(self.model) if self.has_model else {}) | arguments_given(self.env)

    def heuristics(self) -> dict[str, Any]:
        return self.model.heuristics() if self.has_model else {}

    def find_optimum(self) -> Optimum:
        if not self.has_model:
            return Optimum(why_unknown=self.why_untabled)
        if self.table is not None:
            agent = ExactAgent(self.model, discount=self.discount).learn()
            evaluation = self.evaluate(agent)
            upper = self.at_start(tightened(agent).upper)  # every policy's tightened upper end
            if evaluation is not None and agent.result.converged:
                return Optimum(agent, evaluation.value, upper)
            return Optimum(upper=upper, why_unknown=_NO_OPTIMUM)
        if (known := self.model.known_optimum(self.discount)) is None:
            bound = bound_without_table(self.model, self.discount)
            return Optimum(upper=bound, why_unknown=self.why_untabled)
        policy = as_policy(self.codec, cast(StatePolicy, known.policy))
        with own_warnings():  # a run that is too short is so for the others too, which say it
            batches = self.simulate(policy).batches.tolist()
        return Optimum(policy, known.value, rule=known.name, batches=batches)

    def needs_estimates(self, optimum: Optimum) -> bool:
        """Whether a gap can only be estimated."""
        return optimum.value is None and self.has_model and self.table is None

    def simulate(self, policy: PolicyLike, parts: int = 1, measured: bool = False) -> Simulation:
        """With one of so many equal `parts` of the steps, and of any time, for scoring."""
        steps, seed = math.ceil(self.scoring.steps / parts), self.scoring.simulation_seed
        seconds = self._score_seconds and self._score_seconds / parts
        measures = self._measures if measured else None
        plan = plan_for(steps, seed, self.discount, None, seconds, measures)
        found = simulate_plan(self.env, policy, plan, self._codec)
        if found.steps_asked:
            warn(f"score_seconds left time to simulate {found.steps:,} of the {steps:,} steps.")
        return found

    def evaluate(self, policy: PolicyLike) -> Evaluation | None:
        """None without a table, or if the solver could not verify it and so it is not exact."""
        with self.warned():
            warnings.filterwarnings("error", f".*{_UNVERIFIED}", SojournWarning)
            try:
                if self.table is not None:
                    return evaluate(self.env, policy, discount=self.discount)
            except SojournWarning as warning:
                if _UNVERIFIED not in str(warning):
                    raise
        return None

    def estimate_gap(self, policy: PolicyLike, seconds: float) -> GapEstimate:
        """If the policy is refused, the estimate says so, and the rest stands."""
        seed = self.scoring.simulation_seed
        with own_warnings() as messages:
            try:
                found = estimate_gap(self.env, policy, self.discount, seconds, seed)
            except SojournError as error:
                warn(why := f"There is no estimate of the gap. {error}")
                found = GapEstimate(math.nan, math.nan, warning=why)
        for message in messages:
            warn(_naming_gap_seconds(message))
        return replace(found, warning=found.warning and _naming_gap_seconds(found.warning))

    def at_start(self, figure: Any) -> float:
        """A number as it is, or the mean at the start of an array over the table's states."""
        if self.table is None:
            return float(figure)
        return from_start(self.table.start_distribution, figure)


def tightened(agent: Agent) -> Bounds:
    with warnings.catch_warnings():
        # Users did not choose this tolerance, and are shown the width that was reached.
        warnings.filterwarnings("ignore", "The bounds are true, but not within", SojournWarning)
        return agent.bounds(TOLERANCE)


def arguments_of(model: Model) -> dict[str, Any]:
    """Those of a catalogue problem and its horizon, under whatever was derived from it."""
    if isinstance(model, ModelView):
        horizon = {"horizon": model.steps} if isinstance(model, FiniteHorizonModel) else {}
        return arguments_of(model.source) | horizon
    recipe = recipe_of(model)
    return {} if recipe is None else recipe[1]


def _naming_gap_seconds(advice: str) -> str:
    """To whoever compares or solves, `seconds` is the agent's budget, and not the estimate's."""
    return re.sub(r"([Rr]aise) seconds", r"\1 gap_seconds", advice)
