"""Estimating equations that are weighted for dropout.

Rows are whitened in order of time, and each is then weighted by one over its chance of not having left. Every term
uses only what was seen up to its visit, so the equation is unbiased under any working structure.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Equation
from robustgee._families.laws import Law
from robustgee._numerics.linalg import column_basis
from robustgee._typing import Array

# A response is wild beyond this many standard deviations, as one normal response in 16,000 is. The skewed families
# reach further by themselves, and a large count that really drove its subject away must stay in the model.
_WILD, _WILD_IF_SKEWED = 4.0, 6.0
# No subject's score is enlarged more than tenfold for its leverage in the dropout model.
_MOST_ABSORBED = 0.9


def wild_rows(panel: Panel, law: Law, mean: Array, spread: Array | float) -> Array:
    reach = (_WILD if law.symmetric else _WILD_IF_SKEWED) * np.maximum(spread, law.least_step(panel.trials))
    return np.abs(panel.endog - mean) > reach


def allow_for_dropout(panel: Panel, equation: Equation, row_terms: Callable[[], Array]) -> Equation:
    """Take from each subject's score its projection on the dropout model's (Robins, Rotnitzky and Zhao, 1995)."""
    staying = panel.staying
    if staying is None or not staying.scores.size:
        return equation
    scores = staying.scores / np.maximum(np.linalg.norm(staying.scores, axis=0), 1e-300)
    basis = column_basis(scores)
    shared = basis.T @ equation.subject_scores
    if staying.cap is not None and (capped := staying.uncapped > staying.cap).any():
        # A capped weight does not move with the model, so its row's part of the projection is put back.
        earlier = staying.earlier_scores()[capped] @ np.linalg.lstsq(staying.scores, basis, rcond=None)[0]
        shared -= earlier.T @ row_terms()[capped]
    absorbed = np.minimum(np.einsum("ij,ij->i", basis, basis), _MOST_ABSORBED)
    return replace(equation, subject_scores=equation.subject_scores - basis @ shared, absorbed=absorbed)
