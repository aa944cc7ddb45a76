"""A battery with a real-valued charge and price, against a separate solver's optimum.

python benchmarks/battery.py [--seconds 60] [--steps 2000000]
"""

import argparse

import numpy as np
from scipy.stats import norm

from sojourn.agents import AutoAgent
from sojourn.envs import Real, Simulator
from sojourn.evaluation import simulate

CAPACITY, POWER, EFFICIENCY, WEAR = 10.0, 2.5, 0.92, 0.5
TOP_PRICE, MEAN_PRICE, MEMORY, NOISE = 100.0, 50.0, 0.7, 12.0
TARGET = 0.01


class Battery(Simulator):
    """Buy energy when it is cheap and sell it when it is dear. The price reverts to its mean."""

    def __init__(self):
        super().__init__(
            state={"charge": Real(0, CAPACITY), "price": Real(0, TOP_PRICE)},
            actions={"power": Real(-POWER, POWER)},
            start={"price": MEAN_PRICE},
        )

    def legal(self, state, action):
        return 0 <= state.charge + action.power <= CAPACITY

    def step(self, state, action, rng):
        bought = action.power / EFFICIENCY if action.power > 0 else action.power * EFFICIENCY
        reward = -state.price * bought - WEAR * action.power**2
        state.charge += action.power
        price = MEAN_PRICE + MEMORY * (state.price - MEAN_PRICE) + rng.normal(0, NOISE)
        state.price = min(max(price, 0.0), TOP_PRICE)
        return reward


class GridSolution:
    """Relative value iteration in plain NumPy, on a grid of so many intervals each way."""

    def __init__(self, intervals):
        self.unit, self.tick = CAPACITY / intervals, TOP_PRICE / intervals
        points, reach = np.arange(intervals + 1), round(POWER / self.unit)
        prices, moves = points * self.tick, np.arange(-reach, reach + 1)
        edges = np.r_[-np.inf, prices[1:] - self.tick / 2, np.inf]
        means = MEAN_PRICE + MEMORY * (prices - MEAN_PRICE)
        chances = np.diff(norm.cdf(edges, means[:, None], NOISE))
        powers = moves * self.unit
        bought = np.where(powers > 0, powers / EFFICIENCY, powers * EFFICIENCY)
        rewards = -np.outer(bought, prices) - WEAR * powers[:, None] ** 2
        values, change = np.zeros((len(points), len(points))), np.array([0.0, 1.0])
        while np.ptp(change) > 1e-6:
            ahead = np.pad(values @ chances.T, [(reach, reach), (0, 0)], constant_values=-np.inf)
            worth = ahead[points[:, None] + reach + moves] + rewards  # (charge, move, price)
            change = worth.max(axis=1) - values
            values += change - change[0, 0]
        self.gain, self.powers = change.mean(), powers[worth.argmax(axis=1)]

    def predict(self, observations):
        charge, price = np.rint(observations / [self.unit, self.tick]).astype(int).T
        return self.powers[charge, price][:, None], None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for AutoAgent; 0 leaves it out")
    parser.add_argument("--steps", type=int, default=2_000_000)
    options = parser.parse_args()
    model, coarse, fine = Battery(), GridSolution(100), GridSolution(200)
    print(f"Optimal gain: {fine.gain:.3f} on 200 intervals, {coarse.gain:.3f} on 100")
    best = simulate(model, fine, steps=options.steps)
    print(f"That policy, in the Simulator: {best.mean:.3f} ± {best.half_width:.3f}")
    if not options.seconds:
        return
    found = simulate(model, AutoAgent(model, seconds=options.seconds).learn(), steps=options.steps)
    gap = 1 - found.mean / best.mean  # on the same prices, so most of the noise cancels
    print(f"AutoAgent: {found.mean:.3f} ± {found.half_width:.3f}")
    print(f"Gap: {gap:.2%} on the same prices, {1 - found.mean / fine.gain:.2%} from the gain")
    raise SystemExit(int(gap > TARGET))


if __name__ == "__main__":
    main()
