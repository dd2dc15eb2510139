"""RobustGrowthCurve: one weight for each subject's whole curve."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from robustgee._data.arguments import PerRow
from robustgee._estimators.growth.specification import GrowthSpecification
from robustgee._families.choice import FamilyLike
from robustgee._messages import checks_keywords
from robustgee._models.base import RobustModel
from robustgee._pickling import pickled_as
from robustgee._results.special import GrowthCurveResults
from robustgee._statsmodels.model import study_of, with_study
from robustgee._typing import Missing, Values
from robustgee.cov_struct._resolve import StructureLike


@pickled_as("RobustGrowthCurve")
class RobustGrowthCurve(RobustModel[GrowthCurveResults]):
    """Satoh, Yanagihara and Kamo's growth curve model, which down-weights whole subjects.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    endog, exog, groups : array_like
        The response, the design matrix and each row's subject. pandas objects are matched by index.
    time, family, cov_struct, missing, offset, exposure, weights, freq_weights, alpha
        As in :func:`robustgee.formula.api.growth_curve`, with arrays in place of column names.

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
        self._read(specification, endog, exog, PerRow(groups, time, offset, exposure, weights, freq_weights), missing)

    @classmethod
    def from_matrices(cls, Y: Values, A: Values, X: Values, alpha: float = 0.01) -> Self:
        """The model ``Y = A Theta X + E``, in the paper's notation.

        ``Y`` is subjects by visits, with NaN at missed visits. ``A`` is subjects by k between-subject
        covariates, and ``X`` is q within-subject terms by visits. The coefficients are Theta row by row.
        """
        responses, within = pd.DataFrame(Y), pd.DataFrame(X)
        between = pd.DataFrame(A)
        if isinstance(Y, pd.DataFrame) and isinstance(A, pd.DataFrame) and not between.index.equals(responses.index):
            between = between.loc[responses.index]
        (n_subjects, n_visits), labels = responses.shape, responses.index
        if len(between) != n_subjects or within.shape[1] != n_visits:
            raise ValueError(
                f"Y is {responses.shape}, so A needs {n_subjects} rows and X needs {n_visits} columns, "
                f"but they are {between.shape} and {within.shape}."
            )
        rows = between.columns if isinstance(A, pd.DataFrame) else [f"a{i}" for i in between.columns]
        terms = within.index if isinstance(X, pd.DataFrame) else [f"x{i}" for i in within.index]
        names = [f"{row}:{term}" for row in rows for term in terms]
        exog = pd.DataFrame(np.kron(between.to_numpy(float), within.to_numpy(float).T), columns=names)
        groups = pd.Series((labels if labels.is_unique else pd.RangeIndex(n_subjects)).repeat(n_visits), name="subject")
        time = pd.Categorical.from_codes(np.tile(np.arange(n_visits), n_subjects), responses.columns, ordered=True)
        model = cls(pd.Series(responses.to_numpy().ravel(), name="Y"), exog, groups, time, alpha=alpha)
        specification = GrowthSpecification.of(None, None, alpha)
        return with_study(
            model,
            replace(study_of(model), specification=replace(specification, within=within.to_numpy(float, copy=True))),
        )
