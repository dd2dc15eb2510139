"""Linear hypotheses and constraints on the coefficients, as a user writes them."""

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from robustgee._data.inputs.frames import is_foreign
from robustgee._data.inputs.rows import by_name
from robustgee._messages import suggest
from robustgee._typing import Array, Hypothesis


def parse_hypothesis(hypothesis: Hypothesis, names: list[str]) -> tuple[Array, Array]:
    """The matrix and values of ``matrix @ params = values``, from any form that statsmodels takes."""
    if isinstance(hypothesis, pd.Series | pd.DataFrame) or is_foreign(hypothesis):
        hypothesis = np.atleast_2d(by_name(hypothesis, names))
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(_why_unreadable(error, names)) from None
    return constraint.coefs, constraint.constants[:, 0]


def _why_unreadable(error: Exception, names: list[str]) -> str:
    """The message for a hypothesis that patsy refused. For a string, it suggests a name for the word at fault."""
    origin = getattr(error, "origin", None)  # The string, and the position in it at which patsy stopped.
    if origin is None:
        return f"The hypothesis must be a string, or a matrix with {len(names)} columns. {error}"
    word = origin.code[origin.start :].split("=")[0]
    if origin.start:
        word = word.split(",")[0]
    return f"The hypothesis {origin.code!r} cannot be read: {error.args[0]}. {suggest(word.strip(), names)}"


def describe(matrix: Array, values: Array, names: list[str]) -> list[str]:
    """Each row of ``matrix @ params = values`` as text, such as ``"t - 2 x = 0"``."""
    return [_describe_row(row, value, names) for row, value in zip(matrix, values, strict=True)]


def _describe_row(row: Array, value: float, names: list[str]) -> str:
    terms = []
    for column in np.flatnonzero(row):
        sign = "-" if row[column] < 0 else "+"
        multiplier = abs(row[column])
        if multiplier == 1:
            terms.append(f"{sign} {names[column]}")
        else:
            terms.append(f"{sign} {multiplier:g} {names[column]}")
    left_side = " ".join(terms).removeprefix("+ ")
    return f"{left_side} = {value + 0.0:g}"  # Adding zero turns -0 into 0.


def independent_rows(matrix: Array, values: Array, basis: Array) -> tuple[Array, Array]:
    """Drop the rows of ``matrix @ params = values`` that the others imply.

    Raise if a row contradicts the others, or cannot vary within the fit's ``basis``.
    """
    contrasts = matrix @ basis
    lengths = np.linalg.norm(contrasts, axis=1)
    rounding_errors = 1e-12 * (np.abs(matrix) @ np.linalg.norm(basis, axis=1))
    if (lengths <= rounding_errors).any():
        raise ValueError("The hypothesis has a row that is empty, or that the fit's own constraints already fix.")

    # A QR decomposition with pivoting puts a largest independent set of rows first.
    _, triangle, pivots = linalg.qr((contrasts / lengths[:, None]).T, mode="economic", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > 1e-13).sum()
    kept = np.sort(pivots[:rank])

    if len(kept) < len(matrix):
        # Every row, and its value too, must be one linear combination of the kept rows and their values.
        combinations = np.linalg.lstsq(matrix[kept].T, matrix.T, rcond=None)[0].T
        values_agree = np.allclose(combinations @ values[kept], values)
        if not (values_agree and np.allclose(combinations @ matrix[kept], matrix)):
            raise ValueError("The rows of the hypothesis contradict each other or the fit's own constraints.")
    return matrix[kept], values[kept]
