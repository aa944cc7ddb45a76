"""Tables, with their heading and their notes, in each format. Whatever is in a cell stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from rich.cells import cell_len

from sojourn.envs.files.labels import escaped
from sojourn.envs.support.errors import SojournError

TERMINAL_WIDTH = 80
SEPARATOR = "; "
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # \\ and ! look ahead for these
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class Table:
    """The first `labels` columns hold names, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    ends_in_list: bool = False  # whether each cell of the last column joins entries by `SEPARATOR`

    @classmethod
    def of_columns(cls, title: str, names: Iterable[str], columns: dict[str, list[str]]) -> Self:
        """A row for each name that has any figure."""
        rows = zip(names, *columns.values(), strict=True)
        return cls([title, *columns], [row for row in rows if any(row[1:])])

    @property
    def _lines(self) -> list[list[str]]:
        return [[printable(cell) for cell in line] for line in (self.header, *self.rows)]

    def _by_kind(self, label: str, number: str) -> list[str]:
        numbers = range(self.labels, len(self.header) - self.ends_in_list)
        return [number if at in numbers else label for at in range(len(self.header))]

    def text(self) -> str:
        lines = self._lines
        widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        if self.ends_in_list and len("  ".join(lines[1])) > TERMINAL_WIDTH:
            return self._with_lists_below()
        layout = list(zip(widths, self._by_kind("{0}{1}", "{1}{0}"), strict=True))
        return "\n".join(
            "  ".join(
                side.format(cell, " " * (width - cell_len(cell)))
                for cell, (width, side) in zip(line, layout, strict=True)
            ).rstrip()
            for line in lines
        )

    def _with_lists_below(self) -> str:
        labels = Table(self.header[:-1], [row[:-1] for row in self.rows], self.labels)
        lists = [self.header[-1], "", *(row[-1] for row in self.rows)]
        pairs = zip(labels.text().splitlines(), map(_indented_list, lists), strict=True)
        return "\n".join(f"{line}\n{below}".rstrip() for line, below in pairs)

    def markdown(self) -> str:
        lines = [[_markdown_text(cell) for cell in line] for line in self._lines]
        lines.insert(1, self._by_kind(":--", "--:"))
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def latex(self) -> str:
        header, *body = (
            " & ".join("".join(_LATEX.get(each, each) for each in cell) for cell in line) + r" \\"
            for line in self._lines
        )
        opening = rf"\begin{{tabular}}{{{''.join(self._by_kind('l', 'r'))}}}"
        lines = [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
        return "\n".join([*lines, r"\end{tabular}"])

    def html(self) -> str:
        def row(line: list[str], tag: str) -> str:
            kinds, texts = self._by_kind("label", "number"), [*map(html.escape, line)]
            if self.ends_in_list:  # a line then breaks between entries, not within them
                entries = (
                    f"<span>{html.escape(each)}</span>" for each in line[-1].split(SEPARATOR)
                )
                kinds[-1], texts[-1] = "label list", SEPARATOR.join(entries)
            pairs = zip(kinds, texts, strict=True)
            cells = (f'<{tag} class="{kind}">{text}</{tag}>' for kind, text in pairs)
            return f"<tr>{''.join(cells)}</tr>"

        header, *body = self._lines
        rows = "\n".join(row(line, "td") for line in body)
        table = f"<table><thead>{row(header, 'th')}</thead><tbody>\n{rows}\n</tbody></table>"
        return f'<div class="scroll" tabindex="0">{table}</div>'


@dataclass(frozen=True)
class Document:
    heading: Sequence[str] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        parts = wrapped(self.heading), *map(Table.text, self.tables), wrapped(self.notes)
        return "\n\n".join(filter(None, parts))

    def markdown(self) -> str:
        parts = [*map(_markdown_text, self.heading), *map(Table.markdown, self.tables)]
        return "\n\n".join([*parts, *map(_markdown_text, self.notes)]) + "\n"

    def latex(self) -> str:
        comments = "\n".join(f"% {printable(line)}" for line in (*self.heading, *self.notes))
        return "\n\n".join([comments, *map(Table.latex, self.tables)]) + "\n"

    def html(self) -> str:
        """The classes keep a notebook from reading a $ as the start of a formula."""
        parts = [f"<p>{html_text(line)}</p>" for line in self.heading]
        parts += map(Table.html, self.tables)
        parts += [f'<p class="note">{html_text(line)}</p>' for line in self.notes]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def printable(text: str) -> str:
    """Control characters, which could break a line or command a terminal, written as escapes."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def wrapped(paragraphs: Iterable[str], indent: str = "") -> str:
    wrapper = textwrap.TextWrapper(TERMINAL_WIDTH, indent, indent + "  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(each)) for each in paragraphs)


def _indented_list(cell: str) -> str:
    """Lines break only between entries."""
    entries = (each.replace(" ", "\N{NO-BREAK SPACE}") for each in cell.split(SEPARATOR))
    return wrapped([SEPARATOR.join(entries)], " " * 4).replace("\N{NO-BREAK SPACE}", " ")


def html_text(text: str) -> str:
    return html.escape(printable(text))


def _markdown_text(text: str) -> str:
    return html.escape(re.sub(r"[\\`*_\[\]|#$~]", r"\\\g<0>", printable(text)), quote=False)


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would run gets an apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in [header, *rows]:
        writer.writerow(
            escaped(printable(cell), formulas=True) if isinstance(cell, str) else cell
            for cell in row
        )
    return out.getvalue()


def data_frame(data: Any) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise SojournError("to_frame needs pandas: pip install pandas.") from error
    return pandas.DataFrame(data)
