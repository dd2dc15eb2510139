"""The coefficient table and the summary of a fit."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._inference.testing.reference import estimates_frame
from robustgee._messages import NotAvailable, listing, true_or_false
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.means.quantities import exponentiated, ratio_note
from robustgee._statsmodels.formatting import estimates_table
from robustgee._statsmodels.summary import FrameSummary, Summary
from robustgee._statsmodels.table import Table

NO_DROPOUT = "The fit has no dropout model. Use robust_gee or trimmed_gee with dropout=."

# Pickles from version 0.1 look for FrameSummary, Summary and Table in this module.


def coefficients(
    analysis: Analysis, alpha: float, names: Sequence[str] | None = None, eform: bool = False
) -> pd.DataFrame:
    """The coefficient table as a DataFrame, under the given names or else the model's own."""
    if names is None:
        names = analysis.study.names
    elif len(names) != len(analysis.df):
        raise ValueError(f"xname must have {len(analysis.df)} names.")
    frame = estimates_frame(names, analysis.estimates.params, analysis.bse, analysis.df, alpha)
    if true_or_false("eform", eform):
        return exponentiated(analysis, frame)
    return frame


def dropout_model(analysis: Analysis) -> Estimates:
    """The coefficients of the logistic model for being seen again, with normal tests and intervals."""
    model = analysis.estimates.dropout
    if model is None:
        raise NotAvailable(NO_DROPOUT)
    notes = [
        f"{model.formula}: the log odds of being seen again. "
        f"Of {model.n_at_risk} visits, {model.n_left} were a subject's last."
    ]
    if model.left_out:
        notes.append(
            f"Where nobody leaves, the chance of staying is 1. The other rows do not determine "
            f"{listing(model.left_out)}, which the intercept and the other terms then take in."
        )
    errors = np.sqrt(model.covariance.diagonal())
    df = np.full(len(errors), np.inf)
    return Estimates(pd.Index(model.names), model.params, errors, df, "Dropout Model", notes)


def summary(
    analysis: Analysis,
    model_name: str,
    frame: pd.DataFrame,
    yname: str | None,
    title: str | None,
    extras: tuple[list[Table], list[str]],
    float_format: str | None = None,
) -> Summary:
    """The whole report around the coefficient table ``frame``. ``extras`` are an estimator's own tables and notes."""
    extra_tables, extra_notes = extras
    header = _header(analysis, model_name, yname, title)
    tables = [header, estimates_table(frame, float_format=float_format), *extra_tables]
    warnings = [f"Warning: {message}" for message in analysis.warnings]
    notes = [*warnings, *analysis.notes, *extra_notes, *ratio_note(analysis, frame), _inference_note(analysis)]
    return Summary(tables, notes)


def _header(analysis: Analysis, model_name: str, yname: str | None, title: str | None) -> Table:
    """The table at the top of the summary, which sets two lists of labelled facts side by side."""
    report = analysis.report
    response_label, response = report.left[0]
    left = [
        (response_label, yname or response),
        ("Model:", model_name),
        *report.left[1:],
        ("Covariance type:", analysis.cov_type.name),
    ]
    rows = [[*on_left, *on_right] for on_left, on_right in zip_longest(left, report.right, fillvalue=("", ""))]
    return Table(rows, header=False, labels=(0, 2), title=title or f"{report.title} Regression Results")


def _inference_note(analysis: Analysis) -> str:
    """The note that names the covariance and the reference distribution."""
    covariance = analysis.covariance
    description = analysis.cov_type.description
    if covariance.n_replicates:
        description += f" ({covariance.n_replicates} replicates, {covariance.n_failed} failed)"
    return f"Covariance: {description}. Reference: {analysis.cov_type.reference(covariance)}."


def with_frames(report: Summary, frame: pd.DataFrame) -> FrameSummary:
    """The report in the form of ``summary2``. The coefficient table holds numbers, and the other tables hold text."""
    frames = [pd.DataFrame(report.tables[0].data), frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})]
    frames += [pd.DataFrame(table.data) for table in report.tables[2:]]
    return FrameSummary(report, frames)
