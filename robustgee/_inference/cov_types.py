"""The ways to estimate the covariance of the coefficients: a class for each, and the table of their names."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from robustgee._data.panel import Panel
from robustgee._estimators.solution import Equation
from robustgee._inference import resampling
from robustgee._inference.covariance import Covariance
from robustgee._inference.fit import Fit
from robustgee._inference.leverage import Leverage
from robustgee._inference.resampling import Resampling
from robustgee._messages import choose, warn
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Fay and Graubard's (2001) cap on a subject's share of the information.
_FAY_GRAUBARD_CAP = 0.75
# Morel, Bokossa and Neerchal's (2003) cap on the weight of the model-based covariance.
_MOREL_CAP = 0.5
# Kackar and Harville's allowance is a second-order term, and is not believed beyond doubling an influence.
_MOST_ALLOWANCE = 0.5


class CovarianceType(ABC):
    name: ClassVar[str]
    description: ClassVar[str]
    #: Whether it is referred to the normal and chi-square, as in statsmodels.
    large_sample: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, fit: Fit, options: Resampling) -> Covariance: ...

    @abstractmethod
    def without_refits(self, fit: Fit) -> "Sandwich":
        """The type for tests that evaluate other equations than the fit's own."""

    def reference(self, covariance: Covariance) -> str:
        if covariance.df_share != 1:
            return (
                f"t with {covariance.df_share:g} times Satterthwaite's degrees of freedom. That factor, and one that "
                "enlarges the standard errors in small samples, were fitted by simulation"
            )
        if not self.large_sample:
            return "t with Satterthwaite degrees of freedom"
        if np.isfinite(covariance.df):
            return "t with the residual degrees of freedom"
        return "the normal, which needs many subjects"


class Sandwich(CovarianceType):
    """The sum of the squares of the subjects' influences."""

    #: Whether it allows for each subject's leverage, and whether it takes the working model as right.
    corrected: ClassVar[bool] = True
    model_based: ClassVar[bool] = False

    def estimate(self, fit: Fit, options: Resampling) -> Covariance:
        return self.covariance(fit)

    def without_refits(self, fit: Fit) -> "Sandwich":
        return self

    def covariance(self, fit: Fit) -> Covariance:
        return Covariance(self.name, gram(self.influences(fit)), None if self.large_sample else fit.leverage)

    def influences(self, fit: Fit) -> Array:
        """(K, r): each subject's contribution to the error of the coefficients."""
        scores, absorbed = self._scores(fit), fit.equation.absorbed
        if self.corrected and absorbed is not None:
            scores = scores / (1 - absorbed)[:, None]
        return scores @ invert(self.bread(fit.equation)).T

    def bread(self, equation: Equation) -> Array:
        return equation.bread if self.large_sample else equation.steady_bread()

    def _scores(self, fit: Fit) -> Array:
        return fit.equation.subject_scores


class Robust(Sandwich):
    name, description = "robust", "the plain sandwich"
    large_sample, corrected = True, False


class Naive(Sandwich):
    name, description = "naive", "model-based, valid only if the working structure is right"
    large_sample, corrected, model_based = True, False, True

    def covariance(self, fit: Fit) -> Covariance:
        if fit.panel.dropout_weights is not None:
            raise ValueError("Dropout weights have no model-based covariance. Use the default cov_type, or 'robust'.")
        matrix = (fit.equation.naive + fit.equation.naive.T) / 2 / fit.solver.naive_replication(fit.panel)
        return Covariance(self.name, matrix, df=fit.solver.naive_df(fit.panel))

    def bread(self, equation: Equation) -> Array:
        return equation.model_based().bread


class BiasReduced(Sandwich):
    name, description = "bias_reduced", "Mancl and DeRouen's corrected sandwich"
    large_sample = True

    def _scores(self, fit: Fit) -> Array:
        return fit.leverage.adjust(fit.equation.subject_scores, 2)


class KauermannCarroll(Sandwich):
    name, description = "kauermann_carroll", "Kauermann and Carroll's corrected sandwich (CR2)"

    def _scores(self, fit: Fit) -> Array:
        return fit.leverage.adjust(fit.equation.subject_scores, 1)


class KackarHarville(KauermannCarroll):
    name, description = "kackar_harville", "the CR2 sandwich, enlarged for the estimated visit-by-visit matrix"

    def covariance(self, fit: Fit) -> Covariance:
        return Covariance(self.name, gram(self.influences(fit)), fit.leverage, df_share=fit.equation.df_share)

    def influences(self, fit: Fit) -> Array:
        influences, equation = super().influences(fit), fit.equation
        if equation.estimated == "nothing":
            return influences
        return influences @ _matrix_allowance(fit.panel, equation, fit.leverage).T * equation.inflation


class FayGraubard(Sandwich):
    """Each parameter's score is inflated by the subject's share of its information."""

    name, description = "fay_graubard", "Fay and Graubard's corrected sandwich"

    def _scores(self, fit: Fit) -> Array:
        basis, equation, leverage = fit.panel.predictor.basis, fit.equation, fit.leverage
        if basis.shape != equation.bread.shape:
            basis = np.eye(len(equation.bread))
        back = np.linalg.inv(basis)
        shares = fit.panel.sums((equation.design @ back) * (leverage.columns @ (basis @ leverage.root).T))
        return equation.subject_scores @ back / np.sqrt(1 - np.minimum(shares, _FAY_GRAUBARD_CAP)) @ basis


