"""Machines that wear out, as in example 6.1.1 of Tijms, "A First Course in Stochastic Models"."""

from functools import lru_cache
from typing import Any

import numpy as np

from sojourn.envs.catalogue.optima.like_machines import Counted, solve_by_counting
from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.counts import counts_during
from sojourn.envs.catalogue.shared.listed_or_drawn import ListedOrDrawn, scenarios_for
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.dynamics import PROBABILITY, copy_state, set_outcome
from sojourn.envs.engine.jit import inline
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Count, Panel, Workshop
from sojourn.envs.support.arguments import check_discount, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, Mask, State

NEW, FAILED = 1, 5
_WEAR = np.array(
    [
        [0.9, 0.1, 0.0, 0.0, 0.0],
        [0.0, 0.8, 0.1, 0.05, 0.05],
        [0.0, 0.0, 0.7, 0.1, 0.2],
        [0.0, 0.0, 0.0, 0.5, 0.5],
        [0.0, 0.0, 0.0, 0.0, 1.0],
    ]
)
_REPAIR_COSTS = (0.0, 0.0, 7.0, 7.0, 5.0, 10.0)  # by condition

# The parameters are the downtime cost, then where the rows of each kind of stay start and the
# last ends. A row is one amount of wear: probability, time, cv, and the matrix of that wear.
_DOWNTIME_COST, _WAITING, _PREVENTIVE, _CORRECTIVE, _END = range(5)
_ROW = 3 + FAILED * FAILED
_MACHINES_IN_A_ROW = 8  # of a picture


class Maintenance(ListedOrDrawn):
    """Machines wear from condition 1 (new) to 5 (failed), and share one repair crew.

    The machines are inspected whenever the crew is free. It then waits a day or repairs one of
    them, which takes a day, or two if it has failed, and makes it new. The others run on, and each
    day's wear moves each of them independently. During a repair of random length, those days of
    wear come at the events of one Poisson process of rate 1.

    Actions:
        0 waits, and m repairs machine m. A new machine cannot be repaired, and the crew cannot
        wait while a machine has failed.

    Observations:
        The condition of each machine.

    Start:
        All new.

    Rewards:
        A repair costs 7, 7, 5 or 10 in conditions 2 to 5. A machine that was found failed costs
        `downtime_cost` a day while the crew repairs another.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        machines: 1 to 30.
        repair_cv: The coefficient of variation of the gamma repair times, 0 (fixed) to 3.
        downtime_cost: The daily cost of a failed machine that waits for the crew.
        scenarios: Over how many planners average a stay: a power of 2. By default outcomes are
            listed if there are at most 200,000, which holds up to 8 machines with fixed repairs.
    """

    def __init__(
        self,
        machines: int = 1,
        repair_cv: float = 0.0,
        downtime_cost: float = 5.0,
        scenarios: int | None = None,
    ) -> None:
        self.machines = check_integer("machines", machines, 1, 30)
        self.repair_cv = check_number("repair_cv", repair_cv, 0, 3)
        self.downtime_cost = check_number("downtime_cost", downtime_cost)
        self.arguments = dict(vars(self))
        stays = _stays(self.machines, self.repair_cv)
        starts = _END + 1 + np.cumsum([0, *(stay.size for stay in stays)])
        most = max(4**self.machines, len(stays[-1]) * FAILED ** (self.machines - 1))
        drawn = scenarios_for(most, scenarios, self.arguments)
        numbers = [""] if self.machines == 1 else [f" {m + 1}" for m in range(self.machines)]
        super().__init__(
            parameters=np.r_[self.downtime_cost, starts, np.vstack(stays).ravel()],
            low=[NEW] * self.machines,
            high=[FAILED] * self.machines,
            n_actions=self.machines + 1,
            costs=True,
            coordinate_names=[f"condition{number}" for number in numbers],
            action_names=["wait", *(f"repair{number}" for number in numbers)],
            max_outcomes=most,
            simulator=_DrawnWear(self, stays, drawn) if drawn else None,
        )

    @staticmethod
    def write_actions(parameters: Floats, state: Ints, mask: Mask) -> None:
        mask[0] = state.max() < FAILED
        for machine in range(len(state)):
            mask[machine + 1] = state[machine] > NEW

    @staticmethod
    def write_outcomes(
        parameters: Floats, state: Ints, action: int, next_states: Ints, numbers: Floats
    ) -> int:
        repaired = action - 1
        kind, cost, downtime = _WAITING, 0.0, 0.0
        if action > 0:
            kind = _CORRECTIVE if state[repaired] == FAILED else _PREVENTIVE
            cost = _REPAIR_COSTS[state[repaired]]
        for machine in range(len(state)):
            if machine != repaired and state[machine] == FAILED:
                downtime += parameters[_DOWNTIME_COST]
        count = 0
        for at in range(int(parameters[kind]), int(parameters[kind + 1]), _ROW):
            first, time, cv = count, parameters[at + 1], parameters[at + 2]
            set_outcome(numbers, first, parameters[at], -cost, -downtime, time, cv)
            copy_state(state, next_states[first])
            count += 1
            for machine in range(len(state)):
                if machine != repaired:
                    chances = parameters[at + 3 + FAILED * (state[machine] - NEW) :]
                    count = _split_by_wear(next_states, numbers, first, count, machine, chances)
        if action > 0:
            next_states[:count, repaired] = NEW
        return count

    def heuristics(self) -> dict[str, Any]:
        steps = 300_000 // self.machines**2 if self._simulator is None else 30_000
        return {
            "run-to-failure": Rule(self, _repair_worst, [FAILED]),
            "control-limit": TunedRule(
                self, _repair_worst, starts=[[3]], high=[FAILED], steps=steps
            ),
        }

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        discount = check_discount(discount)
        if discount == 1 or recipe_of(self) is None:
            return None
        value, repairs, *_ = counted_optimum(
            self.machines, self.repair_cv, self.downtime_cost, discount
        )
        return KnownOptimum(value, "counted-machines", Rule(self, _repair_by_counts, repairs))

    def scene(self, state: State, action: int | None) -> list[Panel]:
        machines = []
        for number, condition in enumerate(state, start=1):
            note = {NEW: "new", FAILED: "failed"}.get(condition, "worn")
            note += ", in repair" * (action == number)
            machines.append(Count(f"machine {number}", condition, FAILED, note, action == number))
        firsts = range(0, self.machines, _MACHINES_IN_A_ROW)
        return [Workshop(machines[first : first + _MACHINES_IN_A_ROW]) for first in firsts]


