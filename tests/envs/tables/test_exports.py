import numpy as np
import pytest
from plain_models import Workshop, best_by_enumeration, unequal_stays
from quantecon.markov import DiscreteDP

from sojourn.envs import OneClock, SemiMarkovEnv, SojournWarning, TransitionTable

MOVES = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]]


def test_quantecon_solves_the_export():
    table = TransitionTable.from_arrays(MOVES, [[5, 10], [-1, -np.inf]])
    solved = DiscreteDP(beta=0.95, **table.to_quantecon()).solve()
    assert solved.v == pytest.approx([-60 / 7, -20])


def test_quantecon_finds_the_semi_markov_optimum_on_one_clock():
    env = OneClock(SemiMarkovEnv(Workshop()), discount=0.9)
    solved = DiscreteDP(beta=env.step_discount, **env.unwrapped.table.to_quantecon()).solve()
    assert solved.v == pytest.approx(best_by_enumeration(Workshop(), 0.9), rel=1e-6)


def test_mdptoolbox_form_fills_an_illegal_action_with_its_replacement():
    moves = [[[0.5, 0.5], [0.25, 0.75]], [[0, 1], [0, 0]]]
    table = TransitionTable.from_arrays(moves, [[5, 10], [-1, -np.inf]])
    transitions, rewards = table.to_mdptoolbox()
    assert [each.toarray().tolist() for each in transitions] == [moves[0], [[0, 1], [0.25, 0.75]]]
    assert rewards.tolist() == [[5, 10], [-1, -1]]


@pytest.mark.parametrize("export", ["to_quantecon", "to_mdptoolbox"])
def test_exports_warn_of_unequal_stays_at_the_callers_line(export):
    with pytest.warns(SojournWarning, match="sojourn.envs.OneClock") as caught:
        getattr(unequal_stays(), export)()
    assert caught[0].filename == __file__


def test_editing_an_export_leaves_the_table_alone():
    table = TransitionTable.from_arrays(MOVES, [[5, 10], [-1, 0]])
    arrays = table.to_quantecon()
    arrays["R"][:] = arrays["Q"].data[:] = 0
    assert (table.rewards.sum(), table.transitions.sum()) == (14, 4)
