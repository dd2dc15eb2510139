"""The covariance structures of the MMRM. Each is one small function of its parameters, and all else is shared."""

from typing import ClassVar, Self

import numpy as np

from robustgee._data.panel.layout import Layout
from robustgee._data.panel.panel import Panel
from robustgee._estimators.mmrm.frames import Frames
from robustgee._messages import choose, number
from robustgee._pickling import pickled_as
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure

# A derivative is the imaginary part of the function at this imaginary step, which has no error from rounding.
_COMPLEX_STEP = 1e-30


def frames_of(layout: Layout) -> Frames:
    strata = layout.strata if isinstance(layout, Panel) else None
    return Frames.of(layout, np.zeros(layout.n_subjects, int) if strata is None else strata.code[layout.bounds[:-1]])


def _distances(places: Array) -> Array:
    """(F, 1, m, m): how far apart each two of the (F, m) places are."""
    return np.abs(places[:, None, :, None] - places[:, None, None, :])


class VisitCovariance(WorkingStructure):
    """A correlation matrix over the visits, with one variance or one for each visit.

    A fitted copy has a row of ``dep_params`` for each arm: first the variances, and then the parameters of the
    correlation. ``step`` is the typical time between visits.
    """

    #: The value of ``cov_struct``, and the structure's name in a sentence.
    name: ClassVar[str]
    words: ClassVar[str]
    #: Whether it has as many parameters whatever the number of visits.
    is_parsimonious: ClassVar[bool] = False

    def __init__(self, by_visit: bool = False) -> None:
        super().__init__()
        self.by_visit = by_visit
        self.step = 1.0

    def _correlations(self, values: Array, frames: Frames) -> Array:
        """(F, n, m, m): each frame's matrix, at each of its n rows of the (F, n, k) values of the parameters."""
        raise NotImplementedError

    def _first_correlations(self, neighbours: float, n_visits: int) -> Array:
        """Parameters under which neighbouring visits have about this correlation."""
        return np.array([neighbours])

    def n_variances(self, n_visits: int) -> int:
        """How many of an arm's parameters have the unit of a variance."""
        return n_visits if self.by_visit else 1

    def first_values(self, variances: Array, neighbours: float) -> Array:
        """An arm's starting values, from its variance at each slot and the correlation of neighbouring visits."""
        n_visits = len(variances)
        return np.append(variances[: self.n_variances(n_visits)], self._first_correlations(neighbours, n_visits))

    def _matrices(self, values: Array, frames: Frames) -> Array:
        n_variances = self.n_variances(frames.grid.n_visits)
        deviations = np.sqrt(values[:, :, :n_variances])
        correlations = self._correlations(values[:, :, n_variances:], frames)
        return deviations[:, :, :, None] * correlations * deviations[:, :, None, :]

    def matrices(self, values: Array, frames: Frames) -> Array:
        """(F, m, m): each frame's covariance, from the values of all the arms' parameters."""
        return self._matrices(values.reshape(frames.n_arms, 1, -1)[frames.arms], frames)[:, 0]

    def derivatives(self, values: Array, frames: Frames) -> Array:
        """(F, k, m, m): the derivatives of each frame's covariance in the k parameters of its arm."""
        of_frames = values.reshape(frames.n_arms, 1, -1)[frames.arms]
        steps = 1j * _COMPLEX_STEP * np.eye(of_frames.shape[2])
        return self._matrices(of_frames + steps, frames).imag / _COMPLEX_STEP

    def fitted(self, theta: Array, frames: Frames, unit: float) -> Self:
        """A copy with the estimates that theta gives, for a response that was measured in this unit."""
        values = theta.reshape(frames.n_arms, -1).copy()
        values[:, : self.n_variances(frames.grid.n_visits)] *= unit**2
        return self.with_values(dep_params=values)

    def estimate(self, layout: Layout, scores: Array, residuals: Array) -> Self:
        """Return the structure as it is, since only the MMRM's own iteration can estimate it."""
        return self

    def _fitted_correlations(self, frames: Frames) -> Array:
        matrices = self.matrices(self.dep_params, frames)
        deviations = np.sqrt(np.einsum("fii->fi", matrices))
        return matrices / deviations[:, :, None] / deviations[:, None, :]

    def working_matrix(self, layout: Layout, rows: Array) -> Array:
        frames = frames_of(layout)
        return frames.of_rows(self._fitted_correlations(frames), layout.subject[rows[:, 0]], rows)

    def whiten(self, layout: Layout, values: Array) -> Array:
        frames = frames_of(layout)
        return frames.whiten(self._fitted_correlations(frames), values.reshape(len(values), -1)).reshape(values.shape)

    whiten_in_order = whiten

    def n_params(self) -> int:
        return self.dep_params.size - 1

    def summary(self) -> str:
        if self.dep_params is None or not self.is_parsimonious:
            return self.in_words
        return f"{self.in_words}, and {self._describe(self.dep_params[:, -1])}"

    @property
    def in_words(self) -> str:
        if self.is_full_matrix:
            return self.words
        return f"{self.words}, with {'a variance for each visit' if self.by_visit else 'one variance'}"

    def _describe(self, values: Array) -> str:
        return f"correlation {', '.join(f'{value:.3f}' for value in values)}"


