"""The size of a two-arm trial, in closed form."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import integrate, stats

from robustgee._analysis.analysis import Analysis
from robustgee._data.inputs.visits import with_order_of_numbers
from robustgee._estimators.conditional.weights import DEFAULT_NORM
from robustgee._messages import NotAvailable, choose, listing, proportion, true_or_false, warn
from robustgee._pickling import pickled_as
from robustgee._plots import canvas, many
from robustgee._reporting.effects.table import random_structure
from robustgee._results.results import RobustGEEResults
from robustgee._statsmodels.formatting import frame_table
from robustgee._statsmodels.summary import Printed, Summary
from robustgee._typing import Array
from robustgee.cov_struct._serial import decayed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TESTS = {"last": "at the last visit", "slope": "in slope", "average": "averaged over the visits"}
_NUMBERS = ("integer", "floating")
# With this many subjects in the smaller arm, a t test has about 3 points less power than the normal distribution gives.
_FEWEST_FOR_NORMAL = 15


class ArmSizes(NamedTuple):
    control: float
    treated: float


def plan_trial(
    times: ArrayLike,
    cov: ArrayLike | RobustGEEResults,
    difference: float,
    test: Literal["last", "slope", "average"] = "last",
    retention: ArrayLike | None = None,
    allocation: float = 1,
    alpha: float = 0.05,
    alternative: Literal["two-sided", "one-sided", "larger", "smaller"] = "two-sided",
    robust: bool = True,
) -> TrialPlan:
    """Plan a trial of two arms with a continuous response, to be analysed by an MMRM or a mixed model.

    Parameters
    ----------
    times : array_like
        The times of the visits at which the response is modelled, in order.
    cov : array_like or results
        The covariance of a subject's responses at those times, or a pilot fit from which to take it. A DataFrame is
        put in the order of the numbers in its labels. A robust pilot gives the covariance of the bulk. A mixed model
        whose effects depend on time alone serves for any times.
    difference : float
        The treated arm minus the control. For slopes it is per unit of time.
    test : "last", "slope" or "average"
        What differs: the means at the last visit, the slopes of two straight lines, or the means averaged over the
        visits.
    retention : float or array_like, optional
        The share of the randomised who are still seen at each visit, or two rows of those, for the control and the
        treated arm. One number is the share at the last visit, to which it falls linearly in time from 1 at the first.
    allocation : float
        The number of treated subjects for each control.
    alpha : float
        The level of the test.
    alternative : "two-sided", "one-sided", "larger" or "smaller"
        "one-sided" is in the direction of the difference.
    robust : bool
        Whether the analysis is the default robust one, which needs a few more subjects than the classical.

    Examples
    --------
    >>> import numpy as np
    >>> import robustgee as rg
    >>> plan = rg.plan_trial([0, 2, 5], 50 + 50 * np.eye(3), 0.5, "slope", alternative="one-sided", robust=False)
    >>> np.ceil(plan.sample_size(power=0.8)).tolist()
    [196.0, 196.0]
    """
    tested = choose("test", str(test), _TESTS)
    sides = choose("alternative", alternative, ("two-sided", "one-sided", "larger", "smaller"))
    labels = pd.Index(np.ravel(times))
    if labels.dtype.kind not in "fiu" or not (np.diff(labels, prepend=-np.inf) > 0).all() or not len(labels):
        raise ValueError(f"times must be increasing numbers, not {times!r}.")
    if tested == "slope" and len(labels) < 2:
        raise ValueError("A slope needs at least two times.")
    if isinstance(difference, str) or not (np.isfinite(difference) and difference != 0):
        raise ValueError(f"difference must be a number other than 0, not {difference!r}.")
    if sides == ("smaller" if difference > 0 else "larger"):
        raise ValueError(
            f"alternative={sides!r} looks away from a difference of {difference:g}. Change one of the two."
        )
    if isinstance(allocation, str) or not 0 < allocation < np.inf:
        raise ValueError(f"allocation must be a positive number of treated subjects per control, not {allocation!r}.")

    visits = labels.to_numpy(float)
    analysis = getattr(cov, "_analysis", None)
    matrix = _checked(_in_order(cov, labels) if analysis is None else _of_pilot(cov, analysis, labels), len(visits))
    shares = np.array([1, allocation]) / (1 + allocation)
    retained = _retained(retention, visits)
    variances = [_variance_in_arm(visits, matrix, tested, of_arm) for of_arm in retained]
    efficiency = _efficiency() if true_or_false("robust", robust) else 1.0
    fit = f"robust, with an efficiency of {efficiency:.1%}" if robust else "classical"
    notes = [
        f"The difference is {difference:g} {_TESTS[tested]}, and the test is {sides} at the level {alpha:g}.",
        f"The fit is {fit}. Its variance is taken as known, the responses as normal, and dropout as completely at "
        "random.",
        *([] if analysis is None else [f"The pilot's warning: {text}" for text in analysis.warnings]),
    ]
    variance = float((variances / shares).sum() / efficiency)
    n_tails = 2 if sides == "two-sided" else 1
    return TrialPlan(float(difference), variance, shares, retained[:, -1], proportion("alpha", alpha), n_tails, notes)


def _in_order(cov: object, times: pd.Index) -> object:
    """A labelled table's rows and columns, in the order of the visits if their labels show one."""
    if not isinstance(cov, pd.DataFrame) or cov.index.nlevels > 1 or set(cov.index) != set(cov.columns):
        return cov
    visits = with_order_of_numbers(cov.index.to_series())
    if times.isin(cov.index).all():
        visits = times.to_series()
    elif cov.index.inferred_type in _NUMBERS or isinstance(visits.dtype, pd.CategoricalDtype):
        visits = visits.sort_values()
    return cov.loc[visits.tolist(), visits.tolist()]


