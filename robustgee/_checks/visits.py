"""Checks that the fit has the visits right: which they are, how missed ones count, and how they are combined."""

import numpy as np
import pandas as pd
from scipy import special

from robustgee._analysis.report import Caution, Cautions
from robustgee._analysis.study import StudyFit
from robustgee._checks.advice import takes_mixed_model
from robustgee._checks.limits import INLIER_LIMIT, MOST_VISITS
from robustgee._data.inputs.rows import column_of
from robustgee._inference.covariance.cov_types import Robust
from robustgee.cov_struct import Unstructured
from robustgee.exceptions import RobustGEEWarning

# An effect differs between the visits under this p-value, after Bonferroni's correction for the columns.
_CLEAR = 0.01


def positions_are_not_visits(fit: StudyFit) -> Cautions:
    """With no times, a row's place among its subject's rows is its visit. A column of the formula contradicts that."""
    dataset = fit.study.dataset
    panel = fit.panel
    uses_visits = fit.solution.structure.orders_visits or fit.study.specification.scale_by == "visit"
    if (
        dataset.has_time
        or not uses_visits
        or dataset.design is None
        or dataset.frame is None
        or panel.levels is not None
    ):
        return
    contradicting = []
    for name in dataset.design.frame.columns:
        codes, values = pd.factorize(column_of(dataset.frame, name, "The formula"), use_na_sentinel=False)
        codes = codes[fit.study.order]
        # A column of visits has about as many values as a subject has rows, and no subject has one of them twice.
        if len(values) > 2 * panel.sizes.max() or len(np.unique(panel.subject * len(values) + codes)) < panel.n_rows:
            continue
        if len(np.unique(codes * len(panel.visit_times) + panel.visit)) == len(values):
            return  # Each value has one place, so this column confirms that the places are the visits.
        contradicting.append(name)
    if contradicting and panel.sizes.max() > 1:
        name = contradicting[0]
        yield Caution(
            f"No time was given, so each subject's first row counts as the first visit, and so on. But {name!r} "
            "differs between rows in the same place, as it does when visits are missed or rows are out of order. If it "
            "labels the visits, the correlations pair the wrong rows, and the estimates are wrong.",
            f"Give time= the visit of each row, such as {name!r} if that is in order.",
        )


def unstructured_with_missed_visits(fit: StudyFit) -> Cautions:
    """The unstructured GEE is not the MMRM, which those who fit it by least squares are likely to want."""
    study = fit.study
    panel = fit.panel
    if not (isinstance(fit.solution.structure, Unstructured) and takes_mixed_model(study) and study.dataset.has_time):
        return
    if panel.n_rows == panel.n_subjects * len(panel.visit_times) or panel.staying is not None:
        return
    yield Caution(
        "Some visits are missed, so this GEE, whose correlations are averages over pairs of visits, differs from the "
        "MMRM that SAS's TYPE=UN and R's mmrm fit.",
        "For that model, use robust_mmrm.",
        RobustGEEWarning if fit.solution.weights.min() == 1 else None,
    )


def effect_outside_its_visits(fit: StudyFit) -> Cautions:
    """An effect between subjects is estimated outside the range of its values at the single visits.

    Under a strong correlation and unequal spreads, the best combination of the visits gives some of them negative
    weights. That is efficient if the effect is the same at all visits, and extrapolates if it is not.
    """
    panel = fit.panel
    n_visits = len(panel.visit_times)
    has_spreads = fit.study.specification.scale_by is not None or fit.solution.structure.is_full_matrix
    if not (
        has_spreads
        and takes_mixed_model(fit.study)
        and fit.solution.structure.correlates
        and 1 < n_visits <= MOST_VISITS
    ):
        return
    design = fit.study.linear_design
    if design is None or fit.constraints or panel.effects is not None or panel.all_weights is not None:
        return
    exog = panel.predictor.exog
    of_subjects = exog[panel.bounds[:-1]]
    columns = np.flatnonzero((exog == panel.expand(of_subjects)).all(axis=0) & (np.ptp(of_subjects, axis=0) > 0))
    # A term that is in an interaction may have its own effect at each visit already.
    alone = [column for term, span in design.terms.items() if not design.interacting_factors(term) for column in span]
    residuals = np.clip(fit.solution.marginal_residuals(panel), -INLIER_LIMIT, INLIER_LIMIT) * fit.solution.spread
    # Each column is taken given the other columns between subjects, and each visit about its own mean.
    between = np.column_stack([np.ones(panel.n_subjects), of_subjects[:, columns]])
    for column, of_column in zip(columns, np.linalg.pinv(between)[1:], strict=True):
        centred = panel.expand(of_column)
        centred = centred - (np.bincount(panel.visit, centred) / np.bincount(panel.visit).clip(1))[panel.visit]
        departures = np.bincount(panel.visit, centred * residuals)
        if column not in alone or departures.min() < 0 < departures.max():
            continue
        # This is Hausman's test of the fit against one that weights all rows alike, from each subject's part in both.
        of_fit = Robust().influences(fit) @ panel.predictor.basis[column]
        differences = panel.sums(centred * residuals) / (centred @ exog[:, column]) - of_fit
        gap = abs(differences.sum())
        pvalue = 2 * special.ndtr(-gap / (differences.std() * np.sqrt(len(differences))))
        if gap > np.linalg.norm(of_fit) and pvalue * len(columns) < _CLEAR:
            name = fit.study.names[column]
            side = "under" if departures.sum() > 0 else "over"
            yield Caution(
                f"The effect of {name!r} differs between the visits, and its estimate lies {side} its value at every "
                "one of them: with unequal spreads and a strong correlation, some visits get negative weights.",
                "Add its interaction with the visit, or use cov_struct='exchangeable' with no scale_by.",
            )
            return
