"""M-estimation for clustered data (Jung and Therneau, 2002), for every family."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustgee._data.panel import Panel
from robustgee._messages import FitError
from robustgee._numerics import polyhedral
from robustgee._numerics.distances import continuous_columns, leverage_weights
from robustgee._numerics.fixed_point import TOLERANCE, Root, fixed_point
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._solvers.correction import Corrected, overdispersion
from robustgee._solvers.laws import Binomial, Law, NegativeBinomial, Poisson
from robustgee._solvers.m_equation import POOLED, Rows, Weighting, linearize
from robustgee._solvers.solution import Drop, Equation, Solution, Solver, no_objective
from robustgee._solvers.spread import TIED, Limits, check_visits, inlier_scale, robust_spread
from robustgee._solvers.start import initial_coef
from robustgee._typing import Array
from robustgee.cov_struct import Independence, Unstructured, WorkingStructure
from robustgee.norms import Huber, LeastSquares, Median, Norm, Winsorized

_ROUGH = 1e-2


@dataclass(frozen=True)
class MSolver(Solver):
    """``dep_updates`` is how often the structure is estimated: None for until convergence."""

    norm: Norm
    law: Law
    structure: WorkingStructure
    scale_by: str | None = None
    mallows: bool = False
    maxiter: int = 200
    dep_updates: int | None = None

    def independent(self) -> "MSolver":
        return replace(self, structure=Independence(), scale_by=None, dep_updates=None)

    def unstructured(self) -> "MSolver":
        # Example 5 of the paper, whose weights come from the independence fit.
        scale_by = "visit" if self.law.symmetric else None
        return replace(self, structure=Unstructured(method="jung_therneau"), scale_by=scale_by, dep_updates=1)

    def _solve(self, panel: Panel, start: Array | None) -> Solution:
        if getattr(self.norm, "c", None) != "auto":
            return self.solve_from(panel, start)
        pilot = replace(self, norm=Huber()).solve_from(panel, start)
        fits = [
            replace(self, norm=norm).solve_from(panel, pilot.coef)
            for norm in self.norm._candidates(pilot.scale**0.5)
        ]
        return min(
            fits, key=lambda fit: (not fit.converged or POOLED in fit.cautions, _log_variance(fit.equation))
        )

    def solve_from(self, panel: Panel, coef: Array | None, spread_factor: float = 1.0) -> Solution:
        """Solve from the given coefficients, or from a Huber fit under independence."""
        self.structure._check(panel)
        if self.scale_by == "visit":
            check_visits(panel)
        problem = _Problem(self, panel)
        plain = Weighting(Independence(), problem.root_weights)
        is_plain = isinstance(self.structure, Independence) and self._learned_by is None
        state = problem.state(initial_coef(panel, self.law) if coef is None else coef, spread_factor)
        roots = []
        if coef is None and (self.norm.redescending or not is_plain):
            gentle = Huber() if self.norm.redescending else self.norm
            roots.append(_Problem(replace(self, norm=gentle), panel, problem).iterate(state, plain, _ROUGH))
            state = roots[-1].value
        if is_plain or self.dep_updates:
            roots.append(problem.iterate(state, plain))
            state = roots[-1].value
        weighting = plain
        if self.dep_updates is None and not is_plain:
            roots.append(problem.iterate(state, plain, learn=True))
            weighting = problem.learn(problem.rows(roots[-1].value), plain)
        elif self.dep_updates == 0 and not is_plain:
            weighting = replace(plain, structure=self.structure._fixed(panel))
            roots.append(problem.iterate(state, weighting))
        for _ in range(0 if is_plain else self.dep_updates or 0):
            weighting = problem.learn(problem.rows(roots[-1].value), plain)
            roots.append(problem.iterate(roots[-1].value, weighting))
        if isinstance(self.norm, Median) and is_plain:
            roots.append(problem.exact_median(roots[-1].value, problem.rows(roots[-1].value).spread))
        return problem.solution(
            roots[-1].value, weighting, roots[-1].converged, sum(root.n_iter for root in roots)
        )

    @property
    def _learned_by(self) -> str | None:
        """A norm in the response's own units meets unequal spread through its weights, not its scale."""
        return None if self.norm._rescales else self.scale_by

    def _held(self, panel: Panel, like: Solution) -> tuple["_Problem", Weighting, Array | float | None]:
        """The problem, weighting and spread of an earlier fit."""
        norm = self.norm
        if getattr(norm, "c", None) == "auto":
            norm = min(norm._candidates(1.0), key=lambda other: abs(other.c - like.details["c"]))  # type: ignore[attr-defined]
            norm.c = like.details["c"]  # type: ignore[attr-defined]
        problem = _Problem(replace(self, norm=norm), panel)
        weighting = Weighting(
            like.structure, problem.root_weights, like.details["size"], like.details["gain"]
        )
        spread = like.spread if norm._rescales else like.scale**0.5
        return problem, weighting, spread if self.law.symmetric else None

    def evaluate(self, panel: Panel, coef: Array, like: Solution) -> Equation:
        problem, weighting, spread = self._held(panel, like)
        rows = problem.rows(np.append(coef, like.details["state"]), spread, exact=True)
        return problem.equation(rows, weighting)[0]

    def drop(self, panel: Panel, solution: Solution, matrix: Array, values: Array) -> Drop:
        if not self.law.symmetric:
            raise no_objective("a fit for this family solves an equation whose variance moves with the mean")
        if not isinstance(self.norm, LeastSquares) and not isinstance(self.structure, Independence):
            raise no_objective(
                "with a working correlation, robust scores are not the gradient of any objective"
            )
        null_panel = panel.restrict(matrix, values)
        full, weighting, spread = self._held(panel, solution)
        null = self._held(null_panel, solution)[0]
        root = null.iterate(initial_coef(null_panel, self.law), weighting, spread=spread)
        if isinstance(self.norm, Median):
            root = null.exact_median(root.value, spread)
        if not root.converged:
            raise FitError("The fit under the null hypothesis did not converge. Use wald_test.")
        rise = null.objective(root.value, weighting, spread) - full.objective(
            solution.coef, weighting, spread
        )
        return Drop(2 * rise, solution.equation, matrix @ panel.predictor.basis)


