"""Checks of the model: goodness of fit, criteria, and sensitivity to the working structure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.study import StudyFit
from robustgee._inference import model_checks
from robustgee._inference.cov_types import default_type
from robustgee._inference.criteria import criteria
from robustgee._inference.hypotheses import HypothesisTest
from robustgee._typing import Array

_DROPOUT = (
    "Some subjects lack some visits. If they left because of their earlier responses, that alone can make the fits "
    "differ, even when the mean model is right or saturated. Compare the earlier responses of leavers and stayers."
)


def goodness_of_fit(analysis: Analysis, pieces: Sequence[tuple[object, object]] | None) -> HypothesisTest:
    test, panel = _compare_weightings(analysis, pieces), analysis.fit.panel
    return replace(test, note=_DROPOUT) if test.df_num and np.ptp(panel.sizes) else test


def _compare_weightings(analysis: Analysis, pieces: Sequence[tuple[object, object]] | None) -> HypothesisTest:
    if pieces is None:
        return model_checks.global_test(analysis.fit, analysis.cov_type)
    if (
        not isinstance(pieces, list | tuple | np.ndarray)
        or len(pieces) < 2
        or any(np.shape(piece) != (2,) for piece in pieces)
    ):
        raise ValueError("pieces must be two or more closed ranges of time, like [(1, 4), (3, 6)].")
    labels, visit = analysis.study.dataset.visit_labels, analysis.fit.panel.visit
    if not labels.is_monotonic_increasing and not all(end in labels for piece in pieces for end in piece):
        raise ValueError(f"The ends of the pieces must be among the visits {list(labels)}.")
    spans = [labels.slice_locs(*piece) for piece in pieces]
    return model_checks.piecewise_test(
        analysis.fit, [(visit >= first) & (visit < stop) for first, stop in spans], analysis.cov_type
    )


def information_criteria(analysis: Analysis, scale: float | None) -> tuple[float, float, float]:
    """QIC, QICu and CIC."""
    if scale is not None and not scale > 0:
        raise ValueError(f"scale must be a positive variance, not {scale!r}.")
    covariance = default_type(analysis.fit).covariance(analysis.fit).matrix
    return criteria(analysis.fit, covariance, scale, is_held=analysis.options.dep_updates == 0)


def fit_holding(analysis: Analysis, dep_params: Array | float) -> StudyFit:
    """A fit with the working structure held at the given value."""
    specification, panel = analysis.study.specification, analysis.fit.panel
    if not specification.structure.correlates:
        raise ValueError("An independence fit has no dependence parameter to vary. Use another cov_struct.")
    specification = replace(specification, structure=specification.structure.with_values(dep_params=dep_params))
    solver = specification.solver(analysis.study.law, replace(analysis.options, dep_updates=0))
    study, solution = (
        replace(analysis.study, specification=specification),
        solver.solve(panel, analysis.fit.start_for(panel)),
    )
    return StudyFit(
        solver.settled(solution), panel, solution, study, analysis.constraints, anchored=analysis.fit.anchored
    )
