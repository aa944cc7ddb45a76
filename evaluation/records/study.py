"""A comparison for each problem of a study, and each agent's summary over them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sojourn.agents.result import Record
from sojourn.envs.support.arrays import Floats
from sojourn.evaluation.records.comparison import ComparisonRecord, Row
from sojourn.evaluation.records.runs import plain
from sojourn.evaluation.statistics import interquartile_mean, stratified_interval

VERSION = 3
BEST_HEURISTIC = "best heuristic"


@dataclass(frozen=True)
class Summary:
    """One agent over all the problems whose optimum is known."""

    name: str
    family: str
    #: The interquartile mean of the gaps and, with several seeds, its 95% interval.
    gap: float
    low: float | None
    high: float | None
    #: The mean time to learn.
    seconds: float | None
    #: (seeds, problems)
    gaps: Floats = field(repr=False, compare=False)


@dataclass
class StudyRecord:
    name: str
    text: str  # of the study file
    seed: int
    comparisons: dict[str, ComparisonRecord]
    errors: dict[str, str]  # of the problems that have no comparison

    @cached_property
    def solved(self) -> list[str]:
        """The problems that have gaps."""
        return [name for name, each in self.comparisons.items() if each.reference.has_gaps]

    @property
    def failures(self) -> list[str]:
        lines = [f"{problem}: {error}" for problem, error in self.errors.items()]
        for problem, comparison in self.comparisons.items():
            lines += [f"{problem}: {failure}" for failure in comparison.failures]
        return lines

    @cached_property
    def summaries(self) -> list[Summary]:
        """For the agents that have a gap in every run. Leaving runs out would flatter the rest."""
        return [
            self._summarize(name, rows)
            for name, rows in self.columns.items()
            if len(rows) == len(self.solved)
            and not any(row.failed or row.gap is None for row in rows.values())
        ]

    @property
    def rows(self) -> list[Row]:
        return [row for comparison in self.comparisons.values() for row in comparison.rows]

    def to_json(self) -> Any:
        document = {
            "format": "sojourn study",
            "version": VERSION,
            "name": self.name,
            "file": self.text,
            "failures": self.failures,
            "summarized_problems": self.solved,
            "summaries": self.summaries,
            "problems": {name: each.to_json() for name, each in self.comparisons.items()},
        }
        return plain(document)

    @cached_property
    def columns(self) -> dict[str, dict[str, Row]]:
        """Each agent's row on each solved problem. The heuristics count as one agent."""
        columns: dict[str, dict[str, Row]] = {}
        for problem in self.solved:
            rows = self.comparisons[problem].rows
            rules = [row for row in rows if row.family == "heuristic"]
            best = min(rules, key=lambda row: np.inf if row.gap is None else row.gap, default=None)
            for row in (row for row in rows if row is best or row.family != "heuristic"):
                columns.setdefault(BEST_HEURISTIC if row is best else row.name, {})[problem] = row
        return columns

    def _summarize(self, name: str, rows: dict[str, Row]) -> Summary:
        by_problem = [self.comparisons[at].by_seed(row.name)[1] for at, row in rows.items()]
        gaps, low, high = np.array(by_problem, float).T, None, None
        if len(gaps) > 1:
            with np.errstate(invalid="ignore"):  # between two infinite gaps, a quantile is NaN
                ends = stratified_interval(gaps, interquartile_mean, self.seed)
            low, high = (np.inf if np.isnan(end) else float(end) for end in ends)
        times = [row.seconds for row in rows.values() if row.seconds is not None]
        seconds = float(np.mean(times)) if times else None
        family = next(iter(rows.values())).family
        return Summary(name, family, float(interquartile_mean(gaps)), low, high, seconds, gaps)

    def records(self) -> list[Record]:
        found = self.comparisons.items()
        return [{"problem": name} | record for name, each in found for record in each.records()]
