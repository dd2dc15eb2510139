"""A high-breakdown start: least trimmed squares of variance-stabilised residuals.

Many starts are concentrated at once on a sample of rows, and the best is finished on all of them.
Every step is shrunk very slightly towards the current fit, so a subset that misses a category
leaves that coefficient where it is and is never singular.
"""

from functools import cached_property

import numpy as np
from scipy import special

from robustgee._data.panel.panel import Panel
from robustgee._data.predictors.predictor import orthogonal_basis
from robustgee._estimators.spread import INLIER_CUT, inlier_scale, voting_rows
from robustgee._estimators.start import initial_coef, linked_response
from robustgee._families.laws import Law
from robustgee._numerics import polyhedral
from robustgee._numerics.linalg import gram, inverse_root
from robustgee._numerics.scales import median, median_scale, truncated_variance
from robustgee._numerics.sparse_design import SparseDesign
from robustgee._typing import Array

#: The share of rows to keep that resists the most outliers.
HALF = 0.5
#: The share that is the usual compromise between resistance and efficiency.
THREE_QUARTERS = 0.75

# The search follows Rousseeuw and Van Driessen's (2006) FAST-LTS. With six coefficients and 30% of outliers, 60
# random starts hold a clean one 999 times in 1,000.
_STARTS = 60
# After two concentration steps, only this many of the best starts go on.
_FINALISTS = 4
# The search uses a sample of this many rows, or of 20 for each coefficient if that is more.
_SAMPLE = 1200
# A direction is thinly covered if the inliers hold less than this share of its information.
_THIN = 0.5
# A rescue may worsen the trimmed sum of squares by this factor, which is within its sampling error.
_CORE_SLACK = 1.05
# A row beyond this many standard deviations cannot belong with the rows that are fitted.
_FAR = 5.0
# Two sets of rows are equally placed in the design if their fitted values move by amounts within this factor.
_ALIKE = 1.5
# Speed only: beyond this many coefficients, each candidate's information is summed over its own rows alone.
_MANY_COEF = 20


class _TrimmedSquares:
    """The least trimmed squares problem on some rows. Its methods take S candidate fits at once, as coefs (S, r)."""

    def __init__(
        self, law: Law, endog: Array, design: Array, offset: Array, keep: float, sparse_design: SparseDesign | None
    ) -> None:
        self.law = law
        self.sparse_design = sparse_design
        self.endog = endog
        self.design = design
        self.offset = offset
        self.stabilized = law.stabilize(endog)
        n_rows, n_coef = design.shape
        # Keeping fewer rows than this would lower the breakdown point again.
        fewest = (n_rows + n_coef + 1) // 2
        self.n_kept = min(max(int(np.ceil(keep * n_rows)), fewest), n_rows)

    def residuals(self, coefs: Array) -> tuple[Array, Array, Array]:
        """The variance-stabilised residuals, the linear predictors and the means, each (S, N).

        A residual is infinite where its mean is outside the family's range.
        """
        predictor = coefs @ self.design.T
        predictor += self.offset
        mean = predictor if self.law.is_linear else self.law.family.link.inverse(predictor)
        residuals = np.where(self.law.allows(mean), self.stabilized - self.law.stabilize(mean), np.inf)
        return residuals, predictor, mean

    def _trim(self, residuals: Array) -> tuple[Array, Array]:
        """The mask (S, N) of the rows that each candidate keeps, and each candidate's objective."""
        sizes = np.abs(residuals)
        smallest = np.partition(sizes, self.n_kept - 1, axis=1)[:, : self.n_kept]
        limit = smallest[:, -1:] * (1 + 1e-9)
        losses = smallest
        if self.law.discrete:
            # Small counts are mostly zeros, which half the rows would fit exactly. A count that is plausible
            # under the family is therefore never trimmed, and every row counts towards the objective.
            limit = np.maximum(limit, INLIER_CUT)
            losses = np.minimum(sizes, limit)
        objective = np.where(np.isfinite(sizes).all(axis=1), (losses**2).sum(axis=1), np.inf)
        kept = (sizes <= limit) & np.isfinite(sizes)
        return kept, objective

    def concentrate(self, coefs: Array, predictor: Array, mean: Array, kept: Array) -> Array:
        """The coefs after one Fisher scoring step on the rows that each candidate has ``kept``."""
        slope = 1.0 if self.law.is_linear else self.law.family.link.inverse_deriv(predictor)
        slope_over_variance = np.where(kept, slope / self.law.spread(mean, 1.0) ** 2, 0)
        weights = _finite(slope_over_variance * slope)
        scores = _finite(slope_over_variance * (self.endog - mean))
        information = self._information(weights)
        diagonal = np.arange(coefs.shape[1])
        information[:, diagonal, diagonal] += 1e-7 * weights.sum(axis=1)[:, None] + 1e-300
        totals = scores @ self.design
        steps = np.linalg.solve(information, totals[:, :, None])[:, :, 0]
        if self.law.discrete and not self.law.is_linear:
            # On the scale of a log link a long step can overshoot, so its length is at most 1.
            steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
        return coefs + steps

    def _information(self, weights: Array) -> Array:
        """(S, r, r): the cross-products of the design under each candidate's weights."""
        n_coef = self.design.shape[1]
        if self.sparse_design is not None:
            return np.array([self.sparse_design.gram(each) for each in weights])
        if len(weights) == 1:  # The rows may then be very many, and gram makes no copy of the design.
            return gram(self.design, weights[0])[None]
        if n_coef > _MANY_COEF:
            return np.array([gram(self.design[each > 0], each[each > 0]) for each in weights])
        return (weights @ self._row_products).reshape(len(weights), n_coef, n_coef)

    @cached_property
    def _row_products(self) -> Array:
        """(N, r * r): the outer product of each row of the design with itself."""
        return (self.design[:, :, None] * self.design[:, None, :]).reshape(len(self.design), -1)

    def best(self, coefs: Array, n_steps: int, n_best: int) -> Array:
        """Concentrate each start for up to ``n_steps``, and return the ``n_best`` with the smallest objective.

        A candidate that steps out of the family's range goes halfway back to its last valid coefficients.
        """
        last_valid = coefs
        objective = np.full(len(coefs), np.inf)
        for steps_left in range(n_steps, -1, -1):
            residuals, predictor, mean = self.residuals(coefs)
            kept, new_objective = self._trim(residuals)
            is_valid = np.isfinite(new_objective)
            settled = (np.abs(new_objective - objective) <= 1e-3 * objective)[np.isfinite(objective)]
            last_valid = np.where(is_valid[:, None], coefs, last_valid)
            objective = np.where(is_valid, new_objective, objective)
            if not steps_left or (len(settled) and settled.all()):
                break
            stepped = self.concentrate(coefs, predictor, mean, kept)
            coefs = np.where(is_valid[:, None], stepped, (coefs + last_valid) / 2)
        return last_valid[np.argsort(objective, kind="stable")[:n_best]]


