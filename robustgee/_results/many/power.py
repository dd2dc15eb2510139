"""New responses from a fit, and the power that they give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.variants import Variant
from robustgee._data.dataset import Dataset
from robustgee._data.formula.factors import is_nested
from robustgee._data.panel.layout import rows_of
from robustgee._inference.covariance.cov_types import default_type
from robustgee._inference.fit import Fit
from robustgee._messages import proportion, recorded_warnings, warn, whole_number, without_numpy_errors
from robustgee._numerics.runner import checked_jobs, run_each
from robustgee._numerics.runtime import blas_for
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, many
from robustgee._reporting import simulation
from robustgee._reporting.estimates import warnings_of
from robustgee._reporting.hypotheses import joint_hypothesis
from robustgee._saving import files
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array, Data, Hypothesis, Values
from robustgee.exceptions import FitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An outlier is this many standard deviations off, or for a count or an amount this many times too large.
_WILD = 10.0
# There is a warning if more than this share of the fits at some size fail.
_MOST_FAILED = 0.05


class Simulating:
    """The methods of the results that draw new studies."""

    _analysis: Analysis

    def simulate(
        self, data: Data | None = None, params: Values | Mapping[str, float] | None = None, seed: int = 0
    ) -> pd.Series:
        """Draw new responses from new subjects, with the fitted variances and no outliers.

        It is for the MMRM, the mixed model and the fits on conditional residuals. Every level of every factor gets
        new random effects, whatever its label. The responses are on the scale of the formula's left side, except
        that successes out of trials come as a proportion.

        Parameters
        ----------
        data : DataFrame, optional
            The rows, with their covariates, subjects and times. The default is the rows that were fitted.
        params : dict or array_like, optional
            Coefficients in place of the fitted ones: some by name, or all by position.
        seed : int
            The seed of the draws.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> results = smf.robust_mixedlm("distance ~ age + (1 | subject)", rg.datasets.load_dental()).fit()
        >>> results.simulate(params={"age": 0}).shape
        (108,)
        """
        return simulation.simulate(self._analysis, data, params, whole_number("seed", seed, 0))

    def power(
        self,
        hypothesis: Hypothesis,
        n_subjects: int | Sequence[int],
        params: Values | Mapping[str, float] | None = None,
        outliers: float = 0,
        runs: int = 500,
        seed: int = 0,
        n_jobs: int = 1,
        *,
        alpha: float = 0.05,
        progress: bool = True,
    ) -> Power:
        """Simulate studies like this one, and count how often this fit and the classical one reject a hypothesis.

        The new subjects take the covariates and visits of the fitted ones, in the same proportions.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            The null hypothesis, written as for :meth:`wald_test`.
        n_subjects : int or list of int
            The number of subjects in all, or several such numbers.
        params : dict or array_like, optional
            The true coefficients, as for :meth:`simulate`. Give the effect that would matter: the power at the
            fitted one only restates its p-value.
        outliers : float
            The share of rows that are ten standard deviations off, up or down. A count or an amount is made ten times
            too large instead.
        runs : int
            The number of studies at each size.
        seed : int
            The seed of the draws.
        n_jobs : int
            The number of joblib workers, or -1 for one on each core. The answer does not depend on it.
        alpha : float
            The level of the test, which is two-sided.
        progress : bool
            Whether a long run shows a progress bar in a terminal or notebook.
        """
        analysis = self._analysis
        if analysis.constraints:
            raise ValueError("power needs a fit without constraints. Leave those terms out of the formula.")
        if outliers != 0:
            outliers = proportion("outliers", outliers)
            if analysis.study.law.takes_trials or not analysis.study.law.links_mean:
                raise ValueError("A binary or ordered response has no wild values. Leave outliers out.")
        sizes = sorted({whole_number("n_subjects", size, 2) for size in np.ravel(n_subjects).tolist() or [None]})
        runs = whole_number("runs", runs, 1)
        alpha = proportion("alpha", alpha)
        truth = simulation.true_params(analysis, params)
        self.simulate(params=truth)  # A fit that has no distribution says so before any worker starts.
        matrix, values, null = joint_hypothesis(analysis, hypothesis)
        task = _Studies.of(analysis, truth, matrix, values, outliers, whole_number("seed", seed, 0))

        items = [(size, run) for size in sizes for run in range(runs)]
        n_rows = 2 * sizes[-1] * analysis.fit.panel.n_rows // analysis.fit.panel.n_subjects
        outcomes = run_each(task, items, n_rows, checked_jobs(n_jobs), progress, "Simulated studies")
        numbers = np.array([found for found, _ in outcomes]).reshape(len(sizes), runs, 2, -1)

        effects = ", ".join(f"{effect:.4g}" for effect in matrix @ truth - values)
        notes = [
            f"There are {runs} studies at each size, in which the hypothesis is off by {effects}. The test has the "
            f"level {alpha:g}. Power is the share of the fits that reject, among those that did not fail.",
            f"{100 * outliers:g}% of the rows are outliers." if outliers else "No row is an outlier.",
            *_what_grows(analysis.study.dataset),
            *warnings_of([analysis]),
        ]
        most_failed = np.isnan(numbers[..., 0]).mean(axis=1).max()
        if most_failed > _MOST_FAILED:
            reason = next(reason for _, reason in outcomes if reason)
            message = f"At some size {most_failed:.0%} of the fits failed, and the power is that of the rest. {reason}"
            warn(message)
            notes.append(f"Warning: {message}")
        return Power(sizes, numbers, alpha, f"Power of the test of {null}", notes)


def _covariates(dataset: Dataset) -> Array:
    """The columns in which subjects may differ. An arm with no main effect is not among those of the design."""
    columns = [dataset.exog]
    if dataset.design is not None and dataset.frame is not None:
        columns += [pd.factorize(dataset.frame[name], sort=True)[0] for name in dataset.design.frame]
    if dataset.scale_values is not None:
        columns.append(dataset.scale_values)
    return np.column_stack(columns)


def _are_within_subjects(dataset: Dataset) -> list[bool]:
    """For each further factor of a mixed model, whether each of its levels belongs to one subject."""
    assert dataset.random is not None and dataset.levels is not None
    is_crossed = dataset.random.crossed == "across subjects"
    return [not is_crossed or is_nested(codes, dataset.subject) for codes in dataset.levels.T]


def _what_grows(dataset: Dataset) -> list[str]:
    """The note that says which of several factors the sizes count."""
    if dataset.random is None or dataset.levels is None:
        return []
    factors = zip(dataset.random.level_names, dataset.level_labels, _are_within_subjects(dataset), strict=True)
    kept = [f"{len(labels)} levels of {name}" for name, labels, is_within in factors if not is_within]
    text = f"The subjects are the levels of {str(dataset.subject_labels.name).replace(', ', ':')}."
    return [f"{text} Every size has the fit's {' and '.join(kept)}." if kept else text]


@dataclass(frozen=True, eq=False)
class _Studies:
    """Draws and tests one study at each call. ``subjects`` has the fit's, with those of like covariates together."""

    analysis: Analysis
    rows: simulation.Rows
    subjects: Array
    matrix: Array
    values: Array
    outliers: float
    seed: int

    @classmethod
    def of(cls, analysis: Analysis, truth: Array, matrix: Array, values: Array, outliers: float, seed: int) -> _Studies:
        panel = analysis.fit.panel
        covariates = _covariates(analysis.study.dataset)[analysis.study.order]
        at_first_rows = covariates[panel.bounds[:-1]]
        between = at_first_rows[:, (covariates == panel.expand(at_first_rows)).all(axis=0)].T
        # The last key comes first, so the factors are balanced before any continuous covariate.
        keys = sorted(between, key=lambda column: -len(np.unique(column)))
        subjects = np.lexsort([panel.sizes, *keys])
        # The workers need none of the caller's other columns.
        dataset = replace(files.with_used_columns(analysis.study.dataset), for_any_response=None)
        study = replace(analysis.study, dataset=dataset)
        fit = analysis.fit
        analysis = replace(analysis, study=study, solved=Fit(fit.solver, fit.panel, fit.solution))
        return cls(analysis, simulation.Rows.fitted(analysis, truth), subjects, matrix, values, outliers, seed)

    def __call__(self, size_and_run: tuple[int, int]) -> tuple[Array, str]:
        """This fit's and the classical fit's p-value, estimate and error, and the reason for any failure."""
        found = np.full((2, 3), np.nan)
        reason = ""
        with recorded_warnings(), without_numpy_errors(), blas_for(self.matrix.shape[1]):
            dataset = self._drawn(*size_and_run)
            for place, is_classical in enumerate((False, True)):
                try:
                    found[place] = self._tested(dataset, is_classical)
                except (ValueError, np.linalg.LinAlgError) as error:
                    reason = reason or str(error)
        return found, reason

    def _drawn(self, size: int, run: int) -> Dataset:
        analysis = self.analysis
        study = analysis.study
        generator = np.random.default_rng([self.seed, size, run])
        # A systematic sample keeps the proportions of the arms.
        places = (generator.random() + np.arange(size)) * len(self.subjects) / size
        in_panel, bounds = rows_of(analysis.fit.panel, self.subjects[places.astype(int)])
        rows = study.order[in_panel]
        subject = np.repeat(np.arange(size), np.diff(bounds))
        dataset = self._of_new_subjects(rows, subject)
        new = self.rows.take(rows, subject, dataset.levels)
        responses = simulation.draw(analysis, self.rows, new, generator)

        is_wild = generator.random(len(rows)) < self.outliers
        if not study.law.constant_spread:
            responses[is_wild] *= _WILD
        else:
            responses += is_wild * generator.choice([-_WILD, _WILD], len(rows)) * analysis.fit.solution.spread[in_panel]
        return replace(dataset, endog=responses)

    def _of_new_subjects(self, rows: Array, subject: Array) -> Dataset:
        """These fitted rows as those of new subjects. Two copies of one subject share no level that lay within it."""
        original = self.analysis.study.dataset
        labels = pd.RangeIndex(subject.max() + 1, name=original.subject_labels.name)
        dataset = replace(original.take(rows), subject=subject, subject_labels=labels)
        if dataset.levels is None or self.analysis.fit.panel.crossed != "across subjects":
            return dataset  # The labels of the levels count within each subject.
        levels = dataset.levels.copy()
        level_labels = list(dataset.level_labels)
        for place in np.flatnonzero(_are_within_subjects(original)):
            levels[:, place], distinct = pd.factorize(subject * len(level_labels[place]) + levels[:, place])
            level_labels[place] = pd.RangeIndex(len(distinct), name=level_labels[place].name)
        return replace(dataset, levels=levels, level_labels=tuple(level_labels))

    def _tested(self, dataset: Dataset, is_classical: bool) -> tuple[float, float, float]:
        original = self.analysis
        variant = Variant.of(original.study, dataset)
        if is_classical:
            variant = variant.classical()
        matrix = variant.contrasts(self.matrix)
        fit = variant.study.solve(original.options, None, None)
        if not fit.solution.converged:
            raise FitError("The fit did not converge.")
        cov_type = None if original.cov_type is default_type(original.fit) else original.cov_type
        resampling = replace(original.resampling, n_jobs=1, progress=False)
        analysis = Analysis.of(fit, original.options, [], cov_type, resampling)
        effect = matrix @ analysis.estimates.params - self.values
        pvalue = analysis.wald("", "", effect, matrix).pvalue
        if np.isnan(pvalue):
            raise FitError("There are too few subjects for the test.")
        return (pvalue, effect[0], analysis.errors(matrix)[0]) if len(matrix) == 1 else (pvalue, np.nan, np.nan)


