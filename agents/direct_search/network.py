"""A small sparse network from an observation to the parts of an action.

Its nodes are a constant 1, the observation, some indicators of it, and inner nodes in an order in
which each reads only earlier ones. A part of the action has one output, which is an amount; or
two, an amount and a gate, so that it is least unless the gate is above 0; or else a score for each
of its choices, of which the highest that is legal is taken.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sojourn.agents.result import Record
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Flags, Floats, Ints, Mask
from sojourn.envs.support.errors import SojournError

GATED = 2  # outputs


class Graph(NamedTuple):
    """A network as kernels see it. Its outputs are its last nodes."""

    indicators: Ints
    is_rectified: Flags
    first_edges: Ints  # of each inner node and output, in `edges`
    edges: Ints  # (E, 2): a source, and the place of its weight
    first_outputs: Ints
    low: Floats
    high: Floats
    is_real: Flags


@dataclass(frozen=True)
class Network:
    """The weights, one for each edge, are kept apart."""

    inputs: int
    indicators: Ints  # (I, 2): an entry of the observation, and the value at which it is 1
    is_rectified: Flags  # for each inner node
    sources: Ints  # of each edge: a node
    targets: Ints  # of each edge: an inner node, or for output k, -1 - k
    first_outputs: Ints  # (parts + 1,)
    low: Floats  # of each part
    high: Floats
    is_real: Flags

    @property
    def first_inner(self) -> int:
        return 1 + self.inputs + len(self.indicators)

    @property
    def first_output(self) -> int:
        return self.first_inner + len(self.is_rectified)

    @property
    def size(self) -> int:
        return self.first_output + int(self.first_outputs[-1])

    @cached_property
    def target_nodes(self) -> Ints:
        return np.where(self.targets < 0, self.first_output - 1 - self.targets, self.targets)

    @cached_property
    def graph(self) -> Graph:
        order = np.argsort(self.target_nodes, kind="stable")
        ends = np.arange(self.first_inner, self.size + 1)
        return Graph(
            self.indicators,
            self.is_rectified,
            np.searchsorted(self.target_nodes[order], ends),
            np.column_stack([self.sources[order], order]),
            self.first_outputs,
            self.low,
            self.high,
            self.is_real,
        )

    def activations(self, weights: Floats, observations: Floats) -> Floats:
        """(n, size): every node's value at each observation."""
        nodes = np.zeros((len(observations), self.size))
        nodes[:, 1 : 1 + self.inputs] = observations
        for row in nodes:
            propagate(self.graph, weights, self.inputs, row)
        return nodes

    def to_json(self) -> Record:
        arrays = {name: getattr(self, name).tolist() for name in _TYPES}
        for end in ("low", "high"):  # JSON has no infinity
            arrays[end] = [each if math.isfinite(each) else None for each in arrays[end]]
        return {"inputs": self.inputs, **arrays}

    @classmethod
    def from_json(cls, record: Record) -> "Network":
        arrays = {name: np.array(record[name], kind) for name, kind in _TYPES.items()}
        arrays["indicators"] = arrays["indicators"].reshape(-1, 2)
        arrays["low"][np.isnan(arrays["low"])] = -np.inf
        arrays["high"][np.isnan(arrays["high"])] = np.inf
        network = cls(int(record["inputs"]), **arrays)
        if not network._is_sound():  # kernels check no index
            raise SojournError("The edges of its network do not fit its nodes.")
        return network

    def _is_sound(self) -> bool:
        widths, nodes = np.diff(self.first_outputs), self.target_nodes
        limits = np.minimum(nodes, self.first_output)
        return bool(
            self.first_outputs[0] == 0
            and widths.shape == self.low.shape == self.high.shape == self.is_real.shape
            and ((widths == 1) | (widths == GATED) | (widths == self.high - self.low + 1)).all()
            and ((self.indicators[:, 0] >= 0) & (self.indicators[:, 0] < self.inputs)).all()
            and ((nodes >= self.first_inner) & (nodes < self.size)).all()
            and ((self.sources >= 0) & (self.sources < limits)).all()
        )


_TYPES = {
    "indicators": np.int64,
    "is_rectified": bool,
    "sources": np.int64,
    "targets": np.int64,
    "first_outputs": np.int64,
    "low": np.float64,
    "high": np.float64,
    "is_real": bool,
}
_INTS, _FLAGS, _FLOATS = np.zeros(1, np.int64), np.zeros(1, bool), np.zeros(1)
BLANK_GRAPH = Graph(_INTS[None], _FLAGS, _INTS, _INTS[None], _INTS, _FLOATS, _FLOATS, _FLAGS)


@kernel
def propagate(graph: Graph, weights: Floats, inputs: int, nodes: Floats) -> None:
    """Fill `nodes`, in which the observation already stands."""
    nodes[0], node = 1.0, 1 + inputs
    for row in range(len(graph.indicators)):
        nodes[node] = nodes[1 + graph.indicators[row, 0]] == graph.indicators[row, 1]
        node += 1
    for inner in range(len(graph.first_edges) - 1):
        total = 0.0
        for edge in range(np.uint64(graph.first_edges[inner]), graph.first_edges[inner + 1]):
            source, place = np.uint64(graph.edges[edge, 0]), np.uint64(graph.edges[edge, 1])
            total += weights[place] * nodes[source]
        is_cut = inner < len(graph.is_rectified) and graph.is_rectified[inner] and total < 0
        nodes[node + inner] = 0.0 if is_cut else total


@inline
def choose(graph: Graph, part: int, nodes: Floats, mask: Mask, first_slot: int) -> float:
    """The value of one part. `first_slot` is where it starts in the mask, or -1 for no mask."""
    first = len(nodes) - graph.first_outputs[-1] + graph.first_outputs[part]
    width, low = graph.first_outputs[part + 1] - graph.first_outputs[part], graph.low[part]
    is_open = nodes[first] >= low and (width != GATED or nodes[first + 1] > 0)
    wanted = min(nodes[first], graph.high[part]) if is_open else low
    if width <= GATED and (graph.is_real[part] or first_slot < 0):
        return float(wanted if graph.is_real[part] else math.floor(wanted + 0.5))
    chosen, best = 0, -math.inf
    for choice in range(int(graph.high[part] - low) + 1):
        if first_slot < 0 or mask[first_slot + choice] != 0:
            score = nodes[first + choice] if width > GATED else -abs(low + choice - wanted - 1e-9)
            if score > best or best == -math.inf:
                chosen, best = choice, score
    return float(low + chosen)


@kernel
def choose_all(graph: Graph, nodes: Floats, mask: Mask, action: Floats) -> None:
    """An empty mask allows everything."""
    slot = 0
    for part in range(len(action)):
        action[part] = choose(graph, part, nodes, mask, slot if len(mask) else -1)
        slot += int(graph.high[part] - graph.low[part]) + 1 if len(mask) else 0
