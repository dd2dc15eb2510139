"""The start, the rounds and the solution of a mixed model for any family."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg
from statsmodels.genmod import families

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.normal import FittedMean, Settings, precision_of
from robustgee._estimators.conditional.search.bounds import bounded_step
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.conditional.weights import Weights
from robustgee._estimators.generalized.fitted import FittedGeneralized, GeneralizedState, density_of, fitted_thresholds
from robustgee._estimators.generalized.information import FamilyInformation, settled
from robustgee._estimators.generalized.misfit import misfit
from robustgee._estimators.generalized.model import LEAST, PseudoModel
from robustgee._estimators.generalized.quadrature import normal_nodes
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions
from robustgee._families.continuous import Gaussian
from robustgee._families.densities import Density
from robustgee._families.laws import Law
from robustgee._messages import NotAvailable
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import gram, inverse_root, invert
from robustgee._typing import Array
from robustgee.exceptions import FitError
from robustgee.norms import Huber, Norm

# At the start the random effects have this variance in all, and no pseudo-response has less than the second.
_STARTING_VARIANCE = 0.5
_LEAST_STARTING_ERROR = 0.25
# The first rounds have Huber's weights for the rows and none for the levels, since the start is not robust.
_HUBER_ROUNDS = 8
_HUBER = Huber(2.0)
# The rounds end when the squares of their steps, in standard errors, have twice been under this.
_TOLERANCE = 1e-7
# In one step no row's fixed predictor moves further than this, and each G keeps this share of itself.
_LONGEST_STEP = 2.0
_KEPT_SHARE = 0.2
# The coefficients have not come to rest while a step moves some row's predictor this far.
_AT_REST = 1e-3
# A fit has run off if the variance of the random effects is beyond this.
_LARGEST_VARIANCE = 400.0
# It has also run off once the rows have less information than this on some shift of the predictor.
_LEAST_INFORMATION = 1e-4
# Where the steps point the same way to this cosine and shrink steadily, at most so many of them are taken at once.
_SAME_WAY = 0.98
_MOST_AT_ONCE = 10.0
# The moments of a response over its predictor take so many nodes.
_MOMENT_NODES = 9

_SEPARATION = (
    "Separation: some fitted means run to the edge of their range, so a coefficient has no finite estimate. Merge or "
    "drop the category whose responses are all alike, or the covariate that splits them."
)
ALL_ALIKE = (
    "The responses within a level are nearly always alike, so the variance of the random effects has no finite "
    "estimate. Use robust_gee, whose population-averaged effects do not need it."
)


@dataclass(frozen=True)
class GeneralizedSolver(Solver[GeneralizedState]):
    norm: Norm
    law: Law
    structure: RandomEffects
    options: FitOptions
    weighs_subjects: bool = True
    #: Whether one random intercept is integrated exactly. A likelihood that is compared with a larger model's is not.
    may_be_exact: bool = True

    @property
    def rejects(self) -> bool:
        return self.norm.downweights

    def independent(self) -> Self:
        raise NotAvailable("Without its random effects, this model would have other coefficients.")

    def _model(
        self,
        panel: Panel,
        density: Density,
        coef: Array,
        theta: Array | None,
        rows: tuple[Array, Array, Array],
        like: ConditionalState | None = None,
    ) -> PseudoModel:
        """``rows`` has the pseudo-responses, their precisions and the weights. ``like`` has any added variances."""
        responses, precisions, weights = rows
        parameters = self.structure.parameters(panel, self.structure.basis(panel))
        parameters = replace(parameters, error_spread=precisions**-0.5)
        if theta is None:
            theta = np.append(1, parameters.starting_theta(1 - _STARTING_VARIANCE)[1:])
        settings = Settings(
            unit=1.0,
            reml=False,
            holds_structure=False,
            is_working=False,
            weighs_subjects=self.weighs_subjects and self.norm.downweights,
            weighs_all_factors=True,
            allows_for_few=True,
        )
        covariance = parameters.covariance(theta)
        precision = (
            precision_of(covariance) if like is None else precision_of(covariance, like.added, like.local_weights)
        )
        mean = FittedMean(coef, 1.0, responses - panel.predictor.value(coef))
        is_exact = self.may_be_exact and len(parameters.terms) == 1 and parameters.terms[0].design is None
        gaussian = Gaussian(families.Gaussian())
        return PseudoModel(
            *(panel, gaussian, settings, None, mean, parameters, theta, precision),
            density=density,
            responses=responses,
            weights=weights,
            is_exact=is_exact,
        )

    def _starting_model(self, panel: Panel, start: Array | None) -> PseudoModel:
        """The Gaussian model of the responses on the scale of the link."""
        density = density_of(self.law, panel)
        linked = density.linked()
        precisions = 1 / (1 / density.slopes(linked)[1][:, 0] + _LEAST_STARTING_ERROR)
        coef = np.zeros(panel.predictor.n_coef) if start is None else start
        model = self._model(panel, density, coef, None, (linked[:, 0], precisions, np.ones(panel.n_rows)))
        if start is not None:
            return model
        return model.with_coef(model.coef_step(model.conditional, model.curvature())[0])

    def _solve(self, panel: Panel, start: Array | None) -> Solution[GeneralizedState]:
        model, converged, n_iter = self._iterated(self._starting_model(panel, start))
        return self._solution(model, converged, n_iter)

    def replicate(self, panel: Panel, start: Array) -> Array | None:
        model, converged, _ = self._iterated(self._starting_model(panel, start))
        return model.coef if converged else None

    def _iterated(self, model: PseudoModel) -> tuple[PseudoModel, bool, int]:
        is_robust = self.norm.downweights
        weights = Weights.starting_at(model.weights, model.level_weights)
        stride = _Stride()
        was_small = False
        # Huber's weight as a power leaves a wild amount unbounded pull, so those rounds integrate row by row.
        is_exact = model.is_exact
        model = replace(model, is_exact=is_exact and not (is_robust and model.density.has_far_rows))
        for n_iter in range(1, self.options.maxiter + 1):
            # The weights and the pseudo-data
            is_starting = is_robust and n_iter <= _HUBER_ROUNDS
            size = 0.0
            if is_starting:
                size = 1 + weights.rows.move_towards(_HUBER, model.row_deviates)
            elif is_robust:
                if n_iter == _HUBER_ROUNDS + 1:
                    model = replace(model, is_exact=is_exact)
                    weights = Weights.starting_at(model.weights, model.level_weights)
                size = weights.move_towards(self.norm, model.standardize(self.norm)[1])
            row_weights = weights.rows.values.copy()
            responses, precisions, further_scores = model.integrals(row_weights, is_robust)
            further_information = _further_information(model, further_scores)
            model = model.with_pseudo_data(responses, precisions, row_weights, weights.level_values, model.theta)

            # The parameters
            step, information, model = self._step(model, further_scores.sum(axis=0), further_information)
            size += step @ information @ step
            length = stride.length_of(step, information)
            moves = np.abs(model.design @ step[: len(model.coef)]).max(initial=0)
            model = _after(model, step * min(length, _LONGEST_STEP / max(moves, 1e-300)))
            _check_bounded(model)

            is_small = size < _TOLERANCE and moves < _AT_REST
            if is_small and was_small:
                return model, True, n_iter
            was_small = is_small
        return model, False, self.options.maxiter

    def _step(
        self, model: PseudoModel, further_score: Array, further_information: Array
    ) -> tuple[Array, Array, PseudoModel]:
        """The scoring step in all the parameters, the information behind it, and the model with its influences."""
        try:
            curvature = model.curvature(model.conditional)
        except (OutOfRange, np.linalg.LinAlgError):
            raise FitError(_SEPARATION) from None
        of_coef = model.coef_step(model.conditional, curvature)[0]
        model = model.with_influence(curvature)

        # The variances take their step at the new coefficients. That of the errors is held by a vast information.
        moved = model.with_coef(model.coef + of_coef)
        score = moved.theta_score(self.norm, moved.conditional, curvature)
        information = curvature.theta_information.copy()
        score[0] = information[0] = information[:, 0] = 0
        information[0, 0] = 1e12
        kept_share = _KEPT_SHARE * (np.abs(model.theta[1:]).max(initial=0) > _STARTING_VARIANCE / 10)
        of_theta = bounded_step(model.parameters, model.theta, score, information, kept_share, False, model.variances)

        further = model.density.further
        of_further = model.density.after(np.linalg.solve(further_information, further_score)).further - further
        blocks = invert(curvature.coef_root @ curvature.coef_root.T), information[1:, 1:], further_information
        return np.concatenate([of_coef, of_theta[1:], of_further]), linalg.block_diag(*blocks), model

    # The solution

    def _solution(self, model: PseudoModel, converged: bool, n_iter: int) -> Solution[GeneralizedState]:
        information = FamilyInformation(model, self.norm)
        density = model.density
        precision = model.precision
        structure = self.structure.fitted(replace(model.parameters, error_spread=None), model.theta, 1.0, 1.0)
        structure.unidentified = self.structure.arbitrary_entries(model.parameters, information.flat_directions)

        fixed = model.panel.predictor.value(model.coef)
        variances = precision.covariance.diagonal - 1 / model.precisions
        population = _moments(density, fixed, variances)
        # A row that loses more weight through its levels than by itself is compared with the population.
        is_by_own_weight = model.weights <= model.weights_of_levels
        expected, spread = np.where(is_by_own_weight, _moments(density, model.centres, model.variances), population)
        deviates = np.where(model.weights < 1, model.row_deviates, _deviates(model))

        dispersion = getattr(density, "dispersion", 0.0)
        values, thresholds = fitted_thresholds(density, model.panel, model.coef)
        state = GeneralizedState(
            model.theta,
            1.0,
            precision.added_variances,
            precision.subject_weights,
            level_weights=tuple(levels.weights for levels in precision.levels[-2::-1]),
            local_weights=tuple(precision.local_weights),
            further=density.further,
            responses=model.responses,
            precisions=model.precisions,
            row_weights=model.weights,
            residuals=deviates,
            slopes=information.slopes,
            values=values,
            thresholds=thresholds,
        )
        mean = density.moments(fixed[:, None])[0][:, 0]
        structure.variance = density.latent_variance(float(population[0].mean()))
        return Solution(
            coef=model.coef,
            mean=mean,
            spread=population[1],
            scale=self.law.scale(dispersion),
            weights=model.weights * model.weights_of_levels,
            family=self.law.fitted_family(dispersion),
            structure=structure,
            equation=information.equation(),
            converged=converged,
            n_iter=n_iter,
            state=state,
            tuning=getattr(self.norm, "c", None),
            cautions=tuple(misfit(model)),
            expected=expected,
            expected_spread=spread,
        )

    # Revisiting a fit

    def describe(self, panel: Panel, solution: Solution[GeneralizedState]) -> FittedGeneralized:
        return FittedGeneralized(self.law, panel, solution, self)

    def for_comparison(self, panel: Panel) -> Self:
        return replace(self, may_be_exact=self._starting_model(panel, None).is_exact)

    def with_effects(self, structure: RandomEffects, scale_by: str | None) -> Self:
        return replace(self, structure=structure)

    def model_at(self, panel: Panel, coef: Array, like: Solution[GeneralizedState]) -> PseudoModel:
        """The model at these coefficients, with the variances, weights and pseudo-data of a fit to the same rows."""
        state = like.state
        density = replace(density_of(self.law, panel), further=state.further)
        rows = state.responses, state.precisions, state.row_weights
        return self._model(panel, density, coef, state.theta, rows, state)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[GeneralizedState]) -> Equation:
        if not self.law.links_mean:  # The last coefficient takes up the location of the thresholds.
            coef = np.append(coef[:-1], like.coef[-1])
        model = settled(self.model_at(panel, coef, like), self.norm.downweights)[0]
        return FamilyInformation(model, self.norm).equation()


def _further_information(model: PseudoModel, scores: Array) -> Array:
    """For a dispersion, that of a normal variance. For thresholds, the sum of the squared scores."""
    if model.density.is_bounded:
        return gram(scores)
    return gram(model.density.further_shares(model.centres, model.variances), model.weights / 2 + 1e-3)


def _check_bounded(model: PseudoModel) -> None:
    if not np.isfinite(model.coef).all():
        raise FitError("The fit has diverged. Rescale the covariates, or simplify the random effects.")
    if model.theta.max() > _LARGEST_VARIANCE:
        raise FitError(ALL_ALIKE)
    precisions = model.precisions - LEAST
    if precisions.min() * len(precisions) < _LEAST_INFORMATION:
        root = inverse_root(gram(model.design) / len(precisions))
        if np.linalg.eigvalsh(gram(model.design @ root, np.clip(precisions, 0, 1))).min(initial=1) < _LEAST_INFORMATION:
            raise FitError(_SEPARATION)


class _Stride:
    """How many times to take each step.

    The pseudo-data follow the parameters, so the steps can shrink by a steady ratio. Their sum is then taken at once.
    Steps that swing back and forth are shortened.
    """

    def __init__(self) -> None:
        self._last_step: Array | None = None
        self._length = 1.0
        self._longest = _MOST_AT_ONCE

    def length_of(self, step: Array, information: Array) -> float:
        last_step, self._last_step = self._last_step, step
        if last_step is None:
            return self._length
        products = np.array([step, last_step]) @ information @ np.array([step, last_step]).T
        ratio = products[0, 1] / max(products[1, 1], 1e-300)
        is_steady = products[0, 1] > _SAME_WAY * np.sqrt(products[0, 0] * products[1, 1]) and 0.5 < ratio < 1
        if self._length > 1:
            # A long stride that overshot was misled by the lag of the pseudo-data.
            self._longest = max(self._length / 2, 1) if ratio < -0.5 else self._longest
            self._length = 1.0
        elif ratio < -0.5:
            self._length = max(self._length / 2, 1 / _MOST_AT_ONCE)
        elif is_steady and self._length == 1:
            self._length = min(1 / (1 - ratio), self._longest)
        elif ratio > 0:
            self._length = min(1.2 * self._length, 1)
        return self._length


def _after(model: PseudoModel, step: Array) -> PseudoModel:
    of_coef, of_theta, of_further = np.split(step, np.cumsum([len(model.coef), len(model.theta) - 1]))
    theta = model.theta + np.append(0, of_theta)
    for term, place in zip(model.parameters.terms, model.parameters.term_slices, strict=True):
        variances, axes = np.linalg.eigh(term.matrix(theta[place]))
        theta[place] = term.entries(axes * np.maximum(variances, 0) @ axes.T)
    moved = replace(model, density=model.density.after(of_further))
    return moved.with_coef(model.coef + of_coef).with_theta(theta)


def _moments(density: Density, centres: Array, variances: Array) -> Array:
    """(2, N): the mean and the standard deviation of each response, over a normal predictor."""
    nodes, chances = normal_nodes(_MOMENT_NODES)
    means, within = density.moments(centres[:, None] + np.sqrt(np.maximum(variances, 0))[:, None] * nodes)
    mean = means @ chances
    return np.array([mean, np.sqrt((within + (means - mean[:, None]) ** 2) @ chances)])


def _deviates(model: PseudoModel) -> Array:
    """Each row's residual as a normal deviate. A category has no deviance, so its residual is a standardised score."""
    if model.density.has_far_rows or not len(model.density.further):
        return model.deviates_of(model.density)
    mean, spread = _moments(model.density, model.centres, model.variances)
    return (model.panel.endog - mean) / spread
