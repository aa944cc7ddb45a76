"""How often estimate_gap is right about policies whose gaps are known.

    python benchmarks/gap_estimates.py --cpu-time                # most runs get 2 seconds
    python benchmarks/gap_estimates.py --seconds 30 --seeds 1 --only bandit lock
    python benchmarks/gap_estimates.py --results gaps.jsonl      # goes on from earlier results
    python benchmarks/gap_estimates.py --check --seeds 1         # the planners' own check instead

The estimate is never allowed a table. A true gap comes from the table. Past any table it is the
policy's simulated loss against an optimal policy from theory, on common random numbers, and its
own interval is allowed for. Both gaps are shares of the policy's value.
"""

import argparse
import json
import math
import os
import time
import warnings
from pathlib import Path

import families
import gap_models
import gymnasium as gym
import held_out_families
import numpy as np
from numba.core import event

from sojourn.agents import ExactAgent, PIAAgent, Polynomial
from sojourn.agents.baselines import PPOAgent
from sojourn.agents.gap_estimate import check_gap
from sojourn.agents.policies import as_policy
from sojourn.envs import FiniteHorizon, Rule, make_model
from sojourn.envs.engine.stopwatch import stopwatch
from sojourn.envs.gym_api.unwrap import codec_of
from sojourn.evaluation import estimate_gap, evaluate, simulate

GOOD, POOR = 0.02, 0.1
SCORING_SEED = 20_261_115
#: The seconds of the first run of each policy in turn. Its other runs get 2.
FIRST_RUNS = (2, 5, 2, 2, 2, 2, 10, 2, 2, 2, 2, 5, 2, 30, 2, 2)


class Erring:
    """A random policy: with some chance it takes any action at all."""

    def __init__(self, policy, chance):
        self.policy, self.chance, self.choices = policy, chance, policy.model.choices

    def action_probabilities(self, observations):
        parts = self.policy.predict(observations)[0].reshape(len(observations), -1).T
        meant = np.eye(math.prod(self.choices))[np.ravel_multi_index(parts, self.choices)]
        return (1 - self.chance) * meant + self.chance / meant.shape[1]


def rule(name):
    return lambda model, discount, best: model.heuristics()[name]


def optimal(model, discount, best):
    return best


def erring(chance):
    return lambda model, discount, best: Erring(best, chance)


def meant_for(other):
    """The optimal policy of another discount."""

    def make(model, discount, best):
        known = model.known_optimum(other) if hasattr(model, "known_optimum") else None
        return known.policy if known else ExactAgent(model, discount=other).learn()

    return make


def printed(planner, degree):
    def make(model, discount, best):
        return planner(model, discount=discount, basis=Polynomial(degree), rounds=3).learn()

    return make


def function(act):
    return lambda model, discount, best: act


def shifted(units):
    """Optimal base-stock levels, moved."""

    def make(model, discount, best):
        parameters = best.parameters.copy()
        parameters[1 : 1 + len(units)] += units
        return Rule(model, best.function, parameters)

    return make


def of_thumb(model, discount, best):
    return model.rule_of_thumb()


def ours(name, **arguments):
    return lambda: make_model(name, **arguments)


def plain(family):
    return lambda: family(np.random.default_rng(0))


def network(model, discount, best):
    return PPOAgent(model, discount=discount, steps=6000, seed=0).learn()


def stock_up_to(level, most, parts=None):
    return function(lambda stock: int(min(max(level - stock[:parts].sum(), 0), most)))


def always(action):
    return function(lambda state: action)


