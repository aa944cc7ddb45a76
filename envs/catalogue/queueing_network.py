"""Any open multiclass queueing network, from its rates and routes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared import network
from sojourn.envs.catalogue.shared.indices import gittins_indices, mean_queues
from sojourn.envs.catalogue.shared.list_arguments import check_each, check_list
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.support.arguments import (
    check_choice,
    check_discount,
    check_integer,
    check_number,
    check_positive,
)
from sojourn.envs.support.arrays import Floats
from sojourn.envs.support.errors import SojournError

_PRESETS: dict[str, dict[str, Any]] = {
    "rybko-stolyar": {
        "arrival_rates": [1.0, 0.0, 1.0, 0.0],
        "service_rates": [6.0, 1.5, 6.0, 1.5],
        "stations": [0, 1, 1, 0],
        "routing": [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
    },
    "tandem": {
        "arrival_rates": [0.6, 0.0],
        "service_rates": [1.5, 1.0],
        "routing": [[0, 1], [0, 0]],
        "holding_costs": [1.0, 2.0],
        "idling": True,
    },
}
_ONE_STATION = {"one-station": 0.0, "one-station-feedback": 0.8}  # the most that return
_ONE_STATION_LOAD = 0.85
_ROUNDING = 1e-12
_LONGEST_MEAN_QUEUE = network.NO_LIMIT / 50  # past this, the stand-in for no limit counts


class QueueingNetwork(network.Network):
    """Classes of job share stations, one server each: which class should each station serve?

    Jobs arrive by Poisson processes. Service is exponential and preemptive, and a served job joins
    another class or leaves. A job that meets a full buffer is lost.

    Actions:
        For each station that has something to choose, one of its classes in order, then idling if
        that is allowed. `MultiDiscrete` if there are several such stations.

    Observations:
        The number of jobs in each class.

    Start:
        Empty.

    Rewards:
        Each job costs its class's holding cost per unit of time, and each lost job `loss_cost`.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        preset: "rybko-stolyar", "tandem", "one-station" or "one-station-feedback" fills in the
            arguments that are not given. Without a preset or `service_rates`, the network is
            Rybko-Stolyar.
        arrival_rates: From outside: one value, or one per class.
        service_rates: One per class.
        stations: The station of each class, from 0. By default each class has its own.
        routing: `routing[k][j]` is the probability that a served job of class k joins class j.
            The rest leave, which by default is all.
        holding_costs: One value, or one per class. 1 by default.
        buffer: One limit, or one per class. None sets a limit that no stable policy meets, and a
            run that meets it says so. "auto" is None in the one-station presets, and otherwise 10.
        loss_cost: The cost of a job that meets a full buffer.
        idling: Whether a station with work may idle. By default only in the tandem.
        classes: Of a one-station preset, 2 to 30. 12 by default.
    """

    def __init__(
        self,
        preset: str | None = None,
        arrival_rates: float | Sequence[float] | None = None,
        service_rates: Sequence[float] | None = None,
        stations: int | Sequence[int] | None = None,
        routing: Sequence[Sequence[float]] | None = None,
        holding_costs: float | Sequence[float] | None = None,
        buffer: int | Sequence[int] | str | None = "auto",
        loss_cost: float = 0.0,
        idling: bool | None = None,
        classes: int | None = None,
    ) -> None:
        if preset is None and service_rates is None:
            preset = "rybko-stolyar"
        defaults = _preset(preset, classes)
        if isinstance(buffer, str) and buffer == "auto":
            buffer = defaults.get("buffer", 10)

        def filled(name: str, value: Any, otherwise: Any = None) -> Any:
            return defaults.get(name, otherwise) if value is None else value

        speeds = check_list("service_rates", filled("service_rates", service_rates), check_positive)
        classes = len(speeds)

        def per_class(name: str, value: Any, otherwise: Any, *check: Any) -> Any:
            given = filled(name, value, otherwise)
            return np.array(check_each(name, given, classes, "class", *check))

        arrays = {
            "arrival_rates": per_class("arrival_rates", arrival_rates, 0.0, check_number),
            "service_rates": np.array(speeds),
            "stations": per_class("stations", stations, range(classes), check_integer, 0, 10**6),
            "routing": _check_routing(filled("routing", routing, 0 * np.eye(classes)), classes),
            "holding_costs": per_class("holding_costs", holding_costs, 1.0, check_number),
        }
        if not arrays["arrival_rates"].any():
            raise SojournError("No job ever arrives. Give arrival_rates, with one above 0.")
        super().__init__(
            **arrays, buffer=buffer, loss_cost=loss_cost, idling=filled("idling", idling, False)
        )
        self.arguments = {
            "preset": preset,
            **{name: array.tolist() for name, array in arrays.items()},
            "buffer": self.buffer,
            "loss_cost": self.loss_cost,
            "idling": self.idling,
        }

    def heuristics(self) -> dict[str, Any]:
        order = np.argsort(-self.holding_costs * self.service_rates, kind="stable").tolist()
        rules = {
            "c-mu": self.priority_rule(order),
            "longest-queue": network.longest_queue(self),
            "max-pressure": network.max_pressure(self),
        }
        if self.routing.any() and self.idling:
            rules["kanban"] = network.kanban(self, order)
        if self.routing.any() and any(len(group) > 1 for group in self.controlled):
            exits_first = sorted(order, key=lambda job: self.routing[job].sum())
            rules["safety-stock"] = network.safety_stock(self, exits_first)
        return rules

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        is_klimovs = self.unlimited and len(set(self.stations)) == 1 and recipe_of(self)
        if check_discount(discount) is not None or not is_klimovs:
            return None
        # Klimov's (1974) index is Gittins's, of a job that earns the fall in its holding cost.
        falls = self.holding_costs - self.routing @ self.holding_costs
        indices = gittins_indices(self.routing, falls, 1 / self.service_rates)
        order = np.argsort(-indices, kind="stable").tolist()
        queues = mean_queues(order, self.arrival_rates, self.service_rates, self.routing)
        if queues.max() > _LONGEST_MEAN_QUEUE:
            return None
        name = "klimov" if self.routing.any() else "c-mu"
        return KnownOptimum(-float(self.holding_costs @ queues), name, self.priority_rule(order))


def _preset(name: str | None, classes: int | None) -> dict[str, Any]:
    if name is not None and check_choice("preset", name, _PRESETS | _ONE_STATION) in _ONE_STATION:
        count = 12 if classes is None else check_integer("classes", classes, 2, 30)
        return _one_station(count, _ONE_STATION[name])
    if classes is not None:
        raise SojournError(
            "classes goes only with a one-station preset. Otherwise service_rates counts them."
        )
    return _PRESETS.get(name or "", {})


def _one_station(classes: int, feedback: float) -> dict[str, Any]:
    """Rates and costs at random. A served job may return, in one other class."""
    # Unlike the methods of a Generator, this stream is the same in every version of NumPy.
    drawn = np.random.PCG64(classes).random_raw((5, classes)) / 2.0**64
    arrivals, speeds, costs = 0.5 + drawn[0], 0.5 + 2.5 * drawn[1], 1 + 4 * drawn[2]
    jobs, routing = np.arange(classes), np.zeros((classes, classes))
    targets = (jobs + 1 + (drawn[3] * (classes - 1)).astype(int)) % classes
    routing[jobs, targets] = feedback * drawn[4]
    load = np.linalg.solve(np.eye(classes) - routing.T, arrivals) @ (1 / speeds)
    return {
        "arrival_rates": np.round(arrivals * _ONE_STATION_LOAD / load, 5),
        "service_rates": speeds.round(2),
        "stations": 0,
        "routing": routing.round(2),
        "holding_costs": costs.round(2),
        "buffer": None,
    }


def _check_routing(routing: Any, classes: int) -> Floats:
    rows = check_list("routing", routing, lambda _, row: check_list("routing", row, check_number))
    if len(rows) != classes or any(len(row) != classes for row in rows):
        raise SojournError(
            f"routing must have {classes} rows of {classes} probabilities, one per class."
        )
    matrix = np.array(rows)
    staying = matrix.sum(axis=1)
    if staying.max() > 1 + _ROUNDING:
        raise SojournError(
            f"routing[{staying.argmax()}] sums to {staying.max():.15g}. It must be at most 1."
        )
    can_leave = staying < 1 - _ROUNDING
    for _ in range(classes):
        can_leave |= matrix @ can_leave > 0
    if not can_leave.all():
        raise SojournError(
            f"Jobs of class {can_leave.argmin() + 1} can never leave. Let routing"
            f"[{can_leave.argmin()}], or the row of a class that it leads to, sum to less than 1."
        )
    return matrix
