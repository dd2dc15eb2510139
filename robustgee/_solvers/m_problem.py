"""An M-estimator applied to one panel: its rows at any coefficients, its iteration, and its Solution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics import polyhedral
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import TOLERANCE, OutOfRange, Root, fixed_point
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._solvers.correction import Corrected, overdispersion
from robustgee._solvers.laws import Binomial, Law, NegativeBinomial, Poisson
from robustgee._solvers.m_equation import POOLED, Rows, Weighting, linearize
from robustgee._solvers.solution import Equation, Solution
from robustgee._solvers.spread import Limits, inlier_scale, robust_spread
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import Huber, LeastSquares, Norm, Winsorized


@dataclass(frozen=True)
class MOptions:
    """``dep_updates`` is how often the structure is estimated: None for until convergence."""

    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None = None
    mallows: bool = False
    maxiter: int = 200
    dep_updates: int | None = None

    @property
    def learned_by(self) -> str | None:
        """A norm in the response's own units meets unequal spread through its weights, not its scale."""
        return None if self.norm._rescales else self.scale_by


class Problem:
    """The options applied to a panel. The state is the coefficients, then the dispersion's if that is free."""

    def __init__(self, options: MOptions, panel: Panel, sibling: "Problem | None" = None) -> None:
        self.options, self.panel, self.law = options, panel, options.law
        self.n_coef = panel.predictor.n_coef
        self.limits: Limits = sibling.limits if sibling else Limits.of(panel)
        self.leverage: Array | float = sibling.leverage if sibling else 1.0
        if options.mallows and not sibling:
            exog = panel.predictor.exog
            self.leverage = leverage_weights(exog[:, continuous_columns(exog)])
        self.root_weights = np.sqrt(self.leverage * (1.0 if panel.weights is None else panel.weights))

    def state(self, coef: Array, spread_factor: float) -> Array:
        if not self.law.free_dispersion:
            return coef
        mean = self.law.mean(self.panel, coef)[0]
        residuals = (self.panel.endog - mean) / self.law.spread(mean, 1.0)
        scale = inlier_scale(residuals) or float(residuals.std())
        if not self.law.discrete:
            scale = max(scale, self.limits.floor if self.law.is_gaussian else 0)
            self.limits.check(self.law.spread(mean, scale**2))
        return np.append(coef, self.law.state((spread_factor * scale) ** 2, mean))

    def rows(self, state: Array, spread: Array | float | None = None, exact: bool = False) -> Rows:
        """The rows at a state. Unless ``exact``, a norm with jumps is made continuous."""
        panel, law, norm, coef = self.panel, self.law, self.options.norm, state[: self.n_coef]
        mean, slope = law.mean(panel, coef)
        gradient = panel.predictor.jacobian(coef)
        if not law.symmetric:
            at = Corrected(panel, law, norm, mean, law.dispersion(state[-1] if len(state) else 0))
            if not law.discrete:
                self.limits.check(np.max(at.spread))
            return Rows(mean, at.spread, at.residuals, at.scores(), gradient, slope / at.spread, norm, at.dispersion)
        residuals = panel.endog - mean
        if spread is None:
            scale, spread = self._spread(residuals, mean)
        else:
            scale = float(np.mean(spread))
        if isinstance(norm, Winsorized):
            norm = Huber(norm.c / scale)
        elif not exact:
            norm = norm._continuous(panel.n_rows**-0.5)
        z = residuals / spread
        return Rows(mean, spread, z, norm.psi(z), gradient, slope / spread, norm, scale**2)

    def _spread(self, residuals: Array, mean: Array) -> tuple[float, Array | float]:
        panel, options = self.panel, self.options
        if isinstance(options.norm, LeastSquares):
            scale = float(np.sqrt(np.average(residuals**2, weights=panel.weights) / (1 - self.n_coef / panel.n_rows)))
            self.limits.check(scale)
            return scale, scale
        scale_by = options.scale_by if options.norm._rescales else None
        if self.law.is_gaussian:
            scale, spread, _ = robust_spread(panel, residuals, mean, scale_by, self.limits.floor)
            self.limits.check(spread)
            return scale, spread
        shape = self.law.spread(mean, 1.0)
        scale, spread, _ = robust_spread(panel, residuals / shape, mean, scale_by, self.limits.floor / np.max(shape))
        self.limits.check(spread * np.max(shape))
        return scale, spread * shape

    def learn(self, rows: Rows, weighting: Weighting) -> Weighting:
        return weighting.learn(self.panel, rows, self.options.structure, self.options.learned_by)

    def iterate(
        self,
        state: Array,
        weighting: Weighting,
        tolerance: float = TOLERANCE,
        learn: bool = False,
        spread: Array | float | None = None,
    ) -> Root:
        """Reweighted least squares, which unlike Newton's method survives a narrow window."""
        panel, total_weight = self.panel, float(np.mean(weighting.root_weights**2)) * self.panel.n_rows

        def update(state: Array) -> tuple[Array, Array]:
            rows = self.rows(state, spread)
            current = self.learn(rows, weighting) if learn else weighting
            design = current.design(panel, rows)
            inverse = invert(gram(design, rows.norm.weights(rows.z) / current.gain + 1e-8))
            step, unit = (
                inverse @ (current.scores(panel, rows.scores) @ design),
                np.sqrt(inverse.diagonal() * total_weight),
            )
            if self.law.discrete and not self.law.is_linear:
                # Under separation the information vanishes along with the step, which must not look like convergence.
                if unit.max(initial=0) > 1e4:
                    raise OutOfRange(
                        "The data hold no information on some coefficient at the start. Give other start_params."
                    )
                step, unit = step / max(1, np.sqrt(step @ step) / 2), np.minimum(unit, 1)
            if self.law.free_dispersion:
                step, unit = np.append(step, self._dispersion_step(rows, state[-1])), np.append(unit, 1.0)
            return step, unit * self.limits.stretch(rows.spread) if self.law.is_gaussian else unit

        return fixed_point(update, state, self.options.maxiter, tolerance)

    def _dispersion_step(self, rows: Rows, state: float) -> float:
        observed, expected = Corrected(self.panel, self.law, rows.norm, rows.mean, rows.dispersion).squares()
        weights = self.root_weights**2
        step = float(np.clip(np.log(np.sum(weights * observed) / np.sum(weights * expected)), -1, 1))
        if isinstance(self.law, NegativeBinomial):
            return max(step, -state)
        if self.law.is_gaussian and self.limits.floor:
            return max(step, 2 * np.log(self.limits.floor) - state)
        return step

    def exact_median(self, coef: Array, spread: Any) -> Root:
        """Least absolute deviations, by Gauss-Newton steps that are each solved exactly."""
        weights = np.broadcast_to(self.root_weights**2, self.panel.n_rows)
        for n_iter in range(1, 21):
            rows = self.rows(coef, spread)
            design = by_row(rows.factor, rows.gradient)
            basis = inverse_root(gram(design) / self.panel.n_rows)
            root = polyhedral.minimize(polyhedral.absolute_deviations(weights), design @ basis, rows.z, 1.0)
            coef, size = coef + basis @ root.value, float(np.linalg.norm(root.value))
            if size < 1e-7 or (self.law.is_linear and rows.gradient is self.panel.predictor.jacobian(coef)):
                return Root(coef, root.converged, n_iter)
        return Root(coef, size * np.sqrt(self.panel.n_rows) < 0.05, n_iter)

    def objective(self, coef: Array, weighting: Weighting, spread: Array | float | None) -> float:
        rows = self.rows(coef, spread, exact=True)
        if isinstance(rows.norm, LeastSquares):
            return float((weighting.scores(self.panel, rows.z) ** 2).sum() / 2)
        return float((rows.norm.rho(rows.z) * weighting.gain * (weighting.root_weights / weighting.size) ** 2).sum())

    def equation(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        equation, is_flat = linearize(self.panel, self.law, rows, weighting, self.leverage)
        options = self.options
        if options.structure._is_full_matrix and options.dep_updates != 0:
            equation = replace(equation, estimated="matrix")
        elif options.scale_by == "visit":
            equation = replace(equation, estimated="variances", noise=1.5)
        return equation, is_flat

    def solution(self, root: Root, weighting: Weighting) -> Solution:
        state, converged, n_iter = root.value, root.converged, root.n_iter
        panel, law, options = self.panel, self.law, self.options
        rows = self.rows(state, exact=True)
        equation, is_flat = self.equation(rows, weighting)
        details: dict[str, Any] = {"state": state[self.n_coef :], "size": weighting.size, "gain": weighting.gain}
        if hasattr(options.norm, "c"):
            details["c"] = options.norm.c
        spread, scale = rows.spread, 1.0 if law.discrete else rows.dispersion
        if isinstance(options.norm, LeastSquares):
            spread = spread * weighting.size
        if options.scale_by == "mean" or (options.scale_by and isinstance(options.norm, Winsorized)):
            residuals = (panel.endog - rows.mean) / law.spread(rows.mean, 1.0)
            _, modelled, power = robust_spread(panel, residuals, rows.mean, options.scale_by, self.limits.floor)
            spread = modelled if isinstance(options.norm, Winsorized) else spread
            details |= {} if power is None else {"power": power}
        if isinstance(law, NegativeBinomial):
            details["alpha"] = rows.dispersion
        cautions = [POOLED] if is_flat else []
        if law.is_gaussian and not isinstance(options.norm, LeastSquares):
            cautions += self.limits.cautions(spread if options.norm._rescales else np.inf)
        cautions += self._overdispersion(rows.mean) if converged else []
        weights = np.clip(rows.norm.weights(rows.z), 0, 1) * self.leverage
        return Solution(
            state[: self.n_coef], rows.mean, np.broadcast_to(spread, panel.n_rows), scale, weights,
            weighting.structure, equation, converged, n_iter, details, tuple(cautions),
        )  # fmt: skip

    def _overdispersion(self, mean: Array) -> list[str]:
        counts = type(self.law) is Poisson
        grouped = isinstance(self.law, Binomial) and self.panel.trials is not None
        if isinstance(self.options.norm, LeastSquares) or not (counts or grouped):
            return []
        ratio = overdispersion(self.panel, self.law, mean)
        remedy = "robust_gee with family='negative_binomial'" if counts else "norm='least_squares'"
        return [] if ratio is None else [
            f"The responses are overdispersed: even without outliers their variance is at least {ratio:.1f} times "
            f"the family's. The bias correction assumes the family, so the estimates may be biased. Use {remedy}."
        ]  # fmt: skip
