"""A fitted trial with its arms: how far each strategy shifts those who left, and what that does to the estimates."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from robustgee._analysis.analysis import Analysis
from robustgee._data.formula.factors import is_nested, stand_ins_for
from robustgee._inference.covariance.cov_types import BiasReduced
from robustgee._messages import suggest
from robustgee._numerics.linalg import covariance_root
from robustgee._reporting.leavers.planned import PlannedRows
from robustgee._reporting.leavers.strategies import Histories
from robustgee._typing import Array

# A rejected row keeps this weight, which leaves the solves enough digits.
_LEAST_WEIGHT = 1e-10
# A singular value of one visit's design is zero under this share of the largest.
_RANK_TOLERANCE = 1e-8
# A subject's leverage at one visit counts as at most this.
_MOST_LEVERAGE = 0.99
# A derivative in theta is a difference over this share of a draw's change.
_STEP = 1e-4
_NO_CHANGE = np.zeros(1)
# Speed only: draws are made in batches whose matrices have about this many entries.
_BATCH_ENTRIES = 500_000

_SWITCHED = "{arm!r} varies within subjects. Give arm= the arm that each subject was randomised to."


class Trial:
    """K subjects at m visits. All coefficients are the fit's r working ones, and ``design`` is (K, m, r)."""

    def __init__(self, analysis: Analysis, arm: str, reference: Hashable) -> None:
        self.analysis = analysis
        self.planned = planned = PlannedRows(analysis)
        self.arms, self.arm_labels = _arms(planned, arm, reference)
        self.reference = self.arm_labels.get_loc(reference)
        fit = analysis.fit
        study = analysis.study

        in_reference = planned.covariates[arm].iloc[np.argmax(self.arms == self.reference) * planned.shape[1]]
        as_reference = planned.covariates.copy()
        as_reference.loc[:, arm] = in_reference
        self._exog, self._effects = planned.designs(planned.covariates)
        self._reference_exog, self._reference_effects = planned.designs(as_reference)
        self.design = self._exog @ analysis.estimates.basis

        weights = np.maximum(fit.solution.weights, _LEAST_WEIGHT)
        self._added = planned.widen(study.by_row(fit.solution.judged_against[1] ** 2 * (1 / weights - 1)))
        # A rejected value may be of any size, so its prediction stands in for it.
        responses = np.where(fit.solution.weights > 0, fit.panel.endog, fit.solution.judged_against[0])
        self._responses = planned.widen(study.by_row(responses))
        self.leavers = np.flatnonzero(planned.has_left[:, -1])
        #: Speed only: the means of the cells that scenarios have asked for, with their gradients.
        self.averages: dict[Hashable, tuple[Array, Array]] = {}

    def _histories(self, subjects: Array) -> Histories:
        return Histories(self.planned.seen[subjects], self.planned.has_left[subjects], self._added[subjects])

    def _covariances(self, subjects: Array) -> list[Callable[[Array], Array]]:
        """These subjects' covariances in their own arms and in the reference arm, as functions of a change in theta."""
        strata = self.planned.strata
        model = self.analysis.fit.model
        pairs = ((self._effects, strata), (self._reference_effects, self._reference_strata))
        return [model.visit_covariances(None if z is None else z[subjects], codes[subjects]) for z, codes in pairs]

    @cached_property
    def _reference_strata(self) -> Array:
        """The strata that the subjects would have in the reference arm. They keep any that cross the arms."""
        strata = self.planned.strata
        of_reference = strata[self.arms == self.reference]
        if (of_reference == of_reference[0]).all():
            return np.broadcast_to(of_reference[0], strata.shape)
        if not np.isin(strata, of_reference).all():
            raise ValueError("Some subjects' covariance has no counterpart in the reference arm. Give cov_by= the arm.")
        return strata

    # The shifts

    @cached_property
    def _shifts(self) -> Array:
        """(5, leavers, m, 1 + r): each strategy's values less those under missing at random.

        The first column is the shift. It is linear in the coefficients, so the designs give its slopes as the others.
        """
        estimates = self.analysis.estimates
        columns = np.column_stack([estimates.params, estimates.basis])
        responses = self._responses[self.leavers, :, None] * np.eye(columns.shape[1])[0]
        own, reference = (
            (exog[self.leavers] @ columns, of(_NO_CHANGE))
            for exog, of in zip((self._exog, self._reference_exog), self._covariances(self.leavers), strict=True)
        )
        values = self._histories(self.leavers).completed(responses, own, reference)
        return values - values[0]

    @cached_property
    def has_arm_covariances(self) -> bool:
        own, reference = (of(_NO_CHANGE) for of in self._covariances(np.arange(len(self.arms))))
        return not np.allclose(own, reference, rtol=1e-12, atol=0)

    def shifts(self, strategies: Array) -> tuple[Array, Array]:
        """Under each subject's strategy: the (K, m) shifts, and the (m, r, r) slopes of their coefficients."""
        chosen = self._shifts[strategies[self.leavers], np.arange(len(self.leavers))]
        shifts = np.zeros(self.planned.shape)
        shifts[self.leavers] = chosen[:, :, 0]
        return shifts, self._projections[:, :, self.leavers] @ chosen[:, :, 1:].transpose(1, 0, 2)

    # The regression at each visit

    @cached_property
    def _projections(self) -> Array:
        """(m, r, K): at each visit, the matrix that gives the least-squares coefficients of the subjects' values."""
        return np.linalg.pinv(self.design.transpose(1, 0, 2), rcond=_RANK_TOLERANCE)

    @cached_property
    def _leverages(self) -> Array:
        return np.einsum("kjr,jrk->kj", self.design, self._projections)

    def regress(self, values: Array) -> tuple[Array, Array]:
        """The (m, r) coefficients of (K, m) values, and the (K, m, r) change in those when each subject is put in."""
        coefficients = np.einsum("jrk,kj->jr", self._projections, values)
        residuals = values - np.einsum("kjr,jr->kj", self.design, coefficients)
        deleted = residuals / (1 - np.minimum(self._leverages, _MOST_LEVERAGE))
        return coefficients, self._projections.transpose(2, 0, 1) * deleted[:, :, None]

    @cached_property
    def remainder(self) -> Array:
        """(m, r): what regressing the completed data at each visit adds to the fit's coefficients.

        That regression stands for the fit only if each visit has coefficients of its own. With one covariance for all
        arms it then adds nothing.
        """
        n_subjects, n_visits, n_coef = self.design.shape
        if self._leverages.sum() > n_coef + 0.5 or not self.has_arm_covariances:
            return np.zeros((n_visits, n_coef))
        everyone = np.arange(n_subjects)
        residuals = (self._responses - self._exog @ self.analysis.estimates.params)[:, :, None]
        cleaned = self._histories(everyone).expected(self._covariances(everyone)[0](_NO_CHANGE), residuals)
        return self.regress(cleaned[:, :, 0])[0]

    @cached_property
    def coef_influences(self) -> Array:
        """(K, r): the same change in the fit's coefficients, by one step. A subject with no response has none."""
        influences = BiasReduced().influences(self.analysis.fit)
        return np.pad(influences, ((0, len(self.arms) - len(influences)), (0, 0)))

    # Random imputations

    def draws(self, strategies: Array, n: int, seed: int) -> Array:
        """(n, K, m): responses for the missed visits. Each draw has its own theta and coefficients."""
        subjects = np.flatnonzero(~self.planned.seen.all(axis=1))
        n_visits = self.planned.shape[1]
        estimates = self.analysis.estimates
        histories = self._histories(subjects)
        functions = self._covariances(subjects)
        information = self.analysis.fit.model.variance_information()
        assert information is not None
        theta_root = covariance_root(information.observed_covariance())
        coef_root = covariance_root(self.analysis.fit.equation.naive)

        values = np.zeros((n, *self.planned.shape))
        generators = np.random.default_rng(seed).spawn(3)
        for batch in np.array_split(np.arange(n), min(n * len(subjects) * n_visits**2 // _BATCH_ENTRIES + 1, n)):
            changes = generators[0].normal(size=(len(batch), len(theta_root))) @ theta_root.T
            moves = generators[1].normal(size=(len(batch), len(coef_root))) @ coef_root.T
            params = estimates.params + (moves + changes @ information.coef_slopes) @ estimates.basis.T
            own, reference = (
                (exog[subjects] @ params[:, None, :, None], _moved_covariances(of, changes))
                for exog, of in zip((self._exog, self._reference_exog), functions, strict=True)
            )
            noise = generators[2].normal(size=(len(batch), 2, len(subjects), n_visits, 1)).swapaxes(0, 1)
            completed = histories.completed(self._responses[subjects, :, None], own, reference, noise)
            chosen = completed[strategies[subjects], :, np.arange(len(subjects)), :, 0]
            values[batch[:, None], subjects] = chosen.swapaxes(0, 1)
        return values


def _moved_covariances(of: Callable[[Array], Array], changes: Array) -> Array:
    """The covariances after each change in theta, in a form that is right to first order and stays definite.

    With D for the first-order change in V, it is ``(I + D inverse(V) / 2) V (I + D inverse(V) / 2)'``.
    """
    fitted = of(_NO_CHANGE)
    moves = (np.array([of(_STEP * change) for change in changes]) - fitted) / _STEP
    return fitted + moves + moves @ np.linalg.inv(fitted) @ moves / 4


def _arms(planned: PlannedRows, arm: str, reference: Hashable) -> tuple[Array, pd.Index]:
    """Each subject's arm as a number, and the arms' labels."""
    if arm not in planned.design.frame:
        raise ValueError(
            f"arm must be a column that the formula reads, not {arm!r}. {suggest(arm, planned.design.frame)}"
        )
    dataset = planned.dataset
    assert dataset.frame is not None
    if not is_nested(dataset.subject, pd.factorize(dataset.frame[arm])[0]):
        raise ValueError(_SWITCHED.format(arm=arm))
    for name in stand_ins_for(arm, dataset.frame[list(planned.design.frame)], dataset.subject)[:1]:
        raise ValueError(
            f"{name!r} changes in some arms and never in another, so it seems to carry the treatment, which those who "
            f"left would keep. Write it in the formula from {arm!r}, as in I((arm == 'drug') & (week > 0))."
        )
    codes, labels = pd.factorize(planned.covariates[arm], sort=True)
    codes = codes.reshape(planned.shape)
    labels = pd.Index(labels.tolist(), name=arm)
    if (codes != codes[:, :1]).any():
        raise ValueError(_SWITCHED.format(arm=arm))
    if reference not in labels:
        raise ValueError(f"The reference {reference!r} is not a level of {arm!r}. {suggest(reference, labels)}")
    return codes[:, 0], labels
