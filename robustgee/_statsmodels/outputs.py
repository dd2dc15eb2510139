"""What t tests, predictions and marginal effects return, with the members of statsmodels' own classes."""

import html
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from robustgee._inference.reference import critical_value, estimates_frame, ratio, two_sided
from robustgee._pickling import pickled_as
from robustgee._statsmodels.summary import Printed, Summary, estimates_table, frame_table
from robustgee._typing import Array, Values

_MOST_SHOWN = 30


@pickled_as("Contrasts")
class Contrasts(Printed, ContrastResults):
    """t tests, each with its own degrees of freedom. With one row the members are scalars."""

    def __init__(self, nulls: list[str], effect: Array, values: Array, error: Array, df: Array) -> None:
        self.effect, self.sd, self.c_names = effect, error, nulls
        self._values, self._df = values, df
        self.tvalue = ratio(effect - values, error)
        self.distribution = "norm" if np.isinf(df).all() else "t"
        self.statistic, self.pvalue, self.df_denom = (
            float(value[0]) if len(effect) == 1 else value for value in (self.tvalue, two_sided(self.tvalue, df), df)
        )
        self.df_num = 1

    def conf_int(self, alpha: float = 0.05) -> Array:
        reach = critical_value(self._df, alpha) * self.sd
        return np.column_stack([self.effect - reach, self.effect + reach])

    def _frame(self, names: Sequence[str] | None, alpha: float) -> pd.DataFrame:
        return estimates_frame(names or self.c_names, self.effect, self.sd, self._df, alpha, self._values)

    def summary_frame(self, xname: Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        frame = self._frame(xname, alpha)
        return frame.rename(columns=dict(zip(frame.columns[4:6], ("Conf. Int. Low", "Conf. Int. Upp."), strict=True)))

    def summary(self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None) -> Summary:
        return Summary([estimates_table(self._frame(xname, alpha), "Test for Constraints" if title is None else title)])


@pickled_as("Prediction")
class Prediction(Printed):
    """Predicted means. Intervals are formed on the scale of the link, so they respect the family's range."""

    def __init__(self, centre: Array, error: Array, df: Array, labels: Values | None, link: Link | None = None) -> None:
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

    def summary(self, alpha: float = 0.05) -> Summary:
        frame = self.summary_frame(alpha)
        more = [f"The first {_MOST_SHOWN} of {len(frame)} rows. summary_frame() has all."] * (len(frame) > _MOST_SHOWN)
        return Summary([frame_table(frame.iloc[:_MOST_SHOWN], "Predictions")], more)


@pickled_as("Margins")
class Margins(Printed):
    """Marginal effects, with the members of statsmodels' own. At ``"all"`` there is only ``margeff``."""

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
        self._names, self.margeff_options, self.margeff = names, options, effects
        self.note = note
        if cov is not None and df is not None:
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
        frame.index.name = "interactions held fixed" if self.note else None
        return frame.rename(columns={"coef": f"{method[:2]}/{method[2:]}"})

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self.summary_frame(alpha).iloc[:, 4:6].to_numpy()

    def summary(self, alpha: float = 0.05) -> Summary:
        title = f"Marginal Effects ({self.margeff_options['method']}, at {self.margeff_options['at']})"
        return Summary([estimates_table(self._frame(alpha).rename_axis(None), title)], [self.note] * bool(self.note))

    def __repr__(self) -> str:
        return (
            "<Marginal effects at each row: see margeff>" if self.margeff_options["at"] == "all" else super().__repr__()
        )

    def _repr_html_(self) -> str:
        return html.escape(repr(self)) if self.margeff_options["at"] == "all" else super()._repr_html_()


@pickled_as("TermTests")
class TermTests(Printed, WaldTestResults):
    """A joint test of each term, with a ``note`` on what that means under interactions."""

    note = ""

    def summary(self) -> Summary:
        return Summary(
            [frame_table(self.summary_frame().rename_axis(None), "Wald Tests of Terms")], [self.note] * bool(self.note)
        )

    def __str__(self) -> str:
        return repr(self)


@pickled_as("PairwiseTests")
class PairwiseTests(Printed, MultiCompResult):
    """The same for the comparisons of a factor's levels."""

    note = ""

    def summary_frame(self) -> pd.DataFrame:
        return self.result_frame.copy()

    def summary(self) -> Summary:
        return Summary(
            [frame_table(self.result_frame.rename_axis(None), "Pairwise Tests")], [self.note] * bool(self.note)
        )
