"""One line of the comparison: a policy's runs, averaged over its training seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from sojourn.agents.result import Record
from sojourn.evaluation.records.runs import Reference, Run, Scoring
from sojourn.evaluation.simulation import Simulation, summarize_batches
from sojourn.evaluation.statistics.gaps import gap_at_most
from sojourn.evaluation.statistics.seeds import seed_spread

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Row:
    """A policy's figures, in rewards. Each is a mean over seeds, or None where there is none."""

    name: str
    family: str
    #: How many training seeds were scored, and how many more failed.
    seeds: int
    failed: int
    #: False if a seed looked unstable or never to end, or if every seed failed. None if a
    #: simulation was too short to tell.
    stable: bool | None
    #: The simulated value, and its 95% interval from the error of simulation alone.
    simulated: float | None
    half_width: float | None
    exact: float | None
    #: The shortfall from the optimum, as a share of it. Simulated if there is no exact value.
    gap: float | None
    #: The bounds at the policy's own w. They are estimates unless `proved`.
    lower: float | None
    upper: float | None
    proved: bool | None
    tight_lower: float | None
    tight_upper: float | None
    #: Whether the simulation's interval overlaps the tightest bounds that are proved.
    meets_bounds: bool | None
    #: The standard deviation between training seeds, and the 95% interval for their mean.
    seed_deviation: float | None
    seed_half_width: float | None
    seconds: float | None
    train_steps: int | None
    stored_numbers: int | None
    #: The 95% interval of a `gap` that is simulated.
    gap_half_width: float | None
    #: Where no optimum is known, from `estimate_gap`: a share of the policy's value, and no bound.
    estimated_gap: float | None
    estimated_gap_half_width: float | None
    #: Where no optimum is known but a bound on it is proved: the most that `gap` can be, with a
    #: simulated value at the worse end of its interval.
    gap_at_most: float | None
    #: With several seeds, the value and the gap of the best one and of the worst.
    best_value: float | None
    worst_value: float | None
    best_gap: float | None
    worst_gap: float | None
    #: Whether a planner had a function for each state, and so was the exact solver.
    is_tabular: bool
    #: Each named measure, with its `mean` and `half_width`.
    measures: dict[str, Simulation] = field(repr=False)
    #: A record for each seed, as in the JSON.
    runs: list[Run] = field(repr=False)


def figures_of(row: Row) -> Record:
    return {each.name: getattr(row, each.name) for each in fields(row) if each.repr}


def scored_runs(row: Row) -> list[Run]:
    return [run for run in row.runs if run.error is None]


def summarize(reference: Reference, scoring: Scoring, runs: list[Run]) -> Row:
    scored = [run for run in runs if run.error is None]
    simulation = pooled(reference, scoring, scored)
    simulated, half_width = (simulation.mean, simulation.half_width) if simulation else (None, None)
    exact = _mean([run.exact for run in scored])
    lower, upper = (_mean([run.bounds and run.bounds[end] for run in scored]) for end in (0, 1))
    proved = None if lower is None else all(run.proved for run in scored)
    lowers = [_mean([run.tight_lower for run in scored]), lower if proved else None]
    uppers = [reference.upper if scored else None, upper if proved else None]
    tight_lower = max((end for end in lowers if end is not None), default=None)
    tight_upper = min((end for end in uppers if end is not None), default=None)
    gap, gap_half_width = reference.gap_of(exact, simulation.batches if simulation else None)
    least = exact
    if exact is None and simulation and simulation.stable:
        least = simulation.mean - simulation.half_width
    values, gaps = (_ends(each) for each in by_seed(reference, scored))
    # Seeds are judged on the same random numbers, so their errors are not taken to average out.
    told = [
        None if r.estimate is None or math.isnan(r.estimate.mean) else r.estimate for r in scored
    ]
    spread = None
    if len(scored) > 1 and (simulation if exact is None else math.isfinite(exact)):
        batches = [run.batches if exact is None else [run.exact] for run in scored]
        spread = seed_spread(np.array(batches))
    return Row(
        name=runs[0].name,
        family=runs[0].family,
        seeds=len(scored),
        failed=len(runs) - len(scored),
        stable=simulation.stable if simulation else False,
        simulated=simulated,
        half_width=half_width,
        exact=exact,
        gap=gap,
        lower=lower,
        upper=upper,
        proved=proved,
        tight_lower=tight_lower,
        tight_upper=tight_upper,
        meets_bounds=_meets(simulation, tight_lower, tight_upper),
        seed_deviation=None if spread is None else spread.deviation,
        seed_half_width=None if spread is None else spread.half_width,
        seconds=_mean([run.seconds for run in scored]),
        train_steps=_whole(_mean([run.train_steps for run in scored])),
        stored_numbers=_whole(_mean([run.stored_numbers for run in scored])),
        gap_half_width=gap_half_width,
        estimated_gap=_mean([each and each.mean for each in told]),
        estimated_gap_half_width=_mean([each and each.half_width for each in told]),
        gap_at_most=gap_at_most(least, tight_upper) if reference.optimum is None else None,
        best_value=values[1],
        worst_value=values[0],
        best_gap=gaps[0],
        worst_gap=gaps[1],
        is_tabular=any(run.is_tabular for run in scored),
        measures={
            name: found
            for run in scored[:1]
            for name in run.measures
            if (found := pooled(reference, scoring, scored, name))
        },
        runs=runs,
    )


def by_seed(reference: Reference, runs: list[Run]) -> tuple[list[Any], list[Any]]:
    """Each run's value and gap. Like their row's, they are exact only if all are."""
    if all(run.exact is not None for run in runs):
        return [run.exact for run in runs], [reference.gap(run.exact) for run in runs]
    batches = [None if run.simulated is None else run.batches for run in runs]
    return [run.simulated for run in runs], [reference.gap_of(None, each)[0] for each in batches]


def pooled(
    reference: Reference, scoring: Scoring, runs: list[Run], measure: str | None = None
) -> Simulation | None:
    """The simulation of the mean of these runs, or of a measure's. None if one is unstable."""
    each = [run.batches if measure is None else run.measures.get(measure) for run in runs]
    if not runs or None in each or any(run.simulated is None for run in runs):
        return None
    stable = None if any(run.too_short for run in runs) else True
    about = scoring.steps, scoring.simulation_seed, reference.discount, stable
    return summarize_batches(np.array(each, float).mean(axis=0), *about)


def _meets(simulation: Simulation | None, lower: float | None, upper: float | None) -> bool | None:
    if simulation is None or (lower is None and upper is None):
        return None
    reach = simulation.half_width + _ROUNDING * abs(simulation.mean)
    above = lower is None or simulation.mean + reach >= lower
    return above and (upper is None or simulation.mean - reach <= upper)


def _mean(values: Sequence[Any]) -> float | None:
    if not values or None in values:
        return None
    return -math.inf if -math.inf in values else float(np.mean(values))


def _ends(values: Sequence[Any]) -> tuple[Any, Any]:
    return (None, None) if len(values) < 2 or None in values else (min(values), max(values))


def _whole(value: float | None) -> int | None:
    return None if value is None else round(value)
