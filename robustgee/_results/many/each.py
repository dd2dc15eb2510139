"""One model for each of many responses."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from robustgee._analysis.analysis import Analysis
from robustgee._analysis.report import REDUCED
from robustgee._analysis.study import REMOVED, Study
from robustgee._analysis.variants import Variant
from robustgee._data.dataset import Dataset
from robustgee._data.formula.text import sides, variables
from robustgee._data.inputs.frames import as_frame
from robustgee._data.inputs.rows import are_all, complete_rows
from robustgee._data.panel import sorting
from robustgee._families.choice import response_reader
from robustgee._inference.testing.constraints import independent_rows, parse_hypothesis
from robustgee._inference.testing.reference import estimates_frame
from robustgee._messages import listing, proportion, recorded_warnings, suggest, warn
from robustgee._numerics.runner import checked_jobs, run_each
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, many
from robustgee._results.results import RobustGEEResults
from robustgee._saving import files
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.model import ModelSurface, study_of, with_study
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array, Data, Hypothesis
from robustgee.exceptions import FitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Found = TypeVar("Found")


class _Outcome(NamedTuple):
    """The numbers that are kept of one fit and its warnings, or else no numbers and the reason."""

    numbers: Array | None
    message: str


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Fits the model to any response on the rows of the ``design``. The model itself has no rows."""

    model: ModelSurface
    design: Dataset
    options: dict[str, Any]

    def variant(self, name: Hashable, values: Any) -> Variant:
        study = study_of(self.model)
        column = pd.Series(values, self.design.index, name=str(name), copy=False)
        rows = complete_rows([column], np.arange(len(column)), study.missing)
        dataset = self.design
        if not are_all(rows, len(column)):
            dataset = replace(dataset.take(rows), n_missing=dataset.n_missing + len(column) - len(rows))
            column = column.iloc[rows]
        endog, _, level, categories = response_reader(study.specification.family_name)([column])
        dataset = replace(dataset, endog=endog, endog_name=str(name), modelled_level=level, categories=categories)
        return Variant.of(study, dataset)

    def results(self, variant: Variant) -> RobustGEEResults:
        return with_study(self.model, variant.study).fit(**self.options, progress=False)

    def outcome(self, keep: Callable[[Variant, Analysis], Array], response: tuple[Hashable, Any]) -> _Outcome:
        try:
            with recorded_warnings() as messages:
                variant = self.variant(*response)
                analysis = self.results(variant)._analysis
                if not analysis.estimates.converged:
                    raise FitError(messages[0])
                return _Outcome(keep(variant, analysis), " ".join(dict.fromkeys(messages)))
        except Exception as error:  # Whatever is wrong with one response must not lose the fits of all the others.
            return _Outcome(None, str(error) if isinstance(error, ValueError) else repr(error))


def _coefficients(variant: Variant, analysis: Analysis) -> Array:
    """(5, p): the estimates, their errors and degrees of freedom, the number of rows, and the number down-weighted."""
    n_params = variant.flat.shape[1]
    numbers = np.full((5, n_params), np.nan)
    numbers[:3, variant.kept] = analysis.estimates.params, analysis.bse, analysis.df
    numbers[:3, ~variant.determines(np.eye(n_params))] = np.nan
    numbers[3] = analysis.estimates.n_rows
    numbers[4] = (analysis.fit.solution.weights < REDUCED).sum()
    return numbers


def _test(matrix: Array, values: Array, variant: Variant, analysis: Analysis) -> Array:
    matrix, values = independent_rows(variant.contrasts(matrix), values, analysis.estimates.basis)
    effect = matrix @ analysis.estimates.params - values
    test = analysis.wald("", "", effect, matrix)
    estimate = (effect[0] + values[0], analysis.errors(matrix)[0]) if len(matrix) == 1 else (np.nan, np.nan)
    return np.array([*estimate, test.statistic, test.df_num, test.df_denom, test.pvalue], dtype=float)


def fit_each(model: ModelSurface, responses: Data, n_jobs: int, progress: bool, options: dict[str, Any]) -> EachResults:
    study = study_of(model)
    design = files.with_used_columns(_design_of(study))
    table = _on_rows(responses, design)
    bare = replace(study, dataset=design).without_rows()
    fitter = _Fitter(with_study(model, bare), replace(design, dropped=None, for_any_response=None), options)
    return EachResults(fitter, table, checked_jobs(n_jobs), progress)


