"""The summary of a fit."""

from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._inference.reference import estimates_frame
from robustgee._statsmodels.summary import FrameSummary, Summary, Table, estimates_table

# Pickles from version 0.1 look for FrameSummary, Summary and Table in this module.


def coefficients(analysis: Analysis, alpha: float, names: Sequence[str] | None = None) -> pd.DataFrame:
    if names is not None and len(names) != len(analysis.df):
        raise ValueError(f"xname must have {len(analysis.df)} names.")
    names = analysis.study.names if names is None else names
    return estimates_frame(names, analysis.estimates.params, analysis.bse, analysis.df, alpha)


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
        [*warnings, *report.notes, *more[1], inference],
    )


def with_frames(report: Summary, frame: pd.DataFrame) -> FrameSummary:
    renamed = frame.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    return FrameSummary(
        report,
        [pd.DataFrame(report.tables[0].data), renamed, *(pd.DataFrame(table.data) for table in report.tables[2:])],
    )
