"""The forms of a network: linear at first, with one set of weights for like parts if it has any."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.direct_search.like_parts import Entries, columns_of, families
from sojourn.agents.direct_search.network import GATED, Network
from sojourn.agents.racing.played_arena import finite_range
from sojourn.envs.support.arrays import Flags, Floats, Ints

MOST_NUMBERS = 3000  # that one run of CMA-ES tunes
_FEW_EDGES, _MOST_EDGES = 60, 100_000
_MOST_LEVELS = 1000  # of a label that gets an indicator for each, or a score for each
_MOST_FAMILIES = 2
_NEW_UNITS, _MOST_UNITS = 4, 8  # hidden
_BEND = 0.3  # standard deviations
_FIXED = -1  # the kind of an edge that takes a mean
# What like parts have of their own.
_NOTHING, _BIASES, _WEIGHTS = range(3)


class _Head(NamedTuple):
    """One set of weights, which serves each row."""

    inputs: Ints  # (rows, k) nodes, the constant first
    outputs: Ints  # (rows, m)


@dataclass(frozen=True)
class NetworkForm:
    make: Callable[[Network, Floats], Any]
    network: Network
    heads: tuple[_Head, ...]
    kinds: Ints  # edges of one kind share their weight
    least_spread: Floats  # that is assumed of each entry of an observation
    own: int = _NOTHING
    units: int = 0
    is_constant: bool = False  # whether only its biases are tuned, as in a list of priorities

    @property
    def name(self) -> str:
        outputs = {1: "amounts", GATED: "gated amounts"}.get(self.widest, "scores")
        shape = f"{outputs} from {self.units} hidden units" if self.units else f"linear {outputs}"
        rows = len(self.heads[0].inputs)
        if self.is_constant or rows == 1:
            return f"constant {outputs}" if self.is_constant else shape
        sharing = ("shared by", "shared but for a bias by", "separate for")[self.own]
        return f"{shape}, {sharing} {rows} like parts"

    @property
    def has_a_scale(self) -> bool:
        ends = self.network.low, self.network.high
        return np.array_equal(finite_range(*ends), ends)

    @property
    def has_scores(self) -> bool:
        return self.widest > GATED

    @property
    def widest(self) -> int:
        """The most outputs that a part has."""
        return int(np.diff(self.network.first_outputs).max())

    def policy(self, share_of_range: float) -> Any:
        """The one that always asks for the same amounts."""
        network, weights = self.network, np.zeros(len(self.kinds))
        is_fixed = self.kinds == _FIXED
        weights[is_fixed] = 1 / _fan_in(network)[network.target_nodes[is_fixed]]
        low, high = finite_range(network.low, network.high)
        amounts = np.repeat(low + share_of_range * (high - low), np.diff(network.first_outputs))
        is_bias = (network.sources == 0) & (network.targets < 0)
        weights[is_bias] = (amounts * _is_amount(network))[-1 - network.targets[is_bias]]
        return self.make(network, weights)

    def with_own_biases(self) -> "NetworkForm":
        return replace(self, own=_BIASES) if len(self.heads[0].inputs) > 1 else self

    def imitating(self, observations: Floats, actions: Floats) -> Any:
        """The least-squares fit to another policy's actions."""
        policy, network = self.policy(0.5), self.network
        nodes = network.activations(policy.parameters, observations)
        wanted = np.hstack([_outputs_for(network, *each) for each in enumerate(actions.T)])
        counts = ~np.isnan(wanted.ravel())
        edges = np.flatnonzero(network.targets < 0)
        rows = np.arange(len(nodes))[:, None] * wanted.shape[1] - 1 - network.targets[edges]
        places = rows.ravel(), np.tile(edges, len(nodes))
        shape = wanted.size, len(self.kinds)
        design = scipy.sparse.csr_array((nodes[:, network.sources[edges]].ravel(), places), shape)
        directions = self.directions(policy, observations)
        errors = (wanted - nodes[:, network.first_output :]).ravel()
        change = scipy.sparse.linalg.lsqr(
            design[counts] @ directions, errors[counts], iter_lim=200
        )[0]
        return self.make(network, policy.parameters + directions @ change)

    def directions(self, policy: Any, observations: Floats) -> Any:
        """Each moves its outputs by about half their range, in the states that the policy meets."""
        network = self.network
        edges = np.flatnonzero(network.sources == 0 if self.is_constant else self.kinds != _FIXED)
        means, spreads, reach = self._statistics(policy.parameters, observations)
        sources, targets = network.sources[edges], network.target_nodes[edges]
        sizes = reach[targets] / (spreads[sources] * np.sqrt(_fan_in(network)[targets]))
        biases = np.zeros(network.size, np.int64)
        biases[targets[sources == 0]] = edges[sources == 0]

        def columns(groups: Ints, chosen: Flags) -> Any:
            groups = np.unique(groups[chosen], return_inverse=True)[1]
            size, mean = (_group_means(groups, each[chosen]) for each in (sizes, means[sources]))
            rows = np.r_[edges[chosen], biases[targets[chosen]]]  # the bias centres the input
            entries = np.r_[size, -size * mean], (rows, np.r_[groups, groups])
            return scipy.sparse.csr_array(entries, (len(self.kinds), groups.max(initial=-1) + 1))

        kinds = self.kinds[edges]
        is_shared = np.bincount(kinds)[kinds] > 1
        is_own = is_shared & ((sources == 0) | (self.own == _WEIGHTS)) & (self.own != _NOTHING)
        return scipy.sparse.hstack([columns(kinds, kinds >= 0), columns(edges, is_own) / 2], "csr")

    def extensions(
        self, policy: Any, observations: Floats, generator: np.random.Generator
    ) -> list[tuple["NetworkForm", Any]]:
        if self.is_constant:
            return [(replace(self, is_constant=False), policy)]
        levels = range(self.own + 1, _WEIGHTS + 1) if len(self.heads[0].inputs) > 1 else range(0)
        order = -1 if len(self.kinds) <= _FEW_EDGES else 1
        found = [(replace(self, own=level), policy) for level in levels[::order]]
        if self.units < _MOST_UNITS:
            found += [self._with_hidden_units(policy, observations, generator)]
        return [(form, own) for form, own in found if form.is_small]

    @property
    def is_small(self) -> bool:
        numbers = len(self.kinds) if self.own == _WEIGHTS else self.kinds.max()
        return bool(numbers <= MOST_NUMBERS and len(self.kinds) <= _MOST_EDGES)

    def _statistics(self, weights: Floats, observations: Floats) -> tuple[Floats, Floats, Floats]:
        """For each node its mean, its spread, and the size of a large change in it."""
        network = self.network
        nodes = np.nan_to_num(network.activations(weights, observations), posinf=0, neginf=0)
        means, spreads, first = nodes.mean(axis=0), nodes.std(axis=0), network.first_output
        least = np.full(network.size, 0.3)
        least[1 : 1 + network.inputs] = self.least_spread
        is_mean = self.kinds == _FIXED
        least[network.targets[is_mean]] = least[network.sources[is_mean]] / 2
        spreads[0], means[0] = 1.0, 0.0
        reach, (low, high) = np.maximum(spreads, 1.0), finite_range(network.low, network.high)
        for part, (begin, end) in enumerate(pairwise(first + network.first_outputs)):
            reach[begin:end] = 1
            if end - begin <= GATED:
                usual = 0 if self.has_a_scale else max(spreads[begin], abs(means[begin]))
                reach[begin] = max(usual, (high[part] - low[part]) / 2)
        spreads = np.maximum(spreads, least)
        return means, np.where(spreads > 1e-9 * np.abs(means), spreads, 1.0), reach

    def _with_hidden_units(
        self, policy: Any, observations: Floats, generator: np.random.Generator
    ) -> tuple["NetworkForm", Any]:
        """Every output also reads the mean of each unit over the like parts, as in Deep Sets."""
        old, wiring = self.network, _Wiring(self.network, self.kinds)
        means, spreads, _ = self._statistics(policy.parameters, observations)
        weights, nodes = [policy.parameters], old.activations(policy.parameters, observations)
        nodes = np.nan_to_num(nodes, posinf=0, neginf=0)
        for head in self.heads:
            rows, count = head.inputs.shape
            units = wiring.add_nodes((rows, _NEW_UNITS), is_rectified=True)
            drawn = generator.normal(size=(_NEW_UNITS, count)) / np.sqrt(count)
            drawn /= spreads[head.inputs].mean(axis=0)
            # Half of them bend the first output itself, at thresholds of its own.
            own = (
                nodes[:, head.inputs].reshape(-1, count) - np.r_[0, means[head.inputs].mean(0)[1:]]
            )
            output = nodes[:, old.first_output + head.outputs[:, 0]].ravel()
            if output.std() > 0:
                slopes = np.linalg.lstsq(own, output / output.std())[0]
                drawn[::2, 1:], drawn[::2, 0] = slopes[1:], (-_BEND, _BEND)
            drawn[:, 0] -= drawn @ means[head.inputs].mean(axis=0)
            weights += [np.tile(drawn.ravel(), rows), np.zeros(head.outputs.size * _NEW_UNITS)]
            wiring.connect(head.inputs, units)
            wiring.connect(units, -1 - head.outputs)
            if rows > 1:
                pooled = wiring.add_means(units)
                weights += [np.full(units.size, 1 / rows)]
                for other in self.heads:
                    wiring.connect(np.tile(pooled, (len(other.outputs), 1)), -1 - other.outputs)
                    weights += [np.zeros(other.outputs.size * _NEW_UNITS)]
        network, kinds = wiring.finish(old)
        form = replace(self, network=network, kinds=kinds, units=self.units + _NEW_UNITS)
        return form, self.make(network, np.concatenate(weights))