def _design_of(study: Study) -> Dataset:
    """The model's rows, and those that it dropped only because its own response was missing."""
    dataset = study.dataset
    if study.panel is None:
        raise ValueError(REMOVED)
    if dataset.trials is not None or dataset.dropout is not None:
        raise ValueError(
            "Numbers of trials and a model of dropout belong to one response, so fit_each cannot share them. Build a "
            "model for each response."
        )
    left = "" if dataset.design is None else sides(dataset.design.formula)[0].strip()
    if left and not left.startswith(("Q(", "`")) and list(variables(left)) != [left]:
        warn(f"The responses are fitted as they are, and not as {left}. Transform them first if that is meant.")
    if dataset.for_any_response is None:
        if dataset.n_missing:
            warn(
                f"The model dropped {dataset.n_missing} rows, and every response loses them. If only its own response "
                "is missing there, build it again from a formula."
            )
        return dataset
    with recorded_warnings():  # The model gave these when it was built.
        dataset = dataset.for_any_response()
    stand_in = replace(dataset, endog=np.arange(len(dataset.endog), dtype=float))
    if study.specification.mean is not None:
        return stand_in
    return study.specification.linear_predictor(stand_in, sorting.sort_order(stand_in))[0]


def _on_rows(responses: Data, design: Dataset) -> pd.DataFrame:
    """A copy of the responses in the design's rows. A pandas object is matched by its index, and others by position."""
    is_labelled = isinstance(responses, pd.DataFrame | pd.Series)
    if isinstance(responses, str | list):
        raise TypeError("responses must be a table with a column for each response, such as data[names].")
    table = pd.DataFrame(responses) if is_labelled or isinstance(responses, np.ndarray) else as_frame(responses)
    if not table.shape[1] or not table.columns.is_unique:
        repeated = listing(table.columns[table.columns.duplicated()])
        raise ValueError(f"responses needs some columns, each with a name of its own. Repeated: {repeated or 'none'}.")
    index = design.index
    if table.index.equals(index) if is_labelled and design.labelled else len(table) == len(index):
        return table.copy()
    if is_labelled and table.index.is_unique and index.is_unique and index.isin(table.index).all():
        return table.loc[index]
    raise ValueError(
        f"The {len(table)} rows of responses cannot be matched to the model's {len(index)}. Give a pandas DataFrame "
        "with the same index as the model's data, and no repeated labels in it."
    )


