"""M-estimation where the family's distribution sets the spread and corrects the scores."""

from dataclasses import replace

import numpy as np

from robustgee._estimators.m.correction import Corrected
from robustgee._estimators.m.equation import Rows, Weighting, linearize
from robustgee._estimators.m.problem import Problem
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import inlier_scale, voting_rows
from robustgee._numerics.fixed_point import OutOfRange
from robustgee._numerics.linalg import by_row
from robustgee._typing import Array

# On the scale of a log or logit link: the longest step that is safe, and a standard deviation for one row so large
# that the means must be at the edge of their range.
_LONGEST_STEP = 2.0
_NO_INFORMATION = 1e4
# The longest step in a shape, whose whole range is about 1.
_LONGEST_SHAPE_STEP = 0.2


class DistributionalProblem(Problem):
    @property
    def _varying(self) -> Array | slice:
        """Counts and costs can all be zero at a visit by chance, and then do inform the dispersion."""
        return slice(None) if self.law.has_edge else self.panel.varying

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
        shape = [law.shape.value] if law.shape else []
        return np.append(coef, [law.state((spread_factor * scale) ** 2, mean), *shape])

    def rows(self, state: Array, exact: bool = False) -> Rows:
        panel, law, norm, coef = self.panel, self.law, self.options.norm, state[: self.n_coef]
        mean, slope = law.mean(panel, coef)
        at = Corrected.of(panel, law, norm, mean, state[self.n_coef :])
        if not law.discrete:
            self.limits.check(np.max(at.spread))
        gradient = panel.predictor.jacobian(coef)
        return Rows(
            mean, at.spread, at.residuals, at.scores(), gradient, slope / at.spread, norm, at.dispersion, at.law
        )

    def _at(self, rows: Rows) -> Corrected:
        return Corrected(self.panel, rows.law, rows.norm, rows.mean, rows.dispersion)

    def _whole_step(self, rows: Rows, state: Array, step: Array, unit: Array) -> tuple[Array, Array]:
        if self.law.has_edge and not self.law.is_linear:
            # Under separation the information vanishes along with the step, which must not look like convergence.
            if unit.max(initial=0) > _NO_INFORMATION:
                raise OutOfRange(
                    "The data hold no information on some coefficient at the start. Give other start_params."
                )
            step, unit = step / max(1, np.sqrt(step @ step) / _LONGEST_STEP), np.minimum(unit, 1)
        if not self.law.free_dispersion:
            return step, unit
        at, weights = self._at(rows), np.broadcast_to(self.row_weights, self.panel.n_rows)
        observed, expected = at.squares()
        ratio = np.sum((weights * observed)[self._varying]) / np.sum((weights * expected)[self._varying])
        changes = [max(np.clip(np.log(ratio), -1, 1), self.law.lowest_state(self.limits.floor) - state[self.n_coef])]
        if shape := self.law.shape:
            terms, slopes = at.shape_terms(observed - expected)
            change = np.clip(weights @ terms / (weights @ (slopes + 1e-3)), -_LONGEST_SHAPE_STEP, _LONGEST_SHAPE_STEP)
            changes.append(np.clip(change, shape.lowest - state[-1], shape.highest - state[-1]))
        return np.append(step, changes), np.append(unit, np.ones(len(changes)))

    def _linearize(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        is_corrected = rows.norm.downweights and not self.law.symmetric
        slopes = self._corrected_slopes(rows) if is_corrected else rows.norm.psi_deriv(rows.z)
        variances = None if self.law.symmetric else self._at(rows).score_variances()
        equation, is_flat = linearize(self.panel, rows, weighting, slopes, variances, self.leverage)
        if is_corrected and self.law.free_dispersion:
            equation = self._allow_for_dispersion(rows, weighting, equation)
        return equation, is_flat

    def _corrected_slopes(self, rows: Rows) -> Array:
        """Minus the derivative of ``spread * score`` in the mean: 1 for least squares, as in classical GEE."""
        (low, shift), (high, _) = (self._at(rows).moved(sign) for sign in (-1, 1))
        return (low.spread * low.scores() - high.spread * high.scores()) / (2 * shift)

    def _allow_for_dispersion(self, rows: Rows, weighting: Weighting, equation: Equation) -> Equation:
        """The bias correction depends on the dispersion and any shape, so their errors pass into the coefficients."""
        panel, here = self.panel, self._at(rows)
        (moved, shift), nudged = here.moved(1), here.nudged()
        terms, terms_moved, *others = (
            by_row(self.row_weights, at.nuisance_terms(len(nudged) > 1)) for at in (here, moved, *nudged)
        )
        changes = np.array([(other - terms).sum(axis=0) for other in others])
        if not changes[0, 0] < -1e-9 * panel.n_rows:  # The estimate is on its boundary and does not vary.
            return equation
        pulls = [weighting.total(panel, replace(rows, scores=at.scores() - rows.scores)) for at in nudged]
        transfer = np.linalg.solve(changes, pulls)
        slope = by_row(rows.factor * rows.spread / shift, terms - terms_moved).T @ rows.gradient
        return equation.with_nuisance(panel.sums(terms), transfer, slope)

    def _reported(self, rows: Rows, weighting: Weighting) -> tuple[Array | float, float | None, list[str]]:
        return rows.spread, None, self.limits.cautions(rows.spread) if rows.norm.downweights else []
