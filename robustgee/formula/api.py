"""All of ``statsmodels.formula.api``, and the five robust estimators."""

from typing import Any

import statsmodels.formula.api as _statsmodels
from statsmodels.formula.api import *  # noqa: F403

from robustgee._models.empirical_likelihood import EmpiricalLikelihoodGEE as _EmpiricalLikelihoodGEE
from robustgee._models.growth_curve import RobustGrowthCurve as _RobustGrowthCurve
from robustgee._models.rank import RankGEE as _RankGEE
from robustgee._models.robust import RobustGEE as _RobustGEE
from robustgee._models.trimmed import TrimmedGEE as _TrimmedGEE
from robustgee.norms import RankScores as _RankScores
from robustgee.norms._resolve import resolve_norm as _resolve_norm

__all__ = ["el_gee", "growth_curve", "rank_gee", "robust_gee", "trimmed_gee"]
__all__ += _statsmodels.__all__


def robust_gee(formula: str, groups: Any, data: Any = None, *args: Any, **options: Any) -> _RobustGEE | _RankGEE:
    """M-estimation: GEE with bounded scores, for every family.

    Parameters
    ----------
    formula : str
        As in statsmodels, like ``"pain ~ t * placebo"``. Successes out of trials are written
        ``"successes + failures ~ ..."``.
    groups : str or array_like
        Each row's subject. This and every other per-row argument is a column name, an array, or a
        Series, which is matched by index.
    data : DataFrame, dict or Polars frame, optional
        One row per observation, in any order. Without it, names come from the calling scope.
    time : str or array_like, optional
        Numbers, dates, durations or ordered categories. Without it, each subject's rows are evenly
        spaced visits in the order given.
    subset : array_like, optional
        A boolean mask, or index labels.
    family : str or Family
        "gaussian" (the default), "poisson", "binomial", "gamma", "inverse_gaussian", "negative_binomial"
        (which estimates alpha), or a statsmodels family with any valid link.
    cov_struct : str or CovStruct
        "independence" (the default), "exchangeable", "ar1", "stationary", "unstructured", "cholesky", an
        object from :mod:`robustgee.cov_struct`, or statsmodels' object of the same name.
    offset, exposure : str or array_like, optional
        Added to the predictor; the exposure after taking its log.
    weights : str or array_like, optional
        Case weights, which multiply each row's term in the equation. A row of weight 0 is dropped.
    missing : "drop" or "raise"
        What to do with a row that is missing in any column used.
    norm, scale_by, leverage, mean
        See :class:`robustgee.RobustGEE`. A rank norm such as "wilcoxon" gives a :class:`robustgee.RankGEE`.
    """
    is_rank = isinstance(_resolve_norm(options.get("norm", "huber")), _RankScores)
    return (_RankGEE if is_rank else _RobustGEE).from_formula(formula, groups, data, *args, **options)


def rank_gee(formula: str, groups: Any, data: Any = None, *args: Any, **options: Any) -> _RankGEE:
    """Rank-based GEE. It takes the common arguments of :func:`robust_gee`, and more.

    See :class:`robustgee.RankGEE`.
    """
    return _RankGEE.from_formula(formula, groups, data, *args, **options)


def trimmed_gee(formula: str, groups: Any, data: Any = None, *args: Any, **options: Any) -> _TrimmedGEE:
    """High-breakdown GEE. It takes the common arguments of :func:`robust_gee`, ``keep`` and ``refine``.

    See :class:`robustgee.TrimmedGEE`.
    """
    return _TrimmedGEE.from_formula(formula, groups, data, *args, **options)


def el_gee(formula: str, groups: Any, data: Any = None, *args: Any, **options: Any) -> _EmpiricalLikelihoodGEE:
    """Mean and covariance by empirical likelihood. It takes the common arguments of :func:`robust_gee`, and ``refine``.

    See :class:`robustgee.EmpiricalLikelihoodGEE`.
    """
    return _EmpiricalLikelihoodGEE.from_formula(formula, groups, data, *args, **options)


def growth_curve(formula: str, groups: Any, data: Any = None, *args: Any, **options: Any) -> _RobustGrowthCurve:
    """A growth curve with subject weights. It takes the common arguments of :func:`robust_gee`, and ``alpha``.

    See :class:`robustgee.RobustGrowthCurve`.
    """
    return _RobustGrowthCurve.from_formula(formula, groups, data, *args, **options)
