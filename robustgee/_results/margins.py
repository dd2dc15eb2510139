"""Marginal effects of the design's columns, by statsmodels' conventions."""

from collections.abc import Mapping

import numpy as np
from statsmodels.tools.numdiff import approx_fprime

from robustgee._analysis.analysis import Analysis
from robustgee._messages import choose, suggest
from robustgee._statsmodels.outputs import Margins
from robustgee._typing import Array, Values

# Steps of the two nested numerical derivatives, in standard deviations of a covariate and of a coefficient.
_COVARIATE_STEP, _COEFFICIENT_STEP = 1e-4, 1e-2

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
    at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
    method = choose("method", method, ("dydx", "eyex", "dyex", "eydx"))
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise ValueError("dummy and count need method 'dydx' or 'eydx', and at 'overall', 'mean' or 'all'.")
    exog, offset = analysis.study.rows_to_predict(None)
    if analysis.study.dataset.frequencies is not None and at != "all":
        order = analysis.study.order
        exog, offset = exog[order], offset[order] if isinstance(offset, np.ndarray) else offset
    varying = np.flatnonzero(np.ptp(exog, axis=0))
    binary = ((exog == 0) | (exog == 1)).all(axis=0)
    stepped = ~binary & (exog == np.rint(exog)).all(axis=0) & (exog >= 0).all(axis=0)
    spans = exog.std(axis=0)
    exog, offset = _margin_rows(analysis, exog, offset, at, atexog, varying)

    def effects(params: Array) -> Array:
        def mean_at(column: int, value: Array | float) -> Array:
            moved = exog.copy()
            moved[:, column] = value
            mean = analysis.study.predict(params, moved, offset, "mean", analysis.estimates.family)
            return np.log(np.abs(mean)) if method.startswith("ey") else mean

        result = np.empty((len(exog), len(varying)))
        for position, column in enumerate(varying.tolist()):
            x, step = exog[:, column], 1.0 if count and stepped[column] else _COVARIATE_STEP * spans[column]
            if dummy and binary[column]:
                result[:, position] = mean_at(column, 1) - mean_at(column, 0)
            else:
                result[:, position] = (mean_at(column, x + step) - mean_at(column, x - step)) / (2 * step)
            result[:, position] *= x if method.endswith("ex") else 1
        return result if at == "all" else result.mean(axis=0)

    names, options = ([analysis.study.dataset.exog_names[column] for column in varying], {"method": method, "at": at})
    design = analysis.study.dataset.design
    note = _ONE_AT_A_TIME if design and design.has_interaction() else ""
    params, basis = analysis.estimates.params, analysis.estimates.basis
    if at == "all":
        return Margins(names, options, effects(params))
    steps = _COEFFICIENT_STEP * np.sqrt(analysis.covariance.matrix.diagonal())
    slopes = approx_fprime(
        np.zeros(len(steps)), lambda move: effects(params + basis @ move), 2 * steps, centered=True
    ).reshape(len(varying), len(steps))
    df = analysis.covariance.df_each(slopes)
    return Margins(names, options, effects(params), slopes @ analysis.covariance.matrix @ slopes.T, df, note)


def _margin_rows(
    analysis: Analysis,
    exog: Array,
    offset: Array | float,
    at: str,
    atexog: Mapping[int | str, float] | Values | None,
    varying: Array,
) -> tuple[Array, Array | float]:
    exog, names = exog.copy(), analysis.study.dataset.exog_names
    if isinstance(atexog, Mapping):
        for key, value in atexog.items():
            exog[:, _column(key, names)] = value
    elif atexog is not None:
        exog = analysis.study.rows_to_predict(
            atexog, offset=0.0, exposure=None if analysis.study.dataset.exposure is None else 1.0
        )[0].copy()
        offset = offset if len(exog) == np.size(offset) else float(np.mean(offset))
    if at in ("overall", "all"):
        return exog, offset
    centre = np.median if at == "median" else np.mean
    exog = centre(exog, axis=0)[None]
    if at == "zero":
        exog[:, varying] = 0
    return exog, float(centre(offset))


def _column(key: int | str, names: list[str]) -> int:
    if isinstance(key, str) and key not in names:
        raise ValueError(f"atexog names {key!r}, which is not a column of the design. {suggest(key, names)}")
    return names.index(key) if isinstance(key, str) else key
