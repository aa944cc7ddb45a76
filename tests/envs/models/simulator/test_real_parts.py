"""Real parts, and parts of two dimensions."""

import math
from enum import IntEnum

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

from sojourn.agents import ExactAgent
from sojourn.agents.greedy.policy import myopic_policy
from sojourn.envs import (
    FiniteHorizon,
    Real,
    Rule,
    SemiMarkovEnv,
    SemiMarkovVectorEnv,
    Simulator,
    SojournError,
    SojournWarning,
    TooLargeError,
)
from sojourn.evaluation import simulate


class Tank(Simulator):
    """Each period brings 0.5. A flow out earns its square root, and one in is free."""

    def __init__(self, step=None):
        state, actions = {"level": Real(0, 4, step)}, Real(-1, 2, step)
        super().__init__(state=state, actions=actions, start={"level": 1.5})

    def legal(self, state, flow):
        return 0 <= flow <= state.level

    def step(self, state, flow, rng):
        state.level = min(state.level - flow + 0.5, 4)
        return math.sqrt(flow) - 0.4 * flow


class Mixed(Simulator):
    def __init__(self):
        super().__init__(
            state={"due": [[range(9)] * 2] * 3, "heat": [[Real(-5, 5)] * 3] * 2, "age": range(3)},
            actions={"order": [range(1, 4)] * 3, "power": [Real(-1, 1)] * 2},
            start={"heat": 0.25, "due": [[0, 1], [2, 3], [4, 5]]},
        )

    def step(self, state, action, rng):
        arrived = state.due[:, 0].sum()
        for k in range(state.due.shape[0]):
            state.due[k, 0], state.due[k][1] = state.due[k, 1], action.order[k]
        state.heat = 0.5 * state.heat
        state.heat[0] += action.power[0]
        state.heat[1, 2] -= action.power[1]
        return arrived + state.heat.sum()


class MixedInPython(Mixed):
    def step(self, state, action, rng):
        return super().step(state, action, rng) + len({"a": 1, 2: "b"}) - 2


def test_a_real_part_is_a_box_to_gymnasium_and_a_float_to_the_step():
    env = SemiMarkovEnv(Tank(), render_mode="ansi")
    assert env.observation_space == spaces.Box(0, 4) and env.action_space == spaces.Box(-1, 2)
    assert env.reset(seed=0)[0].tolist() == [1.5]
    observation, reward, _, _, info = env.step(np.array([0.3], np.float32))
    assert reward == math.sqrt(0.3) - 0.4 * 0.3 and not info["illegal_action"]
    assert observation == pytest.approx([1.7]) and env.state == (1.7,)
    assert "level=1.7" in env.render() and "last action: 0.3" in env.render()
    with pytest.warns(UserWarning, match="symmetric"):  # Gymnasium's advice on any other Box
        check_env(env)


@pytest.mark.parametrize(
    ("level", "asked", "taken", "is_illegal"),
    [
        (1.234, 2, 1.234, True),
        (1, -0.7, 0, True),
        (3, 9, 2, False),
        (0.33334, 0.33334, 0.3332, False),
    ],
)
def test_a_real_action_is_clipped_to_its_box_and_mended_to_the_edge(
    level, asked, taken, is_illegal
):
    env, copies = SemiMarkovEnv(Tank()), SemiMarkovVectorEnv(Tank(), 1)
    for each, action in ((env, asked), (copies, np.array([[asked]]))):
        each.reset(seed=0, options={"state": [level]})
        observation, _, _, _, info = each.step(action)
        assert np.ravel(observation) == pytest.approx([level - taken + 0.5], abs=1e-6)
        assert info["illegal_action"] == is_illegal


