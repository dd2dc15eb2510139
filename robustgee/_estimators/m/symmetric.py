"""M-estimation for symmetric errors, whose scale is the median absolute residual."""

import numpy as np

from robustgee._estimators.m.equation import Rows, Weighting, linearize
from robustgee._estimators.m.problem import Problem
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import is_power, robust_spread
from robustgee._numerics import polyhedral
from robustgee._numerics.fixed_point import Root
from robustgee._numerics.linalg import by_row, gram, inverse_root, times
from robustgee._typing import Array
from robustgee.norms._m import Quantile

# Silverman's rule: the best bandwidth for a normal density is this times the scale over the fifth root of the rows.
_SILVERMAN = 1.06
# A nonlinear median fit may alternate between two corners of its objective. It counts as converged if they are within
# this many standard errors of each other.
_CORNER_GAP = 0.05
# The most Gauss-Newton steps of a nonlinear median fit.
_MOST_STEPS = 20


class SymmetricProblem(Problem):
    """An M-fit whose scores need no bias correction. The state is the coefficients alone."""

    #: If this is set, it is used in place of a spread estimated from the residuals.
    held_spread: Array | float | None = None

    def rows(self, state: Array, exact: bool = False) -> Rows:
        return self._rows(state, self.held_spread, exact)

    def _rows(self, coef: Array, spread: Array | float | None, exact: bool = False) -> Rows:
        """Evaluate the rows at the given spread, or at one that is estimated from their residuals."""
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
            mean=mean,
            spread=spread,
            z=z,
            scores=norm.psi(z),
            gradient=panel.predictor.jacobian(coef),
            factor=slope / spread,
            norm=norm,
            dispersion=scale**2,
            law=self.law,
        )

    def _spread(self, residuals: Array, mean: Array) -> tuple[float, Array | float]:
        """Estimate the overall scale and each row's spread."""
        panel = self.panel
        norm = self.options.norm
        # This is the square root of the family's variance function, which is 1 for the Gaussian family.
        unit_spread = self.law.spread(mean, 1.0)
        widest = float(np.max(unit_spread))

        if not norm.downweights:
            # Classical GEE uses Pearson's estimate.
            mean_square = np.average((residuals / unit_spread) ** 2, weights=panel.all_weights)
            scale = np.sqrt(mean_square / (1 - self.n_coef / panel.n_rows))
            self.limits.check(scale * widest)
            return float(scale), scale * unit_spread

        scale_by = self.options.scale_by if norm.rescales else None
        floor = self.limits.floor / widest
        scale, spread, _ = robust_spread(panel, times(1 / unit_spread, residuals), mean, scale_by, floor)
        self.limits.check(spread * widest)
        return scale, spread * unit_spread

    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        panel = self.panel
        slopes = rows.norm.psi_deriv(rows.z)
        for place, size in rows.norm.psi_jumps():
            # A jump adds its size times the density there. The kernel must be wide enough to reach past tied responses.
            share_of_tied_pairs = float(((panel.tie_counts / panel.n_rows) ** 2).sum())
            bandwidth = max(_SILVERMAN * panel.n_rows**-0.2, 2 * share_of_tied_pairs)
            slopes = slopes + size * _normal_kernel(rows.z - place, bandwidth)
        return linearize(panel, rows, weighting, slopes, None, self.leverage)

    def _reported(self, rows: Rows, weighting: Weighting) -> tuple[Array | float, float | None, list[str]]:
        norm = self.options.norm
        scale_by = self.options.scale_by
        spread = rows.spread
        if not norm.downweights:
            # Least squares carries scale_by in its weighting.
            spread = spread * weighting.size

        # The iteration does not keep the power, and a norm in the units of the response never models the spread.
        in_response_units = norm.downweights and not norm.rescales
        power = None
        if is_power(self.panel, scale_by) or (scale_by and in_response_units):
            residuals = (self.panel.endog - rows.mean) / self.law.spread(rows.mean, 1.0)
            _, modelled_spread, power = robust_spread(self.panel, residuals, rows.mean, scale_by, self.limits.floor)
            if in_response_units:
                spread = modelled_spread

        if not norm.downweights:
            return spread, power, []
        # A spread at its floor does no harm to a norm that does not divide by it.
        cautions = self.limits.cautions(spread if norm.rescales else np.inf)
        return spread, power, cautions

    def polish(self, root: Root) -> list[Root]:
        if isinstance(self.options.norm, Quantile):
            return [self._least_absolute(root.value, 2 * self.options.norm.q - 1)]
        return []

    def _least_absolute(self, coef: Array, tilt: float) -> Root:
        """Minimise the sum of ``|z| + tilt z``, by Gauss-Newton steps that are each solved exactly."""
        n_rows = self.panel.n_rows
        weights = np.broadcast_to(self.row_weights, n_rows)
        spread = self.rows(coef).spread
        is_linear = self.law.is_linear and self.panel.predictor.is_linear
        for n_iter in range(1, _MOST_STEPS + 1):
            rows = self._rows(coef, spread)
            design = by_row(rows.factor, rows.gradient)
            basis = inverse_root(gram(design) / n_rows)
            root = polyhedral.minimize(polyhedral.absolute_deviations(weights, tilt), design @ basis, rows.z, 1.0)
            coef = coef + basis @ root.value
            step_length = float(np.linalg.norm(root.value))
            if step_length < 1e-7 or is_linear:
                return Root(coef, root.converged, n_iter)
        return Root(coef, step_length * np.sqrt(n_rows) < _CORNER_GAP, n_iter)

    def objective(self, coef: Array, weighting: Weighting) -> float:
        """The loss that the fit minimises: half the whitened sum of squares, or the weighted sum of ``rho``."""
        rows = self.rows(coef, exact=True)
        if not rows.norm.downweights:
            return float((weighting.scores(self.panel, rows.z) ** 2).sum() / 2)
        return float((rows.norm.rho(rows.z) * weighting.gain * self.row_weights / weighting.size**2).sum())


def _normal_kernel(z: Array, bandwidth: float) -> Array:
    """The normal density with the bandwidth as its standard deviation. The cap at 30 avoids overflow and underflow."""
    return np.exp(-0.5 * np.minimum(np.abs(z / bandwidth), 30) ** 2) / (bandwidth * np.sqrt(2 * np.pi))
