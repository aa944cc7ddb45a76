"""Each algorithm, run as printed, against a direct dense transcription of its equations."""

import itertools

import numpy as np
import pytest
from random_models import Dense, RandomModel
from scipy import linalg, optimize

from sojourn.agents import ExactAgent, LPAgent, LSAgent, PIAAgent, Polynomial, StopReason
from sojourn.envs import SojournWarning

BOTH = pytest.mark.parametrize("discount", [None, 0.8])
SEEDS = pytest.mark.parametrize("seed", range(3))
# These tests cut runs short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def functions(states):
    x, y = states.T
    return np.column_stack([x + 1, y, x * y, np.cos(x + y)])


class Paper(Dense):
    """The unknown is (a0, a) in the long run. Discounted, it is a with f_1 = 1."""

    def __init__(self, seed, discount):
        self.model = RandomModel(seed, (4, 4))
        super().__init__(self.model, discount)
        self.f = functions(self.states)
        self.c = np.random.default_rng(seed).uniform(0.5, 2, self.count)
        self.with_one = np.column_stack([np.ones(self.count), self.f])
        if discount is None:
            self.design = np.dstack([self.t, self.f[:, None] - self.K @ self.f])
        else:
            self.design = self.with_one[:, None] - self.K @ self.with_one
        self.myopic = (self.q / self.t).argmax(axis=1)

    def agent(self, planner, **options):
        options = {"basis": functions, "weights": self.c, **options}
        return planner(self.model, discount=self.discount, **options).learn()

    def unknowns(self, agent):
        first = agent.gain if self.discount is None else agent.coefficients[0]
        return np.r_[first, agent.coefficients[1:]]

    def normal_equations(self, policy):
        """G and F of (2.10)."""
        design, q = self.design[np.arange(self.count), policy], self.of(policy)[0]
        return design.T @ (self.c[:, None] * design), -design.T @ (self.c * q)

    def x(self, policy):
        G, F = self.normal_equations(policy)
        return -np.linalg.solve(G, F)

    def galerkin(self, policy):
        tests = self.with_one.T * self.c
        design = self.design[np.arange(self.count), policy]
        return np.linalg.solve(tests @ design, tests @ self.of(policy)[0])

    def brackets(self, a):
        return self.q - self.design @ a

    def u(self, a):
        return self.c @ self.brackets(a).max(axis=1) ** 2

    def lp(self, objective, **equalities):
        legal = np.isfinite(self.q)
        return optimize.linprog(
            objective, -self.design[legal], -self.q[legal], bounds=(None, None), **equalities
        )


@BOTH
@SEEDS
@pytest.mark.parametrize("divisor", ["1", "T"])
@pytest.mark.parametrize("projection", ["least_squares", "galerkin"])
def test_pia_follows_sections_2_4_and_3_4(seed, discount, divisor, projection):
    paper = Paper(seed, discount)
    agent = paper.agent(PIAAgent, divisor=divisor, projection=projection)
    policy = paper.myopic
    for record in agent.result.history:
        a = paper.x(policy) if projection == "least_squares" else paper.galerkin(policy)
        improved = (paper.brackets(a) / (paper.t if divisor == "T" else 1)).argmax(axis=1)
        assert record["changes"] == (improved != policy).sum()
        policy = improved
    assert paper.unknowns(agent) == pytest.approx(a)
    assert (agent.result.stop_reason == StopReason.POLICY_STABLE) == (record["changes"] == 0)


def test_pia_reports_each_of_its_exits():
    paper = Paper(0, 0.8)
    worst = np.where(np.isfinite(paper.q), -paper.q, -np.inf).argmax(axis=1)
    start = {"initial_policy": lambda state: worst[paper.model.grid.index(tuple(state))]}
    assert paper.agent(PIAAgent, **start).result.stop_reason == StopReason.POLICY_STABLE
    assert (
        paper.agent(PIAAgent, tolerance=1e3, **start).result.stop_reason == StopReason.BOUNDS_CLOSE
    )
    with pytest.warns(SojournWarning, match="iteration limit"):
        agent = paper.agent(PIAAgent, max_iterations=1, **start)
    assert not agent.result.converged
    assert paper.unknowns(agent) == pytest.approx(paper.x(worst))


def test_pia_reports_a_cycle_where_the_transcription_has_one():
    for seed in itertools.count():
        paper = Paper(seed, None)
        policies = [tuple(paper.myopic)]
        while len(set(policies)) == len(policies):
            policies.append(tuple(paper.brackets(paper.x(list(policies[-1]))).argmax(axis=1)))
        if policies[-1] != policies[-2]:
            break
    with pytest.warns(SojournWarning, match="policies cycle"):
        result = paper.agent(PIAAgent).result
    assert (result.stop_reason, len(result.history)) == (StopReason.CYCLE, len(policies) - 1)


