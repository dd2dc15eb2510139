"""EmpiricalLikelihoodGEE: the mean and the visit covariance together."""

from robustgee._data.arguments import PerRow
from robustgee._estimators.el.specification import LikelihoodSpecification
from robustgee._families.choice import FamilyLike
from robustgee._messages import checks_keywords
from robustgee._models.base import RobustModel
from robustgee._pickling import pickled_as
from robustgee._results.special import EmpiricalLikelihoodResults
from robustgee._typing import Missing, Values
from robustgee.cov_struct._resolve import StructureLike


@pickled_as("EmpiricalLikelihoodGEE")
class EmpiricalLikelihoodGEE(RobustModel[EmpiricalLikelihoodResults]):
    """Fan and Xu's efficient robust estimator of a linear mean and its visit covariance.

    It needs a few common visits, which subjects may miss, and over twice as many subjects at each visit
    as there are visits.

    Parameters
    ----------
    endog, exog, groups : array_like
        The response, the design matrix and each row's subject. pandas objects are matched by index.
    time, family, cov_struct, missing, offset, exposure, weights, freq_weights, refine
        As in :func:`robustgee.formula.api.el_gee`, with arrays in place of column names.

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
        self._read(specification, endog, exog, PerRow(groups, time, offset, exposure, weights, freq_weights), missing)
