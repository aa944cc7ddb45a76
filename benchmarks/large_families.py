"""Large problems that serve in choosing the defaults, each with its optimum by another route.

No model offers heuristics or `known_optimum`. `optimum()` gives the value and a policy that earns
it, and `rule_of_thumb()` a plausible policy, to show what is at stake.
"""

import itertools
import math

import numba
import numpy as np
from scipy import sparse
from scipy.stats import binom

from sojourn.envs import CompiledStationModel, Model, Outcome, Rule, Simulator, set_event


def relative_values(residuals, shape, step):
    """The gain and the best actions. `residuals(values)` has the actions on its first axis."""
    values = np.zeros(shape)
    while np.ptp(best := (each := residuals(values)).max(axis=0)) > 1e-10:
        values += step * (best - best.flat[0])
    return best.flat[0], each.argmax(axis=0)


class Reservoirs(Simulator):
    """Dams sell power at one price, which follows a Markov chain. Long run; independent parts."""

    discount, small = None, {"dams": 2}
    prices = np.array([1.0, 2.0, 4.0, 9.0])
    changes = np.array([[8, 2, 0, 0], [2, 6, 2, 0], [0, 3, 5, 2], [0, 1, 4, 5]]) / 10
    power = np.array([0.0, 1.0, 1.8])  # by release
    depth = 9

    def __init__(self, dams=10):
        self.rain, self.heads = np.linspace(0.15, 0.45, dams), np.linspace(1.5, 0.6, dams)
        super().__init__(
            state={"price": range(4), "level": [range(self.depth + 1)] * dams},
            actions={"release": [range(3)] * dams},
        )

    def legal(self, state, action):
        return (action.release <= state.level).all()

    def step(self, state, action, rng):
        sold = 0.0
        for dam in range(len(state.level)):
            release, level = action.release[dam], state.level[dam]
            sold += self.heads[dam] * self.power[release] * (1 + level / 20)
            state.level[dam] = min(level - release + rng.binomial(2, self.rain[dam]), self.depth)
        revenue = sold * self.prices[state.price]
        state.price = rng.choice(4, p=self.changes[state.price])
        return revenue

    def optimum(self):
        levels, releases = np.arange(self.depth + 1), np.arange(3)[:, None]
        revenue = self.power[:, None, None] * (1 + levels / 20)[:, None] * self.prices
        revenue[releases > levels] = -np.inf
        value, tables = 0.0, []
        for rain, head in zip(self.rain, self.heads, strict=True):

            def residuals(values, rain=rain):
                later = values @ self.changes.T
                chances = (1 - rain) ** 2, 2 * rain * (1 - rain), rain**2
                reached = [np.clip(levels - releases + add, 0, self.depth) for add in range(3)]
                future = sum(p * later[at] for p, at in zip(chances, reached, strict=True))
                return revenue + future - values

            gain, table = relative_values(residuals, revenue.shape[1:], 0.9)
            value += head * gain
            tables.append(table)
        return value, Rule(self, release_by_table, tables)

    def rule_of_thumb(self):
        """Release all at the two high prices, and otherwise only what might spill."""
        table = np.where(self.prices > 3, 2, np.arange(self.depth + 1)[:, None] > 7)
        table = np.minimum(table, np.arange(self.depth + 1)[:, None])
        return Rule(self, release_by_table, [table] * len(self.rain))


def release_by_table(tables, state):
    action, size = 0, len(tables) // (len(state) - 1)
    for dam in range(len(state) - 1):
        action = 3 * action + int(tables[dam * size + 4 * state[dam + 1] + state[0]])
    return action


