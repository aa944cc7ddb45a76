"""Agents as JSON files. Loading one imports and runs nothing that the file names."""

import hashlib
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sojourn.agents.baselines import BASELINES, Baseline, QLearningAgent
from sojourn.agents.baselines.baseline import learned_json, restore_learner
from sojourn.agents.bases.basis import BasisLike
from sojourn.agents.bases.basis_json import BasisNeededError
from sojourn.agents.result import Record, Result, StopReason
from sojourn.agents.solvers.agent import Agent, policy_to_json, restore
from sojourn.agents.solvers.auto_agent import AutoAgent
from sojourn.agents.solvers.direct_agent import DirectSearchAgent
from sojourn.agents.solvers.exact_agent import ExactAgent
from sojourn.agents.solvers.planner_agents import LPAgent, LSAgent, PIAAgent
from sojourn.agents.solvers.policy_json import RuleNeededError
from sojourn.agents.solvers.posterior_agent import PosteriorFitAgent
from sojourn.agents.solvers.search_agent import PolicySearchAgent
from sojourn.agents.solvers.searching_agent import SearchingAgent, agent_for_spaces, spaces_to_json
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.model_json import (
    check_same_problem,
    is_stored_estimate,
    model_from_json,
    model_to_json,
    parameters_of,
    warn_of_other_parameters,
)
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.simulator.scenarios import (
    UNNAMED,
    scenarios_to_json,
    with_scenarios_from_json,
)
from sojourn.envs.support.arguments import check_choice, check_discount, check_integer, check_number
from sojourn.envs.support.atomic_files import PathLike, write_text
from sojourn.envs.support.errors import SojournError, TooLargeError

FORMAT, VERSION = "sojourn-agent", 3  # each earlier version lacks only what is optional in it
MAX_FILE_BYTES = 500_000_000

AGENT_KINDS: dict[str, type[Agent]] = {
    agent.kind: agent
    for agent in (
        AutoAgent,
        DirectSearchAgent,
        ExactAgent,
        LPAgent,
        PIAAgent,
        LSAgent,
        PolicySearchAgent,
        PosteriorFitAgent,
    )
}


def save_agent(agent: Agent | Baseline, path: PathLike) -> None:
    content = {"kind": agent.kind, "discount": agent.discount, "settings": agent.settings}
    content |= _problem_to_json(agent)
    if isinstance(agent, Agent):
        content |= {
            "gain": None if math.isnan(agent.gain or 0) else agent.gain,  # JSON has no NaN
            "result": vars(agent.result),
            "policy": policy_to_json(agent),
        }
    elif agent.kind in BASELINES:
        content |= {"steps": agent.steps, "seed": agent.seed, "policy": learned_json(agent)}
    else:
        raise SojournError("An agent file cannot name your own class of learner. Use export().")
    document = {"format": FORMAT, "version": VERSION, "sha256": _digest(content), **content}
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    _require_small(path, len(text))
    write_text(path, text)


def _problem_to_json(agent: Agent | Baseline) -> Record:
    if isinstance(agent, Baseline) and not agent.has_model:
        return {}
    if isinstance(agent, SearchingAgent) and not agent.has_model:
        return {"spaces": spaces_to_json(agent)}
    problem: Record = {"observation": agent.codec.observation, "model": model_to_json(agent.model)}
    problem["scenarios"] = scenarios_to_json(agent.model)
    return problem | ({"parameters": own} if (own := parameters_of(agent.model)) else {})


