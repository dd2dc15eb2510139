"""The ways to estimate the covariance of the coefficients: a class for each, and the table of their names.

Each class states its formula, in the symbols that this folder's ``__init__`` lists.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from robustgee._data.panel.panel import Panel
from robustgee._estimators.mixed.information import VarianceInformation
from robustgee._estimators.solution import Equation
from robustgee._inference.covariance import resampling
from robustgee._inference.covariance.covariance import Covariance, ModelDf
from robustgee._inference.covariance.leverage import Leverage
from robustgee._inference.covariance.resampling import Resampling
from robustgee._inference.covariance.small_groups import raised_to
from robustgee._inference.fit import Fit
from robustgee._messages import choose, warn
from robustgee._numerics.linalg import gram, invert
from robustgee._typing import Array
from robustgee.exceptions import FitError

# Fay and Graubard's (2001) cap on a subject's share of the information.
_FAY_GRAUBARD_CAP = 0.75
# Morel, Bokossa and Neerchal's (2003) cap on the weight of the model-based covariance.
_MOREL_CAP = 0.5
# The cap on the eigenvalues of Kackar and Harville's Lambda. It is a second-order term, and is not believed beyond
# doubling an influence.
_KACKAR_HARVILLE_CAP = 0.5


class CovarianceType(ABC):
    """One value of ``cov_type``: a way to estimate the covariance, and the reference distribution that goes with it."""

    #: The value of ``cov_type``.
    name: ClassVar[str]
    #: What the summary calls it.
    description: ClassVar[str]
    #: Whether tests use the normal and chi-square, as in statsmodels, and not Satterthwaite's t and an F.
    large_sample: ClassVar[bool] = False
    #: Whether it takes the working model as right.
    model_based: ClassVar[bool] = False

    @property
    def uses_leverage(self) -> bool:
        """Whether the degrees of freedom come from the subjects' leverages, which go when the rows are removed."""
        return not self.large_sample

    def _require_independent_subjects(self, fit: Fit) -> None:
        fit.require_independent_subjects(f"cov_type={self.name!r}", "Use 'satterthwaite' or 'kenward_roger'.")

    @abstractmethod
    def estimate(self, fit: Fit, options: Resampling) -> Covariance:
        """The covariance of the fit's working coefficients. Only the jackknife and the bootstrap read the options."""

    @abstractmethod
    def without_refits(self, fit: Fit) -> "Sandwich":
        """The sandwich to use in tests that evaluate another equation than the fitted one, such as the score test."""

    def for_further_parameters(self, fit: Fit) -> "Sandwich":
        """This covariance if it is a sum of influences, and so extends to further parameters. Else the default."""
        return default_type(fit)

    def reference(self, covariance: Covariance) -> str:
        """The reference distribution in words, for the summary."""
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
    """A covariance that is the sum of the outer products of the subjects' influences ``B^-1 U~_i``.

    ``U~_i`` is the score of subject i after the subclass's adjustment, if it has one::

        Cov = B^-1 (sum_i U~_i U~_i') B^-T
    """

    #: Whether it is a small-sample correction. It then allows for each subject's leverage in a dropout model too.
    corrected: ClassVar[bool] = True
    #: Whether it is that sum alone, with no part from the model.
    sums_influences: ClassVar[bool] = True

    def estimate(self, fit: Fit, options: Resampling) -> Covariance:
        return self.covariance(fit)

    def without_refits(self, fit: Fit) -> "Sandwich":
        return self

    def for_further_parameters(self, fit: Fit) -> "Sandwich":
        return self if self.sums_influences else default_type(fit)

    def covariance(self, fit: Fit) -> Covariance:
        """Cov, with the leverage for its degrees of freedom unless it is a large-sample type."""
        matrix = gram(self.influences(fit))
        if self.large_sample:
            return Covariance(self.name, matrix)
        return Covariance(self.name, matrix, fit.leverage)

    def influences(self, fit: Fit) -> Array:
        """(K, r): each subject's contribution ``B^-1 U~_i`` to the error of the coefficients.

        Fitting a dropout model shrinks the scores as well. A corrected sandwich therefore also divides each score by
        one minus the subject's leverage in that model.
        """
        self._require_independent_subjects(fit)
        scores = self._adjusted_scores(fit)
        dropout_leverage = fit.equation.absorbed
        if self.corrected and dropout_leverage is not None:
            scores = scores / (1 - dropout_leverage)[:, None]
        return scores @ invert(self.bread(fit.equation)).T

    def bread(self, equation: Equation) -> Array:
        """B, which is ``Equation.bread`` for a large-sample type. A rank fit's arrives already shrunk.

        The other types take ``Equation.steady_bread``. In Gaussian and rank fits, that shrinks the entries through
        which chance would leak variance from between subjects into effects within them.
        """
        return equation.bread if self.large_sample else equation.steady_bread()

    def _adjusted_scores(self, fit: Fit) -> Array:
        """(K, r): the scores ``U~_i``."""
        return fit.equation.subject_scores


