"""Robust growth curves (Satoh, Yanagihara and Kamo, 2010): one weight for each subject's whole curve."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._data.predictor import orthogonal_basis
from robustgee._estimators.least_trimmed import THREE_QUARTERS, trimmed_coef
from robustgee._estimators.solution import Equation, Solution, Solver
from robustgee._estimators.spread import Limits
from robustgee._estimators.visit_matrix import MatrixState, matrix_solution, visit_scales
from robustgee._families.laws import Law
from robustgee._numerics.fixed_point import fixed_point
from robustgee._numerics.linalg import by_row, column_basis, gram, invert
from robustgee._numerics.scales import median
from robustgee._typing import Array
from robustgee.cov_struct._full import REMEDY, check_definite, check_support
from robustgee.exceptions import FitError

# The weights and the covariance feed each other, so with few subjects the fit closes in on those that
# happen to agree, and its sandwich is both too small and more variable than leverage implies. No
# linearisation sees this. These two constants were fitted, by maximum likelihood, to t statistics from
# 25 simulated null designs (2 to 10 visits, 20 to 200 subjects). Their effect vanishes as subjects grow.
_OVERFIT = 2.5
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
    law: Law
    alpha: float
    maxiter: int
    seed: int
    diagonal: bool = False

    def independent(self) -> "GrowthCurveSolver":
        return replace(self, diagonal=True)

    def _weigh(self, panel: Panel, whitened: Array, covariance: Array) -> GrowthState:
        distances = _as_if_complete(panel, panel.sums(whitened**2))[0]
        centre = median(distances) + 2 / 3
        # The paper prints 4/27 under this root; its own quadratic gives 16/27.
        freedom = (centre + np.sqrt(max(centre**2 - 16 / 27, 0))) / 2
        cutoff = float(special.chdtri(freedom, self.alpha))
        weights = (1 - np.minimum(distances / cutoff, 1) ** 2) ** 2
        return GrowthState(covariance, distances, weights, float(freedom), cutoff)

    def _solve(self, panel: Panel, start: Array | None) -> Solution[GrowthState]:
        check_support(panel, "growth_curve")
        grid, limits, between = panel.grid, Limits.of(panel), _between_subject_basis(panel)
        check_support(panel, "growth_curve with this design", spare=grid.n_visits + between.shape[1] + 1)
        if panel.n_subjects < (needed := 2 * (grid.n_visits + between.shape[1])):
            raise FitError(
                f"Too few subjects for growth_curve with this design: it needs {needed}, and the data have "
                f"{panel.n_subjects}. "
                f"Each covariate that varies within subjects costs twice the number of visits. Use el_gee. {REMEDY}"
            )
        coef = trimmed_coef(panel, self.law, THREE_QUARTERS, self.seed, start)
        n_coef, size = len(coef), grid.n_visits
        design = grid.widen(panel.predictor.jacobian(coef))
        residuals = panel.endog - panel.predictor.value(coef)
        scales = visit_scales(panel, residuals, limits)
        units = np.outer(scales, scales)
        case_weights = panel.relative_weights
        subject_case_weights = panel.means(case_weights)

        def whiten(roots: Array, table: Array) -> Array:
            return grid.lengthen(grid.patterns.apply(roots, table))

        def refit(table: Array, covariance: Array, weights: Array) -> tuple[Array, Array, Array]:
            fresh = _covariance(panel, between, table, covariance, weights * subject_case_weights)
            fresh *= np.eye(size) if self.diagonal else 1
            fresh += np.diag(np.maximum(limits.floor**2 - fresh.diagonal(), 0))
            limits.check(np.sqrt(fresh.diagonal()))
            check_definite(fresh)
            roots, row_weights = grid.patterns.inverse_roots(fresh), panel.expand(weights) * case_weights
            whitened = whiten(roots, design)
            inverse = invert(gram(whitened, row_weights + 1e-10))
            return inverse @ ((row_weights * whiten(roots, table)) @ whitened), fresh, inverse

        def update(state: Array) -> tuple[Array, Array]:
            covariance = state[n_coef:].reshape(size, size) * units
            check_definite(covariance)
            table = grid.widen(panel.endog - panel.predictor.value(state[:n_coef]))
            weights = self._weigh(
                panel, whiten(grid.patterns.inverse_roots(covariance), table), covariance
            ).subject_weights
            step, fresh, inverse = refit(table, covariance, weights)
            unit = np.append(np.sqrt(inverse.diagonal() * panel.n_rows), np.ones(size * size))
            return np.append(step, (fresh - covariance) / units), unit * limits.stretch(scales)

        # The paper starts from equal weights, under which several wild subjects can mask one another.
        wildness = np.maximum.reduceat(np.abs(residuals) / scales[grid.column], panel.bounds[:-1])
        step, covariance, _ = refit(
            grid.widen(residuals), units * np.eye(size), 1.0 * (wildness <= max(_WILD, median(wildness)))
        )
        root = fixed_point(update, np.append(coef + step, covariance / units), self.maxiter)
        coef, covariance = root.value[:n_coef], root.value[n_coef:].reshape(size, size) * units
        equation, fitted = self._equation(panel, coef, (covariance + covariance.T) / 2)
        return matrix_solution(
            panel, self.law.family, coef, panel.expand(fitted.subject_weights), equation, root, fitted
        )

    def evaluate(self, panel: Panel, coef: Array, like: Solution[GrowthState]) -> Equation:
        return self._equation(panel, coef, like.state.covariance)[0]

    def _equation(self, panel: Panel, coef: Array, covariance: Array) -> tuple[Equation, GrowthState]:
        grid = panel.grid
        roots = grid.patterns.inverse_roots(covariance)
        z, design = (
            grid.lengthen(grid.patterns.apply(roots, grid.widen(values)))
            for values in (panel.endog - panel.predictor.value(coef), panel.predictor.jacobian(coef))
        )
        state = self._weigh(panel, z, covariance)
        weights, share = state.subject_weights, np.minimum(state.distances / state.cutoff, 1)
        case_weights = panel.case_weights
        row_weights = (panel.expand(weights) + 1e-10) * case_weights
        gradients, weighted = panel.sums(by_row(z, design)), panel.sums(by_row(z * case_weights, design))
        # A subject's weight falls as its residuals grow. The paper's covariance, ``naive``, leaves this out.
        fall = 4 * share * (1 - share**2) / state.cutoff * _as_if_complete(panel, panel.sums(z * z))[1]
        information = gram(design, row_weights)
        inverse = invert(information)
        equation = Equation(
            by_row(np.sqrt(row_weights), design),
            by_row(weights, weighted),
            information - 2 * by_row(fall, weighted).T @ gradients,
            inverse @ gram(design, row_weights**2) @ inverse,
            "variances" if self.diagonal else "matrix",
            noise=_NOISE,
            inflation=1 + _OVERFIT * grid.n_visits * (1 - weights.mean()) / weights.sum(),
            df_share=_DF_SHARE,
        )
        return equation, state


def _as_if_complete(panel: Panel, distances: Array) -> tuple[Array, Array | float]:
    """Distances over a subject's own visits, moved to the same chi-square quantile over all visits; and the slope.

    The move is Wilson and Hilferty's, the approximation that the paper itself uses.
    """
    if panel.grid.complete:
        return distances, 1.0
    own, full = 2 / (9 * panel.sizes), 2 / (9 * panel.grid.n_visits)
    root, stretch = np.cbrt(distances / panel.sizes), np.sqrt(full / own)
    moved = np.maximum(1 - full + stretch * (root - 1 + own), 0)
    size = panel.grid.n_visits
    return size * moved**3, size / panel.sizes * stretch * (moved / np.maximum(root, 1e-6)) ** 2


def _between_subject_basis(panel: Panel) -> Array:
    """The paper's A: a basis of every design column at every visit.

    At a missed visit a column is filled in from the columns that are constant within subjects, which
    is exact for designs like ``t * group``.
    """
    grid, exog = panel.grid, panel.predictor.exog
    table = grid.widen(exog @ orthogonal_basis(exog)[0])
    if not grid.complete:
        first = exog[panel.bounds[:-1]]
        constant = first[:, (panel.expand(first) == exog).all(axis=0)]
        constant = constant - constant.mean(axis=0)
        traits = column_basis(
            np.column_stack([np.ones(len(first)), constant / np.maximum(constant.std(axis=0), 1e-300)])
        )
        fitted = (
            traits
            @ _by_visit(panel, traits, np.ones(len(first)))
            @ (table.transpose(1, 2, 0) @ traits).transpose(0, 2, 1)
        )
        table = np.where(grid.seen[:, :, None], table, fitted.transpose(1, 0, 2))
    return column_basis(table.reshape(panel.n_subjects, -1))


def _by_visit(panel: Panel, columns: Array, weights: Array) -> Array:
    """(m, k, k): the pseudo-inverse of the weighted cross-products among the subjects seen at each visit."""
    seen = panel.grid.seen[:, :1] if panel.grid.complete else panel.grid.seen
    values, vectors = np.linalg.eigh(np.array([gram(columns, weights * visit) for visit in seen.T]))
    inverse = np.where(values > 1e-9 * values[:, -1:], 1 / np.maximum(values, 1e-300), 0)
    return (vectors * inverse[:, None, :]) @ vectors.transpose(0, 2, 1)


def _covariance(panel: Panel, between: Array, table: Array, covariance: Array, weights: Array) -> Array:
    """The paper's ``Y'HY / tr(H)``, with one EM step over any missed visits."""
    inverses = _by_visit(panel, between, weights)
    means = between @ (inverses @ (by_row(weights, table).T @ between)[:, :, None])[:, :, 0].T
    filled, hidden = panel.grid.patterns.em_step(covariance, (table - means) * panel.grid.seen, weights)
    most = int(np.argmax(panel.grid.counts[: len(inverses)]))
    freedom = weights.sum() - np.sum(inverses[most] * gram(between, weights**2 * panel.grid.seen[:, most]))
    return gram(filled, weights) / freedom + hidden / weights.sum()
