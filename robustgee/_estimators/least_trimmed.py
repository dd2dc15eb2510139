"""A high-breakdown start: least trimmed squares of variance-stabilised residuals.

Many starts are concentrated at once on a sample of rows, and the best is finished on all of them.
Every step is shrunk very slightly towards the current fit, so a subset that misses a category
leaves that coefficient where it is and is never singular.
"""

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._data.predictor import orthogonal_basis
from robustgee._estimators.spread import INLIER_CUT, inlier_scale, voting_rows
from robustgee._estimators.start import initial_coef, linked_response
from robustgee._families.laws import Law
from robustgee._numerics import polyhedral
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._numerics.scales import median_scale, truncated_variance
from robustgee._typing import Array

#: Shares of rows to keep: the one that resists the most outliers, and the usual compromise with efficiency.
HALF, THREE_QUARTERS = 0.5, 0.75

# The search follows Rousseeuw and Van Driessen's (2006) FAST-LTS. With six coefficients and 30% of outliers, 60
# random starts hold a clean one 999 times in 1,000.
_STARTS = 60
_FINALISTS = 4
_SAMPLE = 1200
# A direction is thinly covered if the inliers hold less than this share of its information.
_THIN = 0.5
# A rescue may worsen the fit to the core by this factor, which is within its sampling error.
_CORE_SLACK = 1.05


