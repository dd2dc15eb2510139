"""Tables and summaries that keep the caller's labels as text in HTML, LaTeX and CSV.

SimpleTable's own renderers cannot serve: they leave markup in HTML and formulas in CSV cells as they are.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from robustgee._messages import number
from robustgee._pickling import pickled_as

_WIDTH = 86
_PLAIN: dict[str, Any] = {"index": True, "header": True, "float_format": "%.4f", "align": "r"}
_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        is_number = re.fullmatch(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)", cell)
        return "'" + cell if not is_number and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([inert(cell) for cell in row] for row in rows)
    return buffer.getvalue().rstrip("\n")


@pickled_as("Table")
class Table(SimpleTable):
    """Rows of text. ``labels`` lists the columns that hold names, not values."""

    def __init__(
        self, rows: Sequence[Sequence[str]], header: bool, labels: Sequence[int] = (0,), title: str = ""
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        self._rows, self._header, self._labels = [list(row) for row in rows], header, labels

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": self._rows, "header": self._header, "labels": self._labels, "title": self.title}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Table.__init__(self, **state)

    def natural_width(self) -> int:
        return sum(self._widths()) + 2 * (len(self._rows[0]) - 1)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._rows, strict=True)]

    def as_text(self, width: int = 0, **_: object) -> str:
        width = max(width, self.natural_width())
        widths = self._widths()
        values = [column for column in range(len(widths)) if column not in self._labels]
        for extra in range(width - self.natural_width()):
            widths[values[extra % len(values)]] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if column in self._labels else cell.rjust(size)
                for column, (cell, size) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self._rows
        ]
        if self._header:
            lines.insert(1, "-" * width)
        return "\n".join([self.title.center(width).rstrip()] * bool(self.title) + ["=" * width, *lines, "=" * width])

    def as_html(self, **_: object) -> str:
        lines = ['<table class="simpletable">'] + [f"<caption>{html.escape(self.title)}</caption>"] * bool(self.title)
        for position, row in enumerate(self._rows):
            tags = (
                "th" if column in self._labels or (self._header and not position) else "td"
                for column in range(len(row))
            )
            lines.append(
                "<tr>" + "".join(f"<{tag}>{_html(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True)) + "</tr>"
            )
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        columns = "".join("l" if column in self._labels else "r" for column in range(len(self._rows[0])))
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self._rows]
        if self._header:
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
        lines = [rf"\textbf{{{_latex(self.title)}}}\par\medskip"] * bool(self.title) + lines
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: object) -> str:
        return _csv([[self.title]] * bool(self.title) + self._rows)


def _html(text: str) -> str:
    # A notebook would typeset text between two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


@pickled_as("Summary")
class Summary(summary.Summary):
    """Tables, then notes."""

    def __init__(self, tables: list[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = tables
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        width = max(_WIDTH, *(table.natural_width() for table in self.tables))
        rule = "=" * width
        text = "\n".join(table.as_text(width) for table in self.tables).replace(f"{rule}\n{rule}", rule)
        return "\n".join(
            [
                text,
                *(textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in self._notes),
            ]
        )

    def as_html(self) -> str:
        return "\n".join(
            [*(table.as_html() for table in self.tables), *(f"<p>{_html(note)}</p>" for note in self._notes)]
        )

    def as_latex(self) -> str:
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *map(_latex, self._notes)])

    def as_csv(self) -> str:
        return (
            "\n".join([*(table.as_csv() for table in self.tables), _csv([[note] for note in self._notes])]).rstrip()
            + "\n"
        )


@pickled_as("FrameSummary")
class FrameSummary(summary2.Summary):
    """The same report, with its tables as DataFrames as ``summary2`` has them."""

    def __init__(self, report: Summary, frames: list[pd.DataFrame]) -> None:
        super().__init__()
        self.tables, self.title, self.extra_txt = frames, report.tables[0].title, report._notes
        self.settings = [dict(_PLAIN) for _ in frames]
        self._report, self._frames = report, [frame.copy() for frame in frames]

    def _current(self) -> Summary:
        """The report with whatever has since been added or changed."""
        untouched = list(zip(vars(self).get("_frames", self.tables[:2]), self._report.tables, strict=True))
        tables = [
            next((table for frame, table in untouched if frame.equals(shown)), None) or _from_frame(shown, settings)
            for shown, settings in zip(self.tables, chain(self.settings, repeat(_PLAIN)), strict=False)
        ]
        state: dict[str, Any] = tables[0].__getstate__() | {"title": self.title or ""}
        first = Table(**state)
        return Summary([first, *tables[1:]], self.extra_txt)

    def as_text(self) -> str:
        return self._current().as_text()

    def as_html(self) -> str:
        return self._current().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._current().as_latex() + (f"\n\\label{{{label}}}" if label else "")


def _from_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    style, header = settings["float_format"], settings["header"]
    rows = [["", *map(str, frame.columns)]] * header + [
        [str(name), *(style % value if isinstance(value, float) else str(value) for value in values)]
        for name, *values in frame.itertuples()
    ]
    return Table([row[0 if settings["index"] else 1 :] for row in rows], header)


def estimates_table(frame: pd.DataFrame, title: str = "", float_format: str | None = None) -> Table:
    def cell(position: int, value: float) -> str:
        if float_format:
            return float_format % value
        if position in (2, 3, 6):
            return f"{value:.1f}" if position == 6 else f"{value:.3f}" if abs(value) < 1e6 else f"{value:.4g}"
        return number(value, 4 if position == 0 else 3)

    rows = [
        [str(name), *(cell(*entry) for entry in enumerate(row))]
        for name, row in zip(frame.index, frame.to_numpy(), strict=True)
    ]
    return Table([["", *frame.columns], *rows], header=True, title=title)
