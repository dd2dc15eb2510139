"""What ``summary()`` and ``summary2()`` return: tables followed by notes, as text, HTML, LaTeX or CSV."""

import textwrap
from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2

from robustgee._pickling import pickled_as
from robustgee._statsmodels.table import Table, escape_html, escape_latex, to_csv

# The smallest width of a summary as text, in characters.
_WIDTH = 86
# The display settings that statsmodels' summary2 keeps for each of its tables.
_DEFAULT_SETTINGS: dict[str, Any] = {"index": True, "header": True, "float_format": "%.4f", "align": "r"}


@pickled_as("Summary")
class Summary(summary.Summary):
    """A report that consists of tables, followed by notes.

    Parameters
    ----------
    tables : list of Table
        The tables, from top to bottom.
    notes : sequence of str
        The paragraphs below the tables.
    """

    def __init__(self, tables: list[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = tables
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        if not self.extra_txt:
            return []
        return self.extra_txt.split("\n")

    def as_text(self) -> str:
        """Write the report as plain text."""
        width = max([_WIDTH, *(table.natural_width() for table in self.tables)])
        tables = "\n".join(table.as_text(width) for table in self.tables)
        # Where two tables meet, they share one rule.
        rule = "=" * width
        tables = tables.replace(f"{rule}\n{rule}", rule)
        notes = [textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in self._notes]
        return "\n".join([tables, *notes])

    def as_html(self) -> str:
        """Write the report as HTML."""
        tables = [table.as_html() for table in self.tables]
        notes = [f"<p>{escape_html(note)}</p>" for note in self._notes]
        return "\n".join(tables + notes)

    def as_latex(self) -> str:
        """Write the report as LaTeX.

        Returns
        -------
        str
            The tables, which need the booktabs package, and a paragraph for each note.
        """
        tables = [table.as_latex_tabular() for table in self.tables]
        notes = [escape_latex(note) for note in self._notes]
        return "\n\n".join(tables + notes)

    def as_csv(self) -> str:
        """Write the report as comma-separated values."""
        tables = [table.as_csv() for table in self.tables]
        notes = to_csv([[note] for note in self._notes])
        return "\n".join([*tables, notes]).rstrip() + "\n"


@pickled_as("FrameSummary")
class FrameSummary(summary2.Summary):
    """A report whose ``tables`` are DataFrames, as in statsmodels' ``summary2``.

    Parameters
    ----------
    report : Summary
        The report with its tables already formatted.
    frames : list of DataFrame
        The same tables as DataFrames.
    """

    def __init__(self, report: Summary, frames: list[pd.DataFrame]) -> None:
        super().__init__()
        self.tables = frames
        self.title = report.tables[0].title
        self.extra_txt = report._notes
        self.settings = [dict(_DEFAULT_SETTINGS) for _ in frames]
        self._report = report
        # These copies reveal which of the frames the user has changed.
        self._frames = [frame.copy() for frame in frames]

    def _current(self) -> Summary:
        """The report, with whatever the user has added or changed since it was made."""
        all_settings = chain(self.settings, repeat(_DEFAULT_SETTINGS))
        tables = [self._table(frame, settings) for frame, settings in zip(self.tables, all_settings, strict=False)]
        with_title: dict[str, Any] = tables[0].__getstate__() | {"title": self.title or ""}
        return Summary([Table(**with_title), *tables[1:]], self.extra_txt)

    def _table(self, frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
        """The report's own table for a frame that is unchanged, and a newly formatted one for any other."""
        # A summary that version 0.1 saved has no copies of its two frames.
        originals = vars(self).get("_frames", self.tables[:2])
        for original, table in zip(originals, self._report.tables, strict=True):
            if original.equals(frame):
                return table
        return _from_frame(frame, settings)

    def as_text(self) -> str:
        """Write the report as plain text."""
        return self._current().as_text()

    def as_html(self) -> str:
        """Write the report as HTML."""
        return self._current().as_html()

    def as_latex(self, label: str = "") -> str:
        """Write the report as LaTeX.

        Parameters
        ----------
        label : str
            A LaTeX label to put at the end. By default there is none.
        """
        text = self._current().as_latex()
        if label:
            text += f"\n\\label{{{label}}}"
        return text


def _from_frame(frame: pd.DataFrame, settings: dict[str, Any]) -> Table:
    """Format a frame by the settings of statsmodels' summary2."""
    float_format = settings["float_format"]
    rows = []
    if settings["header"]:
        rows.append(["", *map(str, frame.columns)])
    for name, *values in frame.itertuples():
        cells = [float_format % value if isinstance(value, float) else str(value) for value in values]
        rows.append([str(name), *cells])
    if not settings["index"]:
        rows = [row[1:] for row in rows]
    return Table(rows, settings["header"])


class Printed:
    """A base for the classes that show themselves as their summary, in a terminal and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
