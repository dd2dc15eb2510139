"""Linear hypotheses and constraints on the coefficients, as a user writes them."""

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from robustgee._data.frames import is_foreign
from robustgee._data.rows import by_name
from robustgee._messages import suggest
from robustgee._typing import Array, Hypothesis


def parse_hypothesis(hypothesis: Hypothesis, names: list[str]) -> tuple[Array, Array]:
    """The matrix and values of ``matrix @ params = values``, from any form that statsmodels takes."""
    if isinstance(hypothesis, pd.Series | pd.DataFrame) or is_foreign(hypothesis):
        hypothesis = np.atleast_2d(by_name(hypothesis, names))
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        origin = getattr(error, "origin", None)
        if origin is None:
            raise ValueError(
                f"The hypothesis must be a string, or a matrix with {len(names)} columns. {error}"
            ) from None
        word = (
            origin.code[origin.start :].replace("=", ",").split(",")[0].strip()
            if origin.start
            else origin.code.split("=")[0].strip()
        )
        raise ValueError(
            f"The hypothesis {origin.code!r} cannot be read: {error.args[0]}. {suggest(word, names)}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]


def _describe(row: Array, value: float, names: list[str]) -> str:
    terms = [
        f"{'-' if row[i] < 0 else '+'} {'' if abs(row[i]) == 1 else f'{abs(row[i]):g} '}{names[i]}"
        for i in np.flatnonzero(row)
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"


def describe(matrix: Array, values: Array, names: list[str]) -> list[str]:
    """Each row in words."""
    return [_describe(row, value, names) for row, value in zip(matrix, values, strict=True)]


def independent_rows(matrix: Array, values: Array, basis: Array) -> tuple[Array, Array]:
    """Drop the rows that the others imply. Raise if any contradicts them or cannot vary."""
    contrasts = matrix @ basis
    size = np.linalg.norm(contrasts, axis=1)
    if (size <= 1e-12 * (np.abs(matrix) @ np.linalg.norm(basis, axis=1))).any():
        raise ValueError("The hypothesis has a row that is empty, or that the fit's own constraints already fix.")
    _, triangle, order = linalg.qr((contrasts / size[:, None]).T, mode="economic", pivoting=True)
    kept = np.sort(order[: (np.abs(triangle.diagonal()) > 1e-13).sum()])
    implied = np.linalg.lstsq(matrix[kept].T, matrix.T, rcond=None)[0].T
    if len(kept) < len(matrix) and not (
        np.allclose(implied @ values[kept], values) and np.allclose(implied @ matrix[kept], matrix)
    ):
        raise ValueError("The rows of the hypothesis contradict each other or the fit's own constraints.")
    return matrix[kept], values[kept]
