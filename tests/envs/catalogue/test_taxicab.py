import pytest

from sojourn.agents import ExactAgent
from sojourn.envs import make_model
from sojourn.evaluation import evaluate


def test_taxicab_gain_matches_howard():
    assert ExactAgent(make_model("Taxicab")).learn().gain == pytest.approx(1588 / 119)


def test_the_myopic_driver_always_cruises():
    # Cruising visits the towns in the ratio 2 : 1 : 2, for mean fares of 8, 16 and 7.
    model = make_model("Taxicab")
    assert evaluate(model, model.heuristics()["myopic"]).gain == pytest.approx((16 + 16 + 14) / 5)


def test_town_b_has_no_radio():
    model = make_model("Taxicab")
    assert [model.actions((town,)) for town in range(3)] == [[0, 1, 2], [0, 1], [0, 1, 2]]
