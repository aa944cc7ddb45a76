"""The baselines that Stable-Baselines3 trains. Constructing one is what imports torch."""

import importlib
from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sojourn.agents.baselines import settings as tuned
from sojourn.agents.baselines.baseline import Baseline, Report
from sojourn.agents.baselines.dense import Dense
from sojourn.agents.baselines.scales import measure_scales, measuring_steps
from sojourn.agents.baselines.task import MAX_CHOICES, MAX_INPUTS, REACH, best_parts
from sojourn.agents.result import Record
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.support.arguments import argument_names
from sojourn.envs.support.arrays import Array, Mask
from sojourn.envs.support.errors import MissingExtraError, SojournError, TooLargeError, warn

_TUNED = {"PPO": tuned.PPO, "MaskablePPO": tuned.PPO, "A2C": tuned.A2C, "DQN": tuned.DQN}
_FEWEST_UPDATES = 50
# The library sets these arguments of an algorithm.
_RESERVED = (
    "policy env gamma seed device verbose rollout_buffer_class rollout_buffer_kwargs "
    "replay_buffer_class replay_buffer_kwargs optimize_memory_usage _init_setup_model"
)


def _needing_extra(module: str, feature: str) -> ModuleType:
    try:
        importlib.import_module("stable_baselines3")
        importlib.import_module("sb3_contrib")
    except ImportError as error:
        raise MissingExtraError.needed_for(feature, "rl") from error
    return importlib.import_module(module)


class _LoadedActor(NamedTuple):
    """Acts as the `Actor` that was saved, in NumPy."""

    network: Dense
    choices: tuple[int, ...]
    is_masked: bool

    def decide(self, states: Array, masks: Mask) -> Array:
        outputs = self.network.outputs(states)
        if not self.choices:
            return outputs.clip(-1, 1)
        outputs = np.where(masks, outputs, -np.inf) if self.is_masked else outputs
        return best_parts(self.choices, outputs)

    @property
    def stored_numbers(self) -> int:
        scales = 0 if self.network.one_hot else 2 * len(self.network.centre)
        return sum(layer.size for layer in self.network.layers) + scales

    def to_json(self) -> Record:
        return {"kind": "dense", **self.network.to_json(), "is_masked": self.is_masked}