@pytest.mark.parametrize("compiled", [True, False])
def test_real_and_whole_parts_of_two_dimensions_move_as_written(compiled):
    if compiled:
        env = SemiMarkovEnv(Mixed())
    else:
        with pytest.warns(SojournWarning, match="runs in Python"):
            env = SemiMarkovEnv(MixedInPython())
    assert env.action_space == spaces.Box(
        np.float32([1, 1, 1, -1, -1]), np.float32([3, 3, 3, 1, 1])
    )
    env.reset(seed=0)
    observation, reward, *_ = env.step([1.2, 2.6, 2, 0.5, -0.25])
    heat = [0.625] * 3 + [0.125, 0.125, 0.375]
    assert observation.tolist() == [1, 1, 3, 3, 5, 2, *heat, 0] and reward == 6 + sum(heat)
    assert env.model.coordinate_names[5] == "due[2][1]"
    assert "due=[[0, 1], [2, 3], [4, 5]], heat=[[0.25," in env.model.state_label(env.model.start)


def share_of_the_level(parameters, state):
    return parameters[0] * state[0]


def test_rules_and_functions_see_and_give_floats():
    model, gain = Tank(), math.sqrt(0.5) - 0.2  # in the long run the flow is what comes in
    rule = Rule(model, share_of_the_level, [0.25])
    assert rule([1.3]) == pytest.approx([0.325])
    for policy in (rule, lambda observation: observation / 4):
        assert simulate(model, policy, steps=3000).mean == pytest.approx(gain, abs=1e-4)
    limited = FiniteHorizon(SemiMarkovEnv(model), 2)
    assert limited.reset(seed=0)[0].tolist() == [1.5, 2]
    assert limited.step([0.25])[0].tolist() == [1.75, 1]


Size = IntEnum("Size", "SMALL MEDIUM LARGE")


def in_any_nest(parameters, state):
    return (Size.LARGE, 1.4), [2], np.full((1, 2), state[6])


def test_a_rule_may_nest_its_parts_in_any_way():
    assert Rule(Mixed(), in_any_nest)([0] * 6 + [0.25] * 6 + [0]).tolist() == [3, 1, 2, 0.25, 0.25]


def test_the_greedy_search_finds_the_top_on_a_fine_grid():
    flows = myopic_policy(Tank(), None).predict([[4.0], [0.777]])[0]
    assert flows.ravel() == pytest.approx([1 / 0.8**2, 0.777], abs=3e-4)


def test_only_a_coarse_grid_has_a_table():
    agent = ExactAgent(Tank(step=0.25)).learn()
    assert agent.gain == pytest.approx(math.sqrt(0.5) - 0.2)
    assert agent.predict([0.5])[0].tolist() == [0.5]
    with pytest.raises(TooLargeError, match="too fine"):
        ExactAgent(Tank()).learn()


def test_a_number_outside_a_real_range_is_named():
    env = SemiMarkovEnv(Mixed())
    with pytest.raises(SojournError, match=r"heat\[0\]\[0\] = 5.5 is in no state"):
        env.reset(options={"state": [0] * 6 + [5.5] * 6 + [0]})
    env.reset()
    with pytest.raises(SojournError, match="must be numbers"):
        env.step([1, 1, 1, math.nan, 0])
    with pytest.raises(SojournError, match=r"x = 1.5, which is outside its range, 0 to 1"):
        Simulator(state={"x": Real(0, 1)}, actions=range(2), start={"x": 1.5})


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda: Real(1, 1), "below high"),
        (lambda: Real(0, math.inf), "high of Real must be a number"),
        (lambda: Real(0, 1, step=0.3), "whole number of times"),
        (lambda: [Real(0, 1), range(2)], "mixes Real with whole"),
        (lambda: [[range(2)], [range(2)] * 2], "one length"),
        (lambda: [[[range(2)]]], "list of lists"),
        (lambda: range(10**30), r"past 2\*\*62"),
    ],
)
def test_a_bad_part_is_refused(part, message):
    with pytest.raises(SojournError, match=message):
        Simulator(state={"x": part()}, actions=range(2))


def test_policies_see_a_real_zero_as_the_step_does():
    class Balance(Simulator):
        def __init__(self):
            state = {"cash": Real(-0.3, 0.7, step=0.1)}
            super().__init__(state=state, actions=range(2), start={"cash": 0})

        def step(self, state, action, rng):
            return state.cash + action

    def is_in_credit(parameters, state):
        return int(state[0] > 0)

    model = Balance()
    assert SemiMarkovEnv(model).reset(seed=0)[0].tolist() == [0]
    assert Rule(model, is_in_credit)([0.0]) == 0
