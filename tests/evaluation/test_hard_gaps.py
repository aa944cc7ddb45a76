"""Discounts, rare losses, plateaus and cycles, on which an estimate of the gap can mislead."""

import math

import numpy as np
import pytest
from counted_time import counted_time

from sojourn.agents import ExactAgent
from sojourn.agents.gap_estimate import Budget, arena_for_gaps, find_gap
from sojourn.envs import Model, Outcome, Rule, make_model
from sojourn.evaluation import estimate_gap, evaluate

pytestmark = pytest.mark.filterwarnings("ignore:This estimate may mislead")


def estimated(model, policy, steps):
    with counted_time(step=1 / steps):
        return estimate_gap(model, policy, seconds=1, use_table=False)


def order_up_to(level, stock):
    return min(max(int(level[0]) - stock.sum(), 0), 7)


def test_a_discounted_gap_is_of_whole_episodes():
    rule = Rule(make_model("LostSales"), order_up_to, [16])
    arena, generator = arena_for_gaps(rule.codec, 0.9), np.random.default_rng(0)
    for _ in range(4):
        gap = find_gap(arena, rule, Budget(steps=500_000), generator)
        assert 0 < gap.at_least <= 0.0307 and abs(gap.mean - 0.0307) <= gap.half_width < 0.05


class RareLoss(Model):
    """A step costs 4, or 1 with a loss of 1e6 at chance 1e-4, which is 101 on average."""

    def __init__(self):
        super().__init__(high=[4], n_actions=2, costs=True)

    def outcomes(self, state, action):
        after = ((state[0] + 1) % 5,)
        if action:
            return [Outcome(1.0, after, -4.0)]
        return [Outcome(1 - 1e-4, after, -1.0), Outcome(1e-4, (0,), -1e6)]


def test_a_listed_loss_counts_although_it_seldom_comes():
    risky, safe = (estimated(RareLoss(), lambda state, k=k: k, steps=30_000) for k in range(2))
    assert risky.mean == pytest.approx(1 - 4 / 101, abs=0.01) and risky.at_least <= 1 - 4 / 101
    assert safe.mean == safe.at_least == 0


class Lock(Model):
    """Giving up pays 1, and twelve tries in a row pay 600. No single change gains."""

    def __init__(self):
        super().__init__(high=[11], n_actions=2)

    def outcomes(self, state, action):
        if action:
            return [Outcome(1.0, ((state[0] + 1) % 12,), 600.0 * (state[0] == 11))]
        return [Outcome(1.0, (0,), 1.0)]


def test_a_plateau_gets_its_gap_or_no_interval():
    gap = estimated(Lock(), lambda state: 0, steps=30_000)
    says_nothing = math.isnan(gap.half_width) and str(gap).startswith("No better policy was found")
    assert says_nothing or abs(gap.mean - 49) <= gap.half_width
    assert gap.at_least <= 49


class Battery(Model):
    """It starts full, and buys or sells a unit an hour. The price follows the day, with noise."""

    def __init__(self):
        super().__init__(high=[23, 6, 2], n_actions=3, start=[0, 6, 1])

    def outcomes(self, state, action):
        hour, charge, noise = state
        after = min(max(charge + action - 1, 0), 6)
        price = 30 - 10 * math.cos(hour * math.pi / 12) + 2 * (noise - 1)
        paid = (charge - after) * price * (0.9 if after < charge else 1)
        return [Outcome(1 / 3, ((hour + 1) % 24, after, k), paid) for k in range(3)]


def test_a_daily_cycle_gets_an_interval_that_reaches_its_gap():
    policy = ExactAgent(Battery(), discount=0.985).learn()
    exact = evaluate(policy.model, policy)
    true = exact.gap / (1 - exact.gap)
    gap = estimated(policy.model, policy, steps=150_000)
    assert gap.at_least <= true < 0.03 and abs(gap.mean - true) <= gap.half_width


@pytest.mark.parametrize("steps", [1000, 5000, 20_000])
def test_a_challenger_that_sells_the_first_charge_does_not_beat_the_optimum(steps):
    model = Battery()
    best, hasty = (ExactAgent(model, discount=discount).learn() for discount in (None, 0.985))
    arena, generator = arena_for_gaps(best.codec, None), np.random.default_rng(0)
    assert find_gap(arena, best, Budget(steps=steps), generator, lambda *_: hasty).at_least == 0
