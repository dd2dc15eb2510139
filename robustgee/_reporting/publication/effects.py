"""A treatment's effect on the scale that suits the fit, and the public table of several such effects."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._messages import choose, level_label
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, publication
from robustgee._reporting.estimates import Estimates
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._reporting.means.marginal import Names
from robustgee._reporting.means.quantities import (
    capitalized,
    centre_name,
    original_scale,
    ratio_of_means,
    transformation_of,
)
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication import sheet, word
from robustgee._reporting.publication.figures import decimals_for, fixed, interval_texts, pvalue_text
from robustgee._reporting.publication.sheet import Row, Sheet
from robustgee._statsmodels.formatting import estimates_table
from robustgee._statsmodels.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PERCENT = "Adjusted %"
_MEAN_SCORE = "Mean score"
# The starts of the notes under a table of contrasts that a report words otherwise, or does not need.
_OTHER_NOTES = ("Warning", "Pooled over", "What is not estimable", "The linear predictor")


@dataclass(frozen=True)
class EffectScale:
    """The ``scale`` of the contrasts, with the options of ``marginal_means`` for the means that are shown.

    An ordinal fit's odds ratio is a contrast of other means, which are ``on_link``. Risks are shown as percentages.
    """

    scale: str
    options: dict[str, Any]
    on_link: bool = False
    is_percent: bool = False
    mean_name: str = "Adjusted mean"

    @classmethod
    def of(cls, analysis: Analysis, scale: str | None, options: Mapping[str, Any]) -> Self:
        """The scale on which the model's own coefficients lie, unless the caller names another."""
        law = analysis.study.law
        transformation = transformation_of(analysis)
        if law.is_linear and transformation is not None and transformation.logged:
            options = {"transform": "auto", **options}
        natural, mean_name = _natural_scale(analysis, options)
        scale = natural if scale is None else choose("scale", scale, ("difference", "ratio", "odds_ratio"))
        on_link = mean_name == _MEAN_SCORE and scale == "odds_ratio"
        return cls(scale, dict(options), on_link, mean_name == _PERCENT, mean_name)

    @property
    def is_ratio(self) -> bool:
        return self.scale != "difference"

    @property
    def factor(self) -> float:
        """What the contrasts are multiplied by when they are printed."""
        return 100.0 if self.is_percent and not self.is_ratio else 1.0

    def means(self, source: Any, factor: str, by: Names, at: Mapping[str, object] | None) -> MarginalMeans:
        """The means whose contrasts are the effects."""
        return source.marginal_means(factor, by, at, **self.options, **{"scale": "link"} if self.on_link else {})

    def contrasts(self, means: MarginalMeans, reference: Hashable | None, **options: Any) -> MarginalContrasts:
        arguments: dict[str, Any] = {"scale": self.scale, "control": reference, **options}
        return means.contrasts("control", **arguments)

    def name(self, contrasts: MarginalContrasts) -> str:
        """What a contrast is called in a heading."""
        if not self.is_ratio:
            return "Difference, % points" if self.is_percent else "Difference"
        return contrasts._title.partition(" of ")[0]


def _natural_scale(analysis: Analysis, options: Mapping[str, Any]) -> tuple[str, str]:
    """The scale of the model's coefficients, and what the means that these options ask for are called."""
    link = analysis.estimates.family.link
    is_log = isinstance(link, links.Log)
    of_link = "odds_ratio" if type(link).__name__.lower() == "logit" else "ratio" if is_log else "difference"
    if options.get("quantile") is not None:
        return "difference", f"Adjusted {options['quantile']:g} quantile"
    if not analysis.study.law.links_mean:
        return of_link, _MEAN_SCORE if options.get("above") is None else _PERCENT
    centre = centre_name(analysis)
    way_back = original_scale(analysis, options.get("transform"))
    if way_back is not None:
        natural = {"log": "ratio", "logit": "odds_ratio"}.get(way_back.kind, "difference")
        return "difference" if way_back.shift else natural, capitalized(way_back.name_of(centre))
    if ratio_of_means(analysis) == "risk ratio":
        return of_link, _PERCENT
    is_rate = is_log and analysis.study.dataset.total_offset is not None
    return of_link, "Adjusted rate" if is_rate and centre == "mean" else f"Adjusted {centre}"


class Published:
    """A table that can be set as a journal would set it."""

    def _sheet(self) -> Sheet:
        raise NotImplementedError

    def as_text(self) -> str:
        """Write the table as plain text."""
        return sheet.as_text(self._sheet())

    def as_html(self) -> str:
        """Write the table as HTML."""
        return sheet.as_html(self._sheet())

    def as_latex(self) -> str:
        """Write the table as LaTeX. It needs the package booktabs, and longtable too if it is longer than a page."""
        return sheet.as_latex(self._sheet())

    def as_docx(self, path: str | PathLike[str] | IO[bytes]) -> None:
        """Write the table to a Word file. This needs python-docx, which the extra ``word`` installs.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. A file of that name is replaced.
        """
        word.write(self._sheet(), path)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def interval_name(alpha: float) -> str:
    return f"{100 - 100 * alpha:.4g}% CI"


