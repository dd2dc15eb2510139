"""How precisely all the parameters are known: the r coefficients, the k variances, and the family's f further ones.

The last two kinds together are phi. The information on the coefficients alone is that of the Gaussian model. For the
rest, the pseudo-data change with the parameters, so the scores are differenced with the pseudo-data solved again.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from robustgee._estimators.conditional.equation import linearize
from robustgee._estimators.generalized.model import PseudoModel
from robustgee._estimators.mixed.information import VarianceInformation, is_definite
from robustgee._estimators.solution import Equation
from robustgee._families.densities import LEAST_DISPERSION
from robustgee._numerics.linalg import covariance_root, gram, inverse_root, invert
from robustgee._typing import Array
from robustgee.norms import Norm

# A difference moves a variance this many times as far as the Gaussian model's, and a further parameter by this share.
_LONGER = 100
_FURTHER_STEP = 1e-3
# The pseudo-data are renewed so often after a move. With one random intercept once is enough.
_RENEWALS = 6
# The error of phi may take at most this share of the information on the coefficients, in any direction.
_MOST_LOST = 0.9


def settled(model: PseudoModel, is_robust: bool) -> tuple[PseudoModel, Array]:
    """The model with its pseudo-data solved again and all else held, and the rows' further scores."""
    for _ in range(1 if model.is_exact else _RENEWALS):
        responses, precisions, scores = model.integrals(model.weights, is_robust)
        model = model.with_pseudo_data(responses, precisions, model.weights, model.level_weights, model.theta)
    return model, scores


