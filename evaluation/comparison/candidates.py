"""From the names and objects that a user lists to policies with names. Nothing learns here."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from sojourn.agents.agent_file import AGENT_KINDS
from sojourn.agents.baselines import BASELINES, Baseline
from sojourn.agents.baselines.baseline import label_of
from sojourn.agents.baselines.task import random_parts
from sojourn.agents.bases.basis import Polynomial
from sojourn.agents.policies import as_policy
from sojourn.agents.policies.batch_policy import BatchPolicy
from sojourn.agents.policies.batches import split, stack
from sojourn.agents.result import Record
from sojourn.agents.solvers.agent import Agent
from sojourn.agents.solvers.searching_agent import SearchingAgent
from sojourn.envs.engine.policy import decide
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.vectors import ActionVector
from sojourn.envs.models.policy import Rule
from sojourn.envs.support.arguments import argument_names, unknown
from sojourn.envs.support.arrays import Array
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.tables.size import estimate_size
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.failures import failure_message

DEFAULT_AGENTS = ("exact", "lp", "pia", "ls", "ppo")
HEURISTICS, RANDOM = "heuristics", "random"


class RandomPolicy:
    """Each part takes any of its legal choices with equal chances. Amounts are sampled."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._generator = np.random.default_rng(seed)
        own = ActionVector(problem.codec.action_space()) if problem.has_model else None
        self._actions = copy.deepcopy(own or problem.stepped().actions)
        self._actions.space.seed(seed)

    def predict(self, observations: Any, action_masks: Array) -> tuple[Any, None]:
        actions, space = self._actions, self._actions.space
        if not actions.choices:
            return stack([space.sample() for _ in split(observations)], space), None
        vectors: Array = actions.low + random_parts(actions.choices, action_masks, self._generator)
        if actions.most_on:  # so that ties fall at random
            vectors = vectors + self._generator.random(vectors.shape) / 2
        return actions.build(vectors), None


def name_candidates(
    problem: Problem, agents: Any, seeds: range, train_steps: int | None, seconds: float | None
) -> dict[str, list[Any]]:
    """For each name in the table, its policy for each seed."""
    candidates: dict[str, list[Any]] = {}
    entries = list(_listed(problem, _defaults(problem) if agents is None else agents))
    for label, entry in entries:
        if isinstance(entry, str | type):
            budget = {"seconds": seconds} if seconds and _takes_seconds(entry) else {}
            policies = make_policies(problem, entry, seeds, train_steps, budget)
        elif isinstance(entry, list | tuple):
            is_actions = entry and all(isinstance(each, Integral) for each in entry)
            policies = [np.array(entry)] if is_actions else list(entry)
        else:
            policies = [entry]
        if not policies:
            raise SojournError("A list of policies, one for each seed, must not be empty.")
        for policy in policies:
            _check(problem, policy)
        label = label or (entry if isinstance(entry, str) else _name_of(policies[0]))
        candidates[unused_name(label, candidates)] = policies
    if not candidates:
        raise SojournError(f"There is nothing to compare on {problem.name}. Name an agent.")
    if seconds and not any(_takes_seconds(entry) for _, entry in entries):
        warn(
            'seconds has no effect here. It is the budget of "auto", "direct" and planners, given '
            "by name. Learners take train_steps."
        )
    return candidates


def make_policies(
    problem: Problem,
    kind: str | type,
    seeds: Sequence[int],
    train_steps: int | None,
    settings: Record,
) -> list[Any]:
    """An agent for each seed, or a single policy if the seed would make no difference."""
    classes: dict[str, type] = {**AGENT_KINDS, **BASELINES}
    if isinstance(kind, str) and kind not in classes:
        rules = {RANDOM: RandomPolicy(problem, seeds[0]), **problem.heuristics()}
        if kind not in rules:
            raise unknown("agent", kind, [*classes, HEURISTICS, *rules])
        if settings:
            raise SojournError(f"{kind} has no settings. Leave them out.")
        return [rules[kind]]
    made = classes[kind] if isinstance(kind, str) else kind
    if issubclass(made, Agent):
        return make_planner(problem, made, seeds, settings)
    if not issubclass(made, Baseline):
        raise SojournError(f"Pass an instance of {made.__name__}, not the class.")
    make = partial(made, problem.env, discount=problem.discount, settings=settings)
    return [make(steps=train_steps, seed=seed) for seed in seeds]