class Assignment(Simulator):
    """Each offer is turned down, or gets one of the free sites for good, and pays their product.

    Discounted; the thresholds of Derman, Lieberman and Ross (1972) and Albright (1974).
    """

    discount, small = 0.985, {"sites": 5}
    offers = np.array([1.0, 2.0, 3.0, 5.0, 8.0, 13.0, 21.0, 34.0])
    chances = np.array([26, 21, 17, 13, 10, 7, 4, 2]) / 100

    def __init__(self, sites=32):
        self.quality = np.random.RandomState(3).permutation(np.geomspace(0.2, 3, sites))
        super().__init__(
            state={"offer": range(8), "taken": [range(2)] * sites}, actions=range(sites + 1)
        )

    def legal(self, state, action):
        return action == 0 or state.taken[action - 1] == 0

    def step(self, state, action, rng):
        paid = 0.0
        if action > 0:
            paid, state.taken[action - 1] = self.offers[state.offer] * self.quality[action - 1], 1
        state.offer = rng.choice(8, p=self.chances)
        return paid

    def ends(self, state):
        return state.taken.sum() == len(state.taken)

    def optimum(self):
        # The k-th best free site takes an offer that lies between thresholds k - 1 and k.
        thresholds = [math.inf]
        for _ in self.quality:
            level = 0.0
            for _ in range(5000):
                level = self.discount * self.chances @ np.clip(self.offers, level, thresholds[-1])
            thresholds.append(level)
        worth = np.clip(self.offers[0], thresholds[1:], thresholds[:-1])
        ranks = (self.offers[:, None] < thresholds[1:]).sum(axis=1)
        return worth @ np.sort(self.quality)[::-1], self._by_rank(ranks)

    def rule_of_thumb(self):
        """Give the best free site to each offer above the mean."""
        return self._by_rank(np.where(self.offers > self.chances @ self.offers, 0, 99))

    def _by_rank(self, ranks):
        return Rule(self, assign_by_rank, np.r_[ranks, np.argsort(-self.quality)])


def assign_by_rank(ranks_and_order, state):
    rank = int(ranks_and_order[state[0]])
    for site in ranks_and_order[8:]:
        if state[1 + int(site)] == 0:
            if rank == 0:
                return int(site) + 1
            rank -= 1
    return 0


# By kind of animal: how it spreads disease, its loss while ill, and how fast treatment cures it.
SPREAD, LOSS, CURE = (0.9, 0.3, 0.05), (1.0, 2.0, 3.0), (2.0, 2.5, 3.0)
OUTSIDE, RECOVERY, FEE = 0.02, 0.25, 4.0


class Herd(CompiledStationModel):
    """Animals of three kinds infect one another, and a vet treats one. Long run; symmetry."""

    discount, small = None, {"each": 2}

    def __init__(self, each=12):
        self.each = each
        animals = 3 * each
        super().__init__(
            choices=[animals + 1], high=[1] * animals, max_events=2 * animals + 1, costs=True
        )

    @staticmethod
    def write_events(parameters, ill, moves, rates):
        infection = OUTSIDE
        for animal in range(len(ill)):
            infection += SPREAD[animal % 3] * ill[animal] / len(ill)
        set_event(moves, rates, 0, 0, 0.0)
        for animal in range(len(ill)):
            kind, row = animal % 3, 1 + 2 * animal
            rate, change = (RECOVERY, -1) if ill[animal] else (infection, 1)
            set_event(moves, rates, row, -1, rate, -LOSS[kind] * ill[animal], animal, change)
            slot = animal + 1 if ill[animal] else -2
            set_event(moves, rates, row + 1, slot, CURE[kind], -FEE, animal, -1)
        return 2 * len(ill) + 1

    def optimum(self):
        ill = np.indices([self.each + 1] * 3)
        infection = OUTSIDE + np.tensordot(SPREAD, ill, 1) / (3 * self.each)

        def residuals(values):
            idle, treating = -np.tensordot(LOSS, ill, 1), []
            for kind, count in enumerate(ill):
                up, down = (np.roll(values, shift, kind) - values for shift in (-1, 1))
                idle = idle + infection * (self.each - count) * up + RECOVERY * count * down
                treating.append(np.where(count > 0, CURE[kind] * down - FEE, -np.inf))
            return idle + np.array([0 * idle, *treating])

        fastest = 3 * self.each * (infection.max() + RECOVERY) + max(CURE)
        gain, table = relative_values(residuals, ill.shape[1:], 1 / fastest)
        return gain, Rule(self, treat_by_counts, table)

    def rule_of_thumb(self):
        """Treat the kind that loses most."""
        ill = np.indices([self.each + 1] * 3)
        return Rule(self, treat_by_counts, np.select(list(ill[::-1] > 0), [3, 2, 1]))


