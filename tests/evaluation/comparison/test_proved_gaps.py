"""Where a bound is proved and no table fits, a gap is shown as at most so much."""

import json

import pytest

from sojourn.agents import upper_bound
from sojourn.agents.racing.statistics import gap_at_most
from sojourn.envs import make_model
from sojourn.evaluation import compare
from sojourn.evaluation.report.wording import at_most


@pytest.mark.parametrize(
    ("value", "upper", "gap"),
    [
        (90, 100, 0.1),
        (-110, -100, 0.1),
        (101, 100, 0),
        (-5, 1, None),
        (-5, 0, None),
        (5, None, None),
    ],
)
def test_the_gap_is_a_share_of_the_bound_unless_the_optimum_may_be_zero(value, upper, gap):
    assert gap_at_most(value, upper) == gap


def test_it_is_printed_rounded_up():
    assert at_most(0.01201) == "at most 1.3%"


def test_compare_takes_the_worse_end_of_the_interval():
    model = make_model("RestlessBandit", arms=20, states=4)
    result = compare(model, ["heuristics"], steps=10_000, gap_seconds=0)
    row, least_cost = result["whittle"], -upper_bound(model)
    assert row.gap is None
    assert row.gap_at_most == pytest.approx((row.half_width - row.simulated) / least_cost - 1)
    assert at_most(row.gap_at_most) in str(result)
    assert at_most(row.gap_at_most) in result.to_html()


def test_solve_shows_it(sojourn):
    line = "solve RestlessBandit --agent lp --steps 20000 --gap-seconds 0"
    found = json.loads(sojourn(f"{line} --json").stdout)
    assert found["proved"]
    assert found["optimum_at_most"] == pytest.approx(found["fitted_gain"])
    assert 0 < found["gap_at_most"] < 0.1
    assert at_most(found["gap_at_most"]) in sojourn(line).stdout
