import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from sojourn.evaluation.statistics import (
    interquartile_mean,
    performance_profile,
    seed_spread,
    stratified_interval,
)

SCORES = arrays(float, st.tuples(st.integers(1, 6), st.integers(1, 6)), elements=st.floats(0, 100))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(SCORES)
def test_interquartile_mean_is_scipys_trimmed_mean(scores):
    assert interquartile_mean(scores) == pytest.approx(stats.trim_mean(scores.ravel(), 0.25))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(SCORES)
def test_profile_is_scipys_empirical_distribution(scores):
    thresholds = np.r_[0, 50, scores[0], 100]
    expected = stats.ecdf(scores.ravel()).cdf.evaluate(thresholds)
    assert performance_profile(scores, thresholds) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(3, 3), (3, 7), (5, 5), (60, 4)])
def test_bootstrap_matches_scipys_stratified_one_as_rliable_defines_it(shape):
    scores = np.random.default_rng(0).lognormal(np.linspace(0, 2, shape[1]), 0.5, shape)
    expected = stats.bootstrap(
        tuple(scores.T),
        lambda *samples, axis: stats.trim_mean(np.concatenate(samples, axis), 0.25, axis),
        method="percentile",
        random_state=1,
    ).confidence_interval
    width = expected.high - expected.low
    found = stratified_interval(scores, interquartile_mean, 0)
    assert found == pytest.approx(tuple(expected), abs=0.06 * width)


def test_the_interval_of_seeds_that_agree_is_their_interquartile_mean():
    scores = np.tile([0.1, 0.4, 2.0], (3, 1))
    middle = (0.1 + 3 * 0.4 + 2.0) / 5
    assert stratified_interval(scores, interquartile_mean, 0) == pytest.approx((middle, middle))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(SCORES)
def test_the_interval_holds_the_estimate(scores):
    low, high = stratified_interval(scores, interquartile_mean, 0)
    assert low <= interquartile_mean(scores) <= high


@pytest.mark.parametrize(("seeds", "share"), [(3, 0.86), (10, 0.94)])
def test_bootstrap_interval_covers_as_often_as_the_manual_says(seeds, share):
    generator, centres = np.random.default_rng(0), np.linspace(-1, 1, 8)
    truth = stats.trim_mean(generator.lognormal(centres, 0.5, (200_000, 8)).ravel(), 0.25)
    covered = []
    for trial in range(400):
        scores = generator.lognormal(centres, 0.5, (seeds, 8))
        low, high = stratified_interval(scores, interquartile_mean, trial)
        covered.append(low <= truth <= high)
    assert np.mean(covered) == pytest.approx(share, abs=0.02)


def test_differences_between_problems_do_not_widen_the_bootstrap():
    low, high = stratified_interval(np.tile([1.0, 2, 4, 80], (5, 1)), interquartile_mean, 0)
    assert low == high == 3


def test_spread_of_exact_values_is_students():
    values = np.array([1.0, 1.3, 0.9, 1.7])
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert seed_spread(values[:, None]) == pytest.approx((stats.tstd(values), (high - low) / 2))


def test_simulation_error_is_taken_out_of_the_spread_between_seeds():
    generator = np.random.default_rng(0)
    # Noise alone gives each seed's mean a variance of 36 / 16, beside the true variance of 1.
    shared, own = generator.normal(0, 10, 16), generator.normal(0, 6, (4000, 16))
    batches = generator.normal(0, 1, (4000, 1)) + shared + own
    assert seed_spread(batches).deviation == pytest.approx(1, abs=0.1)
