"""The memo must change no run. The runs to compare with ask the model at every step."""

import numpy as np
import pytest
from simulators import Fleet, LostSales

from sojourn.envs import (
    Model,
    Outcome,
    Rule,
    SemiMarkovEnv,
    SemiMarkovVectorEnv,
    Simulator,
    make_model,
)
from sojourn.envs.engine import memo, rollouts
from sojourn.envs.engine.rollout_loop import REWARD


class Walk(Model):
    """It ends at 0, and its stays are gamma."""

    terminal_state = (0,)

    def __init__(self):
        super().__init__(high=[9], n_actions=2, start=(4,))

    def outcomes(self, state, action):
        yield Outcome(0.0, state, 1e9)
        yield Outcome(0.4, (min(state[0] + 1, 9),), action, -0.3 * state[0], 0.7, 0.5)
        yield Outcome(0.6, (max(state[0] - 1, 0),), action, 0.1, 1.3)


class TwoSeasons(Simulator):
    """Its one draw is at either of two lines, and so has either of two keys."""

    def __init__(self):
        super().__init__(state={"level": range(12)}, actions=range(2))

    def step(self, state, action, rng):
        if state.level % 2:
            state.level = rng.integers(12)
        else:
            state.level = rng.binomial(11, 0.4)
        return state.level


def order_up_to(level, state):
    return int(level[0] - state.sum())


def at_random(chance, state):
    return int(np.random.random() < chance[0])  # noqa: NPY002


def run(model, rule, monkeypatch, steps_for_a_memo):
    monkeypatch.setattr(rollouts, "_STEPS_FOR_A_MEMO", steps_for_a_memo)
    runs = rollouts.Rollouts(model, rule, 6, np.random.default_rng(0))
    totals = [runs.run(np.arange(6) + steps, record_every=101) for steps in (3000, 5000)]
    return runs, [*totals, runs.states, runs.streams, runs.visited]


@pytest.mark.parametrize(
    ("make", "room", "serves"),
    [
        (lambda: make_model("LostSales"), memo.MOST_STATES, True),
        (lambda: make_model("LostSales"), 70, True),
        (Walk, memo.MOST_STATES, True),
        (lambda: LostSales(2, 4, 18, 7), memo.MOST_STATES, True),
        (TwoSeasons, memo.MOST_STATES, True),
        (lambda: Fleet(2), memo.MOST_STATES, False),
    ],
)
def test_rollouts_are_the_same_to_the_last_bit(make, room, serves, monkeypatch):
    monkeypatch.setattr(memo, "MOST_STATES", room)
    model = make()
    rule = Rule(model, order_up_to, [16])
    (runs, remembered), (_, asked) = (run(model, rule, monkeypatch, each) for each in (0, 10**9))
    for one, other in zip(remembered, asked, strict=True):
        assert np.array_equal(one, other)
    assert (sum(each.memo.tally[memo.MISSES] for each in runs._workers) < 40_000) == serves


def test_a_rule_that_acts_at_random_is_not_frozen(monkeypatch):
    model = Walk()
    runs, _ = run(model, Rule(model, at_random, [0.01]), monkeypatch, 0)
    assert not any((each.memo.places > 0).any() for each in runs._workers)
    assert runs.run(10)[:, REWARD].any()


def test_a_copy_of_a_simulator_repeats_the_single_environment():
    model = LostSales(2, 4, 18, 7)
    single, vector = SemiMarkovEnv(model), SemiMarkovVectorEnv(model, 1)
    single.reset(seed=3)
    vector.reset(seed=3)
    for action in np.random.default_rng(0).integers(4, 7, 2000):
        observation, reward, *_ = single.step(action)
        observations, rewards, *_ = vector.step([action])
        assert (*observations[0], rewards[0]) == (*observation, reward)
