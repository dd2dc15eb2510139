"""The AR(1) structure, and the base class of the structures that depend on the time between two rows."""

from typing import Any, Literal, Self

import numpy as np
from scipy import optimize

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import by_position, gaps_of
from robustgee._messages import choose, true_or_false
from robustgee._numerics.linalg import by_row
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, Components, WorkingStructure
from robustgee.exceptions import FitError

# A visit counts as on schedule within this share of a step, as one planned for week 4 does on day 33.
SLACK = 0.2


def decayed(correlation: float, steps: Array) -> Array:
    """The AR(1) correlation after so many steps, ``correlation ** steps``, at most ``LIMIT`` in absolute value."""
    size = np.exp(np.log(max(abs(correlation), 1e-300)) * steps)
    if correlation >= 0:
        return np.minimum(size, LIMIT)
    # A negative correlation changes sign at each whole step.
    return np.minimum(size, LIMIT) * (1 - 2 * (np.rint(steps) % 2))


class Serial(WorkingStructure):
    """Base class of the structures whose correlation depends on the lag between two rows.

    Once fitted, ``step`` is the length in time of a lag of one. With ``grid``, a subject's consecutive rows are one
    step apart whatever their times.
    """

    grid = False
    step: Any = None

    def _timed(self, layout: Layout) -> Layout:
        """The layout with the times in which lags are measured."""
        if self.grid:
            return by_position(layout)
        return layout

    def _distances(self, layout: Layout, rows: Array) -> Array:
        """The time between each pair of rows, (k, n, n), for k subjects' ``rows`` (k, n)."""
        times = self._timed(layout).time[rows]
        return np.abs(times[:, :, None] - times[:, None, :])

    @property
    def _step_description(self) -> str:
        if self.grid:
            return "a row, whatever its time"
        return f"{self.step:.4g} in time"


@pickled_as("cov_struct.Autoregressive")
class Autoregressive(Serial):
    """Continuous-time AR(1): rows ``d`` steps apart have correlation ``dep_params ** d``.

    The fitted copy's ``step`` is the typical gap between visits, in the units of ``time``. The
    correlation may be negative where all gaps are whole steps.

    Parameters
    ----------
    dep_params : float, optional
        The correlation to hold under ``fit(dep_updates=0)``.
    method : "pooled" or "subject_median"
        "pooled" fits the products of neighbouring scores over all subjects. "subject_median" is
        Cucos's median of each subject's Wilcoxon slope, which is far too small on short series.
    grid : bool
        True counts lags in rows and not in time, as statsmodels' option of this name does.

    Examples
    --------
    The children were measured every two years, so that is one step.

    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> structure = rg.cov_struct.Autoregressive()
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct=structure).fit()
    >>> round(results.cov_struct.dep_params, 2), results.cov_struct.step
    (0.66, 2.0)
    """

    def __init__(
        self,
        dep_params: float | None = None,
        method: Literal["pooled", "subject_median"] = "pooled",
        *,
        grid: bool = False,
    ) -> None:
        super().__init__(dep_params)
        self.method = choose("method", method, ("pooled", "subject_median"))
        self.grid = true_or_false("grid", grid)
        self.step = None

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        timed = self._timed(layout)
        gaps = gaps_of(timed)
        if not len(gaps.lengths):
            correlation = 0.0
        elif self.method == "pooled":
            correlation = _pooled_correlation(timed, scores)
        else:
            correlation = _median_subject_slope(timed, residuals)
        return self.with_values(dep_params=correlation, step=gaps.step)

    def held(self, layout: Layout) -> Self:
        gaps = gaps_of(self._timed(layout))
        if not -1 < self.dep_params < 1 or (self.dep_params < 0 and not gaps.whole):
            raise ValueError(
                "An autoregressive correlation must lie between -1 and 1, and may be negative only where "
                "all gaps in time are whole steps."
            )
        return self.with_values(step=gaps.step)

    def _correlation(self, gaps: Array) -> Array:
        """The correlation of two rows at each of these distances in time."""
        return decayed(self.dep_params, gaps / self.step)

    def _correlations_with_previous(self, layout: Layout) -> Array:
        """Each row's correlation with the row before it, which is 0 for a subject's first row."""
        gaps = gaps_of(self._timed(layout))
        if gaps.common is not None:
            return gaps.follows * self._correlation(np.array(gaps.common))
        correlations = np.zeros(layout.n_rows)
        correlations[gaps.later] = self._correlation(gaps.lengths)
        return correlations

    def whiten(self, layout: Layout, values: Array) -> Array:
        # Row j becomes (x[j] - r[j] x[j - 1]) / sqrt(1 - r[j]**2), where r[j] is its correlation with the row before.
        slopes = self._correlations_with_previous(layout)
        inverse_sd = 1 / np.sqrt(1 - slopes**2)
        result = by_row(inverse_sd, values)
        slopes *= inverse_sd
        result[1:] -= by_row(slopes[1:], values[:-1])
        return result

    whiten_in_order = whiten

    def inverse_times(self, layout: Layout, values: Array) -> Array:
        # With T the map from values to innovations, apply T, then diag(weights / variances), then T', all in place.
        slopes = self._correlations_with_previous(layout)
        weights = 1.0 if layout.dropout_weights is None else layout.dropout_weights
        result = values.copy()
        result[1:] -= slopes[1:] * values[:-1]
        result *= weights / (1 - slopes**2)
        result[:-1] -= slopes[1:] * result[1:]
        return result

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        distances = self._distances(layout, rows)
        return np.where(distances > 0, self._correlation(distances), 1.0)

    def log_det(self, layout: Layout) -> float:
        # The determinant is the product of the innovation variances.
        gaps = gaps_of(self._timed(layout))
        return float(np.log1p(-(self._correlation(gaps.lengths) ** 2)).sum())

    def _components(self, layout: Layout, is_held: bool) -> Components | None:
        is_continuous = not self.grid and (is_held or self.method == "pooled")
        return Components(serial=True) if is_continuous else None

    def summary(self) -> str:
        step = "one step"
        if self.step is not None:
            step += f" ({self._step_description})"
        text = f"correlation {self.dep_params:.3f} between rows {step} apart"
        if self.method == "subject_median":
            text += ", the median of the subjects' slopes"
        return text


