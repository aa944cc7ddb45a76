"""What a step may say, what happens where it does not compile, and how its slips are reported."""

import copy
import math
import pickle
import random
from collections import namedtuple
from dataclasses import dataclass
from enum import IntEnum, auto

import numba
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from simulators import Fleet, one_step

from sojourn.envs import (
    FiniteHorizon,
    Real,
    SemiMarkovEnv,
    Simulator,
    SojournError,
    SojournWarning,
    check_model,
)
from sojourn.envs.engine.process import calls_python, is_exact, kernels_of
from sojourn.envs.models.simulator.generator import TapeGenerator
from sojourn.envs.models.simulator.tape import new_tape
from sojourn.evaluation import evaluate, simulate

WEIGHTS, PRICES = [1, 2.5], {"hold": 0.5, "order": 2}


class Move(IntEnum):
    WAIT = auto()
    FILL = auto()


@dataclass
class Settings:
    chance: float = 0.25


def squared(number):
    return number * number


class Base(Simulator):
    def __init__(self, **description):
        parts = {"bins": [range(4)] * 2, "last": Move}
        super().__init__(**{"state": parts, "actions": Move, **description})
        self.settings, self.mode, self.bonus = Settings(), "drain", None

    def step(self, state, action, rng):
        self._drain(state, rng, units=1)
        if action == Move.FILL:
            state.bins[:] = np.clip(state.bins + 1, 0, 3)
        state.last = action
        return -PRICES["order"] * (action == Move.FILL)

    def _drain(self, state, rng, units=2):
        for at, level in enumerate(state.bins):
            if self.mode == "drain" and level and rng.random() < self.settings.chance:
                state.bins[at] -= units


class Rich(Base):
    @property
    def weights(self):
        return np.array([3, 1])

    def step(self, state, action, rng):
        reward = super().step(state, action, rng)
        reward -= PRICES["hold"] * sum(squared(level) for level in state.bins)
        reward += self.weights @ state.bins + np.dot(WEIGHTS, state["bins"])
        if self.bonus is not None:
            reward += self.bonus
        return reward + any(level == 3 for level in state.bins), 2.0, -math.sqrt(4)


def test_ordinary_python_compiles_and_means_what_it_says():
    model = Rich()
    assert not calls_python(model)
    outcomes = {each.next_state: each for each in model.outcomes((2, 0, 1), 1)}
    assert outcomes[3, 1, 2][::2] == (0.75, -2 - 5 + 10 + 5.5 + 1, 2.0)
    assert outcomes[2, 1, 2][:4:3] == (0.25, -2.0)


def test_names_and_labels_come_back():
    model = Base(start={"bins": 2, "last": Move.FILL})
    assert model.coordinate_names == ("bins[0]", "bins[1]", "last")
    assert model.state_label(model.start) == "(bins=[2, 2], last=FILL)"
    assert [model.action_label(action) for action in range(2)] == ["WAIT", "FILL"]
    assert Base(actions={"repair": [range(2)] * 3}).action_label(2) == "repair=[0, 1, 0]"
    env = SemiMarkovEnv(model)
    env.reset(seed=0)
    assert env.step(Move.WAIT)[0][2] == Move.WAIT


def test_the_fleet_passes_both_checks():
    check_env(SemiMarkovEnv(Fleet(30)))
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(SemiMarkovEnv(Fleet(30)))
    assert not check_model(Fleet(30), max_states=50).complete


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    env = SemiMarkovEnv(Fleet(5, slip=0.5))
    env.reset(seed=1)
    twin = duplicate(env)
    assert [twin.step(0)[1] for _ in range(5)] == [env.step(0)[1] for _ in range(5)]


def test_a_changed_attribute_changes_the_table():
    model = Fleet(1)
    before = evaluate(model, lambda _: 0, discount=0.5).value
    model.slip = 0.0
    assert before < 0 == evaluate(model, lambda _: 0, discount=0.5).value


class TwoSteps(Simulator):
    def __init__(self, **description):
        super().__init__(state={"steps": range(3)}, actions=range(4), **description)
        self.pay = [1.0]

    def step(self, state, action, rng):
        state.steps += 1
        return self.pay[0]

    def ends(self, state):
        return state.steps == 2


def test_a_list_changed_in_place_changes_the_long_run_of_episodes():
    model, gains = TwoSteps(), []
    for model.pay[0] in (1.0, 5.0):
        with pytest.warns(SojournWarning, match="has episodes"):
            gains.append(evaluate(model, lambda _: 0).gain)
    assert gains == pytest.approx([1, 5])


def test_a_finite_horizon_does_not_pass_scenarios_off_as_outcomes():
    with pytest.raises(SojournError, match="no list of outcomes"):
        FiniteHorizon(TwoSteps(scenarios=2), steps=2).outcomes((0, 2), 0)