class MorelBokossaNeerchal(Sandwich):
    name, description = "morel_bokossa_neerchal", "Morel, Bokossa and Neerchal's corrected sandwich"

    def covariance(self, fit: Fit) -> Covariance:
        n_rows, n_subjects, naive = fit.panel.n_rows, fit.panel.n_subjects, fit.equation.naive
        size = len(naive)
        if n_subjects <= size:
            raise FitError(f"{self.name} needs more than {size} subjects. Use the default cov_type.")
        scaled = gram(self.influences(fit)) * (n_rows - 1) / (n_rows - size) * n_subjects / (n_subjects - 1)
        design_effect = max(1.0, np.trace(invert(naive) @ scaled) / size)
        matrix = scaled + min(_MOREL_CAP, size / (n_subjects - size)) * design_effect * naive
        return Covariance(self.name, matrix, fit.leverage)


class _Resampled(CovarianceType):
    @abstractmethod
    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        """The coefficients of each refit, NaN where it failed."""

    @abstractmethod
    def _factor(self, n_tried: int, n_good: int) -> float: ...

    def estimate(self, fit: Fit, options: Resampling) -> Covariance:
        coefs = self._replicates(fit, options)
        good = coefs[np.isfinite(coefs).all(axis=1)]
        n_tried, n_failed = len(coefs), len(coefs) - len(good)
        failures = f"{n_failed} of {n_tried} {self.name} replicates failed"
        if len(good) < max(n_tried / 2, 2):
            raise FitError(f"{failures}. Use the default cov_type.")
        if n_failed:
            warn(f"{failures} and were left out, so the standard errors may be too small.")
        matrix = self._factor(n_tried, len(good)) * gram(good - good.mean(axis=0))
        return Covariance(self.name, matrix, fit.leverage, n_replicates=n_tried, n_failed=n_failed)

    def without_refits(self, fit: Fit) -> Sandwich:
        return default_type(fit)


class Jackknife(_Resampled):
    name, description = "jackknife", "the jackknife over whole subjects"

    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        return resampling.deletions(fit, options)

    def _factor(self, n_tried: int, n_good: int) -> float:
        return (n_tried - 1) / n_good


class Bootstrap(_Resampled):
    name, description = "bootstrap", "the bootstrap over whole subjects"

    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        return resampling.bootstrap(fit, options)

    def _factor(self, n_tried: int, n_good: int) -> float:
        return 1 / (n_good - 1)


TYPES: dict[str, CovarianceType] = {
    kind.name: kind
    for kind in (
        Robust(),
        Naive(),
        BiasReduced(),
        KauermannCarroll(),
        KackarHarville(),
        FayGraubard(),
        MorelBokossaNeerchal(),
        Jackknife(),
        Bootstrap(),
    )
}


def named_type(name: str | None) -> CovarianceType | None:
    if isinstance(name, int):
        raise TypeError(f"The first argument of fit is cov_type, not maxiter as in statsmodels. Write maxiter={name}.")
    return None if name is None else TYPES[choose("cov_type", name, TYPES)]


def default_type(fit: Fit) -> Sandwich:
    return KauermannCarroll() if fit.equation.estimated == "nothing" else KackarHarville()


def _matrix_allowance(panel: Panel, equation: Equation, leverage: Leverage) -> Array:
    """Enlarge the influences for the error in an estimated working matrix (Kackar and Harville, 1984).

    To second order that error adds ``L`` to the variance of the coefficients, in the metric of the
    whitened design, and takes ``L`` off its estimate. For visits a and b seen together on n subjects,
    with ``T`` the sum of ``x_a x_b'``, L gains ``((1 + [a = b]) sum(x_a x_a') - T T' - T T) / n``. Where
    generalised least squares equals ordinary least squares whatever the matrix, L is zero.
    """
    grid, size = panel.grid, len(leverage.root)
    table = grid.widen(leverage.columns)
    pairs = np.eye(grid.n_visits) if equation.estimated == "variances" else grid.pair_counts > 0
    noise = equation.noise * pairs / np.maximum(grid.pair_counts - 1, 1)
    weights = grid.seen @ (noise + np.diag(noise.diagonal()))
    added = gram(table.reshape(-1, size), weights.ravel())
    for visit in range(grid.n_visits):
        products = (table[:, visit].T @ table.reshape(len(table), -1)).reshape(size, -1, size).transpose(1, 0, 2)
        added -= np.tensordot(noise[visit], products @ (products + products.transpose(0, 2, 1)), 1)
    values, vectors = np.linalg.eigh((added + added.T) / 2)
    enlarge = (vectors / (1 - np.clip(values, 0, _MOST_ALLOWANCE))) @ vectors.T
    return leverage.root @ enlarge @ np.linalg.inv(leverage.root)
