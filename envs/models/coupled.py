"""Independent parts that share a budget: a weakly coupled MDP."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.draws import fraction, mix
from sojourn.envs.engine.dynamics import (
    PROBABILITY,
    REWARD,
    REWARD_RATE,
    Dynamics,
    copy_state,
    read_parts,
    set_outcome,
)
from sojourn.envs.engine.jit import inline, kernel
from sojourn.envs.engine.packing import digest_of, pack, unpacker
from sojourn.envs.engine.process import Grid, Kernels, action_grid, as_parts, from_parts, state_grid
from sojourn.envs.engine.scenario_count import scenarios_in_place_of
from sojourn.envs.models.compiled import EngineModel
from sojourn.envs.models.finite_horizon import FiniteHorizonModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.part_tables import (
    BLANK_WORK,
    Work,
    affords,
    locate,
    own_vectors,
    switch,
    tabulate_parts,
    write_choices,
)
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_number
from sojourn.envs.support.arrays import Floats, Ints, Mask
from sojourn.envs.support.errors import SojournError, TooLargeError
from sojourn.envs.tables.size import MAX_ENTRIES

_MOST_STARTS = 10_000
_SCENARIOS = 32
_FEW_OUTCOMES, _MOST_OUTCOMES = 256, 10_000  # the more are listed only if a table may fit


class Coupled(EngineModel):
    """Parts that move independently, whose rewards add, and whose actions share a budget.

    Observations and actions are the parts' own, end to end. In each step, the sum of what the
    actions use is at most the budget. `step` serves the parts in order while that lasts. The
    episode ends when every part's has.

    Args:
        parts: Models of any class, each small enough for a table, with stays of 1. They are read
            here, so later changes to them do not count.
        budget: A number, or one for each resource.
        use: `use(part, action)` gives what an action of that model uses, as `budget` is given. By
            default an action uses its index.
    """

    def __init__(
        self,
        parts: Iterable[Model],
        budget: ArrayLike,
        use: Callable[[Any, Any], ArrayLike] | None = None,
    ) -> None:
        self.parts = _check_parts(parts)
        amounts = np.ravel(np.asarray(budget, object))
        self.budget = np.array([check_number("budget", amount, None) for amount in amounts])
        if not len(amounts) or not (callable(use) or (use is None and len(amounts) == 1)):
            raise SojournError(
                "budget must be a number, or one for each resource together with a function "
                "use(part, action) that returns as many."
            )
        self.tables = tabulate_parts(self.parts, self.budget, use)
        self._digest = digest_of(self.tables)
        sizes = np.diff(self.tables.outcome_starts)
        most = np.maximum.reduceat(sizes, self.tables.pair_starts[self.tables.state_starts[:-1]])
        joint = math.prod(most.tolist())
        may_fit = joint <= _MOST_OUTCOMES and joint * self.count_states() <= MAX_ENTRIES
        self._is_listed = joint <= _FEW_OUTCOMES or may_fit
        self._joint_grids = tuple(
            Grid._make(map(np.concatenate, zip(*map(grid, self.parts), strict=True)))
            for grid in (state_grid, action_grid)
        )
        super().__init__(
            low=self._joined("low"),
            high=self._joined("high"),
            n_actions=1,
            costs=all(part.costs for part in self.parts),
            coordinate_names=[
                f"{name}[{number}]"
                for number, part in enumerate(self.parts)
                for name in part.coordinate_names
            ],
            max_outcomes=joint if self._is_listed else _SCENARIOS,
        )
        self.choices = tuple(self.tables.sizes.tolist())
        self.action_low = action_grid(self).offset.astype(np.int64)
        self._action_offset = int(self.action_low[0]) if len(self.choices) == 1 else 0
        self.start_states, self.start_probabilities = _joint_starts(self.parts)
        if all(part.terminal_state is not None for part in self.parts):
            self.terminal_state = tuple(self._joined("terminal_state").tolist())

    def _joined(self, vector: str) -> Ints:
        return np.concatenate([own_vectors(part, getattr(part, vector)) for part in self.parts])

    def count_states(self) -> int:
        return math.prod(np.diff(self.tables.state_starts).tolist())

    def action_label(self, action: Any) -> str:
        pieces = np.split(as_parts(self, [action]), self.tables.station_starts[1:-1], axis=1)
        own = zip(self.parts, map(from_parts, self.parts, pieces), strict=True)
        return f"({', '.join(part.action_label(index.item()) for part, index in own)})"

    def _grids(self) -> tuple[Grid, Grid]:
        return self._joint_grids[0], self._joint_grids[1]

    def _kernels(self, for_planning: bool) -> Kernels:
        scenarios = 0 if self._is_listed else scenarios_in_place_of(_SCENARIOS)
        return Kernels(
            pack((Work.on(self.tables), scenarios)),
            _write_actions,
            _write_outcomes,
            draw=_draw,
            allows=_allows,
            mending=_mend,
            inexact="its parts have too many outcomes together" * bool(scenarios),
            contents=(self._digest, scenarios),
        )


def coupled_in(model: Model) -> tuple[Coupled | None, int | None]:
    """The `Coupled` that a model is, if any, and the steps of the horizon that it is under."""
    if isinstance(model, TransitionTable):
        return coupled_in(model.source)
    if isinstance(model, FiniteHorizonModel):
        coupled, steps = coupled_in(model.source)
        return None if steps else coupled, model.steps
    return model if isinstance(model, Coupled) else None, None


def _check_parts(parts: Any) -> tuple[Model, ...]:
    listed = tuple(parts) if isinstance(parts, Iterable) else ()
    if not listed:
        raise SojournError("parts must be a list of models, such as [Machine()] * 20.")
    for number, part in enumerate(listed):
        if not isinstance(part, Model):
            raise SojournError(
                f"Part {number} is a {type(part).__name__}, not an instance of a Model. For a "
                "Gymnasium environment, pass TransitionTable.from_gymnasium(env)."
            )
    return listed


def _joint_starts(parts: Sequence[Model]) -> tuple[Ints, Floats]:
    if math.prod(len(part.start_states) for part in parts) > _MOST_STARTS:
        raise TooLargeError(
            f"The parts' random starts make over {_MOST_STARTS:,} combinations. Give each part one "
            "start, from which its first step may be random."
        )
    states, chances = np.zeros((1, 0), np.int64), np.ones(1)
    for part in parts:
        own = own_vectors(part, part.start_states)
        states = np.hstack([states.repeat(len(own), axis=0), np.tile(own, (len(states), 1))])
        chances = np.outer(chances, part.start_probabilities).ravel()
    return states, chances


_unpack = unpacker((BLANK_WORK, 0))  # with the number of scenarios, or 0 to list every outcome


@kernel
def _write_actions(packed: Floats, state: Ints, mask: Mask) -> None:
    """A choice is offered if the budget allows it while the other parts are idle."""
    work, _ = _unpack(packed)
    tables, slot = work.tables, 0
    locate(work, state)
    for part, number in enumerate(work.states):
        first = tables.station_starts[part]
        for station in range(first, tables.station_starts[part + 1]):
            for pair in range(tables.pair_starts[number], tables.pair_starts[number + 1]):
                if affords(work, part, pair):
                    mask[slot + tables.choices[pair, station - first]] = 1
            slot += tables.sizes[station]


@kernel
def _take(work: Work, state: Ints) -> bool:
    """Give each part in turn the pair nearest `work.action` that fits. Return if all are exact."""
    tables, is_legal = work.tables, True
    locate(work, state)
    for part, number in enumerate(work.states):
        first, nearest, least = tables.station_starts[part], 0, np.inf
        for pair in range(tables.pair_starts[number], tables.pair_starts[number + 1]):
            distance = 0
            for station in range(first, tables.station_starts[part + 1]):
                distance += abs(tables.choices[pair, station - first] - work.action[station])
            if distance < least and (pair == work.pairs[part] or affords(work, part, pair)):
                nearest, least = pair, distance
        switch(work, part, nearest)
        is_legal &= least == 0
    return is_legal


@kernel
def _allows(packed: Floats, state: Ints, action: int) -> int:
    work, _ = _unpack(packed)
    read_parts(action, work.tables.sizes, work.action)
    return 1 if _take(work, state) else 0


@kernel
def _mend(dynamics: Dynamics) -> None:
    work, _ = _unpack(dynamics.parameters)
    copy_state(dynamics.parts, work.action)
    _take(work, dynamics.current_state)
    write_choices(work, dynamics.parts)


@inline
def _add_outcome(work: Work, part: int, outcome: int, next_state: Ints, numbers: Floats) -> None:
    tables = work.tables
    first = tables.coordinate_starts[part]
    for axis in range(first, tables.coordinate_starts[part + 1]):
        next_state[axis] = tables.lookup.states[tables.targets[outcome], 1 + axis - first]
    numbers[REWARD] += tables.numbers[outcome, REWARD]
    numbers[REWARD_RATE] += tables.numbers[outcome, REWARD_RATE]


@kernel
def _sample(work: Work, seed: int, count: int, next_states: Ints, numbers: Floats) -> int:
    """A Latin hypercube over the parts. A part's draws do not depend on any action."""
    tables = work.tables
    for row in range(count):
        set_outcome(numbers, row, 1.0 / count)
    for part, pair in enumerate(work.pairs):
        bits = mix(seed + mix(part + 1))
        outcome, below, last = tables.outcome_starts[pair], 0.0, tables.outcome_starts[pair + 1] - 1
        for stratum in range(count):
            draw = (stratum + fraction(bits)) / count
            while outcome < last and below + tables.numbers[outcome, PROBABILITY] <= draw:
                below += tables.numbers[outcome, PROBABILITY]
                outcome += 1
            # `count` is a power of 2, so an odd multiplier permutes the rows.
            row = (stratum * ((bits >> 20) | 1) + bits) & (count - 1)
            _add_outcome(work, part, outcome, next_states[row], numbers[row])
    return count


@kernel
def _draw(packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats) -> int:
    work, _ = _unpack(packed)
    _allows(packed, state, action)
    return _sample(work, mix(int(numbers[0, PROBABILITY] * 2.0**53)), 1, next_states, numbers)


@kernel
def _write_outcomes(
    packed: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
) -> int:
    """Every outcome, or the scenarios. Those depend on the state alone, so actions share them."""
    work, scenarios = _unpack(packed)
    starts, seed, count = work.tables.outcome_starts, 0, 1
    _allows(packed, state, action)
    if scenarios:
        for number in work.states:
            seed = mix(seed + number + 1)
        return _sample(work, seed, scenarios, next_states, numbers)
    for pair in work.pairs:
        count *= starts[pair + 1] - starts[pair]
    for row in range(count):
        set_outcome(numbers, row, 1.0)
        digits = row
        for part, pair in enumerate(work.pairs):
            size = starts[pair + 1] - starts[pair]
            outcome, digits = starts[pair] + digits % size, digits // size
            numbers[row, PROBABILITY] *= work.tables.numbers[outcome, PROBABILITY]
            _add_outcome(work, part, outcome, next_states[row], numbers[row])
    return count