def test_legal_runs_in_python_where_compiling_changes_its_answers():
    class Joined(TwoSteps):
        def legal(self, state, action):
            return action in (0, 2 if 2 ** (state.steps + 64) > 0 else 1)

    with pytest.warns(SojournWarning, match=r"legal\(\) gives other answers"):
        assert Joined().actions((0,)) == [0, 2]


class Slow(Fleet):
    def step(self, state, action, rng):
        wear = {k: level for k, level in enumerate(state.wear.tolist()) if k + 1 != action}
        for k in range(len(state.wear)):
            state.wear[k] = k in wear and min(wear[k] + (rng.random() < self.slip), 3)
        state.shift = 1 - state.shift
        return -sum(map(float, state.wear))


def test_a_step_that_does_not_compile_warns_once_and_has_the_same_law():
    line = Slow.step.__code__.co_firstlineno + 1
    model, compiled = Slow(2), Fleet(2)
    with pytest.warns(SojournWarning, match=f"steps a second.*line {line} of test_writ") as caught:
        table = model.table
    assert len(caught) == 1
    assert abs(table.transitions - compiled.table.transitions).max() < 1e-14
    assert table.rewards == pytest.approx(compiled.table.rewards)
    with pytest.warns(SojournWarning, match="actions were illegal"):
        found = simulate(model, lambda _: 1, steps=20_000, discount=0.9)
    assert (
        abs(found.mean - evaluate(compiled, lambda _: 1, discount=0.9).value) < 2 * found.half_width
    )


def in_a_far_state(self, state, action, rng):
    state.x = min(state.x + (rng.random() < 0.01), 99)
    return 2 ** (98 - state.x) if state.x > 95 else 0


def after_a_rare_draw(self, state, action, rng):
    return sum(2 ** (state.x + 64) > 0 for _ in range(2) if rng.random() < 5e-7)


@pytest.mark.parametrize(
    ("step", "x", "reward"), [(in_a_far_state, 99, 0.5), (after_a_rare_draw, 0, 1e-6)]
)
def test_compiled_code_is_also_compared_where_a_short_walk_does_not_go(step, x, reward):
    with pytest.warns(SojournWarning, match="other results"):
        outcomes = one_step(step, state={"x": range(100)}).outcomes((x,), 0)
    assert sum(each.probability * each.reward for each in outcomes) == pytest.approx(reward)


def test_a_while_loop_is_not_tried_in_states_that_cannot_be_reached():
    def passes_a_token(self, state, action, rng):
        at = 0
        while not state.y[at]:
            at = 1 - at
        state.y[at], state.y[1 - at] = 0, 1
        return at

    assert gain_of(one_step(passes_a_token, start={"y": [1, 0]})) == pytest.approx(0.5)


def test_legal_may_not_change_the_state():
    def legal(self, state, action):
        left = state.y
        left -= action
        return left.min() >= 0

    with pytest.raises(SojournError, match=r"legal\(\) of Toy changes the state"):
        _ = one_step(slips, methods={"legal": legal}).table


def test_nor_may_it_change_a_real_part():
    def legal(self, state, action):
        state.level -= 0.25 * action
        return state.level >= 0

    with pytest.raises(SojournError, match=r"legal\(\) of Toy changes the state"):
        SemiMarkovEnv(
            one_step(lambda *_: 0.0, state={"level": Real(0, 1)}, methods={"legal": legal})
        )


@pytest.mark.parametrize("name", ["step", "legal", "ends"])
def test_a_method_may_not_be_assigned(name):
    with pytest.raises(SojournError, match=f"self.{name} cannot be assigned"):
        setattr(Fleet(2), name, lambda *_: True)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_step_may_copy_its_state(duplicate):
    def step(self, state, action, rng):
        before = duplicate(state)
        state.x = 2 - state.x
        return before.x

    with pytest.warns(SojournWarning, match="runs in Python"):
        assert one_step(step).outcomes((2, 0, 0), 0)[0][:3] == (1, (0, 0, 0), 2)


def test_a_draw_that_only_python_can_list_still_gives_the_table():
    def step(self, state, action, rng):
        state.x = int(3 * rng.beta(1, 1))
        return rng.normal(2.0)

    model = one_step(step)
    assert is_exact(model)
    assert model.table.transitions.toarray() == pytest.approx(np.full((6, 3), 1 / 3))
    assert model.table.rewards == pytest.approx(np.full(6, 2.0))


def slips(self, state, action, rng):
    if action == 0:
        state.x += 1
    elif state.x == 1:
        state.y[state.x + 1] = 1
    elif state.x == 2:
        state.x = 0.5 * state.y[0] + 0.5
    return math.inf if action and state.x == 0 else 0.0