class _DrawnWear(Simulator):
    """The same law, one outcome at a time."""

    def __init__(self, model: Maintenance, stays: list[Floats], scenarios: int) -> None:
        self.downtime_cost = model.downtime_cost
        self.firsts = np.cumsum([0, *map(len, stays)])
        self.chances, self.times, self.cvs = np.vstack(stays)[:, :3].T
        self.wear = np.vstack(stays)[:, 3:].reshape(-1, FAILED, FAILED)
        super().__init__(
            state={"condition": [range(NEW, FAILED + 1)] * model.machines},
            actions=range(model.machines + 1),
            scenarios=scenarios,
        )

    def legal(self, state: Any, action: int) -> bool:
        return bool(state.condition[action - 1] > NEW if action else state.condition.max() < FAILED)

    def step(self, state: Any, action: int, rng: np.random.Generator) -> Any:
        repaired = state.condition[action - 1] if action else NEW
        kind, downtime = int(repaired > NEW) + int(repaired == FAILED), 0.0
        chances = self.chances[self.firsts[kind] : self.firsts[kind + 1]]
        stay = self.firsts[kind] + rng.choice(len(chances), p=chances)
        for machine in range(len(state.condition)):
            now = state.condition[machine]
            if machine == action - 1:
                state.condition[machine] = NEW
            elif now == FAILED:
                downtime += self.downtime_cost
            else:
                state.condition[machine] = NEW + rng.choice(FAILED, p=self.wear[stay, now - NEW])
        return -_REPAIR_COSTS[repaired], self.times[stay], -downtime, self.cvs[stay]


def _stays(machines: int, repair_cv: float) -> list[Floats]:
    """The rows of a wait, of a preventive repair and of a corrective one."""
    return [
        np.array([np.r_[row, np.linalg.matrix_power(_WEAR, n).ravel()] for n, row in each.items()])
        for each in _days_of_wear(machines, repair_cv)
    ]


def _days_of_wear(machines: int, repair_cv: float) -> list[dict[int, Floats]]:
    return [
        {days: np.array([1.0, days, cv])}
        if cv == 0 or machines == 1
        else dict(enumerate(counts_during(days, cv, 1.0)))
        for days, cv in ((1, 0.0), (1, repair_cv), (2, repair_cv))
    ]


@lru_cache(maxsize=4)
def counted_optimum(
    machines: int, repair_cv: float, downtime_cost: float, discount: float | None
) -> Counted:
    wait, preventive, corrective = _days_of_wear(machines, repair_cv)
    stays = [wait, *[preventive] * (FAILED - NEW - 1), corrective]
    return solve_by_counting(machines, _WEAR, stays, _REPAIR_COSTS[NEW:], downtime_cost, discount)


@inline
def _split_by_wear(
    next_states: Ints, numbers: Floats, first: int, end: int, machine: int, chances: Floats
) -> int:
    """Split the outcomes `first` to `end` by one machine's next condition. Return the new end."""
    count, condition = end, next_states[first, machine]
    for row in range(first, end):
        for worse in range(condition + 1, FAILED + 1):
            if chances[worse - NEW] > 0:
                copy_state(next_states[row], next_states[count])
                next_states[count, machine] = worse
                for field in range(numbers.shape[1]):
                    numbers[count, field] = numbers[row, field]
                numbers[count, PROBABILITY] *= chances[worse - NEW]
                count += 1
        numbers[row, PROBABILITY] *= chances[condition - NEW]
    return count


def _repair_worst(limit: Floats, state: Ints) -> int:
    worst = int(state.argmax())
    return worst + 1 if state[worst] >= max(limit[0], NEW + 1) else 0


def _repair_by_counts(repairs: Floats, state: Ints) -> int:
    """`repairs` says which condition to repair, by how many machines are in each worn one."""
    place = 0
    for condition in state:
        if condition > NEW:
            place += (len(state) + 1) ** (FAILED - condition)
    for machine in range(len(state)):
        if state[machine] == NEW + repairs[place] > NEW:
            return machine + 1
    return 0
