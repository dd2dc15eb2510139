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

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from robustgee._messages import level_label
from robustgee._pickling import pickled_as
from robustgee._typing import Array

_WIDTH = 86
_MOST_DECIMALS, _LARGEST_FIXED = 8, 1e9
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


class Printed:
    """Shows itself as its summary, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _decimals(values: Array, digits: int, fewest: int) -> int:
    """Enough to give the smallest of the values so many significant digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return max(digits - 1 - int(np.floor(np.log10(sizes.min()))), fewest) if len(sizes) else fewest


def _column(values: Array, decimals: int) -> list[str]:
    """One precision for all, in scientific notation if fixed decimals would be too long."""
    is_fixed = decimals <= _MOST_DECIMALS and np.abs(values[np.isfinite(values)]).max(initial=0) < _LARGEST_FIXED
    return [f"{value:.{decimals}f}" if is_fixed else f"{value:.4e}" for value in values]


def _labelled(frame: pd.DataFrame, columns: list[list[str]], title: str) -> Table:
    stubs = [
        [level_label(value) for value in frame.index.get_level_values(level)] for level in range(frame.index.nlevels)
    ]
    header = [*("" if name is None else str(name) for name in frame.index.names), *map(str, frame.columns)]
    return Table(
        [header, *zip(*stubs, *columns, strict=True)], header=True, labels=tuple(range(len(stubs))), title=title
    )


def estimates_table(frame: pd.DataFrame, title: str = "", float_format: str | None = None) -> Table:
    """The columns of ``estimates_frame``. Estimates and limits are as precise as the smallest standard error needs."""
    table = frame.to_numpy(float).T
    decimals = _decimals(table[1], 2, 3)
    places = (decimals + 1, decimals, 3, 3, decimals, decimals, 1)
    columns = [
        [float_format % value for value in values] if float_format else _column(values, own)
        for values, own in zip(table, places, strict=False)
    ]
    for row in np.flatnonzero(np.isnan(table[0])):
        for position, column in enumerate(columns):
            column[row] = "" if position else "not estimable"
    return _labelled(frame, columns, title)


def frame_table(frame: pd.DataFrame, title: str = "") -> Table:
    """Any numbers, with three significant digits for the largest in each column, and three decimals at least."""

    def cells(column: pd.Series) -> list[str]:
        if column.dtype.kind != "f":
            return list(map(str, column))
        is_pvalue = str(column.name).startswith(("P>", "pvalue"))
        return _column(column.to_numpy(), 3 if is_pvalue else _decimals(np.array([column.abs().max()]), 3, 3))

    return _labelled(frame, [cells(column) for _, column in frame.items()], title)
