"""Contrasts among marginal means: their weights and labels, and their public table."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from math import comb, gcd, lcm
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from robustgee._messages import choose, level_label, listing, suggest
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, estimates
from robustgee._reporting.estimates import Repeatable
from robustgee._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Weights: TypeAlias = Sequence[float] | Array | Mapping[Hashable, float]
Named: TypeAlias = Literal["pairwise", "control", "consecutive", "poly"]
Method: TypeAlias = Named | Mapping[str, Weights] | Mapping[Hashable, float]

# The names of the degrees. As in emmeans, there are no contrasts above the sixth.
_NAMES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
# Values are equally spaced if their steps agree to this relative error, which allows for decimal fractions.
_SAME_STEP = 1e-9
# A number within a label, such as the 10 of "week 10".
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


class ContrastSet(NamedTuple):
    """The contrasts among some levels: each one's label, its weights on the levels, and any notes for the table."""

    labels: list[str]
    weights: sparse.csr_array
    notes: tuple[str, ...] = ()


def checked_method(method: Method, control: Hashable | None) -> Method:
    """The method in its standard spelling, or the dict of weights as it is."""
    if not (isinstance(method, Mapping) and method):
        method = choose("method", method, get_args(Named))
    if control is not None and method != "control":
        raise ValueError(
            "control names the level that method='control' compares with. Leave it out, or use that method."
        )
    return method


def most_contrasts(method: Method, n_levels: int) -> int:
    """A bound on the number of contrasts among so many levels."""
    if isinstance(method, Mapping):
        return len(method)
    return comb(n_levels, 2) if method == "pairwise" else n_levels - 1


def contrast_set(method: Method, levels: pd.Index, sign: str, control: Hashable | None) -> ContrastSet:
    """The contrasts of a method among the levels. ``sign`` stands between two levels in a label."""
    if isinstance(method, Mapping):
        return _custom_contrasts(method, levels)
    if method == "poly":
        labels, weights, note = polynomial_contrasts(levels)
        return ContrastSet(labels, sparse.csr_array(weights), (note,))

    positions = np.arange(len(levels))
    if method == "pairwise":
        earlier, later = np.triu_indices(len(levels), 1)
    elif method == "control":
        control_position = 0 if control is None else _position(control, levels)
        later = np.delete(positions, control_position)
        earlier = np.full(len(later), control_position)
    else:
        earlier = positions[:-1]
        later = positions[1:]
    names = _level_names(levels)
    labels = [f"{names[second]} {sign} {names[first]}" for first, second in zip(earlier, later, strict=True)]
    identity = sparse.csr_array(sparse.identity(len(levels)))
    return ContrastSet(labels, identity[later] - identity[earlier])


def _custom_contrasts(given: Mapping[Any, object], levels: pd.Index) -> ContrastSet:
    """The contrasts from a dict of named ones. A dict of numbers is a single contrast, by level."""
    if all(map(np.isscalar, given.values())):
        given = {"contrast": given}
    weights = np.array([_weights(contrast, levels) for contrast in given.values()])
    return ContrastSet([str(name) for name in given], sparse.csr_array(weights))


def _level_names(levels: pd.Index) -> list[str]:
    """The text of each level in a label. A number alone says nothing, so it follows its variable's name."""
    names_by_variable = []
    for position in range(levels.nlevels):
        values = levels.get_level_values(position)
        prefix = f"{values.name} " if values.dtype.kind in "fiub" else ""
        names_by_variable.append([prefix + level_label(value) for value in values])
    return [" ".join(parts) for parts in zip(*names_by_variable, strict=True)]


def _position(level: Hashable, levels: pd.Index) -> int:
    if level not in list(levels):
        raise ValueError(f"{level!r} is not one of the levels. {suggest(level, levels)}")
    return list(levels).index(level)


def _weights(given: object, levels: pd.Index) -> Array:
    """One contrast's weight on each level, from a list of them all or from a mapping of those that are not zero."""
    if isinstance(given, Mapping | pd.Series):
        by_level = dict(given)
        positions = [_position(level, levels) for level in by_level]
        weights = np.zeros(len(levels))
        weights[positions] = list(by_level.values())
    else:
        weights = np.asarray(given, dtype=float)
    if weights.shape != (len(levels),) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(f"A contrast needs a finite weight for each of the levels {list(levels)}, and not all zero.")
    return weights


