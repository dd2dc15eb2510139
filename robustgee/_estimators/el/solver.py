"""Mean and covariance by exponential tilting (Fan and Xu, 2018), iterated to efficiency.

Each row is predicted from the subject's earlier rows, and its standardised innovation ``z`` gets the
weight ``exp(-tilt * z**2)``: the weights nearest to equal under which the innovations have a given
mean square. A row with an outlying innovation predicts no later row and is left out of the covariance.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._data.visits import Patterns
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.solution import Equation, Solution, Solver
from robustgee._estimators.spread import Limits
from robustgee._estimators.visit_matrix import MatrixState, matrix_solution, visit_scales
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, gram, invert
from robustgee._numerics.scales import truncated_variance
from robustgee._typing import Array
from robustgee.cov_struct._full import check_definite, check_support

#: The weighted mean square that the innovations are tilted to, as in the paper's simulations.
TARGET = 0.95
#: Near the tilt that meets that target on normal data, where the search for it starts.
FIRST_TILT = 0.05
# An innovation beyond this is outlying, as 0.6% of normal ones are. It was chosen from 2.25 to 3.5 with the paper's
# CD4 analysis in view.
_CUT = 2.75
# The variance of the covariance estimate over the sample covariance's: a round figure for the rows that the cut loses.
_NOISE = 1.25
# The least tilt still rejects a gross outlier outright.
_TILT_RANGE = (np.log(0.01), np.log(2.0))
_LONGEST_TILT_STEP = 0.7
# The outlying rows count as settled once under this share of them changes, or after so many rounds.
_SETTLED, _FLAG_ROUNDS = 2e-4, 12


@dataclass(frozen=True, eq=False)
class TiltedState(MatrixState):
    tilt: float


@dataclass(frozen=True, eq=False)
class LikelihoodState(TiltedState):
    outlying: Array


def tilt_step(squares: Array, log_tilt: float, target: float, weights: Array | float = 1.0) -> float:
    """A Newton step in the log of the tilt, towards a weighted mean square equal to the target."""
    tilt = np.exp(log_tilt)
    squares = np.minimum(squares, 700 / tilt)
    tilted = weights * np.exp(-tilt * squares)
    tilted /= tilted.sum()
    mean = tilted @ squares
    step = np.clip((mean - target) / (tilt * (tilted @ squares**2 - mean**2)), -_LONGEST_TILT_STEP, _LONGEST_TILT_STEP)
    return float(np.clip(log_tilt + step, *_TILT_RANGE) - log_tilt)


def tilt_weights(z: Array, tilt: float) -> tuple[Array, Array]:
    """The weights, and the slopes of the scores ``weights * z``."""
    exponent = np.minimum(tilt * z * z, 700)
    weights = np.exp(-exponent)
    return weights, weights * (1 - 2 * exponent)


@dataclass(frozen=True)
class LikelihoodSolver(Solver[LikelihoodState]):
    law: Law
    maxiter: int
    seed: int
    diagonal: bool = False

    # Which rows are outlying depends a little on the start, and a refit must not add that noise.
    resumes = False

    def independent(self) -> "LikelihoodSolver":
        return replace(self, diagonal=True)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[LikelihoodState]:
        check_support(panel, "el_gee", spare=panel.grid.n_visits + 2)
        grid, limits = panel.grid, Limits.of(panel)
        coef = trimmed_coef(panel, self.law, HALF, self.seed, start)
        n_coef, size = len(coef), grid.n_visits
        residuals = panel.endog - panel.predictor.value(coef)
        scales = visit_scales(panel, residuals, limits)
        units = np.outer(scales, scales)
        floor = np.diag(np.full(size, limits.floor**2)) if limits.floor else None
        design = grid.widen(panel.predictor.jacobian(coef))
        case_weights = panel.relative_weights
        subject_weights = panel.means(case_weights)
        outlying = np.abs(residuals) > _CUT * scales[grid.column]
        kept, patterns = _kept(panel, outlying)
        latest = residuals

        def update(state: Array) -> tuple[Array, Array]:
            nonlocal latest
            coef, log_tilt, covariance = (
                state[:n_coef],
                state[n_coef],
                state[n_coef + 1 :].reshape(size, size) * units,
            )
            check_definite(covariance)
            table = grid.widen(panel.endog - panel.predictor.value(coef))
            filled, hidden = patterns.em_step(covariance, table * kept, subject_weights)
            fresh = gram(filled, subject_weights) / truncated_variance(_CUT) + hidden
            fresh = fresh / subject_weights.sum() * (np.eye(size) if self.diagonal else 1)
            if floor is not None:
                fresh += np.diag(np.maximum(floor.diagonal() - fresh.diagonal(), 0))
            limits.check(np.sqrt(fresh.diagonal()))
            check_definite(fresh)
            operators = _innovation_operators(patterns, fresh)
            latest, whitened = (grid.lengthen(patterns.apply(operators, values)) for values in (table, design))
            weights = case_weights * tilt_weights(latest, np.exp(log_tilt))[0]
            inverse = invert(gram(whitened, weights + 1e-10))
            step = inverse @ ((weights * latest) @ whitened)
            rest = np.append(tilt_step(latest**2, log_tilt, TARGET, case_weights), (fresh - covariance) / units)
            unit = np.append(np.sqrt(inverse.diagonal() * panel.n_rows), np.ones(len(rest)))
            return np.append(step, rest), unit * limits.stretch(scales)

        # The set of outlying rows can alternate for ever, so it is settled first and then held.
        state = np.concatenate([coef, [np.log(FIRST_TILT)], np.eye(size).ravel()])
        for n_rounds in range(1, _FLAG_ROUNDS + 1):
            state = state + update(state)[0]
            changed = (np.abs(latest) > _CUT) != outlying
            if n_rounds > 3 and changed.mean() < _SETTLED:
                break
            outlying = outlying ^ changed
            kept, patterns = _kept(panel, outlying)
        root = fixed_point(update, state, self.maxiter)
        coef, covariance = root.value[:n_coef], root.value[n_coef + 1 :].reshape(size, size) * units
        fitted = LikelihoodState((covariance + covariance.T) / 2, float(np.exp(root.value[n_coef])), outlying)
        equation, weights = self._equation(panel, coef, fitted)
        root = replace(root, n_iter=root.n_iter + n_rounds)
        return matrix_solution(panel, self.law.family, coef, weights, equation, root, fitted)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[LikelihoodState]) -> Equation:
        return self._equation(panel, coef, like.state)[0]

    def _equation(self, panel: Panel, coef: Array, state: LikelihoodState) -> tuple[Equation, Array]:
        grid, patterns = panel.grid, _kept(panel, state.outlying)[1]
        operators = _innovation_operators(patterns, state.covariance)
        z, design = (
            grid.lengthen(patterns.apply(operators, grid.widen(values)))
            for values in (panel.endog - panel.predictor.value(coef), panel.predictor.jacobian(coef))
        )
        weights, slopes = tilt_weights(z, state.tilt)
        case_weights = panel.case_weights
        scores = case_weights * weights * z
        bread = gram(design, case_weights * (slopes + 1e-10))
        inverse = invert(bread)
        meat = gram(design, case_weights**2 * weights) * ((weights * z) @ (weights * z) / weights.sum())
        equation = Equation(
            by_row(np.sqrt(case_weights * (weights + 1e-10)), design),
            panel.sums(by_row(scores, design)),
            bread,
            inverse @ meat @ inverse,
            "variances" if self.diagonal else "matrix",
            noise=_NOISE,
        )
        return equation, weights


def _kept(panel: Panel, outlying: Array) -> tuple[Array, Patterns]:
    kept = panel.grid.widen(~outlying)
    return kept, Patterns(kept)


def _innovation_operators(patterns: Patterns, covariance: Array) -> Array:
    """(P, m, m): the maps from residuals to standardised innovations, given the earlier rows that are kept."""
    roots = patterns.inverse_roots(covariance)
    loadings = np.tril(covariance @ roots.transpose(0, 2, 1), -1)
    spread = np.sqrt(covariance.diagonal() - (loadings**2).sum(axis=2))
    return (np.eye(len(covariance)) - loadings @ roots) / spread[:, :, None]
