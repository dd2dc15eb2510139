"""The covariance of the coefficients, and the reference distribution that goes with it."""

from dataclasses import dataclass

import numpy as np

from robustgee._data.panel import Panel
from robustgee._inference.leverage import Leverage
from robustgee._messages import FitError
from robustgee._numerics.linalg import gram, invert
from robustgee._solvers.solution import Equation
from robustgee._typing import Array

DESCRIPTIONS = {
    "robust": "the plain sandwich",
    "naive": "model-based, valid only if the working structure is right",
    "bias_reduced": "Mancl and DeRouen's corrected sandwich",
    "kauermann_carroll": "Kauermann and Carroll's corrected sandwich (CR2)",
    "kackar_harville": "the CR2 sandwich, enlarged for the estimated visit-by-visit matrix",
    "fay_graubard": "Fay and Graubard's corrected sandwich",
    "morel_bokossa_neerchal": "Morel, Bokossa and Neerchal's corrected sandwich",
    "jackknife": "the jackknife over whole subjects",
    "bootstrap": "the bootstrap over whole subjects",
}
RESAMPLED = ("jackknife", "bootstrap")
#: As in statsmodels, these are referred to the normal and chi-square.
LARGE_SAMPLE = ("robust", "naive", "bias_reduced")


@dataclass(frozen=True, eq=False)
class Covariance:
    """``matrix`` is in working coefficients. Degrees of freedom come from ``leverage``, or else equal ``df``."""

    name: str
    matrix: Array
    leverage: Leverage | None = None
    df: float = np.inf
    df_share: float = 1.0

    def df_each(self, contrasts: Array) -> Array:
        if self.leverage is None:
            return np.full(len(contrasts), self.df)
        return np.maximum(self.df_share * self.leverage.df_each(contrasts), 1)

    def wishart_df(self, contrasts: Array) -> float | None:
        if self.leverage is None:
            return None
        # The share applies to the denominator of the F, so that it leaves as many contrasts testable.
        others = len(contrasts) - 1
        denominator = self.leverage.df_joint(contrasts) - others
        return others + min(max(self.df_share * denominator, 1), denominator)


def default_type(equation: Equation) -> str:
    return "kauermann_carroll" if equation.estimated == "nothing" else "kackar_harville"


def bread_for(name: str, equation: Equation) -> Array:
    if name == "naive":
        return equation.model_based().bread
    return equation.bread if name in LARGE_SAMPLE else equation.steady_bread()


def covariance(name: str, panel: Panel, equation: Equation, leverage: Leverage, naive_df: float = np.inf) -> Covariance:
    """Any of the covariances that need no refit."""
    if name == "naive":
        return Covariance(name, (equation.naive + equation.naive.T) / 2, df=naive_df)
    matrix = gram(influences(name, panel, equation, leverage))
    if name == "morel_bokossa_neerchal":
        matrix = _morel(matrix, panel, equation)
    return Covariance(name, matrix, None if name in LARGE_SAMPLE else leverage, df_share=df_share(name, equation))


def df_share(name: str, equation: Equation) -> float:
    return equation.df_share if name == "kackar_harville" else 1.0


def influences(name: str, panel: Panel, equation: Equation, leverage: Leverage) -> Array:
    """(K, r): each subject's contribution to the error of the coefficients, corrected as the named sandwich does."""
    scores = equation.subject_scores
    if name in ("bias_reduced", "kauermann_carroll", "kackar_harville"):
        scores = leverage.adjust(scores, 2 if name == "bias_reduced" else 1)
    elif name == "fay_graubard":
        scores = _fay_graubard(panel, equation, leverage)
    result = scores @ invert(bread_for(name, equation)).T
    if name == "kackar_harville" and equation.estimated != "nothing":
        result = result @ _matrix_allowance(panel, equation, leverage).T * equation.inflation
    return result


def _fay_graubard(panel: Panel, equation: Equation, leverage: Leverage) -> Array:
    """Each parameter's score is inflated by the subject's share of its information, capped at 0.75."""
    basis = panel.predictor.basis
    if basis.shape != equation.bread.shape:
        basis = np.eye(len(equation.bread))
    back = np.linalg.inv(basis)
    shares = panel.sums((equation.design @ back) * (leverage.columns @ (basis @ leverage.root).T))
    return equation.subject_scores @ back / np.sqrt(1 - np.minimum(shares, 0.75)) @ basis


def _morel(sandwich: Array, panel: Panel, equation: Equation) -> Array:
    n_rows, n_subjects, size = panel.n_rows, panel.n_subjects, len(sandwich)
    if n_subjects <= size:
        raise FitError(f"morel_bokossa_neerchal needs more than {size} subjects. Use the default cov_type.")
    scaled = sandwich * (n_rows - 1) / (n_rows - size) * n_subjects / (n_subjects - 1)
    design_effect = max(1.0, np.trace(invert(equation.naive) @ scaled) / size)
    return scaled + min(0.5, size / (n_subjects - size)) * design_effect * equation.naive


def _matrix_allowance(panel: Panel, equation: Equation, leverage: Leverage) -> Array:
    """Enlarge the influences for the error in an estimated working matrix (Kackar and Harville, 1984).

    To second order that error adds ``L`` to the variance of the coefficients, in the metric of the
    whitened design, and takes ``L`` off its estimate. For visits a and b seen together on n subjects,
    with ``T`` the sum of ``x_a x_b'``, L gains ``((1 + [a = b]) sum(x_a x_a') - T T' - T T) / n``. Where
    generalised least squares equals ordinary least squares whatever the matrix, L is zero.
    """
    grid, size = panel.grid, len(leverage.root)
    table = grid.widen(leverage.columns)
    pairs = np.eye(grid.n_visits) if equation.estimated == "variances" else grid.pair_counts > 0
    noise = equation.noise * pairs / np.maximum(grid.pair_counts - 1, 1)
    weights = grid.seen @ (noise + np.diag(noise.diagonal()))
    added = gram(table.reshape(-1, size), weights.ravel())
    for visit in range(grid.n_visits):
        products = (table[:, visit].T @ table.reshape(len(table), -1)).reshape(size, -1, size).transpose(1, 0, 2)
        added -= np.tensordot(noise[visit], products @ (products + products.transpose(0, 2, 1)), 1)
    values, vectors = np.linalg.eigh((added + added.T) / 2)
    enlarge = (vectors / (1 - np.clip(values, 0, 0.5))) @ vectors.T
    return leverage.root @ enlarge @ np.linalg.inv(leverage.root)
