"""The formats that a comparison and a study share."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from matplotlib.figure import Figure
from rich.text import Text

from sojourn.agents.result import Record
from sojourn.envs.support.atomic_files import PathLike, replacing_all
from sojourn.envs.support.progress import track
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report.figures.style import save_figure
from sojourn.evaluation.report.tables import (
    Table,
    csv_text,
    data_frame,
    markdown_text,
    notebook_html,
    printable,
    wrapped,
)


class Publication:
    """Results that can be printed and saved.

    JSON and the frame speak in rewards. The other formats show a problem's costs as positive.
    """

    _stem: ClassVar[str]
    _wording: ModuleType  # with the heading, the tables and the notes of a record
    _page: Callable[[Any], str]
    _picture: Callable[[Any], Figure]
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
            save_figure(self._picture(self._record), picture, dpi=150)

    def to_json(self) -> Record:
        """Everything that was measured, as strict JSON values."""
        return dict(self._record.to_json())

    def to_html(self) -> str:
        """The report: one page that needs no network."""
        return self._page(self._record)

    def to_csv(self) -> str:
        records = self._wording.for_people(self._record)
        return csv_text(list(records[0]) if records else [], (each.values() for each in records))

    def to_markdown(self) -> str:
        heading, tables, notes = self._parts(narrow=False)
        parts = [*map(markdown_text, heading), *(table.markdown() for table in tables)]
        return "\n\n".join([*parts, *map(markdown_text, notes)]) + "\n"

    def to_latex(self) -> str:
        """Tabular environments, for a document that loads booktabs."""
        heading, tables, notes = self._parts(narrow=True)
        comments = "\n".join(f"% {printable(line)}" for line in heading + notes)
        return "\n\n".join([comments, *(table.latex() for table in tables)]) + "\n"

    def to_frame(self) -> Any:
        """A pandas frame with a row for each policy."""
        return data_frame(self._record.records())

    def __repr__(self) -> str:
        heading, tables, notes = self._parts(narrow=True)
        return "\n\n".join([wrapped(heading), *(table.text() for table in tables), wrapped(notes)])

    def __rich__(self) -> Text:
        text = Text(repr(self), no_wrap=True, overflow="ignore")
        text.highlight_regex(r"\A.*|.*(?=\n-+(?:  -+)*\n)", "bold")
        return text

    def _repr_html_(self) -> str:
        return notebook_html(*self._parts(narrow=False))

    def _parts(self, narrow: bool) -> tuple[list[str], list[Table], list[str]]:
        wording, record = self._wording, self._record
        return wording.heading(record), wording.tables(record, narrow), wording.notes(record)
