"""Actions of many parts, up to more than can be numbered."""

import numpy as np
import pytest

from sojourn.agents.greedy.policy import myopic_policy
from sojourn.agents.policies import as_policy
from sojourn.envs import (
    FiniteHorizon,
    Rule,
    SemiMarkovEnv,
    SemiMarkovVectorEnv,
    Simulator,
    SojournError,
    SojournWarning,
    TooLargeError,
    check_model,
)
from sojourn.envs.engine.rollout_loop import LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.evaluation import simulate


class Share(Simulator):
    """A stock is shared out, and a unit earns k + 1 from the kth taker. Then it is drawn afresh."""

    def __init__(self, takers, least=0, most=10**6):
        self.least, self.most = least, most
        parts = {"give": [range(4)] * takers}
        super().__init__(state={"stock": range(1, 8)}, actions=parts, start={"stock": 5})

    def legal(self, state, action):
        return min(self.least, state.stock) <= action.give.sum() <= min(self.most, state.stock)

    def step(self, state, action, rng):
        state.stock = rng.integers(1, 8)
        return (action.give * np.arange(1, len(action.give) + 1)).sum()


def given(takers, **amounts):
    action = np.zeros(takers, np.int64)
    for name, amount in amounts.items():
        action[int(name[1:])] = amount
    return action


def one_to_the_last(parameters, state):
    return np.zeros(int(parameters[0]) - 1), 1


def gain(model, policy):
    totals = Rollouts(model, policy, 4, np.random.default_rng(0)).run(200).sum(axis=0)
    return totals[REWARD] / totals[LENGTH]


@pytest.mark.parametrize("takers", [5, 20, 300])
@pytest.mark.parametrize("horizon", [False, True])
def test_a_step_takes_the_parts_and_mends_them_from_the_first(takers, horizon):
    env = SemiMarkovEnv(Share(takers), render_mode="ansi")
    env = FiniteHorizon(env, 3) if horizon else env
    env.reset(seed=0)
    _, reward, _, _, info = env.step(given(takers, k1=2, k4=3))
    assert (reward, info["illegal_action"]) == (2 * 2 + 3 * 5, False)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.full(takers, 3))
    assert (reward, info["illegal_action"]) == (3 * 1 + 2 * 2, True)
    assert "give=[3, 2, 0" in env.render()


def test_the_legal_actions_are_those_within_the_stock():
    assert Share(3).actions((1,)) == [0, 1, 4, 16]


def test_copies_take_hundreds_of_parts():
    envs = SemiMarkovVectorEnv(Share(300), 2)
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(np.array([given(300, k299=3), np.full(300, 3)]))
    assert rewards.tolist() == [900, 7] and info["illegal_action"].tolist() == [False, True]
    strict = SemiMarkovEnv(Share(300), strict=True)
    strict.reset(seed=0)
    with pytest.raises(SojournError, match=r"give=\[3, 3, .* is not legal"):
        strict.step(np.full(300, 3))


@pytest.mark.parametrize("takers", [2, 5, 300])
def test_each_mask_is_right_while_the_other_parts_are_least(takers):
    env = SemiMarkovEnv(Share(takers))
    assert env.reset(options={"state": [1]})[1]["action_mask"].tolist() == [1, 1, 0, 0] * takers
    masks = env.model.action_masks([[2], [7]])
    assert masks.tolist() == [[1, 1, 1, 0] * takers, [1] * 4 * takers]


def test_a_mask_hides_no_choice_where_the_least_action_is_illegal():
    env = SemiMarkovEnv(Share(300, least=7))
    assert env.reset(options={"state": [7]})[1]["action_mask"].all()
    _, reward, _, _, info = env.step(np.zeros(300, int))
    assert info["illegal_action"] and reward == 298 + 3 * 299 + 3 * 300


@pytest.mark.parametrize("takers", [5, 300])
def test_a_rule_may_return_the_parts(takers):
    model = Share(takers)
    rule = Rule(model, one_to_the_last, [takers])
    assert rule([3.0]).tolist() == [0] * (takers - 1) + [1]
    assert gain(model, rule) == takers
    with pytest.raises(SojournError, match="one number for each part"):
        Rule(model, one_to_the_last, [takers + 1])([3.0])


def test_a_python_policy_runs_on_hundreds_of_parts():
    model = Share(300)
    policy = as_policy(SemiMarkovEnv(model).codec, lambda observation: given(300, k7=1))
    assert gain(model, policy) == 8


def test_the_greedy_search_gives_a_shared_stock_to_those_who_pay_most():
    model = Share(100)
    policy = myopic_policy(model, None)
    assert policy([6.0]).tolist() == given(100, k98=3, k99=3).tolist()
    capped = Share(100, most=1)
    assert gain(capped, myopic_policy(capped, None)) == 100


def test_what_lists_actions_refuses_hundreds_of_parts():
    model = Share(300)
    for ask in (lambda: model.table, lambda: model.actions((5,)), lambda: model.outcomes((5,), 0)):
        with pytest.raises(TooLargeError, match="actions"):
            ask()
    assert not check_model(model, max_states=50).complete


def one_too_many(parameters, state):
    return 3, state[0] - 2, 0, 0, 3


@pytest.mark.parametrize("compiled", [False, True])
def test_simulate_says_how_often_a_policy_is_illegal(compiled):
    model = Share(5)
    policy = Rule(model, one_too_many) if compiled else lambda observation: [3] * 5
    with pytest.warns(SojournWarning, match="About 100% of the policy's actions were illegal"):
        simulate(model, policy, steps=2000)


def test_a_share_of_illegal_actions_too_small_for_a_warning_is_still_given():
    found = simulate(Share(5), lambda observation: [3, 0, 0, 0, 0], steps=5000)
    assert found.illegal_share == pytest.approx(2 / 7, abs=0.03)  # of stocks from 1 to 7


def test_absurd_steps_are_refused():
    with pytest.raises(SojournError, match="steps must be a whole number from 1 to"):
        simulate(Share(5), lambda observation: [0] * 5, steps=10**30)