def _finite(values: Array) -> Array:
    """The values, with zero for NaN and the largest numbers for the infinities."""
    return values if np.isfinite(values.sum()) else np.nan_to_num(values)


def trimmed_coef(
    panel: Panel, law: Law, keep: float, seed: int, start: Array | None = None, is_rough: bool = False
) -> Array:
    """Coefficients that fit the best ``keep`` share of the rows. A given start replaces the search.

    A fit that ``is_rough`` is not finished on all the rows, if it was found on a sample of them.
    """
    zero = np.zeros(panel.predictor.n_coef)
    if not len(zero):
        return zero
    panel = _thinned(panel)
    design = panel.predictor.jacobian(zero)
    offset = panel.predictor.value(zero)
    problem = _TrimmedSquares(law, panel.endog, design, offset, keep, panel.predictor.sparse_design)
    target = linked_response(panel, law) - offset
    if start is None:
        sample_size = min(max(_SAMPLE, 20 * len(zero)), panel.n_rows)
        start = _search(problem, target, initial_coef(panel, law), sample_size, keep, seed)
        if is_rough and sample_size < panel.n_rows:
            return _rescue(problem, target, start)
    finished = problem.best(start[None], n_steps=4, n_best=1)[0]
    return _rescue(problem, target, finished)


def _search(problem: _TrimmedSquares, target: Array, initial: Array, sample_size: int, keep: float, seed: int) -> Array:
    """The best fit to a sample of the rows, from the ``initial`` coefficients and from many random starts.

    ``target`` is the response on the scale of the predictor, less the offset.
    """
    design = problem.design
    n_rows, n_coef = design.shape
    # Sampling by the rank of the residual makes the search indifferent to row order and subject labels.
    residuals = target - design @ initial
    order = np.argsort(residuals)
    sample = order[np.linspace(0, n_rows - 1, sample_size).astype(int)]

    # Each random start passes through as many rows as there are coefficients. A small ridge towards the initial fit
    # keeps it defined where those rows are collinear.
    subsets = order[np.random.default_rng(seed).integers(n_rows, size=(_STARTS, n_coef))]
    chosen = design[subsets]
    transposed = chosen.transpose(0, 2, 1)
    cross_products = transposed @ chosen + 1e-4 * np.eye(n_coef)
    changes = np.linalg.solve(cross_products, transposed @ residuals[subsets, None])[:, :, 0]
    starts = np.vstack([initial, initial + changes])

    sparse_design = None if problem.sparse_design is None else problem.sparse_design.take(sample)
    on_sample = _TrimmedSquares(
        problem.law, problem.endog[sample], design[sample], problem.offset[sample], keep, sparse_design
    )
    finalists = on_sample.best(starts, n_steps=2, n_best=_FINALISTS)
    winner = on_sample.best(finalists, n_steps=10, n_best=1)
    # The winner may put the mean of a row outside the sample out of the family's range.
    if np.isfinite(problem.residuals(winner)[0]).all():
        return winner[0]
    return initial


