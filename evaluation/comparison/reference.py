"""The optimum of a problem, and the proved upper bound on it."""

import warnings
from typing import NamedTuple, cast

from sojourn.agents.bellman.bounds import Bounds
from sojourn.agents.exact.upper_bound import bound_without_table
from sojourn.agents.policies import as_policy
from sojourn.agents.solvers.agent import Agent
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.errors import SojournWarning
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.views import choose_view, map_policy, naming
from sojourn.evaluation.failures import own_warnings
from sojourn.evaluation.records.runs import Reference, Scoring, View, plain

#: How near each end of the tightened bounds comes to the figure that it bounds, relatively.
TOLERANCE = 1e-6


class Optimum(NamedTuple):
    """The figures are from the start. Only an optimum that was verified has a value."""

    policy: StatePolicy | None
    value: float | None
    upper: float | None  # proved
    why_unknown: str | None = None
    rule: str | None = None  # the name of the policy, if theory gave it and not a table

    def needs_estimates(self, problem: Problem) -> bool:
        """Whether a gap can only be estimated."""
        return self.value is None and problem.has_model and problem.table is None

    def simulated(self, problem: Problem, scoring: Scoring) -> list[float]:
        """The batches of the rule, with which those of other policies are paired."""
        if self.rule is None or self.policy is None:
            return []
        with own_warnings():  # a run that is too short is so for the others too, which say it
            simulation = problem.simulate(self.policy, scoring.steps, scoring.simulation_seed)
        return list(simulation.batches.tolist())


def find_optimum(problem: Problem) -> Optimum:
    if not problem.has_model:
        return Optimum(None, None, None, problem.why_untabled)
    if problem.table is None:
        if (known := problem.model.known_optimum(problem.discount)) is None:
            upper = bound_without_table(problem.model, problem.discount)
            return Optimum(None, None, upper, problem.why_untabled)
        policy = as_policy(problem.codec, cast(StatePolicy, known.policy))
        return Optimum(policy, known.value, None, rule=known.name)
    agent = ExactAgent(problem.model, discount=problem.discount).learn()
    evaluation = problem.evaluate(agent)
    upper = problem.at_start(tightened(agent).upper)  # every policy's tightened upper end
    if evaluation is not None and agent.result.converged:
        return Optimum(agent, evaluation.value, upper)
    why = "The exact solver could not verify its answer, so there is no optimum or gap to show."
    return Optimum(None, None, upper, why)


def find_reference(
    problem: Problem, scoring: Scoring, axes: list[int] | None, optimum: Optimum
) -> Reference:
    optimal, value, upper, why_unknown, rule = optimum
    seed = scoring.simulation_seed
    view = choose_view(problem, optimal, axes, {}) if problem.has_model else View([], [], [])
    return Reference(
        name=problem.name,
        arguments=plain(problem.arguments),
        costs=problem.costs,
        discount=problem.discount,
        states=None if problem.table is None else problem.table.n_states,
        optimum=value,
        upper=upper,
        warnings=problem.warnings,
        why_no_optimum=why_unknown,
        optimal=None if optimal is None else map_policy(problem, optimal, view, seed),
        possible_states=problem.possible_states,
        optimal_rule=rule,
        optimal_batches=optimum.simulated(problem, scoring),
        **naming(problem, view),
    )


def tightened(agent: Agent) -> Bounds:
    with warnings.catch_warnings():
        # Users did not choose this tolerance, and are shown the width that was reached.
        warnings.filterwarnings("ignore", "The bounds are true, but not within", SojournWarning)
        return agent.bounds(TOLERANCE)
