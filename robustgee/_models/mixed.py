"""RobustMixedLM: random effects, on conditional residuals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self, cast

from robustgee._analysis.study import Study
from robustgee._data import reading
from robustgee._data.arguments import PerRow
from robustgee._data.formulas import Environment, scope_of
from robustgee._data.levels import RandomFormulas
from robustgee._estimators.mixed.specification import MixedSpecification
from robustgee._inference.resampling import Resampling
from robustgee._messages import checks_keywords, true_or_false
from robustgee._models.base import RobustModel
from robustgee._pickling import pickled_as
from robustgee._results.mixed import MixedResults
from robustgee._typing import Column, CovType, Data, Missing, Subset, Values
from robustgee.norms import Norm
from robustgee.norms._resolve import NormLike


@pickled_as("RobustMixedLM")
class RobustMixedLM(RobustModel[MixedResults]):
    """A linear mixed model that judges each row given its subject's others, and each subject by its effects.

    Parameters
    ----------
    endog, exog, groups : array_like
        The response, the design of the fixed effects and each row's subject.
    exog_re : array_like, optional
        The design of the correlated random effects. The default is an intercept, unless there is ``exog_vc``.
    exog_vc : dict, optional
        For each variance component, its name and each row's label within its subject.
    time, offset, weights, freq_weights, missing, serial, norm, refine
        As in :func:`robustgee.formula.api.robust_mixedlm`, with arrays in place of column names.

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
    ) -> None:
        per_row = PerRow(groups, time, offset, None, weights, freq_weights)
        dataset = reading.from_arrays(endog, exog, per_row, missing, reading.RandomArrays(exog_re, exog_vc))
        assert dataset.random is not None
        self._expose(Study.of(MixedSpecification.of(dataset.random, serial, norm, refine), dataset, missing))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data | None = None,
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        subset: Subset | None = None,
        *,
        groups: Column,
        time: Column | None = None,
        offset: Column | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        eval_env: Environment | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from formulas, as :func:`robustgee.formula.api.robust_mixedlm` does."""
        if isinstance(data, str):
            raise TypeError(
                "A mixed model takes the data second, as in smf.mixedlm: (formula, data, groups='subject')."
            )
        per_row, random = (
            PerRow(groups, time, offset, None, weights, freq_weights),
            RandomFormulas(re_formula, vc_formula),
        )
        dataset = reading.from_formula(formula, data, per_row, subset, missing, scope_of(eval_env), random)
        return cls(*reading.as_arrays(dataset), missing=missing, **options)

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
    ) -> MixedResults:
        """Fit the model. ``reml=False`` leaves out the allowance for the fixed effects, as maximum likelihood does.

        ``start_params`` are the fixed effects. The other options are those of :meth:`RobustGEE.fit`; the default
        standard errors are its small-sample sandwich, and ``cov_type="naive"`` gives the model's own.
        """
        options = replace(self._options(maxiter, dep_updates, seed), reml=true_or_false("reml", reml))
        return self._results(options, start_params, None, cov_type, Resampling.of(n_boot, seed, n_jobs, progress))

    @property
    def norm(self) -> Norm:
        """The score function."""
        return cast(MixedSpecification, self._study.specification).norm
