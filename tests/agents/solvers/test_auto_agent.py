"""AutoAgent, time budgets and the warning of a poor policy."""

import itertools
import pickle
from pathlib import Path

import pytest
from counted_time import counted_time

from sojourn.agents import (
    AutoAgent,
    DirectSearchAgent,
    LPAgent,
    LSAgent,
    PIAAgent,
    PolicySearchAgent,
    Polynomial,
    StopReason,
    load_agent,
)
from sojourn.agents.auto_weights.tuner import Tuner
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.natural_gradient import NaturalGradient
from sojourn.agents.racing.race import Race
from sojourn.agents.solvers import fitted_agent
from sojourn.envs import FiniteHorizon, Model, Outcome, SojournError, SojournWarning, make_model
from sojourn.envs.tables import size
from sojourn.evaluation import evaluate, simulate

LOST_SALES_OPTIMUM = -6.53  # Zipkin (2008): Poisson demand, penalty 9, lead time 3


@pytest.fixture
def clock():
    with counted_time():
        yield


@pytest.fixture
def too_large(monkeypatch):
    """A problem that is small enough to score exactly, but whose table AutoAgent does not get."""
    estimate = size.estimate_size
    monkeypatch.setattr(
        "sojourn.agents.solvers.auto_agent.estimate_size",
        lambda model: estimate(model)._replace(states=1e12),
    )
    monkeypatch.setattr("sojourn.agents.solvers.fitted_method._FEWEST_GRADIENT_STEPS", 0)
    return make_model("LostSales", lead_time=3, penalty=9)


def test_a_small_problem_is_solved_exactly(tmp_path):
    agent = AutoAgent(make_model("Taxicab")).learn(progress_bar=True)
    assert agent.gain == pytest.approx(1588 / 119)  # Howard (1960)
    assert "Solved its table of 3 states" in agent.summary and agent.fitted is None
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    assert (type(loaded), loaded.gain, loaded.summary) == (AutoAgent, agent.gain, agent.summary)
    assert loaded.bounds().proved and loaded.predict([0, 1, 2])[0].tolist() == [1, 1, 1]


@pytest.mark.filterwarnings("ignore:A quick check")
def test_without_a_table_three_methods_race_the_heuristics(too_large, clock, tmp_path):
    agent = AutoAgent(too_large, seconds=4).learn()
    stages = [stage["stage"] for stage in agent.result.history]
    assert stages[:-2] == ["table", *["start"] * 4, "direct", "lookahead", "fitted"]
    assert evaluate(too_large, agent).gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.01)
    assert f"cost {-agent.gain:.5g}" in agent.result.kept["note"]
    agent.save(tmp_path / "agent.json")
    loaded, states = load_agent(tmp_path / "agent.json"), too_large.table.state_vectors
    assert (loaded.predict(states)[0] == agent.predict(states)[0]).all()


@pytest.mark.filterwarnings("ignore:A quick check", "ignore:This AutoAgent is far")
def test_a_network_is_fitted_and_then_follows_the_natural_gradient(clock, monkeypatch):
    monkeypatch.setattr("sojourn.agents.solvers.fitted_method._FEWEST_GRADIENT_STEPS", 0)
    line = make_model("ReentrantLine", stations=2)
    agent = AutoAgent(line, seconds=10).learn()
    assert "The fitted value (PIA" in agent.summary
    # Last buffer first costs 14.3, and the shortest service first 17.4.
    assert -simulate(line, agent, steps=4_000_000, control=True).mean < 15.5


@pytest.mark.parametrize(("owner", "name"), [(Tuner, "_play"), (NaturalGradient, "improve")])
def test_after_ctrl_c_it_keeps_its_best(too_large, clock, monkeypatch, owner, name):
    method, calls = getattr(owner, name), itertools.count()

    def interrupt(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return method(*arguments)

    monkeypatch.setattr(owner, name, interrupt)
    with pytest.warns(SojournWarning, match="interrupted"):
        agent = AutoAgent(too_large, seconds=4).learn()
    assert evaluate(too_large, agent).gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.05)


@pytest.mark.filterwarnings("ignore:A quick check")
@pytest.mark.parametrize("planner", [PIAAgent, LSAgent, LPAgent])
def test_a_planner_keeps_its_best_fit_when_time_is_up(planner, clock):
    model = make_model("LostSales", lead_time=3, penalty=9)
    agent = planner(model, states="sample", seconds=2).learn()
    assert agent.result.stop_reason == StopReason.BUDGET_SPENT
    assert evaluate(model, agent).gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.05)


