"""A table of estimates with their errors, as text, in a notebook, and as a DataFrame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link

from robustgee._inference.multiplicity import Adjustment
from robustgee._inference.reference import back_transformed, critical_value, estimates_frame
from robustgee._pickling import pickled_as
from robustgee._reporting.linearized import Linearized, analyses_of
from robustgee._statsmodels.summary import Printed, Summary, estimates_table
from robustgee._typing import Array


@pickled_as("Estimates")
class Estimates(Printed):
    """Estimates with standard errors, tests against zero, and confidence intervals. It prints as its ``summary()``.

    For a mean under a link, and for a ratio, the test and the interval are formed on the scale of the link or the log.
    """

    def __init__(
        self,
        index: pd.Index,
        centres: Array,
        errors: Array,
        df: Array,
        title: str,
        notes: Sequence[str] = (),
        link: Link | None = None,
        families: Sequence[Adjustment] = (),
    ) -> None:
        self._index, self._centres, self._errors, self._df = index, centres, errors, df
        self._title, self._notes, self._link, self._families = title, list(notes), link, list(families)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table, in the columns of the results' own. What the data cannot estimate is NaN."""
        frame = estimates_frame(range(len(self._index)), self._centres, self._errors, self._df, alpha)
        table, critical = frame.to_numpy(copy=True), critical_value(self._df, alpha)
        for family in self._families:
            table[family.rows, 3] = family.pvalues(table[family.rows, 2], self._df[family.rows])
            critical[family.rows] = family.critical_values(self._df[family.rows], alpha)
        table[:, 4:6] = table[:, :1] + np.outer(critical * self._errors, [-1, 1])
        table[np.isnan(self._centres)] = np.nan
        frame = pd.DataFrame(table, self._index, frame.columns)
        return frame if self._link is None else back_transformed(frame, self._link)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table and its notes. It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return Summary([estimates_table(self.summary_frame(alpha), self._title)], self._notes)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(
            self._centres if self._link is None else self._link.inverse(self._centres), self._index, copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, by the delta method."""
        slopes = 1 if self._link is None else np.abs(self._link.inverse_deriv(self._centres))
        return pd.Series(self._errors * slopes, self._index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, with any adjustment."""
        return self.summary_frame().iloc[:, 3].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits."""
        return self.summary_frame(alpha).iloc[:, 4:6].set_axis([0, 1], axis=1)


def caveats(quantities: Linearized) -> list[str]:
    """What any table from these fits must repeat."""
    warned = [each.report.cautions for each in analyses_of(quantities.fits) if each.report.cautions]
    which = f" ({len(warned)} of the fits warn)" * (len(quantities.fits) > 1)
    notes = [f"Warning{which}: {text}" for text in (warned[0] if warned else ())]
    if np.isnan(quantities.values).any():
        notes.append(
            "What is not estimable involves a cell that the data lack, or a point where a term is undefined. "
            "at= or over='observed' may avoid it."
        )
    count = len(quantities.fits)
    return notes + [f"Pooled over {count} imputations by Rubin's rules."] * (count > 1)
