"""Large problems on which no default was tuned, each with its optimum by another route.

They keep their worth only while that holds: do not read this file when working on a planner. The
interface is that of large_families.py, and no model offers heuristics or `known_optimum`.
"""

import functools
import itertools

import numpy as np
from large_families import relative_values, work_on_highest

from sojourn.envs import Model, Outcome, Rule, Simulator


class Hosting(Simulator):
    """Place each virtual machine on one of several like hosts, or refuse it. Long run; symmetry."""

    discount, small = None, {"hosts": 2}
    cores, power = 4, 1.5  # a host draws power while anything runs on it
    sizes, rents = np.array([1, 2, 4]), np.array([0.9, 2.0, 5.0])
    leaving = np.array([0.6, 1.0, 1.0])

    def __init__(self, hosts=9):
        self.hosts, self.arrivals = hosts, hosts * np.array([0.7, 0.6, 0.7])
        host = [range(self.cores // size + 1) for size in self.sizes.tolist()]
        self.mixes = [mix for mix in itertools.product(*host) if self.sizes @ mix <= self.cores]
        state = {"request": range(4), "running": host * hosts}
        super().__init__(state=state, actions=range(hosts + 1))

    def count_states(self):  # most points in the ranges overfill a host
        return 4 * len(self.mixes) ** self.hosts

    def legal(self, state, action):
        if action == 0 or state.request == 0:
            return action == 0
        mix = state.running[3 * action - 3 : 3 * action]
        return (mix * self.sizes).sum() + self.sizes[state.request - 1] <= self.cores

    def step(self, state, action, rng):
        if action > 0:
            state.running[3 * (action - 1) + state.request - 1] += 1
        profit, rates = 0.0, np.empty(3 + 3 * self.hosts)
        rates[:3] = self.arrivals
        for host in range(self.hosts):
            mix = state.running[3 * host : 3 * host + 3]
            profit += (mix * self.rents).sum() - self.power * (mix.sum() > 0)
            rates[3 * host + 3 : 3 * host + 6] = mix * self.leaving
        event = rng.choice(len(rates), p=rates / rates.sum())
        state.request = event + 1 if event < 3 else 0
        if event >= 3:
            state.running[event - 3] -= 1
        return 0.0, 1 / rates.sum(), profit, 1.0

    def optimum(self):
        # Only the number of hosts with each mix matters. Those numbers are the digits of a key.
        mixes, digits = np.array(self.mixes), (self.hosts + 1) ** np.arange(len(self.mixes))
        keys = np.sort([*map(sum, itertools.combinations_with_replacement(digits, self.hosts))])
        counts = keys // digits[:, None] % (self.hosts + 1)
        profit = (mixes @ self.rents - self.power * mixes.any(axis=1)) @ counts
        one_more = (mixes[:, None] - mixes[:, None, None] == np.eye(3)).all(axis=3)
        places, departures = [{0: np.arange(len(keys))} for _ in range(3)], []
        for less, more, kind in np.argwhere(one_more):
            shift = digits[more] - digits[less]
            places[kind][digits[less]] = keys.searchsorted(keys + shift * (counts[less] > 0))
            rate = counts[more] * mixes[more, kind] * self.leaving[kind]
            departures.append((rate, keys.searchsorted(keys - shift * (rate > 0))))
        options = [None] * 3  # the last sweep's values of refusing, and of each mix to place on

        def residuals(values):
            change = profit + sum(rate * (values[to] - values) for rate, to in departures)
            options[:] = [np.array([values[to] for to in each.values()]) for each in places]
            return change + self.arrivals[None] @ [each.max(axis=0) - values for each in options]

        fastest = self.arrivals.sum() + self.hosts * (mixes @ self.leaving).max()
        gain, _ = relative_values(residuals, len(keys), 1 / fastest)
        chosen = [np.array([*places[kind]])[options[kind].argmax(axis=0)] for kind in range(3)]
        digit_of = np.zeros((5, 3, 2))
        digit_of[tuple(mixes.T)] = digits
        return gain, Rule(self, place_by_counts, np.concatenate([digit_of.flat, keys, *chosen]))

    def rule_of_thumb(self):
        """Best fit: take every request, on the fullest host that has room."""
        return Rule(self, place_on_fullest, [*self.sizes, self.cores])


def place_by_counts(numbers, state):
    digits, table = numbers[6 * state[1::3] + 2 * state[2::3] + state[3::3]], numbers[30:]
    size = len(table) // 4
    wanted = table[state[0] * size + np.searchsorted(table[:size], digits.sum())]
    return np.argmax(digits == wanted) + 1 if state[0] > 0 and wanted > 0 else 0


def place_on_fullest(sizes, state):
    used = sizes[0] * state[1::3] + sizes[1] * state[2::3] + sizes[2] * state[3::3]
    fits = used + sizes[state[0] - 1] <= sizes[3]
    return np.argmax(fits * (used + 1)) + 1 if state[0] > 0 and fits.any() else 0


class Relays(Simulator):
    """Packets cross a lossy radio network, one at a time. Choose which of the nodes that have heard
    the packet broadcasts it next. Discounted; the index rule of Lott and Teneketzis (2006)."""

    discount, small = 0.98, {"relays": 7}
    payment, reach = 20.0, 1.2  # for a delivery; the distance at which a typical link loses half

    def __init__(self, relays=36):
        # The source and the sink face each other across a square, with one relay to a unit of area.
        drawn, side = np.random.RandomState(0), relays**0.5
        places = side * np.vstack([[0, 0.5], drawn.random_sample((relays, 2)), [1, 0.5]])
        self.distances = np.linalg.norm(places[:-1, None] - places[1:], axis=2)
        shadowing = drawn.lognormal(0, 0.3, self.distances.shape)
        heard = 1 / (1 + (self.distances * shadowing / self.reach) ** 4)
        self.links = np.where(heard > 0.05, heard, 0.0)  # from the source or a relay; sink last
        self.energy = drawn.uniform(0.5, 1.5, relays + 1)
        super().__init__(state={"holds": [range(2)] * relays}, actions=range(relays + 1))

    def legal(self, state, action):
        return action == 0 or state.holds[action - 1] == 1  # the source always has the packet

    def step(self, state, action, rng):
        if rng.random() < self.links[action, -1]:
            state.holds[:] = 0
            return self.payment - self.energy[action]
        for relay in range(len(state.holds)):
            if state.holds[relay] == 0 and rng.random() < self.links[action, relay]:
                state.holds[relay] = 1
        return -self.energy[action]

    def optimum(self):
        # A set of holders is worth as much as its best member, so one value for each node will do.
        values, delivered = np.zeros(len(self.energy)), self.links[:, -1]
        for _ in range(1500):
            best = values  # by sender, the mean value of the best holder after its broadcast
            for relay in np.argsort(values[1:]):
                worth = values[relay + 1]
                best = best + self.links[:, relay] * (worth > values) * (worth - best)
            later = delivered * values[0] + (1 - delivered) * best
            values = delivered * self.payment - self.energy + self.discount * later
        return values[0], Rule(self, send_from_highest, values)

    def rule_of_thumb(self):
        """Geographic forwarding: the holder nearest to the sink sends."""
        return Rule(self, send_from_highest, -self.distances[:, -1])


def send_from_highest(priorities, holds):
    sender = 0
    for relay in range(len(holds)):
        if holds[relay] and priorities[relay + 1] > priorities[sender]:
            sender = relay + 1
    return sender


class Inspection(Simulator):
    """Test a machine's parts, one at a time, until it is known whether enough of them work. Total
    cost; the rule for k-out-of-n systems (Ben-Dov 1981)."""

    discount, small = 1, {"parts": 7}

    def __init__(self, parts=24):
        drawn = np.random.RandomState(5).random_sample((2, parts))
        self.fees, self.sound = 1 + 4 * drawn[0], 0.4 + 0.58 * drawn[1]
        self.needed = 3 * parts // 4
        super().__init__(state={"result": [range(3)] * parts}, actions=range(parts), costs=True)

    def legal(self, state, action):
        return state.result[action] == 0  # untested; 1 has passed and 2 has failed

    def step(self, state, action, rng):
        state.result[action] = 1 if rng.random() < self.sound[action] else 2
        return -self.fees[action]

    def ends(self, state):
        return (state.result == 1).sum() >= self.needed or (state.result != 2).sum() < self.needed

    def optimum(self):
        orders = np.argsort([self.fees / self.sound, self.fees / (1 - self.sound)])

        @functools.cache
        def cost(untested, needed):
            if not 0 < needed <= len(untested):
                return 0.0
            likely = [part for part in orders[0] if part in untested][:needed]
            part = next(part for part in orders[1] if part in likely)
            passed, failed = (cost(untested - {part}, n) for n in (needed - 1, needed))
            return self.fees[part] + self.sound[part] * passed + (1 - self.sound[part]) * failed

        value = -cost(frozenset(range(len(self.fees))), self.needed)
        return value, Rule(self, inspect_by_orders, [self.needed, *orders.flat])

    def rule_of_thumb(self):
        """Do the cheapest test first."""
        return Rule(self, work_on_highest, 1 / self.fees)


def inspect_by_orders(numbers, result):
    """Of the parts that would best prove it fit, the one that would best prove it unfit."""
    for_fit, for_unfit = numbers[1:].astype(np.int64).reshape(2, -1)
    likely = np.zeros(len(result), np.int64)
    likely[for_fit[result[for_fit] == 0][: int(numbers[0]) - (result == 1).sum()]] = 1
    return for_unfit[np.argmax(likely[for_unfit])]


class FlowShop(Model):
    """Jobs pass two machines with exponential times. Choose the job for the first, to end soonest.
    Total cost, in plain Python; the rule of Talwar (1967)."""

    discount, small = 1, {"jobs": 6}

    def __init__(self, jobs=20):
        self.rates = 1 / np.random.RandomState(2).uniform(1, 20, (2, jobs))
        super().__init__(high=[2] * jobs, n_actions=jobs, costs=True)
        self.terminal_state = (2,) * jobs  # a coordinate counts the machines that a job has passed

    def actions(self, state):
        return [job for job, passed in enumerate(state) if passed == 0] or [0]

    def outcomes(self, state, action):
        jobs = [action] * (state[action] == 0) + ([state.index(1)] if 1 in state else [])
        rates = {job: self.rates[state[job], job] for job in jobs}
        total = sum(rates.values())
        after = {job: (*state[:job], state[job] + 1, *state[job + 1 :]) for job in jobs}
        ends = [Outcome(rates[job] / total, after[job], 0.0, -1.0, 1 / total, 1.0) for job in jobs]
        return ends or [Outcome(1.0, state)]

    def optimum(self):
        indices = np.exp(self.rates[0] - self.rates[1])  # the rule wants them positive
        first, second = self.rates[:, np.argsort(-indices)]

        # The order on the second machine does not change the end, so let it be that of the first.
        @functools.cache
        def remaining(one, two):
            moves = [(first[one], remaining(one + 1, two))] if one < len(first) else []
            moves += [(second[two], remaining(one, two + 1))] if two < one else []
            total = sum(rate for rate, _ in moves)
            return (1 + sum(rate * later for rate, later in moves)) / total if moves else 0.0

        return -remaining(0, 0), Rule(self, work_on_highest, indices)

    def rule_of_thumb(self):
        """Start the job with the least work in all."""
        return Rule(self, work_on_highest, 1 / (1 / self.rates).sum(axis=0))


FAMILIES = [Hosting, Relays, Inspection, FlowShop]
