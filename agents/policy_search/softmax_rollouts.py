"""Several rollouts of a soft-max policy at once, on every core."""

from typing import NamedTuple, TypeAlias

import numpy as np

from sojourn.agents.bases.compiled import ValueFunction, value_function
from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.blocks import in_blocks
from sojourn.agents.policy_search.gradients import (
    blank_gradients,
    fill_gradient_rows,
    places_of,
    short_terms,
)
from sojourn.agents.policy_search.softmax_loop import Settings, Trajectory, fill_chances, roll_out
from sojourn.envs.engine.draws import new_streams
from sojourn.envs.engine.dynamics import Dynamics, decay_of
from sojourn.envs.engine.process import calls_python, draw_starts, dynamics_of
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.support.deadline import check_time
from sojourn.envs.support.threads import team, thread_count

ROLLOUTS = 8  # fixed, so that results do not depend on the number of cores
_TRAJECTORY_NUMBERS = 200_000
_Scratch: TypeAlias = tuple[Dynamics, ValueFunction, Floats]


class Sample(NamedTuple):
    """Some steps of the rollouts, with the gradient and the critic's mean Delta over them all."""

    states: Ints
    chances: Floats
    taken: Floats
    deltas: Floats
    times: Floats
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
        assert features.layout is not None
        self.model, self._layout, self._generator = features.model, features.layout, generator
        self.terms = short_terms(self._layout)
        self._decay = decay_of(discount)
        self.states = draw_starts(self.model, generator, ROLLOUTS)
        self._streams = new_streams(generator, (ROLLOUTS, 1))
        self._threads = 1 if calls_python(self.model) else min(thread_count(), ROLLOUTS)
        self._dynamics = [dynamics_of(self.model, for_planning=True) for _ in range(self._threads)]
        self._slots = slots = sum(self.model.choices)
        self._places = places_of(self._layout, self.terms)
        self._longest_trajectory = length = int(
            np.clip(_TRAJECTORY_NUMBERS / max(slots, work / 4), 200, 8000)
        )
        self.steps_per_batch = ROLLOUTS * length
        self._trajectories = [
            Trajectory(
                np.zeros((length, len(self.model.high)), np.int64),
                *(np.zeros((length, slots)) for _ in range(4)),
                *(np.zeros(length) for _ in range(3)),
                *(np.zeros(slots) for _ in range(2)),
            )
            for _ in range(self._threads)
        ]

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
    ) -> Sample:
        """Take about `steps` in all, and keep about `kept` of them."""
        model = self.model
        starts = (model.start_states, np.cumsum(model.start_probabilities))
        settings = Settings(self._decay, temperature, 1 - 1 / horizon, float(a0), *starts)
        length = int(min(self._longest_trajectory, max(steps / ROLLOUTS, 10 * horizon)))
        batches = max(round(steps / (ROLLOUTS * length)), 1)
        taken_steps = batches * ROLLOUTS * length
        stride = max(taken_steps // kept, 1)
        gradients = [blank_gradients(self._layout) for _ in range(ROLLOUTS)]
        totals = np.zeros((ROLLOUTS, 2))
        pieces: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(ROLLOUTS)]
        functions = [(self._function(actor), self._function(critic)) for _ in range(self._threads)]

        def batch(thread: int) -> None:
            *per_step, scores, rates = self._trajectories[thread]
            trajectory = Trajectory._make(
                [*(column[:length] for column in per_step), scores, rates]
            )
            for rollout in range(thread, ROLLOUTS, self._threads):
                check_time()  # only the calling thread knows the limit
                # Neighbouring rows share a cache line, which threads would fight over.
                state, streams = self.states[rollout].copy(), self._streams[rollout].copy()
                dynamics = self._dynamics[thread]
                roll_out(
                    dynamics,
                    *functions[thread],
                    settings,
                    state,
                    streams,
                    trajectory,
                    gradients[rollout],
                )
                self.states[rollout], self._streams[rollout] = state, streams
                totals[rollout] += trajectory.times @ trajectory.deltas, trajectory.times.sum()
                columns = (
                    trajectory.states,
                    trajectory.chances,
                    trajectory.taken,
                    trajectory.deltas,
                    trajectory.times,
                )
                pieces[rollout].append(tuple(column[::stride].copy() for column in columns))

        with team(self._threads) as run_all:
            for _ in range(batches):
                check_time()
                run_all(batch)
        states, chances, taken, deltas, times = (
            np.concatenate(column)
            for column in zip(*(piece for own in pieces for piece in own), strict=True)
        )
        gradient = np.sum(gradients, axis=0)[self._places].sum(axis=1) / taken_steps
        mean = float(totals[:, 0].sum() / totals[:, 1].sum())
        return Sample(states, chances, taken, deltas, times, gradient, mean, taken_steps)

    def chances(self, actor: Floats, states: Ints, temperature: float) -> Floats:
        chances = np.empty((len(states), self._slots))

        def fill(scratch: _Scratch, block: slice) -> None:
            dynamics, w, scores = scratch
            fill_chances(
                dynamics, w, states[block], self._decay, temperature, scores, chances[block]
            )

        in_blocks(
            self.model, len(states), lambda: self._scratch(actor, np.empty(self._slots)), fill
        )
        return chances

    def gradient_rows(self, states: Ints, weights: Floats, base_weight: float = 0.0) -> Floats:
        """For each state, the gradient of its weighted scores in the coefficients of `terms`."""
        rows, layout = np.empty((len(states), len(self.terms))), self._layout

        def prepare() -> _Scratch:
            return self._scratch(np.zeros(len(layout.terms)), blank_gradients(layout))

        def fill(scratch: _Scratch, block: slice) -> None:
            dynamics, w, gradients = scratch
            given = (states[block], self._decay, weights[block], base_weight, self._places)
            fill_gradient_rows(dynamics, w, *given, gradients, rows[block])

        in_blocks(self.model, len(states), prepare, fill)
        return rows

    def station_sums(self, numbers: Floats) -> Floats:
        """Each slot's station's sum of `numbers`, which has a column per slot."""
        choices = self.model.choices
        return np.repeat(np.add.reduceat(numbers, np.cumsum([0, *choices[:-1]]), 1), choices, 1)

    def _function(self, coefficients: Floats) -> ValueFunction:
        return value_function(self._layout, coefficients)

    def _scratch(self, coefficients: Floats, numbers: Floats) -> _Scratch:
        return dynamics_of(self.model, for_planning=True), self._function(coefficients), numbers
