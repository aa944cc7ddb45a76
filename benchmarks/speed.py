"""Each kind of work beside its peer, on the same problem and to the same accuracy.

    pip install mdpsolver dynaplex stormpy
    python benchmarks/speed.py [ROW]...

It prints the table of docs/speed.md, which gives the method. Remarks go to standard error.
Run it on a quiet machine.
"""

import argparse
import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from sojourn.agents import AutoAgent, ExactAgent, PIAAgent
from sojourn.envs import Rule, make_model
from sojourn.envs.support.threads import thread_count
from sojourn.evaluation import evaluate, simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from simulators import LostSales

MOST_TURNS, SECONDS_PER_ROW = 7, 4  # no turn begins after either is reached
LONGEST_PPO = 60  # seconds, on a large problem
remark = partial(print, "   ", file=sys.stderr, flush=True)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def turns(take_turn, least=3):
    times, end = [], time.perf_counter() + SECONDS_PER_ROW
    while len(times) < least or (len(times) < MOST_TURNS and time.perf_counter() < end):
        times.append(take_turn())
    return times


def race(work, rival, ours, peer, target, units=(1, 1)):
    """Both run once untimed. `units` says how much work each side does in a turn."""
    ours(), peer()
    times = turns(lambda: (seconds(ours) / units[0], seconds(peer) / units[1]))
    report(work, rival, times, target)


def report(work, rival, times, target):
    """`times` holds our seconds and the peer's, for each turn."""
    ratios = [theirs / own for own, theirs in times]
    own, theirs = (duration(statistics.median(column)) for column in zip(*times, strict=True))
    ratio = statistics.median(ratios)
    spread = f"{figure(min(ratios))} to {figure(max(ratios))}" if times[1:] else "one turn"
    verdict = f"{target:g}" + ", **missed**" * (ratio < target)
    row = (work, own, rival, theirs, f"{figure(ratio)} ({spread})", verdict)
    print("|", " | ".join(row), "|", flush=True)


def figure(number):
    return f"{float(f'{number:.3g}'):g}"


def duration(time):
    power = min(max(math.floor(math.log10(time) / 3), -3), 0)
    return f"{figure(time / 1000**power)} {('s', 'ms', 'µs', 'ns')[-power]}"


def require_same(ours, theirs, error):
    if not abs(ours - theirs) <= error:
        raise ValueError(f"The two sides did not solve the same problem: {ours} and {theirs}.")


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


CATALOGUE = {"CrissCross": "criss-cross", "LostSales": "lost sales"}


def step():
    for name, words in CATALOGUE.items():
        runs = stepper(f"sojourn/{name}-v0", 20_000), stepper("FrozenLake-v1", 20_000)
        race(f"`env.step`, {words}", "FrozenLake", *runs, 1, (20_000,) * 2)


def vector():
    def runner(env_id):
        env = gym.make_vec(env_id, 1024, "vector_entry_point")
        env.reset(seed=0)
        actions = np.random.default_rng(0).integers(env.single_action_space.n, size=(1000, 1024))
        return lambda: [env.step(each)[1].sum() for each in actions]

    for name, words in CATALOGUE.items():
        runs = runner(f"sojourn/{name}-v0"), runner("CartPole-v1")
        work = f"A step of 1,024 copies, {words}"
        race(work, "Native vector CartPole", *runs, 1.5, (1000,) * 2)


def network():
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

    # Per unit of time, two arrivals and three services each occur at rate 0.6.
    work = "`simulate`, a step of a planner on criss-cross"
    race(work, "Ciw, an event", ours, peer, 100, (steps, 3 * horizon))


def lost_sales(lead_time=5, penalty=9):
    """In the catalogue, as a user's `Simulator`, and DynaPlex's own model."""
    from dynaplex import DiscreteDist
    from dynaplex.models.lost_sales import LostSalesMDP

    listed = make_model("LostSales", lead_time=lead_time, penalty=penalty)
    written = LostSales(lead_time, penalty, listed.position_limit, listed.order_limit)
    return listed, written, LostSalesMDP(float(penalty), 1.0, lead_time, DiscreteDist.poisson(5.0))


def order_up_to(level, state):
    return int(level[0] - state.sum())


