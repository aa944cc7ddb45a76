"""A problem under one criterion."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import gymnasium as gym

from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.policies import PolicyLike
from sojourn.agents.result import Record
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
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_discount, check_positive
from sojourn.envs.support.errors import SojournError, SojournWarning, TooLargeError, warn
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.comparison.opening import arguments_given
from sojourn.evaluation.exact import Evaluation, evaluate
from sojourn.evaluation.failures import own_warnings
from sojourn.evaluation.gap import GapEstimate, estimate_gap
from sojourn.evaluation.simulation import Simulation, simulate, simulate_model
from sojourn.evaluation.simulation.measures import Measures, check_measures
from sojourn.evaluation.simulation.plan import plan_for

_UNVERIFIED = "this evaluation is approximate"


class Problem:
    """What the policies of a comparison share.

    A model may be too large for a table. An environment whose table is not found has no model
    either, and is only ever stepped.
    """

    def __init__(
        self,
        env: EnvLike,
        discount: float | None,
        score_seconds: float | None = None,
        measures: Measures | None = None,
    ) -> None:
        env = as_gymnasium(env)
        self.env, self.discount = env, check_discount(discount)
        if score_seconds is not None:
            score_seconds = check_positive("score_seconds", score_seconds)
        self._score_seconds, self._measures = score_seconds, check_measures(measures)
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
        if not self.has_model:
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

    def simulate(
        self, policy: PolicyLike, steps: int, seed: int, share: float = 1, measured: bool = False
    ) -> Simulation:
        """Within that `share` of the time for scoring, if there is a limit."""
        options: Record = {"steps": steps, "seed": seed, "discount": self.discount}
        options["seconds"] = self._score_seconds and share * self._score_seconds
        options["measures"] = self._measures if measured else None
        if self.has_model:  # on the very problem whose exact values are shown
            found = simulate_model(self.env, self.codec, policy, plan_for(**options, warm_up=None))
        else:
            found = simulate(self.env, policy, **options)
        if found.steps_asked:
            warn(f"score_seconds left time to simulate {found.steps:,} of the {steps:,} steps.")
        return found

    def evaluate(self, policy: PolicyLike) -> Evaluation | None:
        """None if the solver could not verify it, so that it is never shown as exact."""
        with warnings.catch_warnings():
            warnings.filterwarnings("error", f".*{_UNVERIFIED}", SojournWarning)
            try:
                return evaluate(self.env, policy, discount=self.discount)
            except SojournWarning as warning:
                if _UNVERIFIED not in str(warning):
                    raise
        return None

    def estimate_gap(self, policy: PolicyLike, seconds: float, seed: int) -> GapEstimate:
        """If the policy is refused, the estimate says so, and the rest stands."""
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
