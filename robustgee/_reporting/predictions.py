"""The rows to predict, and their predicted means with errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links
from statsmodels.genmod.families.links import Link

from robustgee._analysis.analysis import Analysis
from robustgee._data.inputs import columns
from robustgee._data.inputs.rows import align, by_name, column_of
from robustgee._families.distribution import Distribution
from robustgee._inference.mixture import Mixture
from robustgee._messages import choose, warn
from robustgee._numerics.linalg import by_row
from robustgee._reporting.linearized import check_size
from robustgee._statsmodels.outputs import Prediction
from robustgee._typing import Array, Column, Data, Values


class NewRows(NamedTuple):
    """The rows to predict: their design matrix, their total offset, and their index if they have one."""

    matrix: Array
    offset: Array | float
    labels: pd.Index | None


def new_rows(
    analysis: Analysis, exog: Data | Values | None, transform: bool, offset: Column | None, exposure: Column | None
) -> NewRows:
    """Read the arguments of ``predict``."""
    dataset = analysis.study.dataset
    # The frame is where an offset or an exposure is looked up by its name.
    frame = None
    if exog is None:
        matrix = None
        index = dataset.index if dataset.labelled else None
        if str in (type(offset), type(exposure)):
            frame = dataset.frame
    elif transform and dataset.design is not None:
        matrix, frame = dataset.design.transform(exog)
        index = frame.index
    else:
        exog = by_name(exog, dataset.exog_names)
        matrix = np.asarray(exog, dtype=float)
        index = exog.index if isinstance(exog, pd.DataFrame) else None

    # A Series is matched by its index only if the rows' index is the caller's own.
    by_label = exog is None or isinstance(exog, pd.DataFrame)

    def values_of(role: str, given: Column | None) -> Column | None:
        if frame is not None:
            if isinstance(given, str):
                return column_of(frame, given, role).to_numpy(float, na_value=np.nan)
            fitted_column = dataset.sources.get(role)
            if given is None and fitted_column is not None and fitted_column in frame.columns:
                return column_of(frame, fitted_column, role).to_numpy(float, na_value=np.nan)
        if isinstance(given, pd.Series) and index is not None:
            return columns.numbers(align(given, index, role, by_label))
        return given

    offset = values_of("offset", offset)
    exposure = values_of("exposure", exposure)
    matrix, total_offset = analysis.study.rows_to_predict(matrix, offset, exposure)
    return NewRows(np.where(np.isinf(matrix), np.nan, matrix), total_offset, index)


@dataclass(frozen=True, eq=False)
class PredictedRows:
    """The ``predictor`` of some rows, its ``gradients`` in the parameters, and the distribution that it is for."""

    analysis: Analysis
    distribution: Distribution
    predictor: Array
    gradients: Array
    labels: pd.Index | None
    #: How many rows each stands for, if they are the fitted rows and have frequency weights.
    frequencies: Array | None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        exog: Data | Values | None,
        transform: bool,
        offset: Column | None,
        exposure: Column | None,
        which: str | None,
    ) -> Self:
        rows = new_rows(analysis, exog, transform, offset, exposure)
        is_linear = choose("which", which or "mean", ("mean", "linear")) == "linear"
        distribution = Distribution(links.Identity()) if is_linear else analysis.distribution
        params = analysis.estimates.params
        predictor = analysis.study.function.value(params, rows.matrix) + rows.offset
        gradients = analysis.study.function.gradient(params, rows.matrix)
        frequencies = analysis.study.dataset.frequencies if exog is None else None
        return cls(analysis, distribution, predictor, gradients, rows.labels, frequencies)

    def above(self, cut: int) -> Self:
        """The same rows as a binary model, for the chance of passing the threshold at this position."""
        whole = self.distribution.whole
        self._check_size()
        of_thresholds = np.broadcast_to(
            -1.0 * (np.arange(whole.n_further) == cut), (len(self.predictor), whole.n_further)
        )
        return replace(
            self,
            distribution=Distribution(whole.link, interval_link=whole.link),
            predictor=self.predictor - whole.thresholds[cut],
            gradients=np.hstack([self.gradients, of_thresholds]),
        )

    def _check_size(self) -> None:
        check_size(
            [self.analysis], len(self.predictor), "predictions", "Predict fewer rows, or use predict(which='mean')."
        )

    def prediction(self, average: bool, agg_weights: Values | None, row_labels: Values | None) -> Prediction:
        if agg_weights is not None and not average:
            raise ValueError("agg_weights needs average=True.")
        distribution = self.distribution
        link = distribution.interval_link
        if average:
            values, gradients = self._average(_averaging_weights(agg_weights, self.frequencies, self.labels))
        elif distribution.n_further:
            values, gradients = self._means()
        else:  # The intervals are formed on the scale of the predictor.
            return self._with_errors(self.predictor, self.gradients, distribution.link, row_labels)
        if link is not None:
            gradients = by_row(link.deriv(values), gradients)
            values = link(values)
        rows = replace(self, labels=None) if average else self
        return rows._with_errors(values, gradients, link, row_labels)

    def _means(self) -> tuple[Array, Array]:
        self._check_size()
        is_known = np.isfinite(self.predictor)
        predictor = np.where(is_known, self.predictor, 0)
        of_params = by_row(self.distribution.mean_slope(predictor), self.gradients)
        gradients = np.hstack([of_params, self.distribution.further_gradients(predictor)])
        return np.where(is_known, self.distribution.mean(predictor), np.nan), gradients

    def _average(self, weights: Array | None) -> tuple[Array, Array]:
        if not np.isfinite(self.predictor).all():
            return np.array([np.nan]), np.zeros((1, self.gradients.shape[1]))
        weights = np.ones(len(self.predictor)) if weights is None else weights
        value, gradient = Mixture(self.distribution, self.gradients, self.predictor, weights / weights.sum()).mean()
        return np.array([value]), gradient[None]

    def _with_errors(self, values: Array, gradients: Array, link: Link | None, labels: Values | None) -> Prediction:
        analysis = self.analysis
        if gradients.shape[1] > len(analysis.df):
            for note in analysis.further_notes:
                warn(note)
        errors = analysis.errors(np.nan_to_num(gradients))
        errors[np.isnan(gradients).any(axis=1) | np.isnan(values)] = np.nan
        return Prediction(
            values, errors, df_by_row(analysis, gradients), self.labels if labels is None else labels, link
        )


def _averaging_weights(agg_weights: Values | None, frequencies: Array | None, index: pd.Index | None) -> Array | None:
    """Each row's weight in an average of predictions: the caller's weight times any frequency weight."""
    if agg_weights is None:
        return frequencies
    if isinstance(agg_weights, pd.Series) and index is not None:
        agg_weights = columns.numbers(align(agg_weights, index, "agg_weights"))
    if frequencies is None:
        return np.asarray(agg_weights)
    return frequencies * np.asarray(agg_weights)


def df_by_row(analysis: Analysis, gradients: Array) -> Array:
    """The degrees of freedom of each prediction. They are computed once for rows that repeat, as most designs' do."""
    gradients = np.nan_to_num(gradients)
    contrasts = analysis.contrasts(gradients)
    # A combination with irrational weights tells different rows apart by a single number.
    irrational_weights = np.sqrt(np.arange(contrasts.shape[1]) + np.pi)
    _, distinct_rows, codes = np.unique(contrasts @ irrational_weights, return_index=True, return_inverse=True)
    return analysis.df_of(gradients[distinct_rows])[codes]
