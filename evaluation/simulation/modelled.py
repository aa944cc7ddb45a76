"""Replications of a model, in the compiled rollout loop."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sojourn.agents.exact.ending import require_ending
from sojourn.agents.greedy.policy import FittedValue, compiled_value_of
from sojourn.agents.policies import ForeignPolicy, PolicyLike, as_policy, same_dynamics
from sojourn.agents.policies.asking import SHARED_MEMORY
from sojourn.agents.policies.exactness import doubt_about_masks
from sojourn.agents.policy_value import control_for
from sojourn.agents.solvers.auto_agent import AutoAgent
from sojourn.agents.solvers.planner import Planner
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.derived import RestartingModel
from sojourn.envs.models.policy import StatePolicy, illegal_share
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import Advance
from sojourn.evaluation.simulation.plan import ASKED_AGAIN, SEGMENTS, Plan
from sojourn.evaluation.simulation.rare import overlooks_something

_SAMPLED = 16  # states from each replication


class ModelRuns:
    def __init__(
        self,
        codec: Codec,
        policy: PolicyLike,
        control: Any,
        plan: Plan,
        generator: np.random.Generator,
    ) -> None:
        self._plan, self._policy = plan, as_policy(codec, policy)
        model, acting, actor = codec.model, self._policy, None
        require_ending(model, plan.discount)
        w = None if control is None else _control(acting, control, plan.discount, generator)
        if isinstance(acting, ForeignPolicy):
            # Not spawned, which would give the pilot other random numbers than a rule's has.
            actor = acting.actor(np.random.default_rng([plan.seed, 1]))
            if isinstance(model, RestartingModel) and acting.has_memory():
                model = model.source  # the loop restarts it instead, and tells the policy
        self._rollouts = Rollouts(
            model,
            acting,
            plan.replications,
            generator,
            discount=plan.discount,
            control=w,
            longest_episode=plan.longest_episode,
            actor=actor,
        )
        self.is_unlimited = model.unlimited
        self._starts = self._rollouts.states.copy()
        self._visited: list[Ints] = []

    def run(self, steps: Ints, *, report: Advance) -> Floats:
        plan = self._plan
        wanted = _SAMPLED // SEGMENTS if plan.discount is None else _SAMPLED
        every = max(int(steps.max()) // wanted, 1) | 1  # odd, as many chains have a period of 2
        totals = self._rollouts.run(steps, record_every=every, finish=True, report=report)
        self._visited = [*self._visited[1 - SEGMENTS :], self._rollouts.visited]
        return totals

    def drawing_from(self, generator: np.random.Generator) -> AbstractContextManager[None]:
        return self._rollouts.drawing_from(generator)

    def overlooks(self, batches: Floats, length: float) -> bool:
        """Whether something too rare to have shown in `length` (time, or episodes) may matter."""
        visited = np.concatenate(self._visited)
        return overlooks_something(self._policy, self._plan, visited, batches, length)

    def doubt_about_policy(self) -> str | None:
        visited = np.concatenate(self._visited)
        sample = visited[:: 1 + len(visited) // ASKED_AGAIN]
        if isinstance(self._policy, ForeignPolicy):
            if self._policy.keeps_own_memory(sample):
                return SHARED_MEMORY
            if self._policy.has_memory():  # without that, it may answer as it never did
                return None
        return doubt_about_masks(self._policy, lambda: visited)

    def illegal_share(self) -> float:
        return illegal_share(self._policy, np.concatenate(self._visited))

    def backlog(self) -> float:
        """How many more jobs there are than at the start, on average."""
        return float(np.abs(self._rollouts.states - self._starts).sum(axis=1).mean())


def _control(
    policy: StatePolicy, source: Any, discount: float | None, generator: np.random.Generator
) -> FittedValue:
    has_own = isinstance(policy, Planner | AutoAgent) and compiled_value_of(policy)
    if source is True and not has_own:
        return control_for(policy.model, policy, discount, generator.spawn(1)[0])
    w = compiled_value_of(policy if source is True else source)
    if w is None or not same_dynamics(policy.model, w.features.model):
        raise SojournError(
            "control must be a planner that was fitted to this problem, with a basis of "
            "polynomials, splines or bends."
        )
    return w
