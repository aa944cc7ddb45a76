"""Estimated gaps, against closed forms. Budgets are in steps wherever a figure is held."""

import math
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from counted_time import counted_time

from sojourn.agents.gap_estimate import Budget, Gap, check_gap, find_gap, single_changes
from sojourn.agents.policies import as_policy
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.racing.race import Race
from sojourn.agents.racing.statistics import Estimate
from sojourn.envs import Event, Model, Outcome, Simulator, StationModel
from sojourn.envs.models.codec import Codec
from sojourn.envs.support.errors import SojournError, SojournWarning
from sojourn.evaluation import estimate_gap
from sojourn.evaluation.gap import GapEstimate, _arena_for, _challenger, _describe


class Offers(Model):
    """A fresh offer of 0 to 3 comes at each step. Declining pays 1, so the best mean is 7 / 4."""

    def __init__(self):
        super().__init__(high=[3], n_actions=2)

    def outcomes(self, state, action):
        return [Outcome(0.25, (offer,), state[0] if action else 1.0) for offer in range(4)]


class Upgrade(Model):
    """It pays 1 a step, and 1.1 from the step after an upgrade, which costs that step's pay."""

    def __init__(self):
        super().__init__(high=[1], n_actions=2)

    def outcomes(self, state, action):
        return [Outcome(1.0, (max(state[0], action),), 1.1 if state[0] else 1.0 - action)]


class Walk(Model):
    """Ten steps to the end, at a cost of 1 each. Action 1 succeeds 8 times in 10, and 0 half."""

    def __init__(self):
        super().__init__(high=[10], n_actions=2, costs=True)
        self.terminal_state = (10,)

    def outcomes(self, state, action):
        if state == self.terminal_state:
            return [Outcome(1.0, state)]
        chance = (0.5, 0.8)[action]
        return [Outcome(chance, (state[0] + 1,), -1.0), Outcome(1 - chance, state, -1.0)]


class Repairs(StationModel):
    """Each machine fails at rate 1, costs 1 while down, and is mended at rate 2 or 3."""

    def __init__(self):
        super().__init__(choices=[2, 2], high=[1, 1], costs=True)

    def events(self, state):
        events = []
        for part, is_down in enumerate(state):
            mending = [Event(2.0 + way, {part: -1}, part, way, -1.0) for way in range(2)]
            events += mending if is_down else [Event(1.0, {part: 1})]
        return events


class Guesses(Simulator):
    """Each of 30 parts of the action earns 1 if it matches its coin: 1e9 states and actions."""

    def __init__(self):
        super().__init__(state={"coin": [range(2)] * 30}, actions={"guess": [range(2)] * 30})

    def step(self, state, action, rng):
        earned = 0.0
        for part in range(30):
            earned += state.coin[part] == action.guess[part]
            state.coin[part] = rng.random() < 0.5
        return earned


def found(model, policy, discount=None, steps=20_000, method=find_gap):
    acting = as_policy(Codec(model), policy)
    problem = (model, acting, discount)
    if method is find_gap:
        problem = ModelArena(Codec(model), discount), acting
    return method(*problem, Budget(steps=steps), np.random.default_rng(0))


def only_threes(state):
    return int(np.ravel(state)[0] == 3)


def twos_and_threes(state):
    return int(np.ravel(state)[0] >= 2)


def always(action):
    return lambda state: action


# Under discounting the first offer is 0, and so is declined by both policies.
@pytest.mark.parametrize(
    ("discount", "gap"), [(None, 1 / 6), (0.8, 0.8 * 0.25 / (0.2 + 0.8 * 1.5))]
)
def test_the_gap_and_its_one_cause_are_found(discount, gap):
    estimate = found(Offers(), only_threes, discount)
    assert estimate.mean == pytest.approx(gap, rel=0.15)
    assert estimate.at_least <= gap * 1.02 and abs(estimate.mean - gap) <= estimate.half_width
    (change,) = estimate.changes
    assert change[:4] == ((2,), 0, 1, pytest.approx(1.0))


def test_an_optimal_policy_has_no_gap_and_no_losses():
    estimate = found(Offers(), twos_and_threes)
    assert estimate.mean == estimate.at_least == 0 and estimate.changes == ()
    assert estimate.half_width < 0.01


def test_a_policy_that_has_no_choice_has_no_gap():
    class Forced(Offers):
        def __init__(self):
            Model.__init__(self, high=[3], n_actions=1)

    estimate = found(Forced(), always(0))
    assert estimate.mean == estimate.half_width == 0 and not estimate.failure


def test_a_gain_that_can_be_had_once_is_counted_once():
    estimate = found(Upgrade(), always(0), 0.95, steps=60_000)
    assert estimate.mean == pytest.approx(0.95 * 1.1 - 1, rel=0.1)
    assert 0.03 < estimate.at_least <= 0.95 * 1.1 - 1


def test_the_gap_in_total_cost_is_that_of_the_geometric_waits():
    assert found(Walk(), always(0), 1).mean == pytest.approx(1 - 12.5 / 20, rel=0.15)


def test_single_changes_add_up_over_stations():
    gap = found(Repairs(), always([0, 0]), method=single_changes).gap
    # A machine is down a third of the time, and would be a quarter.
    assert 1 / 2 < gap.mean / (1 - 3 / 4) < 2
    # Mending at rate 3 in place of 2 gains (3 - 2) / 3 for each unit of time, over a stay of 1 / 3.
    advantages = {change.state: change.advantage for change in gap.changes}
    assert advantages[0, 1] == pytest.approx(1 / 9, rel=0.3)
    assert {change.state: change.better for change in gap.changes} == {
        (0, 1): 1,
        (1, 0): 2,
        (1, 1): 3,
    }


