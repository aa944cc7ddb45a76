import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sojourn.envs import make_model
from sojourn.envs.catalogue.shared.gamma_stays import counts_during
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule, pattern_search
from sojourn.evaluation import simulate

points = st.lists(st.tuples(st.integers(0, 30), st.integers(-10, 40)), min_size=1, max_size=4)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(points)
def test_the_search_finds_the_point_in_range_that_is_nearest_a_peak(starts_and_peaks):
    start, peak = zip(*starts_and_peaks, strict=True)
    found = pattern_search(
        lambda point: -np.sum(np.subtract(point, peak) ** 2), start, (30,) * len(start)
    )
    assert found == tuple(np.clip(peak, 0, 30))


def test_a_rule_is_tuned_once_and_only_when_it_is_used(monkeypatch):
    runs = []
    monkeypatch.setattr(TunedRule, "_simulated_gain", lambda _, at: runs.append(at) or -at[0])
    model = make_model("Maintenance")
    rule = model.heuristics()["control-limit"]
    assert not runs
    assert rule.parameters.tolist() == [0]
    runs.clear()
    assert model.heuristics()["control-limit"].parameters.tolist() == [0]
    assert not runs


def test_capped_base_stock_is_not_left_on_the_plateau_of_a_constant_order():
    model = make_model("LostSales", lead_time=8, penalty=4)
    rules = model.heuristics()
    capped, constant = (
        simulate(model, rules[name], steps=300_000)
        for name in ("capped-base-stock", "constant-order")
    )
    saving = capped.minus(constant)
    assert saving.mean > 0.05 > saving.half_width


def test_tuning_meets_the_same_random_numbers_every_time():
    one, other = (make_model("ServiceRate").heuristics()["constant-speed"] for _ in range(2))
    assert one._simulated_gain((2,)) == other._simulated_gain((2,))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.1, 5), st.floats(0, 3), st.floats(0.01, 5))
def test_the_counts_of_a_stay_keep_its_mean_length_and_mean_count(mean, cv, rate):
    chances, lengths, _ = counts_during(mean, cv, rate).T
    assert chances.sum() == pytest.approx(1)
    assert chances @ lengths == pytest.approx(mean, rel=1e-5)
    assert chances @ np.arange(len(chances)) == pytest.approx(rate * mean, rel=1e-4)
