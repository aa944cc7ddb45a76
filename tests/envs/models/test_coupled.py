import pickle

import gymnasium as gym
import numpy as np
import pytest
from coupled_models import RandomParts
from gymnasium.utils.env_checker import check_env

from sojourn.envs import (
    Coupled,
    FiniteHorizon,
    Model,
    Outcome,
    SemiMarkovEnv,
    Simulator,
    SojournError,
    TooLargeError,
    TransitionTable,
    check_model,
    make_model,
)
from sojourn.envs.tables.exploring import rows_of


class Coin(Model):
    """Action 1 tosses it, and heads pays 1."""

    def __init__(self, heads=0.5, time=1.0):
        super().__init__(high=[1], n_actions=2)
        self.heads, self.time = heads, time

    def outcomes(self, state, action):
        if not action:
            return [Outcome(1.0, state, time=self.time)]
        return [Outcome(self.heads, (1,), 1.0), Outcome(1 - self.heads, (0,))]


class Shelf(Simulator):
    def __init__(self):
        super().__init__(
            state={"stock": range(-1, 3), "last": range(2)},
            actions={"order": range(1, 3), "sell": range(2)},
            start={"stock": 1},
        )

    def legal(self, state, action):
        return action.order == 1 or action.sell == 0

    def step(self, state, action, rng):
        state.last = action.sell
        state.stock = max(min(state.stock + action.order - rng.integers(1, 3) - action.sell, 2), -1)
        return state.stock + 2.0 * action.sell


@pytest.mark.parametrize("seed", range(6))
def test_the_table_is_the_product_of_the_parts_tables_within_the_budget(seed):
    parts = RandomParts(seed)
    table, product = parts.model.table, parts.product()
    assert np.array_equal(table.pair_states, product.pair_states)
    assert np.array_equal(table.pair_actions, product.pair_actions)
    assert np.allclose(table.rewards, product.rewards)
    assert np.allclose(table.transitions.toarray(), product.transitions.toarray())


def test_observations_and_actions_are_the_parts_own_end_to_end():
    shelf = Shelf()
    model = Coupled([Coin(1.0), shelf], 1, lambda part, k: k[0] - 1 if part is shelf else k)
    check_model(model)
    env = SemiMarkovEnv(model)
    assert env.action_space == gym.spaces.MultiDiscrete([2, 2, 2], start=[0, 1, 0])
    assert env.reset(seed=0)[0].tolist() == [0, 1, 0]
    legal = [(0, 0, 0), (0, 0, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1)]
    assert model.actions((0, 1, 0)) == np.ravel_multi_index(np.transpose(legal), (2, 2, 2)).tolist()
    (coin, stock, last), reward, *_ = env.step([1, 1, 1])
    assert (coin, last, reward) == (1, 1, 1 + stock + 2)


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("horizon", [False, True])
def test_an_action_over_the_budget_serves_the_parts_in_order(count, horizon):
    model = Coupled([Coin(1.0)] * count, budget=2)
    env = SemiMarkovEnv(FiniteHorizon(model, 5) if horizon else model)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    observation, reward, _, _, info = pickle.loads(pickle.dumps(env)).step(np.ones(count, int))
    assert observation[:count].tolist() == [1, 1] + [0] * (count - 2)
    assert reward == 2
    assert info["illegal_action"]


def test_parts_draw_independently_and_are_paid_for_the_outcome_that_came():
    heads = np.linspace(0.1, 0.9, 70)
    env = SemiMarkovEnv(Coupled(map(Coin, heads), budget=70))
    env.reset(seed=0)
    tosses, rewards = zip(*(env.step(np.ones(70, int))[:2] for _ in range(2000)), strict=True)
    assert np.array_equal(np.sum(tosses, axis=1), rewards)
    assert np.abs(np.mean(tosses, axis=0) - heads).max() < 0.045
    assert np.abs(np.corrcoef(np.transpose(tosses)) - np.eye(70)).max() < 0.1


def test_scenarios_give_each_part_its_own_chances_to_within_a_stratum():
    heads = np.linspace(0.1, 0.9, 20)
    model = Coupled(map(Coin, heads), budget=20)
    rows = rows_of(model, model.start_states, None, np.array([2**20 - 1]))
    assert np.abs(rows.transitions @ rows.states - heads).max() <= 1 / 32


def test_uses_that_add_up_to_the_budget_fit_in_it_despite_rounding():
    assert 7 in Coupled([Coin()] * 3, 0.3, lambda _, action: 0.1 * action).actions((0, 0, 0))


def test_random_starts_are_independent():
    part = TransitionTable.from_arrays([np.eye(2)], [0.0, 1.0], start=[0.25, 0.75])
    assert Coupled([part] * 2, 0).table.start_distribution * 16 == pytest.approx([1, 3, 3, 9])
    with pytest.raises(TooLargeError, match="Give each part one start"):
        Coupled([part] * 20, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], 1), "list of models"),
        ((Coin(), 1), "list of models"),
        (([Coin], 1), "Part 0 is a type"),
        (([Coin()], "two"), "budget must be a number"),
        (([Coin()], np.nan), "budget must be a number"),
        (([Coin()], [1, 2]), "together with a function"),
        (([Coin()], [1, 2], lambda _, k: k), "must return 2 finite"),
        (([Coin()], 1, lambda _, k: None), "it returned None"),
        (([Coin()], -1), "cannot use less than"),
        (([Coin()], [1, 1], lambda _, k: (k, 1 - k)), "no one action uses least"),
        (([Coin(), Coin(time=2.0)], 1), r"part 1 \(Coin\)"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(arguments, message):
    with pytest.raises(SojournError, match=message):
        Coupled(*arguments)


def test_a_part_with_no_table_is_refused():
    with pytest.raises(TooLargeError, match="Part 0"):
        Coupled([make_model("ReentrantLine")], 1)
