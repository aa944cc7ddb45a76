"""What `DirectSearchAgent` and `AutoAgent` share: a kept policy, with a model or without one."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.direct_search.exploration import is_idle
from sojourn.agents.direct_search.played import PlayedRule
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policies.batches import split, stack
from sojourn.agents.policy_value import value_of
from sojourn.agents.racing.arena import work_of
from sojourn.agents.racing.budget import Budget, budget_of
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.played_arena import PlayedArena
from sojourn.agents.racing.race import Race
from sojourn.agents.racing.statistics import Estimate
from sojourn.agents.result import Record, StopReason
from sojourn.agents.solvers.agent import Agent, values_at
from sojourn.agents.solvers.fitted_agent import FittedAgent, estimated_bounds
from sojourn.envs.engine.dynamics import Dynamics
from sojourn.envs.engine.policy import Compiled, compile_policy, decide, is_remembered, reads_mask
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.masks import mask_in
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import Rule
from sojourn.envs.support.arguments import check_integer, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import no_deadline
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import track
from sojourn.envs.tables.size import estimate_size

_FITTED_STATES = 6000
_WORK_PER_STEP = 40  # that a lookahead simulates, in outcomes looked at
_RANDOM_RACE = 0.2  # of the time for scoring, for a race with random actions
_FITTING_SEED = 0  # not the agent's own, so that a loaded agent gives the same


class NoModelError(NoTableError, AttributeError):
    """The agent was asked for what only a model can give."""


class SearchingAgent(Agent):
    """Without a model it has no `codec`, and acts on the environment's own observations."""

    _policy: Any
    _value: FittedValue | None = None
    _why_no_model = ""
    _rule: Callable[[Any, Any], Any] | None = None

    def _set_budget(self, seconds: float, steps: int | None, seed: int) -> None:
        self.seconds = check_positive("seconds", seconds)
        self.steps = None if steps is None else check_integer("steps", steps, 1)
        self.seed = check_integer("seed", seed)

    def _play(self, env: Any, why: str) -> None:
        """Go without a model, for the reason that a sentence gives."""
        self.has_model, self._why_no_model = False, why
        own = SemiMarkovEnv(env) if isinstance(env, Model) else env
        self._maker: EnvMaker | None = EnvMaker(own, self.discount)
        stepped = self._maker()
        self.env_name = stepped.name
        self._observations = ObservationVector(stepped.observation_space)
        self._actions: ActionVector = stepped.actions

    def _shared_policy(self, other: object) -> Any:
        """That of `other`, if both have the same spaces and no model. Otherwise None."""
        if self.has_model or not isinstance(other, SearchingAgent) or other.has_model:
            return None
        same = self._observations.names == other._observations.names
        if not (same and self._actions.to_json() == other._actions.to_json()):
            return None
        other._require_learned()
        return other._policy

    def __getattr__(self, name: str) -> Any:
        if name in ("codec", "model") and not self.has_model:
            raise NoModelError(
                f"This {type(self).__name__} has a policy, but no model of {self.env_name}, and so "
                f"no values or bounds. {self._why_no_model} Score it with simulate()."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def summary(self) -> str:
        """What it tried and what it kept, in a few lines."""
        return "\n".join(str(stage["note"]) for stage in self.result.history if "note" in stage)

    @property
    def stored_numbers(self) -> int:
        self._require_learned()
        return numbers_of(self._policy)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for one observation or for each of a batch, and None.

        With no model, it keeps to `action_masks`, or else to a mask in the observation.
        """
        if self.has_model:
            return super().predict(observation)
        self._require_learned()
        single, size = self._observations.rows(observation)[1], sum(self._actions.choices)
        each = [observation] if single else split(observation)
        if action_masks is not None and size:
            masks: Any = np.ascontiguousarray(action_masks, bool).reshape(len(each), size)
        else:
            masks = [mask_in(own, {}, size) if isinstance(own, Mapping) else None for own in each]
        actions = [self._policy.act(*pair, False) for pair in zip(each, masks, strict=True)]
        return actions[0] if single else stack(actions, self._actions.space), None

    def bounds(self, tolerance: float | None = None) -> Bounds:
        if inner := self._valued_agent():
            return inner.bounds(tolerance)
        if estimate_size(self.model).fits:
            return super().bounds(tolerance)
        work = _WORK_PER_STEP * work_of(self._policy)
        return estimated_bounds(self, self._fitted_value(), tolerance, work)

    bounds.__doc__ = FittedAgent.bounds.__doc__

    @contextmanager
    def _searching(self, seconds: float) -> Iterator[tuple[ModelArena | PlayedArena, Budget]]:
        arena: ModelArena | PlayedArena
        if self.has_model:
            arena = ModelArena(self.codec, self.discount)
        elif self._maker is None or self._stored_settings:
            raise SojournError("A file holds only the policy. To learn again, make a new agent.")
        else:
            arena = PlayedArena(self._maker, self.discount)
        with (
            threadpool_limits(1, "blas"),
            budget_of(seconds, self.steps) as budget,
            track("Searching", 1.0) as advance,
            arena.on_every_core() if isinstance(arena, PlayedArena) else nullcontext(),
        ):
            budget.on_progress = advance
            yield arena, budget

    def _keep(self, policy: Any) -> None:
        self._policy, self._value = policy, None
        if self.has_model:
            self._is_remembered, self._reads_mask = is_remembered(policy), reads_mask(policy)

    def _score(
        self, arena: ModelArena | PlayedArena, budget: Budget, method: str, known: Estimate
    ) -> tuple[Record, StopReason]:
        """Score the kept policy on fresh random numbers, unless there is no time for that."""
        generator = np.random.default_rng([self.seed, 1])
        self._is_worse_than_random = False
        try:
            if isinstance(arena, PlayedArena):  # where a step is slow, a search may get nowhere
                race = Race(arena, [self._policy, None], budget.portion(_RANDOM_RACE), generator)
                self._is_worse_than_random = race.settled_lead(1, 0) > 0
            race = Race(arena, [self._policy], budget, generator, eliminates=False)
        except KeyboardInterrupt:
            return self._score(arena, budget.portion(0), method, known)[0], StopReason.INTERRUPTED
        value = race.value(0) if race.run_length else known
        runs = f", in runs of {race.run_length:,} steps" * (race.run_length > 1)
        if math.isfinite(value.mean) and not race.has_settled(0):
            runs += ". Its runs were too short to forget their start, so simulate() it"
        self._gain = value.mean if self.discount is None else None
        with no_deadline():
            self._is_idle = is_idle(arena, self._policy, value, generator)
            pace = _in_units(arena.seconds_per_decision(self._policy))
        count = numbers_of(self._policy)
        size = f"has {count:,} numbers and " * (count > 1)
        note = f"It kept {method}, which {size}decides in {pace}: {self._in_words(value)}{runs}."
        record = {"stage": "kept", "note": note, "score": finite_or_none(value.mean)}
        return record, StopReason.DIVERGED if value.mean == -np.inf else StopReason.BUDGET_SPENT

    def _in_words(self, value: Estimate) -> str:
        if not math.isfinite(value.mean):
            return "unstable" if value.mean == -np.inf else "not scored"
        is_cost = self.has_model and self.model.costs
        kind, mean = ("cost", -value.mean) if is_cost else ("reward", value.mean)
        unit = " per unit of time" * (self.discount is None)
        return f"{kind} {mean + 0:.5g} ± {value.half_width:.2g}{unit}"

    def _warn_if_stuck(self) -> bool:
        if self._is_idle and self.result.converged:
            warn(
                f"This {type(self).__name__} takes one action nearly always, and earns the same in "
                "every run. If a reward lies behind a long series of steps, the search saw none. "
                "A policy that reaches it would help, as the start of an AutoAgent."
            )
        elif self._is_worse_than_random and self.result.converged:
            warn(
                f"This {type(self).__name__} does worse than random actions. Direct search needs "
                "some hundred thousand steps for ten numbers, so give it more seconds, fewer "
                "entries in an observation, or a rule of yours to start from."
            )
        return self._is_idle

    def _valued_agent(self) -> Agent | None:
        """The kept policy, if it has values. A start may have them for another criterion."""
        self._require_learned()
        inner = self._policy
        return inner if isinstance(inner, Agent) and inner.discount == self.discount else None

    def _fitted_value(self) -> FittedValue:
        """A quadratic fit to the value of the kept policy, made when it is first asked for."""
        if self._value is None:
            count = int(max(_FITTED_STATES / work_of(self._policy) ** 0.5, 100))
            generator = np.random.default_rng(_FITTING_SEED)
            self._value = value_of(self.model, self, self.discount, count, generator)
        return self._value

    def _values(self, states: Ints) -> Floats:
        if inner := self._valued_agent():
            return values_at(inner, states)
        fitted, end = self._fitted_value(), self.model.terminal_state
        values = fitted.at(states)
        if self.discount is None:  # as in (3.12)
            values -= fitted.at(np.array([self.model.start]))
        elif end is not None:
            values[(states == end).all(axis=1)] = 0
        return values

    def _decide(self, states: Ints) -> Ints:
        self._require_learned()
        return decide(self._policy, states)

    def _compile(self, dynamics: Dynamics) -> Compiled | None:
        self._require_learned()
        return compile_policy(self._policy, dynamics)

    def _settings(self) -> Record:
        budget = {"seconds": self.seconds} if self.steps is None else {"steps": self.steps}
        return {**budget, "seed": self.seed}


def vectors_of(agent: SearchingAgent) -> tuple[ObservationVector, ActionVector]:
    """Of an agent with no model."""
    return agent._observations, agent._actions


def spaces_to_json(agent: SearchingAgent) -> Record:
    observations, actions = agent._observations.to_json(), agent._actions.to_json()
    return {"name": agent.env_name, "observations": observations, "actions": actions}


def agent_for_spaces(
    kind: type[SearchingAgent], discount: float | None, spaces: Record, env: Any, rule: Any
) -> SearchingAgent:
    """One with no model, for `restore`. It can act without the environment."""
    agent = kind.__new__(kind)
    agent.discount, agent.has_model, agent._rule = discount, False, rule
    agent._set_budget(1, None, 0)  # `settings` will be those that were stored
    agent.env_name, agent._maker = str(spaces["name"]), None
    agent._observations = ObservationVector.from_json(spaces["observations"])
    agent._actions = ActionVector.from_json(spaces["actions"])
    if env is not None:
        agent._maker = EnvMaker(SemiMarkovEnv(env) if isinstance(env, Model) else env, discount)
        given = agent._maker()
        names = ObservationVector(given.observation_space).names
        if names != agent._observations.names or given.action_space != agent._actions.space:
            raise SojournError(
                f"The env given has other spaces than {agent.env_name}, on which it learned."
            )
    return agent


def numbers_of(policy: Any) -> int:
    if isinstance(policy, Agent):
        return policy.stored_numbers
    own = getattr(policy, "parameters", ())
    is_rule = isinstance(policy, PlayedRule | Rule)
    count = len(own) if is_rule else np.count_nonzero(np.unique(own))  # like parts repeat weights
    return int(count) + (numbers_of(base) if (base := getattr(policy, "base", None)) else 0)


def finite_or_none(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _in_units(seconds: float) -> str:
    return f"{seconds * 1e6:.2g} µs" if seconds < 1e-4 else f"{seconds * 1e3:.2g} ms"
