"""The results' checks of the model: goodness of fit, the link, information criteria and influence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._families.links import LinkLike, resolve_link
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.covariance.resampling import Resampling
from robustgee._inference.criteria import criteria
from robustgee._inference.testing import model_checks
from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._results.influence import Influence, InfluenceMethod, influence
from robustgee._typing import Array

_DROPOUT_NOTE = (
    "Some subjects lack some visits. If they left because of their earlier responses, that alone can make the fits "
    "differ, even when the mean model is right or saturated. Compare the earlier responses of leavers and stayers."
)


class Checking:
    """The methods of the results that check the model."""

    _analysis: Analysis

    def gof_test(self, pieces: Sequence[tuple[object, object]] | None = None) -> HypothesisTest:
        """Test the model for the mean, by Jung and Therneau's goodness-of-fit test.

        If the mean is right, any two weightings of the rows estimate the same coefficients. By default the test
        compares the independence fit with the fit under this working structure, or with an unstructured fit if this
        one is under independence.

        Parameters
        ----------
        pieces : list of pairs, optional
            Two or more closed ranges of time, like ``[(1, 4), (3, 6)]``, which may overlap. The test then compares
            the independence fits to these ranges, which gives it more power against a bend in the mean.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age").fit()
        >>> round(results.gof_test(pieces=[(8, 12), (10, 14)]).pvalue, 1)
        0.2
        """
        analysis = self._analysis
        analysis.fit.require_independent_subjects("gof_test", "Use link_test, or test further terms with wald_test.")
        if pieces is None:
            test = model_checks.global_test(analysis.fit, analysis.cov_type)
        else:
            masks = _rows_of_pieces(analysis, pieces)
            test = model_checks.piecewise_test(analysis.fit, masks, analysis.cov_type)
        is_unbalanced = np.ptp(analysis.fit.panel.sizes) > 0
        if test.df_num and is_unbalanced:
            return replace(test, note=_DROPOUT_NOTE)
        return test

    def link_test(self, alternative: LinkLike | None = None) -> HypothesisTest:
        """Test the link function by Pregibon's method, which adds a constructed variable to the model.

        Parameters
        ----------
        alternative : str or Link, optional
            The link to test against, or its name. By default the test is against curvature, and the constructed
            variable is the squared linear predictor.
        """
        link = None if alternative is None else resolve_link("alternative", alternative)
        return model_checks.link_test(self._analysis.fit, link, self._analysis.cov_type)

    def qic(self, scale: float | None = None) -> tuple[float, float]:
        """Compute the robust QIC and QICu. Among fits to the same rows and family, the smaller value is the better.

        Parameters
        ----------
        scale : float, optional
            A variance to use for all the models that are compared. Unlike statsmodels' criteria, these do not need
            one: without it, each model estimates its own scale, and the criteria include a term for that.

        Returns
        -------
        qic : float
            The criterion for choosing both terms and working structures.
        qicu : float
            The criterion for choosing terms only.
        """
        qic, qicu, _ = self._criteria(scale)
        return qic, qicu

    def cic(self) -> float:
        """Compute the robust correlation information criterion, CIC. The smaller value is the better.

        Returns
        -------
        float
            The variance of the coefficients relative to that from independent rows: the trace of the default
            covariance times the information under independence.
        """
        _, _, cic = self._criteria(None)
        return cic

    def _criteria(self, scale: float | None) -> tuple[float, float, float]:
        """QIC, QICu and CIC. They always use the default covariance, whichever one the results have."""
        if scale is not None and not scale > 0:
            raise ValueError(f"scale must be a positive variance, not {scale!r}.")
        fit = self._analysis.fit
        covariance = default_type(fit).covariance(fit).matrix
        return criteria(fit, covariance, scale, is_held=self._analysis.options.dep_updates == 0)

    def get_hat_matrix_diag(self) -> pd.Series:
        """Compute each row's leverage in the whitened design."""
        return self._analysis.study.row_series(self._analysis.fit.leverage.by_row, "leverage")

    def get_influence(self, method: InfluenceMethod = "auto", *, n_jobs: int = 1, progress: bool = True) -> Influence:
        """Measure each subject's influence on the coefficients, and each row's standardised residual.

        Parameters
        ----------
        method : "auto", "exact" or "one_step"
            "exact" refits the model without each subject, and "one_step" takes one Newton step from the fit instead.
            "auto" is exact up to 100 subjects and 2,000 rows.
        n_jobs : int
            The number of joblib workers for the refits, or -1 for one on each core.
        progress : bool
            Whether refits that take long show a progress bar in a terminal or notebook.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> results.get_influence().wdbeta.idxmax()
        'M13'
        """
        # Leaving out subjects uses neither the number of bootstrap replicates nor the seed.
        resampling = Resampling.of(n_boot=2, seed=0, n_jobs=n_jobs, progress=progress)
        return influence(self._analysis, method, resampling)


def _rows_of_pieces(analysis: Analysis, pieces: Sequence[Any]) -> list[Array]:
    """For each closed range of time, the mask of the panel's rows within it."""
    is_sequence = isinstance(pieces, list | tuple | np.ndarray)
    if not is_sequence or len(pieces) < 2 or any(np.shape(piece) != (2,) for piece in pieces):
        raise ValueError("pieces must be two or more closed ranges of time, like [(1, 4), (3, 6)].")
    labels = analysis.study.dataset.visit_labels
    visit = analysis.fit.panel.visit
    # An end between two visits can be placed only if the visits' labels are sorted.
    if not labels.is_monotonic_increasing and not all(end in labels for piece in pieces for end in piece):
        raise ValueError(f"The ends of the pieces must be among the visits {list(labels)}.")
    masks = []
    for piece in pieces:
        try:
            start, stop = labels.slice_locs(*piece)
        except TypeError:
            raise ValueError(f"The ends of the pieces must be times like {labels[0]!r}, not {piece!r}.") from None
        masks.append((visit >= start) & (visit < stop))
    return masks
