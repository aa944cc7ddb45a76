"""What planners find in a model's dynamics, and the bases that follow from it."""

import itertools

import numpy as np
import pytest

from sojourn.agents import LSAgent, PIAAgent, PolicySearchAgent, Polynomial, load_agent
from sojourn.agents.auto_weights import recipes
from sojourn.agents.auto_weights.backward import backward_values
from sojourn.agents.auto_weights.crossings import crossing_strengths
from sojourn.agents.auto_weights.shaped_bases import QUADRATIC, SUMS
from sojourn.agents.auto_weights.simulation_scorer import SimulationScorer
from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import Features
from sojourn.agents.bases.totals import Total
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.softmax_rollouts import SoftmaxRollouts
from sojourn.envs import Simulator, SojournError, SojournWarning, make_model
from sojourn.evaluation import evaluate, simulate


class Offers(Simulator):
    """Sell 4 items in 15 days. Each day brings a new offer of 0 to 9."""

    def __init__(self):
        state = {"offer": range(10), "items": range(5), "day": range(16)}
        super().__init__(state=state, actions=range(2), start={"items": 4})

    def legal(self, state, action):
        return action <= state.items

    def step(self, state, action, rng):
        paid = 1.0 * action * state.offer
        state.items -= action
        state.day += 1
        state.offer = rng.integers(10)
        return paid

    def ends(self, state):
        return state.day == 15


def best_sales():
    worth = np.zeros(5)  # by the items left, before the offer is seen
    for _ in range(14):  # the first offer is 0
        worth[1:] = np.maximum(worth[1:, None], worth[:-1, None] + np.arange(10)).mean(axis=1)
    return worth[4]


def structure_of(model, discount=None):
    return SimulationScorer(model, discount, np.random.default_rng(0)).structure


def test_orders_under_way_give_running_sums():
    found = structure_of(make_model("LostSales", lead_time=4))
    assert [total.coordinates for total in found.sums] == [(0, 1), (0, 1, 2), (0, 1, 2, 3)]
    assert found.clock is None and not found.fresh


def test_a_clock_and_an_offer_are_found():
    found = structure_of(Offers(), 1)
    assert (found.clock, found.fresh, found.is_all_fresh, found.sums) == (2, (0,), True, ())


def test_a_label_is_crossed_with_the_amount_that_it_scales():
    rng = np.random.default_rng(0)
    states = rng.integers([20, 6, 20, 20], size=(3000, 4))
    residuals = np.array([1, -1, 2, 0, -2, 1])[states[:, 1]] * (states[:, 3] - 10) + states[:, 0]
    strengths = crossing_strengths(states, residuals + rng.normal(size=3000))
    assert np.unravel_index(strengths.argmax(), (4, 4)) == (1, 3) and strengths[0, 2] < 3


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    ("name", "arguments"), [("CrissCross", {"buffer": 4}), ("LostSales", {"lead_time": 3})]
)
def test_a_basis_of_totals_decides_as_its_formula_does(name, arguments, discount):
    model = make_model(name, **arguments)
    rows, x = model.table.rows(discount), model.table.state_vectors
    line, count, curve = (Factor(axis, "ramp", (0, 0)) for axis in (0, 4, 3))
    terms = [(Factor(3, "kink", (2,)),), (line, count), (line, curve, count), (count,)]
    features = Features(model, terms, totals=[Total((0, 2)), Total((0, 1, 2), level=2)])
    total, busy = x[:, 0] + x[:, 2], (x >= 2).sum(axis=1)
    columns = [0 * busy + 1, np.maximum(total - 2, 0) ** 2, x[:, 0] * busy]
    f = np.column_stack([*columns, x[:, 0] * total * busy, busy])
    assert features.matrix(x) == pytest.approx(f)
    coefficients = np.random.default_rng(0).normal(size=5)
    w = f @ coefficients
    deltas = (rows.rewards + rows.transitions @ w - w[rows.pair_states]) / rows.times
    actions, found = FittedValue(features, coefficients, discount).maximize(x)
    assert found == pytest.approx(np.maximum.reduceat(deltas, rows.pair_starts[:-1]))
    ahead = look_ahead(features, discount, x, actions)[2]
    assert ahead == pytest.approx(rows.transitions[rows.pairs_of(actions)] @ f)


def test_a_fit_before_the_offer_reaches_the_optimum_and_is_stored(tmp_path):
    model = Offers()
    agent = PIAAgent(model, discount=1, states="sample", rounds=12).learn()
    assert agent.fitted.features.ignores_draws
    assert evaluate(model, agent, discount=1).value == pytest.approx(best_sales(), rel=0.005)
    agent.save(tmp_path / "agent.json")
    loaded, states = load_agent(tmp_path / "agent.json", env=model), model.table.state_vectors
    assert (loaded.predict(states)[0] == agent.predict(states)[0]).all()


