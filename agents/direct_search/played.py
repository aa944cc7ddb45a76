"""Policies with parameters, for an environment that is played through its own `step`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.agents.direct_search.network import BLANK_GRAPH, Network, choose_all, propagate
from sojourn.agents.racing.played_arena import PlayedPolicy
from sojourn.envs.engine.jit import kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.gym_api.vectors import ActionVector, ObservationVector
from sojourn.envs.support.arrays import Flags, Floats, Mask

_NO_MASK = np.zeros(0, np.int8)
_unpack_graph = unpacker(BLANK_GRAPH)


class PlayedNetwork(PlayedPolicy):
    def __init__(
        self,
        observations: ObservationVector,
        actions: ActionVector,
        network: Network,
        parameters: Floats,
    ) -> None:
        self.observations, self.actions = observations, actions
        self.network, self.parameters = network, parameters

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        return self.actions.build(self.vector(self.observations(observation), mask))

    def vector(self, observation: Floats, mask: Flags | None) -> Floats:
        (packed, size), action = self._packed, np.empty(self.actions.size)
        legal = _NO_MASK if mask is None else mask.view(np.int8)
        _act(packed, self.parameters, observation, legal, np.empty(size), action)
        return action

    @cached_property
    def _packed(self) -> tuple[Floats, int]:
        return pack(self.network.graph), self.network.size

    def __getstate__(self) -> dict[str, Any]:
        # Addresses mean nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "_packed"}


@kernel
def _act(
    packed: Floats, weights: Floats, observation: Floats, mask: Mask, nodes: Floats, action: Floats
) -> None:
    graph = _unpack_graph(packed)
    for entry in range(len(observation)):
        nodes[1 + entry] = observation[entry]
    propagate(graph, weights, len(observation), nodes)
    choose_all(graph, nodes, mask, action)


class PlayedRule(PlayedPolicy):
    """A user's `rule(parameters, observation)`. Its answer is rounded into the action space."""

    holds_code = True

    def __init__(
        self,
        actions: ActionVector,
        rule: Callable[[Any, Any], Any],
        parameters: Floats,
        is_whole: Flags,
    ) -> None:
        self.actions, self.rule, self.is_whole = actions, rule, is_whole
        self.parameters = parameters
        self._given: tuple[object, Any] = None, None

    @property
    def given(self) -> Any:
        """The parameters as the rule gets them: integers, if all are whole."""
        if self._given[0] is not self.parameters:
            rounded = np.where(self.is_whole, np.rint(self.parameters), self.parameters)
            rounded = rounded.astype(np.int64 if self.is_whole.all() else np.float64)
            rounded.flags.writeable = False
            self._given = self.parameters, rounded
        return self._given[1]

    def act(self, observation: Any, mask: Flags | None, is_first: bool) -> Any:
        vector = self.actions(self.rule(self.given, observation))
        if mask is not None:
            edges, low = np.cumsum([0, *self.actions.choices]), self.actions.low
            for part, wanted in enumerate(vector - low):
                if len(legal := np.flatnonzero(mask[edges[part] : edges[part + 1]])):
                    vector[part] = low[part] + legal[np.abs(legal - wanted).argmin()]
        return self.actions.build(vector)
