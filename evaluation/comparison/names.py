"""The model's own words for the values of its coordinates, and for the parts of its actions."""

import numpy as np

from sojourn.envs.engine.process import as_parts
from sojourn.envs.models.coupled import Coupled
from sojourn.envs.models.derived import source_of
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.runner import Description
from sojourn.envs.models.simulator.simulator import Simulator, description_of
from sojourn.envs.models.stations import StationModel


def value_labels(model: Model) -> dict[str, dict[str, str]]:
    """For each coordinate whose values have names, the name of each value."""
    description = _description_of(model)
    if description is None:
        return {}
    named = zip(description.state.names, description.state.values, strict=True)
    return {
        name: {str(member.value): member.name for member in sorted(values)}
        for name, values in named
        if isinstance(values, type)
    }


def change_labels(model: Model, action: int, others: list[int]) -> list[str]:
    """The other actions. If they have named parts, just those parts that differ from `action`."""
    description = _description_of(model)
    if description is None or len(model.choices) == 1:
        return [model.action_label(other) for other in others]
    parts = description.action
    taken, *rivals = as_parts(model, [action, *others]) + parts.low
    return [
        ", ".join(
            f"{parts.names[at]}={parts.value_label(at, rival[at])}"
            for at in np.flatnonzero(rival != taken).tolist()
        )
        for rival in rivals
    ]


def action_parts(model: Model) -> dict[str, list[str]]:
    if len(model.choices) == 1:
        return {}
    if (description := _description_of(model)) is not None:
        parts = description.action
        return {
            name: [parts.value_label(at, k) for k in range(parts.low[at], parts.high[at] + 1)]
            for at, name in enumerate(parts.names)
        }
    word = "station" if isinstance(source_of(model), StationModel) else "part"
    title = f"{word} {{1}}" if not isinstance(source_of(model), Coupled) else "action[{0}]"
    lows = getattr(model, "action_low", None)
    lows = [0] * len(model.choices) if lows is None else lows
    return {
        title.format(at, at + 1): [str(low + choice) for choice in range(size)]
        for at, (low, size) in enumerate(zip(lows, model.choices, strict=True))
    }


def _description_of(model: Model) -> Description | None:
    source = source_of(model)
    return description_of(source) if isinstance(source, Simulator) else None