def _pooled_correlation(layout: Layout, scores: Array) -> float:
    """Solve Jung and Therneau's moment equation on neighbouring rows.

    For pairs that are d steps apart, the equation is ``sum(d * rho**(d - 1) * (product - rho**d * square)) = 0``.
    ``square`` is the mean square of the pair itself, which keeps the root between -1 and 1.
    """
    gaps = gaps_of(layout)
    lowest = -LIMIT if gaps.whole else 1e-9
    later = scores[1:]
    earlier = scores[:-1]
    # Two consecutive rows of different subjects are no pair, and get no weight.
    is_pair = gaps.follows[1:]
    weights = is_pair * (1.0 if layout.dropout_weights is None else layout.dropout_weights[1:])

    if gaps.common is not None or len(gaps.classes[1]) == 1:
        # All pairs are one step apart, so the root is a ratio.
        weighted_later = weights * later
        product = float(weighted_later @ earlier)
        square = float(weighted_later @ later + (weights * earlier) @ earlier) / 2
        return min(max(product / max(square, 1e-300), lowest), LIMIT)

    gap_class, steps = gaps.classes
    products = np.bincount(gap_class, (weights * (later * earlier))[is_pair])
    squares = np.bincount(gap_class, (weights * ((later * later + earlier * earlier) / 2))[is_pair])
    return _best_root(steps, products, squares, lowest)


def _best_root(steps: Array, products: Array, squares: Array, lowest: float) -> float:
    """Solve the AR(1) moment equation from its sums for each length of gap.

    It can have several roots. A grid search on the least squares criterion brackets the one that fits best.
    """

    def equation(correlation: float) -> float:
        return float((steps * correlation ** (steps - 1)) @ (products - correlation**steps * squares))

    grid = np.linspace(lowest, LIMIT, 41)
    powers = grid[:, None] ** steps
    best = int(np.argmin(powers**2 @ squares - 2 * powers @ products))
    low = grid[max(best - 1, 0)]
    high = grid[min(best + 1, len(grid) - 1)]
    if not equation(low) > 0 > equation(high):
        return float(grid[best])
    return float(optimize.brentq(equation, low, high, xtol=1e-13))


def _median_subject_slope(layout: Layout, residuals: Array) -> float:
    """The median over subjects of the Wilcoxon slope of each residual on the residual one step before it."""
    if layout.sizes.max() > 1000:
        raise FitError("method='subject_median' takes subjects of at most 1,000 rows. Use method='pooled'.")
    gaps = gaps_of(layout)
    slopes_by_block = [np.empty(0)]
    for _, rows in layout.blocks(int(layout.sizes.max()) ** 2):
        if rows.shape[1] < 3:
            continue
        is_one_step = np.abs(np.diff(layout.time[rows], axis=1) / gaps.step - 1) < SLACK
        slopes_by_block.append(_wilcoxon_slopes(residuals[rows], is_one_step))
    slopes = np.concatenate(slopes_by_block)
    if not len(slopes):
        raise FitError("method='subject_median' needs subjects with three evenly spaced visits. Use method='pooled'.")
    lowest = -LIMIT if gaps.whole else 0
    return float(np.clip(np.median(slopes), lowest, LIMIT))


def _wilcoxon_slopes(series: Array, is_one_step: Array) -> Array:
    """The Wilcoxon slope of each of k series (k, n) on itself one step earlier, for the series that have one.

    A series gives a point (x[j], x[j + 1]) wherever ``is_one_step`` (k, n - 1) holds. Its Wilcoxon slope is the median
    of the slopes ``rise / run`` between pairs of points, weighted by ``abs(run)``.
    """
    first, second = np.triu_indices(series.shape[1] - 1, 1)
    run = series[:, first] - series[:, second]
    rise = series[:, first + 1] - series[:, second + 1]
    usable = is_one_step[:, first] & is_one_step[:, second] & (np.abs(run) > 1e-9)
    pair_slopes = rise / np.where(usable, run, 1)

    order = np.argsort(pair_slopes, axis=1)
    cumulative = np.cumsum(np.take_along_axis(np.abs(run) * usable, order, axis=1), axis=1)
    # The lower and the upper median differ if exactly half of the weight lies on each side.
    lower = (cumulative >= cumulative[:, -1:] * (0.5 - 1e-9)).argmax(axis=1)
    upper = (cumulative >= cumulative[:, -1:] * (0.5 + 1e-9)).argmax(axis=1)
    middle_pairs = np.take_along_axis(order, np.column_stack([lower, upper]), axis=1)
    medians = np.take_along_axis(pair_slopes, middle_pairs, axis=1).mean(axis=1)
    return medians[usable.any(axis=1)]
