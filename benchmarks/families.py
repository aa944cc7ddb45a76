"""Random problems from outside the catalogue, written in plain Python as a user would.

The planners' defaults were tuned on TUNING alone. HELD_OUT judges them on problems of other kinds.
All have buffers that fill, and costs that keep the optimum well away from 0.
"""

import itertools
import math

import numpy as np
from scipy import stats

from sojourn.envs import Model, Outcome


def moved(state, *changes):
    state = list(state)
    for coordinate, change in changes:
        state[coordinate] += change
    return tuple(state)


def race(events, cost_rate):
    """Outcomes of competing exponential clocks, each given as (rate, next state)."""
    total = sum(rate for rate, _ in events)
    return [Outcome(rate / total, to, 0, -cost_rate, 1 / total, 1) for rate, to in events if rate]


def counts_during(rates, mean, cv, most):
    """Poisson counts over a gamma time: (counts, probability, mean time, cv given the counts)."""
    shape, total = 1 / cv**2, sum(rates)
    rate = shape / mean
    listed = []
    for counts in itertools.product(range(most + 1), repeat=len(rates)):
        n = sum(counts)
        if n <= most:
            split = stats.multinomial.pmf(counts, n, np.divide(rates, total)) if n else 1.0
            weight = stats.nbinom.pmf(n, shape, rate / (rate + total)) * split
            listed.append((counts, weight, (shape + n) / (rate + total), 1 / math.sqrt(shape + n)))
    mass = sum(entry[1] for entry in listed)
    return [(counts, float(weight / mass), time, cv) for counts, weight, time, cv in listed]


class Routing(Model):
    """Send each arrival to one of several unequal queues. A job sent to a full one is lost."""

    def __init__(self, rng):
        queues = int(rng.integers(2, 5))
        self.rates = rng.uniform(0.3, 2, queues).tolist()
        self.holding = rng.uniform(0.5, 2, queues).tolist()
        self.arrival = rng.uniform(0.75, 1.05) * sum(self.rates)
        self.loss = rng.uniform(10, 80)
        self.limit = {2: 40, 3: 16, 4: 8}[queues]
        super().__init__(high=[self.limit] * queues, n_actions=queues, costs=True)

    def outcomes(self, state, action):
        full = state[action] == self.limit
        events = [(self.arrival, moved(state, (action, not full)))]
        events += [(rate, moved(state, (q, -1))) for q, rate in enumerate(self.rates) if state[q]]
        return race(events, np.dot(self.holding, state) + full * self.arrival * self.loss)


