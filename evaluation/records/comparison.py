"""Several policies on one problem."""

from collections.abc import Iterator
from dataclasses import asdict

from sojourn.agents.result import Record
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.records.rows import Row, figures_of, pooled, scored_runs, summarize
from sojourn.evaluation.records.runs import Reference, Run, Scoring, plain, run_label
from sojourn.evaluation.simulation import Simulation

VERSION = 3
_DRAWN = (
    "view",
    "cell_labels",
    "optimal",
    "value_labels",
    "action_parts",
    "optimal_batches",
    "grids",
)


class ComparisonRecord:
    def __init__(self, reference: Reference, scoring: Scoring, runs: list[Run]) -> None:
        self.reference, self.scoring, self.runs = reference, scoring, runs
        self.rows = [
            summarize(reference, scoring, [run for run in runs if run.name == name])
            for name in dict.fromkeys(run.name for run in runs)
        ]
        self.measures = list(dict.fromkeys(name for run in runs for name in run.measures))

    @property
    def failures(self) -> list[str]:
        return [
            f"{run_label(run)}: {run.error}"
            for row in self.rows
            for run in row.runs
            if run.error is not None
        ]

    def __getitem__(self, name: str) -> Row:
        rows = {row.name: row for row in self.rows}
        return rows[check_choice("policy", name, rows)]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def difference(self, name: str, other: str) -> Simulation:
        one, two = (
            pooled(self.reference, self.scoring, scored_runs(self[n])) for n in (name, other)
        )
        if one is None or two is None:
            raise SojournError(
                f"{other if one else name} is unstable, may never end, or failed, so it has no "
                "simulated value to compare."
            )
        return one.minus(two)

    def to_json(self) -> Record:
        problem = asdict(self.reference)
        drawn = {key: problem.pop(key) for key in _DRAWN}
        policies = [
            {**record, "runs": row.runs} for record, row in zip(self.records(), self, strict=True)
        ]
        document: Record = plain(
            {
                "format": "sojourn comparison",
                "version": VERSION,
                "problem": problem,
                "simulation": {"steps": self.scoring.steps, "seed": self.scoring.simulation_seed},
                "policies": policies,
                "figures": drawn,
            }
        )
        return document

    def records(self) -> list[Record]:
        """Each row's figures, with its difference from the first policy that has a value."""
        first = next((row.name for row in self.rows if row.simulated is not None), None)
        records = []
        for row in self.rows:
            paired = None
            if first is not None and row.simulated is not None and row.name != first:
                paired = self.difference(row.name, first)
            record = {
                "difference_from": paired and first,
                "difference": paired and paired.mean,
                "difference_half_width": paired and paired.half_width,
            }
            for name in self.measures:
                found = row.measures.get(name)
                record[f"measures.{name}"] = found and found.mean
                record[f"measures.{name}.half_width"] = found and found.half_width
            records.append(figures_of(row) | record)
        return records
