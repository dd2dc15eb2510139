"""The public table of marginal means, and the contrasts among its rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod.families import links

from robustgee._inference.testing.multiplicity import Adjustment
from robustgee._messages import choose, true_or_false
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, estimates
from robustgee._reporting.estimates import Estimates, Repeatable, caveats
from robustgee._reporting.linearized import Linearized, analyses_of, check_size
from robustgee._reporting.means.contrasts import (
    ContrastSet,
    MarginalContrasts,
    Method,
    checked_method,
    contrast_set,
    most_contrasts,
)
from robustgee._reporting.means.quantities import OriginalScale, on_ratio_scale
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The adjustments for multiple comparisons, each with its note under the table.
_ADJUSTMENT_NOTES = {
    "tukey": "P-values and intervals are adjusted by Tukey's method",
    "holm": "P-values are adjusted by Holm's method, and intervals by Bonferroni's",
    "mvt": "P-values and intervals are adjusted by the multivariate t",
}
# The largest family of contrasts that each adjustment takes. At these sizes they need some tens of seconds.
_LARGEST_FAMILY = {"tukey": 20_000, "mvt": 3_000}
# The covariance matrix of this many means takes 800 MB, and a larger one is refused.
_LARGEST_COVARIANCE = 10_000


class _Comparison(NamedTuple):
    """One cell of ``by``: its rows in the table of means, and the contrasts among them."""

    rows: Array
    contrasts: ContrastSet


@pickled_as("MarginalMeans")
class MarginalMeans(Repeatable):
    """The adjusted means that ``marginal_means`` returns, or the slopes that ``marginal_trends`` returns.

    There is a row for each cell. The columns of ``by`` vary slowest, and then each factor in turn.
    """

    # Older pickles do not say which of their columns are covariates.
    _covariates: Sequence[str] = ()

    def __init__(
        self,
        table: Estimates,
        shown: Linearized,
        means: Linearized | None,
        n_by: int,
        conditions: list[str],
        covariates: Sequence[str],
    ) -> None:
        """Extend a table with what its contrasts need.

        ``shown`` holds the estimates on the scale of the table. ``means`` holds them on the scale of the response, and
        is None for slopes. The first ``n_by`` levels of the index are those of ``by``. ``conditions`` are the notes
        that every table of contrasts repeats. ``covariates`` are the columns that the means vary with smoothly.
        """
        vars(self).update(vars(table))
        self._shown = shown
        self._means = means
        self._n_by = n_by
        self._conditions = conditions
        self._covariates = covariates

    def contrasts(
        self,
        method: Method = "pairwise",
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        adjust: Literal["tukey", "holm", "mvt"] | None = None,
        *,
        control: Hashable | None = None,
        null: float | None = None,
        alternative: Literal["two-sided", "larger", "smaller"] = "two-sided",
        interaction: bool = False,
    ) -> MarginalContrasts:
        """Compare the levels of the factors within each cell of ``by``, the later level against the earlier.

        Parameters
        ----------
        method : str or dict
            "pairwise" compares every two levels, "control" compares each level with one control, and "consecutive"
            compares each level with the one before. "poly" gives the orthogonal polynomials in the levels' values, up
            to the sixth degree. A dict names contrasts and gives their weights, as a list or by level, as in
            ``{"doses - placebo": [-1, 0.5, 0.5]}``.
        scale : "difference", "ratio" or "odds_ratio"
            Differences are on the scale of these means. Ratios are those of the means of the response, which are
            geometric means if the formula takes the log of the response. For a response that is computed in another
            way they need the ``transform`` of ``marginal_means``.
        adjust : None, "tukey", "holm" or "mvt"
            How p-values and intervals allow for the other contrasts in the same cell of ``by``. Tukey's method is for
            pairwise contrasts. The multivariate t suits any contrasts, and under "control" it is Dunnett's test.
        control : optional
            The control level for ``method="control"``. The default is the first level.
        null : float, optional
            The value to test each contrast against, such as a margin of non-inferiority. For ratios it is a ratio. The
            default is no effect.
        alternative : "two-sided", "larger" or "smaller"
            Whether the alternative is that a contrast differs from ``null``, is larger, or is smaller. A one-sided test
            comes with a one-sided interval.
        interaction : bool
            Whether to give the differences of each contrast between every two cells of ``by``, or for ratios their
            ratios. Any adjustment is then for the whole table.

        Examples
        --------
        >>> import robustgee as rg
        >>> import robustgee.formula.api as smf
        >>> dental = rg.datasets.load_dental()
        >>> results = smf.robust_gee("distance ~ age * male", "subject", dental, cov_struct="exchangeable").fit()
        >>> means = results.marginal_means("male", by="age", at={"age": [8, 14]})
        >>> means.contrasts().params.round(1).tolist()
        [1.3, 3.0]

        Do boys exceed girls by more than 1 mm?

        >>> means.contrasts(null=1, alternative="larger").pvalues.round(2).tolist()
        [0.36, 0.02]
        """
        options = {name: value for name, value in locals().items() if name != "self"}
        method = checked_method(method, control)
        scale = choose("scale", scale, ("difference", "ratio", "odds_ratio"))
        adjustment = choose("adjust", adjust, (None, *_ADJUSTMENT_NOTES))
        alternative = choose("alternative", alternative, ("two-sided", "larger", "smaller"))
        interaction = true_or_false("interaction", interaction)
        if adjustment == "tukey" and (method != "pairwise" or alternative != "two-sided" or interaction):
            raise ValueError("Tukey's adjustment is for two-sided tests under method='pairwise'. Use adjust='mvt'.")
        is_ratio = scale != "difference"
        linear_null = _linear_null(null, is_ratio)
        comparisons = self._comparisons(method, "/" if is_ratio else "-", control, adjustment)
        means, title = self._on_linear_scale(scale)
        index = self._contrast_index(comparisons)
        if interaction:
            comparisons, index = self._between_cells(comparisons, "/" if is_ratio else "-", adjustment)
            title = f"{title}, compared between the cells"
        weights = sparse.block_diag([each.contrasts.weights for each in comparisons], format="csr")
        contrasts = means.take(np.concatenate([each.rows for each in comparisons])).combined(weights)

        errors = contrasts.errors
        notes = caveats(contrasts) + self._conditions
        notes += dict.fromkeys(note for each in comparisons for note in each.contrasts.notes)
        if linear_null or alternative != "two-sided":
            notes.append(_hypothesis_note(linear_null, is_ratio, alternative))
        families = []
        if adjustment:
            families = _families(adjustment, alternative, comparisons, means, contrasts, errors)
            notes.append(self._adjustment_note(adjustment, interaction))
        link = links.Log() if is_ratio else None
        table = MarginalContrasts(
            index, contrasts.estimate, errors, contrasts.df(), title, notes, link, families, linear_null, alternative
        )
        return table._made_by((*self._calls, ("contrasts", options)), contrasts)

    def _between_cells(
        self, comparisons: list[_Comparison], sign: str, adjustment: str | None
    ) -> tuple[list[_Comparison], pd.Index]:
        """The differences of the contrasts between the cells of ``by``, as one family, and their index."""
        within = comparisons[0].contrasts
        if len(comparisons) < 2 or any(each.contrasts is not within for each in comparisons):
            raise ValueError("interaction=True needs two or more cells with the same levels. Name their column in by=.")
        _check_sizes(self._shown, [most_contrasts("pairwise", len(comparisons)) * len(within.labels)], adjustment)
        cells = self._by_values()[[each.rows[0] for each in comparisons]]
        between = contrast_set("pairwise", cells, sign, None)
        index = pd.MultiIndex.from_product([between.labels, within.labels], names=[" ".join(cells.names), "contrast"])
        both = ContrastSet(list(index), sparse.csr_array(sparse.kron(between.weights, within.weights)), within.notes)
        return [_Comparison(np.concatenate([each.rows for each in comparisons]), both)], index

    def _comparisons(
        self, method: Method, sign: str, control: Hashable | None, adjustment: str | None
    ) -> list[_Comparison]:
        """The contrasts in each cell of ``by``. The cells have the same levels, unless a factor is nested in ``by``."""
        index = self._index
        cells = [np.arange(len(index))]
        levels = index
        if self._n_by:
            cell_codes, _ = pd.factorize(self._by_values())
            cells = np.split(cells[0], np.flatnonzero(np.diff(cell_codes)) + 1)
            levels = index.droplevel(list(range(self._n_by)))
        if not isinstance(method, Mapping):
            cells = [rows for rows in cells if len(rows) > 1]
        if not cells:
            raise ValueError(
                "There is one mean only, and nothing to compare. Name the factor whose levels are to differ."
            )
        _check_sizes(self._shown, [most_contrasts(method, len(rows)) for rows in cells], adjustment)

        level_codes, _ = pd.factorize(levels)
        sets: dict[bytes, ContrastSet] = {}
        comparisons = []
        for rows in cells:
            key = level_codes[rows].tobytes()
            if key not in sets:
                sets[key] = contrast_set(method, levels[rows], sign, control)
            comparisons.append(_Comparison(rows, sets[key]))
        return comparisons

    def _by_values(self) -> pd.Index:
        """Each mean's cell of ``by``."""
        return self._index.droplevel(list(range(self._n_by, self._index.nlevels)))

    def _contrast_index(self, comparisons: list[_Comparison]) -> pd.Index:
        """The index of the table of contrasts: the columns of ``by``, and then the contrast's label."""
        contrasts = pd.Index([label for each in comparisons for label in each.contrasts.labels], name="contrast")
        if not self._n_by:
            return contrasts
        cells = self._by_values()[[each.rows[0] for each in comparisons]]
        by_columns = cells.repeat([len(each.contrasts.labels) for each in comparisons]).to_frame(index=False)
        return pd.MultiIndex.from_arrays([*(column for _, column in by_columns.items()), contrasts])

    def _adjustment_note(self, adjustment: str, is_one_family: bool) -> str:
        note = _ADJUSTMENT_NOTES[adjustment]
        if self._n_by and not is_one_family:
            note += f" within each {' and '.join(self._index.names[: self._n_by])}"
        return f"{note}."

    def _on_linear_scale(self, scale: str) -> tuple[Linearized, str]:
        """The means on the scale where their contrasts are linear, and the title for those contrasts.

        That scale is the log for ratios, and the logit for odds ratios.
        """
        if scale == "difference":
            title = self._title if self._title.startswith("M-") else self._title[0].lower() + self._title[1:]
            return self._shown, f"Difference in {title}"
        if self._means is None:
            raise ValueError("Slopes are compared by their differences. Leave scale out.")
        return on_ratio_scale(self._means, scale, self._link if isinstance(self._link, OriginalScale) else None)

    def cov_params(self) -> pd.DataFrame:
        """Compute the covariance of the means, by the delta method."""
        if len(self._index) > _LARGEST_COVARIANCE:
            raise ValueError(
                f"cov_params takes up to {_LARGEST_COVARIANCE:,} means, and these are {len(self._index):,}. Choose "
                "some levels with at=, or use bse for the standard errors."
            )
        return pd.DataFrame(self._shown.covariance, self._index, self._index)

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Plot the means with their confidence intervals.

        Means at more than six values of a covariate are drawn as a curve, with a band of pointwise intervals. Otherwise
        the x axis shows the time if that is among the columns of the table, or else the column with the most values.
        Each combination of the other columns has a series of its own.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        dataset = analyses_of(self._shown.fits)[0].study.dataset
        time = dataset.sources.get("time")
        # With no time named, any numbered factor may be the visit, so none is taken for unordered.
        unordered = set()
        if time and dataset.design:
            unordered = {name for name in self._index.names if dataset.design.only_codes(name)}
        label = f"{self._title} ({100 - 100 * alpha:g}% interval)"
        return canvas.draw(estimates.means, ax, self.summary_frame(alpha), label, time, unordered, self._covariates)


