"""Robust growth curves (Satoh, Yanagihara and Kamo, 2010): one weight for each subject's whole curve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import orthogonal_basis
from robustgee._estimators.least_trimmed import THREE_QUARTERS, trimmed_coef
from robustgee._estimators.solution import Equation, Solution
from robustgee._estimators.solver import Solver
from robustgee._estimators.spread import Limits
from robustgee._estimators.visit_matrix import MatrixState, matrix_solution, visit_scales
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, column_basis, gram, invert
from robustgee._numerics.scales import median
from robustgee._typing import Array
from robustgee.cov_struct._full import REMEDY, check_definite, check_support
from robustgee.exceptions import FitError

# The weights and the covariance depend on each other, so with few subjects the fit closes in on those that
# happen to agree, and its sandwich is both too small and more variable than leverage implies. No
# linearisation sees this. The next two constants were fitted, by maximum likelihood, to t statistics from
# 25 simulated null designs (2 to 10 visits, 20 to 200 subjects). Their effect vanishes as subjects grow.
# Standard errors are multiplied by 1 + this * visits * (1 - mean weight) / total weight.
_OVERFIT = 2.5
# Degrees of freedom are multiplied by this.
_DF_SHARE = 0.4
# The variance of the covariance estimate over the sample covariance's. The two constants above were fitted given it.
_NOISE = 1.5
# The first covariance leaves out subjects with a residual beyond this many standard deviations.
_WILD = 4


@dataclass(frozen=True, eq=False)
class GrowthState(MatrixState):
    """Each subject's squared distance and weight, and the ``df`` and ``cutoff`` of the distances' gamma law."""

    distances: Array
    subject_weights: Array
    df: float
    cutoff: float


@dataclass(frozen=True)
class GrowthCurveSolver(Solver[GrowthState]):
    """The solver of a growth curve. With ``diagonal``, it takes the visits as uncorrelated."""

    law: Law
    alpha: float
    maxiter: int
    seed: int
    diagonal: bool = False

    def independent(self) -> "GrowthCurveSolver":
        return replace(self, diagonal=True)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[GrowthState]:
        check_support(panel, "growth_curve")
        limits = Limits.of(panel)
        between = _between_subject_basis(panel)
        _check_subjects(panel, between.shape[1])
        coef = trimmed_coef(panel, self.law, THREE_QUARTERS, self.seed, start)
        iteration = _Iteration(self, panel, between, coef, limits)
        root = fixed_point(iteration.update, iteration.first_state(coef), self.maxiter)

        coef, covariance = iteration.unpack(root.value)
        equation, fitted = self._equation(panel, coef, (covariance + covariance.T) / 2)
        weights = panel.expand(fitted.subject_weights)
        return matrix_solution(panel, self.law.family, coef, weights, equation, root, fitted)

    def evaluate(self, panel: Panel, coef: Array, like: Solution[GrowthState]) -> Equation:
        return self._equation(panel, coef, like.state.covariance)[0]

    def _equation(self, panel: Panel, coef: Array, covariance: Array) -> tuple[Equation, GrowthState]:
        """The equation ``sum(weight * design' z) = 0`` over subjects, in whitened residuals z, and the state."""
        grid = panel.grid
        inverse_roots = grid.patterns.inverse_roots(covariance)
        z = _whiten(panel, inverse_roots, grid.widen(panel.endog - panel.predictor.value(coef)))
        design = _whiten(panel, inverse_roots, grid.widen(panel.predictor.jacobian(coef)))
        state = _weigh_subjects(panel, z, covariance, self.alpha)
        weights = state.subject_weights
        row_weights = (panel.expand(weights) + 1e-10) * panel.case_weights
        information = gram(design, row_weights)
        inverse = invert(information)
        # These are the subjects' scores before their robustness weights.
        classical_scores = panel.sums(by_row(z * panel.case_weights, design))

        # A subject's weight falls as its residuals grow, which makes the bread smaller than the information. The
        # paper's covariance, ``naive``, leaves this out. ``weight_slopes`` is minus the derivative of the weight in
        # the squared distance z'z, and ``half_gradients`` is minus half the derivative of z'z in the coefficients.
        ratio = np.minimum(state.distances / state.cutoff, 1)
        _, distance_slopes = _as_if_complete(panel, panel.sums(z * z))
        weight_slopes = 4 * ratio * (1 - ratio**2) / state.cutoff * distance_slopes
        half_gradients = panel.sums(by_row(z, design))
        bread = information - 2 * by_row(weight_slopes, classical_scores).T @ half_gradients

        equation = Equation(
            design=by_row(np.sqrt(row_weights), design),
            subject_scores=by_row(weights, classical_scores),
            bread=bread,
            naive=inverse @ gram(design, row_weights**2) @ inverse,
            estimated="variances" if self.diagonal else "matrix",
            noise=_NOISE,
            inflation=1 + _OVERFIT * grid.n_visits * (1 - weights.mean()) / weights.sum(),
            df_share=_DF_SHARE,
        )
        return equation, state


class _Iteration:
    """The iteration between the subjects' weights, the covariance and the coefficients.

    Its state is a vector of the coefficients and then the entries of the covariance. Those entries are divided by the
    visits' starting scales, so that they have no units.
    """

    def __init__(self, solver: GrowthCurveSolver, panel: Panel, between: Array, coef: Array, limits: Limits) -> None:
        self.solver = solver
        self.panel = panel
        self.between = between
        self.limits = limits
        self.design = panel.grid.widen(panel.predictor.jacobian(coef))
        self.scales = visit_scales(panel, self._residuals(coef), limits)
        self.covariance_units = np.outer(self.scales, self.scales)
        self.subject_case_weights = panel.means(panel.relative_weights)

    def _residuals(self, coef: Array) -> Array:
        return self.panel.endog - self.panel.predictor.value(coef)

    def first_state(self, coef: Array) -> Array:
        """The state after one step from ``coef`` that leaves out the wild subjects, but never more than half of all.

        The paper starts from equal weights, under which several wild subjects can mask one another.
        """
        grid = self.panel.grid
        residuals = self._residuals(coef)
        largest_z = np.maximum.reduceat(np.abs(residuals) / self.scales[grid.column], self.panel.bounds[:-1])
        weights = 1.0 * (largest_z <= max(_WILD, median(largest_z)))
        uncorrelated = self.covariance_units * np.eye(grid.n_visits)
        coef_step, covariance, _ = self._refit(grid.widen(residuals), uncorrelated, weights)
        return np.append(coef + coef_step, covariance / self.covariance_units)

    def unpack(self, state: Array) -> tuple[Array, Array]:
        """Split a state into the coefficients, and the covariance in the response's units."""
        n_coef = self.panel.predictor.n_coef
        covariance = state[n_coef:].reshape(self.covariance_units.shape) * self.covariance_units
        return state[:n_coef], covariance

    def update(self, state: Array) -> tuple[Array, Array]:
        """The step from a state, and the unit in which to judge each of its entries."""
        panel = self.panel
        coef, covariance = self.unpack(state)
        check_definite(covariance)
        residual_table = panel.grid.widen(self._residuals(coef))
        weights = self._subject_weights(residual_table, covariance)
        coef_step, new_covariance, inverse = self._refit(residual_table, covariance, weights)
        step = np.append(coef_step, (new_covariance - covariance) / self.covariance_units)
        unit = np.append(np.sqrt(inverse.diagonal() * panel.n_rows), np.ones(covariance.size))
        return step, unit * self.limits.tolerance_factor(self.scales)

    def _subject_weights(self, residual_table: Array, covariance: Array) -> Array:
        z = _whiten(self.panel, self.panel.grid.patterns.inverse_roots(covariance), residual_table)
        return _weigh_subjects(self.panel, z, covariance, self.solver.alpha).subject_weights

    def _refit(self, residual_table: Array, covariance: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Update the covariance under the subjects' weights, and take a step of generalised least squares.

        The result holds the step in the coefficients, the new covariance, and the inverse of the information.
        """
        panel = self.panel
        updated = _covariance(panel, self.between, residual_table, covariance, weights * self.subject_case_weights)
        if self.solver.diagonal:
            updated *= np.eye(len(updated))
        updated += np.diag(np.maximum(self.limits.floor**2 - updated.diagonal(), 0))
        self.limits.check(np.sqrt(updated.diagonal()))
        check_definite(updated)

        inverse_roots = panel.grid.patterns.inverse_roots(updated)
        row_weights = panel.expand(weights) * panel.relative_weights
        design = _whiten(panel, inverse_roots, self.design)
        inverse = invert(gram(design, row_weights + 1e-10))
        total = (row_weights * _whiten(panel, inverse_roots, residual_table)) @ design
        return inverse @ total, updated, inverse


def _check_subjects(panel: Panel, n_between: int) -> None:
    """Raise unless there are enough subjects for a between-subject design with ``n_between`` columns."""
    n_visits = panel.grid.n_visits
    check_support(panel, "growth_curve with this design", spare=n_visits + n_between + 1)
    needed = 2 * (n_visits + n_between)
    if panel.n_subjects < needed:
        raise FitError(
            f"Too few subjects for growth_curve with this design: it needs {needed}, and the data have "
            f"{panel.n_subjects}. "
            f"Each covariate that varies within subjects costs twice the number of visits. Use el_gee. {REMEDY}"
        )


def _whiten(panel: Panel, inverse_roots: Array, table: Array) -> Array:
    """Whiten a table (K, m, ...) by each pattern's inverse Cholesky factor, and return it as rows (N, ...)."""
    return panel.grid.lengthen(panel.grid.patterns.apply(inverse_roots, table))


def _weigh_subjects(panel: Panel, z: Array, covariance: Array, alpha: float) -> GrowthState:
    """Give each subject the biweight of its squared Mahalanobis distance, from the whitened residuals z."""
    distances = _as_if_complete(panel, panel.sums(z**2))[0]
    # The degrees of freedom f make the chi-square's median, about f - 2/3 + 4 / (27 f), that of the distances. The
    # paper prints 4/27 under the root of this quadratic, where 16/27 is right.
    shifted_median = median(distances) + 2 / 3
    df = (shifted_median + np.sqrt(max(shifted_median**2 - 16 / 27, 0))) / 2
    cutoff = float(special.chdtri(df, alpha))
    weights = (1 - np.minimum(distances / cutoff, 1) ** 2) ** 2
    return GrowthState(covariance, distances, weights, float(df), cutoff)


def _as_if_complete(panel: Panel, distances: Array) -> tuple[Array, Array | float]:
    """Move each squared distance, over the visits that its subject has, to the same chi-square quantile over all.

    The second result is the derivative of that move. The move uses Wilson and Hilferty's approximation, as the paper
    itself does: the cube root of ``chi2(n) / n`` is normal, with variance ``2 / (9 n)`` and mean 1 less that variance.
    """
    if panel.grid.complete:
        return distances, 1.0
    n_visits = panel.grid.n_visits
    variance = 2 / (9 * panel.sizes)
    complete_variance = 2 / (9 * n_visits)
    sd_ratio = np.sqrt(complete_variance / variance)
    cube_root = np.cbrt(distances / panel.sizes)
    complete_cube_root = np.maximum(1 - complete_variance + sd_ratio * (cube_root - 1 + variance), 0)
    derivative = n_visits / panel.sizes * sd_ratio * (complete_cube_root / np.maximum(cube_root, 1e-6)) ** 2
    return n_visits * complete_cube_root**3, derivative


def _between_subject_basis(panel: Panel) -> Array:
    """The paper's between-subject design A, (K, k): a basis for every design column at every visit."""
    exog = panel.predictor.exog
    table = panel.grid.widen(exog @ orthogonal_basis(exog)[0])
    if not panel.grid.complete:
        table = _fill_missed_visits(panel, table)
    return column_basis(table.reshape(panel.n_subjects, -1))


def _fill_missed_visits(panel: Panel, table: Array) -> Array:
    """Complete the design (K, m, p) by regression, at each visit, on the columns that are constant within subjects.

    That is exact for designs like ``t * group``.
    """
    exog = panel.predictor.exog
    first_rows = exog[panel.bounds[:-1]]
    is_constant = (panel.expand(first_rows) == exog).all(axis=0)
    covariates = first_rows[:, is_constant]
    covariates = covariates - covariates.mean(axis=0)
    covariates /= np.maximum(covariates.std(axis=0), 1e-300)
    ones = np.ones(panel.n_subjects)
    basis = column_basis(np.column_stack([ones, covariates]))

    # The table is zero at missed visits, so these products run over the subjects that were seen. They are (m, k, p).
    cross_products = (table.transpose(1, 2, 0) @ basis).transpose(0, 2, 1)
    fitted = basis @ _inverse_grams_by_visit(panel, basis, ones) @ cross_products
    return np.where(panel.grid.seen[:, :, None], table, fitted.transpose(1, 0, 2))


def _inverse_grams_by_visit(panel: Panel, columns: Array, weights: Array) -> Array:
    """The pseudo-inverse of the columns' weighted cross-products among the subjects seen at each visit, (m, k, k).

    If no visit is missed they are all the same, and the result is (1, k, k).
    """
    seen = panel.grid.seen[:, :1] if panel.grid.complete else panel.grid.seen
    values, vectors = np.linalg.eigh(np.array([gram(columns, weights * at_visit) for at_visit in seen.T]))
    inverse_values = np.where(values > 1e-9 * values[:, -1:], 1 / np.maximum(values, 1e-300), 0)
    return (vectors * inverse_values[:, None, :]) @ vectors.transpose(0, 2, 1)


def _covariance(panel: Panel, between: Array, table: Array, covariance: Array, weights: Array) -> Array:
    """The paper's ``Y'HY / tr(H)``, with one EM step from ``covariance`` over any missed visits.

    Y is the ``table`` (K, m), A is ``between``, W holds the subjects' weights, and ``H = W - W A inv(A'WA) A'W``.
    """
    grid = panel.grid
    inverses = _inverse_grams_by_visit(panel, between, weights)
    cross_products = by_row(weights, table).T @ between
    coefficients = (inverses @ cross_products[:, :, None])[:, :, 0]
    means = between @ coefficients.T
    completed, conditional_covariance = grid.patterns.em_step(covariance, (table - means) * grid.seen, weights)

    # The trace is sum(W) - tr(inv(A'WA) A'WWA). Its second term is taken at the visit with the most subjects.
    fullest = int(np.argmax(grid.counts[: len(inverses)]))
    trace = weights.sum() - np.sum(inverses[fullest] * gram(between, weights**2 * grid.seen[:, fullest]))
    return gram(completed, weights) / trace + conditional_covariance / weights.sum()
