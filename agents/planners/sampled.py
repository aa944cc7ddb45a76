"""Fitting on a sample of states, with one-step expectations and no table."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from sojourn.agents.bases.features import Features
from sojourn.agents.bellman.step import Greedy
from sojourn.agents.greedy.expectations import look_ahead
from sojourn.agents.planners.fitting import Equations, Fitting
from sojourn.envs.engine.policy import decide
from sojourn.envs.engine.process import actions_differ, is_searched, legal_actions
from sojourn.envs.engine.scenario_count import FINE, scenario_factor
from sojourn.envs.models.model import Model
from sojourn.envs.models.policy import StatePolicy
from sojourn.envs.support.arrays import Floats, Ints
from sojourn.envs.tables.exploring import rows_of
from sojourn.envs.tables.rows import Rows

_MOST_JOINT_ACTIONS = 16  # up to this, listing a station model's actions is as cheap as not
_MOST_LISTED_NUMBERS = 2.5e7  # coordinates of the states that a sample leads to
_PROBED_STATES = 20


def fit_sample(
    features: Features, discount: float | None, states: Ints, weights: Floats, zero_at: Ints | None
) -> Fitting:
    """A fitting on distinct `states`."""
    model = features.model
    is_few = len(model.choices) == 1 or model.n_actions <= _MOST_JOINT_ACTIONS
    if is_few and not is_searched(model):
        few = rows_of(model, states[:: len(states) // _PROBED_STATES + 1], discount, None)
        if few.states.size * len(states) / few.count <= _MOST_LISTED_NUMBERS:
            return Fitting(rows_of(model, states, discount, None), features, weights, zero_at)
    return UnlistedFitting(scale_rows(model, discount, states), features, weights, zero_at)


def scale_rows(model: Model, discount: float | None, states: Ints) -> Rows:
    """q and t of one action in each state, and no outcomes."""
    any_legal = legal_actions(model, states, np.zeros(len(states), np.int64))
    rewards, times, _ = look_ahead(Features(model), discount, states, any_legal)
    nowhere = sparse.csr_array((len(states), len(states)))
    return Rows(states, np.arange(len(states) + 1), any_legal, rewards, times, nowhere, discount)


class UnlistedFitting(Fitting):
    """For actions or outcomes too many to keep. A choice is an action, and the model is asked.

    Its rows give only the states and a scale. Only a residual divided by t is a sum over stations,
    so every residual is divided by t here. That is the one-clock form of the problem, which has
    the same solution.
    """

    _improved: tuple[bytes, Ints, Floats] | None = None  # planners often ask twice about one theta
    _asked: tuple[Ints, Floats] | None = None  # each state's last choice, and its q, t and K f
    _rates: Floats | None = None  # of `_pay`

    def _pay(self, rates: Floats) -> None:
        self._rates = rates

    def _improve(self, theta: Floats, divide: bool, keep: Ints | None) -> Greedy:
        if self._improved is None or self._improved[0] != theta.tobytes():
            self._improved = theta.tobytes(), *self._maximize(theta)
        _, actions, delta = self._improved
        if self.extra_decay:
            faded = self.values(theta)[: self.count] + theta[0] * self.rows.is_total
            delta = delta - self.extra_decay * faded + (0 if self._rates is None else self._rates)
        return Greedy(actions, delta - theta[0] * (self.discount is None))

    def choices_of(self, policy: StatePolicy) -> Ints:
        return decide(policy, self.states)

    def equations(self, choices: Ints, states: Ints | None = None) -> Iterator[Equations]:
        for block in self.blocks(states):
            rewards, times, ahead = self._recall(block, choices[block])
            design = self._design(block, self._raw(block) - ahead, times)
            rewards = rewards if self._rates is None else rewards + times * self._rates[block]
            spans = np.ones(len(block)) if self.rows.is_total else times
            yield Equations(block, rewards / spans, design / spans[:, None])

    def _recall(self, block: Ints, choices: Ints) -> tuple[Floats, Floats, Floats]:
        """From one iteration to the next, most states keep their choice."""
        if self._functions is None:  # too large to keep
            return self._look_ahead(block, choices)
        if self._asked is None:
            self._asked = (
                np.full((self.count, *choices.shape[1:]), -1),
                np.empty((self.count, 2 + self.features.size)),
            )
        asked, found = self._asked
        if (is_new := actions_differ(asked[block], choices)).any():
            found[block[is_new]] = np.column_stack(self._look_ahead(block[is_new], choices[is_new]))
            asked[block] = choices
        return found[block, 0], found[block, 1], found[block, 2:]

    def _maximize(self, theta: Floats) -> tuple[Ints, Floats]:
        return self.fitted(theta).maximize(self.states)

    def _look_ahead(self, block: Ints, choices: Ints) -> tuple[Floats, Floats, Floats]:
        return look_ahead(self.features, self.discount, self.states[block], choices)


class ScenarioFitting(UnlistedFitting):
    """A choice is made on few scenarios, and its equation takes many others.

    That keeps most of the noise out of the fit, and with it the bias of a maximum and of a square.
    """

    def _improve(self, theta: Floats, divide: bool, keep: Ints | None) -> Greedy:
        if self._improved is None or self._improved[0] != theta.tobytes():
            actions = self._maximize(theta)[0]
            delta = [rewards - design @ theta for _, rewards, design in self.equations(actions)]
            self._improved = theta.tobytes(), actions, np.concatenate(delta)
        return Greedy(*self._improved[1:])

    def _look_ahead(self, block: Ints, choices: Ints) -> tuple[Floats, Floats, Floats]:
        with scenario_factor(FINE):
            return super()._look_ahead(block, choices)
