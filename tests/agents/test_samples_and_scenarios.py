"""What a planner without a table samples, on how many scenarios, and when it doubts a policy."""

import numpy as np
import pytest
from simulators import Fleet

from sojourn.agents import PIAAgent
from sojourn.agents.auto_weights import gap_check, simulation_scorer
from sojourn.agents.auto_weights.recovery import RECOVERIES, stuck_states
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.gap_estimate import Gap
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.greedy.policy import myopic_policy
from sojourn.agents.greedy.scoring import Laps
from sojourn.agents.policies import as_policy
from sojourn.envs import SojournWarning, make_model
from sojourn.envs.engine.fineness import COARSE, FINE, USUAL, fineness
from sojourn.envs.engine.rollout_loop import LENGTH, REWARD, SURPRISE
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.codec import Codec
from sojourn.evaluation import evaluate


def test_finer_scenarios_come_nearer_to_the_listed_expectation():
    listed, drawn = Fleet(5, scenarios=0), Fleet(5, scenarios=16)
    states = listed.table.state_vectors[::7].copy()
    terms = [(Factor(machine, "ramp", (0, 0)),) for machine in range(5)]

    def ahead(model):
        return look_ahead(Features(model, terms), None, states, np.zeros(len(states), int))[2]

    errors = []
    for factor in (COARSE, USUAL, FINE):
        with fineness(factor):
            errors.append(np.abs(ahead(drawn) - ahead(listed)).mean())
    assert errors[0] > 2 * errors[1] > 8 * errors[2] > 0


def test_a_plan_on_coarse_scenarios_is_near_the_optimum(monkeypatch):
    monkeypatch.setattr(simulation_scorer, "_MANY_STATES", 0)
    agent = PIAAgent(Fleet(5, scenarios=16), rounds=12).learn()
    assert evaluate(Fleet(5, scenarios=0), agent).gap < 0.01


def test_with_a_least_weight_of_1_an_episode_is_of_geometric_length():
    model, generator = make_model("Taxicab"), np.random.default_rng(0)
    rollouts = Rollouts(model, None, 8, generator, discount=0.9, least_weight=1)
    episodes = rollouts.run(5000)[:, LENGTH].sum()
    assert 8 * 5000 / episodes == pytest.approx(10, rel=0.05)


def test_a_policy_that_gives_up_on_an_empty_shelf_is_found_stuck():
    model = make_model("LostSales", lead_time=2, penalty=39)
    sound, trapped = (
        as_policy(Codec(model), rule)
        for rule in (
            lambda state: min(max(20 - state.sum(), 0), 7),
            lambda state: min(max(20 - state.sum(), 0), 7) * (state.sum() > 6),
        )
    )
    usual, generator = np.tile([8, 5], (RECOVERIES, 1)), np.random.default_rng(0)
    stuck = stuck_states(model, trapped, sound, usual, 30, generator)
    assert len(stuck) and not stuck[-1].any()
    assert not len(stuck_states(model, sound, trapped, usual, 30, generator))


@pytest.mark.parametrize(
    ("gain", "noise", "agreeing", "warns"),
    [
        (0, 0.2, 3, False),
        (0, 0.2, 2, True),
        (0.03, 0.2, 9, True),
        (0.04, 0.01, 9, True),
        (0.025, 0.005, 0, False),
    ],
)
def test_a_gap_that_cannot_be_told_needs_another_cause_to_warn(
    monkeypatch, recwarn, gain, noise, agreeing, warns
):
    monkeypatch.setattr(gap_check, "check_gap", lambda *given: Gap(gain, noise, 0.0))
    policy = myopic_policy(make_model("Taxicab"), None)
    gap_check.warn_if_estimated_poor(policy, None, 0, None, [{"agreeing_fits": agreeing}])
    assert [each.category for each in recwarn] == [SojournWarning] * warns


def test_a_rough_estimate_that_found_a_better_policy_says_so(monkeypatch):
    found = Gap(0.0, 0.3, 0.0, lead=0.08, at_least=0.06)
    monkeypatch.setattr(gap_check, "check_gap", lambda *given: found)
    policy = myopic_policy(make_model("Taxicab"), None)
    with pytest.warns(SojournWarning, match="is far from .* up to 39% .* at least 6.0% better"):
        gap_check.warn_if_estimated_poor(policy, None, 0, None, [])


def test_a_w_that_is_wild_beyond_the_runs_does_not_flatter_a_score():
    model = make_model("Taxicab")
    laps = Laps(model, myopic_policy(model, None), None, 0, 8)
    for _ in range(5):
        laps.add(4000)
    for totals in laps._totals:  # as if the one event that balances them never came
        totals[:, SURPRISE] = totals[:, REWARD] - 5 * totals[:, LENGTH]
    assert laps.score() == pytest.approx(9.2, rel=0.02)  # Howard (1960), for always cruising
