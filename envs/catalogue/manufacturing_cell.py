"""A manufacturing cell, inspired by the application that Schweitzer and Seidmann (1985) name.

While a part is made, the lines ask for n = (n_1, ..., n_R) parts. The sum of n and the length of
the stay come from `counts_during`, and given the sum, n is multinomial. Given n, the requests of
line r fall uniformly over the stay, whatever its length. So a line that starts with x <= n_r parts
runs out after a share x / (n_r + 1) of the stay, on average.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.envs.catalogue.shared.gamma_stays import GammaStays, counts_during
from sojourn.envs.catalogue.shared.list_arguments import check_each, check_list
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.engine.jit import inline
from sojourn.envs.models.policy import Rule
from sojourn.envs.rendering.panels import Count, Panel, Station
from sojourn.envs.support.arguments import check_integer, check_number, check_positive
from sojourn.envs.support.arrays import Floats, Ints, State

WAIT = 0


class ManufacturingCell(GammaStays):
    """One cell makes parts for several production lines: which part should it make next?

    Each line takes parts from its own buffer by a Poisson process, and is starved while that is
    empty. The cell makes one part at a time, without preemption, in a gamma time. A long stay
    drains more parts, so its length and its outcome depend on each other.

    Actions:
        r makes a part for line r, unless its buffer is full. 0 waits until a line takes a part,
        unless all buffers are empty.

    Observations:
        The number of parts in each buffer, whenever the cell is free.

    Start:
        All buffers full.

    Rewards:
        A starved line costs its penalty per unit of time. A stay is charged at one even rate: the
        expected share of it that each line is starved, given how many parts the line asked for.
        In the long run that changes nothing. Under discounting, a stay's penalty counts as
        spread over the whole stay, not as falling at its end.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        demand_rates: The rate at which each line takes parts. Its length sets the number of lines.
            Each argument below is one value, or one per line.
        processing_times: The mean time to make a part.
        processing_cv: Its coefficient of variation, 0 (fixed) to 3.
        penalties: The cost per unit of time of a starved line.
        buffer: The most parts that a buffer holds.
        scenarios: Over how many planners average a stay: a power of 2. By default outcomes are
            listed if there are at most 200,000.
    """

    def __init__(
        self,
        demand_rates: Sequence[float] = (0.5, 0.4, 0.2),
        processing_times: float | Sequence[float] = (0.8, 1.0, 1.5),
        processing_cv: float | Sequence[float] = 0.5,
        penalties: float | Sequence[float] = (10.0, 6.0, 3.0),
        buffer: int | Sequence[int] = 8,
        scenarios: int | None = None,
    ) -> None:
        self.demand_rates = check_list("demand_rates", demand_rates, check_positive)
        lines = len(self.demand_rates)
        self.processing_times = check_each(
            "processing_times", processing_times, lines, "line", check_positive
        )
        self.processing_cv = check_each(
            "processing_cv", processing_cv, lines, "line", check_number, 0, 3
        )
        self.penalties = check_each("penalties", penalties, lines, "line", check_number)
        self.buffer = check_each("buffer", buffer, lines, "line", check_integer, 1, 10**6)
        self.arguments = dict(vars(self))
        totals = [
            counts_during(time, cv, np.sum(self.demand_rates))
            for time, cv in zip(self.processing_times, self.processing_cv, strict=True)
        ]
        self.shares = np.array(self.demand_rates) / np.sum(self.demand_rates)
        super().__init__(
            totals,
            math.comb(max(map(len, totals)) - 1 + lines, lines),
            scenarios,
            state={"parts": [range(size + 1) for size in self.buffer]},
            actions=range(lines + 1),
            start={"parts": self.buffer},
            coordinate_names=[f"line {line + 1}" for line in range(lines)],
            action_names=["wait", *(f"make part {line + 1}" for line in range(lines))],
        )

    def legal(self, state: Any, action: int) -> bool:
        if action == WAIT:
            return bool(state.parts.sum() > 0)
        return bool(state.parts[action - 1] < self.buffer[action - 1])

    def step(self, state: Any, action: int, rng: np.random.Generator) -> Any:
        lines, penalty = len(state.parts), 0.0
        if action == WAIT:
            rates = np.zeros(lines)
            for line in range(lines):
                rates[line] = self.demand_rates[line] * (state.parts[line] > 0)
                penalty += self.penalties[line] * (state.parts[line] == 0)
            state.parts[rng.choice(lines, p=rates / rates.sum())] -= 1
            return 0.0, 1 / rates.sum(), -penalty, 1.0
        chances = self.chances[self.firsts[action - 1] : self.firsts[action]]
        total = rng.choice(len(chances), p=chances)
        asked = rng.multinomial(total, self.shares)
        for line in range(lines):
            penalty += self.penalties[line] * max(1 - state.parts[line] / (asked[line] + 1), 0.0)
            state.parts[line] = max(state.parts[line] - asked[line], 0) + (line + 1 == action)
        stay = self.firsts[action - 1] + total
        return 0.0, self.times[stay], -penalty, self.cvs[stay]

    def heuristics(self) -> dict[str, Any]:
        rates, buffer = np.array(self.demand_rates), self.buffer
        # The penalty that a unit of the cell's time averts, while a line is starved.
        worth = np.array(self.penalties) / (rates * self.processing_times)
        return {
            "fewest-parts": Rule(self, _make_least_covered, np.r_[buffer, np.ones(len(rates))]),
            "shortest-run-out": Rule(self, _make_least_covered, np.r_[buffer, rates]),
            "priority-levels": TunedRule(
                self,
                _make_by_levels,
                starts=[[2] * len(rates)],
                high=buffer,
                fixed=np.r_[worth, buffer, rates],
                steps=20_000,
            ),
        }

    def scene(self, state: State, action: int | None) -> list[Panel]:
        lines = enumerate(zip(self.coordinate_names, state, self.buffer, strict=True), start=1)
        buffers = [
            Count(name, parts, size, "running" if parts else "starved", action == line)
            for line, (name, parts, size) in lines
        ]
        status = "free" if action is None else f"part {action}" if action else "waits"
        return [Station("cell", buffers, status, fills=True)]


@inline
def _make_least_covered(buffers_and_rates: Floats, state: Ints) -> int:
    """Among lines with room, feed the one whose parts, at its rate, run out first."""
    action, least = WAIT, math.inf
    for line in range(len(state)):
        cover = (state[line] + 0.5) / buffers_and_rates[len(state) + line]
        if state[line] < buffers_and_rates[line] and cover < least:
            action, least = line + 1, cover
    return action


def _make_by_levels(parameters: Floats, state: Ints) -> int:
    """Feed the worthiest line that is below its level, or else the one that runs out first."""
    lines = len(state)
    action, best = _make_least_covered(parameters[2 * lines :], state), -1.0
    for line in range(lines):
        if state[line] < parameters[line] and parameters[lines + line] > best:
            action, best = line + 1, parameters[lines + line]
    return action