def base_stock(level=33, runs=256, length=80_000):
    from dynaplex import PolicyComparer
    from dynaplex.models.lost_sales import BaseStockPolicy

    *models, mdp = lost_sales()
    settings = {"warmup_time": 0, "horizon": length, "workers": thread_count()}
    comparer = PolicyComparer(mdp, number_of_trajectories=runs, **settings)
    peer = partial(comparer.assess, BaseStockPolicy(mdp, level))
    for model, words in zip(models, ("in the catalogue", "as a `Simulator`"), strict=True):
        rule = Rule(model, order_up_to, [level])
        ours = partial(simulate, model, rule, steps=runs * length, warm_up=0)
        require_same(-ours().mean, peer().mean, 0.02)
        work = f"`simulate`, a step of base stock on lost sales {words}"
        race(work, "DynaPlex", ours, peer, 1.2, (runs * length,) * 2)


def to_optimum():
    """DynaPlex takes so long that it has one turn, against each of three of ours."""
    from dynaplex import ExactSolver

    def ours():
        return -ExactAgent(lost_sales()[1], tolerance=1e-6).learn().gain

    cost, mdp, found = ours(), lost_sales()[2], []
    theirs = seconds(lambda: found.append(ExactSolver(mdp, epsilon=1e-6 * cost).solve().cost))
    require_same(cost, found[0], 1e-4)
    times = [(seconds(ours), theirs) for _ in range(3)]
    report("From a `Simulator` to the optimum, lost sales", "DynaPlex", times, 10)


def exact(sizes=((30, (0.99, 0.999, None)), (99, (0.99, 0.999)))):
    """To 1e-4 of the least |V|, or of the gain, against the peer's fastest setting."""
    from exact_peers import Peers, one_clock

    for buffer, discounts in sizes:
        table = one_clock(buffer)
        for discount in discounts:
            race_exactly(table, Peers(table), discount)


def race_exactly(table, peers, discount):
    agent = ExactAgent(table, discount=discount, tolerance=1e-4).learn()
    best = float(np.ravel(agent.value(0))[0]) if discount else agent.gain
    loaders, answers = peers.settings(discount, 1e-4 * abs(best)), []

    def peer_seconds(name):
        solve = loaders[name]()
        return seconds(lambda: answers.append(solve()))

    name = min(loaders, key=peer_seconds if len(loaders) > 1 else None)
    times = turns(lambda: (seconds(agent.learn), peer_seconds(name)), least=2)
    policy = SimpleNamespace(predict=answers[-1]().__getitem__)
    if table.n_states < 10**5:
        require_same(evaluate(table, policy, discount=discount).value, best, 2e-4 * abs(best))
    remark(name)
    criterion = f"discount {discount}" if discount else "the long run"
    work = f"`ExactAgent`, {table.n_states:,} states, {criterion}"
    report(work, name.split()[0], times, 2 if discount else 3)


def total_reward():
    import storm_peer

    for words, problem in storm_peer.PROBLEMS.items():
        table, methods = storm_peer.load(*problem)
        agent = ExactAgent(table, discount=1, tolerance=1e-6).learn()
        name = min(methods, key=lambda name: min(seconds(methods[name]) for _ in range(3)))
        value = methods[name]()
        require_same(np.ravel(agent.value(table.start))[0], value, 2e-6 * abs(value))
        remark(name)
        work = f"Total reward, {words}, {table.n_states:,} states"
        race(work, "Storm", agent.learn, methods[name], 1)


def million(buffer=99):
    """Both from the model alone. The exact solver is asked for no more than 1% either."""
    model = partial(make_model, "CrissCross", buffer=buffer)
    PIAAgent(model(), rounds=2).learn(), ExactAgent(model(buffer=9)).learn()  # compiles
    planner, solver = PIAAgent(model()), ExactAgent(model(), tolerance=0.01)
    times = [(seconds(planner.learn), seconds(solver.learn))]
    remark(f"PIA costs {evaluate(solver.model, planner).gain / solver.gain - 1:.2%} more")
    report(f"Default PIA, {(buffer + 1) ** 3:,} states", "`ExactAgent` to 1%", times, 1)


class ReachedError(Exception):
    pass


