"""How large a model's table would be, and refusing one that cannot fit."""

from typing import NamedTuple

import numpy as np

from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import Process, is_numbered, kernels_of, lists_states, strides_of
from sojourn.envs.support.errors import TooLargeError
from sojourn.envs.tables.expanding import expand
from sojourn.envs.tables.exploring import rows_of
from sojourn.envs.tables.memory import machine_memory
from sojourn.envs.tables.rows import Rows

MAX_STATES = 50_000_000
MAX_ENTRIES = 1_000_000_000  # the sparse matrix has 32-bit indices, and grows in large steps
_SHARE_OF_MEMORY = 1 / 3  # solvers need room beside the table
_SAMPLED_STATES = 200
_PROBED_ACTIONS = 50_000
_PROBED_STATES = 20_000
_PROBED_ENTRIES = 2_000_000
_MOST_COUNTED = 10**200  # states, so that their bytes still fit a float
_PLAINLY_SMALL = (200, 1e8), (2000, 5e8)  # after so many states, an estimate below so many bytes


class TableSize(NamedTuple):
    states: float
    pairs: float
    entries: float
    dimension: int
    obstacle: str = ""  # why there can be no table at any size

    @property
    def bytes(self) -> float:
        return self.states * (8 * self.dimension + 24) + 36 * self.pairs + 12 * self.entries

    @property
    def in_words(self) -> str:
        is_capped = self.states >= float(_MOST_COUNTED)
        return f"{'over' if is_capped else 'about'} {self.states:.2g} states"

    @property
    def fits(self) -> bool:
        return (
            not self.obstacle
            and self.states <= MAX_STATES
            and self.entries <= MAX_ENTRIES
            and self.bytes <= _SHARE_OF_MEMORY * machine_memory()
        )

    def require_fit(self, model: Process) -> None:
        if self.obstacle:
            raise TooLargeError(
                f"{model.name} has no table: {self.obstacle}. Planners and simulate() work without "
                "one. For exact values make the problem smaller, keep its draws discrete, and "
                "return a random stay as its mean and cv."
            )
        if not self.fits:
            raise TooLargeError(
                f"{model.name} has {self.in_words}, too many for a table "
                f"({self.bytes / 1e9:.2g} GB or more). Planners and simulate() work without one; "
                "for exact values, make the problem smaller, for instance with a smaller buffer."
            )


def estimate_size(model: Process) -> TableSize:
    """Judge from the model's count of states and from the rows of a few of them."""
    count = float(min(model.count_states(), _MOST_COUNTED))
    least = TableSize(count, count, count, len(model.high))
    kernels = kernels_of(model, True)
    if kernels.inexact:
        return least._replace(obstacle=kernels.inexact)
    if len(model.choices) > 1 and not kernels.events and model.n_actions > _PROBED_ACTIONS:
        number = f"{model.n_actions:,}" if is_numbered(model) else "over 2**62"
        return least._replace(obstacle=f"it has {number} actions")
    if strides_of(model).max() > 1 and count * model.n_actions > MAX_STATES:
        return least._replace(obstacle="the grid of its real parts is too fine (see step=)")
    if lists_states(model) and not least.fits:
        return least
    listed = model.list_states()
    if listed is None:
        return _probe(model, count)
    chosen = np.random.default_rng(0).choice(len(listed), min(len(listed), _SAMPLED_STATES), False)
    return _scaled(rows_of(model, listed[chosen], None, None), count)


def _probe(model: Process, count: float) -> TableSize:
    """Search outward from the start. A vast box may hold few states that can be reached."""

    def is_enough(states: int, pairs: int, entries: int) -> bool:
        size = TableSize(states, pairs, entries, len(model.high)).bytes * count / states
        is_small = any(states >= least and size < most for least, most in _PLAINLY_SMALL)
        return is_small or states >= _PROBED_STATES or entries >= _PROBED_ENTRIES

    index = StateIndex(model.low, model.high, model.start_states)
    rows = expand(model, index, None, watch=is_enough)
    return _scaled(rows, count if rows.count < len(index) else rows.count)


def _scaled(rows: Rows, count: float) -> TableSize:
    pairs, entries = (count * n / rows.count for n in (len(rows.actions), rows.transitions.nnz))
    return TableSize(count, pairs, entries, rows.states.shape[1])
