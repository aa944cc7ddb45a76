"""The criss-cross network, as in Dai and Gluzman (2022)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.network import Network, max_pressure, safety_stock
from sojourn.envs.support.arguments import check_choice

_CLASS_2_RATES = {"I": 1.5, "B": 1.0}
_ARRIVAL_RATES = {"L": 0.3, "M": 0.6, "H": 0.9}
_BUFFERS = {"IL": 12, "BL": 12, "IM": 20, "BM": 25, "IH": (70, 30, 70), "BH": (70, 60, 70)}


class CrissCross(Network):
    """Two stations and three classes: which class should the shared station serve?

    Classes 1 and 3 arrive by Poisson processes and share station 1, which serves each at rate 2.
    A served class 1 job becomes class 2, at station 2. The others leave.

    Actions:
        0 serves class 1 and 1 serves class 3. Service is preemptive, and a station with work
        never idles.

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
        regime: I or B for class 2's service rate (1.5 or 1), then L, M or H for both arrival
            rates (0.3, 0.6 or 0.9).
        buffer: One limit, or one per class. The default suits the regime.
        loss_cost: The cost of a job that meets a full buffer. At 0, a small buffer in heavy
            traffic rewards a policy for overflowing it.
    """

    def __init__(
        self, regime: str = "IM", buffer: int | Sequence[int] | None = None, loss_cost: float = 0.0
    ) -> None:
        regime = check_choice("regime", regime, _BUFFERS)
        arrival = _ARRIVAL_RATES[regime[1]]
        super().__init__(
            arrival_rates=np.array([arrival, 0.0, arrival]),
            service_rates=np.array([2.0, _CLASS_2_RATES[regime[0]], 2.0]),
            stations=np.array([0, 1, 0]),
            routing=np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]),
            holding_costs=np.ones(3),
            buffer=_BUFFERS[regime] if buffer is None else buffer,
            loss_cost=loss_cost,
        )
        self.arguments = {"regime": regime, "buffer": self.buffer, "loss_cost": self.loss_cost}

    def heuristics(self) -> dict[str, Any]:
        return {
            "class-1-first": self.priority_rule([0, 1, 2]),
            "class-3-first": self.priority_rule([2, 1, 0]),
            "safety-stock": safety_stock(self, [2, 1, 0]),
            "max-pressure": max_pressure(self),
        }
