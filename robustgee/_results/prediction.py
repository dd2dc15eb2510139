"""Predictions and marginal effects, with the fit's offset and reference distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from robustgee._data import columns
from robustgee._data.rows import align, column_of
from robustgee._messages import choose, suggest
from robustgee._results.rows import Rows
from robustgee._results.tables import Summary, critical_value, estimates_frame, estimates_table, ratio, two_sided
from robustgee._typing import Array


class Prediction:
    """Predicted means. Intervals are formed on the scale of the link, so they respect the family's range."""

    def __init__(self, centre: Array, error: Array, df: Array, labels: Any, link: Any = None) -> None:
        self._centre, self._error, self.df, self.row_labels = centre, error, df, labels
        self._inverse: Callable[[Array], Array] = np.asarray if link is None else link.inverse
        self.predicted = self.predicted_mean = self._inverse(centre)
        self.se = self.se_mean = error * (1 if link is None else np.abs(link.inverse_deriv(centre)))
        self.var_pred = self.var_pred_mean = self.se**2

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> Array:
        if obs:
            raise ValueError("The fit models the mean only, so it has no interval for a new observation.")
        reach = critical_value(self.df, alpha) * self._error
        return np.sort(self._inverse(np.column_stack([self._centre - reach, self._centre + reach])), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(table, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])


