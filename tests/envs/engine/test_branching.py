import bisect
import math
from collections import Counter

import numpy as np
import pytest
from gymnasium.envs.toy_text.utils import categorical_sample
from scipy import stats

from sojourn.envs.engine.branching import (
    TAIL,
    ContinuousDrawError,
    TooManyBranchesError,
    branches,
    expected,
)

P = [0.2, 0.0, 0.5, 0.3]
OF_P = {0: 0.2, 2: 0.5, 3: 0.3}


def law(run):
    found = Counter()
    for chance, result in branches(run, 20_000):
        found[tuple(np.ravel(result).tolist()) if np.ndim(result) else float(result)] += chance
    return found


def chain(rng):
    u = rng.random()
    return 0 if u < 0.2 else 2 if u <= 0.7 else 3


def until_failure(rng):
    count = 1
    while rng.random() > 0.5:
        count += 1
    return count


def pmf(distribution, count=200):
    return dict(enumerate(distribution.pmf(np.arange(count))))


ROUNDED_NORMAL = dict(enumerate(np.diff([0, *stats.norm(2, 1).cdf([0.5, 1.5, 2.5]), 1])))
# E max(X - 1000, 0) for a lognormal X with sigma 4, by the formula of Black and Scholes: 2,905.
CALL = stats.norm.cdf([4 - math.log(1000) / 4, -math.log(1000) / 4]) @ [math.exp(8), -1000]
CASES = {
    "chain": (chain, OF_P),
    "categorical_sample": (lambda rng: categorical_sample(P, rng), OF_P),
    "searchsorted": (lambda rng: np.searchsorted(np.cumsum(P), rng.random()), OF_P),
    "method": (lambda rng: np.cumsum(P).searchsorted(rng.uniform(), side="right"), OF_P),
    "bisect": (lambda rng: bisect.bisect([2, 2, 7], 10 * rng.random()), OF_P),
    "choice": (lambda rng: rng.choice(4, p=P), OF_P),
    "one-hot": (lambda rng: rng.multinomial(1, P).argmax(), OF_P),
    "rv_discrete": (
        lambda rng: stats.rv_discrete(values=(range(4), P)).rvs(random_state=rng),
        OF_P,
    ),
    "int": (lambda rng: int(rng.random() * 2.5), {0: 0.4, 1: 0.4, 2: 0.2}),
    "int towards zero": (lambda rng: int(rng.uniform(-2, 2)), {-1: 0.25, 0: 0.5, 1: 0.25}),
    "integers": (lambda rng: rng.integers(1, 2, endpoint=True), {1: 0.5, 2: 0.5}),
    "vector": (lambda rng: (rng.random(5) < 0.3).sum(), pmf(stats.binom(5, 0.3))),
    "sizes": (lambda rng: rng.binomial([1, 2], 0.3, (2, 2)).sum(), pmf(stats.binom(6, 0.3))),
    "poisson": (lambda rng: rng.poisson([1.0, 2.0]).sum(), pmf(stats.poisson(3))),
    "scipy": (lambda rng: stats.poisson(3).rvs(random_state=rng), pmf(stats.poisson(3))),
    "geometric": (lambda rng: rng.geometric(0.5), {k: 0.5**k for k in range(1, 60)}),
    "loop": (until_failure, {k: 0.5**k for k in range(1, 60)}),
    "multinomial": (lambda rng: rng.multinomial(4, P)[2], pmf(stats.binom(4, 0.5))),
    "urn": (lambda rng: rng.hypergeometric(2, 2, 2), {0: 1 / 6, 1: 4 / 6, 2: 1 / 6}),
    "permutation": (lambda rng: rng.permutation(2), {(0, 1): 0.5, (1, 0): 0.5}),
    "no replacement": (
        lambda rng: rng.choice([5, 7], 2, replace=False, p=[0.9, 0.1]),
        {(5, 7): 0.9, (7, 5): 0.1},
    ),
    "round": (lambda rng: min(3, max(0, round(rng.normal(2, 1)))), ROUNDED_NORMAL),
    "np.round": (lambda rng: int(np.clip(np.round(rng.normal(2, 1)), 0, 3)), ROUNDED_NORMAL),
    "np.clip": (lambda rng: int(np.rint(np.clip(rng.normal(2, 1), 0, 3))), ROUNDED_NORMAL),
    "race": (
        lambda rng: np.argmin(rng.exponential([1, 1 / 2, 1 / 5])),
        {0: 1 / 8, 1: 2 / 8, 2: 5 / 8},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_branches_of_a_draw_have_its_law(case):
    run, right = CASES[case]
    found = law(run)
    assert sum(found.values()) == pytest.approx(1, abs=1e-14)
    for value in {*found, *right}:
        assert found[value] == pytest.approx(right.get(value, 0), abs=3 * TAIL)


@pytest.mark.parametrize(
    ("run", "mean"),
    [
        (lambda rng: 3 + rng.normal(1, 5) - 2 * rng.uniform(0, 3), 1),
        (lambda rng: max(rng.standard_normal(None, float), 0), 1 / math.sqrt(2 * math.pi)),
        (lambda rng: max(rng.lognormal(0, 4) - 1000, 0), CALL),
        (lambda rng: min(rng.exponential(1 / 2), rng.exponential() / 3), 1 / 5),
        (lambda rng: max(rng.exponential(1 / 2), rng.exponential(1 / 3)), 1 / 2 + 1 / 3 - 1 / 5),
    ],
)
def test_noise_that_is_left_undecided_has_its_mean(run, mean):
    leaves = branches(lambda rng: expected(run(rng)), 10)
    assert sum(chance * value for chance, value in leaves) == pytest.approx(mean, abs=1e-9)


def test_a_rare_branch_is_kept():
    assert law(lambda rng: rng.random() < 1e-15)[1] == pytest.approx(1e-15, abs=0)


@pytest.mark.parametrize(
    "run",
    [
        lambda rng: math.log(rng.random()),
        lambda rng: np.exp(rng.normal(size=2)),
        lambda rng: np.array([rng.random()], np.float32),
        lambda rng: rng.random() < rng.random(),
        lambda rng: rng.dirichlet([1, 1]),
    ],
)
def test_a_draw_used_as_a_real_number_is_refused(run):
    with pytest.raises(ContinuousDrawError):
        branches(run, 100)


@pytest.mark.parametrize(
    "run",
    [
        lambda rng: rng.integers(2**40),
        lambda rng: rng.poisson(1e9),
        lambda rng: rng.random(60) < 0.5,
        lambda rng: rng.permutation(52),
    ],
)
def test_too_many_branches_are_refused(run):
    with pytest.raises(TooManyBranchesError):
        branches(run, 100)
