"""Marginal means, quantiles and chances of exceeding a value, from a fit that estimates the whole distribution.

Each is a property of a cell's distribution of responses, and so depends on the thresholds as well as the slopes.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from robustgee._analysis.analysis import Analysis
from robustgee._families.distribution import MOST_SCORES
from robustgee._inference.mixture import Mixture
from robustgee._messages import choose, level_label, listing, proportion, warn
from robustgee._pickling import pickled_as
from robustgee._reporting.estimates import Estimates, caveats
from robustgee._reporting.grid.averages import refuse_outer_factors, row_weights
from robustgee._reporting.grid.cells import Cells
from robustgee._reporting.grid.grid import Change, Grid
from robustgee._reporting.grid.variables import distinct_rows
from robustgee._reporting.linearized import Fits, Linearized, analyses_of, width_of
from robustgee._reporting.means.averaged import OverEffects
from robustgee._reporting.means.marginal import Plan, Request, Scale, Transform, table_of
from robustgee._reporting.means.quantities import capitalized, require_range, transformation_of
from robustgee._reporting.means.table import MarginalMeans
from robustgee._typing import Array


def cut_above(analysis: Analysis, above: object) -> int:
    """The position of the threshold that a response must pass in order to exceed the given value or category."""
    categories = analysis.categories
    name = analysis.study.dataset.endog_name
    if analysis.study.dataset.categories is not None:
        if not isinstance(above, Hashable) or above not in categories:
            raise ValueError(f"above must be one of the categories of {name!r} in the data: {listing(categories, 12)}.")
        cut = int(categories.get_loc(above))
    elif isinstance(above, Real) and np.isfinite(float(above)):
        cut = int(np.searchsorted(analysis.distribution.whole.values, float(above), side="right")) - 1
    else:
        raise ValueError(f"above must be one number, not {above!r}.")
    if not 0 <= cut < len(categories) - 1:
        raise ValueError(
            f"{'No' if cut >= 0 else 'Every'} response is above {level_label(above)}, so the fit says nothing about "
            f"that chance. Choose a value from {level_label(categories[0])} up to, but not including, "
            f"{level_label(categories[-1])}."
        )
    return cut


@dataclass(frozen=True)
class Target:
    """The mean, unless a ``quantile`` or the chance of being ``above`` a value is wanted, or the scale of the link."""

    on_link: bool = False
    above: object = None
    quantile: float | None = None

    @classmethod
    def checked(cls, analyses: list[Analysis], on_link: bool, above: object, quantile: float | None) -> Self:
        if quantile is not None:
            if above is not None or on_link:
                raise ValueError("A quantile is a value of the response, so it takes neither above nor scale='link'.")
            quantile = proportion("quantile", quantile)
        first = analyses[0]
        uses_positions = above is None and not on_link and first.study.dataset.categories is not None
        if uses_positions and not all(other.categories.equals(first.categories) for other in analyses):
            raise ValueError(
                "The imputed data sets have different categories, so their positions cannot be pooled. Use above=, or "
                "code the response as numbers."
            )
        return cls(on_link, above, quantile)

    def of(self, analysis: Analysis, mixture: Mixture) -> tuple[float, Array]:
        """The value for one distribution, with its gradient in the slopes and the thresholds."""
        cut = None if self.above is None else cut_above(analysis, self.above)
        if self.on_link:
            return mixture.linear(cut)
        if cut is not None:
            return mixture.chance_above(cut)
        if self.quantile is not None:
            return mixture.quantile(self.quantile, analysis.errors)
        return mixture.mean()

    def _event(self, analysis: Analysis) -> str:
        return f"{analysis.study.dataset.endog_name} > {level_label(self.above)}"

    @property
    def _centre(self) -> str:
        if self.quantile is None:
            return "mean"
        return "median" if self.quantile == 0.5 else f"{self.quantile:g} quantile"

    def name(self, analysis: Analysis) -> str:
        dataset = analysis.study.dataset
        if self.above is not None:
            prefix = f"{type(analysis.distribution.link).__name__.lower()} " if self.on_link else ""
            return f"{prefix}chance of {self._event(analysis)}"
        if self.on_link:
            return f"linear predictor of {dataset.endog_name}"
        position = "" if dataset.categories is None else " position"
        return f"{self._centre}{position} of {dataset.endog_name}"

    def interval_link(self, analysis: Analysis) -> links.Link | None:
        """The scale on which intervals are formed, if it is not that of the table. A quantile may be a value of 0."""
        distribution = analysis.distribution
        if self.on_link or (self.quantile is not None and distribution.whole.values[0] == 0):
            return None
        return distribution.interval_link if self.above is None else distribution.link

    def notes(self, analysis: Analysis) -> list[str]:
        """What a reader must know to interpret the figures."""
        if self.above is not None:
            return []
        if self.on_link:
            return ["The linear predictor has no intercept, so only its contrasts have a meaning."]
        categories = analysis.categories
        notes = []
        if analysis.study.dataset.categories is not None:
            labels = analysis.study.dataset.categories
            notes.append(f"The categories count as 1 ({labels[0]}) to {len(labels)} ({labels[-1]}).")
        is_score = len(categories) <= MOST_SCORES
        if self.quantile is not None and is_score:
            notes.append("These are mid-quantiles, which interpolate between the categories.")
        if self.quantile is None and not is_score:
            notes.append(
                "A mean takes each response at its value, so gross outliers pull it. quantile=0.5 resists them."
            )
        return notes

    def edge_notes(self, analysis: Analysis, estimates: Array) -> list[str]:
        """The warning that some quantile of a measurement is at an end of the data, as under a detection limit."""
        values = analysis.distribution.whole.values
        if self.quantile is None:
            return []
        lowest, highest = values[[0, -1]] if len(values) <= MOST_SCORES else values[[1, -2]]
        if not ((estimates <= lowest) | (estimates >= highest)).any():
            return []
        return [
            "Warning: some of these quantiles are at the lowest or the highest response, such as a detection limit. "
            "Their standard errors and intervals are not valid. Use above=, or another quantile."
        ]

    def ratios(self, analysis: Analysis) -> tuple[dict[str, str], str]:
        """The title of the contrasts on each ratio scale that has a meaning, and the advice for any other."""
        dataset = analysis.study.dataset
        advice = "For risk ratios and odds ratios, give marginal_means above= and its default scale."
        if self.on_link:
            if type(analysis.estimates.family.link) is not links.Logit:
                return {}, advice
            event = f"a higher {dataset.endog_name}" if self.above is None else self._event(analysis)
            return {"odds_ratio": f"Odds ratio of {event}"}, advice
        if self.above is not None:
            event = self._event(analysis)
            return {"ratio": f"Risk ratio of {event}", "odds_ratio": f"Odds ratio of {event}"}, advice
        transformation = transformation_of(analysis)
        if dataset.categories is not None or transformation is None or not transformation.keeps_ratios:
            return {}, f"{advice} A ratio of means or quantiles needs a response that is a plain column of numbers."
        return {"ratio": capitalized(f"{self._centre} ratio of {dataset.endog_name}")}, advice


@pickled_as("OrdinalMeans")
class DistributionMeans(MarginalMeans):
    """A table that knows which of its ratios have a meaning."""

    #: The title of the table of contrasts for each ``scale`` that has a meaning, and the refusal of any other.
    _ratio_titles: dict[str, str]
    _refusal: str

    def _on_linear_scale(self, scale: str) -> tuple[Linearized, str]:
        if scale == "difference":
            return super()._on_linear_scale(scale)
        if scale not in self._ratio_titles:
            raise ValueError(f"scale={scale!r} has no meaning for this table. {self._refusal}")
        title = self._ratio_titles[scale]
        means = self._means
        if means is None:  # These are log odds already.
            return self._shown, title
        if scale == "ratio":
            require_range(means.values <= 0, scale, "be positive")
            return means.mapped(np.log, np.reciprocal), title
        return means.mapped(special.logit, lambda chance: 1 / (chance * (1 - chance))), title


@dataclass(frozen=True, eq=False)
class _DistributionRequest(Request):
    """The averages are on the scale of the table as they are. All fits' gradients are padded to ``width``."""

    target: Target
    width: int
    #: For each fit whose random effects are to be averaged over, the way to do that.
    over_effects: dict[Analysis, OverEffects]

    @property
    def averages_predictors(self) -> bool:
        return False

    def averages(self, analysis: Analysis, change: Change | None = None) -> tuple[Array, Array]:
        grid = self.grids[analysis]
        mixtures = (_on_grid if self.is_equal else _over_rows)(grid, self.cells, change)
        values = np.full(len(self.cells), np.nan)
        gradients = np.zeros((len(self.cells), self.width))
        for cell, mixture in enumerate(mixtures):
            if np.isfinite(mixture.predictor).all():
                if analysis in self.over_effects:
                    mixture = self.over_effects[analysis].spread_out(mixture)
                values[cell], gradient = self.target.of(analysis, mixture)
                gradients[cell, : len(gradient)] = gradient
        if not self.is_equal and np.isnan(values).all():
            refuse_outer_factors(grid, [*self.cells.levels, *grid.values_from_at(self.cells.levels)])
        return values, gradients


