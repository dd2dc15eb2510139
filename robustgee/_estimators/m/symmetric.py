"""M-estimation for symmetric errors, whose scale is the median absolute residual."""

import numpy as np

from robustgee._estimators.m.equation import Rows, Weighting, linearize
from robustgee._estimators.m.problem import Problem
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import robust_spread
from robustgee._numerics import polyhedral
from robustgee._numerics.fixed_point import Root
from robustgee._numerics.linalg import by_row, gram, inverse_root, times
from robustgee._typing import Array
from robustgee.norms import Median

# Silverman's rule: the best bandwidth for a normal density is this times the scale over the fifth root of the rows.
_SILVERMAN = 1.06
# A nonlinear median fit may alternate between two corners. It has converged if they are this many errors apart.
_CORNER_GAP = 0.05


class SymmetricProblem(Problem):
    #: A spread to use in place of the residuals' own.
    held_spread: Array | float | None = None

    def rows(self, state: Array, exact: bool = False) -> Rows:
        return self._rows(state, self.held_spread, exact)

    def _rows(self, coef: Array, spread: Array | float | None, exact: bool = False) -> Rows:
        panel = self.panel
        mean, slope = self.law.mean(panel, coef)
        residuals = panel.endog - mean
        if spread is None:
            scale, spread = self._spread(residuals, mean)
        else:
            scale = float(np.mean(spread))
        norm = self.options.norm.at_scale(scale)
        if not exact:
            norm = norm.without_jumps(panel.n_rows**-0.5)
        z = residuals / spread
        return Rows(
            mean, spread, z, norm.psi(z), panel.predictor.jacobian(coef), slope / spread, norm, scale**2, self.law
        )

    def _spread(self, residuals: Array, mean: Array) -> tuple[float, Array | float]:
        panel, options = self.panel, self.options
        scale_by, shape = options.scale_by if options.norm.rescales else None, self.law.spread(mean, 1.0)
        if not options.norm.downweights:
            variance = np.average((residuals / shape) ** 2, weights=panel.all_weights) / (
                1 - self.n_coef / panel.n_rows
            )
            self.limits.check(np.sqrt(variance) * np.max(shape))
            return float(np.sqrt(variance)), np.sqrt(variance) * shape
        widest = float(np.max(shape))
        scale, spread, _ = robust_spread(panel, times(1 / shape, residuals), mean, scale_by, self.limits.floor / widest)
        self.limits.check(spread * widest)
        return scale, spread * shape

    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        panel, slopes = self.panel, rows.norm.psi_deriv(rows.z)
        for place, size in rows.norm.psi_jumps():
            # A jump adds its size times the density there. The kernel must reach past tied responses.
            ties = float(((panel.tie_counts / panel.n_rows) ** 2).sum())
            slopes = slopes + size * _kernel(rows.z - place, max(_SILVERMAN * panel.n_rows**-0.2, 2 * ties))
        return linearize(panel, rows, weighting, slopes, None, self.leverage)

    def _reported(self, rows: Rows, weighting: Weighting) -> tuple[Array | float, float | None, list[str]]:
        norm, scale_by = self.options.norm, self.options.scale_by
        in_own_units = norm.downweights and not norm.rescales
        spread, power = rows.spread if norm.downweights else rows.spread * weighting.size, None
        if scale_by == "mean" or (scale_by and in_own_units):
            residuals = (self.panel.endog - rows.mean) / self.law.spread(rows.mean, 1.0)
            _, modelled, power = robust_spread(self.panel, residuals, rows.mean, scale_by, self.limits.floor)
            spread = modelled if in_own_units else spread
        return spread, power, self.limits.cautions(spread if norm.rescales else np.inf) if norm.downweights else []

    def polish(self, root: Root) -> list[Root]:
        return [self._least_absolute(root.value)] if isinstance(self.options.norm, Median) else []

    def _least_absolute(self, coef: Array) -> Root:
        """Least absolute deviations, by Gauss-Newton steps that are each solved exactly."""
        weights, spread = np.broadcast_to(self.row_weights, self.panel.n_rows), self.rows(coef).spread
        for n_iter in range(1, 21):
            rows = self._rows(coef, spread)
            design = by_row(rows.factor, rows.gradient)
            basis = inverse_root(gram(design) / self.panel.n_rows)
            root = polyhedral.minimize(polyhedral.absolute_deviations(weights), design @ basis, rows.z, 1.0)
            coef, size = coef + basis @ root.value, float(np.linalg.norm(root.value))
            if size < 1e-7 or (self.law.is_linear and self.panel.predictor.is_linear):
                return Root(coef, root.converged, n_iter)
        return Root(coef, size * np.sqrt(self.panel.n_rows) < _CORNER_GAP, n_iter)

    def objective(self, coef: Array, weighting: Weighting) -> float:
        rows = self.rows(coef, exact=True)
        if not rows.norm.downweights:
            return float((weighting.scores(self.panel, rows.z) ** 2).sum() / 2)
        return float((rows.norm.rho(rows.z) * weighting.gain * self.row_weights / weighting.size**2).sum())


def _kernel(z: Array, bandwidth: float) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z / bandwidth), 30) ** 2) / (bandwidth * np.sqrt(2 * np.pi))
