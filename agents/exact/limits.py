"""Whether an exact figure rests on a limit that only stands in for none."""

from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.optimum import optimum
from sojourn.envs.engine.process import limits_of
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arrays import Ints
from sojourn.envs.support.errors import warn
from sojourn.envs.tables.rows import Rows

_NEGLIGIBLE = 1e-4  # of the time, or of a decision in each episode


def warn_if_held_back(table: TransitionTable, rows: Rows, pairs: Ints, policy: str) -> None:
    """`policy` names the one that takes these pairs."""
    if not table.unlimited:
        return
    own = rows.take_pairs(pairs)
    at_limit = (own.states == limits_of(table)).any(axis=1)
    counting = own.paying(at_limit * own.spans)
    share = from_start(table.start_distribution, optimum(counting, 0.01).value.figures(counting))
    if share > _NEGLIGIBLE:
        how_long = f"{share:.2g} steps an episode" if own.is_total else f"{share:.2%} of its time"
        warn(
            f"{policy} spends {how_long} at a limit of {table.name} that stands in for none, so "
            "the figures are those with that limit. Widen the range. If that does not help, the "
            "policy is unstable."
        )