class Robust(Sandwich):
    """The plain sandwich, ``Cov = B^-1 (sum_i U_i U_i') B^-T``, referred to the normal."""

    name = "robust"
    description = "the plain sandwich"
    large_sample = True
    corrected = False


class Naive(Sandwich):
    """The model-based covariance, which each estimator supplies as ``Equation.naive``.

    For least squares it is ``B^-1`` times the variance of the whitened errors. Where the solver reads weights as
    frequencies, as statsmodels does, it is divided by the mean weight. The reference is the normal, or for a rank fit
    t with ``N - r`` degrees of freedom.
    """

    name = "naive"
    description = "model-based, valid only if the working structure is right"
    large_sample = True
    corrected = False
    model_based = True
    sums_influences = False

    def covariance(self, fit: Fit) -> Covariance:
        if fit.panel.dropout_weights is not None:
            raise ValueError("Dropout weights have no model-based covariance. Use the default cov_type, or 'robust'.")
        if fit.panel.effects is not None and fit.panel.has_weights_within_subjects:
            raise ValueError(
                "Case weights that vary within subjects have no model-based covariance. If they are precisions, as for "
                "rows that are means, fit with var_weights= instead. Otherwise use the default cov_type."
            )
        symmetric = (fit.equation.naive + fit.equation.naive.T) / 2
        matrix = symmetric / fit.solver.naive_replication(fit.panel)
        return Covariance(self.name, matrix, df=fit.solver.naive_df(fit.panel))

    def bread(self, equation: Equation) -> Array:
        """The B that the model-based covariance uses, in which all rows are taken as alike."""
        return equation.model_based().bread


class Satterthwaite(Naive):
    """A mixed model's own covariance, with Satterthwaite's degrees of freedom from the observed information."""

    name = "satterthwaite"
    description = "model-based, valid only if the model's covariance is right"
    large_sample = False

    @property
    def uses_leverage(self) -> bool:
        return False

    def covariance(self, fit: Fit) -> Covariance:
        information = self._information(fit)
        model_df = ModelDf.of(
            information.coef_root, information.coef_derivatives, information.observed_covariance(), False
        )
        naive = super().covariance(fit)
        return replace(naive, matrix=naive.matrix + information.shortfall(), model_df=model_df)

    def _information(self, fit: Fit) -> VarianceInformation:
        information = fit.model.variance_information()
        if information is None:
            raise ValueError(
                f"cov_type={self.name!r} belongs to robust_mmrm, and to robust_mixedlm with refine=True. Here the "
                "default cov_type has Satterthwaite's degrees of freedom."
            )
        if fit.panel.weights is not None:
            raise ValueError(
                f"cov_type={self.name!r} takes no case weights. If they are precisions, as for rows that are means, "
                "fit with var_weights= instead. Otherwise use the default cov_type."
            )
        return information


