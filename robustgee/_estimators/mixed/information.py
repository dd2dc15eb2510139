"""How precisely a mixed model's variance parameters are known, and how the coefficients' covariance depends on them.

``V_k`` is the derivative of V with respect to parameter k, and Phi is the inverse of ``D'P D``. REML has
``P_R = P - P D Phi D'P`` in the place of P. A robust fit has its weights in P, and pays for them by a factor that
``subjects.variance_efficiency`` derives.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from robustgee._estimators.conditional.covariance.parameters import Term
from robustgee._estimators.conditional.normal import NormalModel
from robustgee._estimators.conditional.subjects import lost_share_of_variance_information, variance_efficiency
from robustgee._estimators.conditional.weights import DEFAULT_NORM, LevelDeviates
from robustgee._estimators.mixed.effects import BOUNDARY
from robustgee._estimators.mixed.identification import Identification
from robustgee._numerics.linalg import by_row, covariance_root
from robustgee._typing import Array
from robustgee.norms import Norm

# A numerical derivative moves a variance by this share of the variance of what estimates it.
_STEP = 1e-5
# Eigenvalues of an information matrix with a unit diagonal are raised to this. The data say nothing about such a
# direction, and its standard error is then huge. A flat direction has no such error, since nothing depends on it.
_LEAST_EIGENVALUE = 1e-9

# A combination of directions is flat if under this share of it is left outside the flat ones.
_FLAT = 1e-5


class VarianceInformation:
    """The information on theta at a fitted model. All of it is in the fit's own unit."""

    def __init__(self, model: NormalModel, norm: Norm) -> None:
        # The variances always come from the default norm, unless nothing is down-weighted.
        self._norm = DEFAULT_NORM if norm.downweights else norm
        self.model = model.with_influence(model.curvature())
        self._conditional, self._deviates = self.model.standardize(self._norm)
        self._curvature = self.model.curvature(self._conditional)
        self._derivatives = model.derivatives

    @cached_property
    def flat_directions(self) -> Array:
        return Identification.of(self.model).flat

    # The coefficients

    @cached_property
    def _standardized_design(self) -> Array:
        """``P D`` for coefficients whose covariance Phi is the identity."""
        return self.model.precision.multiply(self.model.design) @ self._curvature.coef_root

    @property
    def coef_root(self) -> Array:
        """A root of Phi, for the working coefficients in the units of the response."""
        return self.model.settings.unit * self._curvature.coef_root

    @cached_property
    def coef_derivatives(self) -> Array:
        """(k, r, r): the derivatives of Phi, for coefficients in which Phi itself is the identity."""
        design = self._standardized_design
        return np.array([design.T @ product for product in self._derivatives.multiply(design)])

    @cached_property
    def _working_variates(self) -> Array:
        """(N, k): the columns ``V_k P r``."""
        return np.hstack([*self._derivatives.multiply(self._precision_times_residuals)])

    @property
    def coef_slopes(self) -> Array:
        """(k, r): the derivatives of the coefficients in theta. They average to zero unless dropout depends on y."""
        return -self._working_variates.T @ self._standardized_design @ self.coef_root.T

    def shortfall(self) -> Array | float:
        """What the model's covariance of the working coefficients is known to lack."""
        return 0.0

    def kenward_roger_term(self) -> Array:
        """Lambda, the variance that estimating theta adds to those coefficients (Kackar and Harville, 1984).

        It is the sum over k and l of ``W_kl D'P V_k P_R V_l P D``, where W is the covariance of theta.
        """
        directions = covariance_root(self.kenward_roger_covariance).T
        products = self._derivatives.along(directions, self._standardized_design)
        return sum(map(self._projected_products, products), np.zeros(self.coef_root.shape))

    @property
    def kenward_roger_covariance(self) -> Array:
        """W, which pbkrtest takes from the expected information."""
        return self.expected_covariance

    def _projected_products(self, columns: Array) -> Array:
        """``X'P_R X`` for (N, k) columns X."""
        fitted = self._standardized_design.T @ columns
        return columns.T @ self.model.precision.multiply(columns) - fitted.T @ fitted

    # The information

    @cached_property
    def _precision_times_residuals(self) -> Array:
        return self.model.precision.multiply(self.model.corrected_residuals(self._norm, self._conditional))

    @cached_property
    def _average_information(self) -> Array:
        """``r'P V_k P_R V_l P r / 2``, which is the mean of the observed and the expected information."""
        return self._projected_products(self._working_variates) / 2

    @cached_property
    def _expected_information(self) -> Array:
        """``trace(P_R V_k P_R V_l) / 2``, with P for ``P_R`` under maximum likelihood.

        If V is linear in theta, this is minus half the derivative of ``trace(P_R V_k)``. Otherwise the average
        information stands in for it.
        """
        parameters = self.model.parameters
        if parameters.size > parameters.n_linear:
            return self._average_information
        steps = self._steps_within_bounds()
        at_theta = _traces(self.model)
        changes = np.array([_traces(self.model.with_theta(self.model.theta + step)) - at_theta for step in steps])
        information = -np.linalg.solve(steps, changes) / 2
        return (information + information.T) / 2

    def _steps_within_bounds(self) -> Array:
        """A small step in theta for each parameter, as rows. A covariance takes its two variances along."""
        parameters = self.model.parameters
        steps = np.zeros((parameters.size, parameters.size))
        steps[0, 0] = self.model.theta[0]
        for term, place, levels in zip(
            parameters.terms, parameters.term_slices, self.model.precision.levels, strict=True
        ):
            deviations = 1 / np.sqrt(levels.precision_blocks.mean(axis=0).diagonal())
            for index, entry in enumerate(term.free, start=place.start):
                direction = np.where(np.isin(np.arange(term.n_effects), entry), deviations, 0)
                steps[index, place] = term.entries(np.outer(direction, direction))
        return _STEP * steps

    def _by_parameter(self, of_rows: float, of_layers: dict[int, float]) -> Array:
        """A value for each parameter: its layer's for the entries of a G, or 1 if there is none, and else the rows'."""
        values = np.full(len(self.model.theta), of_rows)
        for layer, place in enumerate(self.model.parameters.term_slices):
            values[place] = of_layers.get(layer, 1.0)
        return values

    def _with_cost_of_weights(self, covariance: Array) -> Array:
        if not self._norm.downweights:
            return covariance
        terms = self.model.parameters.terms
        of_layers = {
            layer: variance_efficiency(terms[layer].n_effects, self.model.df_of_levels(layer))
            for layer in self.model.weighted_layers
        }
        factors = 1 / np.sqrt(self._by_parameter(variance_efficiency(1), of_layers))
        return covariance * np.outer(factors, factors)

    @cached_property
    def _inverse_expected(self) -> Array:
        """The inverse of the expected information, within the directions that are not flat."""
        others = (
            linalg.null_space(self.flat_directions.T) if self.flat_directions.size else np.eye(len(self.model.theta))
        )
        return others @ _inverse(others.T @ self._expected_information @ others) @ others.T

    @cached_property
    def expected_covariance(self) -> Array:
        """The covariance of theta under normality, from the expected information and without regard to its bounds."""
        return self._with_cost_of_weights(self._inverse_expected)

    def observed_covariance(self) -> Array:
        """The covariance of theta from the observed information, for a G that keeps its rank.

        This is what lmerTest gets from the Hessian in the Cholesky factors. A variance at zero then counts as known. If
        the observed information is not positive definite, the expected one serves.
        """
        directions, bending = self._directions_at_rank()
        if self.flat_directions.size:
            # Moves that differ by a flat direction are one move, of which the one that bends least counts.
            directions, bending = _without_flat(directions, bending, self.flat_directions)
        observed = 2 * self._average_information - self._expected_information
        information = directions.T @ observed @ directions + bending
        if not is_definite(information):
            information = directions.T @ self._expected_information @ directions + bending
        return self._with_cost_of_weights(directions @ _inverse(information) @ directions.T)

    def _directions_at_rank(self) -> tuple[Array, Array]:
        """Columns that span the moves of theta that keep each G's rank, and the information from their bend."""
        model = self.model
        parameters = model.parameters
        identity = np.eye(parameters.size)
        score = model.theta_score(self._norm, self._conditional, self._curvature)
        directions = [identity[0], *identity[parameters.n_linear :]]
        bending = [0.0] * len(directions)
        for term, place in zip(parameters.terms, parameters.term_slices, strict=True):
            for entries, bend in _moves_at_rank(term, model.theta[place], score[place], BOUNDARY * model.theta[0]):
                directions.append(identity[:, place] @ entries)
                bending.append(bend)
        return np.column_stack(directions), np.diag(bending)

    def levels_df(self) -> list[float]:
        """For each layer, the number of its levels that count, less the coefficients that they must carry."""
        settings = replace(self.model.settings, weighs_subjects=True, weighs_all_factors=True)
        variances = replace(self.model, settings=settings).curvature().prediction_variances
        weights = [levels.weights for levels in self.model.precision.levels]
        return [max(float(of_layer @ (1 - variances[layer])), 1) for layer, of_layer in enumerate(weights)]

    # The sandwich

    def subject_influences(self) -> Array:
        """(K, k): each subject's contribution to the error of theta. The subjects must be independent.

        It is the inverse information times the subject's score.
        """
        scores = self._subject_scores()
        return self._with_falling_weights((scores - scores.mean(axis=0)) @ self._inverse_expected)

    def _subject_scores(self) -> Array:
        model = self.model
        columns = self._precision_times_residuals
        if model.settings.reml:
            columns = np.column_stack([columns, self._standardized_design])
        forms = [np.einsum("nk,nk->n", columns, product) for product in self._derivatives.multiply(columns)]
        traces = self._derivatives.trace_terms(range(model.parameters.size))
        return np.column_stack([model.panel.sums(form - trace) for form, trace in zip(forms, traces, strict=True)]) / 2

    def _with_falling_weights(self, influences: Array) -> Array:
        """Each parameter's share is enlarged for the information that is lost as a weight falls with its residual."""
        model = self.model
        if not self._norm.downweights:
            return influences

        sizes = np.abs(self._deviates.rows)
        of_rows = lost_share_of_variance_information(LevelDeviates(sizes, sizes, sizes), 1)
        of_layers = {
            layer: 1 - lost_share_of_variance_information(deviates, model.parameters.terms[layer].n_effects)
            for layer, deviates in self._deviates.levels.items()
        }
        return influences / self._by_parameter(1 - of_rows, of_layers)


