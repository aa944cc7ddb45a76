"""One small walk, written in many ways. Each gives its table, or an error that names the cause."""

import os
import random
import secrets
import threading
from dataclasses import dataclass
from random import random as imported_random

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy import stats

from sojourn.agents import ExactAgent
from sojourn.envs import FiniteHorizon, SojournError, SojournWarning, TooLargeError, TransitionTable
from sojourn.envs.support.watch import Watch

find = TransitionTable.from_gymnasium
MODULE_RNG, COIN, CHANCE = np.random.default_rng(0), stats.bernoulli(0.3), 0.3
MOVES = [[0.7, 0.3, 0], [0, 0.7, 0.3], [0.3, 0, 0.7]]


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.discover._SHORT_STEPS", 100)
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.discover._LONG_STEPS", 200)


def ring(moves=None, pays=None, ends=None, cuts=None, lasts=None, made=None, starts=None, size=3):
    """It goes round three places, on with a chance of 0.3, and pays the place that it leaves."""

    class Ring(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(size), gym.spaces.Discrete(1)

        def __init__(self):
            vars(self).update(made(self) if made else {})

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.place, self.t, self.total, self.trail = 0, 0, 0.0, []
            vars(self).update(starts(self, seed) if starts else {})
            return self.place, {}

        def step(self, action):
            reward = pays(self) if pays else self.place
            info = {"duration": lasts(self)} if lasts else {}
            step = moves(self) if moves else self.np_random.random() < CHANCE
            self.place = (self.place + int(step)) % size
            self.t += 1
            self.total += reward
            self.trail.append(self.place)
            return self.place, reward, bool(ends and ends(self)), bool(cuts and cuts(self)), info

    return Ring()


def by_attribute(env):
    return env.rng.random() < 0.3


@dataclass(slots=True)
class Slotted:
    count: int = 0


SAME = {
    "np.random.rand": {"moves": lambda env: np.random.rand() < 0.3},  # noqa: NPY002
    "np.random.sample": {"moves": lambda env: np.random.sample() < 0.3},  # noqa: NPY002
    "np.random.randint": {"moves": lambda env: np.random.randint(10) < 3},  # noqa: NPY002
    "random.choice": {"moves": lambda env: random.choice([0] * 7 + [1] * 3)},
    "random.uniform": {"moves": lambda env: random.uniform(0, 10) > 7},
    "random.sample": {"moves": lambda env: random.sample(range(10), 1)[0] < 3},
    "imported function": {"moves": lambda env: imported_random() < 0.3},
    "module generator": {"moves": lambda env: MODULE_RNG.binomial(1, 0.3)},
    "scipy, global": {"moves": lambda env: stats.bernoulli.rvs(0.3)},
    "scipy, frozen in a module": {"moves": lambda env: COIN.rvs()},
    "scipy, frozen in step": {"moves": lambda env: stats.bernoulli(0.3).rvs()},
    "scipy, frozen": {
        "made": lambda env: {"coin": stats.binom(1, 0.3)},
        "moves": lambda env: env.coin.rvs(),
    },
    "RandomState": {"made": lambda env: {"rng": np.random.RandomState(1)}, "moves": by_attribute},
    "Random": {"made": lambda env: {"rng": random.Random(1)}, "moves": by_attribute},
    "RandomState in reset": {
        "starts": lambda env, seed: {"rng": np.random.RandomState(seed)},
        "moves": by_attribute,
    },
    "Random in reset": {
        "starts": lambda env, seed: {"rng": random.Random(seed)},
        "moves": by_attribute,
    },
    "Generator in reset": {
        "starts": lambda env, seed: {"rng": np.random.Generator(np.random.PCG64(seed))},
        "moves": by_attribute,
    },
    "made a float first": {"moves": lambda env: 0.35 < float(env.np_random.random()) < 0.65},
    "a race of floats": {
        "moves": lambda env: (
            float(env.np_random.exponential(7)) < float(env.np_random.exponential(3))
        )
    },
    "float as a type": {
        "pays": lambda env: np.full(1, env.place, dtype=float)[0] * isinstance(0.5, float)
    },
    "bound method": {
        "made": lambda env: {"draw": np.random.default_rng().random},
        "moves": lambda env: env.draw() < 0.3,
    },
    "lock, file, slots and a price called P": {
        "made": lambda env: {
            "lock": threading.Lock(),
            "log": open(os.devnull, "w"),  # noqa: PTH123, SIM115
            "P": [2.5],
            "kept": Slotted(),
        },
        "pays": lambda env: setattr(env.kept, "count", env.log.write("step")) or env.place,
    },
    "noise": {"pays": lambda env: env.place + env.np_random.normal(0, 2)},
    "noise as a float": {"pays": lambda env: np.float32(env.place * env.np_random.uniform(0, 2))},
    "noise in an array": {"pays": lambda env: float(env.np_random.normal([env.place, 0], 1).sum())},
    "a product of noises": {
        "pays": lambda env: env.place * env.np_random.uniform(0, 2) * env.np_random.exponential()
    },
    "late time limit": {"cuts": lambda env: env.t >= 5000},
    "time limit within reach of the search": {"cuts": lambda env: len(env.trail) >= 2},
}


@pytest.mark.parametrize("style", SAME)
def test_a_style_of_writing_leaves_the_table_the_same(style):
    table = find(ring(**SAME[style]))
    assert table.transitions.toarray() == pytest.approx(np.array(MOVES), abs=1e-12)
    assert table.rewards == pytest.approx([0, 1, 2], abs=1e-6)
    assert "float" not in globals()


REFUSED = {
    "regime": (
        {
            "starts": lambda env, seed: {"regime": env.np_random.integers(2)},
            "pays": lambda env: env.regime,
        },
        "depend on self.regime, which its observation does not show",
    ),
    "regime in a small unit": (
        {
            "starts": lambda env, seed: {"regime": env.np_random.integers(2)},
            "pays": lambda env: 1e-12 * env.regime,
        },
        "depend on self.regime,",
    ),
    "band between the probes": (
        {"pays": lambda env: 0.1 < np.float64(env.np_random.random()) < 0.3},
        "cannot be followed",
    ),
    "hidden real number": (
        {
            "starts": lambda env, seed: {"rate": env.np_random.random()},
            "pays": lambda env: env.rate,
        },
        "depend on self.rate,",
    ),
    "count": ({"ends": lambda env: env.t == 150}, r"self.t,.*FiniteHorizon\(env, steps=150\)"),
    "far count": ({"ends": lambda env: env.t >= 50_000}, "depend on self.t,"),
    "far total": ({"pays": lambda env: 1 + (env.total > 90_000)}, "depend on self.total,"),
    "history": ({"pays": lambda env: sum(env.trail[-3:])}, "depend on self.trail,"),
    "real draw": (
        {"moves": lambda env: np.sin(env.np_random.random()) < 0.3},
        r"random\(\) as a real",
    ),
    "curved noise": ({"pays": lambda env: env.np_random.normal() ** 2}, r"normal\(\) as a real"),
    "a sum past what one draw can reach": (
        {"moves": lambda env: env.np_random.random(2).sum() > 1.999},
        r"random\(\) as a real",
    ),
    "a band on a sum of draws": (
        {"pays": lambda env: 0.2 < env.np_random.random() + env.np_random.random() < 0.6},
        r"random\(\) as a real",
    ),
    "a bend that only several draws reach": (
        {"pays": lambda env: max(-7 - env.np_random.normal(size=4).sum(), 0)},
        r"normal\(\) as a real",
    ),
    "foreign moves": (
        {"moves": lambda env: os.urandom(1)[0] % 2},
        "cannot be followed|depend on|other draws",
    ),
    "no fresh start": (
        {
            "made": lambda env: {"ends": []},
            "starts": lambda env, seed: {"place": len(env.ends) % 3},
            "cuts": lambda env: env.ends.append(0),
        },
        "depends on earlier episodes",
    ),
    "error": (
        {"moves": lambda env: 0 // (2 - env.place) + 1},
        r"state \(2\), action 0 .*line \d+: ZeroDiv.*action_masks",
    ),
    "vector reward": ({"pays": lambda env: np.ones(2)}, "reward is a vector of 2 numbers"),
    "not finite": ({"pays": lambda env: -np.inf}, "not finite"),
    "iterator": (
        {"made": lambda env: {"days": (day for day in range(9))}},
        "generator, which cannot be copied",
    ),
}


@pytest.mark.parametrize("style", REFUSED)
def test_what_has_no_table_is_refused_with_its_cause(style):
    arguments, cause = REFUSED[style]
    with pytest.raises(SojournError, match=cause):
        find(ring(**arguments))


def test_a_rare_change_of_an_attribute_is_noticed():
    def moves(env):
        if env.np_random.random() < 1e-7:
            env.flags[0] = True
        return 1

    env = ring(moves, lambda env: env.flags[0], made=lambda env: {"flags": [False]})
    with pytest.raises(SojournError, match=r"depend on self\.flags"):
        find(env)


def test_named_attributes_make_the_state():
    env = ring(**REFUSED["regime"][0])
    table = find(env, state=["place", "regime"])
    assert table.coordinate_names == ("place", "regime")
    assert ExactAgent(table, discount=0.5).learn().value([[0, 0], [2, 1]]) == pytest.approx([0, 2])
    with pytest.raises(SojournError, match=r"self\.regime, which state= leaves out"):
        find(env, state=["place"])
    with pytest.raises(SojournError, match="Did you mean 'regime'"):
        find(env, state=["place", "regim"])


def test_too_many_states_are_refused_with_the_coordinate_that_grows():
    with pytest.raises(
        TooLargeError, match=r"too many states.*observation x0 takes 1\d,\d+ values"
    ):
        find(ring(lambda env: env.trail.clear() or 1, size=10**9))
    with pytest.raises(TooLargeError, match="higher max_steps"):
        find(ring(lambda env: env.np_random.integers(50), size=50), max_steps=1000)


def test_a_time_limit_is_left_out_and_finite_horizon_counts_it():
    env = ring(lambda env: 1, cuts=lambda env: env.t == 7)
    with pytest.raises(
        SojournError, match=r"only at its time limit.*FiniteHorizon\(env, steps=7\)"
    ):
        ExactAgent(env, discount=1)
    for steps, total in [(5, 4), (7, 6), (9, 6)]:
        agent = ExactAgent(FiniteHorizon(env, steps), discount=1).learn()
        assert agent.value([0, steps]) == pytest.approx(total)
    counted = FiniteHorizon(ring(lambda env: 1, ends=lambda env: env.t == 7), 7)
    assert ExactAgent(counted, discount=1).learn().value([0, 7]) == pytest.approx(6)


def test_a_time_limit_that_can_bind_gets_a_warning_under_total_reward():
    env = gym.wrappers.TimeLimit(ring(ends=lambda env: env.place == 2), 9)
    with pytest.warns(SojournWarning, match=r"leaves out its time limit.*steps=9"):
        assert ExactAgent(env, discount=1).learn().value(0) == pytest.approx(1 / 0.3)
    ExactAgent(
        gym.wrappers.TimeLimit(ring(lambda env: 1, ends=lambda env: env.place == 2), 2), discount=1
    )


def test_a_limit_on_a_random_clock_is_left_out():
    def lasts(env):
        env.clock += (stay := env.np_random.exponential(2))
        return stay

    env = ring(
        lasts=lasts, cuts=lambda env: env.clock > 30, starts=lambda env, seed: {"clock": 0.0}
    )
    table = find(env)
    assert table.transitions.toarray() == pytest.approx(np.array(MOVES), abs=1e-9)
    assert table.times == pytest.approx([2, 2, 2])


def test_a_duration_that_is_not_gamma_is_exact_only_in_the_long_run():
    env = ring(lasts=lambda env: env.np_random.uniform(1, 3))
    assert ExactAgent(env).learn().gain == pytest.approx(1 / 2)
    with pytest.warns(SojournWarning, match="gamma variables"):
        ExactAgent(env, discount=0.9)


def test_a_reward_that_comes_at_a_rate_gets_a_warning_under_a_discount():
    class Rent(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(1)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            return 0, 2.0, False, False, {"duration": 2.0, "lump_reward": 0.0, "reward_rate": 1.0}

    assert ExactAgent(Rent()).learn().gain == pytest.approx(1)
    with pytest.warns(SojournWarning, match="at the start of its step"):
        ExactAgent(Rent(), discount=0.5)


def test_a_fixed_seed_gets_a_warning():
    with pytest.warns(SojournWarning, match="fixed number"):
        find(ring(by_attribute, starts=lambda env, seed: {"rng": np.random.default_rng(42)}))


def test_what_only_the_first_reset_draws_gets_a_warning_and_the_remedy_works():
    def starts(env, seed):
        return {} if hasattr(env, "prize") else {"prize": env.np_random.integers(1000)}

    env = ring(pays=lambda env: env.prize, starts=starts)
    with pytest.warns(SojournWarning, match=r"self\.prize at its first reset"):
        find(env)
    env.reset(seed=5)
    assert find(env).rewards.tolist() == [env.prize] * 3


def test_a_start_that_cannot_be_listed_is_estimated_with_a_warning(monkeypatch):
    monkeypatch.setattr("sojourn.envs.gym_api.discovery.starts.SAMPLED_STARTS", 2000)
    env = ring(starts=lambda env, seed: {"place": env.np_random.permutation(30)[0] % 3})
    with pytest.warns(SojournWarning, match="estimated from"):
        assert find(env).start_distribution == pytest.approx([1 / 3] * 3, abs=0.04)


def test_a_change_of_a_global_is_noticed(monkeypatch):
    env = ring()
    assert find(env).transitions[0, 1] == pytest.approx(0.3)
    monkeypatch.setitem(globals(), "CHANCE", 0.3001)
    assert find(env).transitions[0, 1] == pytest.approx(0.3001)


def test_draws_from_the_bit_generator_are_not_taken_for_one_outcome():
    """That is how a function that numba has compiled draws."""
    with pytest.raises(SojournError, match="hands its generator to compiled code"):
        find(ring(moves=lambda env: env.np_random.bit_generator.random_raw() % 2))


def loses(draw):
    """A loss of 20,000 at a chance of 1e-4, which no real step is likely to show."""
    return lambda env: -20_000 * (draw(env) < 1e-4)


class Dice(np.random.Generator):
    def roll(self):
        return self.random()


HELD = {"rng": np.random.default_rng(0)}


@numba.njit
def compiled_draw(seed=-1):
    if seed >= 0:
        np.random.seed(seed)  # noqa: NPY002
    return np.random.random()  # noqa: NPY002


def test_a_draw_by_numba_is_refused_and_leaves_its_function_whole():
    assert Watch().sees_numba, "numba._helperlib has changed"
    env = ring(pays=loses(lambda env: compiled_draw(-1)))
    numbers = np.random.RandomState(3).random(2)
    with pytest.raises(SojournError, match="draws from numba"):
        find(env)  # which is the first to call it
    assert compiled_draw(3) == numbers[0]
    with pytest.raises(SojournError, match="draws from numba"):
        find(env)
    assert compiled_draw(-1) == numbers[1]


def test_a_draw_by_torch_is_refused_and_undone():
    torch = pytest.importorskip("torch")
    own = torch.Generator()
    for generator, name in [(torch.default_generator, "torch"), (own, "a torch.*Generator")]:
        before = generator.get_state()
        draw = loses(lambda env: torch.rand(1, generator=env.own).item())
        with pytest.raises(SojournError, match=f"draws from {name}"):
            find(ring(pays=draw, made=lambda env, x=generator: {"own": x if x is own else None}))
        assert torch.equal(generator.get_state(), before)


def test_a_draw_by_a_generator_that_is_not_replaced_is_refused_and_undone():
    env = ring(pays=loses(lambda env: env.np_random.roll()))
    env.np_random = Dice(np.random.PCG64(0))
    with pytest.raises(SojournError, match=r"draws from a \S*Dice.*AutoAgent"):
        find(env)
    with pytest.raises(SojournError, match=r"draws from a numpy\S*Generator"):
        made = {"draw": lambda: HELD["rng"].random()}
        find(ring(pays=loses(lambda env: env.draw()), made=lambda env: made))
    assert env.np_random.roll() == HELD["rng"].random() == np.random.default_rng(0).random()


def test_a_rare_loss_by_a_frozen_law_is_listed():
    table = find(ring(pays=lambda env: -20_000 * stats.bernoulli(1e-4).rvs()))
    assert table.rewards == pytest.approx([-2] * 3)


def test_a_source_that_cannot_be_watched_gets_a_warning():
    with pytest.warns(SojournWarning, match=r"os\.urandom.*not exact"):
        find(ring(pays=lambda env: secrets.randbits(64) == 0))


def test_a_count_that_outgrows_its_space_is_refused_at_once():
    env = gym.Env()
    env.observation_space, env.action_space = gym.spaces.MultiBinary(2), gym.spaces.Discrete(1)
    env.reset = lambda **_: (np.zeros(2), {})
    env.step = lambda _: (np.array([0, 2]), 0.0, False, False, {})
    with pytest.raises(SojournError, match=r"observation \[0.0, 2.0\], which is not in its"):
        find(env)
