"""Actions too many to list, where a basis would be one that NumPy computes."""

import numpy as np
import pytest

from sojourn.agents import FunctionBasis, PIAAgent
from sojourn.agents.auto_weights import fitter
from sojourn.agents.bases import layout
from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.solvers.contest import FITTED, Contest
from sojourn.envs import Coupled, TransitionTable
from sojourn.envs.models.codec import Codec

pytestmark = pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")


@pytest.fixture(scope="module")
def switches():
    """63 switches that each pay 1 while on. The first steps through 12 states."""
    cycles = (np.roll(np.eye(size), 1, axis=1) for size in (12, 1))
    first, other = (
        TransitionTable.from_arrays([moves] * 2, [[0, 1]] * len(moves), order="action-first")
        for moves in cycles
    )
    return Coupled([first] + [other] * 62, 63)


def test_a_basis_shrinks_until_it_is_compiled_and_has_no_features_of_the_model(
    switches, monkeypatch
):
    monkeypatch.setattr(layout, "_LARGEST_LOOKUP", 2 * (12 + 62))
    monkeypatch.setattr(fitter, "offered_by", lambda model: FunctionBasis(lambda x: x[:, 0] % 2))
    agent = PIAAgent(switches, rounds=1).learn()
    assert agent(np.zeros(63)).all()


def test_the_race_goes_on_if_no_basis_can_be_compiled(switches, monkeypatch):
    monkeypatch.setattr(layout, "_LARGEST_LOOKUP", 1)
    arena = ModelArena(Codec(switches), None)
    contest = Contest(arena, np.random.default_rng(0), {})
    assert not contest._fit(arena, Budget(steps=1000), None)
    assert contest.entries[FITTED].policy is None