# The problem, its discount, the steps that score a policy where there is no table, the policies.
# The settings of the estimate, and of the methods that challenge a policy, were chosen on these.
TUNING = {
    "lost sales": (
        ours("LostSales", lead_time=3, penalty=9),
        None,
        0,
        {"constant order": rule("constant-order"), "myopic": rule("myopic"), "PPO": network},
    ),
    "lost sales, discounted": (
        ours("LostSales"),
        0.9,
        0,
        {"up to 16": stock_up_to(16, 7), "optimal": optimal},
    ),
    "lost sales, 20 periods": (
        lambda: FiniteHorizon(make_model("LostSales"), steps=20),
        1,
        0,
        {"up to 17": stock_up_to(17, 7, 2), "optimal": optimal},
    ),
    "criss-cross": (
        ours("CrissCross", regime="BM"),
        None,
        0,
        {"class 1 first": rule("class-1-first"), "optimal": optimal},
    ),
    "maintenance": (
        ours("Maintenance", machines=3, repair_cv=0.5),
        0.95,
        0,
        {"run to failure": rule("run-to-failure"), "control limit": rule("control-limit")},
    ),
    "admission control": (
        ours("AdmissionControl"),
        None,
        0,
        {"accept all": rule("accept-all"), "random": erring(0.1), "PPO": network},
    ),
    "perishable inventory": (
        ours("PerishableInventory", shelf_life=3),
        0.99,
        0,
        {"base stock": rule("base-stock"), "PIA, linear": printed(PIAAgent, 1)},
    ),
    "frozen lake": (
        lambda: gym.make("FrozenLake-v1").unwrapped,
        1,
        0,
        {"discount 0.9": meant_for(0.9), "random": erring(0.02), "optimal": optimal},
    ),
    "bandit, 12 arms": (
        ours("Bandit"),
        0.95,
        1_000_000,
        {"myopic": rule("myopic"), "discount 0.6": meant_for(0.6), "optimal": optimal},
    ),
    "inventory, lead time 8": (
        ours("SerialInventory", lead_times=8),
        None,
        1_000_000,
        {"no safety stock": shifted([-5]), "2 too many": shifted([2]), "optimal": optimal},
    ),
    "one station, 12 classes": (
        ours("QueueingNetwork", preset="one-station-feedback"),
        None,
        4_000_000,
        {"c-mu": rule("c-mu"), "optimal": optimal},
    ),
    "lock": (gap_models.lock, None, 0, {"give up": always(0), "random": erring(0.3)}),
    "rare loss": (gap_models.rare_loss, None, 0, {"risky": always(0), "optimal": optimal}),
}
# Nothing was chosen on these.
HELD_OUT = {
    **{
        family.__name__.lower(): (
            family,
            family.discount,
            steps,
            {"rule of thumb": of_thumb, "optimal": optimal},
        )
        for family, steps in zip(
            held_out_families.FAMILIES, (500_000, 500_000, 500_000, 50_000), strict=True
        )
    },
    "polling": (
        plain(families.Polling),
        None,
        0,
        {"discount 0.5": meant_for(0.5), "random": erring(0.05)},
    ),
    "shuttle": (plain(families.Shuttle), 0.95, 0, {"discount 0.5": meant_for(0.5), "PPO": network}),
    "slippery cliff": (
        lambda: gym.make("CliffWalking-v1", is_slippery=True).unwrapped,
        0.95,
        0,
        {"random": erring(0.03), "optimal": optimal},
    ),
    **{
        f"random table, discount {discount}": (
            lambda discount=discount: gap_models.random_table(ends=discount == 1),
            discount,
            0,
            {"myopic": meant_for(0.01), "PPO": network, "optimal": optimal},
        )
        for discount in (None, 0.9, 1)
    },
    "river": (gap_models.river, None, 0, {"drift": always(0), "random": erring(0.2)}),
    "apprentice": (gap_models.apprentice, 0.97, 0, {"work": always(0), "random": erring(0.1)}),
    "insurance": (
        gap_models.insurance,
        None,
        0,
        {"never": always(0), "always": always(1), "optimal": optimal},
    ),
}
PROBLEMS = TUNING | HELD_OUT


def optimal_policy(model, discount, steps):
    if not steps:
        return ExactAgent(model, discount=discount).learn()
    return model.optimum()[1] if hasattr(model, "optimum") else model.known_optimum(discount).policy


def true_gap(model, policy, best, discount, steps):
    """With the half-width of its interval."""
    if policy is best:
        return 0.0, 0.0
    if not steps:
        ours, theirs = (evaluate(model, each, discount=discount).value for each in (policy, best))
        return (theirs - ours) / abs(ours), 0.0
    ours, theirs = (
        simulate(model, each, steps=steps, seed=SCORING_SEED, discount=discount)
        for each in (policy, best)
    )
    loss = theirs.minus(ours)
    return loss.mean / abs(ours.mean), loss.half_width / abs(ours.mean)


