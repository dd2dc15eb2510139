"""A simulation gives several figures in one cell, as ``a / b / c``. The manual gives each its own row or column."""

import re

import pandas as pd

_TERMS = ("Term", ["`group`", "`t`", "`t:group`"])
_FIVE_TERMS = ("Term", ["Intercept", "`t`", "`group`", "`t:group`", "`x`"])
_BIAS_AND_LEVEL = ("Figure", ["Bias", "Rejected, %"])
#: For each table, the title of a new column, and the names of the rows into which each row is split.
AS_ROWS = {
    "costs": ("Data", ["Clean", "Wild"]),
    "counts_clean": _FIVE_TERMS,
    "counts_outliers": _FIVE_TERMS,
    "dropout": _BIAS_AND_LEVEL,
    "fan_xu": ("Figure", ["Squared error", "Entropy loss"]),
    "findings_combined_level": ("Test", ["`t:group`", "With `group`"]),
    "findings_rows": ("Figure", ["Mean estimate", "Its SD", "Rejected, %"]),
    "jung_table_3": (
        "Test",
        ["Global, Huber", "Global, least squares", "Piecewise, Huber", "Piecewise, least squares"],
    ),
    "level": _TERMS,
    "level_conditional": _TERMS,
    "level_full": _TERMS,
    "level_ties": ("Truth", ["No difference", "No trend", "A difference of 0.3"]),
    "mixed_designs": ("Figure", ["Mean", "Least", "Greatest"]),
    "mixed_spread": ("Term", ["`arm`", "`t:arm`"]),
}
_TESTS = ["{}: `group`", "`t:group`", "Both"]
_AT_LAST_VISIT = ["{}: group 0", "Group 1", "Difference"]
#: For each table, the titles of the columns into which some are split. Braces stand for the old title.
AS_COLUMNS = {
    "counts_level": {"t / group / t:group / x": _FIVE_TERMS[1][1:]},
    "counts_spreads": {"Missed: between / within / new value": ["Between missed", "Within missed", "New value missed"]},
    "dropout_outliers": dict.fromkeys(("Clean", "5% wild"), ("{}: bias", "Rejected, %")),
    "findings_warning": dict.fromkeys(("Conditional", "Mixed, slope", "Huber"), ("{}: warns", "p < 0.05")),
    "level_options": {"Rejected, %": _TERMS[1]},
    "ordinal_coverage": {"Slopes": _FIVE_TERMS[1][1:]} | dict.fromkeys(("Chances", "Means", "Medians"), _AT_LAST_VISIT),
    "ordinal_level": dict.fromkeys(("Independence", "Exchangeable"), _TESTS)
    | {"Proportional odds": ["{}: independence", "Exchangeable"]},
    "ordinal_options": {"Tests": ["`group`", "`t:group`", "Both"]},
}


def _figures(cell, count):
    """A label, or a single figure, stands in the first place. So does a count of failures."""
    if count == 1:
        return [cell]
    text, failures = re.fullmatch(r"(.*?)( \(\d+ failed\))?", cell).groups("")
    figures = re.split(r"\)? / | \(| to ", text.removesuffix(")"))
    if len(figures) != count or not re.match(r"-?\d", text):
        return [cell, *[""] * (count - 1)]
    return [figures[0] + failures, *figures[1:]]


def unpacked(name, cells):
    """The table of texts, with one figure in each cell."""
    if name in AS_ROWS:
        title, names = AS_ROWS[name]
        split = cells.map(_figures, count=len(names))
        first_packed = split.map(lambda figures: bool(figures[-1])).any().argmax()
        split.insert(first_packed, title, [names] * len(split))
        return split.explode(list(split.columns))
    columns = []
    for title, column in cells.items():
        titles = [each.format(title) for each in AS_COLUMNS.get(name, {}).get(title, ["{}"])]
        columns.append(pd.DataFrame([_figures(cell, len(titles)) for cell in column], columns=titles))
    return pd.concat(columns, axis=1)