@pytest.mark.parametrize(
    ("x", "action", "message"),
    [
        (2, 0, r"state \(x=2, y=\[0, 0\]\), action 0: the step leads to x = 3, .* 0 to 2"),
        (1, 1, r"state \(x=1, .*action 1: step\(\) fails at line \d+ of test_writing.*IndexError"),
        (2, 1, r"x=2.*state.x must be a whole number"),
        (0, 1, r"x=0.*not finite"),
    ],
)
def test_a_slip_is_an_error_that_names_the_state(x, action, message):
    env = SemiMarkovEnv(SLIPPING)
    env.reset(options={"state": (x, 0, 0)})
    with pytest.raises(SojournError, match=message):
        env.step(action)


SLIPPING = one_step(slips)


def counts_its_calls(self, state, action, rng):
    self.calls += 1
    return 0.0


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self, state, action, rng: np.random.rand(), "draws from np.random"),  # noqa: NPY002
        (lambda self, state, action, rng: random.random(), "draws from random"),
        (counts_its_calls, "changes self.calls"),
        (lambda self, state, action, rng: None, r"step\(\) returns None"),
        (lambda self, state, action, rng: state.z, "Unknown part of the state 'z'"),
    ],
)
def test_a_step_that_is_no_function_of_its_arguments_is_refused(step, message):
    with pytest.raises(SojournError, match=message):
        _ = one_step(step, methods={"calls": 0}).table


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"state": {"x": 5}}, "must be a range"),
        ({"state": {"x": range(0, 9, 2)}}, "step 1"),
        ({"state": {"my x": range(2)}}, "needs a name"),
        ({"start": {"x": 7}}, "x = 7"),
        ({"start": {"z": 0}}, "Unknown part"),
        ({"actions": range(10**7)}, "at most 1,000,000 values"),
        ({"scenarios": 10}, "power of 2"),
    ],
)
def test_a_bad_description_is_refused(description, message):
    with pytest.raises(SojournError, match=message):
        one_step(slips, **description)


@pytest.mark.parametrize("name", ["high", "choices", "costs", "_table"])
def test_an_attribute_may_not_take_a_name_of_the_models_own(name):
    with pytest.raises(SojournError, match=f"self.{name}"):
        setattr(Fleet(2), name, 3)
    with pytest.raises(SojournError, match=f"self.{name}"):
        one_step(slips, methods={name: 3})


def test_the_class_may_give_its_name_and_say_that_it_has_costs():
    model = one_step(slips, methods={"name": "Depot", "costs": True})
    assert (model.name, model.costs) == ("Depot", True)


def test_an_episode_ends_where_the_model_says():
    def step(self, state, action, rng):
        state.x += rng.integers(2)
        return 1.0

    model = one_step(step, methods={"ends": lambda self, state: state.x == 2})
    env, ended, steps = SemiMarkovEnv(model), False, 0
    env.reset(seed=0)
    while not ended:
        observation, _, ended, _, _ = env.step(0)
        steps += 1
    assert observation[0] == 2 <= steps
    assert evaluate(model, lambda _: 0, discount=1).value == pytest.approx(4)


def gain_of(model):
    return evaluate(model, lambda _: 0).gain


def test_a_dict_may_have_a_keyword_for_a_key():
    def step(self, state, action, rng):
        return self.rates["lambda"] / self.rates["mu"]

    with pytest.warns(SojournWarning, match="runs in Python"):
        assert gain_of(one_step(step, methods={"rates": {"lambda": 1, "mu": 4}})) == 0.25


def test_a_list_may_be_ragged_at_any_depth():
    def step(self, state, action, rng):
        legs, fare = self.trips[action]
        return fare / len(legs)

    model = one_step(step, methods={"trips": [([0, 1], 100.0), ([1], 60.0)]})
    assert model.table.rewards.tolist() == [50, 60]


def sells_one_each(self, state, action, rng):
    before = state.y
    state.y = np.maximum(state.y - 1, 0)
    return 1.0 * (before - state.y).sum()


def swaps(self, state, action, rng):
    state.y, state.z = state.z, state.y
    return 0.0


@pytest.mark.parametrize("step", [sells_one_each, swaps])
def test_a_list_may_not_be_used_after_an_assignment_has_overwritten_it(step):
    lists = {"y": [range(2)] * 2, "z": [range(2)] * 2}
    with pytest.raises(SojournError, match=r"\.copy\(\)"):
        _ = one_step(step, state=lists, start={"y": 1}).table


def test_a_list_may_be_copied_or_changed_in_place_under_another_name():
    def step(self, state, action, rng):
        same, before = state.y, state.y.copy()
        state.y += 1
        same[0] = 0
        state.y = np.minimum(same, 1)
        return 1.0 * (state.y - before).sum()

    assert one_step(step).outcomes((0, 0, 0), 0)[0][:3] == (1, (0, 0, 1), 1)


