"""The actions of any discrete Gymnasium space, as rows of choices counted from 0."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sojourn.envs.models.layout import Layout
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError


class ActionParts:
    def __init__(self, name: str, space: spaces.Space[Any]) -> None:
        _require_discrete(name, space)
        self._layout = Layout(space)
        self._first = self._layout.low.astype(np.int64)
        #: How many choices each part has.
        self.choices = self._layout.choices

    def to_actions(self, parts: Ints) -> Any:
        """One row as an action of the space, or (n, parts) as a vector environment's batch."""
        if isinstance(self._layout.space, spaces.Discrete):
            return (parts + self._first).T[0]
        return self._layout.build(parts + self._first)


def _require_discrete(name: str, space: spaces.Space[Any]) -> None:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for inner in space.values() if isinstance(space, spaces.Dict) else space:
            _require_discrete(name, inner)
    elif not (
        isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)
        or (isinstance(space, spaces.Box) and space.low.dtype.kind in "iu" and space.is_bounded())
    ):
        raise SojournError(
            f"Sojourn needs discrete actions, but {name} takes {space}. Wrap it in "
            "gymnasium.wrappers.DiscretizeAction, or give it a Discrete or MultiDiscrete space."
        )
