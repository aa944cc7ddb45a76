import copy
import pickle

import numpy as np
import pytest
from plain_models import (
    CompiledTwoQueues,
    CompiledWalk,
    TwoQueues,
    Walk,
    Workshop,
    assert_same_table,
)

from sojourn.envs import CompiledModel, Model, Outcome, Rule, SemiMarkovEnv, SojournError
from sojourn.evaluation import evaluate


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"high": []}, "one whole number per coordinate"),
        ({"high": [1.5]}, "whole number"),
        ({"high": [float("inf")]}, "whole number"),
        ({"low": [3]}, "low must not exceed high"),
        ({"low": [0, 0]}, "same length"),
        ({"start": [3]}, "not a state"),
        ({"n_actions": 0}, "n_actions"),
        ({"action_names": ["only"]}, "2 names"),
    ],
)
def test_a_bad_description_is_refused(arguments, message):
    with pytest.raises(SojournError, match=message):
        Model(**{"high": [2], "n_actions": 2, **arguments})


def test_a_forgotten_constructor_call_is_named():
    class Forgetful(Model):
        def __init__(self):
            pass

    with pytest.raises(SojournError, match="must call super"):
        SemiMarkovEnv(Forgetful())


def test_the_users_own_exception_reaches_the_caller():
    class Broken(Walk):
        def outcomes(self, state, action):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        _ = Broken().table


def test_only_reachable_states_are_tabulated_in_lexicographic_order():
    class Sparse(Model):
        def outcomes(self, state, action):
            return [Outcome(1.0, (-state[0], (state[1] + 10**6) % (2 * 10**6)))]

    table = Sparse(low=[-5, 0], high=[5, 10**9], start=[5, 0], n_actions=1).table
    assert table.state_vectors.tolist() == [[-5, 10**6], [5, 0]]
    assert table.start_distribution.tolist() == [0, 1]


@pytest.mark.parametrize("kinds", [(Walk, CompiledWalk), (TwoQueues, CompiledTwoQueues)])
def test_a_compiled_model_has_the_table_of_its_plain_twin(kinds):
    assert_same_table(kinds[0]().table, kinds[1]().table)


def test_a_compiled_model_reads_back_as_actions_and_outcomes():
    assert CompiledWalk().actions((0,)) == [0]
    assert CompiledWalk().outcomes((2,), 1) == list(Walk().outcomes((2,), 1))
    with pytest.raises(SojournError, match="not legal"):
        CompiledWalk().outcomes((0,), 1)


def test_code_that_numba_cannot_compile_gets_our_error():
    class Uncompilable(CompiledModel):
        @staticmethod
        def write_outcomes(parameters, state, action, next_states, numbers):
            return object()

    with pytest.raises(SojournError, match="does not compile"):
        _ = Uncompilable(high=[1], n_actions=1).table


def test_a_compiled_event_cannot_move_a_coordinate_that_is_not_there():
    with pytest.raises(SojournError, match="coordinate that the state does not have"):
        _ = CompiledTwoQueues(stray=1).table


def test_a_station_with_no_event_has_the_single_choice_zero():
    assert TwoQueues().action_masks([[0, 2], [1, 0]]).tolist() == [[1, 0, 1, 1], [1, 1, 1, 0]]
    assert TwoQueues().actions((1, 0)) == [0, 2]


def test_station_model_matches_the_birth_death_formula():
    def mean_cost(rate, running_cost):
        weights = (1 / rate) ** np.arange(4)
        weights /= weights.sum()
        return weights @ np.arange(4) + running_cost * (1 - weights[0])

    gain = evaluate(TwoQueues(), lambda observation: [0, 1]).gain
    assert gain == pytest.approx(-mean_cost(2, 0) - mean_cost(3, 1))


def test_a_rule_acts_by_its_function_and_is_made_legal():
    def above(parameters, state):
        return 7 if state[0] >= parameters[0] else -7

    states = [[0], [1], [2], [3]]
    assert Rule(Walk(), above, [2]).predict(states)[0].tolist() == [0, 0, 1, 1]
    assert Rule(Walk(), above, [0]).predict(states)[0].tolist() == [0, 1, 1, 1]
    assert Rule(Walk(), above, [2])([3]) == 1


@pytest.mark.parametrize("kind", [Workshop, CompiledWalk, TwoQueues, CompiledTwoQueues])
def test_models_and_tables_pickle(kind):
    table = kind().table
    assert_same_table(pickle.loads(pickle.dumps(table.source)).table, table)
    assert_same_table(copy.deepcopy(table), table)
