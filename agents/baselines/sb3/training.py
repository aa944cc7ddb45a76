"""Setting up and running one Stable-Baselines3 algorithm."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import LinearSchedule

from sojourn.agents.baselines.baseline import Timeline
from sojourn.agents.baselines.sb3.buffers import MaskableStayRollouts, StayReplay, StayRollouts
from sojourn.agents.baselines.sb3.feed import Feed
from sojourn.agents.baselines.sb3.networks import Actor, Encoding, MaskedDQNPolicy
from sojourn.agents.baselines.scales import Scales
from sojourn.agents.baselines.settings import OURS, Settings
from sojourn.agents.baselines.task import Task
from sojourn.envs.support.errors import SojournError

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU, "silu": torch.nn.SiLU}
_LOG_SPREAD = -1.0  # of the first levels of amounts, so that few of them are clipped
_TURN = threading.RLock()


@contextmanager
def isolated() -> Iterator[None]:
    """Use one thread and no checks of distributions, then put torch and all generators back.

    Stable-Baselines3 seeds and draws from the global generators, so threads take turns.
    """
    distribution = torch.distributions.Distribution
    with _TURN, torch.random.fork_rng(devices=[]):
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        threads, validating = torch.get_num_threads(), distribution._validate_args
        torch.set_num_threads(1)
        distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            distribution.set_default_validate_args(validating)
            torch.set_num_threads(threads)
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


class Session:
    """An algorithm, wired to a feed and to the buffer that knows the length of each stay."""

    def __init__(
        self,
        algorithm: Any,
        task: Task,
        scales: Scales,
        settings: Settings,
        generator: np.random.Generator,
    ) -> None:
        if task.amounts and algorithm is MaskablePPO:
            algorithm = PPO
        masked_values = issubclass(algorithm, DQN)
        encoding = Encoding(task, scales, masked_values)
        feed = Feed(encoding, settings, generator)
        arguments = _arguments(settings, encoding)
        if issubclass(algorithm, OnPolicyAlgorithm):
            if task.amounts:
                arguments["policy_kwargs"].setdefault("log_std_init", _LOG_SPREAD)
            buffer = MaskableStayRollouts if issubclass(algorithm, MaskablePPO) else StayRollouts
            arguments |= {"rollout_buffer_class": buffer, "rollout_buffer_kwargs": {"feed": feed}}
        else:
            wiring = {"feed": feed, "masked": masked_values}
            arguments |= {"replay_buffer_class": StayReplay, "replay_buffer_kwargs": wiring}
        policy = MaskedDQNPolicy if masked_values else "MlpPolicy"
        seed = int(generator.integers(2**31))
        try:
            learner = algorithm(policy, feed, seed=seed, device="cpu", **arguments)
        except AssertionError as error:  # how Stable-Baselines3 refuses a space or a setting
            raise SojournError(
                f"{algorithm.__name__} cannot train on {task.name} with these settings: {error}"
            ) from error
        self._learner = learner
        learner.set_logger(Logger(None, []))  # the default one leaves a folder behind
        if isinstance(learner, OnPolicyAlgorithm):
            vars(learner.rollout_buffer)["values_of"] = learner.policy.predict_values
        _fuse(learner.policy)
        self.actor = Actor(learner.policy, encoding)

    def run(self, steps: int, total: int, timeline: Timeline) -> None:
        """Take the last `steps` of the `total`."""
        self._learner.learn(steps, callback=_Reporter(self.actor, total - steps, total, timeline))
        _require_finite(self.actor)
        for module in self.actor.network.modules():  # SAC's actor and critic have one each
            if optimizer := vars(module).get("optimizer"):
                optimizer.state.clear()
        self.actor.network.zero_grad()
        # This replaces the last batch's graph, which the network holds and which cannot be copied.
        task = self.actor.encoding.task
        self.actor.decide(np.zeros((1, task.width)), np.ones((1, sum(task.choices)), np.int8))
        timeline.reach(total, isolated)


def _arguments(settings: Settings, encoding: Encoding) -> dict[str, Any]:
    arguments = {name: value for name, value in settings.items() if name not in OURS}
    network = encoding.extractor_arguments()
    if "net_arch" in settings:
        network["net_arch"] = settings["net_arch"]
    if "activation" in settings:
        network["activation_fn"] = _ACTIVATIONS[settings["activation"]]
    arguments["policy_kwargs"] = network | (settings.get("policy_kwargs") or {})
    if settings.get("anneal") and isinstance(settings.get("learning_rate"), float):
        arguments["learning_rate"] = LinearSchedule(settings["learning_rate"], 0.0, 1.0)
    return arguments


def _fuse(network: BasePolicy) -> None:
    """On networks this small, Adam's loop over the layers costs more than its arithmetic."""
    if type(getattr(network, "optimizer", None)) is torch.optim.Adam:
        options: dict[str, Any] = network.optimizer.defaults | {"fused": True, "foreach": None}
        network.optimizer = torch.optim.Adam(network.optimizer.param_groups[0]["params"], **options)


def _require_finite(actor: Actor) -> None:
    if not all(parameter.isfinite().all() for parameter in actor.network.parameters()):
        raise SojournError(
            "Training diverged: the network's weights are no longer finite. "
            "Lower learning_rate or reward_scale in settings."
        )


class _Reporter(BaseCallback):
    def __init__(self, actor: Actor, first: int, total: int, timeline: Timeline) -> None:
        super().__init__()
        self._actor, self._first, self._total, self._timeline = actor, first, total, timeline

    def _on_rollout_start(self) -> None:
        if isinstance(self.model, OnPolicyAlgorithm):  # torch cannot sample from NaN
            _require_finite(self._actor)

    def _on_step(self) -> bool:
        steps = self._first + self.num_timesteps
        if steps < self._total:  # the last report waits for the last update
            self._timeline.reach(steps, isolated)
        return True
