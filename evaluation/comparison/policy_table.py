"""A policy as a table that a person can read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sojourn.agents.chains.chain import Chain
from sojourn.agents.policies import PolicyLike, as_policy, choice_probabilities, fixed_actions
from sojourn.envs.engine.rollouts import Rollouts
from sojourn.envs.gym_api.unwrap import EnvLike
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arguments import check_integer
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.errors import SojournError
from sojourn.envs.tables.rows import Rows
from sojourn.evaluation.comparison.names import change_labels
from sojourn.evaluation.comparison.problem import Problem
from sojourn.evaluation.comparison.regions import regions_of
from sojourn.evaluation.exact import Evaluation, evaluate
from sojourn.evaluation.records.runs import StateLine, StateListing
from sojourn.evaluation.report import policy_tables
from sojourn.evaluation.report.rollout_arrays import labelled_columns
from sojourn.evaluation.report.tables import data_frame

_SHOWN = 20  # states that are printed
_TELLING = 0.25  # the least share of decisions that listed states must make up
_RUNS, _STEPS = 32, 600  # of the simulation that counts visits where there is no table
_ACCURACY = 1e-9  # of the shares, and of telling two gains or two values apart


@dataclass(frozen=True, repr=False, eq=False)
class PolicyTable:
    """A row for each state, the most often met first. Print it, or take `to_frame()`."""

    model: Model
    discount: float | None
    #: (rows, coordinates)
    states: Ints
    #: The index of each state's action.
    actions: Ints
    #: Each state's share of the policy's decisions from the start. Simulated without a table.
    shares: Floats
    #: (rows, actions): the reward lost by taking an action once, and following the policy
    #: afterwards. Below 0 it is an improvement, and NaN if it is illegal. None without a table.
    losses: Floats | None

    def __len__(self) -> int:
        return len(self.states)

    def to_frame(self) -> Any:
        """A pandas frame in the model's labels, with columns for coordinates and for losses."""
        model = self.model
        columns = labelled_columns(model, self.states, self.actions, share=self.shares)
        if self.losses is not None:
            for action in np.flatnonzero(~np.isnan(self.losses).all(axis=0)).tolist():
                columns[f"loss of {model.action_label(action)}"] = self.losses[:, action]
        return data_frame(columns)

    def __repr__(self) -> str:
        return policy_tables.document(listing_of(self, _SHOWN), self.discount).text()

    def _repr_html_(self) -> str:
        return policy_tables.document(listing_of(self, _SHOWN), self.discount).html()


def policy_table(
    env: EnvLike, policy: PolicyLike, *, discount: float | None = None, limit: int = 10_000
) -> PolicyTable:
    """What a policy does in the states that it meets most, and what other actions would lose.

    Args:
        env: An environment, a model or a table.
        policy: Any policy that has one action for each state.
        discount: The factor per unit of time, 1 for total reward, or None for the long run.
        limit: The most states to list.
    """
    problem = Problem(env, discount)
    return tabulate(problem, as_policy(problem.codec, policy), check_integer("limit", limit, 1))


