"""The M-estimating equation at one value of the coefficients.

``psi`` is applied to each residual first and the scores are decorrelated after, so an outlier does
not leak into its neighbours. The equation is ``design' scores = 0``, both whitened.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._numerics.linalg import by_row, gram, inverse_root, invert
from robustgee._solvers.correction import Corrected
from robustgee._solvers.laws import Law
from robustgee._solvers.solution import Equation
from robustgee._solvers.spread import smooth_by
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.norms import LeastSquares, Norm

POOLED = (
    "Nearly all the rows that inform some coefficient are down-weighted, so its standard error borrows the "
    "other rows' precision and may be too small. Merge sparse categories or use a gentler norm."
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row's part in the equation, before weighting and whitening.

    ``z`` is the residual over ``spread``, and ``gradient`` (N, r) times ``factor`` is the derivative
    of the mean over ``spread``. ``norm`` acts on ``z``. ``dispersion`` is the family's parameter, or
    the squared scale for symmetric errors.
    """

    mean: Array
    spread: Array | float
    z: Array
    scores: Array
    gradient: Array
    factor: Array | float
    norm: Norm
    dispersion: float


@dataclass(frozen=True, eq=False)
class Weighting:
    """How rows are combined. Jung and Therneau's V is ``size * structure * size``, and their Delta is ``gain``."""

    structure: WorkingStructure
    root_weights: Array | float = 1.0
    size: Array | float = 1.0
    gain: Array | float = 1.0

    def design(self, panel: Panel, rows: Rows, slopes: Array | float | None = None) -> Array:
        factor = rows.factor * (self.gain if slopes is None else slopes) * self.root_weights / self.size
        return self.structure._whiten(panel, by_row(factor, rows.gradient))

    def scores(self, panel: Panel, scores: Array) -> Array:
        return self.structure._whiten(panel, scores * (self.root_weights / self.size))

    def learn(self, panel: Panel, rows: Rows, structure: WorkingStructure, scale_by: str | None) -> "Weighting":
        """Estimate the structure from the scores; and ``size`` and ``gain`` too, under ``scale_by``."""
        size: Array | float = 1.0
        gain: Array | float = 1.0
        if scale_by is not None:
            squares = smooth_by(panel, rows.scores**2, rows.mean, scale_by)
            size = np.sqrt(np.maximum(squares / squares.mean(), 1e-12))
            slopes = smooth_by(panel, rows.norm.psi_deriv(rows.z) + 1e-6, rows.mean, scale_by)
            gain = slopes / slopes.mean()
        return replace(self, structure=structure._estimate(panel, rows.scores / size, rows.z), size=size, gain=gain)


def linearize(
    panel: Panel, law: Law, rows: Rows, weighting: Weighting, leverage: Array | float
) -> tuple[Equation, bool]:
    """The equation with its bread, and whether that had to be pooled over rows to be invertible."""
    design = weighting.design(panel, rows)
    subject_scores = panel.sums(by_row(weighting.scores(panel, rows.scores), design))
    information = gram(design)
    if law.symmetric:
        ties = float(((panel.tie_counts / panel.n_rows) ** 2).sum())
        slopes = rows.norm._slope(rows.z, max(1.06 * panel.n_rows**-0.2, 2 * ties))
    else:
        slopes = _corrected_slopes(panel, law, rows)
    bread = information if isinstance(rows.norm, LeastSquares) else design.T @ weighting.design(panel, rows, slopes)

    # Rows that a redescending norm rejects carry no information, so they count for neither leverage
    # nor the model-based covariance.
    effective, counted = design, np.ones(panel.n_rows, dtype=bool)
    if rows.norm.redescending:
        trust = rows.norm.weights(rows.z)
        effective, counted = by_row(np.sqrt(np.maximum(trust, 1e-10)), design), trust > 1e-6
        information = gram(design, counted + 1e-10)
    pooled = max(float(np.mean((slopes / weighting.gain)[counted])), 0.05) * information
    root = inverse_root(pooled)
    is_flat = len(bread) > 0 and np.linalg.eigvals(root.T @ bread @ root).real.min() < 1e-3
    if is_flat:
        bread = pooled

    alike = law.symmetric or law.is_gaussian  # Whether all rows' scores have one distribution.
    if alike:
        weights = counted * (1.0 if panel.weights is None else panel.weights)
        variances = weights @ (rows.scores / weighting.size) ** 2 / weights.sum() / (1 - len(bread) / panel.n_rows)
    else:
        variances = Corrected(panel, law, rows.norm, rows.mean, rows.dispersion).score_variances()
    variances = variances * leverage * (1.0 if panel.weights is None else panel.weights.mean())
    meat = gram(design, variances * counted) if np.ndim(variances) else variances * information
    inverse = invert(pooled if alike else bread)
    equation = Equation(effective, subject_scores, bread, inverse @ meat @ inverse.T)
    if alike:
        equation = replace(equation, pooled=(subject_scores.sum(axis=0), pooled))
    if law.free_dispersion and not law.is_gaussian and not isinstance(rows.norm, LeastSquares):
        equation = _allow_for_dispersion(panel, law, rows, weighting, design, equation)
    return equation, bool(is_flat)


def _corrected_slopes(panel: Panel, law: Law, rows: Rows) -> Array:
    """Minus the derivative of ``spread * score`` in the mean: 1 for least squares, as in classical GEE."""
    if isinstance(rows.norm, LeastSquares) or law.is_gaussian:
        return rows.norm.psi_deriv(rows.z)
    shift = 1e-4 * np.minimum(rows.spread, law.room(rows.mean))
    low, high = (Corrected(panel, law, rows.norm, rows.mean + sign * shift, rows.dispersion) for sign in (-1, 1))
    return (low.spread * low.scores() - high.spread * high.scores()) / (2 * shift)


def _allow_for_dispersion(
    panel: Panel, law: Law, rows: Rows, weighting: Weighting, design: Array, equation: Equation
) -> Equation:
    """The bias correction depends on the dispersion, so its error passes into the coefficients."""
    here = Corrected(panel, law, rows.norm, rows.mean, rows.dispersion)
    shift = 1e-4 * np.minimum(rows.spread, law.room(rows.mean))
    wider, moved = replace(here, dispersion=rows.dispersion * 1.001), replace(here, mean=rows.mean + shift)
    excess, excess_wider, excess_moved = (
        np.subtract(*at.squares()) * weighting.root_weights**2 for at in (here, wider, moved)
    )
    change = (excess_wider - excess).sum()
    if not change < -1e-9 * panel.n_rows:  # The estimate is on its boundary and does not vary.
        return equation
    transfer = design.T @ weighting.scores(panel, wider.scores() - rows.scores) / change
    slope = ((excess - excess_moved) / shift * rows.factor * rows.spread) @ rows.gradient
    return replace(
        equation,
        subject_scores=equation.subject_scores - np.outer(panel.sums(excess), transfer),
        bread=equation.bread - np.outer(transfer, slope),
    )
