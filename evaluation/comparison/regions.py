"""What an action depends on: a small regression tree over the states that a policy meets."""

import numpy as np

from sojourn.envs.engine.process import as_parts, shown_states
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.evaluation.comparison.names import action_parts, value_labels
from sojourn.evaluation.records.runs import StateLine

_LEAVES = 8
_MOST_PARTS = 3  # of an action that is shown whole
_MOST_LABELS = 8  # a part with more choices is taken for an amount
_LEAST_GAIN = 0.01  # of a split, as a share of the variance of all actions


def targets_of(model: Model, actions: Ints, kept: slice = slice(None)) -> Floats:
    """Actions as points: a label is one-hot, and an amount has unit variance."""
    parts = zip(as_parts(model, actions).T[kept], model.choices[kept], strict=True)
    return np.column_stack(
        [
            np.eye(size)[part] if size <= _MOST_LABELS else part / (part.std() or 1)
            for part, size in parts
        ]
    )


def best_splits(states: Ints, targets: Floats, weights: Floats) -> tuple[Floats, Ints]:
    """For each coordinate, the most variance that one threshold explains, and that threshold."""
    gains, levels = np.zeros(len(states.T)), states[0].copy()
    centred = (targets - np.average(targets, axis=0, weights=weights)) * weights[:, None]
    for axis, column in enumerate(states.T):
        order = np.argsort(column, kind="stable")
        cuts = np.flatnonzero(np.diff(column[order]))
        if len(cuts):
            below = np.cumsum(weights[order])[cuts]
            above = np.cumsum(weights[order][::-1])[::-1][cuts + 1]
            sums = np.cumsum(centred[order], axis=0)[cuts]
            explained = np.square(sums).sum(axis=1) * (1 / below + 1 / above)
            gains[axis], levels[axis] = explained.max(), column[order][cuts[explained.argmax()]]
    return gains, levels


def regions_of(model: Model, states: Ints, actions: Ints, shares: Floats) -> list[StateLine]:
    """The leaves, or none if no split explains the action."""
    met = shares > 1e-9
    states, actions, shares = states[met], actions[met], shares[met] / shares[met].sum()
    if not (model.has_vectors and met.any()):
        return []
    parts, kept = as_parts(model, actions), slice(None)
    if len(model.choices) > _MOST_PARTS:  # no few regions explain them all
        busiest = int(np.cov(parts.T, aweights=shares, ddof=0).diagonal().argmax())
        kept = slice(busiest, busiest + 1)
    targets = targets_of(model, actions, kept)

    def distances(rows: Ints) -> Floats:
        mean = np.average(targets[rows], axis=0, weights=shares[rows])
        return np.asarray(np.square(targets[rows] - mean).sum(axis=1))

    # Each leaf is its rows, and its least and greatest value of each coordinate.
    leaves = [(np.arange(len(states)), model.low, model.high)]
    least = _LEAST_GAIN * shares @ distances(leaves[0][0]) + 1e-12
    while len(leaves) < _LEAVES:
        splits = [best_splits(states[rows], targets[rows], shares[rows]) for rows, *_ in leaves]
        gains = np.array([each for each, _ in splits])
        if gains.max() < least:
            break
        leaf, axis = divmod(int(gains.argmax()), len(model.high))
        (rows, low, high), level = leaves[leaf], splits[leaf][1][axis]
        is_below, is_axis = states[rows, axis] <= level, np.arange(len(low)) == axis
        leaves[leaf : leaf + 1] = [
            (rows[is_below], low, np.where(is_axis, level, high)),
            (rows[~is_below], np.where(is_axis, level + 1, low), high),
        ]
    lines = []
    for rows, low, high in leaves if len(leaves) > 1 else []:
        typical, share = rows[distances(rows).argmin()], float(shares[rows].sum())
        often = shares[rows] @ (parts[rows, kept] == parts[typical, kept]).all(axis=1) / share
        label = model.action_label(actions[typical].tolist())
        if kept.stop:
            ((name, labels),) = list(action_parts(model).items())[kept]
            label = f"{name}={labels[parts[typical, kept.start]]}"
        lines.append(
            StateLine(_conditions(model, low, high), f"{label} ({often:.0%})", share, [], [])
        )
    return lines


def _conditions(model: Model, low: Ints, high: Ints) -> str:
    clauses, labels, ends = [], value_labels(model), shown_states(model, [low, high])
    for axis in np.flatnonzero((low > model.low) | (high < model.high)):
        name = model.coordinate_names[axis]
        first, last = (
            labels.get(name, {}).get(f"{at[axis]:.12g}", f"{at[axis]:.12g}") for at in ends
        )
        if first == last:
            clauses.append(f"{name} = {first}")
        elif high[axis] == model.high[axis]:
            clauses.append(f"{name} >= {first}")
        else:
            clauses.append(f"{first} <= " * bool(low[axis] > model.low[axis]) + f"{name} <= {last}")
    return ", ".join(clauses)
