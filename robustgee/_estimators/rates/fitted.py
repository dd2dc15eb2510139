"""What a fit to counts or amounts says about its rows, its subjects' levels, and the variances of both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.fitted import UNKNOWN, Combinations, Effects, FittedModel
from robustgee._estimators.rates.judging import Judged
from robustgee._estimators.rates.model import RateModel
from robustgee._estimators.rates.rows import BETWEEN, WITHIN, WeightedRows
from robustgee._estimators.rates.scores import ThetaTerms
from robustgee._messages import NotAvailable
from robustgee._numerics.linalg import by_row, invert
from robustgee._typing import Array

# A level's prior variance is divided by, and so counts as at least this.
_LEAST_VARIANCE = 1e-12


def compared_with(rows: WeightedRows) -> Judged:
    """Each row with its conditional law, or with the population's if it loses more weight through its subject."""
    judged = rows.judged_rows
    subject_weights = rows.panel.expand(rows.subject_weights)
    is_by_own_weight = (rows.weights < subject_weights) | (subject_weights == 1)
    return Judged(
        judged.values,
        np.where(is_by_own_weight, judged.mean, rows.mean.values),
        np.where(is_by_own_weight, judged.dispersion, rows.marginal_dispersion),
    )


@dataclass(frozen=True, eq=False)
class FittedRates(FittedModel[Any]):
    model: RateModel

    @property
    def deviates(self) -> Array:
        return self.model.rows.law.deviates(*compared_with(self.model.rows))

    def tails(self) -> tuple[Array, Array]:
        values, mean, dispersion = compared_with(self.model.rows)
        cdf = self.model.rows.law.cdf
        return cdf(values - self.law.least_step(None), mean, dispersion), cdf(values, mean, dispersion)

    def conditional_rows(self) -> WeightedRows:
        return self.model.rows

    def effects(self) -> Effects:
        return _SubjectLevels(self.model)

    def draw(self, panel: Panel, predictor: Array, generator: np.random.Generator) -> Array:
        """A gamma factor for each subject and one for each row multiply the mean. A count is Poisson about that."""
        rows = self.model.rows

        def factors(variance: float, count: int) -> Array:
            variance = max(variance, _LEAST_VARIANCE)
            return generator.gamma(1 / variance, variance, count)

        levels = panel.expand(factors(rows.between, panel.n_subjects))
        values = np.exp(predictor) * levels * factors(rows.within, panel.n_rows)
        return generator.poisson(values).astype(float) if self.law.discrete else values

    def variance_errors(self) -> tuple[Array, Array, Array, Array]:
        """The variance between subjects, and that within them if it is estimated.

        The result holds their values, the model's standard errors, the sandwich's, and their degrees of freedom.
        """
        model = self.model
        panel = self.panel
        estimates_within = model.settings.estimates_within
        if estimates_within and panel.n_rows == panel.n_subjects:
            raise NotAvailable("With one row for each subject, the spread cannot be divided into two parts.")
        places = [BETWEEN, WITHIN] if estimates_within else [BETWEEN]
        with np.errstate(all="ignore"):
            terms = ThetaTerms(model.rows, model.standardize(DEFAULT_NORM)[0], model.curvature(), estimates_within)
            scores = terms.subject_scores()[:, places]
            inverse = invert(terms.bread()[np.ix_(places, places)])
        sandwich = len(scores) * (scores @ inverse).var(axis=0, ddof=1)
        assert model.influence is not None
        df = np.maximum([model.influence.df + 1, panel.n_rows - panel.n_subjects], 1)[: len(places)]
        return model.theta[places], np.sqrt(inverse.diagonal()), np.sqrt(sandwich), df


class _SubjectLevels(Effects):
    """The log of each subject's expected level U. A relative variance v of U is given as ``log(1 + v)``."""

    def __init__(self, model: RateModel) -> None:
        self._model = model
        self._rows = model.rows
        self.dispersion = model.rows.within

    def values(self, combinations: Combinations) -> Array:
        return _of_known(combinations, np.log(self._rows.levels.mean))

    def gradients(self, combinations: Combinations) -> Array:
        """A level makes up for a change in its subject's means, except for the share of it that the prior holds."""
        rows = self._rows
        prior_variances = np.maximum(rows.prior_variances, _LEAST_VARIANCE)
        prior_shares = np.minimum(rows.levels.mode * rows.levels.relative_variance / prior_variances, 1)
        made_up = _of_known(combinations, (1 - prior_shares) * (rows.prior_variances > 0))
        return -by_row(made_up, self._model.coef_terms.level_design[combinations.groups[0]])

    def covariances(self, first: Combinations, second: Combinations) -> Array:
        return _of_known(first, np.log1p(self._rows.levels.relative_variance)) * (first.groups[0] == second.groups[0])

    def prior_variances(self, combinations: Combinations, level: int) -> Array:
        return np.full(len(combinations.columns), np.log1p(self._rows.between))

    def of_fitted_rows(self) -> Array:
        return self._rows.panel.expand(np.log(self._rows.levels.mean))


def _of_known(combinations: Combinations, by_subject: Array) -> Array:
    """The value of each combination's subject, or zero if that is unknown."""
    subjects = combinations.groups[0]
    return np.where(subjects == UNKNOWN, 0, by_subject[subjects])
