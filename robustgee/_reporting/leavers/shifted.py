"""The coefficients at each visit under an assumption about those who left, and linear functions of them.

At each visit they are the fit's own, plus the least-squares coefficients of the shifts. So no imputed value ever meets
a weight. The variance is that of a jackknife over the subjects, from one step for each.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from robustgee._data.inputs.columns import label
from robustgee._inference.testing.hypotheses import HypothesisTest, quadratic_form, refer
from robustgee._messages import choose, listing, suggest
from robustgee._numerics.linalg import gram
from robustgee._pickling import pickled_as
from robustgee._reporting.grid.averages import refuse_outer_factors
from robustgee._reporting.leavers.strategies import STRATEGIES
from robustgee._reporting.leavers.trial import Trial
from robustgee._reporting.linearized import Fits, Linearized, analyses_of
from robustgee._reporting.means.marginal import Request
from robustgee._typing import Array


def strategy_codes(trial: Trial, strategy: str | pd.Series) -> Array:
    """Each subject's place among the strategies."""
    names = list(STRATEGIES)
    subjects = trial.planned.subjects
    if not isinstance(strategy, pd.Series | Mapping):
        return np.full(len(subjects), names.index(choose("strategy", strategy, names)))
    given = pd.Series(strategy)
    if isinstance(given.index, pd.RangeIndex) and given.index.name is None and not given.index.isin(subjects).all():
        raise ValueError("strategy is indexed by position. Give a Series that is indexed by subject.")
    given = given.dropna()
    # The labels of the data's rows can pass for those of the subjects.
    is_by_row = len(strategy) >= len(trial.planned.dataset.endog) > len(subjects) and given.index.name != subjects.name
    if given.index.has_duplicates or is_by_row:
        raise ValueError("strategy has several entries for one subject. Give a Series that is indexed by subject.")
    places = given.index.get_indexer(subjects)
    lacking = trial.leavers[places[trial.leavers] < 0]
    if len(lacking):
        raise ValueError(
            f"strategy has no entry for {len(lacking)} of the subjects who left, such as "
            f"{label(subjects, lacking[0])}. Give a Series that is indexed by subject, with 'mar' for those who are "
            "missing at random."
        )
    codes, used = pd.factorize(given)
    return np.array([*(names.index(choose("strategy", name, names)) for name in used), 0])[np.append(codes, -1)[places]]


def delta_table(trial: Trial, delta: Mapping[Hashable, Any] | None) -> Array:
    """(arms, m): what ``delta`` adds at each visit after a subject has left."""
    arms = trial.arm_labels
    visits = trial.planned.dataset.visit_labels
    table = np.zeros((len(arms), len(visits)))
    if not isinstance(delta, Mapping | None):
        raise TypeError(f"delta must be a dict of arms and their shifts, like {{{arms.tolist()[-1]!r}: 2}}.")
    for arm, shifts in (delta or {}).items():
        if arm not in arms:
            raise ValueError(f"delta names {arm!r}, which is not a level of {arms.name!r}. {suggest(arm, arms)}")
        if isinstance(shifts, Mapping | pd.Series):
            shifts = _by_visit(trial, pd.Series(shifts))
        is_numeric = all(isinstance(shift, Real) and np.isfinite(float(shift)) for shift in np.ravel(shifts))
        if not (is_numeric and np.shape(shifts) in ((), (len(visits),))):
            raise ValueError(f"The delta of {arm!r} must be one number, or one for each of {listing(visits, 12)}.")
        table[arms.get_loc(arm)] = shifts
    return table


def _by_visit(trial: Trial, shifts: pd.Series) -> Array:
    """Shifts that are given by time or by the formula's label of the visit, with zero at the other visits."""
    planned = trial.planned
    readings = [
        shifts.reindex(visits, fill_value=0).to_numpy()
        for visits in (planned.dataset.visit_labels, planned.visits)
        if shifts.index.isin(visits).all()
    ]
    if not readings:
        raise ValueError(f"delta names visits that the data lack. They are {listing(planned.visits, 12)}.")
    if not np.array_equal(readings[0], readings[-1]):
        raise ValueError(
            f"The visits in delta could be values of {planned.dataset.visit_labels.name!r} or of "
            f"{planned.visit_column!r}, which differ. Give a list with a shift for each visit."
        )
    return readings[0]


@pickled_as("VisitCoefficients")
@dataclass(frozen=True, eq=False)
class VisitCoefficients:
    """The r working coefficients at each of m visits, side by side."""

    #: (m r,): how far they are from the fit's.
    changes: Array
    #: (K, m r): the subjects' contributions to their errors, whose squares sum to the variances.
    influences: Array
    #: (m r, r): their derivatives in the fit's coefficients, as far as the variance counts those.
    slopes: Array

    @classmethod
    def of(cls, trial: Trial, strategies: Array, deltas: Array, is_anchored: bool) -> Self:
        """The anchored variance holds the shifts fixed. The sampling variance lets them move with the coefficients."""
        shifts, of_shifts = trial.shifts(strategies)
        changes, influences = trial.regress(shifts + deltas[trial.arms] * trial.planned.has_left)
        slopes = (np.eye(changes.shape[1]) + of_shifts * (not is_anchored)).reshape(changes.size, -1)
        influences = influences.reshape(-1, changes.size) + trial.coef_influences @ slopes.T
        return cls((changes + trial.remainder).ravel(), jackknifed(influences), slopes)


