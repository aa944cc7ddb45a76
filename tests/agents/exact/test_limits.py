"""Exact figures say when they rest on a limit that only stands in for none."""

import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import Model, Outcome, SojournWarning
from sojourn.evaluation import estimate_gap, evaluate


class Queue(Model):
    """Action 0 serves faster than jobs come, at a price. Action 1 is as fast as they come."""

    unlimited = True

    def __init__(self, top, price):
        super().__init__(high=[top], n_actions=2, start=(0,))
        self.price = price

    def outcomes(self, state, action):
        (jobs,), up = state, (0.25, 0.5)[action]
        cost = jobs + self.price * (action == 0)
        yield Outcome(up, (min(jobs + 1, self.high[0]),), -cost)
        yield Outcome(1 - up, (max(jobs - 1, 0),), -cost)


def test_a_policy_that_stays_clear_of_the_limit_is_scored_in_silence():
    queue = Queue(2000, 0)
    assert ExactAgent(queue).learn().gain == pytest.approx(-0.5)  # rho / (1 - rho), at 1 / 3
    assert evaluate(queue, lambda _: 0, discount=0.9).gap == pytest.approx(0)


def test_a_policy_that_meets_the_limit_is_told_how_often():
    with pytest.warns(SojournWarning, match="This policy spends 5.00% of its time at a limit"):
        assert evaluate(Queue(19, 0), lambda _: 1).gain == pytest.approx(-9.5)


@pytest.mark.parametrize(
    "ask",
    [lambda queue: ExactAgent(queue).learn(), lambda queue: evaluate(queue, lambda _: 0).gap],
)
def test_an_optimum_that_profits_from_the_limit_says_so(ask):
    with pytest.warns(SojournWarning, match="The optimal policy spends 5.00%"):
        ask(Queue(19, 1000))


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")
def test_a_gap_to_such_an_optimum_is_not_called_exact():
    assert not estimate_gap(Queue(19, 1000), lambda _: 0, seconds=0.5).is_exact
