"""The exact performance of any policy, from the table."""

import warnings
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy  # its sub-packages load on first use
from scipy import sparse

from sojourn.agents.chains.chain import from_start
from sojourn.agents.exact.ending import require_ending
from sojourn.agents.exact.optimum import optimum, warn_if_held_back
from sojourn.agents.exact.policy_iteration import Solution
from sojourn.agents.exact.proof import CANCELLED, gross
from sojourn.agents.policies import PolicyLike, as_policy, choice_probabilities, fixed_actions
from sojourn.agents.policies.exactness import doubt_about_masks
from sojourn.agents.racing.statistics import shortfall
from sojourn.envs.gym_api.unwrap import EnvLike, codec_of
from sojourn.envs.models.table import TransitionTable
from sojourn.envs.support.arguments import check_discount
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError, SojournWarning, warn
from sojourn.envs.tables.rows import Rows

_TOLERANCE = 1e-10
_SMALL = 1e-8  # of the largest reward: only a smaller value is worth testing for noise

# A training loop asks for a gap again and again.
_optima: WeakKeyDictionary[TransitionTable, dict[float | None, tuple[float, bool]]]
_optima = WeakKeyDictionary()


@dataclass(frozen=True)
class Evaluation:
    """A policy's performance. Arrays follow the order of `table.state_vectors`."""

    #: From the start: the gain, the discounted value, or the total reward, which may be infinite.
    value: float
    #: The reward per unit of time from the start. None unless the criterion is the long run.
    gain: float | None
    #: V of (2.3), or the relative values of (3.3) with 0 at the start.
    values: Floats = field(repr=False)
    #: The index of the action taken in each state. For a random policy, the likeliest.
    actions: Ints = field(repr=False)
    discount: float | None
    table: InitVar[TransitionTable | None] = None

    def __post_init__(self, table: TransitionTable | None) -> None:
        vars(self)["_table"] = table

    @cached_property
    def gap(self) -> float | None:
        """How far `value` is below the optimum, as a share of it. None if that is a share of 0.

        The optimum is found when a gap is first asked for, and then remembered for the problem.
        """
        table = vars(self).get("_table")
        if table is None:
            raise SojournError("A copy of an Evaluation has no table. Read its gap before copying.")
        known = _optima.setdefault(table, {})
        if self.discount not in known:
            known[self.discount] = optimal_value(table, self.discount)
        value, is_proved = known[self.discount]
        if not is_proved:
            message = "The optimum could not be proved, so this gap is approximate."
            warnings.warn(message, SojournWarning, stacklevel=3)  # past cached_property
        return shortfall(self.value, value)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_table"}


def evaluate(env: EnvLike, policy: PolicyLike, *, discount: float | None = None) -> Evaluation:
    """Solve (2.3) or (3.3) for a policy.

    Args:
        env: An environment, a model or a table.
        policy: An object with `predict`, a function from observation to action, or an array with
            an action for each state. A random policy needs `action_probabilities(observations)`.
            An illegal action is replaced as `step` would replace it.
        discount: The factor per unit of time, 1 for an episode's total reward, or None for the
            long run, whatever the policy was made for.
    """
    discount = check_discount(discount)
    codec = codec_of(env, discount)
    require_ending(codec.model, discount)
    acting = as_policy(codec, policy)
    table = codec.model.table
    rows = table.rows(discount)
    chances = choice_probabilities(acting, rows.states)
    if chances is None:
        own = rows.take_pairs(rows.pairs_of(fixed_actions(acting, rows.states)))
    else:
        own = _mixed(rows, chances)
    if doubt := doubt_about_masks(acting, lambda: _reached(own, table.start_distribution)):
        warn(doubt)
    solution = optimum(own, _TOLERANCE)
    if not solution.result.converged:
        warn(
            "The linear solver stopped short, so this evaluation is approximate. The policy "
            "probably has parts that almost never reach each other; simulate() shows how it does "
            "from the start."
        )
    warn_if_held_back(table, own, solution.pairs, "This policy")
    value, found = _at_start(table, own, solution), solution.value
    if discount is None:
        relative = found.relative - found.relative[table.start_distribution.argmax()]
        return Evaluation(value, value, relative, own.actions, None, table)
    return Evaluation(value, None, found.figures(own), own.actions, discount, table)


def optimal_value(table: TransitionTable, discount: float | None) -> tuple[float, bool]:
    """From the start, and whether it was proved."""
    rows = table.rows(discount)
    best = optimum(rows, _TOLERANCE)
    warn_if_held_back(table, rows, best.pairs, "The optimal policy")
    return _at_start(table, rows, best), best.result.converged


def _mixed(rows: Rows, chances: Floats) -> Rows:
    """One row for each state: the mean of its pairs, under the chances of their actions."""
    weights = chances[rows.pair_states, rows.actions] / chances.sum(axis=1)[rows.pair_states]
    mean = sparse.csr_array((weights, np.arange(len(weights)), rows.pair_starts.copy()))
    mean.eliminate_zeros()
    parts = (mean @ rows.rewards, mean @ rows.times, (mean @ rows.transitions).sorted_indices())
    return Rows(
        rows.states, np.arange(rows.count + 1), chances.argmax(axis=1), *parts, rows.discount
    )


def _reached(own: Rows, start: Floats) -> Ints:
    """The states that the policy of these rows can come to."""
    steps = scipy.sparse.csgraph.dijkstra(
        own.transitions, indices=np.flatnonzero(start), unweighted=True, min_only=True
    )
    return np.asarray(own.states[np.isfinite(steps)])


def _at_start(table: TransitionTable, rows: Rows, solution: Solution) -> float:
    """The figure from the start, with 0 for what is left when a policy's rewards cancel."""
    own, start = rows.take_pairs(solution.pairs), table.start_distribution
    value = from_start(start, solution.value.figures(rows))
    is_small = 0 < abs(value) <= _SMALL * np.abs(own.rewards / own.spans).max()
    return 0.0 if is_small and abs(value) <= CANCELLED * from_start(start, gross(own)) else value