class KenwardRoger(Satterthwaite):
    """Kenward and Roger's (1997) covariance ``Phi + 2 Lambda``, with their degrees of freedom and scaled F.

    Estimating the variances adds Lambda to the covariance of the coefficients, and takes Lambda off its estimate. The
    term in the second derivatives of V is left out, which makes the result the same however V is parametrised.
    """

    name = "kenward_roger"
    description = "model-based with Kenward and Roger's adjustment, valid only if the model's covariance is right"

    def covariance(self, fit: Fit) -> Covariance:
        information = self._information(fit)
        if not information.model.settings.reml:
            raise ValueError(
                "Kenward and Roger's method needs REML, and so a Gaussian response. Leave reml out, or use "
                "cov_type='satterthwaite'."
            )
        root = information.coef_root
        matrix = Naive.covariance(self, fit).matrix + 2 * root @ information.kenward_roger_term() @ root.T
        model_df = ModelDf.of(root, information.coef_derivatives, information.kenward_roger_covariance, True)
        return Covariance(self.name, (matrix + matrix.T) / 2, model_df=model_df)

    def reference(self, covariance: Covariance) -> str:
        return "t with Kenward and Roger's degrees of freedom"


class BiasReduced(Sandwich):
    """Mancl and DeRouen's sandwich, referred to the normal. Its scores are ``U~_i = R' (I - G_i)^-1 R^-T U_i``."""

    name = "bias_reduced"
    description = "Mancl and DeRouen's corrected sandwich"
    large_sample = True

    def _adjusted_scores(self, fit: Fit) -> Array:
        return fit.leverage.adjust(fit.equation.subject_scores, times=2)


class KauermannCarroll(Sandwich):
    """Kauermann and Carroll's sandwich, with Satterthwaite's degrees of freedom.

    It is the default, unless a visit-by-visit matrix or spread was estimated::

        Cov = B^-1 (sum_i U~_i U~_i') B^-T,    U~_i = R' A_i R^-T U_i,    A_i = (I - G_i)^(-1/2)

    For least squares this is the CR2 covariance of Pustejovsky and Tipton (2018). A small group that has lost a subject
    gets the floor of ``small_groups``.
    """

    name = "kauermann_carroll"
    description = "Kauermann and Carroll's corrected sandwich (CR2)"

    def covariance(self, fit: Fit) -> Covariance:
        matrix = gram(self.influences(fit))
        if fit.variance_floor is not None:
            matrix = raised_to(matrix, fit.variance_floor[0], fit.equation.naive)
        return Covariance(self.name, matrix, fit.leverage)

    def _adjusted_scores(self, fit: Fit) -> Array:
        return fit.leverage.adjust(fit.equation.subject_scores, times=1)


class KackarHarville(KauermannCarroll):
    """The CR2 sandwich, enlarged for the error in an estimated working matrix (Kackar and Harville, 1984).

    To second order, that error adds Lambda to the variance of the coefficients, in orthonormal coordinates, and takes
    Lambda off its estimate. So each subject's CR2 influence is multiplied by::

        inflation * R^-1 (I - Lambda)^-1 R

    ``_second_order_variance`` gives Lambda, whose eigenvalues are then kept between 0 and 0.5. The degrees of freedom
    are ``df_share`` times Satterthwaite's. ``inflation`` and ``df_share`` come from the equation: they are 1, except
    where an estimator has values that were fitted by simulation.
    """

    name = "kackar_harville"
    description = "the CR2 sandwich, enlarged for the estimated visit-by-visit matrix"

    def covariance(self, fit: Fit) -> Covariance:
        return replace(super().covariance(fit), df_share=fit.equation.df_share)

    def influences(self, fit: Fit) -> Array:
        influences = super().influences(fit)
        equation = fit.equation
        if equation.estimated == "nothing":
            return influences
        values, vectors = np.linalg.eigh(_second_order_variance(fit.panel, equation, fit.leverage))
        enlargement = (vectors / (1 - np.clip(values, 0, _KACKAR_HARVILLE_CAP))) @ vectors.T
        working_enlargement = fit.leverage.root @ enlargement @ np.linalg.inv(fit.leverage.root)
        return influences @ working_enlargement.T * equation.inflation


