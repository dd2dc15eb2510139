"""Fan and Xu's estimator as published: residuals visit by visit, then one tilted regression.

The second stage regresses each response on the covariates and on the subject's earlier first-stage
residuals. The paper's step 1 is misprinted: the target scale is the trimmed one, made consistent.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._data.predictor import Predictor, orthogonal_basis
from robustgee._estimators.el.solver import FIRST_TILT, TARGET, TiltedState, tilt_step, tilt_weights
from robustgee._estimators.least_trimmed import THREE_QUARTERS, trimmed_coef, trimmed_variance
from robustgee._estimators.m.solver import MSolver
from robustgee._estimators.solution import Equation, Estimated, Solution, Solver
from robustgee._estimators.spread import Limits
from robustgee._estimators.visit_matrix import matrix_solution, visit_scales
from robustgee._families.laws import Law
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, column_basis, gram, invert
from robustgee._typing import Array
from robustgee.cov_struct import Independence
from robustgee.cov_struct._full import check_support
from robustgee.exceptions import FitError
from robustgee.norms import Huber

# The first stage's norm and the power of its leverage weights, as in the paper's simulations, where c = r = 1.5.
_HUBER, _LEVERAGE_POWER = Huber(1.5), 0.75
# The second stage has a column for each pair of visits.
_MOST_VISITS = 20


@dataclass(frozen=True, eq=False)
class TwoStageState(TiltedState):
    ar_coefficients: Array


@dataclass(frozen=True, eq=False)
class _FirstStage:
    """(K, m) residuals, and for each visit a (K, r_j) basis and the subjects' influence on its coefficients."""

    residuals: Array
    bases: list[Array]
    influences: list[Array]


