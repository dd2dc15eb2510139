"""What a mixed model for any family says about its rows, its random effects and its further parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from statsmodels.genmod.families import Family, links

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.solver import ConditionalState
from robustgee._estimators.fitted import FittedModel
from robustgee._estimators.generalized.information import FamilyInformation
from robustgee._estimators.generalized.model import PseudoModel
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.predicted import PredictedEffects
from robustgee._families.densities import Amounts, Categories, Counts, Density, Successes
from robustgee._families.distribution import Distribution
from robustgee._families.laws import Law
from robustgee._families.ordinal import LATENT, LINKS_OF_CHANCE, Ordinal
from robustgee._numerics.linalg import covariance_root
from robustgee._typing import Array

if TYPE_CHECKING:
    from robustgee._estimators.generalized.solver import GeneralizedSolver

# A dispersion starts small, so that it rises to the root of the bulk, and not to one that takes in the outliers.
_STARTING_DISPERSION = 0.05
_NONE = np.empty(0)


def density_of(law: Law, panel: Panel) -> Density:
    """The density of the panel's responses, at starting values of any further parameters."""
    y = panel.endog[:, None]
    link: type[links.Link] = type(law.family.link)
    if not law.links_mean:
        values, positions, counts = np.unique(panel.endog, return_inverse=True, return_counts=True)
        gaps = np.diff(LATENT[link].quantile(counts.cumsum()[:-1] / counts.sum()))
        return Categories(positions[:, None], gaps, values, LATENT[link])
    if law.takes_trials:
        trials = np.ones(y.shape) if panel.trials is None else panel.trials[:, None]
        return Successes(y, _NONE, trials, LATENT[LINKS_OF_CHANCE[link]])
    further = np.array([_STARTING_DISPERSION]) if law.free_dispersion else _NONE
    return Counts(y, further, getattr(law.family, "alpha", 0.0)) if law.discrete else Amounts(y, further)


def _offset_of_thresholds(panel: Panel, coef: Array) -> float:
    """An ordinal fit works with centred covariates and an intercept. The user's thresholds take up both."""
    predictor = panel.predictor
    return float(predictor.exog.mean(axis=0) @ predictor.params(coef) - coef[-1])


def fitted_thresholds(density: Density, panel: Panel, coef: Array) -> tuple[Array, Array]:
    """The distinct responses and the thresholds between them. Both are empty unless the family is ordinal."""
    if not isinstance(density, Categories):
        return _NONE, _NONE
    return density.values, density.limits[1:-1] + _offset_of_thresholds(panel, coef)


@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralizedState(ConditionalState):
    """The density's further parameters, the rows' pseudo-data, weights and deviates, and the differenced scores."""

    further: Array
    responses: Array
    precisions: Array
    row_weights: Array
    residuals: Array
    slopes: Array
    values: Array
    thresholds: Array

    @property
    def deviates(self) -> Array:
        return self.residuals

    @property
    def n_variance_parameters(self) -> int:
        """They include a dispersion, and any thresholds but the one that stands for the intercept."""
        return len(self.theta) - 1 + len(self.further)

    def distribution(self, law: Law, family: Family) -> Distribution:
        """It is that of a typical subject, whose random effects are zero."""
        typical = (
            Distribution(family.link) if law.links_mean else Ordinal(family).cumulative(self.values, self.thresholds)
        )
        return replace(typical, n_variances=len(self.theta) - 1)

    def with_dispersion_of(self, other: Self) -> Self:
        return other

    def without_rows(self) -> Self:
        return replace(super().without_rows(), further=self.further, values=self.values, thresholds=self.thresholds)


@dataclass(frozen=True, eq=False)
class FittedGeneralized(FittedModel[GeneralizedState]):
    solver: GeneralizedSolver

    @cached_property
    def model(self) -> PseudoModel:
        return self.solver.model_at(self.panel, self.solution.coef, self.solution)

    @cached_property
    def _information(self) -> FamilyInformation:
        return FamilyInformation(self.model, self.solver.norm, self.solution.state.slopes)

    @property
    def _structure(self) -> RandomEffects:
        structure = self.solution.structure
        assert isinstance(structure, RandomEffects)
        return structure

    def variance_information(self) -> FamilyInformation:
        return self._information

    def further_parameters(self) -> _ThresholdsAndVariances:
        return _ThresholdsAndVariances(self._information)

    def log_likelihood(self) -> float | None:
        return None if self.solver.norm.downweights else self.model.log_likelihood()

    @property
    def _offset(self) -> float:
        return 0.0 if self.law.links_mean else _offset_of_thresholds(self.panel, self.solution.coef)

    @property
    def linear_predictor(self) -> Array:
        return self.panel.predictor.value(self.solution.coef) + self._offset

    @property
    def deviates(self) -> Array:
        """A row that loses weight through its levels is compared with the population."""
        state = self.solution.state
        return np.where(self.solution.weights < state.row_weights**2, super().deviates, state.residuals)

    @property
    def outlier_scores(self) -> Array:
        """A row that loses more weight through its levels than by itself errs on the side of their effects."""
        state = self.solution.state
        shifts = self.model.centres - self.panel.predictor.value(self.solution.coef)
        errors = np.where(self.solution.weights < state.row_weights**2, shifts, state.residuals)
        return (1 - self.solution.weights) * np.sign(errors)

    def effects(self) -> PredictedEffects:
        return PredictedEffects(self.model, self._structure, self.solver.norm)

    def draw(self, panel: Panel, predictor: Array, generator: np.random.Generator) -> Array:
        density = self.model.density
        if self.law.takes_trials:
            density = density_of(self.law, panel)
        predictor = predictor - self._offset + self._structure.draw_effects(panel, generator)
        return density.draw(predictor[:, None], generator)[:, 0]


class _ThresholdsAndVariances:
    """The gradients are in the user's parameters, then in any thresholds, and then in the entries of theta."""

    def __init__(self, information: FamilyInformation) -> None:
        self._information = information
        self._panel = information.model.panel
        density = information.model.density
        self._threshold_slopes = np.empty((0, len(density.further)))
        if isinstance(density, Categories):
            self._threshold_slopes = density.threshold_slopes

    def _split(self, gradients: Array) -> tuple[Array, Array]:
        """The gradients in the working coefficients, and in phi."""
        predictor = self._panel.predictor
        ends = np.cumsum([len(predictor.origin), len(self._threshold_slopes)])
        of_params, of_thresholds, of_theta = np.split(gradients, ends, axis=1)
        of_coef = of_params @ predictor.basis
        if of_thresholds.size:
            of_offset = predictor.exog.mean(axis=0) @ predictor.basis - np.eye(predictor.n_coef)[-1]
            of_coef = of_coef + np.outer(of_thresholds.sum(axis=1), of_offset)
        return of_coef, np.hstack([of_theta, of_thresholds @ self._threshold_slopes])

    def contrasts(self, gradients: Array) -> Array:
        of_coef, of_phi = self._split(gradients)
        return of_coef - of_phi @ self._information.transfer

    def own_influences(self, gradients: Array, is_corrected: bool, is_from_model: bool) -> Array:
        information = self._information
        of_phi = self._split(gradients)[1]
        if is_from_model:
            return (of_phi @ covariance_root(information.given_coef)).T
        n_subjects = self._panel.n_subjects
        factor = np.sqrt(n_subjects / (n_subjects - 1)) if is_corrected else 1.0
        return factor * information.subject_scores @ information.given_coef @ of_phi.T
