"""Coordinates that have one range, and so may be like parts, such as machines or servers."""

from typing import TypeAlias

import numpy as np

from sojourn.agents.bases.totals import Total
from sojourn.envs.engine.process import legal_actions
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import OutOfTimeError
from sojourn.envs.tables.exploring import has_many_actions, rows_of

Group: TypeAlias = tuple[int, ...]

_FEWEST_ALIKE, _MOST_LEVELS, _MOST_COUNTS = 4, 12, 40
_WIDEST = 1000  # a wider range most often stands in for no limit
_ROUNDING = 1e-9


def groups_of(model: Model, left_out: tuple[int | None, ...]) -> list[Group]:
    # A terminal state may lie just below a coordinate's range, so the tops tell ranges apart.
    groups = (
        tuple(each for each in np.flatnonzero(model.high == high).tolist() if each not in left_out)
        for high in np.unique(model.high)
    )
    return [group for group in groups if len(group) >= _FEWEST_ALIKE]


def pools(model: Model, groups: list[Group]) -> tuple[Total, ...]:
    widths = model.high - model.low
    return tuple(Total(group) for group in groups if widths[group[0]] <= _WIDEST)


def counts(model: Model, states: Ints, groups: list[Group]) -> tuple[Total, ...]:
    """How many of each group have reached each level."""
    return tuple(Total(group, level) for group in groups for level in _levels(model, states, group))


def counts_by_kind(model: Model, states: Ints, groups: list[Group]) -> tuple[Total, ...]:
    """The same within each kind, and each group's sum. Nothing, unless there are a few kinds."""
    groups = [group for group in groups if _levels(model, states, group)]
    kinds = [kind for group in groups for kind in _kinds(model, states, group)]
    found = counts(model, states, kinds)
    return found + pools(model, groups) if kinds != groups and len(found) <= _MOST_COUNTS else ()


def _levels(model: Model, states: Ints, group: Group) -> range:
    levels = range(int(states[:, group].min()) + 1, model.high[group[0]] + 1)
    return levels if len(levels) <= _MOST_LEVELS else range(0)


def _kinds(model: Model, states: Ints, group: Group) -> list[Group]:
    """Parts are of one kind if it makes no difference which of them alone is raised."""
    levels, probes = _levels(model, states, group), []
    for level in sorted({levels[0], levels[len(levels) // 2], levels[-1]}):
        probes.append(np.tile(states[0], (len(group), 1)))
        probes[-1][:, group] = np.where(np.eye(len(group)), level, levels.start - 1)
    try:
        marks = np.hstack([_marks(model, each, group) for each in probes])
    except OutOfTimeError:
        raise
    except Exception:  # the model need not know these states
        return [group]
    firsts = np.isclose(marks[:, None], marks, rtol=_ROUNDING).all(axis=2).argmax(axis=1)
    kinds = [tuple(np.compress(firsts == first, group).tolist()) for first in np.unique(firsts)]
    return kinds if 2 * len(kinds) <= len(group) else [group]


def _marks(model: Model, states: Ints, group: Group) -> Floats:
    """Figures of each state that depend on the order of neither the actions nor the group."""
    first = legal_actions(model, states, np.zeros(len(states), np.int64))
    rows = rows_of(model, states, None, first if has_many_actions(model) else None)
    sums = [(rows.states[:, group] ** power).sum(axis=1) for power in (1, 2)]
    figures = np.column_stack([rows.rewards, rows.times, rows.transitions @ np.column_stack(sums)])
    return np.add.reduceat(figures, rows.pair_starts[:-1])
