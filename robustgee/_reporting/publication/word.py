"""A table as a Word document."""

import re
from os import PathLike, fspath
from typing import IO, Any

from robustgee._reporting.publication.sheet import Sheet

# The sizes of the table's text and of its notes, in points.
_SIZE = 9.5
_NOTE_SIZE = 8
# In points: the margin of a page, the width of a character, and the padding of a cell.
_MARGIN = 72
_CHARACTER = 5.2
_PADDING = 15
# The page is turned if that keeps labels from being wrapped to less than this width.
_LEAST_LABELS = 130
# XML cannot hold these characters.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write(sheet: Sheet, path: str | PathLike[str] | IO[bytes]) -> None:
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt
    except ImportError:
        raise ImportError("Word files need python-docx. Install it with: pip install 'robustgee[word]'") from None
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style = document.styles["Normal"]
    style.font.name = "Times New Roman"
    style.font.size = Pt(_SIZE)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
    style.paragraph_format.line_spacing = 1
    _fill(document.add_paragraph(), sheet.title, is_bold=True, keeps_with_next=True).font.size = Pt(_SIZE + 1)

    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(_MARGIN)
    if not _fits(sheet.for_a_page(), section):
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    if not _fits(sheet, section):
        sheet = sheet.for_a_page()
    widths = _widths(sheet, section)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width * _text_width(section) / sum(widths))
    _add_heading(table, sheet)
    for row, following in zip(sheet.rows, [*sheet.rows[1:], None], strict=True):
        # A page may break before a heading, or anywhere if there is none.
        keeps = following is None or (sheet.is_indented(following) and not following.is_heading)
        cells = _add_row(table, row.cells, row.is_heading, keeps)
        cells[0].paragraphs[0].paragraph_format.left_indent = Pt(10 * sheet.is_indented(row))
    _rule(cells, "bottom")
    for note in sheet.notes:
        _fill(document.add_paragraph(), note).font.size = Pt(_NOTE_SIZE)
    document.save(fspath(path) if isinstance(path, PathLike) else path)


def _text_width(section: Any) -> float:
    return section.page_width.pt - 2 * _MARGIN


def _widths(sheet: Sheet, section: Any) -> list[float]:
    """The columns' widths in points. The labels get what they need, or else what the values leave."""
    labels, *values = (_CHARACTER * width + _PADDING for width in sheet.widths)
    return [min(labels + _PADDING, _text_width(section) - sum(values)), *values]


def _fits(sheet: Sheet, section: Any) -> bool:
    return _widths(sheet, section)[0] >= min(_LEAST_LABELS, _CHARACTER * sheet.widths[0] + _PADDING)


def _add_heading(table: Any, sheet: Sheet) -> None:
    """Add the rows that are repeated at the top of each page."""
    if sheet.spanners:
        cells = table.add_row().cells
        for text, first, count in sheet.spanners:
            merged = cells[first].merge(cells[first + count - 1])
            _fill(merged.paragraphs[0], text, is_bold=True, keeps_with_next=True)
            merged.paragraphs[0].alignment = 1  # Centred
    cells = _add_row(table, sheet.headings, True, True)
    _rule(cells, "bottom")
    _rule(table.rows[0].cells, "top")
    for cell in cells:
        cell.paragraphs[0].runs[0].bold = True
        cell.vertical_alignment = 3  # At the bottom
    for row in table.rows:
        _child(row._tr.get_or_add_trPr(), "tblHeader")


def _add_row(table: Any, texts: list[str], has_bold_label: bool, keeps_with_next: bool) -> list[Any]:
    row = table.add_row()
    _child(row._tr.get_or_add_trPr(), "cantSplit")
    for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
        _fill(cell.paragraphs[0], text, has_bold_label and not place, keeps_with_next)
        cell.paragraphs[0].alignment = 2 if place else 0  # To the right, or to the left
    return list(row.cells)


def _fill(paragraph: Any, text: str, is_bold: bool = False, keeps_with_next: bool = False) -> Any:
    paragraph.paragraph_format.keep_with_next = keeps_with_next
    run = paragraph.add_run(_CONTROL.sub("", text))
    run.bold = is_bold
    return run


def _rule(cells: list[Any], side: str) -> None:
    """Draw a line along one side of the cells. python-docx has no call for that, so it is written as XML."""
    from docx.oxml.ns import qn

    for element in dict.fromkeys(cell._tc for cell in cells):
        properties = element.get_or_add_tcPr()
        borders = properties.find(qn("w:tcBorders"))
        borders = _child(properties, "tcBorders") if borders is None else borders
        line = _child(borders, side)
        borders.insert(0, line)  # The top must come first, and is drawn last.
        line.set(qn("w:val"), "single")
        line.set(qn("w:sz"), "6")


def _child(parent: Any, tag: str) -> Any:
    from docx.oxml import OxmlElement

    element = OxmlElement(f"w:{tag}")
    parent.append(element)
    return element
