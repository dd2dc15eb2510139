"""The model class and the formula function of M-estimation, on marginal or conditional residuals."""

from __future__ import annotations

from typing import Literal, cast, get_args, overload

from robustgee._data.formula.text import Environment
from robustgee._data.inputs.arguments import PerRow, column_to_read
from robustgee._data.predictors.curves import NonlinearMean
from robustgee._estimators.conditional.specification import ConditionalSpecification
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.m.specification import MARGINAL, MSpecification
from robustgee._estimators.ordinal.specification import OrdinalSpecification
from robustgee._estimators.rank.specification import RANK, Intercept, RankLeverage, Ties
from robustgee._estimators.specification import Specification
from robustgee._families.choice import FamilyChoice, FamilyLike, names_ordinal
from robustgee._families.links import LinkLike
from robustgee._messages import NotAvailable, choose
from robustgee._models.base import RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._models.rank import RankGEE
from robustgee._pickling import pickled_as
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Column, Data, Downweight, Missing, Residuals, ScaleBy, Subset, Values
from robustgee.cov_struct._resolve import StructureLike
from robustgee.norms import Norm, RankScores
from robustgee.norms._resolve import NormLike, RankNorm, resolve_norm


@pickled_as("RobustGEE")
class RobustGEE(RobustModel[RobustGEEResults]):
    """A GEE whose bounded scores limit the effect of outliers. This is M-estimation, for every family.

    This class takes arrays. To use a formula, call :func:`robustgee.formula.api.robust_gee`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    time, family, link, cov_struct, missing, offset, exposure, weights, freq_weights, dep_data
        See :func:`robustgee.formula.api.robust_gee`, and give arrays in place of column names.
    norm, scale_by, leverage, mean
        See the same function.
    residuals, downweight
        See the same function. The estimator of ``residuals="conditional"`` is this package's own, and has not been
        peer reviewed.
    dropout, dropout_cap
        See the same function. The dropout formula may use the names of the response, the columns of
        ``exog`` and the time.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.RobustGEE(data.distance, data[["const", "age"]], data.subject, data.age, cov_struct="exchangeable")
    >>> model.fit().params.round(1).to_dict()
    {'const': 16.9, 'age': 0.6}
    """

    _results_class = RobustGEEResults

    @checks_keywords
    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        time: Values | None = None,
        family: FamilyLike | None = None,
        cov_struct: StructureLike | None = None,
        missing: Missing = "drop",
        offset: Values | None = None,
        exposure: Values | None = None,
        *,
        link: LinkLike | None = None,
        weights: Values | None = None,
        freq_weights: Values | None = None,
        dep_data: Values | None = None,
        norm: NormLike | None = None,
        scale_by: ScaleBy | None = None,
        leverage: Literal["mallows"] | None = None,
        mean: NonlinearMean | None = None,
        residuals: Residuals = "marginal",
        dropout: str | None = None,
        dropout_cap: float | None = None,
        downweight: Downweight = "both",
    ) -> None:
        is_conditional = choose("residuals", residuals, get_args(Residuals)) == "conditional"
        specification: Specification
        if names_ordinal(family):
            given = {
                "norm": norm is not None,
                "scale_by": scale_by is not None,
                "mean": mean is not None,
                "residuals": is_conditional,
                "downweight": downweight != "both",
            }
            specification = OrdinalSpecification.of(link, cov_struct, leverage, given)
        else:
            if norm is None:
                norm = DEFAULT_NORM if is_conditional else "huber"
            marginal = MSpecification.of(FamilyChoice.of(family, link), cov_struct, norm, scale_by, leverage, mean)
            MARGINAL.check(downweight=downweight != "both" and not is_conditional)
            specification = (
                ConditionalSpecification.of(marginal, downweight, cov_struct is None) if is_conditional else marginal
            )
        per_row = PerRow(
            groups, time, offset, exposure, weights, freq_weights, dep_data, scale_by=column_to_read(scale_by)
        )
        self._read(specification, endog, exog, per_row, missing, dropout, dropout_cap)

    @property
    def norm(self) -> Norm:
        """The score function."""
        if "norm" not in self._study.specification.accepted.options:
            raise NotAvailable("This model has no norm, since its link sets its scores. Use family.link.")
        return cast(MSpecification | ConditionalSpecification, self._study.specification).norm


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
    downweight: Downweight = "both",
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
    downweight: Downweight = "both",
    intercept: Intercept | None = None,
    ties: Ties | None = None,
) -> RobustGEE | RankGEE:
    """Build a GEE whose bounded scores limit the effect of outliers. This is M-estimation, for every family.

    Parameters
    ----------
    formula : str
        The model for the mean, written as in statsmodels, like ``"pain ~ t * placebo"``. Successes out of trials are
        written as ``"successes + failures ~ ..."``.
    groups : str, list of str or array_like
        Each row's subject, or several columns that identify it together. Those are not nested levels: with
        ``["site", "id"]``, the subjects of one site are taken as independent. This and every other argument with a
        value for each row may be a column name, an array, or a Series, which is matched by its index.
    data : DataFrame, dict or Polars frame, optional
        The data, with one row for each observation, in any order. Without it, names come from the calling scope.
    subset : array_like, optional
        The rows to use, as a boolean mask or as labels of the index.
    time : str or array_like, optional
        Each row's time, as numbers, dates, durations or ordered categories. Without it, each subject's rows are taken
        as evenly spaced visits in the order given.
    offset, exposure : str or array_like, optional
        The offset, and the log of the exposure, are added to the linear predictor.
    family : str or Family, optional
        The default is "gaussian". The others are "poisson", "binomial", "gamma", "inverse_gaussian",
        "negative_binomial" (which estimates alpha), "tweedie" for amounts with zeros (which estimates the power),
        "fractional" for proportions, and "beta_binomial" for overdispersed successes. A statsmodels family is
        accepted too. "ordinal" fits the cumulative model to an ordered Categorical, or to the order of any numbers,
        and returns :class:`~robustgee.OrdinalResults`. It takes no ``norm``, ``scale_by``, ``mean`` or ``residuals``.
    link : str or Link, optional
        The link of a family that is given by name: "identity", "log", "logit", "probit", "cloglog", "loglog", "inverse"
        or "sqrt". For a response of 0 and 1, ``family="poisson"`` gives risk ratios, and the identity link gives risk
        differences. The ordinal family takes "logit", which is its default, "probit", "cloglog" and "loglog".
    cov_struct : str or CovStruct, optional
        The working structure. The default is "independence". The others are "exchangeable", "ar1", "stationary"
        (lag 1), "toeplitz" (every lag), "nested", "unstructured" and "cholesky". An object from
        :mod:`robustgee.cov_struct`, or one of statsmodels' own, is accepted too.
    weights : str or array_like, optional
        Case weights, which multiply each row's term in the estimating equation. A row of weight 0 is dropped.
    freq_weights : str or array_like, optional
        Whole numbers that say how many rows of its subject each row stands for, as in a table of counts.
    dep_data : str, list of str or array_like, optional
        For ``cov_struct="nested"``, the columns that label the levels within a subject, from outer to inner.
    missing : "drop" or "raise"
        What to do with a row that has a missing value in any column that the model uses.
    eval_env : int or mapping, optional
        Where the formula finds the names that are not columns: this many frames above the caller, or in a mapping.
    norm : str or Norm, optional
        The score function. The default is "huber" for marginal residuals, and ``Hampel(2.5, 2.5, 4.5)`` for
        conditional ones. The others are "tukey", "hampel", "median", "trimmed_mean" and "least_squares". An object
        from :mod:`robustgee.norms`, or a statsmodels ``RobustNorm``, is accepted too. With a rank norm such as
        "wilcoxon", this function is :func:`rank_gee`, and takes that function's values of ``leverage``.
    scale_by : None, "visit", "mean", str or array_like
        With "visit", each visit has its own standard deviation. With "mean", the standard deviation is a power of the
        mean. It also takes a column, such as the arm. If that has up to 20 values, each gets a standard deviation of
        its own. If it has more, they must be positive, and the standard deviation is a power of them. All these need
        the Gaussian family.
    leverage : None or "mallows"
        With "mallows", rows that are outlying in the continuous covariates are down-weighted.
    mean : NonlinearMean, optional
        A mean that is nonlinear in its parameters.
    residuals : "marginal" or "conditional"
        A marginal residual compares a row with its fitted mean. A conditional residual compares it with what its
        subject's other rows predict as well. That detects a value which is impossible for its subject but ordinary
        for the sample, and it resists many outliers and bad leverage points. Conditional residuals gain from a
        working correlation. They need the Gaussian family, or "poisson", "negative_binomial" or "gamma" with the log
        link and the exchangeable or independence structure. Those three return a ``RandomInterceptResults``. See the
        Notes.
    downweight : "both" or "rows"
        For conditional residuals. With "both", a subject whose level is far out is down-weighted as a whole, as are
        single rows. With "rows", every subject counts in full, which suits a trial in which some subjects may respond
        strongly.
    dropout : str, optional
        For subjects who leave because of their earlier responses, the right-hand side of a logistic model for being
        seen again, like ``"y + arm + C(week)"``. It is evaluated on each row before the last planned visit. Each row
        is then weighted by one over the chance that its subject has not left.
    dropout_cap : float, optional
        The largest dropout weight that is allowed.
    intercept, ties : str, optional
        Use only with a rank norm. See :func:`rank_gee`.

    Returns
    -------
    RobustGEE or RankGEE
        The model, which is a ``RankGEE`` under a rank norm. Call its ``fit`` method to estimate it.

    Notes
    -----
    With marginal residuals, the estimating equation is Jung and Therneau's robust form of that of Liang and Zeger
    (1986). Families other than the Gaussian get the bias correction of Cantoni and Ronchetti (2001). Under
    independence, the dropout weights give the equation of Robins, Rotnitzky and Zhao (1995).

    The estimator of ``residuals="conditional"`` is this package's own, and has not been peer reviewed. The manual
    describes it and measures it by simulation.

    References
    ----------
    Cantoni, E. and Ronchetti, E. (2001). Robust inference for generalized linear models. Journal of the American
    Statistical Association 96, 1022-1030.

    Jung, S.-H. and Therneau, T. M. Regression analysis of longitudinal data based on M-estimates.

    Liang, K. Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear models. Biometrika 73,
    13-22.

    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1995). Analysis of semiparametric regression models for repeated
    outcomes in the presence of missing data. Journal of the American Statistical Association 90, 106-121.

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
    options = dict(locals())
    # Each of the two model classes has options that the other lacks.
    of_ranks = {name: options.pop(name) for name in ("intercept", "ties")}
    of_others = {name: options.pop(name) for name in ("residuals", "downweight", "dropout", "dropout_cap")}
    if norm is None or not isinstance(resolve_norm(norm), RankScores):
        MARGINAL.check(TypeError, **of_ranks)
        return RobustGEE.from_formula(**options, **of_others)
    RANK.check(residuals=residuals != "marginal")
    RANK.check(TypeError, downweight=downweight != "both", dropout=dropout is not None or dropout_cap is not None)
    return RankGEE.from_formula(**options, **{name: value for name, value in of_ranks.items() if value is not None})
