"""Continuous-time models in which each station chooses on its own.

Events occur at exponential rates, and each changes one or two coordinates. The maximum in (3.5)
is then a sum of one maximum per station, so a decision costs the sum of the stations' choices
rather than their product. A decision follows every event.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sojourn.envs.engine.callbacks import event_callbacks
from sojourn.envs.engine.process import MAX_ACTIONS, Event, Kernels
from sojourn.envs.models.compiled import EngineModel
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints, State
from sojourn.envs.support.errors import SojournError


class StationModel(EngineModel):
    """A model whose action is one choice per station. Subclass it, and write `events`.

    A choice is legal where some event names it; an event of rate 0 offers a choice that does
    nothing. A station that no event names has the single choice 0. As one number, an action is
    `numpy.ravel_multi_index(choice_of_each_station, choices)`.

    Args:
        choices: The number of choices at each station.
        max_events: The most events that one state has.
        **description: The arguments of `Model`, but for `n_actions` and `max_outcomes`.
    """

    def __init__(
        self, *, choices: Sequence[int], max_events: int = 1000, **description: Any
    ) -> None:
        sizes = tuple(check_integer("Each of choices", size, 1, MAX_ACTIONS) for size in choices)
        if not sizes or math.prod(sizes) >= 2**62:
            raise SojournError(
                "choices must name at least one station, and multiply to less than 2**62."
            )
        super().__init__(n_actions=sizes[0], max_outcomes=max_events, **description)
        self.choices = sizes

    def events(self, state: State) -> Iterable[Event]:
        """The events of a state, under every choice."""
        raise SojournError(f"{self.name} must define events(self, state).")

    def action_label(self, action: int) -> str:
        if len(self.choices) == 1:
            return super().action_label(action)
        return str(tuple(int(choice) for choice in np.unravel_index(action, self.choices)))

    def _kernels(self, for_planning: bool) -> Kernels:
        return event_callbacks(self)


class CompiledStationModel(StationModel):
    """A `StationModel` written as one static method, which the library compiles with numba."""

    def __init__(self, *, parameters: ArrayLike = (), **description: Any) -> None:
        super().__init__(**description)
        self.parameters = np.array(parameters, np.float64).ravel()

    @staticmethod
    def write_events(parameters: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
        """Call `set_event` per event, and return how many.

        Keep each event in the same row in every state: common random numbers follow the rows.
        """
        raise SojournError("A CompiledStationModel must define the static method write_events.")

    def _kernels(self, for_planning: bool) -> Kernels:
        return Kernels(self.parameters, events=type(self).write_events)
