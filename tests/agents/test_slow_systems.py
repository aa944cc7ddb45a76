"""Planning on a sample, where a system takes long to fill."""

import numpy as np
import pytest

from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.auto_weights.visited_states import RUNS, _persistence
from sojourn.envs import Model, Outcome, make_model
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.support.deadline import deadline


class Tank(Model):
    """It costs its level, which rises with a chance of 0.6 and otherwise falls."""

    def __init__(self):
        super().__init__(high=[200], n_actions=1)

    def outcomes(self, state, action):
        yield Outcome(0.6, (min(state[0] + 1, 200),), -state[0])
        yield Outcome(0.4, (max(state[0] - 1, 0),), -state[0])


def scored(model):
    scorer = SimulationScorer(model, None, np.random.default_rng(0))
    scorer._steps, scorer.sample_size = 4000, 1200
    first = scorer.opening()
    return scorer, scorer.assess(first.policy, first)


def test_persistence_is_the_correlation_of_a_two_state_chain():
    flips = np.random.default_rng(0).random((RUNS, 50_000)) < 0.02
    visited = (flips.cumsum(axis=1) % 2).reshape(-1, 1)
    assert _persistence(visited, 20) == pytest.approx(0.96**20, abs=0.03)


def test_short_runs_go_on_from_one_another_until_they_see_the_tank_full():
    scorer, best = scored(Tank())
    assert scorer.is_slow(best) and best.score > -70  # 500 steps raise it by about 100
    for _ in range(6):
        best = scorer.afresh(best)
    # Its distance from the top is geometric with mean 2. One run begins empty all the same.
    assert best.score < -0.95 * 198 * (RUNS - 1) / RUNS


def test_a_stock_that_soon_forgets_is_not_slow(monkeypatch):
    model = make_model("LostSales", lead_time=2)
    rule = model.heuristics()["myopic"]
    monkeypatch.setattr(type(model), "heuristics", lambda self: {"myopic": rule})
    scorer, best = scored(model)
    assert not scorer.is_slow(best)


def test_like_machines_have_a_total():
    model = make_model("Maintenance", machines=4)
    found = SimulationScorer(model, None, np.random.default_rng(0)).structure
    assert [total.coordinates for total in found.pools] == [(0, 1, 2, 3)]


def test_one_slow_call_does_not_set_the_pace_of_a_model(monkeypatch):
    scorer, left, delays = scored(Tank())[0], [100.0], [5.0]

    def run(self, steps):
        left[0] -= 1e-5 * RUNS * steps + (delays.pop() if delays else 0)

    monkeypatch.setattr(Rollouts, "run", run)
    with deadline(lambda: left[0]):
        assert scorer._seconds_per_decision() == pytest.approx(1e-5)
