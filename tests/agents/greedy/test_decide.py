"""Scoring an action from another's outcomes gives what the transition table gives."""

import numpy as np
import pytest

from sojourn.agents.bases.quadratic_form import quadratic_form
from sojourn.agents.greedy.policy import FittedValue
from sojourn.envs import Model, Outcome


class Orders(Model):
    """Demand moves the first two coordinates, and an action sets the third or the fourth.

    The first action may bear a vast penalty, and one action may have other chances.
    """

    def __init__(self, seed):
        super().__init__(high=[3, 2, 3, 3], n_actions=6)
        rng = np.random.default_rng(seed)
        self.chances = np.tile(np.r_[rng.dirichlet(np.ones(3)), 0], (6, 1))
        self.chances[rng.integers(6), :3] = (
            rng.dirichlet(np.ones(3)) if seed % 2 else self.chances[0, :3]
        )
        self.fees = rng.integers(2, size=6) * rng.normal(size=6)
        self.fees[0] += 1e15 * (seed % 3 == 0)
        self.times = rng.uniform(0.5, 2, 4)

    def outcomes(self, state, action):
        stock, _, due, later = state
        placed = (action, later) if action < 4 else (0, (later + action) % 4)
        return [
            Outcome(
                chance,
                (min(max(stock - demand, 0) + due, 3), demand % 3, *placed),
                min(stock, demand) - self.fees[action],
                reward_rate=-stock,
                time=self.times[demand],
            )
            for demand, chance in enumerate(self.chances[action])
        ]

    def list_states(self):
        return np.indices(self.high + 1).reshape(4, -1).T


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("seed", range(6))
def test_the_best_of_alike_actions_is_the_best_in_the_table(seed, discount):
    model = Orders(seed)
    rows = model.table.rows(discount)
    features = quadratic_form(model, rows.states)
    coefficients = np.random.default_rng(seed).normal(size=features.size)
    w = features.matrix(rows.states) @ coefficients
    scores = (rows.rewards + rows.transitions @ w - w[rows.pair_states]) / rows.times
    actions, delta = FittedValue(features, coefficients, discount).maximize(rows.states)
    best = scores.reshape(-1, 6).max(axis=1)
    assert scores[rows.pairs_of(actions)] == pytest.approx(best)
    assert delta == pytest.approx(best)
    assert actions.max() > 0
