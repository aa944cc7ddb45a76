import numpy as np
import pytest
from coupled_models import RandomParts

from sojourn.agents import ExactAgent, LPAgent, Polynomial, load_agent, upper_bound
from sojourn.agents.exact.relaxation import Relaxation
from sojourn.agents.exact.upper_bound import bound_without_table
from sojourn.envs import Coupled, FiniteHorizon, Model, Outcome, TransitionTable, make_model
from sojourn.evaluation import evaluate, simulate

CRITERIA = [(None, None), (0.0, None), (0.7, None), (1, 4), (0.8, 4)]
every_criterion = pytest.mark.parametrize(("discount", "steps"), CRITERIA)


def within(model, steps):
    return model if steps is None else FiniteHorizon(model, steps)


def optimum(model, discount):
    return evaluate(model, ExactAgent(model, discount=discount).learn(), discount=discount).value


class Job(Model):
    """It costs `holding` a step until it is done, and pays 10 then. Work ends it half the time."""

    terminal_state = (1,)

    def __init__(self, holding):
        super().__init__(high=[1], n_actions=2)
        self.holding = holding

    def outcomes(self, state, action):
        if state[0] or not action:
            return [Outcome(1.0, state, -self.holding * (1 - state[0]))]
        return [Outcome(0.5, (0,), -self.holding), Outcome(0.5, (1,), 10 - self.holding)]


@every_criterion
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_never_below_the_optimum_in_any_unit_of_reward(seed, discount, steps):
    mixing = 0.05 * (seed < 4)  # without it, parts have several closed classes
    best, bounds = optimum(within(RandomParts(seed, mixing=mixing).product(), steps), discount), []
    for unit in (1e-9, 1.0, 1e12):
        model = within(RandomParts(seed, unit, mixing=mixing).model, steps)
        bounds.append(bound_without_table(model, discount) / unit)
    assert min(bounds) >= best - 1e-12 * abs(best)
    assert bounds == pytest.approx([bounds[1]] * 3, rel=1e-4)


@every_criterion
@pytest.mark.parametrize("seed", range(4))
def test_bound_and_policy_are_optimal_if_the_budget_does_not_bind(seed, discount, steps):
    parts = RandomParts(seed, share=1.0, mixing=0.05 * (seed < 2))
    model, best = within(parts.model, steps), optimum(within(parts.product(), steps), discount)
    agent = LPAgent(model, discount=discount).learn()
    assert bound_without_table(model, discount) == pytest.approx(best, rel=1e-8)
    assert evaluate(model, agent, discount=discount).value == pytest.approx(best, rel=1e-8)
    assert (agent.gain or agent.value(model.start)) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("steps", [None, 6])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_the_optimum_of_the_lp_over_the_parts_frequencies(seed, steps):
    parts = RandomParts(seed, count=12, share=0.2)
    bound = upper_bound(within(parts.model, steps), steps and 1)
    assert bound == pytest.approx(parts.fluid_optimum(steps), rel=1e-6)


@every_criterion
def test_the_proof_holds_at_any_prices_and_whatever_the_solver_returns(discount, steps):
    parts = RandomParts(1, share=1.0)
    best = optimum(within(parts.product(), steps), discount)
    relaxation, rng = Relaxation(within(parts.model, steps), discount), np.random.default_rng(0)
    assert relaxation.bound(rng.random(relaxation.free.shape)) > best
    solved = relaxation._solved

    def too_low(rows):
        found = solved(rows)
        relative = found.value.relative - rng.random(rows.count)
        return found._replace(value=found.value._replace(a0=found.value.a0 - 1, relative=relative))

    relaxation._solved = too_low
    assert relaxation.bound(relaxation.free) >= best - 1e-12 * abs(best)


@pytest.mark.parametrize("holdings", [(1.0, 3.0, 2.0), (0.0, 0.0, 0.0)])
def test_jobs_that_end_are_served_by_the_c_mu_rule_and_bounded_by_their_own_optima(holdings):
    model = Coupled(map(Job, holdings), budget=1)
    agent = LPAgent(model, discount=1).learn()
    waits = np.sort(holdings) @ [6, 4, 2]
    assert evaluate(model, agent, discount=1).value == pytest.approx(30 - waits)
    assert upper_bound(model, 1) == pytest.approx(30 - waits)
    assert bound_without_table(model, 1) == pytest.approx(30 - 2 * sum(holdings))


@pytest.mark.parametrize(("discount", "steps"), [(None, None), (0.9, None), (1, 12)])
def test_a_large_model_gets_proved_bounds_a_near_policy_and_a_file(discount, steps, tmp_path):
    model = within(make_model("RestlessBandit", arms=100, states=5), steps)
    agent = LPAgent(model, discount=discount).learn()
    run, bounds = simulate(model, agent, discount=discount, steps=20_000), agent.bounds()
    assert bounds.proved
    assert bounds.lower < run.mean - run.half_width < bounds.upper < run.mean * 0.98
    agent.save(tmp_path / "agent.json")
    loaded = load_agent(tmp_path / "agent.json")
    states = np.random.default_rng(0).integers(model.low, model.high + 1, (50, len(model.low)))
    assert np.array_equal(loaded.predict(states)[0], agent.predict(states)[0])
    assert agent.predict(states)[0].sum(axis=1).max() == 10
    assert loaded.bounds().upper == pytest.approx(bounds.upper)
    assert loaded.gain == agent.gain
    going = states[states[:, -1] > 0]
    assert loaded.features(going) @ loaded.coefficients == pytest.approx(agent.value(going))


def test_with_a_basis_the_papers_lp_is_solved_instead():
    model = RandomParts(0).model
    agent = LPAgent(model, basis=Polynomial(1), weights="uniform").learn()
    assert len(agent.coefficients) == 4
    assert agent.gain >= optimum(model, None)


def test_hundreds_of_parts_that_end_in_absorbing_states_are_solved_at_every_price():
    same, rewards = np.eye(5), -(np.arange(5.0) ** 2)
    better, worse = same[[0, 0, 0, 1, 2]], same[[1, 2, 3, 4, 4]]
    parts = RandomParts(0, count=1)
    parts.moves = [
        np.array([0.4 * k * better + (1 - 0.4 * k) * (same + f * (worse - same)) for k in range(3)])
        for f in np.linspace(0.1, 0.498, 200)
    ]
    parts.rewards = [(moves @ rewards).T for moves in parts.moves]
    parts.uses, parts.budget = [np.arange(3.0)[:, None]] * 200, np.array([40.0])
    model = Coupled(map(TransitionTable.from_arrays, parts.moves, parts.rewards), 40)
    assert upper_bound(model) == pytest.approx(parts.fluid_optimum(), rel=1e-6)
