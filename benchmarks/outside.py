"""An agent with default settings on other fields' problems, beside the figures to beat.

    python benchmarks/outside.py [--seconds 120] [--agent auto|direct] [--seed N] [names]
    python benchmarks/outside.py --gaps --seconds 30 [names]    # estimate_gap of a simple rule

A name is one of outside_problems.py, or its first word, as in "warehouse". The competitions'
problems need `pip install rddlrepository`. Each problem has a process of its own, so that its peak
memory is its own. Values are rewards, with 95% intervals. A gap is the shortfall from the
reference, as a share of it, and so is negative where the agent does better. The field's rule is
scored for all its steps, so the two share only part of their random numbers if time cuts the
agent's run short.
"""

import argparse
import math
import multiprocessing
import os
import resource
import sys
import textwrap
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import competition
import numpy as np
from numba.core import event
from outside_problems import PROBLEMS

import sojourn.agents
from sojourn.evaluation import estimate_gap, simulate

AGENTS = {"auto": "AutoAgent", "direct": "DirectSearchAgent"}
SCORING_SEED = 20_261_225  # added to the agent's seed, so that no training run uses it
SETTLED = 1000  # steps of a replication, below which a long-run score is in doubt
_MAXRSS_PER_MB = 2**20 if sys.platform == "darwin" else 2**10


def _count_cpu_time():
    os.environ["OMP_NUM_THREADS"] = "1"
    time.perf_counter = event.timer = time.process_time


def measure_gap(name, arguments):
    """The figure to beat shows a lead over a simple rule. Print how much of that is found."""
    model, discount, reference, reference_name, steps, rule, weaker = PROBLEMS[name]()
    policy = weaker or rule
    with warnings.catch_warnings(action="ignore"):
        value = simulate(model, policy, steps=steps, seed=SCORING_SEED, discount=discount).mean
        gap = estimate_gap(model, policy, discount, arguments.seconds, arguments.seed)
    cells = [
        f"{name}, {policy.function.__name__}",
        f"{reference_name} leads by {(reference - value) / abs(value):.1%}",
        f"at least {gap.at_least:.1%}",
        "no bound" if gap.at_most is None else f"at most {gap.at_most:.1%}",
        f"estimate {gap.mean:.1%} ± {gap.half_width:.1%}",
        gap.warning or "",
    ]
    print(" | ".join(cells), flush=True)


def measure(name, arguments):
    """Print the problem's row, and return the agent's score."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        model, discount, reference, reference_name, steps, rule, _ = PROBLEMS[name]()
        began = time.perf_counter()
        agent = getattr(sojourn.agents, AGENTS[arguments.agent])(
            model, discount=discount, seconds=arguments.seconds, seed=arguments.seed
        ).learn()
        learned = time.perf_counter()
        scoring = {"steps": steps, "seed": SCORING_SEED + arguments.seed, "discount": discount}
        run = simulate(model, agent, seconds=arguments.score_seconds, **scoring)
        scored = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_PER_MB
    gap, half_width = (reference - run.mean) / abs(reference), run.half_width / abs(reference)
    cells = [
        name,
        _interval(run) if math.isfinite(run.mean) else "unstable",
        f"{reference_name} {reference:.2f}",
        f"gap {gap:+.2%} ± {half_width:.2%}",
    ]
    if rule is not None and math.isfinite(run.mean):
        cells.append(_beside_rule(model, rule, run, scoring))
    cells += [
        f"learned in {learned - began:.0f} s",
        f"scored on {run.steps:,} steps in {scored - learned:.0f} s",
        f"{peak:.0f} MB",
        f"warnings: {len(caught)}",
    ]
    notes = [agent.summary, *(f"Warning: {each.message}" for each in caught)]
    if discount is None and run.steps < SETTLED * len(run.batches):
        notes.append("The runs were too short to forget their start: raise --score-seconds.")
    print(" | ".join(cells), textwrap.indent("\n".join(notes), "    "), sep="\n", flush=True)
    return run


def _beside_rule(model, rule, run, scoring):
    ruled = simulate(model, rule, **scoring)
    loss, scale = ruled.minus(run), abs(ruled.mean)
    return (
        f"{rule.function.__name__.strip('_')} {_interval(ruled)}, "
        f"paired gap {loss.mean / scale:+.2%} ± {loss.half_width / scale:.2%}"
    )


def _interval(run):
    return f"{run.mean:.2f} ± {run.half_width:.2f}"


def beside_planners(runs):
    """The mean over these instances of one domain, and its lead over each planner's."""
    figures = [competition.published(name) for name in runs]
    mean = np.mean([run.mean for run in runs.values()])
    half_width = math.hypot(*(run.half_width for run in runs.values())) / len(runs)
    cells = [f"mean of {', '.join(runs)}", f"{mean:.1f} ± {half_width:.1f}"]
    for column, planner in competition.PLANNERS.items():
        theirs = np.mean([each[column] for each in figures])
        noise = 1.96 * math.hypot(*(each[f"{column}_se"] for each in figures)) / len(runs)
        lead, margin = mean - theirs, math.hypot(half_width, noise)
        verdict = "ahead" if lead > margin else "level" if lead >= -margin else "behind"
        cells.append(f"{planner} {theirs:.1f} ± {noise:.1f}: {verdict}")
    return " | ".join(cells)


def _named(word):
    return [name for name in PROBLEMS if name == word or name.startswith(f"{word}-")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--seconds", type=float, default=120, help="of learning, for each problem")
    parser.add_argument("--score-seconds", type=float, default=15, help="of scoring, at most")
    parser.add_argument("--agent", choices=AGENTS, default="auto")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu-time", action="store_true", help="count one thread's CPU time")
    parser.add_argument(
        "--gaps", action="store_true", help="judge a simple rule, and train nothing"
    )
    arguments = parser.parse_args()
    if unknown := [word for word in arguments.names if not _named(word)]:
        parser.error(f"no problem is named {', '.join(unknown)}")
    names = dict.fromkeys(name for word in arguments.names or PROBLEMS for name in _named(word))
    runs, job = {}, measure_gap if arguments.gaps else measure
    first = _count_cpu_time if arguments.cpu_time else None
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), first) as process:
            try:
                runs[name] = process.submit(job, name, arguments).result()
            except Exception as error:  # one failure should not cost the other rows
                print(f"{name} | failed: {error!r}", flush=True)
                print(error.__cause__ or "", file=sys.stderr)
    for domain in competition.DOMAINS:
        if ours := {name: runs[name] for name in _named(domain) if runs.get(name)}:
            print(beside_planners(ours))
    return int(len(runs) < len(names))


if __name__ == "__main__":
    sys.exit(main())
