"""Predictions that include the random effects of the levels that a fit knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import RandomTerms
from robustgee._data.inputs import columns
from robustgee._data.inputs.frames import as_frame
from robustgee._data.inputs.rows import column_of, combined
from robustgee._data.panel.views import nesting_of, outer_codes
from robustgee._estimators.fitted import UNKNOWN, Combinations, Effects
from robustgee._families.conditional import AMOUNTS, COUNTS
from robustgee._messages import level_label, proportion, suggest, warn
from robustgee._pickling import pickled_as
from robustgee._reporting.effects.table import factor_names, random_terms
from robustgee._reporting.predictions import PredictedRows, df_by_row
from robustgee._statsmodels.outputs import Prediction
from robustgee._typing import Array, Data, Values

# A gamma law needs a positive variance.
_LEAST_VARIANCE = 1e-12


@pickled_as("SubjectPrediction")
class SubjectPrediction(Prediction):
    """Predicted means for subjects, with the negative binomial or gamma law of one new value."""

    def __init__(
        self,
        logs: Array,
        errors: Array,
        df: Array,
        labels: Values | None,
        is_known: Array,
        dispersions: Array,
        is_count: bool,
    ) -> None:
        """``logs`` and ``errors`` are on the log scale. ``dispersions`` are those of a new value about each mean."""
        super().__init__(logs, errors, df, labels, links.Log())
        self._is_known = is_known
        self._dispersions = dispersions
        self._is_count = is_count

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> Array:
        tail = proportion("alpha", alpha) / 2
        if obs:
            law = COUNTS if self._is_count else AMOUNTS
            dispersions = self._dispersions
        else:  # What is known of a subject's level has about a gamma law, which is far from symmetric on any scale.
            law = AMOUNTS
            dispersions = np.maximum(self._error**2, _LEAST_VARIANCE)
        limits = np.column_stack([law.quantiles(share, self.predicted, dispersions) for share in (tail, 1 - tail)])
        return limits if obs else np.where(self._is_known[:, None], limits, super().conf_int(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(alpha)
        frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True)
        return frame


@dataclass(frozen=True, eq=False)
class KnownLevels:
    """Rows to predict, as combinations of a fit's random effects. ``frame`` is None for the rows that were fitted."""

    analysis: Analysis
    predicted: Effects
    combinations: Combinations
    frame: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        predicted: Effects,
        data: Data | Values | None,
        transform: bool,
        wanted: bool | Sequence[str],
    ) -> Self:
        """``wanted`` is True for the effects of all the factors, or else names some."""
        dataset = analysis.study.dataset
        random = random_terms(analysis)
        is_wanted = _wanted_factors(factor_names(analysis), wanted)
        frame = None
        if data is None:
            groups = [analysis.study.by_row(factor.code) for factor in nesting_of(analysis.fit.panel).groups]
            design_rows = np.ones((len(dataset.endog), 1)) if dataset.effects is None else dataset.effects
        elif random.grouping_columns is None or not transform:
            function = (
                "robust_gee" if dataset.random is None else "robust_mixedlm, again if an earlier version saved it"
            )
            raise ValueError(
                "To find the random effects of new rows, the fit needs a formula and the rows need named columns. Fit "
                f"with {function}, and pass a DataFrame."
            )
        else:
            frame = data.to_frame().T if isinstance(data, pd.Series) else as_frame(data)
            ones = np.ones((len(frame), 1))
            design_rows = np.hstack(
                [ones if design is None else design.transform(frame)[0] for design in random.designs]
            )
            # A factor that is not wanted needs no column.
            unwanted = {
                name
                for names, keeps in zip(random.grouping_columns, is_wanted, strict=True)
                if not keeps
                for name in names
            }
            groups = _groups(analysis, random, frame.assign(**dict.fromkeys(unwanted - set(frame.columns))))
        groups = [np.where(keeps, codes, UNKNOWN) for keeps, codes in zip(is_wanted, groups, strict=True)]
        return cls(analysis, predicted, Combinations(design_rows, groups), frame)

    def effects(self) -> Array:
        """The sum of each row's predicted effects, which is NaN if a covariate of its effects is missing."""
        is_complete = np.isfinite(self.combinations.columns).all(axis=1)
        return np.where(is_complete, self.predicted.values(self.combinations), np.nan)

    def prediction(self, rows: PredictedRows, labels: Values | None) -> Prediction:
        """The predictions with their errors, and with those of one new value.

        The error of a prediction has a part from the coefficients and a part from the known effects. A new value adds
        its own error, and the effects of any level that the fit does not know. For a normal response, the degrees of
        freedom are Satterthwaite's for the sum of those parts.
        """
        analysis = self.analysis
        estimates = analysis.estimates
        combinations = self.combinations
        values = rows.predictor + self.effects()
        gradients = rows.gradients + self.predicted.gradients(combinations) @ np.linalg.pinv(estimates.basis)
        of_coefficients = analysis.errors(gradients) ** 2
        df = df_by_row(analysis, gradients)
        of_known = self.predicted.covariances(combinations, combinations)
        is_unknown = [groups == UNKNOWN for groups in combinations.groups]
        of_unknown = [self.predicted.prior_variances(combinations, level) * new for level, new in enumerate(is_unknown)]

        if self.predicted.dispersion is not None:
            is_known = ~np.all(is_unknown, axis=0)
            errors = np.sqrt(of_coefficients + np.expm1(of_known))
            # Independent factors multiply the mean, and so do their mean squares.
            mean_squares = (1 + self.predicted.dispersion) * np.exp(of_known + sum(of_unknown)) * (1 + of_coefficients)
            df = np.where(is_known, np.inf, df)
            return SubjectPrediction(
                values, errors, df, labels, is_known, mean_squares - 1, analysis.study.law.discrete
            )

        if not analysis.study.law.is_linear:  # The mean of a level that is new is as uncertain as its effects.
            errors, df = _combined([of_coefficients, of_known + sum(of_unknown)], [df, np.inf])
            return Prediction(values, errors, df, labels, analysis.distribution.link)

        n_levels = [factor.count for factor in nesting_of(analysis.fit.panel).groups]
        residual_df = max(estimates.n_rows - max(n_levels) - estimates.basis.shape[1], 1)
        of_mean = _combined([of_coefficients, of_known], [df, residual_df])
        parts = [of_coefficients, of_known + self._error_variances(values), *of_unknown]
        of_new_value = _combined(parts, [df, residual_df, *(count - 1 for count in n_levels)])
        return Prediction(values, *of_mean, labels, of_new_value=of_new_value)

    def _error_variances(self, values: Array) -> Array | float:
        """The variance of each row's error, under any ``var_weights`` and ``scale_by``."""
        study = self.analysis.study
        variances = self.analysis.fit.model.error_variances
        weights = study.dataset.var_weights
        if self.frame is None:
            return study.by_row(variances) / (1 if weights is None else weights)
        return self._at_unit_weight(self.frame, variances, values) / (
            1 if weights is None else self._var_weights(self.frame)
        )

    def _var_weights(self, frame: pd.DataFrame) -> Array | float:
        name = self.analysis.study.dataset.sources.get("var_weights")
        if name is not None and name in frame.columns:
            weights = column_of(frame, name, "var_weights").to_numpy(float, na_value=np.nan)
            if (weights <= 0).any():
                raise ValueError(
                    f"The var_weights of new rows must be positive, but {name!r} has {np.nanmin(weights):g}."
                )
            return weights
        warn("The new rows lack the column of var_weights, so the interval for a new value is for a weight of 1.")
        return 1.0

    def _at_unit_weight(self, frame: pd.DataFrame, variances: Array, values: Array) -> Array | float:
        """The error variance of each new row at a weight of 1, from those ``variances`` of the fitted rows."""
        fit = self.analysis.fit
        dataset = self.analysis.study.dataset
        scale_by = self.analysis.study.specification.scale_by
        fitted_strata = fit.model.error_strata
        if fitted_strata is not None:
            labels = dataset.visit_labels if scale_by == "visit" else dataset.scale_labels
            assert labels is not None
            strata = labels.get_indexer(column_of(frame, str(labels.name), "scale_by"))
            return np.append(variances[fitted_strata.first_rows], np.nan)[strata]
        if fit.solution.power is None:
            return float(variances[0])
        if scale_by == "mean":
            fitted_values = fit.solution.mean + self.predicted.of_fitted_rows()
        else:
            assert dataset.scale_labels is not None
            fitted_values = np.asarray(fit.panel.scale_values)
            values = column_of(frame, str(dataset.scale_labels.name), "scale_by").to_numpy(float, na_value=np.nan)
        with np.errstate(all="ignore"):  # A value that is not positive has no variance.
            return fit.solution.scale * np.exp(2 * fit.solution.power * (np.log(values) - np.log(fitted_values).mean()))


