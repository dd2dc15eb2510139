"""What t tests, predictions and marginal effects return, with the members of statsmodels' own classes."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from robustgee._inference.testing.reference import critical_value, estimates_frame, ratio, two_sided
from robustgee._pickling import pickled_as
from robustgee._statsmodels.formatting import estimates_table, frame_table
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array, Values

# The summary of predictions shows at most this many rows.
_MOST_SHOWN = 30


def _scalar_if_single(values: Array) -> Array | float:
    return float(values[0]) if len(values) == 1 else values


def _as_notes(note: str) -> list[str]:
    return note.splitlines()


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints the lines of its ``attrs["notes"]`` under itself. What is made from it is a plain one."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(textwrap.fill(note, 100) for note in self.attrs.get("notes", ()))])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return (super()._repr_html_() or "") + "".join(notes)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)


def with_notes(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame, which shows any notes wherever it is printed."""
    if not notes:
        return frame
    noted = NotedFrame(frame)
    noted.attrs["notes"] = notes
    return noted


@pickled_as("Contrasts")
class Contrasts(Printed, ContrastResults):
    """The t tests that ``t_test`` returns, each with its own degrees of freedom.

    Attributes
    ----------
    effect, sd, tvalue : ndarray
        The estimate of each contrast, its standard error and its t statistic.
    statistic, pvalue, df_denom : ndarray or float
        The t statistic, the two-sided p-value and the degrees of freedom. With one contrast they are scalars.
    """

    note = ""

    def __init__(self, nulls: list[str], effect: Array, values: Array, error: Array, df: Array) -> None:
        self.effect = effect
        self.sd = error
        self.c_names = nulls
        self._values = values
        self._df = df
        self.tvalue = ratio(effect - values, error)
        self.distribution = "norm" if np.isinf(df).all() else "t"
        self.statistic = _scalar_if_single(self.tvalue)
        self.pvalue = _scalar_if_single(two_sided(self.tvalue, df))
        self.df_denom = _scalar_if_single(df)
        self.df_num = 1

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Compute a confidence interval for each contrast.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        half_width = critical_value(self._df, alpha) * self.sd
        return np.column_stack([self.effect - half_width, self.effect + half_width])

    def _frame(self, names: Sequence[str] | None, alpha: float) -> pd.DataFrame:
        return estimates_frame(names or self.c_names, self.effect, self.sd, self._df, alpha, self._values)

    def summary_frame(self, xname: Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the tests as a DataFrame, under statsmodels' headings.

        Parameters
        ----------
        xname : list of str, optional
            A label for each contrast. The default is its null hypothesis.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        frame = self._frame(xname, alpha)
        lower, upper = frame.columns[4:6]
        return frame.rename(columns={lower: "Conf. Int. Low", upper: "Conf. Int. Upp."})

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Format the tests for printing.

        Parameters
        ----------
        xname : list of str, optional
            A label for each contrast. The default is its null hypothesis.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        title : str, optional
            The text above the table.
        """
        if title is None:
            title = "Test for Constraints"
        return Summary([estimates_table(self._frame(xname, alpha), title)], _as_notes(self.note))


@pickled_as("Prediction")
class Prediction(Printed):
    """The predicted means that ``get_prediction`` returns.

    Intervals are formed on the scale of the link, so they respect the family's range.

    Attributes
    ----------
    predicted, predicted_mean : ndarray
        The predictions.
    se, se_mean : ndarray
        Their standard errors, by the delta method.
    var_pred, var_pred_mean : ndarray
        Their variances.
    df : ndarray
        The degrees of freedom of each prediction.
    """

    _of_new_value: tuple[Array, Array] | None = None

    def __init__(
        self,
        centre: Array,
        error: Array,
        df: Array,
        labels: Values | None,
        link: Link | None = None,
        of_new_value: tuple[Array, Array] | None = None,
    ) -> None:
        """``centre`` and ``error`` are the predictions and their standard errors on the scale of ``link``.

        ``of_new_value`` holds the standard deviation of one new value about each prediction, and its degrees of
        freedom.
        """
        self._of_new_value = of_new_value
        self._centre = centre
        self._error = error
        self.df = df
        self.row_labels = labels
        self._inverse: Callable[[Array], Array] = np.asarray if link is None else link.inverse
        self.predicted = self.predicted_mean = self._inverse(centre)
        self.se = self.se_mean = error * (1 if link is None else np.abs(link.inverse_deriv(centre)))
        self.var_pred = self.var_pred_mean = self.se**2

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> Array:
        """Compute a confidence interval for each predicted mean.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        obs : bool
            Whether the interval is for one new value. Only a mixed model has that, under ``random_effects=True``.
        """
        error, df = self._error, self.df
        if obs:
            if self._of_new_value is None:
                raise ValueError(
                    "This prediction is of the mean only, so it has no interval for a new observation. For a "
                    "Gaussian response, use robust_mixedlm, and its get_prediction with random_effects=True."
                )
            error, df = self._of_new_value
        half_width = critical_value(df, alpha) * error
        limits = self._inverse(np.column_stack([self._centre - half_width, self._centre + half_width]))
        # A decreasing link, such as the inverse, swaps the two limits.
        return np.sort(limits, axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions as a DataFrame.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each prediction, with ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. A mixed
            model's prediction with random effects also has ``obs_ci_lower`` and ``obs_ci_upper``, for one new value.
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        frame = pd.DataFrame(table, self.row_labels, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
        if self._of_new_value is not None:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(alpha, obs=True)
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """Format the first 30 predictions for printing.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        frame = self.summary_frame(alpha)
        notes = []
        if len(frame) > _MOST_SHOWN:
            notes.append(f"The first {_MOST_SHOWN} of {len(frame)} rows. summary_frame() has all.")
        return Summary([frame_table(frame.iloc[:_MOST_SHOWN], "Predictions")], notes)


@pickled_as("Margins")
class Margins(Printed):
    """The marginal effects that ``get_margeff`` returns, with the members of statsmodels' own.

    Attributes
    ----------
    margeff : ndarray
        The effects. Under ``at="all"`` there is a row of them for each row of the data, and no inference.
    margeff_cov, margeff_se : ndarray
        Their covariance and standard errors, by the delta method.
    tvalues, pvalues, df : ndarray
        The test of each effect against zero.
    """

    note = ""

    def __init__(
        self,
        names: list[str],
        options: dict[str, str],
        effects: Array,
        cov: Array | None = None,
        df: Array | None = None,
        note: str = "",
    ) -> None:
        self._names = names
        self.margeff_options = options
        self.margeff = effects
        self.note = note
        if cov is not None and df is not None:
            self.margeff_cov = cov
            self.margeff_se = np.sqrt(cov.diagonal())
            self.df = df
            self.tvalues = ratio(effects, self.margeff_se)
            self.pvalues = two_sided(self.tvalues, df)

    @property
    def _is_by_row(self) -> bool:
        return self.margeff_options["at"] == "all"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a DataFrame, under statsmodels' headings, including its spelling "Cont.".

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        frame = self._frame(alpha)
        statistic = frame.columns[2]
        headings = ("Std. Err.", statistic, f"Pr(>|{statistic}|)", "Conf. Int. Low", "Cont. Int. Hi.")
        return frame.rename(columns=dict(zip(frame.columns[1:6], headings, strict=True)))

    def _frame(self, alpha: float) -> pd.DataFrame:
        if self._is_by_row:
            raise ValueError("at='all' gives one effect per row and no standard errors. Use margeff, or at='overall'.")
        frame = estimates_frame(self._names, self.margeff, self.margeff_se, self.df, alpha)
        if self.note:
            frame.index.name = "interactions held fixed"
        method = self.margeff_options["method"]
        return frame.rename(columns={"coef": f"{method[:2]}/{method[2:]}"})

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Compute a confidence interval for each effect.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        return self.summary_frame(alpha).iloc[:, 4:6].to_numpy()

    def summary(self, alpha: float = 0.05) -> Summary:
        """Format the effects for printing.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        title = f"Marginal Effects ({self.margeff_options['method']}, at {self.margeff_options['at']})"
        table = estimates_table(self._frame(alpha).rename_axis(None), title)
        return Summary([table], _as_notes(self.note))

    def __repr__(self) -> str:
        if self._is_by_row:
            return "<Marginal effects at each row: see margeff>"
        return super().__repr__()

    def _repr_html_(self) -> str:
        if self._is_by_row:
            return html.escape(repr(self))
        return super()._repr_html_()


@pickled_as("TermTests")
class TermTests(Printed, WaldTestResults):
    """The joint test of each term that ``wald_test_terms`` returns.

    If the formula has interactions, ``note`` says what the tests then mean.
    """

    note = ""

    def summary(self) -> Summary:
        """Format the tests for printing."""
        table = frame_table(self.summary_frame().rename_axis(None), "Wald Tests of Terms")
        return Summary([table], _as_notes(self.note))

    def __str__(self) -> str:
        return repr(self)


@pickled_as("PairwiseTests")
class PairwiseTests(Printed, MultiCompResult):
    """The comparisons of a factor's levels that ``t_test_pairwise`` returns.

    If the factor is in an interaction, ``note`` says what the comparisons then mean.
    """

    note = ""

    def summary_frame(self) -> pd.DataFrame:
        """Return the comparisons as a DataFrame.

        Returns
        -------
        DataFrame
            A copy of ``result_frame``, which has a row for each pair of levels.
        """
        return self.result_frame.copy()

    def summary(self) -> Summary:
        """Format the comparisons for printing."""
        table = frame_table(self.result_frame.rename_axis(None), "Pairwise Tests")
        return Summary([table], _as_notes(self.note))
