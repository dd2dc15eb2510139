"""Estimating equations that are weighted for dropout.

Rows are whitened in order of time, and each is then weighted by one over its chance of not having left. Every term
uses only what was seen up to its visit, so the equation is unbiased under any working structure.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.solution import Equation
from robustgee._families.laws import Law
from robustgee._numerics.linalg import column_basis
from robustgee._typing import Array

# A response is wild beyond this many standard deviations, as one normal response in 16,000 is.
_WILD = 4.0
# The skewed families have longer tails, and a large count that really drove its subject away must stay in the model.
_WILD_IF_SKEWED = 6.0
# The cap on a subject's leverage in the dropout model, so that no score is enlarged more than tenfold for it.
_MOST_ABSORBED = 0.9


def wild_rows(panel: Panel, law: Law, mean: Array, spread: Array | float) -> Array:
    """Mask of the responses that are so far from their means that the dropout model must not use them."""
    n_deviations = _WILD if law.symmetric else _WILD_IF_SKEWED
    limit = n_deviations * np.maximum(spread, law.least_step(panel.trials))
    return np.abs(panel.endog - mean) > limit


def allow_for_dropout(panel: Panel, equation: Equation, row_terms: Callable[[], Array]) -> Equation:
    """Allow for the estimation of the dropout weights (Robins, Rotnitzky and Zhao, 1995).

    The subjects' scores are replaced by their residuals from a regression on the dropout model's scores.
    ``row_terms`` computes each row's term of the equation, (N, r), which is needed only if some weight is capped.
    """
    staying = panel.staying
    if staying is None or not staying.scores.size:
        return equation
    dropout_scores = staying.scores / np.maximum(np.linalg.norm(staying.scores, axis=0), 1e-300)
    basis = column_basis(dropout_scores)
    coefficients = basis.T @ equation.subject_scores
    if staying.cap is not None:
        capped = staying.uncapped > staying.cap
        if capped.any():
            # A capped weight does not move with the dropout model, so its row's part of the projection is put back.
            to_basis = np.linalg.lstsq(staying.scores, basis, rcond=None)[0]
            earlier_scores = staying.earlier_scores()[capped] @ to_basis
            coefficients -= earlier_scores.T @ row_terms()[capped]
    leverage = np.minimum(np.einsum("ij,ij->i", basis, basis), _MOST_ABSORBED)
    return replace(equation, subject_scores=equation.subject_scores - basis @ coefficients, absorbed=leverage)
