"""One call for any problem: the best policy that can be found in a given time."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sojourn.agents.bases.basis import BasisLike, as_basis
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.greedy.policy import FittedValue, compiled_value_of
from sojourn.agents.greedy.work import PYTHON_SLOWNESS
from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy
from sojourn.agents.racing.asked import AskedPolicy
from sojourn.agents.racing.budget import Budget
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.agent import Agent
from sojourn.agents.solvers.contest import START, Contest, own_starts
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.agents.solvers.gap_check import warn_if_estimated_poor
from sojourn.agents.solvers.planner import builds_in
from sojourn.agents.solvers.policy_json import kept_from_json, kept_to_json
from sojourn.agents.solvers.relaxing_planner import relaxed_bound
from sojourn.agents.solvers.searching_agent import SearchingAgent, finite_or_none
from sojourn.envs.engine.process import calls_python, is_numbered
from sojourn.envs.engine.stopwatch import time_limit
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.own_spaces import is_estimated
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.size import estimate_size

_SECONDS_PER_ENTRY = 2e-8  # the least that building a table takes
_ENTRIES_PER_STEP = 10  # of a table, under a budget of steps
# Shares of the budget that is left when each stage begins.
_DISCOVERING, _BUILDING, _SOLVING, _RACING, _SCORING = 0.75, 0.35, 0.6, 0.92, 0.3
_CONCLUDING = 0.02
_LEAST_DISCOVERY = 30.0  # seconds, since an exact answer is worth a wait
_LEAST_LEFT = 0.25  # of the seconds, for learning after a search for a table


class AutoAgent(SearchingAgent):
    """The best policy that can be found in the time, with nothing to tune.

    It solves the problem exactly if a table fits the budget. Otherwise direct search, lookahead and
    the fitted value race each other and the policies that you give. The last two need a model.
    `summary` sets them side by side. After Ctrl-C, `learn` returns with the best policy so far.

    Args:
        env: A model, a table, or any Gymnasium environment.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        seconds: The time budget, which leaves out compiling. Unless the problem is solved exactly,
            all of it is used, and the result depends on the machine's speed.
        seed: For every simulation.
        start: A policy, or a list or dict of them, beside the model's heuristics. The best of them
            is kept unless a method beats it.
        basis: Your own features, which join those of the fitted value.
        steps: A budget of simulated steps in place of `seconds`. The seed then fixes the result.
    """

    kind = "auto"
    _critic: FittedValue | None = None  # for `compiled_value_of`
    _discovery_seconds = 0.0

    def __init__(
        self,
        env: EnvLike,
        discount: float | None = None,
        seconds: float = 120,
        seed: int = 0,
        *,
        start: PolicyLike | list[PolicyLike] | Mapping[str, PolicyLike] | None = None,
        basis: BasisLike | None = None,
        steps: int | None = None,
    ) -> None:
        self._set_budget(seconds, steps, seed)
        self.basis = None if basis is None else as_basis(basis)
        super().__init__(env, discount=discount)
        if basis is not None and not self.has_model:
            raise SojournError(f"basis needs a model. {self._why_no_model} Leave basis out.")
        self._starts = {name: self._as_start(each) for name, each in _named(start).items()}

    @property
    def fitted(self) -> FittedValue | None:
        """The w by which it acts, or else a fit to the value of the policy that it kept.

        None if it solved the problem exactly, has no model, or has not learned.
        """
        if not (self._result and self.has_model) or isinstance(self._policy, ExactAgent):
            return None
        return getattr(self._policy, "fitted", None) or self._fitted_value()

    def _bind(self, env: EnvLike) -> None:
        limit = None if self.steps else max(_DISCOVERING * self.seconds, _LEAST_DISCOVERY)
        try:
            with time_limit(limit) as watch:
                self.codec = codec_of(env, self.discount, estimate=True)
            require_ending(self.model, self.discount)
        except NoTableError as error:
            self._play(env, str(error))
        except OutOfTimeError:
            self._play(env, "Finding its table would take too long.")
        self._discovery_seconds = watch.seconds

    def _as_start(self, policy: Any) -> Any:
        if (shared := self._shared_policy(policy)) is not None:
            return shared
        maker = None if self.has_model else self._maker
        own = AskedPolicy(policy, maker, clips=True) if maker else as_policy(self.codec, policy)
        if isinstance(own, ForeignPolicy | AskedPolicy) and (
            own.asker.is_random or own.has_memory()
        ):
            raise SojournError(
                "A start must give one action for each observation, but this policy is random or "
                "has a memory. Leave it out, and set it beside the agent with compare()."
            )
        return own

    def _learn(self) -> None:
        self._stages = list[Record]()
        seconds = max(self.seconds - self._discovery_seconds, _LEAST_LEFT * self.seconds)
        with self._searching(seconds) as (arena, budget):
            if not self.has_model:
                self._note("table", self._why_no_model.partition(". ")[0].rstrip(".") + ".")
            elif exact := self._solve_exactly(budget):
                self._keep(exact)
                self._gain, self._stored_settings = exact.gain, None
                self._result = Result(exact.result.stop_reason, self._stages, self._stages[-1])
                return
            starts = self._starts | own_starts(arena, budget)
            contest = Contest(arena, np.random.default_rng(self.seed), starts, self.basis)
            is_interrupted, brief = False, budget.portion(_CONCLUDING)
            try:
                contest.run(budget.portion(_RACING if self.has_model else 0.97))
            except KeyboardInterrupt:
                is_interrupted = True
            contest.conclude(brief.again())
            leader = contest.leader
            self._keep(leader.policy)
            self._note_entries(contest)
            scoring = budget.portion(0 if is_interrupted else _SCORING if self.has_model else 1)
            kept, reason = self._score(arena, scoring, leader.name, leader.value)
            checking = budget.portion(1).seconds
        if isinstance(inner := leader.policy, Agent) and leader.method != START:
            kept = {**(inner.result.kept or {}), **kept, "stage": inner.kind}
        self._stages.append(kept)
        reason = reason if contest.has_searched else StopReason.OUT_OF_TIME
        reason = StopReason.INTERRUPTED if is_interrupted else reason
        remedy = "It keeps the best policy so far, which may be poor. Give it more seconds."
        self._finish(Result(reason, self._stages, kept), remedy)
        if (
            not self._warn_if_stuck()
            and self.result.converged
            and self.has_model
            and is_numbered(self.model)
        ):
            self._check(checking and max(checking, self.seconds / 50))

    def _keep(self, policy: Any) -> None:
        super()._keep(policy)
        self._critic = compiled_value_of(policy)

    def _solve_exactly(self, budget: Budget) -> ExactAgent | None:
        model = self.model
        with suppress(OutOfTimeError):
            size = estimate_size(model)
            if not size.fits:
                cause = f", and {size.obstacle}" if size.obstacle else ""
                self._note("table", f"No table fits: it has {size.in_words}{cause}.")
                return None
            least = size.entries * _SECONDS_PER_ENTRY * PYTHON_SLOWNESS ** calls_python(model)
            is_small = least < budget.seconds or size.entries <= _ENTRIES_PER_STEP * budget.steps
            if is_small and builds_in(model, budget.portion(_BUILDING).seconds or None):
                with time_limit(budget.portion(_SOLVING).seconds or None):
                    exact = ExactAgent(model, discount=self.discount).learn()
                count = f"{model.table.n_states:,} states"
                count += ", which is only an estimate from samples" if is_estimated(model) else ""
                self._note(exact.kind, f"Solved its table of {count} ({exact.result.stop_reason}).")
                return exact
        self._note("table", "Solving its table exactly would take too much time or memory.")
        return None

    def _note_entries(self, contest: Contest) -> None:
        for method, name, policy, value in contest.entries.values():
            note = f"{name[0].upper()}{name[1:]}: {self._in_words(value)}."
            if np.isfinite(limit := relaxed_bound(policy, self.discount)):
                limit *= -1 if self.model.costs else 1
                note += f" It proves that no policy does better than {limit:.5g}."
            self._note(method, note, score=finite_or_none(value.mean))

    def _check(self, seconds: float) -> None:
        try:
            found = warn_if_estimated_poor(self, self.discount, self.seed, seconds or None)
            self._note("check", f"{found.summary[0].upper()}{found.summary[1:]}.")
        except KeyboardInterrupt:
            self._note("check", "The check of its gap was interrupted.")

    def _note(self, stage: str, note: str, **details: object) -> None:
        self._stages.append({"stage": stage, "note": note, **details})

    def _to_json(self) -> Record:
        return kept_to_json(self._policy)

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        self._keep(kept_from_json(self, policy, basis, self._rule))


def _named(start: Any) -> dict[str, Any]:
    if start is None or isinstance(start, Mapping):
        return {f"your policy {name}": each for name, each in (start or {}).items()}
    is_several = isinstance(start, list | tuple) and any(
        callable(each) or hasattr(each, "predict") or isinstance(each, np.ndarray) for each in start
    )
    if is_several or (isinstance(start, list | tuple) and not start):
        return {f"your policy {number}": each for number, each in enumerate(start, 1)}
    return {"your policy": start}