@pytest.mark.parametrize("made", [AutoAgent, PIAAgent, LPAgent, PolicySearchAgent])
def test_too_little_time_gives_a_legal_policy_and_a_warning(made, tmp_path):
    model = make_model("LostSales", lead_time=8)
    with pytest.warns(SojournWarning, match="out of time"):
        agent = made(model, seconds=1e-9).learn()
    agent.save(tmp_path / "agent.json")
    action = load_agent(tmp_path / "agent.json").predict(model.start)[0]
    assert action == agent.predict(model.start)[0] and model.action_masks(model.start)[0, action]
    with pytest.raises(SojournError, match="seconds"):
        made(model, seconds=0)


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")
@pytest.mark.parametrize("made", [AutoAgent, LPAgent])
def test_a_relaxation_that_runs_out_of_time_still_proves_a_limit(made):
    model = make_model("RestlessBandit", arms=20)
    agent = made(model, discount=0.9, seconds=1e-9).learn()
    assert made is LPAgent or "It proves that no policy" in agent.summary
    assert (
        made is AutoAgent
        or simulate(model, agent, discount=0.9, steps=2000).mean < agent.bounds().upper
    )


@pytest.fixture
def always_searching(monkeypatch):
    monkeypatch.setattr(AutoAgent, "_solve_exactly", lambda *arguments: None)
    monkeypatch.setattr(AutoAgent, "_check", lambda *arguments: None)


def test_a_fit_that_wins_can_be_pickled(always_searching):
    model = FiniteHorizon(make_model("Taxicab"), 6)
    agent, states = AutoAgent(model, 1, steps=150_000).learn(), model.table.state_vectors
    assert "It kept the fitted value" in agent.summary
    assert (pickle.loads(pickle.dumps(agent))(states) == agent(states)).all()


@pytest.mark.filterwarnings("ignore:AutoAgent did not converge")
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_start_from_another_criterion_is_valued_by_this_one_and_saved(
    always_searching, monkeypatch, tmp_path, is_nested
):
    monkeypatch.setattr("sojourn.agents.solvers.contest.Contest.run", lambda *arguments: None)
    model = make_model("LostSales", lead_time=2)
    start = LSAgent(model, discount=0.6, basis=Polynomial(2), weights="uniform").learn()
    start = AutoAgent(model, 0.6, start=start, steps=1000).learn() if is_nested else start
    agent, states = (
        AutoAgent(model, 0.95, start=start, steps=1000).learn(),
        model.table.state_vectors,
    )
    exact = evaluate(model, agent, discount=0.95).value
    assert agent.value(model.start) == pytest.approx(exact, rel=0.05)
    agent.save(tmp_path / "agent.json")
    assert (load_agent(tmp_path / "agent.json")(states) == start(states)).all()


def test_an_approximate_lp_that_is_a_start_proves_nothing(always_searching):
    model = make_model("Taxicab")
    start = LPAgent(model, discount=0.5, basis=Polynomial(1), weights="uniform").learn()
    assert "proves" not in AutoAgent(model, start=start, steps=1000).learn().summary


@pytest.mark.parametrize("discount", [1, 0.9])
def test_the_value_of_a_searched_policy_counts_a_whole_horizon(discount):
    model = FiniteHorizon(make_model("Taxicab"), 6)
    agent = DirectSearchAgent(model, discount, steps=2000).learn()
    exact = evaluate(model, agent, discount=discount).value
    assert agent.value(model.start) == pytest.approx(exact, rel=0.02)


def test_ctrl_c_during_the_last_score_loses_nothing(monkeypatch):
    calls = itertools.count()

    def interrupted(*arguments, **settings):
        if next(calls) == 0:
            raise KeyboardInterrupt
        return Race(*arguments, **settings)

    monkeypatch.setattr("sojourn.agents.solvers.searching_agent.Race", interrupted)
    model = make_model("Taxicab")
    with pytest.warns(SojournWarning, match="interrupted"):
        agent = DirectSearchAgent(model, steps=20_000).learn()
    assert evaluate(model, agent).gain == pytest.approx(1588 / 119, rel=0.02)


