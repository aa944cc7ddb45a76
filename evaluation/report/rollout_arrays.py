"""One run of any policy, as arrays and as a pandas frame."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import gymnasium as gym
import numpy as np

from sojourn.agents.policies import PolicyLike
from sojourn.agents.policies.batch_policy import BatchPolicy
from sojourn.agents.policies.batches import stack
from sojourn.agents.policies.foreign import Transplanted, listed_policy
from sojourn.envs.engine.process import legal_actions, shown_states
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.gym_api.no_table import NoTableError
from sojourn.envs.gym_api.old_gym import as_gymnasium
from sojourn.envs.gym_api.stepped import SteppedEnv, seeded_globals
from sojourn.envs.gym_api.unwrap import EnvLike, kind_of, plain_codec_of
from sojourn.envs.models.codec import Codec
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.progress import track
from sojourn.evaluation.report.tables import data_frame

MAX_STEPS = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """An entry for each step. Observations and actions are batched as by a vector environment."""

    observations: Any
    #: In our own environments, the legal actions that were taken.
    actions: Any
    #: Of the whole stay, undiscounted.
    rewards: Floats
    durations: Floats
    #: Before any reset.
    next_observations: Any
    terminations: Flags
    truncations: Flags
    #: (steps, choices), before each step. All True if the environment has no masks.
    action_masks: Flags
    #: Counted from 0. The last episode may be unfinished.
    episodes: Ints
    #: Of each decision, since its episode began.
    times: Floats
    _codec: Codec | None = None

    def __len__(self) -> int:
        return len(self.rewards)

    def __repr__(self) -> str:
        return f"<Rollout: {len(self):,} steps, {self.episodes[-1] + 1:,} episode(s)>"

    def to_frame(self) -> Any:
        """A pandas frame with a row for each step, in the model's labels if there is one."""
        columns = step_columns(self, self._codec)
        return data_frame(columns | {"action_mask": list(self.action_masks)})


def rollout(env: EnvLike, policy: PolicyLike, *, steps: int = 1000, seed: int = 0) -> Rollout:
    """Play a policy on a copy of the environment, with its time limit, resetting at each end.

    Args:
        env: A model, a table, or any Gymnasium environment.
        policy: Whatever `simulate` takes.
        steps: How many to record, over all episodes.
        seed: That of the first reset.
    """
    steps, seed = check_integer("steps", steps, 1, MAX_STEPS), check_integer("seed", seed)
    env, codec = as_gymnasium(env), None
    if kind_of(env) == "model":
        with suppress(NoTableError):  # a wrapper has changed it
            codec = plain_codec_of(env)
    if codec is not None and not isinstance(env, gym.Env):
        env = SemiMarkovEnv(codec.model, observation=codec.observation)
    if isinstance(policy, np.ndarray | list | tuple):
        with suppress(NoTableError):  # its entries are then those of the observations
            policy = listed_policy(codec or plain_codec_of(env), policy)
    elif codec and isinstance(policy, StatePolicy) and getattr(policy, "has_model", True):
        policy = Transplanted(codec, policy)  # which reads this environment's form of observation
    with seeded_globals(seed):
        played = SteppedEnv(cast(gym.Env[Any, Any], env))
        seen, actions, reached, *others = zip(*_play(played, policy, steps, seed), strict=True)
    observations, arrivals = (stack(each, played.observation_space) for each in (seen, reached))
    taken = stack(actions, played.action_space)
    if codec is not None:
        states, asked = codec.to_states(observations)[0], codec.to_indices(taken, steps)
        taken = codec.to_actions(legal_actions(codec.model, states, asked))
    rewards, durations, terminated, truncated, masks, episodes, times = map(np.array, others)
    outcomes = rewards, durations, arrivals, terminated, truncated
    return Rollout(observations, taken, *outcomes, masks, episodes, times, codec)


def step_columns(run: Rollout, codec: Codec | None = None) -> dict[str, Any]:
    if codec is None:
        seen = _columns("observation", run.observations) | _columns("action", run.actions)
    else:
        states, _ = codec.to_states(run.observations)
        seen = labelled_columns(codec.model, states, codec.to_indices(run.actions, len(run)))
    paid = {"reward": run.rewards, "duration": run.durations}
    ends = {"terminated": run.terminations, "truncated": run.truncations}
    return {"episode": run.episodes, "time": run.times} | seen | paid | ends


def labelled_columns(model: Model, states: Ints, actions: Ints, **more: Any) -> dict[str, Any]:
    """The labels of states and actions, any `more` columns, and one for each coordinate."""
    columns = {
        "state": [model.state_label(state) for state in states.tolist()],
        "action": [model.action_label(action) for action in actions.tolist()],
    }
    named = zip(model.coordinate_names, shown_states(model, states).T, strict=True)
    return columns | more | {f"state.{name}": each for name, each in named if model.has_vectors}


def _play(env: SteppedEnv, policy: Any, steps: int, seed: int) -> list[tuple[Any, ...]]:
    acting = BatchPolicy(policy, env.env, env.actions)
    generator, rows = np.random.default_rng(seed).spawn(1)[0], []
    # Some environments hand out the same array at every step.
    observation = copy.deepcopy(env.reset(seed))
    memory, episode, time, starts = None, 0, 0.0, True
    with track("Rolling out", steps) as advance:
        for _ in range(steps):
            mask = env.legal() if env.choices else np.ones(0, bool)
            question = [observation], [mask], np.array([starts])
            (action,), memory = acting.act(*question, generator.random(1), memory)
            reached, lump, rate, duration, terminated, truncated = env.step(action)
            reached, reward = copy.deepcopy(reached), lump + rate * duration
            outcome = reward, duration, terminated, truncated
            rows.append((observation, action, reached, *outcome, mask, episode, time))
            observation, time, starts = reached, time + duration, terminated or truncated
            if starts:
                observation, episode, time = copy.deepcopy(env.reset()), episode + 1, 0.0
            advance(1)
    return rows


def _columns(name: str, batch: Any) -> dict[str, Any]:
    """A column for each number, named by the way to it."""
    if isinstance(batch, Mapping):
        inner = [(f"{name}.{key}", each) for key, each in batch.items()]
    elif isinstance(batch, tuple):
        inner = [(f"{name}[{at}]", each) for at, each in enumerate(batch)]
    elif isinstance(batch, np.ndarray) and batch.ndim == 2:
        return _columns(name, tuple(batch.T))
    else:
        return {name: list(batch)}
    return {key: column for each in inner for key, column in _columns(*each).items()}
