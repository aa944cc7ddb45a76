"""The race of AutoAgent's methods."""

import math

import numpy as np
import pytest

from sojourn.agents.racing.budget import Budget
from sojourn.agents.racing.model_arena import ModelArena
from sojourn.agents.solvers.contest import DIRECT, LOOKAHEAD, Contest, Entrant
from sojourn.envs import make_model
from sojourn.envs.models.codec import Codec


def test_a_lookahead_is_not_judged_by_runs_too_short_to_fill_a_network():
    line = make_model("ReentrantLine", stations=2)
    rule = line.heuristics()["last-buffer-first"]
    contest = Contest(ModelArena(Codec(line), None), np.random.default_rng(0), {"rule": rule})
    contest._race([Entrant(DIRECT, "the same rule", rule)], Budget(steps=2e6))
    contest._race([Entrant(LOOKAHEAD, "a lookahead", rule)], Budget(steps=500))
    assert contest.leader.value.mean == pytest.approx(-14.3, rel=0.15)  # an independent simulation
    assert math.isnan(contest.entries[LOOKAHEAD].value.mean)
