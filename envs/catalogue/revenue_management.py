"""Selling the seats of an airline's hub and spokes, on the instances of Topaloglu (2009)."""

from collections.abc import Sequence
from enum import IntEnum
from importlib import resources
from typing import Any

import numpy as np
import scipy

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.list_arguments import check_each
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Gauge, Panel, readouts
from sojourn.envs.support.arguments import check_choice, check_discount, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State

Fare = IntEnum("Fare", {"LOW": 0, "HIGH": 1})
Answer = IntEnum("Answer", {"REJECT": 0, "ACCEPT": 1})
HUB = 0
# By spokes and load: the seats from each spoke to the hub, then from the hub to each spoke.
_SEATS: dict[int, dict[float, tuple[int, ...]]] = {
    4: {
        1.0: (37, 51, 33, 43, 53, 49, 35, 24),
        1.2: (30, 43, 27, 36, 44, 41, 30, 20),
        1.6: (23, 32, 20, 27, 33, 31, 22, 15),
    },
    5: {
        1.0: (35, 30, 42, 33, 35, 33, 22, 31, 39, 39),
        1.2: (29, 25, 35, 27, 29, 27, 19, 26, 33, 33),
        1.6: (22, 19, 26, 20, 22, 20, 14, 19, 25, 25),
    },
    6: {
        1.0: (27, 35, 35, 33, 17, 30, 26, 22, 33, 31, 27, 18),
        1.2: (23, 29, 29, 28, 14, 25, 22, 18, 28, 26, 23, 15),
        1.6: (17, 22, 22, 21, 11, 19, 16, 14, 21, 20, 17, 11),
    },
    8: {
        1.0: (22, 27, 21, 19, 19, 22, 23, 20, 16, 26, 23, 18, 20, 29, 31, 22),
        1.2: (18, 23, 18, 16, 16, 19, 19, 17, 13, 22, 19, 15, 17, 24, 26, 18),
        1.6: (14, 17, 13, 12, 12, 14, 15, 12, 10, 17, 15, 11, 13, 18, 19, 14),
    },
}
_ROUNDING = 1e-6  # of a fare, which often equals its bid prices


