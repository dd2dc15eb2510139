"""The one object that the results are a view of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from robustgee._analysis.comparison import Comparison, classical_fit
from robustgee._analysis.report import Caution, SummaryText
from robustgee._analysis.study import REMOVED, Study, StudyFit
from robustgee._estimators.solution import State
from robustgee._estimators.specification import FitOptions
from robustgee._families.distribution import Distribution
from robustgee._inference.covariance.cov_types import TYPES, CovarianceType, Sandwich, Satterthwaite, default_type
from robustgee._inference.covariance.covariance import MOST_DF, Covariance
from robustgee._inference.covariance.joint import JointErrors
from robustgee._inference.covariance.resampling import Resampling
from robustgee._inference.fit import Fit
from robustgee._inference.testing.hypotheses import HypothesisTest, quadratic_form, refer, wald
from robustgee._messages import NotAvailable, warn, without_numpy_errors
from robustgee._numerics.runtime import blas_for
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure
from robustgee.exceptions import FitError

# Exact degrees of freedom for many contrasts are worth up to this many multiplications.
_MOST_MULTIPLICATIONS = 3e8
# They are computed whatever the cost for up to this many contrasts for each parameter.
_CONTRASTS_PER_PARAMETER = 10
# They are computed for at most this many contrasts at a time.
_CONTRASTS_PER_BATCH = 50

# Degrees of freedom under 1 are reported, beyond this allowance for rounding.
_LEAST_DF = 0.999


@dataclass(frozen=True, eq=False, kw_only=True)
class DropoutEstimates:
    """The estimates of the logistic model of staying in the study.

    The model is fitted to the visits at which staying is uncertain. ``left_out`` names the columns of its formula that
    those visits do not determine. ``n_at_risk`` counts the visits after which a subject could leave, and ``n_left``
    those after which one did.
    """

    formula: str
    names: list[str]
    left_out: list[str]
    params: Array
    covariance: Array
    n_at_risk: int
    n_left: int

    @classmethod
    def of(cls, fit: StudyFit) -> Self | None:
        """None if the fit has no dropout model."""
        staying = fit.panel.staying
        terms = fit.study.dataset.dropout
        if staying is None or terms is None:
            return None
        names = [terms.names[column] for column in staying.model.columns]
        stays = staying.attendance.stays
        return cls(
            formula=terms.design.formula,
            names=names,
            left_out=[name for name in terms.names if name not in names],
            params=staying.model.coef,
            covariance=staying.model.covariance,
            n_at_risk=len(stays),
            n_left=int((~stays).sum()),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """The parts of a solution that outlive its rows.

    The user's parameters follow from the working coefficients as ``params = origin + basis @ coef``.
    """

    params: Array
    origin: Array
    basis: Array
    scale: float
    family: Family
    structure: WorkingStructure
    tuning: float | None
    state: State
    converged: bool
    n_iter: int
    n_rows: int
    dropout: DropoutEstimates | None = None
    is_binary: bool = False
    log_likelihood: float | None = None
    n_subjects: int = 0

    @classmethod
    def of(cls, fit: StudyFit) -> Self:
        solution = fit.solution
        predictor = fit.panel.predictor
        return cls(
            params=predictor.params(solution.coef),
            origin=predictor.origin,
            basis=predictor.basis,
            scale=float(solution.scale),
            family=solution.family,
            structure=solution.structure,
            tuning=solution.tuning,
            state=solution.state.without_rows(),
            converged=bool(solution.converged),
            n_iter=solution.n_iter,
            n_rows=fit.panel.n_rows,
            dropout=DropoutEstimates.of(fit),
            is_binary=fit.study.dataset.is_zero_or_one,
            log_likelihood=fit.model.log_likelihood(),
            n_subjects=fit.panel.n_subjects,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    """A study, its fit and one covariance.

    ``df`` holds the degrees of freedom of each parameter. ``solved`` is the fit, or None once the rows are removed.

    Several methods take ``gradients``. Each row g of that is a contrast of the user's parameters, or the derivative of
    a function of them. In working coefficients it is the contrast ``l = basis' g``. A function that also involves the
    further parameters of the ``distribution`` has its derivatives in those in further columns.
    """

    study: Study
    options: FitOptions
    resampling: Resampling
    constraints: tuple[str, ...]
    estimates: Estimates
    report: SummaryText
    covariance: Covariance
    df: Array
    solved: Fit | None

    @classmethod
    def of(
        cls,
        fit: StudyFit,
        options: FitOptions,
        cautions: list[Caution],
        cov_type: CovarianceType | None,
        resampling: Resampling,
    ) -> Self:
        """Raise the fit's warnings, and estimate its covariance: the default one if ``cov_type`` is None."""
        cov_type = cov_type or default_type(fit)
        report = SummaryText.of(fit, cautions, has_model_df=isinstance(cov_type, Satterthwaite))
        covariance = cov_type.estimate(fit, resampling)
        analysis = cls(
            study=fit.study,
            options=options,
            resampling=resampling,
            constraints=fit.constraints,
            estimates=Estimates.of(fit),
            report=report,
            covariance=covariance,
            df=covariance.df_each(fit.panel.predictor.basis),
            solved=fit,
        )
        analysis._checked_df(analysis.df)
        return analysis

    def under(self, cov_type: CovarianceType | None, resampling: Resampling | None = None) -> Self:
        """The same fit under another covariance. Without ``resampling``, it keeps the present options for that."""
        if resampling is None and cov_type is self.cov_type:
            return self
        resampling = resampling or self.resampling
        with without_numpy_errors():
            covariance = (cov_type or default_type(self.fit)).estimate(self.fit, resampling)
            df = covariance.df_each(self.estimates.basis)
        return replace(self, resampling=resampling, covariance=covariance, df=self._checked_df(df))

    def without_rows(self) -> Self:
        """The analysis after ``remove_data()``. The leverage goes too, since it holds the design."""
        covariance = replace(self.covariance, leverage=None)
        report = replace(self.report, notes=self.notes, compares=False)
        estimates = replace(self.estimates, structure=self.estimates.structure._without_rows())
        return replace(
            self,
            study=self.study.without_rows(),
            estimates=estimates,
            report=report,
            covariance=covariance,
            solved=None,
        )

    @cached_property
    def classical(self) -> StudyFit:
        """The same model on the same rows, with no down-weighting."""
        with blas_for(len(self.study.names)):
            return classical_fit(self.study, self.options, self.fit, self.constraints)

    @cached_property
    def twin(self) -> Self:
        """That fit's analysis, under this covariance if it is the model's own, and otherwise under its default one."""
        return self.of(
            self.classical, self.options, [], self.cov_type if self.covariance.model_df else None, self.resampling
        )

    @cached_property
    def distribution(self) -> Distribution:
        """What the fit says about the response of a row, given no other rows."""
        return self.estimates.state.distribution(self.study.law, self.estimates.family)

    @cached_property
    def categories(self) -> pd.Index:
        """The values that the whole distribution has: the caller's labels, or else numbers, as integers if they are."""
        dataset = self.study.dataset
        values = self.distribution.whole.values
        if dataset.categories is not None:
            return dataset.categories[values.astype(int) - 1].rename(dataset.endog_name)
        are_integers = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
        return pd.Index(values.astype(np.int64) if are_integers else values, name=dataset.endog_name, copy=True)

    @cached_property
    def joint_errors(self) -> JointErrors:
        """The delta method for functions that involve the distribution's further parameters."""
        return JointErrors(self.fit, self.cov_type)

    @property
    def further_notes(self) -> list[str]:
        """The note that such functions do not get their errors from the results' own covariance, if they do not."""
        used = self.joint_errors.sandwich.name
        if used == self.cov_type.name:
            return []
        return [f"These errors are from cov_type={used!r}, since {self.cov_type.name!r} covers the slopes only."]

    @property
    def warnings(self) -> list[str]:
        """The report's cautions that apply under this covariance."""
        if self.covariance.model_df is not None:
            return self.report.cautions + self.df_cautions(self.df)
        return self.report.sandwich_cautions + self.report.cautions

    def df_cautions(self, df: Array) -> list[str]:
        """The warning that some of these degrees of freedom cannot be right, if they cannot."""
        n_rows = self.estimates.n_rows
        # A quantity with no variance at all has the most that there can be, which stands for the normal.
        is_too_many = (df > n_rows) & (df < MOST_DF / 2) & (self.covariance.model_df is not None)
        # Only where the errors have a variance to estimate do the rows limit the degrees of freedom.
        is_wrong = (df < _LEAST_DF) | (is_too_many & self.study.law.constant_spread)
        if not is_wrong.any():
            return []
        return [
            f"Some degrees of freedom are {df[is_wrong][0]:.3g}, from {n_rows} rows, so those tests and intervals "
            "cannot be trusted. The data say too little about the variances. Simplify the model, or test less at a "
            "time."
        ]

    def _checked_df(self, df: Array) -> Array:
        for message in self.df_cautions(df):
            warn(message)
        return df

    @property
    def notes(self) -> list[str]:
        """The report's notes, after any on the coefficients whose classical estimates differ much."""
        return self.classical_notes + self.report.notes

    @property
    def classical_notes(self) -> list[str]:
        if not self.report.compares:
            return []
        try:
            return Comparison.of(self.study, self.fit, self.classical, self.bse).notes()
        except FitError:
            return []

    @property
    def fit(self) -> Fit:
        """The fit with its rows. Raise if those were removed."""
        if self.solved is None:
            raise NotAvailable(REMOVED)
        return self.solved

    @property
    def cov_type(self) -> CovarianceType:
        return TYPES[self.covariance.name]

    @property
    def sandwich(self) -> Sandwich:
        """The covariance type, or the default sandwich in place of the jackknife or the bootstrap."""
        return self.cov_type.without_refits(self.fit)

    @property
    def uses_t(self) -> bool:
        """Whether the reference distribution is t, and not the normal."""
        return bool(np.isfinite(self.df).any())

    @property
    def bse(self) -> Array:
        """The standard errors of the parameters."""
        return self.covariance.errors(self.estimates.basis)

    def in_params(self, covariance: Covariance) -> Array:
        """The covariance matrix of the user's parameters, ``basis Cov basis'``."""
        return self.estimates.basis @ covariance.matrix @ self.estimates.basis.T

    def contrasts(self, gradients: Array) -> Array:
        """The contrast l for each row of ``gradients``."""
        if self._has_further(gradients):
            return self.joint_errors.contrasts(gradients)
        return gradients @ self.estimates.basis

    def _has_further(self, gradients: Array) -> bool:
        return gradients.shape[1] > len(self.df)

    def covariance_of(self, gradients: Array) -> Array:
        """The covariance ``L Cov L'`` of the rows of ``gradients``."""
        if self._has_further(gradients):
            return self.joint_errors.covariance_of(gradients)
        contrasts = self.contrasts(gradients)
        return contrasts @ self.covariance.matrix @ contrasts.T

    def errors(self, gradients: Array) -> Array:
        """The standard error ``sqrt(l' Cov l)`` for each row of ``gradients``."""
        if self._has_further(gradients):
            return self.joint_errors.errors(gradients)
        return self.covariance.errors(gradients @ self.estimates.basis)

    def df_of(self, gradients: Array) -> Array:
        """The degrees of freedom for each row of ``gradients``.

        A small-sample covariance has Satterthwaite's, from ``Covariance.df_each``. Without the rows, or for very many
        contrasts of very many subjects, each contrast takes the fewest among the parameters that it involves.
        """
        if self._has_further(gradients):
            return self.joint_errors.df_of(gradients)
        n_contrasts = len(gradients)
        if self.cov_type.large_sample:
            return np.full(n_contrasts, self.covariance.df)
        if self.cov_type.uses_leverage and not self._affords_exact_df(n_contrasts):
            return np.where(gradients != 0, self.df, self.df.max()).min(axis=1)
        batches = np.array_split(gradients @ self.estimates.basis, n_contrasts // _CONTRASTS_PER_BATCH + 1)
        return self._checked_df(np.concatenate([self.covariance.df_each(batch) for batch in batches]))

    def _affords_exact_df(self, n_contrasts: int) -> bool:
        if self.solved is None:
            return False
        basis = self.estimates.basis
        multiplications = n_contrasts * self.solved.panel.n_subjects * basis.size
        return multiplications < _MOST_MULTIPLICATIONS or n_contrasts <= _CONTRASTS_PER_PARAMETER * len(basis)

    @property
    def _lacks_leverage(self) -> bool:
        """Whether the degrees of freedom need the leverage, and that was removed with the rows."""
        return self.solved is None and self.cov_type.uses_leverage

    def note_approximate_df(self, gradients: Array) -> None:
        """Warn if some contrast involves several parameters, and its degrees of freedom can no longer be computed."""
        if self._lacks_leverage and (gradients != 0).sum(axis=1).max() > 1:
            warn("After remove_data() a contrast takes the fewest degrees of freedom among its coefficients.")

    def wald(self, name: str, null: str, effect: Array, gradients: Array) -> HypothesisTest:
        """The Wald test, ``W = effect' (L Cov L')^-1 effect``, where ``L = gradients @ basis``.

        Without the rows, the Wishart degrees of freedom are the fewest among the parameters that the test involves.
        """
        if self._has_further(gradients):
            statistic = quadratic_form(effect, self.covariance_of(gradients))
            return refer(name, null, statistic, len(gradients), self.joint_errors.wishart_df(gradients))
        contrasts = gradients @ self.estimates.basis
        if not self._lacks_leverage:
            test = wald(name, null, effect, contrasts, self.covariance)
            self._checked_df(np.array([test.df_denom]))
            return test
        # The test is approximate if its rows, taken together, involve several parameters.
        self.note_approximate_df(np.abs(gradients).sum(axis=0, keepdims=True))
        statistic = quadratic_form(effect, contrasts @ self.covariance.matrix @ contrasts.T)
        wishart_df = float(self.df_of(gradients).min())
        return refer(name, null, statistic, len(gradients), wishart_df)
