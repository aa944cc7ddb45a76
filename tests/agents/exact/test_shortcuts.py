"""The quick routes of the exact solver, against QuantEcon and against closed forms."""

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse

from sojourn.agents import ExactAgent
from sojourn.agents.chains.residuals import PolicyValue
from sojourn.agents.exact import proof
from sojourn.envs import TransitionTable


@pytest.mark.parametrize(("seed", "discount"), [(0, 0.3), (1, 0.999), (2, 0.999)])
def test_sweeps_in_place_lead_to_the_optimum(seed, discount):
    generator, count = np.random.default_rng(seed), 5000  # enough states for sweeps to be used
    states, actions = np.divmod(np.arange(3 * count), 3)
    targets = (states[:, None] + generator.integers(-3, 4, (len(states), 3))).clip(0, count - 1)
    chances = generator.dirichlet(np.ones(3), len(states))
    moves = sparse.csr_matrix((chances.ravel(), (np.arange(9 * count) // 3, targets.ravel())))
    rewards = generator.normal(size=len(states))
    expected = DiscreteDP(rewards, moves, discount, states, actions).solve("pi", max_iter=5000).v
    table = TransitionTable.from_pairs(states, actions, rewards, moves)
    agent = ExactAgent(table, discount=discount).learn()
    assert agent.value(np.arange(count)) == pytest.approx(expected, rel=1e-7, abs=1e-9)


def is_proved(choice, values, waiting=-1.0):
    """State 0 pays 1 a try to leave with chance 1/4 or 1/2, or waits. State 1 ends for nothing."""
    moves = [[0.75, 0.25, 0], [0.5, 0.5, 0], [1, 0, 0], [0, 0, 1], [0, 0, 1]]
    pairs = [0, 0, 0, 1, 2], [0, 1, 2, 0, 0], [-1, -1, waiting, 0, 0], moves
    rows = TransitionTable.from_pairs(*pairs).rows(1.0)
    value = PolicyValue.plain(np.array(values, float))
    return proof.is_proved(rows, np.array([choice, 3, 4]), value, 1e-6)


def test_the_proof_of_a_total_passes_only_the_optimum_and_its_policy():
    assert is_proved(1, [-2, 0, 0])
    assert not is_proved(0, [-4, 0, 0])  # a policy's own value
    assert not is_proved(0, [-2, 0, 0])  # the optimum, with another policy
    assert not is_proved(2, [-2, 0, 0])  # or with one that never ends
    assert not is_proved(1, [-2.00001, 0, 0])
    assert not is_proved(1, [-1.99999, 0, 0])
    assert not is_proved(1, [-2, 0, 0], waiting=0.0)  # waiting for ever is worth more
