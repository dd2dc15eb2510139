"""The model class and the formula function of rank-based estimation."""

from __future__ import annotations

from typing import cast

from robustgee._data.formula.text import Environment
from robustgee._data.inputs.arguments import PerRow, column_to_read
from robustgee._data.predictors.curves import NonlinearMean
from robustgee._estimators.rank.specification import Intercept, RankLeverage, RankSpecification, Ties
from robustgee._families.choice import FamilyChoice, FamilyLike
from robustgee._families.links import LinkLike
from robustgee._models.base import RobustModel
from robustgee._models.keywords import checks_keywords
from robustgee._pickling import pickled_as
from robustgee._results.special import RankGEEResults
from robustgee._typing import Column, Data, Missing, ScaleBy, Subset, Values
from robustgee.cov_struct._resolve import StructureLike
from robustgee.norms import RankScores
from robustgee.norms._resolve import RankNormLike


@pickled_as("RankGEE")
class RankGEE(RobustModel[RankGEEResults]):
    """A GEE that minimises a dispersion of the residuals based on their ranks, for continuous responses.

    This class takes arrays. To use a formula, call :func:`robustgee.formula.api.rank_gee`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones if an intercept is wanted.
    groups : array_like
        Each row's subject. Here and in the other arguments, pandas objects are matched by their index.
    time, family, link, cov_struct, missing, offset, exposure, weights, freq_weights, dep_data
        See :class:`RobustGEE`.
    norm, scale_by, leverage, intercept, mean, ties
        See :func:`robustgee.formula.api.rank_gee`, and give arrays in place of column names.

    Examples
    --------
    >>> import robustgee as rg
    >>> data = rg.datasets.load_dental().assign(const=1)
    >>> model = rg.RankGEE(data.distance, data[["const", "age"]], data.subject, data.age, cov_struct="ar1")
    >>> model.fit().params.round(1).to_dict()
    {'const': 17.2, 'age': 0.6}
    """

    _results_class = RankGEEResults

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
        norm: RankNormLike = "wilcoxon",
        scale_by: ScaleBy | None = None,
        leverage: RankLeverage | None = None,
        intercept: Intercept = "signed_rank",
        mean: NonlinearMean | None = None,
        ties: Ties = "auto",
    ) -> None:
        family_choice = FamilyChoice.of(family, link)
        specification = RankSpecification.of(family_choice, cov_struct, norm, scale_by, leverage, intercept, mean, ties)
        per_row = PerRow(
            groups, time, offset, exposure, weights, freq_weights, dep_data, scale_by=column_to_read(scale_by)
        )
        self._read(specification, endog, exog, per_row, missing)

    @property
    def norm(self) -> RankScores:
        """The score function."""
        return cast(RankSpecification, self._study.specification).norm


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
    """Build a GEE that minimises a dispersion of the residuals based on their ranks, for continuous responses.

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
    family, link
        See :func:`robust_gee`. Here the gamma and inverse Gaussian families supply only a link and a
        variance function. The fit then describes the centre of the responses, which is below their skewed mean.
    cov_struct, dep_data, scale_by, mean
        See :func:`robust_gee`.
    norm : str or RankScores
        The scores of the ranks: "wilcoxon", "normal_scores", or :class:`robustgee.norms.RankScores` of any score
        function.
    leverage : None, "gr" or "hbr"
        The weights against outlying covariates. "gr" down-weights every row that has them, and "hbr" (high breakdown)
        spares those rows that fit the model. "hbr" needs Wilcoxon scores, a linear predictor, no case weights and at
        most 20,000 rows.
    intercept : "signed_rank" or "median"
        How the residuals are centred. The first is more efficient, and the second suits skewed errors.
    ties : "auto", "spread" or "exact"
        "spread" treats each response as uniformly distributed over the interval that rounds to it, which scores on a
        scale of whole numbers need. "exact" ranks the values as they are. "auto" chooses "spread" where the rounding
        is coarse.

    Notes
    -----
    The estimator follows Cucos (2002), and minimises the dispersion of Jaeckel (1972) in the whitened residuals. The
    "hbr" weights follow Chang et al. (1999). The manual lists the departures from these sources.

    References
    ----------
    Chang, W. H., McKean, J. W., Naranjo, J. D. and Sheather, S. J. (1999). High-breakdown rank regression. Journal of
    the American Statistical Association 94, 205-219.

    Cucos, D. R. (2002). On Rank-Based Considerations for Generalized Linear Models and Generalized Estimating Equation
    Models. PhD dissertation, Western Michigan University.

    Jaeckel, L. A. (1972). Estimating regression coefficients by minimizing the dispersion of the residuals. The Annals
    of Mathematical Statistics 43, 1449-1458.

    Examples
    --------
    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> results = smf.rank_gee("distance ~ age * male", "subject", dental, time="age", cov_struct="ar1").fit()
    >>> round(results.tau, 2)
    2.14
    """
    return RankGEE.from_formula(**locals())
