"""Several policies on one problem: a row for each, averaged over its training seeds."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from sojourn.agents.racing.statistics import gap_at_most
from sojourn.agents.result import Record
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.records.runs import Reference, Run, Scoring, plain
from sojourn.evaluation.simulation import Simulation, summarize_batches
from sojourn.evaluation.statistics import seed_spread

VERSION = 3
_DRAWN = "view cell_labels optimal value_labels action_parts optimal_batches grids"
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


class ComparisonRecord:
    def __init__(self, reference: Reference, scoring: Scoring, runs: list[Run]) -> None:
        self.reference, self.scoring, self.runs = reference, scoring, runs
        #: By name, the runs that did not fail.
        self.scored: dict[str, list[Run]] = {
            name: [run for run in runs if run.name == name and run.error is None]
            for name in dict.fromkeys(run.name for run in runs)
        }
        #: Maps, tables and rollouts show the first training seed, and not the best.
        self.firsts = {name: scored[0] for name, scored in self.scored.items() if scored}
        self.rows = [self._summarize(name) for name in self.scored]
        self.measures = list(dict.fromkeys(name for run in runs for name in run.measures))
        self.failures = [f"{run.label}: {run.error}" for run in runs if run.error is not None]

    def __getitem__(self, name: str) -> Row:
        rows = {row.name: row for row in self.rows}
        return rows[check_choice("policy", name, rows)]

    def first(self, name: str) -> Run:
        if self[name].name not in self.firsts:
            raise SojournError(f"{name} failed, so there is nothing to show.")
        return self.firsts[name]

    def difference(self, name: str, other: str) -> Simulation:
        one, two = self._pooled(self[name].name), self._pooled(self[other].name)
        if one is None or two is None:
            raise SojournError(
                f"{other if one else name} is unstable, may never end, or failed, so it has no "
                "simulated value to compare."
            )
        return one.minus(two)

    def by_seed(self, name: str) -> tuple[list[Any], list[Any]]:
        """Each run's value and gap. Like their row's, they are exact only if all are."""
        runs, reference = self.scored[name], self.reference
        if all(run.exact is not None for run in runs):
            return [run.exact for run in runs], [reference.gap(run.exact) for run in runs]
        batches = [None if run.simulated is None else run.batches for run in runs]
        gaps = [reference.gap_of(None, each)[0] for each in batches]
        return [run.simulated for run in runs], gaps

    def to_json(self) -> Any:
        problem = asdict(self.reference)
        drawn = {key: problem.pop(key) for key in _DRAWN.split()}
        policies = [each | {"runs": self[each["name"]].runs} for each in self.records()]
        document = {
            "format": "sojourn comparison",
            "version": VERSION,
            "problem": problem,
            "simulation": {"steps": self.scoring.steps, "seed": self.scoring.simulation_seed},
            "policies": policies,
            "figures": drawn,
        }
        return plain(document)

    def records(self) -> list[Record]:
        """Each row's figures, with its difference from the first policy that has a value."""
        valued = [row.name for row in self.rows if row.simulated is not None]
        records = []
        for row in self.rows:
            paired = self.difference(row.name, valued[0]) if row.name in valued[1:] else None
            record = {each.name: getattr(row, each.name) for each in fields(row) if each.repr}
            record["difference_from"] = paired and valued[0]
            record["difference"] = paired and paired.mean
            record["difference_half_width"] = paired and paired.half_width
            for name in self.measures:
                found = row.measures.get(name)
                record[f"measures.{name}"] = found and found.mean
                record[f"measures.{name}.half_width"] = found and found.half_width
            records.append(record)
        return records

    def _summarize(self, name: str) -> Row:
        reference, runs = self.reference, [run for run in self.runs if run.name == name]
        scored, simulation = self.scored[name], self._pooled(name)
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
        values, gaps = (_ends(each) for each in self.by_seed(name))
        estimates = [run.estimate for run in scored]
        estimates = [None if each and math.isnan(each.mean) else each for each in estimates]
        measures = {key: self._pooled(name, key) for run in scored[:1] for key in run.measures}
        spread = None
        if len(scored) > 1 and (simulation if exact is None else math.isfinite(exact)):
            batches = [run.batches if exact is None else [run.exact] for run in scored]
            spread = seed_spread(np.array(batches))
        return Row(
            name=name,
            family=runs[0].family,
            seeds=len(scored),
            failed=len(runs) - len(scored),
            stable=simulation.stable if simulation else False,
            simulated=simulation.mean if simulation else None,
            half_width=simulation.half_width if simulation else None,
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
            estimated_gap=_mean([each and each.mean for each in estimates]),
            # Seeds share their random numbers, so their errors are not taken to average out.
            estimated_gap_half_width=_mean([each and each.half_width for each in estimates]),
            gap_at_most=gap_at_most(least, tight_upper) if reference.optimum is None else None,
            best_value=values[1],
            worst_value=values[0],
            best_gap=gaps[0],
            worst_gap=gaps[1],
            is_tabular=any(run.is_tabular for run in scored),
            measures={key: found for key, found in measures.items() if found},
            runs=runs,
        )

    def _pooled(self, name: str, measure: str | None = None) -> Simulation | None:
        """The simulation of the mean of its runs, or of a measure's. None if one is unstable."""
        runs, scoring = self.scored[name], self.scoring
        each = [run.batches if measure is None else run.measures.get(measure) for run in runs]
        if not runs or None in each or any(run.simulated is None for run in runs):
            return None
        stable = None if any(run.too_short for run in runs) else True
        about = scoring.steps, scoring.simulation_seed, self.reference.discount, stable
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
