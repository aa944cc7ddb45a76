"""The taxicab problem of Howard (1960)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.engine.dynamics import set_outcome
from sojourn.envs.models.compiled import CompiledModel
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Panel, Towns
from sojourn.envs.support.arrays import Floats, Ints, Mask, State

TOWNS = ("A", "B", "C")
_TOWN_B, _RADIO = 1, 2
# By town, action and the town to which the trip goes.
_SIXTEENTHS = [
    [[8, 4, 4], [1, 12, 3], [4, 2, 10]],
    [[8, 0, 8], [1, 14, 1], [0, 0, 0]],
    [[4, 4, 8], [2, 12, 2], [12, 1, 3]],
]
_FARES = [
    [[10, 4, 8], [8, 2, 4], [4, 6, 4]],
    [[14, 0, 18], [8, 16, 8], [0, 0, 0]],
    [[10, 2, 8], [6, 4, 2], [4, 0, 8]],
]


class Taxicab(FullBox, CompiledModel):
    """A cab works three towns: how should its driver look for the next fare?

    Actions:
        0 cruises, 1 waits at a cab stand, and 2 waits for a radio call. Town B has no radio.

    Observations:
        `Discrete`: 0, 1 or 2 for town A, B or C.

    Start:
        Town A.

    Rewards:
        The fare of the trip. Every trip takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        None.
    """

    has_vectors = False

    def __init__(self) -> None:
        self.arguments: dict[str, Any] = {}
        super().__init__(
            parameters=np.stack([np.divide(_SIXTEENTHS, 16), _FARES], axis=-1),
            high=[len(TOWNS) - 1],
            n_actions=3,
            coordinate_names=["town"],
            action_names=["cruise", "cab stand", "radio"],
            max_outcomes=len(TOWNS),
        )

    @staticmethod
    def write_actions(parameters: Floats, state: Ints, mask: Mask) -> None:
        mask[:] = 1
        mask[_RADIO] = state[0] != _TOWN_B

    @staticmethod
    def write_outcomes(
        parameters: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
    ) -> int:
        for town in range(len(TOWNS)):
            at = 2 * ((state[0] * 3 + action) * len(TOWNS) + town)
            next_states[town, 0] = town
            set_outcome(numbers, town, parameters[at], parameters[at + 1])
        return len(TOWNS)

    def state_label(self, state: Sequence[int]) -> str:
        return TOWNS[state[0]]

    def heuristics(self) -> dict[str, Any]:
        next_fares = np.multiply(_SIXTEENTHS, _FARES).sum(axis=2)
        return {"myopic": Rule(self, _look_up, next_fares.argmax(axis=1))}

    def scene(self, state: State, action: int | None) -> list[Panel]:
        return [Towns(TOWNS, state[0])]


def _look_up(actions: Floats, state: Ints) -> int:
    return int(actions[state[0]])
