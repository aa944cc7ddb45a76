"""Samples of the advantage of rival actions, within a budget."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.gap_estimate import pair_loop
from sojourn.agents.gap_estimate.pair_loop import APART, SCALE, STEPS, Pairs
from sojourn.agents.racing.budget import Budget
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import Dynamics, decay_of
from sojourn.envs.engine.indexing import StateIndex
from sojourn.envs.engine.policy import Compiled, compile_policy, decide
from sojourn.envs.engine.process import calls_python, dynamics_of
from sojourn.envs.engine.rollout_loop import UNKNOWN, Decider
from sojourn.envs.engine.rollouts import Control
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints, Streams
from sojourn.envs.support.threads import team, thread_count

_NONE = Compiled(0, np.zeros(1))
_REMEMBERED_STATES = 1 << 17
_FIRST_BATCH, _LARGEST_BATCH = 16, 1 << 15  # pairs
_SHARE_PER_BATCH = 0.03  # of the budget: about as much as it can be overrun by
_STEPS_PER_CALL = 256
_FEW_RUNS = 4
_WILD = 2.0  # times the variance
# Columns of the sums.
COLUMNS = 10
RUNS, RETURNS, SURPRISES, RETURNS_SQUARED, PRODUCTS, SURPRISES_SQUARED = range(6)
TIMES, OPENINGS, WORK, UNMET = range(6, COLUMNS)


class Rivals(NamedTuple):
    """One row for each action that is tried in place of the policy's."""

    places: Ints  # the number of the state, among those sampled
    parts: Ints  # the part of the action that it changes
    actions: Ints

    def take(self, rows: Ints) -> "Rivals":
        return Rivals(*(column[rows] for column in self))