def unused_name(name: str, taken: Mapping[str, Any]) -> str:
    numbered = (name, *(f"{name} ({number})" for number in range(2, len(taken) + 2)))
    return next(each for each in numbered if each not in taken)


def _takes_seconds(entry: object) -> bool:
    made = AGENT_KINDS.get(entry) if isinstance(entry, str) else entry
    return isinstance(made, type) and issubclass(made, Agent) and "seconds" in settings_of(made)


def _defaults(problem: Problem) -> list[str]:
    """Those of the default agents that can run here."""
    names = list(DEFAULT_AGENTS) if problem.has_model else ["ppo", RANDOM]
    if problem.has_model and not problem.may_have_table:
        names.remove("exact")
    try:
        BASELINES["ppo"](problem.env, discount=problem.discount)
    except SojournError as error:
        warn(f"ppo is left out. {failure_message(error)}")
        names.remove("ppo")
    return names


def _listed(problem: Problem, agents: Any) -> Iterator[tuple[str, Any]]:
    """Each entry with the user's name for it, which may be empty."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",") if name.strip()]
    for entry in agents if isinstance(agents, list | tuple) else [agents]:
        for label, each in entry.items() if isinstance(entry, Mapping) else [("", entry)]:
            if isinstance(each, str) and each == HEURISTICS:
                yield from problem.heuristics().items()
            else:
                yield str(label), each


def _check(problem: Problem, policy: Any) -> None:
    """Find a policy that cannot act now, rather than after the others have trained."""
    if problem.has_model:
        acting = as_policy(problem.codec, policy)
        if not isinstance(policy, Agent | Baseline | Rule):
            decide(acting, problem.model.start_states[:1])
    else:
        env = problem.stepped()
        BatchPolicy(policy, env.env, env.actions)


def _name_of(policy: Any) -> str:
    if isinstance(policy, Agent):
        return policy.kind
    if isinstance(policy, Baseline):
        return label_of(policy).lower().replace(" ", "-")
    if isinstance(policy, np.ndarray):
        return "array"
    named = policy.function if isinstance(policy, Rule) else policy
    return str(getattr(named, "__name__", type(named).__name__)).strip("_<>")


def make_planner(
    problem: Problem, made: Any, seeds: Sequence[int], settings: Record
) -> list[Agent]:
    """One for each seed, or just one if it takes no seed."""
    for name in (name for name in settings if name not in settings_of(made)):
        raise unknown(f"setting of {made.__name__}", name, settings_of(made))
    if not (problem.has_model or issubclass(made, SearchingAgent)):
        raise NoTableError(
            f"{made.kind} needs a table or a model. {problem.why_no_table} The agents auto and "
            "direct, learners such as ppo, and your own policies need neither."
        )
    arguments = dict(settings)
    if "degree" in arguments:
        arguments["basis"] = Polynomial(arguments.pop("degree"))
    if made.kind == "exact":
        estimate_size(problem.model).require_fit(problem.model)
    seeded = [{"seed": seed} for seed in seeds] if "seed" in argument_names(made) else [{}]
    return [made(problem.env, discount=problem.discount, **arguments, **one) for one in seeded]


def settings_of(made: type) -> list[str]:
    """The arguments that settings may hold. `degree` stands for a basis of polynomials."""
    names = (name for name in argument_names(made) if name not in ("env", "discount", "seed"))
    return ["degree" if name == "basis" else name for name in names]
