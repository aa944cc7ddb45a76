import tracemalloc

import numpy as np
import pytest
from plain_models import assert_same_table, unequal_stays
from scipy import sparse

from sojourn.agents import ExactAgent
from sojourn.envs import SemiMarkovEnv, SojournError, TransitionTable

MOVES = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]
PAIRS = {
    "states": [0, 0, 1],
    "actions": [0, 1, 0],
    "rewards": [5, 10, -1],
    "transitions": [[0.5, 0.5], [0, 1], [0, 1]],
}


def test_sparse_input_stays_sparse():
    identity = sparse.identity(100_000, format="csr")
    unequal_stays().rows(0.9)  # compiling is not what is measured
    tracemalloc.start()
    rows = TransitionTable.from_arrays([identity], np.ones((100_000, 1))).rows(0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(rows.rewards / rows.times, 10)
    assert peak < 60e6


def test_minus_infinity_marks_an_illegal_action():
    table = TransitionTable.from_arrays(MOVES, [[5, 10], [-1, -np.inf]])
    assert table.action_masks([[0], [1]]).tolist() == [[1, 1], [1, 0]]
    values = ExactAgent(table, discount=0.95).learn().value([0, 1])
    assert values == pytest.approx([-60 / 7, -20])


def test_a_state_with_no_legal_action_is_named():
    with pytest.raises(SojournError, match="State 1 has no legal action"):
        TransitionTable.from_arrays(MOVES, [[5, 10], [-np.inf, -np.inf]])


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array, sparse.lil_array])
def test_pairs_in_any_order_and_form_give_the_same_table(form):
    backwards = {name: column[::-1] for name, column in PAIRS.items()}
    backwards["transitions"] = form(np.array(backwards["transitions"]))
    expected = TransitionTable.from_arrays(MOVES, [[5, 10], [-1, -np.inf]])
    assert_same_table(TransitionTable.from_pairs(**backwards), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"actions": [0, 0, 0]}, r"Pair 1 \(state 0, action 0\) is listed twice"),
        ({"states": [0, 0, 2]}, r"Pair 2 \(state 2, action 0\) is out of range"),
        ({"actions": [0, -1, 0]}, r"Pair 1 \(state 0, action -1\) is out of range"),
        ({"states": [0, 0.5, 1]}, "whole numbers"),
        ({"rewards": [5, 10]}, r"must have shape \(3,\)"),
        ({"rewards": [5, np.nan, 0]}, "State 0, action 1 has a number that is not finite"),
        ({"rewards": [5, 1e300, 0]}, "larger units"),
        ({"times": [1, 0, 1]}, "State 0, action 1 takes no time"),
        ({"times": [1, -1, 1]}, "negative time"),
        ({"transitions": [[0.5, 0.4], [0, 1], [0, 1]]}, "state 0, action 0 sum to 0.9, not 1"),
        ({"transitions": [[1.5, -0.5], [0, 1], [0, 1]]}, "negative probability"),
        ({"transitions": [[0, 0], [0, 1], [0, 1]]}, "sum to 0"),
        ({"state_vectors": [[1, 2], [1, 2]]}, "same vector"),
    ],
)
def test_faulty_pairs_are_named(change, message):
    with pytest.raises(SojournError, match=message):
        TransitionTable.from_pairs(**{**PAIRS, **change})


def test_arrays_in_another_librarys_layout_are_refused_with_the_shape_wanted():
    with pytest.raises(SojournError, match=r"2 matrices of shape \(3, 3\)"):
        TransitionTable.from_arrays(np.full((3, 2, 3), 1 / 3), np.zeros((3, 2)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nine_ninths_are_accepted(dtype):
    table = TransitionTable.from_arrays(np.full((1, 9, 9), 1 / 9, dtype), np.zeros((9, 1)))
    assert table.transitions.sum(axis=1) == pytest.approx(1, abs=1e-15)


def test_state_vectors_keep_their_order_and_become_the_observations():
    table = TransitionTable.from_pairs(**PAIRS, state_vectors=[[10**6, 3], [-2, 3]])
    env = SemiMarkovEnv(table)
    assert env.reset(seed=0)[0].tolist() == [10**6, 3]
    assert env.step(1)[0].tolist() == [-2, 3]
    assert table.index_of([[-2, 3]]).tolist() == [1]


def test_the_shorter_stay_wins_under_both_criteria():
    assert ExactAgent(unequal_stays()).learn().gain == pytest.approx(1)
    rows = unequal_stays().rows(0.9)
    assert rows.rewards / rows.times == pytest.approx([10, 7.326], abs=1e-3)
