"""Meeting a wide range of the states of a model that is too large to list."""

from collections.abc import Iterator

import numpy as np

from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import (
    Process,
    draw_starts,
    has_events,
    is_searched,
    legal_actions,
    random_actions,
)
from sojourn.envs.support.arrays import Ints
from sojourn.envs.tables.expanding import expand
from sojourn.envs.tables.rows import Rows

_EXPLORERS = 16
_MEAN_STRETCH = 100  # steps for which an explorer keeps its heading
_MANY_ACTIONS = 64  # trying more joint actions than this would leave time for few states
_LISTED_ACTIONS = 10_000  # of one state. A fine real part alone has more


def has_many_actions(model: Process) -> bool:
    return is_searched(model) or (len(model.choices) > 1 and model.n_actions > _MANY_ACTIONS)


def needs_compiled_basis(model: Process) -> bool:
    """Whether its actions are too many to list, as a decision by any other basis does."""
    return is_searched(model) and model.n_actions > _LISTED_ACTIONS and not has_events(model)


def rows_of(model: Process, states: Ints, discount: float | None, actions: Ints | None) -> Rows:
    """The rows of these distinct states, for all their actions or for one each."""
    index = StateIndex(model.low, model.high, states)
    return expand(model, index, discount, limit=len(states), policy=actions)


def explore(
    model: Process, discount: float | None, generator: np.random.Generator
) -> Iterator[tuple[Rows, Ints | None]]:
    """The rows of the states that some explorers are in, step after step, without end.

    Explorers ignore probabilities and keep a heading, so they reach edges that a policy seldom
    would. With many actions, each state gets a row for one at random, which is yielded too.
    """
    states = draw_starts(model, generator, _EXPLORERS)
    headings = generator.normal(size=states.shape)
    headings[0] = 1.0
    while True:
        distinct, places = np.unique(states, axis=0, return_inverse=True)
        actions = None
        if has_many_actions(model):
            actions = legal_actions(
                model, distinct, random_actions(model, generator, len(distinct))
            )
        rows = rows_of(model, distinct, discount, actions)
        yield rows, actions
        entry_starts = rows.transitions.indptr[rows.pair_starts]
        for explorer, place in enumerate(places.ravel()):
            entries = slice(entry_starts[place], entry_starts[place + 1])
            options = rows.states[rows.transitions.indices[entries]]
            pull = (options - states[explorer]) @ headings[explorer]
            states[explorer] = options[(pull + generator.gumbel(size=len(pull)) / 2).argmax()]
            if tuple(states[explorer]) == model.terminal_state:
                states[explorer] = draw_starts(model, generator, 1)[0]
        turning = generator.random(_EXPLORERS) * _MEAN_STRETCH < 1
        turning[0] = False  # one explorer only ever climbs
        headings[turning] = generator.normal(size=(turning.sum(), states.shape[1]))
