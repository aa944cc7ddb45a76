"""Multiclass queueing networks, and their classical index rules.

Under such a rule a station serves its waiting class of highest index, or idles if it may and every
index is negative. A class's index is a constant plus a linear form in the state or, in a rule with
a level, plus a bonus while that form is below the level.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.list_arguments import check_each
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.dynamics import ALWAYS, NEVER, set_event
from sojourn.envs.engine.jit import inline
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.stations import CompiledStationModel
from sojourn.envs.rendering.panels import Count, Panel, Station
from sojourn.envs.support.arguments import check_flag, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State
from sojourn.envs.support.errors import SojournError

NO_LIMIT = 10_000  # far above any queue that a stable policy sees
OUTSIDE = -1
_ROUTE_FIELDS = 4  # slot, rate, source class, target class
_NO_LEVEL, _TOP_LEVEL = -1, 100
_RUN_STEPS = 1_000_000  # of each run that tunes a level; queues mix slowly


class Network(FullBox, CompiledStationModel):
    """Poisson arrivals, exponential preemptive service, and a cost per job per unit of time.

    A station's choices are its classes in order, then idling if that is allowed. A station with
    nothing to choose has no part in the action. A job that meets a full buffer is lost; its cost
    is charged as a rate, `loss_cost` times the rate of such losses, which has the same expected
    value under both criteria.
    """

    def __init__(
        self,
        *,
        arrival_rates: Floats,
        service_rates: Floats,
        stations: Ints,
        routing: Floats,
        holding_costs: Floats,
        buffer: Any,
        loss_cost: float = 0.0,
        idling: bool = False,
    ) -> None:
        self.arrival_rates, self.service_rates = arrival_rates, service_rates
        self.stations, self.routing, self.holding_costs = stations, routing, holding_costs
        self.loss_cost = check_number("loss_cost", loss_cost)
        self.idling = check_flag("idling", idling)
        self.unlimited = buffer is None
        given = NO_LIMIT if buffer is None else buffer
        limits = check_each("buffer", given, len(stations), "class", check_integer, 1, 10**9)
        self.buffer = None if buffer is None else limits
        groups = [np.flatnonzero(stations == station).tolist() for station in np.unique(stations)]
        #: The classes of each station that has something to choose.
        self.controlled = [group for group in groups if len(group) + self.idling > 1]
        routes = self._routes()
        super().__init__(
            parameters=np.r_[self.loss_cost, limits, holding_costs, np.ravel(routes)],
            high=limits,
            choices=[len(group) + self.idling for group in self.controlled] or [1],
            max_events=len(routes) + 1,
            costs=True,
            coordinate_names=[f"class {job + 1}" for job in range(len(stations))],
        )

    def _routes(self) -> list[tuple[int, float, int, int]]:
        slots = dict.fromkeys(range(len(self.stations)), ALWAYS)
        routes = [
            (ALWAYS, rate, OUTSIDE, job) for job, rate in enumerate(self.arrival_rates) if rate > 0
        ]
        first = 0
        for group in self.controlled:
            slots.update({job: first + choice for choice, job in enumerate(group)})
            first += len(group) + self.idling
            if self.idling:
                routes.append((first - 1, 0.0, OUTSIDE, OUTSIDE))
        for job, shares in enumerate(self.routing):
            for target, share in (*enumerate(shares), (OUTSIDE, 1 - shares.sum())):
                if share > 1e-12:
                    routes.append((slots[job], share * self.service_rates[job], job, target))
        return routes

    @staticmethod
    def write_events(parameters: Floats, state: Ints, moves: Ints, rates: Floats) -> int:
        classes = len(state)
        holding = 0.0
        for job in range(classes):
            holding += parameters[1 + classes + job] * state[job]
        set_event(moves, rates, 0, ALWAYS, 0.0, -holding)
        row = 1
        for at in range(1 + 2 * classes, len(parameters), _ROUTE_FIELDS):
            slot, rate = int(parameters[at]), parameters[at + 1]
            source, target = int(parameters[at + 2]), int(parameters[at + 3])
            leaves, joins = source != OUTSIDE, target != OUTSIDE
            source, target = max(source, 0), max(target, 0)
            stays = leaves & (source == target)
            lost = joins & (state[target] >= parameters[1 + target]) & (not stays)
            slot = NEVER if leaves & (state[source] == 0) else slot
            cost = parameters[0] * rate * lost
            set_event(
                moves, rates, row, slot, rate, -cost, source, -int(leaves), target, joins - lost
            )
            row += 1
        return row

    def _served(self, action: int) -> list[int | None]:
        """The class that each controlled station serves, or None if it idles."""
        choices = zip(self.controlled, np.unravel_index(action, self.choices), strict=False)
        return [group[choice] if choice < len(group) else None for group, choice in choices]

    def action_label(self, action: int) -> str:
        labels = ["idle" if job is None else f"class {job + 1}" for job in self._served(action)]
        return ", ".join(labels) or "serve"

    def priority_rule(self, order: Sequence[int]) -> Rule:
        """Each station serves its waiting class that comes first in `order` (classes from 0)."""
        if sorted(order) != list(range(len(self.stations))):
            raise SojournError(
                f"order must list each of the classes 0 to {len(self.stations) - 1} once, "
                f"not {list(order)}."
            )
        return _linear_rule(self, _ranks(order), 0 * self.routing)

    def scene(self, state: State, action: int | None) -> list[Panel]:
        served = [] if action is None else self._served(action)
        panels: list[Panel] = []
        for station in np.unique(self.stations):
            group, queues = np.flatnonzero(self.stations == station).tolist(), []
            for job in group:
                label, limit = self.coordinate_names[job], self.buffer[job] if self.buffer else None
                active = state[job] > 0 and (job in served or group not in self.controlled)
                queues.append(Count(label, state[job], limit, self._route(job), active))
            is_undecided = action is None and any(queue.units for queue in queues)
            is_busy = any(queue.active for queue in queues)
            status = "busy" if is_busy else "" if is_undecided else "idle"
            panels.append(Station(f"station {station + 1}", queues, status))
        return panels

    def _route(self, job: int) -> str:
        shares = self.routing[job]
        ways = [f"class {target + 1}" for target in np.flatnonzero(shares)]
        ways += ["exit"] * bool(shares.sum() < 1 - 1e-12)
        return ("arrives, " if self.arrival_rates[job] else "") + f"then {' or '.join(ways)}"


def longest_queue(network: Network) -> Rule:
    classes = len(network.stations)
    return _linear_rule(network, np.zeros(classes), np.eye(classes))


def max_pressure(network: Network) -> Rule:
    """The index is the service rate times the fall in queue, weighted by cost, that a job sees."""
    classes = len(network.stations)
    falls = (np.eye(classes) - network.routing) * network.holding_costs
    return _linear_rule(network, np.zeros(classes), network.service_rates[:, None] * falls)


def safety_stock(network: Network, order: Sequence[int]) -> Rule:
    """Follow `order`, but first feed any other station that holds fewer jobs than the level."""
    return _with_level(network, _ranks(order))


def kanban(network: Network, order: Sequence[int]) -> Rule:
    """Idle rather than feed another station that holds as many jobs as the level."""
    feeds = _fed_stations(network).any(axis=1)
    return _with_level(network, _ranks(order) - feeds)


def _ranks(order: Sequence[int]) -> Floats:
    """An index between 0 and 1 for each class, so that a bonus of 1 outweighs it."""
    return 1 - (np.argsort(order) + 1) / (len(order) + 1)


def _fed_stations(network: Network) -> Floats:
    """A 1 at [k, j] if class j is at a station that class k feeds, other than its own."""
    together = network.stations[:, None] == network.stations
    return np.array((network.routing @ together > 0) & ~together, np.float64)


def _linear_rule(network: Network, constants: Floats, forms: Floats) -> Rule:
    return Rule(network, _serve_by_form, _program(network, constants, forms))


def _with_level(network: Network, constants: Floats) -> Rule:
    program = _program(network, constants, _fed_stations(network))
    return TunedRule(
        network, _serve_by_level, starts=[[2]], high=[_TOP_LEVEL], fixed=program, steps=_RUN_STEPS
    )


def _program(network: Network, constants: Floats, forms: Floats) -> list[float]:
    """For each station its size and choices; for each of its classes the terms of its index.

    The file of an agent that keeps a heuristic holds these numbers, so their order must not change.
    """
    program: list[float] = []
    for group in network.controlled:
        program += [len(group), len(group) + network.idling]
        for job in group:
            terms = np.flatnonzero(forms[job])
            program += [job, constants[job], len(terms)]
            program += np.column_stack([terms, forms[job, terms]]).ravel().tolist()
    return program


def _serve_by_form(program: Floats, state: Ints) -> int:
    return _serve_highest(program, state, _NO_LEVEL)


def _serve_by_level(level_and_program: Floats, state: Ints) -> int:
    return _serve_highest(level_and_program[1:], state, level_and_program[0])


@inline
def _serve_highest(program: Floats, state: Ints, level: float) -> int:
    action, at = 0, 0
    while at < len(program):
        classes, choices = int(program[at]), int(program[at + 1])
        chosen, best = (classes, -1e-9) if choices > classes else (0, -math.inf)
        at += 2
        for choice in range(classes):
            job, index, terms = int(program[at]), program[at + 1], int(program[at + 2])
            form = 0.0
            for term in range(at + 3, at + 3 + 2 * terms, 2):
                form += program[term + 1] * state[int(program[term])]
            if level == _NO_LEVEL:
                index += form
            elif terms > 0 and form < level:
                index += 1.0
            if state[job] > 0 and index > best:
                chosen, best = choice, index
            at += 3 + 2 * terms
        action = action * choices + chosen
    return action