class _Rows:
    """Some rows of a linear predictor. Coefficients come as (S, r) stacks."""

    def __init__(self, law: Law, endog: Array, design: Array, offset: Array, keep: float) -> None:
        self.law, self.endog, self.design, self.offset = law, endog, design, offset
        self.stabilized = law.stabilize(endog)
        self.n_kept = min(max(int(np.ceil(keep * len(endog))), (len(endog) + design.shape[1] + 1) // 2), len(endog))

    def residuals(self, coefs: Array) -> tuple[Array, Array, Array]:
        predictor = coefs @ self.design.T + self.offset
        mean = predictor if self.law.is_linear else self.law.family.link.inverse(predictor)
        return (np.where(self.law.allows(mean), self.stabilized - self.law.stabilize(mean), np.inf), predictor, mean)

    def concentrate(self, coefs: Array) -> tuple[Array, Array]:
        """One scoring step on the best-fitting rows, and the objective before it."""
        residuals, predictor, mean = self.residuals(coefs)
        sizes = np.abs(residuals)
        parted = np.partition(sizes, self.n_kept - 1, axis=1)[:, : self.n_kept]
        # Small counts are mostly zeros, which half the rows would fit exactly. A count that is plausible
        # under the family is therefore never trimmed, and every row counts towards the objective.
        limit = np.maximum(parted[:, -1:] * (1 + 1e-9), INLIER_CUT * self.law.discrete)
        losses = np.minimum(sizes, limit) if self.law.discrete else parted
        objective = np.where(np.isfinite(sizes).all(axis=1), (losses**2).sum(axis=1), np.inf)
        kept = (sizes <= limit) & np.isfinite(sizes)
        slope = 1.0 if self.law.is_linear else self.law.family.link.inverse_deriv(predictor)
        precision = np.where(kept, slope / self.law.spread(mean, 1.0) ** 2, 0)
        weights, pull = np.nan_to_num(precision * slope), np.nan_to_num(precision * (self.endog - mean))
        if len(coefs) == 1:  # The rows may then be very many.
            information = gram(self.design, weights[0])[None]
        else:
            information = (self.design.T * weights[:, None, :]) @ self.design
        ridge = 1e-7 * weights.sum(axis=1)[:, None, None] + 1e-300
        steps = np.linalg.solve(information + ridge * np.eye(coefs.shape[1]), (pull @ self.design)[:, :, None])[:, :, 0]
        if self.law.discrete and not self.law.is_linear:
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
        return coefs + steps, objective

    def best(self, coefs: Array, n_steps: int, n_best: int) -> Array:
        """Concentrate the starts, and return the best. A step out of the family's range is undone."""
        good, objective = coefs, np.full(len(coefs), np.inf)
        for _ in range(n_steps + 1):
            stepped, reached = self.concentrate(coefs)
            valid = np.isfinite(reached)
            settled = (np.abs(reached - objective) <= 1e-3 * objective)[np.isfinite(objective)]
            good, objective = np.where(valid[:, None], coefs, good), np.where(valid, reached, objective)
            coefs = np.where(valid[:, None], stepped, (coefs + good) / 2)
            if len(settled) and settled.all():
                break
        return good[np.argsort(objective, kind="stable")[:n_best]]


def trimmed_coef(
    panel: Panel, law: Law, keep: float, seed: int, start: Array | None = None, is_rough: bool = False
) -> Array:
    """Coefficients that fit the best ``keep`` share of the rows. A given start replaces the search.

    A fit that ``is_rough`` is not finished on all the rows, if it was found on a sample of them.
    """
    zero = np.zeros(panel.predictor.n_coef)
    if not len(zero):
        return zero
    panel = _voters(panel)
    design, offset = panel.predictor.jacobian(zero), panel.predictor.value(zero)
    rows = _Rows(law, panel.endog, design, offset, keep)
    target = linked_response(panel, law) - offset
    if start is None:
        plain, generator = initial_coef(panel, law), np.random.default_rng(seed)
        # Sampling by rank makes the search indifferent to row order and subject labels.
        misfit = target - design @ plain
        order = np.argsort(misfit)
        sample = order[np.linspace(0, panel.n_rows - 1, min(max(_SAMPLE, 20 * len(zero)), panel.n_rows)).astype(int)]
        subsets = order[generator.integers(panel.n_rows, size=(_STARTS, len(zero)))]
        chosen = design[subsets].transpose(0, 2, 1)
        through = np.linalg.solve(chosen @ design[subsets] + 1e-4 * np.eye(len(zero)), chosen @ misfit[subsets, None])
        some = _Rows(law, panel.endog[sample], design[sample], offset[sample], keep)
        finalists = some.best(np.vstack([plain, plain + through[:, :, 0]]), 2, _FINALISTS)
        starts = some.best(finalists, 10, 1)
        start = starts[0] if np.isfinite(rows.residuals(starts)[0]).all() else plain
        if is_rough and len(sample) < panel.n_rows:
            return _rescue(rows, target, start)
    return _rescue(rows, target, rows.best(start[None], 4, 1)[0])


def _voters(panel: Panel) -> Panel:
    """The panel with its outsized subjects thinned, as long as that leaves every coefficient determined."""
    voting = voting_rows(panel, panel.endog)
    if voting.all():
        return panel
    thinned = panel.take_rows(voting)
    design = thinned.predictor.jacobian(np.zeros(panel.predictor.n_coef))
    return panel if thinned.n_rows < 2 * design.shape[1] or orthogonal_basis(design)[1] else thinned


def _rescue(rows: _Rows, target: Array, coef: Array) -> Array:
    """Refit, by least absolute deviations, the directions that the inliers barely cover, if that fits more rows.

    Trimming alone gains too little from a sparse category to notice that it has missed most of that
    category. The directions are tried together, and then singly in case one belongs to bad leverage points.
    """
    residuals = rows.residuals(coef[None])[0][0]
    cut = INLIER_CUT * (1.0 if rows.law.discrete else inlier_scale(residuals))
    root = inverse_root(gram(rows.design) / len(target))
    coverage, directions = np.linalg.eigh(
        root.T @ gram(rows.design, 1.0 * (np.abs(residuals) <= cut)) @ root / len(target)
    )
    thin = root @ directions[:, coverage < _THIN]
    for basis in [thin] * (thin.shape[1] > 1) + [direction[:, None] for direction in thin.T]:
        misfit = target - rows.design @ coef
        move = polyhedral.minimize(
            polyhedral.absolute_deviations(None), rows.design @ basis, misfit, median_scale(misfit) or 1.0
        )
        pair = np.vstack([coef, rows.best((coef + basis @ move.value)[None], 3, 1)])
        sizes = np.abs(rows.residuals(pair)[0])
        bounded, trimmed = (
            (np.minimum(sizes, cut) ** 2).sum(axis=1),
            (np.sort(sizes)[:, : rows.n_kept] ** 2).sum(axis=1),
        )
        # A fit drawn to bad leverage points also fits more rows, but it fits the core worse.
        if np.isfinite(sizes[1]).all() and bounded[1] < bounded[0] and trimmed[1] <= _CORE_SLACK * trimmed[0]:
            coef = pair[1]
    return coef


def trimmed_variance(residuals: Array, keep: float) -> float:
    """Mean of the smallest squares, scaled to estimate a normal variance."""
    n_kept = int(np.ceil(keep * len(residuals)))
    cut = float(special.ndtri((1 + keep) / 2))
    return float(np.partition(residuals**2, n_kept - 1)[:n_kept].mean() / truncated_variance(cut))
