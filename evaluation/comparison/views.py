"""Choosing the states at which policies are drawn, and reading a policy off at them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sojourn.agents.policies import as_policy
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent, values_at
from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import as_parts, legal_actions, state_grid
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.coupled import Coupled
from sojourn.envs.models.derived import source_of
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.models.stations import StationModel
from sojourn.envs.support.arguments import check_choice, check_integer, check_number
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.names import action_parts, value_labels
from sojourn.evaluation.comparison.policy_table import listing_of, tabulate
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.regions import best_splits, targets_of
from sojourn.evaluation.exact import Evaluation
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import PolicyMap, View
from sojourn.evaluation.trajectory import trajectory

_NARROWEST, _WIDEST = 12, 40  # cells along one side of a map
_ANCHORS, _COORDINATES = 6, 5  # how many of each are tried
_SAMPLED_STATES = 200
_ROLLOUT_STEPS = 80
_LISTED_STATES, _SPLIT_STATES = 12, 10_000
_JUDGED_CELLS = 150  # of each slice that is tried


@dataclass(frozen=True)
class LivePolicies:
    """What a comparison keeps, so that its policies can be drawn and listed anew."""

    problem: Problem
    optimal: StatePolicy | None
    by_name: dict[str, list[Any]]  # one for each seed

    def acting(self, record: ComparisonRecord, name: str | None) -> StatePolicy:
        """The optimal policy, or the first seed of that name that was scored."""
        if name is not None:
            first = record[name].runs.index(record.first(name))
            return as_policy(self.problem.codec, self.by_name[name][first])
        if self.optimal is None:
            raise SojournError("The optimal policy of this problem is not known. Name a policy.")
        return self.optimal

    def sliced(
        self, record: ComparisonRecord, over: Sequence[str] | None, at: Mapping[str, Any] | None
    ) -> ComparisonRecord:
        """The record with its maps drawn over these coordinates, and through these values."""
        problem, reference = self.problem, record.reference
        axes, held = check_axes(problem, over, "over"), _held(problem.model, at or {})
        if held.keys() & set(axes or ()) or len(held) == len(reference.coordinate_names):
            raise SojournError("at must leave out the coordinates over which the map is drawn.")
        if axes is None and held and not held.keys() & set(reference.view.axes):
            axes = reference.view.axes
        view = choose_view(problem, self._guide(record), axes, held)
        if not view.cells:
            raise SojournError(f"No state of {problem.name} was found with {dict(at or {})}.")
        view = replace(view, sample=reference.view.sample)
        reference = replace(reference, **naming(problem, view))
        optimal = self._redrawn(reference.optimal, self.optimal, view)
        policies = itertools.chain(*self.by_name.values())
        runs = [
            replace(run, portrait=self._redrawn(run.portrait, policy, view))
            for run, policy in zip(record.runs, policies, strict=True)
        ]
        return ComparisonRecord(replace(reference, optimal=optimal), record.scoring, runs)

    def _redrawn(self, drawn: PolicyMap | None, policy: Any, view: View) -> PolicyMap | None:
        return drawn and replace(drawn, **_actions_in(view, as_policy(self.problem.codec, policy)))

    def _guide(self, record: ComparisonRecord) -> StatePolicy | None:
        """The best policy known. All maps share its slice, to be read side by side."""
        if self.optimal is not None:
            return self.optimal
        values = {run.name: run.value for run in record.runs if run.is_fixed}
        scored = {name: value for name, value in values.items() if value is not None}
        return self.acting(record, max(scored, key=scored.__getitem__)) if scored else None


def check_axes(problem: Problem, names: Any, argument: str = "map_over") -> list[int] | None:
    if names is None:
        return None
    known = list(problem.model.coordinate_names)
    if not isinstance(names, list | tuple) or len(names) != 2 or names[0] == names[1]:
        raise SojournError(f"{argument} must name two of the coordinates {known}, not {names!r}.")
    return [known.index(check_choice("coordinate", name, known)) for name in names]


def choose_view(
    problem: Problem, guide: StatePolicy | None, axes: list[int] | None, held: dict[int, int]
) -> View:
    """The slice through an often visited state in which the `guide` varies most.

    `held` gives the values of any coordinates that the user has fixed.
    """
    model, generator = problem.model, np.random.default_rng(0)
    ends = problem.discount == 1 or model.terminal_state is not None
    rollouts = Rollouts(model, guide, 64, generator, explore=0.1, discount=1.0 if ends else None)
    rollouts.run(400, record_every=2)
    visited, counts = np.unique(rollouts.visited, axis=0, return_counts=True)
    distances = np.abs(visited[:, list(held)] - list(held.values())).sum(axis=1)
    order = np.lexsort([-counts, -_choice_counts(model, visited), distances])
    # The commonest states are often alike, so some anchors are drawn from all that were met.
    anchors = visited[np.r_[order[:_ANCHORS], generator.choice(order, _ANCHORS)]]
    anchors[:, list(held)] = list(held.values())
    sample = np.random.default_rng(0).permutation(visited)[:_SAMPLED_STATES]
    targets = targets_of(model, decide(guide, sample)) if guide else np.zeros((len(sample), 1))
    explained = best_splits(sample, targets, np.ones(len(sample)))[0]
    spread = np.lexsort([-visited.std(axis=0), -explained.round(6)]).tolist()
    widest = sorted([axis for axis in spread if axis not in held][:_COORDINATES])
    pairs = [axes] if axes else list(itertools.combinations(widest, min(2, len(widest))))
    boxes = {  # without the many that coincide
        (tuple(pair), spans, tuple(np.delete(anchor, pair))): anchor
        for anchor, pair, whole in itertools.product(anchors, pairs, [not model.unlimited, False])
        for spans in [tuple(_span(model, visited, anchor, axis, whole) for axis in pair)]
    }
    slices = [
        (list(pair), _slice(problem, visited, anchor, list(pair), spans))
        for (pair, spans, _), anchor in boxes.items()
    ]
    chosen, cells = max(slices, key=lambda each: _interest(model, guide, each[1]))
    return View(chosen, cells.tolist(), [list(model.start), *sample.tolist()])


def map_policy(
    problem: Problem,
    policy: StatePolicy,
    view: View,
    evaluation: Evaluation | None = None,
    listed: bool = True,
) -> PolicyMap:
    model, values = problem.model, None
    if isinstance(policy, Agent) and policy.discount == problem.discount:
        values = values_at(policy, np.array(view.sample)).tolist()
    decisions = trajectory(model, policy, _ROLLOUT_STEPS, problem.scoring.simulation_seed)
    table = tabulate(problem, policy, _SPLIT_STATES, evaluation) if listed else None
    taken = [each.action for each in decisions]
    return PolicyMap(
        **_actions_in(view, policy),
        values=values,
        times=np.cumsum([0.0, *(each.duration for each in decisions[:-1])]).tolist(),
        path=[[*each.state] for each in decisions],
        listing=None if table is None else listing_of(table, _LISTED_STATES),
        taken=as_parts(model, taken).tolist(),
        taken_labels=[*map(model.action_label, taken)] if len(model.choices) == 1 else [],
    )


def naming(problem: Problem, view: View) -> Record:
    """The fields of a `Reference` that say where policies are drawn, and in what words."""
    if not problem.has_model:
        return {"view": view, "coordinate_names": [], "cell_labels": None}
    model, grid = problem.model, state_grid(problem.model)
    real = np.flatnonzero(grid.is_real)
    return {
        "grids": {model.coordinate_names[at]: [grid.offset[at], grid.unit[at]] for at in real},
        "view": view,
        "coordinate_names": list(model.coordinate_names),
        "cell_labels": None if model.has_vectors else [model.state_label(at) for at in view.cells],
        "value_labels": value_labels(model),
        "action_parts": action_parts(model),
    }


def _actions_in(view: View, policy: StatePolicy) -> Record:
    """The fields of a `PolicyMap` that depend on the cells."""
    actions = decide(policy, np.array(view.cells))
    if actions.ndim == 2:  # too many to number, so they are drawn part by part
        return {"actions": [], "labels": {}, "parts": actions.tolist()}
    labels = {str(each): policy.model.action_label(each) for each in np.unique(actions).tolist()}
    return {"actions": actions.tolist(), "labels": labels}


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


def _span(model: Model, visited: Ints, anchor: Ints, axis: int, whole: bool) -> range:
    """A coordinate's whole range, or the part that was met, thinned and through the anchor."""
    first, last, at = int(model.low[axis]), int(model.high[axis]), int(anchor[axis])
    if not whole and (model.unlimited or last - first > _WIDEST):
        first = max(first, min(visited[:, axis].min(), at, last - _NARROWEST))
        last = min(last, max(visited[:, axis].max(), at, first + _NARROWEST))
    step = max(-(-(last - first) // _WIDEST), 1)
    return range(first + (at - first) % step, last + 1, step)


def _slice(
    problem: Problem, visited: Ints, anchor: Ints, axes: list[int], spans: Sequence[range]
) -> Ints:
    """The states that differ from `anchor` only along `axes`."""
    model = problem.model
    points = np.array(list(itertools.product(*spans)))
    cells = np.tile(anchor, (len(points), 1))
    cells[:, axes] = points
    if model.terminal_state is not None and model.has_vectors and len(cells) > 1:
        cells = cells[(cells != model.terminal_state).any(axis=1)]  # nothing is decided there
    if problem.table is not None:
        known = problem.table.state_index
    elif _fills_its_box(model, cells):
        return cells
    else:  # a point of the box may be no state at all
        known = StateIndex(model.low, model.high, visited)
    return np.asarray(cells[known.find(cells) != ABSENT])


def _fills_its_box(model: Model, cells: Ints) -> bool:
    """Whether a policy can be asked about these points, though they may never be reached."""
    if not isinstance(source_of(model), Simulator):
        is_known = isinstance(model, StationModel | Coupled)
        return is_known and model.count_states() == Model.count_states(model)
    try:
        legal_actions(model, cells, np.zeros(len(cells), np.int64))
    except SojournError:
        return False
    return True


def _choice_counts(model: Model, states: Ints) -> Ints:
    """How many stations have a choice to make in each state."""
    firsts = np.cumsum([0, *model.choices[:-1]])
    legal = np.add.reduceat(model.action_masks(states), firsts, axis=1, dtype=np.int64)
    return np.asarray((legal > 1).sum(axis=1))


def _interest(model: Model, guide: StatePolicy | None, cells: Ints) -> tuple[int, int]:
    """How many cells with a choice are not those of the commonest action, and how many in all."""
    if not len(cells):
        return -1, 0
    judged = np.random.default_rng(0).permutation(cells)[:_JUDGED_CELLS]
    free = judged[_choice_counts(model, judged) > 0]
    if guide is None or not len(free):
        return 0, len(free)
    _, counts = np.unique(decide(guide, free), axis=0, return_counts=True)
    return len(free) - counts.max(), len(free)
