"""One test from a robust and a classical fit together, so that an analysis plan need not choose between them.

The smaller of the two p-values is referred to its own null distribution. Each p-value is read as a chi-square on q
degrees of freedom. The two chi-squares are correlated as the subjects' influences in the two fits are.
"""

import numpy as np
from scipy import integrate, special, stats

from robustgee._inference.testing.hypotheses import HypothesisTest
from robustgee._numerics.linalg import column_basis
from robustgee._typing import Array

# Two statistics with a squared correlation above this are one and the same.
_IDENTICAL = 1 - 1e-6
# A p-value under this is doubled, which is then exact to all the digits that are shown.
_TINY = 1e-200


def combine(robust: HypothesisTest, classical: HypothesisTest, influences: tuple[Array, Array]) -> HypothesisTest:
    """``influences`` holds each fit's (K, q) contributions of the subjects to the contrasts under test."""
    n_contrasts = int(robust.df_num)
    first, second = (column_basis(each / np.linalg.norm(each, axis=0)) for each in influences)
    # This is the mean of the squared canonical correlations.
    squared_correlation = float(((first.T @ second) ** 2).sum()) / n_contrasts
    pvalue = _chance_of_smaller(min(robust.pvalue, classical.pvalue), n_contrasts, squared_correlation)
    note = (
        f"By themselves, the robust fit has p = {robust.pvalue:.4g} and the classical fit p = {classical.pvalue:.4g}. "
        "The statistic is the chi-square that has the combined p-value."
    )
    statistic = float(special.chdtri(n_contrasts, pvalue))
    return HypothesisTest("Combined robust and classical test", robust.null, statistic, n_contrasts, np.inf, note)


def _chance_of_smaller(smallest: float, df: int, squared_correlation: float) -> float:
    """The chance that either of two correlated chi-squares has a p-value under the smallest one seen.

    Given that the first is x, the second is ``1 - rho^2`` times a non-central chi-square with the non-centrality
    ``rho^2 x / (1 - rho^2)``. The chance is that of the first passing the limit, plus that of the second alone doing
    so.
    """
    if squared_correlation > _IDENTICAL:
        return smallest
    if smallest < _TINY:
        return 2 * smallest
    limit = special.chdtri(df, smallest)
    unshared = 1 - squared_correlation

    # By symmetry, the second passes alone as often as the first does. That is an integral over the first's tail.
    def other_stays_under(share_of_tail: Array) -> Array:
        first = special.chdtri(df, smallest * share_of_tail**2)
        return 2 * share_of_tail * stats.ncx2.cdf(limit / unshared, df, squared_correlation * first / unshared)

    return float(min(smallest * (1 + integrate.fixed_quad(other_stays_under, 0, 1, n=200)[0]), 1))
