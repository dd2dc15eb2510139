"""One description of a table as a journal sets it, and that table as text, HTML and LaTeX."""

import textwrap
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple, Self

from robustgee._statsmodels.table import escape_html, escape_latex

MINUS = "\u2212"
# Cells are broken in two if the columns of values would otherwise have more characters than this.
_MOST_CHARACTERS = 62
# As text, a table is at least this wide, and its labels are wrapped at the second width.
_TEXT_WIDTH = 78
_LABEL_WIDTH = 40
# In LaTeX, a table with more lines than this may run over several pages.
_MOST_LINES = 36
# There, a character is about this many ems wide. So many of them fit on a line in each size of type, and the smaller
# size is taken if the labels would otherwise be wrapped to under the last number.
_EMS = 0.5
_LINES = {r"\small": 76, r"\scriptsize": 88}
_LEAST_LABELS = 20
# These are common in labels, and pdflatex does not take all of them.
_SYMBOLS = {MINUS: "$-$", "\u2265": r"$\geq$", "\u2264": r"$\leq$", "\u00b1": r"$\pm$", "\u03bc": r"$\mu$"}


class Row(NamedTuple):
    """A label and its values. A heading stands over the rows that follow it, and those are then indented."""

    cells: list[str]
    is_heading: bool = False


@dataclass(frozen=True)
class Sheet:
    """The first column holds labels, which are the user's text. A newline in any other cell breaks it.

    Each of the ``spanners`` is a heading over several columns: its text, its first column and their number.
    """

    title: str
    headings: list[str]
    rows: list[Row]
    notes: list[str]
    spanners: tuple[tuple[str, int, int], ...] = ()

    def is_indented(self, row: Row) -> bool:
        return not row.is_heading and any(other.is_heading for other in self.rows)

    @property
    def widths(self) -> list[int]:
        """The length of the longest line in each column."""
        columns = zip(self.headings, *(row.cells for row in self.rows), strict=True)
        return [max(len(line) for cell in column for line in cell.split("\n")) for column in columns]

    def for_a_page(self) -> Self:
        """The table with each interval under its estimate, if it would otherwise leave no room for the labels."""
        if sum(self.widths[1:]) + 2 * len(self.headings) <= _MOST_CHARACTERS:
            return self
        rows = [
            Row([row.cells[0], *(cell.replace(" (", "\n(") for cell in row.cells[1:])], row.is_heading)
            for row in self.rows
        ]
        return replace(self, rows=rows, headings=[text.replace(" mean\n", "\nmean ") for text in self.headings])

    def spanned(self) -> list[tuple[str, int]]:
        """The line of the spanners, as texts with the number of columns that each covers."""
        cells: list[tuple[str, int]] = []
        for text, first, count in self.spanners:
            cells += [("", 1)] * (first - sum(width for _, width in cells)) + [(text, count)]
        return cells + [("", 1)] * (len(self.headings) - sum(width for _, width in cells))


def as_text(sheet: Sheet) -> str:
    widths = sheet.widths
    widths[0] = min(widths[0] + 2, _LABEL_WIDTH)

    def lines(cells: list[str], indent: str = "", is_heading: bool = False) -> list[str]:
        label = textwrap.wrap(cells[0], widths[0], initial_indent=indent, subsequent_indent=indent + "  ")
        parts = [label, *(cell.replace(MINUS, "-").split("\n") for cell in cells[1:])]
        height = max(map(len, parts))
        parts = [[""] * (height - len(part)) * is_heading + part for part in parts]
        return [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip()
            for first, *others in zip_longest(*parts, fillvalue="")
        ]

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    over = ""
    for text, first, count in sheet.spanners:
        over = over.ljust(sum(widths[:first]) + 2 * first) + f" {text} ".center(
            sum(widths[first : first + count]) + 2 * count - 2, "-"
        )
    body = [line for row in sheet.rows for line in lines(row.cells, "  " * sheet.is_indented(row))]
    width = max(len(rule), _TEXT_WIDTH)
    notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in sheet.notes]
    heading = [*filter(None, [over]), *lines(sheet.headings, is_heading=True)]
    return "\n".join([textwrap.fill(sheet.title, width), rule, *heading, rule, *body, rule, *notes])


