"""What `run_study` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sojourn.evaluation.comparison.result import Comparison
from sojourn.evaluation.records.study import StudyRecord, Summary
from sojourn.evaluation.report import study_tables
from sojourn.evaluation.report.publication import Publication, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StudyResult(Publication):
    """A `Comparison` for each problem of a study, and each agent's summary over them.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "study"
    _wording = study_tables
    _record: StudyRecord

    def __init__(self, record: StudyRecord) -> None:
        self._record = record
        self.comparisons = {name: Comparison(each) for name, each in record.comparisons.items()}

    @property
    def summaries(self) -> list[Summary]:
        """For the agents that have a gap in every run."""
        return self._record.summaries

    def plot_gaps(self, ax: Axes | None = None) -> Axes:
        """The gap of each agent on each problem."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_gaps(axes_or_new(ax), self._record)

    def plot_summary(self, ax: Axes | None = None) -> Axes:
        """Each agent's interquartile mean, with its interval, against its time to learn."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_summary(axes_or_new(ax), self._record)

    def plot_profiles(self, ax: Axes | None = None) -> Axes:
        """The share of each agent's runs that come within each gap."""
        from sojourn.evaluation.report.figures import overview

        return overview.draw_profiles(axes_or_new(ax), self._record)

    def to_html(self) -> str:
        from sojourn.evaluation.report.pages import study_page

        return study_page(self._record)

    def _picture(self) -> Figure:
        from sojourn.evaluation.report.figures import overview

        return overview.picture(self._record)
