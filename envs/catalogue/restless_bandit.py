"""Unlike machines that share a few repairers: a restless bandit, as in Whittle (1988)."""

from typing import Any

import numpy as np

from sojourn.envs.engine.process import as_parts
from sojourn.envs.models.coupled import Coupled
from sojourn.envs.models.priority import Priority
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.rendering.panels import Gauge, Panel, readouts
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, State

_MOST_SHOWN = 30


class RestlessBandit(Coupled):
    """Each arm is a machine that wears whether or not it is played. Playing it tries a repair.

    In each step an arm's wear goes up by 1 with a chance of its own for each level, from 0.1 to
    0.9. A repair sets it to 0 with a chance from 0.4 to 0.9, and otherwise does nothing.

    Actions:
        For each arm, 1 to play it. At most `budget` are played at once.

    Observations:
        The wear of each arm, from 0.

    Start:
        Each arm new.

    Rewards:
        Minus the costs. An arm costs a multiple (1 to 10) of a power (0.5 to 3) of its wear, as a
        share of the most. An attempt at repair costs 0 to 1. Every stay takes 1.

    End:
        Never. `gym.make` truncates after 1,000 steps.

    Info:
        That of `SemiMarkovEnv`.

    Arguments:
        arms: 2 to 1,000.
        states: Of each arm, 2 to 50.
        budget: How many arms may be played at once. By default a tenth of them, rounded up.
        instance: The seed from which the arms are drawn.
    """

    def __init__(
        self, arms: int = 30, states: int = 8, budget: int | None = None, instance: int = 0
    ) -> None:
        arms, states = check_integer("arms", arms, 2, 1000), check_integer("states", states, 2, 50)
        budget = check_integer("budget", -(-arms // 10) if budget is None else budget, 1, arms)
        instance = check_integer("instance", instance)
        self.arguments = {"arms": arms, "states": states, "budget": budget, "instance": instance}
        # Unlike the methods of a Generator, this stream is the same in every version of NumPy.
        drawn = np.random.PCG64(instance).random_raw((arms, 4 + states, 1)) / 2.0**64
        scale, power, success, fee = drawn[:, :4].swapaxes(0, 1)
        wear, levels, same = 0.1 + 0.8 * drawn[:, 4:], np.arange(states), np.eye(states)
        passive = (1 - wear) * same + wear * same[np.minimum(levels + 1, states - 1)]
        active = passive + (0.4 + 0.5 * success[:, None]) * (same[0] - passive)
        costs = (1 + 9 * scale) * (levels / (states - 1)) ** (0.5 + 2.5 * power)
        #: By arm, action, state and next state; and by arm, state and action.
        self.moves = np.stack([passive, active], axis=1)
        self.rewards = -np.stack([costs, costs + fee], axis=2)
        super().__init__(map(TransitionTable.from_arrays, self.moves, self.rewards), budget)
        self.costs = True
        self.coordinate_names = tuple(f"wear[{arm}]" for arm in range(arms))

    def heuristics(self) -> dict[str, Any]:
        indices = np.array(list(map(whittle_indices, self.moves, self.rewards)))
        return {
            "whittle": Priority(self, np.outer(indices, [0, 1]).ravel()),
            "costliest-first": Priority(self, np.outer(-self.rewards[:, :, 0], [0, 1]).ravel()),
        }

    def scene(self, state: State, action: Any) -> list[Panel]:
        played = as_parts(self, [0 if action is None else action])[0]
        most = int(self.high[0])
        gauges = []
        for arm, wear, on in zip(range(_MOST_SHOWN), state, played, strict=False):
            note = "in repair" if on else "running"
            gauges.append(Gauge(f"arm {arm}", wear / most, f"{wear}/{most}", note, bool(on)))
        return readouts("wear", gauges)


def whittle_indices(moves: Floats, rewards: Floats) -> Floats:
    """For each state, the charge for playing at which it stops paying, in the long run.

    The charge rises, and states turn passive one at a time (the adaptive greedy algorithm of
    Nino-Mora 2007). That gives Whittle's index if the arm is indexable, and has one closed class.
    """
    count = len(rewards)
    states, active, indices = np.arange(count), np.ones(count, np.int64), np.empty(count)
    for _ in range(count):
        # With ones added to I - P, the solution is the relative values plus a constant.
        streams = np.column_stack([rewards[states, active], active])
        values = np.linalg.solve(np.eye(count) - moves[active, states] + 1, streams)
        reward, work = ((moves[1] - moves[0]) @ values).T
        reward, work = reward + rewards[:, 1] - rewards[:, 0], work + 1
        charges = np.divide(reward, work, out=np.full(count, np.inf), where=active * work > 0)
        state = np.flatnonzero(active)[charges[active > 0].argmin()]
        indices[state], active[state] = charges[state], 0
    return indices
