"""The model class and the formula function of the robust growth curve."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from robustgee._data.formula.text import Environment
from robustgee._data.inputs.arguments import PerRow
from robustgee._estimators.growth.specification import GrowthSpecification
from robustgee._families.choice import FamilyLike
from robustgee._models.base import RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._pickling import pickled_as
from robustgee._results.special import GrowthCurveResults
from robustgee._statsmodels.model import study_of, with_study
from robustgee._typing import Column, Data, Missing, Subset, Values
from robustgee.cov_struct._resolve import StructureLike


@pickled_as("RobustGrowthCurve")
class RobustGrowthCurve(RobustModel[GrowthCurveResults]):
    """Satoh, Yanagihara and Kamo's growth curve model, which down-weights whole subjects.

    It needs a few visits that are common to all subjects, though a subject may miss some. At each visit it needs more
    than twice as many subjects as there are visits.

    This class takes arrays. To use a formula, call :func:`robustgee.formula.api.growth_curve`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    time, family, cov_struct, missing, offset, exposure, weights, freq_weights, alpha
        See :func:`robustgee.formula.api.growth_curve`, and give arrays in place of column names.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.RobustGrowthCurve(data.distance, data[["const", "age"]], data.subject, data.age)
    >>> model.fit().params.round(1).to_dict()
    {'const': 17.8, 'age': 0.5}
    """

    _results_class = GrowthCurveResults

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
        alpha: float = 0.01,
    ) -> None:
        specification = GrowthSpecification.of(family, cov_struct, alpha)
        per_row = PerRow(groups, time, offset, exposure, weights, freq_weights)
        self._read(specification, endog, exog, per_row, missing)

    @classmethod
    def from_matrices(cls, Y: Values, A: Values, X: Values, alpha: float = 0.01) -> Self:
        """Build the model ``Y = A Theta X + E`` from its matrices, in the notation of Satoh, Yanagihara and Kamo.

        Parameters
        ----------
        Y : array_like
            The responses, with a row for each subject and a column for each visit. A missed visit is NaN.
        A : array_like
            The between-subject covariates, with a row for each subject. If both ``Y`` and ``A`` are DataFrames, their
            rows are matched by index.
        X : array_like
            The within-subject terms, with a row for each term and a column for each visit.
        alpha : float
            See :func:`robustgee.formula.api.growth_curve`.

        Returns
        -------
        RobustGrowthCurve
            The model, whose coefficients are the entries of Theta, row by row.

        Examples
        --------
        >>> import robustgee as rg
        >>> Y = rg.datasets.load_dental().pivot(index="subject", columns="age", values="distance")
        >>> A = [[1, subject.startswith("M")] for subject in Y.index]
        >>> X = [[1, 1, 1, 1], [8, 10, 12, 14]]
        >>> rg.RobustGrowthCurve.from_matrices(Y, A, X).fit().params.round(2).to_dict()
        {'a0:x0': 17.97, 'a0:x1': 0.47, 'a1:x0': 0.56, 'a1:x1': 0.18}
        """
        responses = pd.DataFrame(Y)
        within = pd.DataFrame(X)
        between = pd.DataFrame(A)
        if isinstance(Y, pd.DataFrame) and isinstance(A, pd.DataFrame) and not between.index.equals(responses.index):
            between = between.loc[responses.index]
        n_subjects, n_visits = responses.shape
        if len(between) != n_subjects or within.shape[1] != n_visits:
            raise ValueError(
                f"Y is {responses.shape}, so A needs {n_subjects} rows and X needs {n_visits} columns, "
                f"but they are {between.shape} and {within.shape}."
            )
        between_names = between.columns if isinstance(A, pd.DataFrame) else [f"a{i}" for i in between.columns]
        within_names = within.index if isinstance(X, pd.DataFrame) else [f"x{i}" for i in within.index]
        names = [f"{covariate}:{term}" for covariate in between_names for term in within_names]

        # With a row for each visit of each subject, the design is the Kronecker product of A and X'.
        exog = pd.DataFrame(np.kron(between.to_numpy(float), within.to_numpy(float).T), columns=names)
        endog = pd.Series(responses.to_numpy().ravel(), name="Y")
        subjects = responses.index if responses.index.is_unique else pd.RangeIndex(n_subjects)
        groups = pd.Series(subjects.repeat(n_visits), name="subject")
        time = pd.Categorical.from_codes(np.tile(np.arange(n_visits), n_subjects), responses.columns, ordered=True)
        model = cls(endog, exog, groups, time, alpha=alpha)

        # The specification keeps X, which group_difference needs.
        specification = GrowthSpecification.of(None, None, alpha)
        specification = replace(specification, within=within.to_numpy(float, copy=True))
        return with_study(model, replace(study_of(model), specification=specification))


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
    """Build Satoh, Yanagihara and Kamo's robust growth curve model, which down-weights whole subjects.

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
    alpha : float
        A subject gets no weight if its distance from its fitted curve is in the upper tail of this probability, under
        the fitted distribution of the distances. A smaller value rejects fewer subjects.

    Notes
    -----
    The model is that of Potthoff and Roy (1964), and the estimator is that of Satoh, Yanagihara and Kamo. The manual
    lists the departures from the latter paper.

    References
    ----------
    Potthoff, R. F. and Roy, S. N. (1964). A generalized multivariate analysis of variance model useful especially for
    growth curve problems. Biometrika 51, 313-326.

    Satoh, K., Yanagihara, H. and Kamo, K. A robust estimation method for a growth curve model with balanced design.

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
    return RobustGrowthCurve.from_formula(**locals())
