"""RobustGEE: M-estimation."""

from typing import Literal, cast

from robustgee._data.arguments import PerRow
from robustgee._data.curves import NonlinearMean
from robustgee._estimators.m.specification import MSpecification
from robustgee._families.choice import FamilyLike
from robustgee._messages import checks_keywords
from robustgee._models.base import RobustModel
from robustgee._pickling import pickled_as
from robustgee._results.results import RobustGEEResults
from robustgee._typing import Missing, ScaleBy, Values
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
    time, family, cov_struct, missing, offset, exposure, weights, freq_weights, norm, scale_by, leverage, mean
        As in :func:`robustgee.formula.api.robust_gee`, with arrays in place of column names.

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
        weights: Values | None = None,
        freq_weights: Values | None = None,
        norm: NormLike = "huber",
        scale_by: ScaleBy | None = None,
        leverage: Literal["mallows"] | None = None,
        mean: NonlinearMean | None = None,
    ) -> None:
        specification = MSpecification.of(family, cov_struct, norm, scale_by, leverage, mean)
        self._read(specification, endog, exog, PerRow(groups, time, offset, exposure, weights, freq_weights), missing)

    @property
    def norm(self) -> Norm:
        """The score function."""
        return cast(MSpecification, self._study.specification).norm
