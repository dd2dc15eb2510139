"""The spread of symmetric errors: one scale, one for each visit or stratum, or a power of the mean or of a column."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from robustgee._data.panel.panel import Panel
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
# The floor is this share of the typical deviation of the responses that differ from the median.
_FLOOR_OF_DEVIATION = 1 / 4
# On a rating scale the floor is at most this share of a step. Rounding alone has a standard deviation of 0.29 steps.
_FLOOR_OF_STEP = 1 / 3
# A spread under this many rounding errors is itself rounding error.
_EXACT_FIT = 300
#: In a trimmed search, a subject takes part with at most this many times the median subject's rows. Ordinary dropout
#: stays within that.
OUTSIZED = 4
# A median of fewer rows than this is no estimate of a visit's spread.
_FEWEST_ROWS = 5
# Huber's proposal 2 for the power of the mean clips the standardised residuals here.
_CLIP = 2.0
# Its iteration converges with this share of a step.
_DAMPING = 0.6
# The mean square of a standard normal variable that is clipped there.
_CLIPPED_SQUARE = float(special.chdtr(1, _CLIP**2) * truncated_variance(_CLIP) + _CLIP**2 * special.chdtrc(1, _CLIP**2))

TIED = (
    "So many responses are tied that the median absolute residual says little about their spread. The scale is "
    "kept above a floor set by the other values, and the fit describes the tied majority. These data may be better "
    "suited to robust_gee with a count or binomial family, or with norm='least_squares'."
)


def _least(values: Array | float) -> float:
    return float(values.min()) if isinstance(values, np.ndarray) else values


@dataclass(frozen=True)
class Limits:
    """The lower limits that the response itself sets on a scale.

    ``rounding`` is the error of a residual in floating point. ``floor`` is positive only where ties
    are so heavy that the scale could collapse onto them. ``mostly_tied`` says that over half of the responses are
    equal. Ties and rounding bear on the scale directly only where it is ``in_response_units``.
    """

    rounding: float
    floor: float = 0.0
    mostly_tied: bool = False
    in_response_units: bool = True

    @classmethod
    def of(cls, panel: Panel, in_response_units: bool = True) -> "Limits":
        magnitudes = np.abs(panel.endog)
        typical_magnitude = median(magnitudes)
        if not typical_magnitude and magnitudes.any():
            typical_magnitude = median(magnitudes[magnitudes > 0])
        rounding = _EPSILON * typical_magnitude

        shares = panel.tie_counts / panel.tie_counts.sum()
        share_of_tied_pairs = shares @ (shares - 1 / panel.n_rows)
        if share_of_tied_pairs < _HEAVY_TIES:
            return cls(rounding, in_response_units=in_response_units)

        floor = typical_deviation(panel.endog[panel.varying]) * _FLOOR_OF_DEVIATION
        if shares.max() > _NEAR_MAJORITY:
            return cls(rounding, floor, mostly_tied=bool(shares.max() > 0.5), in_response_units=in_response_units)
        # A rating scale cannot show a spread much finer than its steps.
        step = median(np.diff(np.unique(panel.endog)))
        return cls(rounding, min(floor, step * _FLOOR_OF_STEP), in_response_units=in_response_units)

    def cautions(self, spread: Array | float) -> list[str]:
        """The warning about ties, if most responses are tied or some spread has reached the floor."""
        at_floor = _least(spread) <= self.floor * (1 + 1e-6)
        if self.in_response_units and (self.mostly_tied or at_floor):
            return [TIED]
        return []

    def check(self, spread: Array | float) -> None:
        """Raise if some spread is no more than rounding error."""
        if not _least(spread) > _EXACT_FIT * self.rounding:
            raise FitError(
                "The model fits half or more of the responses exactly, overall or at one visit, so there is no "
                "spread from which to compute standard errors. Look for a response that is constant, copied "
                "from a covariate or mostly tied."
            )

    def tolerance_factor(self, spread: Array | float) -> float:
        """The factor by which rounding error forces the convergence tolerance to widen."""
        if not self.in_response_units:
            return 1.0
        return max(1.0, 10 * self.rounding / _least(spread) / TOLERANCE)


def varying_weights(panel: Panel, weights: Array | float) -> Array | float:
    """The weights, set to zero at any visit where all subjects have the same response."""
    if isinstance(panel.varying, slice):
        return weights
    return weights * panel.varying


def robust_spread(
    panel: Panel, residuals: Array, mean: Array, scale_by: str | None, floor: float = 0.0
) -> tuple[float, Array | float, float | None]:
    """Estimate the overall scale, each row's spread, and the power if the spread is one."""
    scale = max(_median_scale_of(panel, residuals, panel.varying), floor)
    if scale_by is None or scale == 0:
        return scale, scale, None
    if scale_by == "visit":
        return scale, _spread_by_visit(panel, residuals, scale, floor), None
    if not is_power(panel, scale_by):
        return scale, _spread_by_stratum(panel, residuals, floor), None
    spread, power = _spread_by_mean(panel, residuals, _base_of_power(panel, mean, scale_by), scale, floor)
    return scale, spread, power


