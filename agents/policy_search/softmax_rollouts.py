"""Several rollouts of a soft-max policy at once, on every core."""

from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.backup import Backup
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.gradients import fill_gradient_rows
from sojourn.agents.policy_search.softmax_loop import (
    ActorCritic,
    Trajectory,
    fill_chances,
    roll_out,
)
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.process import calls_python, draw_starts
from sojourn.envs.support.arrays import Array, Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.threads import team, thread_count

_ROLLOUTS = 8  # fixed, so that results do not depend on the number of cores
_TRAJECTORY_NUMBERS = 200_000


class Batch(NamedTuple):
    """Some steps of the rollouts, with the gradient and the critic's mean Delta over them all."""

    trajectory: Trajectory
    gradient: Floats
    a0: float
    steps: int


class SoftmaxRollouts:
    def __init__(
        self,
        features: Features,
        discount: float | None,
        generator: np.random.Generator,
        work: float,
    ) -> None:
        self.model = features.model
        self._zero = FittedValue(features, np.zeros(features.size), discount)
        #: Those that the search tunes: all but the constant and the long ones.
        self.terms = np.flatnonzero([1 <= len(term) <= 2 for term in features.terms])
        self.states = draw_starts(self.model, generator, _ROLLOUTS)
        self._streams = new_streams(generator, (_ROLLOUTS, 1))
        self._slots = sum(self.model.choices)
        self._longest = int(np.clip(_TRAJECTORY_NUMBERS / max(self._slots, work / 4), 200, 8000))
        self.steps_per_batch = _ROLLOUTS * self._longest

    def run(
        self,
        actor: Floats,
        critic: Floats,
        *,
        temperature: float,
        horizon: float,
        a0: float,
        steps: int,
        kept: int,
    ) -> Batch:
        """Take about `steps` in all, and keep about `kept` of them."""
        model, length = self.model, int(min(self._longest, max(steps / _ROLLOUTS, 10 * horizon)))
        batches = max(round(steps / (_ROLLOUTS * length)), 1)
        steps = batches * _ROLLOUTS * length
        threads = 1 if calls_python(model) else min(thread_count(), _ROLLOUTS)
        starts = model.start_states, np.cumsum(model.start_probabilities)
        settings = temperature, 1 - 1 / horizon, float(a0), *starts
        scratch = []
        for _ in range(threads):
            acting = self._with(actor).backup()
            judging = self._with(critic).backup(acting.dynamics)
            run = ActorCritic(acting, judging, *settings, np.zeros_like(acting.w.short))
            scratch.append((run, Trajectory.with_room(length, len(model.high), self._slots)))
        gradients, totals = np.zeros((_ROLLOUTS, len(actor))), np.zeros((_ROLLOUTS, 2))
        pieces: list[list[list[Array]]] = [[] for _ in range(_ROLLOUTS)]

        def batch(thread: int) -> None:
            run, trajectory = scratch[thread]
            for rollout in range(thread, _ROLLOUTS, threads):
                check_time()  # only the calling thread knows the limit
                # Neighbouring rows share a cache line, which threads would fight over.
                state, streams = self.states[rollout].copy(), self._streams[rollout].copy()
                roll_out(run, state, streams, trajectory, gradient := np.zeros(len(actor)))
                self.states[rollout], self._streams[rollout] = state, streams
                gradients[rollout] += gradient
                totals[rollout] += trajectory.times @ trajectory.deltas, trajectory.times.sum()
                pieces[rollout].append([each[:: steps // kept or 1].copy() for each in trajectory])

        with team(threads) as run_all:
            for _ in range(batches):
                check_time()
                run_all(batch)
        columns = zip(*(piece for own in pieces for piece in own), strict=True)
        gradient, (earned, time) = gradients.sum(axis=0)[self.terms] / steps, totals.sum(axis=0)
        return Batch(Trajectory(*map(np.concatenate, columns)), gradient, earned / time, steps)

    def chances(self, actor: Floats, states: Ints, temperature: float) -> Floats:
        chances, backup = np.empty((len(states), self._slots)), self._with(actor).backup
        in_blocks(self.model, fill_chances, lambda: (backup(), temperature), states, chances)
        return chances

    def gradient_rows(self, states: Ints, weights: Floats, base_weight: float = 0.0) -> Floats:
        """For each state, the gradient of its weighted scores in the coefficients of `terms`."""

        def prepare() -> tuple[Backup, Floats, float]:
            backup = self._zero.backup()
            return backup, np.zeros_like(backup.w.short), base_weight

        rows = np.zeros((len(states), self._zero.features.size))
        in_blocks(self.model, fill_gradient_rows, prepare, states, weights, rows)
        return rows.take(self.terms, axis=1)

    def _with(self, coefficients: Floats) -> FittedValue:
        return self._zero._replace(coefficients=coefficients)
