"""What no policy can beat, by whichever proof applies."""

import math
from contextlib import suppress

from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.network_bound import has_network_bound, network_bound
from sojourn.agents.exact.optimum import solve, warn_if_held_back
from sojourn.agents.exact.proof import ceiling
from sojourn.agents.exact.relaxation import Relaxation, has_relaxation
from sojourn.envs.gym_api.unwrap import EnvLike, NoTableError, codec_of
from sojourn.envs.models.model import Model
from sojourn.envs.support.arguments import check_discount, check_number
from sojourn.envs.support.deadline import no_deadline
from sojourn.envs.support.errors import TooLargeError
from sojourn.envs.tables.size import estimate_size

_TOLERANCE, _MOST_CUTS = 1e-8, 200


def upper_bound(env: EnvLike, discount: float | None = None) -> float | None:
    """A reward from the start that no policy can exceed, or None if no finite one is proved.

    If a table fits, it is the optimum. Otherwise it is the least of the model's `known_optimum`,
    its `known_bound`, `network_bound`, and the Lagrangian relaxation of a `Coupled`.

    Args:
        env: An environment, a model or a table.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long-run reward per unit of time.
    """
    discount = check_discount(discount)
    try:
        model = codec_of(env, discount).model
    except NoTableError:
        return None
    require_ending(model, discount)
    with suppress(TooLargeError):
        if estimate_size(model).fits:
            rows = model.table.rows(discount)
            best = solve(rows, _TOLERANCE / 10)
            warn_if_held_back(model.table, rows, best.pairs, "The optimal policy")
            ends = ceiling(rows, best.value, _TOLERANCE)
            if math.isfinite(bound := from_start(model.table.start_distribution, ends)):
                return bound
    return bound_without_table(model, discount)


def bound_without_table(model: Model, discount: float | None) -> float | None:
    """The same from the other proofs alone. A time limit loosens it, and raises no error."""
    bounds = []
    if (known := model.known_optimum(discount)) is not None:
        return known.value
    if (offered := model.known_bound(discount)) is not None:
        bounds.append(check_number(f"{model.name}.known_bound()", offered, None))
    with no_deadline():
        if discount is None and has_network_bound(model):
            bounds.append(network_bound(model))
    if has_relaxation(model):
        relaxation = Relaxation(model, discount)
        bounds.append(relaxation.bound(relaxation.minimize(_TOLERANCE, _MOST_CUTS)[0]))
    return min(filter(math.isfinite, bounds), default=None)
