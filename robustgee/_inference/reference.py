"""From estimates, standard errors and degrees of freedom to p-values, intervals and their table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families.links import Link

from robustgee._messages import proportion
from robustgee._typing import Array


def critical_value(df: Array, alpha: float) -> Array:
    tail = proportion("alpha", alpha) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e12), tail))


def two_sided(statistic: Array, df: Array) -> Array:
    size = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(size), special.stdtr(np.minimum(df, 1e12), size))


def ratio(effect: Array, error: Array) -> Array:
    """NaN for an effect that a restriction fixes."""
    return effect / np.where(error > 0, error, np.nan)


def estimates_frame(
    names: Sequence[object], effect: Array, error: Array, df: Array, alpha: float, null: Array | float = 0.0
) -> pd.DataFrame:
    """The coefficient table, under statsmodels' headings. ``df`` is last, and absent for the normal."""
    letter, statistic, reach = (
        "z" if np.isinf(df).all() else "t",
        ratio(effect - null, error),
        critical_value(df, alpha) * error,
    )
    columns = {
        "coef": effect,
        "std err": error,
        letter: statistic,
        f"P>|{letter}|": two_sided(statistic, df),
        f"[{alpha / 2:g}": effect - reach,
        f"{1 - alpha / 2:g}]": effect + reach,
    }
    return pd.DataFrame(columns | ({"df": df} if letter == "t" else {}), index=list(names))


def back_transformed(frame: pd.DataFrame, link: Link) -> pd.DataFrame:
    """A table on the scale of a link, with its estimates, errors and limits taken off that scale."""
    table = frame.to_numpy(copy=True)
    with np.errstate(over="ignore"):
        table[:, 1] *= np.abs(link.inverse_deriv(table[:, 0]))
        table[:, 0], table[:, 4:6] = link.inverse(table[:, 0]), np.sort(link.inverse(table[:, 4:6]), axis=1)
    return pd.DataFrame(table, frame.index, frame.columns)
