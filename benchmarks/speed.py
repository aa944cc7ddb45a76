"""Each kind of work beside its peer, on the same problem and to the same accuracy.

    pip install mdpsolver
    python benchmarks/speed.py [ROW]...

A ratio is the peer's time over ours: the median of several turns, with the least and greatest.
Each side is run once before it is timed, and our first run's extra time is given as "first".
Run it on a quiet machine. `simulate` uses every core, mdpsolver is given every core, and
everything else runs on one.
"""

import itertools
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

from sojourn.agents import ExactAgent, PIAAgent
from sojourn.envs import TransitionTable, make_model
from sojourn.evaluation import evaluate, simulate


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(label, ours, peer, target, units=(1, 1), turns=5):
    """`units` says how much work each side does in a turn."""
    first, _ = (seconds(ours), peer()) if turns > 1 else (0, None)
    times = [(seconds(ours) / units[0], seconds(peer) / units[1]) for _ in range(turns)]
    ratios = [theirs / own for own, theirs in times]
    own, theirs = (statistics.median(column) for column in zip(*times, strict=True))
    ratio = statistics.median(ratios)
    print(
        f"{label:52} ours {own:8.3g} s, peer {theirs:8.3g} s: {ratio:6.3g} "
        f"({min(ratios):.3g} to {max(ratios):.3g}), target {target:.3g} "
        f"{'met' if ratio >= target else 'MISSED'}; first +{max(first - own * units[0], 0):.1f} s",
        flush=True,
    )


def stepper(env_id, steps):
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def run():
        for action in actions:
            *_, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return run


def step():
    for name in ("CrissCross", "LostSales"):
        ours, peer = stepper(f"sojourn/{name}-v0", 30_000), stepper("FrozenLake-v1", 30_000)
        race(f"step, {name} / FrozenLake", ours, peer, 1, (30_000, 30_000))


def vector():
    def runner(env_id):
        env = gym.make_vec(env_id, 1024, "vector_entry_point")
        env.reset(seed=0)
        actions = np.random.default_rng(0).integers(2, size=(1000, 1024))
        return lambda: [env.step(each)[1].sum() for each in actions]

    runs = runner("sojourn/CrissCross-v0"), runner("CartPole-v1")
    race("1,024 copies, CrissCross / CartPole", *runs, 1, (1_024_000,) * 2)


def rollouts():
    import ciw

    model = make_model("CrissCross")
    agent, steps, horizon = PIAAgent(model).learn(), 10**7, 4000
    rate = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions={"1": [rate(0.6), None], "3": [rate(0.6), None]},
        service_distributions={"1": [rate(2), rate(1.5)], "3": [rate(2), rate(1.5)]},
        routing={"1": [[0.0, 1.0], [0.0, 0.0]], "3": [[0.0, 0.0], [0.0, 0.0]]},
        priority_classes=({"1": 1, "3": 0}, ["resume", False]),
        number_of_servers=[1, 1],
    )

    def ours():
        simulate(model, agent, steps=steps, warm_up=0)

    def peer():
        ciw.Simulation(network).simulate_until_max_time(horizon)

    race("simulate / FrozenLake", ours, stepper("FrozenLake-v1", 30_000), 50, (steps, 30_000), 3)
    # Per unit of time, two arrivals and three services each occur at rate 0.6.
    race("simulate / Ciw", ours, peer, 100, (steps, 3 * horizon), 3)


def one_clock(buffer):
    """Criss-cross IM with equal stays, which is the only form that the peers take."""
    from scipy import sparse

    table = make_model("CrissCross", buffer=buffer).table
    share = table.times.min() / table.times
    stay = sparse.eye_array(table.n_states, format="csr")[table.pair_states]
    moves = sparse.diags_array(share) @ table.transitions + sparse.diags_array(1 - share) @ stay
    pairs = (table.pair_states, table.pair_actions, table.rewards / table.times, moves.tocsr())
    return TransitionTable.from_pairs(*pairs)


def mdpsolver_on(table):
    import mdpsolver

    starts = np.searchsorted(table.pair_states, np.arange(table.n_states + 1)).tolist()
    matrix = table.transitions

    def by_state(values):
        return [values[first:last] for first, last in itertools.pairwise(starts)]

    def by_pair(values):
        values = values.tolist()
        return by_state([values[a:b] for a, b in itertools.pairwise(matrix.indptr.tolist())])

    data = {
        "rewards": by_state(table.rewards.tolist()),
        "tranMatProbs": by_pair(matrix.data),
        "tranMatColumns": by_pair(matrix.indices),
    }

    def prepare(discount):
        solver = mdpsolver.model()
        solver.mdp(discount=discount or 0.99, **data)
        return solver

    return prepare


