"""The one object that the results are a view of."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from statsmodels.genmod.families import Family

from robustgee._analysis.report import Report
from robustgee._analysis.study import REMOVED, Study, StudyFit
from robustgee._estimators.solution import State
from robustgee._estimators.specification import FitOptions
from robustgee._inference.cov_types import TYPES, CovarianceType, Sandwich, default_type
from robustgee._inference.covariance import Covariance
from robustgee._inference.fit import Fit
from robustgee._inference.hypotheses import HypothesisTest, quadratic_form, refer, wald
from robustgee._inference.resampling import Resampling
from robustgee._messages import NotAvailable, warn
from robustgee._typing import Array
from robustgee.cov_struct import WorkingStructure

# Exact degrees of freedom are worth this many multiplications, or this many contrasts for each coefficient.
_MOST_WORK, _CONTRASTS_PER_COEFFICIENT = 3e8, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class DropoutEstimates:
    """The logistic model of staying. ``left_out`` names the columns that its uncertain rows do not determine."""

    formula: str
    names: list[str]
    left_out: list[str]
    params: Array
    covariance: Array
    n_at_risk: int
    n_left: int

    @classmethod
    def of(cls, fit: StudyFit) -> Self | None:
        staying, terms = fit.panel.staying, fit.study.dataset.dropout
        if staying is None or terms is None:
            return None
        names, stays = [terms.names[column] for column in staying.model.columns], staying.attendance.stays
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
    """What is left of a solution without its rows. ``params = origin + basis @ coef``."""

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

    @classmethod
    def of(cls, fit: StudyFit) -> Self:
        solution, predictor = fit.solution, fit.panel.predictor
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
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    """A study, its fit and one covariance. ``df`` is each parameter's, and ``solved`` is None without the rows."""

    study: Study
    options: FitOptions
    resampling: Resampling
    constraints: tuple[str, ...]
    estimates: Estimates
    report: Report
    covariance: Covariance
    df: Array
    solved: Fit | None

    @classmethod
    def of(cls, fit: StudyFit, options: FitOptions, cov_type: CovarianceType | None, resampling: Resampling) -> Self:
        """Warns of all that the report cautions against."""
        report, covariance = Report.of(fit), (cov_type or default_type(fit)).estimate(fit, resampling)
        return cls(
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

    def under(self, cov_type: CovarianceType | None, resampling: Resampling | None = None) -> Self:
        """The same under another covariance, by default with the fit's own options for resampling."""
        if resampling is None and cov_type is self.cov_type:
            return self
        resampling = resampling or self.resampling
        covariance = (cov_type or default_type(self.fit)).estimate(self.fit, resampling)
        return replace(self, resampling=resampling, covariance=covariance, df=covariance.df_each(self.estimates.basis))

    def without_rows(self) -> Self:
        return replace(
            self, study=self.study.without_rows(), covariance=replace(self.covariance, leverage=None), solved=None
        )

    @property
    def fit(self) -> Fit:
        if self.solved is None:
            raise NotAvailable(REMOVED)
        return self.solved

    @property
    def cov_type(self) -> CovarianceType:
        return TYPES[self.covariance.name]

    @property
    def sandwich(self) -> Sandwich:
        return self.cov_type.without_refits(self.fit)

    @property
    def uses_t(self) -> bool:
        return bool(np.isfinite(self.df).any())

    @property
    def bse(self) -> Array:
        return self.covariance.errors(self.estimates.basis)

    def in_params(self, covariance: Covariance) -> Array:
        return self.estimates.basis @ covariance.matrix @ self.estimates.basis.T

    def errors(self, gradients: Array) -> Array:
        """The standard error for each row of derivatives in the parameters."""
        return self.covariance.errors(gradients @ self.estimates.basis)

    def df_of(self, gradients: Array) -> Array:
        """The degrees of freedom for each row of derivatives in the parameters."""
        basis, count = self.estimates.basis, len(gradients)
        if self.cov_type.large_sample:
            return np.full(count, self.covariance.df)
        if self.solved is not None and (
            count * self.solved.panel.n_subjects * basis.size < _MOST_WORK
            or count <= _CONTRASTS_PER_COEFFICIENT * len(basis)
        ):
            parts = np.array_split(gradients @ basis, count // 50 + 1)
            return np.concatenate([self.covariance.df_each(part) for part in parts])
        # Without the rows, or for very many contrasts of very many subjects: the least of the coefficients involved.
        return np.where(gradients != 0, self.df, self.df.max()).min(axis=1)

    @property
    def _df_is_lost(self) -> bool:
        return self.solved is None and not self.cov_type.large_sample

    def note_approximate_df(self, gradients: Array) -> None:
        if self._df_is_lost and (gradients != 0).sum(axis=1).max() > 1:
            warn("After remove_data() a contrast takes the fewest degrees of freedom among its coefficients.")

    def wald(self, name: str, null: str, effect: Array, gradients: Array) -> HypothesisTest:
        contrasts = gradients @ self.estimates.basis
        if not self._df_is_lost:
            return wald(name, null, effect, contrasts, self.covariance)
        self.note_approximate_df(np.abs(gradients).sum(axis=0, keepdims=True))
        form = quadratic_form(effect, contrasts @ self.covariance.matrix @ contrasts.T)
        return refer(name, null, form, len(gradients), float(self.df_of(gradients).min()))