def runs_of(problem, given, done):
    make, discount, steps, policies = PROBLEMS[problem]
    if all((problem, name, given.seeds - 1) in done for name in policies):
        return
    model = make()
    best = optimal_policy(model, discount, steps)
    everyone = [(each, name) for each, (*_, names) in PROBLEMS.items() for name in names]
    for name, make_policy in policies.items():
        policy = make_policy(model, discount, best)
        true, true_width = true_gap(model, policy, best, discount, steps)
        first = FIRST_RUNS[everyone.index((problem, name)) % len(FIRST_RUNS)]
        for seed in range(given.seeds):
            if (problem, name, seed) in done:
                continue
            seconds = given.seconds or (2 if seed else first)
            with stopwatch() as watch:
                if given.check:
                    codec = codec_of(model, discount)
                    gap = check_gap(codec.model, as_policy(codec, policy), discount, seed)
                    warning = gap.failure or gap.doubt
                else:
                    gap = estimate_gap(model, policy, discount, seconds, seed, use_table=False)
                    warning = gap.warning
            yield {
                "problem": problem,
                "policy": name,
                "seed": seed,
                "true": true,
                "true_width": true_width,
                "at_least": gap.at_least,
                "mean": gap.mean,
                "half_width": gap.half_width,
                "warning": warning,
                "seconds": watch.seconds,
            }


def overstates(row):
    return row["at_least"] > row["true"] + row["true_width"] + 1e-9


def has_interval(row):
    return not row["warning"] and math.isfinite(row["half_width"])


def reaches(row):
    return abs(row["mean"] - row["true"]) <= row["half_width"] + row["true_width"] + 1e-9


def line(row):
    faults = "TOO HIGH " * overstates(row) + "MISS " * (has_interval(row) and not reaches(row))
    return (
        f"{row['problem'] + ': ' + row['policy']:42} true {row['true']:6.2%} | at least "
        f"{row['at_least']:6.2%} | {row['mean']:6.2%} +- {row['half_width']:6.2%} | "
        f"{row['seconds']:4.1f} s | {faults}{row['warning'] or ''}"
    )


def figures(rows):
    """For each line of the summary, whether it holds of each run that it is about."""
    intervals = list(filter(has_interval, rows))
    poor = [row for row in rows if row["true"] > POOR]
    good = [row for row in rows if row["true"] <= GOOD]
    return {
        "at_least passes the true gap": list(map(overstates, rows)),
        "an unwarned interval reaches it": list(map(reaches, intervals)),
        "a warning": [bool(row["warning"]) for row in rows],
        "nothing better found": [row["mean"] == 0 for row in rows],
        f"over {POOR:.0%} off: at_least is over half of that": [
            row["at_least"] > row["true"] / 2 for row in poor
        ],
        f"over {POOR:.0%} off: nothing better found": [row["mean"] == 0 for row in poor],
        f"within {GOOD:.0%}: put over 5% off": [row["mean"] > 0.05 for row in good],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, help="for every run")
    parser.add_argument("--seeds", type=int, default=5, help="the runs of each policy")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of problems' names")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    parser.add_argument("--check", action="store_true", help="run the planners' check instead")
    parser.add_argument("--results", type=Path, help="a file that gets a line for each run")
    given = parser.parse_args()
    if given.cpu_time:
        os.environ["OMP_NUM_THREADS"] = "1"
        time.perf_counter = event.timer = time.process_time
    warnings.simplefilter("ignore")
    kept = given.results
    rows = list(map(json.loads, kept.read_text().splitlines())) if kept and kept.exists() else []
    done = {(row["problem"], row["policy"], row["seed"]) for row in rows}
    for problem in PROBLEMS:
        for row in runs_of(problem, given, done) if any(map(problem.count, given.only)) else ():
            rows.append(row)
            print(line(row), flush=True)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(row), file=file)
    for title, problems in {"Tuning": TUNING, "Held out": HELD_OUT}.items():
        print(title)
        for name, found in figures([row for row in rows if row["problem"] in problems]).items():
            print(f"  {name}: {sum(found)} of {len(found)}")


if __name__ == "__main__":
    main()
