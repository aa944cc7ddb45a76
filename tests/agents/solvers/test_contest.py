"""The race of AutoAgent's methods."""

import math

import numpy as np
import pytest

from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.solvers.contest import FITTED, LOOKAHEAD, Contest
from sojourn.envs import FiniteHorizon, make_model
from sojourn.envs.models.codec import Codec


def test_a_lookahead_is_not_judged_by_runs_too_short_to_fill_a_network():
    line = make_model("ReentrantLine", stations=2)
    rule = line.heuristics()["last-buffer-first"]
    arena = ModelArena(Codec(line), None)
    contest = Contest(arena, np.random.default_rng(0), {"rule": rule, "the same": rule})
    contest._race([contest.entries["the same"]], Budget(steps=2e6))
    contest._look_ahead(arena, Budget(steps=1e6), 0.5, 0.5)
    assert contest.leader.value.mean == pytest.approx(-14.3, rel=0.15)  # an independent simulation
    assert math.isnan(contest.entries[LOOKAHEAD].value.mean)


@pytest.mark.parametrize(("horizon", "is_raced"), [(5, True), (5000, False)])
def test_a_lookahead_is_not_raced_on_episodes_that_would_take_all_the_time(horizon, is_raced):
    arena = ModelArena(Codec(FiniteHorizon(make_model("Taxicab"), horizon)), 1)
    contest = Contest(arena, np.random.default_rng(0), {})
    contest._search(Budget(steps=1e4), (1.0,), 0.1)
    contest._look_ahead(arena, Budget(steps=1e5), 0.5, 0.5)
    assert (contest.entries[LOOKAHEAD].policy is not None) == is_raced


def test_the_fitted_value_gives_up_its_time_if_its_first_fit_is_late(monkeypatch):
    monkeypatch.setattr("sojourn.agents.solvers.contest._FIRST_FIT", 1e-12)
    arena = ModelArena(Codec(make_model("Taxicab")), None)
    contest = Contest(arena, np.random.default_rng(0), {})
    assert not contest._fit(arena, Budget(seconds=60), None)
    assert "too slow to fit" in contest.entries[FITTED].name
