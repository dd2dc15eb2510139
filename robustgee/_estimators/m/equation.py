"""The M-estimating equation at one value of the coefficients.

``psi`` is applied to each residual first and the scores are decorrelated after, so an outlier does
not leak into its neighbours. The equation is ``design' scores = 0``, both whitened.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import smooth_by
from robustgee._estimators.whitening import normal_equations, weighted_whitening, whitened, whitened_parts
from robustgee._families.laws import Law
from robustgee._numerics.linalg import gram, inverse_root, invert, times
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import Norm

# The mean slope of the scores is 0.8 for the default norms on normal data. It can reach zero only by chance, where
# psi rises over a very narrow range. This floor keeps the pooled bread positive definite.
_LEAST_MEAN_SLOPE = 0.05
# A direction with less than this share of the pooled slope has no rows left in the range where psi rises.
_FLAT = 1e-3

POOLED = (
    "Nearly all the rows that inform some coefficient are down-weighted, so its standard error borrows the "
    "other rows' precision and may be too small. Merge sparse categories or use a gentler norm."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's part in the equation, before weighting and whitening.

    ``z`` is the residual over ``spread``, and ``scores`` is ``norm.psi(z)`` less any bias correction. ``gradient``
    (N, r) is the derivative of the predictor in the coefficients. Times ``factor``, it is the derivative of the mean
    over ``spread``. ``dispersion`` is the family's parameter, or the squared scale for symmetric errors, and ``law``
    has any shape that is being estimated.
    """

    mean: Array
    spread: Array | float
    z: Array
    scores: Array
    gradient: Array
    factor: Array | float
    norm: Norm
    dispersion: float
    law: Law


@dataclass(frozen=True, eq=False)
class Weighting:
    """How the rows' scores are combined, in Jung and Therneau's equation ``sum(D' Delta inv(V) psi) = 0``."""

    #: The working correlation R.
    structure: WorkingStructure
    #: The square roots of the rows' case and leverage weights.
    root_weights: Array | float = 1.0
    #: The relative standard deviation of each row's score, so that ``V = diag(size) R diag(size)``.
    size: Array | float = 1.0
    #: The relative expected slope of each row's score, which is the diagonal of Delta.
    gain: Array | float = 1.0

    def _factor(self, rows: Rows, slopes: Array | float) -> Array | float:
        """The factor that turns each row's gradient into its row of ``diag(slopes) D``, weighted for whitening."""
        return rows.factor * self.root_weights / self.size * slopes

    def _weighted(self, scores: Array) -> Array:
        """The scores, weighted for whitening. This is always a copy, since a user's structure may overwrite it."""
        return scores * (self.root_weights / self.size)

    def design(self, panel: Panel, rows: Rows) -> Array:
        """The whitened design ``Delta D``, (N, r)."""
        return whitened(self.structure, panel, rows.gradient, self._factor(rows, self.gain))

    def design_and_bread(self, panel: Panel, rows: Rows, slopes: Array | float) -> tuple[Array, Array]:
        """The whitened design, and the bread ``sum(D' Delta inv(V) diag(slopes) D)`` for the scores' slopes."""
        n_coef = rows.gradient.shape[1]
        design = np.empty_like(rows.gradient)
        bread = np.zeros((n_coef, n_coef))
        design_factor = self._factor(rows, self.gain)
        slope_factor = self._factor(rows, slopes)
        parts = whitened_parts(self.structure, panel, rows.gradient, design_factor, slope_factor)
        for part_rows, (part_design, part_with_slopes) in parts:
            design[part_rows] = part_design
            bread += part_design.T @ part_with_slopes
        return design, bread

    def total_and_information(self, panel: Panel, rows: Rows) -> tuple[Array, Array]:
        """The equation's value, and the matrix of reweighted least squares."""
        scores = self._weighted(rows.scores)
        weights = rows.norm.weights(rows.z) / self.gain + 1e-8
        return normal_equations(self.structure, panel, rows.gradient, self._factor(rows, self.gain), scores, weights)

    def total(self, panel: Panel, rows: Rows) -> Array:
        """The equation's value alone, which a closed form gives without whitening the design."""
        inverse_times_scores = self.structure.inverse_times(panel, self._weighted(rows.scores))
        if inverse_times_scores is None:
            return self.scores(panel, rows.scores) @ self.design(panel, rows)
        return (inverse_times_scores * self._factor(rows, self.gain)) @ rows.gradient

    def scores(self, panel: Panel, scores: Array) -> Array:
        """Weight and whiten the scores."""
        return weighted_whitening(self.structure, panel, self._weighted(scores))

    def estimate(
        self, panel: Panel, rows: Rows, structure: WorkingStructure, scale_by: str | None, is_held: bool
    ) -> "Weighting":
        """Estimate the structure from the scores, unless it is held. Under ``scale_by``, also ``size`` and ``gain``."""
        size: Array | float = 1.0
        gain: Array | float = 1.0
        if scale_by is not None:
            squares = smooth_by(panel, rows.scores**2, rows.mean, scale_by)
            size = np.sqrt(np.maximum(squares / squares.mean(), 1e-12))
            slopes = smooth_by(panel, rows.norm.psi_deriv(rows.z) + 1e-6, rows.mean, scale_by)
            gain = slopes / slopes.mean()
        structure = structure.held(panel) if is_held else structure.estimate(panel, rows.scores / size, rows.z)
        return replace(self, structure=structure, size=size, gain=gain)


