"""The policies that a search may keep, as JSON values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.direct_search.modelled import NetworkPolicy
from sojourn.agents.direct_search.network import Network
from sojourn.agents.direct_search.played import PlayedNetwork, PlayedRule
from sojourn.agents.greedy.lookahead import Lookahead
from sojourn.agents.policies import as_policy
from sojourn.agents.racing.arena import with_parameters
from sojourn.agents.result import Record, Result, StopReason, numbers_in
from sojourn.agents.solvers.agent import Agent, policy_to_json, restore
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.agents.solvers.planner_agents import LPAgent, LSAgent
from sojourn.agents.solvers.search_agent import FirstFit, PolicySearchAgent
from sojourn.agents.solvers.searching_agent import SearchingAgent, vectors_of
from sojourn.envs.catalogue.shared.tuned_rule import TunedRule
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.policy import Rule, StatePolicy
from sojourn.envs.support.arguments import check_choice, check_discount, check_integer
from sojourn.envs.support.errors import SojournError

_AGENTS: dict[str, type[Agent]] = {
    agent.kind: agent for agent in (ExactAgent, FirstFit, LPAgent, LSAgent, PolicySearchAgent)
}
_MOST_SIMULATED = 1 << 20  # a lookahead's depth, and its scenarios


class RuleNeededError(SojournError):
    pass


def heuristic(codec: Codec, name: str, rule: Any) -> StatePolicy:
    """One of the model's, marked with the name under which a file holds it."""
    policy = as_policy(codec, rule)
    vars(policy)["heuristic_name"] = name
    return policy


def kept_to_json(policy: Any) -> Record:
    own = {"parameters": policy.parameters.tolist()} if hasattr(policy, "parameters") else {}
    if hasattr(policy, "discount"):  # a start may have learned under another
        own["discount"] = policy.discount
    if isinstance(policy, SearchingAgent):  # a start
        return policy_to_json(policy)
    if hasattr(policy, "heuristic_name"):
        return {"kind": "heuristic", "name": policy.heuristic_name, **own}
    if isinstance(policy, NetworkPolicy | PlayedNetwork):
        return {"kind": "network", "network": policy.network.to_json(), **own}
    if isinstance(policy, PlayedRule):
        return {"kind": "rule", "is_whole": policy.is_whole.tolist(), **own}
    if isinstance(policy, Lookahead):
        base = policy.base and kept_to_json(policy.base)
        about = {"depth": policy.depth, "scenarios": policy.scenarios, "base": base}
        return {"kind": "lookahead", **about, **own}
    if isinstance(policy, Agent) and policy.kind in _AGENTS:
        return {"kind": policy.kind, **own, **policy_to_json(policy)}
    raise SojournError(
        "This agent acts by the policy that you gave as its start, and a file holds no code. Keep "
        "that policy itself, or learn again without start."
    )


def kept_from_json(
    agent: SearchingAgent,
    record: Record,
    basis: BasisLike | None = None,
    rule: Callable[[Any, Any], Any] | None = None,
) -> Any:
    kinds = ["heuristic", "network", "rule", "lookahead", *_AGENTS]
    kind = check_choice("kind of policy", record["kind"], kinds)
    if kind == "network":
        return _network(agent, record)
    if kind == "rule":
        if rule is None:
            raise RuleNeededError(
                "it holds the parameters of your own rule. Load it from Python with "
                "load_agent(path, rule=...)."
            )
        is_whole = np.array(record["is_whole"], bool)
        parameters = numbers_in(record, "parameters", len(is_whole))
        return PlayedRule(vectors_of(agent)[1], rule, parameters, is_whole)
    if kind == "heuristic":
        rules = agent.model.heuristics()
        name = check_choice("heuristic", record["name"], rules)
        if isinstance(own := rules[name], Rule):  # as they were tuned then
            count = own.size if isinstance(own, TunedRule) else len(own.parameters)
            own = with_parameters(own, numbers_in(record, "parameters", count))
        return heuristic(agent.codec, name, own)
    discount = check_discount(record.get("discount", agent.discount))
    if kind == "lookahead":
        base = record["base"] and kept_from_json(agent, record["base"], basis)
        depth, scenarios = (
            check_integer(key, record[key], 1, _MOST_SIMULATED) for key in ("depth", "scenarios")
        )
        policy = Lookahead(agent.codec, discount, base, depth, scenarios)
        return with_parameters(policy, numbers_in(record, "parameters", len(policy.parameters)))
    inner = _AGENTS[kind](agent.model, discount=discount)
    restore(inner, record, basis, {}, Result(StopReason.BUDGET_SPENT), None)
    return inner


def _network(agent: SearchingAgent, record: Record) -> NetworkPolicy | PlayedNetwork:
    network = Network.from_json(record["network"])
    weights = numbers_in(record, "parameters", len(network.sources))
    if agent.has_model:
        choices = np.array(agent.model.choices)
        inputs, ends = len(agent.model.high), (0 * choices, choices - 1)
    else:
        observations, actions = vectors_of(agent)
        inputs, ends = observations.size, (actions.low, actions.high)
    if network.inputs != inputs or not np.array_equal([network.low, network.high], ends):
        raise SojournError("Its network is for other observations or actions.")
    if agent.has_model:
        return NetworkPolicy(agent.codec, network, weights)
    return PlayedNetwork(*vectors_of(agent), network, weights)
