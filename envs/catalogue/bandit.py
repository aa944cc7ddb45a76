"""A bandit whose arms are Markov chains, as in Gittins (1979)."""

from typing import Any

import numpy as np

from sojourn.envs.catalogue.registry import recipe_of
from sojourn.envs.catalogue.shared.indices import gittins_indices, whittle_value
from sojourn.envs.catalogue.shared.states import FullBox
from sojourn.envs.models.model import KnownOptimum
from sojourn.envs.models.policy import Rule
from sojourn.envs.models.simulator.simulator import Simulator
from sojourn.envs.rendering.panels import Gauge, Panel, readouts
from sojourn.envs.support.arguments import check_discount, check_integer
from sojourn.envs.support.arrays import Floats, Ints, State

# Powers of uniform numbers. A state has few likely successors, and few states pay well, so that
# where an arm leads matters as much as what it pays now.
_MOVE_POWER, _REWARD_POWER = 8, 3
_LEAST_WEIGHT = 1e-3  # keeps every move possible


class Bandit(FullBox, Simulator):
    """Each arm is a random Markov chain with rewards, and only the arm that is played moves.

    It is meant for a discount, such as 0.95. In the long run one arm is best for ever.

    Actions:
        The arm to play, from 0.

    Observations:
        The state of each arm. These are labels, whose order means nothing.

    Start:
        Each arm in state 0.

    Rewards:
        That of the played arm's state, from 0 to 1. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        arms: 2 to 20.
        states: Of each arm, 2 to 50.
        instance: The seed from which the chains and their rewards are drawn.
    """

    def __init__(self, arms: int = 12, states: int = 6, instance: int = 0) -> None:
        arms, states = check_integer("arms", arms, 2, 20), check_integer("states", states, 2, 50)
        instance = check_integer("instance", instance)
        self.arguments = {"arms": arms, "states": states, "instance": instance}
        # Unlike the methods of a Generator, this stream is the same in every version of NumPy.
        drawn = np.random.PCG64(instance).random_raw((arms, states, states + 1)) / 2.0**64
        weights = drawn[:, :, 1:] ** _MOVE_POWER + _LEAST_WEIGHT
        self.moves = weights / weights.sum(axis=2, keepdims=True)
        self.rewards = drawn[:, :, 0] ** _REWARD_POWER
        super().__init__(state={"arm": [range(states)] * arms}, actions=range(arms), scenarios=0)

    def step(self, state: Any, action: int, rng: np.random.Generator) -> float:
        now = state.arm[action]
        state.arm[action] = rng.choice(self.moves.shape[2], p=self.moves[action, now])
        return float(self.rewards[action, now])

    def heuristics(self) -> dict[str, Any]:
        return {"myopic": Rule(self, _play_highest, self.rewards)}

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        discount = check_discount(discount)
        if discount == 1 or recipe_of(self) is None:
            return None
        if discount is None:
            ones = np.ones_like(self.rewards)[:, :, None]
            # For the stationary chances p, p (I - P + ones) is all ones.
            shares = np.linalg.solve((np.eye(ones.shape[1]) - self.moves + 1).swapaxes(1, 2), ones)
            gains = (shares[:, :, 0] * self.rewards).sum(axis=1)
            rule = Rule(self, _play_highest, gains.repeat(ones.shape[1]))
            return KnownOptimum(float(gains.max()), "best-arm", rule)
        indices = np.array(list(map(gittins_indices, discount * self.moves, self.rewards)))
        value = whittle_value(self.moves, indices, discount)
        return KnownOptimum(value, "gittins", Rule(self, _play_highest, indices))

    def scene(self, state: State, action: int | None) -> list[Panel]:
        pays = self.rewards[range(len(state)), state].tolist()
        gauges = [
            Gauge(f"arm {arm}", pay, f"{pay:.2f}", f"in state {state[arm]}", arm == action)
            for arm, pay in enumerate(pays)
        ]
        return readouts("what each arm pays now", gauges)


def _play_highest(indices: Floats, state: Ints) -> int:
    states, best = len(indices) // len(state), 0
    for arm in range(len(state)):
        if indices[arm * states + state[arm]] > indices[best * states + state[best]]:
            best = arm
    return best
