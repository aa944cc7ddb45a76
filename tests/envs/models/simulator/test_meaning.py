"""A table has the numbers that Python would give, in every state."""

import itertools
import linecache
import math
import random
import warnings
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from simulators import one_step

from sojourn.envs import FiniteHorizon, SojournError, SojournWarning
from sojourn.envs.engine.process import calls_python
from sojourn.envs.models.simulator import confirming, runner
from sojourn.evaluation import evaluate

#: Statements that compile to what Python means by them.
PLAIN = [
    "v = state.y + 1; v[1:] += v[:-1]; total += v[2]",
    "v = state.y * 1.5 + {k}; v -= v[::-1]; total += v[2]",
    "state.y[1:] = state.y[:-1]",
    "state.y[{i}] = 1.0 - state.y[{i}]",
    "v = state.y.copy(); v[{i}] = {k} + 0.9; total += v.sum()",
    "total += round(0.005 * (2 * state.x + 1) + {k}, 2) + round(2.675, 2)",
    "total += (state.x - {k}) // 2 + (state.x - {k}) % 3",
    "total += (self.weights * 2)[{i}] + (self.fees * state.y).sum() + self.fees[-{i}]",
    "total += sum(fee * level for fee, level in zip(self.fees, state.y) if fee > {i})",
    "parts = [0.0, 0]; parts[{i} % 2] = 0.9; total += sum(parts)",
    "total += 2 ** state.y[{i}] + 2.0 ** -state.x + self.prices[{i}]",
    "state.x = (state.x + rng.integers({i} + 1)) % 6",
    "state.y[{i}] = rng.random() < 0.25 * {i} + 0.25",
    "total += min(2, max(0, round({k} - 4 * rng.random() + 0.5))) * {k}",
    "total += math.ceil(max(rng.uniform(-2, 2), 0)) + int(4 * rng.random() - 2)",
]
#: Statements to which numba gives another meaning, and a word of the reason for running in Python.
TREACHEROUS = {
    "parts = [0, 0]; parts[0] = 0.9; total += sum(parts)": "list of whole ones",
    "flags = [False] * 2; flags[0] += {k} + 2; total += flags[0]": "truth values",
    "total += (self.fees * 2)[{i}]": "repeats",
    "total += (self.fees + self.fees[1:])[{i}]": "joins",
    "total += {i} in self.prices": "keys of a dict",
    "total += sum(key for key in self.prices)": "keys of a dict",
    "total += 2 ** -(state.x + 1)": "other results",
    "total += (2**40 + {k}) * (2**40 + state.x) / 1e24": "other results",
}
ATTRIBUTES = {"fees": [1, 2, 4], "weights": np.array([3, 1, 2]), "prices": {0: 5, 1: 7, 2: 9}}


def random_step(generator, statements):
    """Each action runs some of the statements, under a condition or in a loop."""
    lines = ["def step(self, state, action, rng):", "    total = 0.0"]
    heads = ["if action == {a}:", "if action == {a} and state.x != {k}:"]
    heads += ["for _ in range(2 * (action == {a})):"]
    for at, statement in enumerate(statements):
        numbers = {"a": at % 8, "i": generator.randrange(3), "k": generator.randrange(6)}
        head = generator.choice(heads[: 2 if "rng" in statement else 3])
        lines += ["    " + head.format(**numbers), "        " + statement.format(**numbers)]
    text, scope = "\n".join([*lines, "    return total\n"]), {"np": np, "math": math}
    name = f"<step{generator.random()}>"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    exec(compile(text, name, "exec"), scope)
    return scope["step"]


class Grid:
    """Uniform numbers at the middles of 24 cells, which no statement above splits."""

    def __init__(self, cells):
        self.cells = iter(cells)

    def random(self):
        return (next(self.cells) + 0.5) / 24

    def uniform(self, low, high):
        return low + (high - low) * self.random()

    def integers(self, count):
        return int(count * self.random())


def row_in_python(step, x, y, action):
    for draws in itertools.count():
        chances, reward = Counter(), 0.0
        try:
            for cells in itertools.product(range(24), repeat=draws):
                state = SimpleNamespace(x=x, y=np.array(y))
                reward += step(SimpleNamespace(**ATTRIBUTES), state, action, Grid(cells))
                chances[state.x, *state.y] += 24.0**-draws
        except StopIteration:
            continue
        return chances, reward / 24**draws


def assert_means_what_python_does(step, model):
    for x, y in zip(range(6), [(0, 1, 1), (1, 1, 0), (1, 0, 1)] * 2, strict=True):
        for action in range(8):
            chances, reward = row_in_python(step, x, y, action)
            outcomes, found = model.outcomes((x, *y), action), Counter()
            for outcome in outcomes:
                found[outcome.next_state] += outcome.probability
            assert found == pytest.approx(chances, abs=1e-9)
            assert sum(each.probability * each.reward for each in outcomes) == pytest.approx(reward)


