"""The plots against time: the subjects' responses, and the share of subjects who are still in the study."""

from __future__ import annotations

from itertools import cycle, repeat
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from robustgee._inference.mixture import Mixture
from robustgee._inference.testing.reference import critical_value
from robustgee._plots.canvas import ALERT, COLOURS, MOST_POINTS, add_legend, dots, literal, thin
from robustgee._plots.scene import Abscissa, Scene
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The profiles of at most this many subjects are drawn.
_MOST_LINES = 150
# With more visits than this, fitted curves are averaged in bins of time, and the lines of retention have no markers.
_MOST_VISITS = 30


def profiles(ax: Axes, scene: Scene, x: Abscissa) -> None:
    """Draw each group's fitted curve, with the subjects' responses or, for a binary response, their proportions."""
    responses = scene.per_exposure(scene.panel.endog)
    for (label, in_group), colour in zip(scene.groups.items(), COLOURS, strict=False):
        _fitted_curve(ax, scene, x, in_group, responses, label, colour)
    if scene.is_binary:
        ax.set_title("Observed and fitted proportions")
    else:
        _subjects(ax, scene, x, responses)
    ax.set_ylabel(literal(_response_label(scene)))
    categories = scene.dataset.categories
    if categories is not None:
        ax.set_yticks(range(1, len(categories) + 1), [literal(category) for category in categories])
    x.label(ax)
    add_legend(ax)


def _response_label(scene: Scene) -> str:
    dataset = scene.dataset
    name = dataset.endog_name
    if scene.has_exposure:
        return f"{name} per unit of {dataset.sources.get('exposure', 'exposure')}"
    if not scene.is_binary and scene.panel.trials is None:
        return name
    if dataset.modelled_level is None:
        return f"Proportion with {name}"
    return f"Proportion with {name} = {dataset.modelled_level}"


def _visit_averages(scene: Scene, x: Abscissa, in_group: Array) -> sparse.csr_array:
    """The matrix that takes a value for each row to the group's weighted mean of those values at each visit."""
    bins = np.unique(x.bins(_MOST_VISITS)[in_group], return_inverse=True)[1]
    weights = scene.panel.relative_weights[in_group]
    shares = weights / np.bincount(bins, weights)[bins]
    rows = np.flatnonzero(in_group)
    return sparse.csr_array((shares, (bins, rows)), shape=(bins.max() + 1, scene.panel.n_rows))


def _fitted_curve(
    ax: Axes, scene: Scene, x: Abscissa, in_group: Array, responses: Array, label: str, colour: str
) -> None:
    """Draw a group's mean fitted value at each visit, with a pointwise 95% band from the delta method."""
    fit = scene.analysis.fit
    average = _visit_averages(scene, x, in_group)
    half_width = _half_widths(scene, average)
    times = average @ x.values
    curve = average @ scene.per_exposure(scene.mean)
    band = np.array([curve - half_width, curve + half_width])
    if not fit.law.links_mean:
        band = np.clip(band, responses.min(), responses.max())
    elif fit.law.has_edge:
        largest_mean = 1 if scene.is_binary and not scene.has_exposure else None
        band = np.clip(band, 0, largest_mean)

    of_group = f", {label}" if label else ""
    ax.fill_between(times, *band, color=colour, alpha=0.22, linewidth=0, zorder=2.5)
    ax.plot(times, curve, color=colour, linewidth=2.5, label=f"fitted{of_group}", zorder=3)
    if scene.is_binary:
        ax.plot(times, average @ responses, "o", color=colour, label=f"observed{of_group}", zorder=4)


def _half_widths(scene: Scene, average: sparse.csr_array) -> Array:
    analysis = scene.analysis
    panel = scene.panel
    predictor = analysis.fit.model.linear_predictor
    if scene.has_exposure:
        predictor = predictor - panel.predictor.offset
    rows = analysis.study.function.gradient(analysis.estimates.params, panel.predictor.exog)
    visits = [average[[visit]] for visit in range(average.shape[0])]
    mixtures = [
        Mixture(analysis.distribution, rows[each.indices], predictor[each.indices], each.data) for each in visits
    ]
    gradients = np.array([mixture.mean()[1] for mixture in mixtures])
    return critical_value(analysis.df_of(gradients), 0.05) * analysis.errors(gradients)


