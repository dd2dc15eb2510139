"""Predictions, with the fit's offset and reference distribution."""

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data import columns
from robustgee._data.rows import align, by_name, column_of
from robustgee._messages import choose
from robustgee._statsmodels.outputs import Margins, Prediction
from robustgee._typing import Array, Column, Data, Labelled, Values

# Pickles from version 0.1 look for Margins and Prediction here.
__all__ = ["Margins", "Prediction", "new_rows", "predict", "with_errors"]

Rows = tuple[Array, Array | float, pd.Index | None]


def new_rows(
    analysis: Analysis, exog: Data | Values | None, transform: bool, offset: Column | None, exposure: Column | None
) -> Rows:
    """The design matrix, total offset and index of the rows to predict."""
    dataset, given = analysis.study.dataset, {"offset": offset, "exposure": exposure}
    frame = None
    if exog is None:
        matrix, index = None, dataset.index if dataset.labelled else None
        frame = dataset.frame if str in (type(offset), type(exposure)) else None
    elif transform and dataset.design is not None:
        matrix, frame = dataset.design.transform(exog)
        index = frame.index
    else:
        exog = by_name(exog, dataset.exog_names)
        matrix, index = (np.asarray(exog, dtype=float), exog.index if isinstance(exog, pd.DataFrame) else None)
    for role, value in given.items():
        source = value if isinstance(value, str) else dataset.sources.get(role) if value is None else None
        if frame is not None and source is not None and (value is not None or source in frame.columns):
            given[role] = column_of(frame, source, role).to_numpy(float, na_value=np.nan)
        elif isinstance(value, pd.Series) and index is not None:
            given[role] = columns.numbers(align(value, index, role, isinstance(exog, pd.DataFrame) or exog is None))
    matrix, total_offset = analysis.study.rows_to_predict(matrix, **given)
    return np.where(np.isinf(matrix), np.nan, matrix), total_offset, index


def predict(analysis: Analysis, rows: Rows, which: str) -> Labelled:
    matrix, total_offset, index = rows
    predicted = analysis.study.predict(
        analysis.estimates.params, matrix, total_offset, which, analysis.estimates.family
    )
    return predicted if index is None else pd.Series(predicted, index)


def with_errors(
    analysis: Analysis,
    rows: Rows,
    frequencies: Array | None,
    which: str | None,
    average: bool,
    agg_weights: Values | None,
    row_labels: Values | None,
) -> Prediction:
    which = choose("which", which or "mean", ("mean", "linear"))
    matrix, total_offset, index = rows
    centre = analysis.study.function.value(analysis.estimates.params, matrix) + total_offset
    gradients, link = (
        analysis.study.function.gradient(analysis.estimates.params, matrix),
        analysis.estimates.family.link if which == "mean" else None,
    )
    if agg_weights is not None and not average:
        raise ValueError("agg_weights needs average=True.")
    if average:
        if isinstance(agg_weights, pd.Series) and index is not None:
            agg_weights = columns.numbers(align(agg_weights, index, "agg_weights"))
        weights = None if agg_weights is None else np.asarray(agg_weights)
        if frequencies is not None:
            weights = frequencies * (1 if weights is None else weights)
        if link is not None:
            centre, gradients = link.inverse(centre), gradients * link.inverse_deriv(centre)[:, None]
        centre, gradients = (np.average(values, axis=0, weights=weights)[None] for values in (centre, gradients))
        link, index = None, None
    # Rows that repeat, as they do in most designs, share their degrees of freedom.
    known = np.nan_to_num(gradients)
    _, first, repeats = np.unique(
        known @ analysis.estimates.basis @ np.sqrt(np.arange(analysis.estimates.basis.shape[1]) + np.pi), True, True
    )
    df = analysis.df_of(known[first])[repeats]
    return Prediction(centre, analysis.errors(gradients), df, index if row_labels is None else row_labels, link)
