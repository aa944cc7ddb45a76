"""The formats that a comparison and a study share."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar

from sojourn.agents.result import Record
from sojourn.envs.support.atomic_files import PathLike, replacing_all
from sojourn.envs.support.progress import track
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report.tables import (
    Table,
    csv_text,
    data_frame,
    markdown_text,
    notebook_html,
    printable,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from rich.text import Text


class Publication:
    """Results that can be printed and saved.

    JSON and the frame speak in rewards. The other formats show a problem's costs as positive.
    """

    _stem: ClassVar[str]
    _wording: ModuleType  # with the heading, the tables and the notes of a record
    _record: ComparisonRecord | StudyRecord

    @property
    def failures(self) -> list[str]:
        """A line for each run that failed, and for each problem that could not be solved."""
        return self._record.failures

    def save(self, folder: PathLike) -> None:
        """Write the JSON, CSV, Markdown and LaTeX tables, the main picture, and report.html."""
        writers = {
            f"{self._stem}.json": lambda: json_text(self.to_json()) + "\n",
            f"{self._stem}.csv": self.to_csv,
            f"{self._stem}.md": self.to_markdown,
            f"{self._stem}.tex": self.to_latex,
            "report.html": self.to_html,
        }
        paths = [Path(folder) / name for name in (*writers, f"{self._stem}.png")]
        with replacing_all(paths) as (*texts, picture), track("Drawing the report"):
            for scratch, write in zip(texts, writers.values(), strict=True):
                scratch.write_text(write(), encoding="utf-8", newline="")
            with any_glyph():
                self._picture().savefig(picture, dpi=150)

    def to_json(self) -> Record:
        """Everything that was measured, as strict JSON values."""
        return self._record.to_json()

    def to_html(self) -> str:
        """The report: one page that needs no network."""
        raise NotImplementedError

    def to_csv(self) -> str:
        records = self._wording.for_people(self._record)
        return csv_text(list(records[0]) if records else [], (each.values() for each in records))

    def to_markdown(self) -> str:
        tables = [table.markdown() for table in self._tables(narrow=False)]
        parts = [*map(markdown_text, self._heading()), *tables, *map(markdown_text, self._notes())]
        return "\n\n".join(parts) + "\n"

    def to_latex(self) -> str:
        """Tabular environments, for a document that loads booktabs."""
        comments = "\n".join(f"% {printable(line)}" for line in self._heading() + self._notes())
        return "\n\n".join([comments, *(each.latex() for each in self._tables(narrow=True))]) + "\n"

    def to_frame(self) -> Any:
        """A pandas frame with a row for each policy."""
        return data_frame(self._record.records())

    def __repr__(self) -> str:
        tables = [table.text() for table in self._tables(narrow=True)]
        return "\n\n".join([wrapped(self._heading()), *tables, wrapped(self._notes())])

    def __rich__(self) -> Text:
        from rich.text import Text

        text = Text(repr(self), no_wrap=True, overflow="ignore")
        text.highlight_regex(r"\A.*|.*(?=\n-+(?:  -+)*\n)", "bold")
        return text

    def _repr_html_(self) -> str:
        return notebook_html(self._heading(), self._tables(narrow=False), self._notes())

    def _heading(self) -> list[str]:
        return list(self._wording.heading(self._record))

    def _tables(self, narrow: bool) -> list[Table]:
        return list(self._wording.tables(self._record, narrow))

    def _notes(self) -> list[str]:
        return list(self._wording.notes(self._record))

    def _picture(self) -> Figure:
        raise NotImplementedError


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


@contextmanager
def any_glyph() -> Iterator[None]:
    """A name in a script that matplotlib's font lacks is no reason to warn once per letter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