@BOTH
@SEEDS
@pytest.mark.parametrize("line_search", ["try_one", "exact"])
def test_ls_follows_sections_2_5_and_3_5_and_u_never_rises(seed, discount, line_search):
    paper = Paper(seed, discount)
    agent = paper.agent(LSAgent, line_search=line_search)
    history = agent.result.history
    a = paper.x(paper.myopic)
    for record in history[1:]:
        direction = paper.x(paper.brackets(a).argmax(axis=1)) - a
        if line_search == "exact":
            lowest = min(paper.u(a + step * direction) for step in np.linspace(0, 6, 1500))
            assert paper.u(a + record["step"] * direction) <= lowest + 1e-9
        else:
            steps = (0.5**n for n in range(40) if paper.u(a + 0.5**n * direction) < paper.u(a))
            assert record["step"] == next(steps)
        a = a + record["step"] * direction
        assert record["u"] == pytest.approx(paper.u(a) / paper.c.sum())
    assert paper.unknowns(agent) == pytest.approx(a)
    assert (np.diff([record["u"] for record in history]) < 0).all()
    assert len(history) > 1 or paper.x(paper.brackets(a).argmax(axis=1)) == pytest.approx(a)


def test_ls_reports_each_of_its_exits():
    reasons = {
        Paper(seed, 0.8).agent(LSAgent, **options).result.stop_reason
        for seed in range(6)
        for options in ({}, {"tolerance": 0.9}, {"tolerance": 0.05}, {"max_iterations": 1})
    }
    exits = "LOCAL_MINIMUM SMALL_RESIDUAL NO_CHANGE ITERATION_LIMIT"
    assert reasons >= {StopReason[name] for name in exits.split()}


@SEEDS
@pytest.mark.parametrize(("discount", "substitution"), [(0.8, True), (0.8, False), (None, False)])
def test_nonlinear_galerkin_equations_hold(seed, discount, substitution):
    paper = Paper(seed, discount)
    agent = paper.agent(LSAgent, projection="galerkin", substitution=substitution)
    residuals = paper.brackets(paper.unknowns(agent)).max(axis=1)
    assert agent.result.converged
    assert (paper.c * residuals) @ paper.with_one == pytest.approx(0, abs=1e-5)


def test_substitution_iterates_the_fixed_point_form_on_an_orthonormal_basis():
    paper = Paper(0, 0.8)
    orthonormal = (
        linalg.orth(np.sqrt(paper.c)[:, None] * paper.with_one) / np.sqrt(paper.c)[:, None]
    )
    w = np.zeros(paper.count)
    for _ in range(3):
        w = orthonormal @ (orthonormal.T @ (paper.c * (paper.q + paper.K @ w).max(axis=1)))
    agent = paper.agent(LSAgent, projection="galerkin", substitution=True, max_iterations=3)
    assert agent.value(paper.states) == pytest.approx(w)


@SEEDS
def test_discounted_lp_solves_2_8_and_lies_above_the_optimum(seed):
    paper = Paper(seed, 0.8)
    w = paper.agent(LPAgent).value(paper.states)
    assert paper.c @ w == pytest.approx(paper.lp(paper.c @ paper.with_one).fun)
    assert (w >= paper.optimum()[1] - 1e-9).all()
    assert paper.delta(w).max() <= 1e-9


@SEEDS
def test_long_run_lp_solves_3_10_and_bounds_the_gain(seed):
    paper = Paper(seed, None)
    agent = paper.agent(LPAgent)
    assert agent.gain == pytest.approx(paper.lp(np.eye(5)[0]).fun)
    assert agent.gain >= paper.optimum()[0]
    assert paper.brackets(paper.unknowns(agent)).max() <= 1e-9


@SEEDS
def test_constraint_3_11_matches_the_multiplier_formula(seed):
    paper, reference = Paper(seed, None), (1, 2)
    at_r = np.r_[0, functions(np.array([reference]))[0]]
    G, _ = paper.normal_equations(paper.myopic)
    old, b = paper.x(paper.myopic), -np.linalg.solve(G, at_r)
    expected = old - (at_r @ old) / (at_r @ b) * b
    options = {"anchor": "multiplier", "reference": reference}
    assert paper.unknowns(paper.agent(PIAAgent, max_iterations=1, **options)) == pytest.approx(
        expected
    )
    first_u = paper.agent(LSAgent, **options).result.history[0]["u"]
    assert first_u == pytest.approx(paper.u(expected) / paper.c.sum())
    constrained = paper.lp(np.eye(5)[0], A_eq=[at_r], b_eq=[0])
    assert paper.agent(LPAgent, **options).gain == pytest.approx(constrained.fun)


@pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])
@pytest.mark.parametrize("anchor", ["shift", "multiplier"])
def test_w_vanishes_at_the_reference_by_3_11_or_3_12(planner, anchor):
    agent = Paper(1, None).agent(planner, anchor=anchor, reference=(2, 1))
    assert agent.value((2, 1)) == pytest.approx(0, abs=1e-9)
    assert (abs(agent.coefficients[0]) < 1e-9) == (anchor == "multiplier")


@pytest.mark.parametrize("planner", [PIAAgent, LSAgent])
def test_gain_by_3_6_is_the_middle_of_delta(planner):
    paper = Paper(2, None)
    agent = paper.agent(planner, gain_from="midpoint")
    delta = paper.delta(agent.value(paper.states))
    assert agent.gain == pytest.approx((delta.min() + delta.max()) / 2)


@BOTH
@pytest.mark.parametrize("basis", [functions, Polynomial(2)])
def test_actions_and_bounds_follow_2_4_to_2_6_and_3_4_to_3_7(discount, basis):
    paper = Paper(3, discount)
    agent = paper.agent(LSAgent, basis=basis)
    w = agent.value(paper.states)
    assert w == pytest.approx(agent.features(paper.states) @ agent.coefficients)
    assert (agent.predict(paper.states)[0] == (paper.residuals(w) / paper.t).argmax(axis=1)).all()
    base, delta = 0 if discount is None else w, paper.delta(w)
    assert agent.bounds().lower == pytest.approx(base + delta.min())
    assert agent.bounds().upper == pytest.approx(base + delta.max())


@BOTH
@pytest.mark.parametrize("planner", [LPAgent, PIAAgent, LSAgent])
def test_dependent_functions_change_nothing(planner, discount):
    def padded(states):
        f = functions(states)
        return np.column_stack([f, 1e6 * f[:, 0], f[:, 1] - f[:, 2], 0 * f[:, 0], 7 + 0 * f[:, 0]])

    paper = Paper(4, discount)
    plain, dependent = paper.agent(planner), paper.agent(planner, basis=padded)
    assert dependent.value(paper.states) == pytest.approx(plain.value(paper.states), abs=1e-6)


@BOTH
@SEEDS
def test_duals_of_2_7_and_3_9_are_the_visit_frequencies(seed, discount):
    model = RandomModel(seed)
    dense, agent = Dense(model, discount), ExactAgent(model, discount=discount, method="lp").learn()
    actions = agent.predict(dense.states)[0]
    leaving = np.eye(dense.count) - dense.of(actions)[2]
    if discount is None:
        visits = linalg.null_space(leaving.T)[:, 0]
    else:
        visits = np.linalg.solve(leaving.T, np.ones(dense.count))
    table = model.table
    used = table.pair_actions == actions[table.pair_states]
    expected = used * (visits / visits.sum())[table.pair_states]
    assert agent.visit_frequencies == pytest.approx(expected, abs=1e-8)


def test_ls_stops_when_the_bounds_are_close():
    def table(seed):
        """Every state earns much, so that the gain is large beside the spread of Delta."""
        model = RandomModel(seed, (4, 4))
        for outcomes in model.listed.values():
            outcomes[:] = [each._replace(reward_rate=each.reward_rate + 50) for each in outcomes]
        return model

    options = {"basis": functions, "weights": "uniform", "tolerance": 0.3}
    agents = [LSAgent(table(seed), **options).learn() for seed in range(5)]
    stopped = [agent for agent in agents if agent.result.stop_reason == StopReason.BOUNDS_CLOSE]
    assert stopped
    for agent in stopped:
        assert agent.bounds().upper - agent.bounds().lower <= 0.3 * agent.gain


def test_a_fit_outlasts_the_failure_of_the_quicker_svd(monkeypatch):
    def fitted():
        return PIAAgent(RandomModel(0), basis=functions, weights="uniform").learn().coefficients

    def svd(*arguments, lapack_driver="gesdd", **options):
        if lapack_driver == "gesdd":
            raise linalg.LinAlgError("SVD did not converge")
        return plain(*arguments, lapack_driver=lapack_driver, **options)

    expected, plain = fitted(), linalg.svd
    monkeypatch.setattr(linalg, "svd", svd)
    assert fitted() == pytest.approx(expected)