def test_changes_in_several_parts_of_an_action_are_made_together():
    def wrong_in_three(coins):
        return np.r_[1 - coins[:3], coins[3:]]

    gap = found(Guesses(), wrong_in_three, steps=40_000, method=single_changes).gap
    assert abs(gap.mean - 3 / 27) < 0.03
    assert gap.changes[0].advantage == pytest.approx(3)


def test_a_random_policy_is_judged_by_the_actions_that_it_draws():
    class Coin:
        def action_probabilities(self, observations):
            return np.full((len(observations), 2), 0.5)

    gap = found(Offers(), Coin(), method=single_changes).gap
    assert gap.mean == pytest.approx(1.75 / 1.25 - 1, rel=0.2)


def test_the_interval_of_a_lead_covers_the_true_difference():
    model = Offers()
    pair = tuple(as_policy(Codec(model), each) for each in (twos_and_threes, only_threes))
    generator = np.random.default_rng(0)
    arena = ModelArena(Codec(model), None)
    leads = [Race(arena, pair, Budget(steps=900), generator, False).lead(0, 1) for _ in range(20)]
    assert sum(abs(lead.mean - 0.25) <= lead.half_width < 0.15 for lead in leads) >= 17


def test_the_planners_check_tells_poor_from_good_and_a_seed_fixes_it():
    model = Offers()
    poor, again, good = (
        check_gap(model, as_policy(Codec(model), policy), None, seed=1)
        for policy in ([0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 1, 1])
    )
    assert poor.is_poor and poor == again
    assert not good.is_poor and good.mean + good.half_width < 0.02


def test_a_small_problem_gets_its_exact_gap():
    exact = estimate_gap(Offers(), only_threes, seconds=10)
    assert exact.is_exact and (exact.mean, exact.half_width) == (pytest.approx(1 / 6), 0)
    assert "In state (2), action 1 gains 1 over 0." in str(exact)


@pytest.mark.parametrize(
    ("model", "discount", "cause"),
    [(Offers(), None, "raise seconds"), (Walk(), 1, "raise seconds")],
)
def test_with_no_time_there_is_a_warning_and_no_figure(model, discount, cause):
    with pytest.warns(SojournWarning, match=cause):
        estimate = estimate_gap(model, always(0), discount, seconds=1e-6, use_table=False)
    assert math.isnan(estimate.mean) and str(estimate) == estimate.warning


def test_a_policy_that_never_ends_has_no_figure():
    class Stalls(Walk):
        def outcomes(self, state, action):
            return super().outcomes(state, 1) if action or state[0] else [Outcome(1.0, state, -1.0)]

    gap = found(Stalls(), np.zeros(11, int), 1, steps=10_000)
    assert math.isnan(gap.mean) and "end" in gap.failure


def test_a_policy_with_a_memory_is_refused():
    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.zeros(len(observation), int), np.zeros(len(observation))

    with pytest.raises(SojournError, match="has a memory"):
        estimate_gap(Offers(), Recurrent())


def test_where_nothing_better_is_found_there_is_no_interval():
    with counted_time(step=1e-4):
        gap = estimate_gap(Offers(), twos_and_threes, seconds=3, use_table=False)
    assert (gap.mean, gap.at_least) == (0, 0) and math.isnan(gap.half_width)
    assert str(gap) == "No better policy was found in 3 seconds."


def test_a_bound_from_theory_gives_the_other_end():
    class Bounded(Offers):
        def known_bound(self, discount=None):
            return 1.8

    with counted_time(step=1e-4):
        gap = estimate_gap(Bounded(), only_threes, seconds=4, use_table=False)
    assert 0.1 < gap.at_least <= 1 / 6 < 0.2 <= gap.at_most < 0.3


@pytest.mark.parametrize(("mean", "upper", "most"), [(2, 3, 2), (-2, -1, 2 / 3), (-2, 3, 4)])
def test_the_upper_end_holds_for_every_value_in_the_interval(mean, upper, most):
    value = Estimate(mean, 1 / Estimate(0, 1).half_width)  # the mean, give or take 1
    assert _describe(Gap(0, 0, 0, value=value), upper, 1).at_most == pytest.approx(most)


class RealOffers(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offer = self.np_random.random(1, np.float32)
        return self.offer, {}

    def step(self, action):
        reward = self.offer[0] if action else 0.5
        return self.reset()[0], reward, False, False, {}


@pytest.mark.parametrize("action", [2, 0.7, math.nan])
def test_an_action_outside_the_space_is_refused_as_in_simulate(action):
    with pytest.raises(SojournError, match="outside the action space"):
        estimate_gap(RealOffers(), lambda offer: action, seconds=1)


def test_a_plain_environment_gets_the_lead_of_direct_search():
    arena, policy = _arena_for(RealOffers(), always(0), None)
    generator = np.random.default_rng(0)
    challenge = partial(_challenger, arena, generator)
    gap = find_gap(arena, policy, Budget(steps=60_000), generator, challenge)
    assert 0.15 < gap.at_least < 0.625 / 0.5 - 1 and "only the lead" in gap.doubt


def test_a_rough_estimate_does_not_lead_with_its_middle():
    assert str(GapEstimate(0.0, 0.62)) == "Estimated gap: up to 62% of the policy's value."
    assert "10.0% ± 6.0%" in str(GapEstimate(0.1, 0.06))
