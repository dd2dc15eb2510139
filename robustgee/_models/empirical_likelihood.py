"""The model class and the formula function of the empirical likelihood fit."""

from __future__ import annotations

from robustgee._data.formula.text import Environment
from robustgee._data.inputs.arguments import PerRow
from robustgee._estimators.el.specification import LikelihoodSpecification
from robustgee._families.choice import FamilyLike
from robustgee._models.base import RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._pickling import pickled_as
from robustgee._results.special import EmpiricalLikelihoodResults
from robustgee._typing import Column, Data, Missing, Subset, Values
from robustgee.cov_struct._resolve import StructureLike


@pickled_as("EmpiricalLikelihoodGEE")
class EmpiricalLikelihoodGEE(RobustModel[EmpiricalLikelihoodResults]):
    """Fan and Xu's efficient robust estimator of a linear mean and the covariance of the visits.

    It needs a few visits that are common to all subjects, though a subject may miss some. At each visit it needs more
    than twice as many subjects as there are visits.

    This class takes arrays. To use a formula, call :func:`robustgee.formula.api.el_gee`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    time, family, cov_struct, missing, offset, exposure, weights, freq_weights, refine
        See :func:`robustgee.formula.api.el_gee`, and give arrays in place of column names.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.EmpiricalLikelihoodGEE(data.distance, data[["const", "age"]], data.subject, data.age)
    >>> model.fit().params.round(1).to_dict()
    {'const': 17.0, 'age': 0.6}
    """

    _results_class = EmpiricalLikelihoodResults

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
        weights: Values | None = None,
        freq_weights: Values | None = None,
        refine: bool = True,
    ) -> None:
        specification = LikelihoodSpecification.of(family, cov_struct, refine)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights)
        self._read(specification, endog, exog, per_row, missing)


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
    """Build Fan and Xu's efficient robust estimator of a linear mean and the covariance of the visits.

    It needs a few visits that are common to all subjects, though a subject may miss some. At each visit it needs more
    than twice as many subjects as there are visits.

    Parameters
    ----------
    formula : str
        The model for the mean, written as in statsmodels, like ``"pain ~ t * placebo"``.
    groups : str, list of str or array_like
        Each row's subject, or several columns that identify it together.
    data : DataFrame, dict or Polars frame, optional
        The data, with one row for each observation, in any order.
    subset, time, offset, exposure, weights, freq_weights, missing, eval_env
        See :func:`robust_gee`.
    family : str or Family, optional
        It must be the Gaussian family with the identity link, which is the default.
    cov_struct : str or CovStruct, optional
        It can be left out, because the covariance of the visits is always estimated in full. A structure that is not
        a full matrix is an error.
    refine : bool
        With True, the mean, the weights and the covariance are iterated together. False gives the two-stage estimator
        of Fan and Xu (2018), which is less efficient.

    Notes
    -----
    Fan and Xu build on the generalised empirical likelihood that Bondell and Stefanski (2013) use for independent
    data. The manual lists the departures from Fan and Xu's paper.

    References
    ----------
    Bondell, H. D. and Stefanski, L. A. (2013). Efficient robust regression via two-stage generalized empirical
    likelihood. Journal of the American Statistical Association 108(502), 644-655.

    Fan, Y. and Xu, X. (2018). Efficient robust estimation of mean and covariance for longitudinal data. Chinese Journal
    of Applied Probability and Statistics 34(6), 598-612.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.el_gee("distance ~ age * male", "subject", dental, time="age").fit()
    >>> results.innovation_variances.round(1).tolist()
    [3.9, 2.3, 0.6, 1.7]
    """
    return EmpiricalLikelihoodGEE.from_formula(**locals())
