"""The spread of symmetric errors: one scale, one per visit, or a power of the mean."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._data.panel import Panel
from robustgee._numerics.fixed_point import TOLERANCE, fixed_point
from robustgee._numerics.linalg import gram
from robustgee._numerics.scales import median, median_scale, truncated_variance, typical_deviation
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS
from robustgee.exceptions import FitError

_EPSILON = float(np.finfo(float).eps)
#: Residuals within this many standard deviations are inliers, as in Rousseeuw and Leroy's (1987) reweighting.
INLIER_CUT = 2.5
# The scale needs a floor once this share of all pairs of responses is tied, as on a scale of under twenty points.
_HEAVY_TIES = 0.05
# With nearly half the responses equal, the median absolute residual can collapse whatever the others do.
_NEAR_MAJORITY = 0.45
# The floor's shares of the untied responses' spread, and of a rating scale's step. Rounding alone has a spread of
# 0.29 steps.
_FLOOR_OF_SPREAD, _FLOOR_OF_STEP = 1 / 4, 1 / 3
# A spread under this many rounding errors is itself rounding error.
_EXACT_FIT = 300
# A subject votes with at most this many times the median subject's rows. Ordinary dropout stays within that.
OUTSIZED = 4
# A median of fewer rows than this is no estimate of a visit's spread.
_FEWEST_ROWS = 5
# Huber's proposal 2 for the power of the mean clips here, and its iteration converges with this share of a step.
_CLIP, _DAMPING = 2.0, 0.6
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
    are so heavy that the scale could collapse onto them. Ties and rounding bear on the scale directly
    only where it is ``in_response_units``.
    """

    rounding: float
    floor: float = 0.0
    mostly_tied: bool = False
    in_response_units: bool = True

    @classmethod
    def of(cls, panel: Panel, in_response_units: bool = True) -> "Limits":
        size, shares = np.abs(panel.endog), panel.tie_counts / panel.tie_counts.sum()
        rounding = _EPSILON * (median(size) or median(size[size > 0] if size.any() else size))
        if shares @ (shares - 1 / panel.n_rows) < _HEAVY_TIES:
            return cls(rounding, in_response_units=in_response_units)
        floor = typical_deviation(panel.endog[panel.varying]) * _FLOOR_OF_SPREAD
        if shares.max() > _NEAR_MAJORITY:
            return cls(rounding, floor, bool(shares.max() > 0.5), in_response_units)
        # A rating scale cannot show a spread much finer than its own steps.
        return cls(
            rounding, min(floor, median(np.diff(np.unique(panel.endog))) * _FLOOR_OF_STEP), False, in_response_units
        )

    def cautions(self, spread: Array | float) -> list[str]:
        at_floor = _least(spread) <= self.floor * (1 + 1e-6)
        return [TIED] if self.in_response_units and (self.mostly_tied or at_floor) else []

    def check(self, spread: Array | float) -> None:
        if not _least(spread) > _EXACT_FIT * self.rounding:
            raise FitError(
                "The model fits half or more of the responses exactly, overall or at one visit, so there is no "
                "spread from which to compute standard errors. Look for a response that is constant, copied "
                "from a covariate or mostly tied."
            )

    def stretch(self, spread: Array | float) -> float:
        """How much rounding error forces the convergence tolerance to widen."""
        return max(1.0, 10 * self.rounding / _least(spread) / TOLERANCE) if self.in_response_units else 1.0


def varying_weights(panel: Panel, weights: Array | float) -> Array | float:
    """The weights, with none at the flat visits."""
    return weights if isinstance(panel.varying, slice) else weights * panel.varying


