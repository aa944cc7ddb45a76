"""Random small problems, each written as a `Simulator` and again as a `Model`."""

import itertools
from collections import Counter

import numpy as np
import pytest
from same_table import assert_same_table
from simulators import LostSales

from sojourn.agents import ExactAgent
from sojourn.envs import Model, Outcome, Simulator, make_model
from sojourn.evaluation import evaluate, simulate


class Drawn(Simulator):
    """Which draws a step makes depends on the state, the action and earlier draws."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.modes, piles, self.top, kinds, pushes = rng.integers([2, 1, 1, 2, 1], [5, 3, 3, 4, 3])
        self.bottom, pairs = -rng.integers(2), (self.modes, kinds)
        self.moves = rng.dirichlet(np.ones(self.modes), pairs)
        self.slips = rng.random((*pairs, piles)).round(1)  # so that some are 0 or 1
        self.pay, self.times = rng.normal(size=pairs), 0.2 + rng.random(pairs)
        self.cvs, self.allowed = rng.choice([0, 0.5, 1], pairs), rng.random((*pairs, pushes)) < 0.7
        self.allowed[:, 0, 0] = True
        self.leaves = 0.1 * (seed % 2)
        super().__init__(
            state={
                "mode": range(self.modes + 1),
                "pile": [range(self.bottom, self.top + 1)] * piles,
            },
            actions={"kind": range(kinds), "push": range(pushes)},
            start={"pile": 0},
            scenarios=0,
        )

    def legal(self, state, action):
        return self.allowed[state.mode, action.kind, action.push]

    def ends(self, state):
        return state.mode == self.modes

    def step(self, state, action, rng):
        mode, kind, extra = state.mode, action.kind, 0
        for at in range(len(state.pile)):
            if state.pile[at] < self.top and rng.random() < self.slips[mode, kind, at]:
                state.pile[at] += 1
        if action.push:
            extra = rng.binomial(2, 0.3)
            at = rng.integers(len(state.pile))
            state.pile[at] = max(state.pile[at] - extra, self.bottom)
        if rng.random() < self.leaves:
            state.mode = self.modes
        else:
            state.mode = rng.choice(self.modes, p=self.moves[mode, kind])
        time = self.times[mode, kind] + extra
        return self.pay[mode, kind] * extra, time, -state.pile.sum(), self.cvs[mode, kind]


class Listed(Model):
    def __init__(self, drawn):
        super().__init__(
            low=drawn.low, high=drawn.high, start=drawn.start, n_actions=drawn.n_actions
        )
        self.drawn, self.terminal_state = drawn, drawn.terminal_state

    def actions(self, state):
        if state == self.terminal_state:
            return range(self.n_actions)
        return np.flatnonzero(self.drawn.allowed[state[0]]).tolist()

    def outcomes(self, state, action):
        if state == self.terminal_state:
            yield Outcome(1.0, state)
            return
        law, (mode, *piles) = self.drawn, state
        kind, push = divmod(action, law.allowed.shape[2])
        slips = law.slips[mode, kind] * np.less(piles, law.top)
        pushes = Counter() if push else Counter({(0, 0): 1.0})
        for at, (extra, chance) in itertools.product(
            range(len(piles) * push), enumerate([0.7**2, 2 * 0.7 * 0.3, 0.3**2])
        ):
            pushes[at, extra] = chance / len(piles)
        modes = [*law.moves[mode, kind] * (1 - law.leaves), law.leaves]
        for slipped, ((at, extra), pushed), (after, moved) in itertools.product(
            itertools.product([0, 1], repeat=len(piles)), pushes.items(), enumerate(modes)
        ):
            reached = np.add(piles, slipped)
            reached[at] = max(reached[at] - extra, law.bottom)
            if chance := np.where(slipped, slips, 1 - slips).prod() * pushed * moved:
                target = self.terminal_state if after == law.modes else (after, *reached)
                pay, time = law.pay[mode, kind] * extra, law.times[mode, kind] + extra
                yield Outcome(chance, target, pay, -reached.sum(), time, law.cvs[mode, kind])


@pytest.mark.parametrize("seed", range(8))
def test_both_forms_have_one_table_and_the_draws_follow_it(seed):
    drawn = Drawn(seed)
    listed, discount = Listed(drawn), 1 if drawn.leaves else 0.8
    assert drawn.table.n_states == listed.table.n_states
    assert_same_table(drawn, listed, (None, discount))
    best = evaluate(listed, ExactAgent(listed, discount=discount).learn(), discount=discount).value
    agent = ExactAgent(drawn, discount=discount).learn()
    run = simulate(drawn, agent, discount=discount, steps=100_000, seed=seed)
    assert abs(run.mean - best) < 2 * run.half_width + 1e-9


def test_lost_sales_as_a_step_function_has_the_catalogues_table():
    listed = make_model("LostSales", lead_time=2, penalty=9)
    drawn = LostSales(2, 9, listed.position_limit, listed.order_limit)
    assert drawn.table.n_states == listed.table.n_states
    assert_same_table(drawn, listed, tolerance=1e-8)
