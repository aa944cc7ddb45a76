"""What `run_study` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sojourn.agents.result import Record
from sojourn.envs.support.arrays import Floats
from sojourn.evaluation.comparison.records import plain
from sojourn.evaluation.comparison.result import Comparison
from sojourn.evaluation.comparison.rows import Row
from sojourn.evaluation.report import study_tables
from sojourn.evaluation.report.publication import Publication, axes_or_new
from sojourn.evaluation.report.tables import Table
from sojourn.evaluation.statistics.aggregate import interquartile_mean, stratified_interval
from sojourn.evaluation.studies.reader import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VERSION = 1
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


class StudyResult(Publication):
    """A `Comparison` for each problem of a study, and each agent's summary over them.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "study"

    def __init__(
        self, study: Study, comparisons: dict[str, Comparison], errors: dict[str, str]
    ) -> None:
        self._study, self._errors = study, errors
        self.comparisons = comparisons
        # A gap is a share of the optimum, so an optimum of 0 gives none.
        self._solved = [name for name, each in comparisons.items() if each.optimum]

    @property
    def failures(self) -> list[str]:
        """A line for each run that failed, and for each problem that could not be solved."""
        lines = [f"{problem}: {error}" for problem, error in self._errors.items()]
        for problem, comparison in self.comparisons.items():
            lines += [f"{problem}: {failure}" for failure in comparison.failures]
        return lines

    @cached_property
    def summaries(self) -> list[Summary]:
        """For the agents that have a gap in every run. Leaving runs out would flatter the rest."""
        return [
            self._summarize(name, rows)
            for name, rows in self._columns.items()
            if len(rows) == len(self._solved) and not any(row.failed for row in rows.values())
        ]

    def to_json(self) -> Record:
        document: Record = plain(
            {
                "format": "sojourn study",
                "version": VERSION,
                "name": self._study.name,
                "file": self._study.text,
                "failures": self.failures,
                "summarized_problems": self._solved,
                "summaries": self.summaries,
                "problems": {name: each.to_json() for name, each in self.comparisons.items()},
            }
        )
        return document

    def plot_gaps(self, ax: Axes | None = None) -> Axes:
        """The gap of each agent on each problem."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_gaps(axes_or_new(ax), self)

    def plot_summary(self, ax: Axes | None = None) -> Axes:
        """Each agent's interquartile mean, with its interval, against its time to learn."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_summary(axes_or_new(ax), self)

    def plot_profiles(self, ax: Axes | None = None) -> Axes:
        """The share of each agent's runs that come within each gap."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_profiles(axes_or_new(ax), self)

    def to_html(self) -> str:
        from sojourn.evaluation.report.pages import study_page

        return study_page(self)

    @cached_property
    def _columns(self) -> dict[str, dict[str, Row]]:
        """Each agent's row on each solved problem. The heuristics count as one agent."""
        columns: dict[str, dict[str, Row]] = {}
        for problem in self._solved:
            rows = self.comparisons[problem]._rows
            rules = [row for row in rows if row.family == "heuristic"]
            best = min(rules, key=lambda row: np.inf if row.gap is None else row.gap, default=None)
            for row in (row for row in rows if row is best or row.family != "heuristic"):
                columns.setdefault(BEST_HEURISTIC if row is best else row.name, {})[problem] = row
        return columns

    def _summarize(self, name: str, rows: dict[str, Row]) -> Summary:
        by_problem = [
            [self.comparisons[problem]._reference.gap(run.value) for run in row.runs]
            for problem, row in rows.items()
        ]
        gaps, low, high = np.array(by_problem, float).T, None, None
        if len(gaps) > 1:
            low, high = map(float, stratified_interval(gaps, interquartile_mean, self._study.seed))
        times = [row.seconds for row in rows.values() if row.seconds is not None]
        seconds = float(np.mean(times)) if times else None
        family = next(iter(rows.values())).family
        return Summary(name, family, float(interquartile_mean(gaps)), low, high, seconds, gaps)

    def _records(self) -> list[Record]:
        found = self.comparisons.items()
        return [{"problem": name} | record for name, each in found for record in each._records()]

    def _records_for_people(self) -> list[Record]:
        return [
            {"problem": name} | record
            for name, each in self.comparisons.items()
            for record in each._records_for_people()
        ]

    def _heading(self) -> list[str]:
        return study_tables.heading(self)

    def _tables(self, narrow: bool) -> list[Table]:
        return study_tables.tables(self, narrow)

    def _notes(self) -> list[str]:
        return study_tables.notes(self)

    def _picture(self) -> Figure:
        from sojourn.evaluation.report.figures import overview

        return overview.picture(self)