def linearize(
    panel: Panel, rows: Rows, weighting: Weighting, slopes: Array, variances: Array | None, leverage: Array | float
) -> tuple[Equation, bool]:
    """The equation with its bread, and whether that had to be pooled over rows to be invertible.

    ``slopes`` and ``variances`` are those of the rows' scores. With no variances, all scores have one distribution.
    """
    design, bread = weighting.design_and_bread(panel, rows, slopes if rows.norm.downweights else weighting.gain)
    subject_scores = panel.weighted_sums(weighting.scores(panel, rows.scores), design)

    # Rows that a redescending norm rejects carry no information, so they count for neither leverage
    # nor the model-based covariance.
    if rows.norm.redescending:
        robustness_weights = rows.norm.weights(rows.z)
        counted = robustness_weights > 1e-6
        information = gram(design, counted + 1e-10)
    else:
        counted = np.ones(panel.n_rows, dtype=bool)
        information = gram(design)

    # The pooled bread gives every row the mean slope.
    pooled_bread = _mean_slope(panel, slopes / weighting.gain, counted) * information
    is_pooled = _has_flat_direction(bread, pooled_bread)
    if is_pooled:
        bread = pooled_bread

    # The model-based covariance is a sandwich whose meat takes the scores' variances from the working model.
    variance_factor = leverage * np.mean(panel.case_weights)
    if variances is not None:
        meat = gram(design, variances * variance_factor * counted)
        inverse = invert(bread)
        pooled = None
    else:
        weights = times(panel.case_weights, counted)
        variance = variance_factor * (times(1 / weighting.size, rows.scores) ** 2 @ weights) / weights.sum()
        variance /= 1 - len(bread) / panel.n_rows
        # It is a single number unless there are leverage weights.
        meat = gram(design, variance * counted) if np.ndim(variance) else variance * information
        inverse = invert(pooled_bread)
        pooled = (subject_scores.sum(axis=0), pooled_bread)
    naive = inverse @ meat @ inverse.T

    if rows.norm.redescending:
        design *= np.sqrt(np.maximum(robustness_weights, 1e-10))[:, None]  # In place, since the design may be large.
    return Equation(design, subject_scores, bread, naive, pooled=pooled), is_pooled


def _mean_slope(panel: Panel, slopes: Array, counted: Array) -> float:
    """The mean slope of the counted rows' scores, under any dropout weights, and kept above its floor."""
    weights = counted if panel.dropout_weights is None else counted * panel.dropout_weights
    return max(float(np.average(slopes, weights=weights)), _LEAST_MEAN_SLOPE)


def _has_flat_direction(bread: Array, pooled_bread: Array) -> bool:
    """Whether the bread is nearly zero, or negative, in some direction, when measured against the pooled bread."""
    if not len(bread):
        return False
    root = inverse_root(pooled_bread)
    return bool(np.linalg.eigvals(root.T @ bread @ root).real.min() < _FLAT)
