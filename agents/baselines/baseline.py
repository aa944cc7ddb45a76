"""What every baseline shares: its arguments, and the course of `learn`."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, cast

import gymnasium as gym
from numpy.typing import ArrayLike

from sojourn.agents.baselines.settings import as_json
from sojourn.agents.baselines.task import ModelTask, SteppedTask, Task
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.result import Record
from sojourn.envs.engine.process import blank_actions, legal_actions
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.gym_api.stepped import EnvMaker
from sojourn.envs.gym_api.unwrap import EnvLike, NoTableError, codec_of
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_discount, check_integer
from sojourn.envs.support.arrays import Array, Ints, Mask
from sojourn.envs.support.atomic_files import PathLike
from sojourn.envs.support.errors import SojournError
from sojourn.envs.support.progress import track

if TYPE_CHECKING:
    from sojourn.agents.export.export import Export

MIN_STEPS = 100
_BLOCK = 2048  # states decided at a time

#: Hears the steps so far, and calls the checkpoints that are due, each within a context that keeps
#: it from affecting the training. It returns the steps at which the next is due.
Report: TypeAlias = Callable[[int, Callable[[], AbstractContextManager[object]]], int]


class Baseline(StatePolicy):
    """A policy that learns from sampled steps alone.

    Args:
        env: A model, a table, or any Gymnasium environment. The agent steps copies of its own.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
        steps: How many steps to learn from, over all copies. `default_steps` by default.
        seed: The same seed gives the same policy.
        settings: Values that replace the tuned defaults.
    """

    #: The agent's name on the command line and in files.
    kind: ClassVar[str]
    default_steps: ClassVar[int]
    _label: str
    _settings: Record
    _has_policy = False

    def __init__(
        self,
        env: EnvLike,
        *,
        discount: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.discount = check_discount(discount)
        self._task: Task
        try:
            super().__init__(codec_of(env, self.discount))
            require_ending(self.codec.model, self.discount)
            self._task = ModelTask(self.codec.model, self.discount)
        except NoTableError:
            self._task = SteppedTask(cast(gym.Env[Any, Any], env), self.discount)
        #: False if it learns from an environment's `step` alone. It then has no `model`.
        self.has_model = isinstance(self._task, ModelTask)
        steps = self._budget() if steps is None else steps
        self.steps = check_integer("steps", steps, MIN_STEPS)
        self.seed = check_integer("seed", seed)
        if not (settings is None or isinstance(settings, Mapping)):
            raise SojournError(f"settings must be a dict from names to values, not {settings!r}.")
        self._configure(dict(settings or {}))

    @property
    def model(self) -> Model:
        if isinstance(self._task, SteppedTask):
            raise NoTableError(
                f"This {type(self).__name__} learned on {self._task.name} without a table, so it "
                "has no model. Score it with simulate() or compare(), on that environment."
            )
        return self._task.model

    @property
    def settings(self) -> Record:
        """A copy of all the settings in force, as JSON values."""
        return {name: as_json(value) for name, value in self._settings.items()}

    @property
    def stored_numbers(self) -> int:
        """How many numbers the learned policy needs in order to act."""
        self._require_policy()
        return self._count_numbers()

    def learn(
        self, checkpoint: Callable[[Self, int, float], object] | None = None, checkpoints: int = 10
    ) -> Self:
        """Train from scratch, and return the agent.

        Args:
            checkpoint: Called as `checkpoint(agent, steps_so_far, seconds_so_far)`, when the
                agent acts by what it has learned so far. Neither its own time nor compiling is
                counted, and it does not change the outcome.
            checkpoints: How many times to call it, evenly spaced. The last call is at the end.
        """
        count = check_integer("checkpoints", checkpoints, 0 if checkpoint is None else 1, 10**6)
        if not (checkpoint is None or callable(checkpoint)):
            raise SojournError(
                f"checkpoint must be a function of (agent, steps, seconds), not {checkpoint!r}."
            )
        marks = [-(-self.steps * mark // count) for mark in range(count, 0, -1) if checkpoint]
        done = 0

        def report(steps: int, shield: Callable[[], AbstractContextManager[object]]) -> int:
            nonlocal done
            advance(steps - done)
            done = steps
            while checkpoint and marks and marks[-1] <= steps:
                marks.pop()
                seconds = watch.seconds
                with watch.paused(), shield():
                    checkpoint(self, steps, seconds)
            return marks[-1] if marks else self.steps

        with track(f"Training {self._label}", self.steps) as advance, stopwatch() as watch:
            self._train(report)
        return self

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, None]:
        """The legal action for one observation or for each of a batch, and None.

        `action_masks` is needed only for an environment that has illegal actions and no table.
        """
        task = self._task
        if isinstance(task, ModelTask):
            return super().predict(observation)
        self._require_policy()
        states, masks, single = task.read(observation, action_masks)
        _, vectors = task.to_actions(self._choose(states, masks), masks)
        return task.actions.build(vectors[0] if single else vectors), None

    def save(self, path: PathLike) -> None:
        """Write the policy as JSON, for `load_agent`."""
        from sojourn.agents.agent_file import save_agent  # which imports every kind of agent

        save_agent(self, path)

    def export(
        self, path: PathLike, *, seconds: float = 60, steps: int | None = None, seed: int = 0
    ) -> "Export":
        """Write a Python file that needs only NumPy, as `AutoAgent.export` does."""
        from sojourn.agents.export.export import export_agent

        self._require_policy()
        task = self._task
        maker = EnvMaker(task.env, self.discount) if isinstance(task, SteppedTask) else None
        return export_agent(self, lambda: learned_json(self), maker, path, seconds, steps, seed)

    def _decide(self, states: Ints) -> Ints:
        self._require_policy()
        actions = blank_actions(self.model, len(states))
        for first in range(0, len(states), _BLOCK):
            block = states[first : first + _BLOCK]
            parts = self._choose(block, self.model.action_masks(block))
            actions[first : first + _BLOCK] = cast(ModelTask, self._task).to_actions(parts)
        return legal_actions(self.model, states, actions)

    def _require_choices(self) -> None:
        if self._task.amounts:
            raise SojournError(
                f"{self._label} keeps a value for each action, and those of {self._task.name} are "
                "real numbers, or too many to list. Use PPOAgent, A2CAgent or DirectSearchAgent, "
                "or wrap it in gymnasium.wrappers.DiscretizeAction."
            )

    def _require_policy(self) -> None:
        if not self._has_policy:
            raise SojournError(f"This {type(self).__name__} has no policy yet. Call learn() first.")

    # What a subclass writes.

    def _budget(self) -> int:
        return self.default_steps

    def _configure(self, given: Record) -> None:
        """Set `_settings`, and refuse a problem that it cannot hold."""
        raise NotImplementedError

    def _train(self, report: Report) -> None:
        """Set `_has_policy` before the first report of any steps."""
        raise NotImplementedError

    def _choose(self, states: Array, masks: Mask) -> Array:
        """The parts, or levels, of each state's action. An illegal one is replaced afterwards."""
        raise NotImplementedError

    def _count_numbers(self) -> int:
        raise NotImplementedError

    def _to_json(self) -> Record:
        raise NotImplementedError

    def _restore(self, policy: Record) -> None:
        raise NotImplementedError


def learned_json(learner: Baseline) -> Record:
    learner._require_policy()
    task = learner._task
    first = task.first_label if isinstance(task, SteppedTask) else 0
    return learner._to_json() | {"choices": list(task.choices), "first_label": first}


def restore_learner(learner: Baseline, policy: Record, steps: int, settings: Record) -> None:
    """Make a new learner the one that was saved."""
    if policy["choices"] != list(learner._task.choices):
        raise SojournError(f"Its actions are not those of {learner._task.name}.")
    learner._restore(policy)
    learner.steps, learner._settings, learner._has_policy = steps, settings, True


def has_policy(learner: Baseline) -> bool:
    return learner._has_policy


def label_of(learner: Baseline) -> str:
    return learner._label
