"""Each draw against SciPy's law: listed, sampled, and in scenarios."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats
from simulators import Fleet, ListedServer, Server, one_step

from sojourn.agents import PIAAgent
from sojourn.envs import (
    SemiMarkovEnv,
    SemiMarkovVectorEnv,
    Simulator,
    SojournWarning,
    TooLargeError,
)
from sojourn.envs.engine.branching import branches, expected
from sojourn.envs.engine.branching.distributions import DISTRIBUTIONS
from sojourn.envs.engine.process import calls_python, dynamics_of, is_exact
from sojourn.envs.engine.stepping import outcomes_of
from sojourn.envs.models.simulator import tape
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.evaluation import evaluate

VAST = {"x": [range(1800)] * 3}


def rounded(law, offset):
    """The law of floor(X + offset)."""
    chances = np.diff(law.cdf(np.arange(1501) - offset))
    return stats.rv_discrete(values=(np.arange(1500), chances))


COUNTS = [
    stats.randint(2, 7),
    stats.poisson(3.5),
    stats.poisson(900),
    stats.binom(9, 0.3),
    stats.binom(700, 0.6),
    stats.binom(400, 0.999),
    stats.nbinom(2.5, 0.4),
    stats.nbinom(0.5, 0.3),
    stats.geom(0.25),
    stats.rv_discrete(values=([4, 8, 9], [0.2, 0.0, 0.8])),
    stats.binom(6, 0.25),
    stats.geom(0.6),
    stats.rv_discrete(values=([0, 1, 2], [0.1, 0.6, 0.3])),
    stats.binom(3, 0.4),
    stats.logser(0.7),
    stats.hypergeom(70, 50, 30),
    rounded(stats.norm(700, 8), 0.5),
    rounded(stats.expon(scale=5), 0.0),
    rounded(stats.lognorm(0.3, scale=math.exp(3)), 1.0),
    rounded(stats.weibull_min(2, scale=9), 0.0),
    rounded(stats.triang(0.75, loc=10, scale=16), 0.5),
]
REALS = [
    stats.uniform(1, 3),
    stats.expon(scale=2),
    stats.norm(1, 2),
    stats.lognorm(0.5, scale=math.exp(0.2)),
    stats.gamma(0.4, scale=3),
    stats.gamma(5, scale=2),
    stats.beta(2, 3),
    stats.weibull_min(1.5),
    stats.triang(0.25, loc=1, scale=4),
    stats.gamma(2.5),
]


class Counts(Simulator):
    def __init__(self):
        super().__init__(state={"drawn": range(1500)}, actions=range(len(COUNTS)), scenarios=0)

    def step(self, state, law, rng):
        state.drawn = self.draw(law, rng)
        return 0

    def draw(self, law, rng):
        if law == 0:
            return rng.integers(2, 6, endpoint=True)
        if law <= 2:
            return rng.poisson(3.5 if law == 1 else 900.0)
        if law <= 5:
            return rng.binomial((9, 700, 400)[law - 3], (0.3, 0.6, 0.999)[law - 3])
        if law <= 7:
            return rng.negative_binomial((2.5, 0.5)[law - 6], (0.4, 0.3)[law - 6])
        if law == 8:
            return rng.geometric(0.25)
        if law == 9:
            return rng.choice([4, 8, 9], p=[0.2, 0.0, 0.8])
        if law == 10:
            return rng.multinomial(6, [0.5, 0.25, 0.25])[1]
        if law == 11:
            tries = 1
            while rng.random() >= 0.6:
                tries += 1
            return tries
        if law == 12:
            draw = rng.uniform(0, 10)
            return 0 if draw < 1 else 1 if draw < 7 else 2
        if law == 13:
            return (rng.random(3) < 0.4).sum()
        if law <= 15:
            return rng.logseries(0.7) if law == 14 else rng.hypergeometric(50, 20, nsample=30)
        if law <= 17:
            return round(0.7 * 1000 + rng.normal(0, 8)) if law == 16 else int(rng.exponential(5))
        if law <= 19:
            return math.ceil(rng.lognormal(3, 0.3)) if law == 18 else int(9 * rng.weibull(2))
        return round(26 - rng.triangular(0, 2, 8) / 0.5)


class Reals(Simulator):
    def __init__(self):
        super().__init__(state={"at": range(400)}, actions=range(len(REALS)), scenarios=64)

    def step(self, state, law, rng):
        if law == 0:
            return rng.uniform(1, 4)
        if law == 1:
            return rng.exponential(2.0)
        if law == 2:
            return rng.normal(1.0, 2.0)
        if law == 3:
            return rng.lognormal(0.2, 0.5)
        if law <= 5:
            return rng.gamma((0.4, 5.0)[law - 4], (3.0, 2.0)[law - 4])
        if law <= 7:
            return rng.beta(2.0, 3.0) if law == 6 else rng.weibull(1.5)
        return rng.triangular(1, 2, right=5) if law == 8 else rng.standard_gamma(2.5)


def sample(model, action, copies=20_000):
    env = SemiMarkovVectorEnv(model, copies)
    env.reset(seed=action)
    return env.step(np.full(copies, action))


@pytest.fixture(scope="module")
def counts():
    return Counts()


@pytest.mark.parametrize("number", range(len(COUNTS)))
def test_a_count_is_listed_and_drawn_with_scipys_chances(counts, number):
    law, listed = COUNTS[number], np.zeros(1500)
    assert is_exact(counts) and not calls_python(counts)
    for outcome in counts.outcomes((0,), number):
        listed[outcome.next_state] += outcome.probability
    assert listed == pytest.approx(law.pmf(np.arange(1500)), abs=1e-11, rel=1e-9)
    drawn = sample(counts, number)[0][:, 0].astype(int)
    distance = np.abs(np.cumsum(np.bincount(drawn, minlength=1500) / len(drawn) - listed)).max()
    assert distance < 1.95 / math.sqrt(len(drawn))  # Kolmogorov's test at 0.1%


@pytest.mark.parametrize("number", range(len(REALS)))
def test_a_real_draw_has_scipys_law_and_so_have_its_scenarios(number):
    model, law = Reals(), REALS[number]
    assert stats.kstest(sample(model, number)[1], law.cdf).pvalue > 1e-3
    dynamics, means = dynamics_of(model, for_planning=True), []
    for at in range(400):
        numbers = dynamics.numbers[: outcomes_of(dynamics, np.array([at]), number)]
        means.append(numbers[:, 0] @ numbers[:, 1])
    assert np.mean(means) == pytest.approx(law.mean(), abs=4 * np.std(means) / 20)
    assert np.std(means) < 0.8 * law.std() / 8  # better than 64 independent draws


EXTREMES = [
    ("negative_binomial", 100_000, 0.1),
    ("negative_binomial", 3, 1e-9),
    ("negative_binomial", 9000, 0.1),
    ("poisson", 1e15),
    ("binomial", 10**12, 0.3),
    ("beta", 0.001, 0.001),
    ("beta", 0.001, 2.0),
    ("gamma", 0.0),
    ("weibull", 0.0),
    ("lognormal", 1.0, 0.0),
    ("logseries", 0.0),
    ("hypergeometric", 5, 0, 3),
]


@pytest.mark.parametrize("call", EXTREMES, ids=str)
def test_extreme_parameters_give_numpys_law(call):
    name, *parameters = call
    words, frames, _ = tape.new_tape()
    rng = TapeGenerator(words, frames)
    ours, numpys = (
        getattr(g, name)(*parameters, size=2000) for g in (rng, np.random.default_rng(0))
    )
    assert stats.ks_2samp(ours.round(12), numpys.round(12), method="asymp").pvalue > 1e-3
    words[tape.KEYED] = 0  # so that a quarter of the uniform numbers lie at an end
    assert (
        np.abs(getattr(rng, name)(*parameters, size=100) - numpys.mean()).max()
        <= 50 * numpys.std() + 1
    )


def test_every_distribution_of_the_table_is_numpys_when_drawn_and_when_listed():
    rng = TapeGenerator(*tape.new_tape()[:2])
    given = {"n": 5, "p": 0.4, "ngood": 4, "nbad": 6, "nsample": 5, "left": 0, "mode": 1}
    for name, distribution in DISTRIBUTIONS.items():
        named = {
            key: given.get(key, 1.5 + at) for at, key in enumerate(distribution.arguments[:-1])
        }
        numpys = getattr(np.random.default_rng(0), name)(**named, size=4000)
        ours = getattr(rng, name)(**named, size=4000)
        assert stats.ks_2samp(ours, numpys, method="asymp").pvalue > 1e-3, name
        leaves = branches(lambda g, name=name, named=named: expected(getattr(g, name)(**named)), 99)
        mean = sum(chance * value for chance, value in leaves)
        assert mean == pytest.approx(
            numpys.mean(), rel=0.3 * (name == "lognormal"), abs=numpys.std() / 15
        )


def test_a_rounded_normal_draw_is_listed_in_many_states():
    def step(self, state, action, rng):
        state.price = min(max(round(0.85 * state.price + rng.normal(0, 8)), -305), 305)
        return 0.0

    model = one_step(step, state={"price": range(-305, 306), "charge": range(100)})
    assert is_exact(model) and not calls_python(model)
    chances = {each.next_state[0]: each.probability for each in model.outcomes((100, 7), 0)}
    assert chances[90] == pytest.approx(np.diff(stats.norm(85, 8).cdf([89.5, 90.5]))[0])


def rarely_ruinous(self, state, action, rng):
    return -2.0 if action == 0 else -1 - 1e9 * (rng.exponential() > -math.log(1e-7))


def test_a_rare_loss_is_listed_however_many_the_states():
    outcomes = one_step(rarely_ruinous, state=VAST).outcomes((0,) * 3, 1)
    assert sum(each.probability * each.reward for each in outcomes) == pytest.approx(-101)


def test_a_rare_loss_that_scenarios_would_miss_is_told():
    def step(self, state, action, rng):
        return -2.0 if action == 0 else -1 - 1e9 * (rng.gamma(1.0) > -math.log(1e-7))

    with pytest.warns(SojournWarning, match="9.% of the rewards.*too rare"):
        assert not is_exact(one_step(step, state=VAST))


def test_a_model_with_scenarios_says_why_it_has_no_table():
    with pytest.raises(TooLargeError, match="no table: its step .*too many"):
        _ = Fleet(16).table
    with pytest.raises(TooLargeError, match="no list of outcomes"):
        Fleet(16).outcomes((0,) * 17, 0)


def test_a_skipped_draw_leaves_the_other_machines_their_numbers():
    envs = [SemiMarkovEnv(Fleet(30, slip=0.5)) for _ in range(2)]
    for seed in range(20):
        reached = []
        for action, env in enumerate(envs):
            env.reset(seed=seed, options={"state": [1] * 30 + [0]})
            reached.append(env.step(action)[0])
        assert reached[0][1:].tolist() == reached[1][1:].tolist()
        assert 0 < (reached[0][1:30] == 2).sum() < 29


def test_draws_in_arrays_and_without_replacement_are_listed():
    class Deal(Simulator):
        def __init__(self):
            super().__init__(
                state={"hand": [range(4)] * 2, "dice": [range(3)] * 2}, actions=range(1)
            )

        def step(self, state, action, rng):
            state.hand = rng.choice(4, size=2, replace=False)
            state.dice = rng.binomial(np.array([1, 2]), 0.5)
            return 0.0

    listed = {each.next_state: each.probability for each in Deal().outcomes((0, 0, 0, 0), 0)}
    hands, dice = itertools.permutations(range(4), 2), itertools.product(range(2), range(3))
    chances = {(*h, *d): (1 + (d[1] == 1)) / 96 for h, d in itertools.product(hands, dice)}
    assert listed == pytest.approx(chances)


def test_the_scenarios_of_a_race_of_two_clocks_are_even_in_both_together():
    dynamics, errors = dynamics_of(Server(), for_planning=True), []
    for jobs, (action, speed) in itertools.product(range(1, 13), enumerate([0.6, 1.2, 2.5])):
        count = outcomes_of(dynamics, np.array([jobs]), action)
        served = dynamics.next_states[:count, 0] < jobs
        errors.append(dynamics.numbers[:count, 0] @ served - speed / (1 + speed))
    assert np.abs(errors).max() < 0.004  # one standard error of a Latin hypercube of this size


@pytest.mark.filterwarnings("ignore:A quick check")
@pytest.mark.parametrize("discount", [None, 0.95])
def test_a_policy_planned_on_scenarios_of_continuous_stays_is_within_one_percent(discount):
    agent = PIAAgent(Server(scenarios=256), discount=discount, rounds=4).learn()
    assert evaluate(ListedServer(), agent, discount=discount).gap < 0.01