def _second_order_variance(panel: Panel, equation: Equation, leverage: Leverage) -> Array:
    """Lambda: the variance that an estimated working matrix adds to the coefficients (Kackar and Harville, 1984).

    Let ``x_ia`` be the row of Q for subject i at visit a. For visits a and b that n subjects both attended, let
    ``T = sum_i x_ia x_ib'``, with this sum and the next over those subjects. Lambda is the sum over a and b of::

        noise * ((1 + [a = b]) sum_i x_ia x_ia' - T T' - T T) / (n - 1)

    ``noise`` is the variance of the matrix estimate, relative to that of the sample covariance of normal data. If only
    variances were estimated, only the terms with a = b count. Where generalised least squares equals ordinary least
    squares whatever the matrix, Lambda is zero.
    """
    grid = panel.grid
    n_coef = leverage.n_coef
    by_visit = grid.widen(leverage.columns)  # (K, visits, r), with zeros at missed visits.
    is_estimated = np.eye(grid.n_visits) if equation.estimated == "variances" else grid.pair_counts > 0
    pair_weights = equation.noise * is_estimated / np.maximum(grid.pair_counts - 1, 1)

    # The terms in x_ia x_ia', for all pairs of visits at once.
    row_weights = grid.seen @ (pair_weights + np.diag(pair_weights.diagonal()))
    variance = gram(by_visit.reshape(-1, n_coef), row_weights.ravel())

    # The terms in T, for one visit a and all visits b at a time.
    for visit in range(grid.n_visits):
        products = by_visit[:, visit].T @ by_visit.reshape(len(by_visit), -1)
        products = products.reshape(n_coef, -1, n_coef).transpose(1, 0, 2)  # (visits, r, r): T for each b.
        variance -= np.tensordot(pair_weights[visit], products @ (products + products.transpose(0, 2, 1)), 1)
    return (variance + variance.T) / 2


class FayGraubard(Sandwich):
    """Fay and Graubard's (2001) sandwich, with Satterthwaite's degrees of freedom.

    Each parameter's score is inflated by the subject's share of the information on that parameter::

        U~_ij = U_ij / sqrt(1 - min(h_ij, 0.75)),    h_ij = [X_i'X_i (X'X)^-1]_jj

    This depends on how the model is parametrised, so here X and ``U_i`` are those of the user's parameters. Under a
    restriction they are those of the working coefficients.
    """

    name = "fay_graubard"
    description = "Fay and Graubard's corrected sandwich"

    def _adjusted_scores(self, fit: Fit) -> Array:
        equation = fit.equation
        leverage = fit.leverage
        basis = fit.panel.predictor.design_basis
        is_restricted = basis.shape != equation.bread.shape
        if is_restricted:
            basis = np.eye(len(equation.bread))
        to_params = np.linalg.inv(basis)
        # The two factors are X and X (X'X)^-1. They have no names, so that these large arrays are freed at once.
        shares = fit.panel.sums((equation.design @ to_params) * (leverage.columns @ (basis @ leverage.root).T))
        adjusted = equation.subject_scores @ to_params / np.sqrt(1 - np.minimum(shares, _FAY_GRAUBARD_CAP))
        return adjusted @ basis


class MorelBokossaNeerchal(Sandwich):
    """Morel, Bokossa and Neerchal's (2003) sandwich, with Satterthwaite's degrees of freedom.

    It scales the sandwich, and adds a multiple of the model-based covariance M::

        S = (N - 1) / (N - r) * K / (K - 1) * B^-1 (sum_i U_i U_i') B^-T
        Cov = S + min(0.5, r / (K - r)) * max(1, tr(M^-1 S) / r) * M
    """

    name = "morel_bokossa_neerchal"
    description = "Morel, Bokossa and Neerchal's corrected sandwich"
    sums_influences = False

    def covariance(self, fit: Fit) -> Covariance:
        n_rows = fit.panel.n_rows
        n_subjects = fit.panel.n_subjects
        naive = fit.equation.naive
        n_coef = len(naive)
        if n_subjects <= n_coef:
            raise FitError(f"{self.name} needs more than {n_coef} subjects. Use the default cov_type.")
        sandwich = gram(self.influences(fit))
        scaled = sandwich * (n_rows - 1) / (n_rows - n_coef) * n_subjects / (n_subjects - 1)
        weight = min(_MOREL_CAP, n_coef / (n_subjects - n_coef))
        design_effect = max(1.0, np.trace(invert(naive) @ scaled) / n_coef)
        return Covariance(self.name, scaled + weight * design_effect * naive, fit.leverage)