def treat_by_counts(table, ill):
    place = 0
    for animal in range(len(ill)):
        place += ill[animal] * (len(ill) // 3 + 1) ** (2 - animal % 3)
    for animal in range(len(ill)):
        if ill[animal] and animal % 3 + 1 == table[place]:
            return animal + 1
    return 0


class Projects(Model):
    """One team does the tasks of several projects, each in order. A task costs until it is done.

    Total cost, in plain Python; the index rule for chains (Conway, Maxwell and Miller 1967).
    """

    discount, small = 1, {"projects": 3}
    tasks = 5

    def __init__(self, projects=12):
        drawn = np.random.RandomState(11).random_sample((2, projects, self.tasks))
        self.times, self.weights = 0.5 + 4 * drawn[0], 0.1 + 10 * drawn[1] ** 4
        self.waiting = [
            [row[done:].sum() for done in range(self.tasks + 1)] for row in self.weights
        ]
        super().__init__(high=[self.tasks] * projects, n_actions=projects, costs=True)
        self.terminal_state = (self.tasks,) * projects

    def actions(self, state):
        return [project for project, done in enumerate(state) if done < self.tasks] or [0]

    def outcomes(self, state, action):
        if state == self.terminal_state:
            return [Outcome(1.0, state)]
        cost = sum(row[done] for row, done in zip(self.waiting, state, strict=True))
        after = (*state[:action], state[action] + 1, *state[action + 1 :])
        return [Outcome(1.0, after, 0.0, -cost, self.times[action, state[action]], 0.5)]

    def optimum(self):
        indices = np.zeros_like(self.times)
        for project, done in itertools.product(*map(range, indices.shape)):
            weights, times = self.weights[project, done:], self.times[project, done:]
            indices[project, done] = (weights.cumsum() / times.cumsum()).max()
        # The rule takes the tasks in order of the least index met so far in their project.
        order = np.argsort(-np.minimum.accumulate(indices, axis=1), axis=None, kind="stable")
        cost = self.weights.flat[order] @ self.times.flat[order].cumsum()
        return -cost, Rule(self, work_on_highest, indices)

    def rule_of_thumb(self):
        """Do the next task with the most weight for its time."""
        return Rule(self, work_on_highest, self.weights / self.times)


def work_on_highest(indices, state):
    tasks, chosen, best = len(indices) // len(state), 0, 0.0
    for project in range(len(state)):
        if state[project] < tasks and indices[project * tasks + state[project]] > best:
            chosen, best = project, indices[project * tasks + state[project]]
    return chosen


class Servers(Simulator):
    """Send the next arrival to a fast or a slow server, or turn it away. Long run; symmetry.

    The load is 0.9, so the servers take hundreds of events to fill.
    """

    discount, small = None, {"fast": 1, "slow": 2}
    room, fine, speeds = 5, 6.0, (3.0, 0.7)

    def __init__(self, fast=4, slow=8):
        self.sizes, self.rates = (fast, slow), np.repeat(self.speeds, (fast, slow))
        self.arrivals = 0.9 * self.rates.sum()
        queues = [range(self.room + 1)] * (fast + slow)
        super().__init__(state={"queue": queues}, actions=range(fast + slow + 1), costs=True)

    def legal(self, state, action):
        return action == len(state.queue) or state.queue[action] < self.room

    def step(self, state, action, rng):
        rates, jobs = np.append(self.rates * (state.queue > 0), self.arrivals), state.queue.sum()
        event, fine = rng.choice(len(rates), p=rates / rates.sum()), 0.0
        if event < len(state.queue):
            state.queue[event] -= 1
        elif action < len(state.queue):
            state.queue[action] += 1
        else:
            fine = self.fine
        return -fine, 1 / rates.sum(), -jobs, 1.0

    def optimum(self):
        """Among like servers the shortest queue is best, so only the kind is to be chosen."""
        jobs, serving, joined, barred = zip(*map(self._kind, self.sizes, self.speeds), strict=True)

        def residuals(values):
            going = serving[0] @ values + values @ serving[1].T - jobs[0][:, None] - jobs[1]
            fast, slow = values[joined[0]] + barred[0][:, None], values[:, joined[1]] + barred[1]
            return going + self.arrivals * (np.array([fast, slow, values - self.fine]) - values)

        shape, fastest = tuple(map(len, jobs)), self.arrivals + self.rates.sum()
        gain, table = relative_values(residuals, shape, 1 / fastest)
        return gain, self._by_table(table)

    def rule_of_thumb(self):
        """A fast server while they hold under three jobs each, and then a slow one."""
        fast, slow = (self._kind(size, 1.0)[0] for size in self.sizes)
        return self._by_table(np.tile(fast[:, None] >= 3 * self.sizes[0], len(slow)))

    def _kind(self, size, speed):
        """By rank: the jobs, the rates of service, where an arrival leads, and -inf if full."""
        queues = itertools.combinations_with_replacement(range(self.room + 1), size)
        queues = sorted(map(np.array, queues), key=rank)
        serving, joined = sparse.lil_array((len(queues),) * 2), []
        for at, queue in enumerate(queues):
            for change in np.eye(size, dtype=int)[queue > 0]:
                serving[at, rank(queue - change)] += speed
                serving[at, at] -= speed
            joined.append(rank(np.r_[min(queue[0] + 1, self.room), queue[1:]]))
        barred = np.where(np.min(queues, axis=1) == self.room, -np.inf, 0)
        return np.sum(queues, axis=1), serving.tocsr(), joined, barred

    def _by_table(self, table):
        return Rule(self, route_by_ranks, np.r_[self.sizes[0], table.shape[1], table.ravel()])


@numba.njit
def rank(queues):
    """The number of a set of like queues, in the combinatorial number system."""
    number = 0
    for place, jobs in enumerate(np.sort(queues)):
        ways = 1
        for factor in range(place + 1):
            ways = ways * (jobs + place - factor) // (factor + 1)
        number += ways
    return number


def route_by_ranks(table, queues):
    fast, slow = queues[: int(table[0])], queues[int(table[0]) :]
    kind = table[2 + rank(fast) * int(table[1]) + rank(slow)]
    return fast.argmin() if kind == 0 else len(fast) + slow.argmin() if kind == 1 else len(queues)


class Importer(Simulator):
    """Order with a fixed fee and a long lead time, as a market drifts. Discounted; the market and
    the inventory position suffice (Song and Zipkin 1993)."""

    discount, small = 0.98, {"lead": 2}
    customers, buying = 5, np.array([0.15, 0.4, 0.7])
    changes = np.array([[18, 2, 0], [1, 18, 1], [0, 2, 18]]) / 20
    container, fee, holding, shortage = 10, 12.0, 0.5, 5.0

    def __init__(self, lead=8):
        # No good policy comes near the limit, so the optimum is that of an unlimited stock.
        self.lead, self.first, self.limit = lead, 3 * lead, self.customers * lead + 25
        self.levels = np.arange(-3 * self.limit, 3 * self.limit + 1)  # of the inventory position
        orders, stocks = range(self.container + 1), range(-self.limit, self.limit + 1)
        state = {"market": range(3), "stock": stocks, "due": [orders] * lead}
        start = {"market": 1, "stock": self.first}
        super().__init__(state=state, actions=orders, start=start, costs=True)

    def step(self, state, action, rng):
        stock = state.stock + state.due[0] - rng.binomial(self.customers, self.buying[state.market])
        state.stock = min(max(stock, -self.limit), self.limit)
        state.due[:-1], state.due[-1] = state.due[1:], action
        state.market = rng.choice(3, p=self.changes[state.market])
        return -self.fee * (action > 0) - max(self.holding * stock, -self.shortage * stock)

    def optimum(self):
        at, sales = np.arange(len(self.levels)), np.arange(self.customers + 1)[:, None]
        chances, orders = binom.pmf(sales, self.customers, self.buying), range(self.container + 1)

        def a_week_before(values):
            later = (self.changes @ values).take(at - sales, axis=1, mode="clip")
            return np.einsum("dm,mdx->mx", chances, later)

        # An order is charged the stock's cost in the week it arrives. Earlier weeks are sunk.
        cost = np.maximum(self.holding * self.levels, -self.shortage * self.levels)
        cost, sunk = a_week_before(np.tile(cost, (3, 1))), 0.0
        for _ in range(self.lead):
            cost, sunk = self.discount * a_week_before(cost), sunk + cost
        values = np.zeros_like(cost)
        for _ in range(1500):
            after = cost + self.discount * a_week_before(values)
            each = [self.fee * (n > 0) + after.take(at + n, axis=1, mode="clip") for n in orders]
            values = np.min(each, axis=0)
        rule = Rule(self, order_by_position, np.argmin(each, axis=0))
        return -(sunk + values)[1, self.first - self.levels[0]], rule

    def rule_of_thumb(self):
        """Order a container at a fixed reorder point: the mean lead-time demand and a quarter."""
        low = self.levels <= 1.25 * (self.lead + 1) * self.customers * self.buying[1]
        return Rule(self, order_by_position, [self.container * low] * 3)


def order_by_position(table, state):
    size = len(table) // 3
    return int(table[state[0] * size + min(state[1:].sum() + size // 2, size - 1)])


FAMILIES = [Reservoirs, Assignment, Herd, Projects, Servers, Importer]
