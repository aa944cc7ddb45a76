"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sojourn.envs.support.arguments import check_choice, check_integer
from sojourn.envs.support.errors import SojournError
from sojourn.evaluation.comparison.policy_table import PolicyTable, tabulate
from sojourn.evaluation.comparison.subjects import Subjects
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.rows import Row
from sojourn.evaluation.report import comparison_tables
from sojourn.evaluation.report.publication import Publication, axes_or_new
from sojourn.evaluation.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Comparison(Publication):
    """Several policies on one problem. Print it, `save` it, or take a policy's row by name.

    Each `plot_` method draws on the axes that it is given, or on a new figure, and returns them.
    """

    _stem = "comparison"
    _wording = comparison_tables
    _record: ComparisonRecord

    def __init__(
        self,
        record: ComparisonRecord,
        policies: dict[str, list[Any]] | None = None,
        subjects: Subjects | None = None,
    ):
        self._record, self._subjects = record, subjects
        #: The trained policies by name, one for each seed. A study keeps none.
        self.policies = policies or {}

    @property
    def optimum(self) -> float | None:
        """The optimal gain, or value from the start. None if it is not known."""
        return self._record.reference.optimum

    def __getitem__(self, name: str) -> Row:
        return self._record[name]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._record)

    def __len__(self) -> int:
        return len(self._record)

    def difference(self, name: str, other: str) -> Simulation:
        """One policy's simulated reward less another's, paired on common random numbers.

        The interval is that of the simulation, for the seeds that were trained.
        """
        return self._record.difference(name, other)

    def policy_table(self, name: str | None = None, *, limit: int = 10_000) -> PolicyTable:
        """A policy's action in the states that it meets most. By default the optimal one's."""
        subjects = self._alive()
        acting = subjects.acting(self._record, name)
        return tabulate(subjects.problem, acting, check_integer("limit", limit, 1))

    def plot_intervals(self, ax: Axes | None = None) -> Axes:
        """Each policy's simulated interval, against its bounds and the optimum."""
        from sojourn.evaluation.report.figures import scores

        return scores.draw_intervals(axes_or_new(ax), self._record)

    def plot_gaps(self, ax: Axes | None = None) -> Axes:
        """Each policy's gap as a bar, or its estimated gap where no optimum is known."""
        from sojourn.evaluation.report.figures import scores

        return scores.draw_gaps(axes_or_new(ax), self._record)

    def plot_curves(self, ax: Axes | None = None, *, against: str = "seconds") -> Axes:
        """The learners' gaps against "steps" or "seconds", with the other policies as points."""
        from sojourn.evaluation.report.figures import scores

        check_choice("against", against, ["steps", "seconds"])
        return scores.draw_curves(axes_or_new(ax), self._record, against)

    def plot_policy(
        self,
        name: str | None = None,
        ax: Axes | None = None,
        *,
        over: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        part: str | None = None,
    ) -> Axes:
        """A policy's actions over two coordinates of the state. By default the optimal one's.

        Args:
            over: The names of the two coordinates.
            at: Values of any of the others, by name. The rest are chosen so that the action varies.
            part: The name of one part of the action, to draw on its own.
        """
        from sojourn.evaluation.report.figures import policy_maps

        record = self._record
        if over is not None or at is not None:
            record = self._alive().sliced(record, over, at)
        return policy_maps.draw_map(axes_or_new(ax), record, name, part)

    def plot_values(self, name: str, ax: Axes | None = None) -> Axes:
        """A planner's w against V*."""
        from sojourn.evaluation.report.figures import policy_maps

        return policy_maps.draw_values(axes_or_new(ax), self._record, name)

    def plot_rollout(self, name: str, ax: Axes | None = None) -> Axes:
        """The state over a short run of a policy."""
        from sojourn.evaluation.report.figures import policy_maps

        return policy_maps.draw_rollout(axes_or_new(ax), self._record, name)

    def to_html(self) -> str:
        from sojourn.evaluation.report.pages import comparison_page

        return comparison_page(self._record)

    def _alive(self) -> Subjects:
        if self._subjects is None:
            raise SojournError(
                "A study keeps no policies, so it has only the maps and tables of its report. "
                "Set map_over in the study, or run compare() on this problem."
            )
        return self._subjects

    def _picture(self) -> Figure:
        from sojourn.evaluation.report.figures import scores

        return scores.picture(self._record)
