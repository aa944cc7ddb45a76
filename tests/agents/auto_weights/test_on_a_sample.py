"""What a planner without a table samples, on how many scenarios, and when it doubts a policy."""

import numpy as np
import pytest
from offers import Offers, best_sales
from simulators import Fleet

from sojourn.agents import FunctionBasis, LSAgent, PIAAgent, Polynomial, load_agent
from sojourn.agents.auto_weights import simulation_scorer
from sojourn.agents.auto_weights.tuner import Guidance
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.gap_estimate import Gap
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.greedy.policy import myopic_policy
from sojourn.agents.solvers import gap_check
from sojourn.agents.solvers.search_agent import FirstFit
from sojourn.envs import Model, Outcome, SojournWarning, TooLargeError, make_model
from sojourn.envs.engine.rollout_loop import LENGTH
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.engine.scenario_count import COARSE, FINE, USUAL, scenario_factor
from sojourn.evaluation import evaluate


def test_finer_scenarios_come_nearer_to_the_listed_expectation():
    listed, drawn = Fleet(5, scenarios=0), Fleet(5, scenarios=16)
    states = listed.table.state_vectors[::7].copy()
    terms = [(Factor(machine, "ramp", (0, 0)),) for machine in range(5)]

    def ahead(model):
        return look_ahead(Features(model, terms), None, states, np.zeros(len(states), int))[2]

    errors = []
    for factor in (COARSE, USUAL, FINE):
        with scenario_factor(factor):
            errors.append(np.abs(ahead(drawn) - ahead(listed)).mean())
    assert errors[0] > 2 * errors[1] > 8 * errors[2] > 0


def test_a_function_basis_is_left_out_with_a_warning_where_actions_cannot_be_listed():
    model = make_model("Warehouse", stores=3)
    planner = FirstFit(model, rounds=1).guided_by(Guidance(basis=FunctionBasis(np.square)))
    with pytest.warns(SojournWarning, match="leaves out FunctionBasis.square.* too many actions"):
        planner.learn()
    assert planner.fitted.features.is_compiled


def test_with_a_least_weight_of_1_an_episode_is_of_geometric_length():
    model, generator = make_model("Taxicab"), np.random.default_rng(0)
    rollouts = Rollouts(model, None, 8, generator, discount=0.9, least_weight=1)
    episodes = rollouts.run(5000)[:, LENGTH].sum()
    assert 8 * 5000 / episodes == pytest.approx(10, rel=0.05)


def test_a_rough_estimate_that_found_a_better_policy_says_so(monkeypatch):
    found = Gap(0.0, 0.3, 0.0, lead=0.08, at_least=0.06)
    monkeypatch.setattr(gap_check, "check_gap", lambda *given: found)
    policy = myopic_policy(make_model("Taxicab"), None)
    with pytest.warns(SojournWarning, match="is far from .* up to 39% .* at least 6.0% better"):
        gap_check.warn_if_estimated_poor(policy, None, 0, None)


@pytest.mark.parametrize(
    ("gain", "noise", "warns"),
    [(0, 0.2, False), (0.03, 0.2, True), (0.04, 0.01, True), (0.021, 0.005, False)],
)
def test_a_rough_estimate_warns_only_if_it_suggests_a_gap(monkeypatch, recwarn, gain, noise, warns):
    monkeypatch.setattr(gap_check, "check_gap", lambda *given: Gap(gain, noise, 0.0))
    gap_check.warn_if_estimated_poor(myopic_policy(make_model("Taxicab"), None), None, 0, None)
    assert [each.category for each in recwarn] == [SojournWarning] * warns


def test_a_plan_on_coarse_scenarios_is_near_the_optimum(monkeypatch):
    monkeypatch.setattr(simulation_scorer, "_MANY_STATES", 0)
    agent = FirstFit(Fleet(5, scenarios=16), rounds=12).learn()
    assert evaluate(Fleet(5, scenarios=0), agent).gap < 0.01


class Tank(Model):
    """It costs its level, which rises with a chance of 0.6 and otherwise falls."""

    def __init__(self):
        super().__init__(high=[200], n_actions=1)

    def outcomes(self, state, action):
        yield Outcome(0.6, (min(state[0] + 1, 200),), -state[0])
        yield Outcome(0.4, (max(state[0] - 1, 0),), -state[0])


def test_short_races_go_on_from_one_another_until_they_see_the_tank_full():
    scorer = simulation_scorer.SimulationScorer(Tank(), None, np.random.default_rng(0))
    scorer._race_steps, scorer.sample_size = 4000, 4000
    trials = [scorer.opening()]
    for _ in range(8):
        trials.append(scorer.challenge([trials[0].policy], trials[-1]))
    # Its distance from the top is geometric with mean 2. One run of eight begins empty.
    assert trials[1].score > -50 and trials[-1].score < -0.8 * 198 * 7 / 8


def test_a_fit_before_the_offer_reaches_the_optimum_and_is_stored(tmp_path):
    model = Offers()
    agent = PIAAgent(model, discount=1, states="sample", rounds=12).learn()
    assert agent.fitted.features.ignores_draws
    assert evaluate(model, agent, discount=1).value == pytest.approx(best_sales(), rel=0.005)
    agent.save(tmp_path / "agent.json")
    loaded, states = load_agent(tmp_path / "agent.json", env=model), model.table.state_vectors
    assert (loaded.predict(states)[0] == agent.predict(states)[0]).all()


@pytest.mark.filterwarnings("ignore:A quick check")
def test_an_exact_line_search_does_not_stop_a_tuner_that_averages_over_the_offer():
    model = Offers()
    agent = LSAgent(model, discount=1, states="sample", line_search="exact", rounds=12).learn()
    assert evaluate(model, agent, discount=1).value == pytest.approx(best_sales(), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_without_a_table_the_ends_are_called_estimates():
    model = make_model("ReentrantLine")
    agent = PIAAgent(model, basis=Polynomial(2), weights="uniform", max_iterations=1).learn()
    bounds = agent.bounds()
    assert not bounds.proved and bounds.lower < bounds.upper
    with pytest.raises(TooLargeError, match="gives estimates"):
        agent.bounds(tolerance=1e-3)
