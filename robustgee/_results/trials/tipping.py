"""The shift of those who left at which a result stops, or starts, being significant.

A contrast is linear in the shifts d of the arms, and so is each subject's influence on it. Its variance is then
quadratic in d, and the tipping point is a root of ``(estimate + slope d)^2 = t^2 variance(d)``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustgee._inference.testing.reference import critical_value, two_sided
from robustgee._messages import level_label
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, publication
from robustgee._reporting.leavers.shifted import jackknifed
from robustgee._reporting.leavers.trial import Trial
from robustgee._reporting.means.contrasts import MarginalContrasts
from robustgee._reporting.means.table import MarginalMeans
from robustgee._reporting.publication.effects import (
    EffectScale,
    EffectTable,
    at_in_words,
    compared,
    effect_columns,
    response_of,
    warnings_in,
)
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The map reaches this many times the tipping point, and at least as far as moves the estimate by a standard error.
_REACH = 2.0
_GRID_POINTS = 121


@pickled_as("TippingPoint")
class TippingPoint(EffectTable):
    """Each treated arm's effect as the scenario has it, and the further shift at which its p-value equals alpha."""

    _alpha: float
    _arms: pd.Index
    _reference: str
    #: For each contrast, its coefficients on 1, on its arm's shift and on the reference's, and their covariance.
    _slopes: Array
    _covariances: Array

    @property
    def delta(self) -> float | pd.Series:
        """The tipping shift, or a Series of them by arm if several are treated. It is NaN if no shift is enough."""
        shifts = self._further["delta"].set_axis(self._arms)
        return float(shifts.iloc[0]) if len(shifts) == 1 else shifts

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Figure:  # type: ignore[override]
        """Map the p-value over the shifts of a treated arm and of the reference, with a line where it equals alpha.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Axes for each treated arm. The default is a new figure.
        """
        axes = canvas.panels(ax, len(self._arms), 3.6, "treated arm", width=5.2)
        for place, (each, delta) in enumerate(zip(axes, self._further["delta"], strict=True)):
            slopes = self._slopes[place]
            least = self._errors[place] / (np.abs(slopes[1:]).max() or 1)
            reach = _REACH * np.fmax(abs(delta), least)
            shifts = np.linspace(-reach, reach, _GRID_POINTS)
            points = np.stack(np.broadcast_arrays(1, shifts, shifts[:, None]), axis=2)
            errors = np.sqrt(np.einsum("rta,ab,rtb->rt", points, self._covariances[place], points))
            pvalues = two_sided(points @ slopes / errors, self._df[place])
            labels = (level_label(self._arms[place]), self._reference)
            figure = canvas.draw(publication.tipping_map, each, shifts, pvalues, self._alpha, delta, labels)
        return figure


def tipping_point(
    trial: Trial,
    means: MarginalMeans,
    contrasts: MarginalContrasts,
    at: Mapping[str, object],
    alpha: float,
    notes: list[str],
) -> TippingPoint:
    tested = contrasts._tested
    assert tested is not None
    gradients = tested.gradients[0]
    reference = trial.arm_labels[trial.reference]
    arms = means.params.index.drop(reference)

    # What a shift of 1 in each arm does to each contrast, and to the subjects' influences on it.
    changes = {}
    influences = {}
    for arm in (*arms, reference):
        of_arm = trial.planned.has_left * (trial.arms == trial.arm_labels.get_loc(arm))[:, None]
        change, of_subjects = trial.regress(1.0 * of_arm)
        changes[arm] = gradients @ change.ravel()
        influences[arm] = jackknifed(of_subjects.reshape(-1, change.size)) @ gradients.T
    slopes = []
    covariances = []
    for place, arm in enumerate(arms):
        slopes.append([tested.estimate[place], changes[arm][place], changes[reference][place]])
        terms = np.array([each[:, place] for each in (tested.influences, influences[arm], influences[reference])])
        covariances.append(terms @ terms.T)
    limits = critical_value(contrasts._df, alpha)
    deltas = list(map(_root, np.array(slopes), covariances, limits))

    scale = EffectScale("difference", {})
    comparison = compared(str(arms.name), arms.tolist(), reference)
    title = f"{response_of(trial.analysis, scale, {})}{at_in_words(at, {})}: {comparison}"
    meaning = (
        f"The tipping shift makes the p-value {alpha:g} when it is added to the values of those who left that arm, at "
        "each visit after they left."
    )
    if (np.abs(tested.estimate) < limits * tested.errors).any():
        meaning += " Where the p-value is above that already, it is the shift that would gain significance."
    if np.isnan(deltas).any():
        meaning += " None means that no shift does so."
    table = TippingPoint(
        effect_columns(contrasts).assign(delta=deltas),
        scale,
        "Difference",
        f"{title}, with the tipping point",
        [meaning, *notes, *warnings_in(contrasts)],
        "Arm",
        [(level_label(arm), row) for row, arm in enumerate(arms)],
    )
    table._alpha = alpha
    table._arms = arms
    table._reference = level_label(reference)
    table._slopes = np.array(slopes)
    table._covariances = np.array(covariances)
    return table


def _root(slopes: Array, covariance: Array, limit: float) -> float:
    """The smallest shift of the treated arm at which the estimate, with its present sign, is so many errors from 0."""
    estimate, slope = slopes[:2]
    form = np.outer(slopes, slopes) - limit**2 * covariance
    if not np.isfinite(form).all():
        return np.nan
    roots = np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]])
    roots = roots[np.isreal(roots)].real
    roots = roots[(estimate + slope * roots) * estimate > 0]
    return float(min(roots, key=abs, default=np.nan))
