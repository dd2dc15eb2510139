"""Marginal effects of the design's columns, by statsmodels' conventions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.numdiff import approx_fprime

from robustgee._analysis.analysis import Analysis
from robustgee._messages import choose, suggest
from robustgee._statsmodels.outputs import Margins
from robustgee._typing import Array, Values

# An effect is a numerical derivative whose step is this many standard deviations of the column.
_COVARIATE_STEP = 1e-4
# The derivative of an effect, for the delta method, takes a step of this many standard errors of the coefficient.
_COEFFICIENT_STEP = 1e-2

_ONE_AT_A_TIME = (
    "As in statsmodels, each column moves while its interactions and powers stay fixed, so these are not the effects "
    "of changing a covariate. For those, use marginal_trends or marginal_means, with over='observed'."
)


def marginal_effects(
    analysis: Analysis,
    at: str,
    method: str,
    atexog: Mapping[int | str, float] | Values | None,
    dummy: bool,
    count: bool,
) -> Margins:
    """The result of ``get_margeff``, with standard errors by the delta method."""
    at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
    method = choose("method", method, ("dydx", "eyex", "dyex", "eydx"))
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError("dummy and count need method 'dydx' or 'eydx', and at 'overall', 'mean' or 'all'.")
    dataset = analysis.study.dataset
    exog, offset = analysis.study.rows_to_predict(None)
    if dataset.frequencies is not None and at != "all":
        # The panel's order repeats each row as often as its frequency says.
        order = analysis.study.order
        exog = exog[order]
        if isinstance(offset, np.ndarray):
            offset = offset[order]

    # The kinds of the columns are read from the data, before any are set to other values.
    varying = np.flatnonzero(np.ptp(exog, axis=0))
    is_binary = ((exog == 0) | (exog == 1)).all(axis=0)
    is_count = ~is_binary & (exog == np.rint(exog)).all(axis=0) & (exog >= 0).all(axis=0)
    steps = _COVARIATE_STEP * exog.std(axis=0)
    if count:
        steps[is_count] = 1.0
    is_dummy = is_binary if dummy else np.zeros_like(is_binary)
    exog, offset = _evaluation_rows(analysis, exog, offset, at, atexog, varying)
    effects = _Effects(analysis, exog, offset, method, varying, steps, is_dummy)

    names = [dataset.exog_names[column] for column in varying]
    options = {"method": method, "at": at}
    params = analysis.estimates.params
    if at == "all":
        return Margins(names, options, effects.by_row(params))
    jacobian = effects.jacobian()
    covariance = jacobian @ analysis.covariance.matrix @ jacobian.T
    df = analysis.covariance.df_each(jacobian)
    note = _ONE_AT_A_TIME if dataset.design and dataset.design.has_interaction() else ""
    return Margins(names, options, effects.average(params), covariance, df, note)


@dataclass(frozen=True, eq=False)
class _Effects:
    """The marginal effects of the ``varying`` columns at the rows of ``exog``, as a function of the parameters.

    The effect of a dummy is the change from 0 to 1. Any other is a central difference over the column's step.
    """

    analysis: Analysis
    exog: Array
    offset: Array | float
    method: str
    varying: Array
    steps: Array
    is_dummy: Array

    def by_row(self, params: Array) -> Array:
        effects = np.empty((len(self.exog), len(self.varying)))
        for position, column in enumerate(self.varying.tolist()):
            x = self.exog[:, column]
            if self.is_dummy[column]:
                effects[:, position] = self._mean_at(params, column, 1) - self._mean_at(params, column, 0)
            else:
                step = self.steps[column]
                effects[:, position] = self._mean_at(params, column, x + step) - self._mean_at(params, column, x - step)
                effects[:, position] /= 2 * step
            if self.method.endswith("ex"):
                effects[:, position] *= x
        return effects

    def average(self, params: Array) -> Array:
        return self.by_row(params).mean(axis=0)

    def jacobian(self) -> Array:
        """The derivatives of the average effects with respect to the coefficients in the fit's own basis."""
        estimates = self.analysis.estimates
        steps = _COEFFICIENT_STEP * np.sqrt(self.analysis.covariance.matrix.diagonal())

        def average_after(move: Array) -> Array:
            return self.average(estimates.params + estimates.basis @ move)

        # For a central difference, statsmodels moves by half of the given step in each direction.
        derivatives = approx_fprime(np.zeros(len(steps)), average_after, 2 * steps, centered=True)
        return derivatives.reshape(len(self.varying), len(steps))

    def _mean_at(self, params: Array, column: int, values: Array | float) -> Array:
        """Each row's mean with one column set to other values, or its log if the method begins with "ey"."""
        moved = self.exog.copy()
        moved[:, column] = values
        mean = self.analysis.study.predict(params, moved, self.offset, "mean", self.analysis.estimates.family)
        if self.method.startswith("ey"):
            return np.log(np.abs(mean))
        return mean


def _evaluation_rows(
    analysis: Analysis,
    exog: Array,
    offset: Array | float,
    at: str,
    atexog: Mapping[int | str, float] | Values | None,
    varying: Array,
) -> tuple[Array, Array | float]:
    """The design matrix and the offset at which the effects are evaluated, after ``atexog`` and then ``at``."""
    dataset = analysis.study.dataset
    exog = exog.copy()
    if isinstance(atexog, Mapping):
        for key, value in atexog.items():
            exog[:, _column_position(key, dataset.exog_names)] = value
    elif atexog is not None:
        # Only the matrix is wanted. A neutral offset and exposure prevent the warning that the new rows have none.
        exposure = None if dataset.exposure is None else 1.0
        exog = analysis.study.rows_to_predict(atexog, offset=0.0, exposure=exposure)[0].copy()
        if len(exog) != np.size(offset):
            offset = float(np.mean(offset))
    if at in ("overall", "all"):
        return exog, offset
    centre = np.median if at == "median" else np.mean
    exog = centre(exog, axis=0)[None]
    if at == "zero":
        exog[:, varying] = 0
    return exog, float(centre(offset))


def _column_position(key: int | str, names: list[str]) -> int:
    if not isinstance(key, str):
        return key
    if key not in names:
        raise ValueError(f"atexog names {key!r}, which is not a column of the design. {suggest(key, names)}")
    return names.index(key)