Stay = namedtuple("Stay", "reward time reward_rate")


def test_a_step_may_unpack_its_action_and_return_a_named_tuple():
    def step(self, state, action, rng):
        price, amounts = action
        return Stay(price * amounts.sum(), 2, 0.5)

    model = one_step(step, actions={"price": range(3, 4), "amounts": [range(1, 2)] * 2})
    (outcome,) = model.outcomes((0, 0, 0), 0)
    assert not calls_python(model) and outcome[2:] == (6, 0.5, 2, 0)


def test_a_flag_for_the_end_is_not_taken_for_the_time():
    def step(self, state, action, rng):
        state.x = rng.integers(3)
        return 1.0, state.x == 2

    with pytest.raises(SojournError, match=r"define ends\("):
        _ = one_step(step).table


def test_a_changed_module_constant_takes_effect(monkeypatch):
    model = one_step(lambda self, state, action, rng: PRICES["order"] * WEIGHTS[1])
    assert gain_of(model) == 5
    monkeypatch.setitem(PRICES, "order", 4)
    assert gain_of(model) == 10
    monkeypatch.setitem(globals(), "WEIGHTS", [1, 0.5])
    assert gain_of(model) == 2


def test_a_change_within_an_object_takes_effect_but_a_cache_is_no_change():
    class Plain:
        pass

    def step(self, state, action, rng):
        self.log.calls += 1
        return len(self.terms.mode)

    terms, log = Plain(), Plain()
    log.calls, model = 0, one_step(step, methods={"terms": terms, "log": log})
    for terms.mode in ("lost", "backlog"):
        with pytest.warns(SojournWarning, match="runs in Python") as caught:
            assert gain_of(model) == len(terms.mode)
        assert len(caught) == 1


def test_a_change_deep_within_an_object_or_to_a_closure_takes_effect():
    class Plain:
        pass

    def step(self, state, action, rng):
        return scale * self.plant.lines[0].rate

    scale, plant = 1, Plain()
    plant.lines = [line := Plain()]
    model, gains = one_step(step, methods={"plant": plant}), []
    for scale, line.rate in ((1, 2), (1, 3), (5, 3)):  # noqa: B007
        with pytest.warns(SojournWarning, match="runs in Python"):
            gains.append(gain_of(model))
    assert gains == [2, 3, 15]


def test_scipy_may_draw_from_the_rng():
    def step(self, state, action, rng):
        return stats.binom.rvs(4, 0.25, random_state=rng)

    model = one_step(step)
    with pytest.warns(SojournWarning, match="runs in Python"):
        assert gain_of(model) == pytest.approx(1)
    found = simulate(model, lambda _: 0, steps=2_000)
    assert abs(found.mean - 1) < 2 * found.half_width < 0.2


def test_a_draw_whose_size_is_a_shape_stays_compiled():
    model = one_step(lambda self, state, action, rng: rng.integers(0, 3, state.y.shape).sum())
    assert not calls_python(model) and gain_of(model) == pytest.approx(2)


def test_the_arguments_of_a_draw_are_broadcast_as_in_numpy():
    rng = TapeGenerator(*new_tape()[:2])
    assert rng.binomial([1, 3], 1.0, size=(3, 2)).tolist() == [[1, 3]] * 3
    assert rng.binomial([[2], [3]], [0.0, 1.0]).tolist() == [[0, 2], [0, 3]]


def test_models_that_differ_in_what_only_a_helper_reads_are_not_the_same():
    def pay_of(model):
        return model.bonus

    class Helped(TwoSteps):
        def step(self, state, action, rng):
            return pay_of(self)

    one, other = Helped(), Helped()
    one.bonus, other.bonus = 1.0, 2.0
    with pytest.warns(SojournWarning, match="runs in Python"):
        assert kernels_of(one, False).identity != kernels_of(other, False).identity


def test_draws_in_a_jitted_helper_are_not_taken_for_one_outcome():
    helper = numba.njit(lambda rng: rng.integers(0, 100))
    model = one_step(lambda self, state, action, rng: helper(rng))
    with pytest.warns(SojournWarning, match="runs in Python"):
        assert not is_exact(model)
    found = simulate(model, lambda _: 0, steps=500)
    assert abs(found.mean - 49.5) < 2 * found.half_width < 10


def test_a_list_attribute_may_be_made_an_array():
    def step(self, state, action, rng):
        weights = np.array(self.weights)
        weights[0] = 3
        return (weights * np.array([1, 2], dtype=np.float64) * np.array((1, 1))).sum()

    model = one_step(step, methods={"weights": [1, 2.5]})
    assert not calls_python(model) and gain_of(model) == pytest.approx(8)
