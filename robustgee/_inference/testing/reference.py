"""From estimates, standard errors and degrees of freedom to p-values, intervals and their table.

The reference distribution is Student's t, or the normal where the degrees of freedom are infinite.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families.links import Link

from robustgee._messages import proportion
from robustgee._typing import Array

# The t distribution is evaluated with at most this many degrees of freedom, at which it equals the normal.
_MOST_DF = 1e12


def critical_value(df: Array, alpha: float, alternative: str = "two-sided") -> Array:
    """The distance from an estimate to a confidence limit, in standard errors.

    It is the ``1 - alpha / 2`` quantile of t, or the ``1 - alpha`` quantile for a one-sided interval.
    """
    tail = proportion("alpha", alpha)
    if alternative == "two-sided":
        tail /= 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, _MOST_DF), tail))


def two_sided(statistic: Array, df: Array) -> Array:
    """The two-sided p-value ``2 Pr(t_df < -|statistic|)``."""
    return 2 * _upper_tail(np.abs(statistic), df)


def _upper_tail(statistic: Array, df: Array) -> Array:
    return np.where(np.isinf(df), special.ndtr(-statistic), special.stdtr(np.minimum(df, _MOST_DF), -statistic))


def evidence(statistic: Array, alternative: str) -> Array:
    """The statistic with the sign that makes it larger the more it favours the alternative."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return statistic if alternative == "larger" else -statistic


def pvalue(statistic: Array, df: Array, alternative: str) -> Array:
    """The p-value against the alternative, which is "two-sided", "larger" or "smaller"."""
    if alternative == "two-sided":
        return two_sided(statistic, df)
    return _upper_tail(evidence(statistic, alternative), df)


def limits(effect: Array, half_width: Array, alternative: str) -> tuple[Array, Array]:
    """The lower and the upper confidence limit. A one-sided interval has no end on the side of the alternative."""
    unbounded = np.full(np.shape(effect), np.inf)
    lower = -unbounded if alternative == "smaller" else effect - half_width
    upper = unbounded if alternative == "larger" else effect + half_width
    return lower, upper


def ratio(effect: Array, error: Array) -> Array:
    """The t statistic ``effect / error``. It is NaN for an effect that a restriction fixes, whose error is zero."""
    return effect / np.where(error > 0, error, np.nan)


def estimates_frame(
    names: Sequence[object],
    effect: Array,
    error: Array,
    df: Array,
    alpha: float,
    null: Array | float = 0.0,
    alternative: str = "two-sided",
) -> pd.DataFrame:
    """The coefficient table, under statsmodels' headings.

    The statistic is ``(effect - null) / error``, and the limits are ``effect +- critical_value * error``. A last
    column holds the degrees of freedom, unless the reference is the normal.
    """
    is_normal = np.isinf(df).all()
    letter = "z" if is_normal else "t"
    statistic = ratio(effect - null, error)
    lower, upper = limits(effect, critical_value(df, alpha, alternative) * error, alternative)
    # These are the headings of the p-value, and the probabilities below the two limits.
    test, below_lower, below_upper = {
        "two-sided": (f"P>|{letter}|", alpha / 2, 1 - alpha / 2),
        "larger": (f"P>{letter}", alpha, 1),
        "smaller": (f"P<{letter}", 0, 1 - alpha),
    }[alternative]
    columns = {
        "coef": effect,
        "std err": error,
        letter: statistic,
        test: pvalue(statistic, df, alternative),
        f"[{below_lower:g}": lower,
        f"{below_upper:g}]": upper,
    }
    if not is_normal:
        columns["df"] = df
    return pd.DataFrame(columns, index=list(names))


def back_transformed(frame: pd.DataFrame, link: Link) -> pd.DataFrame:
    """A table from ``estimates_frame`` on the scale of a link, taken back to the scale of the response.

    With h the inverse link, the estimate and the limits become ``h(estimate)`` and ``h(limits)``. The standard error
    is multiplied by ``|h'(estimate)|``, which is the delta method. The test stays on the scale of the link.
    """
    table = frame.to_numpy(copy=True)
    # These are views, so assigning to them changes the table.
    estimates = table[:, 0]
    errors = table[:, 1]
    intervals = table[:, 4:6]
    with np.errstate(over="ignore"):
        errors *= np.abs(link.inverse_deriv(estimates))
        estimates[:] = link.inverse(estimates)
        intervals[:] = np.sort(link.inverse(intervals), axis=1)  # A decreasing link swaps the two limits.
    return pd.DataFrame(table, frame.index, frame.columns)
