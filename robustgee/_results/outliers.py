"""What a fit down-weighted, where those rows gather, and what that does to each coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.comparison import Comparison
from robustgee._analysis.study import REMOVED
from robustgee._checks.association import clusterings, coefficient_tests, column_tests
from robustgee._checks.findings import gatherings
from robustgee._data.inputs.rows import align, column_of
from robustgee._data.panel.views import nesting_of
from robustgee._families.distribution import category_of
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.fit import Fit
from robustgee._inference.testing.reference import critical_value
from robustgee._messages import NotAvailable, proportion, suggest, warn
from robustgee._pickling import pickled_as
from robustgee._plots.estimates import Path, coefficient_paths
from robustgee._reporting.linearized import analyses_of
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.results import ResultsSurface
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._statsmodels.table import Table
from robustgee._typing import Array, Column
from robustgee.exceptions import FitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The printed form lists at most so many rows.
_MOST_LISTED = 10

# A gathering is put into words under this p-value.
_FOUND = 0.1
# A numeric column with more values than this is cut at its quartiles.
_MOST_VALUES = 30
# The test of an even spread takes at most so many levels.
_MOST_TESTED = 200
# The plot has at most so many classical fits, and by default at most so many coefficients.
_MOST_STEPS = 9
_MOST_PANELS = 12


@pickled_as("Outliers")
class Outliers(Printed):
    """The rows whose weight is under a threshold. It prints who they are, where they gather and what they change.

    Errors should be spread evenly over a study. Rows that gather in one arm, or at late visits, may be the effect that
    the study was meant to find.

    Attributes
    ----------
    threshold : float
        The weight under which a row counts as an outlier.
    """

    def __init__(self, results: ResultsSurface, threshold: float) -> None:
        self._results = results
        self.threshold = 1.0 if threshold == 1 else proportion("threshold", threshold)
        if self._analysis.solved is None:
            raise NotAvailable(REMOVED)

    @property
    def _analysis(self) -> Analysis:
        return analyses_of((self._results,))[0]

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    @property
    def _weights(self) -> Array:
        return self._fit.model.outlier_weights

    @property
    def _is_outlier(self) -> Array:
        return self._weights < self.threshold

    @property
    def _deviates(self) -> Array:
        return self._fit.model.deviates

    def _labelled(self, values: Array) -> Array | pd.Index:
        """Values of the response, under the caller's labels if the fit takes them as categories."""
        analysis = self._analysis
        if analysis.study.law.links_mean:
            return values
        return analysis.categories[category_of(values, analysis.distribution.whole.values)]

    def summary_frame(self) -> pd.DataFrame:
        """List the outliers.

        The table has a row for each outlier, on the data's index and in the data's order. It has the ``subject``, any
        ``time``, the ``observed`` value, the ``expected`` one that it was compared with, their difference ``z`` in
        standard deviations, and the ``weight``. The ``reason`` is "subject" if the whole subject is far out, and
        otherwise "row". In a mixed model with several factors, "subject" stands for a level of any of them, and
        ``level`` names that factor. The labels of any other factors follow, under their own names. For counts and
        amounts on conditional residuals, ``z`` is the normal deviate that has the value's tail probability.
        """
        study = self._analysis.study
        dataset = study.dataset
        outliers = np.flatnonzero(self._is_outlier)
        # A row that a frequency weight repeats is listed once.
        data_rows, first_copies = np.unique(study.order[outliers], return_index=True)
        rows = outliers[first_copies]
        columns = {
            "subject": dataset.subject_labels[dataset.subject[data_rows]],
            "time": dataset.visit_labels[dataset.visit[data_rows]],
            "observed": self._labelled(self._fit.panel.endog[rows]),
            "expected": self._labelled(self._fit.model.expected[rows]),
            "z": self._deviates[rows],
            "weight": self._weights[rows],
            "reason": np.where(_is_through_subject(self._fit, self._is_outlier)[rows], "subject", "row"),
        }
        if not dataset.has_time:
            del columns["time"]
        if dataset.random is not None and dataset.random.level_names:
            names = np.array([dataset.subject_labels.name, *dataset.random.level_names], dtype=object)
            columns["level"] = np.where(
                columns["reason"] == "subject", names[_level_weights(self._fit).argmin(axis=0)[rows]], ""
            )
        for name, labels in dataset.inner_labels(data_rows):
            columns.setdefault(name, labels)
        return pd.DataFrame(columns, dataset.index[data_rows])

    def by(self, column: Column) -> pd.DataFrame:
        """Count the outliers at each level of a column.

        Parameters
        ----------
        column : str or Series
            The name of a column that the model uses, or any values on the data's index. A numeric column with over 30
            values is cut at its quartiles.

        Returns
        -------
        DataFrame
            For each level: all of its ``rows``, how many of those are outliers on the ``high`` and on the ``low`` side,
            and how many ``subjects`` have an outlier there. ``attrs["pvalue"]`` tests whether each side is spread
            evenly over the levels. It allows for the dependence within subjects, and is NaN for over 200 levels.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
        >>> results.outliers().by("male").loc[1].to_dict()
        {'rows': 64, 'high': 1, 'low': 1, 'subjects': 2}
        """
        panel = self._fit.panel
        values = self._column(column)
        if values.dtype.kind in "fiumM" and values.nunique() > _MOST_VALUES:
            values = pd.qcut(values, 4, duplicates="drop")
        codes, levels = pd.factorize(values, sort=True, use_na_sentinel=False)
        codes = codes[self._analysis.study.order]

        is_high = self._is_outlier & (self._deviates > 0)
        is_low = self._is_outlier & ~is_high
        cells = np.unique((codes * panel.n_subjects + panel.subject)[self._is_outlier])
        counted = {"rows": codes, "high": codes[is_high], "low": codes[is_low], "subjects": cells // panel.n_subjects}
        counts = {name: np.bincount(each, minlength=len(levels)) for name, each in counted.items()}
        table = pd.DataFrame(counts, pd.Index(levels, name=values.name, tupleize_cols=False))
        table.attrs["pvalue"] = _even_spread_pvalue(self._fit, codes, len(levels), (is_high, is_low))
        return table

    def _column(self, column: Column) -> pd.Series:
        dataset = self._analysis.study.dataset
        if not isinstance(column, str):
            return align(column, dataset.index, "column", dataset.labelled)
        known = {
            **dict(zip(dataset.exog_names, dataset.exog.T, strict=True)),
            **dict(dataset.inner_labels(np.arange(len(dataset.endog)))),
            str(dataset.subject_labels.name): dataset.subject_labels[dataset.subject],
            str(dataset.visit_labels.name): dataset.visit_labels[dataset.visit],
        }
        if dataset.frame is not None and column in dataset.frame.columns:
            return column_of(dataset.frame, column, "by")
        if column not in known:
            names = [*known, *(() if dataset.frame is None else dataset.frame.columns)]
            raise ValueError(f"{column!r} is not a column of the model. {suggest(column, names)} Or pass a Series.")
        return pd.Series(known[column], dataset.index, name=column)

    def effects(self) -> pd.DataFrame:
        """Show what the down-weighting does to each coefficient. All the weights count here, whatever the threshold.

        Returns
        -------
        DataFrame
            For each coefficient: its ``robust`` and ``classical`` estimates, and the ``shift`` from the first to the
            second in robust standard errors. A small ``pvalue`` says that the down-weighting is related to that
            coefficient, and so is unlikely to be a matter of chance errors alone.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_mixedlm("distance ~ age * male", dental, groups="subject", time="age").fit()
        >>> results.outliers().effects().loc["age:male", ["robust", "classical"]].round(2).to_dict()
        {'robust': 0.22, 'classical': 0.3}
        """
        analysis = self._analysis
        table = pd.DataFrame(
            {"robust": analysis.estimates.params, "classical": np.nan, "shift": np.nan}, analysis.study.names
        )
        try:
            comparison = Comparison.of(analysis.study, analysis.fit, analysis.classical, analysis.bse)
        except FitError as error:
            warn(f"{error} Its columns are NaN.")
        else:
            table["classical"] = comparison.classical
            table["shift"] = comparison.shifts
        table["pvalue"] = np.where(analysis.bse > 0, coefficient_tests(self._fit), np.nan)
        return table

    def summary(self) -> Summary:
        """Report the outliers.

        Returns
        -------
        Summary
            The most extreme outliers, the clearest gathering in each view of the design, and ``effects()``.
        """
        tables, notes = self._listing()
        tables.append(frame_table(self.effects(), "What They Change"))
        notes.append(
            "A small p-value says that the down-weighting is tied to that part of the design, so the rows may be a "
            "real effect. The shift is in robust standard errors."
        )
        return Summary(tables, notes)

    def _listing(self) -> tuple[list[Table], list[str]]:
        """The tables of the most extreme outliers and of where they gather, and the note that counts them."""
        frame = self.summary_frame()
        n_subjects = frame["subject"].nunique()
        notes = [
            f"{len(frame)} of {len(self._analysis.study.dataset.endog)} rows have a weight under {self.threshold:g}."
        ]
        n_ordinary = int((self._fit.solution.weights < self.threshold).sum() - self._is_outlier.sum())
        if n_ordinary > 0:
            notes[0] = notes[0].replace(" have a weight", " are improbable and have a weight")
            notes.append(
                f"{n_ordinary} more have such a weight, but a chance of over 1% under the model, and so are no "
                "outliers."
            )
        tables = []
        if len(frame):
            notes[0] += f" They belong to {n_subjects} of {self._fit.panel.n_subjects} subjects."
            most_extreme = frame.iloc[np.lexsort((-frame["z"].abs(), frame["weight"].round(6)))[:_MOST_LISTED]]
            shown = most_extreme.rename_axis(index=lambda _: None)
            tables.append(frame_table(shown, "Outliers"))
        if len(frame) > _MOST_LISTED:
            notes[0] += f" The {_MOST_LISTED} most extreme are shown, and summary_frame() has all."
        found = gatherings(self._analysis.study, self._fit)
        if len(frame) and found:
            rows = [
                [
                    each.view,
                    f"{each.rows} {each.place}" if each.pvalue < _FOUND else "no pattern found",
                    f"{each.pvalue:.3f}",
                ]
                for each in found
            ]
            header = ["by", "most uneven", "pvalue"]
            tables.append(Table([header, *rows], header=True, labels=(0, 1), title="Where They Gather"))
        return tables, notes

    def plot(
        self, ax: Axes | Sequence[Axes] | Array | None = None, names: Sequence[str] | None = None, alpha: float = 0.05
    ) -> Figure:
        """Plot each coefficient with its interval, along the way from the robust fit to the classical one.

        After the robust fit comes the classical fit without the outliers. They are then put back, the mildest first. A
        jump at the last step is the work of a few gross values, and a steady drift is that of many.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Axes for each coefficient. The default is a new figure.
        names : list of str, optional
            The coefficients to show. The default is all, or the twelve that shift most.
        alpha : float
            The intervals have the level ``1 - alpha``.
        """
        analysis = self._analysis
        params = self._plotted_params(names)
        rows = np.flatnonzero(self._is_outlier)
        mildest_first = rows[np.argsort(np.abs(self._deviates[rows]), kind="stable")]
        steps = [(analysis.estimates.params, critical_value(analysis.df, alpha) * analysis.bse)]
        n_restored = []
        for count in np.unique(np.linspace(0, len(rows), _MOST_STEPS).round().astype(int)):
            # Without some of the outliers, a sparse category may have no rows left.
            with suppress(FitError):
                steps.append(_classical_without(analysis, mildest_first[count:], alpha))
                n_restored.append(count)
        estimates, half_widths = (np.array(each)[:, params] for each in zip(*steps, strict=True))
        limits = estimates[:, :, None] + half_widths[:, :, None] * [-1, 1]
        path = Path([analysis.study.names[param] for param in params], np.array(n_restored), estimates, limits)
        return coefficient_paths(path, ax)

    def _plotted_params(self, names: Sequence[str] | None) -> list[int]:
        known = self._analysis.study.names
        if names is None:
            shifts = self.effects()["shift"].abs().fillna(0).to_numpy()
            return sorted(np.argsort(-shifts, kind="stable")[:_MOST_PANELS].tolist())
        wanted = [names] if isinstance(names, str) else list(names)
        for name in wanted:
            if name not in known:
                raise ValueError(f"{name!r} is not a coefficient. {suggest(name, known)}")
        return [known.index(name) for name in wanted]


def _level_weights(fit: Fit) -> Array:
    """(factors, N): the weight of each row's subject, and of its level of any other factor."""
    pairs = zip(fit.solution.state.weights_of_factors, nesting_of(fit.panel).groups, strict=False)
    return np.array([weights[groups.code] for weights, groups in pairs])


def _is_through_subject(fit: Fit, is_outlier: Array) -> Array:
    """(N,): whether a row lost more of its weight through its subject than by itself.

    A fit with no weights for subjects has lost a subject if several rows, and all that it has, are far out on one side.
    """
    panel = fit.panel
    solution = fit.solution
    if solution.state.weights_of_factors:
        of_levels = _level_weights(fit).prod(axis=0)
        return (of_levels < 1) & (solution.weights >= of_levels**2 * (1 - 1e-9))
    sides = is_outlier * np.sign(solution.marginal_residuals(panel))
    return panel.expand((np.abs(panel.sums(sides)) == panel.sizes) & (panel.sizes > 1))


def _even_spread_pvalue(fit: Fit, codes: Array, n_levels: int, sides: tuple[Array, Array]) -> float:
    """Bonferroni's p-value over the levels, each against the rest, and over the sides that have any outliers."""
    if n_levels > _MOST_TESTED:
        return np.nan
    # Of two levels, each is the other's complement.
    tested = range(n_levels) if n_levels > 2 else range(1, n_levels)
    scores = [1.0 * side for side in sides if side.any()]
    factors = clusterings(fit.panel)
    pvalues = []
    for level in tested:
        results = column_tests(factors, scores, 1.0 * (codes == level)[:, None])
        pvalues += [pvalue[0] for _, pvalue in results]
    return float(min(min(pvalues) * len(pvalues), 1)) if pvalues else 1.0


def _classical_without(analysis: Analysis, rows: Array, alpha: float) -> tuple[Array, Array]:
    """The classical estimates without some rows, and the half-widths of their intervals."""
    fit: Fit = analysis.classical
    if len(rows):
        is_kept = np.ones(fit.panel.n_rows, dtype=bool)
        is_kept[rows] = False
        fit = fit.refit(fit.solver, fit.panel.take_rows(is_kept), "classical fit")
    predictor = fit.panel.predictor
    covariance = default_type(fit).covariance(fit)
    half_widths = critical_value(covariance.df_each(predictor.basis), alpha) * covariance.errors(predictor.basis)
    return predictor.params(fit.solution.coef), half_widths
