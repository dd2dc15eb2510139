"""The model class and the formula function of the mixed model for repeated measures."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from robustgee._analysis.study import Study
from robustgee._data import reading
from robustgee._data.dataset import Dataset
from robustgee._data.formula.bars import split_repeated
from robustgee._data.formula.text import Environment, scope_of, sides
from robustgee._data.inputs.arguments import PerRow
from robustgee._data.inputs.response import read_response
from robustgee._data.inputs.rows import column_of
from robustgee._data.inputs.visits import with_order_of_numbers
from robustgee._estimators.mmrm.specification import RepeatedSpecification
from robustgee._models.keywords import checks_keywords
from robustgee._models.mixed import REMLModel
from robustgee._pickling import pickled_as
from robustgee._results.mmrm import MMRMResults
from robustgee._typing import Column, Data, Downweight, Missing, Subset, Values
from robustgee.norms._resolve import NormLike

_NEEDS_VISITS = (
    "An MMRM needs each row's subject and visit. Give groups= and time=, or add a term like us(visit | subject)."
)


@pickled_as("RobustMMRM")
class RobustMMRM(REMLModel[MMRMResults]):
    """The mixed model for repeated measures, with rows weighted by their conditional residuals.

    This class takes arrays. To use formulas, call :func:`robustgee.formula.api.robust_mmrm`. The default estimator is
    this package's own, and has not been peer reviewed.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups, time : array_like
        Each row's subject and visit. Here and in ``cov_by``, pandas objects are matched by their index.
    cov_struct, scale_by, cov_by, norm, downweight, missing
        See :func:`robustgee.formula.api.robust_mmrm`, and give arrays in place of column names.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.RobustMMRM(data.distance, data[["const", "age"]], data.subject, data.age, norm="least_squares")
    >>> model.fit().params.round(1).to_dict()
    {'const': 16.5, 'age': 0.7}
    """

    _results_class = MMRMResults

    @checks_keywords
    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        time: Values | None = None,
        *,
        cov_struct: str | None = None,
        scale_by: Literal["visit"] | None = None,
        cov_by: Values | None = None,
        norm: NormLike | None = None,
        downweight: Downweight = "rows",
        missing: Missing = "drop",
    ) -> None:
        specification = RepeatedSpecification.of(cov_struct, scale_by, norm, downweight)
        if isinstance(time, pd.Series):
            time = with_order_of_numbers(time)
        dataset = self._dataset_of(endog, exog, PerRow(groups, time, cov_by=cov_by), missing, read_response)
        if not dataset.has_time:
            raise ValueError(_NEEDS_VISITS)
        self._expose(Study.of(specification, dataset, missing))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data | None = None,
        subset: Subset | None = None,
        *,
        groups: Column | None = None,
        time: Column | None = None,
        cov_by: Column | None = None,
        missing: Missing = "drop",
        eval_env: Environment | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from a formula, as :func:`robustgee.formula.api.robust_mmrm` does.

        Parameters
        ----------
        formula : str
            The model for the mean, written as in statsmodels, and any term for the covariance, written as in R's mmrm.
        data : DataFrame, dict or Polars frame, optional
            The data, with one row for each subject and visit.
        subset, groups, time, cov_by, missing, eval_env
            See :func:`robustgee.formula.api.robust_mmrm`.
        **options
            The other options, which go to the constructor.
        """
        if isinstance(data, str):
            raise TypeError("An MMRM takes the data second: (formula, data, groups='subject', time='visit').")
        left, right = sides(formula)
        fixed, repeated = split_repeated(right)
        if repeated is not None:
            given = {"groups": groups, "cov_by": cov_by, "cov_struct": options.get("cov_struct")}
            for name, value in given.items():
                if value is not None and not (isinstance(value, str) and value == getattr(repeated, name)):
                    raise ValueError(
                        f"The formula's {repeated.cov_struct}(...) takes the place of {name}=. Leave one out."
                    )
            formula = f"{left} ~ {fixed}"
            groups = repeated.groups
            cov_by = repeated.cov_by
            options["cov_struct"] = repeated.cov_struct
            time = repeated.time if time is None else time
        if groups is None or time is None:
            raise ValueError(_NEEDS_VISITS)
        per_row = PerRow(groups, time, cov_by=cov_by)
        scope = scope_of(eval_env)
        dataset = reading.from_formula(formula, data, per_row, subset, missing, scope, has_planned_visits=True)
        if repeated is not None:
            _check_same_visits(dataset, repeated.time)
        return cls._of_dataset(dataset, missing=missing, **options)


