"""Maps, tables and rollouts where no state is met often."""

import html
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from sojourn.envs import Model, Outcome, Real, Simulator, make_model
from sojourn.evaluation import compare, policy_table


class Walk(Model):
    """Whatever is done, the level walks up from 0 and the noise jumps. Acting pays from 900 on."""

    def __init__(self, noise, stride):
        names = {"coordinate_names": ["noise", "level"], "action_names": ["wait", "act"]}
        super().__init__(high=[noise - 1, 999], n_actions=2, **names)
        self.noise, self.stride = noise, stride

    def actions(self, state):
        return [0, 1]

    def outcomes(self, state, action):
        noise, level = state
        reward = float(action == (level >= 900)) + noise % 2
        return [
            Outcome(0.5, ((2 * noise + k) % self.noise, (level + k * self.stride) % 1000), reward)
            for k in (0, 1)
        ]


def threshold(seen):
    return int(seen[1] >= 900)


@pytest.fixture(scope="module")
def slow():
    """A short run never gets as far as the threshold."""
    return compare(Walk(2, 1), [threshold, {"eager": lambda seen: int(seen[1] % 2)}], steps=2000)


def test_a_wide_map_is_thinned_and_shows_where_the_action_changes(slow):
    ax = slow.plot_policy("threshold", Figure().subplots())
    grid, (*_, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    assert len(grid) <= 41 and bottom < 25 and top > 974
    levels = np.linspace(bottom, top, 2 * len(grid) + 1)[1::2]
    assert (grid.max(axis=1) == (levels >= 900)).all()


def test_a_rollout_shows_the_actions(slow):
    ax = slow.plot_rollout("eager", Figure().subplots())
    (actions,) = ax.child_axes
    assert (actions.lines[0].get_ydata() == ax.lines[1].get_ydata() % 2).all()
    assert [label.get_text() for label in actions.get_yticklabels()] == ["wait", "act"]


def test_where_no_state_is_met_often_the_table_shows_what_the_action_depends_on(slow):
    without_table = str(policy_table(Walk(10**9 + 7, 371), threshold))
    for text in (without_table, html.unescape(re.sub("<.*?>", " ", slow.to_html()))):
        words = " ".join(text.split())
        # A sample may miss the last few levels below the threshold.
        assert re.search(r"level <= 89\d wait \(100%\) \S+ level >= (89\d|900) act \(100%\)", words)


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")
def test_an_action_of_many_parts_is_drawn_and_listed_part_by_part():
    model = make_model("RestlessBandit", arms=70)  # whose actions are too many to number
    result = compare(model, ["costliest-first"], steps=500, gap_seconds=0)
    grid = result.plot_policy("costliest-first", Figure().subplots()).images[0].get_array()
    assert grid.shape == (8, 8) and (grid.min(), grid.max()) == (0, 1)
    assert re.search(r"action\[\d+\]=1 \(\d+%\)", result.to_html())


def test_real_coordinates_are_drawn_in_their_own_units():
    class Tank(Simulator):
        def __init__(self):
            state = {"level": Real(5, 25), "price": Real(-1, 1), "rain": Real(0, 0.5)}
            super().__init__(state=state, actions=range(2))

        def step(self, state, action, rng):
            state.level, state.price = rng.uniform(5, 25), rng.uniform(-1, 1)
            return action * state.price

    rule = {"rule": lambda seen: int(seen[0] + 10 * seen[1] > 15)}
    result = compare(Tank(), rule, steps=2000, gap_seconds=0)
    ax = result.plot_policy("rule", Figure().subplots(), over=["level", "price"], at={"rain": 0.25})
    assert ax.images[0].get_extent() == pytest.approx([5, 25, -1, 1], rel=0.06)
    assert ax.get_xlabel() == "level (rain = 0.25)"
    levels = result.plot_rollout("rule", Figure().subplots()).lines[0].get_ydata()
    assert 5 <= levels.min() < levels.max() <= 25
