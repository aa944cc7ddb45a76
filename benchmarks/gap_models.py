"""Small models that are hard on an estimate of the gap: plateaus, rare losses and no structure."""

import numpy as np

from sojourn.envs import Model, Outcome


class Listed(Model):
    """States 0 to `last`, whose outcomes `law(state, action)` gives as (chance, state, reward)."""

    def __init__(self, last, n_actions, law, terminal=None):
        super().__init__(high=[last], n_actions=n_actions)
        self.terminal_state = None if terminal is None else (terminal,)
        self.listed = {
            (state, action): [Outcome(p, (to,), reward) for p, to, reward in law(state, action)]
            for state in range(last + 1)
            for action in range(n_actions)
        }

    def outcomes(self, state, action):
        return self.listed[state[0], action]


def lock():
    """Giving up pays 1. Twelve tries in a row pay 600, so no single change gains."""

    def law(state, action):
        return [(1.0, (state + 1) % 12, 600.0 * (state == 11)) if action else (1.0, 0, 1.0)]

    return Listed(11, 2, law)


def river():
    """RiverSwim (Strehl and Littman 2008): a little downstream, and much against the current."""

    def law(state, action):
        down, up = max(state - 1, 0), min(state + 1, 5)
        if not action:
            return [(1.0, down, 0.05 * (state == 0))]
        return [(0.35, up, 1.0 * (state == 5)), (0.6, state, 0.0), (0.05, down, 0.0)]

    return Listed(5, 2, law)


def apprentice():
    """Work pays 1, and 2 after six lessons. Each pays nothing, and takes with chance 0.7."""

    def law(state, action):
        if action and state < 6:
            return [(0.7, state + 1, 0.0), (0.3, state, 0.0)]
        return [(1.0, state, 1.0 + (state == 6))]

    return Listed(6, 2, law)


def rare_loss():
    """A step costs 1 with a loss of 1e6 at chance 1e-4, or 4 with none."""

    def law(state, action):
        after = (state + 1) % 5
        return [(1.0, after, -4.0)] if action else [(1 - 1e-4, after, -1.0), (1e-4, 0, -1e6)]

    return Listed(4, 2, law)


def insurance():
    """A hazard wanders over eight levels. Cover costs 1, and is worth it in the upper half."""

    def law(state, action):
        chance = 0.0 if action else 2.8e-6 * state
        moves = [min(state + 1, 7), max(state - 1, 0)]
        return [*(((1 - chance) / 2, to, 5.0 - action) for to in moves), (chance, state, -1e5)]

    return Listed(7, 2, law)


def random_table(ends):
    """Each of 4 actions in 60 states has 3 outcomes. If it `ends`, a step may also be the last."""
    generator = np.random.default_rng(0)

    def law(state, action):
        if ends and state == 60:
            return [(1.0, state, 0.0)]
        last, reward = ends * generator.uniform(0.02, 0.1), generator.random()
        chances, targets = (1 - last) * generator.dirichlet(np.ones(3)), generator.choice(60, 3)
        listed = [(p, int(to), reward) for p, to in zip(chances, targets, strict=True)]
        return listed + [(last, 60, reward)] * ends

    return Listed(59 + ends, 4, law, 60 if ends else None)
