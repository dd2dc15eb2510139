"""A mixed model's variances and correlations, the shares of each level, and R squared, with intervals and notes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.dataset import RandomTerms
from robustgee._estimators.mixed.effects import RandomEffects
from robustgee._estimators.mixed.solver import reference_spread
from robustgee._estimators.rates.fitted import FittedRates
from robustgee._inference import variances
from robustgee._inference.testing.reference import critical_value
from robustgee._inference.variances import Linearized, VarianceUncertainty
from robustgee._messages import NotAvailable, level_label, number, proportion
from robustgee._numerics.groups import Groups
from robustgee._numerics.linalg import gram, to_correlation
from robustgee._reporting.effects.table import factor_names, random_structure, random_terms
from robustgee._statsmodels.table import Table
from robustgee._typing import Array

RESIDUAL = "Residual"

_OPEN = "not identified"
_COLUMNS = ["estimate", "std err", "lower", "upper"]

# The correlations of the random effects are on their boundary if their matrix has an eigenvalue under this.
_SINGULAR = 1e-6


def correlated_pairs(random: RandomTerms) -> list[tuple[int, int]]:
    """The pairs of columns whose correlation is estimated."""
    pairs = combinations(range(len(random.blocks)), 2)
    return [(first, second) for first, second in pairs if random.blocks[first] == random.blocks[second]]


@dataclass(frozen=True, eq=False)
class Row:
    level: str
    term: str
    kind: str
    numbers: Array


class Variances:
    """The variance parameters of a fit, as the functions of them that are reported."""

    def __init__(self, analysis: Analysis) -> None:
        fit = analysis.fit
        information = fit.model.variance_information()
        if information is None:
            raise NotAvailable("The variances of Gill's estimator have no standard errors here. Leave refine out.")
        self._analysis = analysis
        self._random = random_terms(analysis)
        self._structure = random_structure(analysis)
        self._parameters = information.model.parameters
        self._basis = self._structure.basis(fit.panel)
        self._squared_unit = information.model.settings.unit**2
        self._squared_reference = reference_spread(fit.panel) ** 2
        self._uncertainty = VarianceUncertainty.of(information)
        # The layers are listed with the subjects' last.
        self._levels_df = np.array(self._uncertainty.levels_df[::-1])

    def _finished(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with its method, and with intervals that hold their estimates. What is arbitrary is left blank."""
        table["lower"] = np.minimum(table["lower"], table["estimate"].fillna(np.inf))
        table["upper"] = np.maximum(table["upper"], table["estimate"].fillna(-np.inf))
        table.attrs["method"] = self._uncertainty.method
        if self._analysis.study.dataset.var_weights is not None and "kind" not in table:
            table.attrs["row"] = "an average row, whose error variance is the mean over the fitted rows"
        is_arbitrary = table["std err"].isna() & table["estimate"].notna()
        if self._uncertainty.flat_directions.size and is_arbitrary.any():
            table.loc[is_arbitrary, _COLUMNS] = np.nan
            table["identified"] = ~is_arbitrary
        return table

    def _covariance(self, theta: Array) -> Array:
        return self._squared_unit * self._structure.covariance_of_effects(self._parameters.matrices(theta), self._basis)

    # The components

    def components(self, alpha: float) -> pd.DataFrame:
        alpha = proportion("alpha", alpha)
        rows = [*self._rows_of_effects(alpha), *self._rows_of_errors(alpha)]
        labels = pd.DataFrame([(row.level, row.term, row.kind) for row in rows], columns=["level", "term", "kind"])
        table = labels.join(pd.DataFrame([row.numbers for row in rows], columns=_COLUMNS))
        return self._finished(table)

    def covariance_errors(self) -> Array:
        """The standard error of each entry in the covariance of all the effects."""
        return self._uncertainty.linearized(lambda theta: self._covariance(theta).ravel()).errors.reshape(
            self._basis.shape
        )

    def _rows_of_effects(self, alpha: float) -> list[Row]:
        """For each factor in turn, its variances and then its correlations."""
        random = self._random
        fitted = self._structure.covariance
        df = self._levels_df[random.levels]
        linearized = self._uncertainty.linearized(lambda theta: self._covariance(theta).diagonal())
        of_variances = Linearized(fitted.diagonal(), linearized.normal_errors, linearized.errors)
        noise = variances.noise_in(of_variances, df)
        variance_table = _table(of_variances, variances.variance_limits(of_variances, noise, alpha))

        pairs = correlated_pairs(random)
        first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
        correlation_table = np.empty((0, len(_COLUMNS)))
        if pairs:
            linearized = self._uncertainty.linearized(
                lambda theta: _correlations(self._covariance(theta), first, second)
            )
            values = np.clip(_correlations(fitted, first, second), -1, 1)
            of_correlations = Linearized(
                values, linearized.normal_errors, np.where(np.isnan(values), np.nan, linearized.errors)
            )
            reliabilities = np.sqrt(of_variances.values / (of_variances.values + noise))
            limits = variances.correlation_limits(
                of_correlations, reliabilities[first] * reliabilities[second], df[first], alpha
            )
            correlation_table = _table(of_correlations, limits)

        rows = []
        for level, name in enumerate(factor_names(self._analysis)):
            for column in np.flatnonzero(np.equal(random.levels, level)):
                rows.append(Row(name, random.terms[column], "variance", variance_table[column]))
            for (one, other), numbers in zip(pairs, correlation_table, strict=True):
                if random.levels[one] == level:
                    rows.append(Row(name, f"{random.terms[one]}, {random.terms[other]}", "correlation", numbers))
        return rows

    def _rows_of_errors(self, alpha: float) -> list[Row]:
        """Any serial correlation, and then the variance of the errors, in each visit or stratum that has its own."""
        parameters = self._parameters
        rows = []
        if parameters.serial:
            serial = self._uncertainty.linearized(lambda theta: theta[[parameters.serial_index]])
            limits = variances.correlation_limits(serial, np.ones(1), self._levels_df[-1:], alpha)
            rows.append(Row(RESIDUAL, "AR(1)", "correlation", _table(serial, limits)[0]))

        labels, strata = error_strata(self._analysis)

        def error_variances(theta: Array) -> Array:
            variance = np.full(len(labels), theta[0] * self._squared_unit * self._squared_reference)
            if strata is None or parameters.spread_design is None:
                return variance
            return variance * np.exp(2 * parameters.spread_design[strata.first_rows] @ theta[parameters.spread_slice])

        of_errors = self._uncertainty.linearized(error_variances)
        noise = np.zeros(1) if strata is None else variances.noise_in(of_errors, self._df_of(strata))
        table = _table(of_errors, variances.variance_limits(of_errors, noise, alpha))
        return rows + [Row(RESIDUAL, label, "variance", numbers) for label, numbers in zip(labels, table, strict=True)]

    def _df_of(self, strata: Groups) -> Array:
        """The rows of each visit or stratum, less their share of the random effects."""
        n_effects = sum(term.groups.count * term.n_effects for term in self._parameters.terms)
        return strata.sizes * max(1 - n_effects / len(strata.code), 0)

    # Shares of the variance

    @cached_property
    def _row_shares(self) -> Array:
        """(N,): each row's share in an average over the data, which leaves out the outliers."""
        fit = self._analysis.fit
        weights = fit.solution.weights * fit.panel.relative_weights
        return weights / weights.sum()

    @cached_property
    def _mean_cross_products(self) -> Array:
        effects = self._analysis.fit.panel.effects
        assert effects is not None
        return gram(effects, self._row_shares)

    def _mean_variances(self, theta: Array) -> Array:
        """The variance that each factor gives to an average row, and last that of its error."""
        by_column = (self._covariance(theta) * self._mean_cross_products).sum(axis=1)
        error_spread = self._parameters.spreads(theta)[1]
        mean_square = 1.0 if error_spread is None else self._row_shares @ error_spread**2
        return np.append(np.bincount(self._random.levels, by_column), theta[0] * self._squared_unit * mean_square)

    def icc(self, alpha: float) -> pd.DataFrame:
        def odds_of(theta: Array) -> Array:
            parts = self._mean_variances(theta)
            return parts[:-1] / (parts.sum() - parts[:-1])

        alpha = proportion("alpha", alpha)
        parts = self._uncertainty.linearized(self._mean_variances)
        noise = variances.noise_in(parts, np.append(self._levels_df, 0))  # The errors have no noise.
        rest = parts.values.sum() - parts.values[:-1]
        odds = self._uncertainty.linearized(odds_of)
        odds = replace(odds, values=np.maximum(odds.values, 0))
        with np.errstate(all="ignore"):  # Subjects with no effects of their own have no row.
            limits = variances.share_limits(odds, noise[:-1] / rest, self._levels_df, alpha)
            limits_of_parts = variances.variance_limits(parts, noise, alpha)
        limits_of_parts[parts.errors == 0] = parts.values[parts.errors == 0, None]
        # The F interval is far too wide if the other factors' variances are poorly known.
        bounds = variances.share_bounds(limits_of_parts)[:-1]
        limits = np.clip(limits, bounds[:, :1], bounds[:, 1:])
        numbers = np.column_stack([odds.values / (1 + odds.values), odds.errors / (1 + odds.values) ** 2, limits])
        table = pd.DataFrame(numbers, pd.Index(factor_names(self._analysis), name="level"), _COLUMNS)
        table = table.iloc[np.unique(self._random.levels)]
        return self._finished(table)

    def r_squared(self, alpha: float) -> pd.DataFrame:
        """Nakagawa and Schielzeth's (2013) shares, with Johnson's (2014) mean variance for random slopes."""
        fixed_root, fixed_root_error = self._spread_of_fixed_part()
        fixed = fixed_root**2

        def transformed(theta: Array) -> Array:
            """The root of the marginal odds, and the log of the total variance over the errors'."""
            parts = self._mean_variances(theta)
            return np.array([fixed_root / np.sqrt(parts.sum()), np.log((fixed + parts.sum()) / parts[-1])])

        parts = self._mean_variances(self._uncertainty.theta)
        linearized = self._uncertainty.linearized(transformed)
        slopes_in_fixed_root = np.array([1 / np.sqrt(parts.sum()), 2 * fixed_root / (fixed + parts.sum())])
        errors = np.hypot(linearized.errors, slopes_in_fixed_root * fixed_root_error)
        half_widths = critical_value(self._levels_df.min(keepdims=True), alpha) * errors
        roots, logs = np.maximum(linearized.values[:, None] + half_widths[:, None] * [0, -1, 1], 0)

        marginal = roots**2 / (1 + roots**2)
        conditional = 1 - np.exp(-logs)
        slopes = np.array([2 * roots[0] / (1 + roots[0] ** 2) ** 2, 1 - conditional[0]])
        numbers = np.insert(np.array([marginal, conditional]), 1, slopes * errors, axis=1)
        table = pd.DataFrame(numbers, ["marginal", "conditional"], _COLUMNS)
        return self._finished(table)

    def _spread_of_fixed_part(self) -> tuple[float, float]:
        """The standard deviation of ``X beta`` over the rows, and its standard error."""
        analysis = self._analysis
        exog = analysis.study.dataset.exog[analysis.study.order]
        shares = self._row_shares
        scatter = gram(exog - shares @ exog, shares) / (1 - shares @ shares)
        params = analysis.estimates.params
        spread = float(np.sqrt(max(params @ scatter @ params, 0)))
        if not np.ptp(exog, axis=0).any() or not spread:
            return 0.0, 0.0
        return spread, float(analysis.errors((scatter @ params / spread)[None])[0])


