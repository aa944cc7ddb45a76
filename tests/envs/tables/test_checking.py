import itertools

import pytest
from plain_models import CompiledTwoQueues, CompiledWalk, TwoQueues, Walk, unequal_stays

from sojourn.envs import Event, Outcome, SemiMarkovEnv, SojournError, check_model, make_model


def walk_with(size=3, at=2, **methods):
    """A walk that has these methods in one state."""

    def only_there(name):
        return lambda self, state, *rest: (
            methods[name]() if state == (at,) else getattr(Walk, name)(self, state, *rest)
        )

    return type("Faulty", (Walk,), {name: only_there(name) for name in methods})(size)


def queues_with(*events):
    return type("Faulty", (TwoQueues,), {"events": lambda self, state: events})()


@pytest.mark.parametrize(
    ("kind", "states", "pairs"),
    [
        (Walk, 4, 7),
        (CompiledWalk, 4, 7),
        (TwoQueues, 16, 49),
        (CompiledTwoQueues, 16, 49),
        (unequal_stays, 1, 2),
    ],
)
def test_a_small_sound_model_is_covered_whole(kind, states, pairs):
    coverage = check_model(kind())
    assert (coverage.states, coverage.pairs, coverage.complete) == (states, pairs, True)
    assert f"any of the {states} states" in str(coverage)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (walk_with(outcomes=lambda: [Outcome(0.9, (0,))]), r"\(2\), action 0: .* sum to 0.9,"),
        (walk_with(outcomes=lambda: [Outcome(1, (4,))]), r"leads to \(4,\)"),
        (walk_with(outcomes=lambda: [Outcome(1, (0.5,))]), r"leads to \(0.5,\)"),
        (walk_with(outcomes=lambda: [Outcome(1, (0, 0))]), r"leads to \(0, 0\)"),
        (walk_with(outcomes=lambda: [Outcome(1, (0,), float("nan"))]), "finite"),
        (walk_with(outcomes=lambda: [Outcome(1, (0,), time=0)]), "takes no time"),
        (walk_with(outcomes=lambda: [(1, (0,))]), "Give an Outcome"),
        (walk_with(outcomes=lambda: Outcome(1, (0,))), "Return a list"),
        (walk_with(outcomes=lambda: None), r"outcomes\(\) returns None"),
        (walk_with(outcomes=list), "has no outcome"),
        (walk_with(actions=list), r"state \(2\) has no legal action"),
        (walk_with(actions=lambda: [2]), "offers action 2"),
        (walk_with(actions=lambda: [True, False]), "offers action True"),
        (CompiledWalk(stay=0.5), "sum to 0.9,"),
        (CompiledWalk(overshoot=1), r"state \(3\), action 0 leads to \(4,\)"),
        (CompiledTwoQueues(overshoot=1), "leads to"),
        (queues_with(), "has no outcome"),
        (queues_with(Event(1, {0: -1})), r"leads to \(-1, 0\)"),
        (queues_with(Event(-1, {})), "not negative"),
        (queues_with(Event(1, {2: 1})), "coordinates 0 to 1"),
        (queues_with(Event(1, {0: 0.5})), "whole numbers"),
        (queues_with(Event(1, (1, 0))), "whole numbers"),
        (queues_with(Event(1, {}, station=2)), "count from 0"),
    ],
)
def test_a_fault_is_named(model, message):
    with pytest.raises(SojournError, match=message):
        check_model(model)


@pytest.mark.parametrize("field", ["next_state", "reward", "time", "time_cv"])
def test_a_model_that_draws_its_own_outcomes_is_caught(field):
    calls = itertools.count()

    def drawn():
        value = 1 + next(calls) // 2 % 3
        return [Outcome(1, (0,))._replace(**{field: (value,) if field == "next_state" else value})]

    with pytest.raises(SojournError, match=r"state \(2\) gives other actions or outcomes"):
        check_model(walk_with(outcomes=drawn))


def test_a_terminal_state_must_absorb():
    model = Walk()
    model.terminal_state = (3,)
    with pytest.raises(SojournError, match="must stay put and pay nothing"):
        check_model(model)


@pytest.mark.parametrize("use", [check_model, SemiMarkovEnv])
def test_a_state_of_two_coordinates_cannot_be_a_bare_index(use):
    model = TwoQueues()
    model.has_vectors = False
    with pytest.raises(SojournError, match="one coordinate that starts at 0"):
        use(model)


def test_p_is_refused_if_its_numbers_would_not_be_the_observations():
    model = walk_with(at=0, outcomes=lambda: [Outcome(1, (0,))])  # never leaves 0
    model.has_vectors = False
    with pytest.raises(SojournError, match="states 0 to 3, in order"):
        len(SemiMarkovEnv(model).P)


def test_a_vast_model_is_sampled_and_says_so():
    coverage = check_model(make_model("ReentrantLine", stations=5), max_states=300)
    assert not coverage.complete
    assert "The rest were not checked" in str(coverage)


def test_walks_find_a_fault_at_an_edge_that_the_search_does_not_reach():
    # 1,600 states, breadth first, reach queues of 56 jobs.
    with pytest.raises(SojournError, match="leads to .*71"):
        check_model(CompiledTwoQueues(size=70, overshoot=1), max_states=1600)
