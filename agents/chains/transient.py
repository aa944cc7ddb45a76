"""The total reward of a chain that is sure to end, one strongly connected component at a time.

Where it is affordable, a component is solved by taking its states out one by one (Grassmann, Taksar
and Heyman 1985). That subtracts no probabilities, so it is accurate even if the end takes 1e50
steps to come, as it can for a poor policy on a slippery grid.
"""

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.chains.components import Components, components
from sojourn.agents.chains.kernels import RowArrays, arrays_of
from sojourn.agents.chains.linear import LinearSystem
from sojourn.agents.chains.residuals import PolicyValue, refine
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.rows import Rows

# Elimination takes states x bandwidth^2 operations. Up to the first, it is as quick as iterating.
_CHEAP_WORK, _MOST_WORK, _MOST_NUMBERS = 2e7, 1e10, 5e7
_SMALL_BAND = 20_000  # numbers: room for any component of 99 states
_LONG_STAY = 1e6  # steps in one component, past which iterating loses too many digits


def among(rows: Rows, states: Ints) -> Rows:
    """One policy's rows for these states, as an episode that ends on leaving them."""
    moves, outside = rows.transitions[states], np.ones(rows.count)
    outside[states] = 0
    ending = moves @ outside + rows.times[states] * (rows.discount is not None)
    parts = (rows.actions[states], rows.rewards[states], ending, moves[:, states])
    return Rows(rows.states[states], np.arange(len(states) + 1), *parts, 1.0)


def total_until_leaving(
    rows: Rows, guess: Floats | None = None, parts: Components | None = None
) -> Floats:
    """V = q + K V, for one pair per state and no closed class. t is the weight that K lacks."""
    parts, values = parts or components(rows), np.zeros(rows.count)
    arrays, band, label = arrays_of(rows), np.empty(_SMALL_BAND), 0
    while (label := _eliminate(arrays, parts, label, band, values)) < parts.size:
        states = np.sort(parts.order[parts.edges[label] : parts.edges[label + 1]])
        own = among(rows, states).paying(rows.rewards[states] + rows.transitions[states] @ values)
        values[states] = _large(own, np.zeros(len(states)) if guess is None else guess[states])
        label += 1
    return values


def _large(rows: Rows, guess: Floats) -> Floats:
    """One large component."""
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(rows.transitions).astype(np.int64)
    parts, arrays = Components.of(np.zeros(rows.count, np.int64), order), arrays_of(rows)
    width = _bandwidth(arrays, parts, 0)
    work, numbers = rows.count * float(width) ** 2, rows.count * (2 * width + 3)
    can_eliminate = work <= _MOST_WORK and numbers <= _MOST_NUMBERS
    if work > _CHEAP_WORK or not can_eliminate:
        others = rows.transitions.sum(axis=1) - rows.transitions.diagonal()
        units = np.maximum(others + rows.times, 1e-15)
        system = LinearSystem(rows.transitions, units, rows.times / units, None)

        def corrected(value: PolicyValue, rhs: Floats, needed: float) -> PolicyValue:
            return PolicyValue(value.a0, value.relative + system.solve(rhs, needed)[0])

        if not can_eliminate or _is_soon_left(system, rows.count):
            return refine(rows, PolicyValue.plain(guess), units, 0.0, corrected).relative
    values = np.zeros(rows.count)
    _eliminate(arrays, parts, 0, np.empty(numbers), values)
    return values


def _is_soon_left(system: LinearSystem, size: int) -> bool:
    steps, is_accurate = system.solve(np.ones(size), 0.1, persist=False)
    return is_accurate and bool(np.abs(steps).max() < _LONG_STAY)


@kernel
def _bandwidth(rows: RowArrays, parts: Components, label: int) -> int:
    width = 0
    for place in range(parts.edges[label], parts.edges[label + 1]):
        state = parts.order[place]
        for entry in range(rows.entry_starts[state], rows.entry_starts[state + 1]):
            if parts.labels[rows.columns[entry]] == label:
                width = max(width, abs(parts.places[rows.columns[entry]] - place))
    return width


@kernel
def _eliminate(rows: RowArrays, parts: Components, first: int, band: Floats, values: Floats) -> int:
    """Solve components from the `first` on. Return the next one that is too large for `band`.

    A state's row there holds the weight that leaves, the reward, and the weights of its neighbours.
    """
    labels, order = parts.labels, parts.order
    for label in range(first, len(parts.edges) - 1):
        origin, size = parts.edges[label], parts.edges[label + 1] - parts.edges[label]
        width = _bandwidth(rows, parts, label)
        stride = 2 * width + 3
        if size * stride > len(band):
            return label
        for place in range(size * stride):
            band[place] = 0.0
        for row in range(size):
            state, at = order[origin + row], row * stride
            band[at], band[at + 1] = rows.times[state], rows.rewards[state]
            for entry in range(rows.entry_starts[state], rows.entry_starts[state + 1]):
                target, weight = rows.columns[entry], rows.weights[entry]
                if labels[target] == label:
                    band[at + 2 + width + parts.places[target] - origin - row] += weight
                elif weight > 0:
                    band[at] += weight
                    band[at + 1] += weight * values[target]
        _reduce(band, size, width)
        for row in range(size - 1, -1, -1):
            total, middle = band[row * stride + 1], row * stride + 2 + width
            for step in range(1, min(width, size - 1 - row) + 1):
                total += band[middle + step] * values[order[origin + row + step]]
            values[order[origin + row]] = total
    return len(parts.edges) - 1


@inline
def _reduce(band: Floats, size: int, width: int) -> None:
    """Leave each row saying where its state first gets to among the later ones."""
    stride = 2 * width + 3
    for pivot in range(size):
        at, reach = pivot * stride, min(width, size - 1 - pivot)
        onward = band[at + 3 + width : at + 3 + width + reach]
        moving = band[at]
        for step in range(reach):
            moving += onward[step]
        scale = 1 / max(moving, 1e-250)  # keeps an episode of over 1e250 steps finite
        band[at], band[at + 1] = band[at] * scale, band[at + 1] * scale
        for step in range(reach):
            onward[step] *= scale
        for below in range(1, reach + 1):
            row = at + below * stride
            weight, later = band[row + 2 + width - below], band[row + 3 + width - below :]
            if weight != 0.0:
                band[row] += weight * band[at]
                band[row + 1] += weight * band[at + 1]
                for step in range(reach):
                    later[step] += weight * onward[step]
