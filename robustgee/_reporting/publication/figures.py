"""Numbers as a medical journal prints them."""

import numpy as np
import pandas as pd

from robustgee._reporting.publication.sheet import MINUS
from robustgee._typing import Array

NOT_ESTIMABLE = "Not estimable"
# A number as large as this is written with an exponent.
_LARGEST_FIXED = 1e9
# A limit near no effect gets at most this many further decimals.
_MOST_FURTHER = 2


def decimals_for(errors: Array) -> int:
    """The number of decimals that shows two digits of a typical standard error, or three if the first is a 1."""
    errors = errors[np.isfinite(errors) & (errors > 0)]
    return max(1 - int(np.floor(np.log10(np.median(errors) / 2))), 0) if len(errors) else 2


def fixed(value: float, decimals: int) -> str:
    if np.isinf(value):
        return f"{MINUS}inf" if value < 0 else "inf"
    # Adding zero turns a negative zero, which rounding can leave, into a plain one.
    text = f"{round(value, decimals) + 0.0:.{decimals}f}" if abs(value) < _LARGEST_FIXED else f"{value:.2e}"
    return text.replace("-", MINUS)


def pvalue_text(pvalue: float) -> str:
    if np.isnan(pvalue):
        return ""
    if pvalue < 0.001:
        return "<0.001"
    if pvalue > 0.99:
        return ">0.99"
    return f"{pvalue:.3f}" if pvalue < 0.1 else f"{pvalue:.2f}"


def interval_texts(frame: pd.DataFrame, is_ratio: bool, factor: float = 1.0, decimals: int | None = None) -> list[str]:
    """Each row of a table of estimates as "estimate (lower to upper)", after multiplication by the factor."""
    values = factor * frame.iloc[:, [0, 4, 5]].to_numpy()
    errors = factor * frame.iloc[:, 1].to_numpy()
    if decimals is None:
        decimals = max(decimals_for(10 * errors), 2) if is_ratio else decimals_for(errors)
    no_effect = 1 if is_ratio else 0

    def text(value: float, is_limit: bool) -> str:
        if is_ratio and 0 < value < 10.0**-decimals:
            return f"{value:.1g}"
        # A limit gets the further digits that show on which side of no effect it lies.
        further = 0
        while is_limit and further < _MOST_FURTHER and round(value, decimals + further) == no_effect:
            further += 1
        return fixed(value, decimals + further)

    return [
        NOT_ESTIMABLE if np.isnan(lower) else f"{text(estimate, False)} ({text(lower, True)} to {text(upper, True)})"
        for estimate, lower, upper in values
    ]