def test_under_total_reward_the_slopes_of_the_scores_count_the_end():
    model = Offers()
    table, rows = model.table, model.table.rows(1)
    offer, items = (Factor(axis, "ramp", (0, 0)) for axis in (0, 1))
    features = Features(model, [(items,), (offer, items)])
    rollouts = SoftmaxRollouts(features, 1, np.random.default_rng(0), work=10)
    weights = np.zeros((table.n_states, 2))
    own = np.random.default_rng(1).normal(size=len(rows.times))
    weights[table.pair_states, table.pair_actions] = own
    f = features.matrix(table.state_vectors)[:, 1:]
    changes = rows.transitions @ f - f[table.pair_states]
    expected = np.add.reduceat(own[:, None] * changes, rows.pair_starts[:-1])
    assert rollouts.gradient_rows(table.state_vectors, weights) == pytest.approx(expected, abs=1e-9)


def test_search_improves_an_episodes_total():
    model = Offers()
    with pytest.warns(SojournWarning):  # one iteration gives the value of selling at once
        start = PIAAgent(model, discount=1, weights="uniform", max_iterations=1).learn()
    agent = PolicySearchAgent(model, discount=1, start=start, steps=100_000).learn()
    before, after = (evaluate(model, each, discount=1).value for each in (start, agent))
    assert before < 0.95 * best_sales() < after


def test_search_takes_an_action_of_a_few_parts_and_refuses_many():
    model = make_model("DualSourcing")

    def rule(state):
        return [2 * (state[0] < 1), 0]

    agent = PolicySearchAgent(model, start=rule, basis=Polynomial(2), steps=20_000).learn()
    assert evaluate(model, agent).gain > evaluate(model, rule).gain
    with pytest.raises(SojournError, match="at most 256 combinations"):
        PolicySearchAgent(make_model("SerialInventory", lead_times=(2, 2, 2)))


def test_a_pass_backward_with_a_function_for_each_state_gives_the_optimal_values():
    model = Offers()
    visited = np.array(list(itertools.product(range(10), range(5), range(15))))
    features = Features(model, [(Factor(1, "ramp", (items, items)),) for items in range(4)])
    found = backward_values(features, 2, (0,), visited, np.array([[0, 4, 1], [0, 1, 14]]))
    assert found == pytest.approx([best_sales(), 4.5], rel=5e-3)  # the ridge costs a little


def test_an_offer_is_found_fresh_under_discounting_too():
    assert structure_of(Offers(), 0.9).independent == (0,)


@pytest.mark.filterwarnings("ignore:A quick check")
def test_a_planner_goes_back_to_the_best_shape_after_a_poor_fit_has_won_by_accident(monkeypatch):
    race, accidents = SimulationScorer.race, []

    def rigged(scorer, policy, best):
        trial = race(scorer, policy, best)
        if not accidents and policy.fitted.features.size == 15:  # the quadratic
            accidents.append(trial.score / best.score)
            return trial._replace(lead=abs(best.score))
        return trial

    monkeypatch.setattr(SimulationScorer, "race", rigged)
    model = make_model("SerialInventory", lead_times=4)
    monkeypatch.setattr(type(model), "heuristics", lambda self: {})
    plan = recipes.PROJECTION_PLAN
    lanes = tuple(lane for lane in plan.lanes if lane.view == SUMS or lane.family == QUADRATIC)
    monkeypatch.setattr(
        recipes, "PROJECTION_PLAN", plan._replace(lanes=lanes, moves=plan.moves[1:2])
    )
    agent = PIAAgent(model, states="sample").learn()
    assert accidents[0] > 1.5
    assert agent.result.kept["basis"].endswith("of sums")
    best = model.known_optimum(None)
    loss = simulate(model, best.policy, steps=50_000).minus(simulate(model, agent, steps=50_000))
    assert loss.mean < 0.02 * abs(best.value)


@pytest.mark.filterwarnings("ignore:A quick check")
def test_an_exact_line_search_does_not_stop_a_tuner_that_averages_over_the_offer():
    model = Offers()
    agent = LSAgent(model, discount=1, states="sample", line_search="exact", rounds=12).learn()
    assert evaluate(model, agent, discount=1).value == pytest.approx(best_sales(), rel=0.02)


def test_a_label_is_crossed_with_a_sum_but_no_sum_with_its_own_parts():
    rng = np.random.default_rng(0)
    states = rng.integers([3, 10, 10, 10], size=(3000, 4))
    residuals = np.array([1, -1, 0])[states[:, 0]] * (states[:, 1:].sum(axis=1) - 13.5)
    strengths = crossing_strengths(states, residuals, (Total((1, 2, 3)),))
    assert set(np.unravel_index(strengths.argmax(), (5, 5))) == {0, 4}
    assert not strengths[4, 1:].any()
