"""The mixed model on conditional residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.fitted import FittedConditional
from robustgee._estimators.conditional.normal import NormalModel, Settings
from robustgee._estimators.conditional.search.iteration import Iteration
from robustgee._estimators.conditional.search.start import StartingScale
from robustgee._estimators.conditional.solver import ConditionalSolver, ConditionalState
from robustgee._estimators.fitted import NO_VISIT_COVARIANCES
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.identification import Identification
from robustgee._estimators.mixed.information import VarianceInformation
from robustgee._estimators.mixed.predicted import PredictedEffects
from robustgee._estimators.solution import Solution
from robustgee._estimators.spread import Limits, is_power
from robustgee._messages import NotAvailable
from robustgee._numerics.groups import Groups
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import Norm

# Under scale_by="mean", the fitted values that set the spreads are renewed until their logs change by less than this.
_SETTLED_MEANS = 1e-3
# Least squares has no weights that creep, and is held to this.
_SETTLED_CLASSICAL_MEANS = 1e-7
# They are renewed at most this often.
_MOST_RENEWALS = 50


def reference_spread(panel: Panel) -> float:
    """The relative spread of an error whose variance weight is 1. That at the weights' geometric mean is 1."""
    return 1.0 if panel.var_weights is None else float(np.exp(np.log(panel.var_weights).mean() / 2))


@dataclass(frozen=True)
class MixedSolver(ConditionalSolver):
    """The conditional fit, with V made of random effects and taken as the true covariance."""

    structure: RandomEffects

    def _settings(self, unit: float, least_variance: float = 0.0) -> Settings:
        # A model that version 0.2 saved has weights for its subjects alone.
        settings = super()._settings(unit, least_variance)
        return replace(settings, reml=self.options.reml, is_working=False, weighs_all_factors=self.allows_for_few)

    def _dependence(self, panel: Panel, structure: WorkingStructure) -> Parameters:
        parameters = self.structure.parameters(panel, self.structure.basis(panel))
        if panel.var_weights is None:
            return parameters
        return replace(parameters, error_spread=reference_spread(panel) / np.sqrt(panel.var_weights))

    def _starting_model(self, panel: Panel, start: Array | None, limits: Limits) -> NormalModel:
        model = super()._starting_model(panel, start, limits)
        flat, confounded = Identification.of(model)
        if confounded is not None and self.options.reml:
            raise FitError(
                f"The variance of {self.structure.label_of(model.parameters, confounded)} cannot be estimated, because "
                "the fixed effects absorb what the data say of it, as when each of its levels has a mean of its own. "
                "A factor is either fixed or random: leave it out of one of the two parts of the formula."
            )
        return replace(model, settings=replace(model.settings, flat_directions=flat))

    def _starting_theta(self, scale: StartingScale, parameters: Parameters) -> Array:
        return parameters.starting_theta(scale.error_share(parameters))

    def _run(self, iteration: Iteration, norm: Norm) -> tuple[Iteration, bool]:
        """Under ``scale_by="mean"``, an error's spread follows its row's fitted value with the random effects."""
        converged = iteration.run(norm, self.options.maxiter)
        if self.scale_by != "mean":
            return iteration, converged
        length = 1.0
        last_move = np.zeros(iteration.model.panel.n_rows)
        for _ in range(_MOST_RENEWALS):
            model = iteration.model
            fitted = model.fitted_values() + PredictedEffects(model, self.structure, norm).of_fitted_rows()
            logs = np.ravel(np.asarray(model.parameters.spread_design))
            move = np.ravel(np.asarray(self._log_means(model.panel, fitted))) - logs
            if np.sqrt(np.mean(move**2)) < (_SETTLED_MEANS if norm.downweights else _SETTLED_CLASSICAL_MEANS):
                return iteration, converged
            # A row whose spread shrinks draws its fitted value along, so the renewals can swing. They then get shorter.
            if move @ last_move < -move @ move / 2:
                length /= 2
            last_move = move
            iteration = Iteration(self._with_spreads_from(model, np.exp(logs + length * move)), iteration.n_iter)
            converged = iteration.run(norm, self.options.maxiter)
        return iteration, False

    def _fitted_covariance(self, model: NormalModel) -> tuple[WorkingStructure, float, Array]:
        """As for a working structure, but the scale is the variance of the errors alone, at a variance weight of 1."""
        unit = model.settings.unit
        structure = self.structure.fitted(model.parameters, model.theta, unit, reference_spread(model.panel))
        structure.unidentified = self.structure.arbitrary_entries(model.parameters, model.settings.flat_directions)
        return structure, structure.variance, unit * np.sqrt(model.precision.covariance.diagonal)

    def for_comparison(self, panel: Panel) -> Self:
        """The solver whose likelihood on this panel can be compared with those of smaller models."""
        return self

    def with_effects(self, structure: RandomEffects, scale_by: str | None) -> Self:
        return replace(self, structure=structure, scale_by=scale_by)

    def describe(self, panel: Panel, solution: Solution[ConditionalState]) -> "FittedMixedModel":
        return FittedMixedModel(self.law, panel, solution, self)


