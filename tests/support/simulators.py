"""Step functions as users write them."""

from enum import IntEnum

from sojourn.envs import Model, Outcome, Simulator

Shift = IntEnum("Shift", {"DAY": 0, "NIGHT": 1})


class Fleet(Simulator):
    def __init__(self, machines=16, slip=0.1, scenarios=None):
        super().__init__(
            state={"wear": [range(4)] * machines, "shift": Shift},
            actions=range(machines + 1),
            costs=True,
            scenarios=scenarios,
        )
        self.slip = slip

    def legal(self, state, action):
        return action == 0 or state.wear[action - 1] > state.shift

    def step(self, state, action, rng):
        for k in range(len(state.wear)):
            if k + 1 == action:
                state.wear[k] = 0
            elif state.wear[k] < 3 and rng.random() < self.slip:
                state.wear[k] += 1
        state.shift = 1 - state.shift
        return -1.0 * state.wear.sum()


class LostSales(Simulator):
    def __init__(self, lead_time, penalty, position_limit, order_limit, scenarios=None):
        self.penalty, self.position_limit = penalty, position_limit
        orders = range(order_limit + 1)
        parts = {"stock": range(position_limit + 1), "due": [orders] * (lead_time - 1)}
        super().__init__(state=parts, actions=orders, costs=True, scenarios=scenarios)

    def legal(self, state, order):
        return order == 0 or state.stock + state.due.sum() + order <= self.position_limit

    def step(self, state, order, rng):
        demand = rng.poisson(5)
        left, short = max(state.stock - demand, 0), max(demand - state.stock, 0)
        state.stock = left + state.due[0]
        for wait in range(len(state.due) - 1):
            state.due[wait] = state.due[wait + 1]
        state.due[-1] = order
        return -left - self.penalty * short


class Server(Simulator):
    """A queue whose stays are drawn as real numbers. Faster service costs more."""

    def __init__(self, scenarios=None):
        parts = {"jobs": range(13)}
        super().__init__(state=parts, actions=range(3), costs=True, scenarios=scenarios)
        self.speeds, self.prices = [0.6, 1.2, 2.5], [0.0, 2.0, 9.0]

    def step(self, state, action, rng):
        arrival, service = rng.exponential(1.0), rng.exponential(1 / self.speeds[action])
        rate = -state.jobs - self.prices[action]
        if state.jobs > 0 and service < arrival:
            state.jobs -= 1
            return 0.0, service, rate
        lost = state.jobs == 12
        state.jobs += not lost
        return -20.0 * lost, arrival, rate


class ListedServer(Model):
    """The same, with its outcomes listed."""

    def __init__(self):
        super().__init__(high=[12], n_actions=3, costs=True)

    def outcomes(self, state, action):
        (jobs,) = state
        speed, rate = [0.6, 1.2, 2.5][action] * (jobs > 0), -jobs - [0.0, 2.0, 9.0][action]
        stay = 1 / (1 + speed)
        yield Outcome(stay, (min(jobs + 1, 12),), -20.0 * (jobs == 12), rate, stay, 1.0)
        yield Outcome(speed * stay, (max(jobs - 1, 0),), 0.0, rate, stay, 1.0)


def one_step(step, **description):
    kind = type("Toy", (Simulator,), {"step": step, **description.pop("methods", {})})
    return kind(
        **{"state": {"x": range(3), "y": [range(2)] * 2}, "actions": range(2), **description}
    )