def model_of(step):
    parts = {"x": range(6), "y": [range(2)] * 3}
    return one_step(step, state=parts, actions=range(8), methods=ATTRIBUTES)


@pytest.mark.parametrize("seed", range(2))
def test_random_steps_compile_to_what_python_means(seed):
    generator = random.Random(seed)
    step = random_step(generator, generator.sample(PLAIN[seed::2], len(PLAIN[seed::2])))
    model = model_of(step)
    assert_means_what_python_does(step, model)
    assert model.table.n_states > 1 and not calls_python(model)


@pytest.mark.parametrize("statement", TREACHEROUS)
def test_a_step_that_numba_would_misread_runs_in_python(statement):
    step = random_step(random.Random(statement), [statement])
    with pytest.warns(SojournWarning, match=TREACHEROUS[statement]):
        assert_means_what_python_does(step, model_of(step))


def overflows_far_out(self, state, action, rng):
    state.x = min(state.x + 1, 399)
    return 1.0 + (0.9 if state.x > 300 and state.x * 2**62 > 2**63 else 0.0)


def overflows_in_one_state(self, state, action, rng):
    state.x, turns = (state.x + 1) % 400, 0
    while turns < 2:
        turns += 1
    return 360.0 * (state.x == 340 and state.x * 2**62 > 2**63)


@pytest.mark.parametrize(
    ("step", "gain", "budget"),
    [(overflows_far_out, 1.9, confirming.RUNS), (overflows_in_one_state, 0.9, 400)],
)
def test_a_table_is_compared_with_python_on_its_own_states(step, gain, budget, monkeypatch):
    monkeypatch.setattr(confirming, "RUNS", budget)  # fewer than the pairs, as in a large table
    model = one_step(step, state={"x": range(400)})
    with pytest.warns(SojournWarning, match="other results"):
        assert evaluate(model, lambda _: 0).gain == pytest.approx(gain)


def test_so_is_the_table_of_a_finite_horizon():
    horizon = FiniteHorizon(one_step(overflows_in_one_state, state={"x": range(400)}), steps=400)
    with pytest.warns(SojournWarning, match="other results"):
        assert evaluate(horizon, lambda _: 0, discount=1).value == pytest.approx(360)


def slips(self, state, action, rng):
    if state.x != 13:
        reward = 1.0
    if state.x == 1:
        state.y[0] = 0.9
    if state.x == 2:
        halve(state.y[1:])
    while state.x == 3:
        reward = -reward
    return reward


def halve(levels):
    levels[0] = (levels[0] + 1) / 2


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (13, "x=13.*UnboundLocalError"),
        (1, "x=1,.*state.y must be.*0.9"),
        (2, "x=2,.*state.y must be.*0.5"),
        (3, r"x=3,.*line \d+ of test_meaning.*loop"),
    ],
)
def test_what_python_would_not_do_is_an_error_that_names_the_state(x, message, monkeypatch):
    monkeypatch.setattr(runner, "MOST_TURNS", 10_000)
    model = one_step(slips, state={"x": range(21), "y": [range(2)] * 2})
    assert not calls_python(model)
    with pytest.raises(SojournError, match=message):
        model.outcomes((x, 0, 0), 0)


@pytest.mark.parametrize(
    "step",
    [
        lambda self, state, action, rng: 1 - 1000 * stats.bernoulli.rvs(0.001),
        lambda self, state, action, rng: self.loss.rvs() if state.x == 2 else 0.0,
    ],
)
def test_a_draw_from_a_global_generator_is_refused_whatever_it_gives(step):
    with warnings.catch_warnings(action="ignore"), pytest.raises(SojournError, match="np.random"):
        one_step(step, methods={"loss": stats.bernoulli(1e-9)}).outcomes((2, 0, 0), 0)


class Plain:
    rate = 5


@dataclass
class Machine:
    rate: float


@pytest.mark.parametrize(
    ("statement", "reason", "reward"),
    [
        ("total += self.from_one[state.x + 1]", "self.from_one is a dict with other keys", 3),
        ("total += self.by_pairs[state.x, 0]", "self.by_pairs is a dict with other keys", 4),
        ("total += sum(each.rate for each in self.ms)", "self.ms is a list, and not", 3),
        ("total += self.plain.rate", "self.plain is of the class Plain", 5),
        ("total += max(range(3), key=lambda k: -k)", "max", 0),
        ("first, *rest = state.y; total += len(rest)", "a statement of this kind", 1),
    ],
)
def test_the_reason_for_running_in_python_is_true(statement, reason, reward):
    held = {"from_one": {1: 3}, "by_pairs": {(0, 0): 4}, "ms": [Machine(1.0), Machine(2.0)]}
    held["plain"] = Plain()
    model = one_step(random_step(random.Random(1), [statement]), methods=held)
    with pytest.warns(SojournWarning, match=f"line 4 of <step.*{reason}"):
        assert model.outcomes((0, 0, 0), 0)[0].reward == reward
