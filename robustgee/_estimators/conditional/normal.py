"""The normal model at one value of its coefficients, variance parameters and weights.

This is all that the iteration needs to know of the response's distribution: how far out each row and subject is, and
the scores and information of the unknowns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.crossed import CrossedPrecision
from robustgee._estimators.conditional.covariance.errors import ResponseCovariance
from robustgee._estimators.conditional.covariance.matrix_errors import MatrixErrors
from robustgee._estimators.conditional.covariance.nested import NestedPrecision
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.covariance.precision import ConditionalResiduals, Precision
from robustgee._estimators.conditional.search.bounds import after_step, bounded_step
from robustgee._estimators.conditional.search.matrix_step import explained_cross_products, updated_structure
from robustgee._estimators.conditional.search.scoring import Derivatives
from robustgee._estimators.conditional.search.settling import MOST_ROWS, Subjects
from robustgee._estimators.conditional.subjects import (
    SubjectInfluence,
    consistency_constant,
    prediction_variances,
    subject_deviates,
)
from robustgee._estimators.conditional.weights import DEFAULT_NORM, LEAST_WEIGHT, Deviates, LevelDeviates, Weights
from robustgee._families.laws import Law
from robustgee._numerics.linalg import by_row, inverse_root, product, row_slices, times
from robustgee._typing import Array
from robustgee.norms import Norm

#: A residual beyond this many marginal standard deviations is absurd. It is replaced by zero and given no weight, so
#: that no size of outlier can reach the other rows through rounding.
ABSURD = 1e4

#: Errors have vanished if their variance is under this share of that about a row's prediction.
VANISHED = 1e-3
# The deviate that an absurd residual is given, at which every norm's weight is zero in effect.
_INFINITELY_FAR = 1e100
# A row whose weight is under this is reported as rejected, with a weight of exactly zero.
_REJECTED = 1e3 * LEAST_WEIGHT
# The constant of the consistency correction for a row.
_ROW_KAPPA = consistency_constant(1)

# Speed only: a subject is settled by itself for as long as one of its weights moves this far in a round.
_STILL_MOVING = 0.002
# A step in theta of this share of the errors' variance is about to move every weight that is neither 0 nor 1.
_FELT_STEP = 2e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """What stays the same throughout one fit."""

    #: The marginal standard deviation at the start. Residuals and variances are measured in this unit.
    unit: float
    #: Whether the variance parameters allow for the estimated coefficients.
    reml: bool
    #: Whether the working structure is held at its given values, so that only the scale and the spreads are estimated.
    holds_structure: bool
    #: Whether V is only a working covariance, so that the subjects' distances are rescaled by their median.
    is_working: bool
    #: Whether a subject can be down-weighted as a whole.
    weighs_subjects: bool
    #: Whether the levels of the other factors then can too.
    weighs_all_factors: bool = False
    #: Whether the subjects' weights allow for how few subjects there are. Only models saved by version 0.2 do not.
    allows_for_few: bool
    #: The variance of the errors is kept above this.
    least_variance: float = 0.0
    #: Columns that span the directions of theta along which V does not change.
    flat_directions: Array = field(default_factory=lambda: np.empty((0, 0)))


@dataclass(frozen=True, eq=False)
class FittedMean:
    """Some coefficients, the derivatives of their means in the predictor, and the residuals in the fit's unit."""

    coef: Array
    link_slopes: Array | float
    residuals: Array

    @classmethod
    def at(cls, panel: Panel, law: Law, coef: Array, unit: float) -> Self:
        values, link_slopes = law.mean(panel, coef)
        return cls(coef, link_slopes, (panel.endog - values) / unit)


@dataclass(frozen=True, eq=False)
class Curvature:
    """The parts of a scoring step that change slowly, and so can serve for several rounds.

    ``coef_root`` times its transpose is the inverse information of ``coef / unit``. ``reml_term`` is what REML adds
    to twice the score of each variance parameter. ``prediction_variances`` holds those of ``SubjectInfluence``, for
    each layer whose levels can be down-weighted. ``reml_cross_products`` is what REML adds in the step of a matrix.
    """

    coef_root: Array
    prediction_variances: dict[int, Array]
    theta_information: Array
    reml_term: Array
    reml_cross_products: list[Array] = field(default_factory=list)


