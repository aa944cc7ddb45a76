"""Planning on a sample where a system takes hundreds of steps to forget its state."""

import numpy as np
import pytest

from sojourn.agents import LPAgent, LSAgent, PIAAgent
from sojourn.agents.auto_weights import simulation_scorer
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.policy import FittedValue, GreedyPolicy
from sojourn.agents.planners.fitting import Fitting
from sojourn.agents.planners.projections import galerkin
from sojourn.agents.planners.sampled import ScenarioFitting, UnlistedFitting, scale_rows
from sojourn.envs import Model, Outcome, Simulator
from sojourn.envs.tables.exploring import rows_of

LINE = [(Factor(0, "polynomial", (1, 0.0, 1.0)),)]


class Weather(Model):
    """It pays its state, 0 or 1, which changes with a chance p. So h(1) - h(0) is 1 / (2 p)."""

    def __init__(self, chance):
        super().__init__(high=[1], n_actions=1)
        self.chance = chance

    def outcomes(self, state, action):
        yield Outcome(self.chance, (1 - state[0],), state[0])
        yield Outcome(1 - self.chance, (state[0],), state[0])


@pytest.mark.parametrize("kind", [Fitting, UnlistedFitting, ScenarioFitting])
@pytest.mark.parametrize("last", [0.0, 20.0, 50.0])
def test_a_horizon_that_ends_in_the_true_values_is_not_myopic(kind, last):
    model, states, decay = Weather(0.01), np.array([[0], [1]]), 0.1
    rows = (
        rows_of(model, states, None, None) if kind is Fitting else scale_rows(model, None, states)
    )
    fitting = kind(rows, Features(model, LINE), np.ones(2))
    fitting.extra_decay = decay
    fitting.bootstrap_from(np.array([7.0, 7.0 + last]))
    theta = galerkin(fitting, rows.pair_starts[:-1] * (kind is Fitting))
    rise = np.diff(fitting.fitted(theta).at(states))
    assert rise == pytest.approx([(1 + decay * last) / (2 * 0.01 + decay)])  # 50 if last is
    assert theta[0] == pytest.approx(0.5)
    assert fitting.improve(theta, divide=True).delta == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.parametrize(("chance", "is_slow"), [(0.0005, True), (0.1, False)])
def test_slow_mixing_is_told_from_runs_that_disagree(chance, is_slow):
    model = Weather(chance)
    scorer = SimulationScorer(model, None, np.random.default_rng(0))
    scorer._race_steps = 12_000
    policy = GreedyPolicy(FittedValue(Features(model, LINE), np.array([0.0, 1.0]), None))
    best = scorer.opening()
    for _ in range(3):
        best = scorer.challenge([policy], best)
    assert scorer.mixes_slowly == is_slow


class Forest(Simulator):
    """A tree yields 0.01 a step for 1,000 steps, so only a myopic policy fells it for 2."""

    def __init__(self):
        super().__init__(state={"trees": range(21)}, actions=range(2))

    def step(self, state, action, rng):
        felled = min(action, state.trees)
        reward = 0.01 * state.trees + 2.0 * felled
        state.trees -= felled
        if rng.random() < 0.01:
            state.trees = min(state.trees + 1, 20)
        elif rng.random() < 0.001 * state.trees:
            state.trees -= 1
        return reward


@pytest.mark.parametrize("planner", [PIAAgent, LSAgent, LPAgent])
def test_each_planner_counts_its_unraced_fits_and_lets_the_forest_grow(planner, monkeypatch):
    monkeypatch.setattr(SimulationScorer, "mixes_slowly", True)
    monkeypatch.setattr(planner, "_is_only_a_start", True)  # so that it skips its slow check
    monkeypatch.setattr(simulation_scorer, "_WORK_PER_RACE", 2e6)
    agent = planner(Forest(), states="sample", rounds=14).learn()
    assert len(agent.result.history) == 2
    assert not agent.predict(np.arange(1, 13)[:, None])[0].any()