def error_strata(analysis: Analysis) -> tuple[list[str], Groups | None]:
    """The label of each visit or stratum whose errors have their own variance, and their rows in the panel."""
    dataset = analysis.study.dataset
    strata = analysis.fit.model.error_strata
    labels = dataset.visit_labels if analysis.study.specification.scale_by == "visit" else dataset.scale_labels
    if strata is None or labels is None:
        return [""], None
    return [f"{labels.name} = {level_label(label)}" for label in labels], strata


def _correlations(covariance: Array, first: Array, second: Array) -> Array:
    """The correlation of each pair of effects, which is NaN if one has no variance."""
    with np.errstate(all="ignore"):
        return covariance[first, second] / np.sqrt(covariance[first, first] * covariance[second, second])


def _table(estimates: Linearized, limits: Array) -> Array:
    return np.column_stack([estimates.values, estimates.errors, limits])


def _correlation_matrix(structure: RandomEffects) -> Array:
    with np.errstate(all="ignore"):  # A variance of zero has no correlations.
        return to_correlation(structure.covariance)


def _cells(variance: float, is_arbitrary: bool) -> list[str]:
    return [_OPEN, ""] if is_arbitrary else [number(variance), number(np.sqrt(max(variance, 0)))]


def variance_table(analysis: Analysis) -> Table:
    """A row for each random effect and for the errors, with its correlations with the earlier effects of its block."""
    random = random_terms(analysis)
    structure = random_structure(analysis)
    names = factor_names(analysis)
    correlations = _correlation_matrix(structure)
    is_arbitrary = structure.unidentified
    if is_arbitrary is None:
        is_arbitrary = np.zeros(np.add(structure.covariance.shape, 1), dtype=bool)
    n_correlations = np.bincount(random.blocks).max() - 1

    rows = []
    for column in np.argsort(random.levels, kind="stable"):
        earlier = [other for other in range(column) if random.blocks[other] == random.blocks[column]]
        variance = structure.covariance[column, column]
        cells = [names[random.levels[column]], random.terms[column], *_cells(variance, is_arbitrary[column, column])]
        for other in earlier:
            is_open = is_arbitrary[np.ix_([column, other], [column, other])].any()
            cells.append(_OPEN if is_open else f"{correlations[column, other]:.3f}")
        rows.append(cells)
    if analysis.study.law.is_linear:
        rows.append([RESIDUAL, "", *_cells(structure.variance, is_arbitrary[-1, -1])])

    headings = ["level", "term", "variance", "std dev", *(["corr"] + [""] * n_correlations)[:n_correlations]]
    padded = [cells + [""] * (len(headings) - len(cells)) for cells in rows]
    return Table([headings, *padded], header=True, labels=(0, 1))


