"""A loss system whose classes of customer pay different fees."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.list_arguments import check_each, check_list
from sojourn.envs.catalogue.shared.states import simplex
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.dynamics import ALWAYS, NEVER, set_event
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.stations import CompiledStationModel
from sojourn.envs.rendering.panels import Gauge, Panel, readouts
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Floats, Ints, State

REJECT, ACCEPT = range(2)
_MAX_CLASSES = 16


class AdmissionControl(CompiledStationModel):
    """Classes of customer share servers and cannot wait: who should be turned away?

    Each class arrives by a Poisson process. An accepted customer pays a fee and holds one server
    for an exponential time. A decision follows every arrival, accepted or not, and every departure.

    Actions:
        For each class, 0 rejects and 1 accepts its customer, should one arrive next. Nobody can be
        accepted while all servers are busy. `MultiDiscrete` if there are several classes.

    Observations:
        The number of servers that each class holds.

    Start:
        Empty.

    Rewards:
        Fees come in at their expected rate: fee times arrival rate, for as long as a class is
        accepted. Under both criteria that is worth the same as a payment on each admission.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        servers: 1 to 10,000.
        arrival_rates: One per class, for up to 16 classes.
        holding_times: The mean time on a server: one value, or one per class.
        fees: One value, or one per class.
    """

    def __init__(
        self,
        servers: int = 20,
        arrival_rates: Sequence[float] = (6.0, 6.0, 4.0),
        holding_times: float | Sequence[float] = (1.0, 1.5, 3.0),
        fees: float | Sequence[float] = (10.0, 6.0, 5.0),
    ) -> None:
        self.servers = check_integer("servers", servers, 1, 10_000)
        self.arrival_rates = check_list("arrival_rates", arrival_rates, check_positive)
        classes = check_integer("The number of classes", len(self.arrival_rates), 1, _MAX_CLASSES)
        self.holding_times = check_each(
            "holding_times", holding_times, classes, "class", check_positive
        )
        self.fees = check_each("fees", fees, classes, "class", check_number)
        self.arguments = dict(vars(self))
        columns = [self.arrival_rates, [1 / time for time in self.holding_times], self.fees]
        super().__init__(
            parameters=np.r_[self.servers, np.column_stack(columns).ravel()],
            high=[self.servers] * classes,
            choices=[2] * classes,
            max_events=3 * classes,
            coordinate_names=[f"class {kind + 1}" for kind in range(classes)],
        )

    @staticmethod
    def write_events(parameters: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
        has_room = state.sum() < parameters[0]
        for kind in range(len(state)):
            row, at = 3 * kind, 1 + 3 * kind
            arrival, service, fee = parameters[at], parameters[at + 1], parameters[at + 2]
            accept = 2 * kind + ACCEPT if has_room else NEVER
            set_event(moves, rates, row, 2 * kind + REJECT, arrival)
            set_event(moves, rates, row + 1, accept, arrival, fee * arrival, kind, 1)
            set_event(moves, rates, row + 2, ALWAYS, service * state[kind], 0.0, kind, -1)
        return 3 * len(state)

    def count_states(self) -> int:
        return math.comb(self.servers + len(self.fees), len(self.fees))

    def list_states(self) -> Ints:
        return simplex(len(self.fees), self.servers)

    def action_label(self, action: int) -> str:
        accepted = np.flatnonzero(np.unravel_index(action, self.choices)) + 1
        return f"accept {', '.join(map(str, accepted))}" if len(accepted) else "reject all"

    def heuristics(self) -> dict[str, Any]:
        classes = len(self.fees)
        return {
            "accept-all": Rule(self, _reserve_trunks, [*[0] * classes, self.servers]),
            "trunk-reservation": TunedRule(
                self,
                _reserve_trunks,
                starts=[[0] * classes],
                high=[self.servers] * classes,
                fixed=[self.servers],
                steps=400_000,
            ),
        }

    def scene(self, state: State, action: int | None) -> list[Panel]:
        gauges = []
        for kind, (name, held) in enumerate(zip(self.coordinate_names, state, strict=True)):
            note, accepted = f"fee {self.fees[kind]:g}", False
            if action is not None:
                accepted = bool(np.unravel_index(action, self.choices)[kind])
                note += ", accept" if accepted else ", reject"
            gauges.append(Gauge(name, held / self.servers, f"{held:,}", note, accepted))
        return readouts(f"{sum(state):,} of {self.servers:,} servers busy", gauges)


def _reserve_trunks(reserves_and_servers: Floats, state: Ints) -> int:
    """Accept a class while more servers are free than it must leave to the others."""
    action, free = 0, reserves_and_servers[-1] - state.sum()
    for kind in range(len(state)):
        action = 2 * action + (free > reserves_and_servers[kind])
    return action