class _Wiring:
    """Adds nodes and edges to those of a network."""

    def __init__(self, network: Network, kinds: Ints) -> None:
        self._size, self._is_rectified = network.first_output, [network.is_rectified]
        self._edges = [np.array([network.sources, network.targets, kinds])]
        self._kinds = int(kinds.max(initial=-1)) + 1

    def add_nodes(self, shape: tuple[int, ...], is_rectified: bool) -> Ints:
        nodes = self._size + np.arange(np.prod(shape)).reshape(shape)
        self._size += nodes.size
        self._is_rectified += [np.full(nodes.size, is_rectified)]
        return nodes

    def add_means(self, columns: Ints) -> Ints:
        means = self.add_nodes(columns.shape[1:], is_rectified=False)
        self._edges += [np.reshape(np.broadcast_arrays(columns, means, _FIXED), (3, -1))]
        return means

    def connect(self, sources: Ints, targets: Ints) -> None:
        """Each of (rows, k) to each of (rows, m) in its row, with the same weights in every row."""
        shape = targets.shape[1], sources.shape[1]
        kinds = self._kinds + np.arange(np.prod(shape)).reshape(shape)
        self._kinds += kinds.size
        edges = np.broadcast_arrays(sources[:, None, :], targets[:, :, None], kinds)
        self._edges += [np.reshape(edges, (3, -1))]

    def finish(self, network: Network) -> tuple[Network, Ints]:
        sources, targets, kinds = np.hstack(self._edges).astype(np.int64)
        is_rectified = np.concatenate(self._is_rectified)
        return replace(network, sources=sources, targets=targets, is_rectified=is_rectified), kinds


