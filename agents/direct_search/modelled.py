"""A network as the compiled policy of a model. It reads the state, and gives each part's choice."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.direct_search.network import (
    BLANK_GRAPH,
    GATED,
    Graph,
    Network,
    choose,
    propagate,
)
from sojourn.envs.engine.dynamics import (
    BLANK_DYNAMICS,
    IN_PARTS,
    Dynamics,
    action_of_parts,
    allows,
    compute_mask,
    copy_state,
    count_choices,
    mark_choices,
)
from sojourn.envs.engine.jit import address_of, inline, kernel
from sojourn.envs.engine.packing import pack, unpacker
from sojourn.envs.engine.policy import POLICY_SIGNATURE, Compiled
from sojourn.envs.engine.stepping import first_legal
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.policy import KernelPolicy
from sojourn.envs.support.arrays import Floats, Ints

_BISECTIONS = 12


class NetworkPolicy(KernelPolicy):
    _is_remembered = _reads_mask = False

    def __init__(self, codec: Codec, network: Network, parameters: Floats) -> None:
        super().__init__(codec)
        self.network, self.parameters = network, parameters

    def _compile(self, dynamics: Dynamics) -> Compiled:
        parts = len(self.model.choices)
        nodes, claims = np.zeros(self.network.size), np.zeros(parts)
        wanted, anchor = np.zeros((2, parts), np.int64)
        call = _Call(dynamics, self.network.graph, self.parameters, nodes, claims, wanted, anchor)
        return Compiled(address_of(_act, POLICY_SIGNATURE), pack(call))


class _Call(NamedTuple):
    dynamics: Dynamics
    graph: Graph
    weights: Floats
    nodes: Floats
    claims: Floats  # how strongly each part asks to leave its choice in `anchor`
    wanted: Ints
    anchor: Ints  # a legal action


_FLOATS, _INTS = np.zeros(1), np.zeros(1, np.int64)
_unpack = unpacker(_Call(BLANK_DYNAMICS, BLANK_GRAPH, _FLOATS, _FLOATS, _FLOATS, _INTS, _INTS))


@kernel
def _act(packed: Floats, state: Ints, events: int) -> int:
    call = _unpack(packed)
    dynamics = call.dynamics
    for axis in range(len(state)):
        call.nodes[1 + axis] = state[axis]
    propagate(call.graph, call.weights, len(state), call.nodes)
    for attempt in range(2):  # a model that can test an action has no mask until one is needed
        has_mask = attempt == 1 or dynamics.allows_address == 0
        for part in range(len(dynamics.parts)):
            slot = dynamics.first_slots[part] if has_mask and dynamics.strides[part] == 1 else -1
            dynamics.parts[part] = choose(call.graph, part, call.nodes, dynamics.mask, slot)
        if allows(dynamics, IN_PARTS):
            return action_of_parts(dynamics)
        if attempt == 0:
            compute_mask(dynamics, state)
    _share_out(call)
    return action_of_parts(dynamics)


@kernel
def _share_out(call: _Call) -> None:
    """Mend an action that breaks a joint constraint, so that all parts fall equally short.

    Each claim is cut by the same amount, the least that is legal. So amounts share a shortage, and
    of yes-or-no parts the highest outputs are kept. What is left over goes to each part in turn.
    """
    dynamics, parts = call.dynamics, call.dynamics.parts
    copy_state(parts, call.wanted)
    first_legal(dynamics)
    copy_state(parts, call.anchor)
    refused, allowed = 0.0, 0.0
    for part in range(len(parts)):
        call.claims[part] = _claim(call, part)
        allowed = max(allowed, call.claims[part])
    for _ in range(_BISECTIONS):
        middle = (refused + allowed) / 2
        _cut_claims(call, middle)
        if mark_choices(dynamics, IN_PARTS):
            allowed = middle
        else:
            refused = middle
    _cut_claims(call, allowed)
    for part in range(len(parts)):
        held, change = parts[part], call.wanted[part] - parts[part]
        while change != 0:
            parts[part] = held + change
            if mark_choices(dynamics, IN_PARTS):
                held = parts[part]
                break
            change = int(change / 2) if _is_amount(call, part) else 0
        parts[part] = held


@inline
def _is_amount(call: _Call, part: int) -> bool:
    return bool(call.graph.first_outputs[part + 1] - call.graph.first_outputs[part] <= GATED)


@inline
def _claim(call: _Call, part: int) -> float:
    """An amount's distance from the anchor as a share of its range, or a label's lead in score."""
    first = len(call.nodes) - call.graph.first_outputs[-1] + call.graph.first_outputs[part]
    if call.wanted[part] == call.anchor[part]:
        return 0.0
    if _is_amount(call, part):
        return float(
            abs(call.nodes[first] - call.anchor[part]) / count_choices(call.dynamics, part)
        )
    return float(call.nodes[first + call.wanted[part]] - call.nodes[first + call.anchor[part]])


@inline
def _cut_claims(call: _Call, cut: float) -> None:
    for part in range(len(call.claims)):
        whole, left = call.wanted[part] - call.anchor[part], call.claims[part] - cut
        kept = abs(whole) if left > 0 else 0
        if kept and _is_amount(call, part):
            kept = int(min(left * count_choices(call.dynamics, part) + 0.5, kept))
        call.dynamics.parts[part] = call.anchor[part] + (kept if whole > 0 else -kept)