@dataclass(frozen=True)
class TwoStageSolver(Solver[TwoStageState]):
    law: Law
    maxiter: int
    seed: int
    diagonal: bool = False

    # Its scale is that of the trimmed search, which a start would cut short.
    resumes = False

    def independent(self) -> "TwoStageSolver":
        return replace(self, diagonal=True)

    def _lags(self, panel: Panel) -> tuple[Array, Array]:
        """The visit, and the earlier visit, of each autoregressive coefficient."""
        later, earlier = np.tril_indices(panel.grid.n_visits, -1)
        used = (panel.grid.pair_counts[later, earlier] > 2) & (not self.diagonal)
        return later[used], earlier[used]

    def _first_stage(self, panel: Panel) -> _FirstStage:
        grid, exog = panel.grid, panel.predictor.exog
        design = exog @ orthogonal_basis(exog)[0]
        endog = panel.endog - (0 if panel.predictor.offset is None else panel.predictor.offset)
        stage = _FirstStage(np.zeros(grid.seen.shape), [], [])
        for visit in range(grid.n_visits):
            rows, seen = grid.column == visit, grid.seen[:, visit]
            # A column that is constant within the visit drops out here. The residuals are still defined.
            basis = column_basis(design[rows]) * np.sqrt(rows.sum())
            weights = leverage_weights(exog[rows][:, continuous_columns(exog[rows])]) ** _LEVERAGE_POWER
            weights *= 1 if panel.weights is None else panel.weights[rows]
            predictor = Predictor(basis, None, np.zeros(basis.shape[1]), np.eye(basis.shape[1]))
            part = replace(panel.take_rows(rows), endog=endog[rows], predictor=predictor, weights=weights)
            fit = MSolver(_HUBER, self.law, Independence()).solve(part)
            stage.residuals[seen, visit] = part.endog - fit.mean
            padded = np.zeros((2, panel.n_subjects, basis.shape[1]))
            padded[:, seen] = basis, fit.equation.subject_scores @ invert(fit.equation.bread).T
            stage.bases.append(padded[0])
            stage.influences.append(padded[1])
        return stage

    def _lagged(self, panel: Panel, stage: _FirstStage) -> Array:
        later, earlier = self._lags(panel)
        return stage.residuals[panel.subject][:, earlier] * (panel.grid.column[:, None] == later)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[TwoStageState]:
        size, n_coef = panel.grid.n_visits, panel.predictor.n_coef
        check_support(panel, "el_gee", spare=max(size, panel.predictor.exog.shape[1]) + 2)
        if size > _MOST_VISITS:
            raise FitError(
                f"refine=False takes at most {_MOST_VISITS} visits, and the data have {size}. Use refine=True."
            )
        stage, zero, limits = self._first_stage(panel), np.zeros(n_coef), Limits.of(panel)
        lagged = self._lagged(panel, stage)
        spans = np.array([np.median(np.abs(column[column != 0])) for column in lagged.T]) * np.sqrt(1 / size)
        design = np.column_stack([panel.predictor.jacobian(zero), lagged / spans])
        endog, case_weights = (panel.endog - panel.predictor.value(zero), panel.case_weights)
        predictor = Predictor(design, None, np.zeros(design.shape[1]), np.eye(design.shape[1]))
        stacked = replace(panel, endog=endog, predictor=predictor)
        first = None if start is None else np.append(start, np.zeros(lagged.shape[1]))
        theta = trimmed_coef(stacked, self.law, THREE_QUARTERS, self.seed, first)
        classical = endog - design @ np.linalg.lstsq(design, endog, rcond=None)[0]
        scale = np.sqrt(min(trimmed_variance(endog - design @ theta, THREE_QUARTERS), TARGET * np.mean(classical**2)))
        scale = max(scale, limits.floor)
        limits.check(scale)

        def update(state: Array) -> tuple[Array, Array]:
            z = (endog - design @ state[:-1]) / scale
            weights = case_weights * tilt_weights(z, np.exp(state[-1]))[0]
            step = scale * invert(gram(design, weights + 1e-30)) @ ((weights * z) @ design)
            unit = np.append(np.full(len(step), scale), 1) * limits.stretch(scale)
            return np.append(step, tilt_step(z * z, state[-1], 1.0, case_weights)), unit

        root = fixed_point(update, np.append(theta, np.log(FIRST_TILT)), self.maxiter)
        theta, tilt = root.value[:-1], np.exp(root.value[-1]) / scale**2
        coefficients = np.zeros((size, size))
        coefficients[self._lags(panel)] = theta[n_coef:] / spans
        factor = np.linalg.inv(np.eye(size) - coefficients) * visit_scales(panel, endog - design @ theta, limits)
        fitted = TwoStageState(factor @ factor.T, float(tilt), coefficients)
        equation, weights = self._equation(panel, theta[:n_coef], fitted, stage)
        return matrix_solution(panel, self.law.family, theta[:n_coef], weights, equation, root, fitted)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[TwoStageState]) -> Equation:
        return self._equation(panel, coef, like.state, self._first_stage(panel))[0]

    def _equation(self, panel: Panel, coef: Array, state: TwoStageState, stage: _FirstStage) -> tuple[Equation, Array]:
        """The sandwich for both stages together. Weighted least squares errors alone are too small."""
        lagged, covariates, coefficients = (
            self._lagged(panel, stage),
            panel.predictor.jacobian(coef),
            state.ar_coefficients,
        )
        residuals = panel.endog - panel.predictor.value(coef) - lagged @ coefficients[self._lags(panel)]
        design, case_weights = (np.column_stack([covariates, lagged]), panel.case_weights)
        weights, slopes = tilt_weights(residuals, state.tilt)
        weights_used, sloped = case_weights * weights, by_row(case_weights * (slopes + 1e-30), design)
        scores = panel.sums(by_row(weights_used * residuals, design))
        for visit, (basis, influence) in enumerate(zip(stage.bases, stage.influences, strict=True)):
            response = panel.sums(by_row(coefficients[panel.grid.column, visit], sloped))
            scores += influence @ (basis.T @ response)
        influence = (scores @ invert(design.T @ sloped))[:, : len(coef)]
        leverage = by_row(np.sqrt(weights_used + 1e-10), covariates)
        naive = invert(gram(design, weights_used + 1e-30))[: len(coef), : len(coef)]
        naive *= weights_used @ residuals**2 / weights.sum()
        estimated: Estimated = "nothing" if self.diagonal else "matrix"
        return Equation(leverage, influence @ gram(leverage), gram(leverage), naive, estimated), weights
