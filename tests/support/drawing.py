"""Steps whose scenarios are pinned. An edit within one of them would change its keys."""

from sojourn.envs import Simulator


class Market(Simulator):
    """Its outcomes are listed, but release 5e6644a gave it scenarios."""

    def __init__(self, **description):
        parts = {"price": range(-305, 306), "charge": range(100)}
        super().__init__(state=parts, actions=range(-2, 3), start={"price": 0}, **description)

    def step(self, state, action, rng):
        bought = min(max(state.charge + action, 0), 99) - state.charge
        state.charge += bought
        cost = bought * state.price
        state.price = self.moved(state.price, rng)
        return -cost

    def moved(self, price, rng):
        return min(max(round(0.85 * price + rng.normal(0, 8)), -305), 305)


class Loops(Simulator):
    """It draws in the places that versions of Python lay out in different ways."""

    def __init__(self):
        super().__init__(state={"x": range(3)}, actions=range(1), scenarios=16)

    def step(self, state, action, rng):
        total = sum([rng.gamma(0.5) * k for k in range(3)]) + rng.beta(0.5, 2.0)
        while rng.random() < 0.6 and total < 50:
            for k in range(2):
                for _ in range(2):
                    total += self.noise(rng) * k
        total += rng.poisson(3.0, 2)[1] + rng.choice(3, p=[0.2, 0.3, 0.5]) + rng.lognormal()
        return total + rng.weibull(2.0) if state.x else rng.random()

    def noise(self, rng):
        return rng.normal() + rng.exponential(2.0) + rng.negative_binomial(2, 0.5)


class LoopsInPython(Loops):
    def noise(self, rng):
        return len({rng.integers(3), rng.choice(["a", "b"])}) + rng.triangular(0, 1, 3)
