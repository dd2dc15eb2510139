"""Separation: a combination of the covariates that puts the responses in order, and so has no finite slope."""

import numpy as np

from robustgee._estimators.ordinal.slopes import Slopes
from robustgee._messages import listing
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Two categories still count as separated if they overlap by this share of the range of the combination.
_OVERLAP = 1e-7
# A covariate is named if its part of the combination varies this share as much as the largest part.
_NAMED_SHARE = 0.01


def _separates(combination: Array, category: Array) -> bool:
    """Whether the combination varies, and is never larger in a row than in any row of a higher category."""
    highest = np.full(category.max() + 1, -np.inf)
    lowest = np.full(category.max() + 1, np.inf)
    np.maximum.at(highest, category, combination)
    np.minimum.at(lowest, category, combination)
    overlap = (np.maximum.accumulate(highest)[:-1] - lowest[1:]).max()
    return bool(overlap < _OVERLAP * np.ptp(combination))


def check_direction(predictor: Slopes, category: Array, direction: Array) -> None:
    """Raise if the likelihood rises for ever in this direction of the working coefficients."""
    if not _separates(predictor.jacobian(direction) @ direction, category):
        return
    parts = np.abs(predictor.basis @ direction) * predictor.exog.std(axis=0)
    involved = np.flatnonzero(parts > _NAMED_SHARE * parts.max())
    # If one of them is enough, the others only came along.
    for column in involved:
        if any(_separates(sign * predictor.exog[:, column], category) for sign in (1, -1)):
            involved = np.array([column])
            break
    names = listing([predictor.names[column] for column in involved])
    subject = names if len(involved) == 1 else f"a combination of {names}"
    raise FitError(
        f"Separation: {subject} separates the categories of the response, so some slope has no finite estimate. "
        "That happens when a group has only the lowest or only the highest responses. Merge that group with another, "
        "leave its rows out with subset=, or drop the term."
    )
