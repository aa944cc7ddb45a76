"""The scene of each problem in the catalogue, and of any other model."""

from functools import singledispatch

import numpy as np

from sojourn.envs.catalogue.admission_control import AdmissionControl
from sojourn.envs.catalogue.lost_sales import LostSales
from sojourn.envs.catalogue.maintenance import FAILED, NEW, Maintenance
from sojourn.envs.catalogue.manufacturing_cell import ManufacturingCell
from sojourn.envs.catalogue.network import Network
from sojourn.envs.catalogue.perishable_inventory import PerishableInventory
from sojourn.envs.catalogue.service_rate import ServiceRate
from sojourn.envs.catalogue.taxicab import TOWNS, Taxicab
from sojourn.envs.models.derived import ModelView
from sojourn.envs.models.model import Model
from sojourn.envs.rendering.scene import (
    Cell,
    Count,
    Gauge,
    Panel,
    Pool,
    Readout,
    Station,
    Stock,
    Towns,
    Workshop,
)

_GAUGES_PER_PANEL = 12


@singledispatch
def panels_of(model: Model, state: list[int], action: int | None) -> list[Panel]:
    label = f"state {model.state_label(state)}"
    if not model.has_vectors:
        return [Readout(label, [])]
    columns = (model.coordinate_names, state, model.low.tolist(), model.high.tolist())
    gauges = [Gauge(*fields) for fields in zip(*columns, strict=True)]
    return [
        Readout("" if first else label, gauges[first : first + _GAUGES_PER_PANEL])
        for first in range(0, len(gauges), _GAUGES_PER_PANEL)
    ]


@panels_of.register
def _view(model: ModelView, state: list[int], action: int | None) -> list[Panel]:
    return panels_of(model.source, state, action)


@panels_of.register
def _network(model: Network, state: list[int], action: int | None) -> list[Panel]:
    choices = [] if action is None else np.unravel_index(action, model.choices)
    chosen = {tuple(group): int(at) for group, at in zip(model.controlled, choices, strict=False)}
    panels: list[Panel] = []
    for station in np.unique(model.stations):
        group = np.flatnonzero(model.stations == station).tolist()
        choice = chosen.get(tuple(group), None if group in model.controlled else 0)
        queues = [
            Count(
                model.coordinate_names[job],
                state[job],
                None if model.buffer is None else model.buffer[job],
                _route(model, job),
                active=position == choice and state[job] > 0,
            )
            for position, job in enumerate(group)
        ]
        if any(queue.active for queue in queues):
            status = "busy"
        elif choice is None and any(queue.units for queue in queues):
            status = ""
        else:
            status = "idle"
        panels.append(Station(f"station {station + 1}", queues, status))
    return panels


def _route(model: Network, job: int) -> str:
    shares = model.routing[job]
    ways = [f"class {target + 1}" for target in np.flatnonzero(shares)]
    ways += ["exit"] * bool(shares.sum() < 1 - 1e-12)
    return ("arrives, " if model.arrival_rates[job] else "") + f"then {' or '.join(ways)}"


@panels_of.register
def _service_rate(model: ServiceRate, state: list[int], action: int | None) -> list[Panel]:
    speed = "" if action is None else f"{model.speeds[action]:g}"
    queue = Count("jobs", state[0], model.buffer, active=state[0] > 0)
    return [Station("server and its speed", [queue], speed if state[0] else "idle")]


@panels_of.register
def _cell(model: ManufacturingCell, state: list[int], action: int | None) -> list[Panel]:
    buffers = [
        Count(
            name, parts, model.buffer[line], "running" if parts else "starved", action == line + 1
        )
        for line, (name, parts) in enumerate(zip(model.coordinate_names, state, strict=True))
    ]
    status = "free" if action is None else f"part {action}" if action else "waits"
    return [Cell(buffers, status)]


@panels_of.register
def _lost_sales(model: LostSales, state: list[int], action: int | None) -> list[Panel]:
    return _stock(model, state, action, 1)


@panels_of.register
def _perishable(model: PerishableInventory, state: list[int], action: int | None) -> list[Panel]:
    return _stock(model, state, action, model.shelf_life)


def _stock(model: Model, state: list[int], action: int | None, shelves: int) -> list[Panel]:
    columns = (model.coordinate_names, state, model.high.tolist())
    piles = [Count(*fields) for fields in zip(*columns, strict=True)]
    return [Stock(piles[:shelves], piles[shelves:], action, model.n_actions - 1)]


@panels_of.register
def _admission(model: AdmissionControl, state: list[int], action: int | None) -> list[Panel]:
    classes = []
    for kind, name in enumerate(model.coordinate_names):
        note, accepted = f"fee {model.fees[kind]:g}", False
        if action is not None:
            accepted = bool(np.unravel_index(action, model.choices)[kind])
            note += ", accept" if accepted else ", reject"
        classes.append(Count(name, state[kind], None, note, accepted))
    return [Pool(model.servers, classes)]


@panels_of.register
def _maintenance(model: Maintenance, state: list[int], action: int | None) -> list[Panel]:
    machines = []
    for number, condition in enumerate(state, start=1):
        note = {NEW: "new", FAILED: "failed"}.get(condition, "worn")
        note += ", in repair" * (action == number)
        machines.append(Count(f"machine {number}", condition, FAILED, note, action == number))
    return [Workshop(machines)]


@panels_of.register
def _taxicab(model: Taxicab, state: list[int], action: int | None) -> list[Panel]:
    return [Towns(TOWNS, state[0])]
