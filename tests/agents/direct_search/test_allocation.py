"""Networks and lookahead on a model whose action has parts that share a constraint."""

import numpy as np
import pytest

from sojourn.agents.direct_search.like_parts import Entries, columns_of
from sojourn.agents.direct_search.modelled import NetworkPolicy
from sojourn.agents.direct_search.network import Network
from sojourn.agents.greedy.lookahead import Lookahead
from sojourn.envs import Model, Outcome, Simulator, make_model
from sojourn.envs.models.codec import Codec


def asking_for(model, amounts):
    parts, none = len(amounts), np.zeros(0, np.int64)
    edges = np.zeros(parts, np.int64), -1 - np.arange(parts), np.arange(parts + 1)
    ends = np.zeros(parts), np.array(model.choices) - 1.0, np.zeros(parts, bool)
    network = Network(len(model.high), none.reshape(0, 2), none.astype(bool), *edges, *ends)
    return NetworkPolicy(Codec(model), network, np.array(amounts, float))


@pytest.mark.parametrize(
    ("stock", "shipped"), [(40, [8, 8, 8, 4, 2]), (20, [6, 6, 6, 2, 0]), (6, [2, 2, 2, 0, 0])]
)
def test_stores_fall_equally_short_and_the_order_is_left_alone(stock, shipped):
    model = make_model("Warehouse", stores=5)
    state = np.array(model.start)
    state[0] = stock
    assert asking_for(model, [17, 8, 8, 8, 4, 2])(state).tolist() == [17, *shipped]


def test_like_parts_are_found_by_their_indices_or_by_runs_of_equal_ranges():
    def columns(names, high):
        flags = np.zeros(len(names), bool)
        entries = Entries(names, np.zeros(len(names)), np.array(high), flags, flags)
        return columns_of(entries, 3).tolist()

    by_index = ["day", *(f"due[{store}][{wait}]" for store in range(3) for wait in range(2))]
    assert columns(by_index, [7] + [5] * 6) == [[1, 2], [3, 4], [5, 6]]
    assert columns([f"x[{k}]" for k in range(7)], [7, 9, 9, 9, 5, 5, 5]) == [[1, 4], [2, 5], [3, 6]]


class Seed(Model):
    """Action 1 plants, at a cost of 1. The crop of 5 comes three steps later."""

    def __init__(self):
        super().__init__(high=[3], n_actions=2)

    def outcomes(self, state, action):
        if state[0] == 0:
            return [Outcome(1.0, (action,), -1.0 * action)]
        return [Outcome(1.0, ((state[0] + 1) % 4,), 5.0 * (state[0] == 3))]


@pytest.mark.parametrize(("depth", "discount", "plants"), [(3, 0.9, 0), (4, 0.9, 1), (4, 0.5, 0)])
def test_a_lookahead_acts_on_what_lies_within_its_depth(depth, discount, plants):
    assert Lookahead(Codec(Seed()), discount, depth=depth, scenarios=2)([0]) == plants


class Lottery(Simulator):
    """Two tickets are picked from 30, and only number 11 wins."""

    def __init__(self):
        super().__init__(state={"day": range(2)}, actions=[range(30)] * 2)

    def step(self, state, action, rng):
        return 1.0 * (action[0] == 11) + 1.0 * (action[1] == 11)


def test_a_lookahead_tries_every_choice_of_a_few_parts():
    assert Lookahead(Codec(Lottery()), 0.9)([0]).tolist() == [11, 11]
