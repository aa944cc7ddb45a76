"""What a model's dynamics say about its coordinates. It reads no names."""

from typing import NamedTuple

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.totals import Total
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.envs.engine.process import as_parts, has_events, legal_actions, random_actions
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.tables.exploring import rows_of

_CARRIED = 0.4  # of a unit. Where more than this passes to another coordinate, it flows there.
_REMEMBERED = 0.1  # of an exogenous coordinate's variance: the most that the state may foretell
_ROUNDING = 1e-9
_MOST_SUMS, _FEWEST_PERIODS = 48, 5
_FEWEST_ALIKE, _MOST_LEVELS = 4, 12
_WIDEST = 1000  # a wider range most often stands in for no limit


class Structure(NamedTuple):
    sums: tuple[Total, ...] = ()  # of coordinates that flow into one another, such as orders
    counts: tuple[Total, ...] = ()  # of coordinates that have one range, and so may be like parts
    clock: int | None = None  # for total reward, a coordinate that every decision moves by 1
    exogenous: tuple[int, ...] = ()  # those drawn anew at each decision, such as a request
    is_all_exogenous: bool = False  # whether nothing else depends on what is drawn
    independent: tuple[int, ...] = ()  # the exogenous ones, if only the clock bears on their law
    pools: tuple[Total, ...] = ()  # sums of the coordinates that have one range, such as queues
    crossings: tuple[tuple[int, int], ...] = ()  # pairs that act together, as residuals show


def find_structure(
    model: Model, discount: float | None, states: Ints, generator: np.random.Generator
) -> Structure:
    """Judge by where random actions lead from some distinct `states`."""
    actions = legal_actions(model, states, random_actions(model, generator, len(states)))
    may_end = discount == 1 or model.terminal_state is not None
    rows = rows_of(model, states, 1 if may_end else None, actions)
    kept = rows.transitions.sum(axis=1)
    goes_on = kept > 0.5
    if goes_on.sum() <= 2 * (len(model.high) + len(model.choices)):
        return _with_like_parts(Structure(), model, states)
    here, actions = states[goes_on], actions[goes_on]
    mean, square = (
        (rows.transitions @ rows.states.astype(np.float64) ** power)[goes_on] / kept[goes_on, None]
        for power in (1, 2)
    )
    clock = _clock(model, mean - here)
    times = np.zeros(len(here)) if clock is None else here[:, clock]
    _, firsts, periods = np.unique(times, return_index=True, return_inverse=True)
    foretold = np.square(mean - mean[firsts[periods]]).mean(axis=0)
    chance = (square - mean**2).mean(axis=0) - _ROUNDING * square.mean(axis=0)
    exogenous = tuple(np.flatnonzero(foretold < _REMEMBERED * chance).tolist())
    parts = as_parts(model, actions)
    # An event moves single units, so no coordinate is carried whole into another.
    sums = () if has_events(model) else _sums(_flows(here, parts, mean))
    is_all_exogenous = bool(exogenous) and _is_all_exogenous(
        model, discount, here, actions, exogenous
    )
    independent = exogenous if (foretold <= _ROUNDING * chance)[list(exogenous)].all() else ()
    found = Structure(
        sums, (), clock if discount == 1 else None, exogenous, is_all_exogenous, independent
    )
    return _with_like_parts(found, model, states)


def _with_like_parts(structure: Structure, model: Model, states: Ints) -> Structure:
    """Coordinates that have one range may be like parts, such as machines or servers."""
    counts, pools = list[Total](), list[Total]()
    # A terminal state may lie just below a coordinate's range, so the tops tell ranges apart.
    for high in np.unique(model.high):
        alike = np.flatnonzero(model.high == high).tolist()
        group = tuple(each for each in alike if each not in (structure.clock, *structure.exogenous))
        if len(group) >= _FEWEST_ALIKE:
            levels = range(int(states[:, group].min()) + 1, high + 1)
            counts += [Total(group, level) for level in levels if len(levels) <= _MOST_LEVELS]
            pools += [Total(group)] if high - model.low[group[0]] <= _WIDEST else []
    return structure._replace(counts=tuple(counts), pools=tuple(pools))


def _is_all_exogenous(
    model: Model, discount: float | None, states: Ints, actions: Ints, exogenous: tuple[int, ...]
) -> bool:
    lasting = np.setdiff1d(range(len(model.high)), exogenous).tolist()
    terms = [(Factor(each, "polynomial", (n, 0, 1)),) for each in lasting for n in (1, 2)]
    every, one = (
        look_ahead(Features(model, terms, ignores_draws=flag), discount, states, actions)
        for flag in (False, True)
    )
    return all(np.allclose(*pair, rtol=1e-10, atol=0) for pair in zip(every, one, strict=True))


def _clock(model: Model, changes: Floats) -> int | None:
    ticks = np.isclose(changes, 1).all(axis=0) | np.isclose(changes, -1).all(axis=0)
    found = np.flatnonzero(ticks & (model.high - model.low >= _FEWEST_PERIODS))
    return int(found[0]) if len(found) else None


def _flows(states: Ints, parts: Ints, mean: Floats) -> Flags:
    """Whether each coordinate passes to each other one, by itself or through an action."""
    given, dimension = np.column_stack([states, parts]), states.shape[1]
    change = mean - states
    slopes = np.linalg.lstsq(given - given.mean(axis=0), change - change.mean(axis=0))[0]
    flows = np.zeros((dimension, dimension), bool)
    for cause, effects in enumerate(slopes):
        sources = effects < -_CARRIED
        if cause < dimension:
            sources &= np.arange(dimension) == cause
        flows |= np.outer(sources, effects > _CARRIED)
    return flows


def _sums(flows: Flags) -> tuple[Total, ...]:
    """Each coordinate with all that lies ahead of it, and all that is within so many steps."""
    steps = scipy.sparse.csgraph.shortest_path(flows, unweighted=True)
    groups = [np.isfinite(ahead) for ahead in steps]
    for end in np.flatnonzero(~flows.any(axis=1)):
        away = steps[:, end]
        groups += [away <= most for most in np.unique(away[np.isfinite(away)])]
    distinct = {tuple(np.flatnonzero(group).tolist()) for group in groups if group.sum() > 1}
    return tuple(Total(each) for each in sorted(distinct, key=lambda g: (len(g), g))[:_MOST_SUMS])