def is_power(panel: Panel, scale_by: str | None) -> bool:
    """Whether the spread is a power of the mean or of a column."""
    return scale_by == "mean" or (scale_by == "column" and panel.strata is None)


def _base_of_power(panel: Panel, mean: Array, scale_by: str) -> Array:
    return panel.scale_values if scale_by == "column" and panel.scale_values is not None else mean


def _median_scale_of(panel: Panel, residuals: Array, rows: Array | slice) -> float:
    """The median scale of some rows, under the panel's case and dropout weights."""
    if panel.all_weights is None:
        return median_scale(residuals[rows])
    return median_scale(residuals[rows], panel.all_weights[rows])


def _spread_by_visit(panel: Panel, residuals: Array, scale: float, floor: float) -> Array:
    """Each row's spread as the median scale of its visit. A visit with a constant response gets the overall scale."""
    grid = panel.grid
    # NumPy's stable sort of 16-bit integers is a radix sort, which takes linear time.
    order = np.argsort(grid.column.astype(np.int16), kind="stable")
    rows_by_visit = np.split(order, np.cumsum(grid.counts)[:-1])
    scales = [_median_scale_of(panel, residuals, rows) for rows in rows_by_visit]
    is_flat = np.isin(grid.visits, panel.flat_visits)
    return np.where(is_flat, scale, np.maximum(scales, floor))[grid.column]


def _spread_by_stratum(panel: Panel, residuals: Array, floor: float) -> Array:
    """Each row's spread as the median scale of its stratum."""
    assert panel.strata is not None
    rows = np.arange(panel.n_rows)[panel.varying]
    code = panel.strata.code
    scales = [_median_scale_of(panel, residuals, rows[code[rows] == stratum]) for stratum in range(panel.strata.count)]
    return np.maximum(scales, floor)[code]


def _spread_by_mean(panel: Panel, residuals: Array, mean: Array, scale: float, floor: float) -> tuple[Array, float]:
    """Each row's spread as a power of its mean, or of a column that takes the mean's place, and that power.

    ``log(spread / scale)`` is a line in the log of the mean. As in Huber's proposal 2, the line makes the clipped
    squares of the standardised residuals match their expectation under the normal law.
    """
    design = _log_mean_design(mean)
    weights = varying_weights(panel, panel.relative_weights)
    projector = np.linalg.pinv(gram(design, np.asarray(weights))) @ design.T * weights
    squares = (residuals / scale) ** 2

    def update(line: Array) -> tuple[Array, Array]:
        clipped = np.minimum(squares * np.exp(-2 * (design @ line)), _CLIP**2)
        return _DAMPING * projector @ (clipped / _CLIPPED_SQUARE - 1), np.ones(2)

    line = fixed_point(update, np.zeros(2), maxiter=200, tolerance=1e-11).value
    spread = np.maximum(scale * np.exp(design @ line), floor)
    # The design holds the log of the mean over its standard deviation, which the power must undo.
    power = float(line[1] / max(np.log(mean).std(), 1e-6))
    return spread, power


