"""Machines that wear out, as in example 6.1.1 of Tijms, "A First Course in Stochastic Models"."""

from functools import lru_cache
from typing import Any

import numpy as np

from sojourn.envs.catalogue.optima.like_machines import Counted, solve_by_counting
from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.counts import counts_during
from sojourn.envs.catalogue.shared.listed_or_drawn import ListedOrDrawn
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.process import is_exact
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Count, Panel, Workshop
from sojourn.envs.support.arguments import check_discount, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State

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
        stays = _days_of_wear(self.machines, self.repair_cv)
        #: Where the rows of a wait, of a preventive repair and of a corrective one begin.
        self.firsts = np.cumsum([0, *map(len, stays)])
        self.chances, self.times, self.cvs = np.array([x for at in stays for x in at.values()]).T
        self.wear = np.array([np.linalg.matrix_power(_WEAR, days) for at in stays for days in at])
        outcomes = max(4**self.machines, len(stays[-1]) * FAILED ** (self.machines - 1))
        super().__init__(
            outcomes,
            scenarios,
            state={"condition": [range(NEW, FAILED + 1)] * self.machines},
            actions=range(self.machines + 1),
        )
        numbers = [""] if self.machines == 1 else [f" {m + 1}" for m in range(self.machines)]
        vars(self).update(
            coordinate_names=tuple(f"condition{number}" for number in numbers),
            action_names=("wait", *(f"repair{number}" for number in numbers)),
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

    def heuristics(self) -> dict[str, Any]:
        steps = 300_000 // self.machines**2 if is_exact(self) else 30_000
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


def _days_of_wear(machines: int, repair_cv: float) -> list[dict[int, Floats]]:
    """For each kind of stay, from its days of wear to their chance, time and its cv."""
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
