"""The table `P` of a Gymnasium environment, as a model.

Gymnasium ends an episode on a transition, and the state that it leads to may have transitions of
its own. So every such transition is led to one further state, after the last, which absorbs.
"""

import operator
from collections import defaultdict
from collections.abc import Mapping, Sized
from contextlib import suppress
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np

from sojourn.envs.files import arrays
from sojourn.envs.files.listing import Listing, checked_listing, with_end_state
from sojourn.envs.gym_api.discovery.observer import END
from sojourn.envs.gym_api.discovery.search import ActionOutcomes
from sojourn.envs.gym_api.discovery.walk import misfit
from sojourn.envs.gym_api.objects import kept_for
from sojourn.envs.gym_api.stepped import SteppedEnv, seeded_globals
from sojourn.envs.gym_api.warning import warn_once
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.model import Model
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import SojournError

_RESETS = 200  # that estimate a start
_STEPS, _EPISODE_STEPS = 3_000, 100  # real ones, that test a table


class ToyText(NamedTuple):
    """What an environment shows of its problem. Equal ones give equal listings."""

    name: str
    states: range
    actions: range
    outcomes: list[tuple[int, int, float, float, float, bool]]  # state, action, then as in P
    start: list[float] | None


class _EpisodeCodec(Codec):
    """Shows policies an observation of Gymnasium's own in place of the end state that we add."""

    def __init__(self, model: Model, last_observation: int) -> None:
        super().__init__(model)
        self.last_observation = last_observation

    def to_observations(self, states: Ints) -> Any:
        ended = states[:, 0] == self.model.high[0]
        return np.where(ended, self.last_observation, super().to_observations(states))


class BareTable(gym.Env[Any, Any]):
    """A table `P` on its own, whose first state is the start."""

    def __init__(self, table: Any) -> None:
        self.P = table
        try:
            states = _keys(table)
            actions = [action for state in states for action in _keys(table[state])]
            self.observation_space, self.action_space = (
                gym.spaces.Discrete(max(keys) - min(keys) + 1, start=min(keys))
                for keys in (states, actions)
            )
        except (TypeError, ValueError, AssertionError) as error:
            raise SojournError(
                "In a table P[state][action], states and actions must be whole numbers. Number "
                "them, or use TransitionTable.from_file, which takes labels."
            ) from error


def is_bare_table(table: Any) -> bool:
    """Whether it is nested as `P[state][action]` is, unlike a price or a matrix called P."""
    for _ in range(2):
        if isinstance(table, Mapping) and hasattr(table, "__missing__"):
            return True
        if not (isinstance(table, Mapping | list | tuple) and len(table)):
            return False
        entries = table.values() if isinstance(table, Mapping) else table
        table = next((each for each in entries if isinstance(each, Sized) and len(each)), 0)
    return isinstance(table, list | tuple) and not isinstance(table[0], int | float | np.number)


def has_toy_text(layer: Any) -> bool:
    """Whether this very environment or wrapper has a table `P` that its `step` plays."""
    if not isinstance(layer, gym.Env) or isinstance(getattr(layer.unwrapped, "codec", 0), Codec):
        return False
    steppers = [kind.__module__ for kind in type(layer).__mro__ if "step" in vars(kind)]
    is_fickle = getattr(layer, "fickle_passenger", False)  # Taxi leaves that out of its table
    if is_fickle or _overrides(layer, "step") or _overrides(layer, "reset"):
        return False
    own_spaces = (getattr(layer, f"{kind}_space", None) for kind in ("observation", "action"))
    are_numbered = all(isinstance(each, gym.spaces.Discrete) for each in own_spaces)
    plays = steppers[0] != "gymnasium.core" or isinstance(layer, gym.Wrapper)
    return (are_numbered or not plays) and is_bare_table(getattr(layer, "P", None))


def _overrides(env: gym.Env[Any, Any], method: str) -> bool:
    """Whether it replaces a method of one of Gymnasium's own environments."""
    owners = [each for each in (env, *type(env).__mro__) if method in vars(each)]
    return any(owner.__module__.startswith("gymnasium.envs") for owner in owners[1:])


def _keys(container: Any) -> list[int]:
    keys = container if isinstance(container, Mapping) else range(len(container))
    return [operator.index(key) for key in keys]


def toy_text_codec(env: gym.Env[Any, Any]) -> Codec:
    found, kept = _read_table(env), kept_for(env)  # every time, because people edit P in place
    if "P" not in kept or kept["P"][0] != found:
        table = TransitionTable(ListedModel(_listing(env, found)))
        last = next((int(target) for *_, target, _, ends in found.outcomes if ends), None)
        codec = Codec(table) if last is None else _EpisodeCodec(table, last)
        kept["P"] = found, codec, _contradiction(env, found)
    if wrong := kept["P"][2]:
        warn_once(
            f"The {wrong} that {found.name} really gives do not fit its table P, and results here "
            "are for P. Mend that, or rename it, and the table is found from step() itself."
        )
    return cast(Codec, kept["P"][1])


