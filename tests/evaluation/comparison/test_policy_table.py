"""Policies as tables and as maps. Expected values are closed forms."""

import math

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from own_environments import Season, Shop

from sojourn.agents import ExactAgent
from sojourn.envs import SojournError, TransitionTable, make_model
from sojourn.evaluation import compare, policy_table
from sojourn.evaluation.comparison.names import change_labels


def test_table_gives_each_states_share_of_decisions_and_each_actions_loss(machine_file):
    # A cycle has four decisions in "good" and one in "worn". A day more in "worn" costs 3 - 1.
    table = TransitionTable.from_file(machine_file)
    found = policy_table(table, ExactAgent(table).learn())
    frame = found.to_frame()
    assert frame[["state", "action"]].values.tolist() == [["good", "run"], ["worn", "repair"]]
    assert frame.share.tolist() == pytest.approx([0.8, 0.2])
    assert frame["loss of run"].tolist() == pytest.approx([0, 2])
    assert math.isnan(frame["loss of repair"][0])
    assert str(found).splitlines()[3].split() == ["worn", "repair", "20.00%", "run:", "2"]


def test_action_that_would_be_better_has_a_loss_below_zero(machine_file):
    # Against a gain of -3, a repair costs nothing, and then saves 3 a day for 4 days.
    table = TransitionTable.from_file(machine_file)
    frame = policy_table(table, lambda _: table.action_names.index("run"), limit=1).to_frame()
    assert (frame.state.tolist(), frame["loss of repair"][0]) == (["worn"], pytest.approx(-12))


@pytest.mark.parametrize("discount", [1, 0.9])
def test_table_of_an_episode_lists_its_path_first_and_not_its_end(discount):
    env = gym.make("CliffWalking-v1")
    found = policy_table(env, ExactAgent(env, discount=discount).learn(), discount=discount)
    path, weights = [36, *range(24, 36)], discount ** np.arange(13)
    shares = dict(zip(found.states[:, 0].tolist(), found.shares, strict=True))
    assert len(found) == 48 and set(found.states[:13, 0]) == set(path)
    assert [shares[state] for state in path] == pytest.approx(weights / weights.sum())
    if discount == 1:  # from the start, a wall wastes a step, and the cliff costs 100
        assert found.losses[found.states[:, 0] == 36][0] == pytest.approx([0, 100, 1, 1])


def test_leaving_for_a_class_with_a_lower_gain_loses_without_limit():
    table = TransitionTable.from_pairs([0, 0, 1], [0, 1, 0], [100, 200, 96], np.eye(2)[[0, 1, 1]])
    assert policy_table(table, lambda _: 0).losses[0].tolist() == [0, math.inf]


def test_without_a_table_shares_are_simulated_and_no_loss_is_claimed():
    found = policy_table(make_model("ReentrantLine"), lambda _: [0, 0], limit=5)
    assert len(found) == 5 and found.losses is None and (np.diff(found.shares) <= 0).all()
    assert "shares are simulated" in str(found)


def test_random_policy_has_no_table(machine_file):
    with pytest.raises(SojournError, match="random"):
        policy_table(TransitionTable.from_file(machine_file), np.full((2, 2), 0.5))


@pytest.fixture(scope="module")
def network():
    def feed(jobs):
        return int(jobs[1] >= 2)

    return compare(make_model("CrissCross", buffer=3), [feed], steps=20_000)


def test_map_takes_any_two_coordinates_and_any_slice(network):
    first, second, third = make_model("CrissCross").coordinate_names

    def grid(**options):
        return network.plot_policy("feed", Figure().subplots(), **options).images[0].get_array()

    # Where both classes wait, the action is the rule's own.
    for waiting, action in ((1, 0), (2, 1)):
        assert (grid(over=[first, third], at={second: waiting})[1:, 1:] == action).all()
    assert grid(over=[second, third], at={first: 1})[1].tolist() == [0, 0, 1, 1]
    assert network.policy_table("feed", limit=1).states.tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": ["a", "b"]}, "Unknown coordinate"),
        ({"at": [1]}, "must be a dict"),
        ({"at": {"class 1": 9}}, "from 0 to 3"),
        ({"over": ["class 1", "class 2"], "at": {"class 1": 1}}, "must leave out"),
        ({"part": "left"}, "Unknown part"),
    ],
)
def test_bad_slice_is_refused(network, options, message):
    with pytest.raises(SojournError, match=message):
        network.plot_policy("feed", Figure().subplots(), **options)


def test_map_draws_one_named_part_of_an_action_over_named_values():
    def dear_when_busy(seen):
        return [int(seen[0] + seen[1] < 8), int(seen[2] == Season.BUSY)]

    found = compare(Shop(), [{"rule": dear_when_busy}], steps=20_000)
    ax = Figure().subplots()
    found.plot_policy("rule", ax, over=["stock", "season"], at={"coming": 0}, part="price")
    assert ax.images[0].get_array().tolist() == [[0] * 9, [1] * 9]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["QUIET", "BUSY"]
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["LOW", "HIGH"]
    ax = found.plot_policy("rule", Figure().subplots(), at={"season": "BUSY"}, part="price")
    assert "season = BUSY" in ax.get_xlabel() and ax.images[0].get_array().all()
    assert "season=QUIET)  order=1, price=LOW" in str(found.policy_table("rule"))
    lines = str(found.policy_table("rule")).splitlines()
    assert max(map(len, lines)) <= 80
    lists = [line for line in lines[2:] if line.startswith(" " * 4)]
    assert lists and all(line.rstrip(";")[-1].isdigit() for line in lists)  # no entry is split
    frame = found.policy_table("rule").to_frame()
    assert (frame["state.season"] == frame.state.str.contains("BUSY")).all()


def test_other_actions_are_named_by_the_parts_that_differ():
    taken, *others = (
        np.ravel_multi_index(each, Shop().choices) for each in ([1, 0], [0, 0], [0, 1])
    )
    assert change_labels(Shop(), taken, others) == ["order=0", "order=0, price=HIGH"]


def test_simulated_shares_count_later_decisions_less(monkeypatch):
    # The first decision is in state 0, and all later ones, which weigh as much, in state 1.
    monkeypatch.setattr("sojourn.evaluation.comparison.problem.Problem.table", None)
    table = TransitionTable.from_pairs([0, 1], [0, 0], [0, 1], np.eye(2)[[1, 1]])
    found = policy_table(table, lambda _: 0, discount=0.5)
    assert found.shares == pytest.approx([0.5, 0.5], abs=0.02)
