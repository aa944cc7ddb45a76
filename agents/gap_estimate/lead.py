"""How much better one policy is than another, by running both on common random numbers."""

import math
from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy  # its sub-packages load on first use

from sojourn.agents.gap_estimate.visits import count_runs
from sojourn.agents.racing.budget import Budget, OverdueError
from sojourn.envs.engine.rollout_loop import AT_LIMIT, CUT_EARNING, LENGTH, REWARD, SURPRISE
from sojourn.envs.engine.rollouts import Control, Rollouts
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats

_FEWEST_RUNS = 16
_GROWTH = 0.25  # of each stretch, as a share of all before it
_WARM_UP = 0.15


def lead_of(
    model: Model,
    policies: tuple[StatePolicy, StatePolicy],
    controls: Sequence[Control | None],
    discount: float | None,
    budget: Budget,
    generator: np.random.Generator,
    episode: float = 0.0,
) -> tuple[float, float]:
    """The first's value less the second's, and the half-width of its 95% interval.

    That is infinite if there was no time, or if the first has no finite value. `episode` is
    about how many steps one takes.
    """
    count = max(_FEWEST_RUNS, *(count_runs(model, policy) for policy in policies))
    seed = generator.integers(2**63)
    sides = [
        Rollouts(model, policy, count, np.random.default_rng(seed), discount=discount, control=w)
        for policy, w in zip(policies, controls, strict=True)
    ]
    parts, ends, lead = [], [0], (0.0, math.inf)
    with suppress(OverdueError):
        while (spent := budget.spent) < 0.95 and not _is_decided(*lead, spent):
            steps = int(ends[-1] * min(_GROWTH, 1 / max(spent, 1e-9) - 1) + episode) + 8
            parts.append([side.run(steps, report=budget.charge) for side in sides])
            budget.count(count * episode)  # each side runs on to the end of its last one
            ends.append(ends[-1] + steps)
            warm = 0 if discount is not None else bisect(ends, _WARM_UP * ends[-1])
            totals = np.array(parts[min(warm, len(parts) - 1) :])
            if totals[:, 0, :, CUT_EARNING].any() or totals[:, 0, :, AT_LIMIT].any():
                return 0.0, math.inf
            lead = _difference(totals.sum(axis=0))
    return lead


def _is_decided(lead: float, half_width: float, spent: float) -> bool:
    """Plainly behind, or ahead by an amount that is known well enough."""
    return (spent > 0.1 and lead < -2 * half_width) or (spent > 0.3 and lead > 10 * half_width)


def _difference(totals: Floats) -> tuple[float, float]:
    """From (sides, runs, columns). The surprises have mean 0, so regression takes them out."""
    rewards, lengths, surprises = (totals[:, :, column] for column in (REWARD, LENGTH, SURPRISE))
    usual = lengths.mean(axis=1, keepdims=True)
    if not usual.all():
        return 0.0, math.inf
    values = rewards.mean(axis=1, keepdims=True) / usual
    ahead, behind = values + (rewards - values * lengths) / usual
    varying = [each / each.std() for each in surprises if each.std() > 0]
    design = np.column_stack([np.ones(len(ahead)), *varying])
    inverse = np.linalg.pinv(design, rcond=1e-9)
    fitted = inverse @ (ahead - behind)
    freedom = len(ahead) - design.shape[1]
    variance = np.square(ahead - behind - design @ fitted).sum() / freedom
    error = math.sqrt(variance * inverse[0] @ inverse[0])
    return float(fitted[0]), float(scipy.special.stdtrit(freedom, 0.975) * error)