def _check_same_visits(dataset: Dataset, name: str) -> None:
    """Raise unless a column has one value at each time, and another at every other."""
    assert dataset.frame is not None
    codes = pd.factorize(column_of(dataset.frame, name, "The formula"))[0]
    n_visits = len(dataset.visit_times)
    if not len(np.unique(codes * n_visits + dataset.visit)) == n_visits == codes.max() + 1:
        raise ValueError(f"time must have one value for each value of {name!r}, the formula's visit. Leave one out.")


@checks_keywords
def robust_mmrm(
    formula: str,
    data: Data | None = None,
    subset: Subset | None = None,
    *,
    groups: Column | None = None,
    time: Column | None = None,
    cov_struct: str | None = None,
    scale_by: Literal["visit"] | None = None,
    cov_by: Column | None = None,
    norm: NormLike | None = None,
    downweight: Downweight = "rows",
    missing: Missing = "drop",
    eval_env: Environment | None = None,
) -> RobustMMRM:
    """Build the mixed model for repeated measures (MMRM) of a trial, in a form that resists outlying values.

    With ``norm="least_squares"`` it is the REML fit of SAS's PROC MIXED and of R's mmrm. Either fit allows for dropout
    that depends on earlier responses. For the tests that an analysis plan names, call ``fit("kenward_roger")`` or
    ``fit("satterthwaite")``.

    Parameters
    ----------
    formula : str
        The model for the mean, written as in statsmodels. A term in the notation of R's mmrm, such as
        ``us(AVISIT | USUBJID)`` or ``ar1h(AVISIT | ARM / USUBJID)``, takes the place of ``groups``, ``time``,
        ``cov_struct``, ``scale_by`` and ``cov_by``.
    data : DataFrame, dict or Polars frame, optional
        The data, in any order. A missed visit may have no row, or a row with a missing response.
    groups : str, list of str or array_like
        Each row's subject.
    time : str or array_like
        Each row's planned visit: a number, ordered categories, or text such as "Week 12" whose labels differ only in a
        number. Text in the formula that labels the visits is put in this order.
    cov_struct : str, optional
        "unstructured", which is the default, "toeplitz", "antedependence", "ar1" or "exchangeable". Those go by the
        order of the visits, and "sp_exp" is AR(1) in the times themselves. There may be at most 30 visits, except under
        the last three with one variance.
    scale_by : None or "visit"
        With "visit", each visit has a variance of its own. The unstructured covariance always has.
    cov_by : str or array_like, optional
        A column, such as the arm, whose levels each have a covariance of their own.
    norm : str or Norm, optional
        The score function. The default is ``Hampel(2.5, 2.5, 4.5)``, and "least_squares" gives the classical MMRM.
    downweight : "rows" or "both"
        With "rows", every subject counts, and a value is down-weighted only if it contradicts its subject's others.
        With "both", a subject whose level is far out is down-weighted too.
    subset, missing, eval_env
        See :func:`robust_gee`.

    Notes
    -----
    The default estimator is this package's own, and has not been peer reviewed.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> model = smf.robust_mmrm("distance ~ male * C(age)", dental, groups="subject", time="age", norm="least_squares")
    >>> model.fit("kenward_roger").df_inference.round().unique().tolist()
    [25.0]
    """
    return RobustMMRM.from_formula(**locals())