def variance_notes(analysis: Analysis) -> list[str]:
    """How the variances were estimated, and whether any is on its boundary."""
    structure = random_structure(analysis)
    method = "REML" if analysis.options.reml else "maximum likelihood"
    notes = [f"The variances are estimated by {method}."]
    if structure.unidentified is not None:
        return [
            *notes,
            "The design does not identify all the variances and correlations, as when no subject has two of the "
            "effects together. It does identify the covariance of the responses, so the fixed effects and their tests "
            "stand.",
        ]
    boundary = None
    if not structure.covariance.diagonal().all():
        boundary = "A variance is at zero"
    elif np.linalg.eigvalsh(_correlation_matrix(structure))[0] < _SINGULAR:
        boundary = "The random effects are perfectly correlated"
    if boundary:
        notes.append(
            f"{boundary}, on the boundary. The fixed effects and their tests stand; a model with fewer random "
            "effects would serve."
        )
    return notes


def level_variances(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """The variances for counts and amounts. Each has the model's standard error, or the sandwich's if larger."""
    values, model_errors, sandwich_errors, df = cast(FittedRates, analysis.fit.model).variance_errors()
    estimates = Linearized(values, model_errors, np.maximum(model_errors, sandwich_errors))
    limits = variances.variance_limits(estimates, variances.noise_in(estimates, df), proportion("alpha", alpha))
    labels = [(factor_names(analysis)[0], "Intercept", "variance"), (RESIDUAL, "", "variance")][: len(values)]
    table = pd.DataFrame(labels, columns=["level", "term", "kind"])
    table[_COLUMNS] = _table(estimates, limits)
    n_subjects = analysis.fit.panel.n_subjects
    table.attrs["method"] = f"the larger of the model's and the sandwich over {n_subjects} independent groups"
    return table