class FamilyInformation(VarianceInformation):
    """Theta begins with the errors' variance, which is known. ``slopes`` are those of ``differenced``, if found."""

    model: PseudoModel

    def __init__(self, model: PseudoModel, norm: Norm, slopes: Array | None = None) -> None:
        super().__init__(model, norm)
        self._n_coef = len(model.coef)
        self._n_variances = len(model.theta) - 1
        self.slopes = self._differenced() if slopes is None else slopes

    def _total_scores(self, model: PseudoModel) -> Array:
        model, further_scores = settled(model, self._norm.downweights)
        of_theta = model.theta_score(self._norm, model.conditional, self._curvature)
        return np.concatenate([model.coef_score(model.conditional), of_theta[1:], further_scores.sum(axis=0)])

    def _differenced(self) -> Array:
        """(r + k + f, k + f): minus the derivatives of all the scores in phi."""
        model = self.model
        further = model.density.further
        of_theta = _LONGER * self._steps_within_bounds()[1:]
        # A dispersion near zero is moved as far as one that would matter.
        shares = model.density.further_shares(model.centres, model.variances).max(axis=0)
        of_further = np.diag(_FURTHER_STEP * np.divide(1, shares, out=further.copy(), where=shares > 0))
        moved = [model.with_theta(model.theta + step) for step in of_theta]
        moved += [replace(model, density=replace(model.density, further=further + step)) for step in of_further]
        at_estimates = self._total_scores(model)
        changes = np.array([at_estimates - self._total_scores(each) for each in moved]).reshape(-1, len(at_estimates))
        return np.linalg.solve(linalg.block_diag(of_theta[:, 1:], of_further), changes).T

    # The information on phi

    @cached_property
    def _further_scores(self) -> Array:
        return self.model.integrals(self.model.weights, self._norm.downweights).further_scores

    @cached_property
    def _information(self) -> tuple[Array, Array]:
        """The information on phi, and the (k + f, r) information that it shares with the coefficients.

        Where the observed one is not that of a maximum, as may be on a boundary, the Gaussian model's serves.
        """
        shared, own = np.split(self.slopes, [self._n_coef])
        own = (own + own.T) / 2
        fitted = self._curvature.coef_root.T @ shared
        determined = self._determined(np.eye(len(own)))
        if not determined.size or is_definite(determined.T @ (_MOST_LOST * own - gram(fitted)) @ determined):
            return own, shared.T
        return linalg.block_diag(self._expected_information[1:, 1:], gram(self._further_scores)), 0 * shared.T

    def _determined(self, directions: Array) -> Array:
        """Columns that span these directions of phi, without any that the design leaves flat."""
        if not self.flat_directions.size:
            return directions
        flat = np.pad(self.flat_directions[1:], ((0, len(self.model.density.further)), (0, 0)))
        return linalg.orth(directions - flat @ np.linalg.pinv(flat) @ directions, 1e-5)

    def _inverse_within(self, information: Array, directions: Array) -> Array:
        directions = self._determined(directions)
        if not directions.size:
            return np.zeros(information.shape)
        within = directions.T @ information @ directions
        scales = np.sqrt(np.outer(within.diagonal(), within.diagonal())) + 1e-300
        return directions @ (linalg.pinvh(within / scales) / scales) @ directions.T

    @cached_property
    def _directions(self) -> Array:
        """The directions in which phi is free. A parameter on its boundary counts as known."""
        is_free = self.model.density.further > LEAST_DISPERSION
        return linalg.block_diag(self._directions_at_rank()[0][1:, 1:], np.eye(len(is_free))[:, is_free])

    @cached_property
    def given_coef(self) -> Array:
        """The covariance of phi if the coefficients were known."""
        return self._inverse_within(self._information[0], self._directions)

    @cached_property
    def transfer(self) -> Array:
        """(k + f, r): minus the change in the estimate of phi for a change in the coefficients."""
        return self.given_coef @ self._information[1]

    def _covariance(self, directions: Array) -> Array:
        own, shared = self._information
        return self._inverse_within(own - gram(self._curvature.coef_root.T @ shared.T), directions)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of phi, without regard to its bounds."""
        return self._covariance(np.eye(self.slopes.shape[1]))

    def _of_theta(self, covariance: Array) -> Array:
        return np.pad(covariance[: self._n_variances, : self._n_variances], (1, 0))

    @cached_property
    def _inverse_expected(self) -> Array:
        return self._of_theta(self.covariance)

    def observed_covariance(self) -> Array:
        """As under REML, each factor's levels count only as far as the coefficients leave them free."""
        terms = self.model.parameters.terms
        of_layers = {layer: terms[layer].groups.count / df for layer, df in enumerate(self.levels_df())}
        factors = np.sqrt(self._by_parameter(1, of_layers))
        return self._with_cost_of_weights(self._of_theta(self._covariance(self._directions))) * np.outer(
            factors, factors
        )

    def shortfall(self) -> Array:
        """Maximum likelihood makes the variances too small. This is the change in Phi from one step towards REML."""
        derivatives = self.coef_derivatives
        step = self._of_theta(self._covariance(self._directions)) @ np.einsum("kaa->k", derivatives) / 2
        root = self.coef_root @ covariance_root(np.tensordot(step, derivatives, 1))
        return root @ root.T

    # The sandwich

    @cached_property
    def subject_scores(self) -> Array:
        """(K, k + f): the subjects' scores of phi, centred."""
        scores = np.hstack([self._subject_scores()[:, 1:], self.model.panel.sums(self._further_scores)])
        return scores - scores.mean(axis=0)

    def influences(self) -> Array:
        """(K, k + f): each subject's contribution to the error of phi."""
        model = self.model
        of_coef = model.panel.weighted_sums(model.precision.diagonal * model.conditional.rows[:, 0], model.design)
        root = self._curvature.coef_root
        return (self.subject_scores - of_coef @ root @ (self._information[1] @ root).T) @ self.covariance

    def subject_influences(self) -> Array:
        return self._with_falling_weights(np.pad(self.influences()[:, : self._n_variances], ((0, 0), (1, 0))))

    def equation(self) -> Equation:
        """The equation of the coefficients, which allows for the error of phi."""
        equation = linearize(self.model, self._norm)
        assert equation.pooled is not None
        shared = self._information[1]
        lost = self.transfer.T @ shared
        # The weights have taken some of the bread already. What is left must stay definite.
        root = inverse_root(equation.bread)
        share = _MOST_LOST / max(np.linalg.eigvalsh(root.T @ lost @ root).max(initial=0), _MOST_LOST)
        scores = np.zeros((len(equation.subject_scores), len(shared)))
        if self.model.panel.has_independent_subjects:
            scores = self.subject_scores
        total, pooled = equation.pooled
        naive = invert(invert(equation.naive) - share * lost)
        equation = equation.with_nuisance(scores, share * self.transfer, shared)
        return replace(equation, naive=naive, pooled=(total, pooled - share * lost))
