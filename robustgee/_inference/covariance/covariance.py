"""The covariance of the coefficients, and the source of its degrees of freedom.

A model's own covariance Phi depends on estimated variances. Satterthwaite's degrees of freedom for it are as in
lmerTest (Kuznetsova, Brockhoff and Christensen, 2017). Kenward and Roger's (1997) are as in pbkrtest (Halekoh and
Højsgaard, 2014).
"""

from dataclasses import dataclass

import numpy as np

from robustgee._inference.covariance.leverage import Leverage
from robustgee._numerics.linalg import covariance_root
from robustgee._typing import Array
from robustgee.exceptions import FitError

#: Degrees of freedom are kept under this, which stands for the normal where a covariance does not depend on theta.
MOST_DF = 1e9


@dataclass(frozen=True, eq=False)
class ModelDf:
    """How Phi depends on the variance parameters theta, and how well those are known.

    Attributes
    ----------
    root : array (r, r)
        A root of Phi. A contrast l is ``l' root`` in coordinates where Phi is the identity.
    noise : array (k, r, r)
        In those coordinates, the change in Phi for one standard error in each of k uncorrelated directions of theta.
    is_kenward_roger : bool
        Whether a joint test is Kenward and Roger's, and not Satterthwaite's.
    """

    root: Array
    noise: Array
    is_kenward_roger: bool

    @classmethod
    def of(cls, root: Array, derivatives: Array, theta_covariance: Array, is_kenward_roger: bool) -> "ModelDf":
        return cls(root, np.tensordot(covariance_root(theta_covariance).T, derivatives, 1), is_kenward_roger)

    def df_each(self, contrasts: Array) -> Array:
        """``2 (l'Phi l)^2 / var(l'Phi l)`` for each row l. For one contrast, both methods have this form."""
        standardized = contrasts @ self.root
        variances = (standardized**2).sum(axis=1)
        noise = sum(((standardized @ change) * standardized).sum(axis=1) ** 2 for change in self.noise)
        return 2 / np.maximum(noise / np.maximum(variances**2, 1e-300), 2 / MOST_DF)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """For a test of q contrasts: the factor on ``W / q`` that makes it an F, and the denominator's df."""
        if len(contrasts) == 1:
            return 1.0, float(self.df_each(contrasts)[0])
        if self.is_kenward_roger:
            return self._kenward_roger(contrasts)
        return 1.0, self._satterthwaite(contrasts)

    def _satterthwaite(self, contrasts: Array) -> float:
        """Fai and Cornelius's rule: match the mean of the summed squared t's of the principal components.

        It depends a little on how the hypothesis is written, as lmerTest's does.
        """
        axes = np.linalg.svd(contrasts @ self.root, full_matrices=False)[0]
        each = self.df_each(axes.T @ contrasts)
        if each.min() <= 2:  # That mean is then infinite.
            return float(min(each.mean(), 2))
        mean = (each / (each - 2)).sum()
        return float(2 * mean / (mean - len(each)))

    def _kenward_roger(self, contrasts: Array) -> tuple[float, float]:
        """The factor and the df that match the first two moments of the statistic, in the symbols of the paper."""
        q = len(contrasts)
        basis = np.linalg.qr((contrasts @ self.root).T)[0]
        changes = basis.T @ self.noise @ basis
        a1 = float((np.einsum("kaa->k", changes) ** 2).sum())
        a2 = max(float((changes**2).sum()), 2 * q / MOST_DF)

        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        inverse_mean = 1 - a2 / q
        if abs(inverse_mean) < 1e-6 and abs(1 - c2 * b) < 1e-6:
            return 1.0, 2.0  # The formulas give 0 / 0 for a balanced stratum with exactly 2 degrees of freedom.
        rho = (inverse_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        factor = df * inverse_mean / (df - 2)
        if not (df > 0 and factor > 0):
            raise FitError(
                f"Kenward and Roger's approximation fails for these {q} contrasts, since the variances are too "
                "uncertain. Test fewer at a time, or use cov_type='satterthwaite'."
            )
        return float(factor), float(min(df, MOST_DF))


@dataclass(frozen=True, eq=False)
class Covariance:
    """An estimated covariance of the working coefficients, with what its degrees of freedom need.

    Attributes
    ----------
    name : str
        The ``cov_type`` that estimated it.
    matrix : array (r, r)
        Cov.
    leverage : Leverage or None
        The source of each contrast's degrees of freedom. Without it, every contrast has ``df``.
    df : float
        The degrees of freedom if there is no leverage. Infinity stands for the normal distribution.
    df_share : float
        A factor on the degrees of freedom from the leverage, for an estimator whose tests need fewer.
    model_df : ModelDf or None
        The source of the degrees of freedom of a mixed model's own covariance, in the place of a leverage.
    n_replicates, n_failed : int
        How many jackknife or bootstrap refits were tried, and how many of them failed.
    """

    name: str
    matrix: Array
    leverage: Leverage | None = None
    df: float = np.inf
    df_share: float = 1.0
    model_df: ModelDf | None = None
    n_replicates: int = 0
    n_failed: int = 0

    def errors(self, contrasts: Array) -> Array:
        """The standard error ``sqrt(l' Cov l)`` of each row l of ``contrasts``."""
        variances = ((contrasts @ self.matrix) * contrasts).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0))

    def df_each(self, contrasts: Array) -> Array:
        """The degrees of freedom of each contrast's t: ``max(df_share * tr(P)^2 / tr(P^2), 1)``, or else ``df``."""
        if self.model_df is not None:
            return self.model_df.df_each(contrasts)
        if self.leverage is None:
            return np.full(len(contrasts), self.df)
        return np.maximum(self.df_share * self.leverage.df_each(contrasts), 1)

    def wishart_df(self, contrasts: Array) -> float | None:
        """The Wishart degrees of freedom eta for a joint test of q contrasts, or None if there is no leverage.

        The test's F has ``eta - q + 1`` denominator degrees of freedom. ``df_share`` multiplies those and not eta,
        and takes them no lower than 1, so that it leaves as many contrasts testable.
        """
        if self.leverage is None:
            return None
        q_minus_one = len(contrasts) - 1
        df_denom = self.leverage.df_joint(contrasts) - q_minus_one
        reduced_df_denom = min(max(self.df_share * df_denom, 1), df_denom)
        return q_minus_one + reduced_df_denom