def precision_of(
    covariance: ResponseCovariance, added_variances: Array | None = None, local_weights: Sequence[Array] | None = None
) -> Precision:
    """The inverse of V*. By default no row or level is down-weighted."""
    if added_variances is None:
        added_variances = np.zeros(covariance.errors.layout.n_rows)
    if local_weights is None:
        local_weights = [np.ones(layer.groups.count) for layer in covariance.layers]
    kind = NestedPrecision if covariance.crossing is None else CrossedPrecision
    return kind(covariance, added_variances, local_weights)


@dataclass(frozen=True, eq=False)
class NormalModel:
    """A panel with its current ``mean``, variance parameters ``theta``, and ``precision``, which holds the weights.

    ``influences`` says how the estimates rest on the levels of each layer. It is empty for starting values, which rest
    on none.
    """

    panel: Panel
    law: Law
    settings: Settings
    case_weights: Array | None
    mean: FittedMean
    parameters: Parameters
    theta: Array
    precision: Precision
    influences: Mapping[int, SubjectInfluence] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        panel: Panel,
        law: Law,
        settings: Settings,
        coef: Array,
        parameters: Parameters,
        theta: Array,
        added_variances: Array | None = None,
        local_weights: Sequence[Array] | None = None,
    ) -> Self:
        """The model at these values. By default no row or subject is down-weighted."""
        # Only a subject's mean case weight multiplies its score. Differences within a subject are part of V.
        case_weights = None
        if panel.weights is not None:
            case_weights = panel.expand(panel.means(panel.relative_weights))
        mean = FittedMean.at(panel, law, coef, settings.unit)
        precision = precision_of(parameters.covariance(theta), added_variances, local_weights)
        return cls(panel, law, settings, case_weights, mean, parameters, theta, precision)

    def with_coef(self, coef: Array) -> Self:
        return replace(self, mean=FittedMean.at(self.panel, self.law, coef, self.settings.unit))

    def with_influence(self, curvature: Curvature) -> Self:
        """The model with the record that its estimates were made under its current weights."""
        if not (self.settings.allows_for_few and (curvature.prediction_variances or self.influences)):
            return self
        levels = self.precision.levels
        variances = curvature.prediction_variances
        return replace(
            self, influences={layer: SubjectInfluence(levels[layer].weights, variances[layer]) for layer in variances}
        )

    def with_weights(self, row_weights: Array, level_weights: Mapping[int, Array], theta: Array | None = None) -> Self:
        """The model with new weights, and perhaps new variance parameters.

        A row of weight w gets the added variance ``c (1 / w - 1)``, with the conditional variance c that it has now.
        The levels of a layer that is not among the ``level_weights`` get the weight 1.
        """
        return self.with_added(self._added_variances(row_weights), level_weights, theta)

    def _added_variances(self, row_weights: Array) -> Array:
        reduced = np.flatnonzero(row_weights != 1)
        odds_against = 1 / np.maximum(row_weights[reduced], LEAST_WEIGHT) - 1
        added_variances = np.zeros(len(row_weights))
        added_variances[reduced] = self.precision.conditional_variances[reduced] * odds_against
        return added_variances

    def with_added(
        self, added_variances: Array, level_weights: Mapping[int, Array], theta: Array | None = None
    ) -> Self:
        theta = self.theta if theta is None else theta
        local_weights = [np.ones(term.groups.count) for term in self.parameters.terms]
        for layer, weights in level_weights.items():
            local_weights[layer] = self.precision.levels[layer].local_weights_for(weights)
        precision = self._precision_of(self.parameters.covariance(theta), added_variances, local_weights)
        return replace(self, theta=theta, precision=precision)

    def _precision_of(
        self, covariance: ResponseCovariance, added_variances: Array, local_weights: list[Array]
    ) -> Precision:
        return precision_of(covariance, added_variances, local_weights)

    @property
    def has_separate_subjects(self) -> bool:
        """Whether each subject's weights can be solved for by themselves, given the estimates."""
        return (
            self.parameters.crossing is None and len(self.weighted_layers) <= 1 and self.panel.has_independent_subjects
        )

    def after_round(self, weights: Weights, levels: Mapping[int, LevelDeviates], theta: Array, settles: bool) -> Self:
        """The model with a round's weights and theta. If it ``settles``, weights that moved are first taken to rest."""
        added_variances = self._added_variances(weights.rows.values)
        if settles and self.has_separate_subjects:
            self._settle(weights, levels, theta, added_variances)
        return self.with_added(added_variances, weights.level_values, theta)

    def _settle(self, weights: Weights, levels: Mapping[int, LevelDeviates], theta: Array, added: Array) -> None:
        layer = len(self.parameters.terms) - 1
        of_subjects = weights.levels.get(layer)
        is_felt = bool(np.abs(theta - self.theta).max() > _FELT_STEP * theta[0])
        is_moving = np.zeros(self.panel.n_subjects, dtype=bool)
        is_moving[self.panel.subject[weights.rows.moving(_STILL_MOVING, is_felt)]] = True
        if of_subjects is not None:
            is_moving[of_subjects.moving(_STILL_MOVING, is_felt)] = True
        subjects = np.flatnonzero(is_moving & (self.panel.sizes <= MOST_ROWS))
        if not len(subjects):
            return
        residuals = self.usable_residuals(DEFAULT_NORM)
        some = Subjects.of(self.parameters.covariance(theta), residuals, subjects, levels.get(layer))
        subject_weights = np.ones(len(subjects)) if of_subjects is None else of_subjects.values[subjects]
        start = some.current(weights.rows.values, subject_weights, self.precision.conditional_variances)
        settled = some.settle(start, _STILL_MOVING)

        # An absurd residual was read as zero, so its subject is left to the full rounds.
        is_usable = (residuals[some.rows] == self.mean.residuals[some.rows]).all(axis=1)
        is_set = some.is_real & is_usable[:, None]
        weights.rows.settle_at(some.rows[is_set], settled.weights[:, :-1][is_set])
        added[some.rows[is_set]] = settled.added[is_set]
        if of_subjects is not None:
            of_subjects.settle_at(subjects[is_usable], settled.weights[is_usable, -1])

    def with_theta(self, theta: Array) -> Self:
        """The model at other variance parameters, with the same added variances of the rows and local weights."""
        return replace(self, theta=theta, precision=self.precision.with_covariance(self.parameters.covariance(theta)))

    @property
    def coef(self) -> Array:
        return self.mean.coef

    def fitted_values(self) -> Array:
        """The mean of each row. The iteration has no use for it, so it is not kept."""
        return self.law.mean(self.panel, self.coef)[0]

    def log_likelihood(self) -> float:
        """The normal log-likelihood, or the restricted one, as lme4 defines them. No row may be down-weighted."""
        residuals = self.mean.residuals
        log_variance_unit = np.log(2 * np.pi * self.settings.unit**2)
        deviance = self.precision.log_det() + len(residuals) * log_variance_unit
        deviance += residuals @ self.precision.multiply(residuals[:, None])[:, 0]
        if self.settings.reml:
            # The determinant of the information is taken for the user's coefficients, in the response's units.
            root = self.panel.predictor.basis @ self.curvature().coef_root
            deviance -= 2 * np.log(np.linalg.svd(root, compute_uv=False)).sum() + root.shape[1] * log_variance_unit
        return float(-deviance / 2)

    @property
    def fewest_levels(self) -> int:
        return min(term.groups.count for term in self.parameters.terms)

    @property
    def has_steady_curvature(self) -> bool:
        """It is not steady if some parameter in which V is not linear can move far in a short step."""
        parameters = self.parameters
        # Errors with spreads of their own can have a variance near zero, whose log is then barely determined.
        has_error_spreads = parameters.for_errors_only and parameters.spread_design is not None
        # A serial correlation and the variance of a random effect can nearly stand in for each other.
        has_rival_dependence = parameters.serial and parameters.n_linear > 1
        return not (has_error_spreads or has_rival_dependence)

    @property
    def has_vanished_errors(self) -> bool:
        """Whether the errors of some visit or stratum have no variance left beneath the random effects."""
        error_spread = self.parameters.spreads(self.theta)[1]
        if error_spread is None or self.parameters.spread_design is None:
            return False
        shares = self.theta[0] * error_spread**2 / self.precision.conditional_variances
        strata = self.parameters.spread_strata[1]
        return bool(len(strata)) and bool(np.bincount(strata, shares > VANISHED).min() == 0)

    @property
    def weighted_layers(self) -> range:
        """The positions of the layers whose levels can be down-weighted."""
        n_layers = len(self.parameters.terms)
        if not self.settings.weighs_subjects:
            return range(0)
        return range(0 if self.settings.weighs_all_factors else n_layers - 1, n_layers)

    @property
    def level_weights(self) -> dict[int, Array]:
        """The weights u of the levels of those layers."""
        return {layer: self.precision.levels[layer].weights for layer in self.weighted_layers}

    @property
    def row_weights(self) -> Array:
        """The weights ``c / (c + a)`` that the added variances amount to."""
        weights = self.precision.conditional_variances * self.precision.diagonal
        weights[weights < _REJECTED] = 0
        weights[self.precision.added_variances == 0] = 1
        return weights

    @property
    def design(self) -> Array:
        """(N, r): D, the derivatives of the means with respect to the coefficients."""
        jacobian = self.panel.predictor.jacobian(self.mean.coef)
        if self.law.is_linear:
            return jacobian
        return by_row(self.mean.link_slopes, jacobian)

    # How far out the rows and subjects are

    def usable_residuals(self, norm: Norm) -> Array:
        """The residuals, with zero in place of any that are absurd. Least squares uses them all."""
        residuals = self.mean.residuals
        if not norm.downweights or max(residuals.max(), -residuals.min()) <= ABSURD:
            return residuals
        return np.where(np.abs(residuals) > ABSURD, 0, residuals)

    def standardize(self, norm: Norm) -> tuple[ConditionalResiduals, Deviates]:
        """The conditional residuals, and the deviates at which the norm gives the weights."""
        residuals = self.usable_residuals(norm)
        conditional = self.precision.leave_one_out(residuals[:, None])
        rows = np.sqrt(self.precision.conditional_variances)
        np.divide(conditional.rows[:, 0], rows, out=rows)
        deviates = Deviates(rows, {})
        if norm.downweights:
            for layer in self.weighted_layers:
                deviates.levels[layer] = subject_deviates(
                    self.precision.levels[layer],
                    conditional.totals[layer],
                    self.influences.get(layer),
                    self.settings.is_working,
                )
        if residuals is not self.mean.residuals:
            is_absurd = residuals != self.mean.residuals
            deviates.rows[is_absurd] = np.copysign(_INFINITELY_FAR, self.mean.residuals[is_absurd])
        return conditional, deviates

    # Scores and information

    @property
    def derivatives(self) -> Derivatives:
        return Derivatives(self.parameters, self.theta, self.precision)

    def coef_information(self) -> tuple[Array, Array, list[Array]]:
        """The information ``sum of D'P D`` of ``coef / unit``, with ``P D`` and the design's totals for each layer."""
        conditional_design = self.precision.leave_one_out(self.design)
        precision_times_design = conditional_design.rows
        precision_times_design *= self.precision.diagonal[:, None]
        information = self.design_sums(precision_times_design)
        return (information + information.T) / 2, precision_times_design, conditional_design.totals

    def curvature(self, conditional: ConditionalResiduals | None = None) -> Curvature:
        """The parts for the variance parameters need the ``conditional`` residuals, and are empty without them."""
        information, precision_times_design, design_totals = self.coef_information()
        coef_root = inverse_root(information)
        if conditional is None:
            return Curvature(coef_root, self._prediction_variances(design_totals, coef_root), np.empty(0), np.empty(0))

        derivatives = self.derivatives
        reml_term = np.zeros(len(self.theta))
        for rows in row_slices(precision_times_design):
            precision_times_design[rows] = product(precision_times_design[rows], coef_root)
        if self.settings.reml:
            reml_term = derivatives.quadratic_forms(precision_times_design)
        errors = self.estimated_matrix
        cross_products = (
            [] if errors is None else explained_cross_products(self.precision, errors, precision_times_design)
        )
        del precision_times_design  # It would otherwise add to the peak memory of the next steps.

        of_levels = self._prediction_variances(design_totals, coef_root)
        theta_information = derivatives.step_information(self.precision.diagonal[:, None] * conditional.rows)
        return Curvature(coef_root, of_levels, theta_information, reml_term, cross_products)

    def _prediction_variances(self, design_totals: list[Array], coef_root: Array) -> dict[int, Array]:
        """g for the levels of each layer that can be down-weighted."""
        of_levels = {}
        for layer in self.weighted_layers:
            of_levels[layer] = prediction_variances(self.precision.levels[layer], design_totals[layer], coef_root)
            if self.case_weights is not None:
                of_levels[layer] *= self.case_weights[self.parameters.terms[layer].groups.first_rows]
        return of_levels

    @property
    def estimated_matrix(self) -> MatrixErrors | None:
        """The errors, if they have a working matrix that is estimated."""
        errors = self.precision.covariance.errors
        if isinstance(errors, MatrixErrors) and not self.settings.holds_structure:
            return errors
        return None

    def coef_score(self, conditional: ConditionalResiduals) -> Array:
        """The estimating function ``sum of D'P r``, which is the score of ``coef / unit``."""
        return self.design_sums(self.precision.diagonal * conditional.rows[:, 0])

    def design_sums(self, values: Array) -> Array:
        """``values' D`` for (N,) or (N, k) values, with each row multiplied by its case weight."""
        if self.case_weights is not None:
            values = by_row(self.case_weights, values)
        sparse_design = self.panel.predictor.sparse_design
        if sparse_design is not None:
            return sparse_design.weighted_sum(times(self.mean.link_slopes, values).T)
        return values.T @ self.design

    def theta_score(self, norm: Norm, conditional: ConditionalResiduals, curvature: Curvature) -> Array:
        """The score of the normal likelihood under V*, at the corrected residuals."""
        precision_times_residuals = self.precision.multiply(self.corrected_residuals(norm, conditional))
        derivatives = self.derivatives
        return (derivatives.quadratic_forms(precision_times_residuals) + curvature.reml_term - derivatives.traces()) / 2

    def coef_step(self, conditional: ConditionalResiduals, curvature: Curvature) -> tuple[Array, float]:
        standardized_score = self.coef_score(conditional) @ curvature.coef_root
        step = self.settings.unit * curvature.coef_root @ standardized_score
        return step, float(standardized_score @ standardized_score)

    def theta_step(
        self, norm: Norm, conditional: ConditionalResiduals, curvature: Curvature, kept_share: float
    ) -> tuple[Array, Array]:
        information = curvature.theta_information
        score = self.theta_score(norm, conditional, curvature)
        step = bounded_step(
            self.parameters,
            self.theta,
            score,
            information,
            kept_share,
            self.settings.holds_structure,
            self.precision.conditional_variances,
        )
        step[0] = max(step[0], self.settings.least_variance - self.theta[0])
        return step, information

    def theta_after(self, step: Array) -> Array:
        return after_step(self.parameters, self.theta, step)

    def with_updated_matrix(
        self, norm: Norm, conditional: ConditionalResiduals, curvature: Curvature
    ) -> tuple[Self, float]:
        """The model after an EM step in its working matrix, if it estimates one, and the squared size of that step."""
        precision = self.precision
        errors = self.estimated_matrix
        if errors is None:
            return self, 0.0
        precision_times_residuals = precision.multiply(self.corrected_residuals(norm, conditional))
        structure, change = updated_structure(
            precision, errors, precision_times_residuals, curvature.reml_cross_products
        )
        parameters = replace(self.parameters, matrix_structure=structure)
        return replace(self, parameters=parameters).with_theta(self.theta), change

    def corrected_residuals(self, norm: Norm, conditional: ConditionalResiduals) -> Array:
        """(N, 1): the residuals with the consistency correction, ``r + kappa_1 w e + sum of kappa_q u Z b``.

        Without it, the weights would make the variances a few percent too small on normal data.
        """
        residuals = self.usable_residuals(norm)
        if not norm.downweights:
            return residuals[:, None]
        precision = self.precision
        weights = precision.conditional_variances * precision.diagonal
        corrected = (weights * conditional.rows[:, 0] * self._row_kappas() + residuals)[:, None]
        for position in self.weighted_layers:
            layer = precision.covariance.layers[position]
            levels = precision.levels[position]
            effects = levels.estimated_effects(conditional.totals[position])
            effects *= self._level_kappa(position) * levels.weights[:, None, None]
            corrected += precision.covariance.scaled(layer.groups.expand(layer.design, effects), 1)
        return corrected

    def _row_kappas(self) -> Array | float:
        return _ROW_KAPPA

    def _level_kappa(self, layer: int) -> float:
        return consistency_constant(self.parameters.terms[layer].n_effects, self.df_of_levels(layer))

    def df_of_levels(self, layer: int) -> float:
        """nu for the levels of a layer, which is infinite while the estimates rest on none."""
        return self.influences[layer].df if layer in self.influences else np.inf
