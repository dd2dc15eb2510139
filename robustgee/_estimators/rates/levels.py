"""What a set of rows says about their subject's level U.

Given U, a row's ratio ``r = y / mu`` has the mean U and the variance ``d U / mu + phi U^2``. The levels have the mean 1
and the variance tau.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._typing import Array

# Every row counts this much with a ratio of 1, so that a subject with no row left has the population's level.
_TRACE = 1e-9
# A subject that is rejected has no prior. If all its counts are zero, they are taken to add up to this, which is what
# Jeffreys's prior adds to a Poisson count.
_JEFFREYS_COUNT = 0.5
# What is known of a level is at worst that prior, whose relative variance is this, or else the levels' own law.
_JEFFREYS_VARIANCE = 1 / _JEFFREYS_COUNT


class Posterior(NamedTuple):
    """A level given some rows: the mode of its log, its mean, and its variance over its squared mean."""

    mode: Array
    mean: Array
    relative_variance: Array


@dataclass(frozen=True, eq=False)
class Pooled:
    """Sums over a set of rows, whose precisions p are multiplied by their shares omega.

    The four sums are those of ``omega p`` times 1, r, ``p / mu`` and p.
    """

    precision: Array
    total: Array
    count_terms: Array
    square_terms: Array

    @classmethod
    def of_subjects(cls, layout: Layout, ratios: Array, mean: Array, precisions: Array, shares: Array) -> Self:
        counted = (shares + _TRACE) * precisions
        total = (shares * ratios + _TRACE) * precisions
        squares = counted * precisions
        return cls(layout.sums(counted), layout.sums(total), layout.sums(squares / mean), layout.sums(squares))

    def without_each_row(self, layout: Layout, ratios: Array, mean: Array, precisions: Array, shares: Array) -> Self:
        """For each row, the sums over its subject's other rows."""
        counted = shares * precisions
        squares = counted * precisions
        total = layout.expand(self.total) - counted * ratios
        return type(self)(
            layout.expand(self.precision) - counted,
            np.maximum(total, _TRACE * precisions),
            layout.expand(self.count_terms) - squares / mean,
            layout.expand(self.square_terms) - squares,
        )

    @cached_property
    def ratio(self) -> Array:
        """A: the weighted mean of the ratios, which is unbiased for U."""
        return self.total / self.precision

    @cached_property
    def expected_count(self) -> Array:
        """E: the mean of the one count that would say as much about U. It is the sum of the means under the Poisson."""
        return self.precision**2 / self.count_terms

    @cached_property
    def dispersion_share(self) -> Array:
        """s: the share of a row's dispersion phi that A has, which is ``1 / n`` for n equal rows."""
        return self.square_terms / self.precision**2

    def posterior(self, poisson_share: float, within: float, prior_variances: Array, weights: Array) -> Posterior:
        """The law of U given A, under a gamma prior, by Laplace's method on the log of U.

        A has the variance ``a U + b U^2``, with ``a = d / E`` and ``b = phi s``. For the prior variance t, the mode
        solves ``t (A - U) + (1 - U) (a + b U) = 0``. The result is exact for Poisson rows. ``weights`` holds the u of
        the subjects.
        """
        ratio = self.ratio
        linear: Array | float = 0.0
        if poisson_share:
            linear = 1 / self.expected_count
        if poisson_share and weights.min() < 1:
            ratio = np.maximum(ratio, (1 - weights) * np.minimum(_JEFFREYS_COUNT * linear, 1))
        widest = np.maximum(prior_variances * (weights == 1), _JEFFREYS_VARIANCE)
        slope = prior_variances + linear
        constant = prior_variances * ratio + linear
        if not within:
            mode = constant / slope
            return Posterior(mode, mode, np.minimum(prior_variances * linear / constant, widest))

        quadratic = within * self.dispersion_share
        slope -= quadratic
        sum_of_sizes = np.abs(slope) + np.sqrt(slope**2 + 4 * quadratic * constant)
        # Each form of the root is free of cancellation on its own side.
        mode = np.where(slope > 0, 2 * constant / sum_of_sizes, sum_of_sizes / (2 * quadratic))

        beyond_counting = quadratic * mode
        unit_variance = linear + beyond_counting
        information = mode * (linear + quadratic * ratio) / unit_variance**2
        variance = np.minimum(prior_variances / (mode + prior_variances * information), widest)
        # The rows' own dispersion skews the log of U to the right, which puts the mean above the mode.
        mean = mode * (1 + variance**2 * information * beyond_counting / unit_variance)
        return Posterior(mode, mean, variance)