class _Resampled(CovarianceType):
    """A covariance from refits, with the Satterthwaite degrees of freedom of the CR2 sandwich.

    Over the coefficients ``b_j`` of the refits that succeeded, whose mean is b::

        Cov = factor * sum_j (b_j - b) (b_j - b)'
    """

    @abstractmethod
    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        """The coefficients of each refit, NaN where it failed."""

    @abstractmethod
    def _factor(self, n_tried: int, n_succeeded: int) -> float:
        """The factor on the sum of squares."""

    def estimate(self, fit: Fit, options: Resampling) -> Covariance:
        self._require_independent_subjects(fit)
        replicates = self._replicates(fit, options)
        succeeded = replicates[np.isfinite(replicates).all(axis=1)]
        n_tried = len(replicates)
        n_failed = n_tried - len(succeeded)
        failures = f"{n_failed} of {n_tried} {self.name} replicates failed"
        if len(succeeded) < max(n_tried / 2, 2):
            raise FitError(f"{failures}. Use the default cov_type.")
        if n_failed:
            warn(f"{failures} and were left out, so the standard errors may be too small.")
        matrix = self._factor(n_tried, len(succeeded)) * gram(succeeded - succeeded.mean(axis=0))
        return Covariance(self.name, matrix, fit.leverage, n_replicates=n_tried, n_failed=n_failed)

    def without_refits(self, fit: Fit) -> Sandwich:
        return default_type(fit)


class Jackknife(_Resampled):
    """The jackknife, ``Cov = (K - 1) / n * sum_j (b_j - b) (b_j - b)'``.

    ``b_j`` is the fit without subject j. The sum and the mean b are over the n such fits that succeeded.
    """

    name = "jackknife"
    description = "the jackknife over whole subjects"

    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        return resampling.deletions(fit, options)

    def _factor(self, n_tried: int, n_succeeded: int) -> float:
        return (n_tried - 1) / n_succeeded


class Bootstrap(_Resampled):
    """The bootstrap, ``Cov = 1 / (n - 1) * sum_j (b_j - b) (b_j - b)'``.

    ``b_j`` is the fit to K subjects drawn with replacement. The sum and the mean b are over the n such fits that
    succeeded.
    """

    name = "bootstrap"
    description = "the bootstrap over whole subjects"

    def _replicates(self, fit: Fit, options: Resampling) -> Array:
        return resampling.bootstrap(fit, options)

    def _factor(self, n_tried: int, n_succeeded: int) -> float:
        return 1 / (n_succeeded - 1)


TYPES: dict[str, CovarianceType] = {
    kind.name: kind
    for kind in (
        Robust(),
        Naive(),
        Satterthwaite(),
        KenwardRoger(),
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
    """The type for a user's ``cov_type``. None stays None, since the default depends on the fit."""
    if isinstance(name, int):
        raise TypeError(f"The first argument of fit is cov_type, not maxiter as in statsmodels. Write maxiter={name}.")
    if name is None:
        return None
    return TYPES[choose("cov_type", name, TYPES)]


def default_type(fit: Fit) -> Sandwich:
    """The CR2 sandwich, with Kackar and Harville's enlargement if a visit-by-visit matrix or spread was estimated.

    With no independent groups there is no sandwich, and the default is the model's covariance.
    """
    if not fit.panel.has_independent_subjects:
        return Satterthwaite()
    if fit.equation.estimated == "nothing":
        return KauermannCarroll()
    return KackarHarville()
