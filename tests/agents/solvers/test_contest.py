"""The race of AutoAgent's methods."""

import math

import numpy as np
import pytest

from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.solvers.contest import LOOKAHEAD, Contest
from sojourn.envs import make_model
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
