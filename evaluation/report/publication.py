"""The formats that a comparison and a study share."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, cast

from matplotlib.figure import Figure
from rich.text import Text

from sojourn.agents.result import Record
from sojourn.envs.support.atomic_files import PathLike, replacing_all
from sojourn.envs.support.progress import track
from sojourn.evaluation.records.comparison import ComparisonRecord
from sojourn.evaluation.records.runs import json_text
from sojourn.evaluation.records.study import StudyRecord
from sojourn.evaluation.report.figures.style import save_figure
from sojourn.evaluation.report.tables import Document, csv_text, data_frame


class Publication:
    """Results that can be printed and saved.

    JSON and the frame speak in rewards. The other formats show a problem's costs as positive.
    """

    _stem: ClassVar[str]
    _wording: ModuleType  # which gives a record's `document`, and its rows `for_people`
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
        return self._document(narrow=False).markdown()

    def to_latex(self) -> str:
        """Tabular environments, for a document that loads booktabs."""
        return self._document(narrow=True).latex()

    def to_frame(self) -> Any:
        """A pandas frame with a row for each policy."""
        return data_frame(self._record.records())

    def __repr__(self) -> str:
        return self._document(narrow=True).text()

    def __rich__(self) -> Text:
        text = Text(repr(self), no_wrap=True, overflow="ignore")
        text.highlight_regex(r"\A.*|.*(?=\n-+(?:  -+)*\n)", "bold")
        return text

    def _repr_html_(self) -> str:
        return self._document(narrow=False).html()

    def _document(self, narrow: bool) -> Document:
        return cast(Document, self._wording.document(self._record, narrow))
