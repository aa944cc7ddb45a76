import gymnasium as gym
import pytest

from sojourn.agents import network_bound, upper_bound
from sojourn.envs import make_model


def test_a_table_gives_the_optimum():
    assert upper_bound(make_model("Taxicab")) == pytest.approx(13.3445, abs=1e-4)  # Howard 1960
    assert upper_bound(gym.make("CliffWalking-v1"), discount=1) == pytest.approx(-13)


def test_without_a_table_it_comes_from_theory_or_is_none():
    line, bandit = make_model("ReentrantLine"), make_model("Bandit", arms=20)
    assert upper_bound(line) == network_bound(line)
    assert upper_bound(bandit, 0.9) == bandit.known_optimum(0.9).value
    assert upper_bound(line, 0.9) is None
    assert upper_bound(gym.make("Pendulum-v1"), 0.9) is None


def test_revenue_is_bounded_by_the_deterministic_lp():
    published = 21_531  # Topaloglu 2009, instance (200, 4, 1.0, 4)
    assert upper_bound(make_model("RevenueManagement"), 1) == pytest.approx(published, abs=1)
