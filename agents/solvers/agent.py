"""What the exact solver and the planners have in common."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.tightening import bound_policy
from sojourn.agents.result import Record, Result
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.own_spaces import is_estimated
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_discount, check_positive
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.atomic_files import PathLike
from sojourn.envs.support.errors import SojournError, TooLargeError, warn
from sojourn.envs.support.progress import showing_progress
from sojourn.envs.tables.exploring import rows_of

if TYPE_CHECKING:
    from sojourn.agents.export.export import Export

_MOST_Q_VALUES = 100_000_000


class Agent(StatePolicy):
    """A policy that comes with a value function."""

    #: The agent's name on the command line and in files.
    kind: ClassVar[str]
    #: False for one that learned from an environment's `step` alone. It then has no `model`.
    has_model = True

    def __init__(self, env: EnvLike, *, discount: float | None = None) -> None:
        self.discount = check_discount(discount)
        self._bind(env)
        self._result: Result | None = None
        self._gain: float | None = None
        self._stored_settings: Record | None = None  # those of a loaded agent

    def _bind(self, env: EnvLike) -> None:
        self.codec = codec_of(env, self.discount)
        require_ending(self.model, self.discount)

    def learn(self, progress_bar: bool = False) -> Self:
        """Solve the problem, and return the agent. The bar shows in a terminal or a notebook."""
        with showing_progress(progress_bar):
            self._learn()
        return self

    def _learn(self) -> None:
        raise NotImplementedError

    @property
    def result(self) -> Result:
        return self._require_learned()

    @property
    def gain(self) -> float | None:
        """The agent's own estimate of the optimal gain. None under discounting."""
        self._require_learned()
        return self._gain

    @property
    def settings(self) -> Record:
        """The arguments that shaped the agent, as JSON values."""
        return self._stored_settings or self._settings()

    @property
    def stored_numbers(self) -> int:
        """How many numbers the policy needs in order to act."""
        raise NotImplementedError

    def value(self, observation: ArrayLike) -> Any:
        """The value of one observation, or an array of those of a batch."""
        states, single = self.codec.to_states(observation)
        values = self._values(states)
        return float(values[0]) if single else values

    def q_values(self, observations: ArrayLike) -> Floats:
        """What each action is worth if the agent's values hold afterwards: (..., actions).

        That is q + H w, or in the long run q - g T + P w, and minus infinity where an action is
        illegal. An action with several parts has its index in row-major order.
        """
        self._require_learned()
        states, single = self.codec.to_states(observations)
        if len(states) * self.model.n_actions > _MOST_Q_VALUES:
            raise TooLargeError(
                f"q_values gives at most {_MOST_Q_VALUES:,} numbers at once, one for each "
                "action of each observation. Ask about fewer, or use predict() and value()."
            )
        distinct, numbers = np.unique(states, axis=0, return_inverse=True)
        rows = rows_of(self.model, distinct, self.discount, None)
        ahead = rows.transitions @ self._values(rows.states)
        ahead[np.isnan(ahead)] = -np.inf  # it may lead to infinities of both signs
        worth = rows.rewards - (self._gain or 0.0) * rows.times + ahead
        found = np.full((len(distinct), self.model.n_actions), -np.inf)
        found[rows.pair_states, rows.actions] = worth
        return found[numbers.item(0) if single else numbers.ravel()]

    def bounds(self, tolerance: float | None = None) -> Bounds:
        """lower <= this agent's gain or value <= the optimum <= upper.

        Without `tolerance`, these are (3.7) and (3.4), or (2.6) and (2.4), at the agent's own
        value function. With it, each end is tightened until it is that near, relatively, to the
        figure that it bounds. Total reward has only the tightened bounds.
        """
        tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
        self._require_learned()
        rows = self.model.table.rows(self.discount)
        pairs = rows.pairs_of(self._decide(rows.states))
        start = self.model.table.start_distribution
        found = bound_policy(rows, pairs, self._values(rows.states), start, tolerance)
        return replace(found, proved=not is_estimated(self.model))

    def save(self, path: PathLike) -> None:
        """Write the agent as JSON, for `load_agent`."""
        from sojourn.agents.agent_file import save_agent  # which imports every kind of agent

        save_agent(self, path)

    def export(
        self, path: PathLike, *, seconds: float = 60, steps: int | None = None, seed: int = 0
    ) -> "Export":
        """Write a Python file that needs only NumPy, with `act(observation)`.

        A table or a small policy is written as it is. Any other is distilled into a network, and
        what that loses is measured, returned and written in the file. It warns if that may be 1%.

        Args:
            seconds: The most time for distilling and measuring.
            steps: A budget of simulated steps in place of `seconds`. The seed then fixes the file.
        """
        from sojourn.agents.export.export import export_agent

        self._require_learned()
        maker = None if self.has_model else vars(self)["_maker"]
        if not (self.has_model or maker):
            raise SojournError("The file is checked on the environment. Load the agent with env=.")
        return export_agent(self, self._to_json, maker, path, seconds, steps, seed)

    def _settings(self) -> Record:
        raise NotImplementedError

    def _values(self, states: Ints) -> Floats:
        raise NotImplementedError

    def _to_json(self) -> Record:
        """What the agent has learned."""
        raise NotImplementedError

    def _restore(self, policy: Record, basis: BasisLike | None) -> None:
        raise NotImplementedError

    def _finish(self, result: Result, remedy: str) -> None:
        self._result, self._stored_settings = result, None
        if not result.converged:
            message = f"{type(self).__name__} did not converge ({result.stop_reason}). {remedy}"
            warn(message)

    def _warn_if_endless(self, best: float) -> None:
        if math.isinf(best):
            cause = "a policy can go on earning" if best > 0 else "every policy may go on paying"
            warn(
                f"The best total reward of {self.model.name} is {best}: {cause} for ever. To tell "
                "policies apart, use FiniteHorizon, a discount below 1, or discount=None."
            )

    def _require_learned(self) -> Result:
        if self._result is None:
            raise SojournError(f"This {type(self).__name__} has not learned yet. Call learn().")
        return self._result

    def __repr__(self) -> str:
        progress = "not learned" if self._result is None else self._result.stop_reason
        criterion = "long run" if self.discount is None else f"discount {self.discount:g}"
        name = self.model.name if self.has_model else vars(self)["env_name"]
        return f"<{type(self).__name__} for {name}, {criterion}: {progress}>"


def is_learned(agent: Agent) -> bool:
    return agent._result is not None


def values_at(agent: Agent, states: Ints) -> Floats:
    return agent._values(states)


def policy_to_json(agent: Agent) -> Record:
    return agent._to_json()


def restore(
    agent: Agent,
    policy: Record,
    basis: BasisLike | None,
    settings: Record,
    result: Result,
    gain: float | None,
) -> None:
    """Make a new agent the one that was saved."""
    agent._restore(policy, basis)
    agent._stored_settings, agent._result, agent._gain = settings, result, gain