def _on_grid(grid: Grid, cells: Cells, change: Change | None) -> Iterator[Mixture]:
    """Each cell's distribution at its mean row of the design."""
    matrix, gaps = grid.mean_rows(cells, change)
    predictors = matrix @ grid.analysis.estimates.params + grid.offset(by_row=False)
    predictors[gaps.any(axis=1)] = np.nan
    distribution = grid.analysis.distribution
    for cell in range(len(cells)):
        yield Mixture(distribution, matrix[[cell]], predictors[[cell]], np.ones(1))


def _over_rows(grid: Grid, cells: Cells, change: Change | None) -> Iterator[Mixture]:
    """Each cell's distribution over the data's rows, as if all of them were in that cell."""
    settings = cells.settings(grid.nesting, grid.values_from_at(cells.levels), grid.reference)
    others = [name for name in grid.variables.names if name not in settings.frame]
    codes, representatives = distinct_rows(grid.data, others)
    distinct = grid.data.iloc[representatives].reset_index(drop=True)
    weights = np.prod([np.ones(len(codes)), *row_weights(grid).values()], axis=0)
    offset = np.broadcast_to(grid.offset(by_row=True), len(codes))

    def design_at(setting: int) -> Array:
        frame = distinct.copy()
        for name, values in settings.frame.items():
            frame[name] = values.array.take(np.full(len(frame), setting))
        matrix, gaps = grid.design.rows(change(frame) if change else frame)
        matrix[gaps.any(axis=1)] = np.nan
        return matrix[codes]

    for position in settings.positions:
        of_cell = settings.weights[[position]]
        exog = np.vstack([design_at(setting) for setting in of_cell.indices])
        predictor = exog @ grid.analysis.estimates.params + np.tile(offset, of_cell.nnz)
        yield Mixture(grid.analysis.distribution, exog, predictor, np.kron(of_cell.data, weights / weights.sum()))


