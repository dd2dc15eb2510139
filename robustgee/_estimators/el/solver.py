"""Mean and covariance by exponential tilting (Fan and Xu, 2018), iterated to efficiency.

Each row is predicted from the subject's earlier rows, and its standardised innovation ``z`` gets the
weight ``exp(-tilt * z**2)``: the weights nearest to equal under which the innovations have a given
mean square. A row with an outlying innovation predicts no later row and is left out of the covariance.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._data.panel.views import Patterns
from robustgee._estimators.least_trimmed import HALF, trimmed_coef
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Solver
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
# The variance of the covariance estimate over the sample covariance's. It is a round figure that allows for the rows
# beyond the cut.
_NOISE = 1.25
# The bounds on the log of the tilt. The least tilt still rejects a gross outlier outright.
_TILT_RANGE = (np.log(0.01), np.log(2.0))
# The longest step in the log of the tilt.
_LONGEST_TILT_STEP = 0.7
# The set of outlying rows counts as settled once under this share of all rows enter or leave it in a round,
_SETTLED = 2e-4
# or after this many rounds.
_FLAG_ROUNDS = 12
# Exponents are capped here, just short of where exp(-x) underflows.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True, eq=False)
class TiltedState(MatrixState):
    """The state of a fit with the weights ``exp(-tilt * z**2)``."""

    tilt: float


@dataclass(frozen=True, eq=False)
class LikelihoodState(TiltedState):
    """The state of the iterated fit. ``outlying`` marks the rows that the covariance and the predictions leave out."""

    outlying: Array


def tilt_step(squares: Array, log_tilt: float, target: float, weights: Array | float = 1.0) -> float:
    """A Newton step in the log of the tilt, towards a weighted mean square equal to the target."""
    tilt = np.exp(log_tilt)
    squares = np.minimum(squares, _LARGEST_EXPONENT / tilt)
    tilted = weights * np.exp(-tilt * squares)
    tilted /= tilted.sum()
    mean = tilted @ squares
    # The derivative of that mean in the log of the tilt is minus the tilt times the weighted variance of the squares.
    variance = tilted @ squares**2 - mean**2
    step = np.clip((mean - target) / (tilt * variance), -_LONGEST_TILT_STEP, _LONGEST_TILT_STEP)
    return float(np.clip(log_tilt + step, *_TILT_RANGE) - log_tilt)


def tilt_weights(z: Array, tilt: float) -> tuple[Array, Array]:
    """The weights ``exp(-tilt * z**2)``, and the slopes of the scores ``weights * z``."""
    exponent = np.minimum(tilt * z * z, _LARGEST_EXPONENT)
    weights = np.exp(-exponent)
    return weights, weights * (1 - 2 * exponent)


@dataclass(frozen=True)
class LikelihoodSolver(Solver[LikelihoodState]):
    """The iterated estimator. With ``diagonal``, it takes the visits as uncorrelated."""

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
        limits = Limits.of(panel)
        coef = trimmed_coef(panel, self.law, HALF, self.seed, start)
        iteration = _Iteration(panel, coef, limits, self.diagonal)
        state, n_rounds = iteration.settle_outliers(iteration.first_state(coef))
        root = fixed_point(iteration.update, state, self.maxiter)
        root = replace(root, n_iter=root.n_iter + n_rounds)

        coef, log_tilt, covariance = iteration.unpack(root.value)
        fitted = LikelihoodState((covariance + covariance.T) / 2, float(np.exp(log_tilt)), iteration.outlying)
        equation, weights = self._equation(panel, coef, fitted)
        return matrix_solution(panel, self.law.family, coef, weights, equation, root, fitted)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[LikelihoodState]) -> Equation:
        return self._equation(panel, coef, like.state)[0]

    def _equation(self, panel: Panel, coef: Array, state: LikelihoodState) -> tuple[Equation, Array]:
        """The equation ``sum(design' weights z) = 0`` in the innovations z, and those weights."""
        grid = panel.grid
        patterns = Patterns(grid.widen(~state.outlying))
        operators = _innovation_operators(patterns, state.covariance)

        def innovations(values: Array) -> Array:
            return grid.lengthen(patterns.apply(operators, grid.widen(values)))

        z = innovations(panel.endog - panel.predictor.value(coef))
        design = innovations(panel.predictor.jacobian(coef))
        weights, slopes = tilt_weights(z, state.tilt)
        case_weights = panel.case_weights
        scores = case_weights * weights * z
        bread = gram(design, case_weights * (slopes + 1e-10))
        inverse = invert(bread)
        score_variance = (weights * z) @ (weights * z) / weights.sum()
        meat = gram(design, case_weights**2 * weights) * score_variance
        equation = Equation(
            design=by_row(np.sqrt(case_weights * (weights + 1e-10)), design),
            subject_scores=panel.sums(by_row(scores, design)),
            bread=bread,
            naive=inverse @ meat @ inverse,
            estimated="variances" if self.diagonal else "matrix",
            noise=_NOISE,
        )
        return equation, weights


class _Iteration:
    """The joint iteration for the coefficients, the tilt and the covariance, given a set of outlying rows.

    Its state is a vector of the coefficients, the log of the tilt, and the entries of the covariance. Those entries are
    divided by the visits' starting scales, so that they have no units.
    """

    def __init__(self, panel: Panel, coef: Array, limits: Limits, diagonal: bool) -> None:
        self.panel = panel
        self.limits = limits
        self.diagonal = diagonal
        residuals = panel.endog - panel.predictor.value(coef)
        self.scales = visit_scales(panel, residuals, limits)
        self.covariance_units = np.outer(self.scales, self.scales)
        self.design = panel.grid.widen(panel.predictor.jacobian(coef))
        self.subject_weights = panel.means(panel.relative_weights)
        #: The standardised innovations at the latest update.
        self.innovations = np.empty(0)
        self._set_outlying(np.abs(residuals) > _CUT * self.scales[panel.grid.column])

    def _set_outlying(self, outlying: Array) -> None:
        """Treat these rows as missed visits, in the covariance and in the prediction of later rows."""
        self.outlying = outlying
        self.kept = self.panel.grid.widen(~outlying)
        self.patterns = Patterns(self.kept)

    def first_state(self, coef: Array) -> Array:
        """The state with these coefficients, and with uncorrelated visits at their starting scales."""
        return np.concatenate([coef, [np.log(FIRST_TILT)], np.eye(len(self.scales)).ravel()])

    def unpack(self, state: Array) -> tuple[Array, float, Array]:
        """Split a state into the coefficients, the log of the tilt, and the covariance in the response's units."""
        n_coef = self.panel.predictor.n_coef
        covariance = state[n_coef + 1 :].reshape(self.covariance_units.shape) * self.covariance_units
        return state[:n_coef], state[n_coef], covariance

    def settle_outliers(self, state: Array) -> tuple[Array, int]:
        """Alternate between updating the state and the outlying rows. Return the state and the number of rounds.

        The set of outlying rows can alternate for ever, so it is settled here first and then held.
        """
        for n_rounds in range(1, _FLAG_ROUNDS + 1):
            step, _ = self.update(state)
            state = state + step
            outlying = np.abs(self.innovations) > _CUT
            if n_rounds > 3 and (outlying != self.outlying).mean() < _SETTLED:
                break
            self._set_outlying(outlying)
        return state, n_rounds

    def update(self, state: Array) -> tuple[Array, Array]:
        """The step from a state, and the unit in which to judge each of its entries."""
        panel = self.panel
        grid = panel.grid
        coef, log_tilt, covariance = self.unpack(state)
        check_definite(covariance)
        residual_table = grid.widen(panel.endog - panel.predictor.value(coef))
        new_covariance = self._em_step(covariance, residual_table)

        # The coefficients take a step of weighted least squares on the innovations.
        operators = _innovation_operators(self.patterns, new_covariance)
        self.innovations = grid.lengthen(self.patterns.apply(operators, residual_table))
        design = grid.lengthen(self.patterns.apply(operators, self.design))
        weights = panel.relative_weights * tilt_weights(self.innovations, np.exp(log_tilt))[0]
        inverse = invert(gram(design, weights + 1e-10))
        coef_step = inverse @ ((weights * self.innovations) @ design)

        log_tilt_step = tilt_step(self.innovations**2, log_tilt, TARGET, panel.relative_weights)
        covariance_step = (new_covariance - covariance) / self.covariance_units
        step = np.concatenate([coef_step, [log_tilt_step], covariance_step.ravel()])
        unit = np.ones(len(step))
        unit[: len(coef)] = np.sqrt(inverse.diagonal() * panel.n_rows)
        return step, unit * self.limits.tolerance_factor(self.scales)

    def _em_step(self, covariance: Array, residual_table: Array) -> Array:
        """One EM update of the covariance from the cells that are kept, scaled up for their truncation at the cut."""
        weights = self.subject_weights
        completed, conditional_covariance = self.patterns.em_step(covariance, residual_table * self.kept, weights)
        updated = (gram(completed, weights) / truncated_variance(_CUT) + conditional_covariance) / weights.sum()
        if self.diagonal:
            updated *= np.eye(len(updated))
        if self.limits.floor:
            updated += np.diag(np.maximum(self.limits.floor**2 - updated.diagonal(), 0))
        self.limits.check(np.sqrt(updated.diagonal()))
        check_definite(updated)
        return updated


def _innovation_operators(patterns: Patterns, covariance: Array) -> Array:
    """Each pattern's matrix, (P, m, m), that maps residuals to standardised innovations.

    Every visit, kept or not, is regressed on the earlier visits that the pattern keeps.
    """
    inverse_roots = patterns.inverse_roots(covariance)
    # The whitened kept visits are uncorrelated, so a visit's covariances with them are its regression coefficients.
    coefficients = np.tril(covariance @ inverse_roots.transpose(0, 2, 1), -1)
    innovation_sd = np.sqrt(covariance.diagonal() - (coefficients**2).sum(axis=2))
    return (np.eye(len(covariance)) - coefficients @ inverse_roots) / innovation_sd[:, :, None]