def _of_pilot(pilot: object, analysis: Analysis, times: pd.Index) -> Array:
    """The fitted covariance at these times."""
    dataset = analysis.study.dataset
    if not analysis.study.law.constant_spread:
        raise ValueError("The formulas are for a Gaussian response. For counts or amounts, use the pilot's power().")
    if not analysis.estimates.structure.correlates:
        raise ValueError("The pilot takes a subject's visits as independent. Fit it with robust_mmrm.")
    name = _time_of_random_effects(analysis)
    if name is not None:
        return _of_random_effects(analysis, pd.DataFrame({name: times}))
    try:
        table: pd.DataFrame = pilot.cov_within  # type: ignore[attr-defined]
    except NotAvailable:
        if analysis.solved is None:
            raise
        raise ValueError(
            "The pilot's subjects share no one covariance over planned visits. Fit it with robust_mmrm."
        ) from None
    if table.index.nlevels > 1:
        raise ValueError("The pilot has a covariance for each arm. Give the one to plan with, as cov_within.loc[arm].")
    if (_counts_visits(analysis) or table.index.inferred_type not in _NUMBERS) and len(table) == len(times):
        return table.to_numpy()
    if _counts_visits(analysis):
        raise ValueError(
            f"The pilot knows only the order of its visits, so the plan needs a time for each of the {len(table)}. For "
            "only some of them, give cov as a matrix."
        )
    known = pd.Index(dataset.visit_times)
    if not times.isin(known).all():
        raise ValueError(
            f"The pilot has a covariance only at the times {listing(f'{time:g}' for time in known)}, which are its "
            "time=. Use those, or give cov as a matrix."
        )
    places = known.get_indexer(times)
    return table.to_numpy()[np.ix_(places, places)]


def _counts_visits(analysis: Analysis) -> bool:
    """Whether the fit knows only the order of the visits: it has no times, or they are text or categories."""
    dataset = analysis.study.dataset
    return not dataset.has_time or dataset.visit_labels.dtype.kind not in "fiumM"


def _time_of_random_effects(analysis: Analysis) -> Hashable | None:
    """The column of the times, if the pilot is a mixed model whose covariance follows from those alone."""
    dataset = analysis.study.dataset
    if dataset.design is None or dataset.random is None or not dataset.random.designs or dataset.levels is not None:
        return None
    structure = random_structure(analysis)
    counts_visits = _counts_visits(analysis)
    if structure.error_spread is not None or (structure.serial and counts_visits):
        return None
    read = {column for design in dataset.random.designs if design for column in design.frame}
    if not read or (not counts_visits and read == {dataset.visit_labels.name}):
        return dataset.visit_labels.name
    if dataset.has_time:
        return None
    # The one variable of the slopes is taken for the time if it rises with each of a subject's rows.
    assert dataset.frame is not None
    column = dataset.frame[read.pop()]
    if read or column.dtype.kind not in "fiu" or (column.groupby(dataset.subject).diff() <= 0).any():
        raise ValueError("The pilot does not say which column is its time. Fit it with time=, or with robust_mmrm.")
    return column.name


def _of_random_effects(analysis: Analysis, frame: pd.DataFrame) -> Array:
    """``Z G Z'`` plus the covariance of the errors, at the times in the frame's one column."""
    random = analysis.study.dataset.random
    assert random is not None
    structure = random_structure(analysis)
    times = frame.to_numpy(float)
    design = np.hstack([each.transform(frame)[0] if each else np.ones_like(times) for each in random.designs])
    errors = np.eye(len(times))
    if structure.serial:
        errors = np.where(errors, 1, decayed(structure.dep_params, np.abs(times - times.T) / structure.step))
    return design @ structure.covariance @ design.T + structure.variance * errors


def _checked(cov: object, n_visits: int) -> Array:
    matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    if matrix.shape != (n_visits, n_visits):
        raise ValueError(
            f"cov must be a pilot fit, or a {n_visits} by {n_visits} matrix, but has shape {matrix.shape}."
        )
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError("cov must be symmetric and positive definite. Leave out any visit that has no variance.")
    return matrix


