"""The formula functions. Their signatures and docstrings are the interface that editors show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, overload

from robustgee._data.curves import NonlinearMean
from robustgee._data.formulas import Environment
from robustgee._estimators.rank.specification import Intercept, RankLeverage, Ties
from robustgee._families.choice import FamilyLike
from robustgee._families.links import LinkLike
from robustgee._messages import checks_keywords
from robustgee._models.empirical_likelihood import EmpiricalLikelihoodGEE
from robustgee._models.growth_curve import RobustGrowthCurve
from robustgee._models.mixed import RobustMixedLM
from robustgee._models.rank import RankGEE
from robustgee._models.robust import RobustGEE
from robustgee._models.trimmed import TrimmedGEE
from robustgee._typing import Column, Data, Missing, Residuals, ScaleBy, Subset
from robustgee.cov_struct._resolve import StructureLike
from robustgee.norms import RankScores
from robustgee.norms._resolve import NormLike, RankNorm, RankNormLike, resolve_norm


@overload
def robust_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    dep_data: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    norm: NormLike | None = None,
    scale_by: ScaleBy | None = None,
    leverage: Literal["mallows"] | None = None,
    mean: NonlinearMean | None = None,
    residuals: Residuals = "marginal",
    dropout: str | None = None,
    dropout_cap: float | None = None,
) -> RobustGEE: ...
@overload
def robust_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    dep_data: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    norm: RankNorm,
    scale_by: ScaleBy | None = None,
    leverage: RankLeverage | None = None,
    mean: NonlinearMean | None = None,
    intercept: Intercept | None = None,
    ties: Ties | None = None,
) -> RankGEE: ...
@checks_keywords
def robust_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    dep_data: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    norm: NormLike | RankNorm | None = None,
    scale_by: ScaleBy | None = None,
    leverage: Literal["mallows", "gr", "hbr"] | None = None,
    mean: NonlinearMean | None = None,
    residuals: Residuals = "marginal",
    dropout: str | None = None,
    dropout_cap: float | None = None,
    intercept: Intercept | None = None,
    ties: Ties | None = None,
) -> RobustGEE | RankGEE:
    """M-estimation: GEE with bounded scores, for every family.

    Parameters
    ----------
    formula : str
        As in statsmodels, like ``"pain ~ t * placebo"``. Successes out of trials are written
        ``"successes + failures ~ ..."``.
    groups : str, list of str or array_like
        Each row's subject, or several columns that identify it together. This and every other per-row
        argument is a column name, an array, or a Series, which is matched by index.
    data : DataFrame, dict or Polars frame, optional
        One row per observation, in any order. Without it, names come from the calling scope.
    time : str or array_like, optional
        Numbers, dates, durations or ordered categories. Without it, each subject's rows are evenly
        spaced visits in the order given.
    subset : array_like, optional
        A boolean mask, or index labels.
    family : str or Family
        "gaussian" (the default), "poisson", "binomial", "gamma", "inverse_gaussian", "negative_binomial"
        (which estimates alpha), "tweedie" for amounts with zeros (which estimates the power), "fractional" for
        proportions, "beta_binomial" for overdispersed successes, or a statsmodels family.
    link : str or Link, optional
        For a family given by name: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt". On a
        response of 0 and 1, ``family="poisson"`` gives risk ratios, and the identity link risk differences.
    cov_struct : str or CovStruct
        "independence" (the default), "exchangeable", "ar1", "stationary" (lag 1), "toeplitz" (every lag),
        "nested", "unstructured", "cholesky", an object from :mod:`robustgee.cov_struct`, or statsmodels' own.
    offset, exposure : str or array_like, optional
        Added to the predictor; the exposure after taking its log.
    weights : str or array_like, optional
        Case weights, which multiply each row's term in the equation. A row of weight 0 is dropped.
    freq_weights : str or array_like, optional
        Whole numbers: the row stands for this many rows of its subject, as in a table of counts.
    dep_data : str, list of str or array_like, optional
        For ``cov_struct="nested"``: the columns that label the levels within a subject, from outer to inner.
    missing : "drop" or "raise"
        What to do with a row that is missing in any column used.
    eval_env : int or mapping, optional
        Where the formula finds names that are not columns: so many frames above the caller, or in a mapping.
    residuals : "marginal" or "conditional"
        Whether a row is judged against the fitted mean, or given its subject's other rows as well. The
        second sees a value that is impossible for its subject but ordinary for the sample, and resists
        many outliers and bad leverage points. It needs the Gaussian family, and gains from a correlation.
    norm : str or Norm, optional
        The default is "huber" for marginal residuals, and ``Hampel(2.5, 2.5, 4.5)`` for conditional ones. Others:
        "tukey", "hampel", "median", "trimmed_mean" or "least_squares", an object from
        :mod:`robustgee.norms`, or a statsmodels ``RobustNorm``. A rank norm such as "wilcoxon" makes
        this :func:`rank_gee`, with that function's ``leverage``, ``intercept`` and ``ties``.
    scale_by : None, "visit" or "mean"
        Whether each visit has its own spread, or the spread is a power of the mean. Gaussian family only.
    leverage : None or "mallows"
        Whether to down-weight rows that are outlying in the continuous covariates.
    mean : NonlinearMean, optional
        A mean that is nonlinear in its parameters.
    dropout : str, optional
        For subjects who leave because of their earlier responses: the right-hand side of a logistic model, like
        ``"y + arm + C(week)"``. It is evaluated on each row before the last planned visit, for being seen again,
        and each row is weighted by one over its chance of not having left.
    dropout_cap : float, optional
        The largest dropout weight allowed.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> model = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct="exchangeable")
    >>> results = model.fit()
    >>> results.params.round(2).to_dict()
    {'Intercept': 17.62, 'age': 0.46, 'male': -0.96, 'age:male': 0.28}
    >>> results.subject_weights.idxmin()
    'M10'
    """
    is_rank = norm is not None and isinstance(resolve_norm(norm), RankScores)
    if is_rank and residuals != "marginal":
        raise ValueError("A rank norm takes marginal residuals only. For residuals='conditional', leave norm out.")
    of_ranks = {name: value for name, value in (("intercept", intercept), ("ties", ties)) if value is not None}
    if of_ranks and not is_rank:
        raise TypeError(f"robust_gee has no option {min(of_ranks)!r} with this norm. It belongs to rank_gee.")
    own: dict[str, Any] = of_ranks if is_rank else {"residuals": residuals}
    if dropout is not None or dropout_cap is not None:
        own |= {"dropout": dropout, "dropout_cap": dropout_cap}
    return (RankGEE if is_rank else RobustGEE).from_formula(
        formula,
        groups,
        data,
        subset,
        time,
        offset,
        exposure,
        family=family,
        link=link,
        cov_struct=cov_struct,
        weights=weights,
        freq_weights=freq_weights,
        dep_data=dep_data,
        missing=missing,
        eval_env=eval_env,
        norm=norm,
        scale_by=scale_by,
        leverage=leverage,
        mean=mean,
        **own,
    )


@checks_keywords
def rank_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    dep_data: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    norm: RankNormLike = "wilcoxon",
    scale_by: ScaleBy | None = None,
    leverage: RankLeverage | None = None,
    intercept: Intercept = "signed_rank",
    mean: NonlinearMean | None = None,
    ties: Ties = "auto",
) -> RankGEE:
    """GEE that minimises a rank dispersion, for continuous responses.

    Parameters
    ----------
    formula, groups, data, subset, time, family, link, cov_struct, dep_data, missing, eval_env
        As in :func:`robust_gee`.
    offset, exposure, weights, freq_weights
        The same, and so are ``scale_by`` and ``mean``. The gamma and inverse Gaussian
        families supply a link and a variance function only: the fit describes the centre of the responses,
        which is below a skewed mean.
    norm : str or RankScores
        "wilcoxon", "normal_scores", or :class:`robustgee.norms.RankScores` of any score function.
    leverage : None, "gr" or "hbr"
        Weights against outlying covariates. "hbr" spares those that fit the model; it takes Wilcoxon
        scores, a linear predictor, no case weights and at most 20,000 rows.
    intercept : "signed_rank" or "median"
        How the residuals are centred. The first is more efficient, and the second suits skewed errors.
    ties : "auto", "spread" or "exact"
        "spread" treats each response as spread evenly over its rounding cell, which scores on a scale of whole
        numbers need. "exact" ranks the values as they are. "auto" spreads where the rounding is coarse.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.rank_gee("distance ~ age * male", "subject", dental, time="age", cov_struct="ar1").fit()
    >>> round(results.tau, 2)
    2.14
    """
    return RankGEE.from_formula(
        formula,
        groups,
        data,
        subset,
        time,
        offset,
        exposure,
        family=family,
        link=link,
        cov_struct=cov_struct,
        weights=weights,
        freq_weights=freq_weights,
        dep_data=dep_data,
        missing=missing,
        eval_env=eval_env,
        norm=norm,
        scale_by=scale_by,
        leverage=leverage,
        intercept=intercept,
        mean=mean,
        ties=ties,
    )


@checks_keywords
def trimmed_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    dep_data: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    keep: float | None = None,
    refine: bool = True,
    dropout: str | None = None,
    dropout_cap: float | None = None,
) -> TrimmedGEE:
    """GEE that withstands many outliers and bad leverage points, for Gaussian, Poisson and gamma responses.

    Parameters
    ----------
    formula, groups, data, subset, time, family, link, cov_struct, dep_data, missing, eval_env
        As in :func:`robust_gee`.
    offset, exposure, weights, freq_weights, dropout, dropout_cap
        The same.
    keep : float, optional
        The share of rows that trimming keeps, from 0.5 to 1. The default is 0.5, which resists the most
        outliers and costs no efficiency, since every row that fits is taken back. It is 0.75 under
        ``refine=False``.
    refine : bool
        True finishes with a bias-corrected biweight step. False is Herawati and Nisa's published
        algorithm, which is biased for skewed families and whose standard errors are too small.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> model = smf.trimmed_gee("distance ~ age * male", "subject", dental, time="age", cov_struct="exchangeable")
    >>> results = model.fit()
    >>> results.robust_weights.idxmin()
    48
    """
    return TrimmedGEE.from_formula(
        formula,
        groups,
        data,
        subset,
        time,
        offset,
        exposure,
        family=family,
        link=link,
        cov_struct=cov_struct,
        weights=weights,
        freq_weights=freq_weights,
        dep_data=dep_data,
        missing=missing,
        eval_env=eval_env,
        keep=keep,
        refine=refine,
        dropout=dropout,
        dropout_cap=dropout_cap,
    )


@checks_keywords
def el_gee(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    refine: bool = True,
) -> EmpiricalLikelihoodGEE:
    """Fan and Xu's efficient robust estimator of a linear mean and its visit covariance.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    formula, groups, data, subset, time, offset, exposure, family, cov_struct, weights, freq_weights, missing, eval_env
        As in :func:`robust_gee`. The family is Gaussian, and the covariance is estimated in full.
    refine : bool
        True iterates the mean, weights and covariance together. False is the paper's two-stage
        estimator, which is less efficient.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.el_gee("distance ~ age * male", "subject", dental, time="age").fit()
    >>> results.innovation_variances.round(1).tolist()
    [3.9, 2.3, 0.6, 1.7]
    """
    return EmpiricalLikelihoodGEE.from_formula(
        formula,
        groups,
        data,
        subset,
        time,
        offset,
        exposure,
        family=family,
        cov_struct=cov_struct,
        weights=weights,
        freq_weights=freq_weights,
        missing=missing,
        eval_env=eval_env,
        refine=refine,
    )


@checks_keywords
def growth_curve(
    formula: str,
    groups: Column,
    data: Data | None = None,
    subset: Subset | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    *,
    family: FamilyLike | None = None,
    cov_struct: StructureLike | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    alpha: float = 0.01,
) -> RobustGrowthCurve:
    """Satoh, Yanagihara and Kamo's growth curve model, which down-weights whole subjects.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    formula, groups, data, subset, time, offset, exposure, family, cov_struct, weights, freq_weights, missing, eval_env
        As in :func:`robust_gee`. The family is Gaussian, and the covariance is estimated in full.
    alpha : float
        The tail of the fitted distribution of distances in which a subject has no weight.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.growth_curve("distance ~ age * male", "subject", dental, time="age").fit()
    >>> results.params.round(3).tolist()
    [17.974, 0.468, 0.56, 0.178]
    >>> round(results.cutoff, 3)
    15.672
    """
    return RobustGrowthCurve.from_formula(
        formula,
        groups,
        data,
        subset,
        time,
        offset,
        exposure,
        family=family,
        cov_struct=cov_struct,
        weights=weights,
        freq_weights=freq_weights,
        missing=missing,
        eval_env=eval_env,
        alpha=alpha,
    )


@checks_keywords
def robust_mixedlm(
    formula: str,
    data: Data | None = None,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Subset | None = None,
    *,
    groups: Column,
    time: Column | None = None,
    offset: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    serial: Literal["ar1"] | None = None,
    norm: NormLike | None = None,
    refine: bool = True,
) -> RobustMixedLM:
    """A linear mixed model that resists outlying rows, outlying subjects and bad leverage points.

    The arguments are in the order of ``smf.mixedlm``. The variances describe the bulk of the data, and standard
    errors are the small-sample sandwich, which holds even if the random effects are wrong.

    Parameters
    ----------
    formula, data, subset, groups, time, offset, weights, freq_weights, missing, eval_env
        As in :func:`robust_gee`. ``groups`` is the outermost level.
    re_formula : str, optional
        The correlated random effects, like ``"~ week"``. The default is an intercept; as in statsmodels, it is
        none if there is a ``vc_formula``, and ``"1"`` restores it.
    vc_formula : dict, optional
        Variance components within subjects, like ``{"class": "0 + C(class)"}``, or ``{"slope": "0 + week"}`` for
        an uncorrelated slope. They must be nested, not crossed.
    serial : None or "ar1"
        Whether the errors are autoregressive in ``time``, within the innermost groups.
    norm : str or Norm, optional
        The default is ``Hampel(2.5, 2.5, 4.5)``, or "huber" under ``refine=False``. "least_squares" gives the
        classical mixed model.
    refine : bool
        False is Gill's estimator, which applies Huber's loss to whitened residuals and resists less.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
    >>> dental.loc[results.robust_weights.nsmallest(2).index, "subject"].sort_values().tolist()
    ['M09', 'M13']
    """
    return RobustMixedLM.from_formula(
        formula,
        data,
        re_formula,
        vc_formula,
        subset,
        groups=groups,
        time=time,
        offset=offset,
        weights=weights,
        freq_weights=freq_weights,
        missing=missing,
        eval_env=eval_env,
        serial=serial,
        norm=norm,
        refine=refine,
    )