def as_html(sheet: Sheet) -> str:
    def cell(tag: str, text: str, style: str, span: int = 1) -> str:
        content = escape_html(text).replace("\n", "<br>")
        return f'<{tag} colspan="{span}" style="padding: 2px 8px; {style}">{content}</{tag}>'.replace(
            ' colspan="1"', "", 1
        )

    rule = "border-bottom: 1px solid;"
    left = "text-align: left;"
    right = "text-align: right; white-space: nowrap;"
    lines = ['<table style="border-collapse: collapse; border-top: 2px solid;">']
    lines += [f'<caption style="{left} font-weight: bold;">{escape_html(sheet.title)}</caption>', "<thead>"]
    if sheet.spanners:
        cells = [cell("th", text, "text-align: center;" + rule * bool(text), span) for text, span in sheet.spanned()]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    cells = [
        cell("th", text, f"{right if place else left} vertical-align: bottom; {rule}")
        for place, text in enumerate(sheet.headings)
    ]
    lines += [f"<tr>{''.join(cells)}</tr>", "</thead>", '<tbody style="border-bottom: 2px solid;">']
    for row in sheet.rows:
        style = (
            f"{left} font-weight: {'bold' if row.is_heading else 'normal'};"
            + " padding-left: 24px;" * sheet.is_indented(row)
        )
        cells = [cell("th", row.cells[0], style), *(cell("td", text, right) for text in row.cells[1:])]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    # With no width of its own, a note wraps at that of the table.
    style = f"{left} font-size: smaller; max-width: 0;"
    notes = [f"<tr>{cell('td', note, style, len(sheet.headings))}</tr>" for note in sheet.notes]
    return "\n".join([*lines, "</tbody>", "<tfoot>", *notes, "</tfoot>", "</table>"])


def _latex(text: str) -> str:
    return "".join(_SYMBOLS.get(character, character) for character in escape_latex(" ".join(text.split())))


def as_latex(sheet: Sheet) -> str:
    sheet = sheet.for_a_page()
    widths = sheet.widths
    of_values = sum(widths[1:]) + 2 * len(widths)
    size = r"\small" if _LINES[r"\small"] - of_values >= min(widths[0] + 2, _LEAST_LABELS) else r"\scriptsize"
    label_width = min(widths[0] + 2, max(_LINES[size] - of_values, _LEAST_LABELS // 2))

    def line(cells: list[str], label: str, place: str) -> str:
        values = [r" \\ ".join(map(_latex, cell.split("\n"))) for cell in cells[1:]]
        stacked = [
            rf"\begin{{tabular}}[{place}]{{@{{}}r@{{}}}}{value}\end{{tabular}}" if r"\\" in value else value
            for value in values
        ]
        return " & ".join([label, *stacked]) + r" \tabularnewline"

    head = [r"\toprule"]
    if sheet.spanners:
        head.append(
            " & ".join(rf"\multicolumn{{{span}}}{{c}}{{{_latex(text)}}}" for text, span in sheet.spanned()) + r" \\"
        )
        head += [rf"\cmidrule(l){{{first + 1}-{first + count}}}" for _, first, count in sheet.spanners]
    head += [line(sheet.headings, rf"\raggedright {_latex(sheet.headings[0])}", "b"), r"\midrule"]
    body: list[str] = []
    n_lines = 0
    for row in sheet.rows:
        label = rf"\textbf{{{_latex(row.cells[0])}}}" if row.is_heading else _latex(row.cells[0])
        indent = r"\leftskip=1em " * sheet.is_indented(row)
        body += [r"\addlinespace"] * bool(row.is_heading and body)
        body.append(line(row.cells, rf"\raggedright {indent}{label}", "t") + "*" * row.is_heading)
        n_lines += max(len(row.cells[0]) // label_width, *(cell.count("\n") for cell in row.cells)) + 1

    columns = rf"{{@{{}}p{{{_EMS * label_width + 1:g}em}}{'r' * (len(widths) - 1)}@{{}}}}"
    caption = rf"\caption{{{_latex(sheet.title)}}}"
    notes = [r"\par\smallskip\scriptsize\raggedright", *(rf"{_latex(note)}\par" for note in sheet.notes)]
    size += r"\setlength{\tabcolsep}{4pt}"
    if n_lines <= _MOST_LINES:
        table = [rf"\begin{{tabular}}{columns}", *head, *body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join(
            [r"\begin{table}[htbp]", caption, rf"\smallskip\centering{size}", *table, *notes, r"\end{table}"]
        )
    heads = [rf"{caption} \\", *head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
    table = [rf"\begin{{longtable}}{columns}", *heads, *body, r"\end{longtable}"]
    return "\n".join([r"\begingroup" + size, *table, *notes, r"\endgroup"])
