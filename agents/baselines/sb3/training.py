"""Setting up and running one Stable-Baselines3 algorithm."""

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
from stable_baselines3.common.utils import LinearSchedule

from sojourn.agents.baselines.baseline import Report
from sojourn.agents.baselines.sb3.feed import Feed, MaskableStayRollouts, StayReplay, StayRollouts
from sojourn.agents.baselines.sb3.networks import Actor, Encoding, MaskedDQNPolicy, StateFeatures
from sojourn.agents.baselines.scales import Scales
from sojourn.agents.baselines.settings import OURS
from sojourn.agents.baselines.task import Task
from sojourn.agents.result import Record
from sojourn.envs.gym_api.stepped import seeded_globals
from sojourn.envs.support.errors import SojournError

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU, "silu": torch.nn.SiLU}
_LOG_SPREAD = -1.0  # of the first levels of amounts, so that few of them are clipped
_TURN = threading.RLock()


@contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Use one thread and no checks of distributions, then put torch and all generators back.

    Stable-Baselines3 seeds and draws from the global generators, so threads take turns.
    """
    distribution = torch.distributions.Distribution
    with _TURN, torch.random.fork_rng(devices=[]), seeded_globals(seed):
        threads, validating = torch.get_num_threads(), distribution._validate_args
        torch.set_num_threads(1)
        distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            distribution.set_default_validate_args(validating)
            torch.set_num_threads(threads)


def set_up(
    algorithm: Any, task: Task, scales: Scales, settings: Record, generator: np.random.Generator
) -> tuple[Any, Actor]:
    """The algorithm, wired to a feed and to the buffer that knows the length of each stay."""
    if task.amounts and algorithm is MaskablePPO:
        algorithm = PPO
    masked_values = issubclass(algorithm, DQN)
    encoding = Encoding(task, scales, masked_values)
    feed = Feed(encoding, settings, generator)
    arguments = _arguments(settings, task)
    if issubclass(algorithm, OnPolicyAlgorithm):
        if task.amounts:
            arguments["policy_kwargs"].setdefault("log_std_init", _LOG_SPREAD)
        buffer = MaskableStayRollouts if issubclass(algorithm, MaskablePPO) else StayRollouts
        arguments |= {"rollout_buffer_class": buffer, "rollout_buffer_kwargs": {"feed": feed}}
    else:
        wiring = {"feed": feed, "masked": masked_values}
        arguments |= {"replay_buffer_class": StayReplay, "replay_buffer_kwargs": wiring}
    policy, seed = MaskedDQNPolicy if masked_values else "MlpPolicy", int(generator.integers(2**31))
    try:
        learner = algorithm(policy, feed, seed=seed, device="cpu", **arguments)
    except AssertionError as error:  # how Stable-Baselines3 refuses a space or a setting
        raise SojournError(
            f"{algorithm.__name__} cannot train on {task.name} with these settings: {error}"
        ) from error
    learner.set_logger(Logger(None, []))  # the default one leaves a folder behind
    if isinstance(learner, OnPolicyAlgorithm):
        vars(learner.rollout_buffer)["values_of"] = learner.policy.predict_values
    if type(getattr(learner.policy, "optimizer", None)) is torch.optim.Adam:
        # On networks this small, Adam's loop over the layers costs more than its arithmetic.
        learner.policy.optimizer.param_groups[0].update(fused=True, foreach=None)
    return learner, Actor(learner.policy, encoding)


def train(learner: Any, actor: Actor, steps: int, total: int, report: Report) -> None:
    """Take the last `steps` of the `total`."""

    class Reporter(BaseCallback):
        def _on_rollout_start(self) -> None:
            if isinstance(learner, OnPolicyAlgorithm):  # torch cannot sample from NaN
                _require_finite(actor)

        def _on_step(self) -> bool:
            if self.num_timesteps < steps:  # the last report waits for the last update
                report(total - steps + self.num_timesteps, isolated)
            return True

    learner.learn(steps, callback=Reporter())
    _require_finite(actor)
    for module in actor.network.modules():  # SAC's actor and critic have one each
        if optimizer := vars(module).get("optimizer"):
            optimizer.state.clear()
    actor.network.zero_grad()
    # This replaces the last batch's graph, which the network holds and which cannot be copied.
    task = actor.encoding.task
    actor.decide(np.zeros((1, task.width)), np.ones((1, sum(task.choices)), np.int8))
    report(total, isolated)


def _arguments(settings: Record, task: Task) -> dict[str, Any]:
    arguments = {name: value for name, value in settings.items() if name not in OURS}
    network: Record = {
        "features_extractor_class": StateFeatures,
        "features_extractor_kwargs": {"width": task.width, "n_labels": task.n_labels},
    }
    if "net_arch" in settings:
        network["net_arch"] = settings["net_arch"]
    if "activation" in settings:
        network["activation_fn"] = _ACTIVATIONS[settings["activation"]]
    arguments["policy_kwargs"] = network | (settings.get("policy_kwargs") or {})
    if settings.get("anneal") and isinstance(settings.get("learning_rate"), float):
        arguments["learning_rate"] = LinearSchedule(settings["learning_rate"], 0.0, 1.0)
    return arguments


def _require_finite(actor: Actor) -> None:
    if not all(parameter.isfinite().all() for parameter in actor.network.parameters()):
        raise SojournError(
            "Training diverged: the network's weights are no longer finite. "
            "Lower learning_rate or reward_scale in settings."
        )