def exact(buffer=30, turns=3):
    """To 1e-4 of the least |V|, or of the gain. Loading a peer's input is not timed."""
    from quantecon.markov import DiscreteDP
    from scipy import sparse

    table = one_clock(buffer)
    prepare = mdpsolver_on(table)
    for discount in (0.99, 0.999, None):
        table.rows(discount)
        ours = ExactAgent(table, discount=discount, tolerance=1e-4).learn
        error = 1e-4 * abs(ours().gain if discount is None else ours().value(0))
        solvers = [prepare(discount) for _ in range(turns + 2)]
        options = {"tolerance": error, "criterion": "discounted" if discount else "average"}
        peers = {"mdpsolver": lambda s=solvers, o=options: s.pop().solve(algorithm="mpi", **o)}
        if discount is not None:
            matrix = sparse.csr_matrix(table.transitions)
            dp = DiscreteDP(table.rewards, matrix, discount, table.pair_states, table.pair_actions)
            for k in (20, 100):
                peers[f"QuantEcon k={k}"] = lambda dp=dp, k=k, error=error: dp.solve(
                    "mpi", epsilon=error, max_iter=10**6, k=k
                )
            peers["QuantEcon k=20"]()  # compiles
        name = min(peers, key=lambda name, peers=peers: seconds(peers[name]))
        label = f"exact, {table.n_states:,} states, {discount or 'long run'} / {name}"
        race(label, ours, peers[name], 2 if discount else 3, turns=turns)


def python_table(buffer):
    """The plain loop: criss-cross IM as lists, with a dictionary of states."""
    states = list(itertools.product(range(buffer + 1), repeat=3))
    index = {state: number for number, state in enumerate(states)}
    rewards, times, starts, columns, probabilities = [], [], [0], [], []
    for a, b, c in states:
        for action in [k for k, jobs in enumerate((a, c)) if jobs] or [0]:
            events = [(0.6, (min(a + 1, buffer), b, c)), (0.6, (a, b, min(c + 1, buffer)))]
            if b:
                events.append((1.5, (a, b - 1, c)))
            if a or c:
                events.append((2.0, (a, b, c - 1) if action else (a - 1, min(b + 1, buffer), c)))
            total = sum(rate for rate, _ in events)
            for rate, target in events:
                columns.append(index[target])
                probabilities.append(rate / total)
            rewards.append(-(a + b + c) / total)
            times.append(1 / total)
            starts.append(len(columns))
    return rewards, times, starts, columns, probabilities


def table():
    def ours():
        return make_model("CrissCross", buffer=99).table

    ours()
    race("table of 1,000,000 states / Python loop", ours, lambda: python_table(99), 50, turns=1)
    tracemalloc.start()
    built = ours()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(f"{built}: peak memory {peak / kept:.2f} times the table's, target at most 3")


def million():
    agents = {}

    def learner(kind, **options):
        model = make_model("CrissCross", buffer=99)
        return lambda: agents.update({kind: kind(model, **options).learn()})

    race("PIA / exact, 1,000,000 states", learner(PIAAgent), learner(ExactAgent), 1, turns=1)
    best = agents[ExactAgent]
    print(f"PIA's gap: {evaluate(best.model, agents[PIAAgent]).gain / best.gain - 1:.3%}")


def learning():
    """Default PIA, table included, against the first of PPO's checkpoints within 0.5%."""
    from sojourn.agents.baselines import PPOAgent

    class ReachedError(Exception):
        pass

    for name, arguments in (("CrissCross", {}), ("LostSales", {"lead_time": 3, "penalty": 9})):
        model = make_model(name, **arguments)
        best = ExactAgent(model).learn().gain

        def check(agent, steps, spent, model=model, best=best):
            if evaluate(model, agent).gain / best < 1.005 or spent > 600:
                raise ReachedError(spent)

        try:
            PPOAgent(model).learn(checkpoint=check, checkpoints=30)
            theirs = np.inf
        except ReachedError as reached:
            theirs = reached.args[0]
        planner = PIAAgent(make_model(name, **arguments))
        own = seconds(planner.learn)
        gap = evaluate(model, planner).gain / best - 1
        print(
            f"to 0.5% on {name}: PIA {own:.2f} s ({gap:.3%}), "
            f"PPO {theirs:.1f} s: {theirs / own:.3g}, target 100"
        )


def start_up():
    def command(*words):
        return lambda: subprocess.run(words, check=True, capture_output=True)

    sojourn = str(Path(sys.executable).with_name("sojourn"))
    peer = command(sys.executable, "-c", "import gymnasium")
    race("sojourn --help / import gymnasium", command(sojourn, "--help"), peer, 1 / 2)
    race(
        "sojourn solve Maintenance / import gymnasium",
        command(sojourn, "solve", "Maintenance"),
        peer,
        1 / 8,
        turns=3,
    )


ROWS = {
    row.__name__: row for row in (step, vector, rollouts, exact, table, start_up, learning, million)
}
ROWS["exact_million"] = lambda: exact(99, turns=1)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