@pickled_as("mmrm.Unstructured")
class Unstructured(VisitCovariance):
    """The parameters are the matrix's own entries: its lower triangle, row by row."""

    name = "unstructured"
    words = "unstructured"
    is_full_matrix = True

    def n_variances(self, n_visits: int) -> int:
        return n_visits * (n_visits + 1) // 2

    def first_values(self, variances: Array, neighbours: float) -> Array:
        later, earlier = np.tril_indices(len(variances))
        return np.sqrt(variances[later] * variances[earlier]) * neighbours ** (later - earlier)

    def _matrices(self, values: Array, frames: Frames) -> Array:
        visits = frames.visits[0]
        later = np.maximum(visits, visits[:, None])
        return values[:, :, later * (later + 1) // 2 + np.minimum(visits, visits[:, None])]


@pickled_as("mmrm.Exchangeable")
class Exchangeable(VisitCovariance):
    """All pairs of visits have one correlation, which may be negative."""

    name = "exchangeable"
    words = "exchangeable (compound symmetry)"
    is_parsimonious = True

    def _correlations(self, values: Array, frames: Frames) -> Array:
        return np.where(_distances(frames.visits) == 0, 1, values[:, :, :, None])


@pickled_as("mmrm.Autoregressive")
class Autoregressive(VisitCovariance):
    """Visits that are d places apart have the correlation ``rho ** d``, whatever their times."""

    name = "ar1"
    words = "first-order autoregressive over the visits"
    is_parsimonious = True

    def _correlations(self, values: Array, frames: Frames) -> Array:
        # A negative number has no fractional powers, so its sign is taken out before a complex power is formed.
        signs = np.where(values.real < 0, -1, 1)[:, :, :, None]
        lags = _distances(frames.visits)
        return signs**lags * (signs * values[:, :, :, None]) ** lags

    def _describe(self, values: Array) -> str:
        return f"{super()._describe(values)} between neighbours"


@pickled_as("mmrm.SpatialExponential")
class SpatialExponential(VisitCovariance):
    """Times that are d steps apart have the correlation ``exp(-d / range)``. The parameter is the log of the range."""

    name = "sp_exp"
    words = "first-order autoregressive in continuous time"
    is_parsimonious = True

    def _correlations(self, values: Array, frames: Frames) -> Array:
        return np.exp(-_distances(frames.times) / self.step * np.exp(-values[:, :, :, None]))

    def _first_correlations(self, neighbours: float, n_visits: int) -> Array:
        return -np.log(-np.log([neighbours]))

    def _describe(self, values: Array) -> str:
        return f"{super()._describe(np.exp(-np.exp(-values)))} at times that are {number(self.step)} apart"


@pickled_as("mmrm.Toeplitz")
class Toeplitz(VisitCovariance):
    """There is a correlation for each number of places by which two visits are apart."""

    name = "toeplitz"
    words = "Toeplitz"

    def _correlations(self, values: Array, frames: Frames) -> Array:
        return np.insert(values, 0, 1, axis=2)[:, :, _distances(frames.visits)[0, 0]]

    def _first_correlations(self, neighbours: float, n_visits: int) -> Array:
        return neighbours ** np.arange(1, n_visits)


@pickled_as("mmrm.Antedependence")
class Antedependence(VisitCovariance):
    """Each two neighbouring visits have a correlation. Any other two have the product of those between them."""

    name = "antedependence"
    words = "first-order antedependence"

    def _correlations(self, values: Array, frames: Frames) -> Array:
        has_passed = frames.visits[0][:, None] > np.arange(values.shape[2])
        is_between = has_passed[:, None] != has_passed
        return np.where(is_between, values[:, :, None, None, :], 1).prod(axis=4)

    def _first_correlations(self, neighbours: float, n_visits: int) -> Array:
        return np.full(n_visits - 1, neighbours)


_NAMED = {
    kind.name: kind
    for kind in (Unstructured, Autoregressive, Toeplitz, Antedependence, Exchangeable, SpatialExponential)
}
# The names that R's mmrm has for these. A further h stands for a variance at each visit.
_OF_MMRM = {"us": Unstructured, "ar1": Autoregressive, "toep": Toeplitz, "ad": Antedependence, "cs": Exchangeable}


def named_structure(name: str, by_visit: bool) -> VisitCovariance:
    """The structure for a value of ``cov_struct``."""
    if not isinstance(name, str):
        raise TypeError(f"robust_mmrm takes cov_struct by name: one of {', '.join(map(repr, _NAMED))}.")
    if name.lower() == "independence":
        raise ValueError("An MMRM correlates the visits. For independence, use robust_gee, whose default that is.")
    short = name.lower().removesuffix("h")
    kind = _OF_MMRM.get(short) or _NAMED[choose("cov_struct", name, _NAMED)]
    return kind(by_visit or kind.is_full_matrix or short != name.lower())
