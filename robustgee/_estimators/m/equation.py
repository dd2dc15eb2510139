"""The M-estimating equation at one value of the coefficients.

``psi`` is applied to each residual first and the scores are decorrelated after, so an outlier does
not leak into its neighbours. The equation is ``design' scores = 0``, both whitened.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Equation
from robustgee._estimators.spread import smooth_by
from robustgee._estimators.whitening import normal_equations, weighted_whitening, whitened, whitened_parts
from robustgee._families.laws import Law
from robustgee._numerics.linalg import gram, inverse_root, invert, times
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import Norm

# The mean slope of the scores is 0.8 for the default norms on normal data, and can reach zero only by chance,
# with a very narrow window. The floor keeps the pooled bread positive definite.
_LEAST_MEAN_SLOPE = 0.05
# A direction with less than this share of the pooled slope has no rows left inside the window.
_FLAT = 1e-3

POOLED = (
    "Nearly all the rows that inform some coefficient are down-weighted, so its standard error borrows the "
    "other rows' precision and may be too small. Merge sparse categories or use a gentler norm."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's part in the equation, before weighting and whitening.

    ``z`` is the residual over ``spread``, and ``gradient`` (N, r) times ``factor`` is the derivative
    of the mean over ``spread``. ``norm`` acts on ``z``. ``dispersion`` is the family's parameter, or
    the squared scale for symmetric errors, and ``law`` has any shape that is being estimated.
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
    """How rows are combined. Jung and Therneau's V is ``size * structure * size``, and their Delta is ``gain``."""

    structure: WorkingStructure
    root_weights: Array | float = 1.0
    size: Array | float = 1.0
    gain: Array | float = 1.0

    def _factor(self, rows: Rows, slopes: Array | float) -> Array | float:
        return rows.factor * self.root_weights / self.size * slopes

    def _weighted(self, scores: Array) -> Array:
        """Always a copy, since a user's structure may overwrite what it is given."""
        return scores * (self.root_weights / self.size)

    def design(self, panel: Panel, rows: Rows) -> Array:
        return whitened(self.structure, panel, rows.gradient, self._factor(rows, self.gain))

    def design_and_bread(self, panel: Panel, rows: Rows, slopes: Array | float) -> tuple[Array, Array]:
        design, bread = np.empty_like(rows.gradient), np.zeros((rows.gradient.shape[1],) * 2)
        factors = self._factor(rows, self.gain), self._factor(rows, slopes)
        for part, (own, sloped) in whitened_parts(self.structure, panel, rows.gradient, *factors):
            design[part] = own
            bread += own.T @ sloped
        return design, bread

    def total_and_information(self, panel: Panel, rows: Rows) -> tuple[Array, Array]:
        """The equation's value, and the matrix of reweighted least squares."""
        scores, weights = self._weighted(rows.scores), rows.norm.weights(rows.z) / self.gain + 1e-8
        return normal_equations(self.structure, panel, rows.gradient, self._factor(rows, self.gain), scores, weights)

    def total(self, panel: Panel, rows: Rows) -> Array:
        """The equation's value alone, which a closed form gives without whitening the design."""
        pulls = self.structure.inverse_times(panel, self._weighted(rows.scores))
        if pulls is None:
            return self.scores(panel, rows.scores) @ self.design(panel, rows)
        return (pulls * self._factor(rows, self.gain)) @ rows.gradient

    def scores(self, panel: Panel, scores: Array) -> Array:
        return weighted_whitening(self.structure, panel, self._weighted(scores))

    def learn(
        self, panel: Panel, rows: Rows, structure: WorkingStructure, scale_by: str | None, is_held: bool
    ) -> "Weighting":
        """Estimate the structure from the scores, unless it is held; and ``size`` and ``gain`` under ``scale_by``."""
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
    trust = rows.norm.weights(rows.z) if rows.norm.redescending else None
    counted = np.ones(panel.n_rows, dtype=bool) if trust is None else trust > 1e-6
    information = gram(design, None if trust is None else counted + 1e-10)
    staying = counted if panel.dropout_weights is None else counted * panel.dropout_weights
    pooled = max(float(np.average(slopes / weighting.gain, weights=staying)), _LEAST_MEAN_SLOPE) * information
    root = inverse_root(pooled)
    is_flat = len(bread) > 0 and np.linalg.eigvals(root.T @ bread @ root).real.min() < _FLAT
    if is_flat:
        bread = pooled

    unit = leverage * np.mean(panel.case_weights)
    if variances is not None:
        inverse, meat, modelled = invert(bread), gram(design, variances * unit * counted), None
    else:
        shares = times(panel.case_weights, counted)
        common = unit * (times(1 / weighting.size, rows.scores) ** 2 @ shares) / shares.sum()
        common /= 1 - len(bread) / panel.n_rows
        meat = gram(design, common * counted) if np.ndim(common) else common * information
        inverse, modelled = invert(pooled), (subject_scores.sum(axis=0), pooled)
    if trust is not None:
        design *= np.sqrt(np.maximum(trust, 1e-10))[:, None]
    return Equation(design, subject_scores, bread, inverse @ meat @ inverse.T, pooled=modelled), bool(is_flat)