def smooth_by(panel: Panel, values: Array, mean: Array, scale_by: str) -> Array:
    """Replace non-negative values by their average at each row's visit or stratum, or by a fitted power."""
    if scale_by == "visit":
        return _average_by_visit(panel, values)
    if scale_by == "column" and panel.strata is not None:
        weights = varying_weights(
            panel, np.ones(panel.n_rows) if panel.dropout_weights is None else panel.dropout_weights
        )
        code = panel.strata.code
        return (np.bincount(code, weights * values) / np.bincount(code, weights))[code]

    # This is Fisher scoring for a gamma regression with the log link, with steps of at most 1.
    design = _log_mean_design(_base_of_power(panel, mean, scale_by))
    average = values.mean()
    projector = np.linalg.pinv(gram(design)) @ design.T

    def update(line: Array) -> tuple[Array, Array]:
        step = projector @ (values / average * np.exp(-(design @ line)) - 1)
        return np.clip(step, -1, 1), np.ones(2)

    line = fixed_point(update, np.zeros(2), maxiter=200, tolerance=1e-11).value
    return average * np.exp(design @ line)


def _average_by_visit(panel: Panel, values: Array) -> Array:
    """The average value at each row's visit. A visit with a constant response gets the average of the other rows."""
    grid = panel.grid
    weights = panel.dropout_weights
    totals = np.bincount(grid.column, values if weights is None else weights * values)
    averages = totals / np.bincount(grid.column, weights)
    is_flat = np.isin(grid.visits, panel.flat_visits)
    return np.where(is_flat, values[panel.varying].mean(), averages)[grid.column]


def check_positive(mean: Array) -> None:
    """Raise unless all means are positive, as a spread that is a power of the mean needs."""
    if not mean.min() > 0:
        raise FitError(
            "scale_by='mean' needs positive fitted means, and some are not. Use robust_gee with link='log', or "
            "scale_by='visit' if the visits are planned."
        )


def _log_mean_design(mean: Array) -> Array:
    """The design (N, 2) with a constant and the standardised log of the mean."""
    check_positive(mean)
    logs = np.log(mean)
    return np.column_stack([np.ones(len(mean)), (logs - logs.mean()) / max(logs.std(), 1e-6)])


def check_strata(panel: Panel, scale_by: str | None) -> None:
    """Raise unless each visit or stratum that has a spread of its own has enough rows to estimate it."""
    if scale_by == "visit":
        _check_visits(panel)
    if scale_by == "column" and panel.strata is not None:
        fewest = np.bincount(panel.strata.code[panel.varying], minlength=panel.strata.count).min()
        if fewest < _FEWEST_ROWS:
            raise FitError(
                f"scale_by needs at least {_FEWEST_ROWS} rows with varying responses at each value of its column, and "
                f"one has {fewest}. Merge the rare values."
            )


def _check_visits(panel: Panel) -> None:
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
    """A mask that thins the rows of very large subjects, so that a few cannot dominate a trimmed search.

    The rows kept are spread evenly over the subject's ordered residuals, so the order of the rows cannot matter.
    """
    limit = OUTSIZED * median(panel.sizes)
    if panel.sizes.max() <= limit:
        return np.ones(panel.n_rows, dtype=bool)
    ranks = np.empty(panel.n_rows)
    ranks[np.lexsort((residuals, panel.subject))] = panel.places
    share_kept = panel.expand(np.minimum(limit / panel.sizes, 1))
    # This is a systematic sample: a row is kept where the rounded value of rank * share_kept goes up.
    return np.floor((ranks + 1) * share_kept + 0.5) > np.floor(ranks * share_kept + 0.5)