def _wanted_factors(names: list[str], wanted: bool | Sequence[str]) -> list[bool]:
    if isinstance(wanted, bool | np.bool_):
        return [True] * len(names)
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in wanted:
        if name not in names:
            raise ValueError(
                f"random_effects must be True, False or a list of factors, not {name!r}. {suggest(name, names)}"
            )
    return [name in wanted for name in names]


def _combined(variances: list[Array], df: list[Array | float]) -> tuple[Array, Array]:
    """The root of a sum of variances, and Satterthwaite's degrees of freedom for it."""
    total = np.sum(variances, axis=0)
    noise = sum(variance**2 / of_part for variance, of_part in zip(variances, df, strict=True))
    with np.errstate(all="ignore"):
        return np.sqrt(total), total**2 / noise


def _groups(analysis: Analysis, random: RandomTerms, frame: pd.DataFrame) -> list[Array]:
    """For each factor, the number of each new row's level."""
    dataset = analysis.study.dataset
    panel = analysis.fit.panel
    assert random.grouping_columns is not None
    factors = nesting_of(panel).groups
    groups = [level_codes(frame, random.grouping_columns[0], dataset.subject_labels)]
    for level, (names, labels) in enumerate(zip(random.grouping_columns[1:], dataset.level_labels, strict=True)):
        assert panel.levels is not None
        fitted_outer = outer_codes(panel.crossed, [factor.code for factor in factors[: level + 1]])
        fitted_keys = (fitted_outer * len(labels) + panel.levels[:, level])[factors[level + 1].first_rows]
        outer = outer_codes(panel.crossed, groups)
        codes = level_codes(frame, names, labels)
        if [random.level_names[level]] == names and len(labels) == factors[level + 1].count:
            # The factor was written by itself, and only happens to be nested. So its labels alone say who is meant.
            groups.append(pd.Index(panel.levels[factors[level + 1].first_rows, level]).get_indexer(codes))
            continue
        keys = np.where((outer == UNKNOWN) | (codes == UNKNOWN), UNKNOWN, outer * len(labels) + codes)
        groups.append(pd.Index(fitted_keys).get_indexer(keys))
    return groups


def level_codes(frame: pd.DataFrame, names: list[str], labels: pd.Index) -> Array:
    """The position of each row's label among the fitted ones. A new or missing label is unknown."""
    column = combined([column_of(frame, name, "random_effects=True") for name in names])
    values = pd.Index(column.to_numpy(object), dtype=object, tupleize_cols=False)
    known = pd.Index(labels.to_numpy(object), dtype=object, tupleize_cols=False)
    codes = known.get_indexer(values)
    unknown = values[(codes == UNKNOWN) & ~columns.is_missing(column)].unique()
    lookalikes = unknown[unknown.map(_plain_text).isin(known.map(_plain_text))] if len(unknown) else unknown
    if labels.dtype.kind == "M":  # Any text could be one of these dates.
        lookalikes = unknown[[isinstance(label, str) for label in unknown]]
    if len(lookalikes):
        raise ValueError(
            f"The label {lookalikes[0]!r} of {column.name!r} differs from a fitted one only in its type, spaces or "
            "letter case. Write it as the fitted data do."
        )
    return codes


def _plain_text(label: object) -> str:
    return level_label(label).strip().lower()