def tabulate(
    problem: Problem, acting: StatePolicy, limit: int, evaluation: Evaluation | None = None
) -> PolicyTable:
    model, discount = problem.model, problem.discount
    if choice_probabilities(acting, model.start_states[:1]) is not None:
        raise SojournError(
            "This policy is random, and a table lists one action for each state. Pass a function "
            "that takes its likeliest action."
        )
    if problem.table is None:
        states, shares = _simulated_shares(problem, acting)
        chosen = np.argsort(-shares, kind="stable")[:limit]
        actions = fixed_actions(acting, states[chosen])
        return PolicyTable(model, discount, states[chosen], actions, shares[chosen], None)
    with problem.warned():
        evaluation = evaluation or evaluate(problem.env, acting, discount=discount)
    rows = problem.table.rows(discount)
    pairs = rows.pairs_of(evaluation.actions)
    own = rows.take_pairs(pairs)
    shares = _exact_shares(own, problem.table.start_distribution)
    order = np.argsort(-np.round(shares, 12), kind="stable")  # rounding must not break ties
    if model.terminal_state is not None:  # nothing is decided there
        order = order[(rows.states[order] != model.terminal_state).any(axis=1)]
    chosen, total = order[:limit], shares[order].sum() or 1.0
    places = np.full(rows.count, -1)
    places[chosen] = np.arange(len(chosen))
    listed, losses = places[rows.pair_states] >= 0, np.full((len(chosen), model.n_actions), np.nan)
    lost = _losses(rows, own, pairs, evaluation.values)
    losses[places[rows.pair_states[listed]], rows.actions[listed]] = lost[listed]
    states, actions = rows.states[chosen], evaluation.actions[chosen]
    return PolicyTable(model, discount, states, actions, shares[chosen] / total, losses)


def listing_of(table: PolicyTable, count: int) -> StateListing:
    """The first rows, as plain values."""
    model, lines = table.model, []
    for row in range(min(count, len(table))):
        action, others, lost = table.actions[row].tolist(), [], []
        if table.losses is not None:
            losses = table.losses[row]
            legal = np.argsort(losses, kind="stable")[: np.count_nonzero(~np.isnan(losses))]
            others = legal[legal != action][: policy_tables.MOST_OTHERS].tolist()
            lost = losses[others].tolist()
        labels = model.state_label(table.states[row].tolist()), model.action_label(action)
        names = change_labels(model, action, others)
        lines.append(StateLine(*labels, float(table.shares[row]), names, lost))
    says_little = table.shares[:count].sum() < _TELLING or len({each.action for each in lines}) == 1
    is_split = says_little and len(table) > 2 * count
    regions = regions_of(model, table.states, table.actions, table.shares) if is_split else []
    return StateListing(lines, table.losses is not None, regions)


def _simulated_shares(problem: Problem, acting: StatePolicy) -> tuple[Ints, Floats]:
    model, generator = problem.model, np.random.default_rng(0)
    # Episodes end at random instead of fading, so a state is met as often as it counts.
    rollouts = Rollouts(model, acting, _RUNS, generator, discount=problem.discount, least_weight=1)
    rollouts.run(_STEPS, record_every=1)
    states, counts = np.unique(rollouts.visited, axis=0, return_counts=True)
    order = generator.permutation(len(states))  # or a limit would keep just the lowest of the rare
    return states[order], counts[order] / counts.sum()


def _exact_shares(own: Rows, start: Floats) -> Floats:
    if own.discount == 1:  # a discount too slight to show keeps endless visits finite
        kept = 1 - _ACCURACY
        ending = 1 - kept * (1 - own.times)
        own = replace(own, times=ending, transitions=own.transitions * kept, discount=kept)
    visits = Chain(own).time_shares(start, _ACCURACY)[0] / own.times
    return np.asarray(visits / visits.sum())


def _losses(rows: Rows, own: Rows, pairs: Ints, values: Floats) -> Floats:
    """For each pair, by how much its Q-value under the policy is below that of the pair taken."""
    moves, here = rows.transitions.copy(), rows.pair_states
    moves.eliminate_zeros()  # a value may be infinite
    worth = rows.rewards + moves @ values
    if rows.discount is None:
        gains = (worth[pairs] - values) / own.times
        worth -= gains[here] * rows.times
        if len(Chain(own).closed_classes) > 1:  # a change of gain outweighs any finite sum
            changes = moves @ gains - gains[here]
            changed = np.abs(changes) > np.sqrt(_ACCURACY) * np.abs(gains).max()
            worth[changed] = np.copysign(np.inf, changes[changed])
    taken = worth[pairs][here]
    is_tied = np.isclose(taken, worth, rtol=1e-12, atol=0)
    return np.asarray(np.subtract(taken, worth, out=np.zeros(len(worth)), where=~is_tied))
