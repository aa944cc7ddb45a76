"""Each kind of work beside its peer, on the same problem and to the same accuracy.

    pip install mdpsolver
    python benchmarks/speed.py [ROW]...

A ratio is the peer's time over ours: the median of several turns, with the least and greatest.
Each side is run once before it is timed, and our first run's extra time is given as "first".
Run it on a quiet machine. `simulate`, tables and planners without a table use every core, and
mdpsolver does if that is faster. Everything else runs on one.
"""

import itertools
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from sojourn.agents import ExactAgent, PIAAgent
from sojourn.envs import make_model
from sojourn.evaluation import evaluate, simulate


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(label, ours, peer, target, units=(1, 1), turns=5):
    """`units` says how much work each side does in a turn."""
    first, _ = seconds(ours), peer()
    times = [(seconds(ours) / units[0], seconds(peer) / units[1]) for _ in range(turns)]
    extra = first - units[0] * statistics.median(own for own, _ in times)
    report(label, times, target, f"first +{max(extra, 0):.1f} s")


def report(label, times, target, remark):
    """`times` holds our seconds and the peer's, for each turn."""
    ratios = [theirs / own for own, theirs in times]
    own, theirs = (statistics.median(column) for column in zip(*times, strict=True))
    ratio = statistics.median(ratios)
    print(
        f"{label:52} ours {own:8.3g} s, peer {theirs:8.3g} s: {ratio:6.3g} "
        f"({min(ratios):.3g} to {max(ratios):.3g}), target {target:.3g} "
        f"{'met' if ratio >= target else 'MISSED'}; {remark}",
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


def exact():
    """To 1e-4 of the least |V|, or of the gain, against the fastest library and setting.

    At a million states mdpsolver is slow to try, so it keeps the setting that won at 30,000.
    """
    from exact_peers import Peers, one_clock

    kept = {}
    for buffer, turns in ((30, 7), (99, 3)):
        table = one_clock(buffer)
        peers = Peers(table)
        for discount in (0.99, 0.999, None):
            table.rows(discount)
            agent = ExactAgent(table, discount=discount, tolerance=1e-4)
            first = seconds(agent.learn)
            best = agent.value(0) if discount else agent.gain
            libraries = peers.by_library(discount, 1e-4 * abs(best))
            loaders = {name: load for each in libraries.values() for name, load in each.items()}
            names = [*kept.get(discount, libraries["mdpsolver"]), *libraries.get("QuantEcon", ())]
            tries = range(1 if discount in kept else 2)
            tried = {name: min(seconds(loaders[name]()) for _ in tries) for name in names}
            kept[discount] = [min(tried.keys() & libraries["mdpsolver"], key=tried.get)]
            name, times = min(tried, key=tried.get), []
            for _ in range(turns):
                solve, answers = loaders[name](), []
                theirs = seconds(lambda solve=solve, answers=answers: answers.append(solve()))
                times.append((seconds(agent.learn), theirs))
            policy = SimpleNamespace(predict=answers[0]().__getitem__)
            values = [evaluate(table, each, discount=discount).value for each in (agent, policy)]
            remark = (
                f"first +{max(first - times[0][0], 0):.1f} s; {name}; the policies differ by "
                f"{abs(values[0] / values[1] - 1):.0e}; mdpsolver {tried[kept[discount][0]]:.3g} s"
            )
            label = f"exact, {table.n_states:,} states, {discount or 'long run'}"
            report(label, times, 2 if discount else 3, remark)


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

    race("table of 1,000,000 states / Python loop", ours, lambda: python_table(99), 50, turns=3)
    tracemalloc.start()
    built = ours()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(f"{built}: peak memory {peak / kept:.2f} times the table's, target at most 3")


def million():
    """Both from the model alone. The exact solver is asked for no more than 1% either."""

    def model():
        return make_model("CrissCross", buffer=99)

    scored = model()
    best = ExactAgent(scored, tolerance=1e-5).learn().gain
    PIAAgent(model(), rounds=1).learn()  # compiles
    for label, options in (("default PIA", {}), ("PIA, 3 rounds", {"rounds": 3})):
        times, gaps = [], []
        for seed in range(3):
            planner = PIAAgent(model(), seed=seed, **options)
            solver = ExactAgent(model(), tolerance=0.01)
            times.append((seconds(planner.learn), seconds(solver.learn)))
            gaps.append(evaluate(scored, planner).gain / best - 1)
        report(f"{label} / exact, 1,000,000 states", times, 1, f"worst gap {max(gaps):.2%}")


class ReachedError(Exception):
    pass


def ppo_seconds(model, is_near, seed):
    """Until the first near checkpoint, of one every 15,000 steps, or else ten minutes.

    A run that ends short is not counted, and one with twice the steps takes its place.
    """
    from sojourn.agents.baselines import PPOAgent

    def check(agent, steps, spent):
        if is_near(agent) or spent > 600:
            raise ReachedError(spent)

    for doublings in itertools.count():
        steps = PPOAgent.default_steps * 2**doublings
        try:
            PPOAgent(model, steps=steps, seed=seed).learn(check, checkpoints=steps // 15_000)
        except ReachedError as reached:
            return reached.args[0]


def learning():
    """Each side stops as soon as it is within 0.5%, as told by a judge whose time is not counted.

    `ExactAgent` needs no judge. Our times include the table. PPO was tuned on these two problems.
    """
    for name, arguments in (("CrissCross", {}), ("LostSales", {"lead_time": 4, "penalty": 9})):
        fresh = partial(make_model, name, **arguments)
        model = fresh()
        best = ExactAgent(model).learn().gain
        PIAAgent(model, rounds=4).learn()  # compiles

        def is_near(agent, model=model, best=best):
            return evaluate(model, agent).gain / best < 1.005

        def first_near(agents, is_near=is_near):
            timed = ((seconds(agent.learn), agent) for agent in agents)
            return next(took for took, agent in timed if is_near(agent))

        seeds = range(3)
        theirs = [ppo_seconds(model, is_near, seed) for seed in seeds]
        ours = {
            "PIA": [
                first_near(PIAAgent(fresh(), rounds=rounds, seed=seed) for rounds in range(1, 31))
                for seed in seeds
            ],
            "exact": [first_near([ExactAgent(fresh(), tolerance=0.005)]) for _ in seeds],
        }
        for label, own in ours.items():
            times = list(zip(own, theirs, strict=True))
            report(f"to 0.5% on {name}, {label} / PPO", times, 100, "three seeds")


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

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