def ppo_seconds(model, is_near, seed, longest=600):
    """Until the first near checkpoint, of one every 15,000 steps, or else ten minutes.

    A run that ends short is not counted, and one with twice the steps takes its place.
    """
    from sojourn.agents.baselines import PPOAgent

    def check(agent, steps, spent):
        if is_near(agent) or spent > longest:
            raise ReachedError(spent)

    for doublings in itertools.count():
        steps = PPOAgent.default_steps * 2**doublings
        try:
            PPOAgent(model, steps=steps, seed=seed).learn(check, checkpoints=steps // 15_000)
        except ReachedError as reached:
            return reached.args[0]


def learning():
    """Each side stops as soon as it is within 0.5%, by a judge whose time is not counted."""
    fresh = partial(make_model, "CrissCross")
    model, seeds = fresh(), range(3)
    best = ExactAgent(model).learn().gain
    PIAAgent(model, rounds=4).learn()  # compiles

    def is_near(agent):
        return evaluate(model, agent).gain / best < 1.005

    def first_near(agents):
        timed = ((seconds(agent.learn), agent) for agent in agents)
        return next(took for took, agent in timed if is_near(agent))

    theirs = [ppo_seconds(model, is_near, seed) for seed in seeds]
    ours = {
        "PIA": [
            first_near(PIAAgent(fresh(), rounds=rounds, seed=seed) for rounds in range(1, 31))
            for seed in seeds
        ],
        "`ExactAgent`": [first_near([ExactAgent(fresh(), tolerance=0.005)]) for _ in seeds],
    }
    for label, own in ours.items():
        times = list(zip(own, theirs, strict=True))
        report(f"{label} to 0.5% on criss-cross", "Tuned PPO", times, 100)


def large_learning():
    """Likewise to 2%, where no table fits. `AutoAgent` gets no heuristic, and a doubling budget."""
    stock = make_model("SerialInventory", lead_times=8)
    problems = {  # with the best published cost (Temizöz and others), or the optimum
        "lost sales, lead time 10": (make_model("LostSales", lead_time=10, penalty=9), -7.676),
        "backlogged stock, lead time 8": (stock, stock.known_optimum(None).value),
    }
    for name, (model, best) in problems.items():
        type(model).heuristics = lambda self: {}

        def is_near(agent, model=model, best=best):
            return simulate(model, agent, steps=100_000, seconds=5, seed=1).mean / best < 1.02

        budgets = (2**power for power in range(8))
        ours = next(each for each in budgets if is_near(AutoAgent(model, seconds=each).learn()))
        theirs = ppo_seconds(model, is_near, 0, LONGEST_PPO)
        rival = "PPO" + ", which gave up" * (theirs > LONGEST_PPO)
        report(f"`AutoAgent` to 2% on {name}", rival, [(ours, theirs)], 1)


def run(python, *arguments, **variables):
    """What another process prints. It runs in an empty folder, to import nothing by chance."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {name: value.format(folder) for name, value in variables.items()}
        variables["PYTHONDONTWRITEBYTECODE"] = ""  # what pip installs has bytecode, as peers do
        options = {"cwd": folder, "env": os.environ | variables, "capture_output": True}
        return subprocess.run([python, *arguments], check=True, text=True, **options).stdout


def warm_start():
    ours = partial(run, sys.executable, "-m", "sojourn.evaluation.cli", "solve", "Maintenance")
    peer = partial(run, sys.executable, "-c", "import gymnasium")
    race("A later `sojourn solve Maintenance`", "`import gymnasium`", ours, peer, 1 / 8)


ROWS = (step, vector, network, base_stock, to_optimum, exact, total_reward, million, learning)
ROWS += (large_learning, warm_start)


def main():
    rows = {row.__name__: row for row in ROWS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(rows)}")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"no row is called {unknown.pop()}; choose from {', '.join(rows)}")
    warnings.simplefilter("ignore")
    print("| Work | Our time | Peer | Its time | Ratio | Target |\n|---|---|---|---|---|---|")
    failed = []
    for name in options.rows or rows:
        try:
            remark(f"{name}: {seconds(rows[name]):.0f} s")
        except Exception:  # a missing peer should not cost the other rows
            traceback.print_exc()
            failed.append(name)
    sys.exit(f"These rows failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
