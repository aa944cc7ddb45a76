"""Natural policy gradient (Kakade 2001) on the coefficients, with a fitted critic."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.agents.bases.features import Features
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.greedy.policy import FittedValue
from sojourn.agents.policy_search.softmax_loop import Trajectory
from sojourn.agents.policy_search.softmax_rollouts import Batch, SoftmaxRollouts
from sojourn.agents.racing.budget import Budget
from sojourn.envs.engine.process import has_events
from sojourn.envs.support.arrays import Flags, Floats, Ints
from sojourn.envs.support.progress import track

_MEMORY = 0.9  # of the critic's equations and of the Fisher matrix, from round to round
_FLATTENING = 0.03  # the share of a uniform policy in the Fisher matrix
_RIDGE = 1e-3  # damps the step along directions that the sample hardly shows
_LAST_STEP = 0.03  # steps shrink to this share of the first, so that the search settles
# The temperature follows its target slowly, since each round measures exploration with noise.
_COOLING_POWER, _MOST_COOLING = 0.2, 0.05
_CRITIC_ROUNDS = 4  # the critic has these to itself
_IMITATION_STEPS, _AGREEMENT = 30, 0.88
_ROUNDS, _FEWEST_ROUNDS = 120, 30
_AMPLE_SECONDS = 50  # with fewer, the first rounds are less than a batch
_EVENTS_PER_FUNCTION = 150  # in a round; with fewer the critic of a large network goes wild
_SETBACK = 0.3  # a round this much worse than those before it is taken back
_BACK_OFF = 0.8  # and the step size then shrinks by this factor
_AVERAGING = 0.1  # the newest round's share in the average, which removes much of the noise


class Schedule(NamedTuple):
    first_exploration: float  # roughly the chance of a second-best choice, where there is one
    last_exploration: float
    target_kl: float  # of the policy, per decision and round, at first


# Actions that are amounts have near neighbours, so straying costs little and steps must be long.
_AMOUNT_SCHEDULE, _CHOICE_SCHEDULE = Schedule(0.4, 0.2, 0.03), Schedule(0.15, 0.06, 0.004)
# A station that strays does so for one event, and draws no choice, so it can afford much of that.
_STATION_SCHEDULE = Schedule(0.3, 0.18, 0.016)
_FEWEST_AMOUNTS = 4  # with fewer actions, not even a uniform policy would stray that much


class NaturalGradient:
    """A soft-max policy over the scores of `actor`, and what is needed to improve it."""

    def __init__(
        self, start: FittedValue, generator: np.random.Generator, horizon: float, work: float
    ) -> None:
        self._features, self._discounted = start.features, start.discount not in (None, 1)
        self._is_long_run, self._is_total = start.discount is None, start.discount == 1
        self._generator, self._horizon = generator, horizon
        self.rollouts = SoftmaxRollouts(start.features, start.discount, generator, work)
        self._terms = self.rollouts.terms
        self.actor, self.critic = start.coefficients.copy(), start.coefficients.copy()
        self.temperature, self.a0, self._step_size = 1.0, 0.0, 1.0
        self._rounds = 0
        model = start.features.model
        ordinary = _CHOICE_SCHEDULE if model.n_actions < _FEWEST_AMOUNTS else _AMOUNT_SCHEDULE
        self._schedule = _STATION_SCHEDULE if has_events(model) else ordinary
        self._kept = int(np.clip(2e5 / work, 1000, 3000))
        self._equations = np.zeros((len(self._terms) + 1, len(self._terms) + 2))
        self._fisher = np.zeros((len(self._terms),) * 2)

    def prepare(self, states: Ints, choices: Floats | None) -> None:
        """Set the temperature on visited `states`, and imitate the one-hot `choices` if given."""
        self.rollouts.states[:] = self._generator.choice(states, len(self.rollouts.states))
        few, self.temperature = states[:: len(states) // 500 + 1].copy(), 1.0
        for step in 20 * 0.5 ** np.arange(13):  # bisection of its logarithm
            chances = self.rollouts.chances(self.actor, few, self.temperature)
            is_cold = self._exploration(few, chances) < self._schedule.first_exploration
            self.temperature *= math.exp(step if is_cold else -step)
        if choices is None:
            return
        # Linear terms come first: they express any priority rule, and it then holds at any size.
        terms = [self._features.terms[number] for number in self._terms]
        linear = np.flatnonzero(
            [len(t) == 1 and t[0].kind == "polynomial" and t[0].shape[0] == 1 for t in terms]
        )
        self.actor[:] = 0
        if self._imitate(states, choices, linear):
            self.critic[:] = 0  # a fit to one policy says little about the choices it never makes
        else:
            self.actor[:] = self.critic
            self._imitate(states, choices, np.arange(len(terms)))

    def _imitate(self, states: Ints, choices: Floats, free: Ints) -> bool:
        """Raise the likelihood of `choices` by the `free` terms. Return whether it got high."""
        stride = len(states) // self._kept + 1
        states, choices = states[::stride].copy(), choices[::stride]
        offered = self._offered(states)
        for _ in range(_IMITATION_STEPS if len(free) else 0):
            chances = self.rollouts.chances(self.actor, states, self.temperature)
            if (chances * choices)[offered].sum() >= _AGREEMENT * (offered * choices).sum():
                return True
            gradient = self.rollouts.gradient_rows(states, choices - chances).mean(axis=0)
            self._remember_fisher(states, chances, memory=0.0)
            self._move(gradient, 0.1, free)
        return False

    def climb(self, budget: Budget) -> Iterator[tuple[float, Floats]]:
        """After each round, yield the progress and a moving average of the actor.

        Two short rounds come first: one compiles, and one tells the speed.
        """
        batch = self.rollouts.steps_per_batch
        batch = int(min(batch, budget.steps / 8 or batch * budget.seconds / _AMPLE_SECONDS))
        self.improve(batch, 0.0)
        began, steps = budget.spent, self.improve(batch, 0.0).steps
        total = budget.steps or steps * (1 - began) / max(budget.spent - began, 1e-6)
        each, budget = total / _ROUNDS, budget.portion(1)
        if has_events(self._features.model):
            each = np.clip(_EVENTS_PER_FUNCTION * self._features.size, each, total / _FEWEST_ROUNDS)
        average, gains, progress = self.actor.copy(), [], 0.0
        safe = average, self.rollouts.states.copy()
        with track("Searching", 1.0) as budget.on_progress:
            while progress < 1:
                sample = self.improve(int(each), progress)
                gains.append(sample.a0)
                if self._is_long_run and _is_setback(gains):
                    self.actor[:], self.rollouts.states[:] = safe
                    self._step_size *= _BACK_OFF
                else:
                    safe = average, self.rollouts.states.copy()
                    average = average + _AVERAGING * (self.actor - average)
                budget.count(sample.steps)
                yield (progress := min(budget.spent, 1.0)), average

    def improve(self, steps: int, progress: float) -> Batch:
        """One round. `progress` runs from 0 to 1 over the search."""
        sample = self.rollouts.run(
            self.actor,
            self.critic,
            temperature=self.temperature,
            horizon=self._horizon,
            a0=self.a0,
            steps=steps,
            kept=self._kept,
        )
        self._rounds, self.a0 = self._rounds + 1, 0.0 if self._is_total else sample.a0
        kept, (first, last, target_kl) = sample.trajectory, self._schedule
        self._refit_critic(kept)
        self._remember_fisher(kept.states, kept.chances, _MEMORY)
        if self._rounds > _CRITIC_ROUNDS:
            shrinking = (1 + _LAST_STEP - progress) ** 2
            self._move(sample.gradient, self._step_size * target_kl * shrinking)
        # Noise alone would sharpen the policy until it stopped exploring.
        target = first + (last - first) * progress
        ratio = target / max(self._exploration(kept.states, kept.chances), 1e-9)
        self.temperature *= np.clip(ratio**_COOLING_POWER, 1 - _MOST_COOLING, 1 + _MOST_COOLING)
        return sample

    def _station_sums(self, numbers: Floats) -> Floats:
        """Each slot's station's sum of `numbers`, which has a column per slot."""
        choices = self._features.model.choices
        return np.repeat(np.add.reduceat(numbers, np.cumsum([0, *choices[:-1]]), 1), choices, 1)

    def _offered(self, states: Ints) -> Flags:
        """The legal slots of stations that have more than one."""
        masks = self.rollouts.model.action_masks(states).astype(np.float64)
        return np.asarray((masks > 0) & (self._station_sums(masks) > 1))

    def _exploration(self, states: Ints, chances: Floats) -> float:
        offered = self._offered(states)
        impurity = (chances * (1 - chances))[offered].sum() / max(chances[offered].sum(), 1)
        return float(impurity / 1.5)

    def _refit_critic(self, sample: Trajectory) -> None:
        """Solve the equations of the recent rounds together."""
        functions = self._features.matrix(sample.states)[:, self._terms]
        drift = self.rollouts.gradient_rows(sample.states, sample.taken, 1.0)
        design = self._discounted * functions - drift
        targets = sample.deltas + design @ self.critic[self._terms]
        ones = constant = np.ones(len(targets))
        if self._is_total:  # the constant of w takes a0's place, and counts where an episode ends
            actions = sample.taken.argmax(axis=1)
            constant = look_ahead(Features(self._features.model), 1, sample.states, actions)[1]
            targets += constant * self.critic[0]
        # On a sample this small the Galerkin equations alone are close to singular. Residual
        # minimization takes over for whatever changes faster than the horizon.
        blended = functions + 2 * self._horizon * sample.times.mean() * design
        tests = sample.times[:, None] * np.column_stack([ones, blended])
        self._equations *= _MEMORY
        self._equations += tests.T @ np.column_stack([constant, design, targets])
        # Eliminate a0. Then take a damped step from the present critic, in scaled terms.
        first, rest = self._equations[0], self._equations[1:]
        if first[0] == 0:  # no episode has ended yet
            return
        reduced = rest[:, 1:] - np.outer(rest[:, 0] / first[0], first[1:])
        matrix, rhs = reduced[:, :-1], reduced[:, -1]
        floor = 1e-9 * np.abs(matrix.diagonal()).max()
        step = _ridge_solve(matrix, rhs - matrix @ self.critic[self._terms], floor, 1e-6)
        self.critic[self._terms] += step
        if self._is_total:
            self.critic[0] = (first[-1] - first[1:-1] @ self.critic[self._terms]) / first[0]
        if self._discounted:  # a0 is then a constant of w, and moves with the other terms
            self.a0 -= float(first[1:-1] @ step / first[0])

    def _remember_fisher(self, states: Ints, chances: Floats, memory: float) -> None:
        # Flattening makes a step also costly where it would overturn a choice that is now certain.
        masks = self.rollouts.model.action_masks(states).astype(np.float64)
        flat = (1 - _FLATTENING) * chances + _FLATTENING * masks / self._station_sums(masks)
        noise = np.sqrt(flat) * self._generator.choice([-1.0, 1.0], flat.shape)
        rows = self.rollouts.gradient_rows(states, noise - flat * self._station_sums(noise))
        memory *= self._fisher.any()
        self._fisher = memory * self._fisher + (1 - memory) * (rows.T @ rows) / len(rows)

    def _move(self, gradient: Floats, target_kl: float, free: Ints | slice = slice(None)) -> None:
        """A natural-gradient step in the `free` terms, which changes the policy by `target_kl`."""
        fisher, gradient = self._fisher[free][:, free], gradient[free]
        direction = _ridge_solve(fisher, gradient, 1e-6 * fisher.diagonal().mean(), _RIDGE)
        curvature = float(gradient @ direction)
        if curvature > 0:
            step = self.temperature * np.sqrt(2 * target_kl / curvature)
            self.actor[self._terms[free]] += step * direction


def _is_setback(gains: list[float]) -> bool:
    """Whether the last round is far worse than those before it, and by more than their noise."""
    if len(gains) < 10:
        return False
    usual = np.median(gains[-20:])
    noise = np.median(np.abs(np.subtract(gains[-20:], usual)))
    return bool(gains[-1] < usual - max(_SETBACK * abs(usual), 6 * noise))


def _ridge_solve(matrix: Floats, rhs: Floats, floor: float, ridge: float) -> Floats:
    """With each unknown scaled by its diagonal entry plus `floor`."""
    scales = np.sqrt(np.abs(matrix.diagonal()) + floor + 1e-300)
    scaled = matrix / np.outer(scales, scales) + ridge * np.eye(len(scales))
    return np.asarray(np.linalg.solve(scaled, rhs / scales) / scales)