@pickled_as("EachResults")
class EachResults(Printed):
    """One model's fits to many responses, as a model's ``fit_each`` returns them.

    It keeps the responses and a few numbers for each. ``each[name]`` fits that response again, and returns its results.
    """

    def __init__(self, fitter: _Fitter, responses: pd.DataFrame, n_jobs: int, progress: bool) -> None:
        self._fitter = fitter
        self._responses = responses
        self._n_jobs = n_jobs
        self._progress = progress
        self._names = study_of(fitter.model).names
        self._numbers, self._messages = self._run(_coefficients, (5, len(self._names)))

    def __getstate__(self) -> files.Saved:
        model, design, options = self._fitter.model, self._fitter.design, self._fitter.options
        return vars(self) | {"_fitter": (model, files.pack_study(replace(study_of(model), dataset=design)), options)}

    def __setstate__(self, state: files.Saved) -> None:
        model, design, options = state["_fitter"]
        vars(self).update(state, _fitter=_Fitter(model, files.unpack_inputs(design)[1], options))

    def _run(self, keep: Callable[[Variant, Analysis], Array], shape: tuple[int, ...]) -> tuple[Array, pd.Series]:
        """The numbers that are kept of each fit, which are NaN if it failed, and its warnings or the reason."""
        responses = self._responses
        items = [(name, column.array) for name, column in responses.items()]
        task = partial(self._fitter.outcome, keep)
        outcomes = run_each(task, items, len(responses), self._n_jobs, self._progress, "Responses")
        if all(outcome.numbers is None for outcome in outcomes):
            raise FitError(f"No response could be fitted. For {responses.columns[0]!r}: {outcomes[0].message}")
        numbers = [np.full(shape, np.nan) if outcome.numbers is None else outcome.numbers for outcome in outcomes]
        return np.array(numbers), pd.Series([outcome.message for outcome in outcomes], responses.columns, dtype=object)

    def __getitem__(self, name: Hashable) -> RobustGEEResults:
        if name not in self._responses.columns:
            raise KeyError(f"There is no response {name!r}. {suggest(name, self._responses.columns)}")
        return self._fitter.results(self._fitter.variant(name, self._responses[name].array))

    @property
    def failed(self) -> pd.Series:
        """For each response that has no fit, or one that did not converge, the reason."""
        return self._messages[np.isnan(self._numbers[:, 3, 0])].rename("reason")

    def summary_frame(self, term: str, alpha: float = 0.05, method: str = "fdr_bh") -> pd.DataFrame:
        """Give one coefficient for every response.

        Parameters
        ----------
        term : str
            The name of the coefficient. For a factor with several, use :meth:`wald_test`.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``. They are not adjusted.
        method : str
            How ``qvalue`` adjusts the p-values over the responses that have one, as in statsmodels' ``multipletests``.
            The default is Benjamini and Hochberg's false discovery rate.

        Returns
        -------
        DataFrame
            The usual columns, and then ``qvalue``, the number of ``rows``, the number ``down-weighted``, and any
            ``warnings``. A response that failed has NaN, and the reason as its warning.
        """
        if term not in self._names:
            raise ValueError(f"There is no coefficient {term!r}. {suggest(term, self._names)}")
        estimates, errors, df = self._numbers[:, :3, self._names.index(term)].T
        is_estimated = ~np.isnan(estimates)
        positions = np.flatnonzero(is_estimated).tolist()
        table = estimates_frame(positions, estimates[is_estimated], errors[is_estimated], df[is_estimated], alpha)
        table = table.reindex(range(len(estimates))).set_axis(self._responses.columns)
        return self._completed(table, table.iloc[:, 3], self._messages, alpha, method)

    def wald_test(self, hypothesis: Hypothesis, method: str = "fdr_bh") -> pd.DataFrame:
        """Test a linear hypothesis for every response. Its degrees of freedom need the fits, so they are made again.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            The hypothesis, written as for the results' ``wald_test``.
        method : str
            See :meth:`summary_frame`.

        Returns
        -------
        DataFrame
            ``coef`` and ``std err``, which are NaN for a joint hypothesis, the ``statistic`` with ``df_num`` and
            ``df_denom``, its ``pvalue``, and the further columns of :meth:`summary_frame`.
        """
        multipletests([0.5], method=method)  # A wrong method is refused before the fits.
        headings = ["coef", "std err", "statistic", "df_num", "df_denom", "pvalue"]
        numbers, messages = self._run(partial(_test, *parse_hypothesis(hypothesis, self._names)), (len(headings),))
        table = pd.DataFrame(numbers, self._responses.columns, headings)
        return self._completed(table, table.pvalue, messages, 0.05, method)

    def _completed(
        self, table: pd.DataFrame, pvalues: pd.Series, messages: pd.Series, alpha: float, method: str
    ) -> pd.DataFrame:
        is_tested = pvalues.notna().to_numpy()
        qvalues = np.full(len(table), np.nan)
        if is_tested.any():
            qvalues[is_tested] = multipletests(pvalues[is_tested], alpha, method)[1]
        n_rows, n_reduced = (pd.array(counts, dtype="Int64") for counts in self._numbers[:, 3:, 0].T)
        return table.assign(qvalue=qvalues, rows=n_rows, **{"down-weighted": n_reduced}, warnings=messages)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Count the discoveries for each coefficient, and the responses that warned or failed.

        Parameters
        ----------
        alpha : float
            The false discovery rate.
        """
        tables = {name: self.summary_frame(name, proportion("alpha", alpha)) for name in self._names}
        counts = {
            "tested": [table.qvalue.count() for table in tables.values()],
            f"q <= {alpha:g}": [(table.qvalue <= alpha).sum() for table in tables.values()],
        }
        n_failed = len(self.failed)
        n_warned = (self._messages != "").sum() - n_failed
        note = f"{n_failed:,} of the responses failed, and {n_warned:,} had warnings. summary_frame(term) shows them."
        title = f"Responses: {len(self._messages):,}"
        return Summary([frame_table(pd.DataFrame(counts, self._names), title)], [note])

    def plot(self, term: str, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw a volcano plot: each response's p-value against its coefficient.

        Parameters
        ----------
        term : str
            The name of the coefficient.
        alpha : float
            The false discovery rate at which responses are marked. The strongest of them are named.
        ax : Axes, optional
            The axes to draw on. The default is a new figure.
        """
        table = self.summary_frame(term, alpha).dropna(subset="qvalue")
        is_found = (table.qvalue <= alpha).to_numpy()
        return canvas.draw(many.volcano, ax, table.coef, table.iloc[:, 3].to_numpy(), is_found, term, alpha)
