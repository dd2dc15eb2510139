"""The model class and the formula function of the robust linear mixed model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np

from robustgee._analysis.study import Study
from robustgee._data import reading
from robustgee._data.formula.text import Environment, scope_of
from robustgee._data.inputs.arguments import PerRow, column_to_read
from robustgee._data.random_formulas import RandomFormulas
from robustgee._data.reading import RandomArrays
from robustgee._estimators.generalized.specification import GeneralizedSpecification
from robustgee._estimators.mixed.specification import MixedSpecification
from robustgee._families.choice import FamilyChoice, FamilyLike, names_gaussian, response_reader
from robustgee._families.links import LinkLike
from robustgee._inference.covariance.resampling import Resampling
from robustgee._messages import true_or_false
from robustgee._models.base import Results, RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._pickling import pickled_as
from robustgee._results.mixed import MixedResults
from robustgee._typing import Column, CovType, Data, Downweight, Missing, ScaleBy, Subset, Values
from robustgee.norms import Norm
from robustgee.norms._resolve import NormLike


class REMLModel(RobustModel[Results]):
    """The models whose covariance is fitted by REML, or by maximum likelihood."""

    @checks_keywords
    def fit(
        self,
        cov_type: CovType | None = None,
        maxiter: int | None = None,
        start_params: Values | Mapping[str, float] | None = None,
        dep_updates: int | None = None,
        seed: int = 0,
        n_jobs: int = 1,
        *,
        n_boot: int = 1000,
        progress: bool = True,
        reml: bool = True,
    ) -> Results:
        """Fit the model.

        Parameters
        ----------
        cov_type : str, optional
            The covariance of the fixed effects, named as in :meth:`RobustGEE.fit`. The default is the small-sample
            sandwich. "satterthwaite" and "kenward_roger" give the covariance that the model itself implies, with the
            degrees of freedom of lmerTest and pbkrtest, or for an MMRM of SAS and mmrm. They suit few groups, but
            need the model's covariance to be right.
            If crossed effects leave no independent groups, "satterthwaite" is the default.
        start_params : array_like or dict, optional
            The fixed effects at which to start.
        dep_updates : None
            It must be None, because the fixed effects and the variances are estimated together.
        maxiter, seed, n_jobs, n_boot, progress
            See :meth:`RobustGEE.fit`.
        reml : bool
            Whether the variances allow for the estimation of the fixed effects, as in REML. False leaves that
            allowance out, as maximum likelihood does. A family other than the Gaussian always has maximum likelihood.
        """
        options = self._options(maxiter, dep_updates, seed)
        options = replace(options, reml=true_or_false("reml", reml))
        resampling = Resampling.of(n_boot, seed, n_jobs, progress)
        return self._results(options, start_params, None, cov_type, resampling)

    @property
    def norm(self) -> Norm:
        """The score function."""
        return cast(MixedSpecification, self._study.specification).norm


@pickled_as("RobustMixedLM")
class RobustMixedLM(REMLModel[MixedResults]):
    """A linear mixed model that weights rows by their conditional residuals, and subjects by their random effects.

    This class takes arrays. To use formulas, call :func:`robustgee.formula.api.robust_mixedlm`. The default estimator
    is this package's own, and has not been peer reviewed.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix of the fixed effects, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    exog_re : array_like, optional
        The design matrix of the correlated random effects. The default is an intercept, unless there is ``exog_vc``.
    exog_vc : dict, optional
        The variance components. Each key is a name, and its value gives each row's label within its subject. The
        components may be nested or crossed.
    time, offset, weights, freq_weights, var_weights, missing, serial, scale_by, norm, refine, downweight
        See :func:`robustgee.formula.api.robust_mixedlm`, and give arrays in place of column names.
    family, link, exposure
        See :func:`robustgee.formula.api.robust_mixedlm`, and give arrays in place of column names.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.RobustMixedLM(data.distance, data[["const", "age"]], data.subject)
    >>> model.fit().fe_params.round(1).to_dict()
    {'const': 17.3, 'age': 0.6}
    """

    _results_class = MixedResults

    @checks_keywords
    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        exog_re: Values | None = None,
        exog_vc: Mapping[str, Values] | None = None,
        *,
        time: Values | None = None,
        offset: Values | None = None,
        weights: Values | None = None,
        freq_weights: Values | None = None,
        missing: Missing = "drop",
        serial: Literal["ar1"] | None = None,
        norm: NormLike | None = None,
        refine: bool = True,
        downweight: Downweight = "both",
        var_weights: Values | None = None,
        scale_by: ScaleBy | None = None,
        family: FamilyLike | None = None,
        link: LinkLike | None = None,
        exposure: Values | None = None,
    ) -> None:
        is_gaussian = names_gaussian(family)
        scale_column = column_to_read(scale_by)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights, None, var_weights, scale_column)
        random = RandomArrays(exog_re, exog_vc, is_gaussian)
        dataset = self._dataset_of(endog, exog, per_row, missing, response_reader(family), random)
        gaussian = MixedSpecification.of(dataset, serial, norm, refine, downweight, scale_by)
        if is_gaussian and not FamilyChoice.of(family, link).law(dataset, np.arange(0)).is_linear:
            raise ValueError("A Gaussian mixed model has the identity link. Leave link out, or use robust_gee.")
        specification = gaussian if is_gaussian else GeneralizedSpecification.of(gaussian, family, link)
        self._expose(Study.of(specification, dataset, missing))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data | None = None,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Subset | None = None,
        *,
        groups: Column | None = None,
        time: Column | None = None,
        offset: Column | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        var_weights: Column | None = None,
        exposure: Column | None = None,
        missing: Missing = "drop",
        eval_env: Environment | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from formulas, as :func:`robustgee.formula.api.robust_mixedlm` does.

        Parameters
        ----------
        formula : str
            The fixed effects, written as in statsmodels, and any random effects, written as in lme4.
        data : DataFrame, dict or Polars frame, optional
            The data, with one row for each observation.
        groups, re_formula, vc_formula, subset, time, offset, weights, freq_weights, var_weights, missing, eval_env
            See :func:`robustgee.formula.api.robust_mixedlm`.
        exposure : str or array_like, optional
            See there too.
        **options
            The other options, which go to the constructor.
        """
        if isinstance(data, str):
            raise TypeError(
                "A mixed model takes the data second, as in smf.mixedlm: (formula, data, groups='subject')."
            )
        scope = scope_of(eval_env)
        fixed, random = RandomFormulas.of(formula, re_formula, vc_formula, groups, data, scope)
        if groups is None:
            groups = random.first_grouping
        scale_column = cls._take_scale_column(options)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights, None, var_weights, scale_column)
        random = replace(random, has_errors=names_gaussian(options.get("family")))
        reader = response_reader(options.get("family"))
        dataset = reading.from_formula(fixed, data, per_row, subset, missing, scope, random, reader)
        return cls._of_dataset(dataset, missing=missing, **options)