def linear_forms(
    make: Callable[[Network, Floats], Any], observations: Entries, actions: Entries, least: Floats
) -> Iterator[NetworkForm]:
    """The likeliest to serve come first. `least` is the spread that any observation may have."""
    counts = actions.high - actions.low + 1
    can_score = ~actions.is_real & (counts > 2) & (counts <= _MOST_LEVELS)
    can_gate = (actions.is_real | (counts > 2)) & np.isfinite(actions.low)
    amounts = [np.ones(len(counts)), np.where(can_gate, GATED, 1)][: 1 + can_gate.any()]
    scores = [np.where(can_score, counts, 1)][: int(can_score.any())]
    layouts = scores + amounts if actions.is_label[can_score].all() else amounts + scores
    levels = observations.high - observations.low + 1
    labels = np.flatnonzero(observations.is_label & (levels > 2) & (levels <= _MOST_LEVELS))
    for marked in [labels[:0], labels][: 1 + bool(len(labels))]:
        for widths in layouts:
            bare = _bare_network(observations, actions, marked, widths)
            for own_inputs, own_outputs in _like_parts(bare, observations, actions):
                if form := _linear_form(make, bare, own_inputs, own_outputs, least):
                    yield form
                    if form.has_scores and not (own_inputs.size or marked.size):
                        yield replace(form, is_constant=True)


