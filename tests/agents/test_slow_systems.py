"""Planning on a sample, where a system takes long to fill."""

import numpy as np
import pytest

from sojourn.agents import ExactAgent
from sojourn.agents.auto_weights.like_parts import counts_by_kind
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.auto_weights.visited_states import RUNS, _persistence
from sojourn.agents.solvers.search_agent import FirstFit
from sojourn.envs import Model, Outcome, make_model
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.support.deadline import deadline
from sojourn.evaluation import evaluate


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


class Servers(Model):
    """Each arrival is sent to a server, or turned away for a fine. A job costs 1 while it stays."""

    def __init__(self, speeds, room=3):
        self.speeds, self.room = speeds, room
        super().__init__(high=[room] * len(speeds), n_actions=len(speeds) + 1)

    def actions(self, state):
        return [at for at, jobs in enumerate((*state, 0)) if jobs < self.room]

    def outcomes(self, state, action):
        rates = [speed * (jobs > 0) for speed, jobs in zip(self.speeds, state, strict=True)]
        total = sum(rates) + (arriving := 0.9 * sum(self.speeds))
        for event, rate in enumerate([*rates, arriving]):
            at, change = (event, -1) if event < len(state) else (action, 1)
            after = tuple(jobs + change * (place == at) for place, jobs in enumerate(state))
            if rate:
                yield Outcome(rate / total, after, -6 * (at == len(state)), -sum(state), 1 / total)


@pytest.mark.parametrize(
    ("speeds", "kinds"),
    [
        ([3, 1, 1, 3, 1], {(0, 3), (1, 2, 4)}),
        ([1, 1, 1, 1, 1], set()),
        ([1, 2, 3, 4, 5], set()),
    ],
)
def test_servers_of_one_speed_are_counted_together(speeds, kinds):
    found = SimulationScorer(Servers(speeds), None, np.random.default_rng(0)).structure
    assert {total.coordinates for total in found.kinds if total.level} == kinds
    assert bool(found.counts) != bool(kinds)


def test_a_model_that_fails_in_a_made_up_state_has_no_kinds():
    class Fussy(Servers):
        def outcomes(self, state, action):
            assert sum(state) > max(state)
            return super().outcomes(state, action)

    states = np.array([[0, 1, 2, 3], [3, 2, 1, 0]])
    for made, has_kinds in ((Servers, True), (Fussy, False)):
        assert bool(counts_by_kind(made([3, 3, 1, 1]), states, [(0, 1, 2, 3)])) == has_kinds


def test_in_a_slow_system_only_fits_with_no_horizon_are_scored(monkeypatch):
    monkeypatch.setattr("sojourn.agents.auto_weights.simulation_scorer._PERSISTENT", -1)
    table = Servers([3, 0.7, 3, 0.7]).table
    arrays = "pair_states pair_actions rewards transitions times state_vectors"
    model = table.from_pairs(*(getattr(table, name) for name in arrays.split()))  # to be compiled
    monkeypatch.setattr("sojourn.agents.auto_weights.simulation_scorer._WORK_PER_SCORE", 1e6)
    agent = FirstFit(model, states="sample", rounds=12).learn()
    assert {fit["horizon"] for fit in agent.result.history[1:4]} == {None}
    assert evaluate(model, agent).gain == pytest.approx(ExactAgent(model).learn().gain, rel=0.01)


def test_one_slow_call_does_not_set_the_pace_of_a_model(monkeypatch):
    scorer, left, delays = scored(Tank())[0], [100.0], [5.0]

    def run(self, steps):
        left[0] -= 1e-5 * RUNS * steps + (delays.pop() if delays else 0)

    monkeypatch.setattr(Rollouts, "run", run)
    with deadline(lambda: left[0]):
        assert scorer._seconds_per_decision() == pytest.approx(1e-5)