def _traces(model: NormalModel) -> Array:
    """The trace of ``P_R V_k`` for each parameter, or of ``P V_k`` under maximum likelihood."""
    derivatives = model.derivatives
    if not model.settings.reml:
        return derivatives.traces()
    design = model.precision.multiply(model.design) @ model.curvature().coef_root
    return derivatives.traces() - derivatives.quadratic_forms(design)


def _moves_at_rank(term: Term, entries: Array, score: Array, boundary: float) -> list[tuple[Array, float]]:
    """Each direction in which G can move and keep its rank, as its free entries, with the information from the bend.

    An axis of variance v can tilt by t towards an axis of no variance. That gives the second axis the variance
    ``t^2 / v``, against which the score presses.
    """
    matrix = term.matrix(entries)
    # The score is the trace of this matrix times the change in G.
    gradient = (term.matrix(score) + np.diag(term.matrix(score).diagonal())) / 2
    moves = []
    for block in term.block_slices:
        variances, block_axes = np.linalg.eigh(matrix[block, block])
        axes = np.eye(term.n_effects)[:, block] @ block_axes
        n_null = int((variances <= boundary).sum())
        pressures, rotation = np.linalg.eigh(axes[:, :n_null].T @ gradient @ axes[:, :n_null])
        axes[:, :n_null] = axes[:, :n_null] @ rotation
        for first in range(n_null, len(variances)):
            for second in range(first + 1):
                tilt = np.outer(axes[:, first], axes[:, second])
                bend = -2 * min(pressures[second], 0) / variances[first] if second < n_null else 0.0
                moves.append((term.entries(tilt + tilt.T), bend))
    return moves


def _without_flat(directions: Array, bending: Array, flat: Array) -> tuple[Array, Array]:
    """Independent directions that give the same changes of V, with the least information from the bend for each."""
    left, sizes, right = np.linalg.svd(directions - flat @ (flat.T @ directions))
    rank = int((sizes > _FLAT * sizes[0]).sum())
    rotated = right @ bending @ right.T
    kept, redundant = slice(rank), slice(rank, None)
    if rank == len(right):
        return directions, bending
    inverse = linalg.pinvh(rotated[redundant, redundant], atol=_FLAT**2 * bending.max())
    relief = rotated[kept, redundant] @ inverse @ rotated[redundant, kept]
    return left[:, :rank] * sizes[:rank], rotated[kept, kept] - relief


def is_definite(matrix: Array) -> bool:
    if not (matrix.diagonal() > 0).all():
        return False
    scales = np.sqrt(matrix.diagonal())
    return bool(np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0] > _LEAST_EIGENVALUE)


def _inverse(information: Array) -> Array:
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scales, scales))
    root = by_row(1 / scales, eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE)))
    return root @ root.T
