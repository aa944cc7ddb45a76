"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from sojourn.agents.result import Record
from sojourn.envs.support.arguments import check_choice
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.records import Reference, Run, Scoring, plain
from sojourn.evaluation.comparison.rows import Row, pooled, summarize
from sojourn.evaluation.report import comparison_tables
from sojourn.evaluation.report.publication import Publication, axes_or_new
from sojourn.evaluation.report.tables import Table
from sojourn.evaluation.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

VERSION = 1


class Comparison(Publication):
    """Several policies on one problem. Print it, `save` it, or take a policy's row by name.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "comparison"

    def __init__(
        self,
        reference: Reference,
        scoring: Scoring,
        runs: list[Run],
        policies: dict[str, list[Any]] | None = None,
    ) -> None:
        self._reference, self._scoring = reference, scoring
        #: The trained policies by name, one for each seed. A study keeps none.
        self.policies = policies or {}
        self._rows = [
            summarize(reference, scoring, [run for run in runs if run.name == name])
            for name in dict.fromkeys(run.name for run in runs)
        ]

    @property
    def optimum(self) -> float | None:
        """The optimal gain, or value from the start. None without a table."""
        return self._reference.optimum

    @property
    def failures(self) -> list[str]:
        """A line for each run that failed."""
        return [
            f"{comparison_tables.run_label(run)}: {run.error}"
            for row in self._rows
            for run in row.runs
            if run.error is not None
        ]

    def __getitem__(self, name: str) -> Row:
        rows = {row.name: row for row in self._rows}
        return rows[check_choice("policy", name, rows)]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def difference(self, name: str, other: str) -> Simulation:
        """One policy's simulated reward less another's, paired on common random numbers.

        The interval is that of the simulation, for the seeds that were trained.
        """
        one, two = (pooled(self._reference, self._scoring, self[n]._scored) for n in (name, other))
        if one is None or two is None:
            raise SojournError(
                f"{other if one else name} is unstable or failed, so it has no value to compare."
            )
        return one.minus(two)

    def to_json(self) -> Record:
        problem = asdict(self._reference)
        drawn = {key: problem.pop(key) for key in ("view", "cell_labels", "optimal")}
        policies = [
            {**record, "runs": row.runs} for record, row in zip(self._records(), self, strict=True)
        ]
        document: Record = plain(
            {
                "format": "sojourn comparison",
                "version": VERSION,
                "problem": problem,
                "simulation": {"steps": self._scoring.steps, "seed": self._scoring.simulation_seed},
                "policies": policies,
                "figures": drawn,
            }
        )
        return document

    def plot_intervals(self, ax: Axes | None = None) -> Axes:
        """Each policy's simulated interval, against its bounds and the optimum."""
        from sojourn.evaluation.report.figures import scores

        return scores.draw_intervals(axes_or_new(ax), self)

    def plot_curves(self, ax: Axes | None = None, *, against: str = "seconds") -> Axes:
        """The learners' gaps against "steps" or "seconds", with the other policies as points."""
        from sojourn.evaluation.report.figures import scores

        check_choice("against", against, ["steps", "seconds"])
        return scores.draw_curves(axes_or_new(ax), self, against)

    def plot_policy(self, name: str | None = None, ax: Axes | None = None) -> Axes:
        """A policy's actions over two coordinates of the state. By default the optimal one's."""
        from sojourn.evaluation.report.figures import portraits

        return portraits.draw_map(axes_or_new(ax), self, name)

    def plot_values(self, name: str, ax: Axes | None = None) -> Axes:
        """A planner's w against V*."""
        from sojourn.evaluation.report.figures import portraits

        return portraits.draw_values(axes_or_new(ax), self, name)

    def plot_rollout(self, name: str, ax: Axes | None = None) -> Axes:
        """The state over a short run of a policy."""
        from sojourn.evaluation.report.figures import portraits

        return portraits.draw_rollout(axes_or_new(ax), self, name)

    def to_html(self) -> str:
        from sojourn.evaluation.report.pages import comparison_page

        return comparison_page(self)

    def _records(self) -> list[Record]:
        """Each row's figures, with its difference from the first policy that has a value."""
        first = next((row.name for row in self._rows if row.simulated is not None), None)
        records = []
        for row in self._rows:
            paired = None
            if first is not None and row.simulated is not None and row.name != first:
                paired = self.difference(row.name, first)
            record = {
                "difference_from": paired and first,
                "difference": paired and paired.mean,
                "difference_half_width": paired and paired.half_width,
            }
            records.append(row._figures | record)
        return records

    def _records_for_people(self) -> list[Record]:
        return comparison_tables.for_people(self)

    def _heading(self) -> list[str]:
        return comparison_tables.heading(self._reference)

    def _tables(self, narrow: bool) -> list[Table]:
        return comparison_tables.tables(self, narrow)

    def _notes(self) -> list[str]:
        return comparison_tables.notes(self)

    def _picture(self) -> Figure:
        from sojourn.evaluation.report.figures import scores

        return scores.picture(self)
