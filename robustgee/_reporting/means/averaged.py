"""Means over the distribution of the random effects, which are what GEE estimates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from robustgee._analysis.analysis import Analysis
from robustgee._inference.mixture import Mixture
from robustgee._reporting.effects.table import random_structure
from robustgee._typing import Array

# The average is a sum over these standard normal values. Even spacing suits a logistic curve that is steep among them.
_NODES = np.linspace(-8, 8, 37)
_CHANCES = stats.norm.pdf(_NODES) / stats.norm.pdf(_NODES).sum()
# A standard deviation counts as at least this, so that it has a derivative in its variance.
_LEAST_SPREAD = 1e-4
# Under the log link, this much variance moves a mean by half a percent.
_FELT_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class OverEffects:
    """The variance ``z'G z`` of a row's random effects, as a function of its fixed design x and of theta.

    z is ``(1, x) @ loadings``, which is exact if the fixed effects include the terms that have random slopes. What that
    leaves of z adds its mean variance over the data. ``changes`` has the derivative of G in each entry of theta.
    """

    loadings: Array
    rest: Array
    changes: Array
    theta: Array

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        dataset = analysis.study.dataset
        panel = analysis.fit.panel
        assert dataset.effects is not None
        exog = np.column_stack([np.ones(len(dataset.exog)), dataset.exog])
        sizes = np.abs(exog).max(axis=0)
        loadings = np.linalg.lstsq(exog / sizes, dataset.effects, rcond=1e-12)[0] / sizes[:, None]
        rest = dataset.effects - exog @ loadings

        information = analysis.fit.model.variance_information()
        assert information is not None
        structure = random_structure(analysis)
        parameters = information.model.parameters
        basis = structure.basis(panel)
        changes = [
            structure.covariance_of_effects(parameters.matrices(step), basis) for step in np.eye(parameters.size)
        ]
        return cls(loadings, rest.T @ rest / len(rest), np.array(changes[1:]), information.model.theta[1:])

    @property
    def _rest_slopes(self) -> Array:
        """The derivatives in theta of the variance that the fixed design does not account for."""
        return (self.changes * self.rest).sum(axis=(1, 2))

    def cautions(self) -> list[str]:
        if self._rest_slopes @ self.theta < _FELT_VARIANCE:
            return []
        return [
            "A random slope's variable is not among the fixed terms, so these averages over the random effects can be "
            "far off. Add it to those terms as it stands, or give random_effects='zero'."
        ]

    def spread_out(self, mixture: Mixture) -> Mixture:
        """The mixture with each distinct row at every node. Its design has further columns for the entries of theta."""
        _, first, codes = np.unique(mixture.predictor, return_index=True, return_inverse=True)
        if (mixture.exog != mixture.exog[first][codes]).any():  # Different rows happen to have one predictor.
            first = codes = np.arange(len(codes))
        exog = mixture.exog[first]
        effects = self.loadings[0] + exog @ self.loadings[1:]
        slopes = np.einsum("na,kab,nb->nk", effects, self.changes, effects) + self._rest_slopes
        spreads = np.sqrt(np.maximum(slopes @ self.theta, _LEAST_SPREAD**2))[:, None]
        design = np.hstack([np.repeat(exog, len(_NODES), axis=0), np.kron(slopes / (2 * spreads), _NODES[:, None])])
        predictor = mixture.predictor[first, None] + spreads * _NODES
        weights = np.kron(np.bincount(codes, mixture.weights), _CHANCES)
        return Mixture(mixture.distribution, design, predictor.ravel(), weights, n_variances=len(self.theta))
