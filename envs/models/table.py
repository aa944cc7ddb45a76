"""Every legal state-action pair of a model, as arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sojourn.envs.engine.indexing import ABSENT, StateIndex
from sojourn.envs.engine.process import Kernels, Outcome, check_states, kernels_of, legal_actions
from sojourn.envs.files import arrays
from sojourn.envs.files.headings import ColumnsLike
from sojourn.envs.files.reading import Options, read_model_file
from sojourn.envs.files.writing import write_model_file
from sojourn.envs.models.derived import ModelView
from sojourn.envs.models.listed import ListedModel
from sojourn.envs.models.model import KnownOptimum, Model
from sojourn.envs.support.arguments import check_discount, check_integer
from sojourn.envs.support.arrays import Floats, Ints, Sparse, State
from sojourn.envs.support.atomic_files import PathLike
from sojourn.envs.support.errors import SojournError, warn
from sojourn.envs.support.progress import track
from sojourn.envs.tables.expanding import expand
from sojourn.envs.tables.rows import Rows
from sojourn.envs.tables.size import TableSize, estimate_size

_SPARE = 1.1  # room for a table, over its estimated size


class TransitionTable(ModelView):
    """The table of a model, and a model in its own right.

    Get one from `model.table`, or from one of the `from_` methods. States are in the order in
    which the model lists them, or else in lexicographic order. Pairs are sorted by state and then
    by action.
    """

    def __init__(self, source: Model) -> None:
        super().__init__(source)
        self.state_index, self._long_run = _tabulate(source)
        self._discounted: Rows | None = None

    @classmethod
    def from_pairs(
        cls,
        states: ArrayLike,
        actions: ArrayLike,
        rewards: ArrayLike,
        transitions: Any,
        times: ArrayLike | None = None,
        state_vectors: ArrayLike | None = None,
        *,
        start: ArrayLike | None = None,
    ) -> TransitionTable:
        """A table from one entry per legal pair, in any order.

        Args:
            states: The state of each pair, from 0.
            actions: Its action, from 0.
            rewards: Its lump reward. Minus infinity marks a pair as illegal.
            transitions: (pairs, states) probabilities, dense or sparse.
            times: Its fixed holding time. 1 by default.
            state_vectors: (states, R) integers, for the basis functions to work on.
            start: The first state, or each state's probability of being first. 0 by default.
        """
        listing = arrays.list_pairs(
            states, actions, rewards, transitions, times, state_vectors, start
        )
        return cls(ListedModel(listing))

    @classmethod
    def from_arrays(
        cls,
        transitions: Any,
        rewards: Any,
        times: Any = None,
        *,
        order: str | None = None,
        start: ArrayLike | None = None,
    ) -> TransitionTable:
        """A table from arrays over all states and actions.

        Args:
            transitions: An array with three axes, or a list of matrices, dense or sparse.
            rewards: `[s, a]`, `[s]`, or one for each outcome, indexed as `transitions` is. Minus
                infinity marks a pair as illegal.
            times: Fixed holding times, in any of those forms. 1 by default.
            order: "action-first" for `transitions[a][s, s']`, as in pymdptoolbox; "state-first"
                for `[s, a, s']`, as in QuantEcon; "action-last" for `[s, s', a]`, as in MATLAB.
                The shape tells which, unless there are as many states as actions. Then it is
                "action-first" unless you say otherwise.
            start: The first state, or each state's probability of being first. 0 by default.
        """
        return cls(ListedModel(arrays.list_arrays(transitions, rewards, times, order, start)))

    @classmethod
    def from_gymnasium(
        cls,
        env: gym.Env[Any, Any] | Mapping[int, Any],
        *,
        state: Sequence[str] | None = None,
        max_steps: int | None = None,
        estimate: bool = False,
    ) -> TransitionTable:
        """The table of a Gymnasium environment, or of a bare `P[state][action]`.

        It is read from `P` if there is one, as in FrozenLake. Otherwise it is found by running a
        copy's `reset` and `step` with every draw taken in turn. `Discrete` states and actions keep
        their numbers. If episodes end, they do so in one further state, labelled "end", which
        absorbs and pays nothing. A time limit is left out: see `FiniteHorizon`.

        Args:
            state: The names of the attributes that hold the state, such as `["stock", "regime"]`.
                By default the observation is the state.
            max_steps: The most calls to `step` that the search may need. 3,000,000 by default.
            estimate: Whether to sample the outcomes, with a warning, if they cannot be listed.
        """
        from sojourn.envs.gym_api.unwrap import plain_codec_of  # environments are built on tables

        return plain_codec_of(env, state=state, max_steps=max_steps, estimate=estimate).model.table

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        start: str | int | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        columns: ColumnsLike = None,
        rewards: PathLike | None = None,
        costs: PathLike | None = None,
        order: str | None = None,
    ) -> TransitionTable:
        """A table from a CSV or Excel file, or from the arrays in a .npz or .mat file.

        The columns are `state, action, next_state, probability` and `reward` or `cost`. Optional
        ones are `time`, `time_cv`, `reward_rate` or `cost_rate`, `start` and `terminated`. States
        and actions are numbered in the sorted order of their labels, whatever that of the rows.
        Usual other headings are known, and so is a column for each next state.

        Args:
            start: The label of the first state. By default that of the `start` column, or else
                the label that sorts first.
            sheet: Which sheet to read, if a workbook has a model on several.
            decimal: "." or ",": the decimal mark, if numbers like 1,234 leave it in doubt.
            encoding: That of a CSV file that is neither Unicode nor Windows-1252.
            columns: Our name for each column in turn, or a mapping from the file's own headings,
                or the names of its arrays, to ours. As text: "Von:state,Nach:next_state".
            rewards: The second file or sheet that holds the rewards, if there is one.
            costs: Likewise, for costs.
            order: That of the axes in an array file, as for `from_arrays`.
        """
        options = Options(start, sheet, decimal, encoding, columns, rewards, costs, order)
        return cls(ListedModel(read_model_file(path, options)))

    @property
    def n_states(self) -> int:
        return self._long_run.count

    @property
    def state_vectors(self) -> Ints:
        """(states, R). A table without state vectors has the one column 0, 1, 2, ..."""
        return self._long_run.states

    @property
    def pair_states(self) -> Ints:
        """i, for each legal pair."""
        return self._long_run.pair_states

    @property
    def pair_actions(self) -> Ints:
        """k, for each legal pair."""
        return self._long_run.actions

    @property
    def rewards(self) -> Floats:
        """q: the expected reward of each pair's stay."""
        return self._long_run.rewards

    @property
    def times(self) -> Floats:
        """T: the expected length of each pair's stay."""
        return self._long_run.times

    @property
    def transitions(self) -> Sparse:
        """P: (pairs, states), sparse."""
        return self._long_run.transitions

    @property
    def start_distribution(self) -> Floats:
        """The probability of starting in each state."""
        starts = self.index_of(self.start_states)
        return np.bincount(starts, self.start_probabilities, self.n_states).astype(np.float64)

    def rows(self, discount: float | None = None) -> Rows:
        """The pairs' `rewards`, `times` and `transitions`: q, T and P, or q, 1 - H(sum) and H."""
        discount = check_discount(discount)
        if discount is None:
            return self._long_run
        if self._discounted is None or self._discounted.discount != discount:
            self._discounted = None  # frees its memory first
            room = len(self.rewards) + 1, self.transitions.nnz + self.max_outcomes
            self._discounted = expand(self.source, self.state_index, discount, room=room)
        return self._discounted

    def index_of(self, states: ArrayLike) -> Ints:
        """The number of each of these state vectors."""
        vectors = check_states(self, states)
        numbers = self.state_index.find(vectors)
        if (numbers == ABSENT).any():
            raise SojournError(
                f"{vectors[numbers.argmin()].tolist()} is not among the states of {self.name}. "
                "table.state_vectors lists them."
            )
        return numbers

    def state_label(self, state: int | Sequence[int]) -> str:
        """That of a state vector, or of the state with this number."""
        if isinstance(state, int | np.integer):
            number = check_integer("state", state, 0, self.n_states - 1)
            return self.source.state_label(self.state_vectors[number].tolist())
        return self.source.state_label(state)

    def to_file(self, path: PathLike) -> None:
        """Write a .csv or .xlsx file from which `from_file` reads the same problem."""
        write_model_file(self, self._long_run, self.start_distribution, path)

    def to_quantecon(self) -> dict[str, Any]:
        """The arrays for `quantecon.markov.DiscreteDP(beta=..., **table.to_quantecon())`."""
        warn_if_times_differ(self, "QuantEcon's form")
        return {
            "R": self.rewards.copy(),
            "Q": sparse.csr_matrix(self.transitions, copy=True),
            "s_indices": self.pair_states.copy(),
            "a_indices": self.pair_actions.copy(),
        }

    def to_mdptoolbox(self) -> tuple[list[Sparse], Floats]:
        """pymdptoolbox's `transitions[a][s, s']`, which are sparse, and `rewards[s, a]`.

        An illegal action has the row of the one that `step` replaces it by.
        """
        pairs = self.n_states * self.n_actions
        entries = self.transitions.nnz * pairs / len(self.rewards)
        TableSize(self.n_states, pairs, entries, 0).require_fit(self)
        warn_if_times_differ(self, "pymdptoolbox's form")
        transitions, rewards = [], np.empty((self.n_states, self.n_actions))
        for action in range(self.n_actions):
            taken = legal_actions(self, self.state_vectors, np.full(self.n_states, action))
            chosen = self._long_run.pairs_of(taken)
            transitions.append(sparse.csr_matrix(self.transitions[chosen]))
            rewards[:, action] = self.rewards[chosen]
        return transitions, rewards

    # As a model, a table is its source.

    @property
    def table(self) -> TransitionTable:
        return self

    def actions(self, state: State) -> Iterable[int]:
        return self.source.actions(state)

    def outcomes(self, state: State, action: int) -> Iterable[Outcome]:
        return self.source.outcomes(state, action)

    def known_optimum(self, discount: float | None = None) -> KnownOptimum | None:
        return self.source.known_optimum(discount)

    def known_bound(self, discount: float | None = None) -> float | None:
        return self.source.known_bound(discount)

    def count_states(self) -> int:
        return self.n_states

    def list_states(self) -> Ints:
        return self.state_vectors

    def _kernels(self, for_planning: bool) -> Kernels:
        return kernels_of(self.source, for_planning)

    def __repr__(self) -> str:
        return f"<TransitionTable: {self.n_states:,} states, {len(self.rewards):,} pairs>"


