"""GEE on conditional residuals: the stages of the fit, and its Solution."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional import working
from robustgee._estimators.conditional.covariance.parameters import Parameters
from robustgee._estimators.conditional.equation import linearize
from robustgee._estimators.conditional.fitted import FittedConditional
from robustgee._estimators.conditional.normal import NormalModel, Settings
from robustgee._estimators.conditional.search.iteration import Iteration, Unknowns
from robustgee._estimators.conditional.search.readings import best_reading, differences, rival_of
from robustgee._estimators.conditional.search.start import StartingScale, find_first_weights, starting_coef
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.m.problem import VISIT_SPREAD_NOISE
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions
from robustgee._estimators.spread import Limits, check_positive, is_power
from robustgee._families.laws import Law
from robustgee._numerics.groups import Groups
from robustgee._typing import Array
from robustgee.cov_struct import Cholesky, Independence, Unstructured, WorkingStructure
from robustgee.exceptions import FitError
from robustgee.norms import Norm, Tukey

# Under scale_by="mean", the means that set the spreads are first those of the start, and are then renewed this often.
_MEAN_RENEWALS = 3
# Errors with less than this share of the variance come from rounding or from exact fits.
_DEGENERATE_ERROR_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class ConditionalState(State):
    """Where the iteration ended. ``added`` holds the rows' added variances, in the square of ``unit``.

    ``log_means`` holds the centred logs of the means that ``scale_by="mean"`` used. If there are other factors than the
    subjects, ``level_weights`` has the weights u of each in the order of the layout's ``levels``, and ``local_weights``
    has the u0 of every layer.
    """

    theta: Array
    unit: float
    added: Array
    subject_weights: Array
    log_means: Array | None = None
    level_weights: tuple[Array, ...] = ()
    local_weights: tuple[Array, ...] = ()

    def without_rows(self) -> Self:
        return replace(super().without_rows(), theta=self.theta, level_weights=(), local_weights=())

    @property
    def weights_of_factors(self) -> tuple[Array, ...]:
        return (self.subject_weights, *self.level_weights)

    @property
    def n_variance_parameters(self) -> int:
        return len(self.theta)


def _centred_indicators(codes: Array) -> Array:
    """A column for each level but the first, with a mean of zero over the rows."""
    shares = np.bincount(codes) / len(codes)
    return (np.eye(len(shares)) - shares)[codes, 1:]


def _within_visits(panel: Panel, columns: Array) -> Array:
    """The columns minus their means at each visit. A Cholesky structure has a variance for each visit already."""
    visits = Groups(panel.grid.column, panel.grid.n_visits)
    means = visits.sums(columns) / visits.sizes[:, None]
    return np.round(columns - means[visits.code], 12)


@dataclass(frozen=True)
class ConditionalSolver(Solver[ConditionalState]):
    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None
    options: FitOptions
    weighs_subjects: bool = True
    allows_for_few: bool = True

    model_class: ClassVar[type[NormalModel]] = NormalModel

    @property
    def rejects(self) -> bool:
        return self.norm.redescending

    def independent(self) -> "ConditionalSolver":
        options = replace(self.options, dep_updates=None)
        return ConditionalSolver(
            self.norm, self.law, Independence(), self.scale_by, options, self.weighs_subjects, self.allows_for_few
        )

    def unstructured(self) -> "ConditionalSolver":
        return replace(self.independent(), structure=Unstructured(method="pairwise"))

    # The model

    @property
    def _holds_structure(self) -> bool:
        return self.options.dep_updates == 0

    def _settings(self, unit: float, least_variance: float = 0.0) -> Settings:
        return Settings(
            unit=unit,
            reml=True,
            holds_structure=self._holds_structure,
            is_working=True,
            weighs_subjects=self.weighs_subjects,
            allows_for_few=self.allows_for_few,
            least_variance=least_variance,
        )

    def _dependence(self, panel: Panel, structure: WorkingStructure) -> Parameters:
        """The variance parameters, apart from those of the spreads."""
        return working.parameters_of(structure, panel, self._holds_structure)

    def _parameters(self, panel: Panel, structure: WorkingStructure, log_means: Array | None) -> Parameters:
        # Case weights that differ within a subject act as precisions, as they do under marginal residuals.
        fixed_spread = None
        if panel.weights is not None:
            fixed_spread = np.sqrt(panel.expand(panel.means(panel.weights)) / panel.weights)

        spread_design = None
        if log_means is not None:
            spread_design = log_means[:, None]
        elif self.scale_by == "visit" and not isinstance(structure, Cholesky):
            spread_design = _centred_indicators(panel.grid.column)
        elif self.scale_by == "column" and panel.strata is not None:
            spread_design = _centred_indicators(panel.strata.code)
            if isinstance(structure, Cholesky):
                spread_design = _within_visits(panel, spread_design)
        elif self.scale_by == "column" and panel.scale_values is not None:
            spread_design = self._centred_logs(panel, panel.scale_values)[:, None]
        return replace(self._dependence(panel, structure), fixed_spread=fixed_spread, spread_design=spread_design)

    def _log_means(self, panel: Panel, mean: Array) -> Array | None:
        """The centred logs of the means, if the spread is a power of the mean."""
        if self.scale_by != "mean":
            return None
        check_positive(mean)
        return self._centred_logs(panel, mean)

    def _centred_logs(self, panel: Panel, values: Array) -> Array:
        logs = np.log(values)
        if isinstance(self.structure, Cholesky):
            return _within_visits(panel, logs[:, None])[:, 0]
        return np.round(logs - logs.mean(), 12)

    # The fit

    def _starting_model(self, panel: Panel, start: Array | None, limits: Limits) -> NormalModel:
        self.structure.check_layout(panel)
        coef = starting_coef(panel, self.law, self.norm, self.options.seed, start)
        mean = self.law.mean(panel, coef)[0]
        scale = StartingScale.of(panel, mean, self.norm, self.scale_by, limits)

        structure = self.structure.held(panel) if self._holds_structure else self.structure
        parameters = self._parameters(panel, structure, self._log_means(panel, mean))
        if self._holds_structure:
            theta = working.theta_of(structure, parameters)
        else:
            theta = self._starting_theta(scale, parameters)
            if parameters.matrix_structure is not None:
                estimated = structure.estimate(panel, Tukey().psi(scale.standardized), scale.standardized)
                parameters = replace(parameters, matrix_structure=estimated)
        if parameters.spread_design is not None:
            log_spread = np.log(scale.relative_spread)
            theta[parameters.spread_slice] = np.linalg.lstsq(parameters.spread_design, log_spread, rcond=None)[0]

        least_variance = max((limits.floor / scale.unit) ** 2, _DEGENERATE_ERROR_VARIANCE / 10)
        settings = self._settings(scale.unit, least_variance)
        return self.model_class.of(panel, self.law, settings, coef, parameters, theta)

    def _starting_theta(self, scale: StartingScale, parameters: Parameters) -> Array:
        return parameters.starting_theta(scale.within_share(parameters.layout))

    def _solve(self, panel: Panel, start: Array | None) -> Solution[ConditionalState]:
        limits = Limits.of(panel)
        iteration = Iteration(self._starting_model(panel, start, limits))
        rival = None
        if not self.norm.downweights:
            iteration, converged = self._run(iteration, self.norm)
        else:
            iteration, converged, rival = self._robust_root(iteration)
            converged &= self._with_own_norm(iteration)
        if iteration.model.theta[0] <= _DEGENERATE_ERROR_VARIANCE:
            raise FitError(
                "Most responses follow exactly from their subject's others, so there is no spread within subjects to "
                "judge them by. Look for a response that is constant within subjects, or use robust_gee with "
                "residuals='marginal'."
            )
        solution = self._solution(iteration.model, converged, iteration.n_iter, limits)
        if rival is None:
            return solution
        subject = int(differences(iteration.model, rival).argmax())
        other = Iteration(rival)
        self._with_own_norm(other)
        return replace(solution, second_reading=(subject, self._solution(other.model, True, 0, limits)))

    def _robust_root(
        self, iteration: Iteration[NormalModel]
    ) -> tuple[Iteration[NormalModel], bool, NormalModel | None]:
        """The root that the rule chooses, whether it converged, and any other root that the user must be told of.

        The covariance always comes from the default norm, since the consistency correction holds for that one.
        """
        find_first_weights(iteration)
        iteration, converged = self._run(iteration, DEFAULT_NORM)
        if not (converged and self.allows_for_few):
            return iteration, converged, None
        best, others = best_reading(iteration.model, self.options.maxiter)
        if best is not iteration.model:
            iteration, converged = self._run(Iteration(best, iteration.n_iter), DEFAULT_NORM)
        return iteration, converged, rival_of(iteration.model, others, self.options.maxiter)

    def _with_own_norm(self, iteration: Iteration[NormalModel]) -> bool:
        """Solve for the weights and the coefficients under any other norm, and say whether that converged."""
        if repr(self.norm) == repr(DEFAULT_NORM):
            return True
        return iteration.run(self.norm, self.options.maxiter, Unknowns.WEIGHTS_AND_COEFFICIENTS)

    def _run(self, iteration: Iteration[NormalModel], norm: Norm) -> tuple[Iteration[NormalModel], bool]:
        """Solve for all the unknowns, and say whether that converged."""
        converged = iteration.run(norm, self.options.maxiter)
        if self.scale_by == "mean":
            for _ in range(_MEAN_RENEWALS):
                model = iteration.model
                iteration = Iteration(self._with_spreads_from(model, model.fitted_values()), iteration.n_iter)
                converged = iteration.run(norm, self.options.maxiter)
        return iteration, converged

    def _with_spreads_from(self, model: NormalModel, mean: Array) -> NormalModel:
        """The model whose spreads are a power of these means."""
        structure = model.parameters.matrix_structure or self.structure
        return replace(model, parameters=self._parameters(model.panel, structure, self._log_means(model.panel, mean)))

    # The solution

    def _fitted_covariance(self, model: NormalModel) -> tuple[WorkingStructure, float, Array]:
        """The fitted structure, the scale, which is the sum of the variance components, and each row's spread."""
        structure = working.structure_of(self.structure, model.parameters, model.theta)
        scale = float(model.theta[: model.parameters.n_linear].sum()) * model.settings.unit**2
        spread = model.precision.covariance.scaled(np.full(model.panel.n_rows, np.sqrt(scale)), 1)
        return structure, scale, spread

    def _equation(self, model: NormalModel) -> Equation:
        equation = linearize(model, self.norm)
        if self.structure.is_full_matrix and not self._holds_structure:
            return replace(equation, estimated="matrix")
        if self.scale_by == "visit":
            return replace(equation, estimated="variances", noise=VISIT_SPREAD_NOISE)
        return equation

    def _solution(self, model: NormalModel, converged: bool, n_iter: int, limits: Limits) -> Solution[ConditionalState]:
        precision = model.precision
        unit = model.settings.unit
        equation = self._equation(model)
        weights, expected, expected_spread = self._weights_and_predictions(model)
        structure, scale, spread = self._fitted_covariance(model)

        log_means = None
        power = None
        spread_design = model.parameters.spread_design
        if spread_design is not None and is_power(model.panel, self.scale_by) and spread_design.any():
            power = float(model.theta[-1])
        if spread_design is not None and self.scale_by == "mean":
            log_means = spread_design[:, 0]
        state = ConditionalState(model.theta, unit, precision.added_variances, precision.subject_weights, log_means)
        if len(precision.levels) > 1:
            level_weights = tuple(levels.weights for levels in precision.levels[-2::-1])
            state = replace(state, level_weights=level_weights, local_weights=tuple(precision.local_weights))
        cautions = []
        if self.norm.downweights:
            cautions = limits.cautions(np.sqrt(model.theta[0]) * unit)
        return Solution(
            coef=model.mean.coef,
            mean=model.fitted_values(),
            spread=spread,
            scale=scale,
            weights=weights,
            family=self.law.family,
            structure=structure,
            equation=equation,
            converged=converged,
            n_iter=n_iter,
            state=state,
            tuning=getattr(self.norm, "c", None),
            power=power,
            cautions=tuple(cautions),
            expected=expected,
            expected_spread=expected_spread,
        )

    def _weights_and_predictions(self, model: NormalModel) -> tuple[Array, Array, Array]:
        """Each row's whole weight, the value that it was compared with, and the standard deviation about that value.

        A row that loses more weight through its subject, or its levels of other factors, than by itself is compared
        with the population's mean.
        """
        weights, is_by_own_weight = self._whole_weights(model)

        # The rows can be very many, so these steps reuse their arrays.
        residuals = model.usable_residuals(self.norm)
        expected = model.precision.leave_one_out(residuals[:, None]).rows[:, 0]
        np.subtract(residuals, expected, out=expected)
        expected *= model.settings.unit * is_by_own_weight
        expected += model.fitted_values()

        spread = model.precision.covariance.diagonal
        np.copyto(spread, model.precision.conditional_variances, where=is_by_own_weight)
        np.sqrt(spread, out=spread)
        spread *= model.settings.unit
        return weights, expected, spread

    def _whole_weights(self, model: NormalModel) -> tuple[Array, Array]:
        """Each row's weight times those of its levels, and whether its own weight is the smaller of the two."""
        row_weights = model.row_weights
        level_weights = np.ones(len(row_weights))
        for layer, weights in model.level_weights.items():
            level_weights *= weights[model.parameters.terms[layer].groups.code]
        return row_weights * level_weights, row_weights <= level_weights

    # Revisiting a fit

    def describe(self, panel: Panel, solution: Solution[ConditionalState]) -> FittedConditional:
        return FittedConditional(self.law, panel, solution, self)

    def model_at(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> NormalModel:
        """The model at these coefficients, with the covariance and weights of a fit to the same rows."""
        state = like.state
        parameters = self._parameters(panel, like.structure, state.log_means)
        settings = self._settings(state.unit)
        of_inner_layers = [np.ones(term.groups.count) for term in parameters.terms[:-1]]
        local_weights = state.local_weights or [*of_inner_layers, state.subject_weights]
        return self.model_class.of(panel, self.law, settings, coef, parameters, state.theta, state.added, local_weights)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[ConditionalState]) -> Equation:
        """The equation at these coefficients and the variance parameters of ``like``, with the weights solved again."""
        model = self.model_at(panel, coef, like)
        iteration = Iteration(model.with_influence(model.curvature()))
        iteration.run(self.norm, self.options.maxiter, Unknowns.WEIGHTS)
        return self._equation(iteration.model)
