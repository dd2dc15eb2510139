"""RobustGEE: M-estimation."""

from typing import Literal, cast, get_args

from robustgee._data.arguments import PerRow
from robustgee._data.curves import NonlinearMean
from robustgee._estimators.conditional.specification import DEFAULT_NORM, ConditionalSpecification
from robustgee._estimators.m.specification import MSpecification
from robustgee._families.choice import FamilyChoice, FamilyLike
from robustgee._families.links import LinkLike
from robustgee._messages import checks_keywords, choose
from robustgee._models.base import RobustModel
from robustgee._pickling import pickled_as
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Missing, Residuals, ScaleBy, Values
from robustgee.cov_struct._resolve import StructureLike
from robustgee.norms import Norm
from robustgee.norms._resolve import NormLike


@pickled_as("RobustGEE")
class RobustGEE(RobustModel[RobustGEEResults]):
    """GEE with bounded scores: M-estimation, for every family.

    Parameters
    ----------
    endog, exog, groups : array_like
        The response, the design matrix and each row's subject. pandas objects are matched by index.
    time, family, link, cov_struct, missing, offset, exposure, weights, freq_weights, dep_data
        As in :func:`robustgee.formula.api.robust_gee`, with arrays in place of column names.
    norm, scale_by, leverage, mean, residuals
        As there.
    dropout, dropout_cap
        As there. The formula knows the response, the columns of ``exog`` and the time by their names.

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
    ) -> None:
        is_conditional = choose("residuals", residuals, get_args(Residuals)) == "conditional"
        norm = (DEFAULT_NORM if is_conditional else "huber") if norm is None else norm
        marginal = MSpecification.of(FamilyChoice.of(family, link), cov_struct, norm, scale_by, leverage, mean)
        specification = ConditionalSpecification.of(marginal) if is_conditional else marginal
        self._read(
            specification,
            endog,
            exog,
            PerRow(groups, time, offset, exposure, weights, freq_weights, dep_data),
            missing,
            dropout,
            dropout_cap,
        )

    @property
    def norm(self) -> Norm:
        """The score function."""
        return cast(MSpecification | ConditionalSpecification, self._study.specification).norm
