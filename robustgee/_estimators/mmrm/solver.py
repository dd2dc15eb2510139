"""The MMRM's start, its checks of the covariance, and its description."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.covariance.parameters import Parameters, Term
from robustgee._estimators.conditional.normal import NormalModel, Settings
from robustgee._estimators.conditional.search.start import StartingScale
from robustgee._estimators.conditional.solver import ConditionalSolver, ConditionalState
from robustgee._estimators.mixed.solver import FittedNormalModel
from robustgee._estimators.mmrm.frames import Frames
from robustgee._estimators.mmrm.information import VisitInformation
from robustgee._estimators.mmrm.model import SIMPLER, SINGULAR, VisitModel, VisitParameters
from robustgee._estimators.mmrm.structures import VisitCovariance, frames_of
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.spread import Limits, inlier_scale
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import to_correlation
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.exceptions import FitError

# A visit or an arm starts at a spread of its own if it has at least this many rows.
_FEWEST_ROWS = 5
# That spread is at least this share of the overall one, since ties can make it zero.
_LEAST_SPREAD = 0.01
# The visits do not identify the parameters if their information, with a unit diagonal, has an eigenvalue under this.
_UNIDENTIFIED = 1e-9


@dataclass(frozen=True)
class RepeatedSolver(ConditionalSolver):
    structure: VisitCovariance

    model_class = VisitModel

    def _settings(self, unit: float, least_variance: float = 0.0) -> Settings:
        return replace(super()._settings(unit, least_variance), reml=self.options.reml, is_working=False)

    def _parameters(self, panel: Panel, structure: WorkingStructure, log_means: Array | None) -> VisitParameters:
        level = Term(Groups(panel.subject, panel.n_subjects), None, block_sizes=())
        with_step = self.structure.with_values(step=panel.gaps.step)
        return VisitParameters(panel, [level], structure=with_step, frames=frames_of(panel))

    def _starting_theta(self, scale: StartingScale, parameters: Parameters) -> Array:
        """Each variance starts as the product of a robust factor for its visit and one for its arm."""
        assert isinstance(parameters, VisitParameters)
        frames = parameters.frames
        layout = parameters.layout
        residuals = scale.standardized
        of_visits = np.ones(frames.grid.n_visits)
        if self.structure.by_visit:
            of_visits = self._relative_spreads(residuals, frames.grid.column)
            residuals = residuals / of_visits[frames.grid.column]
        of_arms = np.ones(1)
        if frames.n_arms > 1:
            arms = layout.expand(frames.arms[frames.code])
            of_arms = self._relative_spreads(residuals, arms)
            residuals = residuals / of_arms[arms]
        within_share = replace(scale, standardized=residuals).within_share(layout)
        return parameters.starting_theta(within_share, np.outer(of_arms, of_visits) ** 2)

    def _relative_spreads(self, residuals: Array, codes: Array) -> Array:
        scale_of = inlier_scale if self.norm.downweights else np.std
        overall = max(float(scale_of(residuals)), 1e-300)
        parts = [residuals[codes == code] for code in range(codes.max() + 1)]
        spreads = [scale_of(part) / overall if len(part) >= _FEWEST_ROWS else 1 for part in parts]
        return np.maximum(spreads, _LEAST_SPREAD)

    def _starting_model(self, panel: Panel, start: Array | None, limits: Limits) -> NormalModel:
        if len(panel.flat_visits) and self.structure.by_visit:
            raise FitError("That visit has no variance.")
        model = cast(VisitModel, super()._starting_model(panel, start, limits))
        precisions = model.derivatives.precisions
        information = model.derivatives.pair_traces(precisions, precisions)
        if not (
            information.diagonal().min() > 0 and np.linalg.eigvalsh(to_correlation(information))[0] > _UNIDENTIFIED
        ):
            raise FitError(
                f"The visits that the subjects attended do not determine the covariance, which is "
                f"{self.structure.in_words}. {SIMPLER}"
            )
        return model

    def _solution(self, model: NormalModel, converged: bool, n_iter: int, limits: Limits) -> Solution[ConditionalState]:
        if converged and cast(VisitModel, model).presses_on_edge(self.norm):
            raise FitError(SINGULAR)
        return super()._solution(model, converged, n_iter, limits)

    def _fitted_covariance(self, model: NormalModel) -> tuple[WorkingStructure, float, Array]:
        """The scale is the mean of the rows' variances."""
        parameters = cast(VisitParameters, model.parameters)
        unit = model.settings.unit
        variances = unit**2 * model.precision.covariance.diagonal
        return (
            parameters.structure.fitted(model.theta, parameters.frames, unit),
            float(variances.mean()),
            variances**0.5,
        )

    def _equation(self, model: NormalModel) -> Equation:
        equation = super()._equation(model)
        if self.structure.by_visit and not self.structure.is_full_matrix:
            return replace(equation, estimated="variances")
        return equation

    def describe(self, panel: Panel, solution: Solution[ConditionalState]) -> "FittedRepeatedMeasures":
        return FittedRepeatedMeasures(self.law, panel, solution, self)


@dataclass(frozen=True, eq=False)
class FittedRepeatedMeasures(FittedNormalModel):
    _follows_visits = True

    def variance_information(self) -> VisitInformation:
        return VisitInformation(self._model, self.solver.norm)

    def visit_covariances(self, effects: Array | None, strata: Array) -> Callable[[Array], Array]:
        structure = cast(VisitCovariance, self.solution.structure)
        frames = Frames.complete(self.panel.visit_times, len(structure.dep_params))
        state = self.solution.state
        return lambda change: state.unit**2 * structure.matrices(state.theta + change, frames)[strata[:, 0]]