@dataclass(frozen=True, eq=False)
class FittedNormalModel(FittedConditional):
    """A fit whose V is taken as the true covariance of normal responses."""

    @property
    def _model(self) -> NormalModel:
        return self.solver.model_at(self.panel, self.solution.coef, self.solution)

    def log_likelihood(self) -> float | None:
        is_classical = self.solution.weights.min() == 1 and self.solution.tuning is None
        if is_classical and not self.solver.norm.downweights and self.panel.weights is None:
            return self._model.log_likelihood()
        return None


@dataclass(frozen=True, eq=False)
class FittedMixedModel(FittedNormalModel):
    @property
    def _structure(self) -> RandomEffects:
        return cast(RandomEffects, self.solution.structure)

    def variance_information(self) -> VarianceInformation | None:
        return VarianceInformation(self._model, self.solver.norm)

    @property
    def error_variances(self) -> Array:
        structure = self._structure
        if structure.error_spread is None:
            return np.full(self.panel.n_rows, structure.variance)
        weights = 1 if self.panel.var_weights is None else self.panel.var_weights
        return structure.variance * structure.error_spread**2 * weights

    @property
    def error_strata(self) -> Groups | None:
        if self.solver.scale_by == "visit":
            return Groups(self.panel.grid.column, self.panel.grid.n_visits)
        return self.panel.strata

    def visit_covariances(self, effects: Array | None, strata: Array) -> Callable[[Array], Array]:
        panel = self.panel
        if panel.levels is not None or panel.var_weights is not None or is_power(panel, self.solver.scale_by):
            raise NotAvailable(NO_VISIT_COVARIANCES)
        assert effects is not None
        state = self.solution.state
        parameters = self._model.parameters
        design = effects @ self._structure.basis(panel)
        lags = np.abs(panel.visit_times - panel.visit_times[:, None]) / panel.gaps.step
        if self.solver.scale_by == "visit":
            strata = np.broadcast_to(np.arange(len(lags)), strata.shape)

        def covariances(change: Array) -> Array:
            theta = state.theta + change
            correlation = theta[parameters.serial_index] if parameters.serial else 0.0
            errors = theta[0] * correlation ** (np.rint(lags) if correlation < 0 else lags)
            spreads = parameters.spreads(theta)[1]
            if spreads is not None and self.error_strata is not None:
                of_rows = spreads[self.error_strata.first_rows][strata]
                errors = errors * of_rows[:, :, None] * of_rows[:, None, :]
            return state.unit**2 * (errors + design @ parameters.matrices(theta)[0] @ design.transpose(0, 2, 1))

        return covariances

    def draw(self, panel: Panel, predictor: Array, generator: np.random.Generator) -> Array:
        means = predictor + self._structure.draw_effects(panel, generator)
        fitted_means = self.solution.mean
        if self.solver.scale_by == "mean":
            fitted_means = fitted_means + self.effects().of_fitted_rows()
        spreads = self._extended(np.sqrt(self.error_variances), panel, means, fitted_means)
        if panel.var_weights is not None:
            spreads = spreads / np.sqrt(panel.var_weights)
        return means + spreads * self._structure.draw_errors(panel, generator)

    def effects(self) -> PredictedEffects:
        return PredictedEffects(self._model, self._structure, self.solver.norm)
