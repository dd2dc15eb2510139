"""A free correlation for each lag."""

from typing import Literal, Self

import numpy as np
from scipy import linalg

from robustgee._data.layout import Layout
from robustgee._data.visits import gaps_of
from robustgee._messages import choose, true_or_false, whole_number
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct._full import MOST_VISITS
from robustgee.cov_struct._serial import SLACK, Serial
from robustgee.exceptions import FitError

# Correlations are shrunk until this is the least eigenvalue, so that no row gets an extreme weight.
_SMALLEST_EIGENVALUE = 0.05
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
        self.unit, self.grid, self.step, self.shrunk = unit, true_or_false("grid", grid), None, False
        self.method = choose("method", method, ("pairwise", "stata"))
        if unit is not None and (self.grid or not unit > 0):
            raise ValueError(f"unit must be a positive length of time, without grid=True, not {unit!r}.")

    def _step(self, layout: Layout) -> float:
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
        """The steps from each row's subject's first row to it."""
        gaps, moves = gaps_of(self._timed(layout)), np.zeros(layout.n_rows, dtype=int)
        moves[gaps.later] = np.rint(gaps.lengths / step)
        position = np.cumsum(moves)
        return position - layout.expand(position[layout.bounds[:-1]])

    def _lags(self, layout: Layout, step: float, longest: int) -> Array:
        """(bands, N): the steps from each row to the 1st, 2nd, ... row after it, capped at ``longest + 1``."""
        gaps, bands = gaps_of(self._timed(layout)), max(min(longest, int(layout.sizes.max()) - 1), 1)
        moves = np.full(layout.n_rows + bands, longest + 1)
        moves[gaps.later] = np.minimum(np.rint(gaps.lengths / step), longest + 1)
        ahead = np.lib.stride_tricks.sliding_window_view(np.cumsum(moves), layout.n_rows)
        return np.minimum(ahead[1:] - ahead[0], longest + 1)

    def _smallest_eigenvalue(self, layout: Layout, correlations: Array, step: float) -> float:
        """That of a matrix which holds every subject's."""
        offsets = self._offsets(layout, step)
        # A lag that no pair has must not count as a correlation of zero.
        is_sparse = self.max_lag is None or self.unit is not None
        places = np.unique(offsets) if is_sparse else np.arange(offsets.max() + 1)
        if len(places) > MOST_VISITS:
            return float(2 * np.fft.rfft(correlations, max(4096, 64 * len(correlations))).real.min() - 1)
        lags = np.minimum(np.abs(places - places[:, None]), len(correlations))
        return float(np.linalg.eigvalsh(np.append(correlations, 0)[lags])[0])

    def _longest(self, layout: Layout, step: float) -> int:
        return self.max_lag or max(int(self._offsets(layout, step).max()), 1)

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        step = self.step or self._step(layout)
        longest = self._longest(layout, step)
        lags = self._lags(layout, step, longest)
        ahead = np.lib.stride_tricks.sliding_window_view(np.append(scores, np.zeros(len(lags))), layout.n_rows)[1:]
        terms = ahead * scores, (ahead**2 + scores**2) / 2
        if self.method == "stata":
            _, cell, counts = np.unique(layout.subject * (longest + 2) + lags, return_inverse=True, return_counts=True)
            shares = 1 / counts[cell].reshape(lags.shape)
            terms = terms[0] * shares, np.mean(scores**2) * shares
        if layout.dropout_weights is not None:
            weights = np.lib.stride_tricks.sliding_window_view(
                np.pad(layout.dropout_weights, (0, len(lags))), layout.n_rows
            )[1:]
            terms = terms[0] * weights, terms[1] * weights
        products, squares = (np.bincount(lags.ravel(), each.ravel(), minlength=longest + 2)[:-1] for each in terms)
        correlations = products / np.maximum(squares, 1e-300)
        correlations[0] = 1
        deficit = (1 - self._smallest_eigenvalue(layout, correlations, step)) / (1 - _SMALLEST_EIGENVALUE)
        correlations[1:] /= max(deficit, 1)
        return self.with_values(dep_params=correlations, step=step, shrunk=bool(deficit > 1))

    def held(self, layout: Layout) -> Self:
        correlations, step = np.array(self.dep_params, dtype=float), self._step(layout)
        longest = self.max_lag or max(self._longest(layout, step), correlations.size - 1)
        valid = correlations.shape == (longest + 1,) and correlations[0] == 1
        if not valid or self._smallest_eigenvalue(layout, correlations, step) <= 0:
            raise ValueError(
                f"dep_params must be 1 followed by the {longest} correlations of a positive definite matrix."
            )
        return self.with_values(dep_params=correlations, step=step)

    def _root(self, layout: Layout) -> Array:
        """Cholesky factor of all subjects' matrices at once, as one banded matrix."""
        bands = np.append(self.dep_params, 0)[self._lags(layout, self.step, len(self.dep_params) - 1)]
        return linalg.cholesky_banded(np.vstack([np.ones(layout.n_rows), bands]), lower=True, check_finite=False)

    def whiten(self, layout: Layout, values: Array) -> Array:
        if not values.size:
            return values
        solved, _ = linalg.lapack.dtbtrs(self._root(layout), values.reshape(layout.n_rows, -1), uplo="L")
        return solved.reshape(values.shape)

    whiten_in_order = whiten

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        lags = np.rint(self._distances(layout, rows) / self.step).astype(int)
        return np.append(self.dep_params, 0)[np.minimum(lags, len(self.dep_params))]

    def log_det(self, layout: Layout) -> float:
        return float(2 * np.log(self._root(layout)[0]).sum())

    def n_params(self) -> int:
        return int(np.count_nonzero(self.dep_params[1:]))

    def summary(self) -> str:
        values = [f"{value:.3f} at lag {lag}" for lag, value in enumerate(self.dep_params[1:], 1) if value] or ["0"]
        shown = ", ".join(values[:_MOST_SHOWN]) + ", ..." * (len(values) > _MOST_SHOWN)
        beyond = f", and none beyond lag {self.max_lag}; 'toeplitz' has every lag" if self.max_lag else ""
        step = "" if self.step is None else f" (a step is {self._unit})"
        return f"correlation {shown}{step}" + ", shrunk to stay positive definite" * self.shrunk + beyond
