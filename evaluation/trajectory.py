"""One run of a policy, decision by decision."""

from typing import Any, NamedTuple

import numpy as np

from sojourn.agents.policies import ForeignPolicy
from sojourn.envs.engine.policy import decide
from sojourn.envs.gym_api.env import SemiMarkovEnv
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import State
from sojourn.envs.support.progress import track


class Decision(NamedTuple):
    episode: int
    time: float  # since the episode began
    state: State
    action: Any  # an index, or a choice for each part
    duration: float
    reward: float  # of the whole stay, undiscounted


def trajectory(model: Model, policy: StatePolicy, steps: int, seed: int) -> list[Decision]:
    """The first decisions from the start. When an episode ends, the next begins."""
    env = SemiMarkovEnv(model)
    env.reset(seed=seed)
    decisions, episode, time, starts = [], 0, 0.0, np.ones(1, bool)
    known: dict[State, Any] = {}
    generator = np.random.default_rng(seed).spawn(1)[0]
    actor = policy.actor(generator) if isinstance(policy, ForeignPolicy) else None
    with track("Rolling out", steps) as advance:
        for _ in range(steps):
            state = tuple(env.codec.from_vectors(env.state)[0].tolist())
            if actor is not None:
                known[state] = actor(np.array([state]), np.zeros(1, np.int64), starts)[0].tolist()
            elif state not in known or isinstance(policy, ForeignPolicy):  # which may be random
                known[state] = decide(policy, np.array([state]))[0].tolist()
            _, reward, ended, _, info = env.step(env.codec.to_action(np.array([known[state]])))
            decisions.append(Decision(episode, time, state, known[state], info["duration"], reward))
            time, starts = time + info["duration"], np.array([ended])
            if ended:
                env.reset()
                episode, time = episode + 1, 0.0
            advance(1)
    return decisions
