"""M-estimation where the family's distribution sets the spread and corrects the scores."""

from dataclasses import replace

import numpy as np

from robustgee._estimators.m.correction import Corrected, overdispersion
from robustgee._estimators.m.equation import Rows, Weighting, linearize
from robustgee._estimators.m.problem import Problem
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import inlier_scale, voting_rows
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._typing import Array

# On the scale of a log or logit link: the longest step that is safe, and a standard deviation for one row so large
# that the means must be at the edge of their range.
_LONGEST_STEP = 2.0
_NO_INFORMATION = 1e4
# Relative steps of the numerical derivatives in the mean and in the dispersion.
_MEAN_STEP, _DISPERSION_STEP = 1e-4, 1e-3


class DistributionalProblem(Problem):
    @property
    def _varying(self) -> Array | slice:
        """Counts can all be zero at a visit by chance, and then do inform the dispersion."""
        return slice(None) if self.law.discrete else self.panel.varying

    def state(self, coef: Array, spread_factor: float) -> Array:
        law = self.law
        if not law.free_dispersion:
            return coef
        mean = law.mean(self.panel, coef)[0]
        residuals = (self.panel.endog - mean) / law.spread(mean, 1.0)
        residuals = residuals[self._varying][voting_rows(self.panel, residuals)[self._varying]]
        scale = inlier_scale(residuals) or float(residuals.std())
        if not law.discrete:
            scale = max(scale, self.limits.floor if law.constant_spread else 0)
            self.limits.check(law.spread(mean, scale**2))
        return np.append(coef, law.state((spread_factor * scale) ** 2, mean))

    def rows(self, state: Array, exact: bool = False) -> Rows:
        panel, law, norm, coef = self.panel, self.law, self.options.norm, state[: self.n_coef]
        mean, slope = law.mean(panel, coef)
        at = Corrected(panel, law, norm, mean, law.dispersion(state[-1] if len(state) else 0))
        if not law.discrete:
            self.limits.check(np.max(at.spread))
        gradient = panel.predictor.jacobian(coef)
        return Rows(mean, at.spread, at.residuals, at.scores(), gradient, slope / at.spread, norm, at.dispersion)

    def _at(self, rows: Rows) -> Corrected:
        return Corrected(self.panel, self.law, rows.norm, rows.mean, rows.dispersion)

    def _whole_step(self, rows: Rows, state: Array, step: Array, unit: Array) -> tuple[Array, Array]:
        if self.law.discrete and not self.law.is_linear:
            # Under separation the information vanishes along with the step, which must not look like convergence.
            if unit.max(initial=0) > _NO_INFORMATION:
                raise OutOfRange(
                    "The data hold no information on some coefficient at the start. Give other start_params."
                )
            step, unit = step / max(1, np.sqrt(step @ step) / _LONGEST_STEP), np.minimum(unit, 1)
        if not self.law.free_dispersion:
            return step, unit
        observed, expected = (np.sum((self.root_weights**2 * part)[self._varying]) for part in self._at(rows).squares())
        change = max(np.clip(np.log(observed / expected), -1, 1), self.law.lowest_state(self.limits.floor) - state[-1])
        return np.append(step, change), np.append(unit, 1.0)

    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        is_corrected = rows.norm.downweights and not self.law.symmetric
        slopes = self._corrected_slopes(rows) if is_corrected else rows.norm.psi_deriv(rows.z)
        variances = None if self.law.symmetric else self._at(rows).score_variances()
        equation, is_flat = linearize(self.panel, rows, weighting, slopes, variances, self.leverage)
        if is_corrected and self.law.free_dispersion:
            equation = self._allow_for_dispersion(rows, weighting, equation)
        return equation, is_flat

    def _shift(self, rows: Rows) -> Array:
        return _MEAN_STEP * np.minimum(rows.spread, self.law.room(rows.mean))

    def _corrected_slopes(self, rows: Rows) -> Array:
        """Minus the derivative of ``spread * score`` in the mean: 1 for least squares, as in classical GEE."""
        shift = self._shift(rows)
        low, high = (replace(self._at(rows), mean=rows.mean + sign * shift) for sign in (-1, 1))
        return (low.spread * low.scores() - high.spread * high.scores()) / (2 * shift)

    def _allow_for_dispersion(self, rows: Rows, weighting: Weighting, equation: Equation) -> Equation:
        """The bias correction depends on the dispersion, so its error passes into the coefficients."""
        panel, here, shift = self.panel, self._at(rows), self._shift(rows)
        wider = replace(here, dispersion=rows.dispersion * (1 + _DISPERSION_STEP))
        excess, excess_wider, excess_moved = (
            np.subtract(*at.squares()) * weighting.root_weights**2
            for at in (here, wider, replace(here, mean=rows.mean + shift))
        )
        change = (excess_wider - excess).sum()
        if not change < -1e-9 * panel.n_rows:  # The estimate is on its boundary and does not vary.
            return equation
        transfer = weighting.scores(panel, wider.scores() - rows.scores) @ weighting.design(panel, rows) / change
        slope = ((excess - excess_moved) / shift * rows.factor * rows.spread) @ rows.gradient
        return equation.with_nuisance(panel.sums(excess)[:, None], transfer[None], slope[None])

    def _reported(
        self, rows: Rows, weighting: Weighting, converged: bool
    ) -> tuple[Array | float, float | None, list[str]]:
        if not rows.norm.downweights:
            return rows.spread, None, []
        cautions, remedy = self.limits.cautions(rows.spread), self.law.overdispersion_remedy(self.panel)
        if converged and remedy and (ratio := overdispersion(self.panel, self.law, rows.mean)):
            cautions.append(
                f"The responses are overdispersed: even without outliers their variance is at least {ratio:.1f} times "
                f"the family's. The bias correction assumes the family, so the estimates may be biased. Use {remedy}."
            )
        return rows.spread, None, cautions
