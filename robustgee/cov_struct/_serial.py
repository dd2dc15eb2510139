"""Structures in which correlation follows the time between two rows."""

from typing import Any, Literal, Self

import numpy as np
from scipy import linalg, optimize

from robustgee._data.layout import Layout
from robustgee._data.visits import gaps_of
from robustgee._messages import choose, whole_number
from robustgee._numerics.linalg import by_row
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._base import LIMIT, WorkingStructure
from robustgee.exceptions import FitError

# A visit counts as on schedule within this share of a step, as one planned for week 4 does on day 33.
_SLACK = 0.2
# Correlations cut off at a lag are shrunk until this is the least eigenvalue, so that no row gets an extreme weight.
_SMALLEST_EIGENVALUE = 0.05


def _distances(layout: Layout, rows: Array) -> Array:
    times = layout.time[rows]
    return np.abs(times[:, :, None] - times[:, None, :])


@pickled_as("cov_struct.Autoregressive")
class Autoregressive(WorkingStructure):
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
    """

    def __init__(self, dep_params: float | None = None, method: Literal["pooled", "subject_median"] = "pooled") -> None:
        super().__init__(dep_params)
        self.method = choose("method", method, ("pooled", "subject_median"))
        self.step: Any = None

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        if not len(gaps_of(layout).later):
            correlation = 0.0
        elif self.method == "pooled":
            correlation = _pooled_correlation(layout, scores)
        else:
            correlation = _median_subject_slope(layout, residuals)
        return self.with_values(dep_params=correlation, step=gaps_of(layout).step)

    def held(self, layout: Layout) -> Self:
        if not -1 < self.dep_params < 1 or (self.dep_params < 0 and not gaps_of(layout).whole):
            raise ValueError(
                "An autoregressive correlation must lie between -1 and 1, and may be negative only where "
                "all gaps in time are whole steps."
            )
        return self.with_values(step=gaps_of(layout).step)

    def _correlation(self, gaps: Array) -> Array:
        steps = gaps / self.step
        size = np.exp(np.log(max(abs(self.dep_params), 1e-300)) * steps)
        return np.minimum(size, LIMIT) * (1 if self.dep_params >= 0 else 1 - 2 * (np.rint(steps) % 2))

    def whiten(self, layout: Layout, values: Array) -> Array:
        correlation = np.zeros(layout.n_rows)
        correlation[gaps_of(layout).later] = self._correlation(gaps_of(layout).lengths)
        precision = 1 / np.sqrt(1 - correlation**2)
        result = by_row(precision, values)
        result[1:] -= by_row((correlation * precision)[1:], values[:-1])
        return result

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        distances = _distances(layout, rows)
        return np.where(distances > 0, self._correlation(distances), 1.0)

    def log_det(self, layout: Layout) -> float:
        return float(np.log1p(-(self._correlation(gaps_of(layout).lengths) ** 2)).sum())

    def summary(self) -> str:
        step = "one step" if self.step is None else f"one step ({self.step:.4g} in time)"
        method = ", the median of the subjects' slopes" if self.method == "subject_median" else ""
        return f"correlation {self.dep_params:.3f} between rows {step} apart{method}"


def _pooled_correlation(layout: Layout, scores: Array) -> float:
    """Jung and Therneau's moment equation on neighbouring rows.

    Each pair is scaled by its own mean square, which keeps the root between -1 and 1.
    """
    code, steps = gaps_of(layout).classes
    later, earlier = scores[gaps_of(layout).later], scores[gaps_of(layout).later - 1]
    products = np.bincount(code, later * earlier)
    squares = np.bincount(code, later * later + earlier * earlier) / 2
    lowest = -LIMIT if gaps_of(layout).whole else 1e-9
    if len(steps) == 1:
        return float(min(max(products[0] / max(squares[0], 1e-300), lowest), LIMIT))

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
        one_step = np.abs(np.diff(layout.time[rows], axis=1) / gaps_of(layout).step - 1) < _SLACK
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


@pickled_as("cov_struct.Stationary")
class Stationary(WorkingStructure):
    """m-dependence: a correlation for each lag up to ``max_lag`` steps of time, and none beyond.

    ``dep_params`` holds the correlations at lags 0 to ``max_lag``. Estimates that would not form a
    safely positive definite matrix are shrunk towards zero, and the summary says so.
    """

    def __init__(self, max_lag: int = 1, dep_params: Array | None = None) -> None:
        super().__init__(dep_params)
        self.max_lag = whole_number("max_lag", max_lag, 1)
        self.step: Any = None
        self.shrunk = False

    def check_layout(self, layout: Layout) -> None:
        if not gaps_of(layout).are_whole(gaps_of(layout).step, slack=_SLACK):
            raise FitError(
                f"cov_struct='stationary' needs visits a whole number of steps apart, but the typical gap in "
                f"time is {gaps_of(layout).step:.4g} and other gaps are not multiples of it. "
                "Use 'ar1', or bin the times."
            )

    def _lags(self, layout: Layout, step: float) -> Array:
        """(max_lag, N): the steps from each row to the 1st, 2nd, ... row after it, capped at max_lag + 1."""
        moves = np.full(layout.n_rows, self.max_lag + 1)
        moves[gaps_of(layout).later] = np.minimum(np.rint(gaps_of(layout).lengths / step), self.max_lag + 1)
        position = np.cumsum(np.append(moves, np.full(self.max_lag, self.max_lag + 1)))
        ahead = np.lib.stride_tricks.sliding_window_view(position, layout.n_rows)
        return np.minimum(ahead[1:] - ahead[0], self.max_lag + 1)

    def _smallest_eigenvalue(self, layout: Layout, correlations: Array, step: float) -> float:
        span = (layout.time[layout.bounds[1:] - 1] - layout.time[layout.bounds[:-1]]).max()
        length = round(span / step) + 1
        if length > 200:
            return float(2 * np.fft.rfft(correlations, max(4096, 64 * self.max_lag)).real.min() - 1)
        return float(np.linalg.eigvalsh(linalg.toeplitz(np.append(correlations, np.zeros(length))[:length]))[0])

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        step = self.step or gaps_of(layout).step
        lags = self._lags(layout, step).ravel()
        ahead = np.lib.stride_tricks.sliding_window_view(np.append(scores, np.zeros(self.max_lag)), layout.n_rows)[1:]
        products, squares = (
            np.bincount(lags, values.ravel(), minlength=self.max_lag + 2)[:-1]
            for values in (ahead * scores, (ahead**2 + scores**2) / 2)
        )
        correlations = products / np.maximum(squares, 1e-300)
        correlations[0] = 1
        deficit = (1 - self._smallest_eigenvalue(layout, correlations, step)) / (1 - _SMALLEST_EIGENVALUE)
        correlations[1:] /= max(deficit, 1)
        return self.with_values(dep_params=correlations, step=step, shrunk=bool(deficit > 1))

    def held(self, layout: Layout) -> Self:
        correlations = np.array(self.dep_params, dtype=float)
        valid = correlations.shape == (self.max_lag + 1,) and correlations[0] == 1
        if not valid or self._smallest_eigenvalue(layout, correlations, gaps_of(layout).step) <= 0:
            raise ValueError(
                f"dep_params must be 1 followed by the {self.max_lag} correlations of a positive definite matrix."
            )
        return self.with_values(dep_params=correlations, step=gaps_of(layout).step)

    def _root(self, layout: Layout) -> Array:
        """Cholesky factor of all subjects' matrices at once, as one banded matrix."""
        bands = np.append(self.dep_params, 0)[self._lags(layout, self.step)]
        return linalg.cholesky_banded(np.vstack([np.ones(layout.n_rows), bands]), lower=True, check_finite=False)

    def whiten(self, layout: Layout, values: Array) -> Array:
        if not values.size:
            return values
        solved, _ = linalg.lapack.dtbtrs(self._root(layout), values.reshape(layout.n_rows, -1), uplo="L")
        return solved.reshape(values.shape)

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        lags = np.rint(_distances(layout, rows) / self.step).astype(int)
        return np.append(self.dep_params, 0)[np.minimum(lags, self.max_lag + 1)]

    def log_det(self, layout: Layout) -> float:
        return float(2 * np.log(self._root(layout)[0]).sum())

    def n_params(self) -> int:
        return self.max_lag

    def summary(self) -> str:
        values = ", ".join(f"{value:.3f} at lag {lag}" for lag, value in enumerate(self.dep_params[1:], 1))
        step = "" if self.step is None else f" (a step is {self.step:.4g} in time)"
        return f"correlation {values}{step}" + (", shrunk to stay positive definite" if self.shrunk else "")
