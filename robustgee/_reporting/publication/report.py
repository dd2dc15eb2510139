"""The primary table of a trial: adjusted means by arm and visit, and each arm against the reference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._messages import level_label
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, publication
from robustgee._reporting.publication.effects import Published, interval_name
from robustgee._reporting.publication.figures import NOT_ESTIMABLE, decimals_for, fixed, interval_texts, pvalue_text
from robustgee._reporting.publication.sheet import Row, Sheet
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pickled_as("Report")
@dataclass(frozen=True, eq=False, repr=False)
class Report(Published):
    """The subjects and the adjusted mean in each cell, and its contrast with the reference, as ``report`` returns them.

    It prints as a journal would set it, in a terminal and in a notebook.
    """

    # The tables have a row for each cell, and the columns of a table of estimates. The classical ones come second.
    _counts: Array
    _means: list[pd.DataFrame]
    _contrasts: list[pd.DataFrame]
    _is_reference: Array
    _title: str
    _notes: list[str]
    # What a mean and a contrast are called, and the factors by which they are multiplied in print.
    _mean_name: str
    _contrast_name: str
    _factors: tuple[float, float]
    _is_ratio: bool
    _alpha: float
    _decimals: int | None
    # The heading of each column of the index, the label of the response, and the time of each cell if it has one.
    _labels: list[str]
    _response: str
    _times: Array | None

    def summary_frame(self) -> pd.DataFrame:
        """Return the figures as a DataFrame.

        Returns
        -------
        DataFrame
            A row for each cell, with ``n``, ``mean`` and ``mean std err``, and then the columns of a table of
            contrasts, which are NaN for the reference. Any classical figures follow, with "classical" before their
            names.
        """
        tables = []
        for prefix, means, contrasts in zip(("", "classical "), self._means, self._contrasts, strict=False):
            tables += [
                means.iloc[:, :2].set_axis(["mean", "mean std err"], axis=1).add_prefix(prefix),
                contrasts.add_prefix(prefix),
            ]
        frame = pd.concat(tables, axis=1)
        frame.insert(0, "n", self._counts)
        return frame

    def _sheet(self) -> Sheet:
        means = self._factors[0] * self._means[0].iloc[:, :2].to_numpy()
        decimals = decimals_for(means[:, 1]) if self._decimals is None else self._decimals
        headings = ["n", f"{self._mean_name}\n(SE)"]
        columns = [list(map(str, self._counts))]
        columns.append(
            [
                NOT_ESTIMABLE if np.isnan(mean) else f"{fixed(mean, decimals)} ({fixed(error, decimals)})"
                for mean, error in means
            ]
        )
        for contrasts in self._contrasts:
            texts = interval_texts(contrasts, self._is_ratio, self._factors[1], None if self._is_ratio else decimals)
            headings += [f"{self._contrast_name}\n({interval_name(self._alpha)})", "P value"]
            columns += [
                np.where(self._is_reference, "Reference", texts).tolist(),
                list(map(pvalue_text, contrasts.iloc[:, 3])),
            ]

        rows = []
        last_heading = None
        for (*cell, level), *cells in zip(self._cells(), *columns, strict=True):
            heading = ", ".join(cell)
            if cell and heading != last_heading:
                rows.append(Row([heading, *[""] * len(cells)], is_heading=True))
            last_heading = heading
            rows.append(Row([level, *cells]))
        spanners = (("Robust fit", 2, 3), ("Classical fit", 5, 2)) if len(self._contrasts) > 1 else ()
        return Sheet(self._title, ["", *headings], rows, self._notes, spanners)

    def _cells(self) -> list[tuple[str, ...]]:
        """Each cell's levels as text. A number alone says nothing, so it follows the name of its column."""
        index = self._means[0].index
        columns = []
        for place, label in enumerate(self._labels):
            values = index.get_level_values(place)
            prefix = f"{label} " if values.dtype.kind in "fiub" else ""
            columns.append([prefix + level_label(value) for value in values])
        return list(zip(*columns, strict=True))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the adjusted means with their intervals, and with the numbers of subjects under the axis.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        """
        index = self._means[0].index
        arms = [cell[-1] for cell in self._cells()]
        places = list(map(level_label, index.droplevel(-1))) if index.nlevels > 1 else arms
        values = self._factors[0] * self._means[0].iloc[:, [0, 4, 5]].to_numpy()
        x_label = ", ".join(self._labels[:-1] or self._labels)
        y_label = f"{self._response}\n{self._mean_name} ({interval_name(self._alpha)})"
        content = (places, arms if index.nlevels > 1 else None, self._times, values, self._counts, (x_label, y_label))
        height = 4.4 + 0.2 * len(set(arms))
        return canvas.draw(publication.means_with_counts, ax, *content, height=height, width=7.6)
