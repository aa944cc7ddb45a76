"""Direct policy search, for any environment and any action."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.direct_search.played import PlayedRule
from sojourn.agents.direct_search.search import DirectSearch
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.policy_json import kept_from_json, kept_to_json
from sojourn.agents.solvers.searching_agent import SearchingAgent
from sojourn.envs.gym_api.unwrap import EnvLike, has_model
from sojourn.envs.models.policy import Rule
from sojourn.envs.support.arrays import Flags, Floats
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.support.errors import SojournError

TURNS = (0.25, 0.27, 0.4, 0.95)  # each as a share of what is left; the rest scores the result


class DirectSearchAgent(SearchingAgent):
    """Tunes a small policy by CMA-ES on common random numbers. It needs only `reset` and `step`.

    It tries a few forms of policy and several step sizes, and gives more time to those that win.
    It uses every core. After Ctrl-C, `learn` returns with the best policy so far.

    Args:
        env: A model, or any Gymnasium environment.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        seconds: The time budget, which leaves out compiling.
        seed: For every simulation.
        rule: Your own `rule(parameters, observation) -> action`, to be tuned in place of the usual
            forms. Its answer is rounded and clipped to the action space.
        parameters: The rule's first parameters. Those given as integers stay whole.
        steps: A budget of simulated steps in place of `seconds`. The seed then fixes the result.
    """

    kind = "direct"
    _first: tuple[Floats, Flags] | None = None

    def __init__(
        self,
        env: EnvLike,
        discount: float | None = None,
        seconds: float = 60,
        seed: int = 0,
        *,
        rule: Callable[[Any, Any], Any] | None = None,
        parameters: ArrayLike | None = None,
        steps: int | None = None,
    ) -> None:
        self._set_budget(seconds, steps, seed)
        if (rule is None) != (parameters is None):
            raise SojournError("Give rule and its first parameters together, or neither.")
        if rule is not None and (not callable(rule) or isinstance(rule, Rule)):
            raise SojournError("rule must be a function rule(parameters, observation) -> action.")
        self._rule, self._first = rule, None if parameters is None else _checked(parameters)
        super().__init__(env, discount=discount)

    @property
    def parameters(self) -> Any:
        """Those of your rule, as it gets them, or else the weights of the policy."""
        self._require_learned()
        return np.array(getattr(self._policy, "given", self._policy.parameters))

    def _bind(self, env: Any) -> None:
        if self._rule is not None:
            self._play(env, "A rule of your own is tuned on observations.")
        elif has_model(env):
            super()._bind(env)
        else:
            self._play(env, "Direct search uses only its reset and step.")

    def _learn(self) -> None:
        rule = None
        if self._rule is not None and self._first is not None:
            rule = PlayedRule(self._actions, self._rule, *self._first)
        with self._searching(self.seconds) as (arena, budget):
            search = DirectSearch(arena, np.random.default_rng(self.seed), rule=rule)
            is_interrupted = False
            try:
                with suppress(OutOfTimeError):
                    for share in TURNS:
                        search.run(budget.portion(share))
            except KeyboardInterrupt:
                is_interrupted = True
            self._keep(search.best.policy)
            left = budget.portion(0 if is_interrupted else 1)
            kept, reason = self._score(arena, left, search.best.form.name, search.value)
        reason = reason if search.history else StopReason.OUT_OF_TIME
        reason = StopReason.INTERRUPTED if is_interrupted else reason
        remedy = "It keeps the best policy so far, which may be poor. Give it more seconds."
        self._finish(Result(reason, [*search.history, kept], kept), remedy)
        self._warn_if_stuck()

    def _to_json(self) -> Record:
        return kept_to_json(self._policy)

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        self._keep(kept_from_json(self, policy, rule=self._rule))


def _checked(parameters: Any) -> tuple[Floats, Flags]:
    given = np.array(parameters, object).ravel()
    is_number = [isinstance(each, int | float | np.integer | np.floating) for each in given]
    if not (len(given) and all(is_number) and np.isfinite(given.astype(float)).all()):
        raise SojournError(f"parameters must be a list of finite numbers, not {parameters!r}.")
    return given.astype(float), np.array([isinstance(each, int | np.integer) for each in given])