@pickled_as("Power")
class Power(Printed):
    """The simulated power of a test at each number of subjects, as the results' ``power`` returns it."""

    def __init__(self, sizes: list[int], numbers: Array, level: float, title: str, notes: list[str]) -> None:
        """For each size, run and fit, ``numbers`` has the p-value, the estimate and its error."""
        self._sizes = pd.Index(sizes, name="subjects")
        self._numbers = numbers
        self._level = level
        self._title = title
        self._notes = notes

    def _rates(self, fit: int, alpha: float) -> tuple[Array, Array, Array]:
        """For one of the two fits, the power, Wilson's limits for it, and the number of failures."""
        pvalues = self._numbers[:, :, fit, 0]
        n_rejected = (pvalues < self._level).sum(axis=1)
        n_failed = np.isnan(pvalues).sum(axis=1)
        n_tested = pvalues.shape[1] - n_failed
        with np.errstate(all="ignore"):
            return n_rejected / n_tested, np.array(proportion_confint(n_rejected, n_tested, alpha, "wilson")), n_failed

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table as a DataFrame, with a row for each number of subjects.

        ``coef`` and ``std err`` are the means of the estimated departure from the hypothesis and of its error. They
        are NaN for a joint hypothesis.

        Parameters
        ----------
        alpha : float
            The limits of the power, which show its Monte Carlo error, have a confidence level of ``1 - alpha``.
        """
        power, limits, n_failed = self._rates(0, proportion("alpha", alpha))
        classical, _, n_classical_failed = self._rates(1, alpha)
        table = {
            "coef": pd.DataFrame(self._numbers[:, :, 0, 1]).mean(axis=1).to_numpy(),
            "std err": pd.DataFrame(self._numbers[:, :, 0, 2]).mean(axis=1).to_numpy(),
            "power": power,
            f"[{alpha / 2:g}": limits[0],
            f"{1 - alpha / 2:g}]": limits[1],
            "failed": n_failed,
            "classical power": classical,
            "classical failed": n_classical_failed,
        }
        return pd.DataFrame(table, self._sizes)

    def summary(self) -> Summary:
        """Format the table and its notes for printing."""
        return Summary([frame_table(self.summary_frame().dropna(axis=1, how="all"), self._title)], self._notes)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the power of both fits against the number of subjects, with 95% limits.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.
        """
        rates = {name: self._rates(fit, 0.05) for fit, name in enumerate(("This fit", "Classical fit"))}
        curves = {name: power for name, (power, _, _) in rates.items()}
        limits = {name: both for name, (_, both, _) in rates.items()}
        return canvas.draw(many.power_curves, ax, self._sizes.to_numpy(), curves, limits)
