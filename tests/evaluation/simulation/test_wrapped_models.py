"""Wrappers round a Sojourn environment, and horizons, leave a criterion its meaning."""

import math

import pytest
from gymnasium.wrappers import TimeLimit, TransformObservation, TransformReward

from sojourn.envs import (
    FiniteHorizon,
    Model,
    ModelTimeLimit,
    OneClock,
    Outcome,
    SemiMarkovEnv,
    SojournError,
    SojournWarning,
)
from sojourn.evaluation import compare, evaluate, simulate


class Lamp(Model):
    """It is off for 1, and then pays `fee` and costs 1 per unit of time for ever, in stays of 4."""

    def __init__(self, fee=0.0):
        super().__init__(high=[1], n_actions=2)
        self.fee = fee

    def outcomes(self, state, action):
        on = state[0]
        yield Outcome(1.0, (1,), reward=self.fee * on, reward_rate=-1.0 * on, time=1.0 + 3 * on)

    def heuristics(self):
        return {"copy": lambda observation: int(observation.item())}

    def value(self, discount):
        return discount * (1 / math.log(discount) + self.fee / (1 - discount**4))


class Counter(Model):
    unlimited = True

    def __init__(self, top):
        super().__init__(high=[top], n_actions=1)

    def outcomes(self, state, action):
        yield Outcome(1.0, (min(state[0] + 1, self.high[0]),), -state[0])


class Coin(Model):
    terminal_state = (1,)

    def __init__(self):
        super().__init__(high=[1], n_actions=1)

    def outcomes(self, state, action):
        yield from (Outcome(0.5, (max(state[0], side),), 1.0 - state[0]) for side in (0, 1))


def first(observation):
    return 0


def scaled(env, factor=1.0):
    return TransformReward(env, lambda reward: factor * reward)


def simulated(env, discount):
    return simulate(env, first, discount=discount, steps=4000).mean


pytestmark = pytest.mark.filterwarnings("ignore:The result depends on an event that is too rare")


@pytest.mark.parametrize("fee", [0.0, -2.0, 1.0])
def test_a_scaled_reward_is_still_earned_during_the_stay(fee):
    lamp = Lamp(fee)
    found = simulated(scaled(SemiMarkovEnv(lamp), 0.1), 0.8)
    assert found == pytest.approx(0.1 * lamp.value(0.8), rel=0.01 if fee <= 0 else 0.1)


def test_a_wrapper_over_one_clock_leaves_the_discount_its_meaning():
    class Slow(Lamp):
        def outcomes(self, state, action):
            yield Outcome(1.0, (1,), reward_rate=-1.0, time=4.0)

    clocked = OneClock(SemiMarkovEnv(Slow()), discount=0.9)
    wrapped = TransformObservation(clocked, lambda seen: seen / 2, None)
    for discount in (0.9, clocked.step_discount):
        assert simulated(wrapped, discount) == pytest.approx(1 / math.log(0.9), rel=0.01)
    with pytest.raises(SojournError, match="made for discount=0.9"):
        simulated(wrapped, None)
    with pytest.raises(SojournError, match="pass its step_discount"):
        evaluate(FiniteHorizon(clocked, 9), first, discount=0.9)


def test_a_limit_on_model_time_counts_only_for_total_reward():
    env = scaled(ModelTimeLimit(SemiMarkovEnv(Lamp()), 5))
    assert simulated(env, None) == pytest.approx(-1)
    assert simulated(env, 1) == pytest.approx(-4)


@pytest.mark.parametrize("limit", [TimeLimit, ModelTimeLimit])
def test_a_total_says_that_it_leaves_out_a_time_limit(limit):
    with pytest.warns(SojournWarning, match="leaves out its time limit"):
        assert evaluate(limit(SemiMarkovEnv(Coin()), 2), first, discount=1).value == pytest.approx(
            2
        )


def test_a_horizon_says_if_it_rests_on_a_limit_that_stands_in_for_none():
    assert evaluate(FiniteHorizon(Counter(10), 10), first, discount=1).value == pytest.approx(-45)
    with pytest.warns(SojournWarning, match="5 steps an episode at a limit"):
        evaluate(FiniteHorizon(Counter(5), 10), first, discount=1)
    with pytest.warns(SojournWarning, match="reached the limit"):
        simulated(FiniteHorizon(Counter(5), 10), 1)


def test_a_function_is_a_heuristic_too_and_also_under_a_horizon():
    (row,) = compare(FiniteHorizon(Lamp(), 3), ["heuristics"], discount=1, steps=1000)
    assert (row.name, row.family, row.exact) == ("copy", "heuristic", pytest.approx(-8))


def test_a_horizon_blames_the_wrapper_that_the_user_wrote():
    with pytest.raises(SojournError, match="TransformReward changes rewards"):
        evaluate(FiniteHorizon(scaled(SemiMarkovEnv(Lamp())), 3), first, discount=1)
