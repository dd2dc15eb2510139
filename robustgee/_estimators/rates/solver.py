"""GEE on conditional residuals for counts and amounts: the stages of the fit, and its Solution."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._data.panel.panel import Panel
from robustgee._estimators.conditional.search.iteration import Iteration, Unknowns
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._estimators.rates.equation import linearize
from robustgee._estimators.rates.fitted import FittedRates, compared_with
from robustgee._estimators.rates.model import MANY_SUBJECTS, RateModel, Settings
from robustgee._estimators.rates.rows import FittedMean, WeightedRows
from robustgee._estimators.rates.start import started_iteration
from robustgee._estimators.solution import Equation, Solution, State
from robustgee._estimators.solver import Solver
from robustgee._estimators.specification import FitOptions
from robustgee._families.conditional import conditional_law
from robustgee._families.counts import NegativeBinomial
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array
from robustgee.cov_struct import Exchangeable, Independence, WorkingStructure
from robustgee.cov_struct._base import LIMIT
from robustgee.exceptions import FitError
from robustgee.norms import Norm

# Speed only: a study with many subjects has this multiple of the usual tolerance. Its last rounds would only follow a
# few creeping weights, which move the coefficients by thousandths of a standard error.
_LARGE_STUDY_SLACK = 5.0
# Amounts whose dispersion within subjects is under this vary only by rounding there.
_DEGENERATE_DISPERSION = 1e-9
# A fit has not converged if its next step would still move the log of some mean this far. The means of a category with
# no events fall for ever, in steps that are ever shorter in standard errors.
_STILL_MOVING = 0.2
# A count's mean under this has fallen for that reason.
_NO_EVENTS = 1e-6
# statsmodels' negative binomial family needs a positive alpha.
_LEAST_ALPHA = 1e-8


@dataclass(frozen=True, eq=False)
class RateState(State):
    """Where the iteration ended: phi, tau, and the w, omega and u of ``WeightedRows``."""

    within: float
    between: float
    row_weights: Array
    shares: Array
    subject_weights: Array

    @property
    def weights_of_factors(self) -> tuple[Array, ...]:
        return (self.subject_weights,)


@dataclass(frozen=True)
class RateSolver(Solver[RateState]):
    norm: Norm
    law: Law
    structure: WorkingStructure
    options: FitOptions
    weighs_subjects: bool

    def independent(self) -> "RateSolver":
        return replace(self, structure=Independence()) if self.structure.correlates else self

    def unstructured(self) -> "RateSolver":
        """The exchangeable structure is the only one with a correlation here."""
        return replace(self, structure=Exchangeable())

    @property
    def held_within(self) -> float | None:
        """phi if the family fixes it: 0 for the Poisson, and alpha for a negative binomial that was given one."""
        if self.law.free_dispersion:
            return None
        return float(self.law.family.alpha) if isinstance(self.law, NegativeBinomial) else 0.0

    def _settings(self) -> Settings:
        return Settings(
            is_exchangeable=self.structure.correlates,
            estimates_within=self.held_within is None,
            weighs_subjects=self.weighs_subjects,
        )

    def _solve(self, panel: Panel, start: Array | None) -> Solution[RateState]:
        law = conditional_law(self.law)
        iteration = started_iteration(panel, law, self._settings(), self.held_within, self.options.seed, start)
        # As for the normal model, the variances always come from the default norm.
        slack = 1.0 if panel.n_subjects < MANY_SUBJECTS else _LARGE_STUDY_SLACK
        first_norm = DEFAULT_NORM if self.norm.downweights else self.norm
        converged = iteration.run(first_norm, self.options.maxiter, slack=slack)
        if repr(self.norm) != repr(first_norm):
            converged &= iteration.run(self.norm, self.options.maxiter, Unknowns.WEIGHTS_AND_COEFFICIENTS, slack)
        model = iteration.model
        if not law.poisson_share and model.rows.within < _DEGENERATE_DISPERSION:
            raise FitError(
                "Most responses follow exactly from their subject's others, so there is no spread within subjects to "
                "judge them by. Look for a response that is constant within subjects, or use robust_gee with "
                "residuals='marginal'."
            )
        return self._solution(model, converged, iteration.n_iter)

    def _solution(self, model: RateModel, converged: bool, n_iter: int) -> Solution[RateState]:
        rows = model.rows
        mean = rows.mean.values
        equation = self._equation(model)
        next_step = np.linalg.solve(equation.bread, equation.subject_scores.sum(axis=0))
        is_still_moving = np.abs(rows.mean.design @ next_step).max() > _STILL_MOVING

        judged = compared_with(rows)
        state = RateState(rows.within, rows.between, rows.weights, rows.shares, rows.subject_weights)
        variances = rows.law.relative_variance(mean, rows.marginal_dispersion)
        structure = self.structure
        if structure.correlates:
            structure = structure.with_values(dep_params=min(float(np.mean(rows.between / variances)), LIMIT))
        return Solution(
            coef=model.coef,
            mean=mean,
            spread=mean * np.sqrt(variances),
            scale=self.law.scale(rows.marginal_dispersion),
            weights=rows.weights * model.panel.expand(rows.subject_weights),
            family=self._fitted_family(rows),
            structure=structure,
            equation=equation,
            converged=converged and not is_still_moving,
            n_iter=n_iter,
            state=state,
            tuning=getattr(self.norm, "c", None),
            expected=judged.mean,
            expected_spread=judged.mean * np.sqrt(rows.law.relative_variance(judged.mean, judged.dispersion)),
        )

    def _equation(self, model: RateModel) -> Equation:
        try:
            return linearize(model, self.norm)
        except OutOfRange:
            if not (self.law.discrete and model.rows.mean.values.min() < _NO_EVENTS):
                raise
        raise FitError(
            "Separation: some fitted means have fallen to zero, so a coefficient has no finite estimate. Merge or drop "
            "the category that has no events, or whose only events are outliers."
        )

    def _fitted_family(self, rows: WeightedRows) -> Family:
        """The family as it was given, or with the dispersion of a row of an unknown subject if it estimates one."""
        if self.held_within is not None:
            return self.law.family
        return self.law.fitted_family(max(rows.marginal_dispersion, _LEAST_ALPHA))

    # Revisiting a fit

    def model_at(self, panel: Panel, coef: Array, like: Solution[RateState]) -> RateModel:
        """The model at these coefficients, with the variances and weights of a fit to the same rows."""
        state = like.state
        rows = WeightedRows(
            panel,
            conditional_law(self.law),
            FittedMean.at(panel, coef),
            np.array([state.within, state.between]),
            state.row_weights,
            state.shares,
            state.subject_weights,
        )
        model = RateModel(rows, self._settings())
        return model.with_influence(model.curvature())

    def describe(self, panel: Panel, solution: Solution[RateState]) -> FittedRates:
        return FittedRates(self.law, panel, solution, self.model_at(panel, solution.coef, solution))

    def evaluate(self, panel: Panel, coef: Array, like: Solution[RateState]) -> Equation:
        """The equation at these coefficients and the variances of ``like``, with the weights solved again."""
        with np.errstate(all="ignore"):
            iteration = Iteration(self.model_at(panel, coef, like))
            iteration.run(self.norm, self.options.maxiter, Unknowns.WEIGHTS)
            return linearize(iteration.model, self.norm)