def load_agent(
    path: PathLike,
    *,
    env: EnvLike | None = None,
    basis: BasisLike | None = None,
    rule: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """The agent that `agent.save(path)` wrote. It acts without building a table.

    Args:
        env: The problem, if it is your own `Model` or environment, which a file cannot hold.
        basis: The basis, if it includes your own function.
        rule: Your own rule, if a `DirectSearchAgent` tuned one.
    """
    content = read_agent_file(path)
    try:
        if content["kind"] in BASELINES:
            return _rebuild_learner(content, env)
        return _rebuild(content, env, basis, rule)
    except (_EnvNeededError, BasisNeededError, RuleNeededError) as error:
        raise SojournError(f"{path}: {error}") from None
    except SojournError as error:
        raise SojournError(f"{path} cannot be loaded. {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise _damaged(path, f"{type(error).__name__}: {error}") from error


class _EnvNeededError(SojournError):
    pass


def _saved_codec(content: Record, env: EnvLike | None, discount: float | None) -> Codec:
    if env is not None and not is_stored_estimate(content["model"]):
        codec = codec_of(env, discount)
        check_same_problem(content["model"], codec.model)
        warn_of_other_parameters(content.get("parameters", {}), codec.model)
    elif (model := model_from_json(content["model"])) is not None:
        codec = Codec(model, content["observation"])
    else:
        raise _EnvNeededError(
            f"it learned on your own model, {content['model']['name']}. Load it from Python with "
            "load_agent(path, env=...)."
        )
    return codec.over(with_scenarios_from_json(codec.model, content.get("scenarios", UNNAMED)))


def _rebuild(content: Record, env: EnvLike | None, basis: BasisLike | None, rule: Any) -> Agent:
    discount = check_discount(content["discount"])
    kind: Any = AGENT_KINDS[check_choice("kind of agent", content["kind"], AGENT_KINDS)]
    if "spaces" in content:
        agent: Agent = agent_for_spaces(kind, discount, content["spaces"], env, rule)
    else:
        codec = _saved_codec(content, env, discount)
        agent = kind(codec.model, discount=discount)
        agent.codec = codec
    gain, stored = None, content["result"]
    if discount is None:
        gain = math.nan if content["gain"] is None else check_number("gain", content["gain"], None)
    result = Result(StopReason(stored["stop_reason"]), stored["history"], stored["kept"])
    restore(agent, content["policy"], basis, dict(content["settings"]), result, gain)
    return agent


def _rebuild_learner(content: Record, env: EnvLike | None) -> Baseline:
    discount, kind = check_discount(content["discount"]), BASELINES[content["kind"]]
    codec = _saved_codec(content, env, discount) if "model" in content else None
    if (problem := codec.model if codec else env) is None:
        raise _EnvNeededError("it learned on your own environment. Name that again, as env=.")
    steps = check_integer("steps", content["steps"], 1)
    # A table's room depends on the steps, and a network's default settings may need more of them.
    budget = steps if kind is QLearningAgent else None
    learner = kind(problem, discount=discount, steps=budget, seed=content["seed"])
    if codec:
        learner.codec = codec
    elif learner.has_model:
        raise SojournError("It learned on an environment without a table, and this one has one.")
    restore_learner(learner, content["policy"], steps, dict(content["settings"]))
    return learner


def read_agent_file(path: PathLike) -> Record:
    try:
        _require_small(path, Path(path).stat().st_size)
        data = Path(path).read_bytes()
    except OSError as error:
        raise SojournError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if data.startswith(b"PK"):
        raise SojournError(
            f"{path} is a zip archive, not an agent file. If Stable-Baselines3 saved it, load it "
            "there, which can run code, and pass the model to simulate() or compare()."
        )
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is not JSON: {error}") from error
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise SojournError(
            f"{path} is not an agent file. agent.save() and solve --save write them."
        )
    version = document.pop("version", None)
    if type(version) not in (int, float) or version not in range(1, VERSION + 1):
        raise SojournError(
            f"{path} has format version {version!r}, and this Sojourn reads versions up to "
            f"{VERSION}. Upgrade Sojourn."
        )
    if document.pop("sha256", None) != _digest(document):
        raise _damaged(path, "its content does not match its checksum")
    return document


def _digest(content: Record) -> str:
    """Of the values rather than the text, so that a file may be reformatted."""
    plain = json.loads(json.dumps(content), parse_int=float)  # some tools write 1.0 as 1
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _require_small(path: PathLike, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise TooLargeError(
            f"{path}: an agent file holds at most {MAX_FILE_BYTES / 1e6:.0f} MB, and this one has "
            f"{size / 1e6:.0f} MB. A planner's file is far smaller than an ExactAgent's."
        )


def _damaged(path: PathLike, cause: str) -> SojournError:
    return SojournError(f"{path} is damaged ({cause}). Restore it from a copy, or save it again.")