class Margins:
    """Marginal effects, with the members of statsmodels' own. At ``"all"`` there is only ``margeff``."""

    def __init__(
        self, names: list[str], options: dict[str, str], effects: Array, cov: Array | None = None, df: Any = None
    ) -> None:
        self._names, self.margeff_options, self.margeff = names, options, effects
        if cov is not None:
            self.margeff_cov, self.margeff_se, self.df = cov, np.sqrt(cov.diagonal()), df
            self.tvalues = ratio(effects, self.margeff_se)
            self.pvalues = two_sided(self.tvalues, df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Under statsmodels' headings, its "Cont." included."""
        frame = self._frame(alpha)
        headings = ("Std. Err.", frame.columns[2], f"Pr(>|{frame.columns[2]}|)", "Conf. Int. Low", "Cont. Int. Hi.")
        return frame.rename(columns=dict(zip(frame.columns[1:6], headings, strict=True)))

    def _frame(self, alpha: float) -> pd.DataFrame:
        if self.margeff_options["at"] == "all":
            raise ValueError("at='all' gives one effect per row and no standard errors. Use margeff, or at='overall'.")
        method = self.margeff_options["method"]
        frame = estimates_frame(self._names, self.margeff, self.margeff_se, self.df, alpha)
        return frame.rename(columns={"coef": f"{method[:2]}/{method[2:]}"})

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self.summary_frame(alpha).iloc[:, 4:6].to_numpy()

    def summary(self, alpha: float = 0.05) -> Summary:
        title = f"Marginal Effects ({self.margeff_options['method']}, at {self.margeff_options['at']})"
        return Summary([estimates_table(self._frame(alpha), title)])


def _column(key: Any, names: list[str]) -> int:
    if isinstance(key, str) and key not in names:
        raise ValueError(f"atexog names {key!r}, which is not a column of the design. {suggest(key, names)}")
    return names.index(key) if isinstance(key, str) else key


class Predicting(Rows):
    def _new_rows(self, exog: Any, transform: bool, offset: Any, exposure: Any) -> tuple[Array, Array | float, Any]:
        """The design matrix, total offset and index of the rows to predict."""
        dataset, given = self.model._dataset, {"offset": offset, "exposure": exposure}
        frame = None
        if exog is None:
            matrix, index = None, dataset.index if dataset.labelled else None
            frame = dataset.frame if str in (type(offset), type(exposure)) else None
        elif transform and dataset.design is not None:
            matrix, frame = dataset.design.transform(exog)
            index = frame.index
        else:
            if isinstance(exog, pd.Series) and set(exog.index) == set(dataset.exog_names):
                exog = exog.to_frame().T
            if isinstance(exog, pd.DataFrame) and set(exog.columns) == set(dataset.exog_names):
                exog = exog[dataset.exog_names]
            matrix, index = (np.asarray(exog, dtype=float), exog.index if isinstance(exog, pd.DataFrame) else None)
        for role, value in given.items():
            source = value if isinstance(value, str) else dataset.sources.get(role) if value is None else None
            if frame is not None and source is not None and (value is not None or source in frame.columns):
                given[role] = column_of(frame, source, role).to_numpy(float, na_value=np.nan)
            elif isinstance(value, pd.Series) and index is not None:
                given[role] = columns.numbers(align(value, index, role, isinstance(exog, pd.DataFrame) or exog is None))
        matrix, total_offset = self.model._rows_to_predict(matrix, **given)
        return np.where(np.isinf(matrix), np.nan, matrix), total_offset, index

    def predict(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Any:
        """Predicted means for new data, or for the rows fitted. ``which="linear"`` gives the predictor.

        An offset or exposure that the model took from a column is read from that column of the new data.
        """
        matrix, total_offset, index = self._new_rows(exog, transform, offset, exposure)
        predicted = self.model._predict(self.params, matrix, total_offset, which, self.family)
        return predicted if index is None else pd.Series(predicted, index)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Prediction:
        """Predictions with standard errors and confidence intervals, or with ``average`` their weighted mean."""
        which = choose("which", which or "mean", ("mean", "linear"))
        matrix, total_offset, index = self._new_rows(exog, transform, offset, exposure)
        centre = self.model._predict(self.params, matrix, total_offset, "linear")
        gradients, link = (self.model._gradient(self.params, matrix), self.family.link if which == "mean" else None)
        if agg_weights is not None and not average:
            raise ValueError("agg_weights needs average=True.")
        if average:
            if isinstance(agg_weights, pd.Series) and index is not None:
                agg_weights = columns.numbers(align(agg_weights, index, "agg_weights"))
            if link is not None:
                centre, gradients = link.inverse(centre), gradients * link.inverse_deriv(centre)[:, None]
            centre, gradients = (
                np.average(values, axis=0, weights=agg_weights)[None] for values in (centre, gradients)
            )
            link, index = None, None
        # Rows that repeat, as they do in most designs, share their degrees of freedom.
        known = np.nan_to_num(gradients)
        _, first, repeats = np.unique(
            known @ self._basis @ np.sqrt(np.arange(self._basis.shape[1]) + np.pi), True, True
        )
        df = self._df_of(known[first])[repeats]
        return Prediction(
            centre, self._errors(gradients @ self._basis), df, index if row_labels is None else row_labels, link
        )

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> Margins:
        """Marginal effects of each design column, with the offset and exposure. The options are statsmodels'.

        As there, columns move one at a time, so an interaction or a power counts as a covariate of its own.
        """
        at = choose("at", at, ("overall", "mean", "median", "zero", "all"))
        method = choose("method", method, ("dydx", "eyex", "dyex", "eydx"))
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise ValueError("dummy and count need method 'dydx' or 'eydx', and at 'overall', 'mean' or 'all'.")
        exog, offset = self.model._rows_to_predict(None)
        varying = np.flatnonzero(np.ptp(exog, axis=0))
        binary = ((exog == 0) | (exog == 1)).all(axis=0)
        stepped = ~binary & (exog == np.rint(exog)).all(axis=0) & (exog >= 0).all(axis=0)
        spans = exog.std(axis=0)
        exog, offset = self._margin_rows(exog, offset, at, atexog, varying)

        def effects(params: Array) -> Array:
            def mean_at(column: Any, value: Any) -> Array:
                moved = exog.copy()
                moved[:, column] = value
                mean = self.model._predict(params, moved, offset, "mean")
                return np.log(np.abs(mean)) if method.startswith("ey") else mean

            result = np.empty((len(exog), len(varying)))
            for position, column in enumerate(varying):
                x, step = exog[:, column], 1.0 if count and stepped[column] else 1e-4 * spans[column]
                if dummy and binary[column]:
                    result[:, position] = mean_at(column, 1) - mean_at(column, 0)
                else:
                    result[:, position] = (mean_at(column, x + step) - mean_at(column, x - step)) / (2 * step)
                result[:, position] *= x if method.endswith("ex") else 1
            return result if at == "all" else result.mean(axis=0)

        names, options = ([self.model._dataset.exog_names[column] for column in varying], {"method": method, "at": at})
        if at == "all":
            return Margins(names, options, effects(self.params))
        steps = 1e-2 * np.sqrt(self._covariance.matrix.diagonal())
        slopes = np.column_stack(
            [effects(self.params + move) - effects(self.params - move) for move in (self._basis * steps).T]
        ) / (2 * steps)
        df = self._covariance.df_each(slopes)
        return Margins(names, options, effects(self.params), slopes @ self._covariance.matrix @ slopes.T, df)

    def _margin_rows(self, exog: Array, offset: Any, at: str, atexog: Any, varying: Array) -> tuple[Array, Any]:
        exog, names = exog.copy(), self.model._dataset.exog_names
        if isinstance(atexog, dict):
            for key, value in atexog.items():
                exog[:, _column(key, names)] = value
        elif atexog is not None:
            exog = self.model._rows_to_predict(
                atexog, offset=0.0, exposure=None if self.model.exposure is None else 1.0
            )[0].copy()
            offset = offset if len(exog) == np.size(offset) else np.mean(offset)
        if at in ("overall", "all"):
            return exog, offset
        centre = np.median if at == "median" else np.mean
        exog = centre(exog, axis=0)[None]
        if at == "zero":
            exog[:, varying] = 0
        return exog, centre(offset)