def _subjects(ax: Axes, scene: Scene, x: Abscissa, responses: Array) -> None:
    """Draw the responses of all the subjects, or of a random sample if there are too many subjects or rows."""
    panel = scene.panel
    most_subjects = min(_MOST_LINES, max(MOST_POINTS // panel.sizes.max(), 3))
    is_shown = np.isin(panel.subject, thin(np.arange(panel.n_subjects), most_subjects))
    _subject_lines(ax, scene, x, responses, is_shown)
    _ring_downweighted(ax, scene, x, responses, is_shown)
    ax.autoscale_view()
    _limit_response_axis(ax, scene, x, responses, is_shown)
    title = "Subject profiles"
    if most_subjects < panel.n_subjects:
        title += f" ({most_subjects} of {panel.n_subjects:,} subjects)"
    ax.set_title(title)


def _subject_lines(ax: Axes, scene: Scene, x: Abscissa, responses: Array, is_shown: Array) -> None:
    """Join each row to its subject's previous one along the axis. A subject with a single row gets a dot."""
    from matplotlib.collections import LineCollection

    panel = scene.panel
    points = np.column_stack([x.values, responses])
    opacity = 0.4 if panel.n_subjects < 60 else 0.22
    group = np.argmax(list(scene.groups.values()), axis=0)
    left_rows, right_rows = x.neighbours(panel, group)
    for in_group, colour in zip(scene.groups.values(), COLOURS, strict=False):
        is_drawn = is_shown & in_group
        is_joined = is_drawn[right_rows]
        segments = list(np.stack([points[left_rows[is_joined]], points[right_rows[is_joined]]], axis=1))
        ax.add_collection(LineCollection(segments, colors=colour, linewidths=0.7, alpha=opacity))
        is_alone = is_drawn & (panel.sizes == 1)[panel.subject]
        dots(ax, x.values[is_alone], responses[is_alone], colour)


def _ring_downweighted(ax: Axes, scene: Scene, x: Abscissa, responses: Array, is_shown: Array) -> None:
    """Put a ring around each down-weighted row. The lower its weight, the darker the ring."""
    from matplotlib.colors import to_rgb

    rows = np.flatnonzero(is_shown & scene.is_low)
    if not rows.size:
        return
    # The darkest comes first, because the legend shows the first.
    rows = rows[np.argsort(scene.weights[rows])]
    opacities = np.clip(1.2 - scene.weights[rows], 0, 1)
    colours = np.column_stack([np.tile(to_rgb(ALERT), (len(rows), 1)), opacities])
    ax.scatter(
        x.values[rows],
        responses[rows],
        26,
        "none",
        edgecolors=colours.tolist(),
        linewidths=1.1,
        label=scene.low_label,
        zorder=4,
    )


def _limit_response_axis(ax: Axes, scene: Scene, x: Abscissa, responses: Array, is_shown: Array) -> None:
    """Keep far outliers from squeezing the other responses into a line, and mark them at the edge of the axis.

    The bulk consists of the fitted values and of the responses whose weight is over a half. The axis extends beyond
    it by about the bulk's own range at most.
    """
    in_bulk = (scene.weights > 0.5) & is_shown
    bulk_limits = np.quantile(np.append(responses[in_bulk], scene.per_exposure(scene.mean)), [0, 1])
    bulk_range = np.ptp(bulk_limits)
    lowest = bulk_limits[0] - bulk_range
    highest = bulk_limits[1] + bulk_range
    is_beyond = is_shown & ((responses < lowest) | (responses > highest))
    if not is_beyond.any():
        return
    clipped = np.clip(responses, lowest, highest)
    times = x.values[is_beyond]
    ax.scatter(times, clipped[is_beyond], 30, ALERT, marker="d", label="beyond the axis", zorder=4)
    margin = 0.05 * bulk_range
    ax.set_ylim(clipped[is_shown].min() - margin, clipped[is_shown].max() + margin)


def retention(ax: Axes, scene: Scene) -> None:
    """Draw the percentage of each group's subjects who are still in the study at each visit.

    A subject is in the study up to its last row, and belongs to the group of that row.
    """
    panel = scene.panel
    last_rows = panel.bounds[1:] - 1
    n_visits = len(panel.visit_times)
    # Open markers of different shapes still show where two groups' lines coincide.
    markers = cycle("os^DvP") if n_visits <= _MOST_VISITS else repeat("")
    styles = zip(COLOURS, markers, cycle(("-", "--", ":")), strict=False)
    for (label, in_group), (colour, marker, dashes) in zip(scene.groups.items(), styles, strict=False):
        last_visits = panel.visit[last_rows[in_group[last_rows]]]
        n_subjects = len(last_visits)
        n_last_seen = np.bincount(last_visits, minlength=n_visits)
        n_remaining = np.cumsum(n_last_seen[::-1])[::-1]
        percent = 100 * n_remaining / max(n_subjects, 1)
        entry = f"{label} ({n_subjects} subjects)" if label else None
        ax.plot(
            panel.visit_times, percent, color=colour, marker=marker, fillstyle="none", linestyle=dashes, label=entry
        )
    ax.set(title="Who stays", ylabel="Subjects still in the study, %", ylim=(0, 103))
    scene.label_time(ax)
    add_legend(ax)
