"""The spread of symmetric errors: one scale, one per visit, or a power of the mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._messages import FitError
from robustgee._numerics.fixed_point import TOLERANCE, fixed_point
from robustgee._numerics.linalg import gram
from robustgee._numerics.scales import median, median_scale, truncated_variance, typical_deviation
from robustgee._typing import Array

_EPSILON = float(np.finfo(float).eps)
_CLIP = 2.0
_CLIPPED_SQUARE = float(special.chdtr(1, _CLIP**2) * truncated_variance(_CLIP) + _CLIP**2 * special.chdtrc(1, _CLIP**2))

TIED = (
    "So many responses are tied that the median absolute residual says little about their spread. The scale is "
    "kept above a floor set by the other values, and the fit describes the tied majority. A count or binomial "
    "family, or norm='least_squares', may suit these data better."
)


def _least(values: Array | float) -> float:
    return float(values.min()) if isinstance(values, np.ndarray) else values


@dataclass(frozen=True)
class Limits:
    """What the response itself says about how small a scale can be.

    ``rounding`` is the error of a residual in floating point. ``floor`` is positive only where ties
    are so heavy that the scale could collapse onto them.
    """

    rounding: float
    floor: float = 0.0
    mostly_tied: bool = False

    @classmethod
    def of(cls, panel: Panel) -> "Limits":
        size, shares = np.abs(panel.endog), panel.tie_counts / panel.n_rows
        rounding = _EPSILON * (median(size) or median(size[size > 0] if size.any() else size))
        if shares @ (shares - 1 / panel.n_rows) < 0.05:
            return cls(rounding)
        floor = typical_deviation(panel.endog) / 4
        if shares.max() > 0.45:
            return cls(rounding, floor, bool(shares.max() > 0.5))
        # A rating scale cannot show a spread much finer than its own steps.
        return cls(rounding, min(floor, median(np.diff(np.unique(panel.endog))) / 3))

    def cautions(self, spread: Array | float) -> list[str]:
        return [TIED] if self.mostly_tied or _least(spread) <= self.floor * (1 + 1e-6) else []

    def check(self, spread: Array | float) -> None:
        if not _least(spread) > 300 * self.rounding:
            raise FitError(
                "The model fits half or more of the responses exactly, overall or at one visit, so there is no "
                "spread from which to compute standard errors. Look for a response that is constant, copied "
                "from a covariate or mostly tied."
            )

    def stretch(self, spread: Array | float) -> float:
        """How much rounding error forces the convergence tolerance to widen."""
        return max(1.0, 10 * self.rounding / _least(spread) / TOLERANCE)


def robust_spread(
    panel: Panel, residuals: Array, mean: Array, scale_by: str | None, floor: float = 0.0
) -> tuple[float, Array | float, float | None]:
    """The overall scale, each row's spread, and the power of the mean where that is modelled."""
    scale = max(median_scale(residuals, panel.weights), floor)
    if scale_by is None or scale == 0:
        return scale, scale, None
    if scale_by == "visit":
        grid = panel.grid
        by_visit = np.split(np.argsort(grid.column.astype(np.int16), kind="stable"), np.cumsum(grid.counts)[:-1])
        scales = [
            median_scale(residuals[rows], None if panel.weights is None else panel.weights[rows]) for rows in by_visit
        ]
        return scale, np.maximum(scales, floor)[grid.column], None
    design = _log_mean_design(mean)
    projector = np.linalg.pinv(gram(design, panel.relative_weights)) @ design.T * panel.relative_weights
    squares = (residuals / scale) ** 2

    def update(line: Array) -> tuple[Array, Array]:
        clipped = np.minimum(squares * np.exp(-2 * (design @ line)), _CLIP**2)
        return 0.6 * projector @ (clipped / _CLIPPED_SQUARE - 1), np.ones(2)

    line = fixed_point(update, np.zeros(2), 200, 1e-11).value
    return scale, np.maximum(scale * np.exp(design @ line), floor), _power(line, mean)


def smooth_by(panel: Panel, values: Array, mean: Array, scale_by: str) -> Array:
    """The mean of non-negative values at each row's visit, or as a power of each row's mean."""
    if scale_by == "visit":
        grid = panel.grid
        return (np.bincount(grid.column, values) / grid.counts)[grid.column]
    design, level = _log_mean_design(mean), values.mean()
    projector = np.linalg.pinv(gram(design)) @ design.T

    def update(line: Array) -> tuple[Array, Array]:
        return np.clip(projector @ (values / level * np.exp(-(design @ line)) - 1), -1, 1), np.ones(2)

    return level * np.exp(design @ fixed_point(update, np.zeros(2), 200, 1e-11).value)


def _log_mean_design(mean: Array) -> Array:
    if not mean.min() > 0:
        raise FitError(
            "scale_by='mean' needs positive fitted means, and some are not. Use a log link, or scale_by='visit'."
        )
    logs = np.log(mean)
    return np.column_stack([np.ones(len(mean)), (logs - logs.mean()) / max(logs.std(), 1e-6)])


def _power(line: Array, mean: Array) -> float:
    return float(line[1] / max(np.log(mean).std(), 1e-6))


def check_visits(panel: Panel) -> None:
    """Raise unless each visit has enough rows for a spread of its own."""
    fewest = int(panel.grid.counts.min())
    if panel.grid.n_visits > 200 or fewest < 5:
        raise FitError(
            f"scale_by='visit' needs at most 200 visits with at least 5 rows each. The data have "
            f"{panel.grid.n_visits} distinct times, and one has {fewest}. Bin the times, or use scale_by='mean'."
        )


def inlier_scale(residuals: Array, steps: int = 3) -> float:
    """The median scale, refined on the residuals within 2.5 of it so that far outliers do not inflate it."""
    scale = median_scale(residuals)
    for _ in range(steps):
        inliers = residuals[np.abs(residuals) <= 2.5 * scale]
        scale = float(np.sqrt(inliers @ inliers / len(inliers) / truncated_variance(2.5)))
    return scale
