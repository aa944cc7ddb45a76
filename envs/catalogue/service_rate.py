"""One queue whose server can run at several speeds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.list_arguments import check_each, check_list
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule, constant_action
from sojourn.envs.engine.dynamics import ALWAYS, NEVER, set_event
from sojourn.envs.models.stations import CompiledStationModel
from sojourn.envs.rendering.panels import Count, Panel, Station
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Floats, Ints, State
from sojourn.envs.support.errors import SojournError

# The header of the parameters. Each speed follows, with its running cost.
_ARRIVAL_RATE, _HOLDING_COST, _BUFFER, _LOSS_COST, _SPEEDS = range(5)


class ServiceRate(FullBox, CompiledStationModel):
    """Faster service costs more: how fast should the server run?

    Jobs arrive by a Poisson process and are served one at a time, in exponential times. The speed
    is chosen again after every event.

    Actions:
        The position of a speed in `speeds`. With no job there is only action 0, and the server
        rests at no cost.

    Observations:
        The number of jobs, the one in service included.

    Start:
        Empty.

    Rewards:
        Per unit of time, each job costs `holding_cost` and the server its running cost. Lost jobs
        are charged at their expected rate.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        arrival_rate: Jobs per unit of time.
        speeds: The service rates on offer, in rising order. The first may be 0.
        running_costs: The cost per unit of time of each speed.
        holding_cost: The cost of a job per unit of time.
        buffer: The most jobs that the system holds.
        loss_cost: The cost of a job that meets a full buffer.
    """

    def __init__(
        self,
        arrival_rate: float = 1.0,
        speeds: Sequence[float] = (0.6, 1.2, 1.8, 2.4),
        running_costs: float | Sequence[float] = (1.0, 4.0, 9.0, 16.0),
        holding_cost: float = 0.5,
        buffer: int = 50,
        loss_cost: float = 0.0,
    ) -> None:
        self.arrival_rate = check_positive("arrival_rate", arrival_rate)
        self.holding_cost = check_number("holding_cost", holding_cost)
        self.buffer = check_integer("buffer", buffer, 1, 10**9)
        self.loss_cost = check_number("loss_cost", loss_cost)
        self.speeds = check_list("speeds", speeds, check_number)
        if (np.diff(self.speeds) <= 0).any():
            raise SojournError(f"speeds must be in rising order, not {self.speeds}.")
        self.running_costs = check_each(
            "running_costs", running_costs, len(self.speeds), "speed", check_number
        )
        self.arguments = dict(vars(self))
        header = self.arrival_rate, self.holding_cost, self.buffer, self.loss_cost
        gears = np.column_stack([self.speeds, self.running_costs])
        super().__init__(
            parameters=[*header, *gears.ravel()],
            high=[self.buffer],
            choices=[len(self.speeds)],
            max_events=len(self.speeds) + 1,
            costs=True,
            coordinate_names=["jobs"],
            action_names=[f"speed {speed:g}" for speed in self.speeds],
        )

    @staticmethod
    def write_events(parameters: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
        arrival, full = parameters[_ARRIVAL_RATE], state[0] >= parameters[_BUFFER]
        cost = parameters[_HOLDING_COST] * state[0] + parameters[_LOSS_COST] * arrival * full
        set_event(moves, rates, 0, ALWAYS, arrival, -cost, 0, 1 - full)
        speeds = (len(parameters) - _SPEEDS) // 2
        for speed in range(speeds):
            slot, at = speed if state[0] > 0 else NEVER, _SPEEDS + 2 * speed
            set_event(moves, rates, 1 + speed, slot, parameters[at], -parameters[at + 1], 0, -1)
        return 1 + speeds

    def heuristics(self) -> dict[str, Any]:
        fastest = len(self.speeds) - 1
        tuned = partial(TunedRule, self, steps=500_000)
        return {
            "constant-speed": tuned(constant_action, starts=[[fastest]], high=[fastest]),
            "two-speed": tuned(
                _switch_speed,
                starts=[[0, fastest, 2], [fastest // 2, fastest // 2 + 1, 4]],
                high=[fastest, fastest, self.buffer],
            ),
        }

    def scene(self, state: State, action: int | None) -> list[Panel]:
        speed = "" if action is None else f"{self.speeds[action]:g}"
        queue = Count("jobs", state[0], self.buffer, active=state[0] > 0)
        return [Station("server and its speed", [queue], speed if state[0] else "idle")]


def _switch_speed(settings: Floats, state: Ints) -> int:
    """The settings are two speeds, and the number of jobs from which the second is used."""
    return int(settings[1] if state[0] >= settings[2] else settings[0])
