"""Fan and Xu's estimator as published: residuals visit by visit, then one tilted regression.

The second stage regresses each response on the covariates and on the subject's earlier first-stage
residuals. The paper's step 1 is misprinted: the target scale is the trimmed one, made consistent.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import Predictor, orthogonal_basis
from robustgee._estimators.el.solver import FIRST_TILT, TARGET, TiltedState, tilt_step, tilt_weights
from robustgee._estimators.least_trimmed import THREE_QUARTERS, trimmed_coef, trimmed_variance
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.spread import Limits
from robustgee._estimators.visit_matrix import matrix_solution, visit_scales
from robustgee._families.laws import Law
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import Root, fixed_point
from robustgee._numerics.linalg import by_row, column_basis, gram, invert
from robustgee._typing import Array
from robustgee.cov_struct import Independence
from robustgee.cov_struct._full import check_support
from robustgee.exceptions import FitError
from robustgee.norms import Huber

# The first stage's norm, as in the paper's simulations, where c = 1.5.
_HUBER = Huber(1.5)
# The power of its leverage weights. It is r / 2, and those simulations have r = 1.5.
_LEVERAGE_POWER = 0.75
# The number of visits is limited because the second stage has a column for each pair of them.
_MOST_VISITS = 20


@dataclass(frozen=True, eq=False)
class TwoStageState(TiltedState):
    """The state of the two-stage fit. Its ``tilt`` applies to residuals in the units of the response.

    Row j of ``ar_coefficients`` holds the coefficients of visit j on the first-stage residuals of the earlier visits.
    """

    ar_coefficients: Array


@dataclass(frozen=True, eq=False)
class _FirstStage:
    """The separate regressions at each visit. Every array has zeros where a subject missed the visit."""

    #: The residuals, (K, m).
    residuals: Array
    #: For each visit j, the design of its regression, (K, r_j).
    bases: list[Array]
    #: For each visit j, the subjects' influence on the coefficients of its regression, (K, r_j).
    influences: list[Array]


@dataclass(frozen=True)
class TwoStageSolver(Solver[TwoStageState]):
    """The published estimator. With ``diagonal``, the second stage has no lagged residuals."""

    law: Law
    maxiter: int
    seed: int
    diagonal: bool = False

    # Its scale is that of the trimmed search, which a start would cut short.
    resumes = False

    def independent(self) -> "TwoStageSolver":
        return replace(self, diagonal=True)

    def _lags(self, panel: Panel) -> tuple[Array, Array]:
        """The later and the earlier visit of each autoregressive coefficient. A pair needs three subjects at both."""
        later, earlier = np.tril_indices(panel.grid.n_visits, -1)
        if self.diagonal:
            return later[:0], earlier[:0]
        used = panel.grid.pair_counts[later, earlier] > 2
        return later[used], earlier[used]

    def _first_stage(self, panel: Panel) -> _FirstStage:
        """Fit a Huber regression with Mallows weights at each visit."""
        grid = panel.grid
        exog = panel.predictor.exog
        design = exog @ orthogonal_basis(exog)[0]
        endog = panel.endog
        if panel.predictor.offset is not None:
            endog = endog - panel.predictor.offset
        stage = _FirstStage(np.zeros(grid.seen.shape), [], [])
        for visit in range(grid.n_visits):
            rows = grid.column == visit
            # A column that is constant within the visit drops out here. The residuals are still defined.
            basis = column_basis(design[rows]) * np.sqrt(rows.sum())
            weights = leverage_weights(exog[rows][:, continuous_columns(exog[rows])]) ** _LEVERAGE_POWER
            if panel.weights is not None:
                weights *= panel.weights[rows]
            part = replace(panel.take_rows(rows), endog=endog[rows], predictor=_linear_in(basis), weights=weights)
            fit = MSolver(_HUBER, self.law, Independence()).solve(part)

            seen = grid.seen[:, visit]
            stage.residuals[seen, visit] = part.endog - fit.mean
            stage.bases.append(_for_all_subjects(basis, seen))
            stage.influences.append(_for_all_subjects(fit.equation.subject_scores @ invert(fit.equation.bread).T, seen))
        return stage

    def _lagged(self, panel: Panel, stage: _FirstStage) -> Array:
        """A column for each autoregressive coefficient, with the earlier visit's residual in the later visit's rows."""
        later, earlier = self._lags(panel)
        return stage.residuals[panel.subject][:, earlier] * (panel.grid.column[:, None] == later)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[TwoStageState]:
        n_visits = panel.grid.n_visits
        n_coef = panel.predictor.n_coef
        check_support(panel, "el_gee", spare=max(n_visits, panel.predictor.exog.shape[1]) + 2)
        if n_visits > _MOST_VISITS:
            raise FitError(
                f"refine=False takes at most {_MOST_VISITS} visits, and the data have {n_visits}. Use refine=True."
            )
        stage = self._first_stage(panel)
        limits = Limits.of(panel)

        # The second stage's coefficients are theta: those of the covariates, then those of the lagged residuals. Each
        # lagged column is scaled to a mean square of order 1, as the covariates' columns are.
        lagged = self._lagged(panel, stage)
        lag_scales = np.array([np.median(np.abs(column[column != 0])) for column in lagged.T]) * np.sqrt(1 / n_visits)
        zero = np.zeros(n_coef)
        design = np.column_stack([panel.predictor.jacobian(zero), lagged / lag_scales])
        endog = panel.endog - panel.predictor.value(zero)
        second_stage = replace(panel, endog=endog, predictor=_linear_in(design))
        if start is not None:
            start = np.append(start, np.zeros(lagged.shape[1]))
        theta = trimmed_coef(second_stage, self.law, THREE_QUARTERS, self.seed, start)
        scale = _target_scale(endog, design, theta, limits)

        root = self._tilted_regression(endog, design, panel.case_weights, theta, scale, limits)
        theta = root.value[:-1]
        tilt = np.exp(root.value[-1]) / scale**2

        # By the modified Cholesky decomposition, the covariance is L L' for L = inv(I - ar_coefficients) diag(sd).
        ar_coefficients = np.zeros((n_visits, n_visits))
        ar_coefficients[self._lags(panel)] = theta[n_coef:] / lag_scales
        innovation_sd = visit_scales(panel, endog - design @ theta, limits)
        factor = np.linalg.inv(np.eye(n_visits) - ar_coefficients) * innovation_sd
        fitted = TwoStageState(factor @ factor.T, float(tilt), ar_coefficients)
        coef = theta[:n_coef]
        equation, weights = self._equation(panel, coef, fitted, stage)
        return matrix_solution(panel, self.law.family, coef, weights, equation, root, fitted)

    def _tilted_regression(
        self, endog: Array, design: Array, case_weights: Array | float, theta: Array, scale: float, limits: Limits
    ) -> Root:
        """Iterate weighted least squares from ``theta``, with the tilt that makes the weighted variance ``scale**2``.

        The root holds the coefficients, and then the log of the tilt for residuals that are divided by the scale.
        """

        def update(state: Array) -> tuple[Array, Array]:
            log_tilt = state[-1]
            z = (endog - design @ state[:-1]) / scale
            weights = case_weights * tilt_weights(z, np.exp(log_tilt))[0]
            theta_step = scale * invert(gram(design, weights + 1e-30)) @ ((weights * z) @ design)
            log_tilt_step = tilt_step(z * z, log_tilt, 1.0, case_weights)
            unit = np.append(np.full(len(theta_step), scale), 1) * limits.tolerance_factor(scale)
            return np.append(theta_step, log_tilt_step), unit

        return fixed_point(update, np.append(theta, np.log(FIRST_TILT)), self.maxiter)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[TwoStageState]) -> Equation:
        return self._equation(panel, coef, like.state, self._first_stage(panel))[0]

    def _equation(self, panel: Panel, coef: Array, state: TwoStageState, stage: _FirstStage) -> tuple[Equation, Array]:
        """The equation for both stages together, and the rows' weights.

        The standard errors of weighted least squares alone, which are ``naive``, are too small.
        """
        n_coef = len(coef)
        covariates = panel.predictor.jacobian(coef)
        lagged = self._lagged(panel, stage)
        residuals = panel.endog - panel.predictor.value(coef) - lagged @ state.ar_coefficients[self._lags(panel)]
        design = np.column_stack([covariates, lagged])
        weights, slopes = tilt_weights(residuals, state.tilt)
        row_weights = panel.case_weights * weights
        design_times_slopes = by_row(panel.case_weights * (slopes + 1e-30), design)

        # A subject also acts through the first stage: it moves each visit's coefficients, and with them the lagged
        # residuals of all subjects.
        scores = panel.sums(by_row(row_weights * residuals, design))
        for visit, (basis, influence) in enumerate(zip(stage.bases, stage.influences, strict=True)):
            # This is the derivative of each subject's score with respect to its fitted value at the visit.
            derivatives = panel.sums(by_row(state.ar_coefficients[panel.grid.column, visit], design_times_slopes))
            scores += influence @ (basis.T @ derivatives)
        coef_influence = (scores @ invert(design.T @ design_times_slopes))[:, :n_coef]

        naive = invert(gram(design, row_weights + 1e-30))[:n_coef, :n_coef]
        naive *= row_weights @ residuals**2 / weights.sum()

        # An Equation is in the covariates' coefficients alone. Any bread serves, if the scores are the influences
        # times that bread.
        weighted_covariates = by_row(np.sqrt(row_weights + 1e-10), covariates)
        bread = gram(weighted_covariates)
        equation = Equation(
            design=weighted_covariates,
            subject_scores=coef_influence @ bread,
            bread=bread,
            naive=naive,
            estimated="nothing" if self.diagonal else "matrix",
        )
        return equation, weights


def _linear_in(design: Array) -> Predictor:
    """The predictor ``design @ coef``, with no offset and no change of basis."""
    n_columns = design.shape[1]
    return Predictor(design, offset=None, origin=np.zeros(n_columns), basis=np.eye(n_columns))


def _for_all_subjects(values: Array, seen: Array) -> Array:
    """Extend a table with a row for each subject that was seen, with rows of zeros for the others."""
    result = np.zeros((len(seen), values.shape[1]))
    result[seen] = values
    return result


def _target_scale(endog: Array, design: Array, trimmed: Array, limits: Limits) -> float:
    """The scale that the residuals are tilted to, from the residuals at the ``trimmed`` coefficients.

    Its square is at most ``TARGET`` times the least squares variance, since tilting can only reduce a mean square.
    """
    least_squares_residuals = endog - design @ np.linalg.lstsq(design, endog, rcond=None)[0]
    largest_variance = TARGET * np.mean(least_squares_residuals**2)
    variance = min(trimmed_variance(endog - design @ trimmed, THREE_QUARTERS), largest_variance)
    scale = max(np.sqrt(variance), limits.floor)
    limits.check(scale)
    return scale
