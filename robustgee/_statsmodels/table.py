"""A table that keeps the caller's labels as plain text in HTML, LaTeX and CSV.

The renderers of statsmodels' SimpleTable cannot be used, because they leave markup in HTML, and spreadsheet
formulas in CSV cells, as they are.
"""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

from robustgee._pickling import pickled_as

# What to write in LaTeX for each character that has a special meaning there.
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
# What stands between two columns of a text table.
_SEPARATOR = "  "


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def escape_html(text: str) -> str:
    # A notebook would typeset the text between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _escape_csv(cell: str) -> str:
    """Put a quote before text that a spreadsheet would run as a formula. A negative number needs none."""
    is_number = re.fullmatch(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)", cell)
    if not is_number and re.match(r"\s*[-=+@]|[\t\r]", cell):
        return "'" + cell
    return cell


def to_csv(rows: Sequence[Sequence[str]]) -> str:
    """The rows as CSV text, without a final newline."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    for row in rows:
        writer.writerow([_escape_csv(cell) for cell in row])
    return buffer.getvalue().rstrip("\n")


@pickled_as("Table")
class Table(SimpleTable):
    """One table of a summary.

    Parameters
    ----------
    rows : sequence of sequences of str
        The cells, already formatted.
    header : bool
        Whether the first row holds the headings of the columns.
    labels : sequence of int
        The positions of the columns that hold names and not values. They are aligned to the left.
    title : str
        The text above the table.
    """

    def __init__(
        self, rows: Sequence[Sequence[str]], header: bool, labels: Sequence[int] = (0,), title: str = ""
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        self._rows = [list(row) for row in rows]
        self._header = header
        self._labels = labels

    def __getstate__(self) -> dict[str, Any]:
        return {"rows": self._rows, "header": self._header, "labels": self._labels, "title": self.title}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Table.__init__(self, **state)

    def natural_width(self) -> int:
        """Measure the table as plain text."""
        n_separators = len(self._rows[0]) - 1
        return sum(self._widths()) + len(_SEPARATOR) * n_separators

    def _widths(self) -> list[int]:
        """The length of the longest cell in each column."""
        return [max(map(len, column)) for column in zip(*self._rows, strict=True)]

    def as_text(self, width: int = 0, **_: object) -> str:
        """Write the table as plain text.

        Parameters
        ----------
        width : int
            The smallest width, in characters. The columns of values share any space that is left over.
        """
        width = max(width, self.natural_width())
        widths = self._widths()
        value_columns = [column for column in range(len(widths)) if column not in self._labels]
        for extra in range(width - self.natural_width()):
            widths[value_columns[extra % len(value_columns)]] += 1

        lines = [self._text_line(row, widths) for row in self._rows]
        if self._header:
            lines.insert(1, "-" * width)
        rule = "=" * width
        lines = [rule, *lines, rule]
        if self.title:
            lines.insert(0, self.title.center(width).rstrip())
        return "\n".join(lines)

    def _text_line(self, row: list[str], widths: list[int]) -> str:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            if column in self._labels:
                cells.append(cell.ljust(width))
            else:
                cells.append(cell.rjust(width))
        return _SEPARATOR.join(cells).rstrip()

    def as_html(self, **_: object) -> str:
        """Write the table as HTML.

        Returns
        -------
        str
            A ``table`` element, with the title as its caption.
        """
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for position, row in enumerate(self._rows):
            is_header = self._header and position == 0
            cells = []
            for column, cell in enumerate(row):
                tag = "th" if is_header or column in self._labels else "td"
                cells.append(f"<{tag}>{escape_html(cell)}</{tag}>")
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</table>")
        return "\n".join(lines)

    def as_latex_tabular(self, center: bool = True, **_: object) -> str:
        """Write the table as LaTeX.

        Parameters
        ----------
        center : bool
            Whether to put the table in a ``center`` environment.

        Returns
        -------
        str
            A ``tabular`` environment, which needs the booktabs package.
        """
        alignment = "".join("l" if column in self._labels else "r" for column in range(len(self._rows[0])))
        lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in self._rows]
        if self._header:
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
        if self.title:
            lines.insert(0, rf"\textbf{{{escape_latex(self.title)}}}\par\medskip")
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: object) -> str:
        """Write the table as comma-separated values."""
        if self.title:
            return to_csv([[self.title], *self._rows])
        return to_csv(self._rows)
