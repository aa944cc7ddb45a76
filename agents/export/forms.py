"""The policies that can be written as they are, from what an agent's file holds of them."""

from collections.abc import Iterator

import numpy as np

from sojourn.agents.baselines.dense import Dense
from sojourn.agents.direct_search.network import GATED, Network
from sojourn.agents.export.teachers import ModelTeacher, Teacher, distinct
from sojourn.agents.result import Record
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import Grid, state_grid
from sojourn.envs.models.model import has_table
from sojourn.envs.tables.size import estimate_size

_MOST_STATES = 200_000  # of a table that is written for a policy that is none
_FARTHEST = 1e9  # bound of an amount that a baseline gives linearly


def forms(teacher: Teacher, policy: Record) -> Iterator[tuple[str, str, bool]]:
    """The name and the body of each, and whether it is sure to act as the agent does."""
    kind, grid = policy.get("kind"), Grid.whole(np.zeros(teacher.interface.observations.size))
    is_readable = True
    if isinstance(teacher, ModelTeacher):
        grid, is_readable = state_grid(teacher.model), teacher.shows_state
    if is_readable and kind == "network":
        yield "formulas", _formulas(teacher, policy, grid), False
    if is_readable and kind == "dense" and (body := _dense(teacher, policy, grid)):
        yield "a network", body, False
    if isinstance(teacher, ModelTeacher) and _is_listed(teacher, "values" in policy):
        states, end = teacher.model.table.state_vectors, teacher.model.terminal_state
        states = states if end is None else states[(states != end).any(axis=1)]
        actions = teacher.vectors(decide(teacher.policy, states))
        yield "a table", teacher.interface.table(teacher.rows(states), actions), True
    elif kind == "q-table":
        yield "a table", _q_table(teacher, policy), False


def _is_listed(teacher: ModelTeacher, is_exact: bool) -> bool:
    model = teacher.model
    if is_exact or not model.has_vectors:
        return True
    if has_table(model):
        return bool(model.table.n_states <= _MOST_STATES)
    return (size := estimate_size(model)).fits and size.states <= _MOST_STATES


def _q_table(teacher: Teacher, policy: Record) -> str:
    interface, states = teacher.interface, np.array(policy["states"])
    best = np.nan_to_num(np.array(policy["q_values"], float), nan=-np.inf).argmax(axis=1)
    if isinstance(teacher, ModelTeacher):
        return interface.table(teacher.rows(states), teacher.vectors(best), is_whole=False)
    parts = np.column_stack(np.unravel_index(best, interface.actions.choices))
    rows, actions = states + policy["first_label"], parts + interface.actions.low
    return interface.table(rows, actions, policy["bins"], is_whole=False)


def _dense(teacher: Teacher, policy: Record, grid: Grid) -> str | None:
    actions, steps = teacher.interface.actions, teacher.interface.steps
    network = Dense.from_json(policy, len(grid.unit))
    centre = grid.to_values(network.centre) + policy["first_label"]
    network = network._replace(centre=centre, spread=grid.unit * network.spread)
    if policy["choices"]:
        return teacher.interface.dense(network, np.array(policy["choices"]))
    if np.abs([actions.low, actions.high]).max() >= _FARTHEST:
        return None
    middle, reach = (actions.low + actions.high) / 2, (actions.high - actions.low + steps) / 2
    return teacher.interface.dense(network.rescaled(middle, reach), np.ones(actions.size, int))


def _formulas(teacher: Teacher, policy: Record, grid: Grid) -> str:
    """A sum for each node, in the units of observations and actions."""
    interface, network = teacher.interface, Network.from_json(policy["network"])
    widths, entries = np.diff(network.first_outputs), interface.observation_names
    tests = [(entries[at], grid.to_values(level)[at].item()) for at, level in network.indicators]
    labels, low, outputs = interface.action_labels, interface.actions.low, []
    for part, (name, width) in enumerate(zip(interface.action_names, widths, strict=True)):
        values = low[part] + interface.steps[part] * np.arange(width)
        scores = [f"score of {name} = {each}" for each in labels or map("{:g}".format, values)]
        outputs += scores if width > GATED else [name, f"gate of {name}"][:width]
    inner = [f"unit {k}" for k in range(len(network.is_rectified))]
    own = [f"{entry} = {value:g}" for entry, value in tests] + inner + outputs
    while set(own) & set(entries):
        own = [f"{name}'" for name in own]
    names: list[int | str] = [1, *entries, *distinct(own)]
    # A node is offset + unit * (what the network holds of it).
    offset, unit = np.zeros(network.size), np.ones(network.size)
    offset[1 : 1 + network.inputs], unit[1 : 1 + network.inputs] = grid.offset, grid.unit
    firsts, is_amount = network.first_output + network.first_outputs[:-1], widths <= GATED
    if isinstance(teacher, ModelTeacher):
        offset[firsts[is_amount]] = low[is_amount]
        unit[firsts[is_amount]] = interface.steps[is_amount]
    sums = {names[at]: {1: offset[at].item()} for at in range(network.first_inner, network.size)}
    links = zip(network.sources, network.target_nodes, policy["parameters"], strict=True)
    for source, node, weight in links:
        terms: dict[int | str, float] = sums[names[node]]  # type: ignore[assignment]
        if weight := float(weight * unit[node] / unit[source]):
            terms[names[source]] = terms.get(names[source], 0.0) + weight
            terms[1] -= weight * offset[source].item()
    rectified = network.first_inner + np.flatnonzero(network.is_rectified)
    gated = np.flatnonzero(widths == GATED)
    gates = {names[firsts[at]]: (names[firsts[at] + 1], low[at].item()) for at in gated}
    given = np.setdiff1d(range(network.first_output, network.size), firsts[gated] + 1)
    named = {
        "INDICATORS": dict(zip(names[1 + network.inputs :], tests, strict=False)),
        "RECTIFIED": [names[node] for node in rectified],
        "GATES": gates,
        "OUTPUTS": [names[node] for node in given],
        "SUMS": sums,
    }
    return interface.formulas(named, np.where(is_amount, 1, widths))