def robust_spread(
    panel: Panel, residuals: Array, mean: Array, scale_by: str | None, floor: float = 0.0
) -> tuple[float, Array | float, float | None]:
    """The overall scale, each row's spread, and the power of the mean where that is modelled."""
    rows, weights = panel.varying, panel.all_weights
    scale = max(median_scale(residuals[rows], None if weights is None else weights[rows]), floor)
    if scale_by is None or scale == 0:
        return scale, scale, None
    if scale_by == "visit":
        grid = panel.grid
        by_visit = np.split(np.argsort(grid.column.astype(np.int16), kind="stable"), np.cumsum(grid.counts)[:-1])
        scales = [median_scale(residuals[rows], None if weights is None else weights[rows]) for rows in by_visit]
        flat = np.isin(grid.visits, panel.flat_visits)
        return scale, np.where(flat, scale, np.maximum(scales, floor))[grid.column], None
    design = _log_mean_design(mean)
    counted = varying_weights(panel, panel.relative_weights)
    projector = np.linalg.pinv(gram(design, np.asarray(counted))) @ design.T * counted
    squares = (residuals / scale) ** 2

    def update(line: Array) -> tuple[Array, Array]:
        clipped = np.minimum(squares * np.exp(-2 * (design @ line)), _CLIP**2)
        return _DAMPING * projector @ (clipped / _CLIPPED_SQUARE - 1), np.ones(2)

    line = fixed_point(update, np.zeros(2), 200, 1e-11).value
    return scale, np.maximum(scale * np.exp(design @ line), floor), _power(line, mean)


def smooth_by(panel: Panel, values: Array, mean: Array, scale_by: str) -> Array:
    """The mean of non-negative values at each row's visit, or as a power of each row's mean."""
    if scale_by == "visit":
        grid = panel.grid
        weights = panel.dropout_weights
        means = np.bincount(grid.column, values if weights is None else weights * values) / np.bincount(
            grid.column, weights
        )
        return np.where(np.isin(grid.visits, panel.flat_visits), values[panel.varying].mean(), means)[grid.column]
    design, level = _log_mean_design(mean), values.mean()
    projector = np.linalg.pinv(gram(design)) @ design.T

    def update(line: Array) -> tuple[Array, Array]:
        return np.clip(projector @ (values / level * np.exp(-(design @ line)) - 1), -1, 1), np.ones(2)

    return level * np.exp(design @ fixed_point(update, np.zeros(2), 200, 1e-11).value)


def check_positive(mean: Array) -> None:
    if not mean.min() > 0:
        raise FitError(
            "scale_by='mean' needs positive fitted means, and some are not. Use a log link, or scale_by='visit'."
        )


def _log_mean_design(mean: Array) -> Array:
    check_positive(mean)
    logs = np.log(mean)
    return np.column_stack([np.ones(len(mean)), (logs - logs.mean()) / max(logs.std(), 1e-6)])


def _power(line: Array, mean: Array) -> float:
    return float(line[1] / max(np.log(mean).std(), 1e-6))


def check_visits(panel: Panel) -> None:
    """Raise unless each visit has enough rows for a spread of its own."""
    fewest = int(panel.grid.counts.min())
    if panel.grid.n_visits > MOST_VISITS or fewest < _FEWEST_ROWS:
        raise FitError(
            f"scale_by='visit' needs at most {MOST_VISITS} visits with at least {_FEWEST_ROWS} rows each. "
            "The data have "
            f"{panel.grid.n_visits} distinct times, and one has {fewest}. Bin the times, or use scale_by='mean'."
        )


def inlier_scale(residuals: Array, steps: int = 3) -> float:
    """The median scale, refined on the residuals near it so that far outliers do not inflate it."""
    scale = median_scale(residuals)
    for _ in range(steps):
        inliers = residuals[np.abs(residuals) <= INLIER_CUT * scale]
        scale = float(np.sqrt(inliers @ inliers / len(inliers) / truncated_variance(INLIER_CUT)))
    return scale


def voting_rows(panel: Panel, residuals: Array) -> Array:
    """A mask that thins the rows of outsized subjects, so that a few cannot outvote the rest in a trimmed search.

    The rows kept are spread evenly over the subject's ordered residuals, so the order of the rows cannot matter.
    """
    limit = OUTSIZED * median(panel.sizes)
    if panel.sizes.max() <= limit:
        return np.ones(panel.n_rows, dtype=bool)
    places = np.empty(panel.n_rows)
    places[np.lexsort((residuals, panel.subject))] = panel.places
    share = panel.expand(np.minimum(limit / panel.sizes, 1))
    return np.floor((places + 1) * share + 0.5) > np.floor(places * share + 0.5)