def _read_table(env: gym.Env[Any, Any]) -> ToyText:
    name = env.spec.id if env.spec else type(env).__name__
    table = getattr(env, "P", None)
    states = _members(name, "observation", getattr(env, "observation_space", None))
    actions = _members(name, "action", getattr(env, "action_space", None))
    outcomes = []
    place = "P"
    try:
        for state, offered in _entries(table, states):
            place = f"P[{state}]"
            for action, listed in _entries(offered, actions):
                place = f"P[{state}][{action}]"
                outcomes += [
                    (state, action, float(chance), float(target), float(reward), bool(ends))
                    for chance, target, reward, ends in listed
                ]
    except (TypeError, ValueError, LookupError) as error:
        raise SojournError(
            f"{name}: cannot read {place} ({error}). P[state][action] must list "
            "(probability, next state, reward, terminated)."
        ) from error
    start = getattr(env, "initial_state_distrib", getattr(env, "isd", None))
    if start is None and env.unwrapped.__dict__.get("observation_space") == env.observation_space:
        start = getattr(env.unwrapped, "initial_state_distrib", None)
    if start is not None:
        shares = arrays.as_floats("initial_state_distrib", start)
        if shares.shape != (len(states),):
            raise SojournError(
                f"{name}: initial_state_distrib must have shape ({len(states)},), "
                f"not {shares.shape}."
            )
        start = shares.tolist()
    return ToyText(name, states, actions, outcomes, start)


def _listing(env: gym.Env[Any, Any], found: ToyText) -> Listing:
    if len(found.outcomes) < len(found.states):
        listed = {outcome[0] for outcome in found.outcomes}
        idle = next(state for state in found.states if state not in listed)
        raise SojournError(
            f"{found.name}: state {idle} has no legal action in P. Give it one, if only to stay."
        )
    states, actions, chances, targets, rewards, ends = np.array(found.outcomes).T
    outside = ~np.isin(targets, found.states)
    if outside.any():
        state, action, _, target, *_ = found.outcomes[outside.argmax()]
        raise SojournError(
            f"{found.name}: P[{state}][{action}] leads to {target:g}, which is outside the "
            f"observation space ({found.states[0]} to {found.states[-1]})."
        )
    zeros = np.zeros(len(states))
    listing = Listing(
        states=states.astype(np.int64) - found.states.start,
        actions=actions.astype(np.int64) - found.actions.start,
        next_states=targets.astype(np.int64) - found.states.start,
        numbers=np.column_stack([chances, rewards, zeros, zeros + 1, zeros]),
        start_probabilities=np.array(found.start or _observed_start(env, found)),
        n_actions=len(found.actions),
        state_offset=found.states.start,
        action_offset=found.actions.start,
        name=found.name,
    )
    if ends.any():
        listing = with_end_state(listing, ends != 0)
    return checked_listing(listing, lambda outcomes: found.name)


def _members(name: str, kind: str, space: Any) -> range:
    if not isinstance(space, gym.spaces.Discrete):
        raise SojournError(
            f"{name} has a table, so its {kind} space must be Discrete, not {space}."
        )
    return range(int(space.start), int(space.start + space.n))


def _entries(container: Any, members: range) -> list[tuple[int, Any]]:
    """A mapping is keyed by the members of the space, and a sequence lists them in order."""
    if isinstance(container, Mapping):
        if len(container) < len(members) and hasattr(container, "__missing__"):
            return [(member, container[member]) for member in members]
        return [
            (check_integer("each key", key, members[0], members[-1]), container[key])
            for key in container
        ]
    return list(zip(members, container, strict=True))


def _observed_start(env: gym.Env[Any, Any], found: ToyText) -> list[float]:
    """Where a copy of the environment starts, for one that does not say."""
    if type(env).reset is gym.Env.reset:
        return [1.0] + [0.0] * (len(found.states) - 1)
    try:
        twin = SteppedEnv(env)
        starts = [found.states.index(int(twin.reset(seed))) for seed in range(_RESETS)]
    except Exception as error:  # the user's own code
        raise SojournError(
            f"Cannot tell where {found.name} starts ({error!r}). Give it initial_state_distrib: "
            "the probability of starting in each state."
        ) from error
    if len(set(starts)) > 1:
        warn_once(
            f"{found.name} has no initial_state_distrib, so its start is estimated from {_RESETS} "
            "resets. Give it one, for exact values at the start."
        )
    shares: list[float] = (np.bincount(starts, minlength=len(found.states)) / _RESETS).tolist()
    return shares


def _contradiction(env: gym.Env[Any, Any], found: ToyText) -> str | None:
    """What real steps show the table to have wrong. One that cannot be played is not tested."""
    if not isinstance(env, gym.Wrapper) and not type(env).step.__module__.startswith("gymnasium."):
        with suppress(Exception), seeded_globals(0):  # the user's own code
            return _what_differs(SteppedEnv(env), found)
    return None


def _what_differs(env: SteppedEnv, found: ToyText) -> str | None:
    listed: dict[int, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for state, action, chance, target, reward, ends in found.outcomes:
        if chance > 0:
            listed[state][action].append((END if ends else (target,), (chance, reward, 1.0)))
    generator, results = np.random.default_rng(0), list[Any]()
    while len(results) < _STEPS:
        state = int(env.reset(len(results)))
        if found.start is not None and not found.start[found.states.index(state)]:
            return "first states"
        for draw in generator.random(_EPISODE_STEPS).tolist():
            action, outcomes = [*listed[state].items()][int(draw * len(listed[state]))]
            keys, numbers = zip(*outcomes, strict=True)
            played = env.step(action)
            state, reward = int(played.observation), played.lump + played.rate * played.duration
            stops = played.terminated or played.truncated
            has_ended = END in keys and (played.terminated or (stops and (state,) not in keys))
            key = END if has_ended else (state,)
            # An episode may end where P goes on to stay put for ever and pay nothing.
            if key not in keys or (played.terminated and key and not _is_idle(listed, state)):
                return "next states"
            results.append((ActionOutcomes(keys, np.array(numbers)), key, reward, played.duration))
            if stops:
                break
    return misfit(results)


def _is_idle(listed: dict[int, dict[int, list[Any]]], state: int) -> bool:
    outcomes = [outcome for each in listed[state].values() for outcome in each]
    return all(key in (END, (state,)) and not reward for key, (_, reward, _) in outcomes)
