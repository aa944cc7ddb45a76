"""Whether a policy finds its way back from unusual states.

A fit can be wild beyond its sample. Its policy may then score well for thousands of decisions,
until a run of bad luck leads it into a trap that decides its long-run cost.
"""

import numpy as np

from sojourn.envs.engine.rollout_loop import LENGTH, REWARD
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Ints

RECOVERIES = 32
_UPSET_STEPS, _UPSET_EXPLORE = 16, 0.5
_STUCK = 3.0  # times the usual size of the reward rate


def stuck_states(
    model: Model,
    policy: StatePolicy,
    other: StatePolicy,
    usual: Ints,
    steps: int,
    generator: np.random.Generator,
) -> Ints:
    """Upset `RECOVERIES` usual states by random actions, and give both policies `steps` to recover.

    Return where `policy` went in the runs that it alone ends badly, unless `other` has as many.
    """
    upset = Rollouts(model, policy, RECOVERIES, generator, explore=_UPSET_EXPLORE, starts=usual)
    upset.run(_UPSET_STEPS)
    seed = generator.integers(2**63)
    own, others = (
        Rollouts(model, each, RECOVERIES, np.random.default_rng(seed), starts=upset.states)
        for each in (policy, other)
    )
    own.run(steps, record_every=steps // _UPSET_STEPS + 1)
    paths = own.visited.reshape(RECOVERIES, -1, len(model.high))
    others.run(steps)
    ends = (runs.run(steps // 2) for runs in (own, others))
    rates = [totals[:, REWARD] / (totals[:, LENGTH].mean() or 1) for totals in ends]
    ahead, margin = rates[0] - rates[1], _STUCK * np.median(np.abs(rates))
    is_stuck = ahead < -margin
    is_stuck &= is_stuck.sum() > (ahead > margin).sum()
    return np.asarray(paths[is_stuck].reshape(-1, len(model.high)))