def _linear_null(null: float | None, is_ratio: bool) -> float:
    """The value under the null hypothesis, on the scale where the contrasts are linear."""
    if null is None:
        return 0.0
    if isinstance(null, bool) or not isinstance(null, Real) or not np.isfinite(float(null)):
        raise ValueError(f"null must be one finite number, not {null!r}. For two margins, test against each in turn.")
    if not is_ratio:
        return float(null)
    if null <= 0:
        raise ValueError(f"For ratios, null is a ratio such as 0.8 or 1.25, and cannot be {null!r}.")
    return float(np.log(float(null)))


def _hypothesis_note(linear_null: float, is_ratio: bool, alternative: str) -> str:
    null = np.exp(linear_null) if is_ratio else linear_null
    if alternative == "two-sided":
        return f"Each contrast is tested against {null:g}."
    return f"Tests and intervals are one-sided: the alternative is that a contrast is {alternative} than {null:g}."


def _check_sizes(means: Linearized, family_sizes: list[int], adjustment: str | None) -> None:
    """Raise if there would be too many contrasts in all, or in one family for its adjustment."""
    remedy = "Move some factors to by=, choose some levels with at=, or use method='control'."
    check_size(analyses_of(means.fits), sum(family_sizes), "contrasts", remedy)
    if adjustment in _LARGEST_FAMILY and max(family_sizes) > _LARGEST_FAMILY[adjustment]:
        raise ValueError(
            f"adjust={adjustment!r} takes up to {_LARGEST_FAMILY[adjustment]:,} contrasts at a time, and these are "
            f"{max(family_sizes):,}. Use adjust='holm'."
        )


def _families(
    method: str,
    alternative: str,
    comparisons: list[_Comparison],
    means: Linearized,
    contrasts: Linearized,
    errors: Array,
) -> list[Adjustment]:
    """An adjustment for each cell of ``by``, over those of its contrasts that have a positive standard error."""
    is_estimable = np.isfinite(means.estimate)
    ends = np.cumsum([len(each.contrasts.labels) for each in comparisons])
    families = []
    for comparison, rows in zip(comparisons, np.split(np.arange(len(errors)), ends[:-1]), strict=True):
        rows = rows[errors[rows] > 0]
        if len(rows):
            covariance = contrasts.take(rows).covariance if method == "mvt" else None
            n_means = int(is_estimable[comparison.rows].sum())
            families.append(Adjustment.of(method, rows, n_means, covariance, alternative))
    return families
