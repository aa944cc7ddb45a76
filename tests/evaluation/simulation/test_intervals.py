"""An interval covers the closed form, or comes with a warning."""

import warnings

import numpy as np
import pytest

from sojourn.agents.racing.statistics import less_control, rests_on_few, skewed_half_width
from sojourn.envs import Model, Outcome, SojournWarning, TransitionTable, make_model
from sojourn.evaluation import evaluate, simulate


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """These runs are too short to gain from more."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def queue(load):
    model = make_model("QueueingNetwork", arrival_rates=[load], service_rates=[1.0], buffer=None)
    return model, model.priority_rule([0])


def one_action(moves, rewards):
    return TransitionTable.from_arrays([moves], np.c_[rewards]), np.zeros(len(rewards), int)


def with_warnings(*problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SojournWarning)
        return simulate(*problem, **options), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", range(8))
def test_a_control_variate_does_not_blow_up_on_a_rare_failure(seed):
    machine = one_action([[1 - 1e-6, 1e-6], [1, 0]], [1, -10])
    run, warning = with_warnings(*machine, control=True, seed=seed)
    assert run.mean == pytest.approx((1 - 1e-5) / (1 + 1e-6), abs=5e-5)
    assert "too rare" in warning


def test_increments_that_are_all_alike_but_for_rounding_give_no_slope():
    generator = np.random.default_rng(0)
    batches, increments = 1 + 1e-16 * generator.normal(size=(2, 32)).round()
    batches[0], increments[0] = 0.9, -30
    assert less_control(batches, 1e-5 * increments)[:16] == pytest.approx(batches[:16])


class Lottery(Model):
    """Noise, and a loss that all but never comes."""

    def __init__(self, loss):
        super().__init__(high=[1], n_actions=1)
        self.loss = loss

    def outcomes(self, state, action):
        return [Outcome(0.5, [0], 1), Outcome(0.5 - 1e-8, [1], 2), Outcome(1e-8, [0], -self.loss)]


@pytest.mark.parametrize("discount", [None, 0.9])
def test_an_outcome_that_never_came_gives_a_warning_only_if_it_matters(discount):
    with pytest.warns(SojournWarning, match="too rare"):
        simulate(Lottery(1e8), lambda state: 0, steps=2000, discount=discount)
    assert with_warnings(Lottery(100), lambda state: 0, steps=2000, discount=discount)[1] == ""


def after_noise(chance, *rows):
    """A coin is tossed between two states, and by `chance` the first leads on to two more."""
    return [[0.5 - chance, 0.5, chance, 0], [0.5, 0.5, 0, 0], *rows]


@pytest.mark.parametrize(
    ("moves", "rewards"),
    [
        ([[0.5, 0.5 - 1e-9, 1e-9], [1, 0, 0], [0, 0, 1]], [1, 2, 0]),
        ([[0, 0.999, 0.001], [0, 1, 0], [0, 0, 1]], [0, 1, -1000]),
        (
            0.75 * np.eye(20)[[0, *range(19)]] + 0.25 * np.eye(20)[[*range(1, 20), 19]],
            np.eye(20)[-1],
        ),
        (after_noise(1e-8, [0, 0, 0, 1], [0, 0, 1, 0]), [0, 1, 10, -10.1]),
        (after_noise(1e-6, [0, 0, 0, 1], [1, 0, 0, 0]), [0, 1, 0, -1e6]),
        (after_noise(2e-3, [1 - 1e-4, 0, 0, 1e-4], [1, 0, 0, 0]), [0, 1, 0, -1e7]),
    ],
    ids=[
        "a failure for good",
        "an unlikely closed class",
        "an overflow many steps away",
        "a cycle with no way back",
        "a cost that comes a step late",
        "a failure from a state that is seldom met",
    ],
)
def test_other_rare_events_give_a_warning(moves, rewards):
    with pytest.warns(SojournWarning, match="too rare"):
        simulate(*one_action(moves, rewards), steps=20_000)


def test_unwarned_intervals_in_heavy_traffic_cover_the_mean_queue():
    model, rule = queue(0.92)
    runs = [with_warnings(model, rule, steps=100_000, seed=seed) for seed in range(120)]
    misses = [abs(run.mean + 0.92 / 0.08) > run.half_width for run, said in runs if not said]
    assert len(misses) >= 15 and np.mean(misses) < 0.15


@pytest.mark.parametrize("load", [0.99, 1.01])
def test_a_run_too_short_to_tell_stable_from_unstable_says_so(load):
    for seed in range(10):
        run, warning = with_warnings(*queue(load), steps=100_000, seed=seed)
        assert run.stable is None and np.isfinite(run.mean)
        assert "too short to tell" in warning and "unstable" not in warning


def test_a_network_that_is_still_filling_is_not_called_unstable():
    line = make_model("ReentrantLine", stations=7)
    run, warning = with_warnings(line, line.heuristics()["last-buffer-first"], steps=2000)
    assert run.stable is None and "too short to tell" in warning


def test_a_longer_warm_up_leaves_the_runs_paired():
    line = make_model("ReentrantLine")
    rule = line.heuristics()["last-buffer-first"]
    piloted, plain = (with_warnings(line, rule, steps=500_000, warm_up=n)[0] for n in (None, 3126))
    assert 0 < piloted.minus(plain).half_width < 0.7 * plain.half_width


def test_an_overloaded_queue_has_a_finite_discounted_cost():
    # Within the discount's horizon the queue is all but never empty, and grows by 8 a unit of time.
    rate = -np.log(0.9)
    run = simulate(*queue(9.0), steps=200_000, discount=0.9)
    assert run.stable is True and -run.mean == pytest.approx(8 / rate**2, rel=0.03)


def test_a_discounted_queue_that_reaches_its_limit_keeps_its_estimate():
    run, warning = with_warnings(*queue(9.0), steps=100, discount=0.99)
    assert run.stable is True and warning == ""
    run, warning = with_warnings(*queue(9.0), steps=100, discount=0.999)
    assert run.stable is True and np.isfinite(run.mean) and "limit" in warning


class TwoPaces(Model):
    """A coin leads to stays of 1 that pay 0, or to stays of 9 that pay 9."""

    def __init__(self):
        super().__init__(high=[2], n_actions=1)

    def outcomes(self, state, action):
        if state[0] == 0:
            return [Outcome(0.5, [1]), Outcome(0.5, [2])]
        return [Outcome(1, [1]) if state[0] == 1 else Outcome(1, [2], reward=9, time=9)]


def test_closed_classes_count_by_their_chance_and_not_by_their_time():
    table, policy = TwoPaces().table, np.zeros(3, int)
    assert evaluate(table, policy).gain == pytest.approx(0.5)
    runs = [simulate(table, policy, steps=1000, seed=seed) for seed in range(20)]
    assert np.mean([run.mean for run in runs]) == pytest.approx(0.5, abs=0.05)
    assert sum(abs(run.mean - 0.5) <= run.half_width for run in runs) >= 17


def test_the_interval_allows_for_skewness():
    samples = np.random.default_rng(0).exponential(size=(2000, 32))
    covered = [abs(each.mean() - 1) <= skewed_half_width(each) for each in samples]
    assert 0.935 < np.mean(covered) < 0.97  # Student's own covers 92%
    assert not any(map(rests_on_few, samples))
