"""A table of estimates with their errors, as text, in a notebook, and as a DataFrame."""

import copy
from collections.abc import Sequence
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link

from robustgee._analysis.analysis import Analysis
from robustgee._inference.testing.multiplicity import Adjustment
from robustgee._inference.testing.reference import back_transformed, estimates_frame, limits
from robustgee._pickling import pickled_as
from robustgee._reporting.linearized import Linearized, analyses_of
from robustgee._reporting.poolable import rejected_imputations
from robustgee._statsmodels.formatting import estimates_table
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array

# The positions of the columns in a table from ``estimates_frame``.
_STATISTIC = 2
_PVALUE = 3
_LIMITS = slice(4, 6)
# A standard error gets a warning if the sandwich misses more than this share of its variance, which takes 5% off it.
_LARGEST_UNSEEN = 0.1


@pickled_as("Estimates")
class Estimates(Printed):
    """A table of estimates with standard errors, tests against zero, and confidence intervals.

    It prints as its ``summary()``. For a mean under a link, the test and the interval are formed on the scale of the
    link. For a ratio they are formed on the log scale.
    """

    # The value that is tested, on the scale of the link, and the alternative. Older pickles have neither.
    _null = 0.0
    _alternative = "two-sided"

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
        null: float = 0.0,
        alternative: str = "two-sided",
    ) -> None:
        """``centres``, ``errors`` and ``null`` are on the scale of ``link``. Each family adjusts some of the rows."""
        self._index = index
        self._centres = centres
        self._errors = errors
        self._df = df
        self._title = title
        self._notes = list(notes)
        self._link = link
        self._families = list(families)
        self._null = null
        self._alternative = alternative

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table as a DataFrame.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each estimate, with the same columns as the results' own ``summary_frame``. A row that the data
            cannot estimate is NaN. For a one-sided test, the headings of the p-value and the limits say so.
        """
        alternative = self._alternative
        positions = range(len(self._index))
        unadjusted = estimates_frame(positions, self._centres, self._errors, self._df, alpha, self._null, alternative)
        table = unadjusted.to_numpy(copy=True)
        for family in self._families:
            rows = family.rows
            df = self._df[rows]
            table[rows, _PVALUE] = family.pvalues(table[rows, _STATISTIC], df)
            half_widths = family.critical_values(df, alpha) * self._errors[rows]
            table[rows, _LIMITS] = np.column_stack(limits(self._centres[rows], half_widths, alternative))
        table[np.isnan(self._centres)] = np.nan
        frame = pd.DataFrame(table, self._index, unadjusted.columns)
        if self._link is None:
            return frame
        return back_transformed(frame, self._link)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Format the table and its notes for printing.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        return Summary([estimates_table(self.summary_frame(alpha), self._title)], self._notes)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        estimates = self._centres if self._link is None else self._link.inverse(self._centres)
        return pd.Series(estimates, self._index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates, by the delta method."""
        slopes = 1 if self._link is None else np.abs(self._link.inverse_deriv(self._centres))
        return pd.Series(self._errors * slopes, self._index)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values, which are two-sided by default, with any adjustment for multiple comparisons."""
        return self.summary_frame().iloc[:, _PVALUE].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute the confidence intervals, with any adjustment for multiple comparisons.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each estimate, with the lower limit in column 0 and the upper limit in column 1.
        """
        return self.summary_frame(alpha).iloc[:, _LIMITS].set_axis([0, 1], axis=1)


#: A chain of calls that starts at some results. Each is the name of a method, with its arguments.
Calls: TypeAlias = tuple[tuple[str, dict[str, Any]], ...]


class Repeatable(Estimates):
    """A table that remembers how it was made, so that the classical fit can make the same one."""

    _calls: Calls = ()
    #: The values on the scale on which they are tested. They hold the fits, and so are not saved.
    _tested: Linearized | None = None

    def _made_by(self, calls: Calls, tested: Linearized) -> Self:
        self._calls = calls
        self._tested = tested
        return self

    def _repeated_on(self, results: Any) -> Self:
        if not self._calls or self._calls[0][0] == "contrasts":
            raise ValueError("An earlier version saved this table without its origin. Make it again.")
        for name, arguments in self._calls:
            results = getattr(results, name)(**arguments)
        return results

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tested"}


def warnings_of(analyses: list[Analysis]) -> list[str]:
    """The lines that repeat the fits' warnings under a table. Only the first fit that warns is quoted."""
    by_fit = [analysis.warnings for analysis in analyses if analysis.warnings]
    heading = "Warning" if len(analyses) == 1 else f"Warning ({len(by_fit)} of the fits warn)"
    return [f"{heading}: {text}" for texts in by_fit[:1] for text in texts]


Noted = TypeVar("Noted")


def with_warnings(table: Noted, *analyses: Analysis) -> Noted:
    """A table or a test with the fits' warnings added to its ``note``, since it is often copied without the summary."""
    lines = [*vars(table).get("note", "").splitlines(), *warnings_of(list(analyses))]
    table = copy.copy(table)
    vars(table)["note"] = "\n".join(lines)
    return table


def caveats(quantities: Linearized) -> list[str]:
    """The notes that any table of these quantities needs: the fits' warnings, what is not estimable, and pooling."""
    n_fits = len(quantities.fits)
    notes = warnings_of(analyses_of(quantities.fits))
    if np.isnan(quantities.values).any():
        notes.append(
            "What is not estimable involves a cell that the data lack, or a point where a term is undefined. "
            "To avoid it, choose other values with at=."
        )
    n_too_small = int((quantities.unseen_shares > _LARGEST_UNSEEN).sum())
    if n_too_small:
        notes.append(
            f"Warning: {n_too_small} of these standard errors are too small. They rest on coefficients that single "
            "subjects determine, whose variance a sandwich cannot estimate. Use cov_type='naive'."
        )
    if n_fits > 1:
        rejected = rejected_imputations(analyses_of(quantities.fits))
        notes += [f"Warning: {rejected}"] if rejected else []
        notes.append(f"Pooled over {n_fits} imputations by Rubin's rules.")
    return notes