def jackknifed(influences: Array) -> Array:
    """The subjects' influences as terms whose squares sum to the jackknife's variance."""
    return (influences - influences.mean(axis=0)) * np.sqrt(1 - 1 / len(influences))


@pickled_as("ShiftedLinearized")
@dataclass(frozen=True, eq=False)
class Shifted(Linearized):
    """Functions whose ``gradients`` are in the coefficients at each visit."""

    visits: VisitCoefficients

    def under(self, visits: VisitCoefficients) -> Self:
        """The same functions, which must be linear, of the coefficients under another assumption."""
        return replace(
            self, values=self.values + self.gradients @ (visits.changes - self.visits.changes), visits=visits
        )

    @property
    def influences(self) -> Array:
        return self.visits.influences @ self.gradients[0].T

    @property
    def covariance(self) -> Array:
        return gram(self.influences)

    @property
    def errors(self) -> Array:
        return np.linalg.norm(self.influences, axis=0)

    @property
    def unseen_shares(self) -> Array:
        return self._through_coefficients.unseen_shares

    @property
    def _through_coefficients(self) -> Linearized:
        basis = analyses_of(self.fits)[0].estimates.basis
        return Linearized(self.fits, self.values, self.gradients @ self.visits.slopes @ np.linalg.pinv(basis))

    def df(self) -> Array:
        """Those of the sandwich, for the contrast through which the fit's coefficients act."""
        return analyses_of(self.fits)[0].fit.leverage.df_each(self.gradients[0] @ self.visits.slopes)

    def joint_test(self, name: str, null: str) -> HypothesisTest:
        contrasts = self.gradients[0] @ self.visits.slopes
        df = analyses_of(self.fits)[0].fit.leverage.df_joint(contrasts)
        return refer(name, null, quadratic_form(self.values[0], self.covariance), len(contrasts), df)


def shifted_averages(fits: Fits, trial: Trial, coefficients: VisitCoefficients, request: Request) -> Shifted:
    """The cells' means under the assumption. Those of cells that do not name the visit are averaged over the visits."""
    grid = request.grids[trial.analysis]
    key = (*request.cells.levels, request.is_equal, *((name, *values) for name, values in grid.at.items()))
    if key not in trial.averages:
        trial.averages[key] = _averages(trial, request)
    values, gradients = trial.averages[key]
    return Shifted(fits, (values + gradients @ coefficients.changes)[None], gradients[None], coefficients)


def _over_subjects(trial: Trial, request: Request) -> tuple[Array, Array]:
    """Each cell's mean over all the subjects at its visit, with its row of the design. The fitted rows lack leavers."""
    planned = trial.planned
    grid = request.grids[trial.analysis]
    settings = request.cells.settings(grid.nesting, grid.values_from_at(request.cells.levels), grid.reference)
    refuse_outer_factors(grid, list(settings.frame))
    rows = []
    for setting in settings.frame.to_dict("records"):
        at_visit = planned.covariates[planned.covariates[planned.visit_column] == setting[planned.visit_column]]
        matrix, gaps = planned.design.rows(at_visit.assign(**setting))
        rows.append(np.where(gaps.any(), np.nan, matrix.mean(axis=0)))
    means = settings.average(np.array(rows))
    return means @ trial.analysis.estimates.params, means


def _averages(trial: Trial, request: Request) -> tuple[Array, Array]:
    """The fit's own means of the cells, and their gradients in the coefficients at each visit."""
    analysis = trial.analysis
    name = trial.planned.visit_column
    n_cells = len(request.cells)
    if name not in request.cells.levels:
        request = replace(request, cells=request.grids[analysis].cells([name, *request.cells.levels]))
    asked = request.cells.index.get_level_values(name)
    visits = trial.planned.visits.get_indexer(asked.tolist())
    if (visits < 0).any():
        raise ValueError(
            f"{name} = {asked[visits.argmin()]} is not a planned visit. Choose from "
            f"{listing(trial.planned.visits, 12)}."
        )
    values, rows = request.averages(analysis) if request.is_equal else _over_subjects(trial, request)
    contrasts = np.nan_to_num(rows) @ analysis.estimates.basis
    gradients = np.zeros((len(visits), trial.planned.shape[1], contrasts.shape[1]))
    gradients[np.arange(len(visits)), visits] = contrasts
    gradients = gradients.reshape(-1, n_cells, gradients[0].size)
    return values.reshape(-1, n_cells).mean(axis=0), gradients.mean(axis=0)