@pickled_as("MarginalContrasts")
class MarginalContrasts(Repeatable):
    """The differences, ratios or odds ratios that :meth:`MarginalMeans.contrasts` returns.

    By default, differences are tested against 0, and ratios against 1.
    """

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw a forest plot of the contrasts, with ratios on a log scale.

        A dashed line marks any margin that the contrasts were tested against, and an arrow the open end of a
        one-sided interval.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.
        alpha : float
            The intervals have a confidence level of ``1 - alpha``.
        """
        interval = "simultaneous interval" if self._families else "interval"
        if self._alternative != "two-sided":
            interval = f"one-sided {interval}"
        label = f"{self._title} ({100 - 100 * alpha:g}% {interval})"
        frame = self.summary_frame(alpha)
        is_ratio = self._link is not None
        height = min(1.3 + 0.35 * len(frame), 20)
        margin = None
        if self._null:
            margin = np.exp(self._null) if is_ratio else self._null
        return canvas.draw(estimates.forest, ax, frame, label, is_ratio, margin, height=height)


def polynomial_contrasts(levels: pd.Index) -> tuple[list[str], Array, str]:
    """The label and the weights of each degree, and a note on how the levels were spaced and the weights scaled.

    Equally spaced levels get the smallest whole numbers, as in the published tables and in emmeans. Other levels have
    no such weights, and get those whose squares sum to 1.
    """
    if levels.nlevels > 1:
        raise ValueError("method='poly' takes one factor. Move the others to by=.")
    values = _values(levels)
    if values is None:
        _check_order(levels)
        weights = _whole_weights(np.arange(len(levels)))
        note = f"The polynomials take the levels as equally spaced, in the order {listing(levels, 12)}."
    elif np.allclose(np.diff(np.sort(values)), np.ptp(values) / (len(values) - 1), rtol=_SAME_STEP, atol=0):
        weights = _whole_weights(np.argsort(np.argsort(values)))
        note = f"The polynomials are in the values of {levels.name}, with the smallest whole numbers as weights."
    else:
        weights = np.array(_orthogonal(values), dtype=float)
        weights /= np.abs(weights).max(axis=1, keepdims=True)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        note = f"The polynomials are in the values of {levels.name}, with weights whose squares sum to 1."
    return list(_NAMES[: len(weights)]), weights, note


def _values(levels: pd.Index) -> Array | None:
    """The levels as distinct numbers, if they are numbers, times, or text that spells numbers. Otherwise None."""
    if levels.dtype.kind in "mM":
        return np.asarray((levels - levels.min()) / pd.Timedelta(days=1))
    try:
        values = np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        return None
    is_usable = values.ndim == 1 and np.isfinite(values).all() and len(np.unique(values)) == len(values)
    return values if is_usable else None


def _check_order(levels: pd.Index) -> None:
    """Raise if the labels are in alphabetical order, and that puts one like "week 10" before one like "week 2"."""
    labels = [str(level) for level in levels]
    if labels != sorted(labels):
        return
    for earlier, later in pairwise(labels):
        if _NUMBER.split(earlier) != _NUMBER.split(later):
            continue
        earlier_numbers = [float(number) for number in _NUMBER.findall(earlier)]
        later_numbers = [float(number) for number in _NUMBER.findall(later)]
        if earlier_numbers > later_numbers:
            raise ValueError(
                f"The levels of {levels.name!r} are in alphabetical order, with {earlier!r} before {later!r}, and "
                f"polynomials need their true order. Give it to marginal_means as at={{{levels.name!r}: [...]}}, which "
                "takes them as equally spaced, or code the levels as numbers."
            )


def _orthogonal(values: Array) -> list[Array]:
    """The orthogonal polynomials of each degree at the values, as exact fractions with a leading coefficient of 1.

    Multiplying one by x gives the next degree, which only has to be made orthogonal to the two before it.
    """
    x = np.array([Fraction(value) for value in values.tolist()])
    polynomials = [np.full(len(x), Fraction(1))]
    for _ in range(min(len(x) - 1, len(_NAMES))):
        polynomial = x * polynomials[-1]
        for lower in polynomials[-2:]:
            polynomial = polynomial - lower * (polynomial @ lower / (lower @ lower))
        polynomials.append(polynomial)
    return polynomials[1:]


def _whole_weights(ranks: Array) -> Array:
    """The polynomials in the ranks, each scaled to whole numbers with no common factor."""
    rows = []
    for polynomial in _orthogonal(ranks):
        denominator = lcm(*(weight.denominator for weight in polynomial))
        whole = [int(weight * denominator) for weight in polynomial]
        divisor = gcd(*whole)
        rows.append([weight // divisor for weight in whole])
    return np.array(rows, dtype=float)
