"""PolicySearchAgent on problems too large for a table, beside the published results.

    python benchmarks/large.py networks --train 3e7     # simulated decisions per instance
    python benchmarks/large.py lost-sales --train 2e6
    python benchmarks/large.py networks                 # scores the agents kept in agents/
    python benchmarks/large.py base-stock               # checks the model against the literature

Every figure comes from a seed that no training run uses. Costs are per unit of time.
"""

import argparse
import itertools
import json
import resource
import time
from pathlib import Path

import numpy as np

from sojourn.agents import PolicySearchAgent, load_agent, network_bound
from sojourn.envs import make_model
from sojourn.evaluation import simulate

KEPT = Path(__file__).parent / "agents"
SCORING_SEED = 20_260_001

# By stations. PPO: Dai and Gluzman (2022). LBFS: independent simulations of this model.
PUBLISHED_PPO = {2: 14.130, 3: 23.269, 4: 32.171, 5: 39.300, 6: 51.472, 7: 55.124}
CHECKED_LBFS = {2: 14.31, 3: 23.39, 4: 31.84, 5: 41.53, 6: 50.56, 7: 60.43}
# At lead times 6, 8 and 10: Temizöz and others, "Deep controlled learning for inventory control".
PUBLISHED_DCL = {
    ("poisson", 4): (4.872, 4.951, 5.024),
    ("poisson", 9): (7.229, 7.491, 7.676),
    ("poisson", 19): (9.648, 10.175, 10.574),
    ("poisson", 39): (11.948, 12.811, 13.487),
    ("geometric", 4): (10.753, 10.838, 10.872),
    ("geometric", 9): (17.133, 17.478, 17.708),
    ("geometric", 19): (24.200, 25.074, 25.713),
    ("geometric", 39): (31.458, 33.049, 34.292),
}
# At lead times 1 to 4: Zipkin (2008).
PUBLISHED_BASE_STOCK = {
    ("poisson", 4): (4.16, 4.64, 4.98, 5.20),
    ("poisson", 9): (5.55, 6.32, 6.86, 7.27),
    ("poisson", 19): (6.73, 7.84, 8.60, 9.23),
    ("poisson", 39): (7.86, 9.19, 10.22, 11.06),
    ("geometric", 4): (10.04, 10.70, 11.13, 11.44),
    ("geometric", 9): (14.73, 15.99, 16.87, 17.54),
    ("geometric", 19): (19.40, 21.31, 22.73, 23.85),
    ("geometric", 39): (24.00, 26.55, 28.51, 30.12),
}


def agent_for(name, model, budget):
    """The kept agent, trained anew if there is a budget, and the CPU seconds that training took."""
    path, log = KEPT / f"{name}.json", KEPT / "training-seconds.json"
    if budget:
        began = time.process_time()
        PolicySearchAgent(model, steps=int(budget)).learn().save(path)
        times = json.loads(log.read_text()) if log.exists() else {}
        times[name] = round(time.process_time() - began)
        log.write_text(json.dumps(times, indent=0, sort_keys=True) + "\n")
    return load_agent(path), json.loads(log.read_text())[name]


def score(model, policy, steps):
    return simulate(model, policy, steps=steps, seed=SCORING_SEED, control=True)


def cost(run):
    return f"{-run.mean:7.3f} +- {100 * run.half_width / -run.mean:4.2f}%"


def networks(budget, steps):
    ratios = []
    for stations, published in PUBLISHED_PPO.items():
        model = make_model("ReentrantLine", stations=stations)
        agent, took = agent_for(f"reentrant-line-{3 * stations}", model, budget)
        rule = model.heuristics()["last-buffer-first"]
        ours, lbfs = score(model, agent, steps), score(model, rule, steps)
        saving = ours.minus(lbfs)
        ratios.append(-ours.mean / published)
        print(
            f"{3 * stations:2} classes: {cost(ours)} | PPO {published:6.3f}, ratio {ratios[-1]:.3f}"
            f" | LBFS {cost(lbfs)} (checked {CHECKED_LBFS[stations]})"
            f" | saves {saving.mean:5.2f} +- {saving.half_width:4.2f}"
            f" | bound {-network_bound(model):5.2f} | {agent.stored_numbers} numbers, {took} s",
            flush=True,
        )
    print(f"mean ratio to the published PPO: {np.mean(ratios):.4f}")


def lost_sales(budget, steps):
    above_dcl, below_rule = [], []
    for (demand, penalty), position in itertools.product(PUBLISHED_DCL, range(3)):
        lead_time, published = 6 + 2 * position, PUBLISHED_DCL[demand, penalty][position]
        model = make_model("LostSales", demand=demand, penalty=penalty, lead_time=lead_time)
        agent, took = agent_for(f"lost-sales-{demand}-{penalty}-{lead_time}", model, budget)
        rule = model.heuristics()["capped-base-stock"]
        ours, capped = score(model, agent, steps), score(model, rule, steps)
        above_dcl.append(100 * (-ours.mean / published - 1))
        below_rule.append(100 * (1 - ours.mean / capped.mean))
        print(
            f"{demand:9} {penalty:2} {lead_time:2}: {cost(ours)} | DCL {published:6.3f}, "
            f"{above_dcl[-1]:+5.2f}% | capped base stock {cost(capped)}"
            f" | {agent.stored_numbers} numbers, {took} s",
            flush=True,
        )
    print(f"above DCL: mean {np.mean(above_dcl):.2f}%, worst {max(above_dcl):.2f}%")
    print(f"below capped base stock: mean {np.mean(below_rule):.2f}%")


def base_stock(_, steps):
    """The tuned rule with no limit on an order, where the best level's cost is published."""
    for (demand, penalty), costs in PUBLISHED_BASE_STOCK.items():
        for lead_time, published in enumerate(costs, start=1):
            instance = {"demand": demand, "penalty": penalty, "lead_time": lead_time}
            model = make_model("LostSales", **instance, limit_orders=False)
            run = score(model, model.heuristics()["base-stock"], steps)
            print(
                f"{demand:9} {penalty:2} {lead_time:2}: {cost(run)} | published {published:5.2f}, "
                f"{-run.mean - published:+.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {
        "networks": (networks, 20_000_000),
        "lost-sales": (lost_sales, 1_000_000),
        "base-stock": (base_stock, 1_000_000),
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--train", type=float, metavar="STEPS")
    parser.add_argument("--steps", type=int, help="of each scoring run")
    arguments = parser.parse_args()
    part, usual_steps = parts[arguments.part]
    part(arguments.train, arguments.steps or usual_steps)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