def test_estimated_bounds_look_at_fewer_states_where_decisions_are_costly(monkeypatch):
    agent, asked = PIAAgent(make_model("Taxicab")).learn(), []
    maximize = FittedValue.maximize

    def counted(fitted, states):
        asked.append(len(states))
        return maximize(fitted, states)

    monkeypatch.setattr(FittedValue, "maximize", counted)
    monkeypatch.setattr(fitted_agent, "work_per_decision", lambda *arguments: 2e5)
    found = fitted_agent.estimated_bounds(agent, agent.fitted, None, own_work=1)
    assert found.upper == pytest.approx(1588 / 119) and 0 < sum(asked) < 1000


def test_a_planner_without_a_table_warns_of_a_poor_policy():
    model = make_model("LostSales", lead_time=3, penalty=9)
    with pytest.warns(SojournWarning, match="This PIAAgent is far from optimal: simulation puts"):
        agent = PIAAgent(model, basis=Polynomial(1), states="sample", rounds=2).learn()
    assert evaluate(model, agent).gain < 1.1 * LOST_SALES_OPTIMUM


def test_a_file_of_version_2_loads_and_is_near_the_published_optimum():
    agent = load_agent(Path(__file__).parents[1] / "samples/auto_v2.json")
    assert agent.fitted.features.totals and "No table fits" in agent.summary
    assert evaluate(agent.model, agent).gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.03)


class Widening(Model):
    """A corridor that ends in a room, where each state leads to every other. Action 1 pays 1."""

    def __init__(self):
        super().__init__(high=[349], n_actions=2)

    def actions(self, state):
        return range(2)

    def outcomes(self, state, action):
        targets = [state[0] + 1] if state[0] < 340 else range(340, 350)
        return [Outcome(1 / len(targets), (each,), reward=action) for each in targets]


@pytest.mark.filterwarnings("ignore::sojourn.envs.SojournWarning")
@pytest.mark.parametrize(
    ("made", "arguments"), [(AutoAgent, {"seconds": 1}), (PIAAgent, {"weights": "uniform"})]
)
def test_a_table_that_outgrows_its_estimate_gives_way_to_a_sample(made, arguments, monkeypatch):
    monkeypatch.setattr(size, "MAX_ENTRIES", 800)  # it has 880, and the corridor suggests 700
    model = Widening()
    assert size.estimate_size(model).fits
    with counted_time(step=1e-4):  # it runs in Python
        assert made(model, **arguments).learn().predict([345])[0] == 1


@pytest.mark.filterwarnings("ignore:A quick check", "ignore:This AutoAgent is far")
def test_a_coordinate_too_wide_for_the_gradient_leaves_the_planners_fit(
    too_large, clock, monkeypatch
):
    monkeypatch.setattr("sojourn.agents.bases.layout._LARGEST_LOOKUP", 0)
    agent = AutoAgent(too_large, seconds=0.3).learn()
    assert "The fitted value (PIA on" in agent.summary
    assert evaluate(too_large, agent).gain > -45  # the cost of losing all 5 sales a day


def press_ctrl_c(*arguments):
    raise KeyboardInterrupt


def test_after_ctrl_c_a_fit_that_has_not_raced_still_does(too_large, clock, monkeypatch):
    monkeypatch.setattr(NaturalGradient, "prepare", press_ctrl_c)
    with pytest.warns(SojournWarning, match="interrupted"):
        agent = AutoAgent(too_large, seconds=3).learn()
    assert "The fitted value (PIA on" in agent.summary
    assert agent.gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.1)


def test_a_search_that_ends_before_it_begins_keeps_the_planners_fit(monkeypatch):
    model = make_model("LostSales", lead_time=3, penalty=9)
    monkeypatch.setattr("sojourn.agents.auto_weights.tuner.Tuner.run", open_and_press_ctrl_c)
    with pytest.warns(SojournWarning, match="interrupted"):
        stopped = PolicySearchAgent(model, steps=1000).learn()
    with pytest.warns(SojournWarning, match="out of time"):
        late = PolicySearchAgent(model, start=stopped, seconds=1e-9).learn()
    for agent in (stopped, late):
        assert evaluate(model, agent).gain == pytest.approx(LOST_SALES_OPTIMUM, rel=0.1)


def open_and_press_ctrl_c(tuner, rounds, run=Tuner.run):
    run(tuner, 2)
    raise KeyboardInterrupt