class Speeds(Model):
    """Queues in series, each with three speeds that cost more to run. A full one blocks."""

    def __init__(self, rng):
        self.stages = int(rng.integers(2, 4))
        self.speeds = np.sort(
            rng.uniform([0.3, 0.8, 1.2], [0.7, 1.2, 2], (self.stages, 3))
        ).tolist()
        self.power, self.loss = rng.uniform(2, 12), rng.uniform(10, 60)
        self.holding = rng.uniform(0.3, 1.5, self.stages).tolist()
        self.limit = {2: 35, 3: 10}[self.stages]
        super().__init__(high=[self.limit] * self.stages, n_actions=3**self.stages, costs=True)

    def outcomes(self, state, action):
        full = state[0] == self.limit
        events, cost = [(1.0, moved(state, (0, not full)))], full * self.loss
        for stage in range(self.stages):
            speed = self.speeds[stage][action // 3**stage % 3]
            cost += self.holding[stage] * state[stage] + self.power * speed**2
            onward = [(stage + 1, 1)] if stage + 1 < self.stages else []
            if state[stage] and not (onward and state[stage + 1] == self.limit):
                events.append((speed, moved(state, (stage, -1), *onward)))
        return race(events, cost)


class MakeToStock(Model):
    """One machine with gamma times makes several products, or waits. Shortages are backlogged."""

    def __init__(self, rng):
        products = int(rng.integers(2, 4))
        self.demand = (rng.dirichlet([4] * products) * rng.uniform(0.6, 0.9)).tolist()
        self.holding = rng.uniform(0.5, 2, products).tolist()
        self.backlog = rng.uniform(3, 20, products).tolist()
        self.during = counts_during(self.demand, 1.0, rng.uniform(0.3, 0.9), 4)
        self.limit = {2: 22, 3: 6}[products]
        low, high = [-self.limit] * products, [self.limit] * products
        super().__init__(
            low=low, high=high, start=[0] * products, n_actions=products + 1, costs=True
        )

    def actions(self, state):
        return [k for k in range(len(state) + 1) if k == len(state) or state[k] < self.limit]

    def outcomes(self, state, action):
        prices = zip(state, self.holding, self.backlog, strict=True)
        cost = sum(holding * x if x > 0 else -backlog * x for x, holding, backlog in prices)
        if action == len(state):
            sales = enumerate(self.demand)
            return race([(r, moved(state, (k, -(state[k] > -self.limit)))) for k, r in sales], cost)
        outcomes = []
        for counts, probability, time, cv in self.during:
            left = [max(x - n, -self.limit) for x, n in zip(state, counts, strict=True)]
            outcomes.append(Outcome(probability, moved(left, (action, 1)), 0, -cost, time, cv))
        return outcomes


class Admission(Model):
    """Classes share one processor equally. Choose which of them may enter."""

    def __init__(self, rng):
        classes = int(rng.integers(2, 5))
        self.service = rng.uniform(0.5, 3, classes).tolist()
        load = rng.dirichlet([4] * classes) * rng.uniform(0.9, 1.6)
        self.arrival = (load * self.service).tolist()
        self.fee = rng.uniform(5, 60, classes).tolist()
        self.holding = rng.uniform(0.1, 1, classes).tolist()
        self.limit = {2: 40, 3: 14, 4: 6}[classes]
        super().__init__(high=[self.limit] * classes, n_actions=2**classes, costs=True)

    def outcomes(self, state, action):
        events, cost = [], np.dot(self.holding, state)
        for k, jobs in enumerate(state):
            enters = action >> k & 1 and jobs < self.limit
            cost += 0 if enters else self.arrival[k] * self.fee[k]
            events.append((self.arrival[k], moved(state, (k, int(enters)))))
            if jobs:
                events.append((self.service[k] * jobs / sum(state), moved(state, (k, -1))))
        return race(events, cost)


class ReentrantFlow(Model):
    """One route through two stations, each of which serves one of its stages or idles."""

    def __init__(self, rng):
        stages = int(rng.integers(3, 5))
        self.groups = [[0, 2], [1]] if stages == 3 else [[0, 3], [1, 2]]
        times = rng.uniform(0.5, 1.5, stages)
        for group in self.groups:
            times[group] *= rng.uniform(0.6, 0.9) / times[group].sum()
        self.rates, self.holding = (1 / times).tolist(), rng.uniform(1, 2, stages).tolist()
        self.loss, self.limit = rng.uniform(30, 100), {3: 15, 4: 7}[stages]
        actions = math.prod(len(group) + 1 for group in self.groups)
        super().__init__(high=[self.limit] * stages, n_actions=actions, costs=True)

    def outcomes(self, state, action):
        full = state[0] == self.limit
        events = [(1.0, moved(state, (0, not full)))]
        for group, choice in zip(self.groups, (action % 3, action // 3), strict=True):
            for stage in group[choice : choice + 1]:
                onward = [(stage + 1, 1)] if stage + 1 < len(state) else []
                if state[stage] and not (onward and state[stage + 1] == self.limit):
                    events.append((self.rates[stage], moved(state, (stage, -1), *onward)))
        return race(events, np.dot(self.holding, state) + full * self.loss)


class Replacement(Model):
    """Parts wear between inspections. Replacing several at once shares one set-up cost."""

    def __init__(self, rng):
        parts = int(rng.integers(3, 5))
        self.limit = {3: 12, 4: 6}[parts]
        self.wear = rng.uniform(0.2, 0.8, parts).tolist()
        self.price = rng.uniform(2, 10, parts).tolist()
        self.set_up, self.failure = rng.uniform(5, 30), rng.uniform(20, 80)
        self.running, self.cv = rng.uniform(0, 0.4), rng.uniform(0.2, 1.5)
        super().__init__(high=[self.limit] * parts, n_actions=2**parts, costs=True)

    def actions(self, state):
        failed = sum(1 << k for k, age in enumerate(state) if age == self.limit)
        return [action for action in range(self.n_actions) if action & failed == failed]

    def outcomes(self, state, action):
        chosen = [k for k in range(len(state)) if action >> k & 1]
        if chosen:
            cost = self.set_up + sum(self.price[k] for k in chosen)
            cost += self.failure * state.count(self.limit)
            renewed = moved(state, *((k, -state[k]) for k in chosen))
            return [Outcome(1, renewed, -cost, -3, 0.3 + 0.2 * len(chosen), self.cv)]
        return [
            Outcome(
                math.prod(p if worn else 1 - p for p, worn in zip(self.wear, steps, strict=True)),
                moved(state, *enumerate(steps)),
                reward_rate=-self.running * sum(state),
            )
            for steps in itertools.product((0, 1), repeat=len(state))
        ]


class Polling(Model):
    """One server visits several queues, with gamma times to serve and to switch."""

    def __init__(self, rng):
        queues = int(rng.integers(2, 4))
        self.arrival = (rng.dirichlet([4] * queues) * rng.uniform(0.5, 0.8)).tolist()
        self.holding, self.loss = rng.uniform(0.5, 3, queues).tolist(), rng.uniform(20, 80)
        self.serving = counts_during(self.arrival, 1.0, rng.uniform(0.3, 1.2), 4)
        self.switching = counts_during(self.arrival, rng.uniform(0.3, 1.5), 0.4, 4)
        self.limit = {2: 22, 3: 8}[queues]
        super().__init__(high=[self.limit] * queues + [queues - 1], n_actions=queues, costs=True)

    def outcomes(self, state, action):
        *jobs, place = state
        cost = np.dot(self.holding, jobs)
        if action == place and not jobs[place]:
            arrivals = [(rate, k, jobs[k] < self.limit) for k, rate in enumerate(self.arrival)]
            cost += sum(rate * self.loss for rate, _, fits in arrivals if not fits)
            return race([(rate, moved(state, (k, fits))) for rate, k, fits in arrivals], cost)
        outcomes = []
        for counts, probability, time, cv in self.serving if action == place else self.switching:
            kept = [min(x + n, self.limit) for x, n in zip(jobs, counts, strict=True)]
            lost = sum(jobs) + sum(counts) - sum(kept)
            after = moved([*kept, action], (place, -(action == place)))
            outcomes.append(Outcome(probability, after, -self.loss * lost, -cost, time, cv))
        return outcomes


class Shuttle(Model):
    """Classes wait for a shuttle that takes a batch of one class, for a fixed fare and trip."""

    def __init__(self, rng):
        classes = int(rng.integers(2, 4))
        self.batch = int(rng.integers(3, 7))
        self.arrival = (rng.dirichlet([4] * classes) * rng.uniform(0.8, 1.6)).tolist()
        self.holding = rng.uniform(0.5, 2, classes).tolist()
        self.fare, self.loss = rng.uniform(3, 25), rng.uniform(10, 40)
        self.trip = counts_during(self.arrival, rng.uniform(1, 1.8), rng.uniform(0.1, 0.6), 5)
        self.limit = {2: 30, 3: 10}[classes]
        super().__init__(high=[self.limit] * classes, n_actions=classes + 1, costs=True)

    def outcomes(self, state, action):
        if action == len(state):
            arrivals = [(rate, k, state[k] < self.limit) for k, rate in enumerate(self.arrival)]
            cost = np.dot(self.holding, state)
            cost += sum(rate * self.loss for rate, _, fits in arrivals if not fits)
            return race([(rate, moved(state, (k, fits))) for rate, k, fits in arrivals], cost)
        waiting = moved(state, (action, -min(state[action], self.batch)))
        cost, outcomes = np.dot(self.holding, waiting), []
        for counts, probability, time, cv in self.trip:
            kept = [min(x + n, self.limit) for x, n in zip(waiting, counts, strict=True)]
            lump = self.fare + self.loss * (sum(waiting) + sum(counts) - sum(kept))
            outcomes.append(Outcome(probability, kept, -lump, -cost, time, cv))
        return outcomes


TUNING = (Routing, Speeds, MakeToStock, Admission)
HELD_OUT = (ReentrantFlow, Replacement, Polling, Shuttle)


def instances(families, count):
    for family in families:
        for seed in range(count):
            yield f"{family.__name__} {seed}", family(np.random.default_rng(seed))