def _thinned(panel: Panel) -> Panel:
    """The panel with its very large subjects thinned, as long as that leaves every coefficient determined."""
    kept = voting_rows(panel, panel.endog)
    if kept.all():
        return panel
    thinned = panel.take_rows(kept)
    design = thinned.predictor.jacobian(np.zeros(panel.predictor.n_coef))
    if thinned.n_rows < 2 * design.shape[1]:
        return panel
    _, collinear_columns = orthogonal_basis(design)
    return panel if collinear_columns else thinned


def _rescue(problem: _TrimmedSquares, target: Array, coef: Array) -> Array:
    """Refit, by least absolute deviations, the directions that the inliers barely cover, if that fits more rows.

    Trimming alone gains too little from a sparse category to notice that it has missed most of that
    category. The directions are tried together, and then singly in case one belongs to bad leverage points.
    """
    design = problem.design
    residuals = problem.residuals(coef[None])[0][0]
    # Stabilised counts have a standard deviation of 1.
    scale = 1.0 if problem.law.discrete else inlier_scale(residuals)
    cut = INLIER_CUT * scale
    thin = _thin_directions(design, np.abs(residuals) <= cut)
    bases = [direction[:, None] for direction in thin.T]
    if len(bases) > 1:
        bases.insert(0, thin)

    for basis in bases:
        linked_residuals = target - design @ coef
        move = polyhedral.minimize(
            polyhedral.absolute_deviations(None),
            design @ basis,
            linked_residuals,
            median_scale(linked_residuals) or 1.0,
        )
        candidate = problem.best((coef + basis @ move.value)[None], n_steps=3, n_best=1)[0]

        sizes = np.abs(problem.residuals(np.vstack([coef, candidate]))[0])
        old_bounded, new_bounded = (np.minimum(sizes, cut) ** 2).sum(axis=1)
        old_trimmed, new_trimmed = (np.sort(sizes)[:, : problem.n_kept] ** 2).sum(axis=1)
        is_in_range = np.isfinite(sizes[1]).all()
        # A fit drawn to bad leverage points also fits more rows, but it has a larger trimmed sum of squares.
        fits_more = new_bounded < old_bounded and new_trimmed <= _CORE_SLACK * old_trimmed
        if is_in_range and (fits_more or _follows_majority(sizes / scale, design @ (candidate - coef))):
            coef = candidate
    return coef


def _follows_majority(sizes: Array, moves: Array) -> bool:
    """Whether a new fit gives up a minority of some category for its majority.

    ``sizes`` (2, N) holds the absolute standardised residuals of the old and the new fit, and ``moves`` holds the
    changes in the predictor. One wild subject in a small group can be fitted closely, and so can have the smaller
    trimmed sum of squares. Its rows move as far as those of the group's other subjects, whereas bad leverage points
    move much further than the rest.
    """
    is_far = sizes > _FAR
    regained = is_far[0] & ~is_far[1]
    given_up = is_far[1] & ~is_far[0]
    # A fit that runs between the bulk and the outliers has few far rows, so the inliers that it loses count against it.
    no_longer_inliers = (sizes[0] <= INLIER_CUT) & (sizes[1] > INLIER_CUT)
    if not given_up.any() or (given_up | no_longer_inliers).sum() >= regained.sum():
        return False
    return median(np.abs(moves[regained])) <= _ALIKE * median(np.abs(moves[given_up]))


def _thin_directions(design: Array, is_inlier: Array) -> Array:
    """The directions of the coefficients, as columns, in which the inliers hold a small share of the information."""
    n_rows = len(design)
    root = inverse_root(gram(design) / n_rows)
    shares, directions = np.linalg.eigh(root.T @ gram(design, 1.0 * is_inlier) @ root / n_rows)
    return root @ directions[:, shares < _THIN]


def trimmed_variance(residuals: Array, keep: float) -> float:
    """The mean of the smallest ``keep`` share of the squared residuals, scaled to estimate a normal variance."""
    n_kept = int(np.ceil(keep * len(residuals)))
    cut = float(special.ndtri((1 + keep) / 2))
    return float(np.partition(residuals**2, n_kept - 1)[:n_kept].mean() / truncated_variance(cut))
