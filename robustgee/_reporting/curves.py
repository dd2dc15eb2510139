"""The difference between two groups' growth curves."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.formula.design import Design
from robustgee._estimators.growth.specification import GrowthSpecification
from robustgee._inference.testing.reference import critical_value, ratio, two_sided
from robustgee._messages import suggest
from robustgee._typing import Array, Values

#: The values of the formula's columns that define a group, or for a model from matrices its row of A.
Group = Mapping[str, object] | Values


def group_difference(
    analysis: Analysis, first: Group, second: Group, times: Values | None, alpha: float
) -> pd.DataFrame:
    """The table of ``GrowthCurveResults.group_difference``, with a row for each time."""
    visit_labels = analysis.study.dataset.visit_labels
    index = visit_labels if times is None else pd.Index(times, name=visit_labels.name)
    contrasts = _contrasts(analysis, first, second, times)
    difference = contrasts @ analysis.estimates.params
    errors = analysis.errors(contrasts)
    df = analysis.df_of(contrasts)
    half_width = critical_value(df, alpha) * errors
    columns = {
        "difference": difference,
        "se": errors,
        "ci_lower": difference - half_width,
        "ci_upper": difference + half_width,
        "pvalue": two_sided(ratio(difference, errors), df),
        "df": df,
    }
    return pd.DataFrame(columns, index)


def _contrasts(analysis: Analysis, first: Group, second: Group, times: Values | None) -> Array:
    """The first group's design matrix minus the second's, with a row for each time."""
    # Only a model from matrices has ``within``, which is the X of Y = A Theta X + E.
    within = cast(GrowthSpecification, analysis.study.specification).within
    if within is not None and times is None:
        n_between = len(analysis.estimates.params) // len(within)
        if np.asarray(first).size == np.asarray(second).size == n_between:
            return np.kron(np.asarray(first) - np.asarray(second), within.T)
    design = analysis.study.dataset.design
    if design is not None and isinstance(first, Mapping) and isinstance(second, Mapping):
        return _curve_design(analysis, design, first, times) - _curve_design(analysis, design, second, times)
    raise ValueError(
        "Give two dicts like {'male': 1} for a formula model, or two rows of A and no times for one from matrices."
    )


def _curve_design(analysis: Analysis, design: Design, group: Mapping[str, object], times: Values | None) -> Array:
    """The design matrix of one group's curve, at the times or else at the visits.

    A column that the group does not set follows the visits if it has one value at each. Any other takes its median,
    or its commonest value if it does not hold floats.
    """
    dataset = analysis.study.dataset
    n_visits = analysis.fit.panel.grid.n_visits
    frame = design.frame
    time_column = dataset.sources.get("time")
    for name in group:
        if name not in frame.columns:
            raise ValueError(f"{name!r} is not a column of the formula. {suggest(name, frame.columns)}")

    values: dict[str, object] = {}
    for name, column in frame.items():
        by_visit = column.groupby(dataset.visit)
        if name in group:
            values[name] = group[name]
        elif name == time_column and times is not None:
            values[name] = pd.Index(times).array
        elif by_visit.nunique().max() == 1:
            if times is not None:
                raise ValueError(f"times cannot be used, since {name!r} follows the visits but is not the time column.")
            values[name] = by_visit.first().to_numpy()
        elif column.dtype.kind == "f":
            values[name] = column.median()
        else:
            values[name] = column.mode()[0]
    n_rows = n_visits if times is None else len(pd.Index(times))
    matrix, _ = design.transform(pd.DataFrame(values, index=range(n_rows)))
    return matrix