class NeuralBaseline(Baseline):
    """A Stable-Baselines3 algorithm on scaled copies of the problem."""

    default_steps = 2_000_000
    _algorithm_name: str
    _actor: Any

    @cached_property
    def _algorithm(self) -> type:
        module, name = self._algorithm_name.split(".")
        algorithm: type = getattr(_needing_extra(module, type(self).__name__), name)
        return algorithm

    def _is_a(self, *names: str) -> bool:
        return any(parent.__name__ in names for parent in self._algorithm.__mro__)

    def _configure(self, given: Record) -> None:
        untuned = tuned.FEED if self._is_a("OffPolicyAlgorithm") else tuned.FEED | {"n_steps": 128}
        defaults = next((own for name, own in _TUNED.items() if self._is_a(name)), untuned)
        self._settings = self._merged(defaults, given)
        self._require_fitting_spaces()
        if self._task.amounts and "ent_coef" in self._settings.keys() - given.keys():
            self._settings["ent_coef"] = 0.0  # clipped noise would grow at no cost, for the bonus
        self._fit_to_budget(given)

    def _merged(self, defaults: Record, given: Record) -> Record:
        return tuned.merged(self._label, defaults, given, self.discount)

    def _require_fitting_spaces(self) -> None:
        task = self._task
        if self._is_a("DQN", "QRDQN"):
            self._require_choices()
        if task.amounts and not task.amounts.is_bounded:
            warn(
                f"An action of {task.name} has no bound, so {self._label} looks no further than "
                f"{REACH:g}. Give the Box the bounds that make sense."
            )
        if len(task.choices) > 1 and self._is_a("OffPolicyAlgorithm"):
            raise SojournError(
                f"{self._label} needs Discrete actions, but those of {task.name} have "
                f"{len(task.choices)} parts (MultiDiscrete). Use PPOAgent or A2CAgent."
            )
        if (task.n_labels or 0) > MAX_INPUTS:
            raise TooLargeError(
                f"{task.name} has {task.n_labels:,} states and no state vectors, so a network "
                f"would need an input for each; the limit is {MAX_INPUTS:,}. Give the table "
                "state_vectors, or use QLearningAgent."
            )
        if task.width > MAX_INPUTS:
            raise TooLargeError(
                f"An observation of {task.name} holds {task.width:,} numbers, and these small "
                f"networks take at most {MAX_INPUTS:,}. Shrink it with a wrapper, or train a "
                "network of your own and pass that."
            )
        if sum(task.choices) > MAX_CHOICES:
            raise TooLargeError(
                f"{task.name} has {sum(task.choices):,} choices, and a network would need an "
                f"output for each; the limit is {MAX_CHOICES:,}. Use a planner, or fewer actions."
            )

    @property
    def _steps_per_update(self) -> int:
        chosen = self._settings
        if self._is_a("OnPolicyAlgorithm"):
            return int(chosen["n_envs"] * chosen["n_steps"])
        return int(chosen["n_envs"] * chosen.get("train_freq", 4))

    @property
    def _training_steps(self) -> int:
        """Whole updates only, since Stable-Baselines3 would go past `steps` to finish one."""
        available = self.steps - measuring_steps(self.steps)
        return available - available % self._steps_per_update

    def _fit_to_budget(self, given: Record) -> None:
        """Shrink the defaults that would leave a short run with few updates, or none."""
        chosen, on_policy = self._settings, self._is_a("OnPolicyAlgorithm")
        fewest = _FEWEST_UPDATES if on_policy and "n_epochs" in chosen else 10 * _FEWEST_UPDATES
        halved = [name for name in ("batch_size", "target_update_interval") if name in chosen]
        while "n_envs" not in given and chosen["n_envs"] > 2:
            if self._training_steps >= fewest * self._steps_per_update:
                break
            chosen["n_envs"] //= 2
            chosen |= {name: max(chosen[name] // 2, 32) for name in halved if name not in given}
        limits = {"learning_starts": self.steps // 10, "buffer_size": self.steps}
        if on_policy:
            limits = {"batch_size": max(self._steps_per_update, 2)}
        for name in limits.keys() & chosen.keys() - given.keys():
            chosen[name] = min(chosen[name], limits[name])
        if self._training_steps <= chosen.get("learning_starts", 0):
            raise SojournError(
                f"steps={self.steps:,} would end before the first update of {self._label}. Raise "
                "steps, or lower n_envs, n_steps or learning_starts in settings."
            )

    def _train(self, report: Report) -> None:
        from sojourn.agents.baselines.sb3 import training

        task, chosen, steps = self._task, self._settings, self._training_steps
        horizon, longest = chosen["horizon"], chosen["episode_steps"]
        generator = np.random.default_rng(self.seed)
        with training.isolated(self.seed):
            scales = measure_scales(task, self.steps - steps, horizon, longest, generator)
            learner, self._actor = training.set_up(self._algorithm, task, scales, chosen, generator)
            self._has_policy = True
            training.train(learner, self._actor, steps, self.steps, report)

    def _choose(self, states: Array, masks: Mask) -> Array:
        return np.asarray(self._actor.decide(states, masks))

    def _count_numbers(self) -> int:
        return int(self._actor.stored_numbers)

    def _to_json(self) -> Record:
        return dict(self._actor.to_json())

    def _restore(self, policy: Record) -> None:
        task = self._task
        network = Dense.from_json(policy, task.width)
        outputs = len(task.amounts.low) if task.amounts else sum(task.choices)
        inputs = len(network.layers[0]) - 1, network.one_hot
        takes_states = inputs == (task.n_labels or task.width, bool(task.n_labels))
        if not takes_states or network.outputs(network.centre[None]).shape != (1, outputs):
            raise SojournError(f"Its network does not fit the spaces of {task.name}.")
        self._actor = _LoadedActor(network, task.choices, bool(policy["is_masked"]))


class PPOAgent(NeuralBaseline):
    """sb3-contrib's `MaskablePPO`, or `PPO` for a `Box`. The arguments are `Baseline`'s."""

    default_steps = 3_000_000
    kind = "ppo"
    _label, _algorithm_name = "PPO", "sb3_contrib.MaskablePPO"


class UnmaskedPPOAgent(NeuralBaseline):
    """Stable-Baselines3's `PPO`. An illegal action is replaced as `step` would replace it."""

    default_steps = 3_000_000
    kind = "unmasked-ppo"
    _label, _algorithm_name = "unmasked PPO", "stable_baselines3.PPO"


class A2CAgent(NeuralBaseline):
    """Stable-Baselines3's `A2C`. An illegal action is replaced as `step` would replace it."""

    kind = "a2c"
    _label, _algorithm_name = "A2C", "stable_baselines3.A2C"


class DQNAgent(NeuralBaseline):
    """Stable-Baselines3's `DQN`, with masks in its actions and its targets. One station only."""

    default_steps = 1_000_000
    kind = "dqn"
    _label, _algorithm_name = "DQN", "stable_baselines3.DQN"


class SB3Agent(NeuralBaseline):
    """Your own Stable-Baselines3 class, trained on the right criterion as the baselines are.

    Args:
        algorithm: A class with an "MlpPolicy" that accepts `rollout_buffer_class` or
            `replay_buffer_class`, such as sb3-contrib's `TRPO` or `QRDQN`. A subclass of PPO,
            MaskablePPO, A2C or DQN starts from our defaults for it; any other from its own.
        settings: May also hold any argument of the class.

    The other arguments are `Baseline`'s. A file cannot name your class, so it can be exported, but
    not saved.
    """

    kind = "sb3"

    def __init__(
        self,
        env: EnvLike,
        algorithm: type,
        *,
        discount: float | None = None,
        steps: int | None = None,
        seed: int = 0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        base = _needing_extra("stable_baselines3.common.base_class", "SB3Agent").BaseAlgorithm
        if not (isinstance(algorithm, type) and issubclass(algorithm, base)):
            raise SojournError(
                f"algorithm must be a Stable-Baselines3 class, not {algorithm!r}. "
                "For a model that is trained already, use TrainedPolicy."
            )
        self._algorithm, self._label = algorithm, algorithm.__name__
        self._accepted = {*argument_names(algorithm), *tuned.OURS}
        hook = "rollout_buffer_class" if self._is_a("OnPolicyAlgorithm") else "replay_buffer_class"
        if hook not in self._accepted:
            raise SojournError(
                f"{algorithm.__name__} has no {hook} argument, which is how it would learn "
                "the length of each stay. Train it yourself, and pass it to TrainedPolicy."
            )
        super().__init__(env, discount=discount, steps=steps, seed=seed, settings=settings)

    def _merged(self, defaults: Record, given: Record) -> Record:
        defaults = {name: value for name, value in defaults.items() if name in self._accepted}
        # Off policy, n_steps would ask for returns over several steps, which our buffer lacks.
        unusable = {"n_steps"} if self._is_a("OffPolicyAlgorithm") else set()
        others = self._accepted - {*_RESERVED.split(), *unusable}
        return tuned.merged(self._label, defaults, given, self.discount, others)