def distribution_means(
    fits: Fits, plan: Plan, scale: Scale, transform: Transform, above: object, quantile: float | None, averages: bool
) -> MarginalMeans:
    """The table of ``marginal_means`` or ``marginal_trends``, which ``averages`` over any random effects or not."""
    analyses = analyses_of(fits)
    if transform is not None:
        raise ValueError(
            "This fit needs no transformation, and its slopes are the same without one. Fit the response on its "
            "original scale, and leave transform out."
        )
    target = Target.checked(analyses, choose("scale", scale, ("response", "link")) == "link", above, quantile)
    if plan.slope is not None and quantile is not None:
        raise ValueError("A quantile has no smooth slope. Compare the quantiles at two values with marginal_means.")
    over_effects = {analysis: OverEffects.of(analysis) for analysis in analyses if averages}
    for message in over_effects[analyses[0]].cautions() if averages else []:
        warn(message)
        plan = replace(plan, conditions=[*plan.conditions, f"Warning: {message}"])
    link = analyses[0].distribution.link
    request = _DistributionRequest(
        plan.grids, plan.cells, link, plan.is_equal, False, plan.slope, target, width_of(analyses), over_effects
    )
    if analyses[0].study.law.links_mean:
        return table_of(fits, replace(plan, conditions=plan.conditions + analyses[0].further_notes), request)
    shown = Linearized.of(fits, request.averages if plan.slope is None else request.slopes)

    first = analyses[0]
    conditions = plan.conditions + target.notes(first) + first.further_notes
    notes = caveats(shown) + conditions
    title = capitalized(target.name(first))
    interval_link = None
    if plan.slope is None:
        conditions += target.edge_notes(first, shown.values)
        notes += target.edge_notes(first, shown.values)
        interval_link = target.interval_link(first)
    else:
        title = f"Slope in {plan.slope} of the {target.name(first)}"
    estimates = shown.estimate
    errors = shown.errors
    if interval_link is not None:
        name = type(interval_link).__name__
        notes.append(f"Intervals, and tests against zero, are formed on the scale of the {name} link.")
        errors = errors * np.abs(interval_link.deriv(estimates))
        estimates = interval_link(estimates)
    table = Estimates(plan.cells.index, estimates, errors, shown.df(), title, notes, interval_link)

    means = DistributionMeans(table, shown, None if target.on_link else shown, plan.n_by, conditions, plan.covariates)
    means._ratio_titles, means._refusal = target.ratios(first)
    if plan.slope is not None:
        means._ratio_titles = {}
        means._refusal = "Slopes are compared by their differences, so leave scale out."
    return means
