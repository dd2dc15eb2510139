"""The results of a mixed model."""

from collections.abc import Hashable
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from robustgee._data.dataset import RandomTerms
from robustgee._data.nesting import nesting_of
from robustgee._estimators.mixed.solver import MixedSolver
from robustgee._messages import number
from robustgee._numerics.linalg import to_correlation
from robustgee._pickling import pickled_as
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.summary import Table
from robustgee._typing import Array, Labelled

# Correlations whose matrix has an eigenvalue under this are on their boundary.
_SINGULAR = 1e-6


@pickled_as("MixedResults")
class MixedResults(RobustGEEResults):
    """The results of a mixed model.

    ``params`` are the fixed effects alone, and ``scale`` is the variance of the errors. As for the other estimators,
    ``fittedvalues``, ``resid`` and ``predict`` leave out the random effects; ``subject_fittedvalues`` has them.
    """

    @property
    def _terms(self) -> RandomTerms:
        return cast(RandomTerms, self._dataset.random)

    @property
    def fe_params(self) -> Labelled:
        """The fixed effects, which are ``params``."""
        return self.model.data.wrap_output(self.params, "columns")

    @property
    def bse_fe(self) -> Labelled:
        """Their standard errors, which are ``bse``."""
        return self.model.data.wrap_output(self.bse, "columns")

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects of ``re_formula``. The intercept has the name of ``groups``."""
        return pd.DataFrame(self.cov_struct.cov_re, self._terms.correlated, self._terms.correlated, copy=True)

    @property
    def vcomp(self) -> Array:
        """The variance components of ``vc_formula``, in the alphabetical order of their names."""
        return self.cov_struct.vcomp.copy()

    @property
    def serial_correlation(self) -> float | None:
        """Under ``serial="ar1"``, the correlation of errors that are one typical step apart."""
        return self.cov_struct.dep_params

    @property
    def reml(self) -> bool:
        """Whether the variances allow for the fixed effects."""
        return self._analysis.options.reml

    @cached_property
    def _effects(self) -> Array:
        fit = self._analysis.fit
        return cast(MixedSolver, fit.solver).predicted_effects(fit.panel, fit.solution)

    @property
    def subject_fittedvalues(self) -> pd.Series:
        """The fitted means plus each row's predicted random effects."""
        fit = self._analysis.fit
        return self._analysis.study.row_series(
            fit.solution.mean + (self._effects * fit.panel.effects).sum(axis=1), "fitted"
        )

    @property
    def random_effects_series(self) -> pd.Series:
        """The predicted random effects, indexed by subject and effect."""
        panel, terms, dataset, parts = self._analysis.fit.panel, self._terms, self._dataset, []
        levels, groups = [0] * len(terms.correlated) + terms.levels, nesting_of(panel).groups
        for column, (name, level) in enumerate(zip(terms.correlated + terms.components, levels, strict=True)):
            first, names = np.unique(groups[level].code, return_index=True)[1], name
            if level and panel.levels is not None:
                names = f"{name}[" + dataset.level_labels[level - 1][panel.levels[first, level - 1]].map(str) + "]"
            parts.append(
                pd.DataFrame({"code": panel.subject[first], "effect": names, "value": self._effects[first, column]})
            )
        table = pd.concat(parts).sort_values("code", kind="stable")
        index = pd.MultiIndex.from_arrays([dataset.subject_labels[table.code], table.effect])
        return pd.Series(table.value.to_numpy(), index, name="random_effect")

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The same as statsmodels has them: for each subject, a Series by effect."""
        effects = self.random_effects_series
        groups = effects.droplevel(0).rename_axis(None).rename(None).groupby(effects.index.codes[0], sort=False)
        return {effects.index.levels[0][code]: values for code, values in groups}

    def _more(self) -> tuple[list[Table], list[str]]:
        structure, terms = self.cov_struct, self._terms
        variances = dict(
            zip(terms.correlated + terms.components, [*structure.cov_re.diagonal(), *structure.vcomp], strict=True)
        )
        with np.errstate(all="ignore"):
            correlations = to_correlation(structure.cov_re)
        rows = [["", "variance", "std dev", *(f"corr {name}" for name in terms.correlated[:-1])]]
        for position, (name, variance) in enumerate([*variances.items(), ("Residual", structure.variance)]):
            own = correlations[position, :position] if position < len(correlations) else np.empty(0)
            cells = [name, number(variance), number(np.sqrt(variance)), *(f"{value:.3f}" for value in own)]
            rows.append(cells + [""] * (len(rows[0]) - len(cells)))
        notes = [f"The variances are estimated by {'REML' if self.reml else 'maximum likelihood'}."]
        at_zero = not all(variances.values())
        if at_zero or (len(correlations) and np.linalg.eigvalsh(correlations)[0] < _SINGULAR):
            notes.append(
                f"{'A variance is at zero' if at_zero else 'The random effects are perfectly correlated'}, on the "
                "boundary. The fixed effects and their tests stand; a model with fewer random effects would serve."
            )
        return [Table(rows, header=True)], notes
