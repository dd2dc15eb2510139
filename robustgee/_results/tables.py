"""The summary of a fit."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._inference.reference import estimates_frame
from robustgee._messages import NotAvailable, listing, true_or_false
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.ratios import exponentiated, ratio_note
from robustgee._statsmodels.summary import FrameSummary, Summary, Table, estimates_table

NO_DROPOUT = "The fit has no dropout model. Use robust_gee or trimmed_gee with dropout=."

# Pickles from version 0.1 look for FrameSummary, Summary and Table in this module.


def coefficients(
    analysis: Analysis, alpha: float, names: Sequence[str] | None = None, eform: bool = False
) -> pd.DataFrame:
    if names is not None and len(names) != len(analysis.df):
        raise ValueError(f"xname must have {len(analysis.df)} names.")
    names = analysis.study.names if names is None else names
    frame = estimates_frame(names, analysis.estimates.params, analysis.bse, analysis.df, alpha)
    return exponentiated(analysis, frame) if true_or_false("eform", eform) else frame


def dropout_model(analysis: Analysis) -> Estimates:
    if (model := analysis.estimates.dropout) is None:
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
    return Estimates(pd.Index(model.names), model.params, errors, np.full(len(errors), np.inf), "Dropout Model", notes)


def summary(
    analysis: Analysis,
    model: str,
    frame: pd.DataFrame,
    yname: str | None,
    title: str | None,
    more: tuple[list[Table], list[str]],
    float_format: str | None = None,
) -> Summary:
    report, covariance, cov_type = analysis.report, analysis.covariance, analysis.cov_type
    (heading, response), *others = report.left
    left = [(heading, yname or response), ("Model:", model), *others, ("Covariance type:", cov_type.name)]
    rows = [[*first, *second] for first, second in zip_longest(left, report.right, fillvalue=("", ""))]
    header = Table(rows, header=False, labels=(0, 2), title=title or f"{report.title} Regression Results")
    replicates = f" ({covariance.n_replicates} replicates, {covariance.n_failed} failed)" * bool(
        covariance.n_replicates
    )
    inference = f"Covariance: {cov_type.description}{replicates}. Reference: {cov_type.reference(covariance)}."
    warnings = [f"Warning: {message}" for message in report.cautions]
    return Summary(
        [header, estimates_table(frame, float_format=float_format), *more[0]],
        [*warnings, *report.notes, *more[1], *ratio_note(frame), inference],
    )


def with_frames(report: Summary, frame: pd.DataFrame) -> FrameSummary:
    renamed = frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    return FrameSummary(
        report,
        [pd.DataFrame(report.tables[0].data), renamed, *(pd.DataFrame(table.data) for table in report.tables[2:])],
    )