@checks_keywords
def robust_mixedlm(
    formula: str,
    data: Data | None = None,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Subset | None = None,
    *,
    groups: Column | None = None,
    time: Column | None = None,
    offset: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    missing: Missing = "drop",
    eval_env: Environment | None = None,
    serial: Literal["ar1"] | None = None,
    norm: NormLike | None = None,
    refine: bool = True,
    downweight: Downweight = "both",
    var_weights: Column | None = None,
    scale_by: ScaleBy | None = None,
    family: FamilyLike | None = None,
    link: LinkLike | None = None,
    exposure: Column | None = None,
) -> RobustMixedLM:
    """Build a mixed model that resists outlying rows, outlying subjects and bad leverage points.

    Write the random effects in the formula as for lme4, or give them as for statsmodels' ``mixedlm``, whose order the
    arguments have. The variances describe the bulk of the data. Where there are independent groups, the standard errors
    come from the small-sample sandwich, which holds even if the random effects are misspecified.

    Parameters
    ----------
    formula : str
        The fixed effects, written as in statsmodels, and any random effects, written as in lme4:
        ``"y ~ week * arm + (week | site/id) + (1 | rater)"``. A double bar makes the effects uncorrelated, and ``a:b``
        after the bar stands for the combinations of two columns. The factors may be nested or crossed.
    data : DataFrame, dict or Polars frame, optional
        The data, with one row for each observation, in any order.
    re_formula : str, optional
        The correlated random effects, like ``"~ week"``. The default is a random intercept. As in statsmodels, there
        is none by default if there is a ``vc_formula``, and ``"1"`` restores it.
    vc_formula : dict, optional
        The variance components within subjects, like ``{"class": "0 + C(class)"}``, or ``{"slope": "0 + week"}`` for
        an uncorrelated slope.
    groups : str, list of str or array_like, optional
        Each row's subject, which is the outermost level of the random effects. If the formula has the random effects,
        the groups add none, and are needed only to name independent groups that are larger than every factor.
    subset, time, offset, exposure, weights, freq_weights, missing, eval_env
        See :func:`robust_gee`.
    serial : None or "ar1"
        With "ar1", the errors are autoregressive in ``time``, within the innermost groups. The factors must be nested.
    norm : str or Norm, optional
        The score function. The default is ``Hampel(2.5, 2.5, 4.5)``, or "huber" under ``refine=False``.
        "least_squares" gives the classical mixed model.
    refine : bool
        With True, rows are weighted by their conditional residuals, and subjects by their random effects. False gives
        the estimator of Gill (2000), which applies Huber's loss to whitened residuals and resists outliers less.
    downweight : "both" or "rows"
        With "both", a subject or any other level whose random effects are far out is down-weighted as a whole, as are
        single rows. With "rows", every level counts in full, which suits a trial in which some subjects may respond
        strongly.
    var_weights : str or array_like, optional
        Each row's error variance is divided by this, as by lmer's ``weights``. For a row that is a mean, it is the
        number of values.
    scale_by : "visit", "mean", str or array_like, optional
        What the spread of the errors depends on. "visit", or a column with at most 20 values, gives each value a spread
        of its own, as nlme's ``varIdent`` does. "mean" makes it a power of the fitted value with its random effects, as
        ``varPower`` does. A column with more values makes it a power of that column.
    family : str or Family, optional
        "gaussian", which is the default, "binomial", "poisson", "negative_binomial", "gamma" or "ordinal". Under any
        but the first, the coefficients are subject-specific, and the variances are fitted by maximum likelihood.
    link : str or Link, optional
        For "binomial" and "ordinal", "logit", which is the default, "probit", "cloglog" or "loglog". Counts and amounts
        have the log link.

    Notes
    -----
    The default estimator, ``refine=True``, is this package's own, and has not been peer reviewed. The manual describes
    it and measures it by simulation. The references are for ``refine=False`` only, which follows the account of
    Gill's estimator in section 2.3.1 of Cucos (2002).

    References
    ----------
    Cucos, D. R. (2002). On Rank-Based Considerations for Generalized Linear Models and Generalized Estimating Equation
    Models. PhD dissertation, Western Michigan University.

    Gill, P. S. (2000). A robust mixed linear model analysis for longitudinal data. Statistics in Medicine 19, 975-987.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
    >>> dental.loc[results.robust_weights.nsmallest(2).index, "subject"].sort_values().tolist()
    ['M09', 'M13']
    """
    return RobustMixedLM.from_formula(**locals())
