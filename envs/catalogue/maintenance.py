"""Machines that wear out, as in example 6.1.1 of Tijms, "A First Course in Stochastic Models"."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.gamma_stays import GammaStays, counts_during
from sojourn.envs.catalogue.shared.states import simplex
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.dynamics import decay_of
from sojourn.envs.engine.process import is_exact
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Gauge, Panel, readouts
from sojourn.envs.support.arguments import check_discount, check_integer, check_number
from sojourn.envs.support.arrays import Floats, Ints, State
from sojourn.envs.support.progress import track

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
_TOLERANCE = 1e-9
_SHARE_OF_SHORTEST_STAY = 0.9  # the step of value iteration; below 1, so that no policy is periodic


class Maintenance(GammaStays):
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
        self.wear = np.array([np.linalg.matrix_power(_WEAR, days) for at in stays for days in at])
        numbers = [""] if self.machines == 1 else [f" {m + 1}" for m in range(self.machines)]
        super().__init__(
            [np.array(list(stay.values())) for stay in stays],
            max(4**self.machines, len(stays[-1]) * FAILED ** (self.machines - 1)),
            scenarios,
            state={"condition": [range(NEW, FAILED + 1)] * self.machines},
            actions=range(self.machines + 1),
            coordinate_names=[f"condition{number}" for number in numbers],
            action_names=["wait", *(f"repair{number}" for number in numbers)],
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
        gauges = []
        for number, now in enumerate(state, start=1):
            label, in_repair = f"machine {number}", action == number
            note = {NEW: "new", FAILED: "failed"}.get(now, "worn") + ", in repair" * in_repair
            gauges.append(Gauge(label, now / FAILED, f"{now}/{FAILED}", note, in_repair))
        return readouts("condition", gauges)


def _days_of_wear(machines: int, repair_cv: float) -> list[dict[int, Floats]]:
    """For a wait, a preventive repair and a corrective one: by days of wear, chance, time, cv."""
    return [
        {days: np.array([1.0, days, cv])}
        if cv == 0 or machines == 1
        else dict(enumerate(counts_during(days, cv, 1.0)))
        for days, cv in ((1, 0.0), (1, repair_cv), (2, repair_cv))
    ]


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


class _Counts:
    """Every way to put some machines into conditions, and a day's wear of them.

    Thirty machines have 46,376 such counts. A day's wear leads from each to thousands of others,
    but it is a product of a few sparse matrices, in each of which a binomial number of machines
    goes from one condition to one other.
    """

    def __init__(self, machines: int) -> None:
        worn = simplex(FAILED - NEW, machines)
        self.counts = np.column_stack([machines - worn.sum(axis=1), worn])
        self._digits = np.r_[0, (machines + 1) ** np.arange(FAILED - NEW)[::-1]]
        self.codes = self.counts @ self._digits
        # The worst machines move first, so that none moves twice. Expectations take them last.
        self._moves = [
            self._move(source, target, _WEAR[source, target] / _WEAR[source, : target + 1].sum())
            for source, target in np.argwhere(np.triu(_WEAR, 1))
        ]

    def index(self, counts: Ints) -> Ints:
        return np.asarray(np.searchsorted(self.codes, counts @ self._digits))

    def after_a_day(self, values: Floats) -> Floats:
        for move in self._moves:
            values = move @ values
        return values

    def _move(self, source: int, target: int, chance: float) -> Any:
        present = self.counts[:, source]
        rows, moved = np.nonzero(np.arange(present.max() + 1) <= present[:, None])
        codes = self.codes[rows] + moved * (self._digits[target] - self._digits[source])
        chances = scipy.stats.binom.pmf(moved, present[rows], chance)
        return scipy.sparse.csr_array((chances, (rows, np.searchsorted(self.codes, codes))))


class Counted(NamedTuple):
    """A code is the counts of the worn conditions, as digits in base `machines + 1`."""

    value: float  # from all new
    repairs: Floats  # by code, the condition to repair, from 0, where 0 is to wait
    codes: Ints  # those that can occur
    losses: Floats  # (conditions, codes): what each choice loses, per unit of t
    times: Floats  # t of each choice


@lru_cache(maxsize=4)
def counted_optimum(
    machines: int, repair_cv: float, downtime_cost: float, discount: float | None
) -> Counted:
    """The machines are alike, so only the number in each condition matters.

    Relative value iteration runs on Schweitzer's (1971) transformation until its bounds meet.
    """
    wait, preventive, corrective = _days_of_wear(machines, repair_cv)
    stays = [wait, *[preventive] * (FAILED - NEW - 1), corrective]
    everyone, others = _Counts(machines), _Counts(machines - 1)
    each = np.eye(FAILED, dtype=np.int64)
    # For each condition, the state in which the others have one more machine that is in it.
    joined = [everyone.index(others.counts + one) for one in each]
    kept, times, lengths = zip(*(_expected(stay, discount) for stay in stays), strict=True)
    step = _SHARE_OF_SHORTEST_STAY * min(times)
    values = np.zeros(len(everyone.counts))
    gains = np.full((len(stays), len(values)), -np.inf)
    may_wait = everyone.counts[:, -1] == 0
    with track(f"Finding the optimum of {machines} machines"):
        while True:
            waited = kept[0][1] * everyone.after_a_day(values) - values
            gains[0, may_wait] = waited[may_wait] / times[0]
            later = [values[joined[0]]]
            for _ in range(max(map(max, stays))):
                later.append(others.after_a_day(later[-1]))
            for action in range(1, len(stays)):
                future = sum(weight * later[days] for days, weight in kept[action].items())
                downtime = downtime_cost * lengths[action] * others.counts[:, -1]
                cost, states = _REPAIR_COSTS[NEW + action] + downtime, joined[action]
                gains[action, states] = (future - cost - values[states]) / times[action]
            best = gains.max(axis=0)
            if np.ptp(best) <= _TOLERANCE * max(np.abs(best).max(), 1.0):
                break
            values += step * (best - best[0])
    repairs = np.zeros(everyone.codes[-1] + 1)
    repairs[everyone.codes] = gains.argmax(axis=0)
    value = float(best[0])  # the start's entry of `values` is held at 0
    return Counted(value, repairs, everyone.codes, best - gains, np.array(times))


def _expected(
    stay: dict[int, Floats], discount: float | None
) -> tuple[dict[int, float], float, float]:
    """The weight of the future after each number of days, t, and the discounted length."""
    chances, times, cvs = np.array(list(stay.values())).T
    if discount is None:
        return dict(zip(stay, chances, strict=True)), chances @ times, chances @ times
    decay, squares = decay_of(discount), np.maximum(cvs**2, 1e-18)
    lost = -np.expm1(-np.log1p(decay * times * squares) / squares)
    kept = dict(zip(stay, chances * (1 - lost), strict=True))
    return kept, chances @ lost, chances @ lost / decay