def _log_variance(equation: Equation) -> float:
    return float(
        np.linalg.slogdet(gram(equation.subject_scores))[1] - 2 * np.linalg.slogdet(equation.bread)[1]
    )


class _Problem:
    """A solver applied to a panel. The state is the coefficients, then the dispersion's if that is free."""

    def __init__(self, solver: MSolver, panel: Panel, sibling: "_Problem | None" = None) -> None:
        self.solver, self.panel, self.law = solver, panel, solver.law
        self.n_coef = panel.predictor.n_coef
        self.limits: Limits = sibling.limits if sibling else Limits.of(panel)
        self.leverage: Array | float = sibling.leverage if sibling else 1.0
        if solver.mallows and not sibling:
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
        panel, law, norm, coef = self.panel, self.law, self.solver.norm, state[: self.n_coef]
        mean, slope = law.mean(panel, coef)
        gradient = panel.predictor.jacobian(coef)
        if not law.symmetric:
            at = Corrected(panel, law, norm, mean, law.dispersion(state[-1] if len(state) else 0))
            if not law.discrete:
                self.limits.check(np.max(at.spread))
            return Rows(
                mean, at.spread, at.residuals, at.scores(), gradient, slope / at.spread, norm, at.dispersion
            )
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
        panel, solver = self.panel, self.solver
        shape = self.law.spread(mean, 1.0)
        if isinstance(solver.norm, LeastSquares):
            variance = np.average(residuals**2, weights=panel.weights) / (1 - self.n_coef / panel.n_rows)
            scale = spread = float(np.sqrt(variance))
        else:
            scale_by = solver.scale_by if solver.norm._rescales else None
            floor = self.limits.floor / float(np.mean(shape))
            scale, spread, _ = robust_spread(panel, residuals / shape, mean, scale_by, floor)  # type: ignore[assignment]
        self.limits.check(spread * np.max(shape))
        return scale, spread * shape

    def learn(self, rows: Rows, weighting: Weighting) -> Weighting:
        return weighting.learn(self.panel, rows, self.solver.structure, self.solver._learned_by)

    def iterate(
        self,
        state: Array,
        weighting: Weighting,
        tolerance: float = TOLERANCE,
        learn: bool = False,
        spread: Array | float | None = None,
    ) -> Root:
        """Reweighted least squares, which unlike Newton's method survives a narrow window."""
        panel = self.panel

        def update(state: Array) -> tuple[Array, Array]:
            rows = self.rows(state, spread)
            current = self.learn(rows, weighting) if learn else weighting
            design = current.design(panel, rows)
            inverse = invert(gram(design, np.maximum(rows.norm.weights(rows.z) / current.gain, 1e-8)))
            step = inverse @ (current.scores(panel, rows.scores) @ design)
            unit = np.sqrt(inverse.diagonal() * np.mean(weighting.root_weights**2) * panel.n_rows)
            if self.law.discrete and not self.law.is_linear:
                # Under separation the spread vanishes along with the step, which must not look like convergence.
                unit = np.minimum(unit, 1)
                step /= max(1, np.sqrt(step @ step) / 2)
            elif not self.law.discrete:
                unit *= self.limits.stretch(np.max(rows.spread))
            if self.law.free_dispersion:
                step, unit = np.append(step, self._dispersion_step(rows, state[-1])), np.append(unit, 1.0)
                unit[-1] *= 1 if self.law.discrete else self.limits.stretch(np.max(rows.spread))
            return step, unit

        return fixed_point(update, state, self.solver.maxiter, tolerance)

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
        return float(
            (rows.norm.rho(rows.z) * weighting.gain * (weighting.root_weights / weighting.size) ** 2).sum()
        )

    def equation(self, rows: Rows, weighting: Weighting) -> tuple[Equation, bool]:
        equation, is_flat = linearize(self.panel, self.law, rows, weighting, self.leverage)
        solver = self.solver
        if solver.structure._is_full_matrix and solver.dep_updates != 0:
            equation = replace(equation, estimated="matrix")
        elif solver.scale_by == "visit":
            equation = replace(equation, estimated="variances", noise=1.5)
        return equation, is_flat

    def solution(self, state: Array, weighting: Weighting, converged: bool, n_iter: int) -> Solution:
        panel, law, solver = self.panel, self.law, self.solver
        rows = self.rows(state, exact=True)
        equation, is_flat = self.equation(rows, weighting)
        details: dict[str, Any] = {
            "state": state[self.n_coef :],
            "size": weighting.size,
            "gain": weighting.gain,
        }
        if hasattr(solver.norm, "c"):
            details["c"] = solver.norm.c
        spread, scale = rows.spread, 1.0 if law.discrete else rows.dispersion
        if isinstance(solver.norm, LeastSquares):
            spread = spread * weighting.size
        if solver.scale_by == "mean" or (solver.scale_by and isinstance(solver.norm, Winsorized)):
            residuals = (panel.endog - rows.mean) / law.spread(rows.mean, 1.0)
            _, modelled, power = robust_spread(
                panel, residuals, rows.mean, solver.scale_by, self.limits.floor
            )
            spread = modelled if isinstance(solver.norm, Winsorized) else spread
            details |= {} if power is None else {"power": power}
        if isinstance(law, NegativeBinomial):
            details["alpha"] = rows.dispersion
        cautions = [POOLED] if is_flat else []
        if law.is_gaussian and solver.norm._rescales and np.min(spread) <= self.limits.floor * (1 + 1e-6):
            cautions.append(TIED)
        cautions += self._overdispersion(rows.mean) if converged else []
        weights = np.clip(rows.norm.weights(rows.z), 0, 1) * self.leverage
        return Solution(
            state[: self.n_coef], rows.mean, np.broadcast_to(spread, panel.n_rows), scale, weights,
            weighting.structure, equation, converged, n_iter, details, tuple(cautions),
        )  # fmt: skip

    def _overdispersion(self, mean: Array) -> list[str]:
        counts = type(self.law) is Poisson
        grouped = isinstance(self.law, Binomial) and self.panel.trials is not None
        if isinstance(self.solver.norm, LeastSquares) or not (counts or grouped):
            return []
        ratio = overdispersion(self.panel, self.law, mean)
        remedy = "robust_gee with family='negative_binomial'" if counts else "norm='least_squares'"
        return [] if ratio is None else [
            f"The responses are overdispersed: even without outliers their variance is at least {ratio:.1f} times "
            f"the family's. The bias correction assumes the family, so the estimates may be biased. Use {remedy}."
        ]  # fmt: skip
