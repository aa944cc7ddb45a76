"""The extended six-class network of Dai and Gluzman (2022), and its form with one route."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.network import Network, max_pressure, safety_stock
from sojourn.envs.support.arguments import check_integer

_ARRIVAL_RATE = 9 / 140
_SERVICE_RATES = ((1 / 8, 1 / 2, 1 / 4), (1 / 6, 1 / 7, 1.0))  # at odd and at even stations


class ReentrantLine(Network):
    """A line of stations with three classes each, too large for any table.

    Classes 1 and 3 arrive by Poisson processes, and class k becomes class k + 3. At the last
    station the first class returns as class 2, and the other two leave. With one route only class 1
    arrives, and the last station's second class returns as class 3. Every station has load 0.9.

    Actions:
        `MultiDiscrete`: which of its three classes each station serves. Service is preemptive,
        and a station with work never idles.

    Observations:
        The number of jobs in each class.

    Start:
        Empty.

    Rewards:
        Each job costs 1 per unit of time, and each lost job costs `loss_cost`.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        stations: 2 to 10.
        buffer: One limit, or one per class. None sets a limit that no stable policy meets, and a
            run that meets it says so.
        loss_cost: The cost of a job that meets a full buffer.
        routes: 2, or 1 for a line through which every job passes three times.
    """

    def __init__(
        self,
        stations: int = 2,
        buffer: int | Sequence[int] | None = None,
        loss_cost: float = 0.0,
        routes: int = 2,
    ) -> None:
        stations = check_integer("stations", stations, 2, 10)
        routes = check_integer("routes", routes, 1, 2)
        classes = 3 * stations
        routing = np.eye(classes, k=3)
        routing[classes - 3, 1] = 1.0
        routing[classes - 2, 2] = routes == 1
        super().__init__(
            arrival_rates=np.where(routing.any(axis=0), 0.0, _ARRIVAL_RATE),
            service_rates=np.ravel([_SERVICE_RATES[station % 2] for station in range(stations)]),
            stations=np.arange(classes) // 3,
            routing=routing,
            holding_costs=np.ones(classes),
            buffer=buffer,
            loss_cost=loss_cost,
        )
        self.arguments = {"stations": stations, "buffer": self.buffer, "loss_cost": self.loss_cost}
        if routes == 1:
            self.arguments["routes"] = routes

    def heuristics(self) -> dict[str, Any]:
        classes = range(len(self.stations))
        return {
            "last-buffer-first": self.priority_rule(classes[::-1]),
            "first-buffer-first": self.priority_rule(classes),
            "safety-stock": safety_stock(self, classes[::-1]),
            "max-pressure": max_pressure(self),
        }