class Sampler:
    def __init__(
        self,
        model: Model,
        policy: StatePolicy,
        discount: float | None,
        baseline: float,
        horizon: int,
        control: Control | None,
        remembers: bool,
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self._model, self._policy = model, policy
        self.budget, self.generator = budget, generator
        self.control, self._batch = control, _FIRST_BATCH
        self._marked: StateIndex | None = None
        self._steps, self._spent = 1.0, 0.0

        def worker() -> tuple[Dynamics, Decider, pair_loop.Settings]:
            dynamics = dynamics_of(model)
            seen = StateIndex(model.low, model.high, model.start_states[:0])
            seen.reserve(min(model.count_states(), _REMEMBERED_STATES) * remembers)
            decider = Decider(
                compile_policy(policy, dynamics) or _NONE,
                remembers,
                seen.lookup,
                np.full(len(seen.lookup.states), UNKNOWN),
            )
            w = control.as_control(dynamics) if control else _NONE
            settings = decay_of(discount), float(baseline), horizon, w, model.low.copy()
            return dynamics, decider, pair_loop.Settings(*settings, seen.lookup, np.zeros((0, 2)))

        self._workers = [worker()]
        self._asks_python = self._workers[0][1].policy.address == 0
        if not (self._asks_python or calls_python(model)):
            self._workers += [worker() for _ in range(1, thread_count())]

    @property
    def price(self) -> float:
        """The share of the budget that a step has taken, on average."""
        return self._spent / self._steps

    def mark(self, states: Ints, openings: Floats, chances: Floats) -> None:
        """From now on, add up the `openings` of these distinct states wherever a path meets them.

        Each was kept by its chance, and stands for those that were not.
        """
        self._marked = StateIndex(self._model.low, self._model.high, states)
        marks = self._marked.lookup, np.column_stack([openings, openings / chances])
        self._workers = [
            (dynamics, decider, settings._replace(marked=marks[0], openings=marks[1]))
            for dynamics, decider, settings in self._workers
        ]

    def sample(self, states: Ints, own: Ints, rivals: Rivals, runs: Ints, until: float) -> Floats:
        """The sums over `runs` of each rival, or over as many as fit before the share `until`.

        The rivals of one state meet the same random numbers, which are new in each call.
        """
        sums = np.zeros((len(runs), COLUMNS))
        seeds = new_streams(self.generator, len(states))
        done = 0
        # Run by run, so that a budget that ends early leaves all with about as many.
        while len(going := np.flatnonzero(runs > done)):
            depth = min(max(_LARGEST_BATCH // len(going), 1), int(runs.max()) - done)
            layers, columns = np.nonzero(runs[going] > done + np.arange(depth)[:, None])
            rows, turns, done = going[columns], new_streams(self.generator, depth), done + depth
            while len(rows):
                if self.budget.spent >= until:
                    return sums
                batch, rows = rows[: self._batch], rows[self._batch :]
                places = rivals.places[batch]
                streams, layers = seeds[places] ^ turns[layers[: len(batch)]], layers[len(batch) :]
                actions = np.column_stack([own[places], rivals.actions[batch]])
                totals = self._run(states[places], actions, streams)
                for column, values in enumerate(() if totals is None else _terms(totals)):
                    sums[:, column] += np.bincount(batch, values, len(sums))
        return sums

    def _run(self, states: Ints, actions: Ints, streams: Streams) -> Floats | None:
        count, budget = len(states), self.budget
        pairs = Pairs(
            states=np.repeat(states[:, None], 2, axis=1),
            actions=actions,
            weights=np.tile([-1.0, 1.0], (count, 1)),
            streams=streams,
            origins=self._marked.find(states) if self._marked else np.zeros(count, np.int64),
            ages=np.zeros(count, np.int64),
            totals=np.zeros((count, pair_loop.COLUMNS)),
        )
        pairs.totals[:, SCALE] = 1.0
        began, going = budget.spent, np.arange(count)
        steps = np.zeros(len(self._workers))

        def work(worker: int) -> None:
            chosen = np.array_split(going, len(steps))[worker]
            steps[worker] = pair_loop.advance(
                *self._workers[worker], pairs, chosen, _STEPS_PER_CALL
            )

        with team(len(steps)) as run_all:
            while len(going):
                if budget.is_overdue:  # given up whole, so that short runs are not favoured
                    return None
                run_all(work)
                budget.count(steps.sum())
                going = going[pairs.weights[going].any(axis=1)]
                if self._asks_python:
                    self._ask(pairs, going)
        cost = budget.spent - began
        self._steps, self._spent = self._steps + pairs.totals[:, STEPS].sum(), self._spent + cost
        if cost > _SHARE_PER_BATCH or count == self._batch:
            # A batch for Python costs a call for each step of its longest pair, however few it has.
            least = 0.9 if self._asks_python else 0.25
            growth = np.clip(_SHARE_PER_BATCH / max(cost, 1e-9), least, 8)
            is_small = self._asks_python and count < 2048 and cost < 2 * _SHARE_PER_BATCH
            growth = max(growth, 3) if is_small else growth
            self._batch = int(np.clip(self._batch * growth, 4, _LARGEST_BATCH))
        return pairs.totals

    def _ask(self, pairs: Pairs, going: Ints) -> None:
        rows, sides = np.nonzero((pairs.actions[going] == UNKNOWN) & (pairs.weights[going] != 0))
        if len(rows):
            asked = going[rows], sides
            pairs.actions[asked] = decide(self._policy, pairs.states[asked])


def _terms(totals: Floats) -> list[Floats]:
    """What each run adds to the columns of the sums."""
    returns, times, surprises, openings = (totals[:, :SCALE] * totals[:, [SCALE]]).T
    squares = returns * returns, returns * surprises, surprises * surprises
    others = times, openings, totals[:, STEPS], totals[:, APART]
    return [np.ones(len(totals)), returns, surprises, *squares, *others]


def slope_of(sums: Floats) -> float:
    """How much of the surprises to take off the returns, for the least noise."""
    runs = np.maximum(sums[:, RUNS], 1)
    # Each rival counts by its own noise, or those far from the policy's action would decide.
    scale = sums[:, RETURNS_SQUARED] + sums[:, SURPRISES_SQUARED] + 1e-300
    together = (sums[:, PRODUCTS] - sums[:, RETURNS] * sums[:, SURPRISES] / runs) / scale
    alone = (sums[:, SURPRISES_SQUARED] - sums[:, SURPRISES] ** 2 / runs) / scale
    spread = alone @ runs
    return float(np.clip(together @ runs / spread, 0, 2)) if spread > 1e-9 else 0.0


def noise_left(sums: Floats) -> float:
    """The share of the variance that the surprises do not take out."""
    if len(sums) and sums[:, RUNS].mean() >= _FEW_RUNS:
        after, before = (moments(sums, slope)[1].sum() for slope in (slope_of(sums), 0.0))
        return float(after / before) if before > 0 else 1.0
    # With no means to go by, take the advantages for small beside the noise.
    total = sums.sum(axis=0)
    product = total[RETURNS_SQUARED] * total[SURPRISES_SQUARED]
    return float(1 - max(total[PRODUCTS], 0) ** 2 / product) if product > 0 else 1.0


def moments(sums: Floats, slope: float) -> tuple[Floats, Floats]:
    """Each rival's mean advantage, and the sum of the squares about it.

    A fitted w can be wild away from its sample, so it is left out where it plainly adds noise.
    """
    means, squares = _moments(sums, slope)
    plain_means, plain_squares = _moments(sums, 0.0)
    is_wild = squares > _WILD * plain_squares
    return np.where(is_wild, plain_means, means), np.where(is_wild, plain_squares, squares)


def _moments(sums: Floats, slope: float) -> tuple[Floats, Floats]:
    runs = np.maximum(sums[:, RUNS], 1)
    means = (sums[:, RETURNS] - slope * sums[:, SURPRISES]) / runs
    squares = sums[:, RETURNS_SQUARED] - 2 * slope * sums[:, PRODUCTS]
    squares += slope**2 * sums[:, SURPRISES_SQUARED]
    return means, np.maximum(squares - runs * means**2, 0)
