import numpy as np
import pytest

from sojourn.envs import Model, Outcome, SojournError, make_model
from sojourn.envs.catalogue.criss_cross import CrissCross
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.process import legal_actions
from sojourn.envs.tables import expanding


@pytest.fixture(autouse=True)
def three_threads_and_small_blocks(monkeypatch):
    monkeypatch.setattr(expanding, "thread_count", lambda: 3)
    monkeypatch.setattr(expanding, "_BLOCK_ENTRIES", 300)


class HalfListed(CrissCross):
    def list_states(self):
        return super().list_states()[:400]


@pytest.mark.parametrize("kind", [CrissCross, HalfListed])
@pytest.mark.parametrize("overrun", [4, 0])
def test_rows_written_by_several_threads_are_the_models_outcomes(kind, overrun, monkeypatch):
    monkeypatch.setattr(expanding, "_OVERRUN", overrun)
    model = kind(buffer=8)
    table = model.table
    assert table.n_states == 9**3
    states = [tuple(state) for state in table.state_vectors.tolist()]
    pairs = [(state, action) for state in states for action in model.actions(state)]
    assert table.pair_actions.tolist() == [action for _, action in pairs]
    expected, rewards = np.zeros(table.transitions.shape), np.zeros(len(pairs))
    for pair, (state, action) in enumerate(pairs):
        for each in model.outcomes(state, action):
            expected[pair, states.index(tuple(each.next_state))] += each.probability
            rewards[pair] += each.probability * each.reward_rate * each.time
    assert np.allclose(table.transitions.toarray(), expected)
    assert np.allclose(table.rewards, rewards)


def test_a_block_of_states_with_very_many_outcomes_is_cut_short_for_the_watch():
    class Fanning(Model):
        def actions(self, state):
            return [0]

        def outcomes(self, state, action):
            return [Outcome(0.001, (target,)) for target in range(1000)]

    model = Fanning(high=[999], n_actions=1)
    index = StateIndex(model.low, model.high, np.arange(1000)[:, None])
    assert expanding.expand(model, index, None, watch=lambda *sizes: True).count < 10


def test_a_fault_that_another_thread_meets_is_named():
    model = make_model("CrissCross", buffer=8)
    index, actions = model.table.state_index, np.zeros(9**3, int)
    actions = legal_actions(model, index.states, actions)
    actions[81] = 1  # (1, 0, 0) has no job of class 3 to serve
    with pytest.raises(SojournError, match=r"state \(1, 0, 0\)"):
        expanding.expand(model, index, None, policy=actions, room=(1, 1))
