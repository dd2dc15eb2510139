"""AR(1), and what the structures that follow the time between two rows share."""

from typing import Any, Literal, Self

import numpy as np
from scipy import optimize

from robustgee._data.layout import Layout
from robustgee._data.visits import by_position, gaps_of
from robustgee._messages import choose, true_or_false
from robustgee._numerics.linalg import by_row
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, WorkingStructure
from robustgee.exceptions import FitError

# A visit counts as on schedule within this share of a step, as one planned for week 4 does on day 33.
SLACK = 0.2


def decayed(correlation: float, steps: Array) -> Array:
    """The correlation after so many steps."""
    size = np.exp(np.log(max(abs(correlation), 1e-300)) * steps)
    return np.minimum(size, LIMIT) * (1 if correlation >= 0 else 1 - 2 * (np.rint(steps) % 2))


class Serial(WorkingStructure):
    """``step`` is the unit of lag, once fitted. With ``grid``, a subject's rows are one apart whatever their times."""

    grid = False
    step: Any = None

    def _timed(self, layout: Layout) -> Layout:
        return by_position(layout) if self.grid else layout

    def _distances(self, layout: Layout, rows: Array) -> Array:
        times = self._timed(layout).time[rows]
        return np.abs(times[:, :, None] - times[:, None, :])

    @property
    def _unit(self) -> str:
        return "a row, whatever its time" if self.grid else f"{self.step:.4g} in time"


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
        self.grid, self.step = true_or_false("grid", grid), None

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        if not len(gaps_of(self._timed(layout)).lengths):
            correlation = 0.0
        elif self.method == "pooled":
            correlation = _pooled_correlation(self._timed(layout), scores)
        else:
            correlation = _median_subject_slope(self._timed(layout), residuals)
        return self.with_values(dep_params=correlation, step=gaps_of(self._timed(layout)).step)

    def held(self, layout: Layout) -> Self:
        if not -1 < self.dep_params < 1 or (self.dep_params < 0 and not gaps_of(self._timed(layout)).whole):
            raise ValueError(
                "An autoregressive correlation must lie between -1 and 1, and may be negative only where "
                "all gaps in time are whole steps."
            )
        return self.with_values(step=gaps_of(self._timed(layout)).step)

    def _correlation(self, gaps: Array) -> Array:
        return decayed(self.dep_params, gaps / self.step)

    def _links(self, layout: Layout) -> Array:
        """Each row's correlation with the one before it."""
        gaps = gaps_of(self._timed(layout))
        if gaps.common is not None:
            return gaps.follows * self._correlation(np.array(gaps.common))
        links = np.zeros(layout.n_rows)
        links[gaps.later] = self._correlation(gaps.lengths)
        return links

    def whiten(self, layout: Layout, values: Array) -> Array:
        links = self._links(layout)
        precision = 1 / np.sqrt(1 - links**2)
        result = by_row(precision, values)
        links *= precision
        result[1:] -= by_row(links[1:], values[:-1])
        return result

    whiten_in_order = whiten

    def inverse_times(self, layout: Layout, values: Array) -> Array:
        links, pulls = self._links(layout), values.copy()
        pulls[1:] -= links[1:] * values[:-1]
        pulls *= (1.0 if layout.dropout_weights is None else layout.dropout_weights) / (1 - links**2)
        pulls[:-1] -= links[1:] * pulls[1:]
        return pulls

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        distances = self._distances(layout, rows)
        return np.where(distances > 0, self._correlation(distances), 1.0)

    def log_det(self, layout: Layout) -> float:
        return float(np.log1p(-(self._correlation(gaps_of(self._timed(layout)).lengths) ** 2)).sum())

    def summary(self) -> str:
        step = "one step" if self.step is None else f"one step ({self._unit})"
        method = ", the median of the subjects' slopes" if self.method == "subject_median" else ""
        return f"correlation {self.dep_params:.3f} between rows {step} apart{method}"


def _pooled_correlation(layout: Layout, scores: Array) -> float:
    """Jung and Therneau's moment equation on neighbouring rows.

    Each pair is scaled by its own mean square, which keeps the root between -1 and 1.
    """
    gaps = gaps_of(layout)
    lowest = -LIMIT if gaps.whole else 1e-9
    weights = gaps.follows[1:] * (1.0 if layout.dropout_weights is None else layout.dropout_weights[1:])
    later, earlier = scores[1:], scores[:-1]
    if gaps.common is not None or len(gaps.classes[1]) == 1:
        weighted = weights * later
        square = float(weighted @ later + (weights * earlier) @ earlier) / 2
        return min(max(float(weighted @ earlier) / max(square, 1e-300), lowest), LIMIT)
    products, squares = later * earlier, (later * later + earlier * earlier) / 2
    code, steps = gaps.classes
    products, squares = (np.bincount(code, (weights * each)[gaps.follows[1:]]) for each in (products, squares))

    def equation(correlation: float) -> float:
        return float((steps * correlation ** (steps - 1)) @ (products - correlation**steps * squares))

    # With gaps of several lengths the equation can have several roots: take the one that fits best.
    grid = np.linspace(lowest, LIMIT, 41)
    powers = grid[:, None] ** steps
    best = int(np.argmin(powers**2 @ squares - 2 * powers @ products))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    if not equation(low) > 0 > equation(high):
        return float(grid[best])
    return float(optimize.brentq(equation, low, high, xtol=1e-13))


def _median_subject_slope(layout: Layout, residuals: Array) -> float:
    """Median over subjects of the Wilcoxon slope of each residual on the one a step before."""
    if layout.sizes.max() > 1000:
        raise FitError("method='subject_median' takes subjects of at most 1,000 rows. Use method='pooled'.")
    slopes = [np.empty(0)]
    for _, rows in layout.blocks(int(layout.sizes.max()) ** 2):
        if rows.shape[1] < 3:
            continue
        one_step = np.abs(np.diff(layout.time[rows], axis=1) / gaps_of(layout).step - 1) < SLACK
        first, second = np.triu_indices(rows.shape[1] - 1, 1)
        series = residuals[rows]
        run, rise = series[:, first] - series[:, second], series[:, first + 1] - series[:, second + 1]
        usable = one_step[:, first] & one_step[:, second] & (np.abs(run) > 1e-9)
        ratios = rise / np.where(usable, run, 1)
        # The Wilcoxon slope is the median of the pairs' slopes, weighted by their runs.
        order = np.argsort(ratios, axis=1)
        total = np.cumsum(np.take_along_axis(np.abs(run) * usable, order, axis=1), axis=1)
        ends = np.column_stack([(total >= total[:, -1:] * half).argmax(axis=1) for half in (0.5 - 1e-9, 0.5 + 1e-9)])
        middle = np.take_along_axis(ratios, np.take_along_axis(order, ends, axis=1), axis=1)
        slopes.append(middle.mean(axis=1)[usable.any(axis=1)])
    found = np.concatenate(slopes)
    if not len(found):
        raise FitError("method='subject_median' needs subjects with three evenly spaced visits. Use method='pooled'.")
    return float(np.clip(np.median(found), -LIMIT if gaps_of(layout).whole else 0, LIMIT))
