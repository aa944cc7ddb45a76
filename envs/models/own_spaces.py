"""The observations and actions of someone's environment, which its model carries with it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.models.derived import ModelView, source_of
from sojourn.envs.models.layout import Layout, space_from_json, space_to_json
from sojourn.envs.models.model import Model
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError

#: Fractions this near, relatively, are one value, since sums of float32 drift by less.
SAME_LEVEL = 2e-6


@dataclass(frozen=True)
class OwnSpaces:
    """A coordinate is an observed number less its offset or, if it has levels, the rank of one."""

    observations: Layout | None  # None if the state is more than is observed
    actions: Layout
    offsets: Ints
    levels: dict[int, Floats] = field(default_factory=dict)  # rising, where not all are whole
    endings: Floats | None = None  # (k, R): the observations that come only as an episode ends
    last: Floats | None = None  # an observation to show for the terminal state
    counts_down: bool = False  # whether the last coordinate is the steps left
    estimated: bool = False  # whether the table is from samples, and so may lack rare states

    def to_rows(self, model: Model, states: Ints) -> Floats:
        rows = (states + self.offsets).astype(np.float64)
        for axis, levels in self.levels.items():
            rows[:, axis] = levels[states[:, axis]]
        if self.last is not None:
            rows[(states == _end_of(model)).all(axis=1)] = self.last
        return rows

    def to_states(self, model: Model, rows: Floats) -> Floats:
        """Coordinates, still to be checked against the model's range."""
        states = rows - self.offsets
        for axis, levels in self.levels.items():
            ranks = np.searchsorted((levels[1:] + levels[:-1]) / 2, rows[:, axis])
            states[:, axis] = np.where(
                is_same(rows[:, axis], levels[ranks]) | self.estimated, ranks, np.nan
            )
        if self.estimated:
            known = source_of(model).table.state_index
            states[:, : known.states.shape[1]] = nearest(known, states[:, : known.states.shape[1]])
        ended = rows[:, -1] == 0 if self.counts_down else np.zeros(len(rows), bool)
        if self.endings is not None and len(self.endings):
            ended = np.isin(_as_bytes(rows), _as_bytes(self.endings))
        if ended.any():
            states[ended] = _end_of(model)
        if np.isnan(states).any():
            raise SojournError(
                f"{model.name} never shows the observation "
                f"{rows[np.isnan(states).any(axis=1).argmax()].tolist()}."
            )
        return states

    def with_steps_left(self, steps: int, model: Model) -> "OwnSpaces":
        """The spaces of a finite horizon over `model`."""
        layout = self.observations and Layout(space_with_steps_left(self.observations, steps))
        last = np.r_[self.to_rows(model, model.start_states[:1])[0], 0]
        offsets = np.r_[self.offsets, 0]
        return OwnSpaces(
            layout, self.actions, offsets, self.levels, None, last, True, self.estimated
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "observations": self.observations and space_to_json(self.observations.space),
            "actions": space_to_json(self.actions.space),
            "offsets": self.offsets.tolist(),
            "levels": [[axis, levels.tolist()] for axis, levels in self.levels.items()],
            "endings": [] if self.endings is None else self.endings.tolist(),
            "last": None if self.last is None else self.last.tolist(),
            "counts_down": self.counts_down,
            **({"estimated": True} if self.estimated else {}),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any], model: Model) -> "OwnSpaces":
        size = len(model.high)
        found = cls(
            data["observations"] and Layout(space_from_json(data["observations"])),
            Layout(space_from_json(data["actions"])),
            np.array(data["offsets"], np.int64).reshape(size),
            {range(size)[axis]: np.array(each, float).ravel() for axis, each in data["levels"]},
            np.array(data["endings"], float).reshape(-1, size),
            None if data["last"] is None else np.array(data["last"], float).reshape(size),
            bool(data["counts_down"]),
            bool(data.get("estimated")),
        )
        fits = found.actions.choices == model.choices
        fits &= found.observations is None or found.observations.size == size
        if not fits or any(len(each) <= model.high[axis] for axis, each in found.levels.items()):
            raise ValueError("its spaces do not fit its states and actions.")
        return found


def give_spaces(model: Model, own: OwnSpaces) -> None:
    vars(model)["_own_spaces"] = own
    if own.observations and model.has_vectors and not isinstance(model, ModelView):
        model.coordinate_names = tuple(own.observations.names)


def spaces_of(model: Model) -> OwnSpaces | None:
    """Those that the model was given, or that it has from its source."""
    own: OwnSpaces | None = vars(model).get("_own_spaces")
    if own is None and isinstance(model, ModelView):
        own = spaces_of(model.source)
        if own and len(model.high) > len(model.source.high):
            return own.with_steps_left(int(model.high[-1]), model.source)
    return own


def is_estimated(model: Model) -> bool:
    """Whether its outcomes are a sample of an environment's, so that no figure of it is exact."""
    return (own := spaces_of(model)) is not None and own.estimated


def nearest(known: StateIndex, states: Floats | Ints) -> Ints:
    """The states, with the nearest known one for each that is not known."""
    whole = np.clip(np.rint(states), known.states.min(0), known.states.max(0)).astype(np.int64)
    for row in np.flatnonzero(known.find(whole) == ABSENT):
        whole[row] = known.states[np.abs(known.states - whole[row]).sum(axis=1).argmin()]
    return whole


def space_with_steps_left(layout: Layout, steps: int) -> spaces.Space[Any]:
    """Flat, so that a network with no feature extractor can take it."""
    low, high = np.r_[layout.low, 0], np.r_[layout.high, steps]
    if isinstance(layout.space, spaces.Discrete):  # a label, which networks should code one-hot
        return spaces.MultiDiscrete((high - low + 1).astype(int), start=low.astype(int))
    ends = np.abs(np.r_[low, high])
    dtype: Any = np.float32 if ends[np.isfinite(ends)].max() <= 2**24 else np.float64
    return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)


def is_same(one: Any, other: Any) -> Any:
    return abs(one - other) <= SAME_LEVEL * (abs(other) + 0.1)


def _end_of(model: Model) -> tuple[int, ...]:
    """A restarting model never enters its source's terminal state, but still lists it."""
    while model.terminal_state is None and isinstance(model, ModelView):
        model = model.source
    return model.terminal_state or ()


def _as_bytes(rows: Floats) -> Any:
    single = np.ascontiguousarray(rows + 0.0, np.float32 if abs(rows).max() <= 2**24 else float)
    return single.astype(float).view(f"S{8 * rows.shape[1]}").ravel()
