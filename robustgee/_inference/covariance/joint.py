"""Standard errors of functions that involve further parameters than the coefficients, such as thresholds.

The covariance of all the parameters is never formed unless they are few. A function gets each subject's influence on
it instead. That has two parts::

    l' (the influence on the working coefficients) + (the influence that the coefficients do not explain)

The contrast l holds the coefficients' direct effect, and their effect through the further parameters. It gets the
small-sample correction of the coefficients, and gives the degrees of freedom.
"""

from functools import cached_property

import numpy as np

from robustgee._inference.covariance.cov_types import CovarianceType
from robustgee._inference.fit import Fit
from robustgee._numerics.linalg import covariance_root, gram
from robustgee._typing import Array

# Speed only: influences are computed for so many functions at a time that the rows' terms number about this.
_TERMS_AT_ONCE = 4_000_000
# Exact degrees of freedom are worth up to this many pairs of a function and a subject.
_MOST_PAIRS_FOR_DF = 20_000_000
# They are computed for this many functions at a time.
_DF_AT_ONCE = 50


class JointErrors:
    """Each row of ``gradients`` has the derivatives in the p parameters, and then in the further ones.

    Any columns after those are padding, which lets fits with different numbers of further parameters be pooled.
    """

    def __init__(self, fit: Fit, cov_type: CovarianceType) -> None:
        self._n_rows = fit.panel.n_rows
        distribution = fit.model.distribution
        # A mixed model's own covariance covers all its parameters. The rows of a root of it stand for the influences.
        self._is_from_model = cov_type.model_based and distribution.n_variances > 0
        #: The results' own covariance, or the default one if theirs does not extend to the further parameters.
        self.sandwich = cov_type.without_refits(fit) if self._is_from_model else cov_type.for_further_parameters(fit)
        self._covariance = self.sandwich.covariance(fit)
        self._coef_influences = (
            covariance_root(self._covariance.matrix).T if self._is_from_model else self.sandwich.influences(fit)
        )
        self._further = fit.model.further_parameters()
        self.width = len(fit.panel.predictor.origin) + distribution.n_further + distribution.n_variances

    def _fitted_to_width(self, gradients: Array) -> Array:
        return np.pad(gradients[:, : self.width], ((0, 0), (0, max(self.width - gradients.shape[1], 0))))

    def contrasts(self, gradients: Array) -> Array:
        """The contrast l of the working coefficients, for each function."""
        return self._further.contrasts(self._fitted_to_width(gradients))

    def influences(self, gradients: Array) -> Array:
        """(K, k): each subject's contribution to the error of each function."""
        own = self._further.own_influences(
            self._fitted_to_width(gradients), self.sandwich.corrected, self._is_from_model
        )
        through_coefficients = self._coef_influences @ self.contrasts(gradients).T
        return np.vstack([through_coefficients, own]) if self._is_from_model else through_coefficients + own

    def _in_batches(self, gradients: Array) -> list[Array]:
        return np.array_split(gradients, min(len(gradients) * self._n_rows // _TERMS_AT_ONCE + 1, len(gradients)))

    @cached_property
    def _root(self) -> Array:
        """A matrix R for which R'R is the covariance of all the parameters."""
        influences = np.hstack([self.influences(batch) for batch in self._in_batches(np.eye(self.width))])
        return np.asarray(np.linalg.qr(influences, mode="r"))

    def _spread_out(self, gradients: Array) -> Array:
        """A matrix whose cross-products are the functions' covariance, by the cheaper of two routes."""
        if len(gradients) > self.width:
            return self._root @ self._fitted_to_width(gradients).T
        return np.hstack([self.influences(batch) for batch in self._in_batches(gradients)])

    def errors(self, gradients: Array) -> Array:
        return np.linalg.norm(self._spread_out(gradients), axis=0)

    def covariance_of(self, gradients: Array) -> Array:
        return gram(self._spread_out(gradients))

    def df_of(self, gradients: Array) -> Array:
        """The degrees of freedom of each function's contrast. Very many functions all take the coefficients' fewest."""
        contrasts, codes = np.unique(self.contrasts(gradients), axis=0, return_inverse=True)
        if len(contrasts) * len(self._coef_influences) > _MOST_PAIRS_FOR_DF:
            return np.full(len(gradients), self._covariance.df_each(np.eye(contrasts.shape[1])).min())
        batches = np.array_split(contrasts, len(contrasts) // _DF_AT_ONCE + 1)
        return np.concatenate([self._covariance.df_each(batch) for batch in batches])[codes.ravel()]

    def wishart_df(self, gradients: Array) -> float | None:
        model_df = self._covariance.model_df
        if model_df is not None:
            return model_df.joint(self.contrasts(gradients))[1] + len(gradients) - 1
        return self._covariance.wishart_df(self.contrasts(gradients))