def _retained(retention: ArrayLike | None, times: Array) -> Array:
    """(2, m): the share of each arm that is seen at each visit."""
    shares = np.asarray(1 if retention is None else retention, dtype=float)
    if shares.ndim == 0:
        shares = np.interp(times, times[[0, -1]], [1, float(shares)])
    is_valid = shares.shape in ((len(times),), (2, len(times))) and (shares > 0).all() and (shares <= 1).all()
    if not (is_valid and (np.diff(shares) <= 0).all()):
        raise ValueError(
            f"retention must be shares above 0 and at most 1 that never rise: one for each of the {len(times)} visits, "
            "or one for the last."
        )
    return np.broadcast_to(shares, (2, len(times)))


def _variance_in_arm(times: Array, covariance: Array, test: str, retained: Array) -> float:
    """``c' I^-1 c`` for one subject, where I is the sum of ``p_k X_k' V_k^-1 X_k`` over the patterns of dropout.

    Row j of the whitened design depends on no later visit. So it counts for the share that is still seen at visit j.
    """
    design = np.column_stack([np.ones(len(times)), times - times.mean()]) if test == "slope" else np.eye(len(times))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), design)
    information = whitened.T @ (retained[:, None] * whitened)
    contrast = design.mean(axis=0) if test == "average" else np.eye(design.shape[1])[-1]
    return float(contrast @ np.linalg.solve(information, contrast))


def _efficiency() -> float:
    """The default norm's efficiency for normal errors, ``E[z psi]^2 / E[psi^2]``."""
    z = np.linspace(-8, 8, 3201)
    psi = DEFAULT_NORM.psi(z)
    density = stats.norm.pdf(z)
    return float(integrate.trapezoid(z * psi * density, z) ** 2 / integrate.trapezoid(psi**2 * density, z))


@pickled_as("TrialPlan")
class TrialPlan(Printed):
    """The sample size and the power of a planned trial, as :func:`plan_trial` returns them."""

    def __init__(
        self,
        difference: float,
        variance: float,
        shares: Array,
        completing: Array,
        alpha: float,
        n_tails: int,
        notes: list[str],
    ) -> None:
        """With n subjects in all, the estimate has the variance ``variance / n``. Each arm has a share of them."""
        self._difference = difference
        self._variance = variance
        self._shares = shares
        self._completing = completing
        self._limit = stats.norm.isf(alpha / n_tails)
        self._alpha = alpha
        self._n_tails = n_tails
        self._notes = notes

    def _total(self, power: float) -> float:
        if not proportion("power", power) > self._alpha:
            raise ValueError(f"power must be above the level of the test, which is {self._alpha:g}.")
        return float(self._variance * ((self._limit + stats.norm.ppf(power)) / self._difference) ** 2)

    def _cautions(self, total: float) -> list[str]:
        if (total * self._shares * self._completing).min() >= _FEWEST_FOR_NORMAL:
            return []
        return [
            f"Fewer than {_FEWEST_FOR_NORMAL} subjects would complete an arm, so the normal distribution overstates "
            "the power. Check it by simulation, with the power() of a pilot fit."
        ]

    def sample_size(self, power: float = 0.8) -> tuple[float, float]:
        """Compute the numbers to randomise to the control and to the treated arm. Round them up.

        Parameters
        ----------
        power : float
            The chance of detecting the difference.
        """
        total = self._total(power)
        for message in self._cautions(total):
            warn(message)
        return ArmSizes(*(total * self._shares).tolist())

    def power(self, n: ArrayLike) -> float | Array:
        """Compute the power.

        Parameters
        ----------
        n : float or array_like
            The number of subjects who are randomised, in both arms together.
        """
        sizes = np.asarray(n, dtype=float)
        if not (sizes > 0).all():
            raise ValueError(f"n must be a positive number of subjects, not {n!r}.")
        shift = abs(self._difference) * np.sqrt(sizes / self._variance)
        power = stats.norm.cdf(shift - self._limit) + (self._n_tails - 1) * stats.norm.cdf(-shift - self._limit)
        return power if sizes.ndim else float(power)

    def summary_frame(self) -> pd.DataFrame:
        """For some usual powers, give the difference, its standard error, and the whole subjects in each arm."""
        powers = pd.Index([0.8, 0.85, 0.9, 0.95], name="power")
        sizes = np.ceil(np.outer(powers.map(self._total), self._shares)).astype(int)
        errors = np.sqrt(self._variance / powers.map(self._total))
        table = {"coef": self._difference, "std err": errors, "control": sizes[:, 0], "treated": sizes[:, 1]}
        return pd.DataFrame(table | {"subjects": sizes.sum(axis=1)}, powers)

    def summary(self) -> Summary:
        """Format that table and the plan's assumptions for printing."""
        cautions = [f"Warning: {message}" for message in self._cautions(self._total(0.8))]
        return Summary([frame_table(self.summary_frame(), "Subjects to randomise")], self._notes + cautions)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the power against the number of subjects.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.
        """
        sizes = np.linspace(0.02, 1, 100) * self._total(0.99)
        return canvas.draw(many.power_curves, ax, sizes, {"By the normal distribution": self.power(sizes)}, {})
