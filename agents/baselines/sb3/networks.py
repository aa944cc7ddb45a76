"""What a network is shown, and how its output becomes an action."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from sojourn.agents.baselines.dense import ACTIVATIONS, Dense, standardized
from sojourn.agents.baselines.scales import Scales
from sojourn.agents.baselines.task import Task
from sojourn.agents.result import Record
from sojourn.envs.support.arrays import Array, Mask
from sojourn.envs.support.errors import SojournError


class Encoding(NamedTuple):
    """An observation is the scaled state vector or the bare index, and for DQN then the mask."""

    task: Task
    scales: Scales
    with_masks: bool

    def space(self) -> spaces.Box:
        width = self.task.width + self.with_masks * sum(self.task.choices)
        return spaces.Box(-np.inf, np.inf, (width,), np.float32)

    def observe(self, states: Array, masks: Mask) -> Array:
        if not self.task.n_labels:
            states = standardized(states, self.scales.centre, self.scales.spread)
        return np.hstack([states, masks] if self.with_masks else [states], dtype=np.float32)


class StateFeatures(BaseFeaturesExtractor):
    """Drops the mask, and spreads out an index only now, so that buffers stay small."""

    def __init__(self, observation_space: spaces.Box, width: int, n_labels: int | None) -> None:
        super().__init__(observation_space, n_labels or width)
        self._one_hot = bool(n_labels)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        if not self._one_hot:
            return observations[:, : self.features_dim]
        features = torch.zeros(len(observations), self.features_dim)
        return features.scatter_(1, observations[:, :1].long(), 1.0)


class MaskedQNetwork(QNetwork):
    def forward(self, obs: Any) -> torch.Tensor:
        values = super().forward(obs)
        return values.masked_fill(obs[:, -values.shape[1] :] == 0, -torch.inf)


class MaskedDQNPolicy(DQNPolicy):
    """Neither the greedy action nor the target's maximum can be an illegal one."""

    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return MaskedQNetwork(**arguments).to(self.device)


class Actor(NamedTuple):
    """All that is kept of a training."""

    network: BasePolicy
    encoding: Encoding

    def decide(self, states: Array, masks: Mask) -> Array:
        """The parts of each action. Those of a network without masks may be illegal."""
        masking: dict[str, Any] = {}
        if isinstance(self.network, MaskableActorCriticPolicy):
            masking["action_masks"] = masks.astype(bool)
        observations = self.encoding.observe(states, masks)
        actions, _ = self.network.predict(observations, deterministic=True, **masking)
        return actions.reshape(len(states), -1)

    def to_json(self) -> Record:
        network: Any = self.network
        modules, scales = [], self.encoding.scales
        if isinstance(network, DQNPolicy):
            modules = [*network.q_net.q_net]
        elif hasattr(network, "mlp_extractor") and not network.squash_output:
            modules = [*network.mlp_extractor.policy_net, network.action_net]
        kinds = [type(module).__name__.lower() for module in modules]
        activation = [*kinds[1:], "relu"][0]
        is_plain = {*kinds[::2]} == {"linear"} and {*kinds[1::2]} <= {activation} & {*ACTIVATIONS}
        if not (is_plain and network.features_extractor_class is StateFeatures):
            raise SojournError(
                f"A file holds only a plain network with {', '.join(ACTIVATIONS)} units, and this "
                f"{type(network).__name__} is none. Use export(), which distils any policy."
            )
        layers = [torch.vstack([m.weight.T, m.bias]).detach().numpy() for m in modules[::2]]
        dense = Dense(scales.centre, scales.spread, layers, activation)
        if self.encoding.task.n_labels:
            dense = Dense(np.zeros(1), np.ones(1), layers, activation, one_hot=True)
        is_masked = isinstance(network, MaskableActorCriticPolicy | MaskedDQNPolicy)
        return {"kind": "dense", **dense.to_json(), "is_masked": is_masked}

    @property
    def stored_numbers(self) -> int:
        """The critic and the target network take no part in acting."""
        acting = [
            parameter.numel()
            for name, parameter in self.network.named_parameters()
            if not any(part in name for part in ("value_net", "critic", "_target", "log_std"))
        ]
        task = self.encoding.task
        return sum(acting) + (0 if task.n_labels else 2 * task.width)