def _bare_network(observations: Entries, actions: Entries, marked: Ints, widths: Floats) -> Network:
    low, high, none = observations.low, observations.high, np.zeros(0, np.int64)
    pairs = [(at, level) for at in marked for level in range(int(low[at]), int(high[at]) + 1)]
    indicators, first_outputs = np.array(pairs, np.int64).reshape(-1, 2), np.cumsum([0, *widths])
    parts = first_outputs.astype(np.int64), actions.low, actions.high, actions.is_real
    return Network(len(low), indicators, none.astype(bool), none, none, *parts)


def _like_parts(bare: Network, seen: Entries, actions: Entries) -> Iterator[tuple[Ints, Ints]]:
    """The inputs and the outputs of each like part, for each guess at them. Last, no such parts."""
    edges, guesses = bare.first_outputs, []
    for parts in families(actions):
        if np.ptp(widths := np.diff(edges)[parts]) == 0:
            guesses += [edges[parts, None] + np.arange(widths[0])]
    if np.ptp(np.diff(edges)) == 0 and edges[1] > GATED:  # each names a like part, or perhaps none
        scores = np.arange(edges[1])[:, None] + edges[:-1]
        guesses += [scores, scores[:-1], scores[1:]]
    found = [(columns_of(seen, len(outputs)), outputs) for outputs in guesses]
    for entries, outputs in [each for each in found if each[0].size][:_MOST_FAMILIES]:
        marks = [np.flatnonzero(np.isin(bare.indicators[:, 0], row)) for row in entries]
        if len(set(map(len, marks))) == 1:
            yield np.hstack([1 + entries, 1 + bare.inputs + np.array(marks)]), outputs
    yield np.zeros((0, 0), np.int64), np.zeros((0, 0), np.int64)


def _linear_form(
    make: Callable[[Network, Floats], Any],
    bare: Network,
    own_inputs: Ints,
    own_outputs: Ints,
    least_spread: Floats,
) -> NetworkForm | None:
    """A like part reads its own entries, their means over all parts, and those of no part."""
    wiring = _Wiring(bare, np.zeros(0, np.int64))
    common = np.r_[
        np.setdiff1d(np.arange(bare.first_inner), own_inputs), wiring.add_means(own_inputs)
    ]
    others = np.setdiff1d(np.arange(bare.first_outputs[-1]), own_outputs)
    shared = np.hstack([np.tile(common, (len(own_inputs), 1)), own_inputs])
    heads = [_Head(shared, own_outputs), _Head(common[None], others[None])]
    heads = [head for head in heads if head.outputs.size]
    if sum(head.inputs.size * head.outputs.shape[1] for head in heads) > _MOST_EDGES:
        return None
    for head in heads:
        wiring.connect(head.inputs, -1 - head.outputs)
    network, kinds = wiring.finish(bare)
    form = NetworkForm(make, network, tuple(heads), kinds, least_spread)
    return form if form.is_small else None


def _outputs_for(network: Network, part: int, values: Floats) -> Floats:
    """Those that would give a part these values. NaN where any would."""
    width, above = np.diff(network.first_outputs)[part], values - network.low[part]
    if width == GATED:
        gate = np.where(above > 0, above / (above.mean() or 1), -1.0)
        return np.column_stack([np.where(above > 0, values, np.nan), gate])
    return values[:, None] if width == 1 else 1.0 * (above[:, None] == np.arange(width))


def _fan_in(network: Network) -> Ints:
    return np.bincount(network.target_nodes, minlength=network.size)


def _is_amount(network: Network) -> Flags:
    """For each output."""
    is_amount = np.zeros(network.first_outputs[-1], bool)
    is_amount[network.first_outputs[:-1]] = np.diff(network.first_outputs) <= GATED
    return is_amount


def _group_means(groups: Ints, values: Floats) -> Floats:
    """For each value, the mean of its group."""
    return np.asarray((np.bincount(groups, values) / np.bincount(groups))[groups])
