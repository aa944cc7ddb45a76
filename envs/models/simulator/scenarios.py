"""A saved agent acts through its model's scenarios, so its file says how they were made."""

import copy
from collections.abc import Mapping
from typing import Any

from sojourn.envs.engine.process import is_exact
from sojourn.envs.models.derived import DerivedModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.simulator.simulator import Simulator, checked_scenarios
from sojourn.envs.models.simulator.tape import BY_BYTECODE, BY_SOURCE
from sojourn.envs.support.arguments import check_integer

#: What a file meant before it could say: the count follows from the model.
UNNAMED = {"scheme": BY_BYTECODE, "count": None}


def scenarios_to_json(model: Model) -> dict[str, int] | None:
    """None if the outcomes are listed."""
    if isinstance(model, Simulator):
        count = model._prepare().method.scenarios  # noqa: SLF001
        return {"scheme": model._scenario_scheme, "count": count} if count else None  # noqa: SLF001
    return scenarios_to_json(model.source) if isinstance(model, DerivedModel) else None


def with_scenarios_from_json(model: Model, stored: Mapping[str, Any] | None) -> Model:
    """The model, or else a copy of it if its own scenarios are others."""
    if stored is None or stored == scenarios_to_json(model):
        return model
    if isinstance(model, Simulator):
        twin, scheme = copy.copy(model), check_integer("scheme", stored["scheme"], 1, BY_SOURCE)
        count = checked_scenarios(stored["count"]) or vars(model)["_scenarios"]
        vars(twin).update(_scenario_scheme=scheme, _scenarios=count)
        return model if is_exact(twin) else twin
    if not isinstance(model, DerivedModel):
        return model
    source = with_scenarios_from_json(model.source, stored)
    if source is model.source:
        return model
    outer = copy.copy(model)
    outer.source, outer.max_outcomes = source, model.max_outcomes + source.max_outcomes
    return outer
