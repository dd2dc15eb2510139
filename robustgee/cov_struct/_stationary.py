"""The stationary structure, which has a free correlation for each lag."""

from typing import Literal, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.views import gaps_of
from robustgee._messages import choose, true_or_false, whole_number
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS
from robustgee.cov_struct._serial import SLACK, Serial
from robustgee.exceptions import FitError

# Correlations are shrunk until this is the least eigenvalue, so that no row gets an extreme weight.
_SMALLEST_EIGENVALUE = 0.05
# The summary lists at most this many lags.
_MOST_SHOWN = 8


@pickled_as("cov_struct.Stationary")
class Stationary(Serial):
    """A correlation for each lag up to ``max_lag`` steps of time, and none beyond.

    Estimates that would not form a safely positive definite matrix are shrunk towards zero, and the
    summary says so.

    Parameters
    ----------
    max_lag : int or None
        None takes every lag that a subject spans, which is ``cov_struct="toeplitz"``.
    dep_params : array, optional
        The correlations at lags 0 to ``max_lag``, to hold under ``fit(dep_updates=0)``.
    unit : float, optional
        The length of a step in time. The default is the typical gap between visits.
    grid : bool
        True counts lags in rows and not in time, as statsmodels' option of this name does.
    method : "pairwise" or "stata"
        "pairwise" scales each lag's products by the same pairs' squares. "stata" averages them by subject and scales
        by all rows' mean square, as Stata and statsmodels do.

    Examples
    --------
    These are the correlations at lags 0 to 3.

    >>> import robustgee as rg
    >>> import robustgee.formula.api as smf
    >>> dental = rg.datasets.load_dental()
    >>> structure = rg.cov_struct.Stationary(max_lag=3)
    >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, time="age", cov_struct=structure).fit()
    >>> results.cov_struct.dep_params.round(1).tolist()
    [1.0, 0.7, 0.7, 0.5]
    """

    unit: float | None = None
    method = "pairwise"

    def __init__(
        self,
        max_lag: int | None = 1,
        dep_params: Array | None = None,
        *,
        unit: float | None = None,
        grid: bool = False,
        method: Literal["pairwise", "stata"] = "pairwise",
    ) -> None:
        super().__init__(dep_params)
        self.max_lag = None if max_lag is None else whole_number("max_lag", max_lag, 1)
        self.unit = unit
        self.grid = true_or_false("grid", grid)
        self.step = None
        self.shrunk = False
        self.method = choose("method", method, ("pairwise", "stata"))
        if unit is not None and (self.grid or not unit > 0):
            raise ValueError(f"unit must be a positive length of time, without grid=True, not {unit!r}.")

    def _step(self, layout: Layout) -> float:
        """The length of a step in time: the user's unit, or else the typical gap."""
        return self.unit or gaps_of(self._timed(layout)).step

    def check_layout(self, layout: Layout) -> None:
        step = self._step(layout)
        if not gaps_of(self._timed(layout)).are_whole(step, slack=SLACK):
            raise FitError(
                f"A stationary structure needs visits a whole number of steps apart, but a step is {step:.4g} in "
                "time and some gaps are not multiples of it. Use 'ar1', or bin the times."
            )
        if self.max_lag is None and min(self._offsets(layout, step).max(), layout.sizes.max()) > MOST_VISITS:
            raise FitError(f"cov_struct='toeplitz' takes at most {MOST_VISITS} lags. Use Stationary(max_lag) or 'ar1'.")

    def _offsets(self, layout: Layout, step: float) -> Array:
        """The number of steps from its subject's first row to each row."""
        gaps = gaps_of(self._timed(layout))
        increments = np.zeros(layout.n_rows, dtype=int)
        increments[gaps.later] = np.rint(gaps.lengths / step)
        position = np.cumsum(increments)
        return position - layout.expand(position[layout.bounds[:-1]])

    def _lags(self, layout: Layout, step: float, longest: int) -> Array:
        """The number of steps from each row to the 1st, 2nd, ... row after it, as an array (bands, N).

        The value ``longest + 1`` marks a pair that is uncorrelated: one that is further apart than ``longest``, or
        whose second row is not the same subject's.
        """
        gaps = gaps_of(self._timed(layout))
        n_bands = max(min(longest, int(layout.sizes.max()) - 1), 1)
        uncorrelated = longest + 1
        increments = np.full(layout.n_rows + n_bands, uncorrelated)
        increments[gaps.later] = np.minimum(np.rint(gaps.lengths / step), uncorrelated)
        positions = sliding_window_view(np.cumsum(increments), layout.n_rows)
        return np.minimum(positions[1:] - positions[0], uncorrelated)

    def _smallest_eigenvalue(self, layout: Layout, correlations: Array, step: float) -> float:
        """The smallest eigenvalue of a matrix that contains every subject's, which is a lower bound for theirs."""
        offsets = self._offsets(layout, step)
        if self.max_lag is None or self.unit is not None:
            # Only the offsets that occur are used. A lag that no pair has must not count as a correlation of zero.
            positions = np.unique(offsets)
        else:
            positions = np.arange(offsets.max() + 1)
        if len(positions) > MOST_VISITS:
            # The minimum of the spectral density bounds the eigenvalues of a Toeplitz matrix of any size.
            transform = np.fft.rfft(correlations, max(4096, 64 * len(correlations)))
            return float(2 * transform.real.min() - 1)
        lags = np.minimum(np.abs(positions - positions[:, None]), len(correlations))
        matrix = np.append(correlations, 0)[lags]
        return float(np.linalg.eigvalsh(matrix)[0])

    def _longest_lag(self, layout: Layout, step: float) -> int:
        return self.max_lag or max(int(self._offsets(layout, step).max()), 1)

    def _moment_estimates(self, layout: Layout, scores: Array, step: float) -> Array:
        """The correlation at each lag from 0: the pairs' sum of products over their sum of mean squares."""
        longest = self._longest_lag(layout, step)
        lags = self._lags(layout, step, longest)
        later_scores = _following(scores, len(lags))
        products = later_scores * scores
        squares = (later_scores**2 + scores**2) / 2
        if self.method == "stata":
            # The pairs that one subject has at one lag share a weight of 1.
            _, cell, counts = np.unique(layout.subject * (longest + 2) + lags, return_inverse=True, return_counts=True)
            shares = 1 / counts[cell].reshape(lags.shape)
            products *= shares
            squares = np.mean(scores**2) * shares
        if layout.dropout_weights is not None:
            later_weights = _following(layout.dropout_weights, len(lags))
            products *= later_weights
            squares *= later_weights

        def sum_by_lag(terms: Array) -> Array:
            # The last bin holds the uncorrelated pairs.
            return np.bincount(lags.ravel(), terms.ravel(), minlength=longest + 2)[:-1]

        correlations = sum_by_lag(products) / np.maximum(sum_by_lag(squares), 1e-300)
        correlations[0] = 1
        return correlations

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        step = self.step or self._step(layout)
        correlations = self._moment_estimates(layout, scores, step)
        # Dividing the correlations by this number would bring the smallest eigenvalue exactly to its bound.
        divisor = (1 - self._smallest_eigenvalue(layout, correlations, step)) / (1 - _SMALLEST_EIGENVALUE)
        correlations[1:] /= max(divisor, 1)
        return self.with_values(dep_params=correlations, step=step, shrunk=bool(divisor > 1))

    def held(self, layout: Layout) -> Self:
        correlations = np.array(self.dep_params, dtype=float)
        step = self._step(layout)
        longest = self.max_lag or max(self._longest_lag(layout, step), correlations.size - 1)
        valid = correlations.shape == (longest + 1,) and correlations[0] == 1
        if not valid or self._smallest_eigenvalue(layout, correlations, step) <= 0:
            raise ValueError(
                f"dep_params must be 1 followed by the {longest} correlations of a positive definite matrix."
            )
        return self.with_values(dep_params=correlations, step=step)

    def _banded_cholesky(self, layout: Layout) -> Array:
        """The Cholesky factor of the block-diagonal matrix of all subjects, in LAPACK's lower banded form."""
        longest = len(self.dep_params) - 1
        bands = np.append(self.dep_params, 0)[self._lags(layout, self.step, longest)]
        return linalg.cholesky_banded(np.vstack([np.ones(layout.n_rows), bands]), lower=True, check_finite=False)

    def whiten(self, layout: Layout, values: Array) -> Array:
        if not values.size:
            return values
        factor = self._banded_cholesky(layout)
        solved, _ = linalg.lapack.dtbtrs(factor, values.reshape(layout.n_rows, -1), uplo="L")
        return solved.reshape(values.shape)

    whiten_in_order = whiten

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        lags = np.rint(self._distances(layout, rows) / self.step).astype(int)
        return np.append(self.dep_params, 0)[np.minimum(lags, len(self.dep_params))]

    def log_det(self, layout: Layout) -> float:
        diagonal = self._banded_cholesky(layout)[0]
        return float(2 * np.log(diagonal).sum())

    def n_params(self) -> int:
        return int(np.count_nonzero(self.dep_params[1:]))

    def summary(self) -> str:
        values = [f"{value:.3f} at lag {lag}" for lag, value in enumerate(self.dep_params[1:], 1) if value] or ["0"]
        text = "correlation " + ", ".join(values[:_MOST_SHOWN])
        if len(values) > _MOST_SHOWN:
            text += ", ..."
        if self.step is not None:
            text += f" (a step is {self._step_description})"
        if self.shrunk:
            text += ", shrunk to stay positive definite"
        if self.max_lag:
            text += f", and none beyond lag {self.max_lag}; 'toeplitz' has every lag"
        return text


def _following(values: Array, n_bands: int) -> Array:
    """The values of the 1st, 2nd, ... row after each row, as a view (bands, N) with zeros past the last row."""
    padded = np.append(values, np.zeros(n_bands))
    return sliding_window_view(padded, len(values))[1:]
