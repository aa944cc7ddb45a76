"""What a comparison keeps alive, so that its policies can be looked at anew."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sojourn.agents.policies import as_policy
from sojourn.envs.engine.process import state_grid
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_choice, check_integer, check_number
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.names import naming, value_labels
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.views import actions_in, check_axes, choose_view
from sojourn.evaluation.records.comparison import ComparisonRecord


@dataclass(frozen=True)
class Subjects:
    problem: Problem
    optimal: StatePolicy | None
    #: The policy of each run of the record, in the same order.
    policies: list[Any]

    def acting(self, record: ComparisonRecord, name: str | None) -> StatePolicy:
        """The optimal policy, or the first seed of that name that was scored."""
        if name is None:
            if self.optimal is None:
                raise SojournError(
                    "The optimal policy of this problem is not known. Name a policy."
                )
            return self.optimal
        for run, policy in zip(record.runs, self.policies, strict=True):
            if run.name == record[name].name and run.error is None:
                return as_policy(self.problem.codec, policy)
        raise SojournError(f"{name} failed, so there is nothing to show.")

    def sliced(
        self, record: ComparisonRecord, over: Sequence[str] | None, at: Mapping[str, Any] | None
    ) -> ComparisonRecord:
        """The record with its maps drawn over these coordinates, and through these values."""
        problem, reference = self.problem, record.reference
        axes, held = check_axes(problem.model, over, "over"), _held(problem.model, at or {})
        if held.keys() & set(axes or ()) or len(held) == len(reference.coordinate_names):
            raise SojournError("at must leave out the coordinates over which the map is drawn.")
        if axes is None and held and not held.keys() & set(reference.view.axes):
            axes = reference.view.axes
        view = choose_view(problem, self._guide(record), axes, held)
        if not view.cells:
            raise SojournError(f"No state of {problem.name} was found with {dict(at or {})}.")
        view = replace(view, sample=reference.view.sample)
        reference = replace(reference, **naming(problem, view))
        if self.optimal and reference.optimal:
            drawn = replace(reference.optimal, **actions_in(view, self.optimal))
            reference = replace(reference, optimal=drawn)
        runs = list(record.runs)
        for place, (run, policy) in enumerate(zip(record.runs, self.policies, strict=True)):
            if run.portrait is not None:
                actions = actions_in(view, as_policy(problem.codec, policy))
                runs[place] = replace(run, portrait=replace(run.portrait, **actions))
        return ComparisonRecord(reference, record.scoring, runs)

    def _guide(self, record: ComparisonRecord) -> StatePolicy | None:
        """The best policy known. All maps share its slice, to be read side by side."""
        if self.optimal is not None:
            return self.optimal
        values = {run.name: run.value for run in record.runs if run.is_fixed}
        scored = {name: value for name, value in values.items() if value is not None}
        return self.acting(record, max(scored, key=scored.__getitem__)) if scored else None


def _held(model: Model, at: Mapping[str, Any]) -> dict[int, int]:
    if not isinstance(at, Mapping):
        raise SojournError(f"at must be a dict from names of coordinates to values, not {at!r}.")
    held, names = {}, model.coordinate_names
    for name, value in at.items():
        axis = names.index(check_choice("coordinate", name, names))
        if isinstance(value, str):
            numbers = {label: int(key) for key, label in value_labels(model).get(name, {}).items()}
            value = numbers[check_choice(f"value of {name}", value, numbers)]
        if (grid := state_grid(model)).is_real[axis]:
            ends = grid.to_values(np.array([model.low, model.high]))[:, axis]
            value = round((check_number(name, value, *ends) - grid.offset[axis]) / grid.unit[axis])
        held[axis] = check_integer(name, value, int(model.low[axis]), int(model.high[axis]))
    return held