class RevenueManagement(Simulator):
    """In each period a customer asks for a trip at a low or a high fare: is the seat worth more?

    A hub has one flight to and one from each spoke, and a trip between spokes takes a seat on two
    flights. High fares come late. It is meant for `discount=1`, the revenue of an episode.

    Actions:
        0 rejects the request. 1 accepts it, if the seats are there.

    Observations:
        The seats left from each spoke to the hub, then from the hub to each spoke. The period.
        The request's origin and destination, which are labels with 0 for the hub, and its fare.

    Start:
        All seats free, in period 0, with a random request.

    Rewards:
        The fare of an accepted request. Seats left are worth nothing. Every stay takes 1.

    End:
        After the last period.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        spokes: 4, 5, 6 or 8.
        load: The expected demand over the seats: 1.0, 1.2 or 1.6.
        fare_ratio: A high fare over the low one. The published instances have 4 and 8.
        periods: 1 to 1,000. The published instances have 200.
        seats: One value, or one per flight, in place of those that `load` gives.
    """

    def __init__(
        self,
        spokes: int = 4,
        load: float = 1.0,
        fare_ratio: float = 4.0,
        periods: int = 200,
        seats: int | Sequence[int] | None = None,
    ) -> None:
        self.spokes = spokes = check_choice("spokes", check_integer("spokes", spokes), _SEATS)
        self.load = check_choice("load", check_number("load", load), _SEATS[spokes])
        self.fare_ratio = check_number("fare_ratio", fare_ratio, 1, 1000)
        self.periods = check_integer("periods", periods, 1, 1000)
        given = _SEATS[spokes][self.load] if seats is None else seats
        self.seats = check_each("seats", given, 2 * spokes, "flight", check_integer, 1, 1000)
        self.arguments = dict(vars(self))
        low_fares, weights, switches = _trips(spokes)
        #: By origin, destination and fare.
        self.fares = low_fares[:, :, None] * [1.0, self.fare_ratio]
        self.origins = weights.sum(axis=1)
        self.destinations = weights / self.origins[:, None]
        elapsed = np.arange(self.periods)[:, None, None] / self.periods
        high = np.maximum(elapsed - switches, 0) / (1 - switches)
        #: The chance that a request is at the high fare, by period, origin and destination.
        self.high_shares = high / (1 - elapsed + high)
        airports = range(spokes + 1)
        super().__init__(
            state={
                "seats": [range(count + 1) for count in self.seats],
                "period": range(self.periods + 1),
                "origin": airports,
                "destination": airports,
                "fare": Fare,
            },
            actions=Answer,
            scenarios=0,
        )
        starts = [[*self.seats, 0, *trip, Fare.LOW] for trip in np.argwhere(weights)]
        vars(self).update(start_states=np.array(starts), start_probabilities=weights[weights > 0])

    def legal(self, state: Any, action: int) -> bool:
        inbound = state.origin == HUB or state.seats[state.origin - 1] > 0
        outbound = state.destination == HUB or state.seats[self.spokes + state.destination - 1] > 0
        return bool(action == Answer.REJECT or (inbound and outbound))

    def step(self, state: Any, action: int, rng: np.random.Generator) -> float:
        revenue = 0.0
        if action == Answer.ACCEPT:
            revenue = self.fares[state.origin, state.destination, state.fare]
            if state.origin != HUB:
                state.seats[state.origin - 1] -= 1
            if state.destination != HUB:
                state.seats[self.spokes + state.destination - 1] -= 1
        state.period += 1
        if state.period < self.periods:
            state.origin = rng.choice(self.spokes + 1, p=self.origins)
            state.destination = rng.choice(self.spokes + 1, p=self.destinations[state.origin])
            share = self.high_shares[state.period, state.origin, state.destination]
            state.fare = Fare.HIGH if rng.random() < share else Fare.LOW
        return revenue

    def ends(self, state: Any) -> bool:
        return bool(state.period == self.periods)

    def linear_program(self) -> tuple[float, Floats]:
        """Sell at most each product's expected demand: a bound on revenue, and the bid prices."""
        highs = self.high_shares.sum(axis=0)
        weights = self.origins[:, None] * self.destinations
        demands = weights[:, :, None] * np.stack([self.periods - highs, highs], axis=2)
        origin, destination, _ = np.indices(demands.shape).reshape(3, -1)
        spokes = np.arange(1, self.spokes + 1)[:, None]
        takes = np.vstack([origin == spokes, destination == spokes]).astype(float)
        fares, limits = self.fares.ravel(), [(0, demand) for demand in demands.ravel()]
        solved = scipy.optimize.linprog(-fares, takes, self.seats, bounds=limits)
        prices = np.maximum(-solved.ineqlin.marginals, 0)
        # By weak duality this is a bound at any prices, whatever the solver's tolerance.
        surplus = demands.ravel() @ np.maximum(fares - prices @ takes, 0)
        return float(prices @ self.seats + surplus), prices

    def known_bound(self, discount: float | None = None) -> float | None:
        """No revenue is negative, so the bound on the total holds under any discount too."""
        is_bounded = check_discount(discount) is not None and recipe_of(self) is not None
        return self.linear_program()[0] if is_bounded else None

    def heuristics(self) -> dict[str, Any]:
        inbound, outbound = np.insert(self.linear_program()[1].reshape(2, -1), HUB, 0.0, axis=1)
        prices = (inbound[:, None] + outbound)[:, :, None]
        return {
            "first-come": Rule(self, _accept_listed, np.ones_like(self.fares)),
            "bid-prices": Rule(self, _accept_listed, self.fares >= prices - _ROUNDING),
        }

    def scene(self, state: State, action: int | None) -> list[Panel]:
        period, origin, destination, fare = state[-4:]
        names = ["hub", *(f"spoke {spoke}" for spoke in range(1, self.spokes + 1))]
        ends = [(spoke, HUB) for spoke in range(1, len(names))]
        flights = []
        for flight, (start, end) in enumerate(ends + [each[::-1] for each in ends]):
            left, seats = state[flight], self.seats[flight]
            is_used = destination == end if start == HUB else origin == start
            label, is_sold = f"{names[start]} to {names[end]}", is_used and action == Answer.ACCEPT
            flights.append(Gauge(label, left / seats, f"{left}/{seats}", active=is_sold))
        request = (
            f"period {period}: {names[origin]} to {names[destination]}, at the "
            f"{Fare(fare).name.lower()} fare of {self.fares[origin, destination, fare]:,.0f}"
        )
        return readouts("the flights have left" if period == self.periods else request, flights)


def _trips(spokes: int) -> tuple[Floats, Floats, Floats]:
    """By origin and destination: the low fare, the chance, and when high fares set in."""
    with resources.files(__package__).joinpath("revenue_trips.csv").open(encoding="utf-8") as file:
        rows = np.loadtxt(file, delimiter=",", skiprows=1)
    rows = rows[rows[:, 0] == spokes]
    columns = np.zeros((3, spokes + 1, spokes + 1))
    columns[:, rows[:, 1].astype(int), rows[:, 2].astype(int)] = rows[:, 3:].T
    return columns[0], columns[1] / columns[1].sum(), columns[2]


def _accept_listed(accepted: Floats, state: Ints) -> int:
    airports = len(state) // 2 - 1
    return int(accepted[(state[-3] * airports + state[-2]) * 2 + state[-1]])