def warn_if_times_differ(table: TransitionTable, form: str) -> None:
    if np.ptp(table.times) > 1e-9 * table.times.max():
        warn(
            f"{form} has no place for time, and the stays of {table.name} differ in length, so "
            "solving it maximizes reward per decision rather than per unit of time. For the "
            "equivalent problem with one clock, wrap the environment in sojourn.envs.OneClock."
        )


def _tabulate(model: Model) -> tuple[StateIndex, Rows]:
    size = estimate_size(model)
    size.require_fit(model)
    listed = model.list_states()
    first = model.start_states if listed is None else check_states(model, listed)
    index = StateIndex(model.low, model.high, first)
    index.add(model.start_states)
    with track(f"Tabulating {model.name}", size.states) as advance:
        reported = 0

        def watch(states: int, pairs: int, entries: int) -> None:
            nonlocal reported
            TableSize(len(index), pairs, entries, size.dimension).require_fit(model)
            advance(states - reported)
            reported = states

        room = int(_SPARE * size.pairs), int(_SPARE * size.entries)
        rows = expand(model, index, None, room=room, watch=watch)
    if not model._confirms(index.states):  # noqa: SLF001
        return _tabulate(model)
    if listed is not None:
        return index, rows
    rows = rows.take_states(np.lexsort(rows.states.T[::-1]))
    rows.transitions.sort_indices()
    return StateIndex(model.low, model.high, rows.states), rows