def conditions_of(table: Estimates) -> list[str]:
    """The notes of a table of contrasts that say what is averaged over, what is held and what is adjusted."""
    notes = [note for note in table._notes if not note.startswith(_OTHER_NOTES)]
    return [f"The estimates are at {note[3:]}" if note.startswith("At ") else note for note in notes]


@pickled_as("EffectTable")
class EffectTable(Published, Estimates):
    """A treatment's effect under several assumptions or in several subgroups, as a table and as a forest plot."""

    def __init__(
        self,
        effects: pd.DataFrame,
        scale: EffectScale,
        name: str,
        title: str,
        notes: Sequence[str],
        stub: str,
        lines: list[tuple[str, int | None]],
    ) -> None:
        """``effects`` has the columns of ``effect_columns``, and any others to show. ``name`` is that of a contrast.

        ``stub`` heads the labels. Each of the ``lines`` is a label with its row of the effects, or None for a heading.
        """
        columns = (effects[column].to_numpy(float) for column in ("centre", "error", "df"))
        link = links.Log() if scale.is_ratio else None
        super().__init__(effects.index, next(columns), next(columns), next(columns), title, notes, link)
        self._further = effects.drop(columns=["centre", "error", "df"])
        self._factor = scale.factor
        self._name = name
        self._stub = stub
        self._lines = lines

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table as a DataFrame, with the columns of a table of contrasts and then any of its own.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        return super().summary_frame(alpha).assign(**self._further.to_dict("list"))

    def summary(self, alpha: float = 0.05) -> Summary:
        """Format the estimates with their standard errors and degrees of freedom, as other tables are.

        Parameters
        ----------
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        return Summary([estimates_table(super().summary_frame(alpha), self._title)], self._notes)

    def _sheet(self, alpha: float = 0.05) -> Sheet:
        frame = self.summary_frame(alpha)
        columns = {"n": list(map(str, frame["n"]))} if "n" in frame else {}
        columns[f"{self._name}\n({interval_name(alpha)})"] = interval_texts(frame, self._link is not None, self._factor)
        columns["P value"] = list(map(pvalue_text, frame.iloc[:, 3]))
        if "delta" in frame:
            columns["Tipping\nshift"] = [
                fixed(shift, decimals_for(self._errors)) if np.isfinite(shift) else "None" for shift in frame["delta"]
            ]
        has_tests = "interaction p" in frame
        rows = []
        for place, (label, row) in enumerate(self._lines):
            cells = ["" if row is None else column[row] for column in columns.values()]
            if has_tests:
                # The test of interaction stands beside the first heading of its column.
                following = None if row is not None else self._lines[place + 1][1]
                is_first = following and frame.index[following][0] != frame.index[following - 1][0]
                cells.append(pvalue_text(frame["interaction p"].iloc[following]) if is_first else "")
            rows.append(Row([label, *cells], row is None or (has_tests and not place)))
        return Sheet(self._title, [self._stub, *columns, *["P for\ninteraction"] * has_tests], rows, self._notes)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw a forest plot, with the figures of the table beside it.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        table = self._sheet(alpha)
        values = self._factor * self.summary_frame(alpha).iloc[:, [0, 4, 5]].to_numpy()
        by_line = np.array([np.full(3, np.nan) if row is None else values[row] for _, row in self._lines])
        content = (table.headings, table.rows, by_line, self._name, self._link is not None)
        return canvas.draw(publication.forest, ax, *content, height=1.3 + 0.27 * len(by_line), width=9.5)


def effect_columns(contrasts: Estimates) -> pd.DataFrame:
    """The contrasts on the scale on which they are tested."""
    return pd.DataFrame(
        {"centre": contrasts._centres, "error": contrasts._errors, "df": contrasts._df}, contrasts._index
    )


def at_in_words(at: Mapping[str, Any] | None, labels: Mapping[str, str]) -> str:
    """The end of a title, such as " at week 8"."""
    parts = []
    for name, given in (at or {}).items():
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        text = ", ".join(map(level_label, values))
        parts.append(text if all(isinstance(value, str) for value in values) else f"{labels.get(name, name)} {text}")
    return f" at {' and '.join(parts)}" if parts else ""


def compared(factor: str, arms: Sequence[Any], reference: Hashable) -> str:
    """The arms in a title. A number alone says nothing, so it follows the name of its column."""
    first, last = (arm if isinstance(arm, str) else f"{factor} {level_label(arm)}" for arm in (arms[0], reference))
    return f"{first if len(arms) == 1 else 'each arm'} against {last}"


def response_of(analysis: Analysis, scale: EffectScale, labels: Mapping[str, str]) -> str:
    """What the means are of, under the caller's label if it has one."""
    name = analysis.report.left[0][1]
    transformation = transformation_of(analysis)
    if scale.options.get("transform") and transformation is not None:
        name = transformation.original
    name = labels.get(name, name)
    above = scale.options.get("above")
    return name if above is None else f"{name} above {level_label(above)}"


def warnings_in(table: Estimates) -> list[str]:
    return [note for note in table._notes if note.startswith("Warning")]
