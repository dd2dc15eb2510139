"""The Gaussian model on pseudo-data that stands for another family, by expectation propagation (Minka, 2001).

Each row has a pseudo-response with the error variance ``1 / tau``. From the other rows, the Gaussian model gives the
mean m and the variance v of the row's predictor. The pseudo-data are renewed so that, with the row, the predictor has
the mean and the variance that the true density would give it. The Gaussian scores of the coefficients and of the
variances are then those of the approximate likelihood.

With one random intercept, the same is done for each subject's intercept as a whole, and the scores are exact.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals
from robustgee._estimators.conditional.normal import FittedMean, NormalModel
from robustgee._estimators.conditional.subjects import consistency_constant, subject_deviates
from robustgee._estimators.conditional.weights import DEFAULT_NORM, LEAST_WEIGHT, Deviates, LevelDeviates, normal_mean
from robustgee._estimators.generalized.quadrature import Integral, Integrand
from robustgee._families.densities import Density
from robustgee._typing import Array
from robustgee.norms import Norm

# The nodes of the integral for a row, and for a subject's one intercept.
_ROW_NODES = 15
_SUBJECT_NODES = 25
#: The variance of a predictor, and the precision of a pseudo-response, count as at least this.
LEAST = 1e-8
# A row's pseudo-data move this share of the way in each round, since all the rows move at once.
_DAMPING = 0.8
# A level's effects are tried at these multiples of their estimate, since that may be far from their best value.
_SHARES_OF_EFFECTS = 2.0 ** np.arange(-4, 1)
# The loss of the weights is tabulated at these distances between neighbouring counts, in standard deviations.
_STEP_SIZES = np.linspace(0, 4, 21)


@cache
def _relative_losses() -> Array:
    """What the weights take from the expectation of ``z^2 - 1``, relative to that loss for a continuous response.

    The middle of a count's probability lies half a step from it, and the count is judged a whole step from there.
    """

    def loss(step: float) -> float:
        return normal_mean(lambda z: (1 - DEFAULT_NORM.weights(np.maximum(z - step / 2, 0)) ** 2) * (z**2 - 1))

    return np.array([loss(step) for step in _STEP_SIZES]) / loss(0)


class Integrals(NamedTuple):
    """What a pass over the rows gives: their new pseudo-data, and their (N, f) scores of the further parameters."""

    responses: Array
    precisions: Array
    further_scores: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class PseudoModel(NormalModel):
    """The errors have the variance ``theta[0] / tau``, and ``theta[0]`` stays at 1. ``law`` is the Gaussian.

    ``weights`` holds the rows' w. ``is_exact`` says that there is one random intercept, to be integrated as a whole.
    """

    density: Density
    responses: Array
    weights: Array
    is_exact: bool

    @property
    def precisions(self) -> Array:
        assert self.parameters.error_spread is not None
        return self.parameters.error_spread**-2

    @cached_property
    def weights_of_levels(self) -> Array:
        """For each row, the product of the weights of its levels."""
        product = np.ones(self.panel.n_rows)
        for layer, weights in self.level_weights.items():
            product *= weights[self.parameters.terms[layer].groups.code]
        return product

    def with_coef(self, coef: Array) -> Self:
        return replace(self, mean=FittedMean(coef, 1.0, self.responses - self.panel.predictor.value(coef)))

    def with_pseudo_data(
        self, responses: Array, precisions: Array, weights: Array, level_weights: dict[int, Array], theta: Array
    ) -> Self:
        """A row of weight w gets the added variance ``c (1 / w - 1)``, as in the Gaussian model."""
        added = (self.variances + 1 / precisions) * (1 / np.maximum(weights, LEAST_WEIGHT) - 1)
        parameters = replace(self.parameters, error_spread=precisions**-0.5)
        model = replace(self, responses=responses, weights=weights, parameters=parameters).with_coef(self.coef)
        return model.with_added(added, level_weights, theta)

    # Each row's predictor, given the other rows

    @cached_property
    def conditional(self) -> ConditionalResiduals:
        return self.precision.leave_one_out(self.mean.residuals[:, None])

    @cached_property
    def centres(self) -> Array:
        """m."""
        return self.responses - self.conditional.rows[:, 0]

    @cached_property
    def variances(self) -> Array:
        """v."""
        return np.maximum(self.precision.conditional_variances - 1 / self.precisions, LEAST)

    @cached_property
    def _shifts(self) -> Array:
        """How far each row's pseudo-response draws its predictor from m. The search for a mode starts there."""
        return self.conditional.rows[:, 0] * self.variances / (self.variances + 1 / self.precisions)

    # How far out the rows and levels are

    def deviates_of(self, density: Density) -> Array:
        start = self._shifts if density is self.density else np.zeros(len(self.centres))
        return Integrand(density, self.centres, self.variances).deviates(start)

    @cached_property
    def row_deviates(self) -> Array:
        """The z by which the rows are weighted. A count is first moved one step towards its prediction."""
        if not self.density.has_far_rows:
            return np.zeros(len(self.centres))
        moved = self.density.moved_towards(self.centres[:, None])
        return Integrand(moved, self.centres, self.variances).deviates(self._shifts)

    def usable_residuals(self, norm: Norm) -> Array:
        """A pseudo-response is huge wherever its density is nearly straight, and is no outlier for that."""
        return self.mean.residuals

    def standardize(self, norm: Norm) -> tuple[ConditionalResiduals, Deviates]:
        if not norm.downweights:
            return self.conditional, Deviates(np.zeros(len(self.centres)), {})
        levels = {layer: self._level_deviates(layer) for layer in self.weighted_layers}
        return self.conditional, Deviates(self.row_deviates, levels)

    def _level_deviates(self, layer: int) -> LevelDeviates:
        """The Gaussian model's, which overstate how far out a few rare events are. The likelihood bounds them."""
        totals = self.conditional.totals[layer]
        normal = subject_deviates(self.precision.levels[layer], totals, self.influences.get(layer), False)
        if normal.statistics.max() <= DEFAULT_NORM.a:
            return normal
        distances = np.minimum(normal.distances, self._likelihood_distances(layer))
        adjusted = normal.adjustments * distances
        return LevelDeviates(
            distances, adjusted, np.maximum(normal.statistics + adjusted - normal.adjusted_distances, 0)
        )

    def _likelihood_distances(self, layer: int) -> Array:
        """For each level, the root of the deviance that its own effects gain over none, without its best row."""
        term = self.parameters.terms[layer]
        levels = self.precision.levels[layer]
        totals = self.conditional.totals[layer]
        fitted = self.centres + self.variances * self.precision.diagonal * self.conditional.rows[:, 0]
        without = fitted[:, None] - term.groups.expand(term.design, levels.predicted_effects(totals))
        shifts = term.groups.expand(term.design, levels.estimated_effects(totals)) * _SHARES_OF_EFFECTS
        gains = self.density.log(without + shifts) - self.density.log(without)
        gains = np.where(self.weights[:, None] > 0, self.weights[:, None] * gains, 0)
        best = np.zeros((term.groups.count, len(_SHARES_OF_EFFECTS)))
        np.maximum.at(best, term.groups.code, gains)
        return np.sqrt(2 * np.fmax(term.groups.sums(gains) - best, 0).max(axis=1))

    # The consistency corrections

    def _row_kappas(self) -> Array | float:
        if not self.density.has_far_rows:
            return 0.0
        centres = self.centres[:, None]
        mean, variance = self.density.moments(centres)
        mean_slopes = (self.density.moments(centres + 1e-4)[0] - mean) / 1e-4
        steps = self.density.units() / np.sqrt(variance + mean_slopes**2 * self.variances[:, None])
        return consistency_constant(1) * np.interp(steps[:, 0], _STEP_SIZES, _relative_losses())

    def _level_kappa(self, layer: int) -> float:
        """A short series of bounded responses cannot be far out. So the correction follows the weight lost."""
        kappa = super()._level_kappa(layer)
        if not self.density.is_bounded:
            return kappa
        kappa_for_loss = consistency_constant(1) / (1 - normal_mean(DEFAULT_NORM.weights))
        return min(kappa, kappa_for_loss * float(np.mean(1 - self.precision.levels[layer].weights)))

    # The integrals

    def _of_rows(self) -> Integral:
        return Integrand(self.density, self.centres, self.variances).integral(self._shifts, _ROW_NODES)

    def _of_subjects(self, powers: Array) -> tuple[Integral, Array]:
        """The integral over each subject's intercept."""
        levels = self.precision.levels[0]
        variances = np.full(self.panel.n_subjects, max(self.theta[1:].sum(), LEAST))
        start = levels.predicted_effects(self.conditional.totals[0])[:, 0, 0]
        integrand = Integrand(self.density, self.panel.predictor.value(self.coef), variances, self.panel, powers)
        return integrand.integral(start, _SUBJECT_NODES), variances

    def integrals(self, weights: Array, is_robust: bool) -> Integrals:
        """The new pseudo-data, for rows that are to have these weights.

        They do not depend on the levels' weights, just as a row's do not depend on its own. A level whose responses are
        all zero would otherwise sink further the less weight it had.
        """
        model = self
        if self.weights_of_levels.min() < 1:
            model = self.with_added(self.precision.added_variances, {})
        responses, precisions, integral = model._by_subject(weights) if self.is_exact else model._by_row()
        scores = self.density.further_scores(integral.predictors, integral.chances)
        if is_robust and scores.size and self.density.has_far_rows:
            if self.is_exact:  # A row's score needs the posterior that has the row in full.
                scores = self.density.further_scores(*model._of_rows()[-2:])
            # The score is a share times (z^2 - 1) / 2, whose mean under the weights the correction restores.
            corrections = self.density.further_shares(self.centres, self.variances) * np.c_[self._row_kappas()]
            squares = DEFAULT_NORM.weights(self.row_deviates)[:, None] ** 2
            scores = np.where(squares > 0, squares * (scores + corrections), 0)
        return Integrals(responses, precisions, scores * self.weights_of_levels[:, None])

    def _by_row(self) -> tuple[Array, Array, Integral]:
        integral = self._of_rows()
        precisions = np.maximum(1 / integral.variance - 1 / self.variances, LEAST)
        # These are tau times the distance from m to the pseudo-response.
        pulls = integral.mean * (precisions + 1 / self.variances)
        pulls = _DAMPING * pulls + (1 - _DAMPING) * self.precisions * self.conditional.rows[:, 0]
        precisions = _DAMPING * precisions + (1 - _DAMPING) * self.precisions
        return self.centres + pulls / precisions, precisions, integral

    def _by_subject(self, weights: Array) -> tuple[Array, Array, Integral]:
        """Each row takes a share of its subject's precision, and the pseudo-response that gives its exact score."""
        panel = self.panel
        # An added variance leaves this share of a row's precision, so its density gets this power.
        powers = weights / (1 + (1 - weights) * self.precisions * self.variances)
        integral, variances = self._of_subjects(powers)
        scores, information = map(integral.average, self.density.slopes(integral.predictors))
        information = np.maximum(information, LEAST)
        of_subjects = np.maximum(1 / integral.variance - 1 / variances, LEAST)
        totals = panel.sums(powers * information)
        factors = np.divide(of_subjects, totals, out=np.ones(len(totals)), where=totals > LEAST)
        precisions = np.maximum(information * panel.expand(factors), LEAST)
        responses = panel.predictor.value(self.coef) + panel.expand(integral.mean)
        return responses + np.where(powers > 0, scores / precisions, 0), precisions, integral

    def log_likelihood(self) -> float:
        """No row or level may be down-weighted. The Gaussian likelihood is corrected by each row's true integral."""
        greatest = self.density.greatest_log().sum()
        if self.is_exact:
            return float(greatest + self._of_subjects(self.weights)[0].log.sum())
        variances = self.precision.conditional_variances
        of_pseudo_data = -(np.log(2 * np.pi * variances) + self.conditional.rows[:, 0] ** 2 / variances) / 2
        return float(greatest + super().log_likelihood() + (self._of_rows().log - of_pseudo_data).sum())
