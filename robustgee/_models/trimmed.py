"""The model class and the formula function of the trimmed fit, which has a high breakdown point."""

from __future__ import annotations

from robustgee._data.formula.text import Environment
from robustgee._data.inputs.arguments import PerRow
from robustgee._estimators.trimmed.specification import TrimmedSpecification
from robustgee._families.choice import FamilyChoice, FamilyLike
from robustgee._families.links import LinkLike
from robustgee._models.base import RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._pickling import pickled_as
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Column, Data, Missing, Subset, Values
from robustgee.cov_struct._resolve import StructureLike


@pickled_as("TrimmedGEE")
class TrimmedGEE(RobustModel[RobustGEEResults]):
    """A GEE that withstands many outliers and bad leverage points, for Gaussian, Poisson and gamma responses.

    This class takes arrays. To use a formula, call :func:`robustgee.formula.api.trimmed_gee`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    time, family, link, cov_struct, missing, offset, exposure, weights, freq_weights, dep_data, keep, refine
        See :func:`robustgee.formula.api.trimmed_gee`, and give arrays in place of column names.
    dropout, dropout_cap
        See :class:`RobustGEE`.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.TrimmedGEE(data.distance, data[["const", "age"]], data.subject, data.age, cov_struct="exchangeable")
    >>> model.fit().params.round(1).to_dict()
    {'const': 16.8, 'age': 0.6}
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
        keep: float | None = None,
        refine: bool = True,
        dropout: str | None = None,
        dropout_cap: float | None = None,
    ) -> None:
        specification = TrimmedSpecification.of(FamilyChoice.of(family, link), cov_struct, keep, refine)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights, dep_data)
        self._read(specification, endog, exog, per_row, missing, dropout, dropout_cap)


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
    """Build a GEE that withstands many outliers and bad leverage points, starting from a trimmed fit.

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
        It may be "gaussian", which is the default, "poisson" or "gamma".
    link, cov_struct, dep_data, dropout, dropout_cap
        See :func:`robust_gee`.
    keep : float, optional
        The share of the rows that trimming keeps, from 0.5 to 1. The default is 0.5, which resists the most outliers.
        That costs no efficiency, since the last step takes back every row that fits. Under ``refine=False`` the
        default is 0.75.
    refine : bool
        With True, the fit ends with a bias-corrected step that uses Tukey's biweight. False gives the published
        algorithm of Herawati and Nisa (2017), which is biased for skewed families and whose standard errors are too
        small.

    References
    ----------
    Herawati, N. and Nisa, K. (2017). A robust procedure for GEE model. Far East Journal of Mathematical Sciences
    102(3), 645-654.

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
    return TrimmedGEE.from_formula(**locals())
